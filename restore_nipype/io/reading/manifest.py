"""The manifest of a file that we wrote: its JSON sidecar, which names the parts that go with it.

A series' parts are its weights, error scale, sigma and outliers; a tensor's are the other maps of its fit.
The form is the same in a node's folder and among the named results of a run.
"""

import hashlib
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from restore_nipype.core.errors import DataWarning, InputError
from restore_nipype.io.files import find_beside, image_stem
from restore_nipype.io.reading.bids_names import bids_prefix, output_prefix
from restore_nipype.io.reading.nifti import open_image, read_description, write_description
from restore_nipype.io.reading.sidecar import find_sidecar, merge_sidecars
from restore_nipype.io.text import write_json

PARTS_KEY, VOXELS_KEY, DENOISED_KEY = "Companions", "VoxelsSHA256", "Denoised"
STORED_PARTS = ("weights", "error_scale", "sigma", "mask", "outliers", "qc")  # of a run's named results
OF_STORED_FIT = ("mask", "outliers", "qc")  # of those; another fit knows them as earlier_mask and so on
NO_WEIGHTS = (
    "The series was written by restore-nipype, but comes without its weights, its error scale or the sidecar "
    "that names them. So replaced values count as measurements, and the error bars are too small. Keep those "
    "files with the series, or connect weights_file and error_scale_file. Fit a corrected series with "
    "fit-only; if an earlier release made it, which stored neither, begin again from the acquired series."
)
# Without these a series' error bars are wrong. Its header names them too, in case the manifest is lost.
_IN_HEADER = {"weights": " +weights", "error_scale": " +scale"}
NEEDED_PARTS = tuple(_IN_HEADER)


@dataclass(frozen=True)
class Manifest:
    """What is known of a series besides its voxels. An acquired one has the defaults.

    Attributes:
        parts: The file of each part, or None for one that is lost.
        is_stored: Whether it is among the named results of a run, by any release.
        is_replaced: Whether another tool's series has taken the place of ours.
    """

    parts: Mapping[str, Path | None] = field(default_factory=dict)
    is_stored: bool = False
    is_denoised: bool = False
    voxels_sha256: str | None = None  # as they were stored
    is_replaced: bool = False


def read_manifest(series: Path, bvec: Path | None = None) -> Manifest:
    """Tables are connected around another tool's node, so ``bvec`` leads to the series that went into it."""
    mark, by_table = header_mark(series), bvec.with_suffix(".nii") if bvec else series
    original = find_beside(by_table, [".nii", ".nii.gz"])
    is_apart = not (mark and find_beside(series, [".bvec"]))
    if is_apart and original and original.resolve() != series.resolve() and header_mark(original):
        return _replaced(read_manifest(original))
    sidecar = find_sidecar(series) or (find_sidecar(by_table) if mark else None)
    keys = _keys(sidecar)
    is_named = image_stem(series).endswith("desc-preproc_dwi")
    is_stored = "SourceVolumes" in keys or VOXELS_KEY in keys or (is_named and bool(mark))
    needed = tuple(name for name, word in _IN_HEADER.items() if word in mark)
    if is_stored and PARTS_KEY not in keys:  # it is lost, or an earlier release kept none
        needed = needed or NEEDED_PARTS
    parts = dict.fromkeys(needed) | _parts(sidecar, keys, is_stored)
    manifest = Manifest(parts, is_stored, keys.get(DENOISED_KEY) is True, keys.get(VOXELS_KEY))
    return _replaced(manifest) if any(parts.values()) and not mark else manifest


def _replaced(ours: Manifest) -> Manifest:
    return replace(ours, parts={name: None for name in NEEDED_PARTS if name in ours.parts}, is_replaced=True)


def read_parts(path: Path) -> dict[str, Path | None]:
    """Return the parts of a file that is no series."""
    return _parts(manifest := _manifest_of(path), _keys(manifest))


def add_parts(path: Path, parts: Mapping[str, str | Path | None]) -> None:
    """Enter files in the manifest of one that has just been written. Those beside it go by name alone."""
    manifest = _manifest_of(path)
    names = {name: file and str(file).removeprefix(f"{path.parent}/") for name, file in parts.items()}
    write_json(manifest, _keys(manifest) | {PARTS_KEY: names})
    words = "".join(word for name, word in _IN_HEADER.items() if name in names)
    if words and (mark := header_mark(path)):
        write_description(path, mark.replace(" volumes", f" volumes{words}"))


def _manifest_of(path: Path) -> Path:
    return path.with_name(f"{path.stem}.parts.json" if path.suffix == ".json" else f"{image_stem(path)}.json")


def _keys(sidecar: Path | None) -> dict[str, Any]:
    with suppress(InputError):  # a stage that needs it for the acquisition says what is wrong with it
        return merge_sidecars([sidecar] if sidecar else [])
    return {}


def _parts(manifest: Path | None, keys: dict[str, Any], is_stored: bool = False) -> dict[str, Path | None]:
    if not manifest or not isinstance(names := keys.get(PARTS_KEY), dict):
        return {}
    if is_stored:  # results are shared, so they name nothing outside their folder
        names = {
            "earlier_" * (name in OF_STORED_FIT) + name: Path(str(names[name])).name
            for name in STORED_PARTS
            if name in names
        }
    paths = {name: manifest.parent / str(file or "") for name, file in names.items()}
    return {name: path if path.is_file() else None for name, path in paths.items()}


def header_mark(series: Path) -> str:
    """Return the header's description if a stage wrote it. An unreadable file is left for its reader."""
    with suppress(InputError):
        return text if (text := read_description(series)).startswith("restore-nipype:") else ""
    return ""


def default_prefix(*series: str | Path) -> str:
    """Return how the outputs' names begin. The ``desc`` of our own series makes way for theirs."""
    paths = [Path(each) for each in series]
    return bids_prefix(*paths) if read_manifest(paths[0]).is_stored else output_prefix(*paths)


def voxels_sha256(series: Path) -> str:
    """Return a digest of the stored voxels alone, which compression and the header leave as it is."""
    with warnings.catch_warnings(action="ignore", category=DataWarning), open_image(series) as image:
        image.stream.seek(image.offset)
        return hashlib.file_digest(image.stream, "sha256").hexdigest()
