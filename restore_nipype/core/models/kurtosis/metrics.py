"""The maps that follow from the two tensors, with their slopes by the 21 components, for error bars.

The apparent kurtosis along g is K = V(g) / D(g)². MK is its mean over the sphere, AK its value along the
principal direction of D, and RK its mean over the circle across that.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from restore_nipype.core.models.kurtosis.scheme import COUNTS, D, V, quartics
from restore_nipype.core.models.tensor.metrics import decompose

SCALARS = ("mk", "ak", "rk", "kfa", "fa", "md")
_ROWS, _COLUMNS = np.triu_indices(3)
_PAIR_COUNTS = 2.0 - (_ROWS == _COLUMNS)
# The two isotropic tensors, whose value is 1 along every direction.
_UNIT_D, _UNIT_V = 1.0 * (_ROWS == _COLUMNS), np.r_[np.ones(3), np.zeros(6), np.full(3, 1 / 3), np.zeros(3)]
_SLOWEST = 0.02  # of MD; along a slower direction K would be a ratio of two errors
_NUDGE = 1e-7  # radians
_WIDEST_TILT = 1 / 3  # radians²; the variance of a direction that noise alone chooses
_TINY = 1e-30


def quadrature(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (n, 3) directions, and the weights that give an even function's mean over the sphere."""
    from scipy.integrate import lebedev_rule  # slow to import, and most runs fit no kurtosis

    points, weights = lebedev_rule(order)
    is_upper = points.T @ [1, np.e, np.pi**2] > 0  # no point lies in this plane
    return points.T[is_upper], weights[is_upper] / weights[is_upper].sum()


def products(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the (..., 6) factors of D's components in ``one @ D @ other``."""
    both = one[..., _ROWS] * other[..., _COLUMNS] + one[..., _COLUMNS] * other[..., _ROWS]
    return both * (_PAIR_COUNTS / 2)


@cache
def _sphere() -> tuple[np.ndarray, ...]:
    """Return the weights of directions, their factors of D and of V, and (3 x 15, 15) turns.

    Those say how V changes, as seen from directions that turn about x, y and z.
    """
    directions, weights = quadrature(29)  # good to 0.1% of MK up to an FA of 0.87
    of_v = quartics(directions)
    changes = [
        (quartics(directions + _NUDGE * np.cross(axis, directions)) - of_v) / _NUDGE for axis in np.eye(3)
    ]
    return weights, products(directions, directions), of_v, np.vstack(np.linalg.pinv(of_v) @ changes)


class _Path(NamedTuple):
    """Directions in D's own frame, and a few nodes whose values of a quartic give those along them all."""

    directions: np.ndarray
    nodes: np.ndarray
    from_nodes: np.ndarray

    @classmethod
    def of(cls, directions: np.ndarray, step: int) -> "_Path":
        nodes = directions[::step]
        return cls(directions, nodes, quartics(directions) @ np.linalg.pinv(quartics(nodes)))


_ANGLES = np.arange(30) * np.pi / 30
_AXIS, _CIRCLE = _Path.of(np.eye(3)[:1], 1), _Path.of(np.c_[0 * _ANGLES, np.cos(_ANGLES), np.sin(_ANGLES)], 6)


def scalar_maps(params: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, 6) `SCALARS` of (n, 21) components with a positive MD, and their (n, 6, 21) slopes.

    The (n, 6, 6) covariances of D bound the slopes of AK and RK, where noise chooses the principal direction.
    """
    values, slopes = np.empty((len(params), len(SCALARS))), np.zeros((len(params), len(SCALARS), 21))
    values[:, 5], slopes[:, 5, D] = params[:, D] @ _UNIT_D / 3, _UNIT_D / 3
    values[:, 4], slopes[:, 4, D] = _anisotropy(params[:, D], _UNIT_D, _PAIR_COUNTS, 1.5)
    values[:, 3], slopes[:, 3, V] = _anisotropy(params[:, V], _UNIT_V, COUNTS, 1.0)
    slowest = _SLOWEST * values[:, 5:]

    weights, of_d, of_v, turns = _sphere()
    inverse = 1 / np.maximum(params[:, D] @ of_d.T, slowest)
    by_v = inverse * inverse * weights
    shares = by_v * (params[:, V] @ of_v.T)
    values[:, 0] = shares.sum(1)
    slopes[:, 0, D], slopes[:, 0, V] = -2 * (shares * inverse) @ of_d, by_v @ of_v

    eigenvalues, axes = decompose(np.ascontiguousarray(params[:, D]))
    tilts = _tilts(eigenvalues, axes, covariances)
    turned = (params[:, V] @ turns.T).reshape(-1, 3, 15)
    for k, path in ((1, _AXIS), (2, _CIRCLE)):
        inverse = 1 / np.maximum(eigenvalues @ path.directions.T**2, slowest)
        values[:, k], by_d, slopes[:, k, V] = _mean_along(params[:, V], axes, path, inverse)
        # The path turns with the principal direction, which leaves D along it as it is to first order.
        torques = np.einsum("vak,vk->va", turned, slopes[:, k, V])
        slopes[:, k, D] = by_d + np.einsum("va,vak->vk", torques, tilts)
    return values, slopes


def _anisotropy(
    tensors: np.ndarray, unit: np.ndarray, counts: np.ndarray, factor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the size of the anisotropic part over that of the whole, as in FA, and its slopes."""
    rest = tensors - np.outer(tensors @ (unit * counts) / (unit**2 @ counts), unit)
    whole = tensors**2 @ counts + _TINY
    share = rest**2 @ counts / whole
    value = np.sqrt(factor * share)
    slopes = factor * counts * (rest - share[:, None] * tensors) / (value * whole + _TINY)[:, None]
    return np.minimum(value, 1), slopes


def _tilts(eigenvalues: np.ndarray, axes: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Return the (n, 3, 6) slopes of the rotation vector by which the principal direction turns."""
    shears = products(axes[:, :1], axes[:, 1:])
    variances = np.abs(np.einsum("vki,vki->vk", shears @ covariances, shears))
    gaps = np.sqrt((eigenvalues[:, :1] - eigenvalues[:, 1:]) ** 2 + variances / _WIDEST_TILT + _TINY)
    return np.cross(axes[:, :1], axes[:, 1:]).swapaxes(1, 2) @ (shears / gaps[..., None])


def _mean_along(v: np.ndarray, axes: np.ndarray, path: _Path, inverse: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the mean K along a path that is held still, and its slopes by D and by V.

    ``inverse`` is 1 / D along each of its directions.
    """
    weights, nodes = inverse * inverse / len(path.directions), path.nodes @ axes
    factors = quartics(nodes)
    shares = weights * (np.einsum("vmk,vk->vm", factors, v) @ path.from_nodes.T)
    by_d = -2 * np.einsum("vm,vmk->vk", (shares * inverse) @ path.from_nodes, products(nodes, nodes))
    return shares.sum(1), by_d, np.einsum("vm,vmk->vk", weights @ path.from_nodes, factors)
