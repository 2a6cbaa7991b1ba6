"""What a sidecar says of how k-space was sampled."""

import re
from collections.abc import Mapping
from typing import Any

from restore_nipype.io.reading.readout import positive

# DICOM's terms for the two directions. Converters join the terms by a backslash, an underscore or a list.
_PARTIAL = re.compile(r"(?<![A-Z])PF[PF](?![A-Z])")


def irregular_sampling(keys: Mapping[str, Any]) -> list[str]:
    """Return, as phrases, the ways in which the image is not the plain transform of a full k-space."""
    is_partial = (
        0 < positive(keys, "PartialFourier") < 1
        or str(keys.get("PartialFourierEnabled")).upper() in ("YES", "TRUE")
        or _PARTIAL.search(str(keys.get("ScanOptions")))
    )
    is_filled = 0 < positive(keys, "AcquisitionMatrixPE") < positive(keys, "ReconMatrixPE")
    return ["acquired with partial Fourier"] * bool(is_partial) + ["interpolated by the scanner"] * is_filled
