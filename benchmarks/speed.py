"""Print the ratios of speed and memory that the manual gives. It needs two idle cores, git and MRtrix.

python benchmarks/speed.py FOLDER [release] [zero_filled] [fit] [first_run] [growth] [large]

Without names it runs all but the last two. Whole processes are timed, and large arrays are made in others,
as a child's peak memory would count them.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from compileall import compile_dir
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from timeit import timeit
from unittest.mock import patch

import nibabel as nib
import numpy as np
from motion_runs import ROOT, SHARED, command, copy_without_kernels, row, run, yardstick_session
from scipy import signal

from restore_nipype import fit_tensor
from restore_nipype.core.masking.brain import brain_mask, mean_images
from restore_nipype.core.simulation import Scenario, protocol, simulate
from restore_nipype.io.reading.images import write_image
from restore_nipype.io.reading.series import read_series, write_series
from restore_nipype.io.simulation import write_simulation

RELEASE, SEED = "f8ad020", 1
MOVING = Scenario(
    shape=(54, 64, 54), voxel_sizes=(3, 3, 3), volume_motion=(1, 1), eddy_mm=1, dropout_rate=0.02
)


def best_of(turns, *calls):
    """Return each call's least seconds and GB. They take turns, so that a busy spell slows all alike."""
    return np.min([[call() for call in calls] for _ in range(turns)], 0)


def participant(session, folder, package=None):
    shutil.rmtree(folder / "out", ignore_errors=True)
    return command("bids", session, folder / "out", "participant", "--nprocs", 2, package=package)


def series_gb(session):
    (dwi,) = session.glob("*/dwi/*.nii.gz")
    return 4 * np.prod(nib.load(dwi).shape) / 1e9


def release(folder):
    (old := folder / RELEASE).mkdir(parents=True, exist_ok=True)
    source = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], capture_output=True, check=True).stdout
    if not (old / "restore_nipype").exists():
        subprocess.run(["tar", "-x", "-C", old], input=source, check=True)
    for package in (ROOT, old):
        compile_dir(package / "restore_nipype", quiet=1)  # as pip does
    row("Scan", "Seconds", f"Release {RELEASE}", "Times faster", "Peak GB", "Twice the series + 0.4 GB")
    for scenario in ("adult", "multiband", "pepolar"):
        session = yardstick_session(folder, scenario, SEED)
        (seconds, memory), (theirs, _) = best_of(
            3, *(partial(participant, session, folder, package) for package in (ROOT, old))
        )
        ratios = theirs / seconds, memory, 2 * series_gb(session) + 0.4
        row(scenario, f"{seconds:.1f}", f"{theirs:.1f}", *(f"{each:.2f}" for each in ratios))


def zero_filled(folder):
    session, filled = yardstick_session(folder, "adult", SEED), folder / "zero-filled"
    shutil.copytree(session, filled, ignore=shutil.ignore_patterns("sourcedata"), dirs_exist_ok=True)
    with ProcessPoolExecutor(1) as pool:
        pool.submit(double_matrix, *filled.glob("*/dwi/*.nii.gz")).result()
    (acquired, _), (seconds, _) = best_of(
        2, *(partial(participant, each, folder) for each in (session, filled))
    )
    print(f"Zero-filled to twice its matrix, adult takes {seconds / acquired:.2f} times as long.")


def double_matrix(path):
    image, halves = nib.load(path), np.diag([0.5, 0.5, 1, 1])
    data = image.get_fdata(dtype=np.float32)
    for axis in (0, 1):
        data = signal.resample(data, 2 * data.shape[axis], axis=axis)
    nib.Nifti1Image(np.abs(data).round().astype(np.int16), image.affine @ halves).to_filename(path)


def fit(folder):
    with ProcessPoolExecutor(1) as pool:
        ours, theirs = pool.submit(fit_seconds, folder).result()
    print(
        f"The robust fit with its sigma takes {ours:.2f} s, {theirs / ours:.2f} times as fast as dwi2tensor."
    )


def fit_seconds(folder):
    series = read_series(SHARED / "data/philips-32dir/dwi.nii.gz")
    mask, table = (
        brain_mask(*mean_images(series.data, series.gradients), series.grid.voxel_sizes),
        series.gradients,
    )
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        dwi, bval, bvec = write_series(scratch, series)
        files = write_image(Path(scratch, "mask.nii"), mask, series.grid), dwi, Path(scratch, "tensor.nii")
        mrtrix = ["dwi2tensor", "-quiet", "-force", "-nthreads", "2", "-fslgrad", bvec, bval, "-mask", *files]
        calls = (
            partial(fit_tensor, series.data, table.bvals, table.bvecs, mask=mask, n_threads=2),
            partial(subprocess.run, mrtrix, check=True),
        )
        return best_of(7, *(partial(timeit, call, number=1) for call in calls))


def first_run(folder):
    """Time the demo from a copy of the package that has no kernels yet, and again."""
    with tempfile.TemporaryDirectory() as scratch, patch.dict(os.environ, copy_without_kernels(scratch)):
        compile_dir(scratch, quiet=1)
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
    parts = release, zero_filled, fit, first_run, growth, large
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for part in [part for part in parts if part.__name__ in sys.argv[2:]] or parts[:-2]:
        part(Path(sys.argv[1]).absolute())
