"""A stage's inputs: the files that it is given, those that it finds by itself, and the hash of them all."""

import hashlib
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, File, traits

from restore_nipype.core.errors import InputError
from restore_nipype.interfaces.framework.node_folder import written_with
from restore_nipype.io.digests import sha256
from restore_nipype.io.files import check_is_file
from restore_nipype.io.reading.side_files import side_files
from restore_nipype.io.reading.stored_series import is_denoised, stored_companions

# In every hash. Raise it when what all stages write changes, or a module that Nipype's pickles name moves.
CACHE_VERSION = 3
# An unconnected input takes the output that was written together with the first of these that has one.
_LEADING = ("in_qc", "in_fa", "in_tensor", "in_file", "in_transforms")
# Tables and sidecars are found beside the series, and a mask is the user's choice.
_NEVER_IMPLIED = ("in_bval", "in_bvec", "in_sidecar", "in_mask")
_NOT_TRACED = ("in_records", "in_sidecar")


def trait_for(field: str) -> str:
    """Return the input that takes an output such as ``mask_file``."""
    return "in_file" if field == "dwi_file" else f"in_{field.removesuffix('_file')}"


def _field_for(trait: str) -> str:
    return "dwi_file" if trait == "in_file" else f"{trait.removeprefix('in_')}_file"


def brought_by(path: Path) -> dict[str, Path]:
    """Return what goes with a file, by the name of its output: from its node, or from its named results."""
    if written := written_with(path):
        return written
    stored = stored_companions(path) if path.name.lower().endswith((".nii", ".nii.gz")) else {}
    # The stored sigma ends at the stored mask, so it is worth having only where no residuals are left.
    names = ["weights", "error_scale", *(["sigma"] if stored and is_denoised(path) else [])]
    brought = {f"{name}_file": stored[name] for name in names if name in stored}
    return brought | ({"earlier_qc_file": stored["qc"]} if "qc" in stored else {})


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

    def given_files(self, *names: str) -> list[Path]:
        """Return the files of the inputs named, or of all."""
        given = self.get_traitsfree()
        names = names or tuple(sorted(name for name in given if name.startswith("in_")))
        return list(_paths([given.get(name) for name in names]))

    def implied_files(self) -> list[tuple[str, Path]]:
        """Return the unconnected inputs for which an earlier node left a file, such as a series' weights."""
        given = self.get_traitsfree()
        unset = (
            set(self.copyable_trait_names()) - given.keys() - {*_NEVER_IMPLIED, *self.traits(implied=False)}
        )
        unset -= {"in_sigma"} if "sigma" in given else set()
        implied: dict[str, Path] = {}
        for leading in self.given_files(*_LEADING) if any(name.startswith("in_") for name in unset) else ():
            implied = {trait_for(field): path for field, path in brought_by(leading).items()} | implied
        return [(trait, path) for trait, path in implied.items() if trait in unset]

    def value(self, name: str) -> Any:
        """Return an input's value, else the file that an earlier node left for it, else None."""
        if (value := self.get_traitsfree().get(name)) is not None or not name.startswith("in_"):
            return value
        return next((str(path) for trait, path in self.implied_files() if trait == name), None)

    def read_digests(self) -> dict[str, str]:
        """Return the SHA-256 of each file given or implied, by the name of the output that fits it."""
        names = sorted(name for name in self.get_traitsfree() if name.startswith("in_"))
        files = {name: self.given_files(name) for name in names if name not in _NOT_TRACED}
        files |= {name: [path] for name, path in self.implied_files()}
        return {
            _field_for(name) + (f"[{number}]" if paths[1:] else ""): sha256(path)
            for name, paths in files.items()
            for number, path in enumerate(paths)
        }

    def found_files(self) -> list[Path]:
        """Return all that the stage may read without being given it. Extend this if a stage looks further."""
        implied = [path for _, path in self.implied_files()]
        return implied + [each for path in self.given_files() + implied for each in side_files(path)]

    def found_digests(self) -> list[tuple[str, str]]:
        """Go by content whatever the hash method: a table with a sign changed keeps its size."""
        return [(path.name, _digest(path)) for path in self.found_files()]

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        hashed, value = super().get_hashval(hash_method)
        # Nipype leaves the names out, but they say which side files are whose, and can name the outputs.
        more = [("names", [path.name for path in self.given_files()]), ("found_files", self.found_digests())]
        return hashed + more, hashlib.sha256(ascii((value, more, CACHE_VERSION)).encode()).hexdigest()[:32]


def _paths(value: Any) -> Iterator[Path]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _paths(item)
    elif isinstance(value, str | PathLike):
        yield Path(value)


def _digest(path: Path) -> str:
    try:
        return sha256(path) if path.is_file() else "no file"
    except OSError:  # if the stage needs it, it will say what is wrong
        return "unreadable"
