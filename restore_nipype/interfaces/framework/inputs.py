"""A stage's inputs: the files that it is given, those that their manifests name, and the hash of them all."""

import hashlib
import json
from collections.abc import Iterator
from itertools import cycle
from os import PathLike
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, File, traits

from restore_nipype.core.errors import InputError
from restore_nipype.core.parallel import thread_map
from restore_nipype.io.digests import sha256
from restore_nipype.io.files import check_is_file
from restore_nipype.io.reading.gradient_tables import tables_beside
from restore_nipype.io.reading.manifest import Manifest, read_manifest, read_parts
from restore_nipype.io.reading.sidecar import find_sidecar

# In every hash. Raise it when what all stages write changes, or a module that Nipype's pickles name moves.
CACHE_VERSION = 3


def trait_for(field: str) -> str:
    """Return the input that takes an output such as ``mask_file``."""
    return "in_file" if field == "dwi_file" else f"in_{field.removesuffix('_file')}"


def only_item(name: str, value: Any) -> Any:
    """Return a value, or the one item of a list, which is how Nipype's data grabbers give a file."""
    if not isinstance(value, list | tuple):
        return value
    if not value:
        raise InputError(f"{name} takes one file, but was given an empty list. Check the query behind it.")
    if len(value) > 1:
        raise InputError(
            f"{name} takes one file, but was given {len(value)}: {value[0]}, {value[1]}"
            f"{', …' if len(value) > 2 else ''}. Narrow the query, or take them in turn with iterables or, "
            "for a single stage, a MapNode."
        )
    return only_item(name, value[0])


class InputFile(File):
    """A file to read. One that is missing is refused in the command line's words, not in those of Traits."""

    def __init__(self, **metadata: Any) -> None:
        super().__init__(exists=True, **metadata)

    def validate(self, owner: Any, name: str, value: Any, return_pathlike: bool = False) -> Any:
        value = only_item(name, value)
        if isinstance(value, str | PathLike):
            value = Path(value).absolute()  # a node runs in a folder of its own; links are left as links
            check_is_file(value)
        return super().validate(owner, name, value, return_pathlike)


class StageInputs(BaseInterfaceInputSpec):
    """Inputs named ``in_*`` are files or lists of them. A MapNode hashes with a list in place of any."""

    algorithm_version = traits.Int(desc="set by the stage, so that Nipype's cache notices changed code")
    num_threads = traits.Range(low=1, value=1, usedefault=True, nohash=True, desc="threads to use")

    def takes(self, part: str) -> bool:
        return f"in_{part}" in self.__base_traits__

    def given_files(self, *names: str) -> list[Path]:
        """Return the files of the inputs named, or of all."""
        given = self.get_traitsfree()
        names = names or tuple(sorted(name for name in given if name.startswith("in_")))
        return list(paths_in([given.get(name) for name in names]))

    def manifests(self) -> list[Manifest]:
        """Return the manifest of the series, if the stage takes one; in a MapNode, that of each."""
        series = self.given_files("in_file") if self.takes("bvec") else []
        return list(map(read_manifest, series, cycle(self.given_files("in_bvec") or [None])))

    def named_parts(self) -> list[tuple[str, Path]]:
        """Return the inputs that were not given, each with the file that a manifest names for it."""
        given = {*self.get_traitsfree(), *self.traits(from_manifest=False)}
        unset = set(self.copyable_trait_names()) - given - ({"in_sigma"} if "sigma" in given else set())
        # Where several name a part, the later one counts.
        named = [*map(read_parts, self.given_files("in_transforms")), *(m.parts for m in self.manifests())]
        named += map(read_parts, self.given_files("in_tensor", "in_fa", "in_qc"))
        found = ((f"in_{name}", path) for parts in named for name, path in parts.items() if path)
        return [(trait, path) for trait, path in found if trait in unset]

    def resolved(self) -> dict[str, Any]:
        """Return every input that has a value, whether it was given or a manifest names it."""
        return {trait: str(path) for trait, path in self.named_parts()} | self.get_traitsfree()

    def files(self) -> list[Path]:
        """Return all that the stage may read, with what lies beside an image. Extend it to look further."""
        files = self.given_files() + [path for _, path in self.named_parts()]
        return files + [each for path in files for each in files_beside(path)]

    def read_digests(self) -> dict[str, str]:
        """Return the SHA-256 of each input file, by the name of the output that fits it."""
        digests: dict[str, str] = {}
        for name, value in sorted(self.resolved().items()):
            if name.startswith("in_") and name not in ("in_records", "in_sidecar"):
                field, paths = "dwi_file" if name == "in_file" else f"{name[3:]}_file", list(paths_in(value))
                digests |= {
                    f"{field}[{n}]" if paths[1:] else field: sha256(path) for n, path in enumerate(paths)
                }
        return digests

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Go by content whatever the method: a table with a sign changed keeps its size."""
        given, files = self.get_traitsfree(), self.files()
        hashed = [(name, given[name]) for name in sorted(given) if not self.trait(name).nohash]
        digests = thread_map(_digest, files, given.get("num_threads", 1))
        hashed += [*zip(map(str, files), digests, strict=True), ("manifests", ascii(self.manifests()))]
        text = json.dumps([hashed, CACHE_VERSION], sort_keys=True, default=repr)
        return hashed, hashlib.sha256(text.encode()).hexdigest()[:32]


def files_beside(path: Path) -> list[Path]:
    """Return the tables and the sidecar that a reader may open, unasked, with an image."""
    return [each for each in (*tables_beside(path), find_sidecar(path)) if each]


def paths_in(value: Any) -> Iterator[Path]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from paths_in(item)
    elif isinstance(value, str | PathLike):
        yield Path(value)


def _digest(path: Path) -> str:
    try:
        return sha256(path) if path.is_file() else "no file"
    except OSError:  # if the stage needs it, it will say what is wrong
        return "unreadable"
