"""The last node: the maps across scans, and the study's tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from restore_nipype.core.population.template import SPACE
from restore_nipype.interfaces.common_space.node import StudyNode, making
from restore_nipype.interfaces.common_space.template import brain_digests
from restore_nipype.io.digests import sha256
from restore_nipype.io.reading.brains import read_grid
from restore_nipype.io.reading.images import read_image
from restore_nipype.io.reading.sheets import read_sheet
from restore_nipype.io.results.common_space import (
    FA_VARIATION,
    MEAN_ORP,
    NAMES,
    REGIONS,
    REGIONS_SIDECAR,
    REGISTRATIONS,
    SCAN_SETS,
    FileSet,
)
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.space_tables import (
    FIGURES,
    IDENTIFIERS,
    MEASURES,
    REGION_COLUMNS,
    UNREGISTERED,
)
from restore_nipype.io.results.store import Place
from restore_nipype.io.results.study_record import (
    SpaceChoice,
    StudyRecord,
    StudyScan,
    store_choice,
    stored_review,
    write_study_record,
)
from restore_nipype.io.tables import write_rows
from restore_nipype.io.text import write_json


class SpaceScan(NamedTuple):
    """One of a study's scans. With a reason in ``left_out``, it stays out of the common space."""

    place: Place
    covariates: Mapping[str, str]
    verdict: str = ""
    brain_ml: float = 0.0
    left_out: str = ""


@dataclass(frozen=True)
class TablesJob:
    dataset: Path
    scans: Sequence[SpaceScan]
    choice: SpaceChoice


def findings_of(scan: SpaceScan) -> dict[str, Any]:
    """Return the figures of a scan's registration, with its ``status`` and the ``reason`` for that."""
    if scan.left_out:
        return {"status": "left out", "reason": scan.left_out}
    registration, regions = (FileSet(scan.place, name).record() for name in ("registration", "regions"))
    assert registration
    reason = registration.findings["fault"] or (regions.findings["fault"] if regions else "")
    return registration.findings | {"status": UNREGISTERED if reason else "registered", "reason": reason}


class ClearOutdated(StudyNode):
    """The first node. A run that stops halfway must leave no table of an earlier state of the study."""

    def _execute(self, job: TablesJob) -> None:
        dataset = Derivatives(job.dataset)
        dataset.describe_common_space()
        usable = {scan.place for scan in job.scans if not scan.left_out}
        outdated = [
            FileSet(place, name)
            for name in SCAN_SETS
            for place in dataset.scans(name)
            if place not in usable or (name == "regions" and not job.choice.atlas)
        ]
        for files in outdated + [FileSet(dataset.template, "atlas")] * (not job.choice.atlas):
            if files.exists():
                dataset.withdraw_dependents(files)
                files.remove()


class _Outputs(TraitedSpec):
    done = traits.Bool()
    template_file = File(exists=True)
    registration_file = File(exists=True)
    regions_file = File(exists=True)


