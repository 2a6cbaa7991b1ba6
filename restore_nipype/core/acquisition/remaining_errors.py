"""What the corrections leave uncertain, added to the error bars of a fit to a resampled series.

Errors that differ between the weighted volumes show in the residuals, and so in sigma. Those of the b=0
signal against all of them do not: they change every diffusivity of a voxel alike. Three are counted.

- Position. The b=0 image is placed and interpolated to a part of a voxel, which matters where it is steep.
- Gain. The volumes' levels tell a drift only so well, above all after the last b=0 volume.
- Scatter. Where the b=0 volumes differ by more than noise, as through flow or pile-up, their mean is unsure.
  A lone one cannot show that, and is given the usual scatter.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import ndimage

from restore_nipype.core.acquisition.gains import estimate_gains
from restore_nipype.core.fit.measurements import Measurements
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.mapped import in_turn
from restore_nipype.core.models.model import Fit

# Voxels. Registration leaves the first against the weighted volumes. A field, which is known least where it
# piles signal up, adds the second; real pairs show that much and more.
_MISPLACED, _UNWARPED = 0.09, 0.2
# Of the signal. A real scan's five b=0 volumes scatter beyond noise by 1.8% in the median, and 3.7% RMS.
_USUAL_SCATTER = 0.025


def gain_error(signals: np.ndarray, gradients: Gradients, applied: np.ndarray | float = 1.0) -> float:
    """Return the expected error of the log attenuation that gains leave, from (voxels, volumes) of brain.

    The (volumes,) gains ``applied`` are put back first. A series from which a drift was fitted and removed
    looks steady, however poorly that drift was known.
    """
    levels = np.log(np.maximum(np.nan_to_num(signals, posinf=0, neginf=0).mean(0, dtype=float), 1e-30))
    found = estimate_gains(levels + np.log(applied), gradients, np.arange(len(levels)) == 0)
    left, is_b0 = found.values / applied, gradients.is_b0
    return float(np.hypot(found.error, np.log(left[~is_b0].mean() / left[is_b0].mean())))


def add_remaining_errors(fit: Fit, scan: Measurements, spacing: Iterable[float] = (1, 1, 1)) -> None:
    """Widen the standard deviations of a fit to an (X, Y, Z, V) series, if its weights show a resampling.

    ``spacing`` is that of its voxels along each axis, in acquired ones.
    """
    known = fit.has_error_bars
    if scan.weights is None or not known.any() or min(known.shape) < 2:
        return
    volumes, gradients = fit.fitted_volumes, scan.gradients[np.isin(scan.volumes, fit.fitted_volumes)]

    stored = np.flatnonzero(known.T)  # the order in which a volume lies in memory

    def in_known(series: np.ndarray) -> Iterator[np.ndarray]:
        return (each.take(stored) for each in in_turn(series.T[volume] for volume in volumes))

    changes = np.array(list(map(_weight_change, in_known(scan.weights))))
    if not changes.any():
        return
    sums = np.array([[np.nansum(values, dtype=float) for values in in_known(scan.data)]])
    s0, b0 = fit.s0[known].astype(float), volumes[gradients.is_b0]
    image = np.nan_to_num(scan.data[..., b0].mean(3), posinf=0, neginf=0)
    steepness = sum(slope[known] ** 2 for slope in np.gradient(image, *spacing)) / 3
    # Weights depart from 1 as soon as a volume is shifted by a part of a voxel, and by about as much.
    # Only a field changes those of every b=0 volume.
    misplaced = np.hypot(min(changes.mean(), _MISPLACED), min(changes[gradients.is_b0].min(), _UNWARPED))
    of_signal = misplaced**2 * steepness + _excess_variance(scan, b0, fit.sigma)[known]
    variance = np.minimum(of_signal / np.maximum(s0, 1e-30) ** 2, 1) + gain_error(sums, gradients) ** 2
    variance += min(changes.mean() / _MISPLACED, 1) ** 2 * _USUAL_SCATTER**2 * (len(b0) == 1)
    fit.add_baseline_error(variance, gradients)


def _weight_change(weights: np.ndarray) -> float:
    return float(np.abs(weights - 1).sum(where=weights > 0, dtype=float) / max(np.count_nonzero(weights), 1))


def _excess_variance(scan: Measurements, b0: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return the variance of the b=0 volumes' mean, beyond what noise may give it by chance."""
    assert scan.weights is not None
    weights = np.nan_to_num(scan.weights[..., b0]) * scan.mask[..., None]
    values, total = np.nan_to_num(scan.data[..., b0], posinf=0, neginf=0), np.maximum(weights.sum(3), 1e-9)
    squares = (weights * (values - ((weights * values).sum(3) / total)[..., None]) ** 2).sum(3)
    freedom = np.maximum(np.count_nonzero(weights, axis=3) - 1, 0).astype(np.float32)
    squares, freedom = (np.maximum(27 * ndimage.uniform_filter(each, 3), 0) for each in (squares, freedom))
    noise = np.nan_to_num(sigma[..., b0].mean(3) if sigma.ndim == 4 else sigma, posinf=0) ** 2
    chance = noise * (freedom + 3 * np.sqrt(2 * freedom))
    return np.maximum(squares - chance, 0) / np.maximum(freedom, 1) / np.maximum(total, 1)
