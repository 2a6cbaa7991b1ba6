"""The images that a common space is made from: tensors with their b=0 signal, or one of another contrast."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from restore_nipype.core.errors import DataWarning, InputError
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.population.brain import Brain
from restore_nipype.core.spatial.grid import SCAN_SPACE, Grid, Image
from restore_nipype.io.reading.anatomical import read_anatomical
from restore_nipype.io.reading.images import read_on_grid
from restore_nipype.io.reading.nifti import open_image
from restore_nipype.io.reading.tensors import read_tensor

_FEWEST_VOXELS = 200
_FEWEST_SLICES = 4


def read_brain(tensor_file: str | Path, s0_file: str | Path, space: str = SCAN_SPACE) -> Brain:
    """Return tensors in FSL's layout and the b=0 signal on their grid, which is in this space."""
    tensor, grid = read_tensor(tensor_file)
    s0 = np.nan_to_num(read_on_grid(s0_file, grid), posinf=0, neginf=0)
    brain = Brain(np.ascontiguousarray(tensor), np.ascontiguousarray(s0), replace(grid, space=space))
    mask = brain.mask
    if mask.sum() < _FEWEST_VOXELS or min(map(np.ptp, np.nonzero(mask))) + 1 < _FEWEST_SLICES:
        raise InputError(
            f"{tensor_file}: it has tensors in too few voxels or slices to be registered. Check its mask."
        )
    if not np.median(sum(tensor[..., n][mask] for n in (0, 3, 5))) > 0:
        raise InputError(f"{tensor_file}: most of its diffusivities are not positive. Check the fit.")
    if s0.ndim != 3 or not np.median(s0[mask]) > 0:
        raise InputError(f"{s0_file}: this is not one volume with signal in the brain. Give the fit's S0.")
    return brain


def read_contrast(path: str | Path, space: str) -> Image:
    """Return one volume to register; of tensors, their FA."""
    with warnings.catch_warnings(action="ignore", category=DataWarning), open_image(path) as image:
        is_tensor = image.shape[3:] == (6,)
    if is_tensor:
        tensor, grid = read_tensor(path)
        return Image(TensorMaps(tensor).fa, replace(grid, space=space))
    data, grid = read_anatomical(path)
    return Image(data, replace(grid, space=space))


def read_grid(path: str | Path, space: str, *, keep_qform: bool = False) -> Grid:
    """Return an image's grid as it is stored, from its header alone."""
    with open_image(path, keep_qform=keep_qform) as image:
        return replace(image.grid, space=space)
