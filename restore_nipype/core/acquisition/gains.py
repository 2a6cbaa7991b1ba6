"""Each volume's gain: steps between runs, and drift.

The log of the brain's mean signal in a volume is modelled as

    its shell's level + harmonics of its direction + drift(time) + steps + noise,

with a Gaussian prior on each term, and the size of the noise unknown. The b=0 volumes tell a change of gain
directly. The weighted ones tell it too, as their mean changes with direction only smoothly. Steps are added
one by one while the evidence is clearly for them. The gains are the posterior mean, at even odds on a drift.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from restore_nipype.core.gradients import Gradients
from restore_nipype.core.harmonics import harmonic_basis
from restore_nipype.core.robust import CAUCHY, MAD_TO_SD, MODEL_ERROR, REWEIGHTINGS, SIGNIFICANT, VAGUE

# Prior standard deviations, in the log signal.
_ANISOTROPY = (0.02, 0.2)  # for each harmonic up to order 2: of a whole brain, or of a cord or one tract
_DRIFT, _STEP = 0.05, 0.2
_NOISE = np.geomspace(0.002, 0.05, 12)  # tried for the scatter between volumes
SMALLEST_SHELL = 6  # volumes; a smaller one has no angular pattern of its own
B_SPREAD = 0.02  # a shell whose b-values vary by more than this share also has terms in b


class Gains(NamedTuple):
    """What the volumes' levels say."""

    values: np.ndarray  # (volumes,), 1 for the first b=0 volume; all exactly 1 for a steady scan
    error: float  # the standard error of the weighted volumes' mean log gain, less the b=0 volumes'


def pooled_shells(gradients: Gradients) -> list[np.ndarray]:
    """Return each shell's volumes, from the lowest b. Many small shells are taken as one."""
    shells = gradients.shells()
    if len(small := [shell for shell in shells if len(shell) < SMALLEST_SHELL]) < SMALLEST_SHELL:
        return list(shells)
    pooled = [np.sort(np.concatenate(small)), *(shell for shell in shells if len(shell) >= SMALLEST_SHELL)]
    return sorted(pooled, key=lambda shell: gradients.bvals[shell].mean())


def _groups(gradients: Gradients) -> list[np.ndarray]:
    return [np.flatnonzero(gradients.is_b0), *pooled_shells(gradients)]


def volume_levels(sums: np.ndarray, gradients: Gradients) -> tuple[np.ndarray, np.ndarray]:
    """Return each volume's log signal, as a robust mean over its slices, and the scatter between those.

    ``sums`` are (volumes, slices), over the brain; 0 where a slice was not seen. Motion and dropouts make a
    volume's slices disagree, where a change of gain does not.
    """
    levels, scatter = np.zeros((2, len(sums)))
    for volumes in _groups(gradients):
        logs = np.ma.log(sums[volumes])
        profile = np.ma.median(logs - np.ma.median(logs, axis=1)[:, None], axis=0)
        apart, sizes = (logs - profile).filled(0), np.exp(profile).filled(0) * (sums[volumes] > 0) + 1e-9
        level = np.ma.median(logs - profile, axis=1).filled(0)
        for _ in range(REWEIGHTINGS):
            misses = np.abs(apart - level[:, None])
            spread = MAD_TO_SD * np.quantile(misses, 0.5, 1, weights=sizes, method="inverted_cdf")
            scale = CAUCHY * max(np.median(spread), MODEL_ERROR)
            level = np.average(apart, 1, sizes / (1 + (misses / scale) ** 2) ** 2)
        levels[volumes] = level + np.log(np.exp(profile).filled(0).sum() + 1e-30)
        scatter[volumes] = np.where(sums[volumes].any(1), spread, VAGUE)
    return levels, scatter


