"""Fitting what scaled the signal: gains, the receive field and spin history.

At each node of the slices' lattice, the log ratio of measured to predicted signal is modelled as

    (I - L) [receive terms @ coefficients + strength * log recovery(rate)]

where ``L`` predicts each volume of a shell from the others: what they share has gone into the prediction.
That prediction keeps only some of its anisotropy. This is a robust ridge regression for each rate that is
tried, and costs about ``nodes * terms²``.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.acquisition.gains import estimate_gains, volume_levels
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.modulation import log_recovery
from restore_nipype.core.acquisition.receive_field import POWERS, ReceiveField
from restore_nipype.core.acquisition.spin_history import spin_history_error
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.prediction.observations import ModelledSeries, Observations
from restore_nipype.core.prediction.signal_model import Comparison, SignalModel
from restore_nipype.core.robust import (
    CAUCHY,
    MAD_TO_SD,
    MODEL_ERROR,
    REWEIGHTINGS,
    SAMPLES,
    SIGNIFICANT,
    VAGUE,
)
from restore_nipype.core.spatial.region import Region
from restore_nipype.core.spatial.rigid import mean_pose

_RATES = np.geomspace(0.5, 16, 11)  # TR / T1, from fast multiband in a baby to a slow scan of an adult
_BRAIN_EDGE = 1.9  # of the region's radius: a little beyond the brain's surface
_COIL_SIZES = 0.6 * 0.6 ** (POWERS.sum(1) - 1)  # prior standard deviations of the log sensitivity's terms
_CORRELATED = 5.0  # neighbouring nodes share their errors, so about this many count as one
_LEAST_INFORMATION = 25.0  # a node's ratio must be known to a fifth, or its log is biased
_SMOOTH = np.count_nonzero(POWERS.sum(1) <= 2)  # of the receive field's terms; they make a volume's shading
_FEW = 500  # voxels; enough for the mean of a smooth field
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and fall in with no row of the lattice


class IntensityTerms(NamedTuple):
    """Which terms to fit."""

    gains: bool = True
    receive_field: bool = True
    spin_history: bool = True


NONE = IntensityTerms(False, False, False)


class SignalRatios(NamedTuple):
    """One volume's (slices, nodes) log ratios, and one over their variances."""

    logs: np.ndarray
    weights: np.ndarray
    anisotropy: np.ndarray  # the log ratios of its prediction to the shell's mean


