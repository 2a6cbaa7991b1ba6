"""The one solver: weighted least squares on S = S0 exp(-b g'Dg), from a log-linear start."""

import math

from restore_nipype.core.parallel import inlined, subroutine
from restore_nipype.core.tensor.arithmetic import exp, factorise, log, median, substitute, sum_rows
from restore_nipype.core.tensor.voxel import N_PARAMS, Voxel

_MAX_STEPS = 100
_MAX_HALVINGS = 12
_LEAST_CURVATURE = 0.55  # of Gauss's; above a half, a step cannot overshoot to a higher cost
_NO_COST = 1e-16  # of the weights' sum; what rounding leaves of an exact fit
_FAINTEST = 1e-5  # of the voxel's largest value
_MAD_TO_SD = 1.4826
_SMALLEST_SPREAD = 1e-6  # (sigmas)²; the MAD is zero where half the points are fitted exactly


@inlined
def deviation(voxel: Voxel, i: int) -> float:
    """Return a residual in sigmas."""
    return (voxel.signal[i] - voxel.predicted[i]) * math.sqrt(voxel.precision[i])


@inlined
def predict(voxel: Voxel) -> None:
    p = voxel.params
    params = (p[0], p[1], p[2], p[3], p[4], p[5], p[6])  # a copy, which the loop is known not to change
    for i in range(voxel.padded):
        exponent = 0.0
        for k in range(N_PARAMS):
            exponent += voxel.columns[k, i] * params[k]
        voxel.predicted[i] = exp(exponent)


@inlined
def _cost(voxel: Voxel) -> float:
    total = 0.0
    for i in range(voxel.padded):
        residual = voxel.signal[i] - voxel.predicted[i]
        total += voxel.weight[i] * (residual * residual + _NO_COST)
    return total


@subroutine
def _solve(voxel: Voxel) -> bool:
    """Set ``step`` from the normal equations that ``curvature`` and ``slope`` give."""
    sum_rows(voxel.normal, voxel.pairs, voxel.curvature, voxel.n)
    sum_rows(voxel.gradient, voxel.rows, voxel.slope, voxel.n)
    solvable = factorise(voxel.normal, voxel.factor)
    substitute(voxel.factor, voxel.gradient, voxel.step)
    return solvable


@subroutine
def fit_linear(voxel: Voxel, weigh_by_signal: bool) -> bool:
    """Fit ln S. A value that has no logarithm is taken as the voxel's faintest positive one."""
    faintest = 1.0
    for i in range(voxel.n):
        faintest = min(faintest, voxel.signal[i] if voxel.signal[i] > 0 else 1.0)
    faintest = max(faintest, _FAINTEST)
    for i in range(voxel.padded):
        signal = max(voxel.signal[i], faintest)
        voxel.curvature[i] = voxel.kept[i] * voxel.precision[i] * (signal * signal if weigh_by_signal else 1)
        voxel.slope[i] = voxel.curvature[i] * log(signal)
    solvable = _solve(voxel)
    for k in range(N_PARAMS):
        voxel.params[k] = voxel.step[k]
    predict(voxel)
    return solvable


@subroutine
def _descend(voxel: Voxel, spread: float, tolerance: float) -> bool:
    """Take one step with the weights 1 / (r² + C²), for C² = ``spread`` sigma²; infinity weighs evenly.

    Return whether another is worth taking: whether this one promised to gain ``tolerance`` of the cost.
    """
    softness = 1 / spread
    for i in range(voxel.padded):
        predicted, precision = voxel.predicted[i], voxel.precision[i]
        residual = voxel.signal[i] - predicted
        trust = 1 / (1 + residual * residual * precision * softness)
        weight = voxel.weight[i] = voxel.kept[i] * precision * trust
        # Newton's curvature in place of Gauss's: the same minimum in half the steps.
        bend = max((2 * trust - 1) * predicted - residual, _LEAST_CURVATURE * predicted)
        voxel.curvature[i] = weight * predicted * bend
        voxel.slope[i] = weight * predicted * residual
    before = _cost(voxel)
    if not _solve(voxel):  # the signal along some direction has vanished
        return False
    promised = 0.0
    for k in range(N_PARAMS):
        promised += voxel.gradient[k] * voxel.step[k]
    length = move = 1.0
    for _ in range(_MAX_HALVINGS):
        for k in range(N_PARAMS):
            voxel.params[k] += move * voxel.step[k]
        predict(voxel)
        if _cost(voxel) <= before * (1 + tolerance):
            return promised > tolerance * before
        length /= 2
        move = -length
    for k in range(N_PARAMS):
        voxel.params[k] -= 2 * length * voxel.step[k]
    predict(voxel)
    return False


@subroutine
def fit_nonlinear(voxel: Voxel, tolerance: float) -> bool:
    """Fit the kept points, weighted by 1 / sigma², from the present tensor. Return whether it converged."""
    steps = 0
    while steps < _MAX_STEPS and _descend(voxel, math.inf, tolerance):
        steps += 1
    return steps < _MAX_STEPS


@subroutine
def _mad_squared(voxel: Voxel) -> float:
    count = 0
    for i in range(voxel.n):
        voxel.scratch[count] = deviation(voxel, i)
        count += voxel.kept[i] > 0
    centre = median(voxel.scratch, count)
    for i in range(count):
        voxel.scratch[i] = abs(voxel.scratch[i] - centre)
    return max((_MAD_TO_SD * median(voxel.scratch, count)) ** 2, _SMALLEST_SPREAD)


@inlined
def robust_spread(voxel: Voxel) -> float:
    """Return C² of the weights 1 / (r² + C²), in sigmas squared."""
    return _mad_squared(voxel) if voxel.use_mad or not voxel.has_sigma else 1.0


@subroutine
def fit_reweighted(voxel: Voxel, tolerance: float) -> bool:
    """Fit with the Geman-McClure weights 1 / (r² + C²), renewed at each step. Return whether it converged."""
    for _ in range(_MAX_STEPS):
        spread = robust_spread(voxel)
        if not _descend(voxel, spread, tolerance):
            return True
    return False
