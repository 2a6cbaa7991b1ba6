"""Which images give a scan its field. This reads headers and sidecars alone, so it can refuse early."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.io.reading.field_files import FieldImage, echo_planar_images, gradient_echo_maps
from restore_nipype.io.reading.field_images import EchoPlanarReference, echo_gap, echo_planar_reference
from restore_nipype.io.reading.sidecar import JoinedRun, Sidecar

_NOMINAL_READOUT = 0.05  # s; about the usual
_ALIKE = 0.9  # cosine above which two encodings run the same way
_Made = TypeVar("_Made")


@dataclass(frozen=True)
class FieldPlan:
    """``references`` are for reversed encoding; ``images``, ``magnitude`` and ``echo_gap`` for a map."""

    method: str
    references: list[EchoPlanarReference] = field(default_factory=list)
    assumed_readout: float = 0.0
    images: list[FieldImage] = field(default_factory=list)
    magnitude: FieldImage | None = None
    echo_gap: float = 0.0
    assumptions: list[str] = field(default_factory=list)  # to warn of, if this way is taken


def encoding_direction(sidecar: Sidecar, grid: Grid, grid_pose: np.ndarray | None = None) -> np.ndarray:
    """Return the unit vector along which a positive field moves signal, in the scanner's frame."""
    along = np.eye(3)[sidecar.phase_axis] * sidecar.polarity
    return (
        grid.affine[:3, :3] / grid.voxel_sizes @ (along if grid_pose is None else grid_pose[:3, :3] @ along)
    )


def are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(first @ second > _ALIKE)


def plan_field(
    settings: dict[str, Any], runs: Sequence[JoinedRun], grid: Grid, images: Sequence[FieldImage]
) -> list[FieldPlan | InputError]:
    """Return the ways to a field that the settings allow, best first; for one that is barred, its fault.

    If all are barred the first fault is raised, unless `tolerates_faults`.
    """
    method = settings["method"]
    ways: list[FieldPlan | InputError] = []
    if method in ("auto", "pepolar"):
        ways += _reversed_encodings(settings, runs, grid, echo_planar_images(images))
    if method in ("auto", "fieldmap"):
        ways += [_or_fault(_field_map, settings, runs, *found) for found in gradient_echo_maps(images)]
    if (
        not ways
        and method not in ("none", "anatomical")
        and (method != "auto" or (images and not settings.get("origin")))
    ):
        wanted = "image of reversed phase encoding" if method == "pepolar" else "field map"
        raise InputError(
            f"{runs[0].name}: susceptibility.method is {method}, but there is no {wanted} for this scan. "
            "Give one with --fieldmap or, in BIDS, link it by B0FieldSource or IntendedFor; or set the "
            "method to none."
        )
    faults = [way for way in ways if isinstance(way, InputError)]
    if faults and faults == ways and not tolerates_faults(settings):
        raise faults[0]
    return ways


def tolerates_faults(settings: dict[str, Any]) -> bool:
    """Tell whether a scan goes on uncorrected if its images are of no use: where nobody asked for them."""
    return settings["method"] == "auto" and bool(settings.get("origin"))


def _or_fault(make: Callable[..., _Made], *arguments: Any) -> _Made | InputError:
    try:
        return make(*arguments)
    except InputError as fault:
        return fault


def _reversed_encodings(
    settings: dict[str, Any], runs: Sequence[JoinedRun], grid: Grid, images: Sequence[FieldImage]
) -> list[FieldPlan | InputError]:
    """First take one image of each direction; then each alone, so that a bad one cancels no other."""
    encodings = {(run.sidecar.phase_axis, run.sidecar.polarity) for run in runs if run.sidecar.polarity}
    if not images and len(encodings) < 2:
        return []
    if isinstance(fault := _or_fault(_check_polarity, runs), InputError):
        return [fault]
    own = [encoding_direction(run.sidecar, grid, run.grid_pose) for run in runs]
    read = [_or_fault(_reference, image, settings, own[0]) for image in images]
    usable = [each for each in read if not isinstance(each, InputError)]
    directions = [encoding_direction(each.sidecar, each.grid) for each in usable]
    firsts = [n for n, each in enumerate(directions) if not any(are_alike(each, d) for d in directions[:n])]
    choices = dict.fromkeys([tuple(firsts), *((number,) for number in range(len(usable))), ()])
    plans = [
        _reversed_encoding(runs, [usable[number] for number in choice])
        for choice in choices
        if not all(are_alike(own[0], each) for each in (*own, *(directions[number] for number in choice)))
    ]
    faults = [each for each in read if isinstance(each, InputError)]
    if usable and not plans:
        faults.append(
            InputError(
                f"{usable[0].path}: by its PhaseEncodingDirection it is encoded in the same way as "
                f"{runs[0].name}, so the two are no reversed pair. Correct that key, or give the image of "
                "the other direction."
            )
        )
    return [*faults, *plans]


