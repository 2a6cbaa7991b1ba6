import csv
import gzip
import json
import shutil

import pytest
from bids import BIDSLayout

FA = "model-tensor_param-fa_dwimap.nii.gz"
GOOD = [
    "sub-01/ses-a/dwi/sub-01_ses-a_run-01",
    "sub-01/ses-a/dwi/sub-01_ses-a_run-02",
    "sub-10/dwi/sub-10_acq-x",
]


@pytest.fixture
def dataset(still_files, tmp_path):
    """Three scans that inherit their tables, one with a bad sidecar, and one that is found bad only later."""
    root = tmp_path / "raw [run-7]"
    for stem in (*GOOD, "sub-02/dwi/sub-02", "sub-03/dwi/sub-03"):
        (root / stem).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(still_files.dwi, root / f"{stem}_dwi.nii")
    for path in still_files[1:]:
        shutil.copy(path, root / f"dwi{path.suffix}")
    (root / "dataset_description.json").write_text('{"Name": "Test", "BIDSVersion": "1.9.0"}')
    (root / "sub-01/sub-01_run-02_dwi.json").write_text('{"TotalReadoutTime": 0.05, "SliceTiming": [0, 1]}')
    (root / "sub-02/dwi/sub-02_dwi.json").write_text("{")
    plain = root / "sub-03/dwi/sub-03_dwi.nii"
    packed = bytearray(gzip.compress(plain.read_bytes(), 1))
    packed[-6] ^= 1
    plain.with_suffix(".nii.gz").write_bytes(packed)
    plain.unlink()
    return root


@pytest.mark.parametrize("nprocs", [1, 2])
def test_bad_scans_do_not_stop_a_study_and_pybids_can_query_it(cli, dataset, reference, tmp_path, nprocs):
    out = dataset / "derivatives" / "dti"
    command = ("bids", dataset, out, "participant", "--template", "fit-only", "--nprocs", nprocs)
    done = cli(*command)
    assert done.status == 2
    assert "3 of 5 scans have results" in done.out
    assert "sub-02 failed" in done.err
    assert "sub-03 failed" in done.err
    assert "Traceback" not in done.err
    assert "warning: sub-01_ses-a_run-02: SliceTiming has 2 entries" in done.err
    for stem in GOOD:
        assert (out / f"{stem}_{FA}").read_bytes() == reference[f"s_{FA}"]
    hidden = sorted(path.name for path in out.rglob(".*"))
    assert hidden == [".bidsignore", ".sub-02_failure.json", ".sub-03_failure.json"]
    assert cli(*command).out.count("already done") == 3

    layout = BIDSLayout(shutil.copytree(out, tmp_path / "copy"), validate=False, is_derivative=True)
    assert layout.description["GeneratedBy"][0]["Name"] == "restore-nipype"
    assert sorted(layout.get_subjects()) == ["01", "10"]
    first, second = layout.get(subject="01", desc="preproc", suffix="dwi", extension=".nii.gz")
    assert "TotalReadoutTime" not in first.get_metadata()
    assert second.get_metadata()["TotalReadoutTime"] == 0.05
    assert second.get_metadata()["PhaseEncodingAxis"] == "j"
    assert len(layout.get(subject="10", model="tensor", suffix="dwimap", extension=".nii.gz")) == 21

    group = cli("bids", dataset, out, "group")
    assert group.status == 0
    with (out / "group_qc.tsv").open() as table:
        verdicts = {row["scan"]: row["verdict"] for row in csv.DictReader(table, delimiter="\t")}
    assert len(verdicts) == 5
    assert [name for name, verdict in verdicts.items() if verdict == "failed"] == ["sub-02", "sub-03"]

    again = cli("rerun", out / f"{GOOD[1]}_provenance.json", "-o", tmp_path / "again")
    assert again.status == 0, again.err


def test_participants_can_be_run_apart_and_mixed_settings_are_pointed_out(cli, dataset, tmp_path):
    command = ("bids", dataset, tmp_path / "out", "participant", "--template", "fit-only", "--nprocs", 1)
    assert cli(*command, "--participant-label", "sub-10", "--set", "fit.method=ols").status == 0
    assert [path.name for path in (tmp_path / "out").glob("sub-*")] == ["sub-10"]
    assert cli(*command, "--participant-label", "01").status == 0
    assert (
        "sub-10_acq-x was made with fit.method = 'ols'" in cli("bids", dataset, tmp_path / "out", "group").err
    )


def test_what_is_not_a_study_is_refused(cli, dataset, tmp_path):
    other = tmp_path / "other"
    other.mkdir()
    (other / "dataset_description.json").write_text(json.dumps({"Name": "Another tool's"}))
    for arguments, words in [
        ((tmp_path / "absent", tmp_path / "out", "participant"), "no such folder"),
        ((other, tmp_path / "out", "participant"), "Give the root"),
        ((dataset, dataset, "participant"), "another dataset"),
        ((dataset, other, "participant"), "another dataset"),
        ((dataset, tmp_path / "out", "participant", "--participant-label", "1"), "participant 1."),
        ((dataset, tmp_path / "out", "group"), "participant level first"),
    ]:
        done = cli("bids", *arguments)
        assert (done.status, words in done.err) == (2, True), done.err
    assert not (tmp_path / "out").exists()


def test_group_lists_a_joined_scan_once_when_a_run_is_dropped_and_not_when_its_sidecar_is_spoilt(
    cli, dataset, tmp_path
):
    runs, out = dataset / "sub-01/ses-a/dwi", tmp_path / "out"
    second = runs / "sub-01_ses-a_run-02_dwi.nii"
    second.write_bytes(second.read_bytes()[:-4] + bytes(4))  # no longer a copy of the first
    command = ("bids", dataset, out, "participant", "--template", "fit-only", "--set", "runs.join=true")
    assert cli(*command, "--participant-label", "01", "10", "--nprocs", 1).status == 0

    def verdicts():
        assert cli("bids", dataset, out, "group", "--participant-label", "01", "10").status == 0
        with (out / "group_qc.tsv").open() as table:
            return {row["scan"]: row["verdict"] for row in csv.DictReader(table, delimiter="\t")}

    before = verdicts()
    assert list(before) == ["sub-01_ses-a", "sub-10_acq-x"]
    second.unlink()
    second.symlink_to("../annex/objects/dropped")
    assert "datalad get" in cli(*command, "--participant-label", "01").err
    assert not list(out.rglob("*run-01*"))
    assert verdicts() == before
    (runs / "sub-01_ses-a_run-01_dwi.json").write_text("{")
    assert verdicts() == before | {"sub-01_ses-a": "failed"}
    assert "good, distortion not corrected" in (out / "group_report.html").read_text()
    record = json.loads((out / "sub-10/dwi/sub-10_acq-x_provenance.json").read_text())
    assert "Susceptibility distortion was not corrected." in record["methods"]
