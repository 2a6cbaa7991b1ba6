import nibabel as nib
import numpy as np
import pytest

from restore_nipype import InputError
from restore_nipype.interfaces import BrainMask


def test_masks_a_series_on_its_own_grid(still_scan, still_files, tmp_path):
    image = nib.load(BrainMask(in_file=still_files.dwi).run(cwd=tmp_path).outputs.mask_file)
    mask = image.get_fdata() > 0
    np.testing.assert_allclose(image.affine, still_scan.affine)
    assert 2 * (mask & still_scan.brain).sum() / (mask.sum() + still_scan.brain.sum()) > 0.95


def test_passes_on_a_given_mask_unless_it_is_empty(still_scan, still_files, tmp_path):
    given = np.zeros(still_scan.brain.shape, np.uint8)
    stage = BrainMask(in_file=still_files.dwi)
    nib.save(nib.Nifti1Image(given, still_scan.affine), tmp_path / "empty.nii")
    with pytest.raises(InputError, match=r"empty\.nii"):
        stage.run(cwd=tmp_path, in_mask=tmp_path / "empty.nii")
    given[3:9, 4:7, 5] = 255
    nib.save(nib.Nifti1Image(given, still_scan.affine), tmp_path / "brain_mask.nii")
    written = stage.run(cwd=tmp_path, in_mask=tmp_path / "brain_mask.nii").outputs.mask_file
    assert np.array_equal(nib.load(written).get_fdata(), given > 0)
    assert nib.load(tmp_path / "brain_mask.nii").get_fdata().max() == 255
