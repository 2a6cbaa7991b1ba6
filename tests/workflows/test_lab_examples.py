"""The templates and scripts in the top-level workflows folder, run as a lab would run them."""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from restore_nipype.cli import main
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.simulation import Scenario, interleaved, protocol, simulate
from restore_nipype.io.simulation import write_simulation
from restore_nipype.io.tables import read_table

EXAMPLES = Path(__file__).parents[2] / "workflows"


@pytest.fixture
def script(monkeypatch, tmp_path):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    return run


def tensor_error(path, scan):
    return np.median(np.abs(nib.load(path).get_fdata() - scan.tensor)[scan.brain])


@pytest.mark.parametrize(
    "template",
    sorted(set(EXAMPLES.glob("*.toml")) - {EXAMPLES / "preterm_unring.toml"}),
    ids=lambda path: path.stem,
)
def test_a_lab_template_runs(template, tmp_path):
    is_high_b = "high_b" in template.name
    gradients = protocol(48, b=(1000, 3000), n_b0=2) if is_high_b else protocol(12, n_b0=1)
    scan = simulate(Scenario(shape=(32, 38, 32), voxel_sizes=(5, 5, 5), gradients=gradients))
    dwi = write_simulation(tmp_path / "dwi.nii", scan).dwi
    quicker = ["--set", "motion.enabled=false", "slices.enabled=false"] if is_high_b else []
    assert main(["run", str(dwi), "-o", str(tmp_path), "--template", str(template), *quicker]) == 0
    assert json.loads((tmp_path / "dwi_provenance.json").read_text())["template"] == template.name
    assert tensor_error(tmp_path / "dwi_model-tensor_param-diffusivity_dwimap.nii.gz", scan) < 1e-4


def test_many_subjects(script, still_scan, still_files, moving_files, tmp_path):
    for subject, files in (("calm", still_files), ("moving", moving_files)):
        (tmp_path / "data" / subject).mkdir(parents=True)
        for path in files:
            shutil.copy(path, tmp_path / "data" / subject / f"dwi{path.suffix}")
    script("many_subjects.py", "data", "out", "work", "calm", "moving", "--template", "fit-only")
    calm, moving = (
        tensor_error(
            tmp_path / f"out/{name}/dti/{name}_model-tensor_param-diffusivity_dwimap.nii.gz", still_scan
        )
        for name in ("calm", "moving")
    )
    assert calm < min(moving, 5e-5)
    assert main(["rerun", "out/calm/dti/calm_provenance.json", "-o", "again", "--quiet"]) == 0


def test_own_mask_stage(script, still_files, tmp_path):
    script("own_mask_stage.py", still_files.dwi, "out", "work", "--template", "fit-only")
    theirs = nib.load(tmp_path / "work/sample/own_sample_mask/sample_mask/sample_mask.nii").get_fdata()
    np.testing.assert_array_equal(nib.load(tmp_path / "out/still_desc-brain_mask.nii.gz").get_fdata(), theirs)
    own = ["--own-stages", str(EXAMPLES / "own_mask_stage.py")]  # the same code, though given in another way
    assert main(["rerun", "out/still_provenance.json", "-o", "again", *own]) == 0


@pytest.mark.skipif(not shutil.which("mrdegibbs"), reason="MRtrix is not installed")
def test_after_mrtrix(script, still_scan, still_files, tmp_path):
    script("after_mrtrix.py", still_files.dwi, "out", "work")
    trace = nib.load(tmp_path / "out/mrtrix_tensor.nii").get_fdata()[..., :3].sum(axis=-1)
    truth = still_scan.tensor[..., [0, 3, 5]].sum(axis=-1)
    assert np.median(trace[still_scan.brain] / truth[still_scan.brain]) == pytest.approx(1, abs=0.05)


def test_morris_figures(script, tmp_path):
    scenario = Scenario(
        shape=(32, 38, 32),
        voxel_sizes=(5, 5, 5),
        gradients=protocol(12, n_b0=1),
        volume_motion=(2, 3),
        dropout_rate=0.05,
    )
    scan = simulate(scenario)
    script(
        "morris_figures.py", write_simulation(tmp_path / "dwi.nii", scan).dwi, "out", "--sigma", scan.sigma
    )
    table = np.genfromtxt(tmp_path / "out" / "comparison.tsv", names=True)
    assert table["median_nmsr"][0] > 2 * table["median_nmsr"][1:].max()
    assert table["rejected_share"][0] == 0 < table["rejected_share"][2] < 1.1 * table["rejected_share"][1]
    assert table["affected_slices"][2] < 0.6 * table["affected_slices"][1]
    assert sorted(path.name for path in (tmp_path / "out").glob("*.png")) == ["nmsr.png", "outliers.png"]


