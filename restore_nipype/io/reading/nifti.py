"""Reading a NIfTI file piece by piece.

nibabel parses the header and scales the voxels. ``nibabel.load`` itself goes by the extension, trusts the
size that a header claims, and holds the stored and the scaled array at once.
"""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from zlib_ng import gzip_ng, zlib_ng

from restore_nipype.core.errors import InputError
from restore_nipype.core.mapped import mapped_array
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.io.files import open_input
from restore_nipype.io.reading.grid import grid_from_header

MAX_AXIS = 4096
MAX_VOLUMES = 10_000
MAX_VALUES = 2**33  # 32 GiB as float32, eight times a Human Connectome Project series
_PIECE = 2**18  # values read at a time; few enough to be converted while still in the cache
_GZIP_MAGIC = b"\x1f\x8b"
_BEST_DEFLATE_RATIO = 1032
_CUT_SHORT = "the file ends before the image that its header describes: it is truncated. Copy it again."


@dataclass(frozen=True)
class OpenImage:
    """A checked header, and the stream that holds its voxels."""

    grid: Grid
    shape: tuple[int, ...]  # the grid's, then the number of volumes if there are several
    header: nib.Nifti1Header
    stream: Any

    @property
    def offset(self) -> int:
        return max(int(self.header["vox_offset"]), self.header.single_vox_offset)

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.header.get_data_dtype().itemsize

    @property
    def scaling(self) -> tuple[float, float]:
        """The slope and the intercept. The standard reads a slope of 0 as no scaling."""
        stored = float(self.header["scl_slope"]), float(self.header["scl_inter"])
        slope, intercept = (value if math.isfinite(value) else 0.0 for value in stored)
        return (slope, intercept) if slope else (1.0, 0.0)

    @property
    def step(self) -> float:
        """The difference between two neighbouring values, if they are or were stored as integers."""
        return abs(self.scaling[0])

    @property
    def description(self) -> str:
        return _description(self.header)

    def mapped(self) -> np.ndarray:
        """Like `read` as float32. A file as our stages write it gives a `mapped_array`."""
        is_compressed = isinstance(self.stream, gzip_ng.GzipNGFile)
        if self.header.get_data_dtype() == np.float32 and self.scaling == (1, 0) and not is_compressed:
            return mapped_array(self.stream, self.offset, self.shape)
        return self.read(np.float32)

    def read(self, dtype: type, convert: Callable[[np.ndarray], np.ndarray] = np.asarray) -> np.ndarray:
        """Return the scaled voxels in Fortran order, each piece having passed through ``convert``."""
        values: np.ndarray = np.empty(math.prod(self.shape), dtype)
        layout = values.shape, self.header.get_data_dtype(), self.offset, *self.scaling
        stored = nib.arrayproxy.ArrayProxy(self.stream, layout, mmap=False)
        with np.errstate(over="ignore", invalid="ignore"):  # callers deal with non-finite values
            for start in range(0, len(values), _PIECE):
                values[start : start + _PIECE] = convert(stored[start : start + _PIECE])
        self.stream.read(1)  # gzip compares its checksum only on reaching the end
        return values.reshape(self.shape, order="F")


@contextmanager
def open_image(path: str | Path, *, keep_qform: bool = False) -> Iterator[OpenImage]:
    """Open a NIfTI-1 or NIfTI-2 file, compressed or not, whatever its name, and check that it is whole."""
    with _open_header(path) as (header, stream, file):
        shape, size = _checked_shape(header), os.fstat(file.fileno()).st_size
        image = OpenImage(grid_from_header(header, shape[:3], Path(path), keep_qform), shape, header, stream)
        # Gzip ends with the content's length, modulo 2³².
        trailer = int.from_bytes(os.pread(file.fileno(), 4, size - 4), "little")
        if image.end > size * (1 if stream is file else _BEST_DEFLATE_RATIO):
            raise InputError(_CUT_SHORT)
        if stream is not file and trailer != image.end % 2**32 and stream.seek(image.end) < image.end:
            raise InputError(_CUT_SHORT)
        yield image


@contextmanager
def _open_header(path: str | Path) -> Iterator[tuple[nib.Nifti1Header, Any, Any]]:
    """Yield the header, the stream of the content, and the file."""
    with open_input(path) as file:
        stream = gzip_ng.GzipNGFile(fileobj=file) if os.pread(file.fileno(), 2, 0) == _GZIP_MAGIC else file
        try:
            yield _parse_header(stream.read(nib.Nifti2Header.sizeof_hdr)), stream, file
        except EOFError:
            raise InputError(_CUT_SHORT) from None
        except (gzip_ng.BadGzipFile, zlib_ng.error) as error:  # type: ignore[misc]
            raise InputError(f"the compressed data are damaged ({error}). Copy the file again.") from None


def read_description(path: str | Path) -> str:
    """Return the header's free text, without the cost of judging the rest."""
    with _open_header(path) as (header, _, _):
        return _description(header)


def _description(header: nib.Nifti1Header) -> str:
    return header["descrip"].tobytes().partition(b"\0")[0].decode("ascii", "replace")


def write_description(path: Path, text: str) -> None:
    """Put up to 79 characters into the header of an uncompressed NIfTI-1 file."""
    field, offset = nib.Nifti1Header.template_dtype.fields["descrip"]  # type: ignore[index,misc]
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(text.encode("ascii")[: field.itemsize - 1].ljust(field.itemsize, b"\0"))


def _parse_header(start: bytes) -> nib.Nifti1Header:
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        for endianness, byte_order in (("<", "little"), (">", "big")):
            if start[:4] != kind.sizeof_hdr.to_bytes(4, byte_order):  # type: ignore[arg-type]
                continue
            if len(start) < kind.sizeof_hdr:
                raise InputError(_CUT_SHORT)
            header = kind(start[: kind.sizeof_hdr], endianness, check=False)
            if header["magic"] == kind.single_magic:
                _check_storage(header)
                return header
    raise InputError("this is not a single-file NIfTI image. Convert it to .nii or .nii.gz.")


def _check_storage(header: nib.Nifti1Header) -> None:
    try:
        stored = header.get_data_dtype()
    except KeyError:
        stored = np.dtype("V")
    if stored.kind not in "iuf":
        raise InputError("its voxels are not real numbers (complex or colour?). Give a magnitude image.")
    if not np.isfinite(header["vox_offset"]):
        raise InputError("the header is damaged: it does not say where the voxels begin. Convert it again.")


def _checked_shape(header: nib.Nifti1Header) -> Any:
    rank, *sizes = (int(size) for size in header["dim"])
    sizes = sizes[:rank]
    claim = " x ".join(map(str, sizes))
    if not 1 <= rank <= 7 or min(sizes) < 1:
        raise InputError(f"the header is damaged: it gives {rank} axes, sized {claim}. Convert it again.")
    space, further = [*sizes, 1, 1][:3], [size for size in sizes[3:] if size > 1]
    if max(space) > MAX_AXIS or math.prod(further) > MAX_VOLUMES or math.prod(sizes) > MAX_VALUES:
        raise InputError(
            f"the header claims {claim} values, over the limits of {MAX_AXIS} along an axis, {MAX_VOLUMES} "
            f"volumes and {MAX_VALUES:,} in all. If the header is not damaged, crop the image."
        )
    if len(further) > 1:
        raise InputError(f"the image is {claim}, with more than four axes. Put all volumes on the fourth.")
    return (*space, *further)
