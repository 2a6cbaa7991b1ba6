"""Settling, by the head's course through time, what images alone leave open.

A displacement that is a smooth, even function of the gradient looks just like anisotropy, and the offset
between shells is never exact. One that is linear in the gradient, along the phase-encoding axis, is an
eddy current. Head motion does not follow the gradient table, so any such pattern in the changes of pose from
one volume to the next is taken out: fully if the head is otherwise still, hardly at all if it is restless.
Each pattern is allowed only the size that the images leave open, so a real step is kept.

A volume's own error is one more such pattern. So the less a volume shows, the more its pose is that of its
neighbours in time.
"""

from dataclasses import replace

import numpy as np

from restore_nipype.core.acquisition.geometry import STILL
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.harmonics import harmonic_basis
from restore_nipype.core.motion.eddy_currents import SIZES, eddy_terms, gradient_amplitudes
from restore_nipype.core.prediction.observations import ModelledSeries
from restore_nipype.core.robust import REWEIGHTINGS, VAGUE
from restore_nipype.core.spatial.region import Region
from restore_nipype.core.spatial.rigid import mean_pose

# Prior standard deviations, in voxels, for each of the six steps.
_ANISOTROPY_ERROR = (0.014, 0.004)  # for each harmonic of order 2, and of order 4
_SHELL_BIAS = 0.025  # of the offset between two shells, beside its scatter, as measured on still heads
_JUMP_FREEDOM = 3.0  # degrees of freedom of the Student prior on those changes
_NEGLIGIBLE = 0.02  # voxels; a volume's own error up to this is not worth an unknown
_MEMORY = 0.1  # repetition times of a path that tell where it ends


def remove_gradient_locked_motion(
    series: ModelledSeries,
    acquisition: AcquisitionModel,
    offset_errors: np.ndarray,
    pose_errors: np.ndarray,
    voxels: np.ndarray,
    *,
    with_eddy: bool,
) -> AcquisitionModel:
    """``offset_errors`` are in mm, for each weighted shell against the one below.

    ``pose_errors`` are (volumes, 6), in mm.
    ``voxels`` are (volumes, slices): how much brain told each slice's pose.
    """
    region, volumes, axes = series.region, np.arange(len(series.scan)), acquisition.phase_axes
    ends, variances = map(
        np.array, zip(*(_ends(acquisition, v, voxels[v], region) for v in range(len(volumes))), strict=True)
    )
    changes = region.steps(ends[1:, 0] @ np.linalg.inv(ends[:-1, 1])) / region.voxel_mm
    variance = (
        variances[1:, 0] + variances[:-1, 1]
    ) / region.voxel_mm**2 + VAGUE**2 * acquisition.begins_run[1:]

    errors = _error_patterns(series, np.hypot(offset_errors / region.voxel_mm, _SHELL_BIAS))
    linear_eddy = eddy_terms(acquisition.eddy, region)[:, :3] / region.voxel_mm
    amplitudes = gradient_amplitudes(series.scan.gradients) * max(2 * linear_eddy.std(), STILL)
    offsets = with_eddy * np.hstack(
        [amplitudes * np.isin(volumes, each)[:, None] for each in acquisition.encodings()]
    )
    errors = _with_own_errors(errors, pose_errors / region.voxel_mm)
    patterns = np.dstack([errors, offsets * (axes == np.arange(6)[:, None])[..., None]])
    found = _likeliest(changes.T, np.diff(patterns, axis=1), variance) * region.voxel_mm

    constant = (offsets * found[axes, errors.shape[2] :]).sum(1)
    eddy, undone = acquisition.eddy.copy(), np.tile(np.eye(4), (len(constant), 1, 1, 1))
    eddy[:, 3, 3] += constant
    undone[volumes, 0, axes, 3] = -constant
    settled = replace(acquisition, poses=acquisition.poses @ undone, eddy=eddy)
    return settled.moved(region.poses(-np.einsum("avp,ap->va", errors, found[:, : errors.shape[2]])))


