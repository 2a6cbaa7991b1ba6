"""Text and JSON files. They are Unicode; no other encoding is guessed."""

import json
import re
from pathlib import Path
from typing import Any

from restore_nipype.core.errors import InputError
from restore_nipype.io.files import open_input, open_output

MAX_TEXT_BYTES = 2**28  # the slice poses of the largest series fit
_SAVE = 'Save it as UTF-8 text; in a spreadsheet, that is "CSV UTF-8".'


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES, *, ascii_only: bool = False) -> str:
    """Return a file's text without byte-order marks, its lines ended by a line feed.

    Where ``ascii_only`` keys and numbers are used, a byte of another encoding is passed on undecoded.
    """
    with open_input(path) as stream:
        if Path(path).stat().st_size > max_bytes:
            raise InputError(f"the file is over the limit of {max_bytes >> 20} MiB. Is it the right one?")
        raw = stream.read()
        try:
            text = raw.decode(json.detect_encoding(raw), "surrogateescape" if ascii_only else "strict")
        except UnicodeDecodeError as error:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"line {line} is not Unicode: the file is in an older encoding, or is a workbook. {_SAVE}"
            ) from None
        if "\0" in (text := text.rstrip("\0\x1a")):  # DOS ends a file with 1A
            raise InputError(f"this is not a text file: it is a workbook, say, or damaged. {_SAVE}")
    return re.sub("\r(\r*\n)?", "\n", text.replace("\ufeff", ""))  # one first letter makes the search fast


def write_text(path: str | Path, text: str) -> Path:
    with open_output(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))  # a file name need not be valid Unicode
    return Path(path)


def read_json(path: str | Path, max_bytes: int = MAX_TEXT_BYTES, *, ascii_only: bool = False) -> Any:
    text = read_text(path, max_bytes, ascii_only=ascii_only)
    try:
        return json.loads(text, strict=False)  # converters leave tabs and line ends inside strings
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: not valid JSON ({error}). Correct it, and save it as UTF-8.") from None


def write_json(path: str | Path, content: Any) -> Path:
    return write_text(path, json.dumps(content, indent=2, allow_nan=False, ensure_ascii=False) + "\n")
