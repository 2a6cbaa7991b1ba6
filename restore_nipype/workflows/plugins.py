"""Nipype's execution plugins, chosen by name and made ready for a study."""

import gc
import math
import multiprocessing
import os
import re
import signal
import subprocess
import threading
import traceback
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import networkx as nx
from nipype.pipeline import plugins
from nipype.pipeline.plugins.base import DistributedPluginBase, GraphPluginBase
from nipype.pipeline.plugins.tools import report_crash

from restore_nipype.core.errors import InputError
from restore_nipype.workflows.settings import did_you_mean

LOCAL_PLUGINS = ("Linear", "MultiProc", "LegacyMultiProc")
_LONGEST_WAIT = 1.0  # seconds
_HEADROOM_GB = 0.5  # SLURM kills a job that exceeds its request, as one might while compiling its kernels


def plugin_class(name: str) -> Any:
    known = {
        key.removesuffix("Plugin"): value for key, value in vars(plugins).items() if key.endswith("Plugin")
    }
    usable = [
        key for key, value in known.items() if key == "Linear" or issubclass(value, DistributedPluginBase)
    ]
    if name in usable:
        os.environ.setdefault("LOGNAME", "user")  # the clusters' plugins name their jobs after it
        return {"Linear": _LinearPlugin, "MultiProc": _MultiProcPlugin, "SLURM": _SLURMPlugin}.get(
            name, known[name]
        )
    if name in known and issubclass(known[name], GraphPluginBase):
        cause = "returns before its jobs have run, so failures could not be reported."
    else:
        spelling = {key.lower(): key for key in usable}
        hint = (
            f" Did you mean {spelling[name.lower()]}?"
            if name.lower() in spelling
            else did_you_mean(name, usable)
        )
        cause = f"is not one of Nipype's.{hint}"
    raise InputError(f"The plugin {name} {cause} Choose from {', '.join(sorted(usable))}.")


class _LinearPlugin(plugins.LinearPlugin):
    """Linear that finishes scans in order. Nipype's own takes all of them through each stage in turn."""

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        skipped = set()
        for node in nx.lexicographical_topological_sort(graph, lambda node: node.index):
            if node not in skipped:
                self._status_callback(node, "start")
                try:
                    node.run()
                except Exception:
                    skipped |= nx.descendants(graph, node)
                    self._status_callback(node, "exception")
                    report_crash(node)
                else:
                    self._status_callback(node, "end")


class _SLURMPlugin(plugins.SLURMPlugin):
    """SLURM that reserves what each node needs, and takes its jobs back when interrupted."""

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        theirs = f"{self._sbatch_args or ''} {self._template}"
        for node in graph:
            ours = [] if "--mem" in theirs else [f"--mem={math.ceil((node.mem_gb + _HEADROOM_GB) * 1024)}M"]
            if not re.search(r"--cpus-per-task|(^|\s)-c", theirs):
                ours.append(f"--cpus-per-task={node.n_procs}")
            node.plugin_args = {"sbatch_args": " ".join(ours)}
        try:
            super().run(graph, config, updatehash)
        finally:
            if self._pending:  # they would go on writing into folders that the next run takes over
                subprocess.run(["scancel", "--quiet", *map(str, self._pending)], check=False)


class _MultiProcPlugin(plugins.MultiProcPlugin):
    """MultiProc that finishes scans in order, and neither hangs on a dead worker nor leaves one behind."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args)
        self._renew_pool()

    def _renew_pool(self) -> None:
        self.pool.shutdown(wait=False)
        context = multiprocessing.get_context(self.plugin_args.get("mp_context"))
        self.pool: ProcessPoolExecutor = ProcessPoolExecutor(self.processors, context, _start_worker)

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        others = set(multiprocessing.active_children())
        gc.freeze()  # Nipype collects garbage at every poll, which would otherwise take a core
        try:
            super().run(graph, config, updatehash)
        finally:
            gc.unfreeze()
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
                worker.join()

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """Where no job could begin, wait for one to end. Polling would leave a core idle after each."""
        begun = self.proc_done.sum()
        super()._send_procs_to_workers(updatehash, graph)
        if self.proc_done.sum() == begun:
            wait([self._task_obj[task] for task, _ in self.pending_tasks], _LONGEST_WAIT, FIRST_COMPLETED)

    def _sort_jobs(self, jobids: Any, scheduler: Any = None) -> Any:
        # Taking every scan through each stage in turn would need scratch space for all of them at once.
        return super()._sort_jobs(sorted(jobids, key=lambda job: self.procs[job].index), scheduler)

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        try:
            return super()._submit_job(node, updatehash)
        except BrokenProcessPool:
            self._renew_pool()
            return super()._submit_job(node, updatehash)

    def _async_callback(self, args: Any) -> None:
        """Results are taken from the futures, which also hold what a worker failed to report."""

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        future = self._task_obj[taskid]
        if not future.done():
            return None
        if error := future.exception():
            return {"result": None, "traceback": traceback.format_exception(error)}
        return future.result()


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """An orphan would hold its parent's locks for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
