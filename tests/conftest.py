"""Fixtures that every test may use. Simulated scans last the whole run, so their arrays are read-only."""

import os

os.environ["NIPYPE_NO_ET"] = "1"  # before Nipype is imported, or it asks a server for its latest version
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on the other worker's core

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from restore_nipype import fit_tensor
from restore_nipype.core.simulation import Scenario, protocol, simulate
from restore_nipype.io.simulation import write_simulation

SMALL = Scenario(shape=(32, 38, 32), voxel_sizes=(5.0, 5.0, 5.0))


def _frozen(scenario):
    scan = simulate(scenario)
    for array in (scan.data, scan.s0, scan.tensor, scan.brain, scan.poses, scan.eddy, scan.slice_gains):
        array.flags.writeable = False
    return scan


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds the real scans and the independent simulator."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real scans (../shared/data) are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def still_scan():
    """2 + 20 volumes of 32 x 38 x 32 voxels, with noise alone."""
    return _frozen(SMALL)


@pytest.fixture(scope="session")
def moving_scan():
    """The same head and noise, with motion between volumes, eddy currents and dropouts."""
    return _frozen(replace(SMALL, volume_motion=(1.5, 2.0), eddy_mm=1.0, dropout_rate=0.03))


@pytest.fixture(scope="session")
def still_files(still_scan, tmp_path_factory):
    return write_simulation(tmp_path_factory.mktemp("still") / "still_dwi.nii", still_scan)


@pytest.fixture(scope="session")
def moving_files(moving_scan, tmp_path_factory):
    return write_simulation(tmp_path_factory.mktemp("moving") / "moving_dwi.nii", moving_scan)


# Voxels with known tensors, made without the package's own signal model.
_TENSORS = {"isotropic": np.eye(3) * 7e-4, "anisotropic": np.diag([15e-4, 3e-4, 3e-4])}
_SIX = np.array([[1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]]) / 2**0.5


@dataclass
class Voxels:
    bvals: np.ndarray
    bvecs: np.ndarray
    clean: np.ndarray
    data: np.ndarray
    bad: np.ndarray
    sigma: float

    def fit(self, method="restore", **options):
        return fit_tensor(self.data, self.bvals, self.bvecs, method, **({"sigma": self.sigma} | options))

    def with_data(self, data):
        return replace(self, data=data)

    @property
    def design(self):
        """The matrix that takes xx, xy, xz, yy, yz, zz (µm²/ms) and ln S0 to ln S."""
        x, y, z = self.bvecs.T
        products = np.column_stack([x * x, 2 * x * y, 2 * x * z, y * y, 2 * y * z, z * z])
        return np.column_stack([-1e-3 * self.bvals[:, None] * products, np.ones(len(x))])


def _draw(
    n=2000, tensor="anisotropic", *, directions=30, n_b0=5, b=1000.0, snr=25, n_bad=0, gain=0.5, seed=0
):
    """``tensor`` may be a list of fibres; ``directions="six"`` repeats the classic six ``n_b0`` times."""
    rng = np.random.default_rng(seed)
    if directions == "six":
        bvals = np.r_[np.zeros(n_b0), np.full(6 * n_b0, b)]
        bvecs = np.vstack([np.zeros((n_b0, 3)), np.tile(_SIX, (n_b0, 1))])
    else:
        gradients = protocol(directions, b, n_b0)
        bvals, bvecs = gradients.bvals.copy(), gradients.bvecs.copy()
    fibres = [_TENSORS[tensor]] if isinstance(tensor, str) else tensor
    signal = np.mean([np.exp(-bvals * np.einsum("vi,ij,vj->v", bvecs, d, bvecs)) for d in fibres], axis=0)
    clean = np.tile(1000 * signal, (n, 1))
    bad = (rng.random(clean.shape) + (bvals == 0)).argsort(axis=1).argsort(axis=1) < n_bad
    real, imaginary = 1000 / snr * rng.normal(size=(2, *clean.shape))
    return Voxels(
        bvals, bvecs, clean, np.hypot(clean * np.where(bad, gain, 1) + real, imaginary), bad, 1000 / snr
    )


@pytest.fixture(scope="session")
def draw():
    """Draws voxels in the RESTORE paper's set-up, or a variation of it."""
    return _draw
