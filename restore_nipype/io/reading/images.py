"""Images and masks: from files to arrays on a known grid, and back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import nibabel as nib
import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.core.mapped import in_turn
from restore_nipype.core.masking.binary import binarise
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.io.compression import write_gzip
from restore_nipype.io.files import naming, open_output
from restore_nipype.io.reading.grid import header_for, storage_order
from restore_nipype.io.reading.nifti import OpenImage, open_image

_Intent = tuple[str, tuple[int, ...]]  # of NIfTI, with its parameters
_NO_INTENT, _NO_EXTENSIONS = ("none", ()), bytes(4)


def read_image(path: str | Path) -> tuple[np.ndarray, Grid]:
    """Return a 3-D or 4-D image as float32, scaled by its header, and its grid."""
    with open_image(path) as image:
        return image.read(np.float32), image.grid


def map_image(path: str | Path) -> tuple[np.ndarray, Grid]:
    """Like `read_image`, by `OpenImage.mapped`."""
    with open_image(path) as image:
        return image.mapped(), image.grid


def read_on_grid(
    path: str | Path, grid: Grid, read: Callable[[OpenImage], np.ndarray] | None = None
) -> np.ndarray:
    """Return an image in the storage order of ``grid``: as float32, or as ``read`` gives it."""
    with open_image(path) as image:
        order = storage_order(image.grid, grid)
        values = read(image) if read else image.read(np.float32)
        return np.asfortranarray(nib.orientations.apply_orientation(values, order))


def read_flags(path: str | Path, grid: Grid) -> np.ndarray:
    """Return a 4-D mask, true where it is positive."""
    flags = read_on_grid(path, grid, lambda image: image.read(bool, lambda values: values > 0))
    if flags.ndim != 4:
        raise InputError(f"{path}: this is a single volume. Give a mask with one for each of the series'.")
    return flags


def read_mask(path: str | Path, grid: Grid) -> np.ndarray:
    """Return a 3-D mask that is not empty."""
    values = read_on_grid(path, grid)
    with naming(path):
        if values.ndim != 3:
            raise InputError(f"a mask has one volume, but this has {values.shape[3]}. Give a 3-D image.")
        mask = binarise(values)
        if not mask.any():
            raise InputError("the mask is empty. Give one that covers the brain, or none to have one made.")
    return mask


def write_image(path: str | Path, array: np.ndarray, grid: Grid, intent: _Intent = _NO_INTENT) -> Path:
    """Write an array with its own type (booleans as uint8), compressed if the name ends in .gz."""
    if array.shape[:3] != tuple(grid.shape):
        raise ValueError(f"An array of shape {array.shape} is not on a grid of shape {grid.shape}.")
    volumes = map(_bytes, in_turn(array.T[volume].T for volume in np.ndindex(array.shape[:2:-1])))
    blocks = chain([_header(grid, array.shape, array.dtype, intent)], volumes)
    with open_output(path) as stream:
        if str(path).lower().endswith(".gz"):
            write_gzip(stream, blocks)
        else:
            stream.writelines(blocks)
    return Path(path)


@contextmanager
def volume_writer(
    path: Path, grid: Grid, n_volumes: int, dtype: type
) -> Iterator[Callable[[np.ndarray], object]]:
    """Write an uncompressed series one (X, Y, Z) volume after another, so that it is never held whole."""
    with open_output(path) as stream:
        stream.write(_header(grid, (*grid.shape, n_volumes), np.dtype(dtype)))
        yield lambda volume: stream.write(np.ascontiguousarray(volume.T, _stored(np.dtype(dtype))).data)


def _stored(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("<")


def _header(grid: Grid, shape: tuple[int, ...], dtype: np.dtype, intent: _Intent = _NO_INTENT) -> bytes:
    header = header_for(grid, shape, _stored(dtype))
    header.set_intent(*intent)
    header.set_data_offset(header.single_vox_offset)
    return header.binaryblock + _NO_EXTENSIONS


def _bytes(volume: np.ndarray) -> bytes:
    return volume.astype(_stored(volume.dtype), copy=False).tobytes("F")
