"""``restore-nipype bids``."""

import os
import time
from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from restore_nipype.cli.common import check_writable, execution_from, process, template_from
from restore_nipype.cli.common_space import SpaceRequest
from restore_nipype.cli.display import Display
from restore_nipype.cli.group import summarise
from restore_nipype.core.errors import InputError
from restore_nipype.interfaces.framework.preflight import corrects_susceptibility, uses_anatomy
from restore_nipype.io.files import FETCH, image_stem
from restore_nipype.io.reading.anatomical import choose_anatomical
from restore_nipype.io.reading.bids import BidsScan, find_bids_scans
from restore_nipype.io.reading.bids_fields import FieldLinks, field_links
from restore_nipype.io.reading.bids_filter import read_bids_filter
from restore_nipype.io.reading.bids_session import RunGroup, joinable_groups, run_files
from restore_nipype.io.reading.covariates import read_covariates
from restore_nipype.io.reading.review import Review, read_review
from restore_nipype.io.reading.scan_files import ScanFiles, scan_files
from restore_nipype.io.reading.sheets import read_sheet
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.facts import FieldFacts, find_facts
from restore_nipype.io.results.products import PRODUCTS, PROVENANCE
from restore_nipype.io.results.provenance import Provenance, read_provenance
from restore_nipype.io.results.result_set import ResultSet
from restore_nipype.io.results.study_record import TABLE, StudyScan, current_review, stored_review
from restore_nipype.io.text import read_json
from restore_nipype.report.methods import listed
from restore_nipype.workflows.graph import ScanJob
from restore_nipype.workflows.group_plan import choose_space
from restore_nipype.workflows.settings import sigma_map
from restore_nipype.workflows.study import Execution, Outcome
from restore_nipype.workflows.templates import Template

_QC = PRODUCTS["qc_file"].name


def main(options: Namespace) -> int:
    if options.level != "group" and (options.space or options.atlas or options.min_agreement is not None):
        raise InputError(
            "--space, --atlas and --min-agreement belong to the group level. Give them there, after this one."
        )
    if options.atlas_names and not options.atlas:
        raise InputError("--atlas-names goes with --atlas. Give both.")
    dataset = Derivatives(options.output_dir)
    dataset.check_ours(options.bids_dir)
    dataset.check_spares([options.review or ""])
    display = Display(1, quiet=options.quiet, verbose=options.verbose)
    with display.telling_what_is_set_aside(dataset):
        if options.level == "participant" or not dataset.root.is_dir():
            return _level(options)
        check_writable(dataset.root)
        with dataset.locked(lambda: display.waiting("the study")):
            return _level(options)


def _level(options: Namespace) -> int:
    bids_filter = read_bids_filter(options.bids_filter_file) if options.bids_filter_file else None
    review = read_review(options.review) if options.review else current_review(options.output_dir)
    labels = options.participant_label or ()
    series, maps = find_bids_scans(options.bids_dir, labels, bids_filter)
    chosen = _of_sessions(series, options)
    if options.level == "group" and (labels or options.session_label):
        # Choosing scans adds them to the study's table, and takes none out of it.
        folders = {scan.folder for scan in chosen} | _tabulated(options.output_dir)
        chosen = [
            scan for scan in find_bids_scans(options.bids_dir, (), bids_filter)[0] if scan.folder in folders
        ]
    found = [scan for scan in chosen if not scan.is_b0_only]
    if not found:
        raise InputError(
            f"{chosen[0].dwi}: it holds only b=0 volumes, and no series that was selected has others. Check "
            "its b-values, or select a diffusion-weighted series."
        )
    template = template_from(options)
    if options.level == "group":
        joinable = groups = _as_processed(found, options)
    else:
        joinable = joinable_groups(found, maps)
        groups = joinable if template.settings["runs"]["join"] else _apart(found)
    display = Display(len(groups), quiet=options.quiet, verbose=options.verbose)
    if bids_filter and not (bids_filter.dwi.labels or bids_filter.fmap.labels):
        display.warn(f"{bids_filter.path}: it asks nothing of dwi or fmap images, so all are used.")
    _tell_of_b0_series(chosen, display)
    _check_review(review, groups, template, options)
    if options.review and (dropped := sorted(_earlier_scans(options.output_dir) - review.scans.keys())):
        display.warn(f"{options.review} replaces a review that also judged {listed(dropped)}.")
    if review.scans and not options.review:
        display.say(f"The review that was given earlier, from {review.path}, still holds.")
    if options.level == "group":
        return _group(groups, review, options, display)
    for group in joinable:
        if groups is joinable:
            for note in group.notes:
                display.say(note)
        elif group.runs[1:]:
            display.say(
                f"{listed([run.dwi.name for run in group.runs])} could be joined: set runs.join=true."
            )
    series_of, maps_of = _by_subject(series), _by_subject(maps)
    links = [
        field_links(group.runs, series_of[_subject(group.runs[0])], maps_of[_subject(group.runs[0])])
        if corrects_susceptibility(template.settings)
        else None
        for group in groups
    ]
    return _participant(groups, links, template, review, options, display)


