"""Interpolating slices that may lie unevenly.

Each slice is interpolated in its plane where it cuts each column of the head's grid, the columns running
across the slices. Those samples are then shared out among the column's nearest voxels. So a voxel costs one
2-D interpolation.
"""

import numpy as np

from restore_nipype.core.acquisition.geometry import (
    MIN_COVERAGE,
    Geometry,
    apply,
    displaced,
    distorted,
    field_at,
    in_view,
    nearest,
    pile_up,
    rows_of,
)
from restore_nipype.core.acquisition.stacks import AcquiredVolume
from restore_nipype.core.lanes import (
    WIDTH,
    Lanes,
    bits,
    counting,
    floats,
    gather,
    lane,
    least,
    load,
    store,
    where,
)
from restore_nipype.core.parallel import inlined, kernel
from restore_nipype.core.spatial import splines
from restore_nipype.core.spatial.region import Voxels

_GAP_BRIDGE = 1e-3  # the weight of slices beyond linear interpolation's reach, which only a gap notices
_TOTAL, _WEIGHT, _SQUARES, _GOOD, _BAD, _KINDS = range(6)


def from_slices(acquired: AcquiredVolume, voxels: Voxels, *, cubic: bool, is_residual: bool) -> np.ndarray:
    """Return the four rows of an `Interpolated`.

    ``cubic`` uses splines in the plane. Across it the kernel is linear, but for a residual, which is zero on
    average: that takes Catmull and Rom's kernel, leaves outliers out, and fades to zero in a gap.
    """
    image, precision, geometry = acquired
    source = splines.spline_coefficients(image, across_slices=False) if cubic else splines.padded(image)
    # From a column's row and column, to the depth at which each slice cuts it and the place in that slice.
    from_head = geometry.from_head.astype(float)
    cuts = np.tile(np.eye(4), (len(from_head), 1, 1))
    cuts[:, 0] = np.c_[np.ones(len(cuts)), -from_head[:, 0, 1:]] / from_head[:, 0, :1]
    matrices = from_head @ cuts
    matrices[:, 0] = cuts[:, 0]
    head = voxels.numbers, voxels.spans, len(voxels)
    return _from_slices(source, precision, geometry, matrices.astype(np.float32), *head, cubic, is_residual)


