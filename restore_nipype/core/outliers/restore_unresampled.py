"""The preterm paper's second pipeline: RESTORE judges each acquired voxel, with all other data aligned to it.

The paper refits once for each slice of each volume. Only that slice's voxels matter each time, so all the
slices of a volume are done in one fit.
"""

import warnings

import numpy as np

from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.points import at_points, head_indices
from restore_nipype.core.acquisition.stacks import SliceStacks
from restore_nipype.core.api import fit_tensor
from restore_nipype.core.errors import DataWarning
from restore_nipype.core.fit.diagnosis import warn_of_no_residuals
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.noise.sigma import estimate_sigma
from restore_nipype.core.outliers.dropout import MOSTLY_LOST, slice_gains
from restore_nipype.core.outliers.results import RepairedSeries, SliceOutliers
from restore_nipype.core.parallel import thread_map


def replace_by_restore(
    scan: SliceStacks,
    mask: np.ndarray,
    acquisition: AcquisitionModel,
    sigma: np.ndarray | None,
    n_threads: int,
) -> RepairedSeries:
    """``sigma`` is an acquired voxel's, on the head's grid; by default it is estimated from residuals."""
    gradients = scan.gradients.with_bvecs(scan.seen_bvecs(acquisition))
    if sigma is None:
        sigma = _estimate_sigma(scan, mask, acquisition, gradients, n_threads)
    findings = SliceOutliers.none(len(scan), scan.shape[0])
    repair = RepairedSeries(np.array(scan.data, order="C"), np.zeros(scan.data.shape, bool), findings)
    if not sigma.any():
        warn_of_no_residuals()
        return repair
    for volume in range(len(scan)):
        acquired = scan.acquired(volume, acquisition)
        indices, jacobian = head_indices(acquired.geometry, scan.shape)
        brain, voxels = _acquired_brain(indices, mask & (sigma > 0))
        findings.brain_voxels[volume] = counts = brain.sum((1, 2))
        if gradients.is_b0[volume] or not brain.any():
            continue
        signals, weights = _aligned(scan, acquisition, indices[brain], n_threads)
        scale = (np.sqrt(acquired.precision) * jacobian)[brain]
        signals[:, volume], weights[:, volume] = scan.data[volume][brain] / scale, scale**2
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # the final fit will give them
            fit = fit_tensor(
                signals,
                gradients.bvals,
                gradients.bvecs,
                sigma=sigma[voxels],
                n_threads=n_threads,
                weights=weights,
                max_b=0,
                rician=False,  # as in the paper; the prediction stands in for a magnitude
                high_b_outliers="tensor",
                b0_threshold=gradients.baseline_limit,
            )
        predicted = np.zeros(scan.shape, np.float32)
        predicted[brain] = fit.predict(gradients.bvals[volume], gradients.bvecs[volume])[:, 0] * scale
        repair.outliers[volume][brain] = fit.outliers[:, volume]
        numbers = brain.astype(np.int32) - 1  # the whole brain in one number
        findings.gains[volume] = slice_gains(
            repair.data[volume], predicted, numbers, np.ones(1, np.float32)
        ).gain
        findings.shares[volume] = repair.outliers[volume].sum((1, 2)) / np.maximum(counts, 1)
        findings.dropped[volume] = findings.shares[volume] > MOSTLY_LOST
        np.copyto(repair.data[volume], predicted, where=repair.outliers[volume])
    return repair


def _acquired_brain(indices: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return which of a volume's voxels show brain, by their indices in the head, and its nearest voxels."""
    voxels = np.rint(indices).astype(int)
    brain = ((voxels >= 0) & (voxels < mask.shape)).all(-1)
    brain[brain] = mask[tuple(voxels[brain].T)]
    return brain, tuple(voxels[brain].T)


def _aligned(
    scan: SliceStacks, acquisition: AcquisitionModel, points: np.ndarray, n_threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return every volume's (points, volumes) values, and their weights after interpolation."""
    signals, weights = np.empty((2, len(scan), len(points)), np.float32)

    def align(volume: int) -> None:
        signals[volume], weights[volume] = at_points(scan.acquired(volume, acquisition), points)

    thread_map(align, range(len(scan)), n_threads)
    return signals.T, weights.T


def _estimate_sigma(
    scan: SliceStacks, mask: np.ndarray, acquisition: AcquisitionModel, gradients: Gradients, n_threads: int
) -> np.ndarray:
    points = np.argwhere(np.ones(scan.shape, bool)).astype(np.float32, order="C")
    signals, weights = (
        values.reshape(*scan.shape, -1) for values in _aligned(scan, acquisition, points, n_threads)
    )
    return estimate_sigma(signals, gradients, mask, scan.spacing, weights=weights, n_threads=n_threads)
