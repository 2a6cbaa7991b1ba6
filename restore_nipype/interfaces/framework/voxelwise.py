"""The inputs that the voxel-wise stages share: a mask, weights, sigma and outliers found earlier."""

import sys
from numbers import Real
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from restore_nipype.core.fit.options import AUTO, THRESHOLD, is_auto
from restore_nipype.interfaces.framework.base import InputFile, SeriesInputs


class AutoOrNumber(traits.TraitType):
    """A setting that is chosen for each scan unless it is given as a number."""

    default_value = AUTO
    values = (AUTO,)
    info_text = f"{AUTO!r} or a number from 0"

    def validate(self, owner: Any, name: str, value: Any) -> Any:
        if isinstance(value, Real) and not value < 0 and value < sys.float_info.max:
            return float(value)
        return value if is_auto(value) else self.error(owner, name, value)


class VoxelwiseInputs(SeriesInputs):
    in_mask = InputFile(desc="brain mask; by default every voxel is used")
    in_weights = InputFile(
        desc="for each voxel and volume, sigma² over its variance; 0 where it is not a measurement",
    )


class ErrorScaleInputs(VoxelwiseInputs):
    in_error_scale = InputFile(
        desc="from ResampleDWI or Denoise: factors for the variances of the error bars"
    )


class SigmaInputs(VoxelwiseInputs):
    in_sigma = InputFile(desc="the noise's standard deviation, as a 3-D map or for each volume too")
    sigma = traits.Range(
        low=0.0, exclude_low=True, desc="the noise's standard deviation, in place of a map or an estimate"
    )


class RejectionInputs(SigmaInputs):
    in_outliers = InputFile(desc="4-D mask of what earlier stages rejected, to add to this one's")
    threshold = traits.Range(
        low=0.0,
        value=THRESHOLD,
        exclude_low=True,
        usedefault=True,
        desc="a residual beyond this many sigmas marks an outlier",
    )


def outlier_share(outliers: np.ndarray, mask: np.ndarray) -> float:
    """Return the share of the (X, Y, Z, V) measurements within a mask that are outliers."""
    return float(outliers.sum(axis=-1, dtype=np.uint16)[mask].mean() / outliers.shape[-1])