@inlined
def in_slice(
    source: np.ndarray,
    precision: np.ndarray,
    geometry: Geometry,
    index: int,
    head: tuple[Lanes, Lanes, Lanes],
    undistorted: tuple[Lanes, Lanes],
    wanted: Lanes,
    cubic: bool,
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Interpolate a slice at an ``undistorted`` row and column, which lie at the index ``head``.

    Return the value, its variance (infinite at an outlier), what pile-up adds to that, and the lanes in view.
    """
    (_, n_rows, n_columns), axis, cost = precision.shape, geometry.phase_axis, floats(0)
    row, column, gain = distorted(
        rows_of(geometry.eddy, 0), axis, floats(index), undistorted[0], undistorted[1]
    )
    if len(geometry.field):
        pose = rows_of(geometry.to_head, index)
        shift, stretch = field_at(geometry, index, pose, head[0], head[1], head[2])
        row, column = displaced(axis, row, column, shift)
        gain, cost = gain * stretch, pile_up(stretch)
    wanted &= in_view(row, n_rows) & in_view(column, n_columns)
    value, variance = splines.in_plane(source, index, row, column, wanted, cubic)
    known = gather(
        precision, (nearest(row, n_rows)[0] + index * n_rows) * n_columns + nearest(column, n_columns)[0]
    )
    return value * gain, variance * gain * gain / known, cost, wanted


@inlined
def _across(distance: Lanes, cubic: bool) -> Lanes:
    """Return the weight of a slice that lies up to two spacings away."""
    beyond = distance - 1
    if cubic:
        near = 1 + distance * distance * (1.5 * distance - 2.5)
        return where(beyond < 0, near, -0.5 * beyond * (1 - beyond) * (1 - beyond))
    return max(-beyond, 0) + _GAP_BRIDGE * abs(beyond) * (1 - abs(beyond))


@inlined
def _add(sums: np.ndarray, plane: int, kind: int, values: Lanes) -> None:
    at = (plane * _KINDS + kind) * WIDTH
    store(sums, at, load(sums, at) + values, WIDTH)


@inlined
def _write(sums: np.ndarray, plane: int, numbers: Lanes, is_residual: bool, result: np.ndarray) -> None:
    at = plane * _KINDS * WIDTH
    total, weight = load(sums, at + _TOTAL * WIDTH), load(sums, at + _WEIGHT * WIDTH)
    share = 1 / max(weight, MIN_COVERAGE if is_residual else 1e-9)
    coverage = min(max(weight if is_residual else load(sums, at + _GOOD * WIDTH), 0), 1)
    variance = share * share * load(sums, at + _SQUARES * WIDTH)
    rejected = min(load(sums, at + _BAD * WIDTH), 1)
    rows, is_whole = (share * total, variance, coverage, rejected), not bits(numbers < 0)
    for row in range(4):
        if is_whole:
            store(result, row * result.shape[1] + lane(numbers, 0), rows[row], WIDTH)
        for n in range(0 if is_whole else WIDTH):
            if lane(numbers, n) >= 0:
                result[row, lane(numbers, n)] = lane(rows[row], n)


@kernel
def _from_slices(
    source: np.ndarray,
    precision: np.ndarray,
    geometry: Geometry,
    matrices: np.ndarray,
    numbers: np.ndarray,
    spans: np.ndarray,
    count: int,
    cubic: bool,
    is_residual: bool,
) -> np.ndarray:
    (n_planes, n_lines, width), reach = numbers.shape, 2 * geometry.slice_step
    result, sums = np.empty((4, count), np.float32), np.empty((n_planes, _KINDS, WIDTH), np.float32)
    ends = spans.reshape(-1, width)
    lines = numbers.reshape(-1, width)
    per_voxel = floats(1 / geometry.slice_step)
    for line in range(n_lines):
        for start in range(0, width, WIDTH):
            y, z, columns = floats(line), floats(counting() + start), counting() < width - start
            low, high = splines.row_of(ends, line, start), splines.row_of(ends, n_lines + line, start)
            if not bits(low >= 0):
                continue
            first, last = int(least(min(low, n_planes))), int(-least(min(-high, 0)))
            sums[first : last + 1] = 0
            for index in range(len(precision)):
                cut, s = rows_of(matrices, index), floats(index)
                depth = apply(cut[0], s, y, z)
                near = columns & (low - reach < depth) & (depth < high + reach)
                if not bits(near):
                    continue
                place = apply(cut[1], s, y, z), apply(cut[2], s, y, z)
                value, variance, cost, seen = in_slice(
                    source, precision, geometry, index, (depth, y, z), place, near, cubic
                )
                good = seen & (variance < np.inf)
                used, variance = good if is_residual else seen, where(good, variance + cost, 1)
                lowest, highest = least(where(near, depth, np.inf)), -least(where(near, -depth, np.inf))
                for plane in range(max(int(lowest - reach + 1), first), min(int(highest + reach), last) + 1):
                    distance = min(abs(depth - plane) * per_voxel, 2)
                    weight, overlap = where(used, _across(distance, is_residual), 0), max(1 - distance, 0)
                    _add(sums, plane, _TOTAL, weight * where(used, value, 0))
                    _add(sums, plane, _WEIGHT, weight)
                    _add(sums, plane, _SQUARES, weight * weight * variance)
                    _add(sums, plane, _GOOD, where(good, overlap, 0))
                    _add(sums, plane, _BAD, where(seen & ~good, overlap, 0))
            for plane in range(first, last + 1):
                found = where(columns, splines.row_of(lines, plane * n_lines + line, start), -1)
                if bits(found >= 0):
                    _write(sums, plane, found, is_residual, result)
    return result
