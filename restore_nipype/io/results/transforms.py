"""The transforms file: where every acquired voxel lay in the head. The manual describes its format."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from restore_nipype.core.acquisition.field_by_pose import DEGREES, FieldByPose
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.receive_field import POWERS, ReceiveField
from restore_nipype.core.acquisition.runs import Run
from restore_nipype.core.errors import InputError
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.io.files import naming
from restore_nipype.io.formats import Format
from restore_nipype.io.reading.grid import storage_order
from restore_nipype.io.text import read_json, write_text

_FORMAT = Format(3, name="restore-nipype transforms")
_MAX_BYTES = 2**28
_AXES = "ijk"
_BY_POSE = {"frame": (3, 4), "movements": (6, 3, 4), "coefficients": (6, len(DEGREES))}  # and their shapes
_SCALING = (0.25, 4.0)  # of volume by a pose; no registration of one head comes near these


def write_transforms(path: Path, acquisition: AcquisitionModel, grid: Grid, *, needs_field: bool) -> Path:
    """Write a model that is along the grid's stored axes. Its field has a file of its own."""
    runs, receive = [_run_keys(run) for run in acquisition.runs], acquisition.receive
    by_pose = acquisition.field_by_pose
    header = {
        "format": _FORMAT.name,
        "format_version": _FORMAT.version,
        "shape": list(grid.shape),
        "affine": grid.affine.tolist(),
        "slice_axis": _AXES[acquisition.slice_axis],
        "phase_encoding_axis": runs[0]["phase_encoding_axis"],
        "slice_time_ranks": runs[0]["slice_time_ranks"],
        "runs": runs,
        "needs_fieldmap": needs_field,
        "receive_field": receive
        and {"frame": receive.frame.tolist(), "coefficients": receive.coefficients.tolist()},
        "recovery_rate": acquisition.recovery_rate,
        "field_by_pose": by_pose and {name: getattr(by_pose, name).tolist() for name in _BY_POSE},
    }
    lines = "".join(f"  {json.dumps(key)}: {json.dumps(value)},\n" for key, value in header.items())
    rows = ",\n".join(
        f"    {json.dumps(_volume_keys(acquisition, v), allow_nan=False)}"
        for v in range(len(acquisition.poses))
    )
    return write_text(path, f'{{\n{lines}  "volumes": [\n{rows}\n  ]\n}}\n')


def _run_keys(run: Run) -> dict[str, Any]:
    return {
        "volumes": run.n_volumes,
        "phase_encoding_axis": _AXES[run.phase_axis],
        "polarity": run.polarity,
        "readout_time": run.readout_time,
        "slice_time_ranks": None if run.times is None else run.times.tolist(),
        "is_timed": run.is_timed,
        "slice_width": run.slice_width,
        "grid_pose": run.grid_pose[:3].tolist(),
    }


def _volume_keys(acquisition: AcquisitionModel, volume: int) -> dict[str, Any]:
    lag, gains = acquisition.eddy_lag[volume], acquisition.slice_gains[volume]
    return {
        "poses": acquisition.poses[volume, : None if acquisition.moves_within(volume) else 1, :3].tolist(),
        "eddy": acquisition.eddy[volume].tolist(),
        "gain": float(acquisition.gains[volume]),
        **({"eddy_lag": lag.tolist()} if lag.any() else {}),
        **({"slice_gains": gains.tolist()} if (gains != 1).any() else {}),
    }


def read_transforms(path: str | Path, grid: Grid, n_volumes: int) -> tuple[AcquisitionModel, bool]:
    """Return a series' model along its stored axes, and whether it was fitted with a field."""
    content = read_json(path, _MAX_BYTES)
    with naming(path):
        if not isinstance(content, dict) or content.get("format") != _FORMAT.name:
            raise InputError("this is not a transforms file. Give the one that a registration stage wrote.")
        _FORMAT.check(content.get("format_version"))
        try:
            transforms, written_for = _parse(content)
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise InputError(f"it is damaged ({error!r:.80}). Run the registration again.") from None
        if len(transforms.poses) != n_volumes:
            raise InputError(
                f"it is for {len(transforms.poses)} volumes, but the series has {n_volumes}. Give the series "
                "that was registered."
            )
        order = storage_order(written_for, grid)
    return transforms.in_frame((np.eye(3)[order[:, 0].astype(int)] * order[:, 1:]).T), bool(
        content.get("needs_fieldmap")
    )


