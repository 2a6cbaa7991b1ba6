"""The motion stages on files: frames, storage orders, the transforms file, and what they refuse."""

import json
import re
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from restore_nipype import DataWarning, InputError, fit_tensor
from restore_nipype.core.simulation import Scenario, protocol, simulate
from restore_nipype.core.spatial.frames import bvec_to_world
from restore_nipype.core.spatial.tensors import to_matrix
from restore_nipype.interfaces import MotionEddyCorrection, ReplaceOutliers, ResampleDWI, SliceRegistration
from restore_nipype.io.simulation import write_simulation
from restore_nipype.io.tables import read_table

SCENARIO = Scenario(shape=(32, 38, 32), voxel_sizes=(5, 5, 5), gradients=protocol(12))
TURN = Rotation.from_rotvec([0, 0, 10], degrees=True)  # of the pose, along the LAS axes
TURNED, DROPPED = slice(8, None), (5, 20)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def scan():
    poses, gains = np.tile(np.eye(4), (14, 1, 1)), np.ones((14, 32))
    poses[TURNED, :3, :3], poses[TURNED, 1, 3], gains[DROPPED] = TURN.as_matrix(), 3, 0.3
    return simulate(SCENARIO, poses=poses, slice_gains=gains)


def correct(dwi, num_threads=2):
    shared = {"num_threads": num_threads, "in_file": dwi}
    volumes = MotionEddyCorrection(**shared).run().outputs
    shared |= {"in_mask": volumes.mask_file, "in_transforms": volumes.transforms_file}
    shared["in_transforms"] = SliceRegistration(**shared).run().outputs.transforms_file
    repair = ReplaceOutliers(**shared).run().outputs
    shared |= {
        "in_file": repair.dwi_file,
        "in_outliers": repair.outliers_file,
        "in_slices": repair.slices_file,
    }
    return ResampleDWI(**shared).run().outputs, shared["in_transforms"]


def in_scanner_space(outputs):
    image = nib.load(outputs.dwi_file)
    bvecs = np.loadtxt(outputs.bvec_file).T @ bvec_to_world(image.affine).T
    return nib.as_closest_canonical(image).get_fdata(), bvecs


@pytest.fixture(scope="module")
def corrected(scan, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("corrected"))
        dwi = write_simulation(folder / "scan.nii", scan).dwi
        return dwi, *correct(dwi)


def test_b_vectors_rotate_with_the_head(scan, corrected):
    expected = scan.gradients.bvecs.copy()
    expected[TURNED] = TURN.apply(expected[TURNED])
    assert np.abs(np.loadtxt(corrected[1].bvec_file).T - expected).max() < np.radians(0.3)


def test_the_confounds_give_the_heads_movement_along_the_scanners_axes(corrected):
    table = read_table(corrected[1].confounds_file)
    # The pose undoes the movement, and mirroring LAS to RAS reverses a rotation about z once more.
    assert np.degrees(table["rot_z"]) == pytest.approx(10 * (np.arange(14) >= 8), abs=0.3)
    assert table["trans_y"][TURNED] == pytest.approx(-3, abs=0.4)
    assert np.nanargmax(table["framewise_displacement"]) == 8
    assert np.flatnonzero(table["outlier_share"] > 0.02).tolist() == [DROPPED[0]]


@pytest.mark.parametrize(("axes", "dropped_slice"), [("RAS", 20), ("IPR", 11)])
def test_every_storage_order_gives_the_same_tensors(scan, corrected, axes, dropped_slice):
    outputs, _ = correct(write_simulation(Path("scan.nii"), scan, axes).dwi)
    tensors = []
    for data, bvecs in map(in_scanner_space, (outputs, corrected[1])):
        fit = fit_tensor(data[scan.brain[::-1]], scan.gradients.bvals, bvecs, "nlls", sigma=1.0)
        tensors.append(to_matrix(fit.tensor))
    assert np.abs(tensors[0] - tensors[1]).max() < 2e-6
    table = read_table(outputs.slices_file)
    assert np.flatnonzero(table["outlier"]).tolist() == [DROPPED[0] * 32 + dropped_slice]


