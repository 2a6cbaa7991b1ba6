"""An atlas' labels, and the names that go with them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from restore_nipype.core.errors import InputError
from restore_nipype.core.spatial.grid import Image
from restore_nipype.io.reading.label_names import read_names
from restore_nipype.io.reading.nifti import open_image

_MOST_LABELS = 5000
_ROUNDING = 1e-3  # of a file that holds whole numbers scaled
_SAMPLES = 10_000
_NO_REGION = re.compile(r"back|unk|uncl|unlab|clear|none|empty|outside|air|zero|^\W*$", re.IGNORECASE)


def read_labels(path: str | Path, space: str) -> Image:
    """Return (i, j, k) whole numbers, with 0 for no region, in the smallest type that holds them."""
    with open_image(path) as image:
        if len(image.shape) > 3:
            raise InputError(
                f"it has {image.shape[3]} volumes, as maps of probability do. Give one volume of labels."
            )
        values = np.nan_to_num(image.read(np.float64), copy=False, posinf=-1, neginf=-1)
        whole = values.round()
        if np.abs(values - whole).max() > _ROUNDING or not 0 <= whole.min() <= whole.max() < 2**31:
            raise InputError(
                "labels are whole numbers from 0, and it has others. Give the atlas' image first and its "
                "labels second, and resample labels only by nearest neighbour."
            )
        kind = next(each for each in (np.uint8, np.int16, np.int32) if whole.max() <= np.iinfo(each).max)
        return Image(whole.astype(kind), replace(image.grid, space=space))


def check_labels_on(image: Image, labels: Image, paths: tuple[Path, Path]) -> None:
    """Refuse labels whose header puts most of them where the image is empty. Their grids may differ."""
    points = labels.grid.points(labels.data > 0)
    indices = image.grid.indices(points[:: len(points) // _SAMPLES + 1])
    values = ndimage.map_coordinates(image.data, indices.T, order=0, mode="grid-constant")
    if 2 * np.count_nonzero(values) < len(values):
        raise InputError(
            f"{paths[1]}: most of its labels lie outside the brain of {paths[0]}. Give labels and an image "
            "that overlay in a viewer, with 0 for the background."
        )


def region_names(labels: Image, path: str | Path, table: str | Path | None) -> dict[int, str]:
    """Return the name of each label in an image, in their order; empty for one that has none."""
    indices = [index for index in np.unique(labels.data).tolist() if index]
    if not 0 < len(indices) <= _MOST_LABELS:
        raise InputError(
            f"{path}: it has {len(indices)} different labels. Give the atlas' image first, and second its "
            "labels, with 0 for no region."
        )
    names = read_names(Path(table)) if table else {}
    if table and not names.keys() & set(indices):
        raise InputError(
            f"{table}: it names none of the labels in {path}. Give the table that goes with them."
        )
    if names.keys() == {index - 1 for index in indices} and not _NO_REGION.search(names.get(0, "")):
        raise InputError(
            f"{table}: it counts the regions from 0, and {path} counts them from 1, so each would get the "
            "next one's name. Add 1 to the table's numbers."
        )
    return {index: names.get(index, "") for index in indices}
