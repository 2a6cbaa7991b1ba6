"""Signs that the volumes of a series were not all acquired alike, and were not made so.

A robust fit takes a fault that half the volumes share for noise, so these checks use neither the fit nor its
residuals' size.
"""

import numpy as np

from restore_nipype.core.acquisition.gains import estimate_gains, volume_levels
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.harmonics import count_harmonics, harmonic_basis

_FEWEST_WEIGHTED = 4  # volumes of a shell on either side of a break
_LEAST_VISIBLE = 0.1  # of a step's sum of squares, beside a tensor


def gain_range(sums: np.ndarray, gradients: Gradients) -> float:
    """Return the highest gain over the lowest, less 1, from (volumes, slices) sums over the brain."""
    levels, errors = volume_levels(sums, gradients)
    gains = estimate_gains(levels, gradients, np.arange(len(levels)) == 0, errors).values
    return float(gains.max() / gains.min() - 1)


def largest_break(values: np.ndarray, gradients: Gradients) -> float:
    """Return by what share the images before and after some volume differ, beyond chance.

    ``values`` are (volumes, voxels), from all over the brain and averaged over a few voxels each.
    """
    breaks = [0.0]
    for volumes in (np.flatnonzero(gradients.is_b0), *gradients.shells()):
        is_b0, count = gradients.is_b0[volumes[0]], len(volumes)
        fewest = 1 if is_b0 else _FEWEST_WEIGHTED
        if count < 2 * fewest:
            continue
        shell = values[volumes] / np.maximum(values[volumes].mean(1, keepdims=True), 1e-30)
        shell = (shell - shell.mean(0)) / np.maximum(shell.mean(0), 0.5)
        basis = harmonic_basis(gradients.bvecs[volumes], 4)
        tensor = basis[:, : 1 if is_b0 else count_harmonics(2)]
        left = np.eye(count) - tensor @ np.linalg.pinv(tensor)
        moments, freedom = left @ (shell @ shell.T / shell.shape[1]) @ left, round(left.trace()) - 1
        for first in range(fewest, count - fewest + 1):
            # Where the table goes through its directions in order, a tensor takes up much of a step.
            step = left[:, :first].sum(1)
            if (size := step @ step) < _LEAST_VISIBLE * first * (count - first) / count:
                continue
            apart = step @ moments @ step / size**2
            variance = (moments.trace() - apart * size) / freedom if freedom else 0
            # What else is left may be noise, or crossing fibres, which such a table makes look like a step.
            fibres = 0 if is_b0 else np.mean((step @ basis[:, count_harmonics(2) :]) ** 2)
            breaks.append(float(np.sqrt(max(apart - 2 * variance * max(size, fibres) / size**2, 0))))
    return max(breaks)
