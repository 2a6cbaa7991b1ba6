"""What a BIDS sidecar says about how the slices were acquired.

Every key is optional and the stages work without it, so a key that cannot be right is set aside with a
warning rather than stopping the run.
"""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from restore_nipype.core.errors import InputError, warn
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.io.files import find_beside
from restore_nipype.io.reading.readout import positive, readout_time
from restore_nipype.io.text import read_json, write_json

MAX_SIDECAR_BYTES = 2**24  # room for a dump of every DICOM header
AXES = "ijk"
_DIRECTION = re.compile(r"[+-]?([ijkxyz])[+-]?")  # early BIDS and FSL write x, y and z
_LONGEST_VOLUME = 60.0  # s; slice times beyond it are in milliseconds
# What later stages check against, and so what a stage's own sidecar repeats as it stands.
_PASSED_ON = (
    "AcquisitionMatrixPE",
    "PartialFourier",
    "PartialFourierEnabled",
    "ReconMatrixPE",
    "ScanOptions",
    "ShimSetting",
)


@dataclass(frozen=True, eq=False)
class Sidecar:
    """Axes count from 0, ``slice_times`` are seconds by stored slice, and None means unknown."""

    phase_axis: int | None = None
    slice_axis: int | None = None
    slice_times: np.ndarray | None = None
    multiband: int | None = None
    polarity: int = 0  # of the phase encoding; 0 if unknown
    readout_time: float = 0.0  # s; 0 if unknown
    is_readout_estimated: bool = False
    slice_width: float = 1.0  # thickness over spacing
    slice_spacing: float = 0.0  # mm; 0 if unknown
    echo_time: float = 0.0  # s; 0 if unknown
    runs: tuple["JoinedRun", ...] = ()  # of a series that JoinRuns made; the other fields are the first's
    passed_on: dict[str, Any] = field(default_factory=dict)

    def encoded(self, direction: str) -> "Sidecar":
        """Return the sidecar with another phase encoding, such as ``j-``."""
        axis, polarity = _direction(direction)
        return replace(self, phase_axis=axis, polarity=polarity)

    def of_volumes(self, volumes: np.ndarray) -> "Sidecar":
        """Return the sidecar for the series of only these volumes, which are in order."""
        ends = np.cumsum([run.n_volumes for run in self.runs])
        counts = np.diff(np.searchsorted(volumes, ends), prepend=0).tolist()
        runs = (run._replace(n_volumes=count) for run, count in zip(self.runs, counts, strict=True) if count)
        return replace(self, runs=tuple(runs))


class JoinedRun(NamedTuple):
    """``grid_pose`` is (4, 4), from this run's grid to the first's, in mm from their centres."""

    name: str
    n_volumes: int
    sidecar: Sidecar
    grid_pose: np.ndarray


def find_sidecar(dwi: str | Path) -> Path | None:
    return find_beside(dwi, [".json"])


def read_sidecar(path: str | Path | None, grid: Grid) -> Sidecar:
    return parse_sidecar(Path(path or ""), read_keys(path), grid)


def read_keys(path: str | Path | None) -> dict[str, Any]:
    """Return a sidecar's content. Converters copy names into it in the scanner's own encoding."""
    content = read_json(path, MAX_SIDECAR_BYTES, ascii_only=True) if path else {}
    if not isinstance(content, dict):
        raise InputError(f'{path}: a sidecar is one JSON object, {{"Key": value, ...}}. Give such a file.')
    return content


def merge_sidecars(paths: Sequence[str | Path]) -> dict[str, Any]:
    """Return the keys that are known. A later sidecar overrides an earlier."""
    return known_keys({key: value for path in paths for key, value in read_keys(path).items()})


def is_missing(value: Any) -> bool:
    """Tell whether a value is one of the ways in which curators write that it is not known."""
    return all(
        item is None
        or (isinstance(item, str) and item.strip().lower() in ("", "n/a"))
        or (isinstance(item, float) and math.isnan(item))
        for item in (value if isinstance(value, list) else [value])
    )


