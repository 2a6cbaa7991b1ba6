"""A study that ffed2d1 stored: three babies. Its review excludes one, and takes a volume from another."""

import tarfile
from pathlib import Path

import pandas as pd
import pytest

from restore_nipype.cli import main
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.workflows import init_group_wf


@pytest.fixture
def study(tmp_path):
    with tarfile.open(Path(__file__).with_name("ffed2d1") / "study.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "study"


def bids(study, level, *more):
    return main(
        ["bids", str(study / "bids"), str(study / "results"), level, "--nprocs", "1", *map(str, more)]
    )


def atlas(study):
    return study / "atlas/T2w.nii.gz", study / "atlas/dseg.nii.gz"


def cells(path):
    return pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)


def test_its_results_review_and_common_space_still_hold(study):
    results = study / "results"
    tables = {path: cells(path) for path in results.glob("*.tsv")}
    nodes = init_group_wf(results, bids_dir=study / "bids", atlas=atlas(study)).list_node_names()
    assert not [name for name in nodes if name.startswith(("template", "register", "measure"))]
    assert bids(study, "group", "--atlas", *atlas(study)) == 0
    assert set(results.glob("*.tsv")) == tables.keys()
    for path, stored in tables.items():  # a later release's metrics are further columns
        assert cells(path)[stored.columns].equals(stored)
    assert "woke up: 1" in (results / "group_methods.txt").read_text()
    assert not Derivatives(results).set_aside()


def test_the_store_knows_its_files_and_spares_one_that_was_changed(study):
    labels = study / "results/sub-02/dwi/sub-02_dseg.nii.gz"
    labels.write_text("corrected")
    assert (
        bids(study, "participant", "--template", "fit-only", "--participant-label", "02", "--overwrite") == 0
    )
    assert [path.read_text() for path in Derivatives(study / "results").set_aside()] == ["corrected"]
    assert not list(study.glob("results/group_*.tsv"))


def test_it_is_repeated(study, tmp_path):
    # Another processor changes the last digits, and so the status.
    main(["rerun", str(study / "results"), "-o", str(tmp_path / "again"), "--moved-to", str(study)])
    released, again = (
        pd.read_csv(each / "group_regions.tsv", sep="\t") for each in (study / "results", tmp_path / "again")
    )
    assert released[["scan", "name"]].equals(again[["scan", "name"]])
    assert ((released["md"] - again["md"]).abs() <= 2 * released["md_se"])[released["md_se"].notna()].all()
