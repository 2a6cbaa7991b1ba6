"""Telling a DICOM file by its first bytes, as its name says nothing."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from zlib_ng import gzip_ng, zlib_ng

from restore_nipype.core.errors import InputError

READ_ERRORS: tuple[type[Exception], ...] = (OSError, EOFError, zlib_ng.error)  # type: ignore[assignment]
PREFIX_BYTES = 132  # a preamble, then "DICM"
_FIRST_GROUPS = (b"\x02\0", b"\x08\0")  # with which a file begins that has no preamble
_FILES_TRIED = 200


@contextmanager
def open_unpacked(path: str | Path) -> Iterator[Any]:
    """Open a file, gzipped or not."""
    with Path(path).open("rb") as file:
        yield gzip_ng.GzipNGFile(fileobj=file) if file.peek().startswith(b"\x1f\x8b") else file


def has_dicom_prefix(start: bytes) -> bool:
    return start[PREFIX_BYTES - 4 : PREFIX_BYTES] == b"DICM"


def may_be_dicom(start: bytes) -> bool:
    return has_dicom_prefix(start) or start.startswith(_FIRST_GROUPS)


def refuse_dicom(paths: Iterable[Path | None]) -> None:
    """Refuse a DICOM file, or a folder of them, where NIfTI is needed."""
    for path in filter(None, paths):
        within = (Path(folder, name) for folder, _, names in os.walk(path) for name in names)
        if any(map(_is_dicom, [path, *islice(within, _FILES_TRIED)])):
            raise InputError(
                f"{path}: this is DICOM. Make a BIDS dataset of its folder with `restore-nipype import "
                "DICOM_DIR BIDS_DIR`, and give that to `bids`, or one of its series to `run`."
            )


def _is_dicom(path: Path) -> bool:
    with suppress(*READ_ERRORS):
        if path.is_file():
            with open_unpacked(path) as stream:
                return may_be_dicom(stream.read(PREFIX_BYTES))
    return False
