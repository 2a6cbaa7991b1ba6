"""The tables of a study's common space."""

import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from restore_nipype.core.models.registry import MAPS, MEASURES
from restore_nipype.core.population.region_checks import FEW_VOXELS, REASONS
from restore_nipype.io.reading.sheets import read_sheet
from restore_nipype.io.results.common_space import NAMES, REGIONS, REGIONS_SIDECAR, REGISTRATIONS, FileSet
from restore_nipype.io.results.store import Place
from restore_nipype.io.tables import write_rows
from restore_nipype.io.text import read_json, write_json

REGISTERED, UNREGISTERED, LEFT_OUT = "registered", "unregistered", "left out"
IDENTIFIERS = ("participant_id", "session_id")
FIGURES = ("agreement", "in_view", "size", "jacobian_min", "jacobian_max")
_ABSENT = {"voxels": "0", "volume_ml": "0", "fitted_share": "0", "why_no_mean": FEW_VOXELS}
_SHARED = "with errors that a volume's voxels share and those of the labels' placement"

PROTOCOL_COLUMNS = {
    "b_values": {"Description": "The b-value of each shell that was acquired", "Units": "s/mm^2"},
    "n_directions": {"Description": "The number of diffusion-weighted volumes that were acquired"},
    "voxel_mm": {"Description": "The sides of an acquired voxel, shortest first", "Units": "mm"},
    "scanner_model": {
        "Description": "The scanner's maker, model and field strength, as far as they are known"
    },
}


def _described(key: str, ending: str) -> dict[str, str]:
    words = {
        "": "the mean of the region's fitted voxels, less those at its edge that hold fluid, without the "
        "bias of noise",
        "_se": f"the standard error of that mean, {_SHARED}",
        "_plain": "the plain mean of the scan's map in the same voxels, as other tools give it",
    }
    units = {"Units": MAPS[key].units} if MAPS[key].units else {}
    return {"Description": f"{MAPS[key].description}: {words[ending]}", **units}


MEAN_COLUMNS = {key + ending: _described(key, ending) for key in MEASURES for ending in ("", "_se")}
MEAN_COLUMNS |= {f"{key}_plain": _described(key, "_plain") for key in MEASURES}
REGION_COLUMNS = {
    "participant_id": {"Description": "The participant"},
    "session_id": {"Description": "The session, if the dataset has any"},
    "scan": {"Description": "The scan's name, as in group_qc.tsv"},
    "verdict": {
        "Description": "The scan's quality",
        "Levels": {
            "good": "No QC metric gives cause for concern",
            "check": "See the scan's report",
            "unusable": "Judged unusable, but included by a review",
            UNREGISTERED: "The atlas could not be placed on it, so nothing was measured",
        },
    },
    **PROTOCOL_COLUMNS,
    "distortion_corrected": {
        "Description": "1 if susceptibility distortion was corrected, and 0 if it remains"
    },
    "index": {"Description": "The region's label in the atlas"},
    "name": {"Description": "The region's name"},
    "voxels": {"Description": "Voxels with this label on the scan's own grid"},
    "volume_ml": {"Description": "Their volume", "Units": "mL"},
    "fitted_share": {"Description": "The share of the region that is in the field of view and has a tensor"},
    **MEAN_COLUMNS,
    "why_no_mean": {"Description": "Why the region gives no mean in this scan", "Levels": REASONS},
}
_MEASURED = tuple(REGION_COLUMNS)[tuple(REGION_COLUMNS).index("voxels") :]

Findings = Mapping[Place, Mapping[str, Any]]  # each scan's FIGURES, with its status and the reason for that


def write_registrations(folder: Path, template: Place, findings: Findings) -> None:
    members = read_json(FileSet(template, "template").record_path)["recipe"]["scans"]
    rows = (
        [
            place.prefix,
            each["status"],
            place.prefix in members,
            *map(each.get, FIGURES),
            each["reason"] or None,
        ]
        for place, each in findings.items()
    )
    write_rows(folder / REGISTRATIONS, ["scan", "status", "in_template", *FIGURES, "reason"], rows)


def write_regions(
    folder: Path,
    template: Place,
    findings: Findings,
    described: Mapping[str, Mapping[str, str]],
    covariates: Mapping[str, Mapping[str, str]],
) -> None:
    """``described`` has the cells of each scan from its verdict on, up to the region's."""
    columns = list(
        dict.fromkeys(key for each in covariates.values() for key in each if key not in IDENTIFIERS)
    )
    headings = list(REGION_COLUMNS)
    for heading in columns:
        while heading in headings:
            heading = f"participant_{heading}"
        headings.append(heading)
    names = {int(row.cells["index"]): row.cells["name"] for row in read_sheet(template.path(NAMES), "index")}

    def rows_of(place: Place, is_measured: bool) -> Iterator[list[Any]]:
        sheet, own = (
            read_sheet(place.path("regions.tsv"), "index") if is_measured else [],
            covariates[place.prefix],
        )
        measured = {int(row.cells["index"]): row.cells for row in sheet}
        absent = _ABSENT if is_measured else {}
        cells_of_scan = {**described[place.prefix], **({} if is_measured else {"verdict": UNREGISTERED})}
        start = [*map(own.get, IDENTIFIERS), place.prefix, *cells_of_scan.values()]
        for index, name in names.items():
            cells = [
                *start,
                index,
                name,
                *map(measured.get(index, absent).get, _MEASURED),
                *map(own.get, columns),
            ]
            yield [cell or None for cell in cells]

    included = {place: not each["reason"] for place, each in findings.items() if each["status"] != LEFT_OUT}
    write_rows(folder / REGIONS, headings, (row for each in included.items() for row in rows_of(*each)))
    without = {place.prefix: each["reason"] for place, each in findings.items() if each["reason"]}
    write_json(folder / REGIONS_SIDECAR, {**REGION_COLUMNS, "ScansNotMeasured": without, "format_version": 1})
    shutil.copyfile(template.path(NAMES), folder / NAMES)
