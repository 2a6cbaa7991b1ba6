"""What goes with a series that we wrote, and where it is.

The header of such a series says whether it has weights and an error scale, so that their loss is noticed
wherever it is copied. Among named results, its sidecar names them and the other companions.
"""

import hashlib
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from restore_nipype.core.errors import DataWarning, InputError
from restore_nipype.io.files import find_beside, image_stem
from restore_nipype.io.reading.bids_names import bids_prefix, output_prefix
from restore_nipype.io.reading.nifti import open_image, write_description
from restore_nipype.io.reading.sidecar import find_sidecar, read_keys

COMPANIONS_KEY, VOXELS_KEY, DENOISED_KEY = "Companions", "VoxelsSHA256", "Denoised"  # of the sidecar
COMPANIONS = ("weights", "error_scale", "sigma", "mask", "outliers", "qc")
_MARK = "restore-nipype:"
_TAGS = {"weights": " +weights", "error_scale": " +scale"}


def _description(series: Path) -> str:
    """Return the header's description if we wrote it. An unreadable file is left for its reader to name."""
    with (
        suppress(InputError),
        warnings.catch_warnings(action="ignore", category=DataWarning),
        open_image(series) as image,
    ):
        return image.description if image.description.startswith(_MARK) else ""
    return ""


def _sidecar(series: Path) -> dict[str, Any]:
    with suppress(InputError):
        return read_keys(find_sidecar(series))
    return {}


def _named(series: Path) -> dict[str, Any]:
    names = _sidecar(series).get(COMPANIONS_KEY)
    return names if isinstance(names, dict) else {}


def is_ours(series: Path) -> bool:
    """Tell whether a stage wrote a series, as far as its header says: a tool may have kept that."""
    return bool(_description(series))


def is_stored(series: Path) -> bool:
    """Tell whether a series is among the named results of a run, by any release."""
    is_named = image_stem(series).endswith("desc-preproc_dwi")
    return "SourceVolumes" in _sidecar(series) or (is_named and is_ours(series))


def default_prefix(*series: str | Path) -> str:
    """Return how the outputs' names begin. The ``desc`` of our own series makes way for theirs."""
    paths = [Path(each) for each in series]
    return bids_prefix(*paths) if is_stored(paths[0]) else output_prefix(*paths)


def needed_companions(series: Path) -> set[str]:
    """Return those of ``weights`` and ``error_scale`` without which a series' error bars are wrong."""
    description = _description(series)
    needed = {name for name, tag in _TAGS.items() if tag in description or name in _named(series)}
    if is_stored(series) and COMPANIONS_KEY not in _sidecar(series):  # an earlier release stored none
        return needed or set(_TAGS)
    return needed


def mark_companions(series: Path, names: set[str]) -> None:
    """Say in the header of a series just written which companions it needs."""
    if tags := "".join(tag for name, tag in _TAGS.items() if name in names):
        start, comma, rest = (_description(series) or _MARK).partition(",")
        write_description(series, start + tags + comma + rest)


def stored_companions(series: Path) -> dict[str, Path]:
    """Return the files beside a stored series that its sidecar names; none if a needed one is missing."""
    paths = {
        name: series.parent / Path(file).name
        for name, file in _named(series).items()
        if name in COMPANIONS and isinstance(file, str)
    }
    found = {name: path for name, path in paths.items() if path.is_file()}
    return found if found and is_ours(series) and needed_companions(series) <= found.keys() else {}


def is_denoised(series: Path) -> bool:
    return _sidecar(series).get(DENOISED_KEY) is True


def replaced_series(series: Path, bvec: Path) -> Path | None:
    """Return the series of ours that a table was written for, if another tool's has taken its place."""
    original = find_beside(bvec.with_suffix(".nii"), [".nii", ".nii.gz"])
    if not original or not original.is_file() or original.samefile(series) or not is_ours(original):
        return None
    return None if is_ours(series) and find_beside(series, [".bvec"]) else original


def voxels_sha256(series: Path) -> str:
    """Return a digest of the stored voxels alone, which compression and the header leave as it is."""
    with warnings.catch_warnings(action="ignore", category=DataWarning), open_image(series) as image:
        image.stream.seek(image.offset)
        return hashlib.file_digest(image.stream, "sha256").hexdigest()
