"""The pipeline's second fit. The first, to the measurements, has judged their outliers and residuals."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File

from restore_nipype.core.acquisition.remaining_errors import add_remaining_errors
from restore_nipype.core.errors import DataWarning
from restore_nipype.core.fit.options import Status
from restore_nipype.core.models.tensor.fit import fit_measurements
from restore_nipype.core.models.tensor.uncertainty import ERROR_BARS
from restore_nipype.interfaces.framework.base import Facts, InputFile, StageOutputs
from restore_nipype.interfaces.framework.voxelwise import VoxelwiseStage
from restore_nipype.interfaces.restore_fit import FitInputs
from restore_nipype.io.reading.companions import read_error_scale, read_sigma
from restore_nipype.io.reading.images import read_on_grid
from restore_nipype.io.results.records import StageRecord

_MAPS = ("tensor", "s0", *ERROR_BARS)
_EMPTY = int(Status.NOT_FITTED | Status.POOR_FIT)
_OF_THIS_FIT = int(Status.NEGATIVE_EIGENVALUE | Status.NOT_FITTED | Status.RUNAWAY)


class _Inputs(FitInputs):
    in_status = InputFile(mandatory=True, desc="the flags of the fit to the measurements")


class _Outputs(StageOutputs):
    status_file = File(exists=True)


for _name in _MAPS:
    _Outputs.add_class_trait(f"{_name}_file", File(exists=True))


class FitDenoised(VoxelwiseStage):
    """Fit a denoised series without rejecting anything. What the first fit left empty stays so."""

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 3

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        return (
            "The maps come from a second fit, to the denoised values of the measurements that were kept, "
            "and their standard deviations allow for the denoising."
        )

    def _execute(self, folder: Path) -> Facts:
        chosen = self.inputs.fit_options()
        chosen = replace(
            chosen, method=chosen.method if chosen.method in ("ols", "wls") else "nlls", max_chi2=0.0
        )
        series = self._read_series()
        scan = self._read_measurements(series)
        first = read_on_grid(self.inputs.in_status, series.grid).astype(np.uint16)
        sigma = read_sigma(self.inputs.in_sigma, None, series)
        scale = read_error_scale(self._optional("in_error_scale"), series)
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # the first fit has given them
            fit = fit_measurements(
                scan,
                chosen,
                sigma,
                lambda _: scan.zeros(np.float32),
                self.inputs.num_threads,
                error_scale=scale,
            )
        add_remaining_errors(fit, scan, series.to_acquired().ratios)
        is_empty = first & _EMPTY > 0
        for name in _MAPS:
            getattr(fit, name)[is_empty] = 0
            self._write(folder, name, getattr(fit, name), series.grid)
        status = np.where(is_empty, first, first & ~np.uint16(_OF_THIS_FIT) | fit.status & _OF_THIS_FIT)
        self._write(folder, "status", status, series.grid)
        return {"negative_eigenvalues": int(np.count_nonzero(status & int(Status.NEGATIVE_EIGENVALUE)))}
