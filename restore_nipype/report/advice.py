"""For each reason of a verdict: what to do next, and in which volumes the fault lies."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_nipype.report.assessment import Assessment
from restore_nipype.report.inputs import ReportInputs
from restore_nipype.report.qc import Quality

_MUCH_LOST = 0.1  # of a volume's measurements; pulsation alone costs a few percent
_LARGE_STEP, _LARGE_WITHIN = 2.0, 1.0  # mm since the volume before, and within one: about a voxel, and half

Finder = Callable[[ReportInputs, Assessment], np.ndarray]  # gives (V,), true where a volume is at fault


def _lossy(inputs: ReportInputs, assessment: Assessment) -> np.ndarray:
    return assessment.lost_by_volume > _MUCH_LOST


def _restless(inputs: ReportInputs, assessment: Assessment) -> np.ndarray:
    steps, within = (inputs.by_volume(f"{name}_displacement") for name in ("framewise", "within_volume"))
    return np.asarray((steps > _LARGE_STEP) | (within > _LARGE_WITHIN))


def _damaged(inputs: ReportInputs, assessment: Assessment) -> np.ndarray:
    within = inputs.by_volume("within_volume_displacement")
    return np.asarray(_lossy(inputs, assessment) | (within > _LARGE_WITHIN))


def _dark(inputs: ReportInputs, assessment: Assessment) -> np.ndarray:
    return np.asarray(assessment.dark_slices.any(1))


def _replaced(inputs: ReportInputs, assessment: Assessment) -> np.ndarray:
    return np.asarray(assessment.rejected_slices.any(1))


def _dropped(inputs: ReportInputs, assessment: Assessment) -> np.ndarray:
    return inputs.dropped


class Advice(NamedTuple):
    next_step: str
    volumes: Finder | None = None


_LOOK_AT_VOLUMES = (
    "Step through the corrected volumes. If a few still look wrong, leave those out in a review; if many "
    "do, exclude the scan."
)
_FEW_LEFT = (
    "See in the map of directions kept where the loss is, and use no region there. If that is much of the "
    "brain, exclude the scan. Leaving out more volumes will not help."
)
_CORRECT_FIRST = (
    "If the template was fit-only, run the default one, which repairs dark slices. Else leave these volumes "
    "out in a review, or exclude the scan if they are many."
)
_LOOK_AT_MASK = "Look at the mask's outline. If it is wrong, give a mask of your own in a review."
_CHECK_PROTOCOL = (
    "Compare the b-values with the scanner's protocol, and convert the scan again. If nothing changes, "
    "exclude the scan."
)
_LESS_CERTAIN = "Look at the error bars, and weigh this scan by its standard errors, or exclude it."
_LOOK_AT_FIELD = (
    "Compare the corrected images with the outline, under Susceptibility. If they fit worse than those "
    "acquired, check the phase encoding and readout time in the sidecars."
)
_CONVERT_AGAIN = "Run the new export. If there can be none, exclude the scan."
_AVOID_PLACE = "Find the place in the maps, and use no region there; exclude the scan if you need it."

ADVICE = {
    "fa_error": Advice(
        "Look at FA and its error bars. If the tracts are sharp and free of stripes, keep the scan, and "
        "check that the groups you compare moved alike. What was lost is out of the fit already.",
        _damaged,
    ),
    **dict.fromkeys(
        ["md_error", "md_excess"],
        Advice(
            "Look for stripes or a rim in MD, and step through the b=0 volumes. Leave out a damaged one in a "
            "review, if another is sound. If MD stays uneven, exclude the scan.",
            _damaged,
        ),
    ),
    "md_bias_error": Advice(
        "FA is hardly affected. Do not rest a small difference of MD on this scan. In future scans, spread "
        "b=0 volumes through the series."
    ),
    **dict.fromkeys(["lost_share", "orp_mean", "directions_kept"], Advice(_FEW_LEFT, _lossy)),
    **dict.fromkeys(["undetermined_share", "bare_share"], Advice(_FEW_LEFT, _lossy)),
    **dict.fromkeys(["dark_share", "dark_slices"], Advice(_CORRECT_FIRST, _dark)),
    "implausible_share": Advice(f"{_LOOK_AT_MASK} If it is right, check the b-values and their unit."),
    "snr_b0": Advice(
        "Denoise the whole study (denoise.enabled=true), and compare FA only between scans of like SNR. If "
        "this scan is far noisier than the rest, exclude it."
    ),
    "nmsr_after": Advice(f"If you gave noise.sigma, let it be estimated instead. {_LOOK_AT_VOLUMES}"),
    "nmsr_before": Advice(_LOOK_AT_VOLUMES, _damaged),
    "condition_number": Advice(
        "If the rest of the directions are in another run, join the two. Else exclude the scan from "
        "comparisons of FA, which depends here on how the fibres lie."
    ),
    **dict.fromkeys(["fd_mean", "fd_max", "within_volume_max"], Advice(_LOOK_AT_VOLUMES, _restless)),
    "gain_change": Advice(
        "Run the default template, with intensity.gains on. If you did, find where the brightness changes "
        "among the corrected volumes, and leave out the shorter part in a review."
    ),
    "break_share": Advice(
        "Find the change among the corrected volumes. If runs were joined by hand, give them apart, each "
        "with its sidecar. Else leave out the shorter part in a review."
    ),
    "dropped_volumes": Advice(
        "They need no review, as they are out of the fit already. Keep the scan if the maps look right.",
        _dropped,
    ),
    "outlier_slices": Advice(_LOOK_AT_VOLUMES, _replaced),
    "warnings": Advice(
        "Mend what each one names, and run the scan again. Keep it if none bears on your use."
    ),
    **dict.fromkeys(["field_agreement", "field_displacement"], Advice(_LOOK_AT_FIELD)),
    "distortion_corrected": Advice("Give a reversed b=0 image, a field map or an anatomical image."),
    **dict.fromkeys(
        ["fa_median", "md_median"],
        Advice("Look at the maps and the mask, and compare the protocol with that of the other scans."),
    ),
    **dict.fromkeys(
        [f"{name}_median" for name in ("fa_sd", "md_sd", "ad_sd", "rd_sd", "cone")], Advice(_LESS_CERTAIN)
    ),
    "volumes": Advice("Check that the scan ran to its end, and that all its runs were converted."),
    **dict.fromkeys(["brain_ml", "brain_length", "mask_compactness"], Advice(_LOOK_AT_MASK)),
    **dict.fromkeys(["fluid_diffusivity", "tissue_diffusivity", "shell_mismatch"], Advice(_CHECK_PROTOCOL)),
    "cut_share": Advice("Use only regions that lie wholly inside the image."),
    **dict.fromkeys(["folded_share", "ghost_share", "axis_loss"], Advice(_AVOID_PLACE)),
    **dict.fromkeys(["slice_stripes", "slice_ripple"], Advice(f"Look at MD. {_LOOK_AT_VOLUMES}")),
    "air_bias": Advice(
        "Convert the scan again. If the floor stays, compare diffusivities only between scans of this coil "
        "and reconstruction."
    ),
    **dict.fromkeys(
        ["clipped_share", "rounding_share", "slice_detour", "table_misfit"], Advice(_CONVERT_AGAIN)
    ),
    **dict.fromkeys(["patch_misfit", "correction_harm"], Advice(_LOOK_AT_VOLUMES)),
    "missing_inputs": Advice("Connect those inputs of QualityReport."),
}


def with_volumes(quality: Quality, inputs: ReportInputs, assessment: Assessment) -> Quality:
    """Give each reason the volumes at fault, if any, written as a review's ``exclude_volumes`` are."""
    reasons = []
    for reason in quality.reasons:
        find = ADVICE[reason["figure"]].volumes
        volumes = ", ".join(map(str, inputs.acquired[find(inputs, assessment)])) if find else ""
        reasons.append(reason | {"volumes": volumes} if volumes else reason)
    return replace(quality, reasons=reasons)


def next_steps(reasons: list[dict[str, str]]) -> list[str]:
    """Return what to do about each reason; nothing where an earlier one has said the same."""
    steps = [ADVICE.get(reason["figure"], Advice("")).next_step for reason in reasons]
    return ["" if step in steps[:place] else step for place, step in enumerate(steps)]
