"""Interpolation and its variance, against SciPy and against noise."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from restore_nipype.core.acquisition.geometry import field_with_slopes, geometry_of
from restore_nipype.core.acquisition.interpolation import interpolate
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.runs import Run
from restore_nipype.core.acquisition.stacks import AcquiredVolume
from restore_nipype.core.motion.resampling import Resampler
from restore_nipype.core.prediction.shell_model import FULL_WEIGHT, fit_shell
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.region import Region, Voxels
from restore_nipype.core.spatial.rigid import rigid_matrices

SHAPE, SPACING = (18, 22, 20), np.array([3.0, 2.0, 2.5])
GRID = Grid.centred(SHAPE, SPACING)
TO_MM, INNER = GRID.affine, np.s_[5:-5, 6:-6, 6:-6]
STRETCH = np.zeros((4, 4))
STRETCH[1, 3] = STRETCH[3, 1] = 0.1  # stretches the rows by a fifth


def seen(image, poses, method="cubic", eddy=None, hertz=None, polarity=1):
    """Return the values and weights, on the head's grid, of one volume with a readout time of 0.05 s."""
    model = AcquisitionModel.at_rest((Run(1, 1, polarity, 0.05),), SHAPE[0])
    model.poses[0], model.eddy[0] = poses, 0 if eddy is None else eddy
    model = replace(model, field=None if hertz is None else field_with_slopes(hertz))
    acquired = AcquiredVolume(
        image.astype(np.float32), np.ones(SHAPE, np.float32), geometry_of(model, 0, GRID, GRID)
    )
    found = interpolate(acquired, Voxels(np.ones(SHAPE, bool)), method)
    return found.values.reshape(SHAPE), found.weights.reshape(SHAPE)


@pytest.mark.parametrize("seed", range(3))
def test_a_moved_volume_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    image = rng.normal(size=SHAPE)
    pose = rigid_matrices(rng.normal(size=6) * np.repeat([1, 0.1], 3), np.zeros(3))
    expected = ndimage.affine_transform(image, np.linalg.inv(pose @ TO_MM) @ TO_MM, mode="nearest")
    assert seen(image, pose)[0][INNER] == pytest.approx(expected[INNER], abs=2e-3)


def test_a_translated_volume_matches_scipy_linearly():
    image, mm = np.random.default_rng(0).normal(size=SHAPE), np.array([1.0, -0.7, 3.1])
    values, _ = seen(image, rigid_matrices(np.r_[mm, 0, 0, 0], np.zeros(3)), "linear")
    assert values[INNER] == pytest.approx(ndimage.shift(image, mm / SPACING, order=1)[INNER], abs=2e-3)


@pytest.mark.parametrize("method", ["linear", "cubic"])
@pytest.mark.parametrize("shake", [0, 1])
def test_the_stated_variance_is_that_of_interpolated_noise(method, shake):
    rng = np.random.default_rng(0)
    steps = np.array([1.0, 0.7, 0.3, 0.1, 0.05, 0]) + shake * np.outer(
        np.arange(18) % 2, [0.5, 1, 0, 0, 0, 0]
    )
    poses = rigid_matrices(steps, np.zeros(3))
    values, weights = zip(
        *(seen(rng.normal(size=SHAPE), poses, method, STRETCH) for _ in range(400)), strict=True
    )
    ratios = (np.var(values, axis=0) * weights[0])[INNER]
    assert ratios.mean() == pytest.approx(1, abs=0.02)
    assert ratios == pytest.approx(1, abs=0.3)


def test_the_jacobian_restores_the_signal_that_a_distortion_spreads():
    assert seen(np.full(SHAPE, 1.2), np.eye(4), eddy=STRETCH)[0][INNER] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("polarity", [1, -1])
def test_a_positive_field_moves_signal_the_way_of_the_polarity(polarity):
    image = np.random.default_rng(0).normal(size=SHAPE)
    values, _ = seen(image, np.eye(4), hertz=np.full(SHAPE, 40.0), polarity=polarity)
    assert values[INNER] == pytest.approx(np.roll(image, -2 * polarity, 1)[INNER], abs=1e-3)


