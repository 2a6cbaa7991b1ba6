"""Finding files, opening them with a clear message, and writing them whole or not at all."""

import errno
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import BinaryIO

from restore_nipype.core.errors import InputError

_PLACEHOLDERS = (b"/annex/objects/", b"version https://git-lfs")  # how unfetched files begin
FETCH = "Fetch its content first, for example with `datalad get`."
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT)


@contextmanager
def open_input(path: str | Path) -> Iterator[BinaryIO]:
    """Open a file to read; an InputError raised while it is open gains the file's name."""
    path = Path(path)
    check_is_file(path)
    with naming(path):
        with _opening():
            stream = path.open("rb")
        with stream:
            start = stream.peek()
            if not start:
                raise InputError("the file is empty. Copy or export it again.")
            if start.startswith(_PLACEHOLDERS):
                raise InputError(f"this is a git-annex or Git LFS placeholder. {FETCH}")
            yield stream


def check_is_file(path: Path) -> None:
    with naming(path), _opening():
        if path.is_symlink() and not path.exists():
            raise InputError(f"this is a link to a file that is not there. {FETCH}")
        if not path.exists():
            raise InputError("no such file. Check the path.")
        if not path.is_file():
            raise InputError("this is a folder or a device, not a file. Give the file's own path.")


@contextmanager
def _opening() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot be opened ({error.strerror}). Check its path and permissions.") from None


@contextmanager
def naming(*paths: str | Path) -> Iterator[None]:
    """Put the names of the files at fault before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{' and '.join(map(str, paths))}: {error}") from None


def image_stem(image: str | Path) -> str:
    """Return an image's name less .nii or .nii.gz, in any letter case."""
    name = Path(image).name
    for extension in (".gz", ".nii"):
        if name.lower().endswith(extension):
            name = name[: -len(extension)]
    return name


def find_beside(image: str | Path, extensions: Sequence[str], names: Sequence[str] = ()) -> Path | None:
    """Return the first file with the image's stem and one of ``extensions``, or else one of ``names``.

    Links are not followed: a DataLad image points into a store where its tables have other names.
    """
    folder, stem = f"{Path(image).absolute().parent}{os.sep}", image_stem(image)
    # Hashing asks this thousands of times, so the candidates stay text.
    for start, ending in [(stem, extension) for extension in extensions] + [("", name) for name in names]:
        for spelling in (ending, ending.upper(), ending.title()):
            if os.path.lexists(candidate := folder + start + spelling):
                return Path(candidate)
    return None


def unused_stem(folder: Path, stem: str) -> str:
    """Return ``stem``, numbered if need be so that no file in ``folder`` has it.

    A stage run alone writes into the current folder, which may well hold its inputs.
    """
    taken = {path.name.partition(".")[0].lower() for path in folder.iterdir()}
    stems = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
    return next(candidate for candidate in stems if candidate.lower() not in taken)


@contextmanager
def open_output(path: str | Path) -> Iterator[BinaryIO]:
    """Open a file that appears at ``path`` only once the block has ended without an error."""
    path = Path(path)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as stream:
            yield stream
        partial.replace(path)
    except OSError as error:
        if error.errno in _NO_SPACE:
            raise OSError(error.errno, "The disk is full; free some space and run again", str(path)) from None
        raise
    finally:
        partial.unlink(missing_ok=True)
