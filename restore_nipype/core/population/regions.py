"""The means of a scan's maps in each region, and their standard errors.

A mean's error is not its voxels' scatter over √n, because errors of pose, gain and dropout are shared by all
the voxels of a volume. Its variance is the sum of three:

- Volumes. To first order the mean is a weighted sum of the measurements. Their residuals, so weighted, are
  added up within each volume and squared: the sandwich estimator with volumes as clusters, each residual
  scaled for its leverage.
- Gain. The b=0 volumes' level against the others' leaves no residual, and changes every diffusivity alike.
  It is the less certain the more the head's motion changed the signal.
- Placement. The mean is taken again with the labels shifted by a voxel each way, and the change is scaled to
  the error of a registration.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.acquisition.remaining_errors import gain_error
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.models.tensor.model import TENSOR
from restore_nipype.core.population.fluid_spaces import holds_fluid

MEASURES = TENSOR.measures
_FREE_WATER = 3e-3  # mm²/s at body temperature
_MOSTLY_FLUID = 0.8  # of fluid's diffusivity; a region with a median above it is one of fluid
_MOST_FLUID = 0.15  # the share of the way from the region's median MD to fluid's that a voxel may be
# Both from simulated babies. Neither covers what all of a study's scans share, such as an atlas' own bias.
_MISPLACED = 0.1  # voxels, by which a region's labels differ from scan to scan
_UNCORRECTED = 0.15  # of the change of signal with motion; so much is left, or is taken for a drift
_IDENTITY, _COUNTS = np.array([1.0, 0, 0, 1, 0, 1]), np.array([1.0, 2, 2, 1, 2, 1])
_HIGHEST_LEVERAGE = 0.95
_CHUNK = 20_000  # voxels


class Measured(NamedTuple):
    """The series that the tensors were fitted to.

    Attributes:
        data: (i, j, k, V).
        weights: (i, j, k, V), each value's relative precision; 0 for one that the fit did not use.
        gradients: In the tensors' frame.
        modulation: The usual share by which motion changed the signal, through spin history and the coil.
    """

    data: np.ndarray
    weights: np.ndarray
    gradients: Gradients
    modulation: float = 0.0


def region_table(
    labels: np.ndarray, indices: np.ndarray, tensor: np.ndarray, series: Measured | None = None
) -> dict[str, np.ndarray]:
    """Return columns with a row for each region; NaN where there is nothing to measure.

    Args:
        labels: (i, j, k) whole numbers.
        indices: The regions' labels, sorted. Others count as no region.
        tensor: (i, j, k, 6) in mm²/s; 0 where there is none.
        series: Without it there are no standard errors.

    Returns:
        ``voxels``, how many of them are ``fitted``, and the `MEASURES`, ``fa_se`` and ``md_se`` of those
        that are fitted and not partly fluid.
    """
    maps, size = TensorMaps(tensor), len(indices) + 1
    rows = np.where(np.isin(labels, indices), np.searchsorted(indices, labels) + 1, 0)
    fitted, md = np.asarray(tensor.any(-1)), maps.md
    usual = np.zeros(size)
    present = np.unique(rows[fitted])
    usual[present] = ndimage.median(md[fitted], rows[fitted], present) if len(present) else 0
    fluid = min(_FREE_WATER, np.quantile(md[fitted], 0.99)) if fitted.any() else _FREE_WATER
    wettest = ndimage.maximum_filter(md, 3)

    def measured(rows: np.ndarray) -> np.ndarray:
        """Tell which voxels count: not those at a region's edge, beside fluid, that hold some of it."""
        own = usual[rows]
        is_edge = ndimage.minimum_filter(rows, 3) != ndimage.maximum_filter(rows, 3)
        is_wet = (wettest > (own + fluid) / 2) & (md > own + _MOST_FLUID * (fluid - own))
        return fitted & (rows > 0) & ~(is_edge & is_wet & (own < _MOSTLY_FLUID * fluid))

    def means(rows: np.ndarray, *images: np.ndarray) -> np.ndarray:
        where = measured(rows)
        with np.errstate(invalid="ignore"):
            counts = np.bincount(rows[where], minlength=size)
            return np.array([np.bincount(rows[where], each[where], size) / counts for each in images])

    values = means(rows, *(getattr(maps, name) for name in MEASURES))
    errors = np.full((2, size), np.nan)
    if series is not None and (where := measured(rows)).any():
        fa = maps.fa
        shifted = [
            means(ndimage.shift(rows, step, order=0, mode="nearest"), fa, md)
            for step in (*np.eye(3), *-np.eye(3))
        ]
        # A region that one step empties counts as changed by its whole value.
        placement = (_MISPLACED * (np.nan_to_num(shifted) - values[:2])) ** 2
        parts = [
            _of_volumes(rows, where, size, tensor, series),
            _of_gain(values, fitted, series),
            placement.sum(0) / 2,
        ]
        errors = np.sqrt(sum(parts))
    columns = {
        "voxels": np.bincount(rows.ravel(), minlength=size),
        "fitted": np.bincount(rows[fitted], minlength=size),
        "counted": np.bincount(rows[measured(rows)], minlength=size),
        "fluid": np.bincount(rows[measured(rows) & holds_fluid(md, fitted)], minlength=size),
        **dict(zip((*MEASURES, "fa_se", "md_se"), (*values, *errors), strict=True)),
    }
    return {name: column[1:] for name, column in columns.items()}


