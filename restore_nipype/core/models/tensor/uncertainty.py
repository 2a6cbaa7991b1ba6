"""The error bars of the maps, from a tensor's covariance.

To first order, a change dD in the tensor changes an eigenvalue by vₖ' dD vₖ, and tilts the principal
direction toward vₖ by v₁' dD vₖ / (λ₁ - λₖ). Each is linear in dD, so its variance is a quadratic form in the
covariance. Nothing here depends on where that covariance came from.
"""

import math

import numpy as np

from restore_nipype.core.gradients import Gradients
from restore_nipype.core.parallel import inlined, kernel

ERROR_BARS = ("fa_sd", "md_sd", "ad_sd", "rd_sd", "cone")
_FA, _MD, _AD, _RD, _TILT = range(5)  # rows of slopes; the two tilts come last
_WIDEST_FA_SD = 0.5  # of any quantity between 0 and 1
_WIDEST_SD = 0.01  # mm²/s; as good as unknown
_LEAST_GAP = 1e-12  # mm²/s; keeps the tilts of equal eigenvalues finite


def error_bars(values: np.ndarray, vectors: np.ndarray, covariances: np.ndarray) -> dict[str, np.ndarray]:
    """Return the (n,) standard deviations of FA and the diffusivities, and the 95% cone in degrees.

    Args:
        values: Eigenvalues (n, 3) in mm²/s, largest first and none negative.
        vectors: Eigenvectors (n, 3, 3), as rows.
        covariances: (n, 6, 6) of xx, xy, xz, yy, yz and zz in (mm²/s)², in the vectors' frame. Zeros stand
            for unknown, and give zeros.
    """
    bars = np.zeros((len(ERROR_BARS), len(values)))
    _propagate(values, vectors, covariances, bars)
    return dict(zip(ERROR_BARS, bars, strict=True))


def scale_covariances(covariances: np.ndarray, tensors: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the (n, 6, 6) covariances of (n, 6) tensors, with three variances scaled by (n, 3) factors.

    Those are of the trace, of the size of the anisotropic part, and of its shape and direction.
    """
    identity, counts = np.array([1.0, 0, 0, 1, 0, 1]), np.array([1.0, 2, 2, 1, 2, 1])
    isotropic = np.outer(identity, identity) / 3
    rest = tensors - tensors @ isotropic
    along = rest[:, :, None] * (rest * counts / np.maximum(rest**2 @ counts, 1e-300)[:, None])[:, None]
    trace, size, shape = np.sqrt(factors).T[..., None, None]
    change = shape * np.eye(6) + (trace - shape) * isotropic + (size - shape) * along
    return change @ covariances @ change.swapaxes(1, 2)


def baseline_slopes(fa: np.ndarray, md: np.ndarray, gradients: Gradients) -> tuple[np.ndarray, np.ndarray]:
    """Return the change of FA with MD, times MD, and that of MD with the log of the b=0 signal.

    That signal changes every diffusivity alike. The fit is taken to be weighted by the signal.
    """
    grid, bvals = np.linspace(0, 4e-3, 41), gradients.bvals
    weights = np.exp(-2 * grid[:, None] * bvals)
    apart = bvals - (weights @ bvals / weights.sum(1))[:, None]
    slopes = -(weights * apart)[:, gradients.is_b0].sum(1) / (weights * apart**2).sum(1)
    return -fa * (1 - 2 / 3 * fa**2), np.interp(md, grid, slopes)


@inlined
def _add_slope(slopes: np.ndarray, row: int, axes: np.ndarray, p: int, q: int, factor: float) -> None:
    """Add ``factor`` times the derivative of ``axes[p] @ D @ axes[q]`` by the six components."""
    x, y, z = factor * axes[p, 0], factor * axes[p, 1], factor * axes[p, 2]
    slopes[row, 0] += x * axes[q, 0]
    slopes[row, 1] += x * axes[q, 1] + y * axes[q, 0]
    slopes[row, 2] += x * axes[q, 2] + z * axes[q, 0]
    slopes[row, 3] += y * axes[q, 1]
    slopes[row, 4] += y * axes[q, 2] + z * axes[q, 1]
    slopes[row, 5] += z * axes[q, 2]


@inlined
def _covariance_of(slopes: np.ndarray, one: int, other: int, covariance: np.ndarray) -> float:
    total = 0.0
    for j in range(6):
        inner = 0.0
        for k in range(6):
            inner += covariance[j, k] * slopes[other, k]
        total += slopes[one, j] * inner
    return total


@inlined
def _deviation(variance: float, widest: float) -> float:
    return math.sqrt(variance) if 0 < variance < widest * widest else widest


@inlined
def _cone(first: float, second: float, between: float) -> float:
    """Return the half-angle in degrees of the round cone that holds 95% of two tilts with this covariance."""
    middle, reach = (first + second) / 2, math.sqrt((first - second) ** 2 / 4 + between * between)
    ratio = (middle - reach) / (middle + reach)
    # The 95th percentile of z₁² + ratio z₂², from χ² with one degree of freedom to χ² with two, within 0.3%.
    percentile = 3.841 + ratio * (0.77 + ratio * (1.88 - ratio * 0.5))
    tilt = math.degrees(math.sqrt(percentile * (middle + reach)))
    return tilt if tilt < 90 else 90.0


@kernel
def _propagate(values: np.ndarray, vectors: np.ndarray, covariances: np.ndarray, bars: np.ndarray) -> None:
    slopes = np.empty((6, 6))
    for v in range(len(values)):
        if covariances[v, 0, 0] == 0:
            continue
        axes, covariance = vectors[v], covariances[v]
        high, middle, low = values[v, 0], values[v, 1], values[v, 2]
        mean, size = (high + middle + low) / 3, math.sqrt(high * high + middle * middle + low * low)
        high += _LEAST_GAP  # so that a sphere has a shape to change
        mean += _LEAST_GAP / 3
        spread = math.sqrt((high - mean) ** 2 + (middle - mean) ** 2 + (low - mean) ** 2)
        for row in range(6):
            for k in range(6):
                slopes[row, k] = 0
        for k, value in enumerate((high, middle, low)):
            by_eigenvalue = math.sqrt(1.5) * ((value - mean) / spread - spread * value / size**2) / size
            _add_slope(slopes, np.intp(_FA), axes, k, k, by_eigenvalue)
            _add_slope(slopes, np.intp(_MD), axes, k, k, 1 / 3)
            _add_slope(slopes, _RD if k else _AD, axes, k, k, 0.5 if k else 1.0)
            if k:
                _add_slope(slopes, _TILT + k - 1, axes, np.intp(0), k, 1 / (high - value))
        for row in range(_TILT):
            variance = _covariance_of(slopes, row, row, covariance)
            bars[row, v] = _deviation(variance, _WIDEST_FA_SD if row == _FA else _WIDEST_SD)
        one, other = np.intp(_TILT), np.intp(_TILT + 1)
        bars[_TILT, v] = _cone(
            _covariance_of(slopes, one, one, covariance),
            _covariance_of(slopes, other, other, covariance),
            _covariance_of(slopes, one, other, covariance),
        )
