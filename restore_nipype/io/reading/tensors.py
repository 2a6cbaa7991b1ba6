"""Tensor images: our own layout, and those of MRtrix and ITK.

Ours is FSL's: six volumes (xx, xy, xz, yy, yz, zz) in the frame of the .bvec file, in mm²/s.
"""

from pathlib import Path

import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.core.spatial import frames
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.tensors import rotated
from restore_nipype.io.reading.images import read_image, write_image
from restore_nipype.io.reading.nifti import open_image

_MRTRIX_ORDER = [0, 3, 5, 1, 2, 4]  # xx, yy, zz, xy, xz, yz
_NIFTI_ORDER = [0, 1, 3, 2, 4, 5]  # xx, xy, yy, xz, yz, zz
_SYMMETRIC_MATRIX = 1005  # NIfTI's intent code
_MOSTLY = 0.5
_FEWEST_VOXELS = 100
_GIVE = "Give six volumes, xx, xy, xz, yy, yz and zz, as RestoreFit and dtifit write them."


def read_tensor(path: str | Path) -> tuple[np.ndarray, Grid]:
    """Return finite (X, Y, Z, 6) tensors; refuse images that are plainly in another tool's order."""
    with open_image(path) as image:
        if image.shape[3:] != (6,) or image.header["intent_code"] == _SYMMETRIC_MATRIX:
            raise InputError(f"this is not a tensor image in FSL's layout. {_GIVE}")
    tensor, grid = read_image(path)
    if not (is_finite := np.isfinite(tensor)).all():
        tensor[~is_finite.all(axis=-1)] = 0
    # Diagonal entries are diffusivities, so they are the three that are positive and large.
    levels = np.array([np.count_nonzero(volume > 0) - np.count_nonzero(volume < 0) for volume in tensor.T])
    if levels[[0, 3, 5]].min() < _MOSTLY * levels[[1, 2]].max() and levels.max() > _FEWEST_VOXELS:
        raise InputError(f"{path}: its volumes seem to be in the order of MRtrix or DIPY. {_GIVE}")
    return tensor, grid


def write_mrtrix_tensor(path: Path, tensor: np.ndarray, grid: Grid) -> Path:
    """Write tensors along the scanner's axes, as ``dwi2tensor`` does."""
    return write_image(path, _rotated(tensor, frames.bvec_to_world(grid.affine), _MRTRIX_ORDER), grid)


def write_itk_tensor(path: Path, tensor: np.ndarray, grid: Grid) -> Path:
    """Write NIfTI's symmetric matrices, (X, Y, Z, 1, 6), along the voxel axes, as ANTs reads them."""
    values = _rotated(tensor, frames.bvec_to_voxel(grid.affine), _NIFTI_ORDER).astype("<f4", copy=False)
    return write_image(path, values[..., None, :], grid, ("symmetric matrix", (3,)))


def _rotated(tensor: np.ndarray, rotation: np.ndarray, order: list[int]) -> np.ndarray:
    conversion = rotated(np.eye(6), rotation)
    return tensor @ conversion[:, order].astype(np.float32)
