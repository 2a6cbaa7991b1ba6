"""The part of the grid that is modelled: the brain and a margin, stored as a flat list of slots."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from restore_nipype.core.parallel import kernel
from restore_nipype.core.spatial import splines
from restore_nipype.core.spatial.axes import index_to_mm, positions
from restore_nipype.core.spatial.dilation import dilated

_REGISTERED_MARGIN = 2  # voxels; takes in the brain's edge, but not the scalp and eyes, which move otherwise
_MODELLED_MARGIN = 4  # voxels; leaves room for the splines of the registered ones
_BLANK_MARGIN = 3  # voxels
_LEAST_INTACT = 0.3  # of the brain; with less left, a misleading edge is better than none
_STEP_VARIANCE = 0.51  # voxels²; weights of 1, 2, 1 and a margin for rounding


class Voxels:
    """Some voxels of a (slice, row, column) grid, numbered in order. Their numbers are called slots.

    Attributes:
        slots: Like the grid; -1 for the other voxels.
        spans: (2, rows, columns), the first and the last slice that each column has a voxel in.
    """

    def __init__(self, voxels: np.ndarray) -> None:
        self.voxels, self._flat = voxels, np.flatnonzero(voxels)
        self.slots = np.full(voxels.shape, -1, np.int32)
        self.slots[voxels] = np.arange(len(self._flat))
        ends = voxels.argmax(0), len(voxels) - 1 - voxels[::-1].argmax(0)
        self.spans = np.where(voxels.any(0), ends, np.nan).astype(np.float32, order="C")

    def __len__(self) -> int:
        return len(self._flat)

    @cached_property
    def indices(self) -> np.ndarray:
        """(3, slots) float32."""
        return np.array(np.nonzero(self.voxels), np.float32)

    def values(self, image: np.ndarray) -> np.ndarray:
        return image.take(self._flat)

    def put(self, image: np.ndarray, values: np.ndarray) -> None:
        image.reshape(-1)[self._flat] = values


class Region(Voxels):
    """The voxels around a brain mask. Arrays named for slots have one entry for each of them."""

    def __init__(self, mask: np.ndarray, spacing: np.ndarray, blank: np.ndarray | None = None) -> None:
        """``blank`` voxels are zero in every volume. Their edge does not move with the head."""
        super().__init__(dilated(mask, _MODELLED_MARGIN, np.ones(3)))
        self.in_brain = mask[self.voxels]
        self.intact = np.ones(len(self.in_brain), bool)
        if blank is not None and blank[self.voxels].any():
            intact = ~ndimage.binary_dilation(blank, iterations=_BLANK_MARGIN)[self.voxels]
            self.intact = intact if intact[self.in_brain].mean() > _LEAST_INTACT else self.intact
        self.registered = dilated(mask, _REGISTERED_MARGIN, np.ones(3))[self.voxels] & self.intact
        self.points = positions(self.voxels, spacing)
        nearest = ndimage.distance_transform_edt(~self.voxels, return_distances=False, return_indices=True)
        self._nearest_slot = self.slots[tuple(nearest)].astype(np.intp)
        around = np.pad(self._nearest_slot, 1, mode="edge").astype(np.uint32)
        sides = [[np.roll(around, step, axis)[1:-1, 1:-1, 1:-1] for step in (1, -1)] for axis in range(3)]
        self._neighbours = np.array([[side[self.voxels] for side in pair] for pair in sides])

        self.spacing = spacing
        self.voxel_mm = float(spacing[1:].mean())
        self.to_mm = index_to_mm(mask.shape, spacing)
        brain = self.points[self.in_brain].astype(float)
        self.centre = brain.mean(0)
        # A rotation of one radian moves the brain's voxels by about this many mm.
        self.radius = max(float(np.sqrt(brain.var(0).sum() * 2 / 3)), self.voxel_mm)

    def image(self, values: np.ndarray) -> np.ndarray:
        """Return the slots' values on the grid, with the nearest one beyond the region."""
        return values.take(self._nearest_slot, mode="wrap")

    def spline(self, values: np.ndarray) -> np.ndarray:
        return splines.spline_coefficients(self.image(values))

    def smoothed(self, values: np.ndarray, voxels: float) -> np.ndarray:
        """Blur by about a Gaussian of this width, in steps that mix each slot with its two neighbours."""
        values = np.asarray(values, np.float32)
        for neighbours, variance in zip(
            self._neighbours, (voxels * self.voxel_mm / self.spacing) ** 2, strict=True
        ):
            steps = int(np.ceil(variance / _STEP_VARIANCE))
            for _ in range(steps):
                values = _mixed(values, neighbours, np.float32(variance / steps / 2))
        return values

    def mixed(self, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Add these shares of the second difference along each axis in turn; negative ones sharpen."""
        for neighbours, share in zip(self._neighbours, shares, strict=True):
            values = _mixed(np.asarray(values, np.float32), neighbours, np.float32(share))
        return values

    def gradient(self, values: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """Return the (slots, 3) change per mm at the slots of these numbers."""
        changes = [
            values.take(after.take(slots)) - values.take(before.take(slots))
            for before, after in self._neighbours
        ]
        return np.stack(changes, 1) / (2 * self.spacing).astype(np.float32)


@kernel
def _mixed(values: np.ndarray, neighbours: np.ndarray, share: float) -> np.ndarray:
    mixed = np.empty(len(values), np.float32)
    for slot in range(len(values)):
        own = values[slot]
        mixed[slot] = own + share * (values[neighbours[0, slot]] + values[neighbours[1, slot]] - own - own)
    return mixed
