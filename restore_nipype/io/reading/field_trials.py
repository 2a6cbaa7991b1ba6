"""Trying a scan's sources of a field in turn, until one proves itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.stacks import SliceStacks
from restore_nipype.core.errors import InputError
from restore_nipype.core.spatial.zero_filling import Resizing
from restore_nipype.core.susceptibility.images import FieldEstimate
from restore_nipype.core.susceptibility.proof import best_scale, line_sum_mismatch
from restore_nipype.io.reading.field_plan import FieldPlan
from restore_nipype.io.reading.field_sources import FieldSources
from restore_nipype.io.reading.runs import shims_differ
from restore_nipype.io.reading.sidecar import JoinedRun

_UNDISTORTED = 0.12  # voxels of root mean square displacement; no reversed pair of a head shows as little
_TOLERATED_LOSS = 0.005  # of agreement; with next to no field, chance decides the sign
_LEAST_AGREEMENT = 0.8  # correlation of a corrected pair; below it, over a third of the variance is unshared
_SHADING = 0.02  # in an adult's head, shading that changes the sums by this share is fitted as 0.5 mm
_SCALE_ERROR = 1.5  # a factor; acceleration or an echo time that was overlooked gives 2 or more
_SIGNIFICANT = 3.0  # standard errors; where the field is small, the best factor is a matter of chance
_CHECK_SIZE = "TotalReadoutTime (does it allow for acceleration?), the map's Units and its echo times"


class Trial(NamedTuple):
    """A field with a ``failure`` must not be applied. One with ``doubts`` is, and is flagged."""

    plan: FieldPlan
    estimate: FieldEstimate
    sources: list[str]
    failure: str
    doubts: list[str]


def first_proven(
    ways: Sequence[FieldPlan | InputError],
    scan: SliceStacks,
    to_acquired: Resizing,
    acquisition: AcquisitionModel,
    runs: Sequence[JoinedRun],
) -> list[Trial | InputError]:
    """Return how each way ended, up to the first whose field may be applied."""
    trials: list[Trial | InputError] = []
    for way in ways:
        try:
            if isinstance(way, InputError):
                raise way
            sources = FieldSources(scan, to_acquired, acquisition, way)
            trial = _of_pair(way, sources, runs) if way.method == "pepolar" else _of_map(way, sources)
        except InputError as fault:
            trials.append(fault)
            continue
        trials.append(trial)
        if not trial.failure:
            break
    return trials


def _of_pair(plan: FieldPlan, sources: FieldSources, runs: Sequence[JoinedRun]) -> Trial:
    estimate = sources.reversed_encoding(runs[0].sidecar.echo_time)
    (own, other, *_), (first, second, *_) = sources.used, sources.encoded
    failure, doubts = _if_no_better(estimate, other), []
    voxels = estimate.hertz[estimate.head] * np.linalg.norm(first.displacement)
    if not voxels.size or voxels.std() < _UNDISTORTED:
        failure = (
            f"{other}: it is distorted just as {own} of the series, so it does not seem to be reversed "
            "after all. Check PhaseEncodingDirection in both sidecars."
        )
    elif estimate.agreement and estimate.agreement[1] < _LEAST_AGREEMENT:
        failure = (
            f"{other}: no field makes it agree with {own} of the series (they correlate by "
            f"{estimate.agreement[1]:.2f}), so it has another contrast, is anatomical, or is of another "
            "head. Give a b=0 image of the other phase encoding."
        )
    axes = {int(np.abs(each.displacement).argmax()) for each in (first, second)}
    if len(axes) == 1 and (mismatch := line_sum_mismatch(estimate.before, *axes)) > _SHADING:
        doubts.append(
            f"{other}: its sums along the phase axis differ by {mismatch:.0%} from those of {own} of the "
            "series, which no field can cause. The two differ in contrast or shading (was only one "
            "normalised, or did the head move far?), and the field has taken that up. Give a pair that was "
            "made alike."
        )
    doubts += [
        f"{each.path}: its ShimSetting is not that of the series, so the two lay in different fields, "
        "and the correction is off by half the difference. Give a pair that shares one shim."
        for each in plan.references
        if each.path.name in sources.used and shims_differ(each.sidecar.passed_on, runs[0].sidecar.passed_on)
    ]
    return Trial(plan, estimate, sources.used, failure, doubts)


def _of_map(plan: FieldPlan, sources: FieldSources) -> Trial:
    estimate, name = sources.field_map(), plan.images[0].path.name
    failure, doubts = _if_no_better(estimate, name), []
    if estimate.agreement:
        scale, lead = best_scale(estimate, sources.encoded[0])
        if max(scale, 1 / scale) > _SCALE_ERROR and lead > _SIGNIFICANT:
            doubts.append(
                f"{name}: the images agree best with {scale:.2g} times the displacement that it gives, so "
                f"that is of the wrong size. Check the series' {_CHECK_SIZE}."
            )
            if scale <= 0.5:  # applied, it would leave at least as much distortion as it found
                failure = failure or doubts[0]
    return Trial(plan, estimate, sources.used, failure, doubts)


def _if_no_better(estimate: FieldEstimate, name: str) -> str:
    if not estimate.agreement or estimate.agreement[1] >= estimate.agreement[0] - _TOLERATED_LOSS:
        return ""
    return (
        f"{name}: its field makes the images agree less ({estimate.agreement[0]:.2f} before, "
        f"{estimate.agreement[1]:.2f} after). Check that it is this scan's, the sign of "
        f"PhaseEncodingDirection, {_CHECK_SIZE}."
    )
