"""How well a voxel's measurements determine its tensor.

For least squares on the signal S = exp(X p), with independent errors of precision w, the parameters'
covariance is to first order the inverse of X' diag(w S²) X. Only the points of the final fit enter it. It
costs about one more step of the fit.
"""

import numpy as np

from restore_nipype.core.fit.arithmetic import at, factorise, invert, sum_rows
from restore_nipype.core.fit.options import METHODS
from restore_nipype.core.fit.voxel import N_PARAMS, Voxel
from restore_nipype.core.parallel import inlined

_OLS, _GMM = METHODS.index("ols"), METHODS.index("gmm")
_GMM_VARIANCE = 1.31  # over that of least squares: E[ψ²] / E[ψ']² for ψ = r / (1 + r²) and Gaussian r
_VAGUE = 1e-3  # precision of b times a component before any measurement; keeps the inverse finite


@inlined
def write_covariance(voxel: Voxel, covariance: np.ndarray) -> None:
    """Set (6, 6) ``covariance`` to that of the fitted tensor times the highest b. It needs a sigma."""
    is_ols, is_gmm = voxel.method == _OLS, voxel.method == _GMM
    for i in range(voxel.padded):
        predicted, precision = voxel.predicted[i], voxel.precision[i]
        # The M-estimator rejects nothing, but a point beyond the threshold hardly counts in it.
        is_ignored = is_gmm & ((voxel.signal[i] - predicted) ** 2 * precision > voxel.threshold**2)
        weight = precision if is_ols else precision * predicted * predicted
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
