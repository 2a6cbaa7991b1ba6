"""Running scans to their results: what can be skipped, where scratch goes, and how each one ended."""

import errno
import logging
import re
import resource
import shutil
import sys
import traceback
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from restore_nipype.core.cpus import available_memory
from restore_nipype.core.errors import InputError
from restore_nipype.interfaces.framework.preflight import check_scan, check_second_grid
from restore_nipype.io.results.products import PROVENANCE
from restore_nipype.io.results.provenance import Provenance, Recipe, read_provenance
from restore_nipype.io.results.store import locked
from restore_nipype.workflows.dti import PUBLISH_NODE
from restore_nipype.workflows.failures import input_error_in
from restore_nipype.workflows.graph import ScanJob, execution_config, study_graph
from restore_nipype.workflows.logs import Log
from restore_nipype.workflows.memory import check_memory
from restore_nipype.workflows.nodes import ContentNode, joined_shape
from restore_nipype.workflows.plugins import LOCAL_PLUGINS, plugin_class
from restore_nipype.workflows.stages import entries_for
from restore_nipype.workflows.templates import Template

_SCRATCH = ".work"  # in the output folder, which has room, is shared by a cluster, and is found again
_NO_SPACE = (f"[Errno {errno.ENOSPC}]", f"[Errno {errno.EDQUOT}]")
_NO_MEMORY = re.compile(r"MemoryError|Cannot allocate memory|can't start new thread")
_USABLE_MEMORY = 0.9  # as Nipype takes of the machine's, which is all that it looks at
_SCANS_PER_CORE = 16  # in one graph; MultiProc looks at every node each time that it polls
_SAFE_IN_JOB_SCRIPTS = re.compile(r"[\w/.+@=,:-]+")
_log = logging.getLogger("nipype.workflow")


@dataclass(frozen=True)
class Execution:
    """How to run. None of it changes the results."""

    output_dir: Path
    nprocs: int
    work_dir: Path | None = None
    plugin: str | None = None
    plugin_args: dict[str, Any] = field(default_factory=dict)
    overwrite: bool = False
    skip_finished: bool = True

    @property
    def scratch(self) -> Path:
        return (self.work_dir or self.output_dir / _SCRATCH).resolve()


@dataclass(frozen=True)
class Outcome:
    """A scan's provenance, or why it has none."""

    name: str
    provenance: Provenance | None = None
    was_finished: bool = False
    error: str = ""
    is_bad_input: bool = False


class Listener(Protocol):
    def waiting(self, scan: str) -> None: ...
    def stage_started(self, scan: str, label: str) -> None: ...
    def stage_ended(self, scan: str, label: str, was_cached: bool) -> None: ...
    def scan_ended(self, outcome: Outcome) -> None: ...


def recipe_for(scan: ScanJob, template: Template) -> Recipe:
    entries = entries_for(template.settings, scan.files, template.own_stages)
    versions = {entry.name: entry.interface._algorithm_version for entry in entries}
    own_stages = [entry.own._identity() for entry in entries if entry.own]
    return Recipe(scan.files.hashed(), template.settings, versions, own_stages, scan.excluded_volumes)


def _is_outdated_by_review(scan: ScanJob, recipe: Recipe) -> bool:
    try:
        earlier = read_provenance(scan.results.path(PROVENANCE)).recipe
    except InputError:  # there are none, or the result set will say what is wrong with them
        return False
    return bool(recipe.differences(earlier)) and not recipe.unreviewed().differences(earlier.unreviewed())


def check_execution(execution: Execution) -> None:
    if execution.plugin:
        plugin_class(execution.plugin)
    for key, kinds in (("n_procs", (int,)), ("max_jobs", (int,)), ("memory_gb", (int, float))):
        value = execution.plugin_args.get(key, 1)
        if type(value) not in kinds or not value > 0:
            raise InputError(f"--plugin-args: {key} cannot be {value!r}. Give a positive number.")
    if execution.plugin not in (None, *LOCAL_PLUGINS) and not _SAFE_IN_JOB_SCRIPTS.fullmatch(
        str(execution.scratch)
    ):
        raise InputError(
            f"{execution.scratch}: Nipype's job scripts cannot quote this path. Give a --work-dir without "
            "spaces, quotes or brackets; inputs and outputs may have them."
        )
    if execution.plugin == "SLURM" and not shutil.which("sbatch"):
        raise InputError(
            "--plugin SLURM: sbatch is not on the PATH. Run this on a node that can submit jobs."
        )


def plugin_arguments(execution: Execution) -> dict[str, Any]:
    return {
        "n_procs": execution.nprocs,
        "memory_gb": _USABLE_MEMORY * available_memory().gb,
        "raise_insufficient": False,
        **execution.plugin_args,
    }


def cause_of(trace: str) -> str:
    """Return why a node failed, with the cure if one is known."""
    cause = trace.strip().rpartition("\n")[2].strip()
    if "BrokenProcessPool" in cause:
        return "a worker was killed, perhaps for lack of memory. Lower --nprocs and give the command again."
    if _NO_MEMORY.search(cause):
        return "it ran out of memory. Allow more or lower --nprocs, and give the command again."
    return cause


def run_study(
    scans: Sequence[ScanJob], template: Template, execution: Execution, listener: Listener, log: Log
) -> list[Outcome]:
    """Run every scan; one that fails does not stop the others."""
    plugin = execution.plugin or ("MultiProc" if min(len(scans), execution.nprocs) > 1 else "Linear")
    size = {"Linear": 1, "MultiProc": _SCANS_PER_CORE * execution.nprocs}.get(plugin, len(scans))
    batches = [scans[start : start + size] for start in range(0, len(scans), size)]
    try:
        with log.capturing():
            return [
                outcome
                for batch in batches
                for outcome in _Batch(template, execution, plugin, listener, log).run(batch)
            ]
    finally:
        if not execution.work_dir:
            with suppress(OSError):
                execution.scratch.rmdir()


