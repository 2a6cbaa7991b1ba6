"""From acquired voxels to the head's grid: the one interpolation that measurements undergo."""

from typing import Literal, NamedTuple

import numpy as np

from restore_nipype.core.acquisition.geometry import (
    MIN_COVERAGE,
    STILL,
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
from restore_nipype.core.acquisition.scattered import from_slices
from restore_nipype.core.acquisition.stacks import AcquiredVolume
from restore_nipype.core.lanes import WIDTH, counting, floats, gather, integers, store, where
from restore_nipype.core.parallel import kernel
from restore_nipype.core.spatial import splines
from restore_nipype.core.spatial.region import Voxels

# linear: trilinear. cubic: splines, but linear across slices that moved against each other. residual: cubic
# in any case, for an image that is zero on average and at outliers.
Method = Literal["linear", "cubic", "residual"]


class Interpolated(NamedTuple):
    """(n,) arrays, for n voxels of the head."""

    values: np.ndarray
    variance: np.ndarray  # as a multiple of an acquired voxel's
    coverage: np.ndarray  # 1 where good voxels surround the point; 0 in a gap, an outlier or out of view
    rejected: np.ndarray  # the share of the point's neighbours that are outliers

    @property
    def weights(self) -> np.ndarray:
        """One over the variance where the point was measured, and 0 elsewhere."""
        measured = self.coverage >= MIN_COVERAGE
        return measured / np.where(measured, self.variance, 1)


def interpolate(acquired: AcquiredVolume, voxels: Voxels, method: Method) -> Interpolated:
    """Return a volume at some voxels of the head's grid, with the Jacobian taken out."""
    image, precision, geometry = acquired
    if method == "linear" or geometry.motion_within(image.shape) > STILL:
        return Interpolated(
            *from_slices(acquired, voxels, cubic=method != "linear", is_residual=method == "residual")
        )
    geometry = geometry._replace(
        from_head=geometry.from_head.mean(0, keepdims=True, dtype=float).astype(np.float32),
        amounts=geometry.amounts.mean(0, keepdims=True),
    )
    seen = Interpolated(
        *_from_volume(splines.spline_coefficients(image), precision, geometry, voxels.indices)
    )
    if method == "residual":  # beside an outlier, the measured share is scaled up to stand for the whole
        share = np.maximum(seen.coverage, MIN_COVERAGE)
        return seen._replace(
            values=seen.values / share * (seen.coverage > 0), variance=seen.variance / np.sqrt(share)
        )
    return seen


@kernel
def _from_volume(
    source: np.ndarray, precision: np.ndarray, geometry: Geometry, indices: np.ndarray
) -> np.ndarray:
    count, (n_slices, n_rows, n_columns) = indices.shape[1], precision.shape
    result, field, axis = np.empty((4, count), np.float32), geometry.field, geometry.phase_axis
    pose, back, eddy = rows_of(geometry.from_head, 0), rows_of(geometry.to_head, 0), rows_of(geometry.eddy, 0)
    for start in range(0, count, WIDTH):
        x = splines.row_of(indices, 0, start)
        y = splines.row_of(indices, 1, start)
        z = splines.row_of(indices, 2, start)
        depth, cost, left = apply(pose[0], x, y, z), floats(0), count - start
        row, column, gain = distorted(eddy, axis, depth, apply(pose[1], x, y, z), apply(pose[2], x, y, z))
        if len(field):
            shift, stretch = field_at(geometry, 0, back, x, y, z)
            row, column = displaced(axis, row, column, shift)
            gain, cost = gain * stretch, pile_up(stretch)
        value, variance = splines.cubic(source, depth, row, column, counting() < left)
        seen = in_view(depth, n_slices) & in_view(row, n_rows) & in_view(column, n_columns)
        s = integers(min(max(depth, 0), n_slices - 1))
        upper = max(depth - floats(s), 0)
        place = nearest(row, n_rows)[0] * n_columns + nearest(column, n_columns)[0]
        below = gather(precision, s * (n_rows * n_columns) + place)
        above = gather(precision, min(s + 1, n_slices - 1) * (n_rows * n_columns) + place)
        rejected = where(above == 0, upper, 0) + where(below == 0, 1 - upper, 0)
        spread = max(1 - rejected, 1e-6) / max(below + upper * (above - below), 1e-6)
        store(result, start, value * gain, left)
        store(result, count + start, where(seen, variance * gain * gain * spread + cost, variance), left)
        store(result, 2 * count + start, where(seen, 1 - rejected, 0), left)
        store(result, 3 * count + start, where(seen, rejected, 0), left)
    return result
