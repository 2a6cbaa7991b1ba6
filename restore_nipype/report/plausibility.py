"""The general tests of core/checks, on one scan. A fit can be close and its maps still wrong."""

import numpy as np

from restore_nipype.core.checks import air, living_head, residuals, slices, table
from restore_nipype.core.checks.finding import Finding
from restore_nipype.core.mapped import signals_at
from restore_nipype.core.masking.brain import brain_mask, mean_images
from restore_nipype.core.spatial.frames import bvec_to_world
from restore_nipype.io.results.facts import MaskFacts
from restore_nipype.report.inputs import ReportInputs

_SMALLEST_BRAIN = 40.0  # ml, at 20 weeks of gestation; a smaller mask of the user's is a cord or a specimen


def general_tests(inputs: ReportInputs) -> dict[str, Finding]:
    """Return each test's finding, by its name in ``verdict.METRICS``. One that does not apply is left out."""
    series, raw, axis = inputs.series, inputs.raw or inputs.series, inputs.slice_axis
    sizes, mask, inner = series.grid.voxel_sizes, inputs.mask, living_head.inner(inputs.mask)
    means, raw_means = (mean_images(each.data, each.gradients) for each in (series, raw))
    signals = table.tissue_signals(series.data, series.gradients, inner)[:, inputs.fitted]
    fitted = series.gradients[inputs.fitted]
    clear = slices.off_midline(mask, axis, series.grid.affine)
    sigma = 0.0 if inputs.sigma is None else float(np.median(inputs.sigma[mask]))
    volumes = np.flatnonzero(inputs.fitted & ~raw.gradients.is_b0)
    some = np.array([raw.data[..., volume][mask] for volume in volumes[:: -(-len(volumes) // 3)]])
    findings = {
        "table_misfit": table.table_misfit(signals, fitted, is_aligned=inputs.confounds is not None),
        "slice_stripes": slices.slice_stripes(*means, inner, axis, clear),
        "slice_ripple": slices.slice_ripple(*means, inner, axis, clear),
        "clipped_share": air.clipped_share(raw.data, mask),
        "rounding_share": air.rounding_share(some, sigma),
    }
    is_computed = inputs.facts(MaskFacts) == MaskFacts("computed")
    if not is_computed and mask.sum() * sizes.prod() / 1000 < _SMALLEST_BRAIN:
        return findings
    # The user's mask may be of the white matter alone, and the tests are of the head.
    brain = mask if is_computed else mask | brain_mask(*means, sizes)
    noise = air.measure_air(raw.data, raw.gradients, air.beyond_the_head(brain, sizes))
    floor = max(sigma * np.sqrt(np.pi / 2), noise.level if noise else 0)
    ghosts = [air.ghost_share(image, brain, axis) for image in raw_means]
    weighted = signals_at(raw.data, np.nonzero(inner), volumes).mean(1)
    findings |= {
        "shell_mismatch": table.shell_mismatch(signals, fitted),
        "fluid_diffusivity": living_head.fluid_diffusivity(series.data, series.gradients, brain, floor),
        "tissue_diffusivity": living_head.tissue_diffusivity(
            series.data, series.gradients, brain, sizes, floor
        ),
        "air_bias": air.air_bias(noise, raw_means[0][inner], weighted),
        "ghost_share": max(ghosts, key=lambda each: each.value or 0),
        "slice_detour": slices.slice_detour(raw_means[1], brain, axis, clear),
        "cut_share": living_head.cut_share(mask),
    }
    findings |= _residual_tests(inputs, inner)
    if is_computed:
        findings |= {
            "folded_share": living_head.folded_share(mask, axis),
            "brain_length": living_head.brain_length(mask, sizes),
            "mask_compactness": living_head.mask_compactness(mask, sizes),
        }
    return findings


def _residual_tests(inputs: ReportInputs, mask: np.ndarray) -> dict[str, Finding]:
    series, gradients = inputs.series, inputs.series.gradients[inputs.fitted]
    patches = residuals.Patches(series.data, series.gradients, mask, series.grid.voxel_sizes)
    if not patches.are_enough:
        return {}
    logs = patches.log_signals(series.data)[:, inputs.fitted]
    findings = {
        "patch_misfit": residuals.patch_misfit(logs, gradients),
        "axis_loss": residuals.axis_loss(logs, gradients, bvec_to_world(series.grid.affine)),
    }
    if inputs.raw:
        before = patches.log_signals(inputs.raw.data)[:, inputs.fitted]
        findings["correction_harm"] = residuals.correction_harm(before, logs, gradients)
    return findings
