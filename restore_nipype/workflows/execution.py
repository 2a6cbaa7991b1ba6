"""Running workflows on one of Nipype's plugins, and saying in words why one failed."""

import errno
import logging
import os
import re
import shutil
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
from nipype import Workflow
from nipype import config as nipype_config
from nipype.pipeline.engine import generate_expanded_graph
from nipype.pipeline.engine.utils import merge_dict

from restore_nipype.core.cpus import available_memory
from restore_nipype.core.errors import DISK_FULL, InputError, warn
from restore_nipype.workflows.failures import input_error_in
from restore_nipype.workflows.logs import Log
from restore_nipype.workflows.nodes import ContentNode
from restore_nipype.workflows.plugins import LOCAL_PLUGINS, plugin_class

_SCRATCH = ".work"  # in the output folder, which has room, is shared by a cluster, and is found again
_NO_SPACE = (f"[Errno {errno.ENOSPC}]", f"[Errno {errno.EDQUOT}]")
_NO_MEMORY = re.compile(r"MemoryError|Cannot allocate memory|can't start new thread")
_USABLE_MEMORY = 0.9  # as Nipype takes of the machine's, which is all that it looks at
_SAFE_IN_JOB_SCRIPTS = re.compile(r"[\w/.+@=,:-]+")
# In place of what a user's own configuration could do to harm a study.
_CONFIG = {
    "crashfile_format": "txt",
    "create_report": "false",
    "remove_node_directories": "false",
    "stop_on_first_crash": "false",
}


class Listener:
    """Whoever is told of a study's progress. This one, for scripts, passes on only the warnings."""

    def say(self, message: str, style: str = "") -> None:
        logging.getLogger("nipype.workflow").info("%s", message)

    def warn(self, message: str) -> None:
        warn(message)

    def waiting(self, subject: str = "the study") -> None:
        self.say(f"Waiting for another run that is working on {subject}.")


class Failure(NamedTuple):
    message: str
    is_bad_input: bool = False


@dataclass(frozen=True)
class Execution:
    """How to run. None of it changes the results."""

    output_dir: Path
    nprocs: int
    log: Log
    work_dir: Path | None = None
    plugin: str | None = None
    plugin_args: dict[str, Any] = field(default_factory=dict)
    overwrite: bool = False

    @property
    def scratch(self) -> Path:
        return (self.work_dir or self.output_dir / _SCRATCH).resolve()

    @property
    def is_local(self) -> bool:
        return self.plugin in (None, *LOCAL_PLUGINS)

    def plugin_for(self, n_scans: int) -> str:
        return self.plugin or ("MultiProc" if min(n_scans, self.nprocs) > 1 else "Linear")

    def check(self) -> None:
        if self.plugin:
            plugin_class(self.plugin)
        for key, kinds in (("n_procs", (int,)), ("max_jobs", (int,)), ("memory_gb", (int, float))):
            value = self.plugin_args.get(key, 1)
            if type(value) not in kinds or not value > 0:
                raise InputError(f"--plugin-args: {key} cannot be {value!r}. Give a positive number.")
        if not self.is_local and not _SAFE_IN_JOB_SCRIPTS.fullmatch(str(self.scratch)):
            raise InputError(
                f"{self.scratch}: Nipype's job scripts cannot quote this path. Give a --work-dir without "
                "spaces, quotes or brackets; inputs and outputs may have them."
            )
        if self.plugin == "SLURM" and not shutil.which("sbatch"):
            raise InputError(
                "--plugin SLURM: sbatch is not on the PATH. Run this on a node that can submit jobs."
            )
        for folder in filter(None, (self.output_dir, self.work_dir)):
            existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
            if not existing.is_dir():
                raise InputError(f"{existing}: this is not a folder. Give a folder to write into.")
            if not os.access(existing, os.W_OK | os.X_OK):
                raise InputError(f"{existing}: this folder is read-only. Give one that you may write into.")

    @contextmanager
    def session(self) -> Iterator[None]:
        """Keep the log, and leave no empty scratch folder."""
        try:
            with self.log.capturing():
                yield
        finally:
            with suppress(OSError):
                (self.output_dir / _SCRATCH).rmdir()

    def discard(self, folder: str | Path) -> None:
        """Remove scratch files that have served, unless the user keeps them."""
        if not self.work_dir:
            shutil.rmtree(self.scratch / folder, ignore_errors=True)

    def run(
        self, workflows: Sequence[Workflow], plugin: str, on_status: Callable[[ContentNode, str], None]
    ) -> dict[str, Failure]:
        """Return why each workflow that failed did so, by its name. One does not stop the others."""
        failures: dict[str, ContentNode] = {}

        def callback(node: ContentNode, status: str) -> None:
            if status == "exception":
                failures.setdefault(node._hierarchy, node)
            else:
                on_status(node, status)

        arguments = {
            "n_procs": self.nprocs,
            "memory_gb": _USABLE_MEMORY * available_memory().gb,
            "raise_insufficient": False,
            **self.plugin_args,
            "status_callback": callback,
        }
        try:
            plugin_class(plugin)(plugin_args=arguments).run(self.graph(workflows), config=self._config)
        except Exception:
            logging.getLogger("nipype.workflow").error("%s", trace := traceback.format_exc())
            if not failures:
                return {workflow.name: _failure("Nipype", trace) for workflow in workflows}
        return {name: _failure(node.label or node.name, node.failure) for name, node in failures.items()}

    @property
    def _config(self) -> dict[str, Any]:
        ours = _CONFIG | {"poll_sleep_duration": self._poll_seconds}
        return merge_dict(nipype_config._sections, {"execution": ours})

    @property
    def _poll_seconds(self) -> str:
        """Our MultiProc wakes when a job ends."""
        return "0.002" if self.plugin in (None, "MultiProc") else "0.03" if self.is_local else "2"

    def graph(self, workflows: Sequence[Workflow]) -> nx.DiGraph:
        """``Workflow.run`` would prepare the same graph, but copies every node twice on the way."""
        whole = nx.DiGraph()
        for workflow in workflows:
            graph = generate_expanded_graph(workflow._graph)
            config = merge_dict(
                self._config, {"execution": {"crashdump_dir": str(self.scratch / workflow.name)}}
            )
            for index, node in enumerate(graph, len(whole)):
                node.config = merge_dict(config, node.config)
                node.base_dir, node.index = str(self.scratch), index
                node.log = self.log if self.is_local else None  # a cluster keeps a log for each job
            workflow._configure_exec_nodes(graph)
            whole.update(graph)
        return whole


def _failure(step: str, trace: str) -> Failure:
    if message := input_error_in(trace):
        return Failure(message, is_bad_input=True)
    if any(sign in trace for sign in _NO_SPACE):
        return Failure(DISK_FULL)
    cause = trace.strip().rpartition("\n")[2].strip()
    if "BrokenProcessPool" in cause:
        cause = "a worker was killed, perhaps for lack of memory. Lower --nprocs and give the command again."
    elif _NO_MEMORY.search(cause):
        cause = "it ran out of memory. Allow more or lower --nprocs, and give the command again."
    return Failure(f"{step} failed: {cause}")
