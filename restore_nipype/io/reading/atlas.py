"""An atlas' labels, and the names that go with them."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.core.population.label_checks import interpolated, misplaced, on_wrong_side
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.io.reading.anatomical import read_anatomical
from restore_nipype.io.reading.brains import read_grid
from restore_nipype.io.reading.grid import FORMS_DISAGREE, FORMS_MIRRORED, qform_of
from restore_nipype.io.reading.label_names import read_names
from restore_nipype.io.reading.nifti import open_image

_MOST_LABELS = 5000
_ROUNDING = 1e-3  # of a file that holds whole numbers scaled
_NO_REGION = re.compile(r"back|unk|uncl|unlab|clear|none|empty|outside|air|zero|^\W*$", re.IGNORECASE)


def read_labels(path: str | Path, space: str) -> Image:
    """Return (i, j, k) whole numbers, with 0 for no region, in the smallest type that holds them."""
    with open_image(path) as image:
        if len(image.shape) > 3:
            raise InputError(
                f"it has {image.shape[3]} volumes, as maps of probability do. Give one volume of labels."
            )
        values = image.read(np.float64, partial(np.nan_to_num, posinf=-1, neginf=-1))
        whole = values.round()
        values -= whole
        if max(values.max(), -values.min()) > _ROUNDING or not 0 <= whole.min() <= whole.max() < 2**31:
            raise InputError(
                "labels are whole numbers from 0, and it has others. Give the atlas' image first and its "
                "labels second, and resample labels only by nearest neighbour."
            )
        kind = next(each for each in (np.uint8, np.int16, np.int32) if whole.max() <= np.iinfo(each).max)
        return Image(whole.astype(kind), replace(image.grid, space=space))


def check_atlas(image: Path, labels: Path, table: Path | None) -> None:
    """Refuse labels that are spoilt, or do not lie on their image. The grids may differ."""
    anatomy = read_anatomical(image)
    try:
        regions = read_labels(labels, "atlas")
    except InputError as error:
        if FORMS_MIRRORED in str(error) and (cure := _right_form(labels, anatomy, table)):
            raise InputError(f"{labels}: {FORMS_MIRRORED}. {cure}") from None
        raise
    names = region_names(regions, labels, table)
    if cause := interpolated(regions):
        raise InputError(f"{labels}: {cause}")
    if cause := misplaced(regions, anatomy, names):
        if _forms_differ(labels) and (cure := _right_form(labels, anatomy, table)):
            raise InputError(f"{labels}: {FORMS_DISAGREE}. {cure}")
        if _forms_differ(image):
            cause += " The image's qform and sform disagree: try fslorient -copyqform2sform on it."
        raise InputError(f"{labels}, on {image}: {cause}")


def _forms_differ(path: Path) -> bool:
    return read_grid(path, "atlas", keep_qform=True).header.to_qform is not None


def _right_form(labels: Path, anatomy: Image, table: Path | None) -> str:
    """Say which of a header's two forms puts the labels on their image, if one does, and what to do."""
    stored: Any = nib.load(labels)
    data = np.nan_to_num(stored.get_fdata(dtype=np.float32)).round().astype(np.int32).squeeze()
    names, cure = read_names(table) if table else {}, ""
    forms = {"sform": stored.header.get_sform(), "qform": qform_of(stored.header)}
    for (right, affine), other in zip(forms.items(), reversed(forms), strict=True):
        if affine is None or data.ndim != 3 or not data.any():
            continue
        if misplaced(placed := Image(data, Grid(data.shape, affine)), anatomy, names):
            continue
        copy = f"Copy that over its {other} (fslorient -copy{right}2{other})"
        if not on_wrong_side(placed, names):
            return f"By its {right}, the labels lie rightly on their image. {copy}."
        cure = cure or (
            f"By its {right}, the labels lie on their image, but those named left are on the right. {copy}, "
            "and also reverse the voxels from left to right, as the manual's recipe for a real atlas does."
        )
    return cure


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
