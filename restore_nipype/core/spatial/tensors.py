"""Symmetric tensors as six numbers, in FSL's order: xx, xy, xz, yy, yz, zz."""

from functools import reduce

import numpy as np

_MATRIX = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]
_ROWS, _COLUMNS = np.triu_indices(3)


def has_tensor(tensors: np.ndarray) -> np.ndarray:
    """Tell which of (..., 6) are not 0. NumPy's ``any`` is slow along a short last axis."""
    return np.asarray(reduce(np.logical_or, np.moveaxis(tensors != 0, -1, 0)))


def to_matrix(tensor: np.ndarray) -> np.ndarray:
    """Return (..., 3, 3) matrices of (..., 6) tensors."""
    return tensor[..., _MATRIX]


def from_matrix(matrix: np.ndarray) -> np.ndarray:
    """Undo `to_matrix`."""
    return matrix[..., _ROWS, _COLUMNS]


def rotated(tensor: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Return (..., 6) tensors whose principal directions are turned by the (..., 3, 3) ``rotation``."""
    return from_matrix(rotation @ to_matrix(tensor) @ rotation.swapaxes(-1, -2))
