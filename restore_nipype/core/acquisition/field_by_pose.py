"""How the off-resonance field in the head changes with the head's pose.

The field of the air in the head turns with the main magnet's, not with the head, and the shim stays with the
scanner. To first order, each way of moving adds a smooth field of its own, in proportion to its amount.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.polynomial import chebyshev

from restore_nipype.core.lanes import WIDE, load_wide, store_wide
from restore_nipype.core.parallel import for_kernel, kernel
from restore_nipype.core.spatial.grid import Grid

_DEGREE = 8  # follows nine tenths of the change, which is steep above the sinuses and the ears
DEGREES = np.array(
    [(i, j, n - i - j) for n in range(_DEGREE + 1) for i in range(n, -1, -1) for j in range(n - i, -1, -1)]
)
_SLOPES = np.pad(chebyshev.chebder(np.eye(_DEGREE + 1)), ((0, 1), (0, 0))).astype(np.float32)


@dataclass(frozen=True, eq=False)
class FieldByPose:
    """For each way of moving, a sum of products of Chebyshev polynomials of ``frame @ [position, 1]``.

    Attributes:
        frame: (3, 4), from mm in the head to a cube from -1 to 1. Beyond it, the fields are held.
        movements: (ways, 3, 4). The amount of each is its inner product with a pose less the identity.
        coefficients: (ways, terms) in Hz, for the rows of ``DEGREES``.
    """

    frame: np.ndarray
    movements: np.ndarray
    coefficients: np.ndarray
    _on_grids: dict[tuple[object, ...], np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def amounts(self, poses: np.ndarray) -> np.ndarray:
        """Return the (..., ways) amounts in (..., 4, 4) poses from the scanner to the head."""
        return np.tensordot((poses - np.eye(4))[..., :3, :], self.movements, ((-2, -1), (1, 2)))

    def in_frame(self, change: np.ndarray) -> "FieldByPose":
        """Return it for axes reordered and flipped by a (4, 4) signed permutation."""
        return replace(
            self, frame=self.frame @ change.T, movements=change[:3, :3] @ self.movements @ change.T
        )

    def terms(self, points: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the (terms, n) products at (n, 3) points, and their change a mm along an axis."""
        places, along = self.frame[:, :3] @ points.T + self.frame[:, 3:], self._along(axis)
        factors = chebyshev.chebvander(np.clip(places, -1, 1).astype(np.float32), _DEGREE).swapaxes(1, 2)
        per_mm = (self.frame[along, axis] * (np.abs(places[along]) < 1)).astype(np.float32)
        slopes = _SLOPES.T @ factors[along] * per_mm
        parts = [factor[degrees] for factor, degrees in zip(factors, DEGREES.T, strict=True)]
        across = parts[along - 1] * parts[along - 2]
        return across * parts[along], across * slopes[DEGREES[:, along]]

    def on_grid(self, grid: Grid, axis: int, step_mm: float) -> np.ndarray:
        """Return (*grid, ways, 2): each field, and its change over a step along an axis of the positions."""
        key, along = (grid.shape, grid.affine.tobytes(), axis, step_mm), self._along(axis)
        if key not in self._on_grids:
            # A slope is a sum of the same products.
            others = np.delete(DEGREES, along, 1)
            to_slope = _SLOPES[np.ix_(*[DEGREES[:, along]] * 2)] * (others == others[:, None]).all(2)
            slopes = self.coefficients @ to_slope.T * self.frame[along, axis] * step_mm
            fields = np.empty((*grid.shape, len(slopes), 2), np.float32)
            both = np.stack([self.coefficients, slopes], 1).reshape(-1, len(DEGREES))
            _evaluate(for_kernel(self.frame @ grid.affine, float), along, for_kernel(both), fields)
            self._on_grids[key] = fields
        return self._on_grids[key]

    def _along(self, axis: int) -> int:
        """Return the cube's axis that runs along one of the positions'."""
        return int(np.abs(self.frame[:, axis]).argmax())


@kernel
def _evaluate(to_cube: np.ndarray, along: int, coefficients: np.ndarray, fields: np.ndarray) -> None:
    """Fill `FieldByPose.on_grid`'s array, from the coefficients of each field and its slope in turn."""
    depth, height, width = fields.shape[:3]
    flat, n = fields.reshape(depth * height * width, len(coefficients)), _DEGREE + 1
    factors, products = np.ones((3, n, WIDE), np.float32), np.empty((len(DEGREES), WIDE), np.float32)
    sums, is_inside = np.empty((len(coefficients), WIDE), np.float32), np.empty((3, WIDE), np.bool_)
    for first in range(0, len(flat), WIDE):
        for lane in range(WIDE):
            line, k = divmod(first + lane, width)
            i, j = divmod(line, height)
            for axis in range(3):
                place = to_cube[axis, 0] * i + to_cube[axis, 1] * j + to_cube[axis, 2] * k + to_cube[axis, 3]
                factors[axis, 1, lane], is_inside[axis, lane] = min(max(place, -1.0), 1.0), abs(place) < 1
        for start in range(0, 3 * n, n):
            for row in range(start + 2, start + n):
                twice = 2 * load_wide(factors, start + 1) * load_wide(factors, row - 1)
                store_wide(factors, row, twice - load_wide(factors, row - 2))
        for term in range(len(DEGREES)):
            across = load_wide(factors, DEGREES[term, 0]) * load_wide(factors, n + DEGREES[term, 1])
            store_wide(products, term, across * load_wide(factors, 2 * n + DEGREES[term, 2]))
        for row in range(len(coefficients)):
            total = coefficients[row, 0] * load_wide(products, 0)
            for term in range(1, len(DEGREES)):
                total += coefficients[row, term] * load_wide(products, term)
            store_wide(sums, row, total)
        for lane in range(min(WIDE, len(flat) - first)):
            for row in range(len(coefficients)):
                flat[first + lane, row] = sums[row, lane] if row % 2 == 0 or is_inside[along, lane] else 0
