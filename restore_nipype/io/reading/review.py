"""The review table: what a person decided about each scan."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Literal, cast, get_args

from restore_nipype.core.errors import InputError
from restore_nipype.io.digests import sha256
from restore_nipype.io.files import naming
from restore_nipype.io.reading.nifti import MAX_VOLUMES
from restore_nipype.io.reading.sheets import SheetRow, column_key, read_sheet

COLUMNS = ("scan", "decision", "reason", "exclude_volumes", "mask")
Decision = Literal["include", "exclude", ""]
Status = Literal["analysed", "excluded", "unusable", "pending", "failed"]
_RANGE = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?", re.ASCII)
_DASH = re.compile(r"\s*[-\u2010-\u2015\u2212]\s*")


@dataclass(frozen=True)
class ScanReview:
    """``exclude_volumes`` count from 0 in the acquired series, through all its runs. ``mask`` is absolute."""

    decision: Decision = ""
    reason: str = ""
    exclude_volumes: tuple[int, ...] = ()
    mask: str = ""

    @property
    def decides(self) -> bool:
        return bool(self.decision or self.exclude_volumes or self.mask)

    def status(self, verdict: str | None, is_pending: bool = False) -> Status:
        """Say what becomes of a scan with this verdict, or with none. Only ``analysed`` enters the study."""
        if self.decision == "exclude":
            return "excluded"
        if verdict is None or is_pending:
            return "pending" if is_pending else "failed"
        return "unusable" if verdict == "unusable" and self.decision != "include" else "analysed"


@dataclass(frozen=True)
class Review:
    """The scans that someone judged, by name, and the table that said so."""

    scans: dict[str, ScanReview] = field(default_factory=dict)
    path: str = ""
    sha256: str = ""

    def of(self, scan: str) -> ScanReview:
        return self.scans.get(scan, ScanReview())

    def excluded(self) -> dict[str, str]:
        """Return the scans that no analysis of the study may use, each with its reason."""
        return {name: each.reason for name, each in self.scans.items() if each.decision == "exclude"}

    def check_names(self, known: Collection[str]) -> None:
        for name in (name for name in self.scans if name not in known):
            (nearest,) = get_close_matches(name, known, 1, 0)
            raise InputError(
                f"{self.path}: the study has no scan called {name}. Did you mean {nearest}? Correct the name "
                "or remove its row, and give the table with --review."
            )


def read_review(path: Path) -> Review:
    """Other columns than ours are the lab's own, unless they look like ours misspelt."""
    scans: dict[str, ScanReview] = {}
    rows = read_sheet(path, "scan")
    keys = Counter(column_key(heading) for row in rows[:1] for heading in row.cells)
    for key in (key for key in COLUMNS if keys[key] > 1):
        raise InputError(f"{path}: two columns are called {key}. Keep one.")
    for key in sorted(keys.keys() - set(COLUMNS)):
        if meant := get_close_matches(key, COLUMNS - keys.keys(), 1, 0.65):
            raise InputError(
                f"{path}: is the column {key} meant to be {meant[0]}? Call it that, or otherwise."
            )
    if "decision" not in keys:
        _check_decides(path, rows)
    for line, given in rows:
        cells = dict.fromkeys(COLUMNS, "") | {column_key(heading): text for heading, text in given.items()}
        name, decision, mask = cells["scan"], cells["decision"].lower(), cells["mask"].replace("\\", "/")
        with naming(f"{path}, line {line}"):
            if not name:
                raise InputError("this row names no scan. Fill in its name, or remove it.")
            if name in scans:
                raise InputError(f"{name} has a row already. Make one of the two.")
            if decision not in get_args(Decision):
                raise InputError(
                    f"the decision cannot be {decision!r:.40}. Write include, exclude or nothing."
                )
            volumes = _parse_volumes(cells["exclude_volumes"])
        scans[name] = ScanReview(
            cast(Decision, decision), cells["reason"], volumes, mask and str(path.absolute().parent / mask)
        )
    return Review(scans, str(path.absolute()), sha256(path))


def _check_decides(path: Path, rows: Sequence[SheetRow]) -> None:
    """Decisions under a heading of the lab's own would be passed over, and the stored ones withdrawn."""
    filled = [{column_key(heading) for heading, text in row.cells.items() if text} for row in rows]
    if any(keys - {"scan"} and keys.isdisjoint(("exclude_volumes", "mask")) for keys in filled):
        raise InputError(
            f"{path}: it has no column decision, so it would exclude no scan. Add that column, with include, "
            "exclude or nothing. To withdraw all decisions, give only the headings."
        )


def _parse_volumes(text: str) -> tuple[int, ...]:
    volumes: set[int] = set()
    for part in filter(None, re.split(r"[,;\s]+", _DASH.sub("-", text))):
        match = _RANGE.fullmatch(part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
        if not first <= last < MAX_VOLUMES:
            raise InputError(
                f"exclude_volumes cannot be {text!r:.40}. Write numbers from 0, such as 3, 7-9. If a "
                "spreadsheet made a date or a decimal of them, format the column as text."
            )
        volumes.update(range(first, last + 1))
    return tuple(sorted(volumes))
