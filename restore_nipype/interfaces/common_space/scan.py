"""The nodes that store a scan's maps in the common space, and its regions."""

import shutil
from typing import Any

import numpy as np

from restore_nipype.core.models.tensor.model import TENSOR
from restore_nipype.core.population.template import SPACE
from restore_nipype.core.spatial.grid import SCAN_SPACE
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
    RESAMPLED,
    SCAN_MAPS,
    TO_STUDY,
    SetRecord,
    brain_files,
)
from restore_nipype.io.results.store import Place
from restore_nipype.io.text import read_json
from restore_nipype.report.space_pictures import fit_picture, labels_picture

_RESTATED = {"fa": {"Description": "Fractional anisotropy without the bias of noise; it can be negative"}}


class _RegistrationInputs(SetInputs):
    in_transform = InputFile(mandatory=True)
    in_inverse_transform = InputFile(mandatory=True)


for _name in (*RESAMPLED, "fa"):
    _RegistrationInputs.add_class_trait(f"in_{_name}", InputFile(desc="on the template's grid"))


class StoreRegistration(StoreSet):
    input_spec = _RegistrationInputs

    def _fill(self, staged: Place, made: SetRecord) -> None:
        place, given = self.dataset.template, self.inputs.get_traitsfree()
        template, tensor = read_brain(*brain_files(place), SPACE), read_tensor(given["in_tensor"])[0]
        staged.path("registration.png").write_bytes(fit_picture(template, tensor))
        if made.findings["fault"]:  # nothing is left that could be taken for a result
            return
        shutil.copyfile(given["in_transform"], staged.path(TO_STUDY))
        shutil.copyfile(given["in_inverse_transform"], staged.path(FROM_STUDY))
        images = TENSOR.derived_images(tensor) | {"tensor": tensor, "mask": np.asarray(tensor.any(3))}
        shared = {
            "SpatialReference": f"bids::{place.folder.name}/{place.map('fa').name}",
            "ResampledFrom": "The maps on the scan's own grid, linearly. The diffusivities, v1 and the plain "
            "FA are those of the resampled tensors",
            "Provenance": self.inputs.target.record_path.name,
        }
        keys = sidecar_of("fa", template.grid) | shared
        write_described(staged.study_space.path(PLAIN_FA), images.pop("fa"), template.grid, **keys)
        for name in (name for name in SCAN_MAPS if name in images or f"in_{name}" in given):
            keys = sidecar_of(name, template.grid) | shared | _RESTATED.get(name, {})
            image = images[name] if name in images else read_image(given[f"in_{name}"])[0] * images["mask"]
            write_described(staged.in_study(name), image, template.grid, **keys)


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
