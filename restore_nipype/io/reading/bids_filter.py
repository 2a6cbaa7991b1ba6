"""The filter file of QSIPrep and fMRIPrep: for each kind of image, a query in pybids' terms."""

import re
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from restore_nipype.core.errors import InputError
from restore_nipype.io.files import image_stem, naming
from restore_nipype.io.reading.bids_names import ENTITY_KEYS, entities_of
from restore_nipype.io.text import read_json

_KINDS = ("dwi", "fmap")
_KEYS = ENTITY_KEYS | {key: key for key in ("datatype", "suffix", "extension", "fmap")}
_INDICES = ("run", "echo", "chunk")  # numbers, so that 1 is 01
_EXAMPLE = '{"dwi": {"session": "01"}}'
_MAX_BYTES = 2**20


@dataclass(frozen=True)
class Query:
    """For each key of a name, the labels allowed: None where it must be absent, and "*" for any."""

    labels: tuple[tuple[str, tuple[str | None, ...]], ...] = ()
    is_regex: bool = False

    def matches(self, path: Path, suffix: str = "") -> bool:
        """``suffix`` takes the place of the name's own, so that a reference can go with its series."""
        if not self.labels:
            return True
        stem = image_stem(path)
        suffix = suffix or stem.rpartition("_")[2]
        found = entities_of(stem) | {
            "datatype": path.parent.name,
            "suffix": suffix,
            "fmap": suffix if path.parent.name == "fmap" else None,  # pybids' name for a field map's suffix
            "extension": path.name.removeprefix(stem),
        }
        return all(
            any(self._allows(key, one, found.get(key)) for one in wanted) for key, wanted in self.labels
        )

    def _allows(self, key: str, wanted: str | None, label: str | None) -> bool:
        if wanted is None or label is None:
            return wanted is label
        if wanted == "*":
            return True
        if self.is_regex:
            return bool(re.search(wanted, label, re.IGNORECASE))
        if key in _INDICES:
            return wanted.lstrip("0") == label.lstrip("0")
        return wanted.lstrip(".") == label.lstrip(".")  # an extension may lack its dot


@dataclass(frozen=True)
class BidsFilter:
    """Which series and which field maps may be used. By default, all."""

    dwi: Query = Query()
    fmap: Query = Query()
    path: Path | None = None


def read_bids_filter(path: Path) -> BidsFilter:
    """Other tools' entries, such as t1w, are passed over, so that one file can serve them all."""
    content = read_json(path, _MAX_BYTES)
    with naming(path):
        if not isinstance(content, dict) or not all(isinstance(each, dict) for each in content.values()):
            raise InputError(f"a filter holds a query for each kind of image. Write it as {_EXAMPLE}.")
        for kind in content.keys() - set(_KINDS):
            if meant := get_close_matches(kind.lower(), _KINDS, 1, 0.8):
                raise InputError(f"there is no kind of image called {kind}. Write {meant[0]}.")
        dwi, fmap = (_query(kind, content.get(kind, {})) for kind in _KINDS)
    return BidsFilter(dwi, fmap, path)


def anatomical_query(path: Path | None, contrast: str) -> Query:
    """Return the t1w or t2w entry of a filter that `read_bids_filter` has accepted."""
    if path is None:
        return Query()
    content = read_json(path, _MAX_BYTES)
    with naming(path):
        return _query(contrast.lower(), content.get(contrast.lower(), {}))


def _query(kind: str, entry: dict[str, Any]) -> Query:
    is_regex = str(entry.get("regex_search")).lower() == "true"
    labels = []
    for name, value in entry.items():
        if name == "regex_search":
            continue
        key = _KEYS.get(name, name)
        if key not in _KEYS.values():
            raise InputError(f"{kind} cannot be filtered by {name}. Choose from {', '.join(_KEYS)}.")
        wanted = value if isinstance(value, list) else [value]
        labels.append((key, tuple(_label(f"{kind}.{name}", each, is_regex) for each in wanted)))
    return Query(tuple(labels), is_regex)


def _label(place: str, value: Any, is_regex: bool) -> str | None:
    if value is None or value == "*":
        return value
    if type(value) not in (str, int):
        raise InputError(f'{place} cannot be {value!r:.40}. Give a label, null, "*" or a list of these.')
    try:
        return re.compile(str(value)).pattern if is_regex else str(value)
    except re.error as error:
        raise InputError(f"{place} is not a regular expression ({error}). Correct it.") from None
