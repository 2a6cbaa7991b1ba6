"""The dataset that imports add to, and what is kept beside it. No file in it is ever replaced.

Beside it lie the key, ``<name>_names.tsv``, and the folder ``<name>_import``, which has a record of each
visit, a table of each import and the scratch files. All that identifies anyone is in those two.

A visit's files are made in the scratch folder. One rename then commits them, and they are copied in. An
import that finds committed files copies them in before all else, so a visit arrives whole or not at all.
"""

import csv
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from io import StringIO
from itertools import count
from pathlib import Path
from typing import Any

import msgspec

from restore_nipype import __version__
from restore_nipype.core.errors import InputError
from restore_nipype.io.dicom.names import read_names
from restore_nipype.io.files import open_output
from restore_nipype.io.formats import Format
from restore_nipype.io.locks import locked
from restore_nipype.io.reading.sheets import column_key, read_sheet
from restore_nipype.io.reading.sidecar import read_keys
from restore_nipype.io.tables import as_cell, write_rows
from restore_nipype.io.text import read_json, read_text, write_json, write_text

IMAGE = ".nii.gz"
VISIT = Format(1, "the record of an imported visit", "Restore it from a backup.", "restore-nipype import")
_GENERATOR = "restore-nipype import"
_AGES = {
    "age": {"Description": "Time from birth to the scan; 89 stands for any higher age", "Units": "year"},
    "age_days": {
        "Description": "The same for children under two, not corrected for prematurity",
        "Units": "day",
    },
}
_README = """This dataset was converted from DICOM by `restore-nipype import`, with dcm2niix.

Names, hospital numbers, dates and times were left out. Nothing was defaced: anatomical images show a face.
"""


@dataclass
class ImageRecord:
    """What a later import needs to know of an image."""

    stem: str  # from the dataset's root
    kind: str
    digest: str  # of the voxels
    shape: list[int]
    voxel_sizes: list[float]
    direction: str  # of phase encoding, such as AP; empty unless the scanner recorded it
    shim: str
    time: str
    types: list[str]


@dataclass
class SeriesRecord:
    uid: str
    number: int
    n_files: int
    frame_uid: str
    body_part: str
    images: list[ImageRecord] = field(default_factory=list)


@dataclass
class Person:
    """Who a visit was of. ``name`` and ``birth`` are digests, which only tell whether two visits agree."""

    patient_id: str
    name: str
    birth: str
    sex: str


@dataclass
class VisitRecord:
    participant: str
    session: str
    person: Person
    study_uids: list[str]
    date: str
    age: float | None
    age_days: int | None
    series: list[SeriesRecord] = field(default_factory=list)

    @property
    def folder(self) -> Path:
        return Path(self.participant, self.session)


