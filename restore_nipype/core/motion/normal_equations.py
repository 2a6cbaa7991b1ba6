"""What each slice says about its pose and its volume's eddy field: robust Gauss-Newton normal equations.

The unknowns are in mm: three translations, three rotations times the brain's radius, then the eddy terms.
Each slice has a gain of its own, so that a dropout does not pull.
"""

from typing import NamedTuple

import numpy as np
from numba import float32

from restore_nipype.core.acquisition.geometry import Geometry, apply
from restore_nipype.core.acquisition.stacks import AcquiredVolume
from restore_nipype.core.lanes import WIDTH
from restore_nipype.core.motion.eddy_currents import N_TERMS, eddy_forms
from restore_nipype.core.outliers.dropout import FEWEST_VOXELS, MOSTLY_LOST
from restore_nipype.core.parallel import kernel, subroutine
from restore_nipype.core.prediction.projection import (
    COLUMN,
    HEAD,
    MEASURED,
    N_FIELDS,
    PRECISION,
    PREDICTED,
    ROW,
    SLOPE,
    Prediction,
    sample_slice,
)
from restore_nipype.core.prediction.signal_model import VARIANCE_FLOOR
from restore_nipype.core.robust import CAUCHY, REWEIGHTINGS
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.region import Region

N_POSE = 6
_GAIN, _RESIDUAL = N_POSE + N_TERMS, N_POSE + N_TERMS + 1
INERTIA = 1e-3  # 1/mm²; holds in place what no voxel determines
_CLEAR = 0.4  # the clarity of an ordinary shell, for which the priors' sizes hold
_ROUNDING = 1e-6  # of a matrix's trace; keeps single-precision sums positive definite


class Equations(NamedTuple):
    matrix: np.ndarray  # (slices, unknowns, unknowns)
    vector: np.ndarray  # (slices, unknowns)
    samples: np.ndarray  # (slices,)

    def trusted(self, clarity: float) -> "Equations":
        """Weigh them down where only the share ``clarity`` of the prediction's slopes is signal.

        Noise in the slopes passes for information: the true variance is theirs over ``clarity`` squared.
        """
        weight = min(clarity / _CLEAR, 1) ** 2
        return Equations(weight * self.matrix, weight * self.vector, self.samples)

    def pose_errors(self) -> np.ndarray:
        """Return the (6,) standard deviations in mm of one pose for all slices."""
        matrix = self.matrix[:, :N_POSE, :N_POSE].sum(0) + INERTIA * np.eye(N_POSE)
        return np.sqrt(np.diag(np.linalg.inv(matrix)))

    def allowing_for(self, model_error: float) -> "Equations":
        """Allow each slice's prediction to be misplaced by this many mm, however many voxels it has."""
        cross = self.matrix[:, :, :N_POSE]
        taken = cross @ np.linalg.inv(cross[:, :N_POSE] + np.eye(N_POSE) / model_error**2)
        vector = self.vector - (taken @ self.vector[:, :N_POSE, None])[..., 0]
        return Equations(self.matrix - taken @ cross.swapaxes(1, 2), vector, self.samples)


def slice_equations(
    acquired: AcquiredVolume, target: Prediction, grid: Grid, region: Region, stride: int
) -> Equations:
    """Compare every ``stride``-th row of a volume, acquired on ``grid``, with its prediction."""
    image, _, geometry = acquired
    forms = (grid.affine.T @ eddy_forms(region)[1:] @ grid.affine).astype(np.float32)
    to_mm, axis = region.grid.affine[:3], geometry.phase_axis
    to_arms = np.c_[to_mm[:, :3], to_mm[:, 3] - region.centre] / region.radius
    frame = np.array([np.linalg.inv(region.grid.affine).T[:3], to_arms], np.float32)
    directions = (geometry.to_head[:, :3, axis] @ to_mm[:, :3].T / grid.voxel_sizes[axis]).astype(np.float32)
    products, samples = _products(image, target, geometry, frame, forms, directions, stride)
    gain = products[:, :, _GAIN]
    products -= gain[:, :, None] * gain[:, None, :] / np.maximum(gain[:, _GAIN, None, None], 1e-30)
    rounding = _ROUNDING * np.einsum("sii->s", products[:, :_GAIN, :_GAIN])[:, None, None] * np.eye(_GAIN)
    return Equations(products[:, :_GAIN, :_GAIN] + rounding, products[:, :_GAIN, _RESIDUAL], samples)


