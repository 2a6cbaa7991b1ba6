"""Which runs of a BIDS session can be joined."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from restore_nipype.core.errors import DataWarning, InputError
from restore_nipype.io.files import image_stem
from restore_nipype.io.reading.bids import BidsScan
from restore_nipype.io.reading.bids_fields import have_other_fields
from restore_nipype.io.reading.bids_names import bids_prefix
from restore_nipype.io.reading.bids_times import acquisition_times
from restore_nipype.io.reading.runs import RunHeader, shims_differ
from restore_nipype.io.reading.scan_files import RunFiles, find_run_files


@dataclass(frozen=True)
class RunGroup:
    """Runs that make one scan, in order. ``notes`` say why others were kept apart."""

    runs: list[BidsScan]
    prefix: str
    notes: list[str] = field(default_factory=list)


def run_files(scan: BidsScan) -> RunFiles:
    if scan.fault:
        raise InputError(scan.fault)
    return find_run_files(scan.dwi, scan.table(".bval"), scan.table(".bvec"), scan.inherited(".json"))


def joinable_groups(scans: Sequence[BidsScan], maps: Sequence[BidsScan] = ()) -> list[RunGroup]:
    """Divide scans into those of one session that can be joined. ``maps`` may be linked to them.

    A run that cannot be read stays with the others, and they fail together. Without it they would give a
    result under another name, which would stand beside the joined one once it is mended.
    """
    sessions: dict[object, list[RunGroup]] = {}
    groups: list[RunGroup] = []
    maps_of = defaultdict(list)
    for image in maps:
        maps_of[image.folder.parts[0]].append(image)
    for scan in scans:
        notes, of_session = [], sessions.setdefault((scan.folder, scan.version), [])
        own_maps = maps_of[scan.folder.parts[0]]
        for group in (group for group in of_session if _is_same_part(scan, group.runs[0])):
            if not (cause := next(filter(None, (_obstacle(scan, run, own_maps) for run in group.runs)), "")):
                group.runs.append(scan)
                break
            notes.append(f"{scan.dwi.name} is kept apart, as {cause}.")
        else:
            groups.append(RunGroup([scan], scan.prefix, notes[:1]))
            of_session.append(groups[-1])
    prefixes = [
        bids_prefix(*(run.dwi for run in group.runs)) if group.runs[1:] else group.prefix for group in groups
    ]
    claims = Counter(prefixes)
    return [
        RunGroup(_in_order(group.runs), prefix if claims[prefix] == 1 else group.prefix, group.notes)
        for group, prefix in zip(groups, prefixes, strict=True)
    ]


def _is_same_part(scan: BidsScan, other: BidsScan) -> bool:
    is_unknown = bool(scan.sidecar_fault or other.sidecar_fault)
    return is_unknown or scan.texts("MultipartID") == other.texts("MultipartID")


def _obstacle(scan: BidsScan, other: BidsScan, maps: Sequence[BidsScan]) -> str:
    if image_stem(scan.dwi) == image_stem(other.dwi):
        return f"it has the name of {other.dwi.name}"
    if shims_differ(scan.content, other.content):
        return f"its ShimSetting is not that of {other.dwi.name}"
    if have_other_fields(scan, other, maps):
        return f"it is linked to another field map than {other.dwi.name}"
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=DataWarning):
        return RunHeader.read(run_files(scan)).obstacle(RunHeader.read(run_files(other)))
    return ""


def _in_order(runs: list[BidsScan]) -> list[BidsScan]:
    times = acquisition_times([run.content for run in runs]) if runs[1:] else None
    return [runs[number] for number in np.argsort(times, kind="stable")] if times else runs