class WriteTables(StudyNode):
    """It holds one scan's maps and rows at a time."""

    output_spec = _Outputs

    def _execute(self, job: TablesJob) -> None:
        template = Derivatives(job.dataset).template
        found = [(scan, findings_of(scan)) for scan in job.scans]
        _average(template, [scan.place for scan, each in found if not each["reason"]])
        with Derivatives(job.dataset).summary.replacing() as staged:
            self._write_tables(job, found, staged.folder)
            scans = [
                StudyScan(
                    each.place.prefix,
                    each.place.folder.relative_to(job.dataset).as_posix(),
                    {**each.covariates},
                )
                for each in job.scans
            ]
            outputs = {path.name: sha256(path) for path in sorted(staged.folder.iterdir())}
            write_study_record(staged.folder, StudyRecord.now(scans, stored_review(job.dataset), outputs))
        store_choice(job.dataset, job.choice)

    def _write_tables(
        self, job: TablesJob, found: list[tuple[SpaceScan, dict[str, Any]]], folder: Path
    ) -> None:
        template = Derivatives(job.dataset).template
        built = FileSet(template, "template").record()
        assert built
        rows = (
            [
                scan.place.prefix,
                each["status"],
                scan.place.prefix in built.recipe["scans"],
                *map(each.get, FIGURES),
                each["reason"] or None,
            ]
            for scan, each in found
        )
        write_rows(folder / REGISTRATIONS, ["scan", "status", "in_template", *FIGURES, "reason"], rows)
        self._results["template_file"] = str(template.map("tensor"))
        self._results["registration_file"] = str(job.dataset / REGISTRATIONS)
        if job.choice.atlas:
            self._write_regions(job, found, folder)

    def _write_regions(
        self, job: TablesJob, found: list[tuple[SpaceScan, dict[str, Any]]], folder: Path
    ) -> None:
        template = Derivatives(job.dataset).template
        columns = list(
            dict.fromkeys(key for scan in job.scans for key in scan.covariates if key not in IDENTIFIERS)
        )
        headings = list(REGION_COLUMNS)
        for heading in columns:
            while heading in headings:
                heading = f"participant_{heading}"
            headings.append(heading)
        names = {
            int(row.cells["index"]): row.cells["name"] for row in read_sheet(template.path(NAMES), "index")
        }
        rows = (row for scan, each in found if not scan.left_out for row in _rows(scan, each, names, columns))
        self._results["regions_file"] = str(job.dataset / write_rows(folder / REGIONS, headings, rows).name)
        without = {scan.place.prefix: each["reason"] for scan, each in found if each["reason"]}
        write_json(
            folder / REGIONS_SIDECAR,
            {**REGION_COLUMNS, "ScansNotMeasured": without, "format_version": 1},
        )
        write_rows(
            folder / NAMES, ["index", "name"], ([index, name or None] for index, name in names.items())
        )


def _rows(
    scan: SpaceScan, findings: Mapping[str, Any], names: Mapping[int, str], columns: Sequence[str]
) -> Iterator[list[Any]]:
    is_measured = not findings["reason"]
    sheet = read_sheet(scan.place.path("regions.tsv"), "index") if is_measured else []
    measured = {int(row.cells["index"]): row.cells for row in sheet}
    absent = {"voxels": "0", "volume_ml": "0", "fitted_share": "0"} if is_measured else {}
    start = [
        *map(scan.covariates.get, IDENTIFIERS),
        scan.place.prefix,
        scan.verdict if is_measured else UNREGISTERED,
    ]
    for index, name in names.items():
        cells = [
            *start,
            index,
            name,
            *map(measured.get(index, absent).get, MEASURES),
            *map(scan.covariates.get, columns),
        ]
        yield [cell or None for cell in cells]


def _average(template: Place, scans: Sequence[Place]) -> None:
    """Write the mean ORP, and FA's coefficient of variation, over the scans that have a tensor in a voxel."""
    files = FileSet(template, "averages")
    recipe = {
        "template": brain_digests(template),
        "scans": {scan.prefix: sha256(FileSet(scan, "registration").record_path) for scan in scans},
    }
    if files.current(recipe):
        return
    grid = read_grid(template.map("mask"), SPACE)
    count, orp, total, squares = np.zeros((4, *grid.shape))
    for scan in scans:
        fa = read_image(scan.in_study("fa"))[0].astype(float)
        count += read_image(scan.in_study("mask"))[0]
        orp += read_image(scan.in_study("orp"))[0]
        total += fa
        squares += fa**2
    inside, mean = read_image(template.map("mask"))[0] > 0, total / np.maximum(count, 1)
    deviation = np.sqrt(np.maximum(squares - total * mean, 0) / np.maximum(count - 1, 1))
    images = {
        MEAN_ORP: (orp / np.maximum(count, 1), "The mean outlier rejection probability"),
        FA_VARIATION: (
            (count > 1) * deviation / np.maximum(mean, 1e-6),
            "FA's standard deviation over its mean",
        ),
    }
    with making(template.folder.parent, files) as made:
        for name, (image, words) in images.items():
            keys = {
                "Description": f"{words}, over the registered scans",
                "Scans": len(scans),
                "SkullStripped": True,
            }
            made.keep_image((image * inside).astype(np.float32), grid, template.path(name), **keys)
        made.seal(recipe, {})
