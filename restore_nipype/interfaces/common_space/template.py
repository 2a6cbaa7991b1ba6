"""The nodes that make ``tpl-study``: its template, and the atlas in it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from restore_nipype.core.errors import InputError
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.population.template import SPACE
from restore_nipype.interfaces.apply_transforms import ApplyTransforms
from restore_nipype.interfaces.common_space.node import StudyNode, making, sidecar_of
from restore_nipype.interfaces.population_template import PopulationTemplate
from restore_nipype.interfaces.register_to_template import RegisterToTemplate
from restore_nipype.io.digests import sha256
from restore_nipype.io.reading.atlas import read_labels, region_names
from restore_nipype.io.reading.brains import read_brain
from restore_nipype.io.results.common_space import (
    FROM_ATLAS,
    LABELS,
    NAMES,
    TEMPLATE_MAPS,
    FileSet,
    earlier_template,
)
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.store import Place
from restore_nipype.io.results.study_record import SpaceChoice, store_choice, stored_choice
from restore_nipype.io.tables import write_table

_DESCRIPTIONS = {
    "tensor": "The mean of the template's scans' tensors",
    "s0": "The mean signal at b=0, each scan's over its median in the brain",
    "fa": "Fractional anisotropy of the mean tensor",
    "md": "Mean diffusivity of the mean tensor",
    "mask": "Where at least half of the scans in view have a tensor",
}


def brain_digests(place: Place) -> list[str]:
    """Return the SHA-256 of all that is registered of a scan or a template; none for a missing file."""
    return [sha256(path) for path in (place.map("tensor"), place.map("s0")) if path.is_file()]


def space_digests(space: str) -> list[str]:
    earlier = earlier_template(space)
    return brain_digests(earlier) if earlier else [sha256(space)] if space else []


@dataclass(frozen=True)
class TemplateJob:
    """Build a template from these scans, in the ``space`` of an image if one is named."""

    dataset: Path
    scans: list[Place]
    space: str
    min_agreement: float


def _unreadable(scan: Place) -> str:
    try:
        read_brain(scan.map("tensor"), scan.map("s0"))
    except InputError as error:
        return str(error).replace(f"{scan.folder}/", "")
    return ""


class BuildTemplate(StudyNode):
    def _execute(self, job: TemplateJob) -> None:
        place, earlier = Derivatives(job.dataset).template, earlier_template(job.space)
        used, left_out = [], {scan.prefix: fault for scan in job.scans if (fault := _unreadable(scan))}
        scans = [scan for scan in job.scans if scan.prefix not in left_out] or job.scans
        with making(job.dataset, FileSet(place, "template")) as made:
            if earlier:
                template = read_brain(earlier.map("tensor"), earlier.map("s0"), SPACE)
                made.methods.append("The template was that of an earlier study.")
            else:
                stage = PopulationTemplate(
                    in_tensors=[scan.map("tensor") for scan in scans],
                    in_s0s=[scan.map("s0") for scan in scans],
                    min_agreement=job.min_agreement,
                    num_threads=self.inputs.num_threads,
                    **({"in_reference": job.space} if job.space else {}),
                )
                outputs, facts = made.run(stage)
                template = read_brain(outputs.template_file, outputs.template_s0_file, SPACE)
                used = [scans[number] for number in facts["used"]]
                left_out |= {scans[int(number)].prefix: why for number, why in facts["left_out"].items()}
            maps = TensorMaps(template.tensor)
            images = (template.tensor, template.s0, maps.fa, maps.md, template.mask)
            for name, image in zip(TEMPLATE_MAPS, images, strict=True):
                keys = sidecar_of(name, template.grid) | {"Description": _DESCRIPTIONS[name]}
                made.keep_image(image, template.grid, place.map(name), **keys)
            recipe = {
                "scans": {each.prefix: brain_digests(each) for each in used},
                "space": space_digests(job.space),
            }
            findings = {"left_out": left_out, "algorithm_version": PopulationTemplate._algorithm_version}
            made.seal(recipe, findings)
        stored = stored_choice(job.dataset)
        store_choice(job.dataset, replace(stored[0] if stored else SpaceChoice(), space=job.space))


@dataclass(frozen=True)
class AtlasJob:
    dataset: Path
    choice: SpaceChoice

    @property
    def files(self) -> FileSet:
        return FileSet(Derivatives(self.dataset).template, "atlas")

    def recipe(self) -> dict[str, Any]:
        paths = {key: getattr(self.choice, key) for key in ("atlas", "labels", "names")}
        return {
            "template": brain_digests(self.files.place),
            **{key: path and sha256(path) for key, path in paths.items()},
            "min_agreement": self.choice.min_agreement,
            "versions": [each._algorithm_version for each in (RegisterToTemplate, ApplyTransforms)],
        }


class RegisterAtlas(StudyNode):
    def _execute(self, job: AtlasJob) -> None:
        files, choice, recipe = job.files, job.choice, job.recipe()
        if files.current(recipe):
            return
        place = files.place
        names = region_names(read_labels(choice.labels, "atlas"), choice.labels, choice.names)
        with making(job.dataset, files) as made:
            template = {"in_template": place.map("tensor"), "in_template_s0": place.map("s0")}
            outputs, facts = made.run(
                RegisterToTemplate(in_image=choice.atlas, min_agreement=choice.min_agreement, **template)
            )
            if facts["fault"]:
                raise InputError(
                    f"{choice.atlas}: the atlas cannot be registered to the template: {facts['fault']}. "
                    "Give one of about the scans' age, and try it without its skull."
                )
            stage = ApplyTransforms(
                in_file=choice.labels,
                in_transforms=[outputs.transform_file],
                in_reference=place.map("s0"),
                kind="labels",
            )
            labels = read_labels(made.run(stage)[0].resampled_file, SPACE)
            if not labels.data.any():
                raise InputError(
                    f"{choice.labels}: no label lies in the brain of {choice.atlas}. Give the labels that "
                    "go with that image."
                )
            made.keep(outputs.transform_file, place.path(FROM_ATLAS))
            made.keep_image(*labels, place.path(LABELS), Description="The atlas' labels")
            columns = {"index": list(names), "name": [name or None for name in names.values()]}
            write_table(made.staged.path(NAMES), columns)
            if not choice.names:
                made.warnings.append(
                    f"No table of names is beside {Path(choice.labels).name}, so the regions have only "
                    "numbers."
                )
            elif nameless := [index for index, name in names.items() if not name]:
                made.warnings.append(
                    f"{Path(choice.names).name} has no name for {len(nameless)} of the labels, such as "
                    f"{nameless[0]}."
                )
            made.seal(recipe, facts)
