"""The group level of ``restore-nipype bids``: a study's table, page and methods."""

import json
import shutil
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from restore_nipype.cli.common_space import SpaceRequest, make_space
from restore_nipype.cli.display import Display
from restore_nipype.core.errors import InputError
from restore_nipype.io.digests import sha256
from restore_nipype.io.reading.review import Review
from restore_nipype.io.results.common_space import REGIONS
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.products import PRODUCTS, PROVENANCE
from restore_nipype.io.results.provenance import Provenance, read_provenance
from restore_nipype.io.results.result_set import ResultSet
from restore_nipype.io.results.store import Place
from restore_nipype.io.results.study_record import (
    METHODS,
    PAGE,
    TABLE,
    StudyRecord,
    StudyScan,
    write_study_record,
)
from restore_nipype.io.text import write_text
from restore_nipype.report.group import GroupScan, write_group
from restore_nipype.report.qc import read_qc
from restore_nipype.report.study_methods import study_methods
from restore_nipype.workflows.group_plan import space_scan

_QC, _REPORT = PRODUCTS["qc_file"].name, PRODUCTS["report_file"].name
_NOT_RUN = "No results: it failed, or has not been run."
_MOST_NAMED = 5  # scans in one warning


def summarise(
    folder: Path,
    scans: Sequence[StudyScan],
    review: Review,
    display: Display,
    request: SpaceRequest | None = None,
) -> StudyRecord:
    """Write the group's outputs. A scan whose results cannot be read is listed as failed."""
    finished, records, verdicts, faults = [], {}, {}, {}
    for scan in scans:
        results = ResultSet(folder / scan.folder, scan.name)
        try:
            if scan.fault or not results.path(PROVENANCE).exists():
                raise InputError(scan.fault or _NOT_RUN)
            record, quality = read_provenance(results.path(PROVENANCE)), read_qc(results.path(_QC))
        except InputError as error:
            faults[scan.name] = str(error)
            continue
        is_pending = not record.follows(review.of(scan.name))
        finished.append(GroupScan(scan.name, results.path(_QC), results.path(_REPORT), is_pending, quality))
        records[scan.name], verdicts[scan.name] = record, quality.verdict
    if not finished:
        causes = [fault for fault in faults.values() if fault != _NOT_RUN]
        cause = f"{folder}: there are no results here. Run the participant level first."
        raise InputError(" ".join([cause, *causes[:1]]))
    covariates = {scan.name: scan.covariates for scan in scans}
    excluded = {name: reason for name, reason in review.excluded().items() if name in covariates}
    for name in sorted(faults.keys() - excluded.keys()):
        display.warn(f"{name} has no results. {faults[name].removeprefix(_NOT_RUN)}".strip())
    if pending := [scan.name for scan in finished if scan.is_pending and scan.name not in excluded]:
        display.warn(
            f"The results of {_some(pending)} were not made with the review's volumes and mask. Run the "
            "participant level again, and then this one."
        )
    _warn_of_mixed_settings({name: each for name, each in records.items() if name not in excluded}, display)
    space = None
    if request:
        results_of = {scan.name: (records[scan.name], scan.quality) for scan in finished if scan.quality}
        entrants = [
            space_scan(
                Place(folder / scan.folder, scan.name), scan.covariates, results_of.get(scan.name), review
            )
            for scan in scans
        ]
        space = make_space(folder, entrants, request, display)
        finished = [scan._replace(note=space.notes.get(scan.name, "")) for scan in finished]
    methods = study_methods(
        {name: record.methods.partition("\n\n")[0] for name, record in records.items()},
        verdicts,
        excluded,
        {name: each["participant_id"] for name, each in covariates.items()},
        space.sentences if space else (),
    )
    files = space.files if space else []
    with Derivatives(folder).summary.replacing() as staged:
        section = space.section if space else None
        write_group(
            finished,
            staged.folder / TABLE,
            staged.folder / PAGE,
            faults,
            review,
            covariates,
            methods,
            section,
            folder,
        )
        write_text(staged.folder / METHODS, f"{methods}\n")
        for path in (path for path in files if path.parent == folder):
            shutil.copy(path, staged.folder)
        outputs = {name: sha256(staged.folder / name) for name in (TABLE, METHODS)}
        outputs |= {path.relative_to(folder).as_posix(): sha256(path) for path in files}
        write_study_record(staged.folder, study := StudyRecord.now(list(scans), review, outputs))
    shown = {"Table:": TABLE, "Report:": PAGE, "Methods:": METHODS}
    for label, name in (shown | ({"Regions:": REGIONS} if REGIONS in outputs else {})).items():
        display.say(f"{label:9}{folder / name}")
    return study


def _some(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def _warn_of_mixed_settings(records: Mapping[str, Provenance], display: Display) -> None:
    """Name the scans that differ from the commonest recipe."""
    alike, recipes = defaultdict(list), {}
    for name, record in records.items():
        recipe = replace(record.recipe, inputs=[], excluded_volumes=())
        key = json.dumps([recipe.settings, recipe.algorithm_versions, recipe.own_stages], default=repr)
        alike[key].append(name)
        recipes[key] = recipe
    # Scans that needed other stages, such as for a field, still have the same recipe.
    support = {
        key: sum(len(alike[other]) for other in alike if not recipes[key].differences(recipes[other]))
        for key in alike
    }
    usual = max(alike, key=support.__getitem__, default="")
    for key, names in alike.items():
        if differences := recipes[usual].differences(recipes[key]):
            display.warn(
                f"Unlike {support[usual]} of the {len(records)} scans, {_some(names)} "
                f"{'were' if names[1:] else 'was'} made with {'; '.join(differences)}."
            )
