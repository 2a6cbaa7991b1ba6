"""Messages in their reader's terms.

Stages and checks know only the arrays that they were given, and count volumes and axes in those. A reader
needs the volumes' numbers as acquired, which a review takes, and the head's directions.
"""

import re
from collections.abc import Sequence

import numpy as np
from nibabel import orientations

from restore_nipype.io.results.facts import VolumeFacts, find_facts
from restore_nipype.io.results.records import StageRecord

_VOLUMES = re.compile(r"(volumes?) ([\d, ]+\d|\d)( and \d+ more)? \(counting from 0\)")  # of name_volumes
_AXIS = re.compile(r"\b(along|If) ([ijk])(?=[ .,:;])")
_DIRECTIONS = ("left-right", "front-back", "head-foot")


def as_acquired(text: str, numbers: Sequence[int]) -> str:
    """Give each volume that a text names its entry in ``numbers``."""

    def renumbered(match: re.Match[str]) -> str:
        volumes = [int(each) for each in match[2].split(", ")]
        if max(volumes) >= len(numbers) or numbers[-1] == len(numbers) - 1:
            return match[0]
        listed = ", ".join(str(numbers[volume]) for volume in volumes)
        return f"{match[1]} {listed}{match[3] or ''} (as acquired, counting from 0)"

    return _VOLUMES.sub(renumbered, text)


def with_directions(text: str, affine: np.ndarray) -> str:
    """Name the direction nearest to each voxel axis that a text gives by its letter."""
    nearest = dict(zip("ijk", orientations.io_orientation(affine)[:, 0].astype(int), strict=True))
    return _AXIS.sub(lambda match: f"{match[1]} the {_DIRECTIONS[nearest[match[2]]]} axis ({match[2]})", text)


def warnings_of(records: Sequence[StageRecord]) -> dict[str, str]:
    """Return the kind of each warning, by its text. One about a file keeps that file's numbers."""
    found: dict[str, str] = {}
    numbers: list[int] = []
    for record in records:
        for text, kind in zip(record.warnings, record.warning_kinds, strict=True):
            found[as_acquired(text, numbers) if kind == "data" else text] = kind
        if facts := find_facts(VolumeFacts, [record]):
            numbers = facts.source_volumes
    return found
