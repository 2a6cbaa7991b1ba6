"""The nodes that store a scan's maps in the common space, and its regions."""

import shutil
from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.models.tensor.model import TENSOR
from restore_nipype.core.population.template import SPACE
from restore_nipype.core.spatial.grid import SCAN_SPACE
from restore_nipype.core.spatial.resample import among_known
from restore_nipype.core.spatial.tensors import has_tensor
from restore_nipype.interfaces.common_space.fods import store_fods
from restore_nipype.interfaces.common_space.node import SetInputs, StoreSet, sidecar_of, write_described
from restore_nipype.interfaces.framework.inputs import InputFile
from restore_nipype.io.reading.atlas import read_labels
from restore_nipype.io.reading.bids_names import entities_of
from restore_nipype.io.reading.brains import read_brain
from restore_nipype.io.reading.images import read_image
from restore_nipype.io.reading.tensors import read_tensor
from restore_nipype.io.results.common_space import (
    FROM_STUDY,
    LABELS,
    PLAIN_FA,
    SKELETON_MEANS,
    SKELETON_VALUES,
    TO_STUDY,
    SetRecord,
    brain_files,
)
from restore_nipype.io.results.itk import read_itk_places
from restore_nipype.io.results.products import PRODUCTS, Product
from restore_nipype.io.results.scalar_maps import StoredMaps
from restore_nipype.io.results.store import Place
from restore_nipype.io.text import read_json
from restore_nipype.report.space_pictures import fit_picture, labels_picture

_UNBIASED = "Fractional anisotropy without the bias of noise; it can be negative"


class _RegistrationInputs(SetInputs):
    in_transform = InputFile(mandatory=True)
    in_inverse_transform = InputFile(mandatory=True)
    in_tensor = InputFile(mandatory=True, desc="on the template's grid")
    in_provenance = InputFile(mandatory=True, desc="the scan's, which says what maps it has")
    in_unbiased_fa = InputFile(mandatory=True, desc="on the scan's grid")
    in_skeleton_values = InputFile(mandatory=True)
    in_skeleton_means = InputFile(mandatory=True)
    in_fods = InputFile(desc="on the template's grid")
    fod_files = traits.Dict(nohash=True, desc="the scan's own, by their keys")


class StoreRegistration(StoreSet):
    input_spec = _RegistrationInputs

    def _fill(self, staged: Place, made: SetRecord) -> None:
        place, given = self.dataset.template, self.inputs.get_traitsfree()
        template, tensor = read_brain(*brain_files(place), SPACE), read_tensor(given["in_tensor"])[0]
        staged.path("registration.png").write_bytes(fit_picture(template, tensor))
        if made.findings["fault"]:  # nothing is left that could be taken for a result
            return
        copied = {
            "in_transform": TO_STUDY,
            "in_inverse_transform": FROM_STUDY,
            "in_skeleton_values": SKELETON_VALUES,
            "in_skeleton_means": SKELETON_MEANS,
        }
        for trait, name in copied.items():
            shutil.copyfile(given[trait], staged.path(name))
        mask = has_tensor(tensor)
        shared = {
            "SpatialReference": f"bids::{place.folder.name}/{place.map('fa').name}",
            "ResampledFrom": "The maps on the scan's own grid, linearly. The diffusivities, v1 and the plain "
            "FA are those of the resampled tensors",
            "Provenance": self.inputs.target.record_path.name,
        }

        def write(product: Product, image: np.ndarray) -> None:
            keys = sidecar_of(product, template.grid) | shared
            write_described(staged.study_space.path(product.name), image, template.grid, **keys)

        if "in_fods" in given:
            store_fods(given["in_fods"], given["fod_files"], staged, made, shared)
        derived, stored = TensorMaps(tensor), StoredMaps(given["in_provenance"])
        of_tensors = [
            key for key in TENSOR.keyed(*TENSOR.derived) if key in TENSOR.in_common_space and key != "fa"
        ]
        write(replace(PRODUCTS["fa_file"], name=PLAIN_FA), derived.fa)
        for key, image in {
            "tensor": tensor,
            "mask": mask,
            **{key: getattr(derived, key) for key in of_tensors},
        }.items():
            write(PRODUCTS[f"{key}_file"], image)
        own_tensor, grid = read_tensor(stored.place.map("tensor"))
        places = read_itk_places(given["in_transform"], mask, stored.place.map("tensor"))
        for key in (key for key in stored.maps if key not in of_tensors):
            product, image = stored.maps[key].product, np.zeros(mask.shape, np.float32)
            if key == "fa":
                product = replace(product, description=_UNBIASED)
                own = np.where(has_tensor(own_tensor), read_image(given["in_unbiased_fa"])[0], np.nan)
            else:
                own = stored.read(key, grid)
            image[mask] = among_known(own, places)
            write(product, np.nan_to_num(image) if key in TENSOR.maps else image)


class _RegionsInputs(SetInputs):
    in_registration = InputFile(mandatory=True, desc="the record of the scan's stored registration")
    in_labels = InputFile(mandatory=True, desc="on the scan's grid")
    in_table = InputFile(mandatory=True)


class StoreRegions(StoreSet):
    input_spec = _RegionsInputs

    def _run_interface(self, runtime: Any) -> Any:
        if read_json(self.inputs.in_registration)["findings"]["fault"]:
            self._results["set_file"] = self.inputs.in_registration
            return runtime
        return super()._run_interface(runtime)

    def _fill(self, staged: Place, made: SetRecord) -> None:
        files, labels = self.inputs.target, read_labels(self.inputs.in_labels, SCAN_SPACE)
        keys = {"Description": "The atlas' labels", "Provenance": files.record_path.name}
        if {"space", "res"} & entities_of(staged.prefix).keys():  # BIDS then asks for these, as of the mask
            of_mask = read_json(files.place.path("desc-brain_mask.json"))
            keys |= {key: of_mask[key] for key in ("SpatialReference", "Resolution") if key in of_mask}
        write_described(staged.path(LABELS), *labels, **keys)
        shutil.copyfile(self.inputs.in_table, staged.path("regions.tsv"))
        staged.path("regions.png").write_bytes(
            labels_picture(read_tensor(files.place.map("tensor"))[0], labels)
        )
        made.findings["fault"] = ""
