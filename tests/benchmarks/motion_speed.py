"""Time whole processes, on two idle cores.

python tests/benchmarks/motion_speed.py FOLDER [release] [first_run] [growth] [large]
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

from motion_runs import ROOT, command, copy_without_kernels, row, run, yardstick_session

from restore_nipype.core.simulation import Scenario, protocol, simulate
from restore_nipype.io.simulation import write_simulation

MOVING = Scenario(
    shape=(54, 64, 54), voxel_sizes=(3, 3, 3), volume_motion=(1, 1), eddy_mm=1, dropout_rate=0.02
)


def release(folder):
    """Take turns with the first release, and keep each one's best of four."""
    (old := folder / "release").mkdir(parents=True, exist_ok=True)
    source = subprocess.run(["git", "-C", ROOT, "archive", "ffc377e"], capture_output=True, check=True).stdout
    if not (old / "restore_nipype").exists():
        subprocess.run(["tar", "-x", "-C", old], input=source, check=True)
    row("Scan", "Seconds", "Release ffc377e", "Times faster", "Peak GB")
    for scenario in ("adult", "multiband"):
        (dwi,) = yardstick_session(folder, scenario, 0).glob("*/dwi/*.nii.gz")
        runs = [
            [
                run(dwi, folder / name, "default", package=package)
                for name, package in (("new", ROOT), ("old", old))
            ]
            for _ in range(4)
        ]
        (seconds, memory), (theirs, _) = map(min, zip(*runs, strict=True))
        row(scenario, f"{seconds:.1f}", f"{theirs:.1f}", f"{theirs / seconds:.2f}", f"{memory:.2f}")


def first_run(folder):
    """Time the demo from a copy of the package that has no kernels yet, and again."""
    with tempfile.TemporaryDirectory() as scratch, patch.dict(os.environ, copy_without_kernels(scratch)):
        first, second = (command("demo", Path(scratch, name), package=scratch)[0] for name in "ab")
    print(f"The first demo takes {first:.0f} s, and the next {second:.0f} s.")


def simulated(folder, scenario, template="default"):
    """Simulate in a process of its own, so that its memory is not counted as the run's."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "dwi.nii").exists():
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write, folder / "dwi.nii", scenario).result()
    seconds, memory = run(folder / "dwi.nii", folder / "out", template)
    volumes, size = len(scenario.gradients), " x ".join(map(str, scenario.shape))
    row(size, volumes, f"{seconds:.0f}", f"{seconds / volumes:.2f}", f"{memory:.2f}")


def write(path, scenario):
    write_simulation(path, simulate(scenario, n_threads=2))


def growth(folder):
    row("Voxels", "Volumes", "Seconds", "Seconds a volume", "Peak GB")
    for volumes in (32, 320):
        simulated(folder / f"growth{volumes}", replace(MOVING, gradients=protocol(volumes - 2)))


def large(folder):
    scenario = replace(MOVING, shape=(140, 140, 90), voxel_sizes=(1.5, 1.5, 1.5))
    simulated(folder / "large", replace(scenario, gradients=protocol(95, (1000, 2000), n_b0=10)), "preterm")


if __name__ == "__main__":
    for part in (release, first_run, growth, large):
        if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
            part(Path(sys.argv[1]))
