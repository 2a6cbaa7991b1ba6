"""Where an image's voxels lie: a shape and an affine, in a named space."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from restore_nipype.core.spatial import frames

SCAN_SPACE = "dwi"  # the scanner's RAS+ axes, with the head as it lay in the first b=0 volume


class HeaderFields(NamedTuple):
    """What a NIfTI header says beside the geometry. It is only carried over to outputs."""

    qform_code: int = 1
    sform_code: int = 1
    dim_info: tuple[int | None, int | None, int | None] = (None, None, None)  # frequency, phase, slice axes
    units: int = 2  # xyzt_units: mm
    time_step: float = 1.0
    to_qform: np.ndarray | None = None  # (4, 4) in mm, from a sheared sform's points to the qform's


@dataclass(frozen=True, eq=False)
class Grid:
    """The voxels of an image.

    Attributes:
        shape: Voxels along the array's three axes.
        affine: (4, 4), from voxel indices to points in mm.
        space: What those points are fixed to, such as ``"dwi"``, ``"T2w"`` or ``"study"``. A `Transform`
            names the two spaces that it joins, so that it cannot be applied the wrong way round.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    space: str = SCAN_SPACE
    header: HeaderFields = field(default_factory=HeaderFields)

    @classmethod
    def centred(cls, shape: tuple[int, ...], voxel_sizes: np.ndarray, space: str = SCAN_SPACE) -> "Grid":
        """Return a grid along the axes of its space, with its centre at the origin. Sizes are (3,) mm."""
        affine = np.diag([*voxel_sizes, 1.0])
        affine[:3, 3] = -np.asarray(voxel_sizes) * (np.array(shape) - 1) / 2
        return cls(tuple(shape), affine, space)

    @property
    def voxel_sizes(self) -> np.ndarray:
        """(3,) in mm."""
        return frames.voxel_sizes(self.affine)

    def points(self, where: np.ndarray | None = None) -> np.ndarray:
        """Return the (n, 3) centres in mm of the voxels of a mask, or of all, in C order."""
        indices = np.indices(self.shape).reshape(3, -1).T if where is None else np.argwhere(where)
        return _mapped(self.affine, indices)

    def indices(self, points: np.ndarray) -> np.ndarray:
        """Return the fractional (n, 3) voxel indices of (n, 3) points in mm."""
        return _mapped(np.linalg.inv(self.affine), points)

    def extent(self, mask: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the (3,) centre of a mask's voxels, and their RMS distance from it, in mm."""
        planes = np.count_nonzero(mask, 2), np.count_nonzero(mask, 0)
        counts = planes[0].sum(1), planes[0].sum(0), planes[1].sum(0)
        means, squares = (
            np.array([each @ np.arange(len(each)) ** power / each.sum() for each in counts])
            for power in (1, 2)
        )
        variance = np.maximum(squares - means**2, 0) @ self.voxel_sizes**2
        return self.affine[:3] @ np.r_[means, 1], float(np.sqrt(variance))

    def contains(self, indices: np.ndarray) -> np.ndarray:
        """Tell which of (n, 3) fractional indices lie within the field of view."""
        i, j, k = (
            np.abs(indices[..., axis] - (size - 1) / 2) <= size / 2 for axis, size in enumerate(self.shape)
        )
        return i & j & k

    def with_voxel_sizes(self, sizes: np.ndarray | float) -> "Grid":
        """Return a grid with the same axes and centre that covers this one with voxels of these mm."""
        scale = sizes / self.voxel_sizes
        shape = np.ceil(np.round(np.array(self.shape) / scale, 4)).astype(int)
        change = np.diag([*scale, 1.0])
        change[:3, 3] = (np.array(self.shape) - 1 - scale * (shape - 1)) / 2
        return replace(self, shape=tuple(shape.tolist()), affine=self.affine @ change)

    def describe(self) -> str:
        sizes = " x ".join(f"{size:.3g}" for size in self.voxel_sizes)
        origin = ", ".join(f"{place:.1f}" for place in self.affine[:3, 3])
        return f"{' x '.join(map(str, self.shape))} voxels of {sizes} mm, the first at ({origin})"


def _mapped(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    from restore_nipype.core.spatial.points import mapped  # it loads Numba, which `import` has no need of

    return mapped(matrix, points)


class Image(NamedTuple):
    """An array whose first three axes are those of its grid."""

    data: np.ndarray
    grid: Grid
