"""A first run has to compile its kernels. That makes it look stuck, and would leave a core idle."""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from restore_nipype.core.fit.estimators import write_results
from restore_nipype.core.kernel_cache import writable_folder
from restore_nipype.core.parallel import is_compiled
from restore_nipype.core.prediction.projection import project
from restore_nipype.io.results.provenance import Settings
from restore_nipype.workflows.execution import Execution

_HELPER = threading.Lock()  # held while one runs


def _models_head(settings: Settings) -> bool:
    motion, slices, outliers = (settings[name] for name in ("motion", "slices", "outliers"))
    return (motion["enabled"] and motion["refine"]) or any(
        section["enabled"] and section["method"] == "model" for section in (slices, outliers)
    )


def will_compile(settings: Settings) -> bool:
    """Judge by one kernel of the fit and, where the head is modelled, one of the motion stages."""
    return not all(map(is_compiled, [write_results, project] if _models_head(settings) else [write_results]))


@contextmanager
def compiling_ahead(settings: Settings, execution: Execution) -> Iterator[None]:
    """Let a spare core compile what the later stages need, unless it does so already."""
    has_spare_core = execution.nprocs > 1 and execution.is_local
    is_useful = (
        has_spare_core and _models_head(settings) and not is_compiled(write_results) and writable_folder()
    )
    with ExitStack() as stack:
        if is_useful and _HELPER.acquire(blocking=False):
            stack.callback(_HELPER.release)
            stack.enter_context(compiling("estimator", "fit"))
        yield


@contextmanager
def compiling(*parts: str) -> Iterator[subprocess.Popen[str]]:
    """Run parts of `warm_up` in a process that ends with the block, if not before."""
    script = Path(__file__).with_name("warm_up.py")
    paths = os.pathsep.join(filter(None, [str(script.parents[2]), os.environ.get("PYTHONPATH")]))
    with subprocess.Popen(
        [sys.executable, "-P", script, *parts],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": paths},
    ) as process:
        try:
            yield process
        finally:
            process.kill()
