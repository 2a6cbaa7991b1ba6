"""How the series was acquired: from the settings, else the sidecar and header, else the images."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.runs import Run
from restore_nipype.core.acquisition.slice_timing import (
    slice_roughness,
    times_from_order,
    times_from_seconds,
)
from restore_nipype.core.errors import InputError, warn
from restore_nipype.io.reading.series import Series
from restore_nipype.io.reading.sidecar import AXES, JoinedRun, Sidecar, fits_multiband

DIRECTIONS = ("i", "i-", "j", "j-", "k", "k-")
_THICKER = 1.1  # times the next size: such voxels are long across the slices
_ROUGHER = 2.0  # times the last axis' flicker; in a still head, the midline's tracts give up to 1.6


@dataclass(frozen=True)
class Protocol:
    """Axes and times are as stored. Where ``phase_source`` is "inferred", the runs' axis is only a start."""

    slice_axis: int
    runs: tuple[Run, ...]
    phase_source: str
    multiband: int
    notes: list[str]


def described_runs(settings: dict[str, Any], sidecar: Sidecar, name: str, n_volumes: int) -> list[JoinedRun]:
    """Return the runs of a series, with the settings' phase encoding in place of their sidecars'."""
    runs = list(sidecar.runs) or [JoinedRun(name, n_volumes, sidecar, np.eye(4))]
    if (described := sum(run.n_volumes for run in runs)) != n_volumes:
        raise InputError(
            f"Its sidecar describes runs of {described} volumes in all, but it has {n_volumes} that can be "
            "used. Pass the joined series through ValidateDWI first."
        )
    directions, axis = settings.get("phase_encoding_direction") or [], _axis(settings, "phase_encoding_axis")
    if len(directions) not in (0, 1, len(runs)):
        raise InputError(
            f"phase_encoding_direction has {len(directions)} entries, but there are {len(runs)} runs. Give "
            "one for each, or one for all."
        )
    for number, run in enumerate(runs):
        own = run.sidecar
        if directions:
            own = own.encoded(directions[number % len(directions)])
        elif axis not in (None, own.phase_axis):
            own = replace(own, phase_axis=axis, polarity=0)
        if seconds := settings.get("total_readout_time"):
            own = replace(own, readout_time=seconds, is_readout_estimated=False)
        runs[number] = run._replace(sidecar=own)
    return runs


def protocol_of(
    settings: dict[str, Any], sidecar: Sidecar, series: Series, earlier: AcquisitionModel | None
) -> Protocol:
    """What an ``earlier`` stage knew or inferred stands wherever nothing is said now."""
    described = described_runs(settings, sidecar, series.path.name, len(series.gradients))
    phase_axes = [run.sidecar.phase_axis for run in described if run.sidecar.phase_axis is not None]
    phase_axis = next(iter(phase_axes), None)
    slice_axis, notes = _slice_axis(_axis(settings, "slice_axis"), sidecar, series, earlier, phase_axis)
    if slice_axis in phase_axes:
        raise InputError(
            f"Phase encoding and slices cannot both run along {AXES[slice_axis]}. Correct the "
            "phase_encoding_axis or slice_axis setting, or the sidecar."
        )
    runs, usual_axis = [], (0 if slice_axis == 1 else 1) if phase_axis is None else phase_axis
    for each in described:
        own = each.sidecar
        times, multiband = _slice_times(settings, own, series, slice_axis)
        axis = usual_axis if own.phase_axis is None else own.phase_axis
        runs.append(
            Run(
                each.n_volumes,
                axis,
                own.polarity,
                own.readout_time,
                times,
                times is not None,
                own.slice_width,
                each.grid_pose,
            )
        )
    if earlier and [run.n_volumes for run in earlier.runs] == [run.n_volumes for run in runs]:
        keeps_axis = phase_axis is None or bool(earlier.eddy.any())
        runs = [_updated(old, new, keeps_axis) for old, new in zip(earlier.runs, runs, strict=True)]
    elif earlier and len(earlier.runs) > 1:
        runs = list(earlier.runs)
    is_set = settings.get("phase_encoding_direction") or _axis(settings, "phase_encoding_axis") is not None
    source = "setting" if is_set else "inferred" if phase_axis is None else "sidecar"
    return Protocol(slice_axis, tuple(runs), source, multiband, notes)


