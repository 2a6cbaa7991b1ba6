"""The group level keeps every file and decision of the user's, and leaves nothing stale."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

EXCLUSION = "scan\tdecision\nsub-02\texclude\n"


@pytest.fixture
def results(babies):
    return babies / "results"


def column(results, name):
    return pd.read_csv(results / "group_qc.tsv", sep="\t", index_col="scan")[name].to_dict()


def review(text, path="review.tsv"):
    Path(path).write_text(text)
    return "--review", path


def start(babies, level, *more):
    words = ["bids", babies / "bids", babies / "results", level, "--template", "fit-only", "--nprocs", "1"]
    command = [sys.executable, "-u", "-m", "restore_nipype", *words, *more]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def wait_until(process, condition):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)


def test_files_that_were_corrected_or_added_are_set_aside(bids, results):
    path = results / "sub-02/dwi/sub-02_dseg.nii.gz"
    ours, image = path.read_bytes(), nib.load(path)
    nib.Nifti1Image(np.minimum(image.dataobj, 3), image.affine).to_filename(path)
    (results / "dseg.tsv").write_text("index\tname\n1\tmy cortex\n")
    (results / "group_report.html").write_text("my notes")
    theirs = {
        each.name: each.read_bytes() for each in (path, results / "dseg.tsv", results / "group_report.html")
    }
    done = bids("group")
    assert (done.status, path.read_bytes()) == (0, ours)
    kept = list(results.glob("**/.set_aside/*/*"))
    assert {each.name: each.read_bytes() for each in kept} == theirs
    assert all(f"kept as {each}" in done.err for each in kept)


@pytest.mark.parametrize(
    "arguments",
    [
        "group --atlas babies/atlas/T2w.nii.gz babies/atlas/dseg.nii.gz "
        "--atlas-names babies/results/dseg.tsv",
        "group --atlas babies/atlas/T2w.nii.gz babies/results/dseg.nii.gz",
        "group --atlas babies/atlas/T2w.nii.gz babies/results/sub-02/dwi/sub-02_dseg.nii.gz",
        "group --overwrite --space "
        "babies/results/sub-02/dwi/sub-02_space-study_model-tensor_param-fa_desc-plain_dwimap.nii.gz",
        "group --review babies/results/group_qc.tsv",
        "participant --review babies/results/group_qc.tsv",
    ],
)
def test_an_input_among_the_outputs_is_refused(babies, bids, results, arguments):
    shutil.copy(babies / "atlas/dseg.nii.gz", results)
    before = {path: path.read_bytes() for path in results.glob("*.*") if path.is_file()}
    done = bids(*arguments.split())
    assert (done.status, "this input would be replaced by an output" in done.err) == (2, True), done.err
    assert {path: path.read_bytes() for path in before} == before


def test_nothing_is_written_into_a_raw_dataset(babies, results, command):
    before = sorted((babies / "bids").rglob("*"))
    for words in (
        ["rerun", results, "-o", babies / "bids"],
        ["rerun", results / "sub-01/dwi/sub-01_provenance.json", "-o", babies / "bids/sub-01/dwi"],
        ["run", babies / "bids/sub-01/dwi/sub-01_dwi.nii.gz", "-o", babies / "bids"],
    ):
        assert command(*words).status == 2
    assert sorted((babies / "bids").rglob("*")) == before


def test_decisions_outlive_a_table_of_other_headings_an_edit_and_a_move(babies, bids, results, command):
    (results / "group_space.json").unlink()
    shutil.copy(results / "sub-01/dwi/sub-01_desc-brain_mask.nii.gz", babies / "mask.nii.gz")
    text = "scan\tdecision\tmask\nsub-02\texclude\nsub-01\t\tmask.nii.gz\n"
    assert bids("participant", *review(text, "babies/review.tsv")).status == 0
    done = bids("group", *review("scan\texclude\treason\nsub-02\tyes\tmotion\n"))
    assert (done.status, "no column decision" in done.err) == (2, True)

    moved = babies.rename("moved")
    group = ["bids", moved / "bids", moved / "results", "group"]
    assert command(*group).status == 0
    assert list(column(moved / "results", "status").values()) == [
        "analysed",
        "excluded",
        "analysed",
        "analysed",
    ]
    assert column(moved / "results", "mask")["sub-01"] == str(moved.absolute() / "mask.nii.gz")
    review(text.replace("exclude", "include"), moved / "review.tsv")
    done = command(*group)
    assert (done.status, "review has changed since" in done.err) == (2, True)


def test_a_withdrawn_baby_leaves_no_map_in_the_old_template(babies, bids, results):
    shutil.rmtree(babies / "bids/sub-03")
    assert bids("group").status == 0
    assert not list(results.glob("sub-03/dwi/*study*"))
    assert len(list(results.glob("sub-*/dwi/*space-study*mask.nii.gz"))) == 3


def test_a_review_outlives_a_kill(babies, bids, results):
    process = start(babies, "group", *review(EXCLUSION))
    wait_until(process, lambda: not (results / "sub-01/dwi/sub-01_registration.json").exists())
    process.kill()
    process.communicate()
    assert not list(results.glob("group_*.tsv"))
    assert bids("group", "--participant-label", "01").status == 0
    assert list(column(results, "status").values()) == ["analysed", "excluded", "analysed", "analysed"]
    assert not list(results.glob("**/.*/*"))


def test_commands_at_once_take_turns(babies, bids, results):
    (results / "sub-01/dwi/sub-01_registration.json").unlink()
    template = json.loads((results / "tpl-study/tpl-study_template.json").read_text())
    first = start(babies, "group", *review("scan\tdecision\treason\nsub-02\tinclude\tseen\n"))
    wait_until(first, (results / "group_review.json").exists)
    assert bids("group").status == 0
    assert (first.wait(), column(results, "reason")["sub-02"]) == (0, "seen"), first.communicate()
    assert json.loads((results / "tpl-study/tpl-study_template.json").read_text()) == template

    (results / "sub-01/dwi/sub-01_registration.json").unlink()
    first = start(babies, "group")
    wait_until(first, (results / ".group.lock").exists)
    assert (
        bids("participant", "--participant-label", "01", "--overwrite", "--set", "fit.method=wls").status == 0
    )
    assert first.wait() == 0, first.communicate()
    # The table had the rows of the scan as it was.
    assert not list(results.glob("group_*.tsv"))
    assert not list(results.glob("sub-01/dwi/*study*"))


def test_a_space_that_was_replaced_under_its_name_is_noticed(babies, bids, results):
    space = shutil.copy(results / "tpl-study/tpl-study_model-tensor_param-fa_dwimap.nii.gz", "fa.nii.gz")
    for name in ("group_space.json", "group_qc.tsv"):
        (results / name).unlink()
    assert bids("group", "--space", space, "--overwrite", "--participant-label", "01").status == 0
    shutil.copy(babies / "atlas/T2w.nii.gz", space)
    done = bids("group", "--participant-label", "01")
    assert (done.status, "Add --overwrite" in done.err) == (2, True)
