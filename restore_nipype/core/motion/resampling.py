"""The single resampling of the series onto the head at rest: the inverse of the acquisition model.

In the brain, a value is the signal model's plus the interpolated residual, ``m + I(y - P m)``. The model
gives what interpolation alone would blur, each slice's own gradient direction, and the gaps; the residual
makes the value a measurement. The model is fitted to the linearly interpolated series, in one pass.

The model enters only by ``m - I P m``, which grows with spatial frequency. So it is first filtered: that
undoes that interpolation's blur up to half the Nyquist frequency, and removes the frequencies near it, where
slices are aliased and the model holds little but noise. No frequency is then weaker than plain interpolation
leaves it, and a volume that did not move is given back as it was.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.geometry import MIN_COVERAGE
from restore_nipype.core.acquisition.interpolation import Interpolated, interpolate
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.stacks import AcquiredVolume
from restore_nipype.core.motion.estimator import FREE
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.prediction.observations import ModelledSeries, Observation, Observations
from restore_nipype.core.prediction.projection import Prediction, project
from restore_nipype.core.prediction.shell_model import fit_shell
from restore_nipype.core.prediction.signal_model import harmonic_changes
from restore_nipype.core.spatial.region import Voxels

# Shares of the second difference, added in turn along each axis. Without them, errors of FA and direction
# grow by 5%. The b=0 image has little noise, and edges of fluid that would ring, so it gets less.
_FILTER, _B0_FILTER = (1 / 4, -1 / 3, -1 / 3), (0.2, -0.37)
_STAND_INS = 4  # volumes


class _ShellTerms(NamedTuple):
    basis: np.ndarray  # (volumes, terms)
    fitted: np.ndarray  # (terms, voxels)
    filtered: np.ndarray
    anisotropy: np.ndarray  # (5, voxels), filtered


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
        self._is_dropped = [
            (bad.all((1, 2)) | (kept == 0)).all() for bad, kept in zip(outliers, slice_weights, strict=True)
        ]

    def __call__(self, volume: int) -> ResampledVolume:
        acquired, shape = self._acquired(volume), self._series.region.grid.shape
        result = ResampledVolume(
            np.empty(shape, np.float32), np.empty(shape, np.float32), np.empty(shape, bool)
        )
        parts = [
            (self._unmodelled, interpolate(acquired, self._unmodelled, "cubic" if self._cubic else "linear"))
        ]
        if self._cubic:
            parts.append((self._series.region, self._reconstruct(volume, acquired)))
        for voxels, seen in parts:
            weights = _rounded(seen.weights)
            voxels.put(result.data, np.maximum(seen.values, 0))
            voxels.put(result.weights, weights)
            voxels.put(result.replaced, (weights == 0) & (seen.rejected > 1 - MIN_COVERAGE))
        if self._is_dropped[volume]:
            result.weights[:], result.replaced[:] = 0, True
            self._fill_surroundings(volume, result.data)
        return result

    def _fill_surroundings(self, volume: int, data: np.ndarray) -> None:
        """Beyond the model, give a dropped volume the mean of its shell's nearest sound ones."""
        series, beyond = self._series, Voxels(~self._series.region.voxels)
        sound = [
            each for each in series.shells[series.shell_of[volume]].volumes if not self._is_dropped[each]
        ]
        nearest = sorted(sound, key=lambda each: abs(each - volume))[:_STAND_INS]
        total = sum(interpolate(self._acquired(each), beyond, "linear").values for each in nearest)
        beyond.put(data, np.maximum(total, 0) / max(len(nearest), 1))

    def _acquired(self, volume: int) -> AcquiredVolume:
        acquired = self._series.acquired(volume, self._acquisition)
        acquired.precision[:] *= ~self._outliers[volume] * self._slice_weights[volume, :, None, None]
        return acquired

    def _fit(self) -> list[_ShellTerms]:
        series, fits = self._series, []

        def observe(volume: int) -> Observation:
            seen = interpolate(self._acquired(volume), series.region, "linear")
            values, weights = Observation.of(seen)
            return Observation(
                values, weights * np.maximum(1 - 10 * seen.rejected, 0)
            )  # no outlier may leak in

        seen = Observations.collect(series, self._acquisition, observe)
        for shell in series.shells:
            basis, ridge = shell.design(self.bvecs, seen.volume_weights, FREE, leave_out=False)
            terms, _ = fit_shell(
                seen.values, seen.weights, shell.volumes, basis, ridge, None, series.n_threads
            )
            filtered = np.array(
                thread_map(partial(self._filtered, is_b0=not shell.order), terms, series.n_threads)
            )
            fits.append(_ShellTerms(basis, terms, filtered, shell.order_2(filtered)))
        return fits

    def _filtered(self, values: np.ndarray, *, is_b0: bool) -> np.ndarray:
        for share in _B0_FILTER if is_b0 else _FILTER:
            values = self._series.region.mixed(values, share)
        return values

    def _reconstruct(self, volume: int, acquired: AcquiredVolume) -> Interpolated:
        series, region, shell = self._series, self._series.region, self._series.shell_of[volume]
        basis, fitted, filtered, second = self._fits[shell]
        row = basis[np.searchsorted(series.shells[shell].volumes, volume)]
        expected = row @ filtered
        directions = self._acquisition.poses[volume, :, :3, :3] @ series.scan.gradients.bvecs[volume]
        changes = harmonic_changes(directions, self.bvecs[volume])
        prediction = Prediction(region.spline(expected), region.numbers, expected, second, changes)
        residuals = acquired.image - project(prediction, acquired.geometry, acquired.image)[0]
        residuals *= acquired.precision > 0
        seen = interpolate(acquired._replace(image=residuals), region, "residual")
        # Where the residual fades, nothing makes up for the filter.
        gaps = np.flatnonzero(seen.coverage < MIN_COVERAGE)
        expected[gaps] += (1 - seen.coverage[gaps] / MIN_COVERAGE) * (row @ fitted[:, gaps] - expected[gaps])
        return seen._replace(values=expected + seen.values)


def _rounded(weights: np.ndarray) -> np.ndarray:
    """Keep ten bits, which is more than is known of a variance, so that the stored weights compress well."""
    bits = weights.astype(np.float32).view(np.uint32)
    return (((bits + 2**12) >> 13) << 13).view(np.float32)
