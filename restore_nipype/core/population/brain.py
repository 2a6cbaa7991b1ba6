"""A brain's tensors and b=0 signal, and the channels by which it is registered."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from restore_nipype.core.registration.channels import Channels, anisotropic_part
from restore_nipype.core.robust import median
from restore_nipype.core.spatial.frames import bvec_to_world
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.tensors import has_tensor, rotated, to_matrix

_BRIGHTEST = 4  # times the median


@dataclass(frozen=True, eq=False)
class Brain:
    """A scan's maps, or a template's.

    Attributes:
        tensor: (i, j, k, 6) in mm²/s and the grid's b-vector frame; 0 where there is none.
        s0: (i, j, k), the signal at b=0, in any unit.
        grid: Of both.
    """

    tensor: np.ndarray
    s0: np.ndarray
    grid: Grid

    @cached_property
    def mask(self) -> np.ndarray:
        return has_tensor(self.tensor)

    def relative_s0(self) -> np.ndarray:
        """Return the signal over its median in the brain."""
        return np.clip(self.s0 / median(self.s0[self.mask]), 0, _BRIGHTEST).astype(np.float32)

    def channels(self, *, oriented: bool = True) -> Channels:
        """Return the b=0 signal, that of tissue, and tissue's anisotropy: its five parts, or else its size.

        Tissue's signal is what a b-value of 1 / MD would leave. Fluid is dark in it, so it is the same
        wherever the mask ends, and it is nearly linear in a voxel's share of tissue. FA is not among the
        oriented channels: noise raises it, and the groups of a study differ in it.
        """
        mask, s0 = self.mask, self.relative_s0()
        tensors = self.tensor.reshape(-1, 6).compress(mask.ravel(), 0)
        md = tensors @ np.array([1, 0, 0, 1, 0, 1], np.float32) / 3
        # No tissue has less than half the median MD, or parts of twice it; a failed fit can.
        tissue = s0[mask] * np.exp(1 - np.maximum(md / median(md), 0.5))
        to_parts = anisotropic_part(to_matrix(rotated(np.eye(6), bvec_to_world(self.grid.affine))))
        parts = (to_parts.T / median(md)).astype(np.float32) @ tensors.T
        parts *= tissue / np.maximum(np.linalg.norm(parts, axis=0) / 2, 1)
        values = np.vstack([tissue, parts if oriented else np.linalg.norm(parts, axis=0)])
        data = np.zeros((mask.size, 1 + len(values)), np.float32)
        data[:, 0], data[np.flatnonzero(mask), 1:] = s0.ravel(), values.T
        return Channels(data.reshape(*self.grid.shape, -1), self.grid, 2 if oriented else 3)
