"""Mappings of points from one named space to another: affine, a displacement field, or a chain of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import overload

import numpy as np

from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.linear import values_at
from restore_nipype.core.spatial.points import mapped

_NEWTON_STEPS = 30
_INVERTED = 1e-4  # voxels


class Transform(ABC):
    """Takes points in mm from the space ``source`` to the same anatomy in the space ``target``.

    `resample` pulls an image the other way: from ``target`` onto a grid in ``source``.
    """

    source: str
    target: str

    @abstractmethod
    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Map (n, 3) points."""

    @abstractmethod
    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """Return the (n, 3, 3) derivatives of the mapped point (row) by the given one (column)."""

    @property
    @abstractmethod
    def inverse(self) -> "Transform":
        """The mapping from ``target`` to ``source``."""

    def then(self, later: "Transform") -> "Transform":
        """Return this mapping followed by one that begins where it ends."""
        return Chain(self, later)


def check_spaces(expected: str, found: str, what: str) -> None:
    """Refuse to mix two spaces, which would give a plausible image of the wrong place."""
    if expected != found:
        raise ValueError(f"{what} is in the space {found!r}, where {expected!r} is needed.")


@dataclass(frozen=True, eq=False)
class Affine(Transform):
    """A (4, 4) matrix on homogeneous points in mm, rigid or not."""

    matrix: np.ndarray
    source: str
    target: str

    @classmethod
    def between(cls, source: Grid, target: Grid) -> "Affine":
        """Return the mapping that takes two grids' headers at their word."""
        return cls(np.eye(4), source.space, target.space)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return mapped(self.matrix, points)

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.matrix[:3, :3], (len(points), 3, 3))

    @property
    def inverse(self) -> "Affine":
        return Affine(np.linalg.inv(self.matrix), self.target, self.source)

    @overload
    def then(self, later: "Affine") -> "Affine": ...
    @overload
    def then(self, later: Transform) -> Transform: ...
    def then(self, later: Transform) -> Transform:
        if not isinstance(later, Affine):
            return super().then(later)
        check_spaces(self.target, later.source, "The start of the later transform")
        return Affine(later.matrix @ self.matrix, self.source, later.target)


class Chain(Transform):
    """One transform after another."""

    def __init__(self, first: Transform, second: Transform) -> None:
        check_spaces(first.target, second.source, "The start of the later transform")
        self.first, self.second, self.source, self.target = first, second, first.source, second.target

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.second(self.first(points))

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        return self.second.jacobian(self.first(points)) @ self.first.jacobian(points)

    @property
    def inverse(self) -> Transform:
        return Chain(self.second.inverse, self.first.inverse)


class DisplacementField(Transform):
    """Adds to each point a displacement that is interpolated linearly, and none beyond the grid, as in ITK.

    Args:
        displacements: (i, j, k, 3) in mm, along the axes of the space and not of the grid.
        grid: In the source space.
    """

    def __init__(self, displacements: np.ndarray, grid: Grid, target: str) -> None:
        self.displacements: np.ndarray = np.ascontiguousarray(displacements, np.float32)
        self.grid, self.source, self.target = grid, grid.space, target

    @classmethod
    def of(cls, transform: Transform, grid: Grid) -> "DisplacementField":
        """Sample any transform on a grid in its source space."""
        check_spaces(transform.source, grid.space, "The grid")
        points = grid.points()
        return cls((transform(points) - points).reshape(*grid.shape, 3), grid, transform.target)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return points + self._at(self.displacements, points) * self._covers(points)[:, None]

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        slopes = self._at(self._slopes, points) * self._covers(points)[:, None]
        return np.eye(3) + slopes.reshape(-1, 3, 3)

    @property
    def inverse(self) -> Transform:
        return _InverseField(self)

    def origins(self, points: np.ndarray) -> np.ndarray:
        """Return the (n, 3) points that are mapped to these, by Newton's method from the best affine."""
        origins, open_ = self._overall.inverse(points), np.arange(len(points))
        for _ in range(_NEWTON_STEPS):
            now = origins[open_]
            misses = points[open_] - now - self._at(self.displacements, now)
            jacobians = np.eye(3) + self._at(self._slopes, now).reshape(-1, 3, 3)
            origins[open_] += np.linalg.solve(jacobians, misses[..., None])[..., 0]
            open_ = open_[np.abs(misses).max(1) > _INVERTED * self.grid.voxel_sizes.min()]
        return np.where(self._covers(origins)[:, None], origins, points)

    @cached_property
    def _slopes(self) -> np.ndarray:
        to_indices = np.linalg.inv(self.grid.affine[:3, :3]).astype(np.float32)
        by_index = np.stack(np.gradient(self.displacements, axis=(0, 1, 2)), -1)
        return (by_index.reshape(-1, 3) @ to_indices).reshape(*self.grid.shape, 9)

    @cached_property
    def _overall(self) -> Affine:
        points, matrix = self.grid.points(), np.eye(4)
        design = np.c_[points, np.ones(len(points))]
        matrix[:3] += np.linalg.lstsq(design, self.displacements.reshape(-1, 3), rcond=None)[0].T
        return Affine(matrix, self.source, self.target)

    def _covers(self, points: np.ndarray) -> np.ndarray:
        return self.grid.contains(self.grid.indices(points))

    def _at(self, vectors: np.ndarray, points: np.ndarray) -> np.ndarray:
        return values_at(Image(vectors, self.grid), points)


class _InverseField(Transform):
    def __init__(self, field: DisplacementField) -> None:
        self._field, self.source, self.target = field, field.target, field.source

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._field.origins(points)

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.inv(self._field.jacobian(self(points)))

    @property
    def inverse(self) -> Transform:
        return self._field
