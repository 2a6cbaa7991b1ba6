"""A scan's page says what is wrong, in which volumes as a review numbers them, and what to do."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from lxml import html

from restore_nipype.core.gradients import name_volumes
from restore_nipype.io.results.records import StageRecord, write_record
from restore_nipype.io.tables import read_table, write_table
from restore_nipype.report.advice import ADVICE
from restore_nipype.report.qc import read_qc
from restore_nipype.report.verdict import METRICS
from restore_nipype.report.wording import as_acquired, with_directions


def test_every_metric_has_a_next_step():
    assert [name for name in METRICS if name not in ADVICE or not ADVICE[name].next_step] == []


@pytest.mark.parametrize("volumes", [[0], [2, 11], list(range(3, 17))])
def test_named_volumes_are_renumbered_once(volumes):
    numbers = list(range(5, 30))
    wanted = name_volumes(np.take(numbers, volumes)).replace("(counting", "(as acquired, counting")
    assert as_acquired(as_acquired(name_volumes(volumes), numbers), numbers) == wanted


def test_an_axis_is_named_by_the_heads_direction():
    sagittal = np.eye(4)[:, [1, 2, 0, 3]]
    assert with_directions("Cut along k. If i is the axis", sagittal) == (
        "Cut along the left-right axis (k). If the front-back axis (i) is the axis"
    )


def test_after_a_review_the_page_gives_the_numbers_as_acquired(report, still_inputs, motion_tables, tmp_path):
    """Volumes 2 and 3 were left out. Of the rest, 7 was dropped and four slices of b=0 were rescaled."""
    slices, confounds = (read_table(motion_tables[name]) for name in ("in_slices", "in_confounds"))
    dropped = slices["volume"] == 7
    rescaled = (slices["volume"] == 1) & np.isin(slices["slice"], [12, 14, 16, 18])
    slices |= {
        "outlier": slices["outlier"] | dropped | rescaled,
        "outlier_share": slices["outlier"] | dropped,
    }
    write_table(motion_tables["in_slices"], slices)
    write_table(motion_tables["in_confounds"], confounds | {"dropped": np.arange(22) == 7})
    records = [
        StageRecord("ValidateDWI", 1, {}, {"source_volumes": [0, 1, *range(4, 24)]}, []),
        StageRecord("Other", 1, {}, {}, [f"Dropped {name_volumes([7])}.", "High b."], ["data", "protocol"]),
    ]
    for n, record in enumerate(records):
        write_record(tmp_path / f"{n}.json", record)
    files = [tmp_path / f"{n}.json" for n in range(2)]
    for suffix in (".nii", ".bval", ".bvec"):
        shutil.copy(still_inputs["in_file"].with_suffix(suffix), tmp_path / f"raw{suffix}")
    outputs = report(
        **still_inputs, **motion_tables, in_raw=tmp_path / "raw.nii", in_records=files, check=["fd_max > 2"]
    )

    quality, text = read_qc(outputs.qc_file), Path(outputs.report_file).read_text()
    assert {reason["figure"]: reason.get("volumes") for reason in quality.reasons} == {
        "dropped_volumes": "9",
        "warnings": None,
        "fd_max": "7, 8",
    }
    assert quality.figures["outlier_slices"] == 5
    page = html.fromstring(text)
    assert len(page.xpath("//li[@class='reason']//b[.='Next:']")) == 3
    assert page.xpath("//li[@class='reason']//li/text()") == [
        "Dropped volume 9 (as acquired, counting from 0)."
    ]
    assert page.xpath("//section[@id='warnings']//li/text()") == ["High b."]
    assert page.xpath("//summary/text()") == ["Slices were replaced in volumes 1, 7"]
    worst, baseline = (each.getparent() for each in page.xpath("//section[@id='worst']//h3")[:2])
    assert "Volume 9 (7 in the outputs) b=1000, beyond repair" in worst.text_content()
    assert "Corrected" not in worst.text_content()
    assert float(baseline.text_content().partition("b=0, ")[2].partition("%")[0]) > 4 / 32 * 100
