"""Judging each acquired volume against its prediction, by standards learnt from the round before."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.acquisition.geometry import STILL
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.spin_history import spin_history_error
from restore_nipype.core.outliers.dropout import THRESHOLD, GainSpread, dropouts, gain_weights, slice_gains
from restore_nipype.core.outliers.patches import dark_patches, usual_loss
from restore_nipype.core.outliers.results import SliceOutliers
from restore_nipype.core.parallel import kernel, thread_map
from restore_nipype.core.prediction.observations import ModelledSeries, Observations
from restore_nipype.core.prediction.signal_model import Comparison, SignalModel
from restore_nipype.core.spatial.region import at_numbers

# Spikes and partial dropouts ring through a slice. One that fits this much worse than usual is weighed down,
_NOISIER = 1.1
LEAST_LEFT = 0.4  # and it is rejected whole if what is left counts for so little.


class Thresholds(NamedTuple):
    """By how many standard deviations a rejected slice, and a patch within one, is too dark."""

    whole_slice: float = THRESHOLD
    local: float = THRESHOLD


class OutlierDetector:
    """Finds dropped slices (Andersson et al. 2016). Given thresholds, also patches and slices' weights.

    Attributes:
        findings: The latest verdict on each volume.
        rejected_b0: (volumes, slices) from `baseline`. If set, it stands for the verdicts on b=0 slices.
    """

    def __init__(self, series: ModelledSeries, thresholds: Thresholds | None) -> None:
        self._series, self._thresholds = series, thresholds
        self.findings = SliceOutliers.none(len(series.scan), series.scan.shape[0])
        self.rejected_b0: np.ndarray | None = None
        self._in_brain = series.region.in_brain.astype(np.float32)

    def learn(self, model: SignalModel, observations: Observations) -> None:
        """Take in a new fit to observations, and the spread of what has been judged so far."""
        region, shells = model.region, [shell.volumes for shell in self._series.shells]
        self._weights = [gain_weights(fit.mean, fit.precision, region.in_brain) for fit in model.fits]
        self._spreads = [GainSpread.of(self.findings.gains[volumes]) for volumes in shells]
        self._spin_errors = spin_history_error(model.fitted_with, region, self._series.scan.spacing[0])
        if self._thresholds:
            self._usual_misfits = [self._usual_misfit(model, volumes) for volumes in shells]
            # Few b=0 volumes that disagree would take their own faults for noise.
            precisions = (np.maximum(fit.precision, model.fits[1].precision) for fit in model.fits)
            self._snr = [
                np.median((fit.mean * np.sqrt(precision))[region.in_brain])
                for fit, precision in zip(model.fits, precisions, strict=True)
            ]
            # Flowing CSF makes b=0 volumes differ locally, and they are too few to tell which is right.
            self._usual_losses = [None, *(usual_loss(model, observations, volumes) for volumes in shells[1:])]

    def _brain(self, comparison: Comparison) -> np.ndarray:
        return at_numbers(self._in_brain, comparison.numbers, 0.0) > 0

    def _usual_misfit(self, model: SignalModel, volumes: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the usual misfit of these volumes' slices, and each slice's median over that.

        They are taken anew with each model, as the precision rises once gross outliers are left out.
        """

        def misfit(volume: int) -> np.ndarray:
            comparison = model.compare(volume, model.fitted_with)
            return misfits(comparison, self._brain(comparison))

        found = np.array(thread_map(misfit, volumes, self._series.n_threads))
        usual = float(np.median(found[found > 0])) if found.any() else np.inf
        return usual, np.median(found, 0) / usual

    def outliers(self, volume: int, comparison: Comparison, acquisition: AcquisitionModel) -> np.ndarray:
        """Return the rejected (slice, row, column) voxels. Volumes may be judged at the same time."""
        (image, _, geometry), predicted, numbers, _ = comparison
        shell = self._series.shell_of[volume]
        brain = self._brain(comparison)
        found = self.findings
        found.brain_voxels[volume] = counts = _counts(brain)
        outliers, shares, weights = np.zeros(image.shape, bool), np.zeros(len(image)), np.ones(len(image))
        if self._series.is_alone(volume):
            return outliers
        gains, thresholds = slice_gains(image, predicted, numbers, self._weights[shell]), self._thresholds
        gains = gains._replace(error=np.hypot(gains.error, self._spin_errors[volume] / 2))
        times, threshold = acquisition.run_of(volume).times, (thresholds or Thresholds()).whole_slice
        scores, dropped = dropouts(gains, self._spreads[shell], times, threshold)
        if thresholds:
            if (usual := self._usual_losses[shell]) is not None:
                outliers = dark_patches(
                    image,
                    predicted,
                    at_numbers(np.float32(thresholds.local) * usual, numbers, np.inf),
                    ~dropped,
                )
            shares = _counts(outliers & brain) / np.maximum(counts, 1)
            typical, of_others = self._usual_misfits[shell]
            misfit = misfits(comparison, brain & ~outliers) / typical
            if shell or geometry.motion_within(image.shape) > STILL:
                weights /= np.where(misfit > _NOISIER + 3 / np.sqrt(counts + 1), misfit**2, 1)
            # A spike stands alone. Crossing fibres span slices, and a spoiled prediction spans volumes.
            around = ndimage.minimum_filter(np.where(dropped, 1, weights), footprint=[1, 0, 1], mode="mirror")
            around = np.minimum(around, 1 / np.maximum(of_others, 1) ** 2)
            has_patches = shares * counts > np.sqrt(counts)
            dropped |= (1 - shares) * weights < LEAST_LEFT * np.where(has_patches, 1, around)
            weights = np.minimum(weights, 1 / (1 + (self._spin_errors[volume] * self._snr[shell]) ** 2))
        if not shell and self.rejected_b0 is not None:
            dropped = self.rejected_b0[volume]
        outliers[dropped] = True
        found.gains[volume], found.scores[volume], found.dropped[volume] = gains.gain, scores, dropped
        found.shares[volume], found.weights[volume] = np.where(dropped, 1, shares), weights * ~dropped
        return outliers


def misfits(comparison: Comparison, voxels: np.ndarray) -> np.ndarray:
    """Return each slice's mean absolute residual at these acquired voxels, in standard deviations."""
    (image, precision, _), predicted, numbers, prediction = comparison
    return _misfits(image, precision, predicted, numbers, prediction.precision, voxels)


def _counts(voxels: np.ndarray) -> np.ndarray:
    return np.array([np.count_nonzero(each) for each in voxels])  # ten times as fast as along an axis


@kernel
def _misfits(
    image: np.ndarray,
    own: np.ndarray,
    predicted: np.ndarray,
    numbers: np.ndarray,
    precision: np.ndarray,
    voxels: np.ndarray,
) -> np.ndarray:
    means = np.zeros(len(image))
    for s in range(len(image)):
        total, count = 0.0, 0
        for r in range(image.shape[1]):
            for c in range(image.shape[2]):
                if voxels[s, r, c]:
                    scale = np.sqrt(precision[numbers[s, r, c]] * min(own[s, r, c], np.float32(1)))
                    total, count = total + min(abs(image[s, r, c] - predicted[s, r, c]) * scale, 3), count + 1
        means[s] = total / max(count, 1)
    return means
