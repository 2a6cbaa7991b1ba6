"""Judging each acquired volume against its prediction, by standards learnt from the round before."""

import numpy as np

from restore_nipype.core.motion.head import Comparison, Head
from restore_nipype.core.outliers.findings import Findings
from restore_nipype.core.outliers.patches import dark_patches, local_mean
from restore_nipype.core.outliers.slices import MOSTLY_LOST, dropouts, gain_spread, slice_gains

_DIM = 0.5  # of the brain's median signal; dimmer voxels are too near the noise floor to show a loss
_MOST_VOLUMES = 48  # of a shell, to learn the spread of local losses from


class Judge:
    """Finds dropped slices and, if given a ``local_threshold``, dark patches."""

    def __init__(
        self,
        head: Head,
        times: np.ndarray | None,
        slice_threshold: float = 4.0,
        local_threshold: float | None = None,
    ) -> None:
        self._head, self._times = head, np.arange(head.scan.shape[0]) if times is None else times
        self._slice_threshold, self._local_threshold = slice_threshold, local_threshold
        self.findings = Findings.none(len(head.scan), head.scan.shape[0])
        self._in_brain = np.append(head.region.in_brain, False)  # slot -1 is outside
        self._losses: dict[int, np.ndarray] = {}
        self.learn()

    def learn(self) -> None:
        """Take in the head's new fit, and the spread of what has been judged so far."""
        head = self._head
        self._bright = [
            self._in_brain & np.append(fit.mean > _DIM * np.median(fit.mean[head.region.in_brain]), False)
            for fit in head.fits
        ]
        self._spreads = [gain_spread(self.findings.gains[group.volumes]) for group in head.groups]
        self._local_spreads = [self._local_spread(group.volumes) for group in head.groups]

    def outliers(self, volume: int, comparison: Comparison) -> np.ndarray:
        """Return the volume's rejected voxels. Volumes may be judged at the same time."""
        (image, predicted, slots), found = comparison, self.findings
        group, brain = self._head.group_of[volume], self._in_brain.take(slots)
        found.brain_voxels[volume] = counts = brain.sum((1, 2))
        outliers = np.zeros(image.shape, bool)
        if self._head.is_alone(volume):
            return outliers
        gains = slice_gains(image, predicted, self._bright[group].take(slots))
        scores, dropped = dropouts(gains, self._spreads[group], self._times, self._slice_threshold)
        # Flowing CSF makes b=0 volumes differ locally, and they are too few to tell which is right.
        if self._local_threshold is not None and group > 0:
            outliers = self._patches(volume, comparison, dropped, self._local_threshold)
        shares = (outliers & brain).sum((1, 2)) / np.maximum(counts, 1)
        dropped |= (shares > MOSTLY_LOST) & (scores > self._slice_threshold)
        outliers[dropped] = True
        found.gains[volume], found.scores[volume], found.dropped[volume] = gains.gain, scores, dropped
        found.shares[volume] = np.where(dropped, 1, shares)
        return outliers

    def _patches(
        self, volume: int, comparison: Comparison, dropped: np.ndarray, threshold: float
    ) -> np.ndarray:
        image, predicted, slots = comparison
        loss = local_mean(predicted - image)
        loss[dropped] = np.nan
        by_slot = np.full(len(self._in_brain), np.nan, np.float32)
        by_slot[slots] = loss
        group = self._head.group_of[volume]
        if volume in self._teachers(self._head.groups[group].volumes):
            self._losses[volume] = np.abs(by_slot[:-1])
        spread = self._local_spreads[group]
        if spread is None:
            return np.zeros(image.shape, bool)
        return dark_patches(loss, spread.take(slots), predicted, threshold)

    @staticmethod
    def _teachers(volumes: np.ndarray) -> np.ndarray:
        return volumes[:: -(-len(volumes) // _MOST_VOLUMES)]

    def _local_spread(self, volumes: np.ndarray) -> np.ndarray | None:
        """Return the usual local loss in each slot: larger where the model fits the tissue less."""
        losses = [self._losses[volume] for volume in volumes if volume in self._losses]
        if not losses:
            return None
        region, ordered = self._head.region, np.sort(np.stack(losses, 1))
        middle = np.isfinite(ordered).sum(1, keepdims=True) // 2
        spread = 1.4826 * np.nan_to_num(np.take_along_axis(ordered, middle, 1)[:, 0])
        spread = np.maximum(spread, region.smoothed(spread, 1.0))
        spread = np.maximum(spread, np.median(spread[region.in_brain]))
        return np.append(np.where(region.registered, spread, np.inf), np.inf).astype(np.float32)
