"""Forms of one scan that must give the same maps, from the files to the fitted tensors."""

from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np
import pytest
from nibabel import orientations
from numpy.testing import assert_array_equal
from scipy import ndimage

from restore_nipype import DataWarning
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.interfaces import BrainMask, EstimateNoise, RestoreFit, ValidateDWI

AS_MATRIX = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]


@dataclass(frozen=True)
class Form:
    data: np.ndarray
    affine: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray

    def volumes(self, index):
        return Form(self.data[..., index], self.affine, self.bvals[index], self.bvecs[index])


@pytest.fixture(scope="module")
def clean(still_scan):
    data = still_scan.data.copy()
    data[:, :, 16, 9] *= 0.3  # a dropout, so that rejection takes part
    return Form(data, still_scan.affine, still_scan.gradients.bvals, still_scan.gradients.bvecs)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    def tensors(form):
        folder = tmp_path_factory.mktemp("form")
        nib.Nifti1Image(form.data, form.affine).to_filename(folder / "scan.nii")
        np.savetxt(folder / "scan.bval", form.bvals[None])
        np.savetxt(folder / "scan.bvec", form.bvecs.T)
        inputs = {"in_file": ValidateDWI(in_file=folder / "scan.nii").run(cwd=folder).outputs.dwi_file}
        inputs["in_mask"] = BrainMask(**inputs).run(cwd=folder).outputs.mask_file
        inputs["in_sigma"] = EstimateNoise(**inputs).run(cwd=folder).outputs.sigma_file
        tensor = nib.load(RestoreFit(**inputs).run(cwd=folder).outputs.tensor_file).get_fdata()
        assert np.isfinite(tensor).all()
        return tensor

    return tensors


@pytest.fixture(scope="module")
def expected(fit, clean):
    return fit(clean)


@pytest.fixture(scope="module")
def tissue(still_scan):
    return ndimage.binary_erosion(still_scan.brain) & (TensorMaps(still_scan.tensor).md < 1.5e-3)


def fa_differences(tensor, other, where):
    return np.abs(TensorMaps(tensor[where]).fa - TensorMaps(other[where]).fa)


@pytest.mark.parametrize("scale", [1e-3, 1e6, *10 ** np.random.default_rng(0).uniform(-6, 9, 2)])
def test_intensity_scale(fit, clean, expected, still_scan, scale):
    tensor = fit(replace(clean, data=clean.data * np.float32(scale)))
    assert np.quantile(fa_differences(tensor, expected, still_scan.brain), 0.999) < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_volume_order(fit, clean, expected, still_scan, seed):
    tensor = fit(clean.volumes(np.random.default_rng(seed).permutation(len(clean.bvals))))
    assert np.quantile(fa_differences(tensor, expected, still_scan.brain), 0.999) < 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_storage_order(fit, clean, expected, tissue, seed):
    rng = np.random.default_rng(seed)
    order = np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)])
    to_original = orientations.inv_ornt_aff(order, clean.data.shape)
    affine = clean.affine @ to_original
    frame = to_original[:3, :3] * [-np.sign(np.linalg.det(affine)), 1, 1]  # FSL's rule
    data = orientations.apply_orientation(clean.data, order)
    tensor = frame @ fit(Form(data, affine, clean.bvals, clean.bvecs @ frame))[..., AS_MATRIX] @ frame.T
    errors = tensor - orientations.apply_orientation(expected, order)[..., AS_MATRIX]
    assert np.quantile(np.abs(errors[orientations.apply_orientation(tissue, order)]), 0.99) < 1e-7


def test_an_empty_volume_gives_the_maps_of_the_scan_without_it(fit, clean):
    data = clean.data.copy()
    data[..., 5] = 0
    with pytest.warns(DataWarning, match="Left out volume 5"):
        tensor = fit(replace(clean, data=data))
    assert_array_equal(tensor, fit(clean.volumes(np.delete(np.arange(len(clean.bvals)), 5))))


@pytest.mark.filterwarnings("ignore:.*NaN or infinite")
@pytest.mark.parametrize("value", [np.nan, np.inf, -50, 0])
def test_bad_voxels_spoil_no_others(fit, clean, expected, tissue, value):
    rng = np.random.default_rng(0)
    whole, once = rng.random((2, *tissue.shape)) < 0.01
    data = clean.data.copy()
    data[whole], data[once, 6] = value, value
    tensor = fit(replace(clean, data=data))
    assert np.quantile(fa_differences(tensor, expected, tissue & ~whole & ~once), 0.98) < 1e-4
    assert np.median(fa_differences(tensor, expected, tissue & ~whole & once)) < 0.02
    assert not tensor[whole].any()


def test_skull_stripped(fit, clean, expected, still_scan, tissue):
    tensor = fit(replace(clean, data=clean.data * still_scan.brain[..., None]))
    assert np.quantile(fa_differences(tensor, expected, tissue), 0.98) < 1e-4


@pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")
@pytest.mark.parametrize("noise_left", [0, 0.1])
def test_denoised(fit, clean, still_scan, tissue, noise_left):
    signal = still_scan.s0[..., None] * np.exp(
        -clean.bvals * (still_scan.tensor @ still_scan.gradients.products().T)
    )
    tensor = fit(replace(clean, data=(signal + noise_left * (still_scan.data - signal)).astype(np.float32)))
    assert np.quantile(fa_differences(tensor, still_scan.tensor, tissue), 0.95) < 1e-4 + 0.15 * noise_left


def test_a_single_slice(fit, clean, expected, tissue):
    tensor = fit(replace(clean, data=clean.data[:, :, 18:19]))
    assert np.quantile(fa_differences(tensor, expected[:, :, 18:19], tissue[:, :, 18:19]), 0.95) < 1e-4


def test_thick_slices(fit, clean, expected, tissue):
    tensor = fit(replace(clean, data=clean.data[:, :, ::2], affine=clean.affine @ np.diag([1, 1, 2, 1])))
    assert np.quantile(fa_differences(tensor, expected[:, :, ::2], tissue[:, :, ::2]), 0.95) < 1e-4


def test_exactly_six_directions(fit, clean, still_scan, tissue):
    six = np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, 1, -1], [1, 1, 0], [-1, 1, 0]]) / np.sqrt(2)
    bvals, bvecs = np.r_[0, [1000] * 6], np.vstack([np.zeros(3), six])
    diffusivities = np.einsum("vi,...ij,vj->...v", bvecs, still_scan.tensor[..., AS_MATRIX], bvecs)
    data = (still_scan.s0[..., None] * np.exp(-bvals * diffusivities)).astype(np.float32)
    with pytest.warns(DataWarning, match="(?i)six|residual"):
        tensor = fit(Form(data, clean.affine, bvals, bvecs))
    assert fa_differences(tensor, still_scan.tensor, tissue).max() < 1e-4
