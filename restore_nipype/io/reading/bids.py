"""The diffusion series and field maps of a BIDS dataset."""

import os
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from restore_nipype.core.errors import DataWarning, InputError
from restore_nipype.core.gradients import B0_LIMIT, HIGHEST_BASELINE
from restore_nipype.io.dicom.recognise import refuse_dicom
from restore_nipype.io.files import image_stem
from restore_nipype.io.reading.bids_filter import BidsFilter
from restore_nipype.io.reading.bids_names import bids_prefix, entities_of, prefix_with_description
from restore_nipype.io.reading.nifti import open_image
from restore_nipype.io.reading.numbers import read_numbers
from restore_nipype.io.reading.sidecar import is_missing, merge_sidecars
from restore_nipype.io.text import read_json

DESCRIPTION = "dataset_description.json"
_DESCRIPTIONS = (".bval", ".bvec", ".json")
_SCAN_FOLDER = re.compile(r"sub-[^/]+(/ses-[^/]+)?/(?P<kind>dwi|fmap)")
_ON_THE_WAY = re.compile(r"/sub-[^/]+(/ses-[^/]+)?(/dwi|/fmap)?")
_WANTED = re.compile(
    r"([^.]*_)?(dwi|sbref|epi|phase(diff|[12])|fieldmap|magnitude[12]?)\.(nii|nii\.gz|bval|bvec|json)"
)
_NO_MAGNITUDE = (
    "this series has no magnitude image, only other parts. Add its part-mag, which is the root of the sum of "
    "the squares of part-real and part-imag."
)
_VERSIONS = ("rec", "echo", "chunk", "space", "res", "desc")
_DIRECTIONS = 6  # that a tensor needs
_SHELLS_IN_MS_PER_UM2 = (0.1, 4.5)  # scanners write b=0 as far less than this, or in steps of 5


@dataclass(frozen=True)
class BidsScan:
    """``descriptions`` are the tables and sidecars that apply to the image, the most specific last."""

    dwi: Path
    folder: Path  # from the dataset's root
    descriptions: tuple[Path, ...]
    prefix: str = ""  # of its outputs
    hidden_by: Path | None = None  # the filter that leaves it out
    fault: str = ""  # why it cannot be fitted, if its name tells

    @cached_property
    def is_b0_only(self) -> bool:
        """Tell whether this is no scan to fit, but a reference, as for reversed phase encoding.

        Converters write no tables for a few b=0 volumes. A series that cannot be read goes by its table;
        without one it counts as a scan, and fails as one.
        """
        bvals = None
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=DataWarning):
            table = self.table(".bval")
            bvals = read_numbers(table).ravel() if table else None
            if bvals is not None and not _is_unweighted(bvals):
                return False
            with open_image(self.dwi) as image:
                n_volumes = (*image.shape, 1)[3]
            return n_volumes <= _DIRECTIONS if bvals is None else n_volumes == len(bvals)
        return bvals is not None

    @cached_property
    def _sidecars(self) -> tuple[dict[str, Any], str]:
        try:
            return merge_sidecars(self.inherited(".json")), ""
        except InputError as error:
            return {}, str(error)

    @property
    def content(self) -> dict[str, Any]:
        """What its sidecars say; nothing if there is a `sidecar_fault`."""
        return self._sidecars[0]

    @property
    def sidecar_fault(self) -> str:
        """Why its sidecars cannot be read, or nothing."""
        return self._sidecars[1]

    @property
    def version(self) -> tuple[str | None, ...]:
        """The labels in which versions of one acquisition differ, ``rec`` first."""
        return tuple(map(entities_of(image_stem(self.dwi)).get, _VERSIONS))

    def texts(self, key: str) -> set[str]:
        """Return a key's value, or the items of its list, as text."""
        value = self.content.get(key)
        return {str(each) for each in (value if isinstance(value, list) else [value]) if not is_missing(each)}

    def inherited(self, extension: str) -> list[Path]:
        return [path for path in self.descriptions if path.suffix == extension]

    def table(self, extension: str) -> Path | None:
        tables = self.inherited(extension)
        if len(tables) > 1 and _specificity(tables[-2]) == _specificity(tables[-1]):
            raise InputError(f"{self.dwi}: both {tables[-2]} and {tables[-1]} apply to it. Keep only one.")
        return tables[-1] if tables else None


def _is_unweighted(bvals: np.ndarray) -> bool:
    if not bvals.size or bvals.min() < 0:
        return False
    low, high = _SHELLS_IN_MS_PER_UM2
    in_other_unit = np.count_nonzero((bvals >= low) & (bvals <= high)) >= _DIRECTIONS
    is_one_baseline = bvals.max() <= HIGHEST_BASELINE and np.ptp(bvals) <= B0_LIMIT / 2
    return bool(bvals.max() <= B0_LIMIT or is_one_baseline) and not (
        in_other_unit and bvals.min() < bvals.max() / 10
    )


