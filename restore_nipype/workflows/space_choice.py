"""Which common space and atlas a study has: what is asked for now, completed by what was asked before."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from restore_nipype.core.errors import DataWarning, InputError
from restore_nipype.io.reading.atlas import check_atlas
from restore_nipype.io.reading.brains import read_contrast
from restore_nipype.io.reading.label_names import find_names
from restore_nipype.io.results.common_space import FileSet, digests, earlier_template, space_files
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.study_record import SpaceChoice, stored_choice

STUDY = "study"


def choose_space(
    dataset: Derivatives,
    space: str | Path | None,
    atlas: Sequence[str | Path] | None,
    min_agreement: float | None,
    overwrite: bool,
) -> SpaceChoice | None:
    """Return None if no common space is asked for, or ever was."""
    stored, known = stored_choice(dataset.root) or (None, {})
    if not (space or atlas or stored):
        if min_agreement is not None:
            raise InputError("--min-agreement is a setting of the common space. Give --space or --atlas too.")
        return None
    choice = stored or SpaceChoice()
    if min_agreement is not None:
        if not 0 <= min_agreement <= 1:
            raise InputError(f"--min-agreement cannot be {min_agreement}. Give a correlation from 0 to 1.")
        choice = replace(choice, min_agreement=float(min_agreement))
    if space:
        choice = replace(choice, space="" if space == STUDY else str(Path(space).absolute()))
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the stages will record them
        # A template outlives the image that it was made for.
        if space or (choice.space and Path(choice.space).exists()):
            _check_space(dataset, choice.space, overwrite)
        if atlas:
            return _with_atlas(dataset, choice, atlas)
    for key in ("atlas", "labels", "names"):
        if (path := getattr(choice, key)) and digests(Path(path)) != known.get(key):
            raise InputError(
                f"{path}: this file of the study's atlas has gone, or has changed. Give --atlas again."
            )
    return choice


def _with_atlas(dataset: Derivatives, choice: SpaceChoice, atlas: Sequence[str | Path]) -> SpaceChoice:
    if len(atlas) not in (2, 3):
        raise InputError("An atlas is an image, its labels and, if it is not beside them, a table of names.")
    image, labels, *given = (Path(each).absolute() for each in atlas)
    names = given[0] if given else find_names(labels)
    dataset.check_spares([image, labels, names or ""])
    check_atlas(image, labels, names)
    return replace(choice, atlas=str(image), labels=str(labels), names=str(names or ""))


def _check_space(dataset: Derivatives, space: str, overwrite: bool) -> None:
    folder = dataset.template.folder
    if space and Path(space).resolve().is_relative_to(folder.resolve()):
        raise InputError(
            f"{space}: this is the study's own template. Give --space study, or a copy of its folder."
        )
    dataset.check_spares([space])
    if space and not earlier_template(space):
        read_contrast(space, STUDY)
    record = FileSet(dataset.template, "template").record()
    if record and not overwrite and record.recipe["space"] != digests(space_files(space)):
        raise InputError(
            f"{folder}: this template was made for another --space, or that has changed. Add --overwrite to "
            "replace it, and all that was made with it."
        )