def with_gains(
    series: ModelledSeries, observations: Observations, newest: AcquisitionModel, shown: np.ndarray
) -> Observations:
    """Estimate the gains anew, and return the observations as they then are. Their values are reused.

    The gains go with the ``newest`` model's receive field, whose mean effect they may take back. Only the
    volumes that have ``shown`` the head count: the level of noise tells no gain.
    """
    region, acquisition = series.region, observations.acquisition
    numbers = np.flatnonzero(region.in_brain)
    numbers = numbers[:: max(len(numbers) // SAMPLES, 1)]
    starts = np.unique(region.indices[0, numbers], return_index=True)[1]
    values, seen = observations.values.take(numbers, 1), observations.weights.take(numbers, 1) > 0
    values *= seen
    sums = np.add.reduceat(values, starts, 1).astype(float)
    for shell in series.shells:  # make up for what a volume did not see
        mean = values[shell.volumes].sum(0) / np.maximum(seen[shell.volumes].sum(0, np.float32), 1)
        share, whole = np.add.reduceat(seen[shell.volumes] * mean, starts, 1), np.add.reduceat(mean, starts)
        sums[shell.volumes] = np.where(
            share > whole / 4, sums[shell.volumes] / np.maximum(share, 1e-30) * whole, 0
        )
    gradients = series.scan.gradients.with_bvecs(observations.bvecs)
    levels, scatter = volume_levels(sums, series.scan.gradients)
    scaled = np.log(acquisition.slice_gains)  # 0 for a slice without brain
    levels += np.log(acquisition.gains) + scaled.sum(1) / np.maximum(np.count_nonzero(scaled, axis=1), 1)
    by_coil = _receive_levels(series, newest)
    levels -= by_coil - _receive_levels(series, acquisition)
    gains = estimate_gains(
        levels,
        gradients,
        acquisition.begins_run,
        np.where(shown, scatter, VAGUE),
        by_coil,
    ).values
    observations.values[:] *= (acquisition.gains / gains).astype(np.float32)[:, None]
    return replace(observations, acquisition=replace(acquisition, gains=gains))


def _receive_levels(series: ModelledSeries, acquisition: AcquisitionModel) -> np.ndarray:
    """Return the (volumes,) mean over the brain of the log of what the receive field did."""
    if not (receive := acquisition.receive):
        return np.zeros(len(series.scan))
    points = series.region.grid.points(series.region.mask(series.region.in_brain))
    points = np.c_[points, np.ones(len(points))][:: len(points) // _FEW + 1].T.astype(np.float32)
    logs = receive.log_sensitivity(np.linalg.inv(mean_pose(acquisition.head_poses)), points).mean(1)
    return logs - logs[series.scan.reference]


def signal_ratios(model: SignalModel, volume: int, comparison: Comparison) -> SignalRatios:
    """Compare a volume with its prediction."""
    lattice, fit = model.series.scan.lattice, model.fits[model.series.shell_of[volume]]
    # Weights that held the prediction's own noise would bias the ratios down.
    by_voxel = fit.precision * np.maximum(fit.mean, 0) * model.region.in_brain
    measured, expected, anisotropic = lattice.pool_weighted(
        (comparison.acquired.image, comparison.predicted),
        comparison.numbers,
        by_voxel,
        model.predictions[volume] - fit.mean,
    )
    known = np.minimum(measured, expected) > _LEAST_INFORMATION
    logs = np.log(np.divide(measured, expected, out=np.ones_like(measured), where=known))
    anisotropy = -np.log1p(
        -np.minimum(np.divide(anisotropic, expected, out=np.zeros_like(measured), where=known), 0.5)
    )
    return SignalRatios(logs, known * expected / (1 + np.maximum(expected, 0) * MODEL_ERROR**2), anisotropy)


def fit_intensity(
    model: SignalModel, acquisition: AcquisitionModel, ratios: list[SignalRatios], terms: IntensityTerms
) -> AcquisitionModel:
    """Fit the receive field and spin history anew. ``ratios`` were measured with those of ``acquisition``."""
    receive, spin = terms.receive_field, terms.spin_history and any(run.is_timed for run in acquisition.runs)
    if not (receive or spin):
        return acquisition
    field = acquisition.receive or ReceiveField(_frame(model.region), np.zeros(len(POWERS)))
    equations = _equations(model, acquisition, ratios, field, spin)
    if equations is None:
        return acquisition
    n_terms = len(POWERS)
    solution = _solved(equations, _COIL_SIZES if receive else np.full(n_terms, 1e-9))
    shares = solution[n_terms:]
    rate = float(np.exp(np.average(np.log(_RATES), weights=shares))) if shares.any() else None
    fitted = replace(
        acquisition,
        receive=replace(field, coefficients=solution[:n_terms]) if receive else acquisition.receive,
        recovery_rate=rate if spin else acquisition.recovery_rate,
    )
    if spin:
        return replace(fitted, slice_gains=_slice_gains(model, acquisition, fitted, ratios))
    return fitted


def _slice_gains(
    model: SignalModel, acquisition: AcquisitionModel, fitted: AcquisitionModel, ratios: list[SignalRatios]
) -> np.ndarray:
    """Scale each slice toward its prediction, as far as spin history leaves its brightness uncertain.

    The ratios were taken under ``acquisition``, against predictions from a still earlier model. What the
    newly ``fitted`` terms change in either must not be corrected twice. All gains are solved for together:
    what they share has gone into the predictions, so only their priors can settle it. Without these gains,
    MD's error in a multiband scan grows by up to 6%.
    """
    logs, weights, _ = map(np.array, zip(*ratios, strict=True))
    total, region, lattice = weights.sum(2), model.region, model.series.scan.lattice
    nodes = np.flatnonzero(weights.any((0, 1)))[::3]
    models = replace(fitted, slice_gains=np.ones_like(total)), acquisition, model.fitted_with

    def levels(volume: int) -> np.ndarray:
        scales = [_log_scales(model, each, volume, nodes) for each in models]
        return np.average(scales, 2, np.broadcast_to(weights[volume][:, nodes] + 1e-9, np.shape(scales)))

    new, now, then = np.stack(thread_map(levels, range(len(ratios)), model.series.n_threads), 1)
    unexplained = (weights * logs).sum(2) / np.maximum(total, 1e-9) + now - new
    errors = spin_history_error(acquisition, region, lattice.slice_spacing)
    noise, gains = (MODEL_ERROR / 2) ** 2 + 1 / np.maximum(total, 1e-9), np.zeros_like(errors)
    for shell, fit in zip(model.series.shells, model.fits, strict=True):
        own, left = shell.volumes, np.eye(len(shell.volumes)) - fit.hat
        others = fit.hat - np.diag(np.diag(fit.hat))
        residuals = np.diag(left)[:, None] * unexplained[own] + others @ _carried_over((new - then)[own], 1)
        priors = (errors[own].T / 2) ** 2  # the rest of the error varies within a slice
        for index, prior in enumerate(priors):
            covariance = left * prior @ left.T + np.diag(noise[own, index])
            gains[own, index] = prior * (np.linalg.solve(covariance, residuals[:, index]) @ left)
    return np.exp(np.clip(gains, -2 * errors, 2 * errors))


def _log_scales(
    model: SignalModel, acquisition: AcquisitionModel, volume: int, nodes: np.ndarray
) -> np.ndarray:
    """Return the (slices, nodes) log of all that scaled a volume but its gain."""
    logs = model.series.scan.log_modulation(volume, acquisition)
    return logs[:, nodes] + np.log(acquisition.slice_gains[volume, :, None], dtype=np.float32)


def _carried_over(values: np.ndarray, slice_axis: int) -> np.ndarray:
    """Other volumes' slices lay elsewhere, so what alternates between them reaches no prediction."""
    return ndimage.convolve1d(values, [0.25, 0.5, 0.25], slice_axis, mode="nearest")


def _frame(region: Region) -> np.ndarray:
    return np.c_[np.eye(3), -region.centre] / (_BRAIN_EDGE * region.radius)


class _Equations(NamedTuple):
    """Each table is (terms and then the log ratios before any correction, volumes, nodes of all slices)."""

    residual: np.ndarray  # what the predictions leave
    anisotropic: np.ndarray  # what they take for anisotropy
    weights: np.ndarray  # (volumes, nodes)
    smooth: np.ndarray  # (terms, nodes) of a shading
    is_weighted: np.ndarray  # (volumes,)

    def smooth_power(self, table: np.ndarray, solution: np.ndarray) -> float:
        """Return the chi-square of the shading that a solution leaves in the usual weighted volume."""
        left, weights = table[-1] - np.tensordot(solution.astype(np.float32), table[:-1], 1), self.weights
        matrices = self.smooth * weights[:, None] @ self.smooth.T + np.eye(len(self.smooth))
        sums = (weights * left) @ self.smooth.T
        powers = (np.linalg.solve(matrices, sums[..., None])[..., 0] * sums).sum(1)
        return float(np.median(powers[self.is_weighted])) + 1e-9 if self.is_weighted.any() else 1.0


def _equations(
    model: SignalModel,
    acquisition: AcquisitionModel,
    ratios: list[SignalRatios],
    field: ReceiveField,
    spin: bool,
) -> _Equations | None:
    lattice = model.series.scan.lattice
    logs, weights, anisotropy = map(np.array, zip(*ratios, strict=True))
    nodes = np.flatnonzero((weights > 0).mean((0, 1)) > 0.1)
    wanted = min(max(SAMPLES // weights[..., 0].size, 8), len(nodes))
    nodes = np.sort(nodes[np.argsort(np.arange(len(nodes)) * _GOLDEN % 1)[:wanted]])
    if not wanted:
        return None
    points, spacing = lattice.points[:, :, nodes], lattice.slice_spacing

    def columns(volume: int) -> np.ndarray:
        change = field.terms(acquisition.run_of(volume).grid_pose, points) - field.terms(
            acquisition.poses[volume], points
        )
        recovery = [log_recovery(acquisition, volume, points, spacing, _RATES)] if spin else []
        now, then = (_log_scales(model, each, volume, nodes) for each in (acquisition, model.fitted_with))
        return np.concatenate([change, *recovery, [then, now - then]])

    table = np.array(thread_map(columns, range(len(ratios)), model.series.n_threads), np.float32)
    residual, anisotropic = table[:, :-1], np.empty_like(table[:, :-1])
    for shell, fit in zip(model.series.shells, model.fits, strict=True):
        others = (fit.hat - np.diag(np.diag(fit.hat))) / np.maximum(1 - np.diag(fit.hat), 1e-3)[:, None]
        own = residual[shell.volumes]
        predicted = _carried_over(np.tensordot(others.astype(np.float32), own, 1), -2)
        residual[shell.volumes] = own - predicted
        anisotropic[shell.volumes] = predicted - _carried_over(own.mean(0), -2)
        weights[shell.volumes] *= len(shell.volumes) > 1
    residual[:, -1] += logs[..., nodes] + table[:, -1]
    anisotropic[:, -1] += anisotropy[..., nodes]
    weights = weights[..., nodes].reshape(len(table), -1)
    # A volume's level has an error of its own, however many nodes show it. If it did not, a head that creeps
    # would let the coil explain a drift.
    total = weights.sum(1, keepdims=True) + 1e-9
    shares = weights / total * (1 - (1 + total / _CORRELATED * (2 * MODEL_ERROR) ** 2) ** -0.5)
    tables = [each.reshape(*each.shape[:2], -1).swapaxes(0, 1) for each in (residual, anisotropic)]
    for each in tables:
        each -= np.einsum("tvn,vn->tv", each, shares)[..., None]
    smooth = field.terms(np.eye(4), points)[:_SMOOTH].reshape(_SMOOTH, -1)
    is_weighted = ~model.series.scan.gradients.is_b0 & model.shown
    return _Equations(tables[0], tables[1], weights, smooth, is_weighted) if weights.any() else None


def _solved(equations: _Equations, sizes: np.ndarray) -> np.ndarray:
    """Return the solution of `_likeliest`, with these prior sizes of the receive field's terms.

    Where the head moved along with the gradient, the predictions take the shading for anisotropy, and the
    residuals keep little of it beside each volume's own errors. But over the coil's distances, tissue has
    little anisotropy. So both parts count, each over the size of the shading that is left in it.
    """
    known = equations.weights > 0
    residual, anisotropic, weights = (
        equations.residual[:, known],
        equations.anisotropic[:, known],
        equations.weights[known],
    )
    prior, robust, stiffness = (
        np.diag(np.r_[sizes**-2.0, np.zeros(len(residual) - 1 - len(sizes))]),
        weights,
        1.0,
    )
    for _ in range(REWEIGHTINGS):
        table = residual + np.float32(stiffness) * anisotropic
        products = ((table * (robust / _CORRELATED).astype(np.float32)) @ table.T).astype(float)
        solution = _likeliest(products[:-1, :-1] + prior, products[:-1, -1])
        squares = weights * (table[-1] - solution.astype(np.float32) @ table[:-1]) ** 2
        variance = max(float(np.median(squares)) * MAD_TO_SD**2, 1.0)
        robust = weights / (variance + squares / CAUCHY**2)
        unexplained, tissue = (equations.smooth_power(each, solution) for each in equations[:2])
        stiffness = min(np.sqrt(unexplained / tissue), 1)
    return solution


def _likeliest(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return the receive field's coefficients, then shares of two neighbouring rates, or of none."""
    n_terms = len(POWERS)
    inverse = np.linalg.inv(matrix[:n_terms, :n_terms])
    cross = matrix[n_terms:, :n_terms] @ inverse
    curvature = matrix[n_terms:, n_terms:] - cross @ matrix[:n_terms, n_terms:]
    slope = vector[n_terms:] - cross @ vector[:n_terms]
    shares = np.zeros(len(slope))
    if len(slope):
        places = np.linspace(0, len(slope) - 1, 8 * len(slope))
        trials = np.maximum(1 - np.abs(places[:, None] - np.arange(len(slope))), 0)
        gains = 2 * trials @ slope - ((trials @ curvature) * trials).sum(1)
        shares = trials[gains.argmax()] * (gains.max() > SIGNIFICANT)
    return np.r_[inverse @ (vector[:n_terms] - matrix[:n_terms, n_terms:] @ shares), shares]
