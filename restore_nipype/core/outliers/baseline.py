"""Dark and bright slices in b=0 volumes, which are too few to be judged by one another.

A b=0 slice is compared with the mean weighted image. In tissue their log ratio is the diffusivity, which
changes little from slice to slice. A slice is faulty if that ratio stands out from its neighbours', and its
own brightness does too.
"""

from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.prediction.projection import isotropic_prediction, project
from restore_nipype.core.prediction.signal_model import SignalModel

_BRIGHT = 0.6  # of the brain's median weighted signal; darker voxels are fluid or bone
_TISSUE_QUANTILE = 0.3  # of a slice's log ratios; the higher ones hold some fluid
_FEWEST_VOXELS, _SMALL_SLICE = 30, 0.1  # and as a share of the fullest slice
_LEAST_FAULT = 0.1  # in the log signal
_LEAST_BRIGHT = 0.2  # fluid brightens a whole slice through the fissure, or at the brain's end, by less
_SPREADS = 6.0  # standard deviations of a good slice's departure from its neighbours
_NEIGHBOURS = 4  # good slices that a slice is compared with
_MOSTLY_GOOD = 70  # percentile of the slices' ratios that is taken to be sound: faults are mostly dark
_ROUNDS = 4
_FAINTEST = 0.25  # gain below which too little is left to scale up
_UNEVEN = 1.6  # times the usual scatter about its neighbours: such a slice has lost signal unevenly


class BaselineFaults(NamedTuple):
    """What is wrong with the slices of one b=0 volume."""

    gains: np.ndarray  # (slices,); 1 for a good slice
    scores: np.ndarray  # standard deviations by which each is too dark; NaN where it could not be judged
    imputed: dict[int, np.ndarray]  # images for the slices that scaling cannot mend


def baseline_faults(model: SignalModel, volume: int, acquisition: AcquisitionModel) -> BaselineFaults:
    region, weighted = model.region, model.fits[1]
    image, _, geometry = model.series.scan.acquired(volume, acquisition)
    guide, slots = project(isotropic_prediction(weighted.mean, weighted.precision, region), geometry, image)
    bright = _BRIGHT * float(np.median(weighted.mean[region.in_brain]))
    tissue = np.append(region.in_brain & weighted.well_seen, False).take(slots) & (guide > bright)
    ratios = np.log(np.maximum(image, 1e-3 * bright + 1e-30) / np.maximum(guide, bright / 4 + 1e-30))
    counts = tissue.sum((1, 2))
    judged = np.flatnonzero(counts >= max(_FEWEST_VOXELS, _SMALL_SLICE * counts.max()))
    faults = BaselineFaults(np.ones(len(image)), np.full(len(image), np.nan), {})
    if len(judged) <= _NEIGHBOURS:
        return faults
    levels = np.array([np.quantile(ratios[s][tissue[s]], _TISSUE_QUANTILE) for s in judged])
    own = np.array(
        [np.quantile(np.log(guide[s][tissue[s]]) + ratios[s][tissue[s]], _TISSUE_QUANTILE) for s in judged]
    )
    good = np.abs(levels - np.percentile(levels, _MOSTLY_GOOD)) < 2 * _LEAST_FAULT
    for _ in range(_ROUNDS):
        if np.count_nonzero(good) < 2:
            return faults
        apart = levels - _from_neighbours(levels, good)
        spread = 1.4826 * np.median(np.abs(apart[good])) * np.sqrt(counts.max() / counts[judged]) + 1e-4
        is_confirmed = (own - _from_neighbours(own, good)) * np.sign(apart) > np.abs(apart) / 2
        least = np.where(apart > 0, _LEAST_BRIGHT, _LEAST_FAULT)
        good = (np.abs(apart) < np.maximum(least, _SPREADS * spread)) | ~is_confirmed
    faults.scores[judged] = -apart / spread
    if good.all() or np.count_nonzero(good) < 2:
        return faults

    sound = judged[good]

    def between(s: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a slice's log ratios as its nearest good neighbours have them, and where all are tissue."""
        near = [*sound[sound < s][-1:], *sound[sound > s][:1]]
        return np.average(ratios[near], 0, 1 / np.abs(np.subtract(near, s))), tissue[[s, *near]].all(0)

    def scatter(s: int) -> float:
        expected, where = between(s)
        return float(np.ptp(np.percentile((ratios[s] - expected)[where], [16, 84]))) if where.any() else 0.0

    usual = np.median([scatter(s) for s in sound])
    for s, log_gain in zip(judged[~good], apart[~good], strict=True):
        faults.gains[s] = np.exp(log_gain)
        if faults.gains[s] < _FAINTEST or scatter(s) > _UNEVEN * usual:
            faults.imputed[int(s)] = np.maximum(guide[s], bright / 4) * np.exp(between(s)[0])
    return faults


def _from_neighbours(values: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Return, for each place, the median of the nearest good values but its own.

    Fluid builds up toward the brain's ends, where that median lags. There, a value that lies between it
    and the nearest good one is as expected.
    """
    places = np.flatnonzero(good)
    distances = np.abs(np.arange(len(values))[:, None] - places).astype(float)
    distances[distances == 0] = np.inf
    nearest = np.argsort(distances, axis=1, kind="stable")[:, : min(_NEIGHBOURS, len(places) - 1)]
    around = values[places[nearest]]
    median, index = np.median(around, axis=1), np.arange(len(values))
    closest = np.where((index <= places[0]) | (index >= places[-1]), around[:, 0], median)
    return np.clip(values, np.minimum(median, closest), np.maximum(median, closest))
