"""Judging each acquired volume against its prediction, by standards learnt from the round before."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.acquisition.geometry import STILL
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.spin_history import spin_history_error
from restore_nipype.core.lanes import WIDTH, bits, counting, floats, summed, where
from restore_nipype.core.outliers.dropout import THRESHOLD, GainSpread, dropouts, gain_weights, slice_gains
from restore_nipype.core.outliers.patches import dark_patches, usual_loss
from restore_nipype.core.outliers.results import SliceOutliers
from restore_nipype.core.parallel import kernel, thread_map
from restore_nipype.core.prediction.observations import ModelledSeries, Observations
from restore_nipype.core.prediction.signal_model import Comparison, SignalModel
from restore_nipype.core.robust import median
from restore_nipype.core.spatial.region import at_numbers
from restore_nipype.core.spatial.splines import look_up, row_of

# Spikes and partial dropouts ring through a slice. One that fits this much worse than usual is weighed down,
_NOISIER = 1.1
LEAST_LEFT = 0.4  # and it is rejected whole if what is left counts for so little.
_ENOUGH_VOLUMES = 15  # of a shell, to tell its usual misfit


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
                median((fit.mean * np.sqrt(precision))[region.in_brain])
                for fit, precision in zip(model.fits, precisions, strict=True)
            ]
            # Flowing CSF makes b=0 volumes differ locally, and they are too few to tell which is right.
            self._usual_losses = [None, *(usual_loss(model, observations, volumes) for volumes in shells[1:])]

    def _usual_misfit(self, model: SignalModel, volumes: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the usual misfit of these volumes' slices, and each slice's median over that.

        They are taken anew with each model, as the precision rises once gross outliers are left out.
        """

        def misfit(volume: int) -> np.ndarray:
            return misfits(model.compare(volume, model.fitted_with), self._in_brain)

        found = np.array(
            thread_map(misfit, volumes[:: -(-len(volumes) // _ENOUGH_VOLUMES)], self._series.n_threads)
        )
        usual = float(np.median(found[found > 0])) if found.any() else np.inf
        return usual, np.median(found, 0) / usual

    def outliers(self, volume: int, comparison: Comparison, acquisition: AcquisitionModel) -> np.ndarray:
        """Return the rejected (slice, row, column) voxels. Volumes may be judged at the same time."""
        (image, _, geometry), predicted, numbers, _ = comparison
        shell = self._series.shell_of[volume]
        found = self.findings
        found.brain_voxels[volume] = counts = count_chosen(numbers, self._in_brain)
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
            rest = comparison.without(outliers)
            shares = (counts - count_chosen(rest.numbers, self._in_brain)) / np.maximum(counts, 1)
            typical, of_others = self._usual_misfits[shell]
            misfit = misfits(rest, self._in_brain) / typical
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


def misfits(comparison: Comparison, chosen: np.ndarray) -> np.ndarray:
    """Return each slice's mean absolute residual in standard deviations, where (voxels,) floats are 1."""
    (image, precision, _), predicted, numbers, prediction = comparison
    sums = _misfits(image, precision, predicted, numbers, prediction.precision * chosen)
    return sums / np.maximum(count_chosen(numbers, chosen), 1)


@kernel
def count_chosen(numbers: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return how many of each slice's voxels have the number of one whose (voxels,) float is 1."""
    counts, rows, size = np.empty(len(numbers)), numbers.reshape(len(numbers), -1), numbers[0].size
    for s in range(len(rows)):
        total = floats(0)
        for start in range(0, size, WIDTH):
            found = row_of(rows, s, start)
            if bits(found >= 0):
                total += where((found >= 0) & (counting() < size - start), look_up(chosen, max(found, 0)), 0)
        counts[s] = summed(total)
    return counts


@kernel
def _misfits(
    image: np.ndarray,
    own: np.ndarray,
    predicted: np.ndarray,
    numbers: np.ndarray,
    precision: np.ndarray,
) -> np.ndarray:
    sums, size = np.zeros(len(image)), image[0].size
    measured, known, expected = image.reshape(-1, size), own.reshape(-1, size), predicted.reshape(-1, size)
    for s in range(len(image)):
        total, rows = floats(0), numbers.reshape(-1, size)
        for start in range(0, size, WIDTH):
            found = row_of(rows, s, start)
            wanted = (found >= 0) & (counting() < size - start)
            if bits(wanted):
                scale = math.sqrt(look_up(precision, max(found, 0)) * min(row_of(known, s, start), 1))
                misfit = min(abs(row_of(measured, s, start) - row_of(expected, s, start)) * scale, 3)
                total += where(wanted, misfit, 0)
        sums[s] = summed(total)
    return sums
