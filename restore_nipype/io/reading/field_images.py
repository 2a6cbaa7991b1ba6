"""The voxels of a field map's files, in physical units."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from restore_nipype.core.errors import DataWarning, InputError, warn
from restore_nipype.core.gradients import B0_LIMIT, name_volumes
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.io.files import image_stem, naming
from restore_nipype.io.reading.field_files import HZ_PER_UNIT, FieldImage
from restore_nipype.io.reading.images import read_image, read_on_grid, write_image
from restore_nipype.io.reading.nifti import open_image
from restore_nipype.io.reading.readout import positive
from restore_nipype.io.reading.sidecar import Sidecar, find_sidecar, parse_sidecar, read_keys
from restore_nipype.io.text import write_json

B_VALUES = "BValues"  # the key under which a reference's b-values travel with its sidecar's
_RADIANS_PER_UNIT = dict.fromkeys(["rad", "radian", "radians"], 1.0) | dict.fromkeys(
    ["deg", "degree", "degrees"], np.pi / 180
)
_MOST_CYCLES = 20  # that an unwrapped phase difference spans; vendors' integers run to hundreds
_AS_BRIGHT = 0.8  # of the brightest volume; diffusion weighting leaves less from about b=200 up
_ANATOMICAL = re.compile(r"(?:^|[_.-])(T[12]w|FLAIR|PDw|MPRAGE)(?:$|[_.-])", re.IGNORECASE)
_ECHO_GAPS = (1e-4, 0.05)  # s
_FULL_RANGE = 0.9  # of a power of two, that integers must span to be taken as scaled to it
_ASSUMED = "AssumedTotalReadoutTime"


class EchoPlanarReference(NamedTuple):
    path: Path
    grid: Grid
    sidecar: Sidecar
    volumes: list[int] | None  # those at b=0; None without a table

    def read(self) -> list[np.ndarray]:
        """Return its (X, Y, Z) volumes at b=0."""
        data = _finite(read_image(self.path)[0], self.path).reshape(*self.grid.shape, -1, order="F")
        volumes = self._brightest(data) if self.volumes is None else self.volumes
        if not (found := [data[..., each].copy() for each in volumes if data[..., each].max() > 0]):
            raise InputError(f"{self.path}: no voxel is above zero. Convert or copy it again.")
        return found

    def _brightest(self, data: np.ndarray) -> list[int]:
        mean = data.mean(-1)
        levels = data[mean >= mean.mean()].mean(0)
        is_b0 = levels >= _AS_BRIGHT * levels.max()
        if not is_b0.all():
            warn(
                f"{self.path}: it has no b-values, and some volumes are dark, as if diffusion-weighted. Only "
                f"{name_volumes(np.flatnonzero(is_b0))} served as b=0. Put its .bval beside it.",
                "input",
            )
        return np.flatnonzero(is_b0).tolist()


def _finite(data: np.ndarray, path: Path) -> np.ndarray:
    """Set to zero what a tool has masked with NaN. Refuse an image that holds nothing else."""
    is_finite = np.isfinite(data)
    if not is_finite.any():
        raise InputError(f"{path}: it is empty: no voxel is a finite number. Convert or copy it again.")
    lowest, highest = data.min(where=is_finite, initial=np.inf), data.max(where=is_finite, initial=-np.inf)
    if lowest == highest:
        raise InputError(f"{path}: it is empty: a constant {lowest:g} throughout. Convert or copy it again.")
    return np.where(is_finite, data, np.float32(0))


def _check_is_distorted(image: FieldImage) -> None:
    """Taken for a reversed image, one without distortion would give half the field."""
    content = image.content
    if _ANATOMICAL.search(image_stem(image.path)) or content.get("MRAcquisitionType") == "3D":
        sign = "it is an anatomical image, by its name or its MRAcquisitionType"
    elif any(content.get(key) in (0, "0") for key in ("TotalReadoutTime", "EffectiveEchoSpacing")):
        sign = "its sidecar gives a readout time of 0"
    else:
        return
    raise InputError(
        f"{image.path}: {sign}, so it is undistorted and cannot serve as a reversed image. Give an "
        "echo-planar image of the other phase encoding, or a field map."
    )


def echo_planar_reference(image: FieldImage) -> EchoPlanarReference:
    """Read all but the voxels."""
    _check_is_distorted(image)
    with open_image(image.path) as opened:
        grid, n_volumes = opened.grid, (*opened.shape, 1)[3]
    bvals = np.array(image.content.get(B_VALUES, [0] * n_volumes), float)
    if len(bvals) != n_volumes:
        raise InputError(
            f"{image.path}: it has {n_volumes} volumes, but {len(bvals)} b-values. Correct its table."
        )
    bvals *= (
        1000 if 0.1 <= bvals.max() <= 4.5 and bvals.min() < bvals.max() / 10 and n_volumes > 6 else 1
    )  # ms/µm²
    if bvals.min() > 4 * B0_LIMIT:
        raise InputError(
            f"{image.path}: it has no b=0 volume to estimate a field from. Give a series with one."
        )
    with warnings.catch_warnings(
        action="ignore", category=DataWarning
    ):  # of its slices' times, which are not used
        sidecar = parse_sidecar(image.path, image.content, grid)
    volumes = np.flatnonzero(bvals <= max(B0_LIMIT, bvals.min())).tolist()
    return EchoPlanarReference(image.path, grid, sidecar, volumes if B_VALUES in image.content else None)


def echo_gap(images: Sequence[FieldImage], given: float) -> float:
    """Return the seconds from the first echo to the second; 0 for a map that is a field already."""
    first = images[0]
    if first.kind == "fieldmap":
        hertz_per_unit(first)
        return 0.0
    if first.kind == "phase" and len(images) != 2:
        raise InputError(f"{first.path}: a field takes the phase images of two echoes. Give just those two.")
    keys = (
        [(first, "EchoTime1"), (first, "EchoTime2")]
        if first.kind == "phasediff"
        else [(each, "EchoTime") for each in images]
    )
    for image, key in [] if given else keys:
        if not positive(image.content, key):
            raise InputError(
                f"{image.path}: its sidecar has no {key}. Add it, in seconds, or set "
                "susceptibility.echo_time_difference."
            )
    early, late = (positive(image.content, key) for image, key in keys)
    if not _ECHO_GAPS[0] <= (gap := given or abs(late - early)) <= _ECHO_GAPS[1]:
        raise InputError(
            f"{first.path}: its echoes are {gap:g} s apart ({keys[0][1]}), which cannot be. Give the "
            "times in seconds."
        )
    return gap


def hertz_per_unit(image: FieldImage) -> float:
    unit = image.units or ("hz" if image_stem(image.path).endswith("_fieldmaphz") else "")
    if unit not in HZ_PER_UNIT:
        raise InputError(f"{image.path}: its sidecar must give Units as Hz, rad/s or T. Add that key.")
    return HZ_PER_UNIT[unit]


def read_volume(image: FieldImage, grid: Grid | None = None) -> tuple[np.ndarray, Grid]:
    """Return an image's first volume, finite, and its grid; on that ``grid``, if one is given."""
    data, grid = (read_on_grid(image.path, grid), grid) if grid else read_image(image.path)
    return _finite(data[..., 0] if data.ndim > 3 else data, image.path), grid


