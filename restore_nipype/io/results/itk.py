"""Transforms in ITK's two forms, as ANTs and 3D Slicer read them.

ITK's points are LPS where ours are RAS, and its transform takes the points of the image that is made to those
of the image that is read, as `resample` does. Neither form names its spaces, so the caller does.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from nibabel.affines import from_matvec

from restore_nipype.core.errors import InputError
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.transform import Affine, DisplacementField
from restore_nipype.io.files import open_input
from restore_nipype.io.reading.images import write_image
from restore_nipype.io.reading.nifti import open_image
from restore_nipype.io.text import write_text

_LPS = np.array([-1, -1, 1], np.float32)
_FLIP = np.diag([*_LPS, 1.0])
_VECTOR, _DISPLACEMENT = 1007, 1006  # NIfTI's intents; ITK takes the first as LPS and the second as RAS


@contextmanager
def _itk(suffix: str) -> Iterator[tuple[Any, Path]]:
    """Yield SimpleITK, which few runs need, and a scratch path for it: it cannot open every name."""
    with TemporaryDirectory() as folder:
        yield import_module("SimpleITK"), Path(folder, f"file{suffix}")


def itk_affine(grid: Grid) -> np.ndarray:
    """Return the (4, 4) affine by which ITK places an image that is written on this grid."""
    if not grid.header.qform_code:  # ITK refuses a slightly sheared sform that stands alone
        grid = replace(grid, header=grid.header._replace(qform_code=1, sform_code=1))
    with _itk(".nii") as (itk, path):
        image = itk.ReadImage(write_image(path, np.zeros(grid.shape, bool), grid))
    axes = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    return _FLIP @ from_matvec(axes, image.GetOrigin())


def write_itk_affine(path: str | Path, transform: Affine) -> Path:
    """Write ITK's text form."""
    matrix = _FLIP @ transform.matrix @ _FLIP + 0.0
    with _itk(".txt") as (itk, scratch):
        itk.WriteTransform(itk.AffineTransform(matrix[:3, :3].ravel(), matrix[:3, 3]), scratch)
        return write_text(path, scratch.read_text())


def read_itk_affine(path: str | Path, source: str, target: str) -> Affine:
    """Read a linear transform of ITK's, which takes points from the space ``source`` to ``target``."""
    with open_input(path) as stream, _itk(Path(path).suffix.lower()) as (itk, scratch):
        scratch.write_bytes(content := stream.read())
        try:
            stored = itk.ReadTransform(scratch)
            origin, *corners = np.array([stored.TransformPoint(point) for point in np.eye(4, 3, -1)])
        except RuntimeError:
            raise InputError("ITK reads no 3-D transform from it. Give its .txt, .tfm or .mat.") from None
        matrix = from_matvec((corners - origin).T, origin)
        # ITK takes the first of a list, and the identity for text that is cut short.
        is_one = content.count(b"FixedParameters:") == 1 or b"\0" in content
        if not (is_one and stored.IsLinear() and 0 < abs(np.linalg.det(matrix)) < np.inf):
            raise InputError("this is not one affine transform, or is cut short. Give each in its own file.")
    return Affine(_FLIP @ matrix @ _FLIP, source, target)


def write_itk_field(path: str | Path, field: DisplacementField) -> Path:
    """Write a NIfTI image of shape (i, j, k, 1, 3)."""
    vectors = (field.displacements * _LPS).astype(np.float32)
    return write_image(path, vectors[..., None, :], field.grid, ("vector", ()))


def read_itk_field(path: str | Path, source: str, target: str) -> DisplacementField:
    """Read a displacement field on a grid in the space ``source``."""
    with open_image(path) as image:
        intent = int(image.header["intent_code"])
        if image.shape[3:] != (3,) or intent not in (_VECTOR, _DISPLACEMENT):
            raise InputError(
                "this is not a displacement field as ITK writes one, with three values a voxel and the "
                "intent 'vector'. FSL's and MRtrix's warps mean something else: convert it."
            )
        vectors = image.read(np.float32)
        if not np.isfinite(vectors).all():
            raise InputError("some displacements are not finite. Run the registration again.")
        grid = replace(image.grid, space=source)
    return DisplacementField(vectors * _LPS if intent == _VECTOR else vectors, grid, target)
