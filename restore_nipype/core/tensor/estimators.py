"""The papers' flow charts, for one voxel."""

import math

import numpy as np

from restore_nipype.core.parallel import inlined, kernel, subroutine
from restore_nipype.core.tensor.constraints import (
    count_b0,
    has_sound_directions,
    is_determined,
    widen_b0_limits,
)
from restore_nipype.core.tensor.covariance import write_covariance
from restore_nipype.core.tensor.loading import load
from restore_nipype.core.tensor.options import METHODS, Status
from restore_nipype.core.tensor.solver import deviation, fit_linear, fit_nonlinear, fit_reweighted
from restore_nipype.core.tensor.voxel import N_PARAMS, Voxel

RESULTS = ("s0", "chi2", "nmsr", "kept", "status")  # the columns that follow the tensor's six
_S0, _CHI2, _NMSR, _KEPT, _STATUS = range(6, 6 + len(RESULTS))

_OLS, _WLS, _NLLS, _GMM, _RESTORE, _IRESTORE = range(len(METHODS))
_NOT_FITTED = int(Status.NOT_FITTED)
_FALLBACK = int(Status.FALLBACK)
_CONSTRAINED = int(Status.CONSTRAINED)
_NOT_CONVERGED = int(Status.NOT_CONVERGED)
_B0_TOLERATED = int(Status.B0_TOLERATED)
_UNCHECKED = int(Status.UNCHECKED)

# A fit stops after a step that was to gain less than this share of its cost.
_FINAL = 1e-4  # what then remains is about a thousandth of the tensor's standard error
_FINAL_ROBUST = 1e-6  # reweighting closes in more slowly
_FOR_JUDGING = 5e-4
_TIE_BREAK = 1.05  # of two repeats equally far from the fit, the darker is the likelier artefact


@inlined
def _excess(voxel: Voxel, i: int) -> float:
    """Return a measurement's residual as a multiple of its limit."""
    return voxel.measured[i] * deviation(voxel, i) / voxel.limit[i]


@inlined
def _degrees_of_freedom(voxel: Voxel) -> float:
    count = 0.0
    for i in range(voxel.padded):
        count += voxel.kept[i] * voxel.measured[i]
    return count - N_PARAMS


@inlined
def _is_outlier(voxel: Voxel, i: int) -> bool:
    residual = voxel.signal[i] - voxel.predicted[i]
    return voxel.measured[i] * residual * residual * voxel.precision[i] > voxel.limit[i] * voxel.limit[i]


@inlined
def _has_outliers(voxel: Voxel) -> bool:
    count = 0
    for i in range(voxel.padded):
        count += _is_outlier(voxel, i)
    return count > 0


@subroutine
def _move_back(voxel: Voxel, is_weighted: float) -> bool:
    """Return the least deviant outlier, b=0 or weighted, to the fit. False if there is none."""
    best, least = -1, math.inf
    for i in range(voxel.n):
        if voxel.measured[i] > voxel.kept[i] and voxel.is_weighted[i] == is_weighted:
            size = max(_excess(voxel, i), -_TIE_BREAK * _excess(voxel, i))
            if size < least:
                best, least = i, size
    if best >= 0:
        voxel.kept[best] = 1
        voxel.status |= _CONSTRAINED
    return best >= 0


@inlined
def _restore(voxel: Voxel) -> bool:
    """Chang, Jones and Pierpaoli (2005), figure 1, from the nonlinear fit on."""
    converged = fit_reweighted(voxel, _FOR_JUDGING)
    for i in range(voxel.padded):
        voxel.kept[i] -= _is_outlier(voxel, i)
    if voxel.b0_kappa and not count_b0(voxel):
        _move_back(voxel, 0.0)
    while not has_sound_directions(voxel) and _move_back(voxel, 1.0):
        pass
    if not is_determined(voxel):  # possible only with a constraint turned off
        voxel.status |= _FALLBACK
        for i in range(voxel.padded):
            voxel.kept[i] = max(voxel.kept[i], voxel.measured[i])
    return fit_nonlinear(voxel, _FINAL) and converged


