"""Measure a scan's quality."""

import warnings
from dataclasses import dataclass

import numpy as np

from restore_nipype.core.acquisition.consistency import gain_range, largest_break
from restore_nipype.core.api import fit_tensor
from restore_nipype.core.checks import living_head
from restore_nipype.core.errors import KINDS_IN_VERDICT, DataWarning
from restore_nipype.core.fit.options import Status
from restore_nipype.core.mapped import in_turn, signals_at
from restore_nipype.core.models.tensor.uncertainty import ERROR_BARS
from restore_nipype.core.parallel import together
from restore_nipype.io.results.facts import FieldFacts, MaskFacts, is_distortion_corrected
from restore_nipype.report.dark_slices import Slicer, blank_areas, dark_among_volumes
from restore_nipype.report.expected_error import expected_errors
from restore_nipype.report.inputs import ReportInputs, Table
from restore_nipype.report.plausibility import general_tests
from restore_nipype.report.verdict import METRICS, remarks

Metrics = dict[str, float | int | None]

_HIGHEST_FA, _HIGHEST_MD = 0.95, 4e-3  # beyond any tissue, and beyond free water at body heat
_TENSOR_DIRECTIONS = 6
_BREAK_VOXELS = 4000
_NMSR_VOXELS = 10_000  # enough for a histogram


@dataclass(frozen=True, eq=False)
class Assessment:
    """The QC metrics of qc.json, and the arrays behind them that the page draws."""

    metrics: Metrics
    lost_by_slice: np.ndarray  # (volumes, slices): share of the brain's voxels; NaN where there are none
    lost_by_volume: np.ndarray
    rejected_slices: np.ndarray  # (volumes, slices): replaced as a whole
    dark_slices: np.ndarray  # (volumes, slices): still dark in the series that was fitted
    areas: np.ndarray  # voxels of brain in each slice
    kept: np.ndarray  # (X, Y, Z)
    nmsr: dict[str, np.ndarray]  # "before" and "after", where known
    causes: dict[str, str]  # of each general test, should it fail

    @property
    def remarks(self) -> list[str]:
        return remarks(self.metrics, self.causes)


def assess(inputs: ReportInputs, n_threads: int = 1) -> Assessment:
    """Measure every metric of ``verdict.METRICS``; one that the inputs cannot give is None."""
    gradients, mask = inputs.series.gradients, inputs.mask
    weighted = ~gradients.is_b0
    brain = Slicer(mask, inputs.slice_axis)
    is_given = inputs.facts(MaskFacts) == MaskFacts("given")
    blank = blank_areas(inputs.series, mask, inputs.slice_axis, is_given)
    areas = np.maximum(brain.areas, blank)
    dark = dark_among_volumes(inputs.series, brain) | np.outer(weighted, blank > 0)
    lost = dark.take(brain.slices, 1)
    if inputs.lost is not None:
        lost |= inputs.lost
    by_slice = np.maximum([brain.means(row) for row in lost], dark)
    # The slices table counts the same losses where they were acquired, so the two must not be added up.
    acquired = np.maximum(inputs.by_slice("outlier_share"), inputs.by_slice("outlier") * ~weighted[:, None])
    by_volume = np.maximum(by_slice @ areas, acquired @ areas) / areas.sum()
    by_slice = np.where(areas > 0, np.maximum(by_slice, acquired), np.nan)
    rejected = (inputs.by_slice("outlier") > 0) & ~inputs.dropped[:, None]
    kept = np.zeros(mask.shape, np.float32)
    kept.T[mask.T] = (~lost[weighted & inputs.fitted]).sum(axis=0)
    if inputs.kept is not None:
        kept = np.minimum(kept, inputs.kept)
    undetermined = kept < _TENSOR_DIRECTIONS
    if inputs.status is not None:
        undetermined |= inputs.status.astype(int) & int(Status.FALLBACK) > 0
    # The two fits filter warnings, which only one thread may do.
    findings, (nmsr, errors) = together(
        lambda: general_tests(inputs),
        lambda: (_nmsr(inputs), expected_errors(inputs)),
        n_threads=n_threads,
    )
    field = inputs.facts(FieldFacts)
    metrics: Metrics = {
        "volumes": len(gradients),
        "brain_ml": mask.sum() * inputs.series.grid.voxel_sizes.prod() / 1000,
        # Shells that were not fitted have no rejections, and must not dilute those of the others.
        "lost_share": max(by_volume[weighted].mean(), by_volume[weighted & inputs.fitted].mean()),
        "outlier_slices": None if inputs.slices is None else int(rejected.sum()),
        "dark_slices": int(dark.sum()),
        "dark_share": (dark @ areas).mean() / areas.sum(),
        "directions_kept": np.median(kept[mask]),
        "bare_share": np.mean(kept[mask] <= _TENSOR_DIRECTIONS),
        "undetermined_share": undetermined[mask].mean(),
        "snr_b0": _snr(inputs),
        **{f"nmsr_{when}": np.median(nmsr[when]) if when in nmsr else None for when in ("before", "after")},
        "orp_mean": None if inputs.orp is None else inputs.orp[mask].mean(),
        "condition_number": gradients[inputs.fitted].condition_number(),
        **_consistency_metrics(inputs, brain),
        "field_agreement": field.agreement_after if field and field.applied else None,
        "field_displacement": field.displacement_mm if field and field.applied else None,
        "distortion_corrected": int(inputs.fieldmap is not None or is_distortion_corrected(inputs.records)),
        **_tensor_metrics(inputs),
        **errors,
        **_motion_metrics(inputs.confounds),
        "warnings": sum(kind in KINDS_IN_VERDICT for kind in inputs.warnings.values()),
    }
    metrics |= {name: finding.value for name, finding in findings.items()}
    rounded = dict.fromkeys(METRICS) | {name: _rounded(value) for name, value in metrics.items()}
    causes = {name: inputs.worded(finding.cause) for name, finding in findings.items()}
    return Assessment(rounded, by_slice, by_volume, rejected, dark, areas, kept, nmsr, causes)


