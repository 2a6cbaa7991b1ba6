"""Running a study's common space for the group level, and saying how it went."""

import os
import shutil
import sys
import time
import traceback
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from restore_nipype.cli.display import Display
from restore_nipype.cli.interrupts import stop_if_interrupted
from restore_nipype.core.errors import InputError
from restore_nipype.interfaces.common_space.tables import SpaceScan, findings_of
from restore_nipype.io.results.common_space import (
    NAMES,
    REGIONS,
    REGIONS_SIDECAR,
    REGISTRATIONS,
    SCAN_SETS,
    TEMPLATE_MAPS,
    TEMPLATE_SETS,
    FileSet,
)
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.space_tables import UNREGISTERED
from restore_nipype.io.results.study_record import SpaceChoice
from restore_nipype.report.space_section import space_section, space_sentences
from restore_nipype.workflows.failures import input_error_in
from restore_nipype.workflows.graph import execution_config, runnable
from restore_nipype.workflows.group import build_group_wf
from restore_nipype.workflows.group_plan import plan_space
from restore_nipype.workflows.logs import Log
from restore_nipype.workflows.nodes import ContentNode
from restore_nipype.workflows.plugins import LOCAL_PLUGINS, plugin_class
from restore_nipype.workflows.study import Execution, cause_of, plugin_arguments

_NAME = "group_wf"


@dataclass(frozen=True)
class SpaceRequest:
    """``members`` are the scans of a template that is to be repeated."""

    choice: SpaceChoice
    execution: Execution
    verbose: bool = False
    members: Sequence[str] | None = None


@dataclass(frozen=True)
class SpaceSummary:
    """The page's section, the methods, a note on each scan that failed, and the files that hold the rest."""

    section: dict[str, Any]
    sentences: list[str]
    notes: dict[str, str]
    files: list[Path]


def make_space(
    dataset: Path, scans: Sequence[SpaceScan], request: SpaceRequest, display: Display
) -> SpaceSummary:
    execution = request.execution
    try:
        plan = plan_space(
            dataset, scans, request.choice, overwrite=execution.overwrite, members=request.members
        )
        for note in plan.notes:
            display.warn(note)
        if not plan.template:
            display.say("The stored template still holds. --overwrite builds a new one.")
        log = dataset / "logs" / f"nipype_{time.strftime('%Y%m%d-%H%M%S')}_{os.getpid()}.log"
        workflow = build_group_wf(plan, _NAME, execution.nprocs)
        _run(workflow, execution, Log(None if request.verbose else log), display)
    finally:
        if not execution.work_dir:
            with suppress(OSError):
                execution.scratch.rmdir()
    findings = {scan.place: findings_of(scan) for scan in plan.scans}
    sets = [FileSet(Derivatives(dataset).template, name) for name in TEMPLATE_SETS]
    sets += [FileSet(place, name) for place in findings for name in SCAN_SETS]
    warned = defaultdict(list)
    for each in sets:
        for text in record.warnings if (record := each.record()) else ():
            warned[text].append(each.place.prefix)
    for text, (first, *others) in warned.items():
        more = len(set(others) - {first})
        display.warn(f"{first}{f' and {more} more' if more else ''}: {text}")
    built = sets[0].record()
    for name, why in built.findings["left_out"].items() if built and plan.template else ():
        display.warn(f"{name} is left out of the template: {why.rstrip('.')}.")
    notes = {
        place.prefix: f"It is not in the common space: {each['reason'].rstrip('.')}."
        for place, each in findings.items()
        if each["status"] == UNREGISTERED
    }
    for name, note in notes.items():
        display.warn(f"{name}: {note}")
    # The template's record also names the scans that it tried and left out, which a rerun does not try.
    paths = [*map(sets[0].place.map, TEMPLATE_MAPS), *(each.record_path for each in sets[1:])]
    tables = [REGISTRATIONS, *((REGIONS, REGIONS_SIDECAR, NAMES) if request.choice.atlas else ())]
    files = [path for path in (*(dataset / name for name in tables), *paths) if path.exists()]
    return SpaceSummary(space_section(dataset, findings), space_sentences(dataset, findings), notes, files)


def _run(workflow: Any, execution: Execution, log: Log, display: Display) -> None:
    n_scans = sum(name.startswith("scan_") for name in workflow.list_node_names())
    plugin = execution.plugin or ("MultiProc" if min(n_scans, execution.nprocs) > 1 else "Linear")
    is_local, scratch = plugin in LOCAL_PLUGINS, execution.scratch / _NAME
    config = execution_config(poll_seconds=0.1 if is_local else 2)
    shutil.rmtree(scratch, ignore_errors=True)  # the dataset's own records are what a run resumes from
    graph = runnable(workflow, execution.scratch, config, 0)
    for each in graph:
        each.log = log if is_local else None
    failed: list[ContentNode] = []
    started, ended = set(), []

    def on_status(node: ContentNode, status: str) -> None:
        stop_if_interrupted()
        if status == "exception":
            failed.append(node)
        elif status == "start":
            started.add(node.name)
            if node.label and not node.name.startswith("scan_"):
                display.say(f"{node.label}.")
        elif node.name.startswith("scan_") and node.name in started and not (failed or sys.exception()):
            ended.append(node.name)
            display.say(f"[{len(ended)}/{n_scans}] {node.label}")

    trace = ""
    with log.capturing():
        try:
            plugin_class(plugin)(
                plugin_args=plugin_arguments(execution) | {"status_callback": on_status}
            ).run(graph, config=config)
        except Exception:
            trace = traceback.format_exc()
    stop_if_interrupted()
    trace = (failed and failed[0].failure) or trace
    if not trace or input_error_in(trace):
        shutil.rmtree(scratch, ignore_errors=True)
    if message := input_error_in(trace):
        raise InputError(message)
    if trace:
        where = f"\nThe details are in {log.path}" if log.path else ""
        raise OSError(f"{failed[0].label if failed else 'Nipype'} failed: {cause_of(trace)}{where}")