def _updated(old: Run, new: Run, keeps_axis: bool) -> Run:
    if new.phase_axis != old.phase_axis and not keeps_axis:
        old = replace(old, phase_axis=new.phase_axis, polarity=0)
    if new.phase_axis == old.phase_axis:
        old = replace(
            old, polarity=new.polarity or old.polarity, readout_time=new.readout_time or old.readout_time
        )
    return replace(old, times=new.times, is_timed=True, slice_width=new.slice_width) if new.is_timed else old


def _slice_times(
    settings: dict[str, Any], sidecar: Sidecar, series: Series, slice_axis: int
) -> tuple[np.ndarray | None, int]:
    """Return the slices' places in time, if they are known, and the multiband factor."""
    n_slices, order = series.grid.shape[slice_axis], settings.get("slice_order", "auto")
    seconds = sidecar.slice_times if order == "auto" and sidecar.slice_axis == slice_axis else None
    multiband = settings.get("multiband") or _recorded_multiband(
        sidecar, series, n_slices, seconds is not None
    )
    if seconds is not None:
        return times_from_seconds(seconds), multiband
    if n_slices % multiband:
        raise InputError(
            f"A multiband factor of {multiband} does not divide its {n_slices} slices. Set multiband to the "
            "right factor, or to 1, or give SliceTiming in the sidecar."
        )
    return None if order == "auto" else times_from_order(order, n_slices, multiband), multiband


def _recorded_multiband(sidecar: Sidecar, series: Series, n_slices: int, has_times: bool) -> int:
    """The sidecar's reader may not have known the slice axis, so its factor is judged again."""
    if sidecar.multiband is None or fits_multiband(sidecar.multiband, n_slices):
        return sidecar.multiband or 1
    if not has_times:
        warn(
            f"{series.path}: MultibandAccelerationFactor is {sidecar.multiband} in its sidecar, which does "
            f"not divide {n_slices} slices into groups, so it is not used. Correct it, or describe the scan "
            "with the acquisition settings.",
            "input",
        )
    return 1


def _axis(settings: dict[str, Any], name: str) -> int | None:
    return None if settings.get(name, "auto") == "auto" else AXES.index(settings[name])


def _slice_axis(
    given: int | None,
    sidecar: Sidecar,
    series: Series,
    earlier: AcquisitionModel | None,
    phase_axis: int | None,
) -> tuple[int, list[str]]:
    if earlier and given not in (None, earlier.slice_axis):
        raise InputError(
            f"Its transforms are for slices along {AXES[earlier.slice_axis]}, which the slice_axis setting "
            "contradicts. Give every stage the same setting."
        )
    for axis in (earlier.slice_axis if earlier else None, given, sidecar.slice_axis):
        if axis is not None:
            return axis, []
    candidates, sizes = [axis for axis in range(3) if axis != phase_axis], series.grid.voxel_sizes
    axis, reason = max(candidates, key=sizes.__getitem__), "the voxels are longest that way"
    if sizes[axis] < _THICKER * np.sort(sizes)[1]:
        # Between b=0 and a shell, a sheet of fluid changes as much as a slice that dropped out.
        roughness = slice_roughness(series.data[..., ~series.gradients.is_b0])
        axis, reason = max(candidates, key=roughness.__getitem__), "the images flicker most that way"
        if roughness[axis] <= _ROUGHER * roughness[candidates[-1]]:
            axis, reason = candidates[-1], "nothing suggests another axis"
    return axis, [f"The slice axis is not recorded. It was taken to be {AXES[axis]}, as {reason}."]
