"""What a derivatives dataset keeps of the study as a whole: what was decided, and how its table was made."""

import os
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path

from restore_nipype.core.errors import InputError
from restore_nipype.core.population.alignment import MIN_AGREEMENT
from restore_nipype.io.digests import sha256
from restore_nipype.io.formats import Format
from restore_nipype.io.reading.review import Review
from restore_nipype.io.results import common_space
from restore_nipype.io.results.provenance import software_versions

REVIEW, CHOICE, STUDY_RECORD = "group_review.json", "group_space.json", "group_provenance.json"
TABLE, PAGE, METHODS = "group_qc.tsv", "group_report.html", "group_methods.txt"
_CURE = "Run the group level again, with your --review."
_REVIEW_FORMAT = Format(1, "a stored review", _CURE, "restore-nipype review")
_STUDY_FORMAT = Format(1, "the record of a study", _CURE, "restore-nipype study")


@dataclass(frozen=True)
class StudyScan:
    """``folder`` starts at the dataset's root. With a ``fault``, any results that it has do not count."""

    name: str
    folder: str
    covariates: dict[str, str]
    fault: str = ""


@dataclass(frozen=True)
class StudyRecord:
    """With the scans' results, all that the group's outputs follow from; ``outputs`` has their SHA-256."""

    created: str
    scans: list[StudyScan]
    review: Review
    software: dict[str, str]
    outputs: dict[str, str]

    @classmethod
    def now(cls, scans: list[StudyScan], review: Review, outputs: dict[str, str]) -> "StudyRecord":
        return cls(
            datetime.now(UTC).isoformat(timespec="seconds"), scans, review, software_versions(), outputs
        )


@dataclass(frozen=True)
class SpaceChoice:
    """The absolute paths that the user named; empty for none. Without a ``space``, it is the study's own."""

    space: str = ""
    atlas: str = ""
    labels: str = ""
    names: str = ""
    min_agreement: float = MIN_AGREEMENT

    @property
    def paths(self) -> dict[str, str]:
        return {key: getattr(self, key) for key in ("space", "atlas", "labels", "names")}


@dataclass(frozen=True)
class _StoredReview(Review):
    root: str = ""
    revision: int = 0


@dataclass(frozen=True)
class _StoredChoice:
    paths: dict[str, str]
    min_agreement: float
    sha256: dict[str, str] = field(default_factory=dict)
    root: str = ""


def store_review(folder: Path, review: Review, is_new: bool = True) -> None:
    more = {"root": str(folder.absolute()), "revision": review_revision(folder) + is_new}
    _REVIEW_FORMAT.write(folder / REVIEW, asdict(review) | more)


def review_revision(folder: Path) -> int:
    """Return how often the review has changed. By that, the group page tells a review that came back."""
    try:
        return _REVIEW_FORMAT.read(folder / REVIEW, _StoredReview).revision
    except InputError:
        return 0


def stored_review(folder: Path) -> Review:
    """Return the review that was last given for these results; an empty one if there never was any."""
    if not (folder / REVIEW).exists():
        return Review()
    stored = _REVIEW_FORMAT.read(folder / REVIEW, _StoredReview)
    scans = {
        name: replace(each, mask=_relocated(each.mask, stored.root, folder))
        for name, each in stored.scans.items()
    }
    return Review(scans, _relocated(stored.path, stored.root, folder), stored.sha256)


def current_review(folder: Path) -> Review:
    """Return the stored review, unless its table now says otherwise."""
    review = stored_review(folder)
    if Path(review.path).is_file() and sha256(review.path) != review.sha256:
        raise InputError(
            f"{review.path}: the study's review has changed since it was given. Give it again with --review, "
            "or move the file away to keep the decisions as they were."
        )
    return review


def store_choice(folder: Path, choice: SpaceChoice) -> None:
    found = {key: sha256(path) for key, path in choice.paths.items() if path and Path(path).is_file()}
    stored = _StoredChoice(choice.paths, choice.min_agreement, found, str(folder.absolute()))
    common_space.FORMAT.write(folder / CHOICE, asdict(stored))


def stored_choice(folder: Path) -> tuple[SpaceChoice, dict[str, str]] | None:
    """Return the choice that was last made for these results, with its files' SHA-256 by their fields."""
    if not (folder / CHOICE).exists():
        return None
    stored = common_space.FORMAT.read(folder / CHOICE, _StoredChoice)
    paths = (_relocated(stored.paths.get(key, ""), stored.root, folder) for key in SpaceChoice().paths)
    space, atlas, labels, names = paths
    return SpaceChoice(space, atlas, labels, names, stored.min_agreement), stored.sha256


def write_study_record(folder: Path, record: StudyRecord) -> None:
    scans = [vars(scan) for scan in record.scans]
    _STUDY_FORMAT.write(
        folder / STUDY_RECORD, vars(record) | {"scans": scans, "review": asdict(record.review)}
    )


def read_study_record(folder: Path) -> StudyRecord:
    return _STUDY_FORMAT.read(folder / STUDY_RECORD, StudyRecord)


def _relocated(path: str, old_root: str, root: Path) -> str:
    """Return where a file is that has gone from its place, if it moved together with the dataset."""
    if not (path and old_root) or os.path.lexists(path):
        return path
    moved = os.path.normpath(root.absolute() / os.path.relpath(path, old_root))
    return moved if os.path.lexists(moved) else path
