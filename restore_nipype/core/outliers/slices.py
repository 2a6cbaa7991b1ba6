"""Whole-slice dropout: slices, and multiband groups, that are darker than their prediction."""

from typing import NamedTuple

import numpy as np

MOSTLY_LOST = 0.5  # a slice that has lost more than this share of its brain counts as lost whole
_FEWEST_VOXELS = 25
_LEAST_LOSS = 0.12  # a smaller loss may be drift or model error, and costs the fit little
_SPREAD = (0.005, 0.04)  # limits on the gains' spread; the cap holds even if most slices have dropped out
_LARGEST_RATIO = 4.0
_MEDIAN_ERROR = 1.25 * 2**0.5 / 1.349  # from a quartile range to the median's error, for correlated voxels


class SliceGains(NamedTuple):
    """Each slice's signal over its prediction. A median, so that a local artefact does not count."""

    gain: np.ndarray  # NaN where the slice has too little brain
    error: np.ndarray


def slice_gains(image: np.ndarray, predicted: np.ndarray, usable: np.ndarray) -> SliceGains:
    usable = usable & (predicted > 0)
    counts = usable.sum((1, 2))
    ratios = np.clip(image[usable] / predicted[usable], 0, _LARGEST_RATIO)
    gain, error = np.full((2, len(image)), np.nan)
    for index, own in enumerate(np.split(ratios, np.cumsum(counts)[:-1])):
        if len(own) >= _FEWEST_VOXELS:
            low, gain[index], high = np.sort(own)[np.array([1, 2, 3]) * len(own) // 4]
            error[index] = _MEDIAN_ERROR * (high - low) / np.sqrt(len(own))
    return SliceGains(gain, error)


def gain_spread(gains: np.ndarray) -> float:
    """Return how much the gains of good slices vary."""
    good = gains[gains > 1 - _LEAST_LOSS]
    if not good.size:
        return _SPREAD[1]
    return float(np.clip(1.4826 * np.median(np.abs(good - np.median(good))), *_SPREAD))


def dropouts(gains: SliceGains, spread: float, times: np.ndarray, threshold: float) -> tuple[np.ndarray, ...]:
    """Return each slice's score and whether it dropped out. Slices of equal time are also judged together."""
    loss = 1 - gains.gain
    variance = spread**2 + gains.error**2
    scores = loss / np.sqrt(variance)
    dropped = (scores > threshold) & (loss > _LEAST_LOSS)
    weights = np.nan_to_num(1 / variance)
    precision = np.maximum(np.bincount(times, weights), 1e-30)
    shared_loss = (np.bincount(times, np.nan_to_num(weights * loss)) / precision)[times]
    together = (shared_loss * np.sqrt(precision[times]) > threshold) & (shared_loss > _LEAST_LOSS)
    return scores, dropped | together & ~(loss < shared_loss / 2)