def _subject(scan: BidsScan) -> str:
    return scan.folder.parts[0]


def _by_subject(scans: Sequence[BidsScan]) -> dict[str, list[BidsScan]]:
    found = defaultdict(list)
    for scan in scans:
        found[_subject(scan)].append(scan)
    return found


def _of_sessions(series: list[BidsScan], options: Namespace) -> list[BidsScan]:
    wanted = {f"ses-{label.removeprefix('ses-')}" for label in options.session_label or ()}
    if absent := sorted(wanted - {scan.folder.parent.name for scan in series}):
        raise InputError(
            f"{options.bids_dir}: no scan chosen is of the session {', '.join(absent)}. Check the labels."
        )
    return [scan for scan in series if not wanted or scan.folder.parent.name in wanted]


def _tabulated(folder: Path) -> set[Path]:
    """Return the folders of the scans that the study's table has now."""
    summary = Derivatives(folder).summary
    names = (
        [scan["name"] for scan in summary.last_record().get("scans", [])] if summary.marker.exists() else []
    )
    names += (
        [row.cells["scan"] for row in read_sheet(folder / TABLE, "scan")] if (folder / TABLE).exists() else []
    )
    return {
        Path(*(part for part in name.split("_") if part.startswith(("sub-", "ses-"))), "dwi")
        for name in names
    }


def _check_review(review: Review, groups: Sequence[RunGroup], template: Template, options: Namespace) -> None:
    """One table serves the whole study, so it may name scans that this command does not choose."""
    known = {group.prefix for group in groups}
    if review.scans.keys() - known:
        series, maps = find_bids_scans(options.bids_dir)
        chosen = {run.dwi for group in groups for run in group.runs}
        others = [scan for scan in series if scan.dwi not in chosen and not scan.is_b0_only]
        joined = (
            joinable_groups(others, maps)
            if options.level == "group" or template.settings["runs"]["join"]
            else []
        )
        known |= {group.prefix for group in (*joined, *_apart(others))}
    review.check_names(known)


def _earlier_scans(folder: Path) -> set[str]:
    try:
        return set(stored_review(folder).scans)
    except InputError:  # giving the table again is the cure
        return set()


def _describe(review: Review, options: Namespace) -> None:
    dataset = Derivatives(options.output_dir)
    dataset.describe(options.bids_dir)
    if options.review:
        with dataset.locked() if options.level == "participant" else nullcontext():
            dataset.adopt(review)


def _apart(scans: Sequence[BidsScan]) -> list[RunGroup]:
    return [RunGroup([scan], scan.prefix) for scan in scans]


