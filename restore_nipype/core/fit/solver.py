"""The one solver: weighted least squares on S = exp(design @ parameters) and its floor, from a linear start.

A voxel's steps each wait for the last, which leaves a processor mostly idle. So each lane of its vector unit
fits a voxel of its own, and takes up the next as soon as that has converged.
"""

import math

import numpy as np
from numba import uint64

from restore_nipype.core.fit.arithmetic import SMALLEST_PIVOT, at, exp, log
from restore_nipype.core.fit.floor import add_floor
from restore_nipype.core.fit.state import (
    KEPT,
    PRECISION,
    PREDICTED,
    RISE,
    SHARPNESS,
    SIGNAL,
    FitState,
    mad_squared,
)
from restore_nipype.core.fit.voxel import SUMS_AT_ONCE, Voxel
from restore_nipype.core.lanes import WIDTH, Lanes, bits, doubles, load, store, where
from restore_nipype.core.parallel import inlined, kernel, subroutine

_MAX_STEPS = 100
_MAX_HALVINGS = 12
_LEAST_CURVATURE = 0.55  # of Gauss's; above a half, a step cannot overshoot to a higher cost
_NO_COST = 1e-16  # of the weights' sum; what rounding leaves of an exact fit
_FAINTEST = 1e-5  # of the voxel's largest value

_OLS, _WLS, _NONLINEAR, _REWEIGHTED = range(4)
_WEIGHT, _CURVATURE, _SLOPE, _FIELDS = range(RISE + 1, RISE + 5)  # follow those of the state
_PARAMS, _START, _STEP, _SIDE, _GRADIENT, _NORMAL = range(6)  # the parts of a step's unknowns


def fit_linear(record: np.ndarray, state: FitState, chosen: np.ndarray, weigh_by_signal: bool) -> np.ndarray:
    """Fit ln S in the ``chosen`` voxels of a new state, and return which have a solution."""
    return solve(record, state, chosen, _WLS if weigh_by_signal else _OLS, 0.0)


def fit_nonlinear(record: np.ndarray, state: FitState, chosen: np.ndarray, tolerance: float) -> np.ndarray:
    """Fit the kept points, weighted by 1 / sigma², from the present fit. Return which converged.

    A fit stops after a step that was to gain less than ``tolerance`` of its cost.
    """
    return solve(record, state, chosen, _NONLINEAR, tolerance)


def fit_reweighted(record: np.ndarray, state: FitState, chosen: np.ndarray, tolerance: float) -> np.ndarray:
    """As `fit_nonlinear`, with the Geman-McClure weights 1 / (r² + C²), renewed at each step."""
    return solve(record, state, chosen, _REWEIGHTED, tolerance)


@inlined
def faintest_of(signal: np.ndarray) -> float:
    """Return what stands for a value that has no logarithm: the faintest positive one."""
    faintest = 1.0
    for i in range(len(signal)):
        faintest = signal[i] if 0 < signal[i] < faintest else faintest
    return max(faintest, _FAINTEST)


@inlined
def _get(array: np.ndarray, index: int) -> Lanes:
    return load(array, index * WIDTH)


@inlined
def _set(array: np.ndarray, index: int, values: Lanes) -> None:
    store(array, index * WIDTH, values, WIDTH)


@inlined
def _part(scheme: Voxel, part: int) -> int:
    """Return where a part of the unknowns begins."""
    return part * len(scheme.step)


@inlined
def _predict(scheme: Voxel, points: np.ndarray, unknowns: np.ndarray) -> Lanes:
    """Predict the signal, and return the cost."""
    n, cost = points.shape[1], doubles(0)
    for i in range(n):
        exponent = doubles(0)
        for k in range(len(scheme.params)):
            exponent += scheme.rows[i, k] * _get(unknowns, _part(scheme, _PARAMS) + k)
        predicted, rise = add_floor(exp(exponent), _get(points, SHARPNESS * n + i))
        residual = _get(points, SIGNAL * n + i) - predicted
        cost += _get(points, _WEIGHT * n + i) * (residual * residual + _NO_COST)
        _set(points, PREDICTED * n + i, predicted)
        _set(points, RISE * n + i, rise)
    return cost


