"""How large the maps' errors are expected to be, beside those of noise alone."""

import warnings

import numpy as np

from restore_nipype.core.acquisition.remaining_errors import gain_error
from restore_nipype.core.api import fit_tensor
from restore_nipype.core.checks import living_head
from restore_nipype.core.errors import DataWarning
from restore_nipype.core.mapped import signals_at
from restore_nipype.io.results.facts import FitFacts
from restore_nipype.report.inputs import ReportInputs
from restore_nipype.report.verdict import FINE_MD

_VOXELS = 10_000
_TISSUE = 2.1e-3  # mm²/s; a preterm baby's white matter reaches 1.9e-3, and above this a voxel is much fluid
_UNCORRECTED = 0.4  # of spin history, in simulations: T1 varies, and poses err by a part of a slice
_WIDEST = 4.0  # times the error of noise alone; a few voxels with no direction left must not decide


def expected_errors(inputs: ReportInputs) -> dict[str, float]:
    """Return those of ``fa_error``, ``md_error``, ``md_excess`` and ``md_bias_error`` that can be known.

    The first three compare the error bars in tissue with those of a fit that had every measurement, unmoved.
    They are taken before denoising, which narrows the bars but brings back no detail that was lost.
    """
    md, bars = (inputs.measured_maps or inputs.maps).md, inputs.measured_error_bars or inputs.error_bars
    tissue = living_head.inner(inputs.mask) & (md > 0) & (md < _TISSUE)
    if not tissue.any():
        return {}
    places, gradients = np.argwhere(tissue), inputs.series.gradients[inputs.fitted]
    sample = tuple(places[:: -(-len(places) // _VOXELS)].T)
    signals = signals_at(inputs.series.data, sample, np.flatnonzero(inputs.fitted))
    attenuation = np.median(md[sample]) * gradients.bvals[~gradients.is_b0].mean()
    gains = (inputs.confounds or {}).get("gain", np.ones(len(inputs.series.gradients)))[inputs.fitted]
    found = {"md_bias_error": gain_error(signals, gradients, np.where(gains > 0, gains, 1)) / attenuation}
    if inputs.sigma is None or not {"fa_sd", "md_sd"} <= bars.keys() or not inputs.sigma[sample].any():
        return found
    fit = inputs.facts(FitFacts)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the real fit has given them
        whole = fit_tensor(
            signals,
            gradients.bvals,
            gradients.bvecs,
            method="nlls",
            sigma=inputs.sigma[sample],
            n_threads=1,
            max_b=0 if fit else "auto",
            rician=fit.has_floor if fit else True,
            b0_threshold=gradients.baseline_limit,
        )
    misfit = _misfit_in_sigma(inputs, signals[:, ~gradients.is_b0].mean(1), inputs.sigma[sample])
    for name, least in (("fa", whole.fa_sd), ("md", whole.md_sd)):
        actual = bars[f"{name}_sd"][sample]
        if (known := (least > 0) & (actual > 0)).any():
            ratios = np.minimum(actual[known] / least[known], _WIDEST)
            found[f"{name}_error"] = float(np.sqrt(np.mean(ratios**2) * (1 + misfit**2)))
            if name == "md":
                found["md_excess"] = _excess(
                    actual[known] * np.hypot(1, misfit), least[known], md[sample][known]
                )
    return found


def _excess(actual: np.ndarray, least: np.ndarray, md: np.ndarray) -> float:
    """Return the error that (voxels,) of MD have beyond their noise, over that noise or `FINE_MD`.

    Errors of position and of the b=0 signal do not shrink with the noise. By a ratio to noise alone, the
    quieter of two scans would be the worse, although its map is the better.
    """
    shares = (actual**2 - least**2) / np.maximum(least, FINE_MD * md) ** 2
    return float(np.sqrt(max(np.minimum(shares, _WIDEST**2 - 1).mean(), 0)))


def _misfit_in_sigma(inputs: ReportInputs, weighted: np.ndarray, sigma: np.ndarray) -> float:
    """Return what is left of spin history, over the noise. It strikes most volumes, so sigma takes it in."""
    if inputs.confounds is None or "spin_history_change" not in inputs.confounds:
        return 0.0
    changes = np.nan_to_num(
        inputs.confounds["spin_history_change"][inputs.fitted & ~inputs.series.gradients.is_b0]
    )
    snr = np.nanmedian(weighted[sigma > 0] / sigma[sigma > 0])
    return float(_UNCORRECTED * np.sqrt(np.mean(changes**2)) * snr)
