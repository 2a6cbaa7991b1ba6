"""The stage that fits the kurtosis model."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from restore_nipype.core.errors import InputError
from restore_nipype.core.fit.measurements import is_denoised
from restore_nipype.core.fit.options import Status
from restore_nipype.core.models.kurtosis.fit import FLAGS, METHODS
from restore_nipype.core.models.kurtosis.model import KURTOSIS
from restore_nipype.core.models.kurtosis.result import KurtosisMaps
from restore_nipype.core.models.kurtosis.scheme import MAX_B
from restore_nipype.interfaces.framework.base import Facts, StageOutputs
from restore_nipype.interfaces.framework.voxelwise import RejectionInputs, outlier_share
from restore_nipype.interfaces.model_fits import add_ports
from restore_nipype.interfaces.model_stage import ModelInputs, ModelStage
from restore_nipype.interfaces.restore_fit import ESTIMATORS
from restore_nipype.io.reading.series import Series
from restore_nipype.io.results.records import StageRecord
from restore_nipype.io.results.sidecars import FIT_METHODS


class _Inputs(ModelInputs, RejectionInputs):
    method = traits.Enum(
        *METHODS, usedefault=True, desc="restore: rejects outliers; nlls: nonlinear; wls: log-linear"
    )
    rician = traits.Bool(
        True, usedefault=True, desc="expect the noise floor of magnitude images; wls never does"
    )
    constrained = traits.Bool(
        True,
        usedefault=True,
        desc="allow no negative diffusivity or kurtosis along any direction, nor a rise to the highest shell",
    )
    max_b = traits.Range(
        low=0.0, value=MAX_B, usedefault=True, desc="leave out shells above this b-value (s/mm²); 0 fits all"
    )


class _Outputs(StageOutputs):
    outliers_file = File(exists=True, desc="4-D mask of the measurements rejected, here or earlier")


add_ports(_Outputs, KURTOSIS.maps)


class KurtosisFit(ModelStage):
    """Fit the diffusion and kurtosis tensors to a series of two shells or more, by default with RESTORE.

    Example::

        KurtosisFit(in_file="dwi.nii.gz", in_mask="mask.nii.gz").run().outputs.kurtosis_mk_file
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 2
    _model = KURTOSIS

    @staticmethod
    def _describe_fit(record: StageRecord) -> str:
        settings, facts = record.settings, record.facts
        text = (
            "Diffusion and kurtosis tensors were fitted together (Jensen et al., 2005), to b-values up to "
            f"{facts['highest_b']:.0f} s/mm², by {ESTIMATORS[settings['method']]}"
        )
        if settings["method"] == "restore":
            text += f", at a threshold of {settings['threshold']:g} standard deviations of the noise"
        if facts["has_floor"]:
            text += ", allowing for the Rician noise floor"
        if settings["constrained"]:
            text += (
                ". They were constrained to a positive diffusivity, a kurtosis that is not negative, and a "
                "signal that does not rise between the two highest shells, along each of 97 directions"
            )
        return f"{text}."

    def _finish(self, folder: Path, series: Series, fit: KurtosisMaps) -> Facts:
        method, rejection = FIT_METHODS[self.inputs.method]
        is_fitted, outliers = fit.s0 > 0, series.outliers()
        outliers = fit.outliers if outliers is None else np.logical_or(outliers, fit.outliers, out=outliers)
        self._write(folder, "outliers", outliers, series.grid)
        expects_floor = self._options(series).of_loop().has_floor and not is_denoised(series.error_scale())
        if not is_fitted.any():
            raise InputError(
                f"{series.path}: kurtosis could be fitted in no voxel. Check the mask and b-values."
            )
        return {
            "model_parameters": {
                "FitMethod": method,
                "OutlierRejectionMethod": rejection,
                "Constrained": self.inputs.constrained,
            },
            "flags": {str(int(flag)): meaning for flag, meaning in FLAGS.items()},
            "has_floor": expects_floor and bool(fit.has_error_bars.any()),
            "rejected_share": outlier_share(fit.outliers, is_fitted),
            "bounded_share": float((fit.status[is_fitted] & int(Status.NEGATIVE_EIGENVALUE) > 0).mean()),
        }
