"""Conversions between the voxel, b-vector and world frames.

* Voxel frame: along the image's axes i, j and k.
* b-vector frame (FSL, BIDS): the voxel frame, with i negated where the affine's determinant is positive.
* World frame: the scanner's RAS+ axes.

Each function returns an orthogonal matrix ``M``: a direction converts as ``M @ v``, and back as ``M.T @ v``.
"""

import numpy as np


def voxel_sizes(affine: np.ndarray) -> np.ndarray:
    return np.linalg.norm(affine[:3, :3], axis=0)


def nearest_orthogonal(matrices: np.ndarray) -> np.ndarray:
    """Return the rotation (or reflection) of each (..., 3, 3) matrix, without its scaling and shear."""
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def bvec_to_voxel(affine: np.ndarray) -> np.ndarray:
    return np.diag([-1.0 if np.linalg.det(affine[:3, :3]) > 0 else 1.0, 1.0, 1.0])


def voxel_to_world(affine: np.ndarray) -> np.ndarray:
    return nearest_orthogonal(affine[:3, :3] / voxel_sizes(affine))


def bvec_to_world(affine: np.ndarray) -> np.ndarray:
    return voxel_to_world(affine) @ bvec_to_voxel(affine)
