"""The node that brings one scan into the common space, and measures its regions."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.population.template import SPACE
from restore_nipype.core.spatial.grid import SCAN_SPACE
from restore_nipype.interfaces.apply_transforms import ApplyTransforms
from restore_nipype.interfaces.common_space.node import Making, StudyNode, making, sidecar_of, uri_of
from restore_nipype.interfaces.common_space.template import brain_digests
from restore_nipype.interfaces.region_table import RegionTable
from restore_nipype.interfaces.register_to_template import RegisterToTemplate
from restore_nipype.io.digests import sha256
from restore_nipype.io.reading.atlas import read_labels
from restore_nipype.io.reading.bids_names import entities_of
from restore_nipype.io.reading.brains import read_brain
from restore_nipype.io.reading.images import read_image
from restore_nipype.io.reading.tensors import read_tensor
from restore_nipype.io.results.common_space import (
    FROM_ATLAS,
    FROM_STUDY,
    LABELS,
    NAMES,
    SCAN_MAPS,
    TO_STUDY,
    FileSet,
    SetRecord,
)
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.facts import FitFacts, find_facts
from restore_nipype.io.results.products import PROVENANCE
from restore_nipype.io.results.provenance import Provenance, read_provenance
from restore_nipype.io.results.store import Place
from restore_nipype.io.results.study_record import SpaceChoice
from restore_nipype.io.text import read_json
from restore_nipype.report.space_pictures import fit_picture, labels_picture

_REGISTERED = ("tensor", "s0", "orp")
_MEASURED = ("dwi", "bval", "bvec", "weights", "outliers", "confounds")


@dataclass(frozen=True)
class ScanJob:
    dataset: Path
    place: Place
    choice: SpaceChoice

    @property
    def template(self) -> Place:
        return Derivatives(self.dataset).template

    @property
    def registration(self) -> FileSet:
        return FileSet(self.place, "registration")

    @property
    def regions(self) -> FileSet:
        return FileSet(self.place, "regions")

    def provenance(self) -> Provenance:
        return read_provenance(self.place.path(PROVENANCE))

    def registration_recipe(self) -> dict[str, Any]:
        paths = {name: self.place.map(name) for name in _REGISTERED}
        return {
            "template": brain_digests(self.template),
            **{name: sha256(path) if path.is_file() else "" for name, path in paths.items()},
            "min_agreement": self.choice.min_agreement,
            "versions": [each._algorithm_version for each in (RegisterToTemplate, ApplyTransforms)],
        }

    def regions_recipe(self) -> dict[str, Any]:
        """A series takes long to hash, so it goes by its record here, and is checked when it is read."""
        outputs = self.provenance().outputs
        return {
            "registration": sha256(self.registration.record_path),
            "atlas": sha256(FileSet(self.template, "atlas").record_path),
            **{name: outputs.get(self.place.map(name).name, "") for name in _MEASURED},
            "version": RegionTable._algorithm_version,
        }

    def is_done(self) -> bool:
        """Tell whether its node has nothing to do, given the template and the atlas as they are."""
        if not _settled(record := self.registration.current(self.registration_recipe())):
            return False
        assert record
        return (
            not self.choice.labels
            or record.findings["fault"]
            or _settled(self.regions.current(self.regions_recipe()))
        )


def _settled(record: SetRecord | None) -> bool:
    """A file that could not be read may have been restored since."""
    return record is not None and not record.findings.get("unreadable")


class JoinSpace(StudyNode):
    """A scan whose files are at fault gets a record that says so, and does not stop the study."""

    def _execute(self, job: ScanJob) -> None:
        steps = [(job.registration, job.registration_recipe, _register)]
        steps += [(job.regions, job.regions_recipe, _measure)] if job.choice.labels else []
        for files, recipe_of, make in steps:
            if not _settled(files.current(recipe := recipe_of())):
                with making(job.dataset, files) as made:
                    try:
                        findings = make(job, made)
                    except InputError as error:
                        for path in made.staged.folder.iterdir():
                            path.unlink()
                        findings = {
                            "fault": str(error).replace(f"{job.place.folder}/", ""),
                            "unreadable": True,
                        }
                    made.seal(recipe, findings)
            if (record := files.record()) and record.findings["fault"]:
                return


def _checked(job: ScanJob, names: tuple[str, ...]) -> dict[str, Path]:
    """Return those of these products that the scan has, if they are still as its run left them."""
    outputs, found = job.provenance().outputs, {}
    for name in names:
        if digest := outputs.get((path := job.place.map(name)).name):
            if not path.is_file() or sha256(path) != digest:
                raise InputError(f"{path}: it is missing, or has changed. Run the participant level again.")
            found[name] = path
    return found


def _register(job: ScanJob, made: Making) -> dict[str, Any]:
    place, own = job.place, _checked(job, _REGISTERED)
    if lacking := [name for name in _REGISTERED if name not in own]:
        raise InputError(f"{place.map(lacking[0])}: its run did not make this. Run the participant level.")
    tensor_file, s0_file = job.template.map("tensor"), job.template.map("s0")
    outputs, facts = made.run(
        RegisterToTemplate(
            in_template=tensor_file,
            in_template_s0=s0_file,
            in_tensor=own["tensor"],
            in_s0=own["s0"],
            min_agreement=job.choice.min_agreement,
        )
    )

    def moved(name: str, kind: str = "linear") -> str:
        stage = ApplyTransforms(
            in_file=own[name], in_transforms=[outputs.transform_file], in_reference=s0_file, kind=kind
        )
        return str(made.run(stage)[0].resampled_file)

    template, tensor = read_brain(tensor_file, s0_file, SPACE), read_tensor(moved("tensor", "tensors"))[0]
    made.keep(fit_picture(template, tensor), place.path("registration.png"))
    if facts["fault"]:  # nothing is left that could be taken for a result
        return facts
    made.keep(outputs.transform_file, place.path(TO_STUDY))
    made.keep(outputs.inverse_transform_file, place.path(FROM_STUDY))
    maps, mask = TensorMaps(tensor), np.asarray(tensor.any(3))
    images: dict[str, np.ndarray] = {name: read_image(moved(name))[0] * mask for name in ("s0", "orp")} | {
        "mask": mask
    }
    for name in SCAN_MAPS:
        keys = sidecar_of(name, template.grid) | {
            "SpatialReference": uri_of(job.template),
            "ResampledFrom": "The maps on the scan's own grid, linearly. FA and the diffusivities are those "
            "of the resampled tensors",
            "Provenance": job.registration.record_path.name,
        }
        image = images[name] if name in images else getattr(maps, name)
        made.keep_image(image, template.grid, place.in_study(name), **keys)
    return facts


def _measure(job: ScanJob, made: Making) -> dict[str, Any]:
    place, template, own = job.place, job.template, _checked(job, _MEASURED)
    stage = ApplyTransforms(
        in_file=job.choice.labels,
        in_transforms=[place.path(FROM_STUDY), template.path(FROM_ATLAS)],
        in_reference=place.map("s0"),
        kind="labels",
    )
    labels_file = made.run(stage)[0].resampled_file
    fit = find_facts(FitFacts, job.provenance().stages)
    table = RegionTable(
        in_labels=labels_file,
        in_tensor=place.map("tensor"),
        in_names=template.path(NAMES),
        in_template_labels=template.path(LABELS),
        in_transform=place.path(TO_STUDY),
        **{"in_file" if name == "dwi" else f"in_{name}": path for name, path in own.items()},
        **({"max_b": fit.highest_b} if fit and math.isfinite(fit.highest_b) else {}),
    )
    made.keep(made.run(table)[0].table_file, place.path("regions.tsv"))
    labels, keys = read_labels(labels_file, SCAN_SPACE), {}
    if {"space", "res"} & entities_of(place.prefix).keys():  # BIDS then asks for these, as it did of the mask
        of_mask = read_json(place.path("desc-brain_mask.json"))
        keys = {key: of_mask[key] for key in ("SpatialReference", "Resolution") if key in of_mask}
    made.keep_image(
        *labels,
        place.path(LABELS),
        Description="The atlas' labels",
        Provenance=job.regions.record_path.name,
        **keys,
    )
    made.keep(labels_picture(read_tensor(place.map("tensor"))[0], labels), place.path("regions.png"))
    return {"fault": ""}
