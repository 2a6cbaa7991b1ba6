"""The record that each stage leaves. It is a file so that it outlives Nipype's cache hits."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from restore_nipype.io.formats import Format

_FORMAT = Format(3, "a stage's record", "Give a stage's record_file.")
_PROTOCOL_IN_FORMAT_1 = "tensor model is stretched"  # format 1 had no kinds, and one such warning


@dataclass(frozen=True)
class StageRecord:
    """What a stage did. Other layers read its ``facts`` through the types of facts.py."""

    stage: str
    algorithm_version: int
    settings: dict[str, Any]
    facts: dict[str, Any]
    warnings: list[str]
    warning_kinds: list[str] = field(default_factory=list)  # one for each warning
    # The SHA-256 of the files that it read and wrote, by the name of the output, such as dwi_file.
    read: dict[str, str] = field(default_factory=dict)
    wrote: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self.warning_kinds) != len(self.warnings):
            kinds = ["protocol" if _PROTOCOL_IN_FORMAT_1 in text else "data" for text in self.warnings]
            object.__setattr__(self, "warning_kinds", kinds)

    @property
    def notes(self) -> list[str]:
        """What the stage assumed, in sentences."""
        return list(self.facts.get("notes", []))


def write_record(path: Path, record: StageRecord) -> None:
    _FORMAT.write(path, asdict(record))


def read_record(path: str | Path) -> StageRecord:
    return _FORMAT.read(path, StageRecord)
