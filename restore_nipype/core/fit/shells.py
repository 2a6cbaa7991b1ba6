"""Fitting one shell with spherical harmonics, for HOMOR and for the noise estimate at high b."""

import math

import numpy as np

from restore_nipype.core.fit.trimming import LOW_FIRST
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.harmonics import harmonic_basis
from restore_nipype.core.parallel import inlined, kernel

N_HARMONICS = 15  # the even ones up to degree 4
_WORST_CONDITION = 30.0  # evenly spread directions give 1 to 3
_DEPENDENT = 1e-8  # what is left of a harmonic's square once the earlier ones are taken out
_ESSENTIAL = 0.02  # a point whose residual keeps less of its variance decides its own fit
_FEWEST_SPARE = 2  # with one to spare, all residuals are equally large and none can be blamed


def shell_basis(shell: Gradients) -> np.ndarray | None:
    """Return the (15, n) harmonics at a shell's directions, or None if those cannot tell them apart."""
    basis = harmonic_basis(shell.bvecs, 4)
    if np.linalg.matrix_rank(basis, rtol=1 / _WORST_CONDITION) < N_HARMONICS:
        return None
    return np.ascontiguousarray(basis.T)


@kernel
def _fit(
    basis: np.ndarray,
    signal: np.ndarray,
    weights: np.ndarray,
    work: np.ndarray,
    fitted: np.ndarray,
    variance: np.ndarray,
) -> bool:
    """Fit by Gram-Schmidt. Give the fit and its variance at every point, those of no weight included."""
    n = len(signal)
    for i in range(n):
        fitted[i] = variance[i] = 0
    for k in range(N_HARMONICS):
        whole = 0.0
        for i in range(n):
            work[k, i] = basis[k, i]
            whole += weights[i]
        for earlier in range(k):
            overlap = 0.0
            for i in range(n):
                overlap += weights[i] * work[k, i] * work[earlier, i]
            for i in range(n):
                work[k, i] -= overlap * work[earlier, i]
        square = moment = 0.0
        for i in range(n):
            square += weights[i] * work[k, i] * work[k, i]
            moment += weights[i] * work[k, i] * signal[i]
        if not square > _DEPENDENT * whole:
            return False
        scale = 1 / math.sqrt(square)
        for i in range(n):
            work[k, i] *= scale
            fitted[i] += moment * scale * work[k, i]
            variance[i] += work[k, i] * work[k, i]
    return True


@inlined
def _worst(
    signal: np.ndarray, weights: np.ndarray, fitted: np.ndarray, variance: np.ndarray
) -> tuple[int, float]:
    """Return the likeliest culprit among the kept points, and the largest residual in standard deviations."""
    worst, highest, largest = -1, 0.0, 0.0
    for i in range(len(signal)):
        free = 1 - weights[i] * variance[i]
        if weights[i] > 0 and free > _ESSENTIAL:
            residual = (signal[i] - fitted[i]) * math.sqrt(weights[i] / free)
            largest = max(largest, abs(residual))
            suspicion = max(residual, -LOW_FIRST * residual)
            if suspicion > highest:
                worst, highest = i, suspicion
    return worst, largest


@kernel
def reject_block(
    basis: np.ndarray, signals: np.ndarray, precisions: np.ndarray, threshold: float, outliers: np.ndarray
) -> None:
    """Run HOMOR on each row of ``signals``, and put the fit in place of the outliers."""
    n = signals.shape[1]
    work, weights, fitted, variance = np.empty_like(basis), np.empty(n), np.empty(n), np.empty(n)
    for v in range(len(signals)):
        signal, spare = signals[v], -N_HARMONICS
        for i in range(n):
            weights[i] = precisions[v, i]
            spare += weights[i] > 0
        solved = _fit(basis, signal, weights, work, fitted, variance)
        while solved:
            worst, largest = _worst(signal, weights, fitted, variance)
            if largest <= threshold or spare <= _FEWEST_SPARE:
                break
            weights[worst] = 0
            spare -= 1
            solved = _fit(basis, signal, weights, work, fitted, variance)
        # A point may have been dropped only because outliers beside it had bent the fit.
        while solved:
            best, least = -1, threshold
            for i in range(n):
                if weights[i] < precisions[v, i]:
                    size = abs(signal[i] - fitted[i]) / math.sqrt(1 / precisions[v, i] + variance[i])
                    if size < least:
                        best, least = i, size
            if best < 0:
                break
            weights[best] = precisions[v, best]
            solved = _fit(basis, signal, weights, work, fitted, variance)
        for i in range(n):
            if solved and weights[i] < precisions[v, i]:
                outliers[v, i] = True
                signal[i] = max(fitted[i], 0.0)


@kernel
def trim_shell(
    basis: np.ndarray, signals: np.ndarray, weights: np.ndarray, squares: np.ndarray, freedom: np.ndarray
) -> None:
    """As ``trim_tensor``, for the harmonics. The weights are used up."""
    n = signals.shape[1]
    work, fitted, variance = np.empty_like(basis), np.empty(n), np.empty(n)
    for v in range(len(signals)):
        signal, kept, spare = signals[v], weights[v], -N_HARMONICS
        for i in range(n):
            spare += kept[i] > 0
        for dropped in range(min(squares.shape[1], (spare + 2) // 2)):
            if not _fit(basis, signal, kept, work, fitted, variance):
                break
            freedom[v], squares[v, dropped] = spare, 0
            for i in range(n):
                squares[v, dropped] += kept[i] * (signal[i] - fitted[i]) ** 2
            kept[_worst(signal, kept, fitted, variance)[0]] = 0
