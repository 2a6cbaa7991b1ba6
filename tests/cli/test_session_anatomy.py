"""The bids command takes a session's anatomical image unasked, so a bad one must cost the scan nothing."""

import gzip
import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from restore_nipype.core.simulation import Scenario, anatomical_image, protocol, simulate
from restore_nipype.io.simulation import write_anatomical, write_simulation

SCENARIO = Scenario(shape=(28, 32, 28), voxel_sizes=(6.0,) * 3, gradients=protocol(12), readout_time=0.04)
QUICK = ("--nprocs", 1, "--set", "slices.enabled=false", "outliers.enabled=false", "motion.refine=false")
FAULTS = {"grown": "larger", "cut": "T2w.nii.gz", "unfetched": "passed over"}


def results(out, subject):
    stem = out / f"sub-{subject}/dwi/sub-{subject}"
    md = nib.load(f"{stem}_model-tensor_param-md_dwimap.nii.gz").get_fdata()
    return md, json.loads(stem.with_name(f"{stem.name}_qc.json").read_text())


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    """One scan under several names: with a sound T2w, with none, and with each of the faults."""
    root, scan = tmp_path_factory.mktemp("sessions"), simulate(SCENARIO)
    (root / "dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.9.0"}')
    image, paths = anatomical_image(SCENARIO, "T2w", None, (4.0,) * 3), {}
    for name in ("sound", "none", *FAULTS):
        write_simulation(root / f"sub-{name}/dwi/sub-{name}_dwi.nii", scan)
        paths[name] = root / f"sub-{name}/anat/sub-{name}_T2w.nii.gz"
        paths[name].parent.mkdir()
    write_anatomical(paths["sound"], image)
    larger = replace(image.grid, affine=np.diag([1.06, 1.06, 1.06, 1]) @ image.grid.affine)
    write_anatomical(paths["grown"], image._replace(grid=larger))
    paths["cut"].write_bytes(gzip.compress(gzip.decompress(paths["sound"].read_bytes())[:50_000])[:-20])
    paths["unfetched"].symlink_to(root / ".git/annex/objects/absent")
    return root


def test_a_sound_image_is_used_and_no_other_changes_a_map_or_the_verdict(cli, dataset, tmp_path):
    finished = cli("bids", dataset, tmp_path, "participant", *QUICK)
    assert finished.status == 0
    assert results(tmp_path, "sound")[1]["distortion_corrected_by"] == "anatomical"
    md, quality = results(tmp_path, "none")
    assert quality["distortion_corrected_by"] == "none"
    for name, words in FAULTS.items():
        assert np.array_equal(results(tmp_path, name)[0], md)
        assert results(tmp_path, name)[1] == quality
        assert any(f"sub-{name}" in line and words in line for line in finished.err.splitlines())
    corrected = tmp_path / "sub-sound/dwi/sub-sound_desc-preproc_dwi.nii.gz"
    refit = (
        "-o",
        tmp_path / "sub-refit/dwi",
        "--prefix",
        "sub-refit",
        "--template",
        "fit-only",
        "--nprocs",
        1,
    )
    assert cli("run", corrected, *refit).status == 0
    assert results(tmp_path, "refit")[1]["distortion_corrected_by"] == "anatomical"
    again = cli(
        "rerun", tmp_path / "sub-cut/dwi/sub-cut_provenance.json", "-o", tmp_path / "again", "--nprocs", 1
    )
    assert "identical to the originals" in again.out


def test_an_image_that_was_named_counts_in_the_verdict(cli, dataset, tmp_path):
    dwi, anat = dataset / "sub-grown/dwi/sub-grown_dwi.nii", dataset / "sub-grown/anat/sub-grown_T2w.nii.gz"
    assert cli("run", dwi, "--anat", anat, "-o", tmp_path / "sub-grown/dwi", *QUICK).status == 0
    assert "warnings" in [reason["figure"] for reason in results(tmp_path, "grown")[1]["reasons"]]
