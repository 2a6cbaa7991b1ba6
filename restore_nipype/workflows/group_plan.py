"""What the group level has to do: which of the stored parts still hold, and what goes into the rest."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from restore_nipype.core.errors import KINDS_IN_VERDICT, DataWarning, InputError
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.population.selection import Candidate, is_outgrown, spanning
from restore_nipype.core.wording import some
from restore_nipype.interfaces import ApplyTransforms, RegionTable, RegisterToTemplate
from restore_nipype.interfaces.common_space.fods import FOD_FILES
from restore_nipype.interfaces.common_space.measure import MeasureSkeleton
from restore_nipype.interfaces.common_space.study import Entrant, Study
from restore_nipype.interfaces.common_space.template import StoreSkeleton
from restore_nipype.io.files import check_is_file
from restore_nipype.io.reading.brains import read_brain
from restore_nipype.io.reading.review import Review
from restore_nipype.io.results.common_space import (
    SCAN_SETS,
    FileSet,
    brain_files,
    digests,
    earlier_template,
)
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.failure import stored_failure
from restore_nipype.io.results.products import PRODUCTS, PROVENANCE
from restore_nipype.io.results.protocol import protocol_of
from restore_nipype.io.results.provenance import Provenance, read_provenance
from restore_nipype.io.results.scalar_maps import scalar_maps
from restore_nipype.io.results.store import Place
from restore_nipype.io.results.study_record import SpaceChoice, StudyScan
from restore_nipype.report.comparability import processing_differences, protocol_differences, same_data
from restore_nipype.report.qc import read_qc
from restore_nipype.report.study_methods import study_methods
from restore_nipype.report.verdict import LEVELS
from restore_nipype.report.wording import warnings_of
from restore_nipype.workflows.execution import Listener

MEASURED = ("dwi", "bval", "bvec", "measured", "weights", "error_scale", "sigma", "outliers", "confounds")
_NOT_RUN = "It has not been run, or its run was cut short. Run the participant level."
_QC = PRODUCTS["qc_file"].name
_LEFT_OUT = {
    "excluded": "excluded on review",
    "unusable": "judged unusable",
    "pending": "its results were not made with the review's volumes and mask",
    "failed": "it has no results",
}
_NEEDING_ACTION = {
    "unusable": "Judged unusable, and so left out of the analysis: {}. A review can include a scan.",
    "pending": "The results of {} were not made with the review's volumes and mask. Run the participant "
    "level again, and then this one.",
}
_VERSIONS = [each._algorithm_version for each in (RegisterToTemplate, ApplyTransforms)]


@dataclass
class Plan:
    """``members`` are the scans of a template to build; with None, the stored one stays.

    ``to_store`` has each other set that must be made, with its sources.
    """

    dataset: Derivatives
    study: Study
    records: dict[Place, Provenance]
    n_threads: int
    members: list[Place] | None = None
    to_store: dict[FileSet, dict[str, Any]] = field(default_factory=dict)
    outdated: list[FileSet] = field(default_factory=list)

    def own_files(self, place: Place, names: Sequence[str]) -> dict[str, Path]:
        """Return those of these products that a scan's run wrote."""
        return {name: path for name in names if (path := place.map(name)).name in self.records[place].outputs}