def as_radians(phase: np.ndarray, image: FieldImage) -> np.ndarray:
    """Go by an image's Units. Without them its numbers are a vendor's, which run over one cycle."""
    low, high = float(phase.min()), float(phase.max())
    largest = max(-low, high)
    if scale := _RADIANS_PER_UNIT.get(image.units):
        if (high - low) * scale <= 2 * np.pi * _MOST_CYCLES:
            return phase * np.float32(scale)
        warn(
            f"{image.path}: its sidecar gives Units as {image.units}, but it runs from {low:g} to {high:g}. "
            "That range was taken as one cycle. Correct the key, or scale the image.",
            "input",
        )
    elif image.units not in ("", "arbitrary", "arbitrary units", "a.u.", "au"):
        raise InputError(
            f"{image.path}: its sidecar gives Units as {image.units!r:.30}, which a phase cannot be read in. "
            "Write rad or arbitrary or, for a phase difference that is a field already, Hz, rad/s or T."
        )
    if largest <= 2.01 * np.pi:
        return phase
    if low < 0 and abs(largest / (1000 * np.pi) - 1) < 0.002:
        return phase / 1000
    top = 2.0 ** np.ceil(np.log2(largest))
    if largest >= _FULL_RANGE * top or (phase == 0).mean() > 0.2:  # a masked one need not reach its ends
        return phase * (np.pi / top) if low < 0 else phase * (2 * np.pi / top) - np.pi
    return (phase - low) * (2 * np.pi / (high - low)) - np.pi


class Field(NamedTuple):
    """A field in Hz on a series' grid. ``assumed_readout`` is the time that stood in for an unknown one."""

    hertz: np.ndarray
    assumed_readout: float = 0.0


def write_field(path: Path, field: Field, grid: Grid) -> None:
    write_image(path, field.hertz.astype(np.float32), grid)
    write_json(
        path.with_suffix(".json"),
        {"Units": "Hz"} | ({_ASSUMED: field.assumed_readout} if field.assumed_readout else {}),
    )


def read_field(path: str | Path, grid: Grid) -> Field:
    image = FieldImage(Path(path), {"Units": "Hz"} | read_keys(find_sidecar(path)))
    hertz = read_on_grid(path, grid)
    with naming(path):
        if hertz.ndim != 3 or not np.isfinite(hertz).all():
            raise InputError(
                "a field must be one volume of finite numbers. Give EstimateFieldmap's fieldmap_file."
            )
    return Field(hertz * np.float32(hertz_per_unit(image)), positive(image.content, _ASSUMED))
