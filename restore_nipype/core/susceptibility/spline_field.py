"""A smooth field as a cubic B-spline, and linear least squares for it.

Each term asks that ``residual + value * u + sum(slope[axis] * du/daxis) + columns @ extra`` vanish, where
``u`` is the change of the field. The prior is on the field's Laplacian, close to the bending energy that
topup uses (Andersson et al. 2003). Conjugate gradients solve it, at a few hundred operations a voxel each.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import ndimage

_MOST_STEPS = 25
_SETTLED = 0.03  # of the first residual of the normal equations


@dataclass(frozen=True)
class Term:
    """Arrays on the sampled grid, already multiplied by the root of their weights."""

    residual: np.ndarray
    value: np.ndarray
    slopes: dict[int, np.ndarray] = field(default_factory=dict)
    columns: np.ndarray | None = None  # (further unknowns, *grid)


def _along_each_axis(matrices: list[np.ndarray], array: np.ndarray) -> np.ndarray:
    """Multiply so that the largest array is touched least."""
    first, second, third = matrices
    if len(first) < first.shape[1]:
        array = (first @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])
        return (second @ array).reshape(-1, array.shape[2]).dot(third.T).reshape(len(first), len(second), -1)
    array = second @ array.reshape(-1, array.shape[2]).dot(third.T).reshape(*array.shape[:2], -1)
    return (first @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])


def _bases(places: np.ndarray, size: int, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the splines of one axis and their slopes. Knots lie symmetrically, so flips change nothing."""
    half = int(np.ceil((size - 1) / 2 / spacing)) + 1
    apart = (places[:, None] - (size - 1) / 2) / spacing - np.arange(-half, half + 1)
    outer, inner = np.maximum(2 - np.abs(apart), 0), np.maximum(1 - np.abs(apart), 0)
    slopes = -np.sign(apart) * (outer**2 - 4 * inner**2) / 2 / spacing
    return ((outer**3 - 4 * inner**3) / 6).astype(np.float32), slopes.astype(np.float32)


