"""What the motion benchmarks share: running the command line, and comparing transforms with the truth."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from restore_nipype.core.spatial.grid import Grid
from restore_nipype.io.reading.images import read_image
from restore_nipype.io.results.transforms import read_transforms

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"


def python(*arguments):
    """Run a process; return its output, its seconds and its peak memory in GB."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True)
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"Failed: {arguments}")
    return output, time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def command(*arguments, package=None):
    """Run the command line of this checkout, or of the one in ``package``; return seconds and GB."""
    start = f"import sys; sys.path.insert(0, {str(package or ROOT)!r}); from restore_nipype.cli import main"
    return python("-c", f"{start}; sys.exit(main())", *arguments, "--quiet", "--overwrite")[1:]


def run(dwi, out, template, *settings, package=None):
    changes = ["--set", *settings] if settings else []
    return command("run", dwi, "-o", out, "--template", template, "--nprocs", 2, *changes, package=package)


def copy_without_kernels(folder):
    """Copy the package into a folder; return the environment in which that copy finds nothing compiled."""
    shutil.copytree(
        ROOT / "restore_nipype", Path(folder, "restore_nipype"), ignore=shutil.ignore_patterns("kernels")
    )
    return dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(folder))


def simulated_session(folder, scenario, seed):
    session = folder / f"{scenario}-{seed}"
    if not (session / "sourcedata" / "truth.npz").exists():
        python("-B", SHARED / "yardstick" / "simulate.py", scenario, session, "--seed", seed)
    return session


def displacement_error(out, scan):
    """Return the mean distance in mm between where a run and a simulation's truth put the brain's voxels."""
    _, grid = read_image(out / "dwi_desc-brain_mask.nii.gz")
    found, _ = read_transforms(out / "dwi_desc-motion_xfm.json", grid, len(scan.poses))
    points, slices = (
        Grid.centred(scan.brain.shape, scan.voxel_sizes).points(scan.brain)[::7],
        np.nonzero(scan.brain)[found.slice_axis][::7],
    )

    def places(poses, eddy):
        undistorted = np.c_[points, np.ones(len(points))]
        undistorted[:, scan.scenario.phase_axis] += (undistorted @ eddy * undistorted).sum(1)
        return np.einsum("nij,nj->ni", poses[slices], undistorted)

    errors = [
        places(found.placements(v), found.eddy[v]) - places(scan.poses[v], scan.eddy[v])
        for v in range(len(scan.poses))
    ]
    return np.linalg.norm(errors, axis=-1).mean()


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