def _check_polarity(runs: Sequence[JoinedRun]) -> None:
    for run in (run for run in runs if not run.sidecar.polarity):
        raise InputError(
            f"{run.name}: the polarity of its phase encoding is not known. Add PhaseEncodingDirection to its "
            "sidecar, or set acquisition.phase_encoding_direction."
        )


def _of_estimates(named: Sequence[tuple[object, Sidecar]]) -> list[str]:
    return [
        f"{name}: its readout time is only an estimate, and the field's size depends on it. Add "
        "TotalReadoutTime to its sidecar, or set acquisition.total_readout_time."
        for name, sidecar in named
        if sidecar.is_readout_estimated
    ]


def _reversed_encoding(runs: Sequence[JoinedRun], references: list[EchoPlanarReference]) -> FieldPlan:
    named = [*((run.name, run.sidecar) for run in runs), *((each.path, each.sidecar) for each in references)]
    known = [sidecar.readout_time for _, sidecar in named if sidecar.readout_time]
    assumed, assumptions = next(iter(known), _NOMINAL_READOUT), _of_estimates(named)
    for name in [name for name, sidecar in named if not sidecar.readout_time][:1]:
        assumptions.append(
            f"{name}: its readout time is not known, and was taken to be {assumed:g} s. The correction "
            "holds if the pair was acquired with one "
            f"protocol{'' if known else ', but the field is not truly in Hz'}. Add TotalReadoutTime to its "
            "sidecar, or set acquisition.total_readout_time."
        )
    return FieldPlan("pepolar", references, assumed * (len(known) < len(named)), assumptions=assumptions)


def _reference(image: FieldImage, settings: dict[str, Any], series: np.ndarray) -> EchoPlanarReference:
    reference = echo_planar_reference(image)
    sidecar, given = reference.sidecar, settings["reference_direction"]
    if given == "opposite":
        along = -series @ (reference.grid.affine[:3, :3] / reference.grid.voxel_sizes)
        axis = int(np.abs(along).argmax())
        sidecar = replace(sidecar, phase_axis=axis, polarity=int(np.sign(along[axis])))
    elif given != "auto":
        sidecar = sidecar.encoded(given)
    if not sidecar.polarity:
        raise InputError(
            f"{reference.path}: the polarity of its phase encoding is not known. Add PhaseEncodingDirection "
            "to its sidecar, or set susceptibility.reference_direction."
        )
    if (seconds := settings.get("total_readout_time")) and (
        sidecar.is_readout_estimated or not sidecar.readout_time
    ):
        sidecar = replace(sidecar, readout_time=seconds, is_readout_estimated=False)
    return reference._replace(sidecar=sidecar)


def _field_map(
    settings: dict[str, Any],
    runs: Sequence[JoinedRun],
    images: list[FieldImage],
    magnitude: FieldImage | None,
) -> FieldPlan:
    _check_polarity(runs)
    for run in (run for run in runs if not run.sidecar.readout_time):
        raise InputError(
            f"{run.name}: a field map cannot be applied without its readout time. Add TotalReadoutTime to "
            "its sidecar, or set acquisition.total_readout_time."
        )
    gap = echo_gap(images, settings["echo_time_difference"])
    if gap and not magnitude:
        raise InputError(
            f"{images[0].path}: there is no magnitude image to unwrap and register it by. Put one beside "
            "it, with magnitude1 as the last part of its name, or give it with the field map."
        )
    assumptions = _of_estimates([(run.name, run.sidecar) for run in runs])
    return FieldPlan("fieldmap", images=images, magnitude=magnitude, echo_gap=gap, assumptions=assumptions)
