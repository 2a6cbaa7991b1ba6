"""An atlas' labels, and the table of their names in the forms that people keep."""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from restore_nipype.core.errors import InputError
from restore_nipype.core.spatial.grid import Image
from restore_nipype.io.files import find_beside, image_stem, naming
from restore_nipype.io.reading.nifti import open_image
from restore_nipype.io.reading.sheets import parse_sheet
from restore_nipype.io.tables import unguarded
from restore_nipype.io.text import read_text

_ENDINGS = (".tsv", ".csv", ".txt", ".lut", ".ctab", ".label")
_HEADINGS = {
    "index": ("index", "idx", "id", "label_id", "roi_id", "number", "no", "value", "label"),
    "name": ("name", "label_name", "region_name", "roi_name", "region", "structure", "label", "roi"),
}
_WHOLE = re.compile(r"\+?(\d{1,10})(?:[.,]0*)?", re.ASCII)
_NUMBER = re.compile(r"-?\d*\.?\d+", re.ASCII)
_ITK_SNAP = re.compile(r'(\d+)(?:\s+[\d.]+){6}\s+"(.*)"', re.ASCII)
_FREESURFER = re.compile(r"(\d+)\s+([^\t]+?)(?:\s+\d+){4}(?:\s*#.*)?", re.ASCII)
_MOST_LABELS = 5000
_ROUNDING = 1e-3  # of a file that holds whole numbers scaled
_SAMPLES = 10_000
_MAX_BYTES = 2**24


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


def find_names(labels: str | Path) -> Path | None:
    """Return the table with the labels' own name or, as BIDS inherits it, with some of its entities."""
    if beside := find_beside(labels, _ENDINGS):
        return beside
    parts = set(image_stem(labels).split("_"))
    inherited = (path for path in Path(labels).parent.glob("*dseg.tsv") if set(path.stem.split("_")) <= parts)
    return max(inherited, key=lambda path: (path.name.count("_"), path.name), default=None)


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
    return {index: names.get(index, "") for index in indices}


def read_names(path: Path) -> dict[int, str]:
    """Read a table with headings, such as dseg.tsv, or a list of FreeSurfer's, ITK-SNAP's or plain pairs."""
    content, names = read_text(path, _MAX_BYTES), dict[int, str]()
    with naming(path):
        headed = parse_sheet(content, _HEADINGS) or ()
        rows = [(line, row["index"], row["name"]) for line, row in headed if not row["index"].startswith("#")]
        for line, index, text in rows or _listed(content.splitlines()):
            if not (whole := _WHOLE.fullmatch(index)):
                raise InputError(f"line {line}: {index!r:.40} is not a label's number. Correct it.")
            name = " ".join(text.split())  # a no-break space would look the same, and match nothing
            if names.setdefault(int(whole[1]), name) != name:
                raise InputError(f"line {line}: the label {whole[1]} has another name already. Keep one.")
        if not names:
            raise InputError("it names no label. Give a table with the columns index and name.")
    return names


def _listed(lines: list[str]) -> list[tuple[int, str, str]]:
    """Return the line, index and name of lines that begin with a number. Titles may come first."""
    rows: list[tuple[int, str, str]] = []
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line.strip(",;\t") or line.startswith("#") or not (rows or line.lstrip('"')[:1].isdecimal()):
            continue
        if match := _ITK_SNAP.fullmatch(line) or _FREESURFER.fullmatch(line):
            rows.append((number, match[1], match[2]))
            continue
        separator = re.match(r'"?[^\s,;|"]*"? *([\t,;|])', line)
        cells = (
            next(csv.reader([line], delimiter=separator[1], skipinitialspace=True))
            if separator
            else line.split(maxsplit=1)
        )
        words = [
            cell.strip('" ') for cell in cells[1:] if cell.strip() and not _NUMBER.fullmatch(cell.strip())
        ]
        if not words:
            raise InputError(
                f"line {number}: no name follows the label's number. Give an index and a name on each line."
            )
        rows.append((number, cells[0].strip(), unguarded(words[0])))
    return rows