def _parse(content: dict[str, Any]) -> tuple[AcquisitionModel, Grid]:
    i, j, k = map(int, content["shape"])
    grid = Grid((i, j, k), np.array(content["affine"], float).reshape(4, 4))
    slice_axis = list(_AXES).index(content["slice_axis"])
    n_slices, volumes = grid.shape[slice_axis], content["volumes"]
    given = [np.broadcast_to(np.array(volume["poses"], float), (n_slices, 3, 4)) for volume in volumes]
    if n_slices * len(volumes) > _MAX_BYTES // 16:
        raise ValueError("too many slices")
    poses = np.tile(np.eye(4), (len(volumes), n_slices, 1, 1))
    poses[:, :, :3] = given
    eddy = np.array([volume["eddy"] for volume in volumes], float).reshape(len(volumes), 4, 4)
    gains = np.array([volume.get("gain", 1) for volume in volumes], float).reshape(len(volumes))
    lag, slice_gains = (
        np.array([np.broadcast_to(volume.get(key, usual), n_slices) for volume in volumes], float)
        for key, usual in (("eddy_lag", 0), ("slice_gains", 1))
    )
    receive, rate = None, float(content.get("recovery_rate") or 0)
    if stored := content.get("receive_field"):
        receive = ReceiveField(
            np.array(stored["frame"], float).reshape(3, 4),
            np.array(stored["coefficients"], float).reshape(len(POWERS)),
        )
    stored = content.get("field_by_pose")
    by_pose = (
        [np.array(stored[name], float).reshape(shape) for name, shape in _BY_POSE.items()] if stored else []
    )
    # Format 1 described its one run in the header.
    runs = tuple(
        _parse_run(run, n_slices) for run in content.get("runs") or [content | {"volumes": len(volumes)}]
    )
    numbers: list[Any] = [
        poses,
        eddy,
        grid.affine,
        gains,
        lag,
        slice_gains,
        rate,
        *by_pose,
        *(vars(receive).values() if receive else ()),
    ]
    if not all(np.isfinite(values).all() for values in [*numbers, *(run.grid_pose for run in runs)]):
        raise ValueError("a number is not finite")
    if min(gains.min(), slice_gains.min()) <= 0 or rate < 0:
        raise ValueError("a gain or the recovery rate is not positive")
    scaling = np.linalg.det(poses)
    if scaling.min() < _SCALING[0] or scaling.max() > _SCALING[1]:
        raise ValueError("a pose mirrors, shrinks or swells the head")
    if any(run.phase_axis == slice_axis for run in runs):
        raise ValueError("phase encoding lies along the slice axis")
    if sum(run.n_volumes for run in runs) != len(volumes) or min(run.n_volumes for run in runs) < 1:
        raise ValueError("the runs do not add up to the volumes")
    eddy = (eddy + eddy.swapaxes(1, 2)) / 2
    model = AcquisitionModel(runs, slice_axis, poses, eddy, lag, gains, slice_gains, receive, rate or None)
    return replace(model, field_by_pose=FieldByPose(*by_pose) if by_pose else None), grid


def _parse_run(keys: dict[str, Any], n_slices: int) -> Run:
    times, pose = keys.get("slice_time_ranks"), np.eye(4)
    pose[:3] = keys.get("grid_pose", pose[:3])
    width, readout = float(keys.get("slice_width", 1)), float(keys.get("readout_time", 0))
    if not (0 < width <= 1 and 0 <= readout < 1):
        raise ValueError("a run's slice width or readout time is out of range")
    return Run(
        int(keys["volumes"]),
        list(_AXES).index(keys["phase_encoding_axis"]),
        int(np.sign(keys.get("polarity", 0))),
        readout,
        None
        if times is None
        else np.unique(np.array(times, float).reshape(n_slices), return_inverse=True)[1],
        times is not None and bool(keys.get("is_timed")),
        width,
        pose,
    )