def _of_gain(values: np.ndarray, fitted: np.ndarray, series: Measured) -> np.ndarray:
    """Return the (2, regions) variances of FA and MD."""
    gradients, (fa, md) = series.gradients, values[:2]
    sums = np.array([[volume[fitted].sum(dtype=float) for volume in np.moveaxis(series.data, 3, 0)]])
    error = np.hypot(gain_error(sums, gradients), _UNCORRECTED * series.modulation)
    error /= gradients.bvals[~gradients.is_b0].mean()
    return (error * np.array([fa * (1 - 2 / 3 * fa**2) / md, np.ones_like(md)])) ** 2


def _of_volumes(
    rows: np.ndarray, where: np.ndarray, size: int, tensor: np.ndarray, series: Measured
) -> np.ndarray:
    """Return the (2, regions) variances of FA and MD."""
    bvals, design = series.gradients.bvals, series.gradients.design()
    pairs = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    sums, voxels = np.zeros((size, 2, len(bvals))), np.argwhere(where)
    for start in range(0, len(voxels), _CHUNK):
        at = tuple(voxels[start : start + _CHUNK].T)
        tensors, signal, weights = tensor[at].astype(float), series.data[at], series.weights[at]
        predicted = np.exp(np.clip(bvals.max() * tensors @ design[:, :6].T, -30, 1))
        s0 = (weights * predicted * signal).sum(1) / np.maximum((weights * predicted**2).sum(1), 1e-30)
        inverse = np.linalg.inv((weights * predicted**2 @ pairs).reshape(-1, 7, 7) + 1e-6 * np.eye(7))
        leverage = np.minimum(weights * predicted**2 * (inverse.reshape(-1, 49) @ pairs.T), _HIGHEST_LEVERAGE)
        residuals = (signal / np.maximum(s0, 1e-30)[:, None] - predicted).clip(-1, 1) / np.sqrt(1 - leverage)
        influence = _slopes(tensors) / bvals.max() @ inverse[:, :6] @ design.T
        np.add.at(sums, rows[at], influence * (weights * predicted * residuals)[:, None])
    return (sums**2).sum(2).T / np.maximum(np.bincount(rows[where], minlength=size), 1) ** 2


def _slopes(tensors: np.ndarray) -> np.ndarray:
    """Return the (n, 2, 6) derivatives of FA and MD by the components of (n, 6) tensors."""
    rest = tensors - (tensors @ _IDENTITY / 3)[:, None] * _IDENTITY
    whole, spread = (np.sqrt(each**2 @ _COUNTS)[:, None] + 1e-12 for each in (tensors, rest))
    of_fa = 1.5**0.5 * _COUNTS * (rest / (spread * whole) - spread * tensors / whole**3)
    return np.stack([of_fa, np.broadcast_to(_IDENTITY / 3, of_fa.shape)], 1)
