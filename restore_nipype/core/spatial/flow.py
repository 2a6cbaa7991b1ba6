"""Diffeomorphisms as the flow of a stationary velocity field (Arsigny et al., 2006), followed by an affine.

The inverse is the flow of the negated field, and the mean of several is the flow of their mean field.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np

from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.linear import interpolated, values_at
from restore_nipype.core.spatial.transform import Affine, Transform

_FIRST_STEP = 0.125  # voxels; scaling and squaring is exact in the limit of small steps
_REFINEMENTS = 3  # of an inverse; each takes off about nine tenths of its error


def exponential(velocity: Image) -> Image:
    """Return the displacements, (i, j, k, 3) in mm, of following an (i, j, k, 3) velocity for unit time."""
    axes = velocity.grid.affine[:3, :3].astype(np.float32)
    steps = velocity.data.reshape(-1, 3) @ np.linalg.inv(axes).T
    squarings = int(np.ceil(np.log2(max(np.abs(steps).max() / _FIRST_STEP, 1))))
    steps, indices = steps / 2**squarings, np.indices(velocity.grid.shape, float).reshape(3, -1).T.copy()
    for _ in range(squarings):
        steps = steps + interpolated(steps.reshape(velocity.data.shape), indices + steps)
    return Image((steps @ axes.T).reshape(velocity.data.shape), velocity.grid)


def slopes_of(displacements: Image) -> np.ndarray:
    """Return the (i, j, k, 3, 3) derivatives of displacements (row) by position (column)."""
    by_index = np.stack(np.gradient(displacements.data, axis=(0, 1, 2)), -1)
    to_indices = np.linalg.inv(displacements.grid.affine[:3, :3]).astype(np.float32)
    return (by_index.reshape(-1, 3) @ to_indices).reshape(by_index.shape)


def least_jacobians(displacements: Image) -> np.ndarray:
    """Return each cell's least Jacobian determinant at any corner. It is positive without a fold."""
    axes = displacements.grid.affine[:3, :3].astype(np.float32)
    steps = displacements.data @ np.linalg.inv(axes).T
    edges = [np.diff(steps, axis=axis) + np.eye(3, dtype=np.float32)[axis] for axis in range(3)]
    ends, whole = (slice(None, -1), slice(1, None)), slice(None)
    corners = (
        (np.cross(edges[0][whole, j, k], edges[1][i, whole, k]) * edges[2][i, j, whole]).sum(-1)
        for i, j, k in product(ends, repeat=3)
    )
    return reduce(np.minimum, corners)


@dataclass(frozen=True, eq=False)
class Flow(Transform):
    """Follows a velocity field within the source space, and then applies an affine.

    Attributes:
        velocity: (i, j, k, 3) in mm, along the axes of the source space. Its edge is continued.
        affine: From the source space to the target.
    """

    velocity: Image
    affine: Affine

    def __post_init__(self) -> None:
        object.__setattr__(self, "source", self.affine.source)
        object.__setattr__(self, "target", self.affine.target)

    @classmethod
    def of(cls, affine: Affine) -> "Flow":
        """Return an affine as a flow that is at rest."""
        return cls(
            Image(np.zeros((2, 2, 2, 3), np.float32), Grid((2, 2, 2), np.eye(4), affine.source)), affine
        )

    @cached_property
    def displacements(self) -> Image:
        return exponential(self.velocity)

    @cached_property
    def _jacobians(self) -> Image:
        linear, grid = self.affine.matrix[:3, :3].astype(np.float32), self.velocity.grid
        flat = slopes_of(self.displacements).reshape(-1, 9) @ np.kron(linear, np.eye(3, dtype=np.float32)).T
        return Image((flat + linear.ravel()).reshape(*grid.shape, 9), grid)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.affine(points + values_at(self.displacements, points))

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        return values_at(self._jacobians, points).reshape(-1, 3, 3).astype(float)

    @property
    def inverse(self) -> Transform:
        return _InverseFlow(self)


class _InverseFlow(Transform):
    def __init__(self, flow: Flow) -> None:
        self._flow, self.source, self.target = flow, flow.target, flow.source
        self._back = exponential(Image(-flow.velocity.data, flow.velocity.grid))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        def back(each: np.ndarray) -> np.ndarray:
            return each + values_at(self._back, each)

        # The two flows are sampled on a coarse grid, so they undo each other only roughly.
        origins = first = back(self._flow.affine.inverse(points))
        for _ in range(_REFINEMENTS):
            origins = origins + first - back(origins + values_at(self._flow.displacements, origins))
        return origins

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.inv(self._flow.jacobian(self(points)))

    @property
    def inverse(self) -> Transform:
        return self._flow
