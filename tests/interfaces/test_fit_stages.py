"""EstimateNoise, Homor, RestoreFit and ExportMetrics, each run alone on files."""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from restore_nipype import DataWarning, InputError, fit_tensor
from restore_nipype.core.simulation import Scenario, protocol, simulate
from restore_nipype.interfaces import BrainMask, EstimateNoise, ExportMetrics, Homor, RestoreFit
from restore_nipype.io.results.records import read_record
from restore_nipype.io.simulation import write_simulation

needs_mrtrix = pytest.mark.skipif(not shutil.which("dwi2tensor"), reason="MRtrix is not installed")

TINY = Scenario(shape=(20, 24, 20), voxel_sizes=(8.0, 8.0, 8.0))


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(path):
    return np.asarray(nib.load(path).dataobj).copy()


def save(name, array, like):
    nib.save(nib.Nifti1Image(np.asarray(array, np.float32), nib.load(like).affine), name)
    return name


def angles(one, other):
    return np.degrees(np.arccos(np.minimum(np.abs((one * other).sum(axis=-1)), 1)))


def test_the_stages_chained_give_what_the_function_gives(still_scan, still_files):
    mask = save("brain.nii", still_scan.brain, still_files.dwi)
    noise = EstimateNoise(in_file=still_files.dwi, in_mask=mask).run().outputs
    assert read_record(noise.record_file).facts["median_sigma"] == pytest.approx(still_scan.sigma, rel=0.05)
    fit = RestoreFit(in_file=still_files.dwi, in_mask=mask, in_sigma=noise.sigma_file).run().outputs
    maps = ExportMetrics(in_tensor=fit.tensor_file).run().outputs
    gradients = still_scan.gradients
    expected = fit_tensor(
        nib.load(still_files.dwi).get_fdata(), gradients.bvals, gradients.bvecs, mask=load(mask)
    )
    for name, path in (fit.get_traitsfree() | maps.get_traitsfree()).items():
        if name not in ("record_file", "sigma_file"):
            close = np.isclose(
                load(path), getattr(expected, name.removesuffix("_file")), rtol=1e-3, atol=1e-7
            )
            assert close.mean() > 0.995, name
    np.testing.assert_array_equal(load(fit.sigma_file), load(noise.sigma_file) * still_scan.brain)


def test_an_input_is_not_overwritten_by_an_output_of_its_name(still_scan, still_files):
    sigma = Path(save("sigma.nii", np.full(still_scan.data.shape, still_scan.sigma), still_files.dwi))
    before = sigma.read_bytes()
    outputs = RestoreFit(in_file=still_files.dwi, in_sigma=sigma).run().outputs
    assert sigma.read_bytes() == before
    by_number = RestoreFit(in_file=still_files.dwi, sigma=float(still_scan.sigma)).run().outputs
    np.testing.assert_array_equal(load(outputs.tensor_file), load(by_number.tensor_file))


def test_homor_hands_its_outliers_and_weights_to_the_fit():
    gains = np.ones((41, 20))
    gains[9, 10] = 0.1
    scan = simulate(replace(TINY, gradients=protocol(40, 1000.0, 1)), slice_gains=gains)
    dwi = write_simulation("scan_dwi.nii", scan).dwi
    earlier = np.zeros(scan.data.shape, bool)
    earlier[:, :, 5, 3] = True
    inputs = {"in_weights": save("w.nii", ~earlier, dwi), "in_outliers": save("o.nii", earlier, dwi)}
    repaired = Homor(in_file=dwi, **inputs).run().outputs
    outliers, tissue = load(repaired.outliers_file) > 0, scan.brain[:, :, 10] & (scan.data[:, :, 10, 8] > 250)
    assert outliers[:, :, 10, 9][tissue].mean() > 0.95
    assert outliers[earlier].all()
    np.testing.assert_array_equal(load(repaired.weights_file), ~outliers)
    assert np.median((load(repaired.dwi_file) / load(dwi))[:, :, 10, 9][tissue]) > 4
    inputs = {"in_weights": repaired.weights_file, "in_outliers": repaired.outliers_file}
    fit = RestoreFit(in_file=repaired.dwi_file, method="nlls", **inputs).run().outputs
    np.testing.assert_array_equal(load(fit.outliers_file), outliers)
    np.testing.assert_allclose(load(fit.orp_file), outliers.sum(axis=-1) / 34, rtol=1e-6)
    np.testing.assert_array_equal(load(fit.kept_file)[scan.brain], 40 - outliers.sum(axis=-1)[scan.brain])


