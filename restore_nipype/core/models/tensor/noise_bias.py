"""FA, AD and RD whose mean over many voxels is that of the true tensors.

Noise in the five components of a tensor's anisotropic part adds to its size, and spreads its eigenvalues.
In units of that noise, both biases depend on the true eigenvalues alone. So a correction, as a function of
the estimated eigenvalues, can be fitted once to simulated draws: by least squares on the bias that it leaves,
with a penalty on the scatter that it adds.

No function is unbiased at zero anisotropy. This one leaves under a tenth of the noise from a size of 0.75
up, and 0.55 at zero, where the plain estimate has 2.1. A single value may be negative.
"""

from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from restore_nipype.core.models.tensor.metrics import decompose

_IDENTITY, _COUNTS = np.array([1.0, 0, 0, 1, 0, 1]), np.array([1.0, 2, 2, 1, 2, 1])
_SIZES = np.r_[
    np.arange(0, 3, 0.25), 3, 3.5, 4, 5, 6, 8, 11, 16, 30
]  # of the true anisotropy, over the noise
_SHAPES = np.radians([0, 10, 20, 35, 55])  # 0 is a cylinder and 60 a disc; tissue is mostly nearer the first
_NOISIEST = 0.3  # of MD; noise alone then gives an FA of 0.45, and more would let a few voxels decide a mean
_DRAWS = 3000
_DEGREE, _HALFWAY = 6, 4.0  # of the polynomials in x / (x + halfway)
_SCATTER_COST = 0.005  # of a variance, against a squared bias: the two are equal in the mean of 200 voxels


def anisotropy_noise(covariances: np.ndarray) -> np.ndarray:
    """Return the (n,) SD of each component of the anisotropic part, from (n, 6, 6) covariances."""
    whole = np.einsum("nkk,k->n", covariances, _COUNTS)
    return np.sqrt(np.maximum(whole - covariances @ _IDENTITY @ _IDENTITY / 3, 0) / 5)


def unbiased_maps(tensors: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return (4, n) FA, MD, AD and RD of (n, 6) tensors with that `anisotropy_noise`, which may be 0."""
    values = decompose(tensors)[0]
    md = values.mean(1)
    unit = np.maximum(np.minimum(noise, _NOISIEST * md), 1e-30)
    deviations = (values - md[:, None]) / unit[:, None]
    plain, bases = _terms(deviations)
    size, excess = (
        unit * (each - basis @ fitted)
        for each, basis, fitted in zip(plain, bases, _corrections(), strict=True)
    )
    # Noise adds five variances to the squared size, and its correlation with the numerator two more.
    norm = np.sqrt(np.maximum(3 * md**2 + (plain[0] ** 2 - 7) * unit**2, md**2))
    fa = 1.5**0.5 * size / np.maximum(norm, 1e-30)
    return np.array([fa, md, md + excess, md - excess / 2])


def _terms(deviations: np.ndarray) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """Return the size and the largest of (n, 3) sorted deviations, and the basis of each one's correction."""

    def basis(x: np.ndarray) -> np.ndarray:
        nearness = _HALFWAY / (x + _HALFWAY)  # a correction fades as 1 / x
        return chebvander(2 * nearness - 1, _DEGREE) * nearness[:, None]

    size, largest = np.linalg.norm(deviations, axis=1), deviations[:, 0]
    of_size = basis(size)
    return (size, largest), (of_size, np.c_[of_size, basis(largest - deviations[:, 1])])


@cache
def _corrections() -> list[np.ndarray]:
    rng, equations = np.random.default_rng(0), [[0.0, 0.0], [0.0, 0.0]]
    for size in _SIZES:
        weight = min(size + 0.2, 1.2) ** 2  # the bias near zero cannot be removed, and must not bend the rest
        for shape in _SHAPES:
            true = size * (2 / 3) ** 0.5 * np.cos(shape - np.radians([0, 120, 240]))
            tensors = rng.normal(size=(_DRAWS, 6)) / np.sqrt(_COUNTS)
            tensors = np.vstack([tensors, -tensors])
            tensors[:, [0, 3, 5]] += true
            values = decompose(tensors)[0]
            plain, bases = _terms(values - values.mean(1, keepdims=True))
            for sums, each, basis, wanted in zip(equations, plain, bases, (size, true[0]), strict=True):
                columns = np.c_[basis, each - wanted]
                mean = columns.mean(0)
                moments = weight * np.outer(mean, mean) + _SCATTER_COST * np.cov(columns.T)
                sums[0], sums[1] = sums[0] + moments[:-1, :-1], sums[1] + moments[:-1, -1]
    return [np.linalg.solve(*sums) for sums in equations]
