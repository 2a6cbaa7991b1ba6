"""What a series' header, sidecar and voxels must agree on."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from restore_nipype.core.errors import InputError, warn
from restore_nipype.core.gradients import name_volumes
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.io.reading.readout import positive
from restore_nipype.io.reading.series import Series
from restore_nipype.io.reading.sidecar import image_type

_SAME_SPACING = 0.02  # share; converters round positions, and a wrong spacing is off by a gap or a factor
_NEGATIVE = 0.25  # of a b=0 volume's voxels and of its energy; noise around zero has next to no energy
_FEWEST_LEVELS = 20  # in a slice that cannot equal another by chance, as blanked air can
_NOT_MAGNITUDE = "Give the magnitude series, which the scanner stores beside it."


def check_is_magnitude(series: Series, content: dict[str, Any]) -> None:
    """Refuse a series of phases or of imaginary parts, by its sidecar's ``content`` or by its values."""
    types = image_type(content)
    if types & {"P", "PHASE", "IMAGINARY"} and not types & {"M", "MAGNITUDE"}:
        raise InputError(
            f"{series.path}: by its ImageType it is a phase image or an imaginary part. {_NOT_MAGNITUDE}"
        )
    b0 = series.data[..., series.gradients.is_b0.argmax()]
    values = b0[b0 != 0].astype(float)
    if min(np.mean(values < 0), np.average(values < 0, weights=values**2)) > _NEGATIVE:
        raise InputError(
            f"{series.path}: much of its b=0 signal is negative, as in a phase image or one part of a "
            f"complex one. {_NOT_MAGNITUDE}"
        )


def warn_of_spacing(path: Path, grid: Grid, slice_axis: int | None, content: dict[str, Any]) -> None:
    """Warn if the header's slices lie otherwise than the sidecar says. Any axis may be theirs, if None."""
    thickness, spacing = (positive(content, key) for key in ("SliceThickness", "SpacingBetweenSlices"))
    sizes = grid.voxel_sizes if slice_axis is None else grid.voxel_sizes[[slice_axis]]
    if spacing:  # some scanners give the gap under that name
        expected = np.array([spacing, thickness + spacing][: 1 + (spacing < thickness)])
        fits = np.abs(sizes[:, None] / expected - 1).min(1) <= _SAME_SPACING
    else:  # slices overlap by half at most, and no gap is wider than a slice
        fits = (sizes >= thickness / 2 * (1 - _SAME_SPACING)) & (sizes <= 2 * thickness * (1 + _SAME_SPACING))
    if (spacing or thickness) and not fits.any():
        key = "SpacingBetweenSlices" if spacing else "SliceThickness"
        voxel = " x ".join(f"{each:.3g}" for each in grid.voxel_sizes)
        warn(
            f"{path}: its header gives a voxel size of {voxel} mm, but its sidecar's {key} is "
            f"{spacing or thickness:g}. The header's spacing was used; if it is wrong, so are all lengths "
            "and rotations. Convert the scan again or, if it was resampled, correct the key.",
            "input",
        )


def warn_of_copies(series: Series, n_threads: int) -> None:
    """Warn of weighted volumes and of slices that come twice. Two measurements differ by their noise."""
    image = series.data[..., (~series.gradients.is_b0).argmax()]
    for axis, name in enumerate("ijk"):
        planes = np.moveaxis(image, axis, 0).reshape(image.shape[axis], -1)
        same = np.flatnonzero((planes[1:] == planes[:-1]).all(1)).tolist()
        if same := [k for k in same if len(np.unique(planes[k])) > _FEWEST_LEVELS]:
            warn(
                f"{series.path}: along {name}, slice {same[0] + 1} repeats slice {same[0]}, voxel for voxel, "
                "so a slice was exported twice and others are out of place or lost. Convert the scan again.",
                "input",
            )
    weighted = np.flatnonzero(~series.gradients.is_b0).tolist()
    digests = thread_map(lambda n: hashlib.sha256(series.data.T[n].ravel()).digest(), weighted, n_threads)
    copies = [volume for place, volume in enumerate(weighted) if digests.index(digests[place]) < place]
    if copies:
        warn(
            f"{series.path}: earlier volumes come again, voxel for voxel, as "
            f"{name_volumes(series.source_volumes[copies])}. Was a run given twice? A copy is no second "
            "measurement, so the noise and the error bars come out too small. Remove the copies.",
            "input",
        )
