"""From the head to acquired voxels: what each slice should have shown."""

from typing import NamedTuple

import numpy as np
from numba import float32, uint64

from restore_nipype.core.motion import splines
from restore_nipype.core.motion.geometry import Geometry, apply, eddy_at, shifted
from restore_nipype.core.motion.region import Region
from restore_nipype.core.motion.splines import cubic, cubic_taps, slope_taps
from restore_nipype.core.parallel import inlined, kernel

# The rows of the table that `sample_slice` fills; it has a column for each sample.
ROW, COLUMN, PREDICTED, HEAD, SLOPE = 0, 1, 2, 3, 6
N_FIELDS = 9


class Target(NamedTuple):
    """The predicted image of one volume. ``precision`` and ``anisotropy`` have a row for each slot."""

    spline: np.ndarray
    slots: np.ndarray  # for each voxel of the head's grid; -1 outside the modelled region
    precision: np.ndarray  # one over the variance of residuals; 0 where they say nothing
    anisotropy: np.ndarray  # (slots, 5) harmonics of degree 2
    turns: np.ndarray  # (slices, 5): how each slice's own gradient direction changes those harmonics


def isotropic_target(values: np.ndarray, precision: np.ndarray, region: Region) -> Target:
    """Return a target that does not depend on the gradient's direction."""
    anisotropy, turns = np.zeros((len(region), 5), np.float32), np.zeros((len(region.slots), 5), np.float32)
    return Target(region.spline(values), region.slots, precision, anisotropy, turns)


@inlined
def _nearest(coordinate: float) -> int:
    return uint64(np.int32(coordinate + float32(0.5)))


@kernel
def sample_slice(
    target: Target,
    geometry: Geometry,
    index: int,
    stride: int,
    for_registration: bool,
    table: np.ndarray,
    sampled: np.ndarray,
) -> int:
    """Fill ``table`` for every ``stride``-th voxel of a slice that lies in the region, and count them.

    ``sampled`` receives their slots. For registration, add head coordinates and slopes, and keep only
    voxels with some precision.
    """
    spline, slots, precision, anisotropy, turns = target
    matrices, _, eddy, phase_axis = geometry
    n_slices, n_rows, n_columns = slots.shape
    count, plane = uint64(0), uint64(index)
    for row in range(n_rows):
        for column in range((row + index) % stride, n_columns, stride):
            shift, jacobian = eddy_at(eddy, phase_axis, float32(index), float32(row), float32(column))
            true_row, true_column = shifted(phase_axis, float32(row), float32(column), shift)
            x = apply(matrices, plane, 0, float32(index), true_row, true_column)
            y = apply(matrices, plane, 1, float32(index), true_row, true_column)
            z = apply(matrices, plane, 2, float32(index), true_row, true_column)
            if not (-0.5 < x < n_slices - 0.51 and -0.5 < y < n_rows - 0.51 and -0.5 < z < n_columns - 0.51):
                continue
            signed_slot = slots[_nearest(x), _nearest(y), _nearest(z)]
            slot = uint64(signed_slot)
            if signed_slot < 0 or (for_registration and precision[slot] == 0):
                continue
            s, fs = splines.split(x, spline.shape[0])
            r, fr = splines.split(y, spline.shape[1])
            c, fc = splines.split(z, spline.shape[2])
            slices, rows, columns = cubic_taps(fs), cubic_taps(fr), cubic_taps(fc)
            value = cubic(spline, s, r, c, slices, rows, columns)
            for term in range(5):
                value += anisotropy[slot, term] * turns[plane, term]
            if for_registration:
                slope_x = cubic(spline, s, r, c, slope_taps(fs), rows, columns)
                slope_y = cubic(spline, s, r, c, slices, slope_taps(fr), columns)
                slope_z = cubic(spline, s, r, c, slices, rows, slope_taps(fc))
                table[HEAD, count], table[HEAD + 1, count], table[HEAD + 2, count] = x, y, z
                table[SLOPE, count] = slope_x * jacobian
                table[SLOPE + 1, count] = slope_y * jacobian
                table[SLOPE + 2, count] = slope_z * jacobian
            table[ROW, count], table[COLUMN, count] = row, column
            table[PREDICTED, count] = value * jacobian
            sampled[count] = signed_slot
            count += uint64(1)
    return int(np.int64(count))


@kernel
def project(target: Target, geometry: Geometry, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the prediction and the slot of each acquired voxel; outside the region, ``image`` and -1."""
    predicted, slots = image.copy(), np.full(image.shape, -1, np.int32)
    size = image.shape[1] * image.shape[2]
    table, sampled = np.empty((N_FIELDS, size), np.float32), np.empty(size, np.int32)
    for index in range(len(image)):
        for n in range(sample_slice(target, geometry, index, np.int64(1), np.bool_(False), table, sampled)):
            row, column = int(table[ROW, n]), int(table[COLUMN, n])
            predicted[index, row, column], slots[index, row, column] = table[PREDICTED, n], sampled[n]
    return predicted, slots
