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
  A region with less anisotropy than noise keeps some of it.
- Blur. Resampling a head that moved mixes a region with its surroundings. That is undone for anisotropy,
  but only to first order, and is an error of its own size in every map.

The last two are shared by all scans of like quality. Another model is not fitted again, so its first two are
MD's, times the ratio of their voxels' error bars.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from restore_nipype.core.acquisition.remaining_errors import gain_error
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.models.tensor.model import TENSOR
from restore_nipype.core.models.tensor.uncertainty import baseline_slopes
from restore_nipype.core.population.fluid_spaces import fluid_md, holds_fluid
from restore_nipype.core.population.unbiased import Measured, Unbiased
from restore_nipype.core.spatial.neighbours import shifted_each_way
from restore_nipype.core.spatial.tensors import has_tensor

COUNTS = ("voxels", "fitted", "counted", "fluid")  # the columns of `region_table` that are no means
_MOSTLY_FLUID = 0.8  # of fluid's diffusivity; a region with a median above it is one of fluid
_MOST_FLUID = 0.15  # the share of the way from the region's median MD to fluid's that a voxel may be
# Both from simulated babies. Neither covers what all of a study's scans share, such as an atlas' own bias.
_MISPLACED = 0.1  # voxels, by which a region's labels differ from scan to scan
_UNCORRECTED = 0.15  # of the change of signal with motion; so much is left, or is taken for a drift
# Of the noise's variance: that of the fit's covariance against Monte Carlo, and that of `MODEL_NOISE`.
_NOISE_ERROR, _POWER_ERROR = 0.02, 0.08
# In units of the noise: the bias of isotropic tensors, and the measured sizes between which it fades.
_LEFT_AT_ZERO, _UNDETECTED = 0.6, (1.0, 1.1)


class Means(NamedTuple):
    """A map's (regions,) means, NaN where it has none. ``se_shared`` is a part of ``se``."""

    mean: np.ndarray
    se: np.ndarray
    se_shared: np.ndarray

    def columns(self, key: str) -> dict[str, np.ndarray]:
        return {key: self.mean, f"{key}_se": self.se, f"{key}_se_shared": self.se_shared}


