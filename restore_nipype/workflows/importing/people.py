"""Which participant and session a visit is, and how old the patient then was."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from restore_nipype.core.errors import InputError
from restore_nipype.io.dicom.dataset import ImportedDataset, Person, VisitRecord
from restore_nipype.io.dicom.header import Header
from restore_nipype.io.tables import MISSING

_YEAR = 365.25  # days
_DAYS_IN = {"D": 1, "W": 7, "M": _YEAR / 12, "Y": _YEAR}
_INFANCY = 2  # years
_OLDEST = 89  # years; BIDS asks for this limit, as a higher age identifies


def patient_id(header: Header) -> str:
    """Anonymisers may leave only a code as the name, or nothing: then each visit is another patient's."""
    return next(
        (
            text
            for text in (header.patient_id, header.patient_name, header.study_uid)
            if text.lower() not in ("", MISSING)
        ),
        "unknown",
    )


class Age(NamedTuple):
    years: float | None = None
    days: int | None = None
    is_disputed: bool = False


def age_at_scan(header: Header) -> Age:
    """Go by the dates. Anonymisers make them up and keep the stated age, so that wins a dispute."""
    days = (header.study_date - header.birth_date).days if header.study_date and header.birth_date else None
    count, unit = (
        (int(found[1]), _DAYS_IN[found[2]])
        if (found := re.fullmatch(r"([0-9]{1,3})([DWMY])", header.stated_age))
        else (0, 0)
    )
    is_disputed = days is not None and bool(unit) and not count - 1 <= days / unit <= count + 1.1
    if days is not None and not is_disputed and 0 <= days < 120 * _YEAR:
        is_in_days = True
    elif count:  # 0 is also what anonymisers write
        days, is_in_days = round(count * unit), unit == 1
    else:
        return Age(is_disputed=is_disputed)
    if days < _INFANCY * _YEAR - 1:
        return Age(round(days / _YEAR, 4), days if is_in_days else None, is_disputed)
    return Age(min(round(days / _YEAR, 1), _OLDEST), None, is_disputed)


class Roster:
    """The study's visits so far. With ``names``, only patients whom it or the key lists have a place."""

    def __init__(self, dataset: ImportedDataset, names: dict[str, str] | None, source: Path | None) -> None:
        self._dataset, self._is_closed = dataset, names is not None
        self._by_study: dict[str, VisitRecord] = {}
        self._by_participant: dict[str, list[VisitRecord]] = defaultdict(list)
        self._labels: dict[str, str] = {}
        has_key = dataset.key.exists()
        for visit in dataset.visits():
            if not (dataset.root / visit.folder).exists():  # it is to be imported again
                visit.series.clear()
            self.add(visit)
            if not has_key:
                dataset.add_name(visit)
        self._taken = dataset.participants() | set(self._labels.values())
        self._adopt(dataset.names(), dataset.key)
        if names is not None and source:
            self._refuse_taken(names, source)
            self._adopt(names, source)
        self._last_number = _last_number(self._taken)

    def add(self, visit: VisitRecord) -> None:
        self._labels[visit.person.patient_id] = visit.participant
        self._by_study |= dict.fromkeys(visit.study_uids, visit)
        if not any(each is visit for each in self._by_participant[visit.participant]):
            self._by_participant[visit.participant].append(visit)

    def known_visit(self, header: Header) -> VisitRecord | None:
        return self._by_study.get(study_key(header))

    def visits_of(self, header: Header) -> list[VisitRecord]:
        return self._by_participant.get(self._labels.get(self._identifier(header), ""), [])

    def is_unlisted(self, header: Header) -> bool:
        return self._is_closed and self._identifier(header) not in self._labels

    def lost_its_zeros(self, header: Header) -> bool:
        return patient_id(header).lstrip("0") in self._labels

    def doubt(self, header: Header) -> str:
        """Return why a new visit may be of someone else than the others under its patient ID."""
        new = self._person(header)
        for visit in (each for each in self.visits_of(header) if each.person.patient_id == new.patient_id):
            old = visit.person
            if differ(old.birth, new.birth):
                difference = "birth date"
            elif {old.sex, new.sex} == {"M", "F"}:
                difference = "sex"
            elif differ(old.name, new.name) and not (old.birth and new.birth):
                difference = "name"
            else:
                continue
            return f"it has the patient ID of {visit.participant}, but another {difference}"
        return ""

    def was_renamed(self, header: Header) -> bool:
        """Newborns get their names late, so this alone makes no doubt."""
        new = self._person(header)
        own = [each.person for each in self.visits_of(header) if each.person.patient_id == new.patient_id]
        return bool(own) and all(differ(old.name, new.name) for old in own)

    def new_visit(self, header: Header) -> VisitRecord:
        person = self._person(header)
        if not (participant := self._labels.get(person.patient_id)):
            self._last_number += 1
            participant = f"sub-{self._last_number:02}"
        sessions = [each.session for each in self._by_participant[participant]]
        sessions += [path.name for path in (self._dataset.root / participant).glob("ses-*")]
        session, age = f"ses-{_last_number(sessions) + 1:02}", age_at_scan(header)
        day = str(header.study_date or "")
        return VisitRecord(participant, session, person, [study_key(header)], day, age.years, age.days)

    def _identifier(self, header: Header) -> str:
        """A table may also name a single visit, by its UID."""
        return header.study_uid if header.study_uid in self._labels else patient_id(header)

    def _person(self, header: Header) -> Person:
        name = " ".join(sorted(re.findall(r"\w+", header.patient_name.casefold())))
        sex = header.sex if header.sex in ("M", "F", "O") else ""
        return Person(self._identifier(header), _digest(name), _digest(str(header.birth_date or "")), sex)

    def _adopt(self, names: dict[str, str], source: Path) -> None:
        for patient, label in names.items():
            if (earlier := self._labels.setdefault(patient, label)) != label:
                raise InputError(
                    f"{source}: it gives {label} to a patient who is already {earlier}, and participants "
                    "keep their names. Correct that row, or import into a new folder."
                )
        self._taken |= set(names.values())
        spellings: dict[str, str] = {}
        for label in sorted(self._taken):
            if (other := spellings.setdefault(label.lower(), label)) != label and {label, other} & {
                *names.values()
            }:
                raise InputError(f"{source}: {label} and {other} differ only in letter case. Change one.")

    def _refuse_taken(self, names: dict[str, str], source: Path) -> None:
        holders = defaultdict(set)
        for patient, label in self._labels.items():
            holders[label].add(patient)
        for patient, label in names.items():
            if patient not in self._labels and holders[label] and not holders[label] & names.keys():
                raise InputError(
                    f"{source}: {label} is already another patient, by {self._dataset.key}. Choose another "
                    "participant_id or, if they are one person, list both patient IDs."
                )


def study_key(header: Header) -> str:
    return header.study_uid or f"{patient_id(header)} {header.study_date}"


def _last_number(labels: Iterable[str]) -> int:
    return max((int(label[4:]) for label in labels if re.fullmatch(r"(sub|ses)-[0-9]+", label)), default=0)


def differ(first: str, second: str) -> bool:
    """Tell whether both are known, and not the same."""
    return bool(first and second and first != second)


def _digest(text: str) -> str:
    return text and hashlib.sha256(text.encode()).hexdigest()[:16]
