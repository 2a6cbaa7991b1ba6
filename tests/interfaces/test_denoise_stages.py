"""Denoise and RemoveGibbs on files, alone and in a user's workflow."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import Node, Workflow

from restore_nipype import DataWarning, InputError
from restore_nipype.core.denoise.gibbs import unring
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.simulation import Scenario, protocol, simulate
from restore_nipype.interfaces import Denoise, RemoveGibbs, RestoreFit
from restore_nipype.io.simulation import write_simulation


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def canonical(path):
    return nib.as_closest_canonical(nib.load(path)).get_fdata()


@pytest.mark.parametrize("stage", [Denoise, RemoveGibbs])
def test_every_storage_order_gives_the_same_series(still_scan, stage):
    first, second = (
        canonical(stage(in_file=write_simulation(f"{axes}.nii", still_scan, axes).dwi).run().outputs.dwi_file)
        for axes in ("LAS", "IPR")
    )
    assert (
        np.abs(first - second).mean() < 0.01 * still_scan.sigma < np.abs(first[::-1] - still_scan.data).mean()
    )


def test_a_fit_that_takes_only_the_denoised_series_has_true_error_bars(tmp_path):
    scan = simulate(
        Scenario(
            shape=(48, 58, 14),
            voxel_sizes=(1.5,) * 3,
            head_scale=0.55,
            preterm=True,
            gradients=protocol(15, 700, 3),
        )
    )
    denoise, fit = (
        Node(Denoise(in_file=write_simulation("scan.nii", scan).dwi), "denoise"),
        Node(RestoreFit(method="nlls"), "fit"),
    )
    workflow = Workflow("own", base_dir=tmp_path)
    workflow.connect(denoise, "dwi_file", fit, "in_file")
    workflow.run()
    found, true = TensorMaps(nib.load("own/fit/outputs/tensor.nii").get_fdata()), TensorMaps(scan.tensor)
    for name, where in (("fa", scan.brain & (true.fa > 0.2)), ("md", scan.brain)):
        sd = nib.load(f"own/fit/outputs/{name}_sd.nii").get_fdata()
        assert 0.88 < np.mean((np.abs(getattr(found, name) - getattr(true, name)) < 1.96 * sd)[where]) < 0.985


@pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")
def test_the_floor_is_taken_out_once_with_denoising_or_without():
    scan = simulate(Scenario(shape=(24, 28, 12), preterm=True, gradients=protocol(30, 1000, 3), snr=10))
    dwi, true = write_simulation("scan.nii", scan).dwi, TensorMaps(scan.tensor).md
    tissue = scan.brain & (true < 1.8e-3)

    def md(series, **options):
        tensor = nib.load(RestoreFit(in_file=series, **options).run().outputs.tensor_file).get_fdata()
        return TensorMaps(tensor).md[tissue].mean() / true[tissue].mean()

    assert md(dwi, rician=False) < 0.97
    assert md(dwi) == pytest.approx(1, abs=0.012)
    assert md(Denoise(in_file=dwi).run().outputs.dwi_file, method="nlls") == pytest.approx(1, abs=0.02)


def test_without_a_sigma_nothing_is_denoised_and_that_is_said():
    scan = simulate(Scenario(shape=(16, 19, 16), voxel_sizes=(10,) * 3, gradients=protocol(6, n_b0=1)))
    with pytest.warns(DataWarning, match=r"scan\.nii: the noise level is not known"):
        outputs = Denoise(in_file=write_simulation("scan.nii", scan).dwi).run().outputs
    assert np.array_equal(nib.load(outputs.dwi_file).get_fdata(), scan.data)


def test_another_image_is_no_error_scale(still_files):
    with pytest.raises(InputError, match=r"still_dwi\.nii: this is not one or three maps"):
        RestoreFit(in_file=still_files.dwi, in_error_scale=still_files.dwi).run()


def test_ringing_is_removed_in_the_plane_of_the_slices():
    scan = simulate(Scenario(shape=(16, 19, 16), voxel_sizes=(10,) * 3, gradients=protocol(6), slice_axis=0))
    outputs = RemoveGibbs(in_file=write_simulation("scan.nii", scan).dwi).run().outputs
    expected = np.maximum(unring(scan.data[8, :, :, 3].T).T, 0)
    assert nib.load(outputs.dwi_file).dataobj[8, :, :, 3] == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"PartialFourier": 0.75}, "partial Fourier"),
        ({"ScanOptions": "PFP\\FS"}, "partial Fourier"),
        ({"AcquisitionMatrixPE": 16, "ReconMatrixPE": 19}, "interpolated by the scanner"),
    ],
)
def test_irregular_k_space_is_warned_of(keys, words):
    files = write_simulation(
        "scan.nii", simulate(Scenario(shape=(16, 19, 16), voxel_sizes=(10,) * 3, gradients=protocol(6)))
    )
    Path(files.sidecar).write_text(json.dumps(keys))
    with pytest.warns(DataWarning, match=words):
        RemoveGibbs(in_file=files.dwi).run()
