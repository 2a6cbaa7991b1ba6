"""Running scans to their results: what can be skipped, and how each one ended."""

import hashlib
import os
import re
import resource
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial

from restore_nipype.core.errors import DISK_FULL, InputError
from restore_nipype.core.parallel import thread_map
from restore_nipype.interfaces.framework.preflight import (
    check_scan,
    check_second_grid,
    model_offer,
    model_refusals,
)
from restore_nipype.io.digests import sha256_if_file
from restore_nipype.io.locks import locked
from restore_nipype.io.reading.review import ScanReview
from restore_nipype.io.reading.scan_files import ScanFiles
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.failure import store_failure
from restore_nipype.io.results.products import PROVENANCE
from restore_nipype.io.results.provenance import Provenance, Recipe, read_provenance
from restore_nipype.io.results.result_set import ResultSet
from restore_nipype.workflows.dti import PUBLISH_NODE, build_dti_wf
from restore_nipype.workflows.execution import Execution, Failure, Listener
from restore_nipype.workflows.failures import Workflow
from restore_nipype.workflows.memory import check_memory
from restore_nipype.workflows.nodes import ContentNode, joined_shape
from restore_nipype.workflows.stages import entries_for
from restore_nipype.workflows.templates import Template

_SCANS_PER_CORE = 16  # in one graph; MultiProc looks at every node each time that it polls


@dataclass(frozen=True)
class ScanJob:
    """With ``follows_review``, results that differ only in their mask or excluded volumes are replaced.

    A scan with a ``review``, even an empty one, belongs to a study, which must know why it failed.
    """

    files: ScanFiles
    results: ResultSet
    excluded_volumes: tuple[int, ...] = ()
    follows_review: bool = False
    overwrite: bool = False
    skip_finished: bool = True
    review: ScanReview | None = None

    @property
    def work_name(self) -> str:
        """A name that Nipype accepts, and that two scans called dwi.nii.gz do not share."""
        place = hashlib.sha256(os.fsencode(self.files.dwi)).hexdigest()[:8]
        return f"{re.sub('[^A-Za-z0-9_-]', '_', self.results.prefix)[:60]}_{place}"

    def recipe(self, template: Template) -> Recipe:
        entries = entries_for(template.settings, self.files, template.own_stages)
        versions = {entry.name: entry.interface._algorithm_version for entry in entries}
        own_stages = [entry.own._identity() for entry in entries if entry.own]
        return Recipe(self.files.hashed(), template.settings, versions, own_stages, self.excluded_volumes)

    def workflow(self, template: Template, num_threads: int) -> Workflow:
        workflow = build_dti_wf(template, self.work_name, num_threads, self.overwrite, self.files)
        if self.excluded_volumes:
            workflow.get_node("validate").inputs.exclude_volumes = list(self.excluded_volumes)
        destination = {"output_dir": self.results.folder, "prefix": self.results.prefix}
        workflow.get_node("inputnode").inputs.trait_set(**destination)
        shape = joined_shape([run.dwi for run in self.files.runs])
        for node in (node for node in workflow._graph if isinstance(node, ContentNode)):
            node.expect_series(shape)
        return workflow


@dataclass(frozen=True)
class Outcome:
    """A scan's provenance, or why it has none."""

    name: str
    provenance: Provenance | None = None
    was_finished: bool = False
    error: str = ""
    is_bad_input: bool = False


class ScanListener(Listener):
    def say_once(self, message: str) -> None: ...
    def scan_warned(self, scan: str, warning: str) -> None: ...
    def stage_started(self, scan: str, label: str) -> None: ...
    def stage_ended(self, scan: str, label: str, was_cached: bool) -> None: ...
    def scan_ended(self, outcome: Outcome) -> None: ...


def run_study(
    scans: Sequence[ScanJob], template: Template, execution: Execution, listener: ScanListener
) -> list[Outcome]:
    """Run every scan; one that fails does not stop the others."""
    plugin = execution.plugin_for(len(scans))
    size = {"Linear": 1, "MultiProc": _SCANS_PER_CORE * execution.nprocs}.get(plugin, len(scans))
    batches = [scans[start : start + size] for start in range(0, len(scans), size)]
    with execution.session():
        return [
            each for batch in batches for each in _Batch(template, execution, listener).run(batch, plugin)
        ]