def find_bids_scans(
    root: Path, participants: Sequence[str] = (), bids_filter: BidsFilter | None = None
) -> tuple[list[BidsScan], list[BidsScan]]:
    """Return the series that the filter allows, and the other images that may give them a field.

    Series that hold only b=0 volumes are among the first: see ``is_b0_only``. The others are those in fmap/,
    the single-band references, and whatever the filter leaves out, marked ``hidden_by``.
    """
    if not root.is_dir():
        raise InputError(f"{root}: no such folder. Give the root of a BIDS dataset.")
    root = root.resolve()
    labels = {label.removeprefix("sub-") for label in participants}
    found: dict[str, list[Path]] = {"dwi": [], "sbref": [], "fmap": []}
    descriptions = defaultdict(list)
    for path in _index(root, labels):
        if path.suffix in _DESCRIPTIONS:
            descriptions[path.parent].append(path)
        elif folder := _SCAN_FOLDER.fullmatch(path.parent.relative_to(root).as_posix()):
            kind = _suffix(path) if _suffix(path) in ("dwi", "sbref") else "fmap"
            found[kind] += [path] * ((folder["kind"] == "fmap") == (kind == "fmap"))
    images, references, maps = ([path for path in paths if _is_magnitude(path)] for paths in found.values())
    whole = {_less_part(path) for path in images}
    in_parts = {_less_part(path): path for path in found["dwi"] if _less_part(path) not in whole}
    images = sorted([*images, *in_parts.values()])

    def described(image: Path, prefix: str = "") -> BidsScan:
        nearby = (path for folder in image.parents for path in descriptions.get(folder, ()))
        applying = (
            path for path in nearby if _suffix(path) == _suffix(image) and _entities(path) <= _entities(image)
        )
        sidecars = tuple(sorted(applying, key=_specificity))
        fault = "" if _is_magnitude(image) else f"{image}: {_NO_MAGNITUDE}"
        return BidsScan(image, image.parent.relative_to(root), sidecars, prefix, fault=fault)

    bids_filter, prefixes = bids_filter or BidsFilter(), _prefixes(images)
    scans = [described(image, prefixes[image]) for image in images if bids_filter.dwi.matches(image)]
    filtered = f" that {bids_filter.path} allows" if bids_filter.path and images else ""
    if absent := sorted(labels - {scan.folder.parts[0].removeprefix("sub-") for scan in scans}):
        raise InputError(
            f"{root}: there is no diffusion scan of participant {', '.join(absent)}{filtered}. Check the "
            f"labels{filtered and ' and the filter'}."
        )
    if filtered and not scans:
        raise InputError(f"{root}: there is no diffusion scan{filtered}. Check its dwi entry.")
    if not scans:
        refuse_dicom([root])
        raise InputError(
            f"{root}: there is no sub-*/[ses-*/]dwi/*_dwi.nii[.gz] here. Give the root of a BIDS dataset."
        )
    others = [(image, bids_filter.fmap.matches(image)) for image in maps]
    others += [(image, bids_filter.dwi.matches(image, "dwi")) for image in references]
    others += [(image, False) for image in images if not bids_filter.dwi.matches(image)]
    return scans, [
        replace(described(image), hidden_by=None if is_allowed else bids_filter.path)
        for image, is_allowed in others
    ]


def _prefixes(images: Sequence[Path]) -> dict[Path, str]:
    """Take in the images that a filter leaves out too, so that it changes no name."""
    plain = {image: bids_prefix(image) for image in images}
    claims = Counter({image_stem(image): prefix for image, prefix in plain.items()}.values())
    return plain | {image: prefix_with_description(image) for image in images if claims[plain[image]] > 1}


def _index(root: Path, labels: set[str]) -> list[Path]:
    """List the images, tables and sidecars, down to the dwi and fmap folders."""
    if (root / DESCRIPTION).exists():
        read_json(root / DESCRIPTION, ascii_only=True)
    found, folders = [], [(str(root), "")]
    while folders:
        folder, place = folders.pop()
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.is_dir():
                    is_chosen = bool(place) or not labels or entry.name.removeprefix("sub-") in labels
                    if is_chosen and _ON_THE_WAY.fullmatch(inner := f"{place}/{entry.name}"):
                        folders.append((entry.path, inner))
                elif _WANTED.fullmatch(entry.name):
                    found.append(entry.path)
    return sorted(map(Path, found), key=lambda path: path.parts)


def _entities(path: Path) -> set[str]:
    """Go by the name alone: pybids also takes entities from the folders above the dataset."""
    return set(path.name.split("_")[:-1])


def _suffix(path: Path) -> str:
    return path.name.partition(".")[0].rpartition("_")[2]


def _is_magnitude(image: Path) -> bool:
    return all(entity == "part-mag" for entity in _entities(image) if entity.startswith("part-"))


def _less_part(image: Path) -> tuple[Path, str]:
    return image.parent, re.sub(r"_part-[^_]*", "", image_stem(image))


def _specificity(path: Path) -> tuple[int, int]:
    return len(path.parts), len(_entities(path))