def estimate_gains(
    levels: np.ndarray,
    gradients: Gradients,
    begins_run: np.ndarray,
    scatter: np.ndarray | float = 0.0,
    doubtful: np.ndarray | float = 0.0,
) -> Gains:
    """Fit the model above.

    Args:
        levels: As from `volume_levels`.
        gradients: With the directions that the head saw.
        begins_run: (volumes,) true where a run is known to begin. Other steps are searched for.
        scatter: As from `volume_levels`. A volume with more than most counts for less.
        doubtful: (volumes,) logs that were taken out of the levels, and may be wrong by their own size.
    """
    n, is_b0, scatter = len(levels), gradients.is_b0, np.broadcast_to(scatter, levels.shape)
    time, steps = np.linspace(-0.5, 0.5, n), _STEP * np.tri(n)
    drift = _DRIFT * np.c_[time, time**2]
    telling = scatter[~is_b0 & (scatter < VAGUE)]
    weights = 1 / np.maximum(scatter / max(np.median(telling) if len(telling) else 0, MODEL_ERROR), 1)
    against = np.where(is_b0, SIGNIFICANT / 4, SIGNIFICANT / 2)  # runs nearly always begin at b=0
    contrast = ~is_b0 / np.sum(~is_b0) - is_b0 / np.sum(is_b0)
    known = np.c_[steps[:, np.flatnonzero(begins_run)[1:]], np.broadcast_to(doubtful, n)]
    found, nuisances = [], [_nuisance(gradients, size) for size in _ANISOTROPY]
    for nuisance, first in product(nuisances, (known, np.hstack([known, drift]))):
        effects, odds = first, 0.0
        while True:
            model = _Posterior(weights, levels - levels.mean(), nuisance, effects)
            with_step = model.evidence_with(steps) - against
            if with_step.max() <= model.evidence:
                break
            effects, odds = np.c_[effects, steps[:, with_step.argmax()]], odds - against[with_step.argmax()]
        found.append((model.evidence + odds, model.mean, model.variance_of(contrast)))
    evidence, means, variances = map(np.array, zip(*found, strict=True))
    chances = softmax(evidence)
    logs = chances @ means
    logs *= np.ptp(logs) > MODEL_ERROR / 2
    error = np.sqrt(chances @ (variances + ((means - logs) @ contrast) ** 2))
    return Gains(np.exp(logs - logs[is_b0.argmax()]), float(error))


def _nuisance(gradients: Gradients, anisotropy: float) -> np.ndarray:
    """Return the (volumes, terms) that change the mean signal by themselves, at their prior sizes."""
    directions, blocks = harmonic_basis(gradients.bvecs, 2) * np.repeat([VAGUE, anisotropy], [1, 5]), []
    # Cross terms with the imaging gradients make opposite directions differ.
    directions = np.c_[directions, _ANISOTROPY[0] * gradients.bvecs]
    for volumes in _groups(gradients):
        bvals, inside = gradients.bvals[volumes], np.isin(np.arange(len(gradients)), volumes)[:, None]
        blocks.append(inside * directions[:, : 1 if gradients.is_b0[volumes[0]] else None])
        if bvals.std() > max(B_SPREAD * bvals.mean(), 1):
            blocks.append(inside * VAGUE * (gradients.bvals[:, None] / bvals.mean() - 1) ** [1, 2, 3])
    return np.hstack(blocks)


class _Posterior:
    """Of some (volumes, n) effects, averaged over the sizes of the noise."""

    def __init__(
        self, weights: np.ndarray, levels: np.ndarray, nuisance: np.ndarray, effects: np.ndarray
    ) -> None:
        terms = weights[:, None] * np.hstack([nuisance, effects])
        values, vectors = np.linalg.eigh(terms @ terms.T)
        self._rotate, self._prior = vectors.T * weights, effects @ effects.T
        self._precisions = 1 / (np.maximum(values, 0) + _NOISE[:, None] ** 2)
        self._data = self._rotate @ levels
        self._evidence = (np.log(self._precisions).sum(1) - self._precisions @ self._data**2) / 2
        self._precision = softmax(self._evidence) @ self._precisions
        self.evidence = float(np.logaddexp.reduce(self._evidence))
        self.mean = self._prior @ self._rotate.T @ (self._precision * self._data)

    def evidence_with(self, further: np.ndarray) -> np.ndarray:
        """Return the log evidence with each of (volumes, n) further effects."""
        extra = self._rotate @ further
        size = 1 + self._precisions @ extra**2
        gain = (self._precisions * self._data @ extra) ** 2 / size - np.log(size)
        return np.logaddexp.reduce(self._evidence[:, None] + gain / 2)

    def variance_of(self, contrast: np.ndarray) -> float:
        """Return the variance of a (volumes,) weighted sum of the effects."""
        seen = self._rotate @ self._prior @ contrast
        return max(float(contrast @ self._prior @ contrast - self._precision @ seen**2), 0.0)
