import json

import nibabel as nib
import numpy as np
import pytest

from restore_nipype.io.simulation import write_simulation


@pytest.mark.parametrize(
    ("axes", "phase", "slices", "columns", "signs"),
    [("RAS", "j", "k", [0, 1, 2], [1, 1, 1]), ("PIR", "i", "j", [1, 2, 0], [1, -1, -1])],
)
def test_another_storage_order_holds_the_same_scan(still_scan, tmp_path, axes, phase, slices, columns, signs):
    files = write_simulation(tmp_path / "sub.1_dwi.nii.gz", still_scan, axes)
    image, sidecar = nib.load(files.dwi), json.loads(files.sidecar.read_text())
    assert "".join(nib.aff2axcodes(image.affine)) == axes
    assert np.array_equal(nib.as_closest_canonical(image).get_fdata()[::-1], still_scan.data)
    # Both orders have a positive determinant, so FSL's first component is negated.
    np.testing.assert_allclose(
        np.loadtxt(files.bvec).T, still_scan.gradients.bvecs[:, columns] * signs, atol=1e-6
    )
    assert (sidecar["PhaseEncodingAxis"], sidecar["SliceEncodingDirection"]) == (phase, slices)
    assert sidecar["SliceTiming"][-1 if "I" in axes else 0] == 0