def test_the_field_displaces_along_the_scanners_axis_however_the_head_lies():
    image, pose = (
        np.random.default_rng(0).normal(size=SHAPE),
        rigid_matrices(np.r_[0, 0, 0, 0.5, 0, 0], np.zeros(3)),
    )
    values, _ = seen(image, pose, hertz=np.full(SHAPE, 40.0))
    assert values[INNER] == pytest.approx(seen(np.roll(image, -2, 1), pose)[0][INNER], abs=0.05)


def test_compressed_tissue_counts_for_less_than_stretched():
    hertz = np.broadcast_to(10.0 * (np.arange(22)[:, None] - 10), SHAPE)  # half a voxel for each voxel
    (stretched, high), (squeezed, low) = (
        seen(np.ones(SHAPE), np.eye(4), hertz=hertz, polarity=sign) for sign in (1, -1)
    )
    assert (stretched[9, 10, 9], squeezed[9, 10, 9]) == pytest.approx((1.5, 0.5), abs=1e-3)
    assert low[9, 10, 9] < 0.5
    assert high[9, 10, 9] == pytest.approx(1 / 1.5**2, rel=1e-3)


def test_points_outside_the_field_of_view_are_no_measurements():
    _, weights = seen(np.ones(SHAPE), rigid_matrices(np.r_[6.0, -4, 0, 0, 0, 0], np.zeros(3)))
    assert (weights > 0)[2:, :-2].all()
    assert not weights[:2].any()
    assert not weights[:, -2:].any()


def test_slices_that_part_leave_a_gap_and_slices_that_meet_count_twice():
    poses = np.tile(np.eye(4), (SHAPE[0], 1, 1))
    poses[9, 0, 3] = SPACING[0]  # slice 9 shows what slice 10 does
    assert seen(np.ones(SHAPE), poses, "linear")[1][8:12, 10, 10] == pytest.approx([1, 0, 2, 1], abs=1e-3)


def test_smoothing_in_a_region_has_the_width_of_a_gaussian():
    region = Region(np.ones(SHAPE, bool), GRID)
    spike = np.zeros(SHAPE)
    spike[9, 11, 10] = 1
    spread = region.smoothed(region.values(spike), 1.5)
    distances = GRID.points() - GRID.points()[spread.argmax()]
    assert spread @ distances**2 == pytest.approx([(1.5 * region.voxel_mm) ** 2] * 3, rel=1e-4)


def test_each_prediction_is_a_fit_without_that_volume():
    rng = np.random.default_rng(1)
    values, weights = (
        rng.normal(size=(12, 70)).astype(np.float32),
        rng.integers(60, 256, (12, 70)).astype(np.uint8),
    )
    basis, ridge = np.c_[np.ones(12), rng.normal(size=(12, 3))].astype(np.float32), np.float32([0, 1, 2, 3])
    predicted = np.empty_like(values)
    fit_shell(values, weights, np.arange(12), basis, ridge, predicted, 1)
    for volume, voxel in np.ndindex(12, 70):
        weighted = basis.T * (np.arange(12) != volume) * (weights[:, voxel] / FULL_WEIGHT)
        solution = np.linalg.solve(weighted @ basis + np.diag(ridge), weighted @ values[:, voxel])
        assert predicted[volume, voxel] == pytest.approx(basis[volume] @ solution, abs=1e-4)


def test_a_scan_at_rest_comes_back_unchanged(case):
    still = case()
    data, weights = still.resampled(still.truth)
    assert np.abs(data - still.scan.data).max() < 1e-4 * still.scan.data.max()
    assert np.abs(weights - 1).max() < 1e-4


