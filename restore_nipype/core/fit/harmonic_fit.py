"""Fitting one shell with spherical harmonics, for HOMOR and for the noise estimate at high b."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_nipype.core.gradients import Gradients
from restore_nipype.core.harmonics import count_harmonics, harmonic_basis
from restore_nipype.core.parallel import kernel, subroutine

HOMOR_ORDER = 4
N_HARMONICS = count_harmonics(HOMOR_ORDER)
FEWEST_DIRECTIONS = N_HARMONICS + 5
LOW_FIRST = 1.3  # artefacts lower the signal, and then push its neighbours' residuals up
_WORST_CONDITION = 30.0  # evenly spread directions give 1 to 3
_DEPENDENT = 1e-8  # what is left of a harmonic's square once the earlier ones are taken out
_ESSENTIAL = 0.02  # a point whose residual keeps less of its variance decides its own fit
_FEWEST_SPARE = 2  # with one to spare, all residuals are equally large and none can be blamed


def shell_basis(shell: Gradients, order: int) -> np.ndarray | None:
    """Return the (k, n) even harmonics at a shell's directions, or None if the directions confuse them."""
    basis = np.ascontiguousarray(harmonic_basis(shell.bvecs, order).T)
    return basis if np.linalg.matrix_rank(basis, rtol=1 / _WORST_CONDITION) == len(basis) else None


def homor_shells(gradients: Gradients) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the volumes and the harmonics of each shell that HOMOR can judge."""
    shells = [shell for shell in gradients.shells() if len(shell) >= FEWEST_DIRECTIONS]
    bases = [shell_basis(gradients[shell], HOMOR_ORDER) for shell in shells]
    return [(shell, basis) for shell, basis in zip(shells, bases, strict=True) if basis is not None]


def judge_shells(
    shells: Sequence[tuple[np.ndarray, np.ndarray]],
    signals: np.ndarray,
    weights: np.ndarray,
    sigmas: np.ndarray,
    threshold: float,
) -> np.ndarray:
    """Return HOMOR's outliers among (voxels, volumes) signals, and put its fit in their place."""
    outliers, finite = np.zeros(signals.shape, bool), np.isfinite(signals)
    cleaned = np.where(finite, signals, 0)
    precisions = finite * weights / np.where(sigmas > 0, sigmas, np.inf) ** 2
    precisions[~cleaned.any(axis=1)] = 0
    for shell, basis in shells:
        values, rejected = cleaned.take(shell, axis=1), np.zeros((len(signals), len(shell)), bool)
        reject_block(basis, values, precisions.take(shell, axis=1), float(threshold), rejected)
        voxels, volumes = np.nonzero(rejected)
        outliers[voxels, shell[volumes]], signals[voxels, shell[volumes]] = True, values[rejected]
    return outliers


class _Fit(NamedTuple):
    """A weighted least-squares fit. It has a value and a variance at the points of no weight too."""

    signal: np.ndarray
    weights: np.ndarray
    basis: np.ndarray  # orthonormal under the weights
    fitted: np.ndarray
    variance: np.ndarray
    scratch: np.ndarray


@subroutine
def _new_fit(basis: np.ndarray) -> _Fit:
    n = basis.shape[1]
    return _Fit(np.empty(n), np.empty(n), np.empty(basis.shape), np.empty(n), np.empty(n), np.empty(n))


@subroutine
def _start(fit: _Fit, harmonics: np.ndarray, values: np.ndarray, precisions: np.ndarray) -> int:
    """Fit by Gram-Schmidt. Return the number of points to spare, which is negative if there is no fit."""
    signal, weights, basis, fitted, variance, _ = fit
    n, spare, whole = len(signal), -len(basis), 0.0
    for i in range(n):
        signal[i], weights[i], fitted[i], variance[i] = values[i], precisions[i], 0.0, 0.0
        spare += weights[i] > 0
        whole += weights[i]
    for k in range(len(basis)):
        for i in range(n):
            basis[k, i] = harmonics[k, i]
        for earlier in range(k):
            overlap = 0.0
            for i in range(n):
                overlap += weights[i] * basis[k, i] * basis[earlier, i]
            for i in range(n):
                basis[k, i] -= overlap * basis[earlier, i]
        square = moment = 0.0
        for i in range(n):
            square += weights[i] * basis[k, i] * basis[k, i]
            moment += weights[i] * basis[k, i] * signal[i]
        if not square > _DEPENDENT * whole:
            return -1
        scale = 1 / math.sqrt(square)
        for i in range(n):
            basis[k, i] *= scale
            fitted[i] += moment * scale * basis[k, i]
            variance[i] += basis[k, i] * basis[k, i]
    return spare


