"""A series seen as stacks of slices, in one axis order whatever the storage order."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.geometry import Geometry, geometry_of
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.modulation import Lattice, lattice_of, log_modulation
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.mapped import in_turn
from restore_nipype.core.spatial.axes import WorkingAxes
from restore_nipype.core.spatial.frames import bvec_to_voxel, voxel_sizes
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.rigid import mean_pose, rotated_bvecs
from restore_nipype.core.spatial.transform import Affine

_MODELS_IN_A_ROUND = 4  # of the estimator, which returns to each


class AcquiredVolume(NamedTuple):
    """A (slice, row, column) image as the head at rest would have shone, and where it lay."""

    image: np.ndarray
    precision: np.ndarray  # an acquired voxel's variance over each value's; 0 for an outlier
    geometry: Geometry


@dataclass(frozen=True)
class SliceStacks:
    """A (volume, slice, row, column) series, with its gradients and voxel sizes along those axes."""

    data: np.ndarray
    gradients: Gradients
    spacing: np.ndarray
    layout: WorkingAxes
    from_bvec_frame: np.ndarray

    @classmethod
    def of(cls, data: np.ndarray, gradients: Gradients, affine: np.ndarray, slice_axis: int) -> "SliceStacks":
        """Wrap a finite, stored (i, j, k, volume) series without copying it."""
        layout = WorkingAxes.of(affine, slice_axis)
        change = layout.matrix @ bvec_to_voxel(affine)
        rotated = gradients.with_bvecs(gradients.bvecs @ change.T)
        return cls(layout.to_working(data), rotated, voxel_sizes(affine)[list(layout.axes)], layout, change)

    def __len__(self) -> int:
        return len(self.data)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[1:]

    @cached_property
    def grid(self) -> Grid:
        """The acquired voxels, in mm along the working axes from their centre: the frame of the poses."""
        return Grid.centred(self.shape, self.spacing, "working")

    def to_world(self, stored: Grid) -> Affine:
        """Return the transform from the points of `grid` to those of the series as it is stored."""
        matrix = stored.affine @ self.layout.to_stored_indices(stored.shape) @ np.linalg.inv(self.grid.affine)
        return Affine(matrix, self.grid.space, stored.space)

    @property
    def reference(self) -> int:
        """The first b=0 volume: results show the head as it lay then."""
        return int(self.gradients.is_b0.argmax())

    def volume(self, index: int) -> np.ndarray:
        """Return a contiguous copy of one volume."""
        return np.array(self.data[index], np.float32, order="C")

    def blank(self) -> np.ndarray:
        """Return the voxels that are zero throughout, as where the skull was stripped."""
        blank = self.data[0] == 0
        for volume in in_turn(self.data[1:]):
            if blank.any():
                blank &= volume == 0
        return blank

    def seen_bvecs(self, acquisition: AcquisitionModel) -> np.ndarray:
        """Return the (volumes, 3) directions that the head saw, on average, along the working axes."""
        return rotated_bvecs(mean_pose(acquisition.poses), self.gradients.bvecs)

    @property
    def lattice(self) -> Lattice:
        return lattice_of(self.shape, tuple(self.spacing))

    @cached_property
    def _modulations(self) -> Callable[[Hashable], dict[int, np.ndarray]]:
        return lru_cache(_MODELS_IN_A_ROUND)(lambda _: {})

    def log_modulation(self, volume: int, acquisition: AcquisitionModel) -> np.ndarray:
        """Return the (slices, nodes) log of what the receive field and spin history did to a volume."""
        known = self._modulations(acquisition.modulation_key)
        if volume not in known:
            known[volume] = log_modulation(acquisition, volume, self.lattice.points, self.spacing[0]).sum(0)
        return known[volume]

    def acquired(
        self, volume: int, acquisition: AcquisitionModel, head: Grid | None = None
    ) -> AcquiredVolume:
        """Return a volume with all that scaled it divided out, placed on ``head``, or else on `grid`."""
        gains = (acquisition.gains[volume] * acquisition.slice_gains[volume, :, None]).astype(np.float32)
        scales = np.exp(self.log_modulation(volume, acquisition)) * gains
        geometry = geometry_of(acquisition, volume, self.grid, head or self.grid)
        return AcquiredVolume(*self.lattice.divided(self.data[volume], scales), geometry)
