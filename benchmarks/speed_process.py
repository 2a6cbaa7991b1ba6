"""Timing a process. This one stays small, as a child's peak memory starts at its parent's."""

import json
import os
import subprocess
import sys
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
    command = [sys.executable, "-P", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(package)} | environment
    start = time.perf_counter()
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment
    )
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise ChildProcessError(f"{' '.join(command)}\n{output}")
    seconds = time.perf_counter() - start
    return Measured(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9, output)


def call(*arguments, package=ROOT):
    """Run a job of speed_call.py."""
    found = python(ROOT / "benchmarks/speed_call.py", *arguments, package=package)
    return found._replace(answer=json.loads(found.answer.splitlines()[-1]))
