"""The files of a field map: which kind each is, and which belong together."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from restore_nipype.core.errors import InputError
from restore_nipype.io.files import find_beside, image_stem
from restore_nipype.io.reading.readout import positive
from restore_nipype.io.reading.sidecar import find_sidecar, image_type, read_keys

HZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / math.tau, "t": 42.577478e6, "tesla": 42.577478e6}
_KIND = re.compile(r"(?:^|[_.-])(phasediff|phase[12]|fieldmap|magnitude[12]?|epi|dwi|sbref)$", re.IGNORECASE)
_CONVERTED = re.compile(r"(_e\d)?(_ph|_real|_fieldmaphz)?$")  # what dcm2niix adds to a series' name
_CONVERTED_MAGNITUDES = ("_e1", "", "_e2")
_CONVERTED_MAPS = ("_e1_ph", "_e2_ph", "_fieldmaphz", "_e1_fieldmaphz", "_e2_fieldmaphz", "_e2_real")
_PARTNERS = {
    "phasediff": ["magnitude1", "magnitude", "magnitude2"],
    "phase1": ["phase2", "magnitude1", "magnitude", "magnitude2"],
    "phase2": ["phase1", "magnitude1", "magnitude", "magnitude2"],
    "fieldmap": ["magnitude", "magnitude1", "magnitude2"],
}


@dataclass(frozen=True)
class FieldImage:
    """An image that may serve to estimate a field, with its sidecar's content."""

    path: Path
    content: dict[str, Any]

    @property
    def units(self) -> str:
        return str(self.content.get("Units", "")).strip().lower()

    @property
    def kind(self) -> str:
        """``epi``, ``phasediff``, ``phase``, ``fieldmap`` or ``magnitude``: by its name, else by its keys.

        A phase difference in the units of a field is one already, whatever its name and echo times.
        """
        stem, content = image_stem(self.path), self.content
        is_field = self.units in HZ_PER_UNIT
        if named := _KIND.search(stem):
            kind = named[1].lower().rstrip("12")
            return {"dwi": "epi", "sbref": "epi", "phasediff": "fieldmap" if is_field else kind}.get(
                kind, kind
            )
        if is_field or stem.endswith("_fieldmaphz"):
            return "fieldmap"
        types = image_type(content)
        if {"M", "MAGNITUDE"} & types and content.get("ScanningSequence") == "GR":
            return "magnitude"
        if positive(content, "EchoTime1") and positive(content, "EchoTime2"):
            return "phasediff"
        if stem.endswith("_ph") or {"P", "PHASE"} & types:
            return "phase"
        return "magnitude" if re.search(r"(?:^|[_.-])(mag|e[12])$", stem, re.IGNORECASE) else "epi"

    @property
    def family(self) -> tuple[Path, str]:
        """What the images of one gradient-echo field map have in common."""
        return self.path.parent, _CONVERTED.sub("", _KIND.sub("", image_stem(self.path)))


def partners(image: Path) -> list[Path]:
    """Return the magnitude, and the other phase image, that lie beside a field map."""
    stem = image_stem(image)
    if named := _KIND.search(stem):
        return _beside(image, [stem[: named.start(1)] + each for each in _PARTNERS.get(named[1].lower(), [])])
    if (series := _CONVERTED.sub("", stem)) == stem:
        return []
    magnitudes = _beside(image, [series + ending for ending in _CONVERTED_MAGNITUDES])
    maps = _beside(image, [series + ending for ending in _CONVERTED_MAPS])
    return [*(magnitudes or _of_series_before(image, series)), *maps]


def _beside(image: Path, stems: Sequence[str]) -> list[Path]:
    others = (image.with_name(f"{stem}.nii") for stem in stems if stem != image_stem(image))
    return [path for other in others if (path := find_beside(other, [".nii.gz", ".nii"]))]


def _of_series_before(image: Path, series: str) -> list[Path]:
    """Siemens stores the magnitudes as the series before the phase's, and dcm2niix names files by that."""
    number = _series_number(image)
    for digits in (each for each in re.finditer(r"\d+", series) if number and int(each[0]) == number):
        for before in (f"{number - 1:0{len(digits[0])}}", f"{number - 1}"):
            stem = series[: digits.start()] + before + series[digits.end() :]
            found = _beside(image, [stem + ending for ending in _CONVERTED_MAGNITUDES])
            if found and _series_number(found[0]) == number - 1:
                return found
    return []


def _series_number(image: Path) -> int:
    with suppress(InputError):  # reading the image will name a damaged sidecar
        return int(positive(read_keys(find_sidecar(image)), "SeriesNumber"))
    return 0


def with_partners(images: Sequence[Path]) -> list[Path]:
    return list(dict.fromkeys([*images, *(partner for image in images for partner in partners(image))]))


def echo_planar_images(images: Sequence[FieldImage]) -> list[FieldImage]:
    """Return those that are no part of a gradient-echo map. GE's magnitude has nothing but the map's name."""
    families = {image.family for image in images if image.kind not in ("epi", "magnitude")}
    return [
        image
        for image in images
        if image.kind == "epi" and (_KIND.search(image_stem(image.path)) or image.family not in families)
    ]


def gradient_echo_maps(images: Sequence[FieldImage]) -> list[tuple[list[FieldImage], FieldImage | None]]:
    """Return each field map's field, phase difference or phase images (the earlier first), and magnitude."""
    families: dict[tuple[Path, str], list[FieldImage]] = {}
    for image in images:
        if image.kind not in ("epi", "magnitude"):
            families.setdefault(image.family, []).append(image)
    echo_planar = echo_planar_images(images)
    magnitudes = [each for each in images if each.kind in ("epi", "magnitude") and each not in echo_planar]
    groups = list(families.values())
    if [[each.kind for each in family] for family in groups] == [["phase"], ["phase"]]:
        groups = [[*groups[0], *groups[1]]]
    maps = []
    for family in groups:
        number = positive(family[0].content, "SeriesNumber")
        own = [each for each in magnitudes if each.family == family[0].family]
        before = [each for each in magnitudes if 0 < positive(each.content, "SeriesNumber") == number - 1]
        magnitude = next(iter(own or before or magnitudes * (len(groups) == 1)), None)
        phases = _by_echo([each for each in family if each.kind == "phase"])
        maps += [([each], magnitude) for each in family if each.kind != "phase"]
        maps += [(phases, magnitude)] if phases else []
    return maps


def _by_echo(phases: list[FieldImage]) -> list[FieldImage]:
    for key in ("EchoTime", "EchoNumber"):
        if len({positive(each.content, key) for each in phases} - {0}) == len(phases):
            return sorted(phases, key=lambda each: positive(each.content, key))
    numbers = [re.search(r"(?:phase|_e)(\d)(?:_ph)?$", image_stem(each.path)) for each in phases]
    order = [int(number[1]) if number else 0 for number in numbers]
    return [phases[index] for index in sorted(range(len(phases)), key=order.__getitem__)]
