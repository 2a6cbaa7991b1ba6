"""The formats of the files that users keep. Each states its version, and every released one is read."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from restore_nipype.core.errors import InputError
from restore_nipype.io.files import naming
from restore_nipype.io.text import read_json, write_json

_Content = TypeVar("_Content")


@dataclass(frozen=True)
class Format:
    """``what`` and ``cure`` word the refusal of another file. ``name`` is in the files, if there is one."""

    version: int
    what: str = ""
    cure: str = ""
    name: str = ""

    def check(self, found: Any) -> None:
        if found not in range(1, self.version + 1):
            raise InputError(
                f"its format has version {found!r:.20}, and this release reads up to {self.version}. "
                "Upgrade restore-nipype."
            )

    def write(self, path: Path, content: Mapping[str, Any]) -> Path:
        header = {"format": self.name} if self.name else {}
        return write_json(path, {**header, "format_version": self.version, **content})

    def read(self, path: str | Path, kind: type[_Content]) -> _Content:
        content = read_json(path)
        with naming(path):
            try:
                return self.convert(content, kind)
            except msgspec.ValidationError as error:
                raise InputError(
                    f"this is not {self.what}, or it is damaged ({error}). {self.cure}"
                ) from None

    def convert(self, content: Any, kind: type[_Content]) -> _Content:
        header = msgspec.convert(content, _Header)
        if header.format != self.name:
            raise msgspec.ValidationError("it has another format")
        self.check(header.format_version)
        return msgspec.convert(content, kind)


@dataclass(frozen=True)
class _Header:
    format_version: Any
    format: str = ""
