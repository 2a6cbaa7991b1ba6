"""The fits that follow the first: to a denoised series, and on a second grid."""

import nibabel as nib
import numpy as np
import pytest


@pytest.mark.parametrize("method", ["gmm", "wls"])
def test_a_second_grid_that_is_the_first_has_the_same_maps(fit_only, still_scan, tmp_path, method):
    size = still_scan.scenario.voxel_sizes[0]
    settings = ["denoise.enabled=true", f"resample.voxel_size={size}", f"fit.method={method}"]
    assert fit_only("--nprocs", 1, "--set", *settings).status == 0
    for name in ("fa", "md", "fa_desc-sd"):
        own, other = (
            nib.load(tmp_path / f"out/s_{space}model-tensor_param-{name}_dwimap.nii.gz").get_fdata()
            for space in ("", "space-dwi_")
        )
        assert np.count_nonzero(own) > 1000
        np.testing.assert_allclose(other, own, atol=1e-3 * own.max())
