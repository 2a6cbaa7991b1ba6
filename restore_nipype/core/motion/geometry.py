"""One volume's transforms in voxel indices, the form that kernels use."""

from typing import NamedTuple

import numpy as np

from restore_nipype.core.motion.transforms import Transforms
from restore_nipype.core.parallel import inlined

Point = tuple[float, float, float]


class Geometry(NamedTuple):
    to_head: np.ndarray  # (slices, 4, 4): undistorted acquired index to head index
    to_acquired: np.ndarray  # (slices, 4, 4): head position in mm to undistorted acquired index
    eddy: np.ndarray  # (4, 4): the shift in voxels, as a quadratic form of the acquired index
    phase_axis: int


def index_to_mm(shape: tuple[int, ...], spacing: np.ndarray) -> np.ndarray:
    matrix = np.diag([*spacing, 1.0])
    matrix[:3, 3] = -spacing * (np.array(shape) - 1) / 2
    return matrix


def geometry(poses: np.ndarray, eddy: np.ndarray, phase_axis: int, to_mm: np.ndarray) -> Geometry:
    to_index = np.linalg.inv(to_mm)
    shift = to_mm.T @ eddy @ to_mm * to_index[phase_axis, phase_axis]
    matrices = to_index @ poses @ to_mm, to_index @ np.linalg.inv(poses), shift
    to_head, to_acquired, shift = (np.ascontiguousarray(matrix, np.float32) for matrix in matrices)
    return Geometry(to_head, to_acquired, shift, phase_axis)


def geometry_of(transforms: Transforms, volume: int, to_mm: np.ndarray) -> Geometry:
    return geometry(transforms.poses[volume], transforms.eddy[volume], transforms.phase_axis, to_mm)


@inlined
def apply_row(matrix: np.ndarray, row: int, s: float, r: float, c: float) -> float:
    return matrix[row, 0] * s + matrix[row, 1] * r + matrix[row, 2] * c + matrix[row, 3]


@inlined
def apply(matrices: np.ndarray, index: int, row: int, s: float, r: float, c: float) -> float:
    m = matrices
    return m[index, row, 0] * s + m[index, row, 1] * r + m[index, row, 2] * c + m[index, row, 3]


@inlined
def eddy_at(eddy: np.ndarray, phase_axis: int, s: float, r: float, c: float) -> tuple[float, float]:
    """Return the shift along the phase-encoding axis and the Jacobian."""
    along_rows, along_columns = apply_row(eddy, 1, s, r, c), apply_row(eddy, 2, s, r, c)
    shift = s * apply_row(eddy, 0, s, r, c) + r * along_rows + c * along_columns + apply_row(eddy, 3, s, r, c)
    return shift, np.float32(1) + np.float32(2) * (along_rows if phase_axis == 1 else along_columns)


@inlined
def shifted(phase_axis: int, r: float, c: float, shift: float) -> tuple[float, float]:
    return (r + shift, c) if phase_axis == 1 else (r, c + shift)


@inlined
def distorted(eddy: np.ndarray, phase_axis: int, s: float, r: float, c: float) -> Point:
    """Return the row and column at which an undistorted point was acquired, and the Jacobian there."""
    shift, jacobian = eddy_at(eddy, phase_axis, s, r, c)
    step = -shift / jacobian  # one Newton step: the field's curvature is tiny
    r, c = shifted(phase_axis, r, c, step)
    return r, c, jacobian + np.float32(2) * eddy[phase_axis, phase_axis] * step
