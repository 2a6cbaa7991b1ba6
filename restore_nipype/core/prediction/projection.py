"""From the head to acquired voxels: what each slice should have shown."""

from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.geometry import (
    Geometry,
    Matrix,
    displaced,
    in_head,
    numbers_at,
    rows_of,
    undo_susceptibility,
)
from restore_nipype.core.lanes import WIDTH, Lanes, bits, counting, floats, gather, store, where
from restore_nipype.core.parallel import inlined, kernel, subroutine
from restore_nipype.core.spatial import splines
from restore_nipype.core.spatial.region import Region

# The rows of the table that `sample_slice` fills; it has a column for each sample.
ROW, COLUMN, MEASURED, PRECISION, PREDICTED, HEAD, SLOPE, N_FIELDS = 0, 1, 2, 3, 4, 5, 8, 11
_UNTURNED = 0.01  # of the harmonics' change: a turn of 0.15 degrees, which alters the signal by a thousandth


class Prediction(NamedTuple):
    """The predicted image of one volume. ``precision`` and ``anisotropy`` follow the region's voxels."""

    spline: np.ndarray
    numbers: np.ndarray  # for each voxel of the head's grid; -1 outside the modelled region
    precision: np.ndarray  # one over the variance of residuals; 0 where they say nothing
    anisotropy: np.ndarray  # (5, voxels) harmonics of order 2
    harmonic_changes: np.ndarray  # (slices, 5): how each slice's own gradient direction changes those


def isotropic_prediction(values: np.ndarray, precision: np.ndarray, region: Region) -> Prediction:
    """Return a prediction, of (voxels,) values, that does not depend on the gradient's direction."""
    none = np.zeros((0, 5), np.float32)
    return Prediction(region.spline(values), region.numbers, precision, none, none)


@inlined
def _locate(
    numbers: np.ndarray,
    pose: Matrix,
    eddy: Matrix,
    axis: int,
    undone: np.ndarray,
    index: int,
    row: int,
    columns: Lanes,
) -> tuple[Lanes, ...]:
    """Return acquired voxels' index in the head, their Jacobian, and their numbers in the region."""
    r, c, stretch = floats(row), floats(columns), floats(1)
    if len(undone):
        at = columns + row * undone.shape[2] if axis == 1 else columns * undone.shape[2] + row
        r, c = displaced(axis, r, c, -gather(undone, at))
        stretch = gather(undone, at + undone.size // 2)
    x, y, z, jacobian = in_head(pose, eddy, axis, floats(index), r, c)
    return x, y, z, jacobian * stretch, numbers_at(numbers, x, y, z)


@inlined
def _turned(anisotropy: np.ndarray, changes: np.ndarray, index: int, numbers: Lanes) -> Lanes:
    """Return what a slice's own gradient direction adds to the prediction."""
    total = floats(0)
    for term in range(5):
        total += gather(anisotropy, max(numbers, 0) + term * anisotropy.shape[1]) * changes[index, term]
    return total


@inlined
def _is_turned(changes: np.ndarray, index: int) -> bool:
    size = 0.0
    for term in range(5 if len(changes) else 0):
        size += changes[index, term] ** 2
    return size > _UNTURNED**2


@subroutine
def sample_slice(
    target: Prediction, geometry: Geometry, image: np.ndarray, index: int, stride: int, table: np.ndarray
) -> int:
    """Fill ``table`` for every ``stride``-th row of a slice, and return how many columns that took.

    Only voxels that have some precision count, but a few beside them are entered too, with none.
    """
    spline, numbers, precision, anisotropy, changes = target
    pose, eddy, axis = rows_of(geometry.to_head, index), rows_of(geometry.eddy, 0), geometry.phase_axis
    undone, is_turned = undo_susceptibility(geometry, index, numbers, image.shape), _is_turned(changes, index)
    (_, n_rows, n_columns), count, size = image.shape, 0, table.shape[1]
    for row in range(index % stride, n_rows, stride):
        for start in range(0, n_columns, WIDTH):
            columns = min(counting() + start, n_columns - 1)
            x, y, z, jacobian, found = _locate(numbers, pose, eddy, axis, undone, index, row, columns)
            wanted = (found >= 0) & (counting() < n_columns - start)
            if not bits(wanted):
                continue
            known = where(wanted, gather(precision, max(found, 0)), 0)
            wanted = known > 0
            if not bits(wanted):
                continue
            value, by_x, by_y, by_z = splines.cubic_with_slopes(spline, x, y, z, wanted)
            value += _turned(anisotropy, changes, index, found) if is_turned else floats(0)
            measured = gather(image, columns + (index * n_rows + row) * n_columns)
            fields = (floats(row), floats(columns), measured, known, value * jacobian, x, y, z)
            for number, field in enumerate((*fields, by_x * jacobian, by_y * jacobian, by_z * jacobian)):
                store(table, number * size + count, where(wanted, field, 0), WIDTH)
            count += WIDTH
    return count


@kernel
def project(target: Prediction, geometry: Geometry, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each acquired voxel's prediction and its number in the region; outside it, ``image`` and -1."""
    spline, numbers, _, anisotropy, changes = target
    predicted, sampled = np.empty(image.shape, np.float32), np.empty(image.shape, np.int32)
    (n_slices, n_rows, n_columns), eddy, axis = image.shape, rows_of(geometry.eddy, 0), geometry.phase_axis
    lines = image.reshape(-1, n_columns)
    for index in range(n_slices):
        undone = undo_susceptibility(geometry, index, numbers, image.shape)
        is_turned = _is_turned(changes, index)
        pose = rows_of(geometry.to_head, index)
        for row in range(n_rows):
            for start in range(0, n_columns, WIDTH):
                columns, line = min(counting() + start, n_columns - 1), index * n_rows + row
                x, y, z, jacobian, found = _locate(numbers, pose, eddy, axis, undone, index, row, columns)
                result = splines.row_of(lines, line, start)
                wanted = (found >= 0) & (counting() < n_columns - start)
                if bits(wanted):
                    value = splines.cubic(spline, x, y, z, wanted)[0]
                    value += _turned(anisotropy, changes, index, found) if is_turned else floats(0)
                    result = where(wanted, value * jacobian, result)
                store(predicted, line * n_columns + start, result, n_columns - start)
                store(sampled, line * n_columns + start, found, n_columns - start)
    return predicted, sampled