@inlined
def _sum(
    table: np.ndarray, first: int, points: np.ndarray, field: int, unknowns: np.ndarray, to: int
) -> None:
    """Weigh `SUMS_AT_ONCE` columns of a table by a field of the points, and add each up."""
    a = b = c = d = e = f = g = doubles(0)
    for i in range(points.shape[1]):
        x, row = _get(points, field * points.shape[1] + i), table[i, first:]
        a, b, c, d = a + x * row[0], b + x * row[1], c + x * row[2], d + x * row[3]
        e, f, g = e + x * row[4], f + x * row[5], g + x * row[6]
    for k, total in enumerate((a, b, c, d, e, f, g)):
        _set(unknowns, to + k, total)


@inlined
def _find_step(scheme: Voxel, points: np.ndarray, unknowns: np.ndarray) -> Lanes:
    """Solve the normal equations as L D L', and return where they are positive definite."""
    size, step, side = len(scheme.params), _part(scheme, _STEP), _part(scheme, _SIDE)
    gradient, normal = _part(scheme, _GRADIENT), _part(scheme, _NORMAL)
    for first in range(0, at(size, 0), SUMS_AT_ONCE):
        _sum(scheme.pairs, first, points, _CURVATURE, unknowns, normal + first)
    for first in range(0, size, SUMS_AT_ONCE):
        _sum(scheme.rows, first, points, _SLOPE, unknowns, gradient + first)
    solvable = doubles(0) == 0
    for row in range(size):
        start, forward = normal + at(row, 0), _get(unknowns, gradient + row)
        pivot = diagonal = _get(unknowns, start + row)
        for column in range(row):
            above, entry = normal + at(column, 0), _get(unknowns, start + column)
            for k in range(column):
                entry -= _get(unknowns, side + k) * _get(unknowns, above + k)
            ratio = entry * _get(unknowns, above + column)
            _set(unknowns, side + column, entry)
            _set(unknowns, start + column, ratio)
            pivot, forward = pivot - ratio * entry, forward - ratio * _get(unknowns, step + column)
        solvable &= pivot > SMALLEST_PIVOT * abs(diagonal)
        _set(unknowns, start + row, 1 / pivot)
        _set(unknowns, step + row, forward)
    for row in range(size - 1, -1, -1):
        total = _get(unknowns, step + row) * _get(unknowns, normal + at(row, row))
        for below in range(row + 1, size):
            total -= _get(unknowns, normal + at(below, row)) * _get(unknowns, step + below)
        _set(unknowns, step + row, total)
    return solvable


@inlined
def _weigh_logs(points: np.ndarray, faintest: Lanes, weigh_by_signal: bool) -> None:
    n = points.shape[1]
    for i in range(n):
        signal = max(_get(points, SIGNAL * n + i), faintest)
        weight = _get(points, KEPT * n + i) * _get(points, PRECISION * n + i)
        weight = weight * signal * signal if weigh_by_signal else weight
        _set(points, _CURVATURE * n + i, weight)
        _set(points, _SLOPE * n + i, weight * log(signal))


@inlined
def _copy(
    source: np.ndarray, start: int, step: int, target: np.ndarray, to: int, stride: int, count: int
) -> None:
    """Copy between flat places, with indices that need no check for being negative."""
    for i in range(count):
        target.flat[uint64(to + i * stride)] = source.flat[uint64(start + i * step)]


@inlined
def _weigh(points: np.ndarray, softness: Lanes, is_robust: bool) -> Lanes:
    """Weigh by 1 / (1 + softness r²), for r in sigmas, and return the cost."""
    n, cost = points.shape[1], doubles(0)
    for i in range(n):
        rise, precision = _get(points, RISE * n + i), _get(points, PRECISION * n + i)
        residual = _get(points, SIGNAL * n + i) - _get(points, PREDICTED * n + i)
        trust = 1 / (1 + residual * residual * precision * softness) if is_robust else doubles(1)
        weight = _get(points, KEPT * n + i) * precision * trust
        # Newton's curvature in place of Gauss's: the same minimum in half the steps.
        bend = max((2 * trust - 1) * rise - residual, _LEAST_CURVATURE * rise)
        _set(points, _WEIGHT * n + i, weight)
        _set(points, _CURVATURE * n + i, weight * rise * bend)
        _set(points, _SLOPE * n + i, weight * rise * residual)
        cost += weight * (residual * residual + _NO_COST)
    return cost


