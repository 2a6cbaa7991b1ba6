"""Mapping single points between the head and a volume, for methods that work on acquired voxels."""

import numpy as np

from restore_nipype.core.acquisition.geometry import (
    MIN_COVERAGE,
    Geometry,
    apply,
    rows_of,
    undo_susceptibility,
)
from restore_nipype.core.acquisition.scattered import in_slice
from restore_nipype.core.acquisition.stacks import AcquiredVolume
from restore_nipype.core.lanes import WIDTH, bits, floats, store, where
from restore_nipype.core.parallel import kernel
from restore_nipype.core.spatial import splines


def head_indices(geometry: Geometry, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the (slice, row, column, 3) index in the head of each acquired voxel, and its Jacobian."""
    undone = np.zeros((shape[0], 2, *shape[1:]), np.float32)
    everywhere = np.zeros(geometry.field.shape[:3], np.int32)
    for index in range(shape[0] if len(geometry.field) else 0):
        along_lines = undo_susceptibility(geometry, index, everywhere, shape)
        undone[index] = np.nan_to_num(along_lines.swapaxes(1, geometry.phase_axis))
    undone[:, 1] += undone[:, 1] == 0  # without a field, or beyond it
    places = np.concatenate(
        [np.moveaxis(np.indices(shape, np.float32), 0, -1), np.ones((*shape, 1), np.float32)], -1
    )
    places[..., geometry.phase_axis] -= undone[:, 0]
    halves = places @ geometry.eddy
    places[..., geometry.phase_axis] += (halves * places).sum(-1)
    moved = places.reshape(shape[0], -1, 4) @ geometry.to_head[:, :3].swapaxes(1, 2)
    return moved.reshape(*shape, 3), undone[:, 1] * (1 + 2 * halves[..., geometry.phase_axis])


def at_points(acquired: AcquiredVolume, indices: np.ndarray) -> np.ndarray:
    """Return (2, n): a volume at (n, 3) indices in the head, interpolated linearly, and its weights."""
    places = np.ascontiguousarray(indices.T, np.float32)
    return _at_points(splines.padded(acquired.image), acquired.precision, acquired.geometry, places)


@kernel
def _at_points(
    source: np.ndarray, precision: np.ndarray, geometry: Geometry, places: np.ndarray
) -> np.ndarray:
    count, matrices = places.shape[1], geometry.from_head
    result = np.empty((2, count), np.float32)
    for start in range(0, count, WIDTH):
        x = splines.row_of(places, 0, start)
        y = splines.row_of(places, 1, start)
        z = splines.row_of(places, 2, start)
        total = coverage = squares = floats(0)
        for index in range(len(precision)):
            pose = rows_of(matrices, index)
            weight = 1 - abs(apply(pose[0], x, y, z) - index)
            if bits(weight > 0):
                place = apply(pose[1], x, y, z), apply(pose[2], x, y, z)
                value, variance, _, seen = in_slice(
                    source, precision, geometry, index, (x, y, z), place, weight > 0, False
                )
                total += where(seen, weight * value, 0)
                squares += where(seen, weight * weight * variance, 0)
                coverage += where(seen, weight, 0)
        store(result, start, total / max(coverage, 1e-9), count - start)
        store(
            result,
            count + start,
            where(coverage >= MIN_COVERAGE, coverage * coverage / squares, 0),
            count - start,
        )
    return result
