"""How a scan was acquired, in the few words by which a study compares its scans."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.io.reading.series import check_inputs
from restore_nipype.io.reading.sidecar import is_missing
from restore_nipype.io.results.facts import ProtocolFacts, find_facts
from restore_nipype.io.results.provenance import Provenance
from restore_nipype.io.results.store import Place

_SCANNER_KEYS = ("Manufacturer", "ManufacturersModelName", "MagneticFieldStrength")


def describe_protocol(
    grid: Grid, gradients: Gradients, sidecar: Mapping[str, Any], fingerprint: str
) -> ProtocolFacts:
    shells = dict.fromkeys(_nominal(gradients.bvals[shell].mean()) for shell in gradients.shells())
    known = {key: sidecar[key] for key in _SCANNER_KEYS if not is_missing(sidecar.get(key))}
    return ProtocolFacts(
        b_values=", ".join(f"{b:g}" for b in shells),
        n_directions=int(np.count_nonzero(~gradients.is_b0)),
        voxel_mm="x".join(f"{size:.3g}" for size in sorted(grid.voxel_sizes)),
        scanner_model=" ".join(
            f"{each:.2g}T" if isinstance(each, int | float) else str(each) for each in known.values()
        ),
        fingerprint=fingerprint,
    )


def _nominal(b: float) -> float:
    """Return the b-value that was asked for, as scanners report each direction's own."""
    return next(
        (near for step in (50, 10) if abs((near := step * round(b / step)) - b) <= 0.015 * b), round(b)
    )


def fingerprint_of(volume: np.ndarray) -> str:
    """Return a digest that is the same whatever the volume's header, compression or storage order."""
    return hashlib.sha256(np.sort(volume, axis=None).data).hexdigest()


def protocol_of(record: Provenance, place: Place) -> ProtocolFacts | None:
    if found := find_facts(ProtocolFacts, record.stages):
        return found
    with suppress(InputError):  # releases before 0.4 did not record it, nor keep the scanner's name
        found = describe_protocol(*check_inputs(place.map("dwi")), {}, record.inputs[0].sha256)
        return replace(found, n_directions=found.n_directions + len(record.recipe.excluded_volumes))
    return None
