"""The part of a grid that is modelled: the brain and a margin, with its values stored as a flat list."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from restore_nipype.core.lanes import WIDTH, bits, floats, store, where
from restore_nipype.core.parallel import for_kernel, kernel
from restore_nipype.core.spatial import splines
from restore_nipype.core.spatial.dilation import dilated
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.rigid import rigid_matrices, rigid_parameters

_REGISTERED_MARGIN = 2  # voxels; takes in the brain's edge, but not the scalp and eyes, which move otherwise
_MODELLED_MARGIN = 4  # voxels; leaves room for the splines of the registered ones
_BLANK_MARGIN = 3  # voxels
_LEAST_INTACT = 0.3  # of the brain; with less left, a misleading edge is better than none
_STEP_VARIANCE = 0.51  # voxels²; weights of 1, 2, 1 and a margin for rounding


class Voxels:
    """Some voxels of a (slice, row, column) grid, numbered in C order. (voxels,) arrays follow that order.

    Attributes:
        numbers: Like the grid; -1 for the other voxels.
        spans: (2, rows, columns), the first and the last slice that each column has a voxel in.
    """

    def __init__(self, voxels: np.ndarray) -> None:
        self.voxels, self._flat = voxels, np.flatnonzero(voxels)
        self.numbers = np.full(voxels.shape, -1, np.int32)
        self.numbers[voxels] = np.arange(len(self._flat))
        ends = voxels.argmax(0), len(voxels) - 1 - voxels[::-1].argmax(0)
        self.spans = np.where(voxels.any(0), ends, np.nan).astype(np.float32, order="C")

    def __len__(self) -> int:
        return len(self._flat)

    @cached_property
    def indices(self) -> np.ndarray:
        """(3, voxels) float32."""
        return np.array(np.nonzero(self.voxels), np.float32)

    def values(self, image: np.ndarray) -> np.ndarray:
        """Return the (voxels,) values of an image on the grid."""
        return image.take(self._flat)

    def put(self, image: np.ndarray, values: np.ndarray) -> None:
        """Write (voxels,) values into a contiguous image on the grid."""
        image.reshape(-1)[self._flat] = values


class Region(Voxels):
    """The voxels around a brain mask.

    Args:
        mask: On ``grid``.
        blank: Voxels that are zero in every volume. Their edge does not move with the head.

    Attributes:
        in_brain, intact, registered: (voxels,) booleans: in the mask; clear of blank ones; to register by.
        centre: (3,) of the brain, in mm.
        radius: A rotation of one radian moves the brain's voxels by about this many mm.
    """

    def __init__(self, mask: np.ndarray, grid: Grid, blank: np.ndarray | None = None) -> None:
        super().__init__(dilated(mask, _MODELLED_MARGIN, np.ones(3)))
        self.in_brain = mask[self.voxels]
        self.intact = np.ones(len(self.in_brain), bool)
        if blank is not None and blank[self.voxels].any():
            intact = ~ndimage.binary_dilation(blank, iterations=_BLANK_MARGIN)[self.voxels]
            self.intact = intact if intact[self.in_brain].mean() > _LEAST_INTACT else self.intact
        self.registered = dilated(mask, _REGISTERED_MARGIN, np.ones(3))[self.voxels] & self.intact
        nearest = ndimage.distance_transform_cdt(
            ~self.voxels, "taxicab", return_distances=False, return_indices=True
        )
        self._nearest = self.numbers[tuple(nearest)].astype(np.intp)
        around = np.pad(self._nearest, 1, mode="edge").astype(np.uint32)
        self._nearest_padded = np.pad(self._nearest, splines.PAD, mode="edge").astype(np.int32)
        sides = [[np.roll(around, step, axis)[1:-1, 1:-1, 1:-1] for step in (1, -1)] for axis in range(3)]
        self._neighbours = np.array([[side[self.voxels] for side in pair] for pair in sides])

        self.grid, self.spacing, (self.centre, spread) = grid, grid.voxel_sizes, grid.extent(mask)
        self.voxel_mm = float(self.spacing[1:].mean())
        self.radius = max(spread * (2 / 3) ** 0.5, self.voxel_mm)

    def poses(self, steps: np.ndarray) -> np.ndarray:
        """Return (..., 4, 4) poses for (..., 6) mm of translation, and of rotation at the brain's radius."""
        return rigid_matrices(steps / np.repeat([1, self.radius], 3), self.centre)

    def steps(self, poses: np.ndarray) -> np.ndarray:
        """Undo `poses`."""
        return rigid_parameters(poses, self.centre) * np.repeat([1, self.radius], 3)

    def image(self, values: np.ndarray) -> np.ndarray:
        """Return (voxels,) values on the grid, with the nearest one beyond the region."""
        return values.take(self._nearest, mode="wrap")

    def mask(self, chosen: np.ndarray) -> np.ndarray:
        """Return (voxels,) booleans on the grid, false beyond the region."""
        return self.image(chosen) & self.voxels

    def spline(self, values: np.ndarray) -> np.ndarray:
        """Return the `splines.spline_coefficients` of `image`."""
        return splines.prefiltered(at_numbers(for_kernel(values), self._nearest_padded, 0.0))

    def smoothed(self, values: np.ndarray, voxels: float, *, across_slices: bool = True) -> np.ndarray:
        """Blur by about a Gaussian of this width, in steps that mix each voxel with its two neighbours."""
        values = np.asarray(values, np.float32)
        variances = (voxels * self.voxel_mm / self.spacing) ** 2 * [across_slices, 1, 1]
        for neighbours, variance in zip(self._neighbours, variances, strict=True):
            steps = int(np.ceil(variance / _STEP_VARIANCE))
            for _ in range(steps):
                values = _mixed(values, neighbours, np.float32(variance / steps / 2))
        return values

    def with_next(self, numbers: np.ndarray) -> np.ndarray:
        """Return (4, n): these numbers of voxels, then those of the next voxel along each axis."""
        return np.vstack([numbers, self._neighbours[:, 1, numbers]])

    def mixed(self, values: np.ndarray, share: float) -> np.ndarray:
        """Add this share of the second difference along each axis in turn; a negative one sharpens."""
        for neighbours in self._neighbours:
            values = _mixed(np.asarray(values, np.float32), neighbours, np.float32(share))
        return values


@kernel
def at_numbers(values: np.ndarray, numbers: np.ndarray, beyond: float) -> np.ndarray:
    """Look up float32 (voxels,) values for a 3-D array of `Voxels.numbers`; -1 gives ``beyond``."""
    result, flat = np.empty(numbers.size, np.float32), numbers.reshape(1, -1)
    for start in range(0, len(result), WIDTH):
        found = splines.row_of(flat, 0, start)
        looked_up = floats(beyond)
        if bits(found >= 0):
            looked_up = where(found >= 0, splines.look_up(values, max(found, 0)), looked_up)
        store(result, start, looked_up, len(result) - start)
    return result.reshape(numbers.shape)


@kernel
def _mixed(values: np.ndarray, neighbours: np.ndarray, share: float) -> np.ndarray:
    mixed = np.empty(len(values), np.float32)
    for n in range(len(values)):
        own = values[n]
        mixed[n] = own + share * (values[neighbours[0, n]] + values[neighbours[1, n]] - own - own)
    return mixed