def _results(group: RunGroup, options: Namespace) -> ResultSet:
    return ResultSet(options.output_dir / group.runs[0].folder, group.prefix)


def _as_processed(scans: Sequence[BidsScan], options: Namespace) -> list[RunGroup]:
    """Take runs as joined where a result says that they were, whatever the settings and the raw files."""
    by_folder = defaultdict(list)
    for scan in scans:
        by_folder[scan.folder].append(scan)
    groups = []
    for folder, runs in by_folder.items():
        for path in sorted((options.output_dir / folder).glob(f"*_{PROVENANCE}")):
            if [path.name] == [f"{run.prefix}_{PROVENANCE}" for run in by_folder[folder]]:
                continue  # the session's only scan
            try:
                record = read_provenance(path)
            except InputError:  # its runs are listed apart, as without results
                continue
            names = {image_stem(file.path) for file in record.inputs if file.role == "dwi"}
            if len(names) > 1 and (joined := [run for run in runs if image_stem(run.dwi) in names]):
                groups.append(RunGroup(joined, record.prefix))
                runs = [run for run in runs if run not in joined]
        groups += _apart(runs)
    return groups


def _tell_of_b0_series(series: Sequence[BidsScan], display: Display) -> None:
    """Beside a scan such a series is usual. Alone in its session, it may be a scan with a wrong table."""
    with_scans = {scan.folder for scan in series if not scan.is_b0_only}
    for scan in (scan for scan in series if scan.is_b0_only):
        sign = "it has only b=0 volumes" if scan.table(".bval") else "it has no b-values and too few volumes"
        if scan.folder in with_scans:
            display.say(f"{scan.dwi.name} is not fitted: {sign}.")
        else:
            display.warn(f"{scan.dwi} is not fitted: {sign}, and its session has no other scan.")


def _execution(options: Namespace) -> Execution:
    execution = execution_from(options)
    limit = {"memory_gb": options.memory_gb} if options.memory_gb else {}
    return replace(execution, plugin_args=limit | execution.plugin_args)


def _participant(
    groups: Sequence[RunGroup],
    links: Sequence[FieldLinks | None],
    template: Template,
    review: Review,
    options: Namespace,
    display: Display,
) -> int:
    execution, results = _execution(options), [_results(group, options) for group in groups]
    claims = Counter(results)
    scans, outcomes = [], []
    for group, fields, destination in zip(groups, links, results, strict=True):
        try:
            if claims[destination] > 1:
                raise InputError(
                    f"{group.runs[0].dwi}: another series would give its outputs the same names, as when "
                    "one is there both as .nii and as .nii.gz. Keep only one."
                )
            judged = review.of(group.prefix)
            files = _files(group, fields, template, judged.mask)
            files = replace(files, anatomical=_anatomical(group, fields, template, options, display))
            scans.append(
                ScanJob(files, destination, judged.exclude_volumes, follows_review=bool(review.path))
            )
        except InputError as error:
            outcomes.append(Outcome(destination.prefix, error=str(error), is_bad_input=True))
            display.scan_ended(outcomes[-1])
    log = options.output_dir / "logs" / f"nipype_{time.strftime('%Y%m%d-%H%M%S')}_{os.getpid()}.log"
    if scans:
        _describe(review, options)
        outcomes += process(scans, template, execution, None if options.verbose else log, display)

    provenances = {outcome.name: outcome.provenance for outcome in outcomes}
    for fields, destination in zip(links, results, strict=True):
        if fields and (provenance := provenances[destination.prefix]):
            _tell_of_field(provenance, fields, display)
    excluded = review.excluded()
    for outcome in (outcome for outcome in outcomes if outcome.error and outcome.name in excluded):
        display.say(f"{outcome.name}, which the review excludes, has no results: {outcome.error}")
    failed = [outcome for outcome in outcomes if outcome.error and outcome.name not in excluded]
    done = {outcome.name for outcome in outcomes if outcome.provenance}
    verdicts = {each.prefix: read_json(each.path(_QC))["verdict"] for each in results if each.prefix in done}
    tally = ", ".join(f"{count} {verdict}" for verdict, count in Counter(verdicts.values()).items())
    display.say(
        f"{len(done)} of {len(outcomes)} scans have results{tally and f' ({tally})'} in {options.output_dir}",
        "bold",
    )
    for name in (
        name for name, verdict in verdicts.items() if verdict == "unusable" and name not in excluded
    ):
        display.warn(f"{name} is judged unusable. See its report before using the maps.")
    for outcome in failed:
        display.error(f"{outcome.name} failed: {outcome.error}")
    if all(outcome.is_bad_input for outcome in failed):
        return 2 if failed else 0
    if log.exists():
        display.say(f"The details are in {log}")
    return 1


