"""A table of numbers, as scanners, scripts, spreadsheets and people write it."""

import re
import unicodedata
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
_SEPARATORS = re.compile(r"[\s;|]+")
_DECIMAL_COMMA = re.compile(r"[^,]*,\d[^,]*")
_THOUSANDS = re.compile(r"[1-9]\d?[.,]\d\d0")
_LARGE_INTEGER = re.compile(r"[1-9]\d\d")
_AXIS_NAME = re.compile(r"(?:.*[_.-]|g|b?vec)?([xyz])", re.IGNORECASE)
# Typeset minus signs become plain; quotes, brackets and invisible characters go.
_PLAIN = str.maketrans("−–", "--", "\"'“”[]()\u200b\u200e\u200f\u2060")

_Line = tuple[int, list[str]]  # its number in the file, and its cells


def read_numbers(path: str | Path) -> np.ndarray:
    """Return a file's numbers as a 2-D array, without its comments, blank lines and header."""
    text = unicodedata.normalize("NFKC", read_text(path, MAX_TABLE_BYTES, ascii_only=True))
    text = _FORTRAN_EXPONENT.sub("e", _NOT_AVAILABLE.sub("nan", text))
    with naming(path):
        lines = _without_header(_split(text.translate(_PLAIN)))
        _refuse_brackets(text, lines)
        _refuse_thousands(lines)
        has_decimal_commas = _has_decimal_commas([cell for _, cells in lines for cell in cells])
        rows = {number: _parse(number, cells, has_decimal_commas) for number, cells in lines}
        return _stack(rows)


def _split(text: str) -> list[_Line]:
    contents = (_COMMENT.split(line)[0] for line in text.split("\n"))
    cells = ([cell for cell in _SEPARATORS.split(content) if cell] for content in contents)
    return [(number, line) for number, line in enumerate(cells, 1) if _words(line)]


def _words(cells: list[str]) -> list[str]:
    return [word for cell in cells for word in cell.split(",") if word]


def _without_header(lines: list[_Line]) -> list[_Line]:
    for index, (number, cells) in enumerate(lines):
        words = _words(cells)
        is_number = [bool(_NUMBER.fullmatch(word)) for word in words]
        if is_number[0] or sum(is_number) > len(words) / 2:
            return lines[index:]
        axes = [match[1].lower() for match in map(_AXIS_NAME.fullmatch, words) if match]
        if len(axes) == 3 and axes != sorted(axes):
            raise InputError(
                f"line {number} names the columns {', '.join(axes)}. Put them in the order x, y, z."
            )
    raise InputError("no line of it is a row of numbers. Give a plain table, as in FSL's .bval and .bvec.")


def _refuse_brackets(text: str, lines: list[_Line]) -> None:
    """Spreadsheets can show -0.5 as (0.5); read without its sign, it would point a gradient elsewhere."""
    as_written = text.split("\n")
    for number, _ in lines:
        if match := _IN_BRACKETS.search(_COMMENT.split(as_written[number - 1])[0]):
            raise InputError(
                f"{match[0]!r} on line {number} may or may not be negative. Write it without the brackets, "
                "with a minus sign if it is."
            )


def _refuse_thousands(lines: list[_Line]) -> None:
    """Beside a bare 500, 1.000 is more likely a thousand than one; read as one, it would pass for b=0."""
    cells = [(number, cell) for number, line in lines for cell in line]
    is_list = len(lines) == 1 or len(lines) == len(cells)
    if not is_list or not any(_LARGE_INTEGER.fullmatch(cell) for _, cell in cells):
        return
    for number, cell in cells:
        if _THOUSANDS.fullmatch(cell):
            raise InputError(
                f"{cell!r} on line {number} may have a decimal mark or a thousands separator. Write it "
                "without the separator, or without the final zero."
            )


def _has_decimal_commas(cells: list[str]) -> bool:
    """Commas that separate come at least two to a row, as no table of ours has two columns."""
    with_commas = [cell for cell in cells if "," in cell]
    return not any("." in cell for cell in cells) and all(map(_DECIMAL_COMMA.fullmatch, with_commas))


def _parse(number: int, cells: list[str], has_decimal_commas: bool) -> list[float]:
    words = [cell.replace(",", ".") for cell in cells] if has_decimal_commas else _words(cells)
    for word in words:
        if not _NUMBER.fullmatch(word):
            raise InputError(f"{word[:30]!r} on line {number} is not a number. Correct or remove it.")
    return [float(word) for word in words]


def _stack(rows: dict[int, list[float]]) -> np.ndarray:
    numbers = list(rows)
    width = len(rows[numbers[-1]])
    if width > 1 and rows[numbers[0]] in ([len(numbers) - 1], [width]):
        del numbers[0]  # some tools begin with the number of directions
    first = numbers[0]
    for number in numbers:
        if len(rows[number]) != len(rows[first]):
            raise InputError(
                f"line {number} has {len(rows[number])} numbers, but line {first} has {len(rows[first])}. "
                "Give every line the same count, and write all numbers with the same decimal mark."
            )
    return np.array([rows[number] for number in numbers])
