"""The stage that fits the tensor."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from restore_nipype.core.cpus import release_free_memory
from restore_nipype.core.fit import options
from restore_nipype.core.fit.measurements import is_denoised
from restore_nipype.core.fit.options import Status, is_auto
from restore_nipype.core.fitting import fit_series
from restore_nipype.core.models.tensor.model import TENSOR
from restore_nipype.interfaces.framework.base import Facts, Stage, StageOutputs
from restore_nipype.interfaces.framework.voxelwise import (
    AutoOrNumber,
    ErrorScaleInputs,
    RejectionInputs,
    outlier_share,
)
from restore_nipype.interfaces.model_fits import add_ports, noise_of, options_of
from restore_nipype.io.results.records import StageRecord
from restore_nipype.report.methods import listed

ESTIMATORS = {
    "ols": "ordinary least squares on the log signal",
    "wls": "weighted least squares on the log signal",
    "nlls": "non-linear least squares",
    "gmm": "the Geman-McClure M-estimator (Chang et al., 2005)",
    "restore": "RESTORE (Chang et al., 2005)",
    "irestore": "a variant of RESTORE (Chang et al., 2005) that rejects only losses of signal",
}


def _limit(default: float, meaning: str) -> traits.Range:
    return traits.Range(low=0.0, value=default, usedefault=True, desc=f"{meaning}; 0 turns it off")


class _Inputs(RejectionInputs, ErrorScaleInputs):
    method = traits.Enum(
        "restore",
        options.METHODS,
        usedefault=True,
        desc="ols, wls: log-linear; nlls: nonlinear; gmm: down-weights outliers; restore: rejects them; "
        "irestore: rejects low ones only, and copes with more",
    )
    max_b = AutoOrNumber(
        usedefault=True,
        desc="leave shells above this b-value (s/mm²) out of the fit; 0 fits all; auto leaves out those "
        "where diffusion is non-Gaussian, if the others suffice",
    )
    scale = traits.Enum(
        *options.SCALES,
        usedefault=True,
        desc="C in the robust weight 1/(r² + C²): sigma or the residuals' MAD",
    )
    b0_kappa = _limit(options.B0_KAPPA, "widens the threshold of bright b=0 signal, such as CSF (1 or 2)")
    max_condition_ratio = _limit(
        options.MAX_CONDITION_RATIO, "rejection may raise the directions' condition number by this factor"
    )
    min_balance = _limit(options.MIN_BALANCE, "rejection must leave this much near each of six directions")
    max_chi2 = _limit(0.0, "empty the voxels whose reduced chi-square is above this")
    positive_definite = traits.Bool(
        False, usedefault=True, desc="refit voxels with a negative eigenvalue, instead of raising it to zero"
    )
    rician = traits.Bool(
        True, usedefault=True, desc="expect the noise floor of magnitude images; ols and wls never do"
    )
    high_b_outliers = traits.Enum(
        *options.JUDGES,
        usedefault=True,
        desc="what finds the outliers where the fitted shells are non-Gaussian: homor, in shells of 20 "
        "directions or more, or the tensor, which takes crossing fibres for outliers",
    )


class _Outputs(StageOutputs):
    outliers_file = File(exists=True, desc="4-D mask of the measurements rejected, here or earlier")
    kept_file = File(exists=True, desc="number of diffusion-weighted measurements in each voxel's final fit")


add_ports(_Outputs, TENSOR.keyed(*TENSOR.estimates, *TENSOR.judgements))


class RestoreFit(Stage):
    """Fit the diffusion tensor, by default with RESTORE and a sigma estimated from the residuals.

    Standard deviations are 0 where sigma is unknown.

    Example::

        RestoreFit(in_file="dwi.nii.gz", in_mask="mask.nii.gz").run().outputs.tensor_file
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 6

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        settings = record.settings
        max_b = settings["max_b"]
        if is_auto(max_b):
            max_b = round(record.facts["highest_b"]) if record.facts.get("unfitted_volumes") else 0
        shells = f" to b-values up to {max_b:g} s/mm²" if max_b else ""
        text = f"Tensors were fitted{shells} by {ESTIMATORS[settings['method']]}"
        if settings["method"] in ("restore", "irestore"):
            text += f", at a threshold of {settings['threshold']:g} standard deviations of the noise"
            constraints = {
                "b0_kappa": "a wider tolerance at b=0 (Chang, Walker and Pierpaoli, 2012)",
                "max_condition_ratio": "a limit on the condition number (Chang, Walker and Pierpaoli, 2012)",
                "min_balance": "a check of directional balance",
            }
            if used := [words for name, words in constraints.items() if settings[name]]:
                text += f", with {listed(used)}"
        if record.facts.get("homor_shells"):
            text += (
                ". At this b a tensor cannot follow crossing fibres, so the outliers in shells of 20 or more "
                "directions were found with spherical harmonics instead (HOMOR; Pannek et al.)"
            )
        if record.facts.get("has_floor"):
            text += ". The fit allowed for the Rician noise floor, and for its own second-order bias"
        if settings.get("positive_definite"):
            text += ". Voxels with a negative eigenvalue were refitted under a positive-definite constraint"
        if record.facts.get("has_error_bars"):
            text += (
                ". Standard deviations of the maps were propagated to first order from the fit's covariance"
            )
        if settings["max_chi2"]:
            text += f". Voxels with a reduced chi-square above {settings['max_chi2']:g} were masked out"
        return f"{text}."

    def _execute(self, folder: Path) -> Facts:
        release_free_memory()
        chosen = options_of(TENSOR, self._settings())
        series = self._read_series()
        scan, noise = series.measurements(), noise_of(series)
        fit = fit_series(TENSOR, chosen, scan, noise, self.inputs.num_threads)
        rejected_share = outlier_share(fit.outliers, scan.mask) * len(scan.volumes) / len(fit.fitted_volumes)
        scan = replace(scan, weights=None)  # to make room
        if (earlier := series.outliers()) is not None:
            fit.outliers |= earlier
        images = TENSOR.images(fit, TENSOR.estimates + TENSOR.judgements)
        images |= {"orp": fit.orp * scan.mask, "sigma": _as_map(fit.sigma) * scan.mask}
        for name, image in (images | {"outliers": fit.outliers, "kept": fit.kept}).items():
            self._write(folder, name, image, series.grid)
        status = fit.status[scan.mask]
        return {
            "fitted_model": TENSOR.name,
            "rejected_share": rejected_share,
            "highest_b": float(series.gradients.bvals[fit.fitted_volumes].max()),
            "unfitted_volumes": np.delete(scan.volumes, fit.fitted_volumes).tolist(),
            "homor_shells": len(fit.homor_shells),
            "has_floor": chosen.has_floor and bool(fit.md_sd.any()) and not is_denoised(noise.error_scale),
            "has_error_bars": bool(fit.md_sd.any()),
            "status_flags": {str(int(flag)): meaning for flag, meaning in options.MEANINGS.items()},
            "status_counts": {
                str(flag.name).lower(): int(np.count_nonzero(status & int(flag))) for flag in Status
            },
        }


def _as_map(sigma: np.ndarray) -> np.ndarray:
    values = sigma.mean(axis=3) if sigma.ndim == 4 else sigma
    return np.nan_to_num(values, posinf=0).astype(np.float32, copy=False)