def _rounded(value: float | None) -> float | int | None:
    if value is None or isinstance(value, int):
        return value
    return float(f"{value:.4g}") if np.isfinite(value) else None


def _snr(inputs: ReportInputs) -> float | None:
    if inputs.sigma is None or not (known := inputs.mask & (inputs.sigma > 0)).any():
        return None
    series = inputs.series
    b0 = np.mean(
        [series.data[..., volume][known] for volume in np.flatnonzero(series.gradients.is_b0)], axis=0
    )
    return float(np.median(b0 / inputs.sigma[known]))


def _nmsr(inputs: ReportInputs) -> dict[str, np.ndarray]:
    """Return the fit's NMSR, and that of plain least squares on the raw series, with one sigma."""
    if inputs.nmsr is None or not (known := inputs.mask & (inputs.nmsr > 0)).any():
        return {}
    after = {"after": inputs.nmsr[known]}
    if inputs.sigma is None or not (known := known & (inputs.sigma > 0)).any():
        return after
    indices = np.argwhere(known)
    sample = tuple(indices[:: -(-len(indices) // _NMSR_VOXELS)].T)
    raw = inputs.raw or inputs.series
    fitted = raw.gradients[inputs.fitted]
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the real fit has given them
        fit = fit_tensor(
            signals_at(raw.data, sample, np.flatnonzero(inputs.fitted)),
            fitted.bvals,
            fitted.bvecs,
            method="nlls",
            sigma=inputs.sigma[sample],
            n_threads=1,
            max_b=0,
            rician=False,
            b0_threshold=fitted.baseline_limit,
        )
    before = fit.nmsr[fit.nmsr > 0]
    return {"before": before, **after} if before.size else after


def _consistency_metrics(inputs: ReportInputs, brain: Slicer) -> Metrics:
    volumes, gradients = inputs.series.data.T, inputs.series.gradients
    sums = np.array([brain.means(brain.take(volume.T)) for volume in in_turn(volumes)]) * brain.areas
    places = np.argwhere(inputs.mask.T)
    places = places[:: 1 + len(places) // _BREAK_VOXELS]
    cube = np.minimum(places[:, None] + np.argwhere(np.ones((2, 2, 2))), np.array(volumes.shape[1:]) - 1)
    flat = np.ravel_multi_index(tuple(cube.T), volumes.shape[1:])
    values = np.array([volume.take(flat).mean(0) for volume in in_turn(volumes)])
    return {"gain_change": gain_range(sums, gradients), "break_share": largest_break(values, gradients)}


def _tensor_metrics(inputs: ReportInputs) -> Metrics:
    inner = living_head.inner(inputs.mask)  # no tensor is plausible in skull and air
    fa, md = inputs.maps.fa[inner], inputs.maps.md[inner]
    measured = inputs.measured_maps or inputs.maps
    plausible = ((measured.fa <= _HIGHEST_FA) & (measured.md > 0) & (measured.md <= _HIGHEST_MD))[inner]
    known = {name: image[inner & (image > 0)] for name, image in inputs.error_bars.items()}
    return {
        "fa_median": np.median(fa),
        "md_median": np.median(md),
        "implausible_share": 1 - plausible.mean(),
        **{
            f"{name}_median": np.median(known[name]) if len(known.get(name, ())) else None
            for name in ERROR_BARS
        },
    }


def _motion_metrics(confounds: Table | None) -> Metrics:
    if confounds is None:
        return dict.fromkeys(["fd_mean", "fd_max", "within_volume_max", "dropped_volumes"])
    steps = np.nan_to_num(confounds["framewise_displacement"][1:])
    return {
        "fd_mean": float(steps.mean()),
        "fd_max": float(steps.max()),
        "within_volume_max": float(np.nan_to_num(confounds["within_volume_displacement"]).max()),
        "dropped_volumes": int(np.nansum(confounds["dropped"])),
    }
