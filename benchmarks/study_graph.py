"""Time building the graph that `restore-nipype bids` hands to a plugin, for 100 and 1,000 scans.

Usage: python benchmarks/study_graph.py
"""

import os
import sys
import tempfile
import time
from pathlib import Path

os.environ["NIPYPE_NO_ET"] = "1"

from restore_nipype.core.simulation import Scenario, simulate
from restore_nipype.io.reading.scan_files import find_run_files, scan_files
from restore_nipype.io.results.result_set import ResultSet
from restore_nipype.io.simulation import write_simulation
from restore_nipype.workflows.execution import Execution
from restore_nipype.workflows.logs import Log
from restore_nipype.workflows.study import ScanJob
from restore_nipype.workflows.templates import load_template


def build_seconds(n_scans, dwi):
    start = time.process_time()
    scans = [
        ScanJob(scan_files([find_run_files(dwi)]), ResultSet(dwi.parent, f"sub-{n}")) for n in range(n_scans)
    ]
    template = load_template("default")
    graph = Execution(dwi.parent, 1, Log(None)).graph([scan.workflow(template, 1) for scan in scans])
    seconds = time.process_time() - start
    print(f"{n_scans:5} scans, {len(graph):6} nodes: {seconds:5.1f} s of CPU")
    return seconds


def main():
    with tempfile.TemporaryDirectory() as folder:
        scan = simulate(Scenario(shape=(16, 20, 16), voxel_sizes=(10, 10, 10)))
        dwi = write_simulation(Path(folder, "dwi.nii"), scan).dwi
        load_template("default")  # imports the stages
        few, many = build_seconds(100, dwi), build_seconds(1000, dwi)
    print(f"Ten times the scans take {many / few:.1f} times as long.")
    return 0 if many < 60 and many / few < 12 else "The target is under 60 s, and linear growth."


if __name__ == "__main__":
    sys.exit(main())
