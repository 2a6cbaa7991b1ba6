"""The inputs that the voxel-wise stages share: a mask, weights, sigma and outliers found earlier."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from restore_nipype.core.errors import InputError
from restore_nipype.core.fit.arrays import Measurements, check_sigma, check_weights
from restore_nipype.core.fit.options import THRESHOLD
from restore_nipype.interfaces._base import SeriesInputs, Stage
from restore_nipype.io.files import naming, unused_stem
from restore_nipype.io.images import Grid, read_flags, read_mask, read_on_grid, write_image
from restore_nipype.io.series import Series


class VoxelwiseInputs(SeriesInputs):
    in_mask = File(exists=True, desc="brain mask; by default every voxel is used")
    in_weights = File(
        exists=True,
        desc="for each voxel and volume, sigma² over its variance; 0 where it is not a measurement",
    )


class RejectionInputs(VoxelwiseInputs):
    in_sigma = File(exists=True, desc="the noise's standard deviation, as a 3-D map or for each volume too")
    sigma = traits.Range(
        low=0.0, exclude_low=True, desc="the noise's standard deviation, in place of a map or an estimate"
    )
    in_outliers = File(exists=True, desc="4-D mask of what earlier stages rejected, to add to this one's")
    threshold = traits.Range(
        low=0.0,
        value=THRESHOLD,
        exclude_low=True,
        usedefault=True,
        desc="a residual beyond this many sigmas marks an outlier",
    )


class ImageStage(Stage):
    def _write(self, folder: Path, name: str, array: np.ndarray, grid: Grid) -> None:
        """Write the output ``<name>_file``."""
        self._output(f"{name}_file", write_image(self._new_path(folder, name), array, grid))

    @staticmethod
    def _new_path(folder: Path, name: str) -> Path:
        return folder / f"{unused_stem(folder, name)}.nii"


class VoxelwiseStage(ImageStage):
    def _read_measurements(self, series: Series) -> Measurements:
        mask, weights = np.ones(series.grid.shape, bool, order="F"), None
        if path := self._optional("in_mask"):
            mask = read_mask(path, series.grid)
        if path := self._optional("in_weights"):
            weights = _of_series(read_on_grid(path, series.grid), series)
            with naming(path):
                check_weights(weights, series.data.shape)
        return Measurements(series.data, series.gradients, np.arange(len(series.gradients)), mask, weights)

    def _read_sigma(self, series: Series) -> np.ndarray | None:
        path, number = self._optional("in_sigma"), self._optional("sigma")
        if not path:
            return None if number is None else check_sigma(np.float32(number), series.data.shape)
        sigma = _of_series(read_on_grid(path, series.grid), series)
        with naming(path):
            if number is not None:
                raise InputError("sigma is given both by this map and as a number. Give one of them.")
            return check_sigma(sigma, series.data.shape)

    def _read_outliers(self, series: Series) -> np.ndarray | None:
        if not (path := self._optional("in_outliers")):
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


def outlier_share(outliers: np.ndarray, mask: np.ndarray) -> float:
    return float(outliers.sum(axis=-1, dtype=np.uint16)[mask].mean() / outliers.shape[-1])
