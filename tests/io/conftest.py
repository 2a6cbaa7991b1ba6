"""A tiny scan written by nibabel and NumPy, so that the readers are not tested against our own writers."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation


@dataclass
class TinyScan:
    dwi: Path
    data: np.ndarray
    affine: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray

    def save(self, path=None, **changes):
        """Write the scan and its tables, with ``changes`` to any field."""
        fields = vars(self) | changes
        path = path or self.dwi
        stem = path.name.removesuffix(".gz").removesuffix(".nii")
        nib.Nifti1Image(fields["data"], fields["affine"]).to_filename(path)
        np.savetxt(path.with_name(f"{stem}.bval"), fields["bvals"][None])
        np.savetxt(path.with_name(f"{stem}.bvec"), fields["bvecs"].T)
        return path


@pytest.fixture
def tiny(tmp_path):
    """2 + 12 volumes of one tensor, without noise, on an oblique 5 x 6 x 7 grid with thick slices."""
    rng = np.random.default_rng(0)
    bvecs = rng.normal(size=(14, 3))
    bvecs /= np.linalg.norm(bvecs, axis=1, keepdims=True)
    bvals = np.full(14, 1000.0)
    bvals[[0, 7]] = bvecs[[0, 7]] = 0
    tensor = np.array([[1.4, 0.3, 0.1], [0.3, 0.5, 0.0], [0.1, 0.0, 0.4]]) * 1e-3
    decay = np.exp(-bvals * np.einsum("vi,ij,vj->v", bvecs, tensor, bvecs))
    data = (rng.uniform(500, 1500, (5, 6, 7, 1)) * decay).astype(np.float32)
    turn = Rotation.from_euler("xyz", (10, -5, 20), degrees=True).as_matrix()
    affine = nib.affines.from_matvec(turn @ np.diag([-2.0, 2.0, 6.0]), (5, -6, -20))
    scan = TinyScan(tmp_path / "dwi.nii", data, affine, bvals, bvecs)
    scan.save()
    return scan