class ScanMaps:
    """A scan's scalar maps, to be averaged. Its tensors are fitted again once, for any number of means.

    Args:
        tensor: (i, j, k, 6) in mm²/s; 0 where there is none.
        series: Without it, the means keep the bias of noise and have no standard errors.
        others: Other models' (i, j, k) maps by their keys; NaN where one has no value.
        sds: The error bars of those that have any, and of ``md``.
    """

    def __init__(
        self,
        tensor: np.ndarray,
        series: Measured | None = None,
        others: Mapping[str, np.ndarray] | None = None,
        sds: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.plain, self.fitted = TensorMaps(tensor), has_tensor(tensor)
        self._series, self._sds = series, sds or {}
        self.unbiased = Unbiased(series, self.fitted) if series and self.fitted.any() else None
        own = self.unbiased.maps if self.unbiased else [getattr(self.plain, key) for key in TENSOR.measures]
        self.images = dict(zip(TENSOR.measures, own, strict=True)) | dict(others or {})
        self.has_values = self.unbiased.fitted if self.unbiased else self.fitted
        self._voxels, self._values = np.flatnonzero(self.has_values), self._columns(self.images.values())
        if unbiased := self.unbiased:
            noisier = 1 + np.hypot(_NOISE_ERROR, _POWER_ERROR * np.log(unbiased.smoothing))
            self._if_noisier = self._columns(unbiased.with_noise(noisier))

    def average(self, weights: sparse.csr_array, images: Iterable[np.ndarray]) -> np.ndarray:
        """Return (images, regions) means by (regions, voxels in C order) weights.

        They are NaN where a map lacks values for most of the weight that lies on tensors.
        """
        return self._average(weights, self._columns(images))

    def _columns(self, images: Iterable[np.ndarray]) -> np.ndarray:
        """Return (voxels, 2 * images + 1): the values, 0 where they are not known; where they are; and 1."""
        values = np.array([image[self.has_values] for image in images], float)
        return np.vstack([np.nan_to_num(values), np.isfinite(values), np.ones(values.shape[1])]).T.copy()

    def _average(self, weights: sparse.csr_array, values: np.ndarray) -> np.ndarray:
        sums = weights[:, self._voxels] @ values
        totals, known = np.split(sums[:, :-1], 2, 1)
        is_known = 2 * known > sums[:, -1:]
        return np.asarray(np.divide(totals, known, out=np.full(known.shape, np.nan), where=is_known).T)

    def means(self, weights: sparse.csr_array, shifted: Iterable[sparse.csr_array]) -> dict[str, Means]:
        """Return each map's means. ``shifted`` has the same weights after each of `neighbours.STEPS`."""
        values = self._average(weights, self._values)
        own, shared = np.full((2, *values.shape), np.nan)
        if (unbiased := self.unbiased) and self._series:
            # A region that one step empties counts as changed by its whole value.
            moved = [np.nan_to_num(self._average(each, self._values)) for each in shifted]
            changes = np.array(moved) - values
            blur = self.average(weights, [unbiased.blur])
            own[:4] = _of_volumes(weights, unbiased) + _of_gain(values, self.fitted, self._series)
            for row, key in enumerate(self.images):
                if row >= 4 and {key, "md"} <= self._sds.keys():
                    its, of_md = self.average(weights, (self._sds[key], self._sds["md"]))
                    own[row] = own[1] * (its / of_md) ** 2
            own += ((_MISPLACED * changes) ** 2).sum(0) / 2
            shared = (blur / 2 * changes.sum(0)) ** 2
            shared[:4] += (self._average(weights, self._if_noisier) - values[:4]) ** 2
            shared[np.isnan(own)] = np.nan
        return dict(zip(self.images, map(Means, values, np.sqrt(own + shared), np.sqrt(shared)), strict=True))


def region_table(labels: np.ndarray, indices: np.ndarray, scan: ScanMaps) -> dict[str, np.ndarray]:
    """Return columns with a row for each region; NaN where there is nothing to measure.

    Args:
        labels: (i, j, k) whole numbers.
        indices: The regions' labels, sorted. Others count as no region.
        scan: On the same grid.

    Returns:
        ``voxels``, and how many of them are ``fitted``. Of those that are fitted and not partly fluid, the
        columns of each map's `Means`, and the ``_plain`` means of the tensors' own maps.
    """
    size, fitted, md = len(indices) + 1, scan.fitted, scan.plain.md
    rows = np.where(np.isin(labels, indices), np.searchsorted(indices, labels) + 1, 0)
    usual = np.zeros(size)
    present = np.unique(rows[fitted])
    usual[present] = ndimage.median(md[fitted], rows[fitted], present) if len(present) else 0
    # As the scan shows it: coarse voxels hold little pure fluid, and yet their edges are wet.
    fluid = fluid_md(md[fitted], over_tissue=1) if fitted.any() else 0.0
    highest = ndimage.maximum_filter(md, 3)

    edges = ndimage.minimum_filter(rows, 3) != ndimage.maximum_filter(rows, 3)

    def measured(rows: np.ndarray, is_edge: np.ndarray) -> np.ndarray:
        """Tell which voxels count: not those at a region's edge, beside fluid, that hold some of it."""
        own = usual[rows]
        is_wet = (highest > (own + fluid) / 2) & (md > own + _MOST_FLUID * (fluid - own))
        return fitted & (rows > 0) & ~(is_edge & is_wet & (own < _MOSTLY_FLUID * fluid))

    def weights(rows: np.ndarray, where: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array(
            (np.ones(where.sum()), (rows[where], np.flatnonzero(where))), (size, rows.size)
        )

    where, shifted = measured(rows, edges), zip(shifted_each_way(rows), shifted_each_way(edges), strict=True)
    columns = {
        "voxels": np.bincount(rows.ravel(), minlength=size),
        "fitted": np.bincount(rows[fitted], minlength=size),
        "counted": np.bincount(rows[where], minlength=size),
        "fluid": np.bincount(rows[where & holds_fluid(md, fitted)], minlength=size),
    }
    own = weights(rows, where)
    found = scan.means(own, (weights(each, measured(each, is_edge)) for each, is_edge in shifted))
    if scan.unbiased:
        floors = _floors(found["fa"].mean, found["md"].mean, scan.average(own, [scan.unbiased.noise])[0])
        for key, floor in floors.items():
            found[key] = Means(found[key].mean, *np.hypot(found[key][1:], floor))
    for key, means in found.items():
        columns |= means.columns(key)
    plain = scan.average(own, (getattr(scan.plain, key) for key in TENSOR.measures))
    columns |= {f"{key}_plain": column for key, column in zip(TENSOR.measures, plain, strict=True)}
    return {name: column[1:] for name, column in columns.items()}


def _floors(fa: np.ndarray, md: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
    """Return the bias that may be left where anisotropy is too small to tell from none, as in fluid."""
    size = np.sqrt(2) * fa * md / np.maximum(noise, 1e-30)
    floor = noise * np.interp(size, _UNDETECTED, (_LEFT_AT_ZERO, 0))
    return {"fa": floor / (np.sqrt(2) * md), "ad": floor, "rd": floor / 2}


def _of_gain(values: np.ndarray, fitted: np.ndarray, series: Measured) -> np.ndarray:
    """Return the (4, regions) variances."""
    gradients, (fa, md) = series.gradients, values[:2]
    places = np.flatnonzero(fitted.T)  # the order in which a volume is stored
    sums = np.array([[volume.take(places).sum(dtype=float) for volume in series.data.T]])
    error = np.hypot(gain_error(sums, gradients), _UNCORRECTED * series.modulation)
    of_fa, of_md = baseline_slopes(fa, md, gradients)
    return (error * np.array([of_md * of_fa / md, of_md, of_md, of_md])) ** 2


def _of_volumes(weights: sparse.csr_array, unbiased: Unbiased) -> np.ndarray:
    """Return the (4, regions) variances."""
    shape, by_voxel = unbiased.fitted.shape, weights.tocsc()
    sums = np.zeros((weights.shape[0], 4, unbiased.n_volumes), np.float32)
    numbers = np.arange(weights.shape[1]).reshape(shape)
    for block, errors in unbiased.errors_by_volume(weights.sum(0).reshape(shape) > 0):
        part = by_voxel[:, numbers[block]]
        rows = np.unique(part.indices)
        sums[rows] += (part.tocsr()[rows] @ errors.reshape(len(errors), -1)).reshape(-1, *errors.shape[1:])
    totals = weights @ unbiased.fitted.ravel()
    return np.einsum("rmv,rmv->mr", sums, sums, dtype=float) / np.where(totals > 0, totals, 1) ** 2
