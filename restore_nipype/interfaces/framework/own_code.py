"""What identifies a lab's interface: its inputs, its tool's version and a digest of its code.

Installed libraries are known by their versions. All other code that can be seen is known by its content:
the interface's classes or function, the lab's modules that they import, and the scripts that it calls.
"""

import ast
import hashlib
import inspect
import math
import pickle
import shutil
import site
import sys
import sysconfig
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata, util
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
from nipype.interfaces.base import BaseInterface

from restore_nipype.io.digests import sha256

_VERSIONED = ("builtins", "nipype", "restore_nipype", "traits")  # however they were installed
_LIBRARY_FOLDERS = [
    Path(folder).resolve()
    for folder in (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
]


def interface_name(interface: BaseInterface) -> str:
    kind = type(interface)
    return f"{kind.__module__}.{kind.__name__}" if _is_versioned(kind) else kind.__name__


def described_inputs(interface: BaseInterface) -> dict[str, Any]:
    """Return the inputs that decide the result, as JSON. A file is its name and its digest."""
    given = interface.inputs.get_traitsfree()
    return {
        name: _as_json(value)
        for name, value in sorted(given.items())
        if name != "function_str" and not interface.inputs.trait(name).nohash
    }


def tool_version(interface: BaseInterface) -> str | None:
    """Return the version that the interface reports, else that of the package that brought it."""
    if version := interface.version:
        return str(version)
    package = type(interface).__module__.partition(".")[0]
    if package not in _VERSIONED:
        with suppress(metadata.PackageNotFoundError, ValueError):
            return metadata.version(package)
    return None


def code_sha256(interface: BaseInterface) -> str:
    given = interface.inputs.get_traitsfree()
    function = [*(getattr(interface, "imports", None) or []), textwrap.dedent(given.get("function_str", ""))]
    parts = [interface_name(interface), *function]
    files = {each for text in function for each in _imported(text)}
    for kind in (kind for kind in type(interface).__mro__ if not _is_versioned(kind)):
        if source := _source_file(kind):
            files |= {source, *_files_of(kind.__module__.partition(".")[0])}
        else:  # as in a notebook
            parts += [_bytecode(each.__code__) for each in vars(kind).values() if inspect.isfunction(each)]
    waiting = list(files)
    while waiting:
        new = _imported(waiting.pop().read_bytes()) - files
        files |= new
        waiting += new
    state = {name: value for name, value in vars(interface).items() if not name.startswith("_")}
    parts += [repr(_as_json(state[name])) for name in sorted(state.keys() - vars(BaseInterface()).keys())]
    parts += [*sorted(map(sha256, files)), *_command(interface, given.get("args", ""))]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _is_versioned(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in _VERSIONED


def _source_file(kind: type) -> Path | None:
    path = Path(getattr(sys.modules.get(kind.__module__), "__file__", None) or "")
    return path if path.suffix == ".py" and path.is_file() else None


def _bytecode(code: CodeType) -> str:
    constants = [_bytecode(each) if isinstance(each, CodeType) else _as_json(each) for each in code.co_consts]
    return repr((code.co_code, code.co_names, constants))


@cache
def _packages_in(source: str | bytes) -> set[str]:
    nodes = list(ast.walk(ast.parse(source)))
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    return {name.partition(".")[0] for name in names} - set(_VERSIONED)


def _imported(source: str | bytes) -> set[Path]:
    return {path for package in _packages_in(source) for path in _files_of(package)}


def _files_of(package: str) -> Iterator[Path]:
    """Yield the Python files of a top-level module or package, unless it is an installed library."""
    try:
        spec = util.find_spec(package)
    except ValueError:  # a script, which was not imported
        return
    for place in map(Path, spec.submodule_search_locations or [spec.origin or ""]) if spec else ():
        if place.is_absolute() and not any(map(place.resolve().is_relative_to, _LIBRARY_FOLDERS)):
            yield from place.rglob("*.py") if place.is_dir() else [place] * (place.suffix == ".py")


def _command(interface: BaseInterface, arguments: Any) -> Iterator[str]:
    """Yield the words of a command line, with the digest of each file or script in place of its path."""
    command = getattr(interface, "_cmd", None) or ""
    if _is_versioned(type(interface)) and command == getattr(type(interface), "_cmd", None):
        command = ""  # one of Nipype's tools, which has a version
    for number, word in enumerate(word.strip("'\"") for word in f"{command} {arguments}".split()):
        is_program = bool(command) and number == 0
        path = Path((is_program and shutil.which(word)) or word)
        if not _is_file(path):
            yield word
            continue
        with path.open("rb") as stream:
            is_binary_program = is_program and stream.read(2) != b"#!"
        yield path.name if is_binary_program else sha256(path)


def _is_file(path: Path) -> bool:
    """The tool runs in a folder of its own, so only an absolute path can name an input."""
    with suppress(OSError, ValueError):
        return path.is_absolute() and path.is_file()
    return False


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str | Path):
        return {"name": Path(value).name, "sha256": sha256(value)} if _is_file(Path(value)) else str(value)
    if isinstance(value, Mapping):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, int | float):
        return value
    if inspect.isfunction(value):
        return {"sha256": hashlib.sha256(_bytecode(value.__code__).encode()).hexdigest()}
    return {"type": type(value).__name__, "sha256": hashlib.sha256(pickle.dumps(value, 5)).hexdigest()}
