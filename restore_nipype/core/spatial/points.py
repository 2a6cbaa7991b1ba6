"""Arithmetic on (n, 3) points. NumPy is slow over so short a last axis."""

import numpy as np

from restore_nipype.core.parallel import for_kernel, inlined, kernel


def mapped(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Apply a (4, 4) affine to (..., 3) points."""
    return _mapped(for_kernel(matrix, float), for_kernel(points, float).reshape(-1, 3)).reshape(
        np.shape(points)
    )


@inlined
def coordinate(matrix: np.ndarray, axis: int, points: np.ndarray, n: int) -> float:
    """Return one coordinate of one `mapped` point."""
    x, y, z = points.flat[3 * n], points.flat[3 * n + 1], points.flat[3 * n + 2]
    return matrix[axis, 0] * x + matrix[axis, 1] * y + matrix[axis, 2] * z + matrix[axis, 3]


@kernel
def _mapped(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    result = np.empty((len(points), 3))
    for n in range(len(points)):
        x, y, z = (
            coordinate(matrix, 0, points, n),
            coordinate(matrix, 1, points, n),
            coordinate(matrix, 2, points, n),
        )
        result[n, 0], result[n, 1], result[n, 2] = x, y, z
    return result
