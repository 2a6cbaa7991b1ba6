"""``restore-nipype rerun``, of one scan, of one test or of a whole derivatives dataset."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

from restore_nipype.cli.common import execution_from, process, process_one, show_summary, study_log
from restore_nipype.cli.display import Display
from restore_nipype.cli.stats import run_shown
from restore_nipype.core.errors import InputError
from restore_nipype.interfaces.group_test import ALGORITHM_VERSION
from restore_nipype.io.results.common_space import REGISTRATIONS
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.products import PROVENANCE
from restore_nipype.io.results.provenance import read_provenance
from restore_nipype.io.results.stats import RECORD, is_stats_record, read_stats_record
from restore_nipype.io.results.study_record import read_study_record
from restore_nipype.workflows import rerun
from restore_nipype.workflows.execution import Execution
from restore_nipype.workflows.group import run_group
from restore_nipype.workflows.group_graph import GroupGraph
from restore_nipype.workflows.group_plan import plan_group
from restore_nipype.workflows.study import ScanJob
from restore_nipype.workflows.templates import Template


def main(options: Namespace) -> int:
    record = options.provenance / RECORD if options.provenance.is_dir() else options.provenance
    if is_stats_record(record):
        dataset = rerun.tested_study(record, options.output_dir, options.moved_to)
        return _test(record, dataset, options.output_dir, options)
    if options.provenance.is_dir():
        return _study(Derivatives(options.provenance), Derivatives(options.output_dir), options)
    return _scan(options.provenance, options.output_dir, options)


def _scan(record: Path, folder: Path, options: Namespace) -> int:
    display = Display(options)
    scan, template = rerun.repeat_scan(record, folder, options.moved_to, options.own_stages, display)
    repeated = process_one(scan, template, options).provenance
    return _report(read_provenance(record).outputs, repeated.outputs, display) if repeated else 1


def _test(record: Path, dataset: Derivatives, folder: Path, options: Namespace) -> int:
    original, display = read_stats_record(record), Display(options)
    was = original.software | {"GroupTest": str(original.algorithm_version)}
    rerun.tell_of_versions(was, {"GroupTest": str(ALGORITHM_VERSION)}, display)
    _, repeated = run_shown(dataset, original.question, options, display, folder=folder)
    return _report(original.outputs, repeated.outputs, display)


def _study(original: Derivatives, again: Derivatives, options: Namespace) -> int:
    """Repeat every scan and then the group level. One that fails does not stop the others."""
    if again.root.resolve() == original.root.resolve():
        raise InputError(f"{again.root}: this folder holds the original results. Give another with -o.")
    if not (places := original.scans()):
        raise InputError(
            f"{original.root}: there are no results here. Give the folder that a run wrote into."
        )
    again.check_ours()
    study = read_study_record(original.root) if original.summary.record_path.exists() else None
    has_space = study and REGISTRATIONS in study.outputs
    choice, members = rerun.original_space(original, options.moved_to) if has_space else (None, None)
    execution, display = execution_from(options, study_log(options)), Display(options)
    statuses = _scans(original, again, execution, options, display)
    if any(status != 2 for status in statuses.values()):
        rerun.copy_root_files(original, again)
        if study:
            with display.telling_what_is_set_aside(again), again.locked(display.waiting):
                plan = plan_group(
                    again,
                    study.scans,
                    study.review,
                    choice,
                    display,
                    execution.nprocs,
                    overwrite=options.overwrite,
                    members=members,
                )
                graph = GroupGraph(plan, None, study.review if study.review.path else None)
                show_summary(run_group(graph, again, execution, display), display)
            statuses["the group level"] = _report(
                rerun.group_outputs(original), rerun.group_outputs(again), display
            )
            for test in original.tests():
                folder = again.root / test.place.folder.relative_to(original.root)
                try:
                    statuses[f"the test {folder.name}"] = _test(test.record_path, again, folder, options)
                except InputError as error:
                    display.error(f"The test {folder.name} was not repeated: {error}")
                    statuses[f"the test {folder.name}"] = 2
    if unverified := [name for name, status in statuses.items() if status]:
        display.error(f"These differ from the originals, or could not be repeated: {', '.join(unverified)}")
        return min(status for status in statuses.values() if status)
    display.say(f"All {len(places)} scans{', and the group level,' if study else ''} are repeated.", "bold")
    return 0


def _scans(
    original: Derivatives, again: Derivatives, execution: Execution, options: Namespace, display: Display
) -> dict[str, int]:
    """Repeat side by side the scans that had the same settings, and return each one's exit status."""
    batches: list[tuple[Template, dict[Path, ScanJob]]] = []
    statuses = {}
    for place in original.scans():
        folder, record = again.root / place.folder.relative_to(original.root), place.path(PROVENANCE)
        try:
            scan, template = rerun.repeat_scan(record, folder, options.moved_to, options.own_stages, display)
        except InputError as error:
            display.error(f"{place.prefix} was not repeated: {error}")
            statuses[place.prefix] = 2
            continue
        last, names = (batches[-1][0], [each.name for each in batches[-1][1]]) if batches else (None, [])
        if template != last or record.name in names:  # namesakes would share their scratch folder
            batches.append((template, {}))
        batches[-1][1][record] = scan
    display.n_scans = sum(len(scans) for _, scans in batches)
    for template, scans in batches:
        with display.telling_what_is_set_aside(again):
            outcomes = process(list(scans.values()), template, execution, display)
        for record, outcome in zip(scans, outcomes, strict=True):
            if outcome.provenance:
                status = _report(read_provenance(record).outputs, outcome.provenance.outputs, display)
            else:
                display.error(f"{outcome.name} was not repeated: {outcome.error}")
                status = 2 if outcome.is_bad_input else 1
            statuses[outcome.name] = status or statuses.get(outcome.name, 0)
    return statuses


def _report(original: Mapping[str, str], repeated: Mapping[str, str], display: Display) -> int:
    states = rerun.compare(original, repeated)
    for name, state in states.items():
        display.say(f"{state:10} {name}")
    if differing := rerun.changed_numbers(states):
        display.error(f"{len(differing)} images or tables differ from the originals: {', '.join(differing)}")
    elif set(states.values()) == {"identical"}:
        display.say(f"All {len(states)} outputs are identical to the originals.", "bold")
    else:
        display.say(
            "All images and tables are identical. The other files also name versions and inputs.", "bold"
        )
    return int(bool(differing))
