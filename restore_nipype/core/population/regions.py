"""The means of a scan's maps in each region, and their standard errors.

A mean's error is not its voxels' scatter over √n, because errors of pose, gain and dropout are shared by all
the voxels of a volume. Its variance is the sum of five:

- Volumes. To first order the mean is a weighted sum of the measurements. Their residuals, so weighted, are
  added up within each volume and squared: the sandwich estimator with volumes as clusters, each residual
  scaled for its leverage.
- Gain. The b=0 volumes' level against the others' leaves no residual, and changes every diffusivity alike.
  It is the less certain the more the head's motion changed the signal.
- Placement. The mean is taken again with the labels shifted by a voxel each way, and the change is scaled to
  the error of a registration.
- Noise. The bias that is taken out of FA, AD and RD is known only as well as the noise's variance.
- Blur. Resampling a head that moved mixes a region with its surroundings. That is not undone.
"""

import numpy as np
from scipy import ndimage

from restore_nipype.core.acquisition.remaining_errors import gain_error
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.models.tensor.model import TENSOR
from restore_nipype.core.models.tensor.uncertainty import baseline_slopes
from restore_nipype.core.population.fluid_spaces import holds_fluid
from restore_nipype.core.population.unbiased import Measured, Unbiased

MEASURES = TENSOR.measures
_FREE_WATER = 3e-3  # mm²/s at body temperature
_MOSTLY_FLUID = 0.8  # of fluid's diffusivity; a region with a median above it is one of fluid
_MOST_FLUID = 0.15  # the share of the way from the region's median MD to fluid's that a voxel may be
# Both from simulated babies. Neither covers what all of a study's scans share, such as an atlas' own bias.
_MISPLACED = 0.1  # voxels, by which a region's labels differ from scan to scan
_UNCORRECTED = 0.15  # of the change of signal with motion; so much is left, or is taken for a drift
# Of the noise's variance: that of the fit's covariance against Monte Carlo, and that of `MODEL_NOISE`.
_NOISE_ERROR, _POWER_ERROR = 0.02, 0.08


def region_table(
    labels: np.ndarray, indices: np.ndarray, tensor: np.ndarray, series: Measured | None = None
) -> dict[str, np.ndarray]:
    """Return columns with a row for each region; NaN where there is nothing to measure.

    Args:
        labels: (i, j, k) whole numbers.
        indices: The regions' labels, sorted. Others count as no region.
        tensor: (i, j, k, 6) in mm²/s; 0 where there is none.
        series: Without it, the means keep the bias of noise and have no standard errors.

    Returns:
        ``voxels``, and how many of them are ``fitted``. Of those that are fitted and not partly fluid, each
        of the `MEASURES`, with its ``_se``, and the ``_plain`` mean of the tensors' own map.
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

    def means(rows: np.ndarray, where: np.ndarray, images: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            counts = np.bincount(rows[where], minlength=size)
            return np.array([np.bincount(rows[where], each[where], size) / counts for each in images])

    where = measured(rows)
    values = plain = means(rows, where, np.array([getattr(maps, name) for name in MEASURES]))
    errors = np.full(values.shape, np.nan)
    if series is not None and where.any():
        unbiased = Unbiased(series, fitted)
        where &= unbiased.fitted
        values = means(rows, where, unbiased.maps)
        shifted = [ndimage.shift(rows, step, order=0, mode="nearest") for step in (*np.eye(3), *-np.eye(3))]
        # A region that one step empties counts as changed by its whole value.
        moved = [
            np.nan_to_num(means(each, measured(each) & unbiased.fitted, unbiased.maps)) for each in shifted
        ]
        changes = np.array(moved) - values
        # The variance along each axis, in voxels², of a linear interpolation that smooths noise as much.
        blur = (1 - means(rows, where, unbiased.smoothing[None]) ** (-1 / 3)) / 2
        noisier = 1 + np.hypot(_NOISE_ERROR, _POWER_ERROR * np.log(unbiased.smoothing))
        parts = [
            _of_volumes(rows, where, size, unbiased),
            _of_gain(values, fitted, series),
            ((_MISPLACED * changes) ** 2).sum(0) / 2,
            (means(rows, where, unbiased.with_noise(noisier)) - values) ** 2,
            (blur / 2 * changes.sum(0)) ** 2,
        ]
        errors = np.sqrt(sum(parts))
    columns = {
        "voxels": np.bincount(rows.ravel(), minlength=size),
        "fitted": np.bincount(rows[fitted], minlength=size),
        "counted": np.bincount(rows[measured(rows)], minlength=size),
        "fluid": np.bincount(rows[measured(rows) & holds_fluid(md, fitted)], minlength=size),
    }
    for ending, found in (("", values), ("_se", errors), ("_plain", plain)):
        columns |= {name + ending: column for name, column in zip(MEASURES, found, strict=True)}
    return {name: column[1:] for name, column in columns.items()}


def _of_gain(values: np.ndarray, fitted: np.ndarray, series: Measured) -> np.ndarray:
    """Return the (4, regions) variances."""
    gradients, (fa, md) = series.gradients, values[:2]
    sums = np.array([[volume[fitted].sum(dtype=float) for volume in np.moveaxis(series.data, 3, 0)]])
    error = np.hypot(gain_error(sums, gradients), _UNCORRECTED * series.modulation)
    of_fa, of_md = baseline_slopes(fa, md, gradients)
    return (error * np.array([of_md * of_fa / md, of_md, of_md, of_md])) ** 2


def _of_volumes(rows: np.ndarray, where: np.ndarray, size: int, unbiased: Unbiased) -> np.ndarray:
    """Return the (4, regions) variances."""
    sums = np.zeros((size, len(MEASURES), unbiased.n_volumes))
    for block, errors in unbiased.errors_by_volume(where):
        np.add.at(sums, rows[block], errors)
    return (sums**2).sum(2).T / np.maximum(np.bincount(rows[where], minlength=size), 1) ** 2
