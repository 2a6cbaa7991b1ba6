"""How alike two images are: by how well one is a linear function of the other in each small window.

That holds for images of one contrast, whatever their shading. For two contrasts it holds where a window has
only two kinds of matter, and a `ContrastMap` covers much of the rest.
"""

import numpy as np
from scipy import ndimage

from restore_nipype.core.lanes import WIDTH, floats, gather, load, store
from restore_nipype.core.parallel import kernel
from restore_nipype.core.robust import REWEIGHTINGS, SAMPLES, median
from restore_nipype.core.spatial.neighbours import laplacian
from restore_nipype.core.spatial.splines import row_of

_PEDESTAL = 0.2  # of tissue's signal, added before the logarithm so that air's noise is not magnified
_SURROUNDINGS = (1.0, 2.5)  # voxels
_LOCAL = 0.6  # voxels; wider weights let a voxel that the map cannot explain bias it
FLOOR = 0.2  # of the median variance of residuals; no place counts as more exact than this
_OFFSETS = np.indices((3, 3, 3)).reshape(3, -1).T - 1  # of a window's voxels
_WEIGHTS = (0.5 ** np.abs(_OFFSETS).sum(1) / 8).astype(np.float32)


def relative(image: np.ndarray) -> np.ndarray:
    """Return an image over the median of its bright voxels, which is tissue's."""
    bright = image[image >= min(image.mean(), image.max())]
    return np.divide(image, max(median(bright[:: len(bright) // SAMPLES + 1]), 1e-30), dtype=np.float32)


def log_signal(image: np.ndarray) -> np.ndarray:
    """Return the logarithm of a `relative` image, in which shading is an offset."""
    return np.log(np.maximum(image, 0) + np.float32(_PEDESTAL))


def sharpened(image: np.ndarray) -> np.ndarray:
    """Take a quarter of a voxel² off the blur, which brings a third kind of matter into windows."""
    return image - laplacian(image) / 8


class ContrastMap:
    """Predicts another contrast as a cubic polynomial of intensity, its surroundings and its steepness.

    Intensity alone cannot tell tissue from a voxel that is half fluid and half bone. A measure that takes
    them for the same, as mutual information does, is pulled toward the side of the head with more fluid.

    Args:
        image: (i, j, k), `relative`.
        voxel_sizes: (3,).
        where: The voxels to predict.
    """

    def __init__(self, image: np.ndarray, voxel_sizes: np.ndarray, where: np.ndarray) -> None:
        self._where, aspect = where, (voxel_sizes / voxel_sizes.min()).astype(np.float32)
        blurred = [ndimage.gaussian_filter(image, width / aspect, truncate=2.5) for width in _SURROUNDINGS]
        scales = np.tanh(np.array([each[where] for each in (image, *blurred)]) - 1)
        steepness = np.sqrt(sum(slope[where] ** 2 for slope in np.gradient(image, *aspect)))
        features = [np.ones_like(steepness), scales[0], *np.diff(scales, axis=0), np.tanh(steepness)]
        self._features, pairs = np.array(features, np.float32), np.triu_indices(len(features))
        self._pairs = self._features[pairs[0]] * self._features[pairs[1]]
        self._cubic = np.nonzero(np.arange(len(features))[:, None] >= pairs[1])  # a feature times a pair
        self._sample = slice(None, None, len(steepness) // (SAMPLES // 2) + 1)
        # Orthonormal terms can be fitted in single precision.
        first, second = (each[:, self._sample] for each in (self._features, self._pairs))
        sample = (first[self._cubic[0]] * second[self._cubic[1]]).astype(float)
        sizes, axes = np.linalg.eigh(sample @ sample.T)
        told = sizes > 1e-9 * sizes.max()
        self._to_terms = axes[:, told] / np.sqrt(sizes[told])
        self._design = (self._to_terms.T @ sample).astype(np.float32)

    def predict(self, other: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """Return a robust fit to an image on the same grid; beyond ``where``, that image itself.

        The fit is weighted by the local size of its residuals, at first those of the prediction ``before``.
        """
        values, predicted = other[self._where][self._sample], other.copy()
        for _ in range(REWEIGHTINGS if before is None else 1):
            weighted = self._design
            if before is not None:
                local = ndimage.gaussian_filter((other - before) ** 2, _LOCAL, radius=1)[self._where][
                    self._sample
                ]
                weighted = weighted / (local / max(median(local), 1e-30) + np.float32(FLOOR))
            mix = np.linalg.lstsq(weighted @ self._design.T, weighted @ values, rcond=None)[0]
            coefficients = np.zeros((len(self._features), len(self._pairs)), np.float32)
            coefficients[self._cubic] = self._to_terms @ mix
            predicted[self._where] = np.einsum("fn,fn->n", coefficients @ self._pairs, self._features)
            before = predicted
        return predicted


def window_centres(where: np.ndarray) -> np.ndarray:
    """Return the (n, 3) indices of evenly spread windows of 3 x 3 x 3 voxels that lie wholly in a mask."""
    inside = ndimage.minimum_filter(where, 3, mode="constant")
    step = 1 + int(np.count_nonzero(inside) > SAMPLES // 8)  # at 2, the windows' weights still add up evenly
    centres = np.argwhere(inside[::step, ::step, ::step]) * step
    return np.ascontiguousarray(centres[:: len(centres) // (SAMPLES // 2) + 1])


def window_covariances(images: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return the (n, n, windows) covariances of (n, i, j, k) images, with weights of 1, 2, 1 on each axis."""
    strides = np.array([images[0, 0].size, images.shape[3], 1])
    return _covariances(images, (centres @ strides).astype(np.int32)[None], _OFFSETS @ strides, _WEIGHTS)


@kernel
def _covariances(
    images: np.ndarray, centres: np.ndarray, offsets: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    count, n_windows, size = len(images), centres.shape[1], len(offsets)
    result, values = (
        np.empty((count, count, n_windows), np.float32),
        np.empty((count, size, WIDTH), np.float32),
    )
    for start in range(0, n_windows, WIDTH):
        places = row_of(centres, 0, start)
        for a in range(count):
            mean, own = floats(0), values[a]
            for n in range(size):
                value = gather(images, places + (a * (images.size // count) + offsets[n]))
                store(own, n * WIDTH, value, WIDTH)
                mean += weights[n] * value
            for n in range(size):
                store(own, n * WIDTH, load(own, n * WIDTH) - mean, WIDTH)
            for b in range(a + 1):
                total = floats(0)
                for n in range(size):
                    total += weights[n] * load(own, n * WIDTH) * load(values, (b * size + n) * WIDTH)
                store(result, (a * count + b) * n_windows + start, total, n_windows - start)
                store(result, (b * count + a) * n_windows + start, total, n_windows - start)
    return result


def shared_variance(covariances: np.ndarray, other: int = 1) -> float:
    """Return the share of variance in the windows that the first image and another explain of each other."""
    sizes = np.sqrt(covariances[0, 0] * covariances[other, other])
    return float((covariances[0, other] ** 2 / np.maximum(sizes, 1e-12)).sum() / max(sizes.sum(), 1e-12))


def local_agreement(first: np.ndarray, second: np.ndarray, where: np.ndarray) -> float:
    """Return the `shared_variance`, from 0 to 1, of two images of any contrasts within a mask."""
    images = np.array([log_signal(relative(each)) for each in (first, second)])
    return shared_variance(window_covariances(images, window_centres(where)))
