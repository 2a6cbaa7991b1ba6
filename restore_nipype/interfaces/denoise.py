"""The stage that removes noise from the aligned series."""

from functools import partial
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from restore_nipype.core.denoise.series import at_acquired_matrix, denoise
from restore_nipype.core.errors import warn
from restore_nipype.core.noise.sigma import sigma_from_residuals
from restore_nipype.core.spatial.axes import WorkingAxes
from restore_nipype.interfaces.framework.base import Facts, InputFile, SeriesOutputs, Stage
from restore_nipype.interfaces.framework.voxelwise import ErrorScaleInputs, SigmaInputs
from restore_nipype.io.results.records import StageRecord

_FEWEST_DIRECTIONS = 12
_NO_SIGMA = (
    "the noise level is not known, as too few directions are left to estimate it, so the series was not "
    "denoised. Give sigma, or turn denoising off."
)


class _Inputs(SigmaInputs, ErrorScaleInputs):
    in_outliers = InputFile(desc="4-D mask of the measurements that were rejected; they are not learnt from")
    rician = traits.Bool(True, usedefault=True, desc="also take out the noise floor of magnitude images")


class _Outputs(SeriesOutputs):
    dwi_file = File(exists=True, desc="the series, denoised within the mask")
    weights_file = File(exists=True, desc="the weights of the measurements; 0 for the outliers too")
    sigma_file = File(exists=True, desc="the sigma of the measurements, as given or estimated")
    error_scale_file = File(exists=True, desc="what denoising left of the errors, for the fit's error bars")
    measured_file = File(exists=True, desc="the values before denoising, for regions' means and errors")
    denoise_check_file = File(exists=True, desc="a weighted volume after denoising, and what was removed")


class Denoise(Stage):
    """Remove noise from a series whose volumes are aligned, by Wiener filters learnt from small patches.

    Judge outliers first. The new series' weights, sigma and error scale give a later fit error bars that
    allow for the denoising.

    Example::

        Denoise(in_file="dwi.nii.gz", in_mask="mask.nii.gz").run().outputs.dwi_file
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 8

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        if record.facts.get("was_denoised_before"):
            return ""
        if not record.facts["denoised_share"]:
            return "The series could not be denoised."
        floor = ", and the Rician noise floor was taken out" if record.settings["rician"] else ""
        return (
            "The aligned series was denoised by Wiener filters, learnt from patches of 27 voxels for the "
            f"known variance of each measurement{floor}."
        )

    def _execute(self, folder: Path) -> Facts:
        series, n_threads = self._read_series(), self.inputs.num_threads
        scan, grid, weighted = series.measurements(unrejected=True), series.grid, ~series.gradients.is_b0
        assert scan.weights is not None
        sigma = series.sigma()
        if sigma is None:
            sigma = sigma_from_residuals(scan, grid.voxel_sizes, n_threads)
        sigma = np.nan_to_num(sigma, posinf=0)
        scale = series.error_scale()
        if scale is not None and scale.ndim == 4:
            # The filters are made for the noise of measurements, and would blur what is left of it.
            warn(f"{series.path}: it is denoised already, and was not denoised again.", "protocol")
            self._write_series(
                folder, series, weights=scan.weights, sigma=np.float32(sigma), error_scale=scale
            )
            return {"was_denoised_before": True}
        shown = int(
            np.argmax(
                [w * np.count_nonzero(volume) for w, volume in zip(weighted, scan.weights.T, strict=True)]
            )
        )
        self._write(folder, "measured", series.data, grid)
        before, layout = series.data[..., shown].copy(), WorkingAxes.of(grid.affine, 2)
        method = partial(
            denoise, reversed_axes=layout.matrix.sum(0) < 0, rician=self.inputs.rician, n_threads=n_threads
        )
        done = at_acquired_matrix(method, series.to_acquired(), scan, sigma)

        if not done.denoised.any():
            warn(f"{series.path}: {_NO_SIGMA}", "protocol")
        elif weighted.sum() < _FEWEST_DIRECTIONS:
            warn(
                f"{series.path}: denoising is made for {_FEWEST_DIRECTIONS} directions or more, and there "
                f"are {weighted.sum()}. Compare its maps with those of a run without it.",
                "protocol",
            )
        after = series.data[..., shown]
        scale = done.noise_left * (1 if scale is None else scale[..., None])
        self._write_series(folder, series, weights=scan.weights, sigma=np.float32(sigma), error_scale=scale)
        self._write(folder, "denoise_check", np.stack([after, before - after], 3), grid)
        left = np.sqrt(np.median(done.noise_left[done.denoised], 0)) if done.denoised.any() else np.ones(3)
        return {
            "denoised_share": float(done.denoised[scan.mask].mean()),
            "shown_volume": shown,
            "noise_correlation": np.round(done.correlations, 2).tolist(),
            "mean_error_left": round(float(left[0]), 2),
            "anisotropy_error_left": round(float(left[1]), 2),
        }
