"""Tab-separated tables as BIDS has them: a header line, and n/a for what is missing."""

import csv
import math
import re
from codecs import getwriter
from collections.abc import Iterable, Mapping, Sequence
from io import StringIO
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.io.files import open_output
from restore_nipype.io.text import read_text

MISSING = "n/a"
# A spreadsheet would evaluate such text, unless an apostrophe comes first. A signed number is safe,
# and so are signs alone, which grade a finding.
_FORMULA = re.compile(r"'*\s*(?![+-]((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+/-]*)$)[=+@-]")


def unguarded(text: str) -> str:
    """Take off the apostrophe that keeps a cell from being evaluated."""
    return text.removeprefix("'") if _FORMULA.match(text) else text


def write_table(path: str | Path, columns: Mapping[str, Any]) -> Path:
    """Write columns of equal length. None and non-finite numbers become n/a, and booleans 0 or 1."""
    return write_rows(path, list(columns), zip(*columns.values(), strict=True))


def write_rows(path: str | Path, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> Path:
    """Write the same form a row at a time, so that a long table is never held whole."""
    with open_output(path) as stream:
        text = getwriter("utf-8")(stream, "backslashreplace")
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        writer.writerows(map(as_cell, row) for row in chain([headings], rows))
    return Path(path)


def as_cell(value: Any) -> str:
    if isinstance(value, float | np.floating):  # adding zero turns -0 into 0
        return f"{float(value) + 0.0:.8g}" if math.isfinite(value) else MISSING
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    text = MISSING if value is None else str(value)
    return f"'{text}" if _FORMULA.match(text) else text


def read_table(path: str | Path) -> dict[str, np.ndarray]:
    """Return each column as integers, else as floats with NaN for n/a, else as text."""
    rows = [row for row in csv.reader(StringIO(read_text(path)), delimiter="\t") if row]
    if not rows or any(len(row) != len(rows[0]) for row in rows):
        raise InputError(f"{path}: not every row has a cell for each column. Separate cells by one tab.")
    return {name.strip(): _parse_column(cells) for name, *cells in zip(*rows, strict=True)}


def _parse_column(cells: Sequence[str]) -> np.ndarray:
    numbers = ["nan" if cell == MISSING else cell for cell in cells]
    for kind in (int, float):
        try:
            return np.array(numbers, dtype=kind)
        except (ValueError, OverflowError):
            continue
    return np.array([unguarded(cell) for cell in cells])
