"""The stage that finds the noise's standard deviation."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from restore_nipype.core.cpus import release_free_memory
from restore_nipype.core.errors import warn
from restore_nipype.core.fit.diagnosis import warn_of_no_residuals
from restore_nipype.core.noise.sigma import sigma_from_background, sigma_from_residuals
from restore_nipype.interfaces.framework.base import Facts, InputFile, Stage, StageOutputs
from restore_nipype.interfaces.framework.voxelwise import VoxelwiseInputs
from restore_nipype.io.files import naming
from restore_nipype.io.results.records import StageRecord

_INTERPOLATED = (
    "the series has been interpolated, which smooths its background, so sigma comes out too low. Estimate it "
    "from the residuals, or give the value that the fit-only template finds in the background."
)
_NOTHING_MEASURED = (
    "No voxel in the mask has signal and a measurement to spare, so the noise cannot be estimated. Check "
    "that the mask and the weights belong to this series."
)


class _Inputs(VoxelwiseInputs):
    in_sigma = InputFile(
        from_manifest=False, desc="a map from an earlier run on this series, to be passed on instead"
    )
    method = traits.Enum(
        "residuals",
        "background",
        usedefault=True,
        desc="residuals: a smooth map from robust fits; background: one value from the air around the head",
    )


class _Outputs(StageOutputs):
    sigma_file = File(exists=True, desc="sigma of a measurement of weight 1; zero if it cannot be estimated")


class EstimateNoise(Stage):
    """Estimate the standard deviation of the noise, in the units of the series.

    Example::

        EstimateNoise(in_file="dwi.nii.gz", in_mask="mask.nii.gz").run().outputs.sigma_file
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 4

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        if record.facts["median_sigma"] is None:
            return "The noise level could not be estimated, so the steps that need it rejected no outliers."
        source = "the image background" if record.settings["method"] == "background" else "fit residuals"
        return f"The noise level was estimated from {source}."

    def _execute(self, folder: Path) -> Facts | None:
        if known := self._optional("in_sigma"):
            self._output("sigma_file", known)
            return None
        release_free_memory()
        series = self._read_series()
        scan, n_threads = series.measurements(), self.inputs.num_threads
        if self.inputs.method == "residuals":
            sigma = sigma_from_residuals(scan, series.grid.voxel_sizes, n_threads)
        else:
            with naming(series.path):
                sigma = np.full(series.grid.shape, sigma_from_background(scan, n_threads), np.float32)
            if scan.weights is not None and not np.isin(scan.weights[..., -1], (0, 1)).all():
                warn(f"{series.path}: {_INTERPOLATED}", "input")
        self._write(folder, "sigma", sigma, series.grid)
        if not sigma.any():
            if np.count_nonzero(~series.gradients.is_b0) > 6:
                warn(f"{series.path}: {_NOTHING_MEASURED}")
            else:
                warn_of_no_residuals(f"{series.path}: ")
            return {"median_sigma": None, "b0_snr": None}
        typical = float(np.median(sigma[scan.tissue]))
        return {"median_sigma": typical, "b0_snr": scan.typical_b0 / typical}
