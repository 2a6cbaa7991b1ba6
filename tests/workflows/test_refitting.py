"""Fitting a corrected series again, and what the stored results say of their making."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from restore_nipype import DataWarning, __version__
from restore_nipype.cli import main
from restore_nipype.interfaces import Homor, RestoreFit, ValidateDWI
from restore_nipype.io.reading.series import read_series

pytestmark = pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")
SERIES, FA = "s_desc-preproc_dwi.nii.gz", "model-tensor_param-fa_dwimap"
RELEASE = Path(__file__).parents[1] / "releases/f8ad020"


@pytest.fixture(scope="module")
def denoised(pipeline):
    return pipeline("preterm")


@pytest.fixture(scope="module")
def harmonic(pipeline):
    return pipeline("high-b")


@pytest.fixture
def copied(plain, tmp_path):
    return shutil.copytree(plain.folder, tmp_path / "copy")


@pytest.mark.parametrize(
    ("first", "settings"),
    [
        ("plain", {}),
        ("denoised", {}),
        ("denoised", {"denoise.enabled": True}),
        ("harmonic", {"fit.method": "nlls"}),
    ],
)
def test_the_same_settings_give_the_same_maps_and_error_bars(pipeline, request, first, settings):
    first = request.getfixturevalue(first)
    again = pipeline("fit-only", settings, first.folder / SERIES)
    assert (again.brain == first.brain).all()
    for name in ("fa", "md", "fa_desc-sd", "md_desc-sd", "v1_desc-cone"):
        close = np.isclose(again.map(name), first.map(name), rtol=0.01, atol=0)[first.brain]
        assert close.mean() > 0.98, name
    assert again.json(FA)["Denoised"] == first.json(FA)["Denoised"]
    assert not any(words in again.warnings for words in ("not recorded", "without its weights"))
    assert all(path.name.count("desc-") <= 1 for path in again.folder.iterdir())


def test_the_earlier_verdict_stands_and_the_refit_reruns(pipeline, copied, tmp_path):
    (copied / "s_qc.json").write_text((RELEASE / "s_qc.json").read_text())
    earlier = type(again := pipeline("fit-only", {}, copied / SERIES))(copied).json("qc")
    assert again.json("qc")["verdict"] == earlier["verdict"] != "good"
    assert earlier["reasons"][0]["text"] in str(again.json("qc")["reasons"])
    assert "Susceptibility distortion was not corrected" not in again.json("provenance")["methods"]
    assert main(["rerun", str(again.folder / "s_provenance.json"), "-o", str(tmp_path / "again")]) == 0


def test_a_single_stage_finds_the_weights_too(denoised, tmp_path):
    fit = RestoreFit(in_file=denoised.folder / SERIES, in_mask=denoised.folder / "s_desc-brain_mask.nii.gz")
    found = nib.load(fit.run(cwd=tmp_path).outputs.fa_sd_file).get_fdata()
    assert np.isclose(found, denoised.map("fa_desc-sd"), rtol=0.01)[denoised.brain].mean() > 0.98


def test_the_stored_sigma_serves_a_wider_mask_after_another_stage_too(plain, tmp_path):
    series = Homor(in_file=plain.folder / SERIES).run(cwd=tmp_path).outputs.dwi_file
    fit = RestoreFit(in_file=series).run(cwd=tmp_path).outputs
    is_fitted, sigma = nib.load(fit.s0_file).get_fdata() > 0, nib.load(fit.sigma_file).get_fdata()
    assert is_fitted.sum() > 1.1 * (plain.map("sigma") > 0).sum()
    assert sigma[is_fitted].all()


def test_volumes_left_out_of_a_stored_series_leave_its_weights_too(plain, tmp_path):
    clean = ValidateDWI(in_file=plain.folder / SERIES, exclude_volumes=[5]).run(cwd=tmp_path).outputs
    stored = nib.load(plain.folder / "s_desc-weights_dwimap.nii.gz").get_fdata()
    np.testing.assert_array_equal(nib.load(clean.weights_file).get_fdata(), np.delete(stored, 5, 3))


def test_the_header_is_as_earlier_releases_wrote_it_so_that_their_results_rerun_to_the_byte(plain):
    description = nib.load(plain.folder / SERIES).header["descrip"]
    assert description == b"restore-nipype: 22 checked volumes +weights +scale"


def test_a_baseline_threshold_is_stored_with_the_series(pipeline):
    assert read_series(pipeline("fit-only", {"input.b0_threshold": 60}).folder / SERIES).b0_threshold == 60


def test_a_sidecar_names_no_file_outside_the_results(copied, tmp_path):
    sidecar = copied / "s_desc-preproc_dwi.json"
    (copied / "s_desc-weights_dwimap.nii.gz").rename(tmp_path / "s_desc-weights_dwimap.nii.gz")
    sidecar.write_text(sidecar.read_text().replace('"s_desc-weights', '"../s_desc-weights'))
    assert read_series(copied / SERIES).weights() is None


@pytest.mark.parametrize("lost", ["s_desc-weights_dwimap.nii.gz", "s_desc-preproc_dwi.json"])
def test_a_series_parted_from_its_weights_is_not_called_good(pipeline, copied, lost):
    (copied / lost).unlink()
    again = pipeline("fit-only", {}, copied / SERIES)
    assert "without its weights" in again.warnings
    assert again.json("qc")["verdict"] == "check"


def test_nor_is_one_that_was_edited_or_is_corrected_twice(pipeline, plain, copied):
    image = nib.load(copied / SERIES)
    nib.Nifti1Image(1.5 * image.get_fdata(dtype="f4"), image.affine, image.header).to_filename(
        copied / SERIES
    )
    assert "not recorded" in pipeline("fit-only", {}, copied / SERIES).warnings
    assert "with fit-only" in pipeline(dwi=plain.folder / SERIES).warnings


def test_a_series_that_an_earlier_release_stored_gets_a_warning(tmp_path):
    for ending in ("nii.gz", "bval", "bvec"):
        shutil.copy(RELEASE / f"nodes/dwi.{ending}", tmp_path / f"renamed.{ending}")
    shutil.copy(RELEASE / "s_desc-preproc_dwi.json", tmp_path / "renamed.json")
    with pytest.warns(DataWarning, match="if an earlier release made it"):
        RestoreFit(in_file=tmp_path / "renamed.nii.gz", method="ols").run(cwd=tmp_path)


def test_a_map_and_its_report_say_what_made_them(plain, denoised, harmonic):
    for results, template in ((plain, "default"), (denoised, "preterm")):
        sidecar = results.json(FA)
        assert (sidecar["Pipeline"]["Template"], sidecar["Pipeline"]["Version"]) == (template, __version__)
        assert (sidecar["Denoised"], sidecar["SourceFiles"]) == (template == "preterm", ["s_dwi.nii"])
        assert (results.folder / sidecar["Provenance"]).is_file()
        assert f"Template: <b>{template}</b>" in results.page
    assert "Slice order: interleaved (0, 2, 4, 6, …)" in plain.page
    rejection = harmonic.json(FA)["Model"]["Parameters"]["OutlierRejectionMethod"]
    assert rejection == "Replacement of dropouts, then HOMOR"
