"""FA, AD and RD whose mean over many voxels is that of the true tensors.

Noise in the five components of a tensor's anisotropic part adds to its size, and spreads its eigenvalues.
In units of that noise, both biases depend on the true eigenvalues, and a little on how unevenly the five
were measured: noise along the anisotropy itself adds nothing to its size. So a correction, as a function of
the estimates, can be fitted once to simulated draws: by least squares on the bias that it leaves, with a
penalty on the scatter that it adds.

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
_TO_FIVE = _ANISOTROPIC * np.sqrt(_COUNTS)  # from a tensor's six components
_NOISIEST = 0.3  # of MD; noise alone then gives an FA of 0.45, and more would let a few voxels decide a mean

# The simulated draws. Sizes are of the true anisotropy, over the noise.
_SIZES = np.r_[np.arange(0.25, 3, 0.25), 3, 3.5, 4, 5, 6, 8, 11, 16, 30]
_SHAPES = np.radians([3, 18, 45])  # 0 is a cylinder and 60 a disc; tissue is mostly nearer the first
# The spread of the logs of the five variances, and a further factor on that along the true anisotropy.
_NOISES = ((0.0, 1.0), (0.3, 1.6), (0.6, 0.5), (0.3, 4.0), (1.0, 1.0))
_SCHEMES, _DRAWS = 50, 30
_DEGREE, _HALFWAY = 6, 4.0  # of the polynomials in x / (x + halfway)
_SCATTER_COST = 0.003  # of a variance, against a squared bias: the two are equal in the mean of 330 voxels


def anisotropy_noise(tensors: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n,) RMS noise of the anisotropic part's five components, from (n, 6, 6) covariances.

    With it comes its (n, 2) unevenness: the squared coefficient of variation of the principal variances, and
    the share by which the variance along each (n, 6) tensor's own anisotropy exceeds their mean.
    """
    return _noise_of(tensors @ _TO_FIVE.T, _TO_FIVE @ covariances @ _TO_FIVE.T)


def _noise_of(parts: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    variance = np.maximum(np.einsum("...kk->...", covariances) / 5, 0)
    spread = np.einsum("...jk,...jk->...", covariances, covariances) / np.maximum(5 * variance**2, 1e-300)
    along = np.einsum("...j,...jk,...k->...", parts, covariances, parts)
    along /= np.maximum((parts**2).sum(-1) * variance, 1e-300)
    return np.sqrt(variance), np.stack(np.broadcast_arrays(np.clip(spread - 1, 0, 1.5), along - 1), -1)


def unbiased_maps(tensors: np.ndarray, noise: np.ndarray, unevenness: np.ndarray) -> np.ndarray:
    """Return (4, n) FA, MD, AD and RD of (n, 6) tensors with that `anisotropy_noise`, which may be 0."""
    values = decompose(tensors)[0].T.copy()
    md = values.mean(0)
    unit = np.maximum(np.minimum(noise, _NOISIEST * md), 1e-30)
    plain, bases = _terms((values - md) / unit, unevenness)
    size, excess = (unit * (plain[k] - _corrections()[k] @ bases[k]) for k in range(2))
    # Noise adds five variances to the squared size, and its correlation with the numerator two more.
    norm = np.sqrt(3 * md**2 + (plain[0] ** 2 - 7) * unit**2 + 1e-50)
    return np.array([1.5**0.5 * size / norm * (md > 0), md, md + excess, md - excess / 2])


def _terms(deviations: np.ndarray, unevenness: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the size and the largest of (3, n) sorted deviations, and each one's (terms, n) basis."""

    def basis(x: np.ndarray) -> np.ndarray:
        nearness = _HALFWAY / (x + _HALFWAY)  # a correction fades as 1 / x
        return chebvander(2 * nearness - 1, _DEGREE).T * nearness

    size, largest = np.linalg.norm(deviations, axis=0), deviations[0]
    of_size = basis(size)
    terms = np.vstack([of_size, *(of_size * each for each in unevenness.T), basis(largest - deviations[1])])
    return [size, largest], [terms[: 3 * len(of_size)], terms]


def _draw(true: np.ndarray, spread: float, along: float, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Return (n, 6) estimates of a (5,) anisotropy in unit noise, in opposite pairs, and their unevenness."""
    stretch = np.eye(5) + (along**0.5 - 1) * np.outer(true, true) / (true @ true)
    axes = np.linalg.qr(rng.normal(size=(_SCHEMES, 5, 5)))[0]
    roots = stretch @ (axes * np.exp(spread / 2 * rng.normal(size=(_SCHEMES, 1, 5))))
    roots *= 5**0.5 / np.linalg.norm(roots, axis=(1, 2), keepdims=True)
    noise = rng.normal(size=(_SCHEMES, _DRAWS, 5)) @ roots.swapaxes(1, 2)
    parts = true + np.concatenate([noise, -noise], 1)
    unevenness = _noise_of(parts, (roots @ roots.swapaxes(1, 2))[:, None])[1]
    return parts.reshape(-1, 5) @ _ANISOTROPIC / np.sqrt(_COUNTS), unevenness.reshape(-1, 2)


@cache
def _corrections() -> list[np.ndarray]:
    rng, moments = np.random.default_rng(0), np.zeros(1)
    for size, shape, noise in product(_SIZES, _SHAPES, _NOISES):
        weight = min(size, 1.0) ** 2  # the bias near zero cannot be removed, and must not bend the rest
        true = size * (2 / 3) ** 0.5 * np.cos(shape - np.radians([0, 120, 240]))
        tensors, unevenness = _draw(_TO_FIVE[:, [0, 3, 5]] @ true, *noise, rng)
        plain, bases = _terms(decompose(tensors)[0].T.copy(), unevenness)
        rows = np.vstack([bases[1], plain[0] - size, plain[1] - true[0]])
        mean = rows.mean(1)
        products = rows @ rows.T / rows.shape[1]
        moments = moments + (weight - _SCATTER_COST) * np.outer(mean, mean) + _SCATTER_COST * products
    return [np.linalg.solve(moments[:n, :n], moments[:n, k - 2]) for k, n in enumerate(map(len, bases))]
