"""Gradient tables: FSL's .bval and .bvec, and MRtrix's four columns."""

from pathlib import Path

import numpy as np

from restore_nipype.core.errors import InputError, warn
from restore_nipype.core.gradients import Gradients, usable_gradients
from restore_nipype.core.spatial.frames import bvec_to_world
from restore_nipype.io.files import find_beside, image_stem, naming
from restore_nipype.io.reading.numbers import read_numbers
from restore_nipype.io.text import write_text

_BVAL, _BVEC, _MRTRIX = 1, 3, 4  # numbers for each volume
_SAME_B = {"rtol": 0.01, "atol": 1.0}  # two tools' rounding of one b-value
_BVAL_DECIMALS, _BVEC_DECIMALS = 3, 7  # as fine as the single precision in which scanners hold them
_UNIT_LENGTH = 0.01  # in ln of the squared length; MRtrix scales all b-values once one vector is further off
_ROUNDINGS = 3  # scaling a rounded vector to unit length can move its last digit once more


def find_tables(dwi: Path, bval: str | Path | None, bvec: str | Path | None) -> tuple[Path, Path]:
    """Return the tables given, or else those beside the image. An MRtrix table stands for both."""
    given = [Path(path).absolute() for path in (bval, bvec) if path]
    if len(given) == 1 and _is_mrtrix(given[0]):
        return given[0], given[0]
    bval, bvec = bval or _find_fsl(dwi, "bval"), bvec or _find_fsl(dwi, "bvec")
    if bval and bvec:
        return Path(bval).absolute(), Path(bvec).absolute()
    for table in (bval, bvec, None if given else tables_beside(dwi)[2]):
        if table and _is_mrtrix(Path(table)):
            return Path(table), Path(table)
    kind, what = ("bvec", "b-vectors") if bval else ("bval", "b-values")
    raise InputError(
        f"{dwi}: found no {what} beside it. Put them there as {image_stem(dwi)}.{kind}, or name their file "
        f"(--{kind}, or in_{kind} of an interface)."
    )


def tables_beside(dwi: Path) -> list[Path | None]:
    """Return the b-values, the b-vectors and MRtrix's table that `find_tables` would choose from."""
    return [_find_fsl(dwi, "bval"), _find_fsl(dwi, "bvec"), find_beside(dwi, [".b"], ["grad.b"])]


def _find_fsl(dwi: Path, kind: str) -> Path | None:
    names = [kind, f"{kind}s", f"{kind}.txt", f"{kind}s.txt"]
    return find_beside(dwi, [f".{name}" for name in names], names)


def _is_mrtrix(path: Path) -> bool:
    return min(read_numbers(path).shape) == _MRTRIX


def read_gradients(
    bval: Path, bvec: Path, n_volumes: int, affine: np.ndarray, b0_threshold: float | None = None
) -> tuple[Gradients, np.ndarray]:
    """Return the gradients of the usable volumes, in the b-vector frame, and which volumes those are.

    ``affine`` (4, 4) is the image's, which an MRtrix table needs. b-values come back in s/mm².
    """
    source = " and ".join(map(str, dict.fromkeys((bval, bvec))))
    values, vectors = read_tables(bval, bvec, n_volumes, affine)
    with naming(source):
        gradients, usable = usable_gradients(values, vectors, f"{source}: ", b0_threshold)
    bvals, bvecs = _as_written(gradients)
    return Gradients(bvals, _unit(bvecs), b0_threshold), usable


