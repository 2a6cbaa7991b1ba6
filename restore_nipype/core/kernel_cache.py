"""Where compiled kernels are kept.

Numba's own cache notices an edit only in a kernel's own file, and ignores a folder that it cannot write to.
This one is keyed by the content of the kernel's module and of all that it imports from its package. It reads
from every known folder, and writes to the first that allows it.
"""

import hashlib
import os
import pickle
import platform
import re
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.+)", re.MULTILINE)
_INSTALLED = Path(__file__).with_name("__pycache__") / "kernels"


def cache_folders() -> list[Path]:
    """Return the folders that may hold kernels, in the order in which writing is tried."""
    chosen = [Path(folder, "restore-nipype") for folder in [os.environ.get("NUMBA_CACHE_DIR")] if folder]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    return [*chosen, _INSTALLED, *([Path(home, "restore-nipype")] if Path(home).is_absolute() else [])]


def writable_folder() -> Path | None:
    """Return the folder that new kernels would go to."""
    for folder in cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder):
                return folder
    return None


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _source(path: Path, root: Path, package: str) -> tuple[str, list[Path]]:
    """Return a module's digest, and the modules of ``package`` (which lies in ``root``) that it imports."""
    text = path.read_text(encoding="utf-8")
    names = [
        name
        for module, members in _IMPORT.findall(text)
        if module.partition(".")[0] == package
        for name in (module, *(f"{module}.{member}" for member in re.findall(r"\w+", members)))
    ]
    files = (root.joinpath(*name.split(".")).with_suffix(".py") for name in names)
    return _digest(text), [file for file in files if file.is_file()]


@cache
def _source_digest(path: Path, module: str) -> str:
    parts = module.split(".")
    root, digests, waiting = path.parents[len(parts) - 1], {}, [path]
    while waiting:
        if (file := waiting.pop()) not in digests:
            digests[file], imported = _source(file, root, parts[0])
            waiting += imported
    return _digest(sorted(digests.values()))


class KernelCache(NullCache):
    """One file for each kernel, signature and processor, so that processes never share an index."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        # Taken at import: a file edited later must not lend its digest to the code that was loaded.
        self._source = _source_digest(Path(function.__code__.co_filename).absolute(), function.__module__)

    def is_filled(self, context: Any) -> bool:
        """Tell whether the kernel has been compiled for this processor, with any signature."""
        pattern = f"{self._stem(context.codegen())}-*-{self._source}"
        return any(any(folder.glob(pattern)) for folder in cache_folders() if os.access(folder, os.R_OK))

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # all that loaded code needs; Numba's own cache imports its whole compiler
        name = f"{self._stem(context.codegen())}-{_digest(str(signature))}-{self._source}"
        for folder in cache_folders():
            with suppress(OSError, EOFError, pickle.UnpicklingError):  # absent or cut short: compile again
                return CompileResult._rebuild(context, *pickle.loads((folder / name).read_bytes()))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            return
        stem = self._stem(compiled.codegen)
        content = serialize.dumps(compiled._reduce())
        for folder in cache_folders():
            partial = folder / f".{uuid.uuid4().hex}"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(content)
                partial.replace(folder / f"{stem}-{_digest(str(signature))}-{self._source}")
            except OSError:
                with suppress(OSError):
                    partial.unlink()
                continue
            if folder == _INSTALLED:  # the other folders may serve several releases
                for outdated in set(folder.glob(f"{stem}-*")) - set(folder.glob(f"{stem}-*-{self._source}")):
                    with suppress(OSError):
                        outdated.unlink()
            return

    def _stem(self, codegen: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, sys.version_info[:2], platform.machine()
        return f"{self._name}-{_digest(codegen.magic_tuple(), versions)}"
