"""Judging each acquired volume against its prediction, by standards learnt from the round before."""

import numpy as np

from restore_nipype.core.acquisition.geometry import CREEP
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.spin_history import spin_doubt
from restore_nipype.core.outliers.dropout import MOSTLY_LOST, GainSpread, dropouts, slice_gains
from restore_nipype.core.outliers.patches import dark_patches, local_mean
from restore_nipype.core.outliers.results import SliceOutliers
from restore_nipype.core.prediction.signal_model import Comparison, ShellFit, SignalModel

_DIM = 0.5  # of the brain's median signal; dimmer voxels are too near the noise floor to show a loss
# A partial dropout rings through the whole slice. One that fits this much worse than usual is weighed down,
_NOISIER = 1.1
# and it is rejected whole if patches cover this share of it, and the rest then counts for so little.
_PATCHY, _LEAST_LEFT = 0.03, 0.4
_SCALING_DOUBT = 0.2
_MOST_VOLUMES = 48  # of a shell, to learn the spread of local losses from


class OutlierDetector:
    """Finds dropped slices and, if given a ``local_threshold``, dark patches (Andersson et al. 2016).

    Attributes:
        findings: The latest verdict on each volume.
        is_judged: Whether each volume has had one.
    """

    def __init__(
        self, model: SignalModel, slice_threshold: float = 4.0, local_threshold: float | None = None
    ) -> None:
        self._series, scan = model.series, model.series.scan
        self._slice_threshold, self._local_threshold = slice_threshold, local_threshold
        self.findings = SliceOutliers.none(len(scan), scan.shape[0])
        self.is_judged = np.zeros(len(scan), bool)
        self._in_brain = np.append(model.region.in_brain, False)  # slot -1 is outside
        self._misfits = np.full(self.findings.gains.shape, np.inf)
        self._losses: dict[int, np.ndarray] = {}
        self.learn(model)

    def learn(self, model: SignalModel) -> None:
        """Take in a new fit, and the spread of what has been judged so far."""
        shells = [shell.volumes for shell in self._series.shells]
        shells = [each[self.is_judged[each]] if self.is_judged[each].any() else each for each in shells]
        self._weights = [_gain_weights(fit, model.region.in_brain) for fit in model.fits]
        self._spreads = [GainSpread.of(self.findings.gains[volumes]) for volumes in shells]
        self._usual_misfits = [np.median(self._misfits[volumes], 0) for volumes in shells]
        region = model.region
        snr = np.array(
            [np.median((fit.mean * np.sqrt(fit.precision))[region.in_brain]) for fit in model.fits]
        )
        doubt = spin_doubt(model.fitted_with, region.centre, region.radius, region.spacing[0])
        self._spin_variances = (doubt * snr[self._series.shell_of, None]) ** 2  # over the noise's
        self._local_spreads = [self._local_spread(volumes) for volumes in shells]

    def outliers(self, volume: int, comparison: Comparison, acquisition: AcquisitionModel) -> np.ndarray:
        """Return the volume's rejected voxels. Volumes may be judged at the same time."""
        (image, precision, _), predicted, slots, _ = comparison
        shell, brain, found = self._series.shell_of[volume], self._in_brain.take(slots), self.findings
        found.brain_voxels[volume] = counts = np.count_nonzero(brain.reshape(len(brain), -1), 1)
        outliers, self.is_judged[volume] = np.zeros(image.shape, bool), True
        if self._series.is_alone(volume):
            return outliers
        gains = slice_gains(image, predicted, slots, self._weights[shell])
        # A slice that had to be scaled much, for spin history above all, may have been scaled wrongly.
        scaling = (
            np.abs(np.log(precision[:, ::4, ::4] / acquisition.gains[volume] ** 2)) * brain[:, ::4, ::4] / 2
        )
        doubt = _SCALING_DOUBT * scaling.sum((1, 2)) / np.maximum(brain[:, ::4, ::4].sum((1, 2)), 1)
        gains = gains._replace(error=np.hypot(gains.error, doubt))
        times = acquisition.run_of(volume).times
        times = np.arange(len(image)) if times is None else times
        scores, dropped = dropouts(gains, self._spreads[shell], times, self._slice_threshold)
        shares, weights = np.zeros(len(image)), np.ones(len(image))
        # Flowing CSF makes b=0 volumes differ locally, and they are too few to tell which is right.
        if self._local_threshold is not None:
            outliers = (
                self._patches(volume, comparison, dropped, self._local_threshold) if shell else outliers
            )
            shares = (outliers & brain).sum((1, 2)) / np.maximum(counts, 1)
            self._misfits[volume] = self._misfit(comparison, brain & ~outliers)
            misfit = self._misfits[volume] / np.maximum(self._usual_misfits[shell], 1e-9)
            dropped |= (shares > MOSTLY_LOST) & (scores > self._slice_threshold)
            dropped |= (shares > _PATCHY) & (1 - shares < _LEAST_LEFT * misfit**2)
            if shell or comparison.acquired.geometry.unrest(image.shape) > CREEP:
                weights /= np.where(misfit > _NOISIER + 3 / np.sqrt(counts + 1), misfit**2, 1)
            weights = np.minimum(weights, 1 / (1 + self._spin_variances[volume]))
        outliers[dropped] = True
        found.gains[volume], found.scores[volume], found.dropped[volume] = gains.gain, scores, dropped
        found.shares[volume], found.weights[volume] = np.where(dropped, 1, shares), weights * ~dropped
        return outliers

    def _misfit(self, comparison: Comparison, voxels: np.ndarray) -> np.ndarray:
        """Return each slice's mean absolute residual at these voxels, in standard deviations."""
        (image, precision, _), predicted, slots, prediction = comparison
        spread = np.sqrt(prediction.precision[slots[voxels]] * np.minimum(precision[voxels], 1))
        sizes = np.minimum(np.abs(image[voxels] - predicted[voxels]) * spread, 3)
        counts = voxels.sum((1, 2))
        totals = np.bincount(np.repeat(np.arange(len(counts)), counts), sizes, len(counts))
        return totals / np.maximum(counts, 1)

    def _patches(
        self, volume: int, comparison: Comparison, dropped: np.ndarray, threshold: float
    ) -> np.ndarray:
        (image, _, _), predicted, slots, _ = comparison
        loss = local_mean(predicted - image)
        loss[dropped] = np.nan
        by_slot = np.full(len(self._in_brain), np.nan, np.float32)
        by_slot[slots] = loss
        shell = self._series.shell_of[volume]
        if volume in self.teachers(self._series.shells[shell].volumes):
            self._losses[volume] = np.abs(by_slot[:-1])
        spread = self._local_spreads[shell]
        if spread is None:
            return np.zeros(image.shape, bool)
        return dark_patches(loss, spread.take(slots), predicted, threshold)

    @staticmethod
    def teachers(volumes: np.ndarray) -> np.ndarray:
        """Return those of a shell's volumes from which the spread of local losses is learnt."""
        return volumes[:: -(-len(volumes) // _MOST_VOLUMES)]

    def _local_spread(self, volumes: np.ndarray) -> np.ndarray | None:
        """Return the usual local loss in each slot: larger where the model fits the tissue less."""
        losses = [self._losses[volume] for volume in volumes if volume in self._losses]
        if not losses:
            return None
        region, ordered = self._series.region, np.sort(np.stack(losses, 1))
        middle = np.isfinite(ordered).sum(1, keepdims=True) // 2
        spread = 1.4826 * np.nan_to_num(np.take_along_axis(ordered, middle, 1)[:, 0])
        spread = np.maximum(spread, region.smoothed(spread, 1.0))
        spread = np.maximum(spread, np.median(spread[region.in_brain]))
        return np.append(np.where(region.registered, spread, np.inf), np.inf).astype(np.float32)


def _gain_weights(fit: ShellFit, in_brain: np.ndarray) -> np.ndarray:
    """Weigh each slot by how exactly it tells a gain: most where it is bright and the model fits it."""
    bright = in_brain & (fit.mean > _DIM * np.median(fit.mean[in_brain]))
    weights = bright * fit.precision * fit.mean**2
    return np.minimum(weights, np.percentile(weights[in_brain], 75)).astype(np.float32)
