"""An anatomical image: reading it, and choosing one among a BIDS session's."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from restore_nipype.core.errors import DataWarning, InputError
from restore_nipype.core.spatial.axes import WorkingAxes
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.io.files import image_stem
from restore_nipype.io.reading.bids_filter import anatomical_query
from restore_nipype.io.reading.bids_names import entities_of
from restore_nipype.io.reading.nifti import open_image

CONTRASTS = ("T2w", "T1w")  # the better for a field first
SPACE = "anatomical"
_FEWEST_VOXELS = 5  # along each axis; a cubic spline spans four
_CONTRAST = re.compile(r"(?:^|[_.-])T([12])w?$", re.IGNORECASE)


def anatomical_grid(path: str | Path) -> Grid:
    """Return the grid of an anatomical image, from its header alone. Refuse what is not one volume."""
    with open_image(path, keep_qform=True) as image:
        if len(image.shape) > 3 or min(image.shape) < _FEWEST_VOXELS:
            raise InputError(
                f"an anatomical image is one volume of at least {_FEWEST_VOXELS} slices, but this has the "
                f"shape {image.shape}. Give a 3-D T2w or T1w image."
            )
        return replace(image.grid, space=SPACE)


def read_anatomical(path: str | Path) -> Image:
    """Return an image that is finite and not negative, in one axis order whatever its storage."""
    grid = anatomical_grid(path)
    with open_image(path) as image:
        data = np.nan_to_num(image.read(np.float32), copy=False, posinf=0, neginf=0)
        if not data.max() > max(data.min(), 0):
            raise InputError("it is empty: no voxel stands out above zero. Convert or copy it again.")
    axes = WorkingAxes.of(grid.affine, int(np.abs(grid.affine[2, :3] / grid.voxel_sizes).argmax()))
    data = np.ascontiguousarray(np.maximum(axes.to_working(data), 0))
    return Image(data, Grid(data.shape, grid.affine @ axes.to_stored_indices(grid.shape), SPACE))


def named_contrast(path: str | Path) -> str | None:
    """Return ``T1w`` or ``T2w`` if the file's name ends so."""
    return f"T{match[1]}w" if (match := _CONTRAST.search(image_stem(path))) else None


class Choice(NamedTuple):
    """A session's best anatomical image, if it has one, a sentence on it, and why others cannot be read."""

    image: Path | None
    note: str
    faults: list[str]


def choose_anatomical(dwi: Path, bids_filter: Path | None = None) -> Choice:
    """Choose from the anat folder beside a series' own, by the headers.

    A whole head beats a slab. Then a T2w beats a T1w, a plain image one with a contrast agent, and smaller
    voxels larger. Of equals the last is taken, as a scan is repeated when it went wrong.
    """
    queries = {contrast: anatomical_query(bids_filter, contrast) for contrast in CONTRASTS}
    images = [
        path
        for contrast, query in queries.items()
        for ending in (".nii", ".nii.gz")
        for path in (dwi.parent.parent / "anat").glob(f"sub-*_{contrast}{ending}")
        if query.matches(path) and entities_of(image_stem(path)).get("part", "mag") == "mag"
    ]
    grids, faults = {}, []
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the stages will give them
        for path in sorted(images):
            try:
                grids[path] = anatomical_grid(path)
            except InputError as error:
                faults.append(str(error))
        if not grids:
            return Choice(None, f"its session has no {'usable ' * bool(faults)}T2w or T1w image", faults)
        with open_image(dwi) as series:
            extent = min(series.grid.shape * series.grid.voxel_sizes)
    best = max(grids, key=lambda path: _merits(path, grids[path], extent))
    among = f", the best of {len(grids)} by extent, contrast and voxel size" * (len(grids) > 1)
    return Choice(best, f"the anatomical image is {best.name}{among}", faults)


def _merits(path: Path, grid: Grid, series_mm: float) -> tuple[bool, bool, bool, float, list[str]]:
    return (
        bool(min(grid.shape * grid.voxel_sizes) >= 2 / 3 * series_mm),  # the series has a margin of air
        named_contrast(path) == CONTRASTS[0],
        "ce" not in entities_of(image_stem(path)),
        -round(grid.voxel_sizes.prod(), 3),
        [part.zfill(9) for part in re.split(r"(\d+)", path.name)],
    )
