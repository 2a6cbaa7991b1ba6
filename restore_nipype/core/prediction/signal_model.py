"""The model of the head at rest, made from all volumes, which predicts each one from the others."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.interpolation import interpolate
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.stacks import AcquiredVolume
from restore_nipype.core.harmonics import harmonic_basis
from restore_nipype.core.parallel import kernel
from restore_nipype.core.prediction.edges import Edges
from restore_nipype.core.prediction.observations import ModelledSeries, Observation, Observations
from restore_nipype.core.prediction.projection import Prediction, project
from restore_nipype.core.prediction.shell_model import FULL_WEIGHT, Shell, fit_shell, hat_matrix
from restore_nipype.core.registration.similarity import ContrastMap, relative
from restore_nipype.core.robust import median
from restore_nipype.core.spatial import splines
from restore_nipype.core.spatial.region import Region
from restore_nipype.core.spatial.rigid import differ

_LEAST_SEEN = 0.4  # share of a shell that must have seen a voxel for its prediction to be relied on
# Interpolation between uneven slices blurs. The model makes up this share of the loss; all of it would let
# noise grow from round to round.
_SHARPENING = 0.7
VARIANCE_FLOOR = 0.5  # of the brain's median; a zeroed background has no variance at all
_LEAST_NOISE = 2e-3  # of the signal; interpolation errs by this much even where there is no noise


@dataclass(frozen=True, eq=False)
class ShellFit:
    """What a shell's volumes have in common, at the region's (voxels,)."""

    mean: np.ndarray
    anisotropy: np.ndarray  # (5, voxels) harmonics of order 2
    seen: np.ndarray  # by enough volumes
    precision: np.ndarray  # of one volume's residual; 0 where it should not steer a registration
    hat: np.ndarray  # (volumes, volumes), as from `hat_matrix`
    edges: Edges
    region: Region

    @cached_property
    def anisotropy_variance(self) -> np.ndarray:
        """The local variance of the signal over directions."""
        return self.region.smoothed(np.einsum("hs,hs->s", self.anisotropy, self.anisotropy), 1.0)

    @cached_property
    def noise_share(self) -> float:
        """The share of the brain's anisotropy that noise accounts for; 0 where none was fitted."""
        power = (self.anisotropy_variance * self.precision)[self.region.in_brain]
        noise = len(self.anisotropy) / len(self.hat) * (1 - np.diag(self.hat).mean())
        return float(noise / power[power > 0].mean()) if power.any() else 0.0


class Comparison(NamedTuple):
    """An acquired volume beside its prediction. ``numbers`` are the region's voxels, or -1 beyond it."""

    acquired: AcquiredVolume
    predicted: np.ndarray
    numbers: np.ndarray
    prediction: Prediction

    @classmethod
    def of(cls, acquired: AcquiredVolume, prediction: Prediction) -> "Comparison":
        """Project a prediction onto a volume's acquired voxels."""
        predicted, numbers = project(prediction, acquired.geometry, acquired.image)
        return cls(acquired, predicted, numbers, prediction)

    def without(self, outliers: np.ndarray) -> "Comparison":
        """Put these acquired voxels beyond the region."""
        if not (slices := np.flatnonzero(outliers.reshape(len(outliers), -1).any(1))).size:
            return self
        numbers = self.numbers.copy()
        numbers[slices] = np.where(outliers[slices], -1, numbers[slices])
        return self._replace(numbers=numbers)


