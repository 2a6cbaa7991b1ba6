"""How well a voxel's measurements determine its tensor.

For least squares on the signal S = exp(X p), with independent errors of precision w, the parameters'
covariance is to first order the inverse of X' diag(w S²) X. Only the points of the final fit enter it. It
costs about one more step of the fit.

Near the noise floor, S gives way to the rise r of the expected magnitude m with ln S. A magnitude also varies
less there, by about (1 + r / m) / 2.
"""

import numpy as np

from restore_nipype.core.fit.arithmetic import at, factorise, invert, sum_rows
from restore_nipype.core.fit.options import METHODS
from restore_nipype.core.fit.voxel import N_PAIRS, N_PARAMS, Voxel
from restore_nipype.core.parallel import inlined

_OLS, _GMM = METHODS.index("ols"), METHODS.index("gmm")
_GMM_VARIANCE = 1.31  # over that of least squares: E[ψ²] / E[ψ']² for ψ = r / (1 + r²) and Gaussian r
_WIDEST_EXPANSION = 0.25  # variance of ln S; a second-order term says nothing of a wider one
_LARGEST_CORRECTION = 7.0  # summed over the parameters; more is rounding error in a hopeless voxel
_VAGUE = 1e-3  # precision of b times a component before any measurement; keeps the inverse finite


@inlined
def write_covariance(voxel: Voxel, covariance: np.ndarray) -> None:
    """Set (6, 6) ``covariance`` to that of the fitted tensor times the highest b. It needs a sigma."""
    is_ols, is_gmm = voxel.method == _OLS, voxel.method == _GMM
    for i in range(voxel.padded):
        predicted, precision = voxel.predicted[i], voxel.precision[i]
        # The M-estimator rejects nothing, but a point beyond the threshold hardly counts in it.
        is_ignored = is_gmm & ((voxel.signal[i] - predicted) ** 2 * precision > voxel.threshold**2)
        rise = voxel.rise[i]
        weight = precision * (1.0 if is_ols else rise * rise * 2 * predicted / (predicted + rise + 1e-300))
        voxel.curvature[i] = 0.0 if is_ignored else voxel.kept[i] * weight
    sum_rows(voxel.normal, voxel.pairs, voxel.curvature, voxel.n)
    for k in range(N_PARAMS):
        voxel.normal[at(k, k)] += _VAGUE
    factorise(voxel.normal, voxel.factor)
    invert(voxel.factor, voxel.inverse)
    for row in range(6):
        for k in range(6):
            covariance[row, k] = voxel.inverse[row, k] * (_GMM_VARIANCE if is_gmm else 1.0)
    if is_ols:
        _sandwich(voxel, covariance)


@inlined
def remove_bias(voxel: Voxel, covariance: np.ndarray) -> None:
    """Take the second-order bias of least squares out of ``params``, after `write_covariance`.

    The expected magnitude is convex in ln S, so noise that lowers a value moves the fit further than noise
    that raises it. That hides a part of the floor's own bias; once the floor is expected, MD would be too
    high. The correction grows with the error that it corrects, so it also narrows the covariance.
    """
    for row in range(N_PARAMS):
        for k in range(row + 1):
            voxel.factor[at(row, k)] = voxel.inverse[row, k] * (1 if k == row else 2)
    for i in range(voxel.n):
        variance = 0.0  # of the fitted ln S
        for entry in range(N_PAIRS):
            variance += voxel.pairs[i, entry] * voxel.factor[entry]
        voxel.slope[i] = min(max(variance, 0.0), _WIDEST_EXPANSION)
    narrowing = total = 0.0
    for i in range(voxel.padded):
        convexity = 2 - voxel.rise[i] / (voxel.predicted[i] + 1e-300)
        voxel.slope[i] = voxel.curvature[i] * convexity * voxel.slope[i] / 2
        narrowing += voxel.is_weighted[i] * voxel.slope[i] * 2 * convexity
        total += voxel.is_weighted[i] * voxel.curvature[i]
    sum_rows(voxel.gradient, voxel.rows, voxel.slope, voxel.n)
    size = 0.0
    for row in range(N_PARAMS):
        step = 0.0
        for k in range(N_PARAMS):
            step += voxel.inverse[row, k] * voxel.gradient[k]
        voxel.step[row], size = step, size + abs(step)
    if size < _LARGEST_CORRECTION and total > 0:
        for row in range(N_PARAMS):
            voxel.params[row] += voxel.step[row]
        for row in range(6):
            for k in range(6):
                covariance[row, k] *= (total / (total + narrowing)) ** 2


@inlined
def _sandwich(voxel: Voxel, covariance: np.ndarray) -> None:
    """Ordinary least squares does not weigh ln S by its variance, so that enters between two inverses."""
    for i in range(voxel.padded):
        voxel.curvature[i] /= voxel.predicted[i] * voxel.predicted[i]
    sum_rows(voxel.normal, voxel.pairs, voxel.curvature, voxel.n)
    for row in range(6):
        for j in range(N_PARAMS):
            total = 0.0
            for k in range(N_PARAMS):
                total += voxel.normal[at(max(j, k), min(j, k))] * voxel.inverse[row, k]
            voxel.step[j] = total
        for column in range(6):
            total = 0.0
            for k in range(N_PARAMS):
                total += voxel.step[k] * voxel.inverse[column, k]
            covariance[row, column] = total