class _Batch:
    """Scans that share one graph."""

    def __init__(self, template: Template, execution: Execution, listener: ScanListener) -> None:
        self._template, self._execution, self._listener = template, execution, listener
        self._pending: dict[str, ScanJob] = {}
        self._outcomes: dict[str, Outcome] = {}
        self._computing: set[str] = set()

    def run(self, scans: Sequence[ScanJob], plugin: str) -> list[Outcome]:
        execution = self._execution
        _allow_open_files(len(scans))
        thread_map(_hash_ahead, [] if execution.overwrite else scans, execution.nprocs)
        with ExitStack() as locks:
            # One order for all, or two runs could deadlock.
            for scan in sorted(scans, key=lambda scan: scan.work_name):
                on_wait = partial(self._listener.waiting, scan.results.prefix)
                locks.enter_context(locked(execution.scratch / f"{scan.work_name}.lock", on_wait))
                try:
                    self._admit(scan)
                except InputError as error:
                    self._fail(scan, Failure(str(error), is_bad_input=True))
            if self._pending:
                cores = execution.plugin_args.get("n_procs", execution.nprocs)
                threads = max(1, cores // len(self._pending)) if execution.is_local else execution.nprocs
                workflows = [scan.workflow(self._template, threads) for scan in self._pending.values()]
                for name, failure in execution.run(workflows, plugin, self._on_status).items():
                    if name in self._pending:
                        self._fail(self._pending[name], failure)
        return [self._outcomes[scan.work_name] for scan in scans]

    def _admit(self, scan: ScanJob) -> None:
        settings, series = self._template.settings, [run.dwi for run in scan.files.runs]
        gradients = check_scan(scan.files, settings)  # here, so that a large study starts at once
        recipe = scan.recipe(self._template)
        if self._execution.overwrite or (scan.follows_review and _is_outdated_by_review(scan, recipe)):
            scan = replace(scan, overwrite=True)
        if (earlier := scan.results.finished(recipe, scan.overwrite)) and scan.skip_finished:
            self._end(scan, Outcome(scan.results.prefix, earlier, was_finished=True))
            return
        for refusal in model_refusals(gradients, settings):
            self._listener.scan_warned(scan.results.prefix, refusal)
        if offer := model_offer(gradients, settings):
            self._listener.say_once(offer)
        if self._execution.is_local:
            entries = entries_for(settings, scan.files, self._template.own_stages)
            check_memory(series, [entry.memory for entry in entries], self._execution.nprocs)
            check_second_grid(scan.files, settings, joined_shape(series)[3])
        if scan.results.store.exists():  # its last node would wait for the group level without a word
            with Derivatives.holding(scan.results.folder).locked(self._listener.waiting):
                pass
        self._pending[scan.work_name] = scan

    def _on_status(self, node: ContentNode, status: str) -> None:
        scan = self._pending[node._hierarchy]
        if node.label and status == "start" and not node.is_cached()[0]:
            node.forget_result()
            self._computing.add(node.fullname)
            self._listener.stage_started(scan.results.prefix, node.label)
        elif node.label and status == "end":
            self._listener.stage_ended(scan.results.prefix, node.label, node.fullname not in self._computing)
            if node.name == PUBLISH_NODE:
                self._end(scan, Outcome(scan.results.prefix, read_provenance(scan.results.path(PROVENANCE))))

    def _fail(self, scan: ScanJob, failure: Failure) -> None:
        scratch_file = re.escape(str(self._execution.scratch / scan.work_name)) + r"/\w+/dwi\.nii"
        message = re.sub(scratch_file, lambda _: str(scan.files.dwi), failure.message)
        if not failure.is_bad_input and message != DISK_FULL:
            message = f"{scan.files.dwi}: {message}"
        self._end(scan, Outcome(scan.results.prefix, error=message, is_bad_input=failure.is_bad_input))

    def _end(self, scan: ScanJob, outcome: Outcome) -> None:
        self._pending.pop(scan.work_name, None)
        self._outcomes[scan.work_name] = outcome
        if outcome.provenance or outcome.is_bad_input:  # after a fault, it stays to resume from
            self._execution.discard(scan.work_name)
        self._listener.scan_ended(outcome)  # it raises if the failure was an interrupt
        if scan.review is not None:
            store_failure(scan.results, outcome.error, scan.review)


def _hash_ahead(scan: ScanJob) -> None:
    """A scan that is done costs only its files' digests. They are remembered, so all cores can take them."""
    with suppress(InputError, OSError):  # it has no results, or admitting it will say what is wrong
        scan.results.store.holds(read_provenance(scan.results.path(PROVENANCE)).outputs)
        for _, path in scan.files.by_role():
            sha256_if_file(path)


def _is_outdated_by_review(scan: ScanJob, recipe: Recipe) -> bool:
    try:
        earlier = read_provenance(scan.results.path(PROVENANCE)).recipe
    except InputError:  # there are none, or the result set will say what is wrong with them
        return False
    return bool(recipe.differences(earlier)) and not recipe.unreviewed().differences(earlier.unreviewed())


def _allow_open_files(n_locks: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = n_locks + 512
    if soft != resource.RLIM_INFINITY and soft < needed:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (needed if hard == resource.RLIM_INFINITY else min(needed, hard), hard)
        )
