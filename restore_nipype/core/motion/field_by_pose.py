"""Fitting the field's change with the head's pose.

A field that is too low by ``u`` Hz leaves ``-k d(S u)/de`` in a corrected volume, as in `field_refinement`.
Here ``u`` is the sum of each way of moving's field times its amount, so the residuals are summed with the
part of those amounts that the signal model has not taken up. That is a ridge regression. A smooth gain for
each way of moving is fitted beside it and dropped, or shading would pass for compression.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from restore_nipype.core.acquisition.field_by_pose import DEGREES, FieldByPose
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.harmonics import count_harmonics
from restore_nipype.core.motion.field_refinement import has_both_polarities
from restore_nipype.core.motion.normal_equations import N_POSE
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.prediction.observations import ModelledSeries, Observations
from restore_nipype.core.prediction.shell_model import FULL_WEIGHT
from restore_nipype.core.prediction.signal_model import SignalModel
from restore_nipype.core.robust import MODEL_ERROR, SAMPLES, VAGUE
from restore_nipype.core.spatial.region import Region

# Prior standard deviations of the terms, for a radian or the brain's radius, over that of the field itself.
_SIZES = 1.5 * 0.75 ** DEGREES.sum(1)
_SHADING = np.full(np.count_nonzero(DEGREES.sum(1) <= 3), 0.3)  # of the gain's terms
_CORRELATED = 3.0  # interpolated voxels share their errors, so about this many count as one
_FEW = 2000  # voxels; enough for a mean
_NEGLIGIBLE = 0.02  # voxels, of the displacement that the change is expected to bring
_POINTS_AT_ONCE = 2000


class _ShellSums(NamedTuple):
    """A shell's part in the normal equations. The images are at the sampled points, over their errors."""

    rise: np.ndarray  # of the mean, a mm along the phase axis
    mean: np.ndarray
    residuals: np.ndarray  # (points, ways), summed over the volumes with each way's amounts
    moments: np.ndarray  # (ways, ways), of those amounts


def fit_field_by_pose(
    model: SignalModel, observations: Observations, acquisition: AcquisitionModel
) -> AcquisitionModel:
    """``model`` must be the fit to ``observations``."""
    if acquisition.field is None:
        return acquisition
    series, region, seen = model.series, model.region, observations.acquisition
    change = seen.field_by_pose or _unchanging(region)
    spread = _allowed_spread(series, acquisition.field)
    mm_per_hz = np.array([run.voxels_per_hz * series.scan.spacing[run.phase_axis] for run in seen.runs])
    amounts = _at_heights(change.amounts(seen.head_poses), seen, model)
    amounts *= mm_per_hz[seen.run_numbers, None, None]
    if spread * np.sqrt((amounts**2).sum(2).mean()) < _NEGLIGIBLE * region.voxel_mm:
        return acquisition
    n_ways, n_terms = change.coefficients.shape
    matrix, vector = _equations(model, observations, change, amounts, mm_per_hz[seen.run_numbers])
    sizes = np.tile(np.r_[VAGUE * spread, spread * _SIZES[1:], _SHADING], n_ways)
    current = np.pad(change.coefficients, ((0, 0), (0, len(_SHADING))))
    current[:, 0] = 0
    matrix *= np.outer(sizes, sizes)
    matrix[np.diag_indices_from(matrix)] += 1
    factor = linalg.cho_factor(matrix.T, overwrite_a=True)  # in Fortran's order it is not copied
    step = sizes * linalg.cho_solve(factor, sizes * vector - current.ravel() / sizes)
    coefficients = (current + step.reshape(n_ways, -1))[:, :n_terms]
    # A constant field is a translation of the head, and the poses have that.
    coefficients[:, 0] -= coefficients @ _in_brain(change, region).mean(1)
    return replace(acquisition, field_by_pose=replace(change, coefficients=coefficients))


def step_size(before: AcquisitionModel, after: AcquisitionModel, region: Region) -> float:
    """Return by how many voxels, as a root mean square, a new fit displaces the volumes' brains."""
    if not (change := after.field_by_pose):
        return 0.0
    step = change.coefficients - (before.field_by_pose.coefficients if before.field_by_pose else 0)
    hertz = change.amounts(after.head_poses).mean(1) @ step @ _in_brain(change, region)
    return float(hertz.std()) * max(abs(run.voxels_per_hz) for run in after.runs)


