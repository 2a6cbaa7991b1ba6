"""Measure each node's peak memory in a process of its own, beside the estimate that schedulers are given.

Usage: python benchmarks/stage_memory.py DWI [TEMPLATE]

Run the template once before, so that compiling does not count. Needs Linux.
"""

import os
import re
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

os.environ["NIPYPE_NO_ET"] = "1"

import networkx as nx
from nipype import logging

from restore_nipype.io.reading.scan_files import find_run_files, scan_files
from restore_nipype.io.results.result_set import ResultSet
from restore_nipype.workflows.execution import Execution
from restore_nipype.workflows.logs import Log
from restore_nipype.workflows.nodes import joined_shape
from restore_nipype.workflows.study import ScanJob
from restore_nipype.workflows.templates import load_template

THREADS = 2


def peak_gb(node):
    logging.getLogger("nipype.workflow").setLevel("ERROR")
    with warnings.catch_warnings(action="ignore"):
        node.run()
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20


def main(dwi, template="default"):
    print(f"{dwi}: {joined_shape([dwi])}\n{'node':10}{'peak GB':>9}{'estimate':>10}")
    too_low = False
    with tempfile.TemporaryDirectory() as folder:
        scan = ScanJob(scan_files([find_run_files(dwi)]), ResultSet(Path(folder), "scan"))
        graph = Execution(Path(folder), THREADS, Log(None)).graph(
            [scan.workflow(load_template(template), THREADS)]
        )
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            for node in nx.topological_sort(graph):
                peak = pool.submit(peak_gb, node).result()
                if not node.run_without_submitting:
                    print(f"{node.name:10}{peak:9.2f}{node.mem_gb:10.2f}", flush=True)
                    too_low |= peak > node.mem_gb
    return "An estimate is too low." if too_low else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
