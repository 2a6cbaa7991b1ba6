"""Which of a visit's images make up a gradient-echo field map."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from restore_nipype.io.dicom.convert import Converted

FIELDS = ("phasediff", "phase1", "phase2", "fieldmap")  # the images of a map that carry its links
_WIDEST_ECHO_GAP = 0.01  # s; susceptibility imaging has its echoes further apart


class FieldMap(NamedTuple):
    """``images`` are by their BIDS suffix, and ``keys`` are further ones for the first's sidecar."""

    images: dict[str, Converted]
    keys: dict[str, Any]

    @property
    def has_magnitude(self) -> bool:
        return any(suffix.startswith("magnitude") for suffix in self.images)


def find_field_maps(series: Sequence[Sequence[Converted]]) -> list[FieldMap]:
    """``series`` are the images of each series of a visit, in the order of acquisition."""
    maps = []
    for place, images in enumerate(series):
        fields = [image for image in images if _is_in_hz(image)]
        phases = _by_echo([image for image in images if "PHASE" in image.types and _is_gradient_echo(image)])
        if not (first := next(iter(fields or phases), None)):
            continue
        # Siemens stores the magnitudes as the series before.
        nearby = (_magnitudes(each, first) for each in (images, *series[max(place - 1, 0) : place]))
        magnitudes = next(filter(None, nearby), [])
        numbered = {f"magnitude{number}": image for number, image in enumerate(magnitudes[:2], 1)}
        if fields:
            parts = dict(zip(("fieldmap", "magnitude"), (first, *magnitudes), strict=False))
            maps.append(FieldMap(parts, {"Units": "Hz"}))
        elif len(phases) == 2 and _are_close(*(each.number("EchoTime") for each in phases)):
            maps.append(FieldMap({"phase1": first, "phase2": phases[1]} | numbered, {}))
        elif len(phases) == 1 and (echoes := _echoes_of_difference(first, magnitudes)):
            maps.append(FieldMap({"phasediff": first} | numbered, echoes))
    return maps


def _is_in_hz(image: Converted) -> bool:
    """Go by dcm2niix's name for it: the magnitude of the same DICOM file may get its Units too."""
    return "_fieldmaphz" in image.path.name


def _is_gradient_echo(image: Converted) -> bool:
    return image.shape[3] == 1 and image.bvals is None and "EP" not in image.text("ScanningSequence")


def _by_echo(images: list[Converted]) -> list[Converted]:
    return sorted(images, key=lambda image: image.number("EchoTime"))


def _magnitudes(images: Sequence[Converted], field: Converted) -> list[Converted]:
    return _by_echo(
        [
            image
            for image in images
            if not (image.types & {"PHASE", "REAL", "IMAGINARY"} or _is_in_hz(image))
            and image.shape == field.shape
            and np.allclose(image.affine, field.affine, atol=0.1)
        ]
    )


def _echoes_of_difference(phase: Converted, magnitudes: Sequence[Converted]) -> dict[str, float]:
    """A lone phase is a difference if its header has two echo times, or its magnitudes have."""
    stated = [phase.number("EchoTime1"), phase.number("EchoTime2")]
    times = stated if all(stated) else [image.number("EchoTime") for image in magnitudes]
    return {"EchoTime1": times[0], "EchoTime2": times[1]} if len(times) == 2 and _are_close(*times) else {}


def _are_close(first: float, second: float) -> bool:
    return first > 0 and 0 < second - first <= _WIDEST_ECHO_GAP
