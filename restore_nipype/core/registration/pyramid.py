"""Shrunken images. Sizes count voxels across the head, so that a baby's is treated like an adult's."""

from dataclasses import replace
from functools import reduce

import numpy as np

from restore_nipype.core.spatial.grid import Image

COARSE, FINE = 12, 32  # voxels across the head
_FEWEST_VOXELS = 10  # along an axis; a slab is shrunk less
_BALL_WIDTH = 2 * (5 / 3) ** 0.5  # a ball's diameter over the RMS distance of its points from its centre


def head_of(image: Image) -> tuple[np.ndarray, float]:
    """Return the (3,) centre of the bright voxels, and their RMS distance from it, in mm."""
    centre, spread = image.grid.extent(image.data >= min(image.data.mean(), image.data.max()))
    return centre, max(spread, float(image.grid.voxel_sizes.min()))


def level_size(image: Image, voxels_across: float) -> float:
    """Return the voxel size in mm at which the head is so many voxels across."""
    return _BALL_WIDTH * head_of(image)[1] / voxels_across


def shrunk(image: Image, voxel_mm: float) -> Image:
    """Average blocks of about this size. Smaller sizes than its own change nothing."""
    data, grid = np.asarray(image.data, np.float32), image.grid
    most = np.maximum(np.array(grid.shape) // _FEWEST_VOXELS, 1)
    factors = np.clip(np.round(voxel_mm / grid.voxel_sizes), 1, most).astype(int)
    if (factors == 1).all():
        return image
    shape = np.array(grid.shape) // factors
    first = (np.array(grid.shape) - shape * factors) // 2
    for axis, (start, size, factor) in enumerate(zip(first, shape, factors, strict=True)):
        lines = np.moveaxis(data, axis, 0)[start : start + size * factor]
        data = np.moveaxis(
            reduce(np.add, (lines[n::factor] for n in range(factor))) / np.float32(factor), 0, axis
        )
    to_fine = np.diag([*factors, 1.0])
    to_fine[:3, 3] = first + (factors - 1) / 2
    return Image(np.ascontiguousarray(data), replace(grid, shape=data.shape, affine=grid.affine @ to_fine))
