"""The series in a folder as a PACS writes it. Nothing here writes to that folder."""

import os
import stat
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from io import BufferedReader, BytesIO
from pathlib import Path
from typing import Any, NamedTuple

from pydicom.filereader import data_element_generator, read_partial
from pydicom.tag import Tag
from pydicom.uid import (
    EnhancedMRImageStorage,
    ImplicitVRLittleEndian,
    LegacyConvertedEnhancedMRImageStorage,
    MRImageStorage,
)

from restore_nipype.io.dicom.header import Header, read_header, whole_number
from restore_nipype.io.dicom.recognise import (
    PREFIX_BYTES,
    READ_ERRORS,
    has_dicom_prefix,
    may_be_dicom,
    open_unpacked,
)

_MR_IMAGES = (MRImageStorage, EnhancedMRImageStorage, LegacyConvertedEnhancedMRImageStorage)
_KEYWORDS = "SOPClassUID SOPInstanceUID PatientID StudyInstanceUID SeriesInstanceUID InstanceNumber"
_TAGS: list[Any] = [int(Tag(keyword)) for keyword in _KEYWORDS.split()]
_TRANSFER_SYNTAX = int(Tag("TransferSyntaxUID"))
_USUAL_HEADER = 2**14  # bytes, up to the last of those tags
_DAMAGED = "its header is cut short or damaged"
_ARCHIVES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.xz", ".tar.bz2", ".7z", ".rar", ".iso")


class File(NamedTuple):
    instance: int  # 0 if it has no number
    size: int
    path: str
    is_gzipped: bool


@dataclass(frozen=True)
class Series:
    """``files`` are in the order of their numbers, and each image is there once."""

    uid: str
    is_mr_image: bool
    header: Header
    files: list[File]


@dataclass
class Export:
    series: list[Series] = field(default_factory=list)
    unreadable: dict[str, str] = field(default_factory=dict)  # paths that may hold images, and why not
    n_other_files: int = 0


def _list_files(folder: Path, export: Export) -> Iterator[str]:
    """Follow links, and enter each folder once."""
    seen = set()

    def note(error: OSError) -> None:
        export.unreadable[error.filename] = f"it cannot be opened ({error.strerror})"

    for parent, folders, names in os.walk(folder, onerror=note, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders.sort()
        yield from (f"{parent}{os.sep}{name}" for name in sorted(names))


def read_export(folder: Path, track: Callable[[list[str]], Iterable[str]]) -> Export:
    """Sort the files into series. ``track`` hands on the paths, and may show how far it has come."""
    export = Export()
    found: dict[tuple[str, str, str, bool], dict[tuple[str, int], File]] = defaultdict(dict)
    for path in track(list(_list_files(folder, export))):
        try:
            identified = _identify(path)
        except _UnreadableError as cause:
            export.unreadable[path] = str(cause)
            continue
        if not identified:
            export.n_other_files += 1
            continue
        key, image_uid, file = identified
        copy = found[key].setdefault((image_uid or path, file.instance), file)
        if copy.size < file.size:  # of two copies, the shorter may be cut
            found[key][image_uid, file.instance] = file
    for (*_, uid, is_mr_image), images in found.items():
        files = sorted(images.values())
        if header := _first_header(files):
            export.series.append(Series(uid, is_mr_image, header, files))
        else:
            export.unreadable |= dict.fromkeys((file.path for file in files), _DAMAGED)
    return export


class _UnreadableError(Exception):
    pass


def _identify(path: str) -> tuple[tuple[str, str, str, bool], str, File] | None:
    """Return the file's series, its image's UID and the file; None if it is of no series."""
    name = path.rpartition(os.sep)[2].lower()
    if name.startswith(("._", "dicomdir")):  # macOS' notes on a file, and the index of a disc
        return None
    if name.endswith(_ARCHIVES):
        raise _UnreadableError("it is an archive; unpack it if it holds DICOM")
    is_dicom = name.endswith((".dcm", ".ima", ".dcm.gz"))
    try:
        status = os.stat(path)  # noqa: PTH116
        if not stat.S_ISREG(status.st_mode):  # opening a pipe would wait for ever
            return None
        with open_unpacked(path) as stream:
            start = stream.read(_USUAL_HEADER)
            is_dicom |= has_dicom_prefix(start)
            if may_be_dicom(start):
                values = _values_in(start) or _values_of(stream)
                kind, image, patient, study, series, instance = (_text(values.get(tag)) for tag in _TAGS)
                if series and (instance or stream.read(1)):  # else a UID itself may be cut
                    is_gzipped = not isinstance(stream, BufferedReader)
                    size = _unpacked_size(stream) if is_gzipped else status.st_size
                    file = File(whole_number(instance), size, path, is_gzipped)
                    return (patient, study, series, kind in _MR_IMAGES), image, file
    except Exception as error:  # pydicom fails in many ways on a damaged file
        if isinstance(error, OSError) and error.strerror:
            raise _UnreadableError(f"it cannot be opened ({error.strerror})") from None
    if is_dicom:
        raise _UnreadableError(_DAMAGED)
    return None


def _values_in(start: bytes) -> dict[int, Any] | None:
    """Return the tags if the start of a usual file has them, in a third of the time of `_values_of`."""
    stream, values = BytesIO(start), {}
    stream.seek(PREFIX_BYTES)
    with suppress(Exception):
        meta = data_element_generator(stream, False, True, lambda tag, *_: tag >> 16 != 2)
        syntax = {int(each.tag): each.value for each in meta}[_TRANSFER_SYNTAX]
        is_implicit = _text(syntax) == ImplicitVRLittleEndian
        for each in data_element_generator(stream, is_implicit, True, specific_tags=_TAGS):
            values[int(each.tag)] = each.value
            if _TAGS[-1] in values and stream.tell() < len(start):
                return values
    return None


def _values_of(stream: Any) -> dict[int, Any]:
    stream.seek(0)
    tags = read_partial(stream, lambda tag, *_: int(tag) > _TAGS[-1], force=True, specific_tags=_TAGS)
    return {tag: getattr(tags.get_item(tag), "value", None) for tag in _TAGS}


def _unpacked_size(stream: Any) -> int:
    """Return 0 if the file is cut short."""
    with suppress(*READ_ERRORS):
        return int(stream.seek(0, os.SEEK_END))
    return 0


def _text(value: Any) -> str:
    """Decoding by pydicom's rules would take as long as reading the file."""
    return value.decode("latin-1").strip("\0 ") if isinstance(value, bytes) else ""


def _first_header(files: list[File]) -> Header | None:
    for file in files:
        with suppress(Exception):
            return read_header(file.path)
    return None