@subroutine
def _weigh(
    measured: np.ndarray, predicted: np.ndarray, precision: np.ndarray, compared: int, weights: np.ndarray
) -> float:
    """Fill in the robust weight of each sample, and return the gain. ``compared`` have any precision."""
    gain = float32(1)
    for n in range(len(measured)):
        weights[n] = precision[n]
    for _ in range(REWEIGHTINGS):
        cross = square = spread = float32(0)
        for n in range(len(measured)):
            cross += weights[n] * predicted[n] * measured[n]
            square += weights[n] * predicted[n] * predicted[n]
        gain = cross / max(square, float32(1e-30))
        for n in range(len(measured)):
            spread += abs(measured[n] - gain * predicted[n]) * np.sqrt(precision[n])
        variance = max(float32(np.pi / 2) * (spread / float32(compared)) ** 2, float32(VARIANCE_FLOOR))
        for n in range(len(measured)):
            residual = measured[n] - gain * predicted[n]
            weights[n] = precision[n] / (variance + residual * residual * precision[n] * float32(CAUCHY**-2))
    return gain


@subroutine
def _pose_columns(table: np.ndarray, frame: np.ndarray, scale: np.ndarray, columns: np.ndarray) -> None:
    """``frame`` takes slopes along the head's grid to slopes per mm, and its indices to lever arms."""
    x, y, z = table[SLOPE], table[SLOPE + 1], table[SLOPE + 2]
    for axis in range(3):
        column, a, b, c = columns[axis], frame[0, axis, 0], frame[0, axis, 1], frame[0, axis, 2]
        for n in range(len(scale)):
            column[n] = (a * x[n] + b * y[n] + c * z[n]) * scale[n]
    x, y, z, m = table[HEAD], table[HEAD + 1], table[HEAD + 2], frame[1]
    for axis in range(3):
        i, j = (axis + 1) % 3, (axis + 2) % 3
        first, second = (m[i, 0], m[i, 1], m[i, 2], m[i, 3]), (m[j, 0], m[j, 1], m[j, 2], m[j, 3])
        column, along_i, along_j = columns[3 + axis], columns[i], columns[j]
        for n in range(len(scale)):
            column[n] = (
                apply(first, x[n], y[n], z[n]) * along_j[n] - apply(second, x[n], y[n], z[n]) * along_i[n]
            )


@subroutine
def _eddy_columns(
    table: np.ndarray, forms: np.ndarray, s: float, direction: np.ndarray, count: int, columns: np.ndarray
) -> None:
    rows, cols, along = table[ROW], table[COLUMN], columns[_GAIN]  # that column is filled in afterwards
    x, y, z = direction[0], direction[1], direction[2]
    for n in range(count):
        along[n] = x * columns[0, n] + y * columns[1, n] + z * columns[2, n]
    for term in range(N_TERMS):
        form, column, two = forms[term], columns[N_POSE + term], float32(2)
        constant = form[3, 3] + s * (two * form[0, 3] + s * form[0, 0])
        r, c = two * (form[1, 3] + s * form[0, 1]), two * (form[2, 3] + s * form[0, 2])
        rr, rc, cc = form[1, 1], two * form[1, 2], form[2, 2]
        for n in range(count):
            shift = constant + rows[n] * (r + rr * rows[n] + rc * cols[n]) + cols[n] * (c + cc * cols[n])
            column[n] = along[n] * shift


@subroutine
def _inner_products(columns: np.ndarray, count: int, products: np.ndarray) -> None:
    for i in range(len(columns)):
        for j in range(i + 1):
            first, second, total = columns[i], columns[j], float32(0)
            for n in range(count):
                total += first[n] * second[n]
            products[i, j] = products[j, i] = total


@kernel
def _products(
    image: np.ndarray,
    target: Prediction,
    geometry: Geometry,
    frame: np.ndarray,
    forms: np.ndarray,
    directions: np.ndarray,
    stride: int,
) -> tuple[np.ndarray, np.ndarray]:
    size, n_columns = image.shape[1] * (image.shape[2] + WIDTH), _RESIDUAL + 1
    products, samples = np.zeros((len(image), n_columns, n_columns)), np.zeros(len(image))
    table, columns = np.empty((N_FIELDS, size), np.float32), np.empty((n_columns, size), np.float32)
    work = np.empty((2, size), np.float32)
    for index in range(len(image)):
        count, compared = sample_slice(target, geometry, image, index, stride, table), 0
        measured = table[MEASURED, :count]
        predicted = table[PREDICTED, :count]
        precision = table[PRECISION, :count]
        for n in range(count):
            compared += precision[n] > 0
        if compared * stride < FEWEST_VOXELS:
            continue
        weights, scale = work[0, :count], work[1, :count]
        gain = _weigh(measured, predicted, precision, compared, weights)
        for n in range(count):  # a dark slice shows the noise floor, which no prediction has
            weights[n] = np.sqrt(weights[n]) * min(gain / float32(MOSTLY_LOST), float32(1))
            scale[n] = gain * weights[n]
        _pose_columns(table, frame, scale, columns)
        _eddy_columns(table, forms, float32(index), directions[index], count, columns)
        for n in range(count):
            columns[_GAIN, n] = predicted[n] * weights[n]
            columns[_RESIDUAL, n] = (measured[n] - gain * predicted[n]) * weights[n]
        _inner_products(columns, count, products[index])
        samples[index] = compared
    return products, samples
