"""What participants.tsv and each subject's sessions.tsv say of a scan."""

import re
from collections import Counter
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

from restore_nipype.core.errors import InputError
from restore_nipype.io.reading.sheets import read_sheet

_Rows = dict[str, dict[str, str]]


class Mismatch(NamedTuple):
    """The rows of a table that were matched to another spelling or to nobody, and the folders without one."""

    table: Path
    respelt: dict[str, str]
    stray: list[str]
    lacking: list[str]


def identifiers(folder: Path) -> dict[str, str]:
    """Return BIDS' identifiers of a scan whose folder is sub-*/[ses-*/]dwi."""
    subject, session, *_ = (*folder.parent.parts, "")
    return {"participant_id": subject, "session_id": session}


def read_covariates(root: Path, folders: Mapping[str, Path]) -> tuple[_Rows, list[Mismatch]]:
    """Return each scan's identifiers and columns, as text. A session's value comes before its subject's."""
    table, found = cache(_by_folder), {}
    mismatches: dict[Path, Mismatch] = {}

    def row_of(path: Path, key: str, name: str) -> dict[str, str]:
        if not (name and (path.is_symlink() or path.exists())):
            return {}
        rows, mismatches[path] = table(path, key, name[:4])
        if name not in rows and name not in mismatches[path].lacking:
            mismatches[path].lacking.append(name)
        return rows.get(name, {})

    for scan, folder in folders.items():
        own = identifiers(folder)
        subject, session = own.values()
        of_subject = row_of(root / "participants.tsv", "participant_id", subject)
        of_session = row_of(root / subject / f"{subject}_sessions.tsv", "session_id", session)
        stated = {name: text for name, text in of_session.items() if text or name not in of_subject}
        found[scan] = own | of_subject | stated | own
    return found, [each for each in mismatches.values() if any(each[1:])]


def _by_folder(path: Path, key: str, start: str) -> tuple[_Rows, Mismatch]:
    """A row goes to the folder of its name or else, if they are the only two so alike, to that one."""
    rows: _Rows = {}
    for line, cells in read_sheet(path, key):
        name = start + cells[key].removeprefix(start)
        if rows.setdefault(name, cells) != cells:
            raise InputError(f"{path}, line {line}: {name} has another row that differs. Keep one.")
    folders = {each.name for each in path.parent.glob(f"{start}*") if each.is_dir()}
    alike = [Counter(map(_loosely, names)) for names in (rows, folders)]
    only = {_loosely(name): name for name in folders if [each[_loosely(name)] for each in alike] == [1, 1]}
    mismatch = Mismatch(path, {}, [], [])
    for name in [name for name in rows if name not in folders]:
        if folder := only.get(_loosely(name)):
            mismatch.respelt[rows[name][key]], rows[folder] = folder, rows[name]
        else:
            mismatch.stray.append(rows[name][key] or "a row without a name")
    return rows, mismatch


def _loosely(name: str) -> tuple[str | int, ...]:
    """Return a name less what typing and spreadsheets change: case, separators, and zeros around a number."""
    label = re.sub(r"^(sub|ses)-((sub|ses)[\W_]*)?|(?<=\d)[.,]0+$", "", name.casefold())
    return tuple(int(part) if part.isdecimal() else part for part in re.findall(r"\d+|[^\W\d_]+", label))
