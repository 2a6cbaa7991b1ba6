"""Faulty slices of the b=0 volumes, which are too few to outvote one another.

They are compared with a prediction from the weighted images instead. Each takes the common test of slices,
for being dark and for being bright. One that fits much worse than its twin, as after a spike, is rejected.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.mapped import changeable
from restore_nipype.core.outliers.detection import LEAST_LEFT, count_chosen, misfits
from restore_nipype.core.outliers.dropout import LEEWAY, GainSpread, SliceGains, dropouts, slice_gains
from restore_nipype.core.outliers.results import SliceOutliers
from restore_nipype.core.prediction.observations import Observations
from restore_nipype.core.prediction.projection import isotropic_prediction
from restore_nipype.core.prediction.signal_model import Comparison, SignalModel
from restore_nipype.core.robust import median

_TISSUE = 0.85  # of the brain's median ratio of weighted to b=0 signal; a voxel with less holds fluid
_FAINTEST = 0.25  # gain below which too little is left to scale up


class BaselineFaults(NamedTuple):
    """(volumes, slices) arrays, which say nothing of the weighted volumes."""

    gains: np.ndarray  # 1 but for slices that are too dark or too bright
    scores: np.ndarray  # standard deviations by which each is too dark; NaN where it could not be judged
    rejected: np.ndarray  # where another b=0 volume has a sound slice
    imputed: np.ndarray  # where none has, and scaling could not mend it

    def note(self, findings: SliceOutliers, outliers: np.ndarray) -> None:
        """Add the slices that were scaled or imputed to a detector's findings."""
        scaled = (self.gains != 1) & ~self.rejected
        np.copyto(findings.scores, self.scores, where=np.isfinite(self.scores))
        np.copyto(findings.gains, self.gains, where=self.gains != 1)
        findings.dropped[scaled], findings.weights[scaled] = True, np.minimum(self.gains[scaled], 1) ** 2
        findings.shares[self.imputed], findings.weights[self.imputed], outliers[self.imputed] = 1, 0, True


def find_baseline_faults(
    model: SignalModel, observations: Observations, acquisition: AcquisitionModel
) -> BaselineFaults:
    """Judge the b=0 volumes. Slices that have to be imputed are replaced in the series."""
    series, volumes, shape = model.series, model.series.shells[0].volumes, acquisition.slice_gains.shape
    faults = BaselineFaults(np.ones(shape), np.full(shape, np.nan), *np.zeros((2, *shape), bool))
    b0 = np.median(observations.values[volumes], 0)
    weighted = model.fits[1].mean
    brain = model.region.in_brain
    predicted = model.b0_from_weighted(b0)
    # Only tissue counts, as the prediction knows little of fluid; and evenly, as a fault must not choose.
    attenuation = weighted / np.maximum(predicted, 1e-30)
    tissue = brain & model.fits[1].seen & (attenuation > median(attenuation[brain]) * _TISSUE)
    weights = tissue.astype(np.float32)
    variance = median((b0 - predicted)[brain] ** 2) + (np.abs(b0[brain]).mean() / 100) ** 2 + 1e-30
    target = isotropic_prediction(predicted, weights / np.float32(variance), model.region)
    misfit, chance = np.zeros((2, len(volumes), shape[1]))
    for number, volume in enumerate(volumes):
        both = Comparison.of(series.acquired(volume, acquisition), target)
        found = slice_gains(both.acquired.image, both.predicted, both.numbers, weights)
        faults.gains[volume], faults.scores[volume] = _faulty_gains(found)
        np.divide(both.acquired.image, faults.gains[volume, :, None, None], out=both.acquired.image)
        misfit[number], chance[number] = (
            misfits(both, weights),
            3 / np.sqrt(count_chosen(both.numbers, weights) + 1),
        )
    is_judged, is_scaled = np.isfinite(faults.scores[volumes]), faults.gains[volumes] != 1
    if not (is_sound := is_judged & ~is_scaled).any():
        return faults
    usual, best = np.median(misfit[is_sound]), np.where(is_sound, misfit, np.inf).min(0)
    is_uneven = is_judged & (np.sqrt(LEAST_LEFT) * misfit > np.where(is_scaled, usual, best) * (1 + chance))
    faults.rejected[volumes] = (is_scaled | is_uneven) & is_sound.any(0)
    faults.imputed[volumes] = is_scaled & ~is_sound.any(0) & (is_uneven | (faults.gains[volumes] < _FAINTEST))
    for number, index in np.argwhere(faults.imputed[volumes]):
        volume, sound = volumes[number], np.flatnonzero(is_sound[number])
        both = Comparison.of(series.acquired(volume, acquisition), target)
        scale = np.sqrt(both.acquired.precision[index]) * faults.gains[volume, index]
        changeable(series.scan.data)[volume, index] = scale * _between(both, index, sound)
    return faults


def _faulty_gains(found: SliceGains) -> tuple[np.ndarray, np.ndarray]:
    """Return each faulty slice's gain over its sound neighbours', 1 for the others, and all the scores."""
    is_judged = np.isfinite(found.gain)
    gain, error, total = np.array(found) / (
        max(np.median(found.gain[is_judged]), 1e-3) if is_judged.any() else 1
    )
    gain, spread = np.maximum(gain, 1e-3), GainSpread.of(gain[None]).spread
    scores, dark = dropouts(SliceGains(gain, error, total), GainSpread(spread, np.array(LEEWAY)))
    # Fluid brightens whole slices: through the fissure by up to a fifth, so a fault takes twice the change,
    # and toward the brain's ends without limit, so it also takes darker slices on both sides.
    bright = dropouts(SliceGains(gain**-0.5, error / 2, gain**-0.5), GainSpread(spread / 2, np.array(1)))[1]
    faulty = dark | bright & ndimage.minimum_filter1d(is_judged, 5, mode="constant")
    if not len(sound := np.flatnonzero(is_judged & ~faulty)):
        return np.ones(len(gain)), scores
    return np.where(faulty, gain / np.interp(np.arange(len(gain)), sound, gain[sound]), 1), scores


def _between(comparison: Comparison, index: int, sound: np.ndarray) -> np.ndarray:
    """Return a slice's prediction, plus the residuals of the nearest sound slices on either side."""
    image, inside = comparison.acquired.image, comparison.numbers >= 0
    near, predicted = [*sound[sound < index][-1:], *sound[sound > index][:1]], comparison.predicted
    if not near:
        return predicted[index]
    shares = 1 / np.abs(np.subtract(near, index))
    between = predicted[index] + np.average(image[near] - predicted[near], 0, shares)
    return np.where(inside[index], np.maximum(between, 0), np.average(image[near], 0, shares))
