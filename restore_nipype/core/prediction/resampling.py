"""The single resampling of the series onto the head at rest: the inverse of the acquisition model.

In the brain, a value is the signal model's plus the interpolated residual, ``m + I(y - P m)``. The model
gives what interpolation alone would blur, each slice's own gradient direction, and the gaps; the residual
makes the value a measurement. The model is fitted to a linear look at the series, in one pass.

The model enters only by ``m - I P m``, which grows with spatial frequency. So it is first filtered: that
undoes the linear look's blur up to half the Nyquist frequency, and removes the frequencies near it, where
slices are aliased and the model holds little but noise. No frequency is then weaker than plain interpolation
leaves it, and a volume that did not move is given back as it was.
"""

from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.geometry import MIN_COVERAGE
from restore_nipype.core.acquisition.interpolation import Interpolated, interpolate
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.stacks import AcquiredVolume
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.prediction.observations import ModelledSeries, Observation, collect, observation
from restore_nipype.core.prediction.projection import Prediction, project
from restore_nipype.core.prediction.shell_model import fit_shell
from restore_nipype.core.prediction.signal_model import harmonic_changes
from restore_nipype.core.spatial.region import Voxels

_ANISOTROPY = 0.95
# Shares of the second difference, added in turn along each axis. A shell's mean has less noise than its
# harmonics, and sharp edges that would ring, so it is cut less and left flat below that.
_MEAN_FILTER, _HARMONICS_FILTER = (0.2, -0.37), (0.25, -0.34, -0.34)


class _ShellTerms(NamedTuple):
    basis: np.ndarray  # (volumes, terms)
    fitted: np.ndarray  # (terms, slots)
    filtered: np.ndarray
    anisotropy: np.ndarray  # (slots, 5), filtered


class ResampledVolume(NamedTuple):
    """(slice, row, column) arrays. A value's variance is an acquired voxel's over its weight."""

    data: np.ndarray
    weights: np.ndarray  # 0 where the value is no measurement: replaced, in a gap or out of view
    replaced: np.ndarray


class Resampler:
    """Gives one volume at a time, on any thread. Without ``cubic``, it is trilinear and uses no model.

    Args:
        outliers: Like the series; true for acquired voxels that are not to be used.
        slice_weights: (volumes, slices), for the other voxels.
    """

    def __init__(
        self,
        series: ModelledSeries,
        acquisition: AcquisitionModel,
        outliers: np.ndarray,
        slice_weights: np.ndarray,
        *,
        cubic: bool,
    ) -> None:
        self._series, self._acquisition, self._cubic = series, acquisition, cubic
        self._outliers, self._slice_weights = outliers, slice_weights.astype(np.float32)
        self._unmodelled = Voxels(~series.region.voxels | (not cubic))
        self.bvecs = series.scan.seen_bvecs(acquisition)
        self._fits = self._fit() if cubic else []

    def __call__(self, volume: int) -> ResampledVolume:
        acquired, shape = self._acquired(volume), self._series.scan.shape
        result = ResampledVolume(
            np.empty(shape, np.float32), np.empty(shape, np.float32), np.empty(shape, bool)
        )
        parts = [
            (self._unmodelled, interpolate(acquired, self._unmodelled, "cubic" if self._cubic else "linear"))
        ]
        if self._cubic:
            parts.append((self._series.region, self._reconstruct(volume, acquired)))
        for voxels, seen in parts:
            weights = seen.weights
            voxels.put(result.data, np.maximum(seen.values, 0))
            voxels.put(result.weights, weights)
            voxels.put(result.replaced, (weights == 0) & (seen.rejected > 1 - MIN_COVERAGE))
        return result

    def _acquired(self, volume: int) -> AcquiredVolume:
        acquired = self._series.scan.acquired(volume, self._acquisition)
        acquired.precision[:] *= ~self._outliers[volume] * self._slice_weights[volume, :, None, None]
        return acquired

    def _fit(self) -> list[_ShellTerms]:
        series, fits = self._series, []

        def look(volume: int) -> Observation:
            seen = interpolate(self._acquired(volume), series.region, "linear")
            values, trust = observation(seen)
            return Observation(
                values, trust * np.maximum(1 - 10 * seen.rejected, 0)
            )  # no outlier may leak in

        seen = collect(series, self._acquisition, look)
        for shell in series.shells:
            basis, ridge = shell.design(self.bvecs, seen.weights, _ANISOTROPY, leave_out=False)
            terms, _ = fit_shell(seen.values, seen.trust, shell.volumes, basis, ridge, None, series.n_threads)
            filtered = np.array(thread_map(self._filtered, enumerate(terms), series.n_threads))
            second = filtered[1:6].T.copy() if shell.order else np.zeros((terms.shape[1], 5), np.float32)
            fits.append(_ShellTerms(basis, terms, filtered, second))
        return fits

    def _filtered(self, term: tuple[int, np.ndarray]) -> np.ndarray:
        number, values = term
        for share in _HARMONICS_FILTER if number else _MEAN_FILTER:
            values = self._series.region.mixed(values, np.full(3, share))
        return values

    def _reconstruct(self, volume: int, acquired: AcquiredVolume) -> Interpolated:
        series, region, shell = self._series, self._series.region, self._series.shell_of[volume]
        basis, fitted, filtered, second = self._fits[shell]
        row = basis[np.searchsorted(series.shells[shell].volumes, volume)]
        expected = row @ filtered
        directions = self._acquisition.poses[volume, :, :3, :3] @ series.scan.gradients.bvecs[volume]
        changes = harmonic_changes(directions, self.bvecs[volume])
        prediction = Prediction(region.spline(expected), region.slots, expected, second, changes)
        residuals = acquired.image - project(prediction, acquired.geometry, acquired.image)[0]
        residuals *= acquired.precision > 0
        seen = interpolate(acquired._replace(image=residuals), region, "residual")
        # Where the residual fades, nothing makes up for the filter.
        gaps = np.flatnonzero(seen.coverage < MIN_COVERAGE)
        expected[gaps] += (1 - seen.coverage[gaps] / MIN_COVERAGE) * (row @ fitted[:, gaps] - expected[gaps])
        return seen._replace(values=expected + seen.values)