def plan_group(
    dataset: Derivatives,
    scans: Sequence[StudyScan],
    review: Review,
    choice: SpaceChoice | None,
    listener: Listener,
    n_threads: int,
    *,
    overwrite: bool = False,
    members: Sequence[str] | None = None,
) -> Plan:
    """A scan whose results cannot be read is listed as failed. ``members`` fixes a new template's scans."""
    found = [_entrant(dataset, scan, review) for scan in scans]
    entrants, records = [each for each, _ in found], {each.place: record for each, record in found if record}
    if not records:
        causes = [each.failure for each in entrants if each.failure != _NOT_RUN]
        cause = f"{dataset.root}: there are no results here. Run the participant level first."
        raise InputError(" ".join([cause, *causes[:1]]))
    names = {scan.name: scan.covariates["participant_id"] for scan in scans}
    excluded = {name: reason for name, reason in review.excluded().items() if name in names}
    for each in (each for each in entrants if each.status == "failed"):
        listener.warn(f"{each.scan.name} has no results. {each.failure.removeprefix(_NOT_RUN)}".strip())
    for status, words in _NEEDING_ACTION.items():
        if named := [each.scan.name for each in entrants if each.status == status]:
            listener.warn(words.format(some(named)))
    analysed = [each for each in entrants if not each.left_out]
    for text in processing_differences({each.scan.name: records[each.place] for each in analysed}):
        listener.warn(text)
    differences = dict(protocol_differences({each.scan.name: each.cells for each in analysed}))
    for text in differences:
        listener.warn(text)
    for copies in same_data(
        {each.scan.name: each.protocol.fingerprint for each in analysed if each.protocol}
    ):
        listener.warn(
            f"{some(copies)} hold the same data. Find out whose it is, and exclude the others in a review."
        )
    methods = study_methods(
        {place.prefix: record.methods.partition("\n\n")[0] for place, record in records.items()},
        {each.scan.name: each.quality.verdict for each in entrants if each.quality},
        {each.scan.name: each.status for each in entrants},
        excluded,
        names,
    )
    maps = {key: image for each in analysed for key, image in scalar_maps(records[each.place]).items()}
    measures = {key: image.product for key, image in maps.items() if image.is_measure}
    paragraph = " ".join([methods.paragraph, *differences.values()])
    plan = Plan(dataset, Study(entrants, review, paragraph, choice, measures), records, n_threads)
    if choice:
        _plan_space(plan, choice, listener, overwrite, members)
    return plan


def _entrant(dataset: Derivatives, scan: StudyScan, review: Review) -> tuple[Entrant, Provenance | None]:
    place, judged = Place(dataset.root / scan.folder, scan.name), review.of(scan.name)
    record, quality, failure = None, None, ""
    try:
        if scan.fault or not (digest := digests(place.path(PROVENANCE))):
            raise InputError(scan.fault or stored_failure(place) or _NOT_RUN)
        quality, record = read_qc(place.path(_QC)), read_provenance(place.path(PROVENANCE))
    except InputError as error:
        digest, quality, failure = "", None, str(error)
    if is_pending := bool(record and not record.follows(judged)):
        failure = stored_failure(place)
    status = judged.status(quality.verdict if quality else None, is_pending)
    causes = {
        "excluded": judged.reason,
        "unusable": quality.reasons[0]["text"] if quality and quality.reasons else "",
    }
    left_out = ": ".join(filter(None, [_LEFT_OUT.get(status), causes.get(status)]))
    protocol = protocol_of(record, place) if record else None
    kinds = warnings_of(record.stages if record else [])
    warned = tuple(text for text, kind in kinds.items() if kind in KINDS_IN_VERDICT)
    return Entrant(
        scan, place, digest, status, quality, protocol, failure, is_pending, left_out, "", warned
    ), record


def _plan_space(
    plan: Plan, choice: SpaceChoice, listener: Listener, overwrite: bool, members: Sequence[str] | None
) -> None:
    dataset, entrants = plan.dataset, plan.study.entrants
    usable = {each.scan.name: each.place for each in entrants if not each.left_out}
    if not usable:
        raise InputError(
            f"{dataset.root}: every scan is excluded, judged unusable or without results, so there is no "
            "common space to make. See their reports; a review can include an unusable scan."
        )
    _check_names(list(usable.values()))
    files, builds = FileSet(dataset.template, "template"), True
    if (record := files.record()) and not overwrite:
        held = record.recipe["scans"]
        if changed := [
            name for name in held if name not in usable or digests(brain_files(usable[name])) != held[name]
        ]:
            listener.warn(
                f"The template held {some(changed)}, since processed again or left out. It is built anew, "
                "and every row of the tables with it."
            )
        elif (
            not members and held and is_outgrown(_candidates(entrants), {*held, *record.findings["left_out"]})
        ):
            listener.warn(
                f"The template was built from {len(held)} of what are now {len(usable)} scans, and no longer "
                "stands for them. It is built anew, and every row of the tables with it."
            )
        elif builds := not files.holds(record.outputs):
            members = list(held)
            listener.warn(
                "A file of the template is missing or has changed. It is built again from the same scans."
            )
        else:
            listener.say("The stored template still holds. --overwrite builds a new one.")
    skeleton, atlas = FileSet(dataset.template, "skeleton"), FileSet(dataset.template, "atlas")
    sources: dict[str, Any] = {
        "template": brain_files(atlas.place),
        "version": StoreSkeleton._algorithm_version,
    }
    if builds or not skeleton.current(sources):
        plan.to_store[skeleton] = sources
    sources = {key: path and Path(path) for key, path in choice.paths.items() if key != "space"}
    sources = {
        "template": brain_files(atlas.place),
        **sources,
        "min_agreement": choice.min_agreement,
        "versions": _VERSIONS,
    }
    if choice.atlas and (builds or not atlas.current(sources)):
        plan.to_store[atlas] = sources
    kept = {atlas} if choice.atlas else set()
    for number, each in enumerate(entrants):
        try:
            for files in (
                () if each.left_out else _plan_scan(plan, each.place, choice, skeleton in plan.to_store)
            ):
                kept.add(files)
        except InputError as error:
            entrants[number] = each._replace(damage=str(error).replace(f"{each.place.folder}/", ""))
    stored = [FileSet(place, name) for name in SCAN_SETS for place in dataset.scans(name)]
    plan.outdated = [files for files in stored + [atlas] * atlas.exists() if files not in kept]
    if builds:
        registered = [each for each in entrants if FileSet(each.place, "registration") in kept]
        plan.members = _members(dataset, registered, choice.space, members)


