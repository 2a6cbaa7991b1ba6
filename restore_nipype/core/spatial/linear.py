"""Linear interpolation of all of an image's channels at once."""

import numpy as np

from restore_nipype.core.lanes import WIDTH, Lanes, load, store
from restore_nipype.core.parallel import for_kernel, inlined, kernel
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.points import coordinate

_BATCH = 256  # points whose cells are found in one loop, which the processor can vectorise


def interpolated(data: np.ndarray, points: np.ndarray, to_indices: np.ndarray | None = None) -> np.ndarray:
    """Return the (n, c) trilinear values of (i, j, k, c) data; the edge is continued.

    The (n, 3) points are indices, unless a (4, 4) matrix makes them so. SciPy takes one channel at a time.
    """
    matrix = np.eye(4) if to_indices is None else for_kernel(to_indices, float)
    values = _interpolate(for_kernel(data), matrix, for_kernel(points, float))
    return values[:-WIDTH].reshape(len(points), data.shape[3])


def values_at(image: Image, points: np.ndarray) -> np.ndarray:
    """Return `interpolated` values of an (i, j, k, c) image at (n, 3) points in mm."""
    return interpolated(image.data, points, np.linalg.inv(image.grid.affine))


@inlined
def _cell(place: float, size: int) -> tuple[np.uint32, np.float32]:
    """Return the first of the two voxels around an index, and the share of the way to the second."""
    held = min(np.float32(place), np.float32(size - 1)) if place > 0 else np.float32(0)  # NaN becomes 0
    index = min(np.int32(held), np.int32(max(size - 2, 0)))
    return np.uint32(index), held - np.float32(index)


@inlined
def _mixed(first: Lanes, second: Lanes, share: float) -> Lanes:
    return (np.float32(1) - share) * first + share * second


@inlined
def _in_cell(data: np.ndarray, at: int, steps: tuple[int, ...], u: float, v: float, w: float) -> Lanes:
    plane, row, column = steps
    a = _mixed(load(data, at), load(data, at + column), w)
    b = _mixed(load(data, at + row), load(data, at + row + column), w)
    c = _mixed(load(data, at + plane), load(data, at + plane + column), w)
    d = _mixed(load(data, at + plane + row), load(data, at + plane + row + column), w)
    return _mixed(_mixed(a, b, v), _mixed(c, d, v), u)


@kernel
def _interpolate(data: np.ndarray, matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each lane has a channel. Those beyond the last are written too, and replaced by the next point's."""
    depth, height, width, count = data.shape
    steps = height * width * count * (depth > 1), width * count * (height > 1), count * (width > 1)
    # The last cells are read from a copy, where the lanes cannot pass the end.
    last = max(data.size - steps[0] - steps[1] - steps[2] - WIDTH, 0)
    tail = np.zeros(data.size - last + WIDTH, np.float32)
    for n in range(data.size - last):
        tail[n] = data.flat[last + n]
    values = np.empty(len(points) * count + WIDTH, np.float32)
    voxels, shares = np.empty(_BATCH, np.uint32), np.empty((3, _BATCH), np.float32)
    for start in range(0, len(points), _BATCH):
        some = points[start : start + _BATCH]
        for n in range(len(some)):
            i, shares[0, n] = _cell(coordinate(matrix, 0, some, n), depth)
            j, shares[1, n] = _cell(coordinate(matrix, 1, some, n), height)
            k, shares[2, n] = _cell(coordinate(matrix, 2, some, n), width)
            voxels[n] = (i * np.uint32(height) + j) * np.uint32(width) + k
        for n in range(len(some)):
            u, v, w = shares[0, n], shares[1, n], shares[2, n]
            for first in range(0, count, WIDTH):
                at = voxels[n] * count + first
                if at < last:
                    found = _in_cell(data, at, steps, u, v, w)
                else:
                    found = _in_cell(tail, at - last, steps, u, v, w)
                store(values, (start + n) * count + first, found, WIDTH)
    return values
