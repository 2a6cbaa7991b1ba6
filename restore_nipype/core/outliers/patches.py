"""Local outliers: patches of a slice that lost signal, as through cardiac pulsation."""

import numpy as np
from scipy import ndimage

from restore_nipype.core.outliers.dropout import LEAST_LOSS
from restore_nipype.core.parallel import kernel, thread_map
from restore_nipype.core.prediction.observations import Observations
from restore_nipype.core.prediction.signal_model import SignalModel
from restore_nipype.core.robust import MAD_TO_SD, median
from restore_nipype.core.spatial.splines import PAD, padded

_MOST_VOLUMES = 32  # of a shell, to learn the usual loss from
_WIDTH = 1.2  # voxels; the Gaussian that gathers a patch's evidence
_TAPS = ndimage.gaussian_filter1d(
    np.eye(2 * PAD + 1, dtype=np.float32)[PAD], _WIDTH, mode="constant", radius=PAD
)


@kernel
def _local_mean(edged: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Blur each slice of a `padded` image, more quickly than SciPy's filter does."""
    n_slices, n_rows, n_columns = edged.shape[0] - 2 * PAD, edged.shape[1] - 2 * PAD, edged.shape[2] - 2 * PAD
    result, line = np.empty((n_slices, n_rows, n_columns), np.float32), np.empty(edged.shape[2], np.float32)
    for s in range(n_slices):
        plane = edged[s + PAD]
        for r in range(n_rows):
            for c in range(len(line)):
                total = np.float32(0)
                for n in range(2 * PAD + 1):
                    total += taps[n] * plane[np.uint64(r + n), c]
                line[c] = total
            for c in range(n_columns):
                total = np.float32(0)
                for n in range(2 * PAD + 1):
                    total += taps[n] * line[np.uint64(c + n)]
                result[s, r, c] = total
    return result


def usual_loss(model: SignalModel, observations: Observations, volumes: np.ndarray) -> np.ndarray:
    """Return the spread of a shell's local residuals at the region's voxels; inf where none are sought.

    It is larger where the model fits the tissue less. It must be a median: with few directions, one dark
    patch lowers the other volumes' predictions, and would hide behind their bright residuals.
    """
    region = model.region

    def size(volume: int) -> np.ndarray:
        residuals = observations.values[volume] - model.predictions[volume]
        return np.abs(region.smoothed(residuals, _WIDTH, across_slices=False))

    sizes = thread_map(size, volumes[:: -(-len(volumes) // _MOST_VOLUMES)], model.series.n_threads)
    ordered = np.array(sizes).T.copy()
    ordered.sort()
    spread = MAD_TO_SD * ordered[:, len(sizes) // 2]
    spread = np.maximum(spread, region.smoothed(spread, 1.0))
    spread = np.maximum(spread, median(spread[region.in_brain]))
    return np.where(region.registered, spread, np.inf).astype(np.float32)


def dark_patches(
    image: np.ndarray, predicted: np.ndarray, limit: np.ndarray, slices: np.ndarray
) -> np.ndarray:
    """Return the patches, in the (slices,) chosen of a volume, whose local loss passes each voxel's limit.

    A patch extends as far as half of that.
    """
    loss, limit = _local_mean(padded(predicted - image), _TAPS), np.maximum(limit, LEAST_LOSS * predicted)
    core, patches = loss > limit, np.zeros(loss.shape, bool)
    for index in np.flatnonzero(core.any((1, 2)) & slices):
        labels, count = ndimage.label(loss[index] > limit[index] / 2)
        seeded = np.bincount(labels[core[index]], minlength=count + 1) > 0
        patches[index] = seeded[labels]
    return patches