def test_true_transforms_bring_back_a_head_that_moved_between_slices(case):
    still, moving = case(snr=np.inf), case(snr=np.inf, slice_motion=(1.5, 2.5), eddy_mm=1.5)
    expected = still.scan.data[:2, still.brain]  # b=0, which no rotation of the gradient changes
    assert moving.truth.moves_within(1)
    errors = [
        np.abs(series[1, still.brain] - expected[1]).mean()
        for series in (
            moving.resampled(moving.truth)[0],
            moving.resampled(moving.truth, cubic=False)[0],
            moving.scan.data,
        )
    ]
    assert errors[0] < 0.6 * errors[1] < 0.6 * errors[2]


def test_a_slice_is_predicted_for_its_own_rotation_of_the_gradient(case):
    poses = np.tile(np.eye(4), (17, 40, 1, 1))
    poses[5, ::2], poses[5, 1::2] = rigid_matrices(np.outer([1, -1], [0, 0, 0, 0, 0, 0.2]), np.zeros(3))
    made = case(poses=poses, snr=np.inf)
    head = made.model(made.truth, 0.99)

    def error():
        (image, _, _), predicted, numbers, _ = head.compare(5, made.truth)
        return np.sqrt(np.mean((image - predicted)[(numbers >= 0) & head.region.in_brain[numbers]] ** 2))

    with_rotations = error()
    head.fits[1] = replace(head.fits[1], anisotropy=0 * head.fits[1].anisotropy)
    assert with_rotations < 0.9 * error()


@pytest.mark.parametrize("cycles", [0.1, 0.2, 0.3, 0.4, 0.45])
def test_resampling_keeps_more_of_a_wave_than_splines_do_and_does_not_sharpen_it(case, cycles):
    """Each volume lies a random part of a voxel along the rows, and the wave is in the anisotropy."""
    made, rng = case(), np.random.default_rng(0)
    shifts, rows = rng.random(17), np.arange(made.scan.shape[1])
    strength = 100 * (made.scan.gradients.bvecs[:, 0] ** 2 - 1 / 3) * ~made.scan.gradients.is_b0
    waves = strength[:, None] * np.cos(2 * np.pi * cycles * (rows + shifts[:, None]))
    data = np.broadcast_to(1000 + waves[:, None, :, None], made.scan.data.shape).astype(np.float32)
    moved = rigid_matrices(np.outer(shifts * made.scan.spacing[1], np.eye(6)[1]), np.zeros(3))
    found = replace(made, scan=replace(made.scan, data=data)).resampled(made.at_rest.moved(moved))[0]
    splines = np.array([ndimage.shift(wave, shift) for wave, shift in zip(waves, shifts, strict=True)])
    true = (strength[:, None] * np.cos(2 * np.pi * cycles * rows))[:, 16:32]
    ours, theirs = (
        (each[:, 16:32] * true).sum() / (true**2).sum() for each in (found[:, 20, :, 20] - 1000, splines)
    )
    assert theirs - 0.002 < ours < 1.03


def test_a_dropped_volume_is_replaced_throughout_even_where_it_left_the_field_of_view(case):
    poses = np.tile(np.eye(4), (17, 1, 1))
    poses[6, 2, 3] = 30
    clean, made = case(), case(poses=poses)
    made.scan.data[6] = 5000
    outliers = np.zeros(made.scan.data.shape, bool)
    outliers[6] = True
    found = Resampler(made.series(), made.truth, outliers, np.ones(outliers.shape[:2]), cubic=True)(6)
    assert found.replaced.all()
    assert not found.weights.any()
    for part in (clean.brain, ~clean.brain):
        assert np.abs(found.data - clean.scan.data[6])[part].mean() < 2 * clean.simulation.sigma


def test_a_rejected_slice_of_a_still_head_is_imputed_without_blur_or_ringing(case):
    still = case(snr=np.inf)
    outliers = np.zeros(still.scan.data.shape, bool)
    outliers[1, 20] = True
    data, weights = still.resampled(still.truth, outliers)
    assert not weights[1, 20].any()
    assert data[1, 20][still.brain[20]] == pytest.approx(still.scan.data[1, 20][still.brain[20]], rel=0.02)
