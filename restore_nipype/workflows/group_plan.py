"""What a study's common space needs: which of its stored parts still hold, and what goes into the rest."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from restore_nipype.core.errors import DataWarning, InputError
from restore_nipype.core.population.selection import Candidate, spanning
from restore_nipype.interfaces.common_space.tables import SpaceScan
from restore_nipype.interfaces.common_space.template import (
    TemplateJob,
    brain_digests,
    space_digests,
)
from restore_nipype.io.digests import sha256
from restore_nipype.io.files import check_is_file
from restore_nipype.io.reading.anatomical import read_anatomical
from restore_nipype.io.reading.atlas import check_labels_on, find_names, read_labels, region_names
from restore_nipype.io.reading.brains import read_contrast
from restore_nipype.io.reading.review import Review
from restore_nipype.io.results.common_space import FileSet, earlier_template
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.provenance import Provenance
from restore_nipype.io.results.store import Place
from restore_nipype.io.results.study_record import SpaceChoice, stored_choice
from restore_nipype.report.methods import listed
from restore_nipype.report.qc import Quality
from restore_nipype.report.verdict import LEVELS

STUDY = "study"
_PENDING = "its results were not made with the review's volumes and mask"
_MOST_NAMED = 3


@dataclass(frozen=True)
class Plan:
    """Without a ``template`` to build, the stored one stays. ``notes`` say why it does not."""

    dataset: Path
    scans: Sequence[SpaceScan]
    choice: SpaceChoice
    template: TemplateJob | None
    notes: list[str] = field(default_factory=list)


def choose_space(
    dataset: Path,
    space: str | Path | None,
    atlas: Sequence[str | Path] | None,
    min_agreement: float | None,
    overwrite: bool,
) -> SpaceChoice | None:
    """Return what is asked for now, completed by what was asked before; None if neither asks for anything."""
    stored, digests = stored_choice(dataset) or (None, {})
    if not (space or atlas or stored):
        if min_agreement is not None:
            raise InputError("--min-agreement is a setting of the common space. Give --space or --atlas too.")
        return None
    choice = stored or SpaceChoice()
    if min_agreement is not None:
        if not 0 <= min_agreement <= 1:
            raise InputError(f"--min-agreement cannot be {min_agreement}. Give a correlation from 0 to 1.")
        choice = replace(choice, min_agreement=float(min_agreement))
    if space:
        choice = replace(choice, space="" if space == STUDY else str(Path(space).absolute()))
    if space or (choice.space and Path(choice.space).exists()):
        _check_space(dataset, choice.space, overwrite)
    Derivatives(dataset).check_spares([choice.space, *(atlas or ())])
    if atlas:
        if len(atlas) not in (2, 3):
            raise InputError(
                "An atlas is an image, its labels and, if it is not beside them, a table of names."
            )
        image, labels, *given = (Path(each).absolute() for each in atlas)
        names = given[0] if given else find_names(labels)
        Derivatives(dataset).check_spares([names or ""])
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # the stages will record them
            anatomy, regions = read_anatomical(image), read_labels(labels, "atlas")
        region_names(regions, labels, names)
        check_labels_on(anatomy, regions, (image, labels))
        return replace(choice, atlas=str(image), labels=str(labels), names=str(names or ""))
    for key in ("atlas", "labels", "names"):
        if (path := getattr(choice, key)) and not (Path(path).is_file() and sha256(path) == digests.get(key)):
            raise InputError(
                f"{path}: this file of the study's atlas has gone, or has changed. Give --atlas again."
            )
    return choice


def _check_space(dataset: Path, space: str, overwrite: bool) -> None:
    place = Derivatives(dataset).template
    if space and Path(space).resolve().is_relative_to(place.folder.resolve()):
        raise InputError(
            f"{space}: this is the study's own template. Give --space study, or a copy of its folder."
        )
    if space and not earlier_template(space):
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            read_contrast(space, STUDY)
    record = FileSet(place, "template").record()
    if record and not overwrite and record.recipe["space"] != space_digests(space):
        raise InputError(
            f"{place.folder}: this template was made for another --space, or that has changed. Add "
            "--overwrite to replace it, and all that was made with it."
        )


def space_scan(
    place: Place, covariates: Mapping[str, str], results: tuple[Provenance, Quality] | None, review: Review
) -> SpaceScan:
    """Say whether a scan takes part. ``results`` is None if it has none."""
    judged = review.of(place.prefix)
    if judged.decision == "exclude":
        return SpaceScan(
            place, covariates, left_out=f"excluded on review{judged.reason and f': {judged.reason}'}"
        )
    if not results:
        return SpaceScan(place, covariates, left_out="it has no results")
    record, quality = results
    if not record.follows(judged):
        return SpaceScan(place, covariates, left_out=_PENDING)
    return SpaceScan(place, covariates, quality.verdict, quality.figures["brain_ml"] or 0.0)


def plan_space(
    dataset: Path,
    scans: Sequence[SpaceScan],
    choice: SpaceChoice,
    *,
    overwrite: bool = False,
    members: Sequence[str] | None = None,
) -> Plan:
    """Keep the stored template unless one of its scans has changed or left. ``members`` fixes a new one's."""
    scans = sorted(scans, key=lambda scan: scan.place.prefix)
    usable = {scan.place.prefix: scan for scan in scans if not scan.left_out}
    if not usable:
        raise InputError(
            f"{dataset}: every scan is excluded or lacks results, so there is no common space to make."
        )
    _check_names([scan.place for scan in usable.values()])
    files, notes = FileSet(Derivatives(dataset).template, "template"), []
    if (record := files.record()) and not overwrite:
        changed = [
            name
            for name, digests in record.recipe["scans"].items()
            if name not in usable or brain_digests(usable[name].place) != digests
        ]
        if not changed and files.current(record.recipe):
            return Plan(dataset, scans, choice, None)
        if changed:
            more = [f"{len(changed) - _MOST_NAMED} more"] * (len(changed) > _MOST_NAMED)
            notes.append(
                f"The template held {listed(changed[:_MOST_NAMED] + more)}, since processed again or left "
                "out. It is built anew, and every row of the tables with it."
            )
        else:
            members = list(record.recipe["scans"])
            notes.append(
                "A file of the template is missing or has changed. It is built again from the same scans."
            )
    if choice.space and earlier_template(choice.space):
        return Plan(
            dataset, scans, choice, TemplateJob(dataset, [], choice.space, choice.min_agreement), notes
        )
    if choice.space:
        check_is_file(Path(choice.space))
    candidates = [
        Candidate(
            name, scan.covariates.get("participant_id", name), scan.brain_ml, LEVELS.index(scan.verdict)
        )
        for name, scan in usable.items()
        if scan.verdict != "unusable" and len(brain_digests(scan.place)) == 2
    ]
    chosen = [usable[name].place for name in members or spanning(candidates) if name in usable]
    if not chosen:
        raise InputError(
            f"{dataset}: every scan is judged unusable, so none can go into a template. See their reports, "
            "or give an earlier study's template with --space."
        )
    return Plan(
        dataset, scans, choice, TemplateJob(dataset, chosen, choice.space, choice.min_agreement), notes
    )


def _check_names(places: Sequence[Place]) -> None:
    claimed: dict[Path, Place] = {}
    for place in places:
        if (other := claimed.setdefault(place.in_study("fa"), place)) != place:
            raise InputError(
                f"{other.prefix} and {place.prefix} differ only in their space or resolution, so they would "
                "have one name in the study's. Exclude one of them in a review."
            )
