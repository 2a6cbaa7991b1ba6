"""Local outliers: patches of a slice that lost signal, as through cardiac pulsation."""

from functools import cache

import numpy as np
from scipy import ndimage

from restore_nipype.core.outliers.dropout import LEAST_LOSS
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.prediction.observations import Observations
from restore_nipype.core.prediction.signal_model import SignalModel
from restore_nipype.core.robust import MAD_TO_SD

_MOST_VOLUMES = 32  # of a shell, to learn the usual loss from
_WIDTH = 1.2  # voxels; the Gaussian that gathers a patch's evidence


def _local_mean(image: np.ndarray) -> np.ndarray:
    """Blur each slice. Two matrix products take less than half as long as SciPy's filter."""
    return _blur(image.shape[1]) @ (image.reshape(-1, image.shape[2]) @ _blur(image.shape[2]).T).reshape(
        image.shape
    )


@cache
def _blur(size: int) -> np.ndarray:
    return ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), _WIDTH, 0, mode="nearest", truncate=2.5)


def usual_loss(model: SignalModel, observations: Observations, volumes: np.ndarray) -> np.ndarray:
    """Return the spread of a shell's local residuals at the region's voxels; inf where none are sought.

    It is larger where the model fits the tissue less. It must be a median: with few directions, one dark
    patch lowers the other volumes' predictions, and would hide behind their bright residuals.
    """
    region = model.region

    def size(volume: int) -> np.ndarray:
        residuals = observations.values[volume] - model.predictions[volume]
        return np.abs(region.smoothed(residuals, _WIDTH, across_slices=False))

    sizes = np.stack(
        thread_map(size, volumes[:: -(-len(volumes) // _MOST_VOLUMES)], model.series.n_threads), 1
    )
    sizes.sort()
    spread = MAD_TO_SD * sizes[:, sizes.shape[1] // 2]
    spread = np.maximum(spread, region.smoothed(spread, 1.0))
    spread = np.maximum(spread, np.median(spread[region.in_brain]))
    return np.where(region.registered, spread, np.inf).astype(np.float32)


def dark_patches(
    image: np.ndarray, predicted: np.ndarray, limit: np.ndarray, slices: np.ndarray
) -> np.ndarray:
    """Return the patches, in the (slices,) chosen of a volume, whose local loss passes each voxel's limit.

    A patch extends as far as half of that.
    """
    loss, limit = _local_mean(predicted - image), np.maximum(limit, LEAST_LOSS * predicted)
    core, patches = loss > limit, np.zeros(loss.shape, bool)
    for index in np.flatnonzero(core.any((1, 2)) & slices):
        labels, count = ndimage.label(loss[index] > limit[index] / 2)
        seeded = np.bincount(labels[core[index]], minlength=count + 1) > 0
        patches[index] = seeded[labels]
    return patches