def test_six_directions_and_a_single_slice_pass_through():
    scan = simulate(replace(TINY, gradients=protocol(6, 1000.0, 1)))
    dwi = write_simulation("scan_dwi.nii", scan).dwi
    save(dwi, scan.data[:, :, 10:11], dwi)
    with pytest.warns(DataWarning, match="Six directions leave no residuals"):
        sigma = EstimateNoise(in_file=dwi).run().outputs.sigma_file
    with pytest.warns(DataWarning, match="Six directions leave no residuals"):
        fit = RestoreFit(in_file=dwi, in_sigma=sigma).run().outputs
    md = load(ExportMetrics(in_tensor=fit.tensor_file).run().outputs.md_file)[..., 0]
    truth = scan.tensor[:, :, 10][..., [0, 3, 5]].mean(axis=-1)
    assert np.median(md[scan.brain[:, :, 10]] / truth[scan.brain[:, :, 10]]) == pytest.approx(1, abs=0.05)
    with pytest.raises(InputError, match=r"scan_dwi\.nii: Too few directions"):
        Homor(in_file=dwi).run()


@pytest.mark.parametrize(
    ("name", "volumes", "value", "others", "message"),
    [
        ("in_sigma", (), -1, {}, "negative"),
        ("in_sigma", (5,), 1, {}, "sigma has shape"),
        ("in_sigma", (), 1, {"sigma": 2.0}, "both by this map and as a number"),
        ("in_weights", (), 1, {}, "weights have shape"),
        ("in_outliers", (5,), 1, {}, "it has 5 volumes"),
    ],
)
def test_a_bad_image_of_a_series_is_named(still_scan, still_files, name, volumes, value, others, message):
    path = save("odd.nii", np.full(still_scan.brain.shape + volumes, value), still_files.dwi)
    with pytest.raises(InputError, match=rf"odd\.nii: .*{message}"):
        RestoreFit(in_file=still_files.dwi, **{name: path}, **others).run()


def test_exported_tensors_are_in_each_tools_frame_and_order(still_scan):
    exported = {}
    for axes in ("LAS", "RAS", "PSL"):
        dwi = write_simulation(f"{axes}_dwi.nii", still_scan, axes=axes).dwi
        tensor = RestoreFit(in_file=dwi).run().outputs.tensor_file
        outputs = ExportMetrics(in_tensor=tensor, tensor_formats=["mrtrix", "itk"]).run().outputs
        world = nib.load(outputs.mrtrix_tensor_file)
        exported[axes] = nib.as_closest_canonical(world).get_fdata()[still_scan.brain[::-1]]
        itk = nib.load(outputs.itk_tensor_file)
        assert (itk.shape[3:], itk.header.get_intent()[:2]) == ((1, 6), ("symmetric matrix", (3,)))
        voxel_axes = itk.affine[:3, :3] / 5
        turned = voxel_axes @ itk.get_fdata()[..., 0, [[0, 1, 3], [1, 2, 4], [3, 4, 5]]] @ voxel_axes.T
        np.testing.assert_allclose(
            turned[..., [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]], world.get_fdata(), atol=1e-8
        )
    truth = still_scan.tensor[::-1][still_scan.brain[::-1]][:, [0, 3, 5, 1, 2, 4]] * [1, 1, 1, -1, -1, 1]
    for tensors in exported.values():
        np.testing.assert_allclose(tensors, exported["LAS"], atol=1e-7)
        assert min(np.corrcoef(pair)[0, 1] for pair in zip(tensors.T, truth.T, strict=True)) > 0.3


def test_tensors_in_another_layout_are_refused(still_scan, still_files):
    for order in ([0, 3, 5, 1, 2, 4], [0, 1, 3, 2, 4, 5]):
        with pytest.raises(InputError, match=r"other\.nii: .*order of MRtrix or DIPY"):
            ExportMetrics(in_tensor=save("other.nii", still_scan.tensor[..., order], still_files.dwi)).run()
    with pytest.raises(InputError, match="not a tensor image"):
        ExportMetrics(in_tensor=still_files.dwi).run()


@needs_mrtrix
@pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")
@pytest.mark.parametrize("name", ["prisma-2axis", "siemens-sag-ap", "siemens-sag-ap-mosaic"])
def test_real_scans_agree_with_mrtrix(shared, name):
    dwi, bvec, bval = (
        shared / "data" / name / f"dwi.{extension}" for extension in ("nii.gz", "bvec", "bval")
    )
    mask = BrainMask(in_file=dwi).run().outputs.mask_file
    tensor = RestoreFit(in_file=dwi, in_mask=mask, method="nlls").run().outputs.tensor_file
    ours = ExportMetrics(in_tensor=tensor, tensor_formats=["mrtrix"]).run().outputs
    for command in (
        ["dwi2tensor", "-fslgrad", bvec, bval, "-mask", mask, dwi, "theirs.nii"],
        ["tensor2metric", "theirs.nii", "-modulate", "none", "-vector", "their_v1.nii"],
        [
            "tensor2metric",
            ours.mrtrix_tensor_file,
            "-modulate",
            "none",
            "-vector",
            "our_v1.nii",
            "-fa",
            "our_fa.nii",
        ],
    ):
        subprocess.run([*command, "-quiet"], check=True)
    fa = load(ours.fa_file)
    np.testing.assert_allclose(np.nan_to_num(load("our_fa.nii")), fa, atol=1e-4)
    assert np.median(angles(load("our_v1.nii"), load("their_v1.nii"))[fa > 0.4]) < 1
