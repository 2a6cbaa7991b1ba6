"""``restore-nipype rerun`` on a whole derivatives dataset."""

import shutil
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from restore_nipype.cli.common import check_writable, execution_from
from restore_nipype.cli.common_space import SpaceRequest
from restore_nipype.cli.display import Display
from restore_nipype.cli.group import summarise
from restore_nipype.cli.moved_inputs import candidates
from restore_nipype.core.errors import InputError
from restore_nipype.interfaces.common_space.template import space_digests
from restore_nipype.io.digests import sha256
from restore_nipype.io.results.common_space import REGISTRATIONS, FileSet
from restore_nipype.io.results.derivatives import ROOT_FILES, Derivatives
from restore_nipype.io.results.products import PROVENANCE
from restore_nipype.io.results.study_record import REVIEW, STUDY_RECORD, read_study_record, stored_choice


def rerun_study(options: Namespace, rerun_scan: Callable[[Namespace], int]) -> int:
    """Repeat every scan and then the group level. One that fails does not stop the others."""
    original, again = options.provenance, options.output_dir
    if again.resolve() == original.resolve():
        raise InputError(f"{again}: this folder holds the original results. Give another with -o.")
    Derivatives(again).check_ours()
    records = [place.path(PROVENANCE) for place in Derivatives(original).scans()]
    if not records:
        raise InputError(f"{original}: there are no results here. Give the folder that a run wrote into.")
    study = read_study_record(original) if (original / STUDY_RECORD).exists() else None
    request = _space_request(options) if study and REGISTRATIONS in study.outputs else None
    check_writable(again)
    display = Display(len(records), quiet=options.quiet, verbose=options.verbose)
    statuses = {}
    for number, record in enumerate(records, 1):
        name = record.name.removesuffix(f"_{PROVENANCE}")
        display.say(f"[{number}/{len(records)}] {name}", "bold")
        own = {"provenance": record, "output_dir": again / record.parent.relative_to(original)}
        try:
            statuses[name] = rerun_scan(Namespace(**vars(options) | own))
        except InputError as error:
            display.error(f"{name} was not repeated: {error}")
            statuses[name] = 2
    if any(status != 2 for status in statuses.values()):
        for name in (*ROOT_FILES, REVIEW):
            if (original / name).exists() and not (again / name).exists():
                shutil.copyfile(original / name, again / name)
        if study:
            with Derivatives(again).locked():
                repeated = summarise(again, study.scans, study.review, display, request)
            for name, digest in study.outputs.items():
                statuses[name] = int(repeated.outputs.get(name) != digest)
                display.say(f"{'DIFFERENT' if statuses[name] else 'identical':10} {name}")
    if unverified := [name for name, status in statuses.items() if status]:
        display.error(f"These differ from the originals, or could not be repeated: {', '.join(unverified)}")
        return min(status for status in statuses.values() if status)
    display.say(f"All {len(records)} scans{', and the group level,' if study else ''} are repeated.", "bold")
    return 0


def _space_request(options: Namespace) -> SpaceRequest:
    """Ask for a template of the same scans as the original's, which later ones may only have joined."""
    stored = stored_choice(options.provenance)
    template = FileSet(Derivatives(options.provenance).template, "template").record()
    if not (stored and template):
        raise InputError(
            f"{options.provenance}: the records of its common space are missing. Run its group level again."
        )
    (choice, digests), moved = stored, dict[str, Any]()
    for key, path in choice.paths.items():
        places = candidates(path, options.moved_to) if path else ()
        if key == "space":
            same = (
                each for each in places if each.exists() and space_digests(str(each)) == template.recipe[key]
            )
        else:
            same = (each for each in places if each.is_file() and sha256(each) == digests.get(key))
        if path and not (found := next(same, None)):
            raise InputError(
                f"{path}: it has changed, or is no longer there. Say where it is with --moved-to."
            )
        moved[key] = path and str(found)
    return SpaceRequest(
        replace(choice, **moved), execution_from(options), options.verbose, list(template.recipe["scans"])
    )
