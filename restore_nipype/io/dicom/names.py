"""The table that says which patient is which participant."""

import re
from pathlib import Path

from restore_nipype.core.errors import InputError
from restore_nipype.io.files import naming
from restore_nipype.io.reading.sheets import parse_sheet
from restore_nipype.io.text import read_text

_COLUMNS = {
    "patient_id": ("patient_id", "patientid"),
    "participant_id": ("participant_id", "participantid"),
}
_LABEL = re.compile(r"(?:sub-)?([A-Z0-9]{1,64})", re.IGNORECASE | re.ASCII)
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d+", re.IGNORECASE)


def read_names(path: Path) -> dict[str, str]:
    """Return each patient's ``sub-<label>``. Messages give lines and quote nothing, as they may be logged."""
    text, names = read_text(path), dict[str, str]()
    with naming(path):
        if (rows := parse_sheet(text, _COLUMNS)) is None:
            raise InputError("no line names the columns patient_id and participant_id. Add one.")
        for line, cells in rows:
            patient, label = cells["patient_id"], _LABEL.fullmatch(cells["participant_id"])
            if not patient:
                raise InputError(f"line {line} has no patient_id. Fill it in, or remove the line.")
            if _ROUNDED.fullmatch(patient):
                raise InputError(
                    f"line {line}: a spreadsheet has rounded this patient_id. Format the column as text, and "
                    "enter it again."
                )
            if not label:
                raise InputError(
                    f"line {line}: a participant_id has only the letters A to Z and digits, after an "
                    "optional sub-. Correct it, or remove the line."
                )
            if names.setdefault(patient, f"sub-{label[1]}") != f"sub-{label[1]}":
                raise InputError(f"line {line} gives a patient a second participant_id. Keep one.")
    return names
