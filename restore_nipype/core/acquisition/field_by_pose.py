"""How the off-resonance field in the head changes with the head's pose.

The field of the air in the head turns with the main magnet's, not with the head, and the shim stays with the
scanner. To first order, each way of moving adds a smooth field of its own, in proportion to its amount.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.polynomial import chebyshev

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
        along, factors, slopes = self._factors(points, axis)
        parts = [factor[degrees] for factor, degrees in zip(factors, DEGREES.T, strict=True)]
        across = parts[along - 1] * parts[along - 2]
        return across * parts[along], across * slopes[DEGREES[:, along]]

    def on_grid(self, grid: Grid, axis: int, step_mm: float) -> np.ndarray:
        """Return (*grid, ways, 2): each field, and its change over a step along an axis of the positions."""
        key = grid.shape, grid.affine.tobytes(), axis, step_mm
        if key not in self._on_grids:
            planes = grid.points().reshape(grid.shape[0], -1, 3)
            fields = np.array([self._at(points, axis) for points in planes]) * np.array([1, step_mm], "f4")
            self._on_grids[key] = fields.reshape(*grid.shape, -1, 2)
        return self._on_grids[key]

    def _at(self, points: np.ndarray, axis: int) -> np.ndarray:
        return np.stack(
            [terms.T @ self.coefficients.T.astype(np.float32) for terms in self.terms(points, axis)], -1
        )

    def _factors(self, points: np.ndarray, axis: int) -> tuple[int, np.ndarray, np.ndarray]:
        """Return the cube's axis along ``axis``, the (3, degrees, n) polynomials, and that one's slopes."""
        places, along = (
            self.frame[:, :3] @ points.T + self.frame[:, 3:],
            int(np.abs(self.frame[:, axis]).argmax()),
        )
        factors = chebyshev.chebvander(np.clip(places, -1, 1).astype(np.float32), _DEGREE).swapaxes(1, 2)
        per_mm = (self.frame[along, axis] * (np.abs(places[along]) < 1)).astype(np.float32)
        return along, factors, _SLOPES.T @ factors[along] * per_mm
