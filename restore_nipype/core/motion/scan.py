"""A series seen as stacks of slices, in one axis order whatever the storage order."""

from dataclasses import dataclass

import numpy as np

from restore_nipype.core.frames import bvec_to_voxel, voxel_sizes, voxel_to_world
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.motion.transforms import Transforms, mean_pose, turned_bvecs

_WORLD_DIRECTIONS = np.array([-1.0, 1.0, 1.0])  # LAS, the commonest storage, then needs no flip


@dataclass(frozen=True)
class Layout:
    """Maps stored (i, j, k) axes to the working (slice, row, column) axes.

    The working axes follow the scanner's, so every storage order of a scan gives the same arrays and
    therefore the same result.
    """

    axes: tuple[int, ...]
    signs: tuple[int, ...]

    @classmethod
    def of(cls, affine: np.ndarray, slice_axis: int) -> "Layout":
        directions = voxel_to_world(affine) * _WORLD_DIRECTIONS[:, None]
        nearest = np.abs(directions).argmax(0)
        in_plane = sorted((axis for axis in range(3) if axis != slice_axis), key=lambda axis: -nearest[axis])
        axes = (slice_axis, *in_plane)
        return cls(axes, tuple(int(np.sign(directions[nearest[axis], axis])) for axis in axes))

    @property
    def matrix(self) -> np.ndarray:
        """The signed permutation that takes stored directions to working ones."""
        return np.eye(3)[list(self.axes)] * np.array(self.signs)[:, None]

    def to_working(self, stored: np.ndarray) -> np.ndarray:
        """View (i, j, k[, volume]) as ([volume,] slice, row, column)."""
        return stored.transpose(*range(3, stored.ndim), *self.axes)[self._flips]

    def to_stored(self, working: np.ndarray) -> np.ndarray:
        leading = working.ndim - 3
        return working[self._flips].transpose(*(np.argsort(self.axes) + leading), *range(leading))

    def slices(self, values: np.ndarray) -> np.ndarray:
        """Reorder (..., slices) values from stored to working slice numbers, or back."""
        return values[..., :: self.signs[0]]

    @property
    def _flips(self) -> tuple:
        return (..., *(slice(None, None, sign) for sign in self.signs))


@dataclass(frozen=True)
class Scan:
    """A (volume, slice, row, column) series, with its gradients and voxel sizes along those axes."""

    data: np.ndarray
    gradients: Gradients
    spacing: np.ndarray
    layout: Layout
    from_bvec_frame: np.ndarray

    @classmethod
    def of(cls, data: np.ndarray, gradients: Gradients, affine: np.ndarray, slice_axis: int) -> "Scan":
        """Wrap a finite, stored (i, j, k, volume) series without copying it."""
        layout = Layout.of(affine, slice_axis)
        change = layout.matrix @ bvec_to_voxel(affine)
        turned = Gradients(gradients.bvals, gradients.bvecs @ change.T)
        return cls(layout.to_working(data), turned, voxel_sizes(affine)[list(layout.axes)], layout, change)

    def __len__(self) -> int:
        return len(self.data)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[1:]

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
        for volume in self.data[1:]:
            if blank.any():
                blank &= volume == 0
        return blank

    def seen_bvecs(self, transforms: Transforms) -> np.ndarray:
        """Return the directions that the head saw, on average over each volume, in the working frame."""
        return turned_bvecs(mean_pose(transforms.poses), self.gradients.bvecs)

    def at_rest(self) -> Transforms:
        return Transforms.at_rest(len(self), self.shape[0], slice_axis=0, phase_axis=1)


def positions(voxels: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return the (n, 3) positions of a mask's voxels, in mm from the grid's centre."""
    return ((np.argwhere(voxels) - (np.array(voxels.shape) - 1) / 2) * spacing).astype(np.float32)