@subroutine
def _reweigh(fit: _Fit, point: int, weight: float) -> None:
    """Refit with one point's weight changed, by a rank-one update."""
    signal, weights, basis, fitted, variance, covariance = fit
    change, weights[point] = weight - weights[point], weight
    growth = 1 + change * variance[point]
    pull = change * (signal[point] - fitted[point]) / growth
    stretch = -change / (growth + math.sqrt(growth))
    for i in range(len(signal)):
        covariance[i] = 0
    for k in range(len(basis)):
        own = basis[k, point]
        for i in range(len(signal)):
            covariance[i] += own * basis[k, i]
    for k in range(len(basis)):
        own = basis[k, point] * stretch
        for i in range(len(signal)):
            basis[k, i] += own * covariance[i]
    for i in range(len(signal)):
        fitted[i] += pull * covariance[i]
        variance[i] -= change / growth * covariance[i] * covariance[i]


@subroutine
def _worst_kept(fit: _Fit) -> tuple[int, float]:
    """Return the likeliest culprit, and the largest residual in its own standard deviations."""
    signal, weights, _, fitted, variance, _ = fit
    worst, highest, largest = -1, -1.0, 0.0
    for i in range(len(signal)):
        free = 1 - weights[i] * variance[i]
        if weights[i] > 0 and free > _ESSENTIAL:
            residual = (signal[i] - fitted[i]) * math.sqrt(weights[i] / free)
            largest = max(largest, abs(residual))
            suspicion = max(residual, -LOW_FIRST * residual)
            if suspicion > highest:
                worst, highest = i, suspicion
    return worst, largest


@subroutine
def _best_rejected(fit: _Fit, precisions: np.ndarray) -> tuple[int, float]:
    signal, weights, _, fitted, variance, _ = fit
    best, least = -1, math.inf
    for i in range(len(signal)):
        if weights[i] < precisions[i]:
            size = abs(signal[i] - fitted[i]) / math.sqrt(1 / precisions[i] + variance[i])
            if size < least:
                best, least = i, size
    return best, least


@kernel
def reject_block(
    harmonics: np.ndarray, signals: np.ndarray, precisions: np.ndarray, threshold: float, outliers: np.ndarray
) -> None:
    """Run HOMOR on each row of ``signals``, and put the fit in place of the outliers."""
    fit = _new_fit(harmonics)
    for v in range(len(signals)):
        spare = _start(fit, harmonics, signals[v], precisions[v])
        if spare <= _FEWEST_SPARE:
            continue
        for _ in range(spare - _FEWEST_SPARE):
            worst, largest = _worst_kept(fit)
            if largest <= threshold:
                break
            _reweigh(fit, worst, 0.0)
        # A point may have been dropped only because outliers beside it had bent the fit.
        best, least = _best_rejected(fit, precisions[v])
        while least < threshold:
            _reweigh(fit, best, precisions[v, best])
            best, least = _best_rejected(fit, precisions[v])
        for i in range(signals.shape[1]):
            if fit.weights[i] < precisions[v, i]:
                outliers[v, i] = True
                signals[v, i] = max(fit.fitted[i], 0.0)


@kernel
def trim_shell(
    harmonics: np.ndarray, signals: np.ndarray, weights: np.ndarray, squares: np.ndarray, freedom: np.ndarray
) -> None:
    """As ``trim_tensor``, for the harmonics."""
    fit = _new_fit(harmonics)
    for v in range(len(signals)):
        freedom[v] = _start(fit, harmonics, signals[v], weights[v])
        for dropped in range(min(squares.shape[1], (freedom[v] + 2) // 2)):
            squares[v, dropped] = 0
            for i in range(signals.shape[1]):
                squares[v, dropped] += fit.weights[i] * (fit.signal[i] - fit.fitted[i]) ** 2
            worst, _ = _worst_kept(fit)
            if worst < 0:
                break
            _reweigh(fit, worst, 0.0)
