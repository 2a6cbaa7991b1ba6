"""The QC metrics of a report, their thresholds, and the verdict."""

from collections.abc import Mapping

from restore_nipype.core.checks.living_head import FREE_WATER, HUMAN_LENGTHS, TISSUE_LIMITS
from restore_nipype.core.checks.table import OUT_OF_ORDER
from restore_nipype.core.gradients import POOR_CONDITION
from restore_nipype.report.metric import Metric

LEVELS = ("good", "check", "unusable")
FINE_MD = 0.03  # of MD: about what noise leaves in an adult's voxel at an SNR of 30, with 3 + 30 volumes

_SHARE, _COUNT, _MM = "{:.1%}", "{:.0f}", "{:.2f} mm"
METRICS = {
    "fa_error": Metric(
        "FA error",
        "Expected error of FA in tissue, over that of noise alone in a still head that lost nothing",
        "{:.2f}",
        check=1.2,  # gaps and lost directions that cost this much also blur away an eighth of the detail
        concern="Motion and lost measurements leave FA with {} times the error of noise alone",
        slack=0.05,
    ),
    "md_error": Metric("MD error", "The same for MD", "{:.2f}", slack=0.1),
    "md_excess": Metric(
        "MD excess",
        f"The part of MD's error that is not noise, over the larger of the noise and {FINE_MD:.0%} of MD",
        "{:.2f}",
        check=1.7,  # the whole error is then twice that of noise
        concern="What could not be corrected adds {} times as much to MD's error as a scan's noise does",
        slack=0.15,
    ),
    "md_bias_error": Metric(
        "MD bias",
        "Expected error of the brain's mean MD, from changes of gain that the volumes cannot determine",
        _SHARE,
        check=0.015,
        concern="MD may be off by about {} throughout, as a drift of the signal cannot be ruled out",
        slack=0.005,
    ),
    "lost_share": Metric(
        "Lost",
        "Weighted measurements in the brain that were rejected, replaced, never acquired or in a dark slice",
        _SHARE,
        check=0.20,
        unusable=0.30,
        concern="{} of the weighted measurements in the brain were lost to dropouts, outliers or motion",
        slack=0.02,
    ),
    "dark_share": Metric(
        "Left dark",
        "Measurements in the brain that lie in dark slices, which only the fit's own rejection can keep out",
        _SHARE,
        check=0.02,
        unusable=0.25,
        concern="{} of the measurements lie in dark slices that were not repaired before the fit",
        slack=0.01,
    ),
    "undetermined_share": Metric(
        "Undetermined",
        "Brain voxels whose remaining measurements cannot determine a tensor",
        _SHARE,
        check=0.02,
        unusable=0.10,
        concern="{} of the brain has too few measurements left to determine a tensor",
        slack=0.01,
    ),
    "bare_share": Metric(
        "No spare direction",
        "Brain voxels left with six weighted measurements or fewer",
        _SHARE,
        check=0.05,
        concern="{} of the brain has no measurement to spare, so an artefact there cannot be noticed",
        slack=0.02,
    ),
    "implausible_share": Metric(
        "Implausible",
        "Brain voxels, less the outermost, with no fit, FA above 0.95, or MD outside 0 to 0.004 mm²/s",
        _SHARE,
        check=0.03,
        unusable=0.20,
        concern="{} of the brain has no tensor, or one that no tissue could give",
        slack=0.01,
    ),
    "snr_b0": Metric(
        "SNR",
        "Median over the brain of the b=0 signal over sigma",
        "{:.1f}",
        bad="low",
        check=10,
        unusable=4,
        concern="The signal at b=0 is only {} times the noise, which biases FA and hides outliers",
        slack=3,
    ),
    "nmsr_after": Metric(
        "NMSR after",
        "Median normalised mean squared residual of the final fit; about 1 where only noise is left",
        "{:.2f}",
        check=2,
        concern="Squared residuals are {} times what noise explains: artefacts remain or sigma is low",
        slack=0.2,
    ),
    "condition_number": Metric(
        "Condition number",
        "Of the fitted directions; 1.6 if they are evenly spread, and more as they bunch",
        "{:.1f}",
        check=POOR_CONDITION,
        concern="The directions are bunched, as in a scan stopped early: their condition number is {}",
        slack=0.5,
    ),
    "fd_mean": Metric(
        "Mean FD",
        "Mean framewise displacement",
        _MM,
        unusable=50,  # more than a head coil has room for: the registration has failed
        concern="The head moved much: its translations and rotations add up to {} a volume, on average",
        slack=0.3,
    ),
    "within_volume_max": Metric(
        "Within volume",
        "Largest root mean square displacement within a volume",
        _MM,
        slack=0.5,
    ),
    "gain_change": Metric(
        "Gain left",
        "Steps and drift in gain that remain in the series that was fitted",
        _SHARE,
        check=0.03,
        concern="The gain changes by {} during the series and was not corrected, which biases diffusivities",
        slack=0.02,
    ),
    "break_share": Metric(
        "Break",
        "By how much the images before and after some volume differ in the series that was fitted, beyond "
        "chance",
        _SHARE,
        check=0.1,
        concern="Part way through the series the images change by {}, as when runs of opposite phase "
        "encoding are joined by hand or a move is not corrected",
        slack=0.03,
    ),
    "dropped_volumes": Metric(
        "Dropped volumes",
        "Volumes beyond repair, left out of the fit",
        _COUNT,
        check=0,
        concern="Being beyond repair, {} of the volumes had to be left out of the fit",
    ),
    "warnings": Metric(
        "Warnings",
        "Warnings about this scan's files or images; those about its protocol do not count",
        _COUNT,
        check=0,
        concern="Warnings to read before using the maps: {}",
    ),
    "field_agreement": Metric(
        "Field agreement",
        "Correlation of the reversed pair after correction; else local agreement with the field map's "
        "magnitude or the anatomical image",
        "{:.3f}",
        bad="low",
        slack=0.05,
    ),
    "field_displacement": Metric(
        "Distortion", "Root mean square displacement by susceptibility", _MM, slack=0.5
    ),
    "fd_max": Metric("Largest FD", "Largest framewise displacement", _MM, slack=2),
    "outlier_slices": Metric("Replaced slices", "Slices rejected as a whole and replaced", _COUNT, slack=10),
    "dark_slices": Metric("Dark slices", "Slices still dark in the series that was fitted", _COUNT, slack=5),
    "directions_kept": Metric(
        "Directions kept", "Median number of weighted measurements kept", _COUNT, bad="low", slack=2
    ),
    "orp_mean": Metric("Mean ORP", "Mean outlier rejection probability", "{:.3f}", slack=0.03),
    "nmsr_before": Metric(
        "NMSR before", "Median NMSR of plain least squares on the uncorrected series", "{:.2f}", slack=0.5
    ),
    "fa_median": Metric("FA", "Median fractional anisotropy", "{:.3f}", bad="either", slack=0.03),
    "md_median": Metric("MD", "Median mean diffusivity in mm²/s", "{:.2e}", bad="either", slack=8e-5),
    "fa_sd_median": Metric("SD of FA", "Median standard deviation of FA", "{:.3f}", slack=0.01),
    "md_sd_median": Metric("SD of MD", "Median standard deviation of MD in mm²/s", "{:.2e}", slack=1e-5),
    "ad_sd_median": Metric("SD of AD", "Median standard deviation of AD in mm²/s", "{:.2e}", slack=2e-5),
    "rd_sd_median": Metric("SD of RD", "Median standard deviation of RD in mm²/s", "{:.2e}", slack=1e-5),
    "cone_median": Metric(
        "Cone", "Median 95% cone of the principal direction, in degrees", "{:.1f}°", slack=5
    ),
    "brain_ml": Metric("Brain", "Volume of the mask", "{:.4g} ml", bad="either", slack=50),
    "volumes": Metric("Volumes", "Volumes in the series", _COUNT, bad="either"),
    "distortion_corrected": Metric(
        "Undistorted", "1 if susceptibility distortion was corrected, and 0 if it remains", _COUNT, bad="low"
    ),
    "fluid_diffusivity": Metric(
        "Fluid",
        "Diffusivity of the freest fluid in the brain, in mm²/s",
        "{:.2e}",
        bad="either",
        check=1.5 * FREE_WATER,  # pulsation adds up to a quarter
        check_below=0.75 * FREE_WATER,  # cooling takes off a tenth, and tissue in its voxels as much again
        concern=f"Fluid has a diffusivity of {{}} mm²/s, where water at body heat has {FREE_WATER:.0e}",
        slack=5e-4,
    ),
    "tissue_diffusivity": Metric(
        "Tissue",
        "Factor by which the whole brain diffuses faster or slower than the densest tissue at its size",
        "{:.2f}",
        bad="either",
        check=TISSUE_LIMITS[1],
        check_below=TISSUE_LIMITS[0],
        concern="The whole brain diffuses {} times as fast as is usual at its size",
        slack=0.15,
    ),
    "brain_length": Metric(
        "Length",
        "Long axis of the ellipsoid that has the mask's moments",
        "{:.0f} mm",
        bad="either",
        check=HUMAN_LENGTHS[1],
        check_below=HUMAN_LENGTHS[0],
        concern="The brain is {} long, which no human one is",
        slack=15,
    ),
    "mask_compactness": Metric(
        "Compactness",
        "The mask's volume over that of the ellipsoid that has its moments",
        "{:.2f}",
        bad="low",
        check=0.8,  # an ellipsoid's half or slab still has 0.93
        concern="The mask has not the shape of a brain: it fills {} of its ellipsoid",
        slack=0.03,
    ),
    "cut_share": Metric(
        "Out of view",
        "Least share of the brain that lies outside the image, from its sections at the edges",
        "{:.0%}",
        remark=0.05,
        concern="At least {} of the brain lies outside the field of view",
        slack=0.05,
    ),
    "folded_share": Metric(
        "Folded",
        "The brain's section at both of two opposite edges of the slices, over its largest",
        "{:.0%}",
        check=0.2,  # an image that was cropped to the brain has less at its edges
        concern="The field of view is too small: the brain has {} of its section at two opposite edges",
        slack=0.1,
    ),
    "air_bias": Metric(
        "Floor",
        "Change in the median diffusivity from an offset, or a noise floor above one channel's",
        _SHARE,
        check=0.03,
        concern="A floor under the signal biases diffusivities by about {}",
        slack=0.01,
    ),
    "ghost_share": Metric(
        "Ghost",
        "Brightness of the strongest copy of the head in the air, over that of the head",
        _SHARE,
        check=0.05,
        concern="The air holds a ghost of the head with {} of its signal",
        slack=0.02,
    ),
    "clipped_share": Metric(
        "Clipped",
        "Brain voxels that pile up at the largest value of some volume",
        _SHARE,
        check=0.02,  # the ventricles alone may have as much
        concern="In {} of the brain the signal is clipped at a ceiling",
        slack=0.01,
    ),
    "rounding_share": Metric(
        "Rounding",
        "Standard deviation that the steps between stored values add, as a share of sigma",
        "{:.0%}",
        check=0.55,  # errors are then 1.2 times those of the scanner's noise
        concern="The stored values are too coarse: their rounding alone gives {} of the noise",
        slack=0.1,
    ),
    "slice_detour": Metric(
        "Slice order",
        "Largest difference between neighbouring slices, over the steps of the best path between them",
        "{:.2f}",
        check=1.3,  # one slice out of place gives √2
        concern="The slices are not in their order: two neighbours differ {} times as much as need be",
        slack=0.2,
    ),
    "slice_stripes": Metric(
        "Stripes",
        "Root mean square share by which a slice's diffusivity stands out from its neighbours'",
        _SHARE,
        check=0.04,
        concern="Diffusivity changes by {} from slice to slice, in stripes that no anatomy has",
        slack=0.015,
    ),
    "slice_ripple": Metric(
        "Ripple",
        "Amplitude of the strongest plane wave in one slice's diffusivity, beyond chance",
        _SHARE,
        check=0.04,
        concern="Diffusivity ripples by {} across a slice, in a wave that its neighbours lack",
        slack=0.015,
    ),
    "table_misfit": Metric(
        "Table order",
        "Squared residuals with the gradient table as given, over those with its rows best reordered",
        "{:.2f}",
        check=OUT_OF_ORDER,
        concern="The gradient table is out of order: it leaves {} times the residuals of a reordered one",
        slack=0.1,
    ),
    "shell_mismatch": Metric(
        "Shells",
        "Share by which a shell's b must change for the shells to agree on the tissue's diffusivity",
        _SHARE,
        check=0.05,
        concern="The signal does not fall with b as that of any tissue does, unless a b-value is {} off",
        slack=0.02,
    ),
    "patch_misfit": Metric(
        "Patches",
        "Share of the diffusivity by which single directions depart from the tensor, in a usual patch",
        _SHARE,
        check=0.05,  # real scans reach 2.8%
        concern="The residuals are not noise: across whole patches, directions are {} off the tensor",
        slack=0.015,
    ),
    "axis_loss": Metric(
        "Vibration",
        "Least loss of signal in the worst patch with the gradient along one axis, over (b × MD)²",
        "{:.2f}",
        check=0.3,  # real scans reach 0.12
        concern="A patch loses signal in a way that no fibres explain ({} on this scale)",
        slack=0.1,
    ),
    "correction_harm": Metric(
        "Harm",
        "Share of its signal by which the corrections took some volume further from the others",
        _SHARE,
        check=0.03,  # real scans reach 1.7%
        concern="A correction failed: one volume agrees {} worse with the others than it did as acquired",
        slack=0.015,
    ),
}


def judge(
    metrics: Mapping[str, float | None],
    causes: Mapping[str, str] | None = None,
    limits: Mapping[str, Metric] = METRICS,
) -> tuple[str, list[dict[str, str]]]:
    """Return the worst level that any metric reaches, and a reason for each that is not good, worst first.

    A metric's entry in ``causes`` follows its concern.
    """
    reasons = [
        {"figure": name, "level": level, "text": metric.reason(metrics[name], (causes or {}).get(name, ""))}
        for name, metric in limits.items()
        if (level := metric.level(metrics[name])) != "good"
    ]
    reasons.sort(key=lambda reason: -LEVELS.index(reason["level"]))
    return reasons[0]["level"] if reasons else "good", reasons


def remarks(metrics: Mapping[str, float | None], causes: Mapping[str, str]) -> list[str]:
    """Return what a reader must know of maps that are right as far as they go."""
    return [
        metric.reason(metrics[name], causes.get(name, ""))
        for name, metric in METRICS.items()
        if metric.remark is not None and (metrics[name] or 0) > metric.remark
    ]
