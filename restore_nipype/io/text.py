"""Text and JSON files, in whatever encoding an editor saved them."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

from restore_nipype.core.errors import InputError
from restore_nipype.io.files import naming, open_input, open_output

MAX_TEXT_BYTES = 2**28  # the slice poses of the largest series fit
_MARKS = {  # UTF-32 comes first because its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DOS_END_OF_FILE = "\x1a"
# In Japanese and Chinese code pages, the second byte of a character can be that of a backslash.
_DOUBLE_BYTE_BACKSLASH = re.compile(r"[^\x00-\x7f]\\")


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return a file's text without byte-order marks, its lines ended by a line feed."""
    with open_input(path) as stream:
        if Path(path).stat().st_size > max_bytes:
            raise InputError(f"the file is over the limit of {max_bytes >> 20} MiB. Is it the right one?")
        text = _decode(stream.read())
    text = text.replace("\ufeff", "")
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def _decode(raw: bytes) -> str:
    for encoding in _likely_encodings(raw):
        try:
            text = raw.decode(encoding).rstrip("\0" + _DOS_END_OF_FILE)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError("this is not a text file, or it is damaged. Save it as plain UTF-8 text.")


def _likely_encodings(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return [encoding]
    if 0 in raw[:2]:  # our formats all begin with an ASCII character
        return ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    # Numbers and keys are ASCII in every legacy code page, so a wrong guess can only garble free text.
    return ["utf-8", "cp1252", "latin-1"]


def write_text(path: str | Path, text: str) -> Path:
    with open_output(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))  # a file name need not be valid Unicode
    return Path(path)


def read_json(path: str | Path, max_bytes: int = MAX_TEXT_BYTES) -> Any:
    text = read_text(path, max_bytes)
    with naming(path):
        try:
            return _parse_json(text)
        except json.JSONDecodeError as error:
            place = f"line {error.lineno}, column {error.colno}"
            raise InputError(f"not valid JSON at {place} ({error.msg}). Correct it there.") from None
        except (RecursionError, ValueError):
            raise InputError("its JSON is too deep or a number too long. Is it the right file?") from None


def _parse_json(text: str) -> Any:
    try:
        return json.loads(text, strict=False)  # converters leave tabs and line ends inside strings
    except json.JSONDecodeError:
        return json.loads(_DOUBLE_BYTE_BACKSLASH.sub("??", text), strict=False)


def write_json(path: str | Path, content: Any) -> Path:
    return write_text(path, json.dumps(content, indent=2, allow_nan=False, ensure_ascii=False) + "\n")