def _in_brain(change: FieldByPose, region: Region) -> np.ndarray:
    points = region.grid.points(region.mask(region.in_brain))
    return change.terms(points[:: len(points) // _FEW + 1], 1)[0]


def expected_shifts(series: ModelledSeries, acquisition: AcquisitionModel) -> np.ndarray:
    """Return by about how many voxels each way of moving distorts each volume, as (volumes, ways)."""
    if acquisition.field is None:
        return np.empty((len(acquisition.poses), 0))
    spread, region = _allowed_spread(series, acquisition.field), series.region
    amounts = (acquisition.field_by_pose or _unchanging(region)).amounts(acquisition.head_poses).mean(1)
    return (
        spread
        * amounts
        * np.array([run.voxels_per_hz for run in acquisition.runs])[acquisition.run_numbers, None]
    )


def _allowed_spread(series: ModelledSeries, field: np.ndarray) -> float:
    """Return the prior's size in Hz: the field's spread, less as the signal model leaves few volumes spare.

    With no more of them than ways of moving, the fit would follow any error of the predictions.
    """
    spare = sum(len(shell.volumes) - count_harmonics(min(shell.order, 2)) for shell in series.shells)
    share = 1 - N_POSE / max(spare, N_POSE)
    return share * float(series.region.values(field[..., 0])[series.region.in_brain].std())


def _unchanging(region: Region) -> FieldByPose:
    points = region.grid.points(region.mask(region.registered))
    low, high = points.min(0) - region.spacing / 2, points.max(0) + region.spacing / 2
    frame = np.c_[2 * np.eye(3), -low - high] / (high - low)[:, None]
    translations = np.eye(3)[:, :, None] * np.r_[region.centre, 1] / region.radius
    turns = np.pad(np.cross(np.eye(3), np.eye(3)[:, None]) / 2, ((0, 0), (0, 0), (0, 1)))
    return FieldByPose(frame, np.concatenate([translations, turns]), np.zeros((6, len(DEGREES))))


def _at_heights(amounts: np.ndarray, acquisition: AcquisitionModel, model: SignalModel) -> np.ndarray:
    """Return (volumes, slices, ways) amounts at the planes of the head's grid, which mix the slices."""
    region, grid = model.region, model.series.scan.grid
    centres = np.tile(np.r_[region.centre, 1], (grid.shape[0], 1))
    centres[:, 0] = grid.affine[0, 0] * np.arange(grid.shape[0]) + grid.affine[0, 3]
    heights = np.einsum(
        "vsj,sj->vs", (np.linalg.inv(region.grid.affine) @ acquisition.poses)[:, :, 0], centres
    )
    weights = np.exp(-np.minimum((np.arange(region.grid.shape[0])[:, None] - heights[:, None]) ** 2, 50))
    return weights / weights.sum(2, keepdims=True) @ amounts


def _equations(
    model: SignalModel,
    observations: Observations,
    change: FieldByPose,
    amounts: np.ndarray,
    mm_per_hz: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal equations, with each way's terms and then its gain's."""
    region, axes, unit = model.region, observations.acquisition.phase_axes, np.abs(mm_per_hz).max()
    chosen = np.flatnonzero(region.registered)
    chosen = chosen[:: len(chosen) // SAMPLES + 1]
    planes, size = region.indices[0, chosen].astype(int), amounts.shape[2] * (len(DEGREES) + len(_SHADING))
    matrix, vector = np.zeros((size, size)), np.zeros(size)
    points = region.indices[:, chosen].T @ region.grid.affine[:3, :3].T + region.grid.affine[:3, 3]
    for axis in np.unique(axes).tolist():
        shells = []
        for shell, fit in zip(model.series.shells, model.fits, strict=True):
            own = amounts[shell.volumes] * (axes[shell.volumes] == axis)[:, None, None]
            left = own - np.tensordot(fit.hat, own, 1)
            if len(shell.volumes) == 1 or not own.any():
                continue
            # What follows the polarity is left to `refine_field`. If both took it, they would overshoot.
            shifts = (mm_per_hz * (axes == axis))[shell.volumes]
            if has_both_polarities(observations.acquisition) and np.ptp(shifts):
                signs = shifts - fit.hat @ shifts
                left -= np.multiply.outer(signs, np.tensordot(signs, left, 1) / (signs @ signs))
            mean, precision = fit.mean[chosen], fit.precision[chosen]
            root = np.sqrt(precision / (1 + precision * (MODEL_ERROR * mean) ** 2) / np.float32(_CORRELATED))
            rise = region.values(np.gradient(region.image(fit.mean), region.spacing[axis], axis=axis))[chosen]
            total, moments = np.zeros((len(chosen), left.shape[2]), np.float32), np.zeros(2 * left.shape[2:])
            for volume, each in zip(shell.volumes, left.astype(np.float32), strict=True):
                weights = observations.weights[volume, chosen] * np.float32(model.shown[volume] / FULL_WEIGHT)
                residuals = observations.values[volume, chosen] - model.predictions[volume, chosen]
                total += each[planes] * (weights * residuals * root)[:, None]
                shares = np.bincount(planes, weights, len(each)) / len(planes)
                moments += each.T * shares @ each / (1 - model.leverage[volume])
            shells.append(_ShellSums(rise * root, mean * root, total, moments))
        blocks = [slice(start, start + _POINTS_AT_ONCE) for start in range(0, len(points), _POINTS_AT_ONCE)]
        of_block = partial(_products, change, points, axis, shells, unit)
        for shell_sums, *parts in zip(
            shells, *thread_map(of_block, blocks, model.series.n_threads), strict=True
        ):
            squares, sums = (np.sum(each, 0, float) for each in zip(*parts, strict=True))
            matrix += np.kron(shell_sums.moments, squares)
            vector += sums.T.ravel()
    return matrix, vector


def _products(
    change: FieldByPose, points: np.ndarray, axis: int, shells: list[_ShellSums], unit: float, block: slice
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return, for each shell, the products of a block's design with itself and with the residuals."""
    (terms, slopes), products = change.terms(points[block], axis), []
    for shell in shells:
        rise, mean = shell.rise[block], shell.mean[block]
        design = np.vstack(
            [-rise * terms - mean * slopes, mean / unit * terms[: len(_SHADING)]], dtype=np.float32
        )
        products.append((design @ design.T, design @ shell.residuals[block]))
    return products