def test_region_table(script, tmp_path):
    scenario = Scenario(
        shape=(32, 42, 32),
        voxel_sizes=(5, 5, 5),
        gradients=interleaved(protocol(14)),
        readout_time=0.02,
        polarities=(1, -1),
    )
    scan = simulate(scenario)
    for run in (0, 1):
        write_simulation(tmp_path / f"bids/sub-01/dwi/sub-01_run-{run + 1}_dwi.nii", scan, run=run)
    (tmp_path / "bids/dataset_description.json").write_text('{"Name": "Session", "BIDSVersion": "1.10.0"}')
    true = TensorMaps(scan.tensor)
    labels = scan.brain * ((true.fa > 0.5) + 7 * (true.md > 2.5e-3))
    nib.as_closest_canonical(nib.Nifti1Image(labels.astype("i2"), scan.affine)).to_filename(
        tmp_path / "labels.nii"
    )
    (tmp_path / "names.tsv").write_text("index\tname\n1\tbundles\n7\tfluid\n")
    script("region_table.py", "bids", "01", "labels.nii", "out", "--names", "names.tsv")
    table = read_table(tmp_path / "out/sub-01_regions.tsv")
    assert table["name"].tolist() == ["bundles", "fluid"]
    assert table["fa"][0] == pytest.approx(true.fa[labels == 1].mean(), rel=0.06)
    assert table["md"] == pytest.approx([true.md[labels == index].mean() for index in (1, 7)], rel=0.08)


@pytest.mark.skipif(not shutil.which("mrdegibbs"), reason="MRtrix is not installed")
def test_unringing_a_study_and_verifying_it(small_dwi, tmp_path, capfd):
    (tmp_path / "my study/sub-01/dwi").mkdir(parents=True)
    for path in small_dwi.parent.iterdir():
        shutil.copy(path, tmp_path / f"my study/sub-01/dwi/sub-01_dwi{path.suffix}")
    own = ["--own-stages", str(EXAMPLES / "unring_stages.py"), "--nprocs", "1"]
    study = ["bids", str(tmp_path / "my study"), str(tmp_path / "my out")]
    template = ["--template", str(EXAMPLES / "preterm_unring.toml")]
    assert main([*study, "participant", *template, *own, "--set", "slices.enabled=false"]) == 0
    assert main([*study, "group", *template]) == 0
    record = tmp_path / "my out/sub-01/dwi/sub-01_provenance.json"
    stage = json.loads(record.read_text())["stages"][1]
    assert stage["settings"]["version"] in subprocess.check_output(["mrdegibbs", "-version"], text=True)
    assert stage["facts"]["rms_change"] > 0
    assert main(["rerun", str(record), "-o", str(tmp_path / "again"), *own]) == 0
    assert "outputs are identical to the originals" in capfd.readouterr().out


def test_compare_templates(script, small_dwi, tmp_path):
    (tmp_path / "same.toml").write_text('extends = "fit-only"')
    script("compare_templates.py", small_dwi, "out", "fit-only", "morris-0", "same.toml")
    table, overlap = (read_table(tmp_path / f"out/{name}.tsv") for name in ("comparison", "overlap"))
    assert table["rejected_share"][1] == 0 < table["rejected_share"][0]
    assert table["fa_difference"][2] == 0
    assert overlap["fit-only"].tolist() == [1, 0, 1]
    fa = [
        nib.load(next(tmp_path.glob(f"out/{name}/*-fa_dwimap.nii.gz"))).get_fdata()
        for name in table["template"]
    ]
    difference = nib.load(tmp_path / "out/difference_fa_morris-0.nii.gz").get_fdata()
    assert np.isclose(difference, fa[1] - fa[0], atol=1e-6).mean() > 0.999
    assert sorted(path.name for path in (tmp_path / "out").glob("*.png")) == ["differences.png", "nmsr.png"]
