"""One series through dcm2niix. What it writes still identifies the patient, and stays in a scratch folder."""

import math
import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import dcm2niix
import nibabel as nib
import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.io.dicom.export import File, Series
from restore_nipype.io.dicom.recognise import open_unpacked
from restore_nipype.io.reading.numbers import read_numbers
from restore_nipype.io.reading.readout import positive
from restore_nipype.io.reading.sidecar import image_type, read_keys

# No defaults from the user's ~/.dcm2nii.ini; the files from a list; no compression.
_OPTIONS = ("-g", "i", "-s", "y", "-z", "n", "-f", "image", "-o", ".", "files.txt")
_PLAIN_PATH = re.compile(r"[ -~]{1,400}[!-~]")  # which its list of files can hold
_FILES_USED = re.compile(
    r"^(?:Convert (\d+) DICOM as|(?:Warning: )?(\d+) images have identical)", re.MULTILINE
)
_CUT_SHORT = "a file is cut short"
_UNEVEN = "its volumes differ in their number of slices"
_UNREADABLE = "dcm2niix cannot read its voxels"
_NOWHERE = "its headers do not say where its slices lie"
_COMPLAINTS = {
    "not large enough": _CUT_SHORT,
    "not divisible": _UNEVEN,
    "Interslice distance varies": "its slices are unevenly spaced, as when some are missing",
    "Bogus spatial matrix": _NOWHERE,
}
CURES = {  # where the same export again may not help
    _UNEVEN: "Export it again or, if the scan was stopped within a volume, take out that volume's files",
    _UNREADABLE: "Export it again, as standard DICOM files without compression",
    _NOWHERE: "Export it again with its private tags, which anonymisers remove",
}


@dataclass(frozen=True, eq=False)
class Converted:
    """One of the images that a series gives: there is one for each echo, part and orientation."""

    series: Series
    path: Path
    keys: dict[str, Any]  # dcm2niix's sidecar
    header: nib.Nifti1Header
    bvals: np.ndarray | None
    bvecs: np.ndarray | None  # (volumes, 3)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Always four axes."""
        sizes = (*self.header.get_data_shape(), 1, 1)
        return (*sizes[:3], math.prod(sizes[3:]))

    @cached_property
    def affine(self) -> np.ndarray:
        return np.asarray(self.header.get_best_affine())

    @cached_property
    def types(self) -> set[str]:
        return image_type(self.keys)

    def number(self, key: str) -> float:
        return positive(self.keys, key)

    def text(self, *keys: str) -> str:
        return " ".join(str(self.keys.get(key, "")) for key in keys)

    def volumes(self) -> np.ndarray:
        """Return the stored values, a row for each volume."""
        shape = self.shape[3], math.prod(self.shape[:3])
        return np.memmap(self.path, self.header.get_data_dtype(), "r", self.header.get_data_offset(), shape)


def convert(series: Series, scratch: Path) -> tuple[list[Converted], str]:
    """Return the images, and why they are not the whole series, if they are not."""
    scratch.mkdir()
    if not all(file.size for file in series.files):
        return [], _CUT_SHORT
    paths = (_plain_file(file, scratch / f"{number}.dcm") for number, file in enumerate(series.files))
    (scratch / _OPTIONS[-1]).write_text("".join(f"{path}\n" for path in paths))
    # Its messages quote paths and headers, so none is passed on.
    done = subprocess.run(
        [dcm2niix.bin, *_OPTIONS], cwd=scratch, stdin=subprocess.DEVNULL, capture_output=True
    )
    said = (done.stdout + done.stderr).decode("latin-1")
    try:
        images = [_read(series, path.with_suffix(".nii")) for path in sorted(scratch.glob("*.json"))]
    except (InputError, OSError):
        return [], "what dcm2niix made of it cannot be read"
    fault = next((cause for phrase, cause in _COMPLAINTS.items() if phrase in said), "")
    n_used = sum(int(used or copies) for used, copies in _FILES_USED.findall(said))
    if not fault and n_used < len(series.files):
        fault = (
            f"dcm2niix could use only {n_used} of its {len(series.files)} files" if n_used else _UNREADABLE
        )
    if not fault and (done.returncode or not images):
        fault = f"dcm2niix failed on it, with status {done.returncode}"
    return images, fault


def _plain_file(file: File, copy: Path) -> str:
    """Return a path by which dcm2niix can read the file."""
    if not file.is_gzipped and _PLAIN_PATH.fullmatch(file.path):
        return file.path
    with open_unpacked(file.path) as source, copy.open("wb") as target:
        shutil.copyfileobj(source, target)
    return copy.name


def _read(series: Series, path: Path) -> Converted:
    with path.open("rb") as stream:
        header = nib.Nifti1Header(stream.read(nib.Nifti1Header.sizeof_hdr), check=False)
    size = math.prod(header.get_data_shape()) * header.get_data_dtype().itemsize
    if path.stat().st_size < header.get_data_offset() + size:
        raise InputError("it is cut short")
    tables = [path.with_suffix(ending) for ending in (".bval", ".bvec")]
    bvals, bvecs = None, None
    if all(map(os.path.exists, tables)):
        bvals, bvecs = read_numbers(tables[0]).ravel(), read_numbers(tables[1]).T
        if bvecs.shape != (len(bvals), 3) or len(bvals) != math.prod(header.get_data_shape()[3:]):
            raise InputError("its tables do not fit it")
    return Converted(series, path, read_keys(path.with_suffix(".json")), header, bvals, bvecs)
