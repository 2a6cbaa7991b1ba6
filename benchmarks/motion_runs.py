"""What the motion benchmarks share: running the command line, and comparing transforms with the truth."""

import numpy as np
from speed_process import ROOT, python

from restore_nipype.core.spatial.grid import Grid
from restore_nipype.io.reading.images import read_image
from restore_nipype.io.results.transforms import read_transforms

SHARED = ROOT.parent / "shared"


def command(*arguments, package=None):
    """Run the command line of this checkout, or of the one in ``package``; return seconds and GB."""
    found = python("-m", "restore_nipype", *arguments, "--quiet", "--overwrite", package=package or ROOT)
    return found.seconds, found.gb


def run(dwi, out, template, *settings, package=None):
    changes = ["--set", *settings] if settings else []
    return command("run", dwi, "-o", out, "--template", template, "--nprocs", 2, *changes, package=package)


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