def _anatomical(
    group: RunGroup, fields: FieldLinks | None, template: Template, options: Namespace, display: Display
) -> Path | None:
    """Return the image to use, and say which. If the settings use none, say when one would have helped."""
    if uses_anatomy(template.settings):
        image, note = choose_anatomical(group.runs[0].dwi, options.bids_filter_file)
        (display.say if image else display.warn)(f"{group.prefix}: {note}.")
        return image
    if (
        fields
        and not (fields.files or group.runs[1:])
        and (image := choose_anatomical(group.runs[0].dwi).image)
    ):
        display.say(f"{group.prefix}: {image.name} could undistort this scan: set anatomical.enabled=true.")
    return None


def _files(group: RunGroup, fields: FieldLinks | None, template: Template, mask: str) -> ScanFiles:
    runs = [run_files(run) for run in group.runs]
    if fields and fields.fault:
        raise InputError(fields.fault)
    linked = (fields.files, fields.origin) if fields else ((), "")
    return scan_files(runs, mask, sigma_map(template.settings), *linked)


def _tell_of_field(provenance: Provenance, fields: FieldLinks, display: Display) -> None:
    facts = find_facts(FieldFacts, provenance.stages)
    if facts and facts.applied:
        display.say(f"{provenance.prefix}: {' '.join(facts.notes)}")
        for remark in fields.passed_over:
            display.say(f"{provenance.prefix}: passed over: {remark}.")
    elif fields.passed_over:
        display.warn(
            f"{provenance.prefix}: susceptibility is not corrected: {'; '.join(fields.passed_over)}."
        )
    else:
        cause = (
            "its field could not be used" if facts else "there is no reversed phase encoding and no field map"
        )
        display.say(f"{provenance.prefix}: susceptibility is not corrected: {cause}.")


def _group(groups: Sequence[RunGroup], review: Review, options: Namespace, display: Display) -> int:
    by_name = {group.prefix: group for group in groups}
    folders = {name: group.runs[0].folder for name, group in sorted(by_name.items())}
    covariates = read_covariates(options.bids_dir, folders)
    scans = [
        StudyScan(name, folder.as_posix(), covariates[name], _damage(by_name[name]))
        for name, folder in folders.items()
    ]
    check_writable(options.output_dir)
    atlas = options.atlas and [*options.atlas, *filter(None, [options.atlas_names])]
    choice = choose_space(options.output_dir, options.space, atlas, options.min_agreement, options.overwrite)
    if choice and not (options.space or atlas):
        display.say("The common space that was asked for earlier is brought up to date.")
    request = SpaceRequest(choice, _execution(options), options.verbose) if choice else None
    if Derivatives(options.output_dir).scans():
        _describe(review, options)
    summarise(options.output_dir, scans, review, display, request)
    return 0


def _damage(group: RunGroup) -> str:
    """Say why a scan's sidecar, which is there, cannot be read: any result is of an earlier state of it."""
    faults = (run.sidecar_fault for run in group.runs)
    return next((fault for fault in faults if fault and FETCH not in fault), "")