def _plan_scan(plan: Plan, place: Place, choice: SpaceChoice, is_new_space: bool) -> Iterator[FileSet]:
    """Yield each set that the scan is to have. Raise at the first that its files do not allow."""
    template, outputs = plan.dataset.template, plan.records[place].outputs
    registration, regions, atlas = (
        FileSet(place, "registration"),
        FileSet(place, "regions"),
        FileSet(template, "atlas"),
    )
    names = [name for each in scalar_maps(plan.records[place]).values() for name in each.names]
    own = {*map(place.path, names), *plan.own_files(place, MEASURED + FOD_FILES).values()}
    sources = {
        "template": brain_files(template),
        "skeleton": FileSet(template, "skeleton").record_path,
        "brain": digests(brain_files(place)),
        # These take long to hash, so they go by their record, and are checked only if they are to be read.
        "files": {path.name: outputs.get(path.name) for path in sorted(own)},
        "min_agreement": choice.min_agreement,
        "versions": [*_VERSIONS, MeasureSkeleton._algorithm_version],
    }
    if not (record := None if is_new_space else registration.current(sources)):
        _check_intact({*own, *brain_files(place), place.map("orp")}, outputs, plan.n_threads)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            read_brain(*brain_files(place))
        plan.to_store[registration] = sources
    yield registration
    if choice.atlas and not (record and record.findings["fault"]):
        sources = {
            "registration": registration.record_path,
            "atlas": atlas.record_path,
            "version": RegionTable._algorithm_version,
        }
        if not record or atlas in plan.to_store or not regions.current(sources):
            _check_intact(own, outputs, plan.n_threads)
            plan.to_store[regions] = sources
        yield regions


def _check_intact(paths: set[Path], outputs: Mapping[str, str], n_threads: int) -> None:
    for path, digest in zip(sorted(paths), thread_map(digests, sorted(paths), n_threads), strict=True):
        if digest != outputs.get(path.name):
            raise InputError(f"{path}: it is missing, or has changed. Run the participant level again.")


def _candidates(entrants: Sequence[Entrant]) -> list[Candidate]:
    """A scan that is judged unusable shapes the template only if all are, whatever the review."""
    found = [
        Candidate(
            each.scan.name,
            each.scan.covariates["participant_id"],
            quality.figures["brain_ml"] or 0.0,
            LEVELS.index(quality.verdict),
        )
        for each in entrants
        if (quality := each.quality) and not each.left_out
    ]
    return [each for each in found if LEVELS[each.concern] != "unusable"] or found


def _members(
    dataset: Derivatives, entrants: list[Entrant], space: str, names: Sequence[str] | None
) -> list[Place]:
    if earlier_template(space):
        return []
    if space:
        check_is_file(Path(space))
    names = names or spanning(_candidates(entrants))
    if chosen := [each.place for each in entrants if each.scan.name in names]:
        return chosen
    raise InputError(
        f"{dataset.root}: the files of every scan are missing or have changed, so none can go into a "
        "template. Run the participant level again."
    )


def _check_names(places: Sequence[Place]) -> None:
    claimed: dict[Path, Place] = {}
    for place in places:
        if (other := claimed.setdefault(place.in_study("fa"), place)) != place:
            raise InputError(
                f"{other.prefix} and {place.prefix} differ only in their space or resolution, so they would "
                "have one name in the study's. Exclude one of them in a review."
            )
