"""Images that go with a series, voxel for voxel: its weights, its noise and its outliers."""

from pathlib import Path

import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.core.fit.measurements import check_sigma, check_weights
from restore_nipype.io.files import naming
from restore_nipype.io.reading.images import read_flags, read_on_grid
from restore_nipype.io.reading.nifti import OpenImage
from restore_nipype.io.reading.series import Series


def read_weights(path: str | Path | None, series: Series) -> np.ndarray | None:
    """Return (X, Y, Z, V) weights, sigma² over each value's variance, or None without a path."""
    if not path:
        return None
    weights = _of_series(read_on_grid(path, series.grid, OpenImage.mapped), series)
    with naming(path):
        check_weights(weights, series.data.shape)
    return weights


def read_sigma(path: str | Path | None, number: float | None, series: Series) -> np.ndarray | None:
    """Return sigma, (X, Y, Z) or (X, Y, Z, V), from a map or a number; None if neither is given."""
    if not path:
        return None if number is None else check_sigma(np.float32(number), series.data.shape)
    sigma = _of_series(read_on_grid(path, series.grid), series)
    with naming(path):
        if number is not None:
            raise InputError("sigma is given both by this map and as a number. Give one of them.")
        return check_sigma(sigma, series.data.shape)


def read_error_scale(path: str | Path | None, series: Series) -> np.ndarray | None:
    """Return (X, Y, Z) or (X, Y, Z, 3) factors for a fit's variances, or None without a path."""
    if not path:
        return None
    scale = read_on_grid(path, series.grid)
    if scale.shape[3:] not in ((), (3,)) or not (scale.min() > 0 and scale.max() < np.inf):
        raise InputError(
            f"{path}: this is not one or three maps of positive factors. Give the error_scale_file of the "
            "stage that wrote the series."
        )
    return scale


def read_outliers(path: str | Path | None, series: Series) -> np.ndarray | None:
    """Return (X, Y, Z, V) booleans, or None without a path."""
    if not path:
        return None
    outliers = _of_series(read_flags(path, series.grid), series)
    if outliers.shape != series.data.shape:
        raise InputError(
            f"{path}: it has {outliers.shape[3]} volumes, but the series has {len(series.gradients)}. "
            "Give the outliers of this series."
        )
    return outliers


def _of_series(image: np.ndarray, series: Series) -> np.ndarray:
    """Take from a 4-D image the volumes that the reader left out of the series."""
    if series.left_out and image.shape[3:] == (len(series.gradients) + len(series.left_out),):
        return np.delete(image, series.left_out, axis=3)
    return image