class _Batch:
    """Scans that share one graph."""

    def __init__(
        self, template: Template, execution: Execution, plugin: str, listener: Listener, log: Log
    ) -> None:
        self._template, self._execution, self._plugin, self._listener = template, execution, plugin, listener
        self._log = log
        self._pending: dict[str, ScanJob] = {}
        self._outcomes: dict[str, Outcome] = {}
        self._failed: dict[str, ContentNode] = {}
        self._computing: set[str] = set()

    def run(self, scans: Sequence[ScanJob]) -> list[Outcome]:
        _allow_open_files(len(scans))
        with ExitStack() as locks:
            for scan in sorted(
                scans, key=lambda scan: scan.work_name
            ):  # one order for all, or two could deadlock
                on_wait = partial(self._listener.waiting, scan.results.prefix)
                locks.enter_context(locked(self._execution.scratch / f"{scan.work_name}.lock", on_wait))
                self._admit(scan)
            if self._pending:
                self._execute()
        return [self._outcomes[scan.work_name] for scan in scans]

    def _admit(self, scan: ScanJob) -> None:
        name = scan.results.prefix
        try:
            check_scan(scan.files, self._template.settings)  # here, so that a large study starts at once
            recipe = recipe_for(scan, self._template)
            if scan.follows_review and _is_outdated_by_review(scan, recipe):
                scan = replace(scan, overwrite=True)
            earlier = scan.results.finished(recipe, self._execution.overwrite or scan.overwrite)
            if self._plugin in LOCAL_PLUGINS and not (earlier and self._execution.skip_finished):
                entries = entries_for(self._template.settings, scan.files, self._template.own_stages)
                stages = [entry.memory for entry in entries]
                check_memory([run.dwi for run in scan.files.runs], stages, self._execution.nprocs)
                n_volumes = joined_shape([run.dwi for run in scan.files.runs])[3]
                check_second_grid(scan.files, self._template.settings, n_volumes)
        except InputError as error:
            self._end(scan, Outcome(name, error=str(error), is_bad_input=True))
            return
        if earlier and self._execution.skip_finished:
            self._end(scan, Outcome(name, earlier, was_finished=True))
        else:
            self._pending[scan.work_name] = scan

    def _execute(self) -> None:
        execution, scans = self._execution, list(self._pending.values())
        arguments = plugin_arguments(execution)
        is_local = self._plugin in LOCAL_PLUGINS
        threads = max(1, arguments["n_procs"] // len(scans)) if is_local else execution.nprocs
        config = execution_config(poll_seconds=0.03 if is_local else 2)
        graph = study_graph(
            scans,
            self._template,
            execution.scratch,
            config,
            num_threads=threads,
            overwrite=execution.overwrite,
        )
        for each in graph:
            each.log = self._log if is_local else None  # a cluster keeps a log for each job
        trace = ""
        try:
            runner = plugin_class(self._plugin)(plugin_args=arguments | {"status_callback": self._on_status})
            runner.run(graph, config=config)
        except Exception:
            trace = traceback.format_exc()
            _log.error("%s", trace)
        for name, scan in list(self._pending.items()):
            node = self._failed.get(name)
            self._end(scan, self._explain(scan, node, (node and node.failure) or trace))

    def _on_status(self, node: ContentNode, status: str) -> None:
        scan = self._pending[node._hierarchy]
        if status == "exception":
            self._failed.setdefault(scan.work_name, node)
        elif not node.label:
            return
        elif scan.work_name in self._failed and node.fullname not in self._computing and status == "end":
            return  # Linear says "end" of the nodes that it skips after a failure
        elif status == "start" and not node.is_cached()[0]:
            node.forget_result()
            self._computing.add(node.fullname)
            self._listener.stage_started(scan.results.prefix, node.label)
        elif status == "end" and not isinstance(sys.exception(), KeyboardInterrupt):  # Linear says "end" then
            self._listener.stage_ended(scan.results.prefix, node.label, node.fullname not in self._computing)
            if node.name == PUBLISH_NODE:
                self._end(scan, Outcome(scan.results.prefix, read_provenance(scan.results.path(PROVENANCE))))

    def _explain(self, scan: ScanJob, node: ContentNode | None, trace: str) -> Outcome:
        name = scan.results.prefix
        if message := input_error_in(trace):
            scratch_file = re.escape(str(self._execution.scratch / scan.work_name)) + r"/\w+/dwi\.nii"
            return Outcome(
                name, error=re.sub(scratch_file, lambda _: str(scan.files.dwi), message), is_bad_input=True
            )
        if any(sign in trace for sign in _NO_SPACE):
            return Outcome(name, error="The disk is full. Free some space and give the same command again.")
        stage = node.label or node.name if node else "Nipype"
        return Outcome(name, error=f"{scan.files.dwi}: {stage} failed: {cause_of(trace)}")

    def _end(self, scan: ScanJob, outcome: Outcome) -> None:
        self._pending.pop(scan.work_name, None)
        self._outcomes[scan.work_name] = outcome
        # After a fault the scratch stays, for the same command to resume from.
        if not self._execution.work_dir and (outcome.provenance or outcome.is_bad_input):
            shutil.rmtree(self._execution.scratch / scan.work_name, ignore_errors=True)
        self._listener.scan_ended(outcome)


def _allow_open_files(n_locks: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = n_locks + 512
    if soft != resource.RLIM_INFINITY and soft < needed:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (needed if hard == resource.RLIM_INFINITY else min(needed, hard), hard)
        )