def test_the_thread_count_changes_no_byte(corrected):
    outputs, transforms = correct(corrected[0], num_threads=1)
    assert Path(transforms).read_bytes() == Path(corrected[2]).read_bytes()
    assert Path(outputs.dwi_file).read_bytes() == Path(corrected[1].dwi_file).read_bytes()


@pytest.mark.parametrize("scale", [1e-3, 1e6])
def test_the_intensity_scale_changes_nothing(scan, corrected, scale):
    outputs, _ = correct(
        write_simulation(Path("scan.nii"), replace(scan, data=scan.data * np.float32(scale))).dwi
    )
    data, expected = (nib.load(each.dwi_file).get_fdata()[scan.brain] for each in (outputs, corrected[1]))
    assert np.abs(data / scale - expected).mean() < 0.03 * scan.sigma


def test_the_order_of_weighted_volumes_hardly_matters(scan, corrected):
    order = np.r_[0, 1, 2 + np.random.default_rng(0).permutation(12)]
    scenario = replace(SCENARIO, gradients=scan.gradients[order])
    outputs, _ = correct(
        write_simulation(Path("scan.nii"), replace(scan, data=scan.data[..., order], scenario=scenario)).dwi
    )
    data, expected = (nib.load(each.dwi_file).get_fdata()[scan.brain] for each in (outputs, corrected[1]))
    assert np.abs(data - expected[:, order]).mean() < 0.2 * scan.sigma


def test_transforms_apply_to_the_same_scan_stored_otherwise(scan, corrected):
    results = [
        in_scanner_space(ResampleDWI(in_file=dwi, in_transforms=corrected[2]).run().outputs)
        for dwi in (corrected[0], write_simulation(Path("scan.nii"), scan, "PSL").dwi)
    ]
    assert np.abs(results[0][0] - results[1][0]).max() < 1e-2 * scan.sigma
    assert results[0][1] == pytest.approx(results[1][1], abs=1e-6)


def test_a_transforms_file_of_version_1_means_what_the_manual_says(scan):
    dwi = write_simulation(Path("scan.nii"), scan).dwi
    at_rest = {"poses": [np.eye(3, 4).tolist()], "eddy": np.zeros((4, 4)).tolist()}
    shifted = {"poses": [[[1, 0, 0, 5], [0, 1, 0, 0], [0, 0, 1, 0]]], "eddy": np.diag([0, 0, 0, 10]).tolist()}
    content = {
        "format": "restore-nipype transforms",
        "format_version": 1,
        "shape": [32, 38, 32],
        "affine": scan.affine.tolist(),
        "slice_axis": "k",
        "phase_encoding_axis": "j",
        "slice_time_ranks": None,
        "volumes": [at_rest, shifted] + [at_rest] * 12,
    }
    Path("xfm.json").write_text(json.dumps(content))
    outputs = ResampleDWI(in_file=dwi, in_transforms="xfm.json").run().outputs
    assert nib.load(outputs.dwi_file).dataobj[1:, 2:, :, 1] == pytest.approx(
        scan.data[:-1, :-2, :, 1], abs=0.5
    )
    assert nib.load(outputs.weights_file).dataobj[0, :, :, 1].max() == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content.update(format_version=4), "Upgrade"),
        (lambda content: content.pop("format"), "not a transforms file"),
        (lambda content: content["volumes"].pop(), "damaged"),
        (lambda content: content["volumes"].pop() and content["runs"][0].update(volumes=13), "13 volumes"),
        (lambda content: content.update(needs_fieldmap=True), "in_fieldmap"),
        (lambda content: content["volumes"][3].pop("eddy"), "damaged"),
        (lambda content: content["volumes"][3].update(poses=[np.zeros((3, 4)).tolist()]), "damaged"),
        (lambda content: content.update(affine=np.eye(4).tolist()), "grid"),
    ],
)
def test_unusable_transforms_are_refused_by_name(corrected, change, message):
    content = json.loads(Path(corrected[2]).read_text())
    change(content)
    Path("xfm.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=f"xfm.json.*{message}"):
        ResampleDWI(in_file=corrected[0], in_transforms="xfm.json").run()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"phase_encoding_axis": "k"}, "cannot both run along k"),
        ({"multiband": 3, "slice_order": "ascending"}, "does not divide its 32 slices"),
        ({"model": "affine"}, "refine to false"),
    ],
)
def test_settings_that_cannot_hold_are_refused(corrected, settings, message):
    with pytest.raises(InputError, match=message):
        MotionEddyCorrection(in_file=corrected[0], **settings).run()


