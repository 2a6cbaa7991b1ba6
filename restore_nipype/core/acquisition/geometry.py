"""One volume's geometry in voxel indices, the form that kernels use."""

from functools import cache
from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.lanes import (
    WIDTH,
    Lanes,
    bits,
    counting,
    floats,
    gather,
    integers,
    least,
    load,
    store,
    where,
)
from restore_nipype.core.parallel import inlined, kernel
from restore_nipype.core.spatial.grid import Grid

Row = tuple[float, float, float, float]
Matrix = tuple[Row, Row, Row, Row]


_NO_FIELD, _NO_CHANGES = np.empty((0, 0, 0, 4), np.float32), np.empty((0, 0, 0, 0, 2), np.float32)
# A voxel of the head is measured where good slices give it at least this share of a full slice's weight.
MIN_COVERAGE = 0.5
STILL = 0.1  # voxels of motion within a volume; less is too little to report, or to spoil a spline
LEAST_STRETCH = 0.15  # by susceptibility; where the image folds over, nothing can be told apart anyway
# A voxel into which susceptibility squeezed twice the tissue has lost detail worth this many variances.
_PILE_UP = 2.0


class Geometry(NamedTuple):
    """Where one volume's voxels lay on the head's grid."""

    to_head: np.ndarray  # (slices, 4, 4): undistorted acquired index to head index
    from_head: np.ndarray  # (slices, 4, 4): the inverse
    eddy: np.ndarray  # (4, 4): the displacement in voxels, as a quadratic form of the acquired index
    phase_axis: int
    field: np.ndarray  # as from `field_with_slopes`; empty if there is none
    voxels_per_hz: float
    slice_step: float  # the slices' spacing along the first axis of the head's grid, in its voxels
    field_changes: np.ndarray  # as from `FieldByPose.on_grid`
    amounts: np.ndarray  # (slices, ways) of those; no ways if there are none

    def motion_within(self, shape: tuple[int, ...]) -> float:
        """Return by how many voxels the slices' poses differ, mid-way out in a volume of this shape."""
        middle = self.to_head[len(self.to_head) // 6 : len(self.to_head) - len(self.to_head) // 6]
        return float(np.sqrt((middle @ _midway(shape)).var(0).sum(0).mean()))


@cache
def _midway(shape: tuple[int, ...]) -> np.ndarray:
    """Return (4, 6) indices, half-way from the centre to each face."""
    return np.c_[np.array(shape) / 2 + np.vstack([np.diag(shape), -np.diag(shape)]) / 4, np.ones(6)].T


def field_with_slopes(hertz: np.ndarray) -> np.ndarray:
    """Return a (slice, row, column) field in Hz with its change from voxel to voxel, as (..., 4)."""
    return np.ascontiguousarray(np.stack([hertz, *np.gradient(hertz)], -1), np.float32)


def geometry_of(
    acquisition: AcquisitionModel, volume: int, acquired: Grid, head: Grid, poses: np.ndarray | None = None
) -> Geometry:
    """Return a volume's geometry, with other (slices, 4, 4) ``poses`` than the model's if they are given.

    The ``head`` grid may have any voxels and angle, so long as its first axis runs across the slices. The
    model's field must be on it.
    """
    run, field = acquisition.run_of(volume), acquisition.field
    if field is not None and field.shape[:3] != head.shape:
        raise ValueError("The field is not on the grid of the head's model.")
    to_head = np.linalg.inv(head.affine) @ acquisition.placements(volume, poses) @ acquired.affine
    eddy = (
        acquired.affine.T @ acquisition.eddy[volume] @ acquired.affine / acquired.voxel_sizes[run.phase_axis]
    )
    changes, amounts = _NO_CHANGES, np.empty((len(to_head), 0))
    if field is not None and (by_pose := acquisition.field_by_pose):
        changes = by_pose.on_grid(head, run.phase_axis, float(acquired.voxel_sizes[run.phase_axis]))
        amounts = by_pose.amounts(
            (acquisition.poses[volume] if poses is None else poses) @ np.linalg.inv(run.grid_pose)
        )
    return Geometry(
        np.ascontiguousarray(to_head, np.float32),
        np.ascontiguousarray(np.linalg.inv(to_head), np.float32),
        eddy.astype(np.float32),
        run.phase_axis,
        _NO_FIELD if field is None else field,
        float(run.voxels_per_hz),
        float(abs(acquired.affine[0, 0] / head.affine[0, 0])),
        changes,
        np.ascontiguousarray(amounts, np.float32),
    )


@inlined
def rows_of(matrices: np.ndarray, index: int) -> Matrix:
    """Copy one of (..., 4, 4) matrices into registers."""
    m, n = matrices.flat, 16 * index
    return (
        (m[n], m[n + 1], m[n + 2], m[n + 3]),
        (m[n + 4], m[n + 5], m[n + 6], m[n + 7]),
        (m[n + 8], m[n + 9], m[n + 10], m[n + 11]),
        (m[n + 12], m[n + 13], m[n + 14], m[n + 15]),
    )


@inlined
def apply(row: Row, s: Lanes, r: Lanes, c: Lanes) -> Lanes:
    return row[0] * s + row[1] * r + row[3] + row[2] * c


@inlined
def eddy_at(eddy: Matrix, phase_axis: int, s: Lanes, r: Lanes, c: Lanes) -> tuple[Lanes, Lanes]:
    """Return the displacement along the phase-encoding axis and the Jacobian."""
    along_rows, along_columns = apply(eddy[1], s, r, c), apply(eddy[2], s, r, c)
    displacement = s * apply(eddy[0], s, r, c) + r * along_rows + c * along_columns + apply(eddy[3], s, r, c)
    return displacement, 1 + 2 * (along_rows if phase_axis == 1 else along_columns)


@inlined
def displaced(phase_axis: int, r: Lanes, c: Lanes, displacement: Lanes) -> tuple[Lanes, Lanes]:
    return (r + displacement, c) if phase_axis == 1 else (r, c + displacement)


@inlined
def in_head(pose: Matrix, eddy: Matrix, phase_axis: int, s: Lanes, r: Lanes, c: Lanes) -> tuple[Lanes, ...]:
    """Return the head's index, and the eddy field's Jacobian, for an index without susceptibility."""
    shift, jacobian = eddy_at(eddy, phase_axis, s, r, c)
    r, c = displaced(phase_axis, r, c, shift)
    return apply(pose[0], s, r, c), apply(pose[1], s, r, c), apply(pose[2], s, r, c), jacobian


@inlined
def distorted(eddy: Matrix, phase_axis: int, s: Lanes, r: Lanes, c: Lanes) -> tuple[Lanes, ...]:
    """Return the row and column at which an undistorted point was acquired, and 1 over the Jacobian there."""
    displacement, jacobian = eddy_at(eddy, phase_axis, s, r, c)
    step = -displacement / jacobian  # one Newton step: the field's curvature is tiny
    r, c = displaced(phase_axis, r, c, step)
    return r, c, 1 / (jacobian + (eddy[1][1] if phase_axis == 1 else eddy[2][2]) * step * 2)


@inlined
def in_view(coordinate: Lanes, size: int) -> Lanes:
    """Tell whether an index lies in a voxel, with room for rounding."""
    return (coordinate >= -0.5) & (coordinate < size - 0.501)


@inlined
def nearest(coordinate: Lanes, size: int) -> tuple[Lanes, Lanes]:
    """Return the nearest voxel of an axis, and the way from there to the nearest point between its ends."""
    held = min(max(coordinate, 0), size - 1)
    index = integers(held + 0.5)
    return index, held - floats(index)


@inlined
def numbers_at(numbers: np.ndarray, x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    """Return the `Voxels.numbers` of the voxels that hold these indices, and -1 beyond the grid."""
    depth, height, width = numbers.shape
    voxels = (nearest(x, depth)[0] * height + nearest(y, height)[0]) * width + nearest(z, width)[0]
    return where(in_view(x, depth) & in_view(y, height) & in_view(z, width), gather(numbers, voxels), -1)


@inlined
def field_at(
    geometry: Geometry, index: int, pose: Matrix, x: Lanes, y: Lanes, z: Lanes
) -> tuple[Lanes, Lanes]:
    """Return by how many voxels the field displaces a slice at a head index, and by what factor it stretches.

    ``pose`` takes the slice's indices to the head's.
    """
    field, scale, axis, n_ways = (
        geometry.field,
        geometry.voxels_per_hz,
        geometry.phase_axis,
        geometry.amounts.shape[1],
    )
    i, dx = nearest(x, field.shape[0])
    j, dy = nearest(y, field.shape[1])
    k, dz = nearest(z, field.shape[2])
    voxel = (i * field.shape[1] + j) * field.shape[2] + k
    at, change, slope = voxel * 4, floats(0), floats(0)
    for way in range(n_ways):
        place, amount = voxel * (2 * n_ways) + 2 * way, geometry.amounts[index, way]
        change += amount * gather(geometry.field_changes, place)
        slope += amount * gather(geometry.field_changes, place + 1)
    a, b, c = gather(field, at + 1), gather(field, at + 2), gather(field, at + 3)
    u, v, w = (pose[0][1], pose[1][1], pose[2][1]) if axis == 1 else (pose[0][2], pose[1][2], pose[2][2])
    change += slope * (u * dx + v * dy + w * dz) * (1 / (u * u + v * v + w * w))
    shift = scale * (gather(field, at) + a * dx + b * dy + c * dz + change)
    return shift, max(1 + scale * (a * u + b * v + c * w + slope), LEAST_STRETCH)


@inlined
def pile_up(stretch: Lanes) -> Lanes:
    """Return the variance, in acquired voxels', that stands for the detail lost by compression."""
    lost = max(1 / stretch - 1, 0)
    return _PILE_UP * lost * lost


@inlined
def _on_lines(
    pose: Matrix, eddy: Matrix, axis: int, index: int, lines: Lanes, place: int
) -> tuple[Lanes, ...]:
    r, c = (floats(place), lines) if axis == 1 else (lines, floats(place))
    return in_head(pose, eddy, axis, floats(index), r, c)


@kernel
def undo_susceptibility(
    geometry: Geometry, index: int, numbers: np.ndarray, shape: tuple[int, int, int]
) -> np.ndarray:
    """Return the displacement that susceptibility gave a slice of a volume of ``shape``, and its Jacobian.

    That is (2, along the phase-encoding axis, across it), and empty without a field. The field is known in
    the head, so each line is mapped forward and that mapping is inverted. Beyond the head's `Voxels.numbers`,
    the result may be NaN.
    """
    pose, eddy, axis = rows_of(geometry.to_head, index), rows_of(geometry.eddy, 0), geometry.phase_axis
    field, length, n_lines = geometry.field, shape[axis], shape[3 - axis]
    if not len(field):
        return np.empty((0, 0, 0), np.float32)
    undone = np.full((2, length, n_lines), np.nan, np.float32)
    places, stretches = np.empty((length, WIDTH), np.float32), np.empty((length, WIDTH), np.float32)
    for line in range(0, n_lines, WIDTH):
        lines, low, high = floats(counting() + line), length, -1
        for n in range(length):
            x, y, z, _ = _on_lines(pose, eddy, axis, index, lines, n)
            if bits(numbers_at(numbers, x, y, z) >= 0):
                low, high = min(low, max(n - 1, 0)), min(n + 1, length - 1)
        if high <= low:
            continue
        last = floats(-np.inf)
        for n in range(low, high + 1):
            x, y, z, _ = _on_lines(pose, eddy, axis, index, lines, n)
            shift, stretch = field_at(geometry, index, pose, x, y, z)
            last = max(n + shift, last + LEAST_STRETCH)
            store(places, n * WIDTH, last, WIDTH)
            store(stretches, n * WIDTH, stretch, WIDTH)
        below = counting() + low * WIDTH
        first = load(places, low * WIDTH)
        after = load(places, (low + 1) * WIDTH)
        start, stop = max(int(least(first)), 0) * (low > 0), min(int(-least(-last)) + 1, length)
        for n in range(start, stop if high < length - 1 else length):
            for _step in range(length):
                passed = (after < n) & (below < (high - 1) * WIDTH)
                if not bits(passed):
                    break
                below, first = where(passed, below + WIDTH, below), where(passed, after, first)
                after = gather(places, below + WIDTH)
            share, lower = min(max((n - first) / (after - first), 0), 1), gather(stretches, below)
            shift = first - floats(below - counting()) * (1 / WIDTH) + share * (after - first - 1)
            jacobian = 1 / (lower + share * (gather(stretches, below + WIDTH) - lower))
            store(undone, n * n_lines + line, shift, n_lines - line)
            store(undone, (length + n) * n_lines + line, jacobian, n_lines - line)
    return undone
