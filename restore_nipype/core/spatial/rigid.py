"""Rigid poses as (4, 4) matrices on positions in mm."""

import numpy as np
from scipy.spatial.transform import Rotation

from restore_nipype.core.spatial.frames import nearest_orthogonal

_CROSS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)  # from a vector to its cross product's matrix
_RIGID = 1e-9


def differ(poses: np.ndarray) -> bool:
    """Tell whether (slices, 4, 4) poses are not all the same."""
    return bool(np.ptp(poses, axis=0).max() > 1e-9)


def rigid_matrices(parameters: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return (..., 4, 4) poses for (..., 6) translations in mm and rotation vectors about ``centre``."""
    vectors = parameters[..., 3:]
    angles = np.linalg.norm(vectors, axis=-1)[..., None, None] / np.pi
    cross = (vectors @ _CROSS).reshape(*vectors.shape, 3)
    poses = np.zeros((*vectors.shape[:-1], 4, 4)) + np.eye(4)
    poses[..., :3, :3] += np.sinc(angles) * cross + np.sinc(angles / 2) ** 2 / 2 * (
        cross @ cross
    )  # Rodrigues
    poses[..., :3, 3] = parameters[..., :3] + centre - poses[..., :3, :3] @ centre
    return poses


def rigid_parameters(poses: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Invert `rigid_matrices`. An affine pose gives its rigid part."""
    flat = poses.reshape(-1, 4, 4)
    rotations = _rotation_vectors(flat[:, :3, :3])
    translations = flat[:, :3, :3] @ centre + flat[:, :3, 3] - centre
    return np.hstack([translations, rotations]).reshape(*poses.shape[:-2], 6)


def _rotation_vectors(matrices: np.ndarray) -> np.ndarray:
    """Registration asks thousands of times, of rigid poses and small angles, which need no decomposition."""
    cosines = (np.trace(matrices, axis1=1, axis2=2) - 1) / 2
    if (cosines < 0).any() or (np.abs(matrices @ matrices.swapaxes(1, 2) - np.eye(3)) > _RIGID).any():
        return Rotation.from_matrix(nearest_orthogonal(matrices)).as_rotvec()
    sines = matrices.reshape(-1, 9) @ _CROSS.T / 2
    return sines / np.sinc(np.arctan2(np.linalg.norm(sines, axis=1), cosines) / np.pi)[:, None]


def mean_pose(poses: np.ndarray) -> np.ndarray:
    """Return the rigid mean of (..., slices, 4, 4) poses."""
    mean = poses.mean(axis=-3)
    mean[..., :3, :3] = nearest_orthogonal(mean[..., :3, :3])
    return mean


def rotated_bvecs(poses: np.ndarray, bvecs: np.ndarray) -> np.ndarray:
    """Return the gradient directions that the head saw: rotated with it, not by any shear."""
    return np.einsum("...ij,...j->...i", nearest_orthogonal(poses[..., :3, :3]), bvecs)
