"""What one file's header says of its series, its visit and its patient."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import pydicom

from restore_nipype.io.dicom.recognise import open_unpacked

_PHILIPS_EPI_FACTOR = ("Philips Imaging DD 001", 0x2001, 0x13)
_PHILIPS_SLICES = ("Philips Imaging DD 001", 0x2001, 0x18)
_SIEMENS_PROTOCOL = ("SIEMENS CSA HEADER", 0x0029, 0x20)
_NO_AGENT = ("", "no", "none", "n", "n/a", "0")


@dataclass(frozen=True)
class Header:
    """Text is printable, and empty if the header lacks it; so numbers are 0. Any of it may identify."""

    patient_id: str = ""
    patient_name: str = ""
    birth_date: date | None = None
    stated_age: str = ""  # such as 012D
    sex: str = ""
    study_uid: str = ""
    study_date: date | None = None
    study_time: str = ""
    frame_uid: str = ""  # series that share it share their coordinates
    number: int = 0
    description: str = ""
    protocol: str = ""
    image_type: frozenset[str] = frozenset()
    body_part: str = ""
    has_contrast_agent: bool = False
    is_angiogram: bool = False
    is_echo_planar: bool = False  # Philips does not say so in ScanningSequence
    planned_slices: int = 0
    planned_images: int = 0
    planned_volumes: int = 0


def printable(text: str) -> str:
    """Return one line that a terminal or a table can only show."""
    return "".join(character if character.isprintable() else " " for character in text).strip()


def read_header(path: str) -> Header:
    with open_unpacked(path) as stream:
        tags = pydicom.dcmread(stream, stop_before_pixels=True, force=True)

    def text(keyword: str) -> str:
        with suppress(Exception):  # pydicom decodes a value when asked, and fails in many ways
            value = tags.get(keyword) or ""
            several = isinstance(value, pydicom.multival.MultiValue)
            return printable("\\".join(map(str, value)) if several else str(value))
        return ""

    protocol = _private(tags, *_SIEMENS_PROTOCOL, bytes) or b""
    return Header(
        patient_id=text("PatientID"),
        patient_name=text("PatientName").strip("^= "),
        birth_date=_date(text("PatientBirthDate")),
        stated_age=text("PatientAge"),
        sex=text("PatientSex"),
        study_uid=text("StudyInstanceUID"),
        study_date=_date(text("StudyDate")) or _date(text("SeriesDate")) or _date(text("AcquisitionDate")),
        study_time=text("StudyTime"),
        frame_uid=text("FrameOfReferenceUID"),
        number=whole_number(text("SeriesNumber")),
        description=text("SeriesDescription"),
        protocol=text("ProtocolName"),
        image_type=frozenset(re.findall("[A-Z0-9]+", text("ImageType").upper())),
        body_part=text("BodyPartExamined").upper(),
        has_contrast_agent=text("ContrastBolusAgent").lower() not in _NO_AGENT
        or bool(text("ContrastBolusAgentSequence")),
        is_angiogram=text("AngioFlag") == "Y"
        or "YES" in (text("TimeOfFlightContrast"), text("PhaseContrast")),
        is_echo_planar=text("EchoPlanarPulseSequence") == "YES"
        or (_private(tags, *_PHILIPS_EPI_FACTOR, int) or 0) > 1,
        planned_slices=_private(tags, *_PHILIPS_SLICES, int) or _setting(protocol, "sSliceArray.lSize"),
        planned_images=whole_number(text("ImagesInAcquisition")),
        planned_volumes=whole_number(text("NumberOfTemporalPositions")) or _siemens_volumes(protocol),
    )


def _siemens_volumes(protocol: bytes) -> int:
    """Return the fewest volumes that the diffusion protocol gives. A user's table may hold the b=0 itself."""
    n_directions = _setting(protocol, "sDiffusion.lDiffDirections")
    return n_directions and n_directions + (b"asDiffDirVector[" not in protocol)


def _setting(protocol: bytes, name: str) -> int:
    found = re.search(rb"%s\s*=\s*(\d{1,5})\s" % re.escape(name).encode(), protocol)
    return int(found[1]) if found else 0


def whole_number(text: str) -> int:
    return int(text) if re.fullmatch(r"\+?[0-9]{1,12}", text) else 0


def _private(tags: pydicom.Dataset, creator: str, group: int, element: int, kind: type) -> Any:
    with suppress(Exception):
        if isinstance(value := tags.get_private_item(group, element, creator).value, kind):
            return value
    return None


def _date(text: str) -> date | None:
    with suppress(ValueError):
        return date.fromisoformat(text.replace(".", ""))  # before 1993 it was written with dots
    return None
