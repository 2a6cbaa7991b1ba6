"""The model of the head at rest, made from all volumes, which predicts each one from the others."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.geometry import rigid_geometry
from restore_nipype.core.acquisition.interpolation import interpolate
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.stacks import AcquiredVolume
from restore_nipype.core.harmonics import harmonic_basis
from restore_nipype.core.prediction.observations import ModelledSeries, Observation, Observations, observation
from restore_nipype.core.prediction.projection import Prediction, project
from restore_nipype.core.prediction.shell_model import FULL_TRUST, Shell, fit_shell, hat_matrix
from restore_nipype.core.spatial.region import Region
from restore_nipype.core.spatial.rigid import differ

_LEAST_SEEN = 0.3  # share of a shell that must have seen a voxel for its prediction to be relied on
_WELL_SEEN = 0.5
_COHERENT = 2.0  # anisotropy misleads a registration more than noise of its size, as it is alike over a tract
# Interpolation between uneven slices blurs. The model makes up this share of the loss; all of it would let
# noise grow from round to round.
_SHARPENING = 0.7
_VARIANCE_FLOOR = 0.5  # of the brain's median; a zeroed background has no variance at all
_LEAST_NOISE = 2e-3  # of the signal; interpolation errs by this much even where there is no noise


@dataclass(frozen=True, eq=False)
class ShellFit:
    """What a shell's volumes have in common, by slot."""

    mean: np.ndarray
    anisotropy: np.ndarray  # (slots, 5) harmonics of order 2
    well_seen: np.ndarray
    precision: np.ndarray  # of one volume's residual; 0 where it should not steer a registration
    hat: np.ndarray  # (volumes, volumes), as from `hat_matrix`
    region: Region

    @cached_property
    def noise_share(self) -> float:
        """The share of the brain's anisotropy that noise accounts for; 0 where none was fitted."""
        power = np.einsum("sh,sh->s", self.anisotropy, self.anisotropy) * self.precision
        power = power[self.region.in_brain & (power > 0)]
        noise = self.anisotropy.shape[1] / len(self.hat) * (1 - np.diag(self.hat).mean())
        return float(noise / power.mean()) if len(power) else 0.0

    @cached_property
    def anisotropy_variance(self) -> np.ndarray:
        """The variance of noise that would mislead a registration as much as leaving out the anisotropy."""
        return _COHERENT * self.region.smoothed(np.einsum("sh,sh->s", self.anisotropy, self.anisotropy), 1.0)


class Comparison(NamedTuple):
    """An acquired volume beside its prediction. ``slots`` is -1 where there is none."""

    acquired: AcquiredVolume
    predicted: np.ndarray
    slots: np.ndarray
    prediction: Prediction


