import csv
import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from restore_nipype.cli import main

SCANS = ["sub-01_ses-a", "sub-01_ses-b", "sub-02"]
QUICK = ("--template", "fit-only", "--set", "fit.method=ols", "--n_cpus", "1")


@pytest.fixture(scope="module")
def processed(still_files, tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    for name in SCANS:
        folder = root.joinpath("raw", *name.split("_"), "dwi")
        folder.mkdir(parents=True)
        shutil.copy(still_files.dwi, folder / f"{name}_dwi.nii")
    for path in still_files[1:]:
        shutil.copy(path, root / f"raw/dwi{path.suffix}")
    (root / "raw/participants.tsv").write_text(
        "participant_id\tgroup\tverdict\nsub-01\t=1+1\t-3\nsub-02\tterm\t007\n"
    )
    (root / "raw/sub-01/sub-01_sessions.tsv").write_text("session_id\tweeks\nses-a\t30\nses-b\t40.50\n")
    flags = ["--skip_bids_validator", "--mem-mb", "4000", "--quiet"]
    assert main(["bids", str(root / "raw"), str(root / "out"), "participant", *QUICK, *flags]) == 0
    return root


@pytest.fixture
def out(processed, tmp_path):
    return shutil.copytree(processed / "out", tmp_path / "out")


@pytest.fixture
def bids(cli, processed, out):
    return lambda level, *more: cli("bids", processed / "raw", out, level, *QUICK, *more)


def column(out, name):
    with (out / "group_qc.tsv").open() as table:
        return [row[name] for row in csv.DictReader(table, delimiter="\t")]


def test_a_review_reruns_only_what_it_changes_lasts_and_is_repeated(bids, cli, out, still_files, tmp_path):
    first = out / "sub-01/ses-a/dwi/sub-01_ses-a"
    image = nib.load(f"{first}_desc-brain_mask.nii.gz")
    mask = np.asarray(image.dataobj).copy()
    mask[:10] = 0
    nib.save(nib.Nifti1Image(mask, image.affine), tmp_path / "mask.nii")
    review = tmp_path / "review.csv"
    review.write_text(
        'scan,decision,reason,exclude_volumes,mask\nsub-01_ses-a,,,"3, 7-8",mask.nii\nsub-02,exclude,cyst'
    )

    assert "not made with the review's volumes" in bids("group", "--review", review).err
    assert column(out, "status") == ["pending", "analysed", "excluded"]
    done = bids("participant", "--review", review)
    assert (done.status, done.out.count("already done")) == (0, 2), done.err
    kept = np.delete(nib.load(still_files.dwi).get_fdata(), [3, 7, 8], axis=3)
    np.testing.assert_allclose(nib.load(f"{first}_desc-preproc_dwi.nii.gz").get_fdata(), kept, rtol=1e-6)
    np.testing.assert_array_equal(nib.load(f"{first}_desc-brain_mask.nii.gz").dataobj, mask)
    assert "Volume 4 (3 in the outputs)" in next(first.parent.glob("*.html")).read_text()

    review.unlink()
    assert bids("participant").out.count("already done") == 3
    assert (
        bids("participant", "--set", "fit.method=wls").err.count("failed: ") == 2
    )  # still needs --overwrite
    assert [line.partition(" hold the same data")[0] for line in bids("group").err.splitlines()] == [
        "warning: sub-01_ses-a and sub-01_ses-b"
    ]
    assert column(out, "same_data_as") == ["sub-01_ses-b", "sub-01_ses-a", "sub-01_ses-a"]
    assert column(out, "n_directions") == ["20"] * 3  # as acquired
    assert column(out, "status") == ["analysed", "analysed", "excluded"]
    assert column(out, "reason") == ["n/a", "n/a", "cyst"]
    assert (
        json.loads((out / "group_provenance.json").read_text())["review"]["scans"]["sub-02"]["reason"]
        == "cyst"
    )
    methods = (out / "group_methods.txt").read_text()
    assert methods.startswith(
        "Of 3 diffusion scans acquired in 2 participants, 1 scan was excluded on review (cyst: 1)."
    )
    assert "On review, 3 volumes were left out (in 1 of the 2 scans)." in methods
    assert "[" not in methods

    again = cli("rerun", out, "-o", tmp_path / "again", "--nprocs", 1)
    assert (again.status, "identical  group_qc.tsv" in again.out) == (0, True), again.err
    assert (tmp_path / "again/group_qc.tsv").read_bytes() == (out / "group_qc.tsv").read_bytes()


def test_a_study_that_cannot_be_repeated_says_which_part(cli, bids, out, tmp_path):
    bids("group")
    shutil.rmtree(out / "sub-01")
    done = cli("rerun", out, "-o", tmp_path / "again", "--nprocs", 1)
    assert (done.status, "differ from the originals: group_qc.tsv" in done.err) == (1, True)


def test_a_bad_review_is_refused_and_nothing_is_lost(bids, out, contents, tmp_path):
    before, review = contents(out / "sub-02"), tmp_path / "review.tsv"
    review.write_text("scan\tdecision\nsub-01_ses-bb\texclude\n")
    for level in ("participant", "group"):
        done = bids(level, "--review", review)
        assert (done.status, "Did you mean sub-01_ses-b?" in done.err) == (2, True)
    review.write_text("scan\texclude_volumes\nsub-02\t22\nsub-01_ses-a\n")
    done = bids("participant", "--review", review, "--participant_label", "02")
    assert (done.status, "its volumes are 0 to 21" in done.err) == (2, True)
    (failure := out / "sub-02/dwi/.sub-02_failure.json").rename(tmp_path / "aside")
    assert contents(out / "sub-02") == before
    (tmp_path / "aside").rename(failure)
    bids("group")
    assert "The last run failed: " in (out / "group_report.html").read_text()


def test_the_table_joins_the_datasets_own_and_choosing_scans_takes_none_out(bids, out):
    assert bids("group", "--session-label", "b").status == 0
    assert column(out, "scan") == ["sub-01_ses-b"]
    bids("group")
    bids("group", "--participant-label", "02")
    assert column(out, "scan") == SCANS
    assert column(out, "group") == ["'=1+1", "'=1+1", "term"]
    assert column(out, "weeks") == ["30", "40.50", "n/a"]
    assert column(out, "participant_verdict") == ["-3", "-3", "007"]
    assert "session ses-c" in bids("participant", "--session_label", "c").err


def test_group_outlives_a_missing_file_and_blames_the_odd_scan(bids, out):
    record = out / "sub-01/ses-a/dwi/sub-01_ses-a_provenance.json"
    record.write_text(record.read_text().replace('"ols"', '"wls"'))
    assert "Unlike 2 of the 3 scans, sub-01_ses-a was made with fit.method = 'wls'" in bids("group").err
    (out / "sub-02/dwi/sub-02_qc.json").unlink()
    done = bids("group")
    assert (done.status, "sub-02_qc.json: no such file" in done.err) == (0, True)
    assert column(out, "status") == ["analysed", "analysed", "failed"]


def test_a_scan_of_another_protocol_is_said_to_be_and_its_copied_voxels_are_found(
    cli, processed, out, still_files, tmp_path
):
    raw, image = shutil.copytree(processed / "raw", tmp_path / "raw"), nib.load(still_files.dwi)
    (stem := raw / "sub-03/dwi/sub-03_dwi").parent.mkdir(parents=True)
    nib.Nifti1Image(
        image.get_fdata(dtype="f4")[:, ::-1], image.affine @ np.diag([1, -1, 1.1, 1])
    ).to_filename(f"{stem}.nii.gz")
    np.savetxt(f"{stem}.bval", 1.25 * np.loadtxt(raw / "dwi.bval")[None])
    stem.with_suffix(".json").write_text('{"Manufacturer": "GE", "MagneticFieldStrength": 1.494}')
    assert cli("bids", raw, out, "participant", *QUICK).status == 0
    said = cli("bids", raw, out, "group").err
    assert "b-value (s/mm²): 1000 in 3; 1250 in 1." in said
    assert all(words in said for words in ("voxel size", "Unlike the most: sub-03", "no row for sub-03"))
    assert "differed in their b-value" in (out / "group_methods.txt").read_text()
    assert column(out, "scanner_model") == ["n/a"] * 3 + ["GE 1.5T"]
    assert column(out, "same_data_as")[3] == "sub-01_ses-a"


def test_the_bids_apps_flags_set_the_cores_and_the_memory(cli, processed, out, monkeypatch):
    given = []

    def process(scans, template, execution, *_):
        given.append((len(scans), execution.nprocs, execution.plugin_args))
        raise KeyboardInterrupt

    monkeypatch.setattr("restore_nipype.cli.bids.process", process)
    for flags in (
        "--nthreads 3 --mem_mb 2048 --session-label ses-a",
        "--n-cpus 3 --mem-mb 2048 --session_label b",
    ):
        cli("bids", processed / "raw", out, "participant", "--skip-bids-validator", *flags.split())
    assert given == [(1, 3, {"memory_gb": 2})] * 2
