"""When the images of a session were acquired, by their sidecars."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC
from typing import Any

import numpy as np
from dateutil.parser import parse

from restore_nipype.io.reading.readout import positive

_DAY = 86_400  # s


def acquisition_times(sidecars: Sequence[Mapping[str, Any]]) -> list[float] | None:
    """Return a number for each that rises with time, from the best key that all have; None without one.

    Anonymisers set times to one value, so a key must also tell some of them apart.
    """
    dated = [_seconds(str(each.get("AcquisitionDateTime"))) for each in sidecars]
    clock = np.array([_seconds(f"2000-01-01T{each.get('AcquisitionTime')}") for each in sidecars])
    # A time has no day, so the session is taken to begin after the longest pause on the clock.
    ordered = np.sort(clock)
    clock = (clock - ordered[np.diff(ordered, prepend=ordered[-1] - _DAY).argmax()]) % _DAY
    keys = dated, clock.tolist(), [positive(each, "SeriesNumber") or np.nan for each in sidecars]
    return next((times for times in keys if np.isfinite(times).all() and len(set(times)) > 1), None)


def _seconds(text: str) -> float:
    """Converters leave the zeros off hours and seconds, and DICOM has no colons."""
    if text.partition("T")[2].strip()[:1].isdecimal():
        with suppress(ValueError, OverflowError):
            return parse(text, ignoretz=True).replace(tzinfo=UTC).timestamp()
    return np.nan
