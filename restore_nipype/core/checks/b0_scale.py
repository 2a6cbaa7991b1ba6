"""A b=0 volume that was stored on another scale than the rest of its series.

By their levels alone, it cannot be told which of two b=0 volumes is right, nor either from a step in gain
that the weighted volumes share. The diffusivity that each gives with its neighbours in time can tell.
"""

import numpy as np

from restore_nipype.core.checks.living_head import CLEAR_OF_FLOOR, TISSUE_LIMITS, inner, tissue_diffusivity
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.masking.brain import brain_mask, mean_images

_APART = 1.2  # drift stays well under this factor
_NEIGHBOURS = 8  # weighted volumes


def find_rescaled(data: np.ndarray, gradients: Gradients, sizes: np.ndarray) -> dict[int, float]:
    """Return each such volume of an (X, Y, Z, V) series, with its factor over the nearest sound b=0 volume.

    ``sizes`` are the voxels', in mm. A scan without a sound b=0 volume has none.
    """
    b0s = np.flatnonzero(gradients.is_b0).tolist()
    levels = np.array([data[..., volume].mean() for volume in b0s])
    if not levels.max() > _APART * levels.min() > 0:
        return {}
    means = mean_images(data, gradients)
    if not np.isfinite(means).all():
        return {}
    mask = brain_mask(*means, sizes)
    agrees = {volume: _agreements(data, gradients, volume, mask, sizes) for volume in b0s}
    sound = np.array([volume for volume in b0s if any(agrees[volume])])
    found, inside = {}, inner(mask)
    for volume in (each for each in b0s if sound.size and set(agrees[each]) == {False}):
        own, other = (data[..., each][inside] for each in (volume, sound[np.abs(sound - volume).argmin()]))
        low, factor, high = np.percentile(own / np.maximum(other, 1e-30), [25, 50, 75])
        # Dropouts darken only a part, and a weighted volume that is listed as a b=0 has another contrast.
        to_b0, to_weighted = np.corrcoef([own, other, means[1][inside]])[0, 1:]
        if (low > _APART or high < 1 / _APART) and to_b0 > to_weighted:
            found[volume] = float(factor)
    return found


def _agreements(
    data: np.ndarray, gradients: Gradients, b0: int, mask: np.ndarray, sizes: np.ndarray
) -> list[bool | None]:
    """Tell whether a b=0 volume suits the weighted ones before it and after it; None if they cannot say."""
    weighted, found = np.flatnonzero(~gradients.is_b0), []
    for side in (weighted[weighted < b0][-_NEIGHBOURS:], weighted[weighted > b0][:_NEIGHBOURS]):
        volumes = np.r_[b0, side]
        floor = np.inf if gradients.bvals[volumes].max() > CLEAR_OF_FLOOR else 0
        factor = tissue_diffusivity(data[..., volumes], gradients[volumes], mask, sizes, floor).value
        if len(side):
            found.append(None if factor is None else TISSUE_LIMITS[0] <= factor <= TISSUE_LIMITS[1])
    return found