class SplineField:
    """Splines with ``knots`` voxels between them, sampled at every ``step``-th voxel of a grid.

    Args:
        aspect: (3,) voxel sizes over the in-plane one, so that the prior is the same in all directions.

    Attributes:
        places: The sampled indices along each axis.
    """

    def __init__(self, shape: tuple[int, ...], aspect: np.ndarray, knots: float, step: int = 1) -> None:
        spacings, steps = np.maximum(knots / aspect, 1), np.clip(np.rint(step / aspect), 1, step)
        self.places = [
            np.arange((size - 1) % each / 2, size, each) for size, each in zip(shape, steps, strict=True)
        ]
        self._values, self._slopes = map(list, zip(*map(_bases, self.places, shape, spacings), strict=True))
        self._whole = [
            _bases(np.arange(size), size, each)[0] for size, each in zip(shape, spacings, strict=True)
        ]
        self._curvatures = (spacings * aspect) ** -2.0
        self._voxels_per_knot = float(np.prod(spacings / steps))

    def coefficients(self, image: np.ndarray) -> np.ndarray:
        """Return the spline nearest to a field on the whole grid."""
        fits = []
        for basis in self._whole:
            bends = np.diff(np.eye(basis.shape[1]), 2, axis=0)
            fits.append(np.linalg.solve(basis.T @ basis + 1e-3 * bends.T @ bends, basis.T).astype(np.float32))
        return _along_each_axis(fits, image.astype(np.float32))

    def around_knots(self, image: np.ndarray) -> np.ndarray:
        """Return the mean of an image on the whole grid under each spline."""
        return _along_each_axis([basis.T / (basis.sum(0)[:, None] + 1e-9) for basis in self._whole], image)

    def whole(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the field at every voxel."""
        return _along_each_axis(self._whole, coefficients)

    def sampled(self, coefficients: np.ndarray, slope_axis: int | None = None) -> np.ndarray:
        """Return the field, or its change from voxel to voxel along an axis, at the sampled places."""
        return _along_each_axis(self._matrices(slope_axis), coefficients)

    def roughness(self, coefficients: np.ndarray, curvature: float) -> float:
        """Return the prior's cost, where ``curvature`` is the Laplacian's usual size."""
        return (
            self._voxels_per_knot
            / curvature**2
            * float((self._laplacian(coefficients) ** 2).sum(dtype=float))
        )

    def local_curvature(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the root mean square Laplacian around each coefficient."""
        return np.sqrt(ndimage.gaussian_filter(self._laplacian(coefficients) ** 2, 0.7))

    def solve(
        self,
        terms: list[Term],
        current: np.ndarray,
        curvature: float | np.ndarray,
        most_steps: int = _MOST_STEPS,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the changes of the ``current`` coefficients and of the further unknowns.

        ``curvature`` is the Laplacian's usual size: one number, or one for each coefficient.
        """
        stiffness, size = np.asarray(self._voxels_per_knot / curvature**2, np.float32), current.size
        columns = [term.columns.reshape(len(term.columns), -1) for term in terms if term.columns is not None]
        axes = sorted({axis for term in terms for axis in term.slopes})

        def gathered(images: list[np.ndarray], bent: np.ndarray) -> np.ndarray:
            total = self._gather(sum(term.value * image for term, image in zip(terms, images, strict=True)))
            for axis in axes:
                parts = (
                    term.slopes[axis] * image
                    for term, image in zip(terms, images, strict=True)
                    if axis in term.slopes
                )
                total += self._gather(sum(parts), axis)
            extra = sum(each @ image.ravel() for each, image in zip(columns, images, strict=False))
            return np.r_[
                (total + self._laplacian(stiffness * self._laplacian(bent), back=True)).ravel(),
                extra if columns else [],
            ]

        def normal(vector: np.ndarray) -> np.ndarray:
            change = vector[:size].reshape(current.shape).astype(np.float32)
            extra = vector[size:].astype(np.float32)
            value, slopes = self.sampled(change), {axis: self.sampled(change, axis) for axis in axes}
            images = [
                term.value * value + sum(term.slopes[axis] * slopes[axis] for axis in term.slopes)
                for term in terms
            ]
            for image, each in zip(images, columns, strict=False):
                image += (extra @ each).reshape(image.shape)
            return gathered(images, change)

        diagonal = self._gather(sum(term.value**2 for term in terms), power=2)
        for axis in axes:
            diagonal += self._gather(
                sum(term.slopes[axis] ** 2 for term in terms if axis in term.slopes), axis, 2
            )
        diagonal += stiffness * ((2 * self._curvatures.sum()) ** 2 + 2 * (self._curvatures**2).sum())
        scale = (
            1 / np.r_[diagonal.ravel(), sum((each**2).sum(1) for each in columns) + 1e-9 if columns else []]
        )

        left = -gathered([term.residual for term in terms], current)
        solution, direction = np.zeros_like(left), scale * left
        first = product = left @ direction
        for _ in range(most_steps):
            if product <= _SETTLED**2 * first:
                break
            pushed = normal(direction)
            length = product / (direction @ pushed)
            solution += length * direction
            left -= length * pushed
            product, before = left @ (scale * left), product
            direction = scale * left + product / before * direction
        return solution[:size].reshape(current.shape).astype(np.float32), solution[size:]

    def _matrices(self, slope_axis: int | None) -> list[np.ndarray]:
        return [(self._slopes if axis == slope_axis else self._values)[axis] for axis in range(3)]

    def _gather(self, image: Any, slope_axis: int | None = None, power: int = 1) -> np.ndarray:
        return _along_each_axis([matrix.T**power for matrix in self._matrices(slope_axis)], image)

    def _laplacian(self, array: np.ndarray, *, back: bool = False) -> np.ndarray:
        """Leave out each axis at its ends, so that a linear field costs nothing. ``back`` is the adjoint."""
        result = np.zeros_like(array)
        for axis, factor in enumerate(self._curvatures.astype(np.float32)):
            source, target = np.moveaxis(array, axis, 0), np.moveaxis(result, axis, 0)
            if back:
                inner = factor * source[1:-1]
                target[:-2] += inner
                target[2:] += inner
                target[1:-1] -= 2 * inner
            else:
                target[1:-1] += factor * (source[:-2] + source[2:] - 2 * source[1:-1])
        return result