@inlined
def _irestore(voxel: Voxel) -> bool:
    """Drop the lowest point and refit, until noise explains the rest or a constraint objects."""
    for freedom in range(int(_degrees_of_freedom(voxel)), 0, -1):
        worst, lowest, chi2 = -1, 0.0, 0.0
        for i in range(voxel.n):
            excess = voxel.kept[i] * _excess(voxel, i)
            chi2 += (excess * voxel.threshold) ** 2
            if excess < lowest:
                worst, lowest = i, excess
        if worst < 0 or (lowest >= -1 and chi2 / freedom <= 1 + voxel.threshold * math.sqrt(2 / freedom)):
            break
        voxel.kept[worst] = 0
        if not (count_b0(voxel) and has_sound_directions(voxel) and is_determined(voxel)):
            voxel.kept[worst] = 1
            voxel.status |= _CONSTRAINED
            break
        fit_nonlinear(voxel, _FOR_JUDGING)
    return fit_nonlinear(voxel, _FINAL)


@inlined
def _estimate(voxel: Voxel) -> bool:
    """Fit the loaded voxel by its method, and return whether there is a tensor."""
    method = voxel.method
    if not fit_linear(voxel, method != _OLS):
        return False
    if method in (_OLS, _WLS):
        return True
    converged = fit_nonlinear(voxel, _FINAL)
    has_spare = _degrees_of_freedom(voxel) > 0
    if method == _GMM and has_spare:
        converged = fit_reweighted(voxel, _FINAL_ROBUST)
    elif method in (_RESTORE, _IRESTORE):
        widen_b0_limits(voxel)
        if not (has_spare and voxel.has_sigma):
            voxel.status |= _UNCHECKED
        elif method == _IRESTORE:
            converged = _irestore(voxel)
        elif _has_outliers(voxel):
            converged = _restore(voxel)
    if not converged:
        voxel.status |= _NOT_CONVERGED
    return True


@inlined
def _is_finite(voxel: Voxel) -> bool:
    size = 0.0
    for k in range(N_PARAMS):
        size += abs(voxel.params[k])
    return size < math.inf


@inlined
def _assess(voxel: Voxel, result: np.ndarray) -> None:
    """Write the reduced chi-square, and the normalised mean square residual of Morris and others."""
    s0 = math.exp(voxel.params[N_PARAMS - 1])
    b0_variance, n_b0, tolerated = 0.0, 0.0, False
    for i in range(voxel.n):
        if voxel.kept[i] and not voxel.is_weighted[i]:
            b0_variance += 1 / voxel.precision[i]
            n_b0 += 1
            tolerated |= voxel.threshold < abs(deviation(voxel, i)) <= voxel.limit[i]
    if tolerated and voxel.has_sigma:
        voxel.status |= _B0_TOLERATED
    b0_variance /= max(n_b0, 1) * s0 * s0
    chi2 = nmsr = directions = 0.0
    for i in range(voxel.padded):
        counts, signal, precision = voxel.kept[i] * voxel.measured[i], voxel.signal[i], voxel.precision[i]
        square = counts * (signal - voxel.predicted[i]) ** 2 * precision
        chi2 += square
        nmsr += voxel.is_weighted[i] * square / (1 + precision * b0_variance * signal * signal)
        directions += counts * voxel.is_weighted[i]
    freedom = _degrees_of_freedom(voxel)
    result[_S0] = s0 * voxel.unit
    result[_CHI2] = chi2 / freedom if voxel.has_sigma and freedom > 0 else 0.0
    result[_NMSR] = nmsr / (directions - 6) if voxel.has_sigma and directions > 6 else 0.0
    result[_KEPT] = directions


@kernel
def fit_block(
    record: np.ndarray,
    signals: np.ndarray,
    weights: np.ndarray,
    sigmas: np.ndarray,
    results: np.ndarray,
    outliers: np.ndarray,
    covariances: np.ndarray,
) -> None:
    """Fit each row of (voxels, n) arrays.

    The rest come in as zeros: ``results`` (voxels, 6 + RESULTS), ``outliers`` (voxels, n), and the tensors'
    ``covariances`` (voxels, 6, 6), which stay zero without a sigma. Tensors are times the highest b.
    """
    voxel = record[0]
    for v in range(len(signals)):
        if not (load(voxel, signals[v], weights[v], sigmas[v]) and _estimate(voxel) and _is_finite(voxel)):
            results[v, _STATUS] = _NOT_FITTED
            continue
        _assess(voxel, results[v])
        if voxel.has_sigma:
            write_covariance(voxel, covariances[v])
        results[v, _STATUS] = voxel.status
        for k in range(6):
            results[v, k] = voxel.params[k]
        for i in range(voxel.n):
            outliers[v, i] = voxel.measured[i] > voxel.kept[i]
