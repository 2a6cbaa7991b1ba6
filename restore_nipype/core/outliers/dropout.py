"""Whole-slice dropout: slices, and multiband groups, that are darker than their prediction."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.parallel import kernel
from restore_nipype.core.robust import MAD_TO_SD, median

THRESHOLD = 4.0  # standard deviations
MOSTLY_LOST = 0.5  # a slice that has lost more than this share of its brain counts as lost whole
FEWEST_VOXELS = 20  # of a slice, to tell its gain or its pose
LEAST_LOSS = 0.12  # a smaller loss may be drift or model error, and costs the fit little
_MISSING_SHARE = 0.4  # of the loss, that must be gone from the slice's total and not merely displaced
_SPREAD = (0.005, 0.04)  # limits on the gains' spread; the cap holds even if most slices have dropped out
LEEWAY = 0.25  # by which anatomy may darken a run of slices against a poor prediction
_RUN = 5  # slices; good ones among many dropouts look bright too, but seldom so many in a row
_LARGEST_RATIO, _BINS = 3.0, 600
_MEDIAN_ERROR = 1.25 * 2**0.5 / 1.349  # from a quartile range to the median's error, for correlated voxels


class SliceGains(NamedTuple):
    """Each slice's signal over its prediction; NaN where it has too little brain."""

    gain: np.ndarray  # a weighted median, so that a local artefact does not count
    error: np.ndarray
    total: np.ndarray  # the ratio of the sums


def gain_weights(signal: np.ndarray, precision: np.ndarray, in_brain: np.ndarray) -> np.ndarray:
    """Weigh (voxels,) by how exactly each tells a gain: most where it is bright and the model fits it."""
    bright = in_brain & (signal > median(signal[in_brain]) / 2)  # the rest is too near the noise floor
    weights = bright * precision * signal**2
    return np.minimum(weights, np.percentile(weights[in_brain], 75)).astype(np.float32)


def slice_gains(
    image: np.ndarray, predicted: np.ndarray, numbers: np.ndarray, weights: np.ndarray
) -> SliceGains:
    """Compare a volume's voxels whose ``numbers`` are not -1, each with the weight of that number."""
    low, gain, high, counts, total = _tally(image, predicted, numbers, weights)
    return SliceGains(gain, _MEDIAN_ERROR * (high - low) / np.sqrt(counts), total)


@kernel
def _tally(image: np.ndarray, predicted: np.ndarray, numbers: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return (5, slices): the ratios' quartiles, their effective number, and the ratio of the sums."""
    found = np.full((5, len(image)), np.nan)
    for s in range(len(image)):
        histogram, total, squares, measured, expected = np.zeros(_BINS), 0.0, 0.0, 0.0, 0.0
        for r in range(image.shape[1]):
            for c in range(image.shape[2]):
                if numbers[s, r, c] >= 0 and predicted[s, r, c] > 0:
                    weight, ratio = weights[np.uint32(numbers[s, r, c])], image[s, r, c] / predicted[s, r, c]
                    place = min(
                        max(ratio * np.float32(_BINS / _LARGEST_RATIO), np.float32(0)), np.float32(_BINS - 1)
                    )
                    histogram[np.uint32(np.int32(place))] += weight
                    total, squares = total + weight, squares + np.float64(weight) * weight
                    measured, expected = measured + image[s, r, c], expected + predicted[s, r, c]
        if total * total / squares >= FEWEST_VOXELS:
            found[3, s], found[4, s], below, index = total * total / squares, measured / expected, 0.0, 0
            for quartile in range(3):
                wanted = total * (quartile + 1) / 4
                while below + histogram[index] < wanted:
                    below, index = below + histogram[index], index + 1
                found[quartile, s] = (index + (wanted - below) / histogram[index]) * _LARGEST_RATIO / _BINS
    return found


class GainSpread(NamedTuple):
    """How far the gains of a shell's good slices stray."""

    spread: float  # from slice to slice
    leeway: np.ndarray  # for each slice: how far a run of slices may stray together, through model error

    @classmethod
    def of(cls, gains: np.ndarray) -> "GainSpread":
        """Learn from (volumes, slices) gains. Dropouts only darken, so the bright side shows model error."""
        good = gains[gains > 1 - LEAST_LOSS]
        if not good.size:
            return cls(_SPREAD[1], np.full(gains.shape[1], LEEWAY))
        spread = np.clip(MAD_TO_SD * np.median(np.abs(good - np.median(good))), *_SPREAD)
        runs = ndimage.grey_opening(np.fmax(gains - 1, 0), (1, _RUN))
        bright = np.sqrt(2 * np.mean(runs**2, axis=0))
        return cls(float(spread), THRESHOLD * ndimage.maximum_filter1d(bright, 3))


def _expected_gains(gains: np.ndarray, leeway: np.ndarray) -> np.ndarray:
    """Return 1, or less where the slices on one side are as dark: fibres, unlike dropouts, span slices."""
    padded = np.pad(gains, 2, constant_values=np.nan)
    below, above = np.fmax(padded[:-4], padded[1:-3]), np.fmax(padded[3:-1], padded[4:])
    return np.maximum(np.fmin(np.fmin(below, above), 1), 1 - leeway)


def dropouts(
    gains: SliceGains, standard: GainSpread, times: np.ndarray | None = None, threshold: float = THRESHOLD
) -> tuple[np.ndarray, ...]:
    """Return each slice's score and whether it dropped out. Slices of equal time are also judged together."""
    expected = _expected_gains(gains.gain, standard.leeway)
    loss = np.minimum(expected - gains.gain, np.maximum(1 - gains.total, 0) / _MISSING_SHARE)
    variance = standard.spread**2 + gains.error**2
    scores = loss / np.sqrt(variance)
    dropped = (scores > threshold) & (loss > LEAST_LOSS)
    if times is None:
        return scores, dropped
    weights = np.nan_to_num(1 / variance)
    precision = np.maximum(np.bincount(times, weights), 1e-30)
    shared_loss = (np.bincount(times, np.nan_to_num(weights * loss)) / precision)[times]
    together = (shared_loss * np.sqrt(precision[times]) > threshold) & (shared_loss > LEAST_LOSS)
    return scores, dropped | together & ~(loss < shared_loss / 2)
