"""The files that a reader may open, unasked, along with a file that it is given."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from restore_nipype.core.errors import InputError
from restore_nipype.io.files import find_beside, surviving
from restore_nipype.io.text import read_text

_FSL_TABLES = [[kind, f"{kind}s", f"{kind}.txt", f"{kind}s.txt"] for kind in ("bval", "bvec")]
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
_FILE_NAME = re.compile(r"[^/\0]+\.[A-Za-z]\w*")


def side_files(path: Path) -> list[Path]:
    """Return the files that a JSON file names in its own folder, or else an image's tables and sidecar."""
    if path.suffix.lower() == ".json":
        return list(dict.fromkeys(_named_in(path)))
    found = [find_beside(path, [f".{name}" for name in names], names) for names in _FSL_TABLES]
    found += [find_beside(path, [".b"], ["grad.b"]), find_beside(path, [".json"])]
    return [each for each in found if each]


def _named_in(path: Path) -> Iterator[Path]:
    with suppress(InputError, ValueError):  # its reader will say what is wrong with it
        for literal in _JSON_STRING.findall(read_text(path, ascii_only=True)):
            name = json.loads(literal, strict=False)
            if _FILE_NAME.fullmatch(name) and os.path.lexists(named := surviving(path.parent / name)):
                yield named
