"""Every file that one scan's results are made from."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.io.digests import sha256
from restore_nipype.io.files import find_beside, open_input
from restore_nipype.io.reading.field_files import FieldImage, with_partners
from restore_nipype.io.reading.field_images import B_VALUES
from restore_nipype.io.reading.gradient_tables import find_tables
from restore_nipype.io.reading.manifest import STORED_PARTS, read_manifest
from restore_nipype.io.reading.numbers import read_numbers
from restore_nipype.io.reading.sidecar import find_sidecar, merge_sidecars

_OptionalPath = str | Path | None
ROLES: tuple[str, ...] = ("dwi", "bval", "bvec", "mask", "sigma", "sidecar", "fieldmap", "fieldmap_companion")
ROLES += (*(f"stored_{name}" for name in STORED_PARTS), "anatomical")


@dataclass(frozen=True)
class HashedInput:
    role: str
    path: str
    sha256: str


@dataclass(frozen=True)
class RunFiles:
    """Absolute paths, with links left as links. Of the ``sidecars``, a later one overrides an earlier."""

    dwi: Path
    bval: Path
    bvec: Path
    sidecars: tuple[Path, ...] = ()


@dataclass(frozen=True)
class FieldFiles:
    """An image that may serve to estimate a field. ``descriptions`` are its sidecars and b-values."""

    image: Path
    descriptions: tuple[Path, ...] = ()

    def read(self) -> FieldImage:
        content = merge_sidecars([path for path in self.descriptions if path.suffix.lower() == ".json"])
        for table in (path for path in self.descriptions if path.suffix.lower() != ".json"):
            content[B_VALUES] = np.nan_to_num(read_numbers(table), nan=1e9).ravel().tolist()
        return FieldImage(self.image, content)


@dataclass(frozen=True)
class ScanFiles:
    """``field_origin`` says how the field maps were found, unless the user named them."""

    runs: tuple[RunFiles, ...]
    mask: Path | None = None
    sigma: Path | None = None
    fieldmaps: tuple[FieldFiles, ...] = ()
    field_origin: str = ""
    stored: tuple[tuple[str, Path], ...] = ()  # by role, what an earlier run stored with the series
    anatomical: Path | None = None

    @property
    def dwi(self) -> Path:
        """The first run's series, by which messages name the scan."""
        return self.runs[0].dwi

    def by_role(self) -> Iterator[tuple[str, Path]]:
        """Yield each image before the files that go with it."""
        for run in self.runs:
            shared = (self.mask, self.sigma) if run is self.runs[0] else ()
            single = zip(ROLES, (run.dwi, run.bval, run.bvec, *shared), strict=False)
            yield from ((role, path) for role, path in single if path)
            yield from (("sidecar", path) for path in run.sidecars)
        yield from self.stored
        if self.anatomical:
            yield "anatomical", self.anatomical
        for each in self.fieldmaps:
            yield "fieldmap", each.image
            yield from (("fieldmap_companion", path) for path in each.descriptions)

    def hashed(self) -> list[HashedInput]:
        return [HashedInput(role, str(path), sha256(path)) for role, path in self.by_role()]


def files_by_role(files: Sequence[tuple[str, Path]], field_origin: str = "") -> ScanFiles:
    """Invert `ScanFiles.by_role`."""
    groups: list[dict[str, list[Path]]] = []
    for role, path in files:
        if role in ("dwi", "fieldmap") or not groups:
            groups.append(defaultdict(list))
        groups[-1][role].append(path)
    runs = [
        find_run_files(each["dwi"][0], each["bval"][0], bvec=each["bvec"][0], sidecars=each["sidecar"])
        for each in groups
        if each["dwi"]
    ]
    fields = [
        FieldFiles(each["fieldmap"][0], tuple(each["fieldmap_companion"]))
        for each in groups
        if each["fieldmap"]
    ]
    mask, sigma = (next(iter(groups[0][role]), None) for role in ("mask", "sigma"))
    anatomical = next((path for role, path in files if role == "anatomical"), None)
    return scan_files(runs, mask, sigma, fields, field_origin, anatomical)


def find_run_files(
    dwi: str | Path,
    bval: _OptionalPath = None,
    bvec: _OptionalPath = None,
    sidecars: Sequence[str | Path] | None = None,
) -> RunFiles:
    """Add what lies beside the image to what is given, and check that each file can be read."""
    dwi = _readable(dwi)
    if sidecars is None:
        sidecars = [path for path in [find_sidecar(dwi)] if path]
    bval, bvec = find_tables(dwi, bval, bvec)
    return RunFiles(dwi, _readable(bval), _readable(bvec), tuple(map(_readable, sidecars)))


def find_runs(series: Sequence[Any], **files: Sequence[Any] | None) -> list[RunFiles]:
    """Find several runs' files. ``bval``, ``bvec`` and ``sidecars`` have an entry for each run, or none."""
    for name, given in files.items():
        if given and len(given) != len(series):
            raise InputError(
                f"There are {len(series)} series, but {len(given)} given for {name}. Give one for each, or "
                "none."
            )
    return [
        find_run_files(dwi, **{name: given[n] for name, given in files.items() if given})
        for n, dwi in enumerate(series)
    ]


def find_field_files(images: Sequence[str | Path]) -> list[FieldFiles]:
    """Add the magnitudes, sidecars and b-values that lie beside the images."""
    found = with_partners([_readable(image) for image in images])
    beside = [[find_sidecar(image), find_beside(image, [".bval", ".bvals"])] for image in found]
    return [FieldFiles(image, tuple(filter(None, each))) for image, each in zip(found, beside, strict=True)]


def scan_files(
    runs: Sequence[RunFiles],
    mask: _OptionalPath = None,
    sigma: _OptionalPath = None,
    fieldmaps: Sequence[FieldFiles] = (),
    field_origin: str = "",
    anatomical: _OptionalPath = None,
) -> ScanFiles:
    """Check that the further files can be read."""
    for path in (path for each in fieldmaps for path in (each.image, *each.descriptions)):
        _readable(path)
    mask, sigma, anatomical = (_readable(path) if path else None for path in (mask, sigma, anatomical))
    manifest = read_manifest(runs[0].dwi, runs[0].bvec)
    parts = manifest.parts if manifest.is_stored and len(runs) == 1 else {}
    roles = {f"stored_{name.removeprefix('earlier_')}": path for name, path in parts.items()}
    stored = tuple((role, _readable(path)) for role, path in roles.items() if path)
    return ScanFiles(tuple(runs), mask, sigma, tuple(fieldmaps), field_origin, stored, anatomical)


def _readable(path: str | Path) -> Path:
    with open_input(path):
        return Path(path).absolute()