class SignalModel:
    """A fit to observations, which keeps the share ``anisotropy`` of the signal's change with direction.

    ``is_rough`` leaves out harmonics of order 4 where they are mostly noise, which halves the cost.
    """

    def __init__(
        self, series: ModelledSeries, observations: Observations, anisotropy: float, *, is_rough: bool = False
    ) -> None:
        self.series, self.region, self._bvecs = series, series.region, observations.bvecs
        self.fitted_with, self.anisotropy = observations.acquisition, anisotropy
        self.predictions = np.empty_like(observations.values)
        self.fits = [self._fit_shell(shell, observations, is_rough) for shell in series.shells]
        self.leverage, self.shown = np.zeros(len(series.scan)), np.zeros(len(series.scan), bool)
        for shell, fit in zip(series.shells, self.fits, strict=True):
            self.leverage[shell.volumes] = np.diag(fit.hat) if len(shell.volumes) > 1 else 0
            self.shown[shell.volumes] = fit.edges.shown

    def prediction(self, volume: int, acquisition: AcquisitionModel, share: float = 1.0) -> Prediction:
        """Return a volume's prediction from the others, with this share of its departure from the mean."""
        fit, values = self.fits[self.series.shell_of[volume]], self.predictions[volume]
        seen = acquisition.poses[volume, :, :3, :3] @ self.series.scan.gradients.bvecs[volume]
        changes, precision = np.float32(share) * harmonic_changes(seen, self._bvecs[volume]), fit.precision
        if left_out := np.float32(1 - share):
            values = values + left_out * (fit.mean - values)
            precision = precision / (1 + precision * left_out**2 * fit.anisotropy_variance)
        return Prediction(self.region.spline(values), self.region.numbers, precision, fit.anisotropy, changes)

    def clarity(self, volume: int, share: float = 1.0) -> float:
        """Return the share of that prediction's slopes that is signal; 0 if the volume shows none of it."""
        return self.fits[self.series.shell_of[volume]].edges.clarity(share) * bool(self.shown[volume])

    def b0_from_weighted(self, values: np.ndarray) -> np.ndarray:
        """Predict a b=0 volume, given at the (voxels,), from the mean of the lowest shell."""
        region = self.region
        contrast = ContrastMap(relative(region.image(self.fits[1].mean)), region.spacing, region.voxels)
        return region.values(contrast.predict(region.image(values)))

    def compare(self, volume: int, acquisition: AcquisitionModel) -> Comparison:
        """Return a volume beside its prediction from the others."""
        return Comparison.of(self.series.acquired(volume, acquisition), self.prediction(volume, acquisition))

    def observe(
        self, volume: int, comparison: Comparison, outliers: np.ndarray, slice_weights: np.ndarray
    ) -> Observation:
        """Return a volume in the head's frame, imputed at its outliers. This uses up the comparison."""
        acquired, prediction = comparison.acquired, comparison.prediction
        share = np.float32(_SHARPENING * differ(acquired.geometry.to_head))
        _leave_out(acquired.image, acquired.precision, comparison.predicted, outliers, slice_weights, share)
        seen = interpolate(acquired, self.region, "cubic")
        if share:
            turned = prediction.harmonic_changes.mean(0) @ prediction.anisotropy
            seen.values[:] += share * (self.predictions[volume] + turned)
        return Observation.of(seen)

    def move_shell(self, number: int, pose: np.ndarray) -> None:
        """Let a shell's predictions follow a small (4, 4) change of all its poses, by moving their mean."""
        region, mean = self.region, self.fits[number].mean
        back = (np.linalg.inv(pose @ region.grid.affine) @ region.grid.affine)[:3].astype(np.float32)
        change = splines.sample(region.spline(mean), back[:, :3] @ region.indices + back[:, 3:]) - mean
        for volume in self.series.shells[number].volumes:
            self.predictions[volume] += change

    def _fit_shell(self, shell: Shell, observations: Observations, is_rough: bool) -> ShellFit:
        volumes, weights, region = shell.volumes, observations.volume_weights, self.region
        basis, ridge = shell.design(self._bvecs, weights, self.anisotropy, is_rough=is_rough)
        left_out = self.predictions if len(volumes) > 1 else None
        terms, squares = fit_shell(
            observations.values, observations.weights, volumes, basis, ridge, left_out, self.series.n_threads
        )
        if left_out is None:
            self.predictions[volumes] = terms[0]
        total = np.zeros(len(region), np.uint32)
        for volume in volumes:
            total += observations.weights[volume]
        seen = total > _LEAST_SEEN * FULL_WEIGHT * weights[volumes].sum()
        precision = precision_of(squares * FULL_WEIGHT / np.maximum(total, 1), terms[0], region) * seen
        hat = hat_matrix(basis, ridge, weights[volumes])
        edges = Edges.of(observations, self.predictions, volumes, terms[0], precision, self.series)
        return ShellFit(terms[0].copy(), shell.order_2(terms), seen, precision, hat, edges, region)


@kernel
def _leave_out(
    image: np.ndarray,
    precision: np.ndarray,
    predicted: np.ndarray,
    outliers: np.ndarray,
    slice_weights: np.ndarray,
    share: float,
) -> None:
    """Impute the outliers, weigh the rest, and take a share of the prediction off the image."""
    for s in range(len(image)):
        values, precisions, expected = image[s].ravel(), precision[s].ravel(), predicted[s].ravel()
        is_out, of_slice = outliers[s].ravel(), np.float32(slice_weights[s])
        for n in range(len(values)):
            weight = np.float32(0) if is_out[n] else of_slice
            values[n] = (values[n] if weight > 0 else expected[n]) - share * expected[n]
            precisions[n] *= weight


def harmonic_changes(directions: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return how the five harmonics of order 2 change from one direction to each of (n, 3) others."""
    lengths = np.maximum(np.linalg.norm(directions, axis=-1, keepdims=True), 1e-9)
    harmonics = harmonic_basis(np.vstack([start, directions / lengths]), 2)[:, 1:]
    return (harmonics[1:] - harmonics[0]).astype(np.float32)


def precision_of(squares: np.ndarray, signal: np.ndarray, region: Region) -> np.ndarray:
    """Return one over the local mean of (voxels,) squared errors, and 0 beyond the registered voxels."""
    variance = region.smoothed(squares, 1.0)
    least = (_LEAST_NOISE * np.abs(signal[region.in_brain]).mean()) ** 2 + np.finfo(np.float32).tiny
    floor = max(VARIANCE_FLOOR * median(variance[region.in_brain]), least)
    return (region.registered / np.maximum(variance, floor)).astype(np.float32)
