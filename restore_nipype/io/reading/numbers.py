"""A table of numbers, as scanners, scripts, spreadsheets and people write it."""

import re
import unicodedata
from itertools import filterfalse
from pathlib import Path

import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.io.files import naming
from restore_nipype.io.text import read_text

MAX_TABLE_BYTES = 2**21  # twice what the most volumes need at full precision
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_NOT_AVAILABLE = re.compile(r"\b(n/?a\b|nan\(ind\))", re.IGNORECASE)  # NaN as R, BIDS and Windows print it
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])d(?=[+-]\d)", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"\(\d+([.,]\d+)?\)")
_COMMENT = re.compile(r"#|%|//")
_CELL = re.compile(r"[^\s;|]+")
_DECIMAL_COMMA = re.compile(r"[^,.]*(,\d[^,.]*)?")
_THOUSANDS = re.compile(r"[1-9]\d?[.,]\d\d0")
_LARGE_INTEGER = re.compile(r"[1-9]\d\d")
_AXIS_NAME = re.compile(r"(?:.*[_.-]|g|b?vec)?([xyz])", re.IGNORECASE)
# Typeset minus signs become plain; quotes, brackets and invisible characters go.
_PLAIN = str.maketrans("−–", "--", "\"'“”[]()\u200b\u200e\u200f\u2060")


def read_numbers(path: str | Path) -> np.ndarray:
    """Return a file's numbers as a 2-D array, without its comments, blank lines and header."""
    text = unicodedata.normalize("NFKC", read_text(path, MAX_TABLE_BYTES, ascii_only=True))
    text = _FORTRAN_EXPONENT.sub("e", _NOT_AVAILABLE.sub("nan", text))
    with naming(path):
        lines = _cells_by_line(text)
        cells = [cell for line in lines.values() for cell in line]
        # Beside a bare 500, 1.000 is more likely a thousand than one; read as one, it would pass for b=0.
        has_thousands = len(lines) in (1, len(cells)) and any(map(_LARGE_INTEGER.fullmatch, cells))
        # Commas that separate come at least two to a row, as no table of ours has two columns.
        has_decimal_commas = all(map(_DECIMAL_COMMA.fullmatch, cells))
        rows = {}
        for number, line in lines.items():
            for cell in filter(_THOUSANDS.fullmatch, line if has_thousands else ()):
                raise InputError(
                    f"{cell!r} on line {number} may have a decimal mark or a thousands separator. Write it "
                    "without the separator, or without the final zero."
                )
            words = [cell.replace(",", ".") for cell in line] if has_decimal_commas else _words(line)
            for word in filterfalse(_NUMBER.fullmatch, words):
                raise InputError(f"{word[:30]!r} on line {number} is not a number. Correct or remove it.")
            rows[number] = list(map(float, words))
        return _stack(rows)


def _cells_by_line(text: str) -> dict[int, list[str]]:
    lines: dict[int, list[str]] = {}
    for number, line in enumerate((_COMMENT.split(line)[0] for line in text.split("\n")), 1):
        cells = _CELL.findall(line.translate(_PLAIN))
        if not _words(cells) or (not lines and _is_header(number, _words(cells))):
            continue
        if match := _IN_BRACKETS.search(line):  # as spreadsheets can show -0.5
            raise InputError(
                f"{match[0]!r} on line {number} may or may not be negative. Write it without the brackets, "
                "with a minus sign if it is."
            )
        lines[number] = cells
    if not lines:
        raise InputError("no line of it is a row of numbers. Give a plain table, as FSL's .bval and .bvec.")
    return lines


def _words(cells: list[str]) -> list[str]:
    return [word for cell in cells for word in cell.split(",") if word]


def _is_header(number: int, words: list[str]) -> bool:
    axes = [match[1].lower() for match in map(_AXIS_NAME.fullmatch, words) if match]
    if len(axes) == 3 and axes != sorted(axes):
        raise InputError(f"line {number} names the columns {', '.join(axes)}. Put them in the order x, y, z.")
    is_number = [bool(_NUMBER.fullmatch(word)) for word in words]
    return not is_number[0] and sum(is_number) <= len(words) / 2


def _stack(rows: dict[int, list[float]]) -> np.ndarray:
    numbers = list(rows)
    width = len(rows[numbers[-1]])
    if width > 1 and rows[numbers[0]] in ([len(numbers) - 1], [width]):
        del numbers[0]  # some tools begin with the number of directions
    first = numbers[0]
    for number in (number for number in numbers if len(rows[number]) != len(rows[first])):
        raise InputError(
            f"line {number} has {len(rows[number])} numbers, but line {first} has {len(rows[first])}. "
            "Give every line the same count, and write all numbers with the same decimal mark."
        )
    return np.array([rows[number] for number in numbers])