@inlined
def _advance(scheme: Voxel, points: np.ndarray, unknowns: np.ndarray, moving: Lanes, limit: Lanes) -> Lanes:
    """Take the step, halved until the cost is within the limit. Return where it could be taken."""
    length, size = where(moving, doubles(1), 0), len(scheme.params)
    params, start, step = _part(scheme, _PARAMS), _part(scheme, _START), _part(scheme, _STEP)
    for k in range(size):
        _set(unknowns, start + k, _get(unknowns, params + k))
    for halvings in range(_MAX_HALVINGS + 1):
        for k in range(size):
            _set(
                unknowns,
                params + k,
                _get(unknowns, start + k) + where(length > 0, length * _get(unknowns, step + k), 0),
            )
        worse = (length > 0) & ~(_predict(scheme, points, unknowns) <= limit)
        if not bits(worse):
            break
        length = where(worse, length * (0.5 if halvings < _MAX_HALVINGS - 1 else 0.0), length)
    return length > 0


@subroutine
def _softness(points: np.ndarray, lane: int, scratch: np.ndarray) -> float:
    count = 0
    for i in range(points.shape[1]):
        residual = points[SIGNAL, i, lane] - points[PREDICTED, i, lane]
        scratch[count] = residual * math.sqrt(points[PRECISION, i, lane])
        count += points[KEPT, i, lane] > 0
    return 1 / mad_squared(scratch, count)


@kernel
def solve(record: np.ndarray, state: FitState, chosen: np.ndarray, kind: int, tolerance: float) -> np.ndarray:
    """Do the work of the three fits above."""
    scheme, values, params, has_sigma = record[0], state.values, state.params, state.has_sigma
    n, n_params, scratch = scheme.n, len(scheme.params), scheme.scratch
    points = np.zeros((_FIELDS, n, WIDTH))
    unknowns = np.zeros((_part(scheme, _NORMAL) + len(scheme.normal), WIDTH))
    first, gradient, step = _part(scheme, _PARAMS) * WIDTH, _part(scheme, _GRADIENT), _part(scheme, _STEP)
    faintest, softness, is_busy = np.ones(WIDTH), np.ones(WIDTH), np.zeros(WIDTH)
    places = np.zeros(WIDTH, np.intp)
    steps = np.zeros(WIDTH, np.intp)
    succeeded = np.zeros(len(chosen), np.bool_)
    waiting, size = 0, values.shape[1] * n
    while waiting < len(chosen) or bits(_get(is_busy, 0) > 0):
        for lane in range(WIDTH):
            if not is_busy[lane] and waiting < len(chosen):
                v, places[lane], steps[lane], is_busy[lane] = chosen[waiting], waiting, 0, 1
                _copy(values, v * size, 1, points, lane, WIDTH, (RISE + 1) * n)
                _copy(params, v * n_params, 1, unknowns, first + lane, WIDTH, n_params)
                faintest[lane] = faintest_of(values[v, SIGNAL]) if kind <= _WLS else 1
                waiting += 1
            if is_busy[lane] and kind == _REWEIGHTED:
                is_mad = scheme.use_mad or not has_sigma[chosen[places[lane]]]
                softness[lane] = _softness(points, lane, scratch) if is_mad else 1
        if kind > _WLS:
            before = _weigh(points, _get(softness, 0), kind == _REWEIGHTED)
        else:
            _weigh_logs(points, _get(faintest, 0), kind == _WLS)
            before = doubles(np.inf)
        solvable, promised = _find_step(scheme, points, unknowns) & (_get(is_busy, 0) > 0), doubles(0)
        for k in range(n_params):
            promised += _get(unknowns, gradient + k) * _get(unknowns, step + k)
        moved = _advance(scheme, points, unknowns, solvable, before * (1 + tolerance))
        goes_on = bits(moved & (promised > tolerance * before))
        for lane in range(WIDTH):
            steps[lane] += 1
            if is_busy[lane] and not (goes_on >> lane & 1 and steps[lane] < _MAX_STEPS):
                v, is_busy[lane] = chosen[places[lane]], 0
                succeeded[places[lane]] = (~goes_on if kind > _WLS else bits(moved)) >> lane & 1
                _copy(points, PREDICTED * n * WIDTH + lane, WIDTH, values, v * size + PREDICTED * n, 1, 2 * n)
                _copy(unknowns, first + lane, WIDTH, params, v * n_params, 1, n_params)
    return succeeded