def known_keys(content: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in content.items() if not is_missing(value)}


def parse_sidecar(path: Path, content: dict[str, Any], grid: Grid) -> Sidecar:
    """``path`` is the file that warnings name."""
    content = known_keys(content)

    def usable(key: str, parse: Callable[..., Any], *context: Any) -> Any:
        try:
            return parse(content[key], *context) if key in content else None
        except InputError as cause:
            cure = "Correct it, or describe the scan with the acquisition settings."
            warn(f"{path}: {key} {cause}, so it is not used. {cure}", "input")
        return None

    named, order = usable("SliceEncodingDirection", _direction) or (grid.header.dim_info[2], 1)
    slice_axis, times = usable("SliceTiming", _slice_times, named, order, grid.shape) or (named, None)
    if named is None and slice_axis in (0, 1):
        warn(
            f"{path}: the length of SliceTiming fits only axis {AXES[slice_axis]}, so the slices are taken "
            "to lie along it. Add SliceEncodingDirection to say where they lie.",
            "input",
        )
    counts = grid.shape if slice_axis is None else [grid.shape[slice_axis]]
    # Slice times say which slices are simultaneous, even where the last group is not full.
    multiband = usable("MultibandAccelerationFactor", _multiband, counts if times is None else [])
    phase_axis, polarity = usable("PhaseEncodingDirection", _direction, slice_axis) or (None, 0)
    if not polarity:
        phase_axis, _ = usable("PhaseEncodingAxis", _direction, slice_axis) or (None, 0)
    thickness, spacing = (positive(content, key) for key in ("SliceThickness", "SpacingBetweenSlices"))
    return Sidecar(
        phase_axis,
        slice_axis,
        times,
        multiband,
        polarity,
        *readout_time(content, 0 if phase_axis is None else grid.shape[phase_axis]),
        thickness / spacing if 0 < thickness < spacing else 1.0,
        spacing,
        positive(content, "EchoTime"),
        _joined_runs(path, content.get("JoinedRuns", []), grid),
        {key: content[key] for key in _PASSED_ON if _is_plain(content.get(key))},
    )


def _is_plain(value: Any) -> bool:
    """Tell whether a value is text, a finite number or a list of these, and so can be written again."""
    items = value if isinstance(value, list) else [value]
    return all(
        isinstance(item, str | int) or (isinstance(item, float) and math.isfinite(item)) for item in items
    )


def _joined_runs(path: Path, runs: Any, grid: Grid) -> tuple[JoinedRun, ...]:
    try:
        return tuple(
            JoinedRun(
                str(run["Name"]),
                int(run["Volumes"]),
                parse_sidecar(path, run, grid),
                np.array(run["GridPose"], float).reshape(4, 4),
            )
            for run in runs
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: its JoinedRuns are damaged ({error!r:.60}). Join the runs again."
        ) from None


def image_type(content: dict[str, Any]) -> set[str]:
    """Return the terms of ImageType, whether they are a list or joined."""
    return set(re.findall(r"[A-Z0-9]+", str(content.get("ImageType", "")).upper()))


def fits_multiband(factor: int, n_slices: int) -> bool:
    """Tell whether the slices make two or more equal groups, or are acquired singly."""
    return factor == 1 or (factor < n_slices and n_slices % factor == 0)


def encoding_keys(content: dict[str, Any]) -> dict[str, Any]:
    """Return what a later susceptibility correction needs of a sidecar, where it is valid, as BIDS has it."""
    keys: dict[str, Any] = {}
    for key in ("PhaseEncodingDirection", "PhaseEncodingAxis"):
        with suppress(InputError):
            axis, polarity = _direction(content.get(key))
            keys[key] = AXES[axis] + "-" * (polarity < 0)
    times = {key: positive(content, key) for key in ("TotalReadoutTime", "EffectiveEchoSpacing")}
    return keys | {key: seconds for key, seconds in times.items() if seconds}