class ImportedDataset:
    def __init__(self, root: Path) -> None:
        self.root = root.resolve()
        self.key = Path(f"{self.root}_names.tsv")
        self.records = Path(f"{self.root}_import")
        self.scratch = self.records / ".scratch"
        self._committed = self.records / ".committed"

    def check(self, export: Path, names: Path | None) -> None:
        """Refuse places at which the export would be written to, or the key would be given away."""
        if any(path.resolve().is_relative_to(export.resolve()) for path in (self.root, self.records)):
            raise InputError(
                f"{self.root}: this lies in the export, which is never written to. Put it outside."
            )
        if names and names.resolve().is_relative_to(self.root):
            raise InputError(
                f"{names}: this table identifies patients, and lies in the dataset. Move it out."
            )
        if outer := [each for each in self.root.parents if (each / "dataset_description.json").exists()]:
            raise InputError(
                f"{self.root}: the key to the patients is written beside this folder, and would lie in the "
                f"dataset {outer[0]}. Give that dataset itself, or a folder outside it."
            )
        if self.root.exists() and not self.root.is_dir():
            raise InputError(f"{self.root}: this is a file. Give a folder for the dataset.")
        path = self.root / "dataset_description.json"
        description = read_keys(path if path.exists() else None)
        if description.get("DatasetType") == "derivative":
            raise InputError(
                f"{self.root}: this folder holds results. Give the raw dataset, or a new folder."
            )
        has_records = self._committed.exists() or any(self.records.glob("sub-*.json"))
        if _GENERATOR in str(description.get("GeneratedBy")) and not has_records:
            raise InputError(
                f"{self.root}: an earlier import made this dataset, but {self.records} is not beside it, so "
                f"its patients would be numbered again. Put that folder and {self.key.name} back, under "
                "these names, or import into a new folder."
            )

    @contextmanager
    def opened(self, on_wait: Callable[[], None]) -> Iterator[None]:
        self.records.mkdir(parents=True, exist_ok=True)
        with locked(self.records / ".lock", on_wait):
            try:
                self.clear_scratch()  # left by an import that was killed
                self._copy_in()
                yield
            finally:
                shutil.rmtree(self.scratch, ignore_errors=True)

    def clear_scratch(self) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir(mode=0o700)

    def visits(self) -> list[VisitRecord]:
        return [VISIT.read(path, VisitRecord) for path in sorted(self.records.glob("sub-*.json"))]

    def names(self) -> dict[str, str]:
        return read_names(self.key) if os.path.lexists(self.key) else {}

    def add_name(self, visit: VisitRecord) -> None:
        _add_row(self.key, {"patient_id": visit.person.patient_id, "participant_id": visit.participant})

    def participants(self) -> set[str]:
        """Return those that the dataset has or lists, whoever put them there."""
        table = self.root / "participants.tsv"
        listed = _identifiers(table, "participant_id") if table.exists() else set()
        return listed | {path.name for path in self.root.glob("sub-*")}

    def has_age(self, visit: VisitRecord) -> bool:
        """A user may have entered it."""
        with suppress(InputError):
            rows = read_sheet(self._sessions(visit), "session_id")
            return any(cells["session_id"] == visit.session and cells.get("age") for _, cells in rows)
        return False

    def has_image(self, stem: str) -> bool:
        return any(os.path.lexists(self.root / f"{stem}{ending}") for ending in (IMAGE, ".nii"))

    def sidecar(self, stem: str) -> dict[str, Any]:
        """Return an image's keys as they are now, with whatever its user has added."""
        with suppress(InputError):
            return read_keys(self.root / f"{stem}.json")
        return {}

    def staged(self, stem: str) -> Path:
        """Return where to write a file of the visit that is next committed."""
        path = self.scratch / "visit" / "files" / stem
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def commit(self, visit: VisitRecord, links: Mapping[str, Sequence[str]]) -> None:
        """Add the staged files. ``links`` are further entries for the IntendedFor of earlier field maps."""
        staging = self.scratch / "visit"
        VISIT.write(staging / "record.json", msgspec.to_builtins(visit))
        write_json(staging / "links.json", links)
        staging.rename(self._committed)
        self._copy_in()

    def write_table(self, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> Path:
        paths = (self.records / f"series-{number:03}.tsv" for number in count(1))
        return write_rows(next(path for path in paths if not os.path.lexists(path)), headings, rows)

    def _copy_in(self) -> None:
        """Each step may be done twice."""
        if (record := self._committed / "record.json").exists():
            visit = VISIT.read(record, VisitRecord)
            self._add_rows(visit)
            files = self._committed / "files"
            # Images come last, so that a command that runs meanwhile finds each with its tables.
            for source in sorted(files.glob("*/*/*/*"), key=lambda path: path.name.endswith(IMAGE)):
                _copy(source, self.root / source.relative_to(files))
            for stem, added in read_json(self._committed / "links.json").items():
                if keys := self.sidecar(stem):
                    before = keys.get("IntendedFor") or []
                    links = dict.fromkeys([*(before if isinstance(before, list) else [before]), *added])
                    write_json(self.root / f"{stem}.json", keys | {"IntendedFor": list(links)})
            record.replace(self.records / f"{visit.participant}_{visit.session}.json")
        shutil.rmtree(self._committed, ignore_errors=True)

    def _add_rows(self, visit: VisitRecord) -> None:
        (self.root / visit.participant).mkdir(parents=True, exist_ok=True)
        if not os.path.lexists(path := self.root / "dataset_description.json"):
            if not any(self.root.glob("README*")):
                write_text(self.root / "README", _README)
            made_by = [{"Name": _GENERATOR, "Version": __version__}]
            content = {"Name": "Diffusion MRI study", "BIDSVersion": "1.10.0", "DatasetType": "raw"}
            write_json(path, content | {"GeneratedBy": made_by})
        if not os.path.lexists(self.root / "sessions.json"):
            write_json(self.root / "sessions.json", _AGES)
        self.add_name(visit)
        _add_row(
            self.root / "participants.tsv", {"participant_id": visit.participant, "sex": visit.person.sex}
        )
        ages = {"session_id": visit.session, "age": visit.age, "age_days": visit.age_days}
        _add_row(self._sessions(visit), ages)

    def _sessions(self, visit: VisitRecord) -> Path:
        return self.root / visit.participant / f"{visit.participant}_sessions.tsv"


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    for partial in target.parent.glob(f".{'[0-9a-f]' * 32}.partial"):  # of a copy that was killed
        partial.unlink()
    if not os.path.lexists(target):
        with source.open("rb") as original, open_output(target) as copy:
            shutil.copyfileobj(original, copy)


def _identifiers(table: Path, key: str) -> set[str]:
    return {row.cells[key] for row in read_sheet(table, key)}


def _add_row(table: Path, row: Mapping[str, Any]) -> None:
    """Add a row unless its first cell is there, and keep the columns and rows that a user has added."""
    key, identifier = next(iter(row.items()))
    if not os.path.lexists(table):
        write_rows(table, list(row), [])
    if identifier in _identifiers(table, key):
        return
    text = read_text(table)
    headings, delimiter = next(
        (headings, delimiter)
        for line in text.splitlines()
        for delimiter in "\t;,|"
        if key in (headings := list(map(column_key, line.split(delimiter))))
    )
    cells = [row.get(heading) for heading in headings]
    line = StringIO()
    csv.writer(line, delimiter=delimiter, lineterminator="\n").writerow(
        as_cell(None if cell == "" else cell) for cell in cells
    )
    mode = table.stat().st_mode  # the key may be for its owner's eyes only
    write_text(table.resolve(), text.removesuffix("\n") + "\n" + line.getvalue()).chmod(mode)