def steadied(steps: np.ndarray, errors: np.ndarray, shared: np.ndarray, begins_run: np.ndarray) -> np.ndarray:
    """Return (volumes, 6) steps, each drawn toward its neighbours in time as far as it is in doubt.

    All is in voxels. ``errors`` are each volume's own, and ``shared`` are (volumes, patterns) that several
    have in common.
    """
    patterns = _with_own_errors(shared, np.repeat(errors[:, None], 6, 1))
    found = _likeliest(np.diff(steps, axis=0).T, np.diff(patterns, axis=1), VAGUE**2 * begins_run[1:])
    return steps - np.einsum("avp,ap->va", patterns, found)


def _with_own_errors(shared: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return (6, volumes, patterns): the ``shared`` ones, then one for each volume whose error matters."""
    own = np.eye(len(errors))[:, errors.max(1) > _NEGLIGIBLE] * errors.T[:, :, None]
    return np.dstack([np.broadcast_to(shared, (6, *shared.shape)), own])


def _ends(
    acquisition: AcquisitionModel, volume: int, voxels: np.ndarray, region: Region
) -> tuple[np.ndarray, np.ndarray]:
    """Return the head's (2, 4, 4) poses as a volume began and ended, and their variances in mm²."""
    poses, run = acquisition.head_poses[volume], acquisition.run_of(volume)
    mean = mean_pose(poses)
    steps = region.steps(poses @ np.linalg.inv(mean))
    if run.times is None or not run.is_timed:  # then the first slice may be the last
        return np.array([mean, mean]), np.full(2, (steps**2).mean())
    times, ends, variances = (run.times + 0.5) / (run.times.max() + 1), [], []
    for apart in (times, 1 - times):
        weights = (voxels + 1e-3 * voxels.max() + 1e-9) * np.exp(-apart / _MEMORY)
        line = np.c_[np.ones(len(apart)), apart]
        fit = np.linalg.lstsq(
            line * np.sqrt(weights)[:, None], steps * np.sqrt(weights)[:, None], rcond=None
        )[0]
        bend = np.average((steps - line @ fit) ** 2, 0, weights).mean()
        ends.append(region.poses(fit[0]) @ mean)
        variances.append(4 * bend + np.average(apart, weights=weights) ** 2 * (fit[1] ** 2).mean())
    return np.array(ends), np.array(variances)


def _error_patterns(series: ModelledSeries, offset_errors: np.ndarray) -> np.ndarray:
    """Return (volumes, patterns): the errors that registration cannot see, at their prior sizes."""
    blocks = []
    for index, (shell, error) in enumerate(zip(series.shells[1:], offset_errors, strict=True), 1):
        basis = harmonic_basis(series.scan.gradients.bvecs, shell.order) * (series.shell_of == index)[:, None]
        basis[:, 1:] -= basis[shell.volumes, 1:].mean(0) * basis[:, :1]
        basis[:, 0] = series.shell_of >= index  # each shell was aligned to the one below
        blocks.append(basis * np.repeat([error, *_ANISOTROPY_ERROR], [1, 5, 9])[: basis.shape[1]])
    return np.hstack(blocks)


def _likeliest(changes: np.ndarray, patterns: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the (6, patterns) amounts that best explain (6, intervals) changes.

    A change between two shells may be an error or a real jump, so both are tried as a start.
    """
    candidates = []
    for restlessness in SIZES:
        usual = restlessness**2 + variance
        for left in (np.zeros_like(changes), changes):
            for _ in range(2 * REWEIGHTINGS):
                weights = (_JUMP_FREEDOM + 6) / (
                    _JUMP_FREEDOM * usual + np.maximum((left**2).sum(0), 6 * usual)
                )
                weighted = patterns.swapaxes(1, 2) * weights
                normal = weighted @ patterns + np.eye(patterns.shape[2])
                amounts = np.linalg.solve(normal, weighted @ changes[..., None])
                left = changes - (patterns @ amounts)[..., 0]
            jumps = (_JUMP_FREEDOM + 6) * np.log1p((left**2).sum(0) / (_JUMP_FREEDOM * usual)) + 6 * np.log(
                usual
            )
            cost = jumps.sum() + (amounts**2).sum() + np.linalg.slogdet(normal)[1].sum()
            candidates.append((cost, amounts[..., 0]))
    return min(candidates, key=lambda candidate: candidate[0])[1]
