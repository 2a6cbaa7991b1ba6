"""The images that a field is estimated from, each on a grid of its own, and their rigid alignment."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
from scipy import ndimage

from restore_nipype.core.acquisition.slice_timing import stripiness
from restore_nipype.core.registration.images import Registration
from restore_nipype.core.registration.pyramid import COARSE, FINE
from restore_nipype.core.spatial import splines
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.rigid import rigid_matrices

_MOST_AVERAGED = 3
_ROUGHER = 1.15  # times the smoothest volume's change from slice to slice: such a one moved, or lost signal
_NEARBY = 1.0  # voxels; the field of a head that lay further off was another


@dataclass(frozen=True, eq=False)
class PlacedImage:
    """A (slice, row, column) image, and the (4, 4) matrix from the head's voxel indices to its own."""

    data: np.ndarray
    from_head: np.ndarray

    def in_view(self, indices: np.ndarray) -> np.ndarray:
        """Tell which of the head's (n, 3) voxels the image shows."""
        return within(self.from_head[:3, :3] @ indices.T + self.from_head[:3, 3:], self.data.shape) > 0

    def blurred(self, voxels: np.ndarray) -> Self:
        """Blur by (3,) widths that are given in the head's voxels."""
        widths = np.linalg.norm(self.from_head[:3, :3] * voxels, axis=1)
        return replace(self, data=ndimage.gaussian_filter(self.data, widths, mode="nearest", truncate=3))


@dataclass(frozen=True, eq=False)
class EncodedImage(PlacedImage):
    """An echo-planar image, which a field displaces along ``phase_axis`` by ``voxels_per_hz``."""

    phase_axis: int
    voxels_per_hz: float

    @property
    def displacement(self) -> np.ndarray:
        """The (3,) displacement by 1 Hz, in the head's voxels."""
        return np.linalg.inv(self.from_head)[:3, self.phase_axis] * self.voxels_per_hz


def index_grid(places: list[np.ndarray]) -> np.ndarray:
    """Return the (4, n) homogeneous indices of a grid."""
    return np.stack(np.meshgrid(*places, 1.0, indexing="ij")).reshape(4, -1).astype(np.float32)


def within(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return 1 for (3, n) indices inside a grid, falling to 0 half a voxel beyond its last centres."""
    beyond = reduce(
        np.maximum,
        (np.abs(row - (size - 1) / 2) - (size - 1) / 2 for row, size in zip(places, shape, strict=False)),
    )
    return np.clip(1 - 2 * beyond, 0, 1)


class HeadFrame:
    """Rigid steps, in voxels at the head's radius, on the indices of a grid with this (3,) ``aspect``."""

    def __init__(self, image: np.ndarray, aspect: np.ndarray) -> None:
        indices = np.argwhere(image >= image.mean())
        self.aspect, self.centre = aspect, indices.mean(0)
        self.radius = max(float(np.sqrt((indices * aspect).var(0).sum() * 2 / 3)), 1.0)

    def matrix(self, steps: np.ndarray) -> np.ndarray:
        scale = np.diag([*self.aspect, 1])
        return (
            np.linalg.inv(scale)
            @ rigid_matrices(steps / np.repeat([1, self.radius], 3), self.centre * self.aspect)
            @ scale
        )

    def arms(self, grid: np.ndarray) -> np.ndarray:
        """Return the (3, n) offsets of indices from the centre, in radii."""
        return ((grid[:3] - self.centre[:, None]) * (self.aspect / self.radius)[:, None]).astype(np.float32)

    def columns(self, image: np.ndarray, places: list[np.ndarray], arms: np.ndarray) -> np.ndarray:
        """Return the (6, n) change of an image that is sampled on a grid, along each step."""
        steps = [(each[1] - each[0]) * size for each, size in zip(places, self.aspect, strict=True)]
        slopes = np.array(
            np.gradient(image.reshape([len(each) for each in places]), *steps), np.float32
        ).reshape(3, -1)
        return np.vstack([slopes, np.cross(arms, slopes, axis=0)])

    def size(self, matrix: np.ndarray) -> float:
        """Return by about how many voxels a matrix on indices moves the head."""
        points = np.c_[
            self.centre + np.vstack([np.eye(3), -np.eye(3)]) * self.radius / self.aspect, np.ones(6)
        ]
        return float(np.linalg.norm((points @ (matrix - np.eye(4)).T)[:, :3] * self.aspect, axis=1).mean())


def align_like_images(moving: np.ndarray, fixed: np.ndarray, aspect: np.ndarray) -> np.ndarray:
    """Return the matrix from the indices of ``fixed`` to those of the same place in ``moving``."""
    grid = Grid.centred(fixed.shape, aspect)
    match = Registration(Image(fixed, grid), "same", (COARSE, FINE)).find(Image(moving, grid))
    return np.linalg.inv(grid.affine) @ match.transform.matrix @ grid.affine


def stillest_mean(volumes: list[np.ndarray], aspect: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Average the b=0 volumes that moved least; return that and their numbers.

    The mean lies as the first of those does: of the smooth ones, the earliest in the list.
    """
    roughness = np.array([stripiness(volume) for volume in volumes])
    first, *others = np.flatnonzero(roughness <= _ROUGHER * roughness.min())[: 2 * _MOST_AVERAGED].tolist()
    total, chosen, frame = volumes[first].copy(), [first], HeadFrame(volumes[first], aspect)
    grid = index_grid([np.arange(size) for size in total.shape])
    for number in others:
        matrix = align_like_images(volumes[number], volumes[first], aspect)
        if frame.size(matrix) < _NEARBY:
            total += splines.sample(
                splines.spline_coefficients(volumes[number]), matrix.astype(np.float32) @ grid
            ).reshape(total.shape)
            chosen.append(number)
        if len(chosen) == _MOST_AVERAGED:
            break
    return total / len(chosen), chosen


def resampled(image: PlacedImage, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return an image on the head's grid, continued past its edges, and where it was in view."""
    places = image.from_head.astype(np.float32) @ index_grid([np.arange(size) for size in shape])
    values = splines.sample(splines.spline_coefficients(image.data), places)
    return values.reshape(shape), within(places, image.data.shape).reshape(shape) > 0


def unwarped(image: EncodedImage, hertz: np.ndarray) -> np.ndarray:
    """Return an image on the head's grid, corrected for a field there; 0 beyond its field of view."""
    places = image.from_head.astype(np.float32) @ index_grid([np.arange(size) for size in hertz.shape])
    places[image.phase_axis] += image.voxels_per_hz * hertz.ravel()
    stretch = 1 + np.tensordot(image.displacement.astype(np.float32), np.gradient(hertz), 1)
    values = splines.sample(splines.spline_coefficients(image.data), places) * (
        within(places, image.data.shape) > 0
    )
    return values.reshape(hertz.shape) * np.maximum(stretch, 0)


@dataclass(frozen=True, eq=False)
class FieldEstimate:
    """A field in Hz on the head's grid, and two images that it should bring to agree.

    Attributes:
        before: (2, slice, row, column), rigidly aligned.
        after: The same, corrected.
        agreement: Before and after, up to 1; None if there is only one image.
        head: Where the field is known.
    """

    hertz: np.ndarray
    before: np.ndarray
    after: np.ndarray
    agreement: tuple[float, float] | None
    head: np.ndarray
