"""What a BIDS sidecar says about how the slices were acquired.

Every key is optional and the stages work without it, so a key that cannot be right is set aside with a
warning rather than stopping the run.
"""

import math
import re
from collections.abc import Sequence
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
_AXES = "ijk"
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
    keys = _Keys(path, content)
    slice_axis = keys.axis("SliceEncodingDirection")
    slice_axis, times = keys.slice_times(
        grid.header.dim_info[2] if slice_axis is None else slice_axis, grid.shape
    )
    counts = grid.shape if slice_axis is None else [grid.shape[slice_axis]]
    # Slice times say which slices are simultaneous, even where the last group is not full.
    multiband = keys.multiband(counts if times is None else [])
    phase_axis = keys.phase_axis(slice_axis)
    direction = encoding_keys(content).get("PhaseEncodingDirection", "")
    is_signed = phase_axis is not None and direction[:1] == _AXES[phase_axis]
    thickness, spacing = (positive(content, key) for key in ("SliceThickness", "SpacingBetweenSlices"))
    return Sidecar(
        phase_axis,
        slice_axis,
        times,
        multiband,
        is_signed * (-1 if "-" in direction else 1),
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
        if match := _DIRECTION.fullmatch(str(content.get(key)).strip().lower()):
            keys[key] = _AXES[(_AXES + "xyz").index(match[1]) % 3] + "-" * ("-" in match[0])
    for key in ("TotalReadoutTime", "EffectiveEchoSpacing"):
        with suppress(TypeError, ValueError, OverflowError):
            if 0 < (seconds := float(content.get(key, 0))) < math.inf:
                keys[key] = seconds
    return keys


def write_sidecar(path: Path, sidecar: Sidecar, **more: Any) -> Path:
    return write_json(path, _as_keys(sidecar) | known_keys(more))


def _as_keys(sidecar: Sidecar) -> dict[str, Any]:
    axis = None if sidecar.phase_axis is None else _AXES[sidecar.phase_axis]
    has_gaps = sidecar.slice_width < 1
    content = {
        "PhaseEncodingAxis": axis,
        "PhaseEncodingDirection": f"{axis}{'-' * (sidecar.polarity < 0)}" if sidecar.polarity else None,
        f"{'Estimated' * sidecar.is_readout_estimated}TotalReadoutTime": sidecar.readout_time or None,
        "SliceEncodingDirection": None if sidecar.slice_axis is None else _AXES[sidecar.slice_axis],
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


class _Keys:
    """A sidecar's keys, each read as None where it is absent or unusable."""

    def __init__(self, path: Path, content: dict[str, Any]) -> None:
        self._path = path
        self._content = content

    def axis(self, key: str) -> int | None:
        if key not in self._content:
            return None
        if match := _DIRECTION.fullmatch(str(self._content[key]).strip().lower()):
            return (_AXES + "xyz").index(match[1]) % 3
        self._set_aside(key, f"is {self._content[key]!r:.40}, not i, j or k with an optional minus")
        return None

    def phase_axis(self, slice_axis: int | None) -> int | None:
        for key in ("PhaseEncodingDirection", "PhaseEncodingAxis"):
            axis = self.axis(key)
            if axis is not None and axis == slice_axis:
                self._set_aside(key, "lies along the slice axis (was the image reoriented?)")
            elif axis is not None:
                return axis
        return None

    def slice_times(self, axis: int | None, shape: tuple[int, ...]) -> tuple[int | None, np.ndarray | None]:
        """Return the slice axis, which the number of times may reveal, and the times."""
        times = self._numbers("SliceTiming")
        if times is None:
            return axis, None
        timed_axis = self._axis_with(len(times), shape) if axis is None else axis
        if len(times) != shape[timed_axis]:
            slices = f"{shape[timed_axis]} slices along {_AXES[timed_axis]}"
            self._set_aside("SliceTiming", f"has {len(times)} entries, but the image has {slices}")
            return axis, None
        if len(times) > 1 and np.ptp(times) == 0:
            self._set_aside("SliceTiming", "gives every slice the same time")
            return axis, None
        if times.max() > _LONGEST_VOLUME * 1000:
            self._set_aside("SliceTiming", f"reaches {times.max():g}, too long for seconds or milliseconds")
            return axis, None
        if "-" in str(self._content.get("SliceEncodingDirection")):
            times = times[::-1]
        return timed_axis, times / 1000 if times.max() > _LONGEST_VOLUME else times

    def _axis_with(self, n_slices: int, shape: tuple[int, ...]) -> int:
        """Return k, unless only one other axis has as many slices as there are times."""
        if shape[2] == n_slices or shape.count(n_slices) != 1:
            return 2
        axis = shape.index(n_slices)
        warn(
            f"{self._path}: SliceTiming has {n_slices} entries, which fits only axis {_AXES[axis]}, so the "
            "slices are taken to lie along it. Add SliceEncodingDirection to say where they lie.",
            "input",
        )
        return axis

    def multiband(self, slice_counts: Sequence[int]) -> int | None:
        """Return the factor, which must fit one of the numbers of slices that the image may have."""
        key = "MultibandAccelerationFactor"
        factor = self._numbers(key)
        if factor is None:
            return None
        if len(factor) != 1 or factor[0] < 1 or not factor[0].is_integer():
            self._set_aside(key, "is not a whole number of at least 1")
            return None
        if slice_counts and not any(fits_multiband(int(factor[0]), count) for count in slice_counts):
            slices = " or ".join(map(str, dict.fromkeys(slice_counts)))
            self._set_aside(key, f"is {factor[0]:g}, which does not divide {slices} slices into groups")
            return None
        return int(factor[0])

    def _numbers(self, key: str) -> np.ndarray | None:
        if key not in self._content:
            return None
        try:
            numbers = np.array(self._content[key], float).ravel()
        except (TypeError, ValueError, OverflowError):
            numbers = np.array([np.nan])
        if numbers.size and np.isfinite(numbers).all() and numbers.min() >= 0:
            return numbers
        self._set_aside(key, "holds something other than numbers of zero or more")
        return None

    def _set_aside(self, key: str, cause: str) -> None:
        warn(
            f"{self._path}: {key} {cause}, so it is not used. Correct it, or describe the scan with the "
            "acquisition settings.",
            "input",
        )