def write_sidecar(path: Path, sidecar: Sidecar) -> Path:
    return write_json(path, _as_keys(sidecar))


def _as_keys(sidecar: Sidecar) -> dict[str, Any]:
    axis = None if sidecar.phase_axis is None else AXES[sidecar.phase_axis]
    has_gaps = sidecar.slice_width < 1
    content = {
        "PhaseEncodingAxis": axis,
        "PhaseEncodingDirection": f"{axis}{'-' * (sidecar.polarity < 0)}" if sidecar.polarity else None,
        f"{'Estimated' * sidecar.is_readout_estimated}TotalReadoutTime": sidecar.readout_time or None,
        "SliceEncodingDirection": None if sidecar.slice_axis is None else AXES[sidecar.slice_axis],
        "SliceTiming": None if sidecar.slice_times is None else sidecar.slice_times.tolist(),
        "MultibandAccelerationFactor": sidecar.multiband,
        "SliceThickness": sidecar.slice_width * sidecar.slice_spacing if has_gaps else None,
        "SpacingBetweenSlices": sidecar.slice_spacing if has_gaps else None,
        "EchoTime": sidecar.echo_time or None,
        **sidecar.passed_on,
        "JoinedRuns": [
            {
                "Name": run.name,
                "Volumes": run.n_volumes,
                **_as_keys(run.sidecar),
                "GridPose": run.grid_pose.tolist(),
            }
            for run in sidecar.runs
        ]
        or None,
    }
    return {key: value for key, value in content.items() if value is not None}


def _direction(value: Any, slice_axis: int | None = None) -> tuple[int, int]:
    """Return an axis, which must not be that of the slices, and 1 or -1."""
    if not (match := _DIRECTION.fullmatch(str(value).strip().lower())):
        raise InputError(f"is {value!r:.40}, not i, j or k with an optional minus")
    if (axis := (AXES + "xyz").index(match[1]) % 3) == slice_axis:
        raise InputError("lies along the slice axis (was the image reoriented?)")
    return axis, -1 if "-" in match[0] else 1


def _slice_times(value: Any, axis: int | None, order: int, shape: tuple[int, ...]) -> tuple[int, np.ndarray]:
    """Return the slice axis and the times. Unnamed, it is k, unless their number fits only one other."""
    times = _numbers(value)[::order]
    if axis is None:
        axis = shape.index(len(times)) if shape.count(len(times)) == 1 else 2
    if len(times) != shape[axis]:
        slices = f"{shape[axis]} slices along {AXES[axis]}"
        raise InputError(f"has {len(times)} entries, but the image has {slices}")
    if len(times) > 1 and np.ptp(times) == 0:
        raise InputError("gives every slice the same time")
    if times.max() > _LONGEST_VOLUME * 1000:
        raise InputError(f"reaches {times.max():g}, too long for seconds or milliseconds")
    return axis, times / 1000 if times.max() > _LONGEST_VOLUME else times


def _multiband(value: Any, slice_counts: Sequence[int]) -> int:
    """Return the factor, which must fit one of the numbers of slices that the image may have."""
    factor, *others = _numbers(value)
    if others or factor < 1 or not factor.is_integer():
        raise InputError("is not a whole number of at least 1")
    if slice_counts and not any(fits_multiband(int(factor), count) for count in slice_counts):
        slices = " or ".join(map(str, dict.fromkeys(slice_counts)))
        raise InputError(f"is {factor:g}, which does not divide {slices} slices into groups")
    return int(factor)


def _numbers(value: Any) -> np.ndarray:
    with suppress(TypeError, ValueError, OverflowError):
        if np.isfinite(numbers := np.array(value, float).ravel()).all() and numbers.min() >= 0:
            return numbers
    raise InputError("holds something other than numbers of zero or more")
