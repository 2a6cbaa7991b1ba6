"""Sums over the eight voxels of each block of two (blocks, 8, channels) images. Each lane has a channel."""

import numpy as np

from restore_nipype.core.lanes import WIDTH, counting, floats, load, store, summed, where
from restore_nipype.core.parallel import kernel
from restore_nipype.core.spatial.splines import row_of
from restore_nipype.core.spatial.triples import plus

N_MOMENTS = 5


@kernel
def spread_moments(values: np.ndarray, guide: np.ndarray, places: np.ndarray, nodes: np.ndarray) -> None:
    """Write each block's two means, two mean squares and mean product at its place among the nodes.

    Those are (nodes, `N_MOMENTS`, `WIDTH`). Lanes without a channel get 1, and a place of -1 gets nothing.
    """
    count, first, second = values.shape[2], values.reshape(1, -1), guide.reshape(1, -1)
    for block, place in enumerate(places):
        if place >= 0:
            a = b = aa = bb = ab = floats(0)
            for voxel in range(8 * block, 8 * block + 8):
                one, other = row_of(first, 0, voxel * count), row_of(second, 0, voxel * count)
                a, b, aa, bb, ab = a + one, b + other, aa + one * one, bb + other * other, ab + one * other
            for kind, total in enumerate((a, b, aa, bb, ab)):
                store(
                    nodes, (place * N_MOMENTS + kind) * WIDTH, where(counting() < count, total / 8, 1), WIDTH
                )


@kernel
def derivatives(
    values: np.ndarray, guide: np.ndarray, slopes: np.ndarray, lines: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (blocks, 3) gradient and (blocks, 3, 3) curvature of the squares that a line leaves.

    ``slopes`` are the guide's, (blocks, 8, 3, channels). ``lines`` has the (3, blocks, `WIDTH`) gains,
    offsets and weights.
    """
    (n_blocks, _, count), rows = values.shape, slopes.reshape(1, -1)
    first, second = values.reshape(1, -1), guide.reshape(1, -1)
    gradient, curvature = np.empty((n_blocks, 3), np.float32), np.empty((n_blocks, 3, 3), np.float32)
    for block in range(n_blocks):
        gain, offset = load(lines, block * WIDTH), load(lines, (n_blocks + block) * WIDTH)
        weight = where(counting() < count, load(lines, (2 * n_blocks + block) * WIDTH), 0)
        pull = by_x = by_y = by_z = (floats(0), floats(0), floats(0))
        for voxel in range(8 * block, 8 * block + 8):
            at = 3 * voxel * count
            slope = row_of(rows, 0, at), row_of(rows, 0, at + count), row_of(rows, 0, at + 2 * count)
            residual = row_of(first, 0, voxel * count) - gain * row_of(second, 0, voxel * count) - offset
            pull, by_x = plus(pull, residual, slope), plus(by_x, slope[0], slope)
            by_y, by_z = plus(by_y, slope[1], slope), plus(by_z, slope[2], slope)
        for axis in range(3):
            gradient[block, axis] = summed(weight * pull[axis])
            for other, bend in enumerate((by_x[axis], by_y[axis], by_z[axis])):
                curvature[block, axis, other] = summed(weight * gain * bend)
    return gradient, curvature