def read_tables(bval: Path, bvec: Path, n_volumes: int, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n,) b-values and the (n, 3) b-vectors in FSL's frame, as written and not yet judged."""
    tables = {path: _read_rows(path, n_volumes) for path in (bval, bvec)}
    source = " and ".join(map(str, tables))
    values, vectors = sorted((tables[bval], tables[bvec]), key=lambda table: table.shape[1])
    with naming(source):
        if vectors.shape[1] == _MRTRIX:
            _check_same_bvals(values, vectors)
            with np.errstate(invalid="ignore", over="ignore"):  # non-finite vectors are judged below
                values, vectors = _as_mrtrix_reads(vectors)
                vectors = vectors @ bvec_to_world(affine)
        elif values.shape[1] == vectors.shape[1]:
            held, lacking = (
                ("b-values", "b-vectors") if values.shape[1] == _BVAL else ("b-vectors", "b-values")
            )
            raise InputError(f"there are only {held} here. Give the file of {lacking} too.")
        elif values is tables[bvec]:
            message = f"{source}: each holds what the other should, so they were read the other way round."
            warn(message, "input")
    return values.ravel(), vectors


def _as_mrtrix_reads(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return b times each vector's squared length, and unit vectors; unless the lengths are only rounding."""
    values, vectors = table[:, 3], table[:, :3]
    squares = (vectors**2).sum(axis=1)
    has_length = np.isfinite(squares) & (squares > 0)
    if np.abs(np.log(squares[has_length])).max(initial=0) <= _UNIT_LENGTH:
        return values, vectors
    squares = np.where(has_length, squares, 1)
    # A table that scales its vectors gives b=0 a vector of no length, whatever its fourth column holds.
    return np.where((vectors == 0).all(axis=1), 0, values * squares), vectors / np.sqrt(squares)[:, None]


def _read_rows(path: Path, n_volumes: int) -> np.ndarray:
    """Return a table with a row for each volume. A square one is read as FSL's, with a column for each."""
    table = read_numbers(path)
    is_columns = table.shape[1] == n_volumes or (len(table) != n_volumes and len(table) < table.shape[1])
    rows = table.T if is_columns else table
    if rows.shape[1] not in (_BVAL, _BVEC, _MRTRIX):
        raise InputError(
            f"{path}: it has {len(table)} lines of {table.shape[1]} numbers. Give one row or column of "
            "b-values, three of b-vectors, or MRtrix's four."
        )
    if len(rows) != n_volumes:
        raise InputError(
            f"{path}: it has {len(rows)} entries, but the image has {n_volumes} volumes. Give the table of "
            "this scan, with an entry for every volume, b=0 and trace images included."
        )
    return rows


def _check_same_bvals(other: np.ndarray, mrtrix: np.ndarray) -> None:
    if other.shape[1] == _BVEC or not np.allclose(other[:, -1], mrtrix[:, 3], equal_nan=True, **_SAME_B):
        raise InputError(
            "one has four numbers a volume, read as MRtrix's x, y, z and b, and the other does not hold the "
            "same b-values. Give either an MRtrix table alone, or FSL's .bval and .bvec."
        )


def write_gradients(bval: Path, bvec: Path, gradients: Gradients) -> None:
    """Write FSL's two tables. The vectors must be in their frame."""
    write_tables(bval, bvec, *_as_written(gradients))


def write_tables(bval: Path, bvec: Path, bvals: np.ndarray, bvecs: np.ndarray) -> None:
    for path, rows in ((bval, [bvals]), (bvec, bvecs.T)):
        lines = (" ".join(np.format_float_positional(value, trim="-") for value in row) for row in rows)
        write_text(path, "\n".join(lines) + "\n")


def _as_written(gradients: Gradients) -> tuple[np.ndarray, np.ndarray]:
    """Round to a form that survives being normalised and printed again, by us or by another tool.

    Reading rounds in the same way, so every copy of a table gives the same bits, and so the same maps.
    """
    bvecs = gradients.bvecs
    for _ in range(_ROUNDINGS):
        bvecs = np.round(_unit(bvecs), _BVEC_DECIMALS)
    return np.round(gradients.bvals, _BVAL_DECIMALS), bvecs + 0.0  # adding zero turns -0 into 0


def _unit(vectors: np.ndarray) -> np.ndarray:
    x, y, z = vectors.T
    lengths = np.sqrt(x * x + y * y + z * z)
    return np.ascontiguousarray(vectors / np.where(lengths > 0, lengths, 1)[:, None])
