"""Time the robust fit against its peers in one run, with its scaling, compile time and memory.

python benchmarks/fit_speed.py [DWI]

Needs the bench extra, MRtrix, Linux and two idle cores. The exit status is 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
from cs_dmri import RestoreModel
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from fit_draws import print_table
from speed_process import python, without_kernels

from restore_nipype import DataWarning, fit_tensor
from restore_nipype.core.masking.brain import brain_mask, mean_images
from restore_nipype.io.reading.images import write_image
from restore_nipype.io.reading.series import read_series, write_series

THREADS = 2
DIPY_STRIDE = 10  # DIPY fits every tenth voxel, and its time is scaled up

FIRST_CALL = """
import time, numpy as np
start = time.perf_counter()
from restore_nipype import fit_tensor
rng = np.random.default_rng(0)
bvecs = rng.normal(size=(31, 3))
bvecs /= np.linalg.norm(bvecs, axis=1, keepdims=True)
fit_tensor(rng.normal([1000] + [500] * 30, 30, (100, 31)), [0] + [1000] * 30, bvecs).fa
print(time.perf_counter() - start)
"""
PEAK_MEMORY = f"""
import pathlib, re, sys
from restore_nipype.interfaces import RestoreFit
RestoreFit(in_file=sys.argv[1], in_mask=sys.argv[2], num_threads={THREADS}).run()
print(int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]) * 1024)
"""


def best_times(calls, repeats):
    """Return each call's shortest time. They take turns, so that a busy spell slows all alike."""
    times = dict.fromkeys(calls, np.inf)
    for _ in range(repeats):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            times[name] = min(times[name], time.perf_counter() - start)
    return times


def measure(series, mask, folder):
    data, bvals, bvecs = series.data, series.gradients.bvals, series.gradients.bvecs
    dwi, bval, bvec = write_series(folder, series)
    mask_file = write_image(folder / "mask.nii", mask, series.grid)
    sigma = float(np.median(fit_tensor(data, bvals, bvecs, mask=mask).sigma[mask]))
    table = gradient_table(bvals, bvecs=bvecs)

    def ours(sigma, n_threads, data=data, mask=mask):
        return lambda: fit_tensor(data, bvals, bvecs, "restore", sigma, mask, n_threads)

    tenth = [np.asfortranarray(array[:, :, ::10]) for array in (data, mask)]
    tenfold = [np.asfortranarray(np.concatenate([array] * 10, axis=2)) for array in tenth]
    mrtrix = ["dwi2tensor", "-quiet", "-force", "-nthreads", str(THREADS), "-fslgrad", bvec, bval]
    mrtrix += ["-mask", mask_file, dwi, folder / "mrtrix.nii"]
    quick = {
        "restore": ours(sigma, THREADS),
        "restore, one thread": ours(sigma, 1),
        "restore, sigma estimated": ours(None, THREADS),
        "restore, sigma estimated, one thread": ours(None, 1),
        "MRtrix dwi2tensor (not robust)": lambda: subprocess.run(mrtrix, check=True),
        "tenth": ours(sigma, THREADS, *tenth),
        "tenfold": ours(sigma, THREADS, *tenfold),
    }
    dipy = TensorModel(table, fit_method="RESTORE", sigma=sigma)
    slow = {
        "cs-dmri RestoreModel": lambda: RestoreModel(table).fit(data, mask, n_threads=THREADS),
        "DIPY RESTORE": lambda: dipy.fit(data[mask][::DIPY_STRIDE]),
    }
    times = best_times(quick, 7) | best_times(slow, 2)
    times["DIPY RESTORE"] *= DIPY_STRIDE
    first_call = python("-c", FIRST_CALL, **without_kernels(folder / "bare"))
    with chdir(folder):
        peak = python("-c", PEAK_MEMORY, dwi, mask_file, NIPYPE_NO_ET="1")
    return times, *(float(each.answer.split()[-1]) for each in (first_call, peak))


def main():
    default = Path(__file__).resolve().parents[2] / "shared/data/philips-32dir/dwi.nii.gz"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dwi", nargs="?", type=Path, default=default)
    series = read_series(parser.parse_args().dwi)
    mask = brain_mask(*mean_images(series.data, series.gradients), series.grid.voxel_sizes)
    warnings.simplefilter("ignore", DataWarning)
    with tempfile.TemporaryDirectory() as folder:
        times, first_call, peak = measure(series, mask, Path(folder))
    growth = times.pop("tenfold") / times.pop("tenth")
    rows = [
        [name, f"{seconds:.2f}", f"{mask.sum() / seconds:,.0f}", f"{seconds / times['restore']:.2f}"]
        for name, seconds in times.items()
    ]
    print_table(
        f"{mask.sum():,} voxels, {THREADS} threads", ["Fit", "Seconds", "Voxels/s", "Over restore"], rows
    )
    targets = [
        ("Times faster than DIPY", times["DIPY RESTORE"] / times["restore"], "at least", 50),
        ("Times faster than cs-dmri", times["cs-dmri RestoreModel"] / times["restore"], "at least", 12),
        ("Two threads against one", times["restore, one thread"] / times["restore"], "at least", 1.7),
        ("Time for ten times the voxels", growth, "at most", 11),
        ("First call, compiling (s)", first_call, "at most", 30),
        ("Peak memory of RestoreFit (MB)", peak / 1e6, "at most", round(2 * series.data.nbytes / 1e6 + 400)),
    ]
    met = [value >= limit if side == "at least" else value <= limit for _, value, side, limit in targets]
    rows = [
        [name, f"{value:.2f}", f"{side} {limit}", "yes" if is_met else "NO"]
        for (name, value, side, limit), is_met in zip(targets, met, strict=True)
    ]
    print_table("Targets", ["Figure", "Measured", "Prediction", "Met"], rows)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
