"""Tables that people keep in a spreadsheet, read as text."""

import csv
import re
from collections.abc import Mapping, Sequence
from io import StringIO
from itertools import product, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from restore_nipype.core.errors import InputError
from restore_nipype.io.files import naming
from restore_nipype.io.tables import MISSING, unguarded
from restore_nipype.io.text import read_text

_OWN_QUOTES = re.compile(r'(^|\t)"[^"\t]+"[^"\t\r\n]')


class SheetRow(NamedTuple):
    line: int
    cells: dict[str, str]  # by heading; empty for n/a


def column_key(heading: str) -> str:
    """Return a heading as we would spell it."""
    return re.sub(r"[\s_-]+", "_", heading.strip('"\n ').strip().lower())


def read_sheet(path: Path, key: str) -> list[SheetRow]:
    """Return the rows below the first line that has the column ``key``."""
    text = read_text(path)
    with naming(path):
        if (rows := parse_sheet(text, {key: [key]})) is None:
            raise InputError(f"no line names a column {key}. Begin the table with a line of headings.")
    return rows


def parse_sheet(text: str, needed: Mapping[str, Sequence[str]]) -> list[SheetRow] | None:
    """Return the rows below the first line that has the needed columns; None if no line has.

    Each of those goes by its key, under the first of its spellings that the line has. Others keep theirs.
    """
    lines = StringIO(text).readlines()
    for (start, line), delimiter in product(enumerate(lines), "\t;,|"):
        headings, names = set(map(column_key, line.split(delimiter))), dict[str, str]()
        for key, spellings in needed.items():
            names |= dict.fromkeys([s for s in spellings if s in headings and s not in names][:1], key)
        if len(names) == len(needed):
            return _rows(lines, start, delimiter, names)
    return None


def _rows(lines: list[str], start: int, delimiter: str, names: dict[str, str]) -> list[SheetRow]:
    # Between tabs, a program that quotes would have doubled these marks, so they are the cell's own text.
    is_raw = delimiter == "\t" and any(map(_OWN_QUOTES.search, lines[start:]))
    quoting: Any = csv.QUOTE_NONE if is_raw else csv.QUOTE_MINIMAL
    reader = csv.reader(
        lines[start:], delimiter=delimiter, quoting=quoting, skipinitialspace=delimiter != "\t", strict=True
    )
    try:
        (_, header), *body = [
            (start + reader.line_num, [unguarded(cell.strip()) for cell in cells]) for cells in reader
        ]
    except csv.Error as error:
        raise InputError(
            f"line {start + reader.line_num}: a quotation mark is out of place ({error}). Remove it, or save "
            "the table from a spreadsheet."
        ) from None
    header = [names.get(column_key(heading), heading) for heading in header]
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"two columns are called {twice[0]}. Keep one.")
    rows = []
    for line, cells in body:
        pairs = list(zip_longest(header, cells, fillvalue=""))
        if stray := [cell for heading, cell in pairs if cell and not heading]:
            raise InputError(
                f"line {line}: {stray[0]!r:.40} stands under no heading. Name its column, or put a cell "
                f"that holds {delimiter!r} in quotation marks."
            )
        rows.append(SheetRow(line, {name: cell * (cell.lower() != MISSING) for name, cell in pairs if name}))
    return [row for row in rows if any(row.cells.values())]
