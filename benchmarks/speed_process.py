"""Timing a process. This one stays small, as a child's peak memory starts at its parent's."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Measured(NamedTuple):
    seconds: float
    cpu_seconds: float
    gb: float  # of the largest process
    answer: Any


def python(*arguments, package=ROOT, **environment):
    """Run Python with the package in this folder. The answer is what it printed."""
    # Without -P, `-m` would prefer a package in the present folder.
    command = [sys.executable, *["-P"] * (arguments[0] in ("-m", "-c")), *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(package)} | environment
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True, env=environment)
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            errors.seek(0)
            raise ChildProcessError(f"{' '.join(command)}\n{output}{errors.read()}")
    seconds = time.perf_counter() - start
    return Measured(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9, output)


def without_kernels(folder, package=ROOT):
    """Copy the package into a folder, and return the keywords with which `python` finds nothing compiled."""
    ignored = shutil.ignore_patterns("kernels")
    shutil.copytree(package / "restore_nipype", Path(folder, "restore_nipype"), ignore=ignored)
    return dict.fromkeys(("package", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(folder))


def call(*arguments, package=ROOT):
    """Run a job of speed_call.py."""
    found = python(ROOT / "benchmarks/speed_call.py", *arguments, package=package)
    return found._replace(answer=json.loads(found.answer.splitlines()[-1]))
