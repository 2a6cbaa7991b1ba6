"""A scan that was stored zero-filled gives what the same scan gives as it was acquired."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, signal

from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.simulation import Scenario, protocol, reversed_b0, simulate
from restore_nipype.io.simulation import write_simulation

SCENARIO = Scenario(
    shape=(34, 42, 32),
    voxel_sizes=(5.0,) * 3,
    gradients=protocol(15),
    snr=15,
    volume_motion=(2, 3),
    eddy_mm=1.5,
    dropout_rate=0.04,
    readout_time=0.03,
)


def zero_fill(files):
    """Double the matrix. The even voxels are those that were acquired."""
    image, sidecar = nib.load(files.dwi, mmap=False), json.loads(files.sidecar.read_text())
    data = image.get_fdata()
    for axis in (0, 1):
        data = signal.resample(data, 2 * data.shape[axis], axis=axis)
    nib.Nifti1Image(np.abs(data, dtype="f4"), image.affine * [0.5, 0.5, 1, 1]).to_filename(files.dwi)
    files.sidecar.write_text(json.dumps(sidecar | {"TotalReadoutTime": 2 * sidecar["TotalReadoutTime"]}))


def test_poses_field_noise_maps_and_error_bars_are_those_of_the_acquired_matrix(cli, tmp_path):
    scan, reverse, found = simulate(SCENARIO, n_threads=2), reversed_b0(SCENARIO), []
    true = TensorMaps(simulate(replace(SCENARIO.gone_right(), snr=np.inf)).tensor)
    tissue = ndimage.binary_erosion(scan.brain) & (true.md < 2e-3)
    for step in (1, 2):
        folder = tmp_path / str(step)
        files = [
            write_simulation(folder / f"s_{n}.nii", each) for n, each in (("dwi", scan), ("epi", reverse))
        ]
        for each in files * (step - 1):
            zero_fill(each)
        options = "--fieldmap", files[1].dwi, "-o", folder, "--template", "preterm"
        assert cli("run", files[0].dwi, *options).status == 0

        def read(name, folder=folder, step=step):
            return nib.load(folder / f"s_{name}.nii.gz").get_fdata()[::step, ::step][tissue]

        fa, sd, sigma = (read(f"model-tensor_param-{n}_dwimap") for n in ("fa", "fa_desc-sd", "sigma"))
        transforms = json.loads((folder / "s_desc-motion_xfm.json").read_text())
        assert transforms["runs"][0]["readout_time"] == pytest.approx(step * SCENARIO.readout_time)
        assert ("zero-filled" in (folder / "s_report.html").read_text()) == (step == 2)
        turns = np.array([np.mean(volume["poses"], 0)[:, :3] for volume in transforms["volumes"]])
        found.append(
            {
                "pose": np.sqrt(np.mean((turns - scan.poses.mean(1)[:, :3, :3]) ** 2)),
                "field": np.std(read("desc-preproc_fieldmap") - scan.field[tissue]),
                "fa": np.sqrt(np.mean((fa - true.fa[tissue]) ** 2)),
                "sd": np.median(sd),
                "sigma": np.median(sigma),
            }
        )
    acquired, filled = found
    for name in ("fa", "sd", "sigma"):
        assert filled[name] == pytest.approx(acquired[name], rel=0.1), name
    # These are of few independent values, which scatter by a fifth.
    assert max(filled[name] / acquired[name] for name in ("pose", "field")) < 1.4
