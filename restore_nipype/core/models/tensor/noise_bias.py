"""FA, AD and RD whose mean over many voxels is that of the true tensors.

Noise in the five components of a tensor's anisotropic part adds to its size, and spreads its eigenvalues.
In units of that noise, both biases depend on the true eigenvalues, and a little on how unevenly the five
were measured. So a correction, as a function of the estimates, can be fitted once to simulated draws: by
least squares on the bias that it leaves, with a penalty on the scatter that it adds.

No function is unbiased at zero anisotropy. This one leaves under a tenth of the noise from a size of 0.8
up, and 0.6 at zero, where the plain estimate has 2.1. A single value may be negative.
"""

from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import null_space

from restore_nipype.core.models.tensor.metrics import decompose

_IDENTITY, _COUNTS = np.array([1.0, 0, 0, 1, 0, 1]), np.array([1.0, 2, 2, 1, 2, 1])
_ANISOTROPIC = null_space(_IDENTITY[None]).T  # (5, 6), orthonormal
_NOISIEST = 0.3  # of MD; noise alone then gives an FA of 0.45, and more would let a few voxels decide a mean

# The simulated draws. Sizes are of the true anisotropy, over the noise.
_SIZES = np.r_[np.arange(0.25, 3, 0.25), 3, 3.5, 4, 5, 6, 8, 11, 16, 30]
_SHAPES = np.radians([0, 10, 20, 35, 55])  # 0 is a cylinder and 60 a disc; tissue is mostly nearer the first
_SPREADS = (0.0, 0.5, 1.0)  # of the logs of the five variances
_SCHEMES, _DRAWS = 50, 30
_DEGREE, _HALFWAY = 6, 4.0  # of the polynomials in x / (x + halfway)
_SCATTER_COST = 0.003  # of a variance, against a squared bias: the two are equal in the mean of 330 voxels


def anisotropy_noise(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n,) RMS noise of the anisotropic part's five components, from (n, 6, 6) covariances.

    With it comes its unevenness: the squared coefficient of variation of the principal variances.
    """
    change = _ANISOTROPIC * np.sqrt(_COUNTS)
    own = change @ covariances @ change.T
    variance = np.maximum(np.einsum("nkk->n", own) / 5, 0)
    squares = np.einsum("njk,njk->n", own, own) / 5
    return np.sqrt(variance), np.clip(squares / np.maximum(variance**2, 1e-300) - 1, 0, 1.5)


def unbiased_maps(tensors: np.ndarray, noise: np.ndarray, unevenness: np.ndarray) -> np.ndarray:
    """Return (4, n) FA, MD, AD and RD of (n, 6) tensors with that `anisotropy_noise`, which may be 0."""
    values = decompose(tensors)[0]
    md = values.mean(1)
    unit = np.maximum(np.minimum(noise, _NOISIEST * md), 1e-30)
    plain, bases = _terms((values - md[:, None]) / unit[:, None], unevenness)
    size, excess = (unit * (plain[k] - bases[k] @ _corrections()[k]) for k in range(2))
    # Noise adds five variances to the squared size, and its correlation with the numerator two more.
    norm = np.sqrt(3 * md**2 + (plain[0] ** 2 - 7) * unit**2 + 1e-50)
    return np.array([1.5**0.5 * size / norm * (md > 0), md, md + excess, md - excess / 2])


def _terms(deviations: np.ndarray, unevenness: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the size and the largest of (n, 3) sorted deviations, and the basis of each one's correction."""

    def basis(x: np.ndarray) -> np.ndarray:
        nearness = _HALFWAY / (x + _HALFWAY)  # a correction fades as 1 / x
        return chebvander(2 * nearness - 1, _DEGREE) * nearness[:, None]

    size, largest = np.linalg.norm(deviations, axis=1), deviations[:, 0]
    of_size = basis(size)
    of_size = np.c_[of_size, of_size * unevenness[:, None]]
    return [size, largest], [of_size, np.c_[of_size, basis(largest - deviations[:, 1])]]


def _draw_noise(spread: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return (n, 6) anisotropic noise of unit size and its (n,) unevenness, in pairs of opposite sign."""
    variances = np.exp(spread * rng.normal(size=(_SCHEMES, 1, 5)))
    variances /= variances.mean(2, keepdims=True)
    axes = np.linalg.qr(rng.normal(size=(_SCHEMES, 5, 5)))[0].swapaxes(1, 2)
    noise = (
        (rng.normal(size=(_SCHEMES, _DRAWS, 5)) * np.sqrt(variances)) @ axes @ _ANISOTROPIC / np.sqrt(_COUNTS)
    )
    return np.concatenate([noise, -noise], 1).reshape(-1, 6), np.repeat(
        np.minimum(variances.var(2), 1.5), 2 * _DRAWS
    )


@cache
def _corrections() -> list[np.ndarray]:
    rng, moments = np.random.default_rng(0), [np.zeros(1), np.zeros(1)]
    for size, shape, spread in product(_SIZES, _SHAPES, _SPREADS):
        weight = min(size, 1.0) ** 2  # the bias near zero cannot be removed, and must not bend the rest
        true = size * (2 / 3) ** 0.5 * np.cos(shape - np.radians([0, 120, 240]))
        tensors, unevenness = _draw_noise(spread, rng)
        tensors[:, [0, 3, 5]] += true
        plain, bases = _terms(decompose(tensors)[0], unevenness)
        for k, wanted in enumerate((size, true[0])):
            columns = np.c_[bases[k], plain[k] - wanted]
            mean = columns.mean(0)
            moments[k] = moments[k] + weight * np.outer(mean, mean) + _SCATTER_COST * np.cov(columns.T)
    return [np.linalg.solve(each[:-1, :-1], each[:-1, -1]) for each in moments]