class SignalModel:
    """A fit to observations, which keeps the share ``anisotropy`` of the signal's change with direction."""

    def __init__(
        self, series: ModelledSeries, observations: Observations, anisotropy: float, *, is_rough: bool = False
    ) -> None:
        self.series, self.region, self._bvecs = series, series.region, observations.bvecs
        self.fitted_with, self.anisotropy = observations.acquisition, anisotropy
        self._predictions = np.empty_like(observations.values)
        self.fits = [self._fit_shell(shell, observations, is_rough) for shell in series.shells]
        self.leverage = np.zeros(len(series.scan))
        for shell, fit in zip(series.shells, self.fits, strict=True):
            self.leverage[shell.volumes] = np.diag(fit.hat) if len(shell.volumes) > 1 else 0

    def prediction(
        self, volume: int, acquisition: AcquisitionModel, added: np.ndarray | None = None
    ) -> Prediction:
        """Return a volume's prediction from the others, plus ``added`` by slot."""
        fit, values = self.fits[self.series.shell_of[volume]], self._predictions[volume]
        seen = acquisition.poses[volume, :, :3, :3] @ self.series.scan.gradients.bvecs[volume]
        spline = self.region.spline(values if added is None else values + added)
        changes = harmonic_changes(seen, self._bvecs[volume])
        return Prediction(spline, self.region.slots, fit.precision, fit.anisotropy, changes)

    def residuals(self, volume: int, observations: Observations) -> np.ndarray:
        """Return by slot how far a volume lies from the fit to all, itself included."""
        return (observations.values[volume] - self._predictions[volume]) * np.float32(
            1 - self.leverage[volume]
        )

    def stiff_prediction(self, volume: int, acquisition: AcquisitionModel, share: float) -> Prediction:
        """Return a volume's prediction with only this share of its departure from the shell's mean."""
        fit = self.fits[self.series.shell_of[volume]]
        if share == 1:
            return self.prediction(volume, acquisition)
        left_out = np.float32(1 - share)
        full = self.prediction(volume, acquisition, left_out * (fit.mean - self._predictions[volume]))
        return full._replace(
            precision=fit.precision / (1 + fit.precision * left_out**2 * fit.anisotropy_variance),
            harmonic_changes=np.float32(share) * full.harmonic_changes,
        )

    def compare(
        self, volume: int, acquisition: AcquisitionModel, added: np.ndarray | None = None
    ) -> Comparison:
        acquired, prediction = (
            self.series.scan.acquired(volume, acquisition),
            self.prediction(volume, acquisition, added),
        )
        predicted, slots = project(prediction, acquired.geometry, acquired.image)
        return Comparison(acquired, predicted, slots, prediction)

    def observe(
        self, volume: int, comparison: Comparison, weights: np.ndarray, added: np.ndarray | None = None
    ) -> Observation:
        """Return a volume in the head's frame, given its voxels' weights; it is imputed where they are 0."""
        (image, precision, geometry), predicted = comparison.acquired, comparison.predicted
        image = image if weights.all() else np.where(weights > 0, image, predicted)
        base: np.ndarray | float = 0.0
        if differ(geometry.to_head):
            image = image - np.float32(_SHARPENING) * predicted
            base = comparison.prediction.anisotropy @ comparison.prediction.harmonic_changes.mean(0)
            base = np.float32(_SHARPENING) * (
                base + self._predictions[volume] + (0 if added is None else added)
            )
        seen = interpolate(AcquiredVolume(image, precision * weights, geometry), self.region, "cubic")
        return observation(seen, base)

    def _fit_shell(self, shell: Shell, observations: Observations, is_rough: bool) -> ShellFit:
        volumes, weights = shell.volumes, observations.weights
        basis, ridge = shell.design(self._bvecs, weights, self.anisotropy, is_rough=is_rough)
        predictions = self._predictions if len(volumes) > 1 else None
        coefficients, squares = fit_shell(
            observations.values, observations.trust, volumes, basis, ridge, predictions, self.series.n_threads
        )
        if predictions is None:
            self._predictions[volumes] = coefficients[0]
        seen = np.zeros(len(self.region), np.uint32)
        for volume in volumes:
            seen += observations.trust[volume]
        precision = precision_of(squares * FULL_TRUST / np.maximum(seen, 1), coefficients[0], self.region)
        whole = FULL_TRUST * weights[volumes].sum()
        precision[seen < _LEAST_SEEN * whole], well_seen = 0, seen > _WELL_SEEN * whole
        second = np.zeros((len(self.region), 5), np.float32)
        if len(coefficients) > 1 + shell.decay.shape[1]:
            second[:] = coefficients[1:6].T
        return ShellFit(
            coefficients[0].copy(),
            second,
            well_seen,
            precision,
            hat_matrix(basis, ridge, weights[volumes]),
            self.region,
        )


def harmonic_changes(directions: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return how the five harmonics of order 2 change from one direction to each of (n, 3) others."""
    lengths = np.maximum(np.linalg.norm(directions, axis=-1, keepdims=True), 1e-9)
    return (harmonic_basis(directions / lengths, 2) - harmonic_basis(start, 2))[..., 1:].astype(np.float32)


def moved_values(values: np.ndarray, pose: np.ndarray, region: Region) -> np.ndarray:
    """Return an image, by slot, after the (4, 4) ``pose`` has moved what it shows."""
    image = region.image(values)
    acquired = AcquiredVolume(
        image, np.ones_like(image), rigid_geometry(np.tile(pose, (len(image), 1, 1)), region.to_mm)
    )
    return interpolate(acquired, region, "cubic").values


def precision_of(squares: np.ndarray, signal: np.ndarray, region: Region) -> np.ndarray:
    """Return one over the local mean of squared errors, in the registered slots."""
    variance = region.smoothed(squares, 1.0)
    least = (_LEAST_NOISE * np.abs(signal[region.in_brain]).mean()) ** 2 + np.finfo(np.float32).tiny
    floor = max(_VARIANCE_FLOOR * np.median(variance[region.in_brain]), least)
    return (region.registered / np.maximum(variance, floor)).astype(np.float32)
