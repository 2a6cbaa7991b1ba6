"""The field's change with the head's pose, against NumPy's polynomials and the simulator's shim."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy import ndimage

from restore_nipype.core.acquisition.field_by_pose import DEGREES, FieldByPose
from restore_nipype.core.acquisition.geometry import field_with_slopes, geometry_of
from restore_nipype.core.acquisition.interpolation import interpolate
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.points import head_indices
from restore_nipype.core.acquisition.runs import Run
from restore_nipype.core.acquisition.stacks import AcquiredVolume
from restore_nipype.core.errors import InputError
from restore_nipype.core.motion.intensity import IntensityTerms
from restore_nipype.core.motion.stages import SliceSearch, refine_slices, refine_volumes
from restore_nipype.core.simulation import interleaved, protocol
from restore_nipype.core.simulation.physics import shim_field
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.region import Voxels
from restore_nipype.core.spatial.rigid import rigid_matrices
from restore_nipype.io.results.transforms import read_transforms, write_transforms

GRID = Grid.centred((12, 20, 18), np.array([3.0, 2.0, 2.5]))
READOUT = 0.04


def random_model(phase_axis=1, shake=0.0):
    rng = np.random.default_rng(0)
    frame = np.c_[np.diag([1 / 30, -1 / 35, 1 / 40]), [0.1, 0, -0.1]]
    sizes = 15 * 0.4 ** DEGREES.sum(1)
    change = FieldByPose(frame, rng.normal(size=(6, 3, 4)), sizes * rng.normal(size=(6, len(sizes))))
    steps = np.array([0.3, -0.5, 0.4, 0.03, 0.02, -0.04]) * (1 + shake * rng.normal(size=(12, 1)))
    model = AcquisitionModel.at_rest((Run(1, phase_axis, -1, READOUT),), 12)
    field = field_with_slopes(np.zeros(GRID.shape))
    return replace(model, poses=rigid_matrices(steps, np.zeros(3))[None], field=field, field_by_pose=change)


def as_documented(change, pose, points):
    cube = np.zeros((6, 9, 9, 9))
    cube[:, *DEGREES.T] = change.coefficients
    amounts = (change.movements * (pose - np.eye(4))[:3]).sum((1, 2))
    places = np.clip(points @ change.frame[:, :3].T + change.frame[:, 3], -1, 1)
    return chebyshev.chebval3d(*places.T, np.tensordot(amounts, cube, 1))


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_an_oblique_grid_that_reaches_beyond_the_cube_has_the_polynomials_and_their_slopes(axis):
    change, pose = random_model().field_by_pose, rigid_matrices(np.r_[9, -4, 3, 0.3, -0.2, 0.4], np.zeros(3))
    grid = Grid.centred((7, 11, 9), np.array([11.0, 8.0, 10.0]))
    grid, step = replace(grid, affine=pose @ grid.affine), 1e-6 * np.eye(3)[axis]
    found = change.amounts(pose) @ change.on_grid(grid, axis, 2.5).reshape(-1, 6, 2)
    here, beside = (as_documented(change, pose, grid.points() + by) for by in (0, step))
    assert 0.1 < np.mean(here == beside) < 0.9
    assert found[:, 0] == pytest.approx(here, abs=1e-5 * np.abs(here).max())
    assert found[:, 1] == pytest.approx(2.5e6 * (beside - here), abs=1e-5 * np.abs(here).max())


@pytest.mark.parametrize("phase_axis", [1, 2])
@pytest.mark.parametrize("head", [GRID, GRID.with_voxel_sizes(1.5)], ids=["own grid", "finer"])
def test_each_slice_is_displaced_by_the_field_of_its_own_pose(phase_axis, head):
    model = replace(random_model(phase_axis, shake=1), field=field_with_slopes(np.zeros(head.shape)))
    indices, jacobians = head_indices(geometry_of(model, 0, GRID, head), GRID.shape)
    found, right, inner = [], [], np.s_[5:-5, 5:-5]
    for index, pose in list(enumerate(model.poses[0]))[2:-2]:
        points = indices[index][inner].reshape(-1, 3) @ head.affine[:3, :3].T + head.affine[:3, 3]
        undistorted = GRID.indices((points - pose[:3, 3]) @ pose[:3, :3])[:, phase_axis]
        acquired = np.indices(GRID.shape)[phase_axis, index][inner].ravel()
        step = 1e-3 * pose[:3, phase_axis] * GRID.voxel_sizes[phase_axis]
        here, beside = (-READOUT * as_documented(model.field_by_pose, pose, points + by) for by in (0, step))
        found.append([acquired - undistorted, 1 / jacobians[index][inner].ravel() - 1])
        right.append([here, (beside - here) / 1e-3])
    errors, sizes = np.std(np.subtract(found, right), (0, 2)), np.std(right, (0, 2))
    assert errors[0] < 0.05 * sizes[0]
    assert (
        errors[1] < 0.01
    )  # of the signal; the slope is the nearest voxel's, and does not turn with the head


@pytest.mark.parametrize("method", ["linear", "cubic"])
def test_a_volume_is_interpolated_as_under_a_fixed_field_of_that_shape(method):
    model, voxels = random_model(), Voxels(ndimage.binary_erosion(np.ones(GRID.shape), iterations=4))
    hertz = as_documented(model.field_by_pose, model.poses[0, 0], GRID.points()).reshape(GRID.shape)
    image = (5 + np.sin(np.indices(GRID.shape).sum(0) / 2)).astype(np.float32)
    fixed = replace(model, field=field_with_slopes(hertz), field_by_pose=None)
    found, right, without = (
        interpolate(
            AcquiredVolume(image, np.ones_like(image), geometry_of(each, 0, GRID, GRID)), voxels, method
        ).values
        for each in (model, fixed, replace(model, field_by_pose=None))
    )
    assert np.std(found - right) < 0.1 * np.std(without - right)


def test_the_stored_change_holds_in_any_storage_order_and_damage_is_refused(tmp_path):
    model, order = random_model(), np.array([[0, 0, -1], [1, 0, 0], [0, 1, 0.0]])
    other = Grid((18, 12, 20), np.c_[GRID.affine[:, :3] @ order.T, GRID.affine @ [0, 0, 17, 1]])
    path = write_transforms(tmp_path / "xfm.json", model, GRID, needs_field=True)
    read, points = read_transforms(path, other, 1)[0], GRID.points()
    found = as_documented(read.field_by_pose, read.poses[0, 0], points @ order.T)
    assert found == pytest.approx(as_documented(model.field_by_pose, model.poses[0, 0], points))
    content = json.loads(path.read_text())
    content["field_by_pose"]["coefficients"][0].pop()
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match="damaged"):
        read_transforms(path, GRID, 1)


def misplacement(case, shim):
    """Return by how many voxels the estimator misplaces the acquired ones, and the shim moved them."""
    made = case(
        gradients=protocol(24), volume_motion=(2, 3), eddy_mm=1.5, readout_time=READOUT, shim=shim, coil=0.5
    )
    layout, grid = made.scan.layout, made.scan.grid
    truth = made.truth.with_runs(polarity=1, readout_time=READOUT)
    hertz = layout.to_working(made.simulation.field)
    start = replace(truth, eddy=0 * truth.eddy, field=field_with_slopes(hertz))
    found = refine_volumes(
        made.series(), start, n_terms=8, infer_phase_axis=False, intensity=IntensityTerms()
    )
    found = refine_slices(
        made.series(), found.acquisition, found.observations, SliceSearch(), IntensityTerms()
    )
    errors, shifts, points = [], [], grid.points()
    for volume, pose in enumerate(truth.poses[:, 0]):
        in_scanner = (points - pose[:3, 3]) @ pose[:3, :3]
        now, at_rest = (
            shim_field(made.simulation.scenario, each @ layout.matrix) for each in (in_scanner, points)
        )
        change = (now - at_rest).reshape(grid.shape)
        right = replace(truth, field=field_with_slopes(hertz + change))
        ours, true = (
            head_indices(geometry_of(each, volume, grid, grid), grid.shape)[0]
            for each in (found.acquisition, right)
        )
        errors.append(((ours - true)[made.brain] ** 2).sum(1).mean())
        shifts.append(READOUT**2 * change[made.brain].var())
    return np.sqrt([np.mean(errors), np.mean(shifts)])


def test_a_shim_that_stays_with_the_scanner_is_found_and_none_is_invented(case):
    (error, shift), (usual, _) = misplacement(case, 40), misplacement(case, 0)
    assert usual < 0.1
    assert error**2 < usual**2 + (shift / 2) ** 2


def test_the_field_is_refined_where_the_head_lay_otherwise_in_the_reversed_run(case):
    """Then an error of the field and its change with the pose leave the same residuals."""
    gradients = interleaved(protocol(24, n_b0=4))
    steps = np.repeat([[0] * 6, [2, -3, 3, 0.08, 0.05, -0.06]], 14, 0)
    poses = np.repeat(rigid_matrices(steps, np.zeros(3))[:, None], 40, 1)
    made = case(poses, gradients=gradients, readout_time=READOUT, polarities=(1, -1))
    runs = tuple(replace(made.truth.runs[0], n_volumes=14, polarity=s, readout_time=READOUT) for s in (1, -1))
    hertz = made.scan.layout.to_working(made.simulation.field)
    start = replace(made.truth, runs=runs, field=field_with_slopes(0.8 * hertz))
    found = refine_volumes(
        made.series(), start, n_terms=0, infer_phase_axis=False, intensity=IntensityTerms()
    )
    assert found.settled
    assert (found.acquisition.field[..., 0] - hertz)[made.brain].std() < 0.1 * hertz[made.brain].std()