def test_a_single_slice_is_sent_to_fit_only():
    dwi = write_simulation(Path("thin.nii"), simulate(replace(SCENARIO, shape=(32, 38, 1)))).dwi
    with pytest.raises(InputError, match=r"thin\.nii.*fit-only"):
        MotionEddyCorrection(in_file=dwi).run()


def test_unrecorded_axes_and_order_are_inferred_and_said():
    made = simulate(replace(SCENARIO, slice_axis=0, dropout_rate=0.05, eddy_mm=2.5, slice_motion=(1, 1)))
    nib.save(nib.Nifti1Image(made.data, made.affine), "bare.nii")
    np.savetxt("bare.bval", made.gradients.bvals)
    np.savetxt("bare.bvec", made.gradients.bvecs)
    volumes = MotionEddyCorrection(in_file="bare.nii").run().outputs
    facts = json.loads(Path(volumes.record_file).read_text())["facts"]
    assert (facts["phase_encoding_axis"], facts["phase_encoding_source"]) == ("j", "inferred")
    assert "taken to be i" in facts["notes"][0]
    slices = SliceRegistration(in_file="bare.nii", in_transforms=volumes.transforms_file).run().outputs
    note = json.loads(Path(slices.record_file).read_text())["facts"]["notes"][0]
    # The simulated volumes do not continue each other, so only the two passes show, not which came first.
    assert re.search("does not settle it. (0, 2, 4, 6|1, 3, 5, 7|31, 29, 27, 25|30, 28, 26, 24),", note)


def test_a_scan_with_too_little_left_is_called_so():
    dwi = write_simulation(Path("scan.nii"), simulate(replace(SCENARIO, dropout_rate=0.45))).dwi
    with pytest.warns(DataWarning, match="Too little of this scan is left"):
        ReplaceOutliers(in_file=dwi).run()


@pytest.mark.filterwarnings("error:.*these observations were made with another")
@pytest.mark.parametrize(
    ("name", "volume", "index"), [("siemens-sag-ap", 8, 15), ("canon-ax", 12, 3), ("canon-sag", 11, 21)]
)
def test_real_dropouts_are_found_with_and_without_the_earlier_observations(shared, name, volume, index):
    inputs = {"in_file": shared / "data" / name / "dwi.nii.gz", "num_threads": 2}
    found = MotionEddyCorrection(**inputs).run().outputs
    inputs["in_mask"] = found.mask_file
    found = (
        SliceRegistration(
            **inputs, in_transforms=found.transforms_file, in_observations=found.observations_file
        )
        .run()
        .outputs
    )
    for start in ({"in_observations": found.observations_file}, {}):
        repaired = ReplaceOutliers(**inputs, in_transforms=found.transforms_file, **start).run().outputs
        table = read_table(repaired.slices_file)
        assert table["outlier"][(table["volume"] == volume) & (table["slice"] == index)].tolist() == [1]
        assert table["outlier"].mean() < 0.04


def test_a_multiband_factor_alone_groups_the_slices():
    gains = np.ones((14, 32))
    gains[5, [0, 16]] = 0.4  # slice 0 holds no brain, so only its partner can give it away
    files = write_simulation(Path("scan.nii"), simulate(SCENARIO, slice_gains=gains))
    files.sidecar.unlink()
    table = read_table(ReplaceOutliers(in_file=files.dwi, multiband=2).run().outputs.slices_file)
    assert table["slice"][table["outlier"] == 1].tolist() == [0, 16]
