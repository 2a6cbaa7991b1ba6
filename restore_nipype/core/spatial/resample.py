"""Pulling an image through a transform onto another grid.

This serves maps and anatomical images. Acquired volumes have slices that move and values with variances, and
go through `core.acquisition.interpolation`.
"""

from collections.abc import Callable
from itertools import product
from typing import Literal

import numpy as np

from restore_nipype.core.spatial import splines
from restore_nipype.core.spatial.frames import bvec_to_world
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.linear import interpolated
from restore_nipype.core.spatial.points import mapped
from restore_nipype.core.spatial.reorientation import polar_factors, turn_back
from restore_nipype.core.spatial.tensors import has_tensor, rotated
from restore_nipype.core.spatial.transform import Transform, check_spaces

Kind = Literal["cubic", "linear", "labels", "tensors"]
_SLAB = 2**15  # points


def resample(
    image: Image, transform: Transform, grid: Grid, kind: Kind = "cubic", *, extend: bool = False
) -> Image:
    """Return the image on ``grid``, which is not blurred for coarser voxels.

    Args:
        image: (i, j, k) or (i, j, k, n).
        transform: From the space of ``grid`` to that of the image.
        grid: Of the result.
        kind: ``cubic`` or ``linear`` for scalars. ``labels`` gives the label with the most linear weight.
            ``tensors`` are (i, j, k, 6) in the b-vector frame of their grid, and 0 where none was fitted.
            They are turned by the polar factor of the Jacobian, so their eigenvalues are kept. Any further
            volumes are scalars, and ``linear``.
        extend: Continue the edge of the field of view; by default, what lies beyond is 0.
    """
    check_spaces(transform.source, grid.space, "The grid to resample onto")
    check_spaces(transform.target, image.grid.space, "The image to resample")
    data = image.data.reshape(*image.grid.shape, -1)
    if kind == "tensors":
        data = np.ascontiguousarray(
            np.concatenate([data, has_tensor(data[..., :6])[..., None]], 3), np.float32
        )
        to_world, to_own = (
            rotated(np.eye(6), bvec_to_world(image.grid.affine)),
            rotated(np.eye(6), bvec_to_world(grid.affine).T),
        )
    else:
        volumes = list(np.moveaxis(data, -1, 0))
        prepare = splines.spline_coefficients if kind == "cubic" else np.ascontiguousarray
        volumes = [prepare(each.astype(np.float32) if kind == "linear" else each) for each in volumes]
        method: Callable[..., np.ndarray] = {"cubic": splines.sample, "labels": _commonest}.get(kind, _linear)

    def pulled(points: np.ndarray) -> np.ndarray:
        indices = image.grid.indices(transform(points))
        seen = image.grid.contains(indices) | extend
        if kind == "tensors":
            values = interpolated(data, indices)
            fitted = np.flatnonzero(seen & (values[:, -1] >= 0.5))
            result, known = np.zeros_like(values[:, :-1]), values.take(fitted, 0)
            # Voxels without a tensor must not dim their neighbours.
            tensors = (known[:, :6] / known[:, -1:] @ to_world).astype(np.float32)
            turn_back(tensors[:, None], polar_factors(transform.jacobian(points.take(fitted, 0))))
            result[fitted, :6], result[:, 6:] = tensors @ to_own, values[:, 6:-1] * seen[:, None]
            return result
        values = np.stack([method(volume, indices.compress(seen, 0).T) for volume in volumes], 1)
        result = np.zeros((len(points), values.shape[1]), values.dtype)
        result[seen] = values
        return result

    return Image(over_grid(pulled, grid).reshape(*grid.shape, *image.data.shape[3:]), grid)


def over_grid(function: Callable[[np.ndarray], np.ndarray], grid: Grid) -> np.ndarray:
    """Return (i, j, k, ...) values of a function of (n, 3) points. It gets one slab at a time."""
    thickness = max(_SLAB // (grid.shape[1] * grid.shape[2]), 1)
    indices, affine = (
        np.indices((thickness, *grid.shape[1:]), float).reshape(3, -1).T.copy(),
        grid.affine.astype(float),
    )
    for start in range(0, grid.shape[0], thickness):
        affine[:, 3] = grid.affine @ [start, 0, 0, 1]
        values = function(mapped(affine, indices[: (grid.shape[0] - start) * grid.shape[1] * grid.shape[2]]))
        if not start:
            result = np.empty((*grid.shape, *values.shape[1:]), values.dtype)
        result[start : start + thickness] = values.reshape(-1, *result.shape[1:])
    return result


def among_known(volume: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Interpolate linearly at (n, 3) indices, among the finite voxels. Where most are not, give NaN."""
    is_known = np.isfinite(volume)
    total, share = interpolated(np.stack([np.where(is_known, volume, 0), is_known], 3), indices).T
    return np.divide(total, share, out=np.full_like(total, np.nan), where=share >= 0.5)


def _linear(volume: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return interpolated(volume[..., None], indices.T)[:, 0]


def _commonest(labels: np.ndarray, indices: np.ndarray) -> np.ndarray:
    corners = np.floor(indices).astype(int) + np.array(list(product((0, 1), repeat=3)))[:, :, None]
    around = labels.ravel()[np.ravel_multi_index(tuple(corners.swapaxes(0, 1)), labels.shape, mode="clip")]
    found, is_mixed = around[0].copy(), (around != around[0]).any(0)
    around, weights = around[:, is_mixed], (1 - np.abs(indices[:, is_mixed] - corners[..., is_mixed])).prod(1)
    votes = [(weights * (around == candidate)).sum(0) for candidate in around]
    found[is_mixed] = np.take_along_axis(around, np.argmax(votes, 0)[None], 0)[0]
    return found
