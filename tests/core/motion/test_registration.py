"""Registration against the simulator's known motion. Voxels are 4 mm, so 0.4 mm is a tenth of one."""

from dataclasses import replace

import numpy as np
import pytest

from restore_nipype.core.acquisition.geometry import field_with_slopes
from restore_nipype.core.acquisition.slice_timing import times_from_order, times_from_seconds
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.motion.in_plane import align_in_plane
from restore_nipype.core.motion.intensity import IntensityTerms
from restore_nipype.core.motion.stages import refine_volumes
from restore_nipype.core.motion.start import find_volumes
from restore_nipype.core.registration.gauss_newton import Target
from restore_nipype.core.simulation import protocol
from restore_nipype.core.simulation.scenario import interleaved
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.rigid import rigid_matrices
from restore_nipype.core.spatial.transform import Affine

MOVING = {"volume_motion": (1.5, 2.0), "eddy_mm": 2.0, "dropout_rate": 0.04}
TIMES = np.argsort(np.r_[0:40:2, 1:40:2])


def poses_of(*parameters):
    """Return poses for translations in mm and rotations in degrees, along the stored axes."""
    return rigid_matrices(
        np.stack(np.broadcast_arrays(*parameters), -1) * np.repeat([1, np.pi / 180], 3), np.zeros(3)
    )


def shell_error(made):
    head, grid = made.model(made.at_rest), made.scan.grid
    fixed, moving = (Image(head.region.image(fit.mean), grid) for fit in head.fits)
    match = Target(fixed, "other", made.brain).match(moving, Affine.between(grid, grid))
    assert match.converged
    return np.linalg.norm(head.region.steps(made.truth.poses[5, 0] @ match.transform.matrix))


def moving_volumes(transforms):
    return list(filter(transforms.moves_within, range(len(transforms.poses))))


@pytest.mark.parametrize(
    "grid", [{}, {"shape": (22, 26, 22), "voxel_sizes": (7.5, 7.5, 7.5)}], ids=["4mm", "7.5mm"]
)
def test_no_motion_is_invented_for_a_still_head(case, grid):
    still = case(**grid)
    found = still.slice_wise(still.volume_wise())
    assert still.errors(found).max() < 0.05 * still.scan.spacing[0]
    assert moving_volumes(found) == []


@pytest.mark.parametrize("stored_axis", [0, 1])
def test_motion_and_eddy_fields_are_found_along_an_unknown_phase_axis(case, stored_axis):
    moving = case(**MOVING, phase_axis=stored_axis, seed=stored_axis)
    found = moving.volume_wise(infer_phase_axis=True)
    assert found.runs[0].phase_axis == moving.truth.runs[0].phase_axis
    assert moving.errors(found).mean() < 0.35
    assert moving.errors(found).mean() < moving.errors(moving.volume_wise(n_terms=0)).mean() / 2


@pytest.mark.parametrize(("first", "degrees"), [(9, 15), (2, 10), (9, 30)])
def test_a_sudden_rotation_is_recovered(case, first, degrees):
    turned = np.arange(17) >= first
    moving = case(poses=poses_of(2.0 * turned, 0, 0, 0.6 * degrees * turned, 0, 0.8 * degrees * turned))
    assert moving.errors(moving.volume_wise()).max() < 0.4


@pytest.mark.parametrize(
    "gradients", [protocol(30, 3000), protocol(15, (1000, 3000))], ids=["b3000", "two shells"]
)
def test_crossing_fibres_at_high_b_align_to_half_a_millimetre(case, gradients):
    moving = case(**MOVING, gradients=gradients, crossing=True)
    assert moving.errors(moving.volume_wise()).mean() < 0.5


@pytest.mark.parametrize("seed", [1, 3])
def test_a_shell_of_high_b_is_not_led_off_by_a_poor_local_match(case, seed):
    moving = case(**MOVING, gradients=protocol(30, 3000), crossing=True, seed=seed)
    found = find_volumes(moving.scan, moving.at_rest, "rigid", precise=False, n_threads=2)
    assert moving.errors(found).mean() < 3  # the eddy currents, still to be found, are 2 mm of that


def test_b0_volumes_may_lie_anywhere_and_the_first_sets_the_frame(case):
    scheme = protocol(15, n_b0=3)
    order = np.r_[3:7, 0, 7:12, 1, 12:18, 2]
    moving = case(**MOVING, gradients=Gradients(scheme.bvals[order], scheme.bvecs[order]))
    errors = moving.errors(moving.volume_wise())
    assert errors[4] < 1e-6
    assert errors.mean() < 0.35


def test_dipy_alone_comes_within_a_quarter_of_a_voxel(case):
    moving = case(volume_motion=(3, 4), gradients=protocol(6))
    found = find_volumes(moving.scan, moving.at_rest, "affine", precise=True, n_threads=2)
    assert moving.errors(found).mean() < 1.0 < moving.errors(moving.at_rest).mean() / 4


@pytest.mark.parametrize("order_is_known", [True, False])
def test_slices_follow_a_restless_head(case, order_is_known):
    moving = case(**MOVING, slice_motion=(1.5, 2.5))
    start = moving.volume_wise()
    found = moving.slice_wise(start if order_is_known else start.with_runs(times=None, is_timed=False))
    assert moving.errors(found).mean() < 0.35 < moving.errors(start).mean() / 4
    assert moving_volumes(found) == moving_volumes(moving.truth)
    assert (np.abs(np.diff(found.runs[0].times[::2])) == 1).all()


def test_a_jerk_is_followed_and_empty_slices_keep_to_their_neighbours_in_time(case):
    after = np.zeros((17, 40))
    after[8] = TIMES >= 10
    moving = case(poses=poses_of(3 * after, 0, 2 * after, 0, 4 * after, 0))
    found = moving.slice_wise(moving.volume_wise())
    assert moving_volumes(found) == [8]
    misses = np.abs(found.poses[8, :, :3, 3] - moving.truth.poses[8, :, :3, 3]).max(1)
    assert misses[np.isin(TIMES, [9, 10])].max() < 0.4
    assert not moving.brain[[0, -1]].any()
    assert misses.max() < 1.5  # half the jerk


def test_motion_within_the_only_b0_volume_is_corrected(case):
    swing = np.zeros((16, 40))
    swing[0] = np.where(TIMES < 20, 1, -1)
    moving = case(poses=poses_of(2 * swing, swing, 0, 0, 0, 2 * swing), gradients=protocol(15, n_b0=1))
    start = moving.volume_wise()
    assert moving.errors(moving.slice_wise(start))[0] < moving.errors(start)[0] / 3


def test_in_plane_registration_finds_in_plane_motion_and_no_other(case):
    swing = np.zeros((17, 40))
    swing[6] = np.sin(TIMES / 4)
    moving = case(poses=poses_of(3 * swing, -2 * swing, 0, 0, 0, 4 * swing))
    found = align_in_plane(moving.scan, moving.brain, moving.at_rest, 2)
    assert moving.errors(found)[6] < moving.errors(moving.at_rest)[6] / 4
    assert found.poses[:, :, 0] == pytest.approx(np.broadcast_to([1, 0, 0, 0], (17, 40, 4)))
    assert (found.poses[:2] == np.eye(4)).all()


@pytest.mark.parametrize("preterm", [False, True])
def test_the_offset_between_shells_is_found(case, preterm):
    made = case(
        poses=poses_of(1.5 * (np.arange(17) >= 2), 0, -1.0 * (np.arange(17) >= 2), 0, 0, 0),
        preterm=preterm,
        coil=1,
    )
    assert shell_error(made) < 0.3


@pytest.mark.parametrize("snr", [7, 10, 15])
def test_noise_does_not_hide_the_offset_between_shells(case, snr):
    made = case(poses=poses_of(*np.outer([0.8, -1.0, 0.7], np.arange(17) >= 2), 0, 0, 0), snr=snr)
    assert shell_error(made) < 0.3


@pytest.mark.parametrize(
    ("gradients", "first"),
    [(protocol(15, n_b0=1), 1), (protocol(8, (500, 1500), 1), 9)],
    ids=["after the b=0", "between shells"],
)
def test_a_single_small_move_of_a_still_head_is_kept(case, gradients, first):
    moved = case(
        poses=poses_of(0, 1.0 * (np.arange(len(gradients)) >= first), 0, 0, 0, 0), gradients=gradients
    )
    assert moved.errors(moved.volume_wise()).mean() < 0.25


def test_a_poor_field_is_refined_until_it_settles_though_the_head_is_still(case):
    one = protocol(8, n_b0=1)
    twice = Gradients(np.tile(one.bvals, 2), np.tile(one.bvecs, (2, 1)))
    made = case(gradients=twice, polarities=(1, -1), readout_time=0.03)
    hertz = made.scan.layout.to_working(made.simulation.field)
    runs = [replace(made.truth.runs[0], n_volumes=9, polarity=sign, readout_time=0.03) for sign in (1, -1)]
    ripple = 12 * np.sin(np.arange(hertz.shape[1]) / 1.5)[:, None] * np.sin(np.arange(hertz.shape[2]) / 1.5)
    start = replace(made.at_rest, runs=tuple(runs), field=field_with_slopes(hertz + ripple))
    found = refine_volumes(
        made.series(), start, n_terms=0, infer_phase_axis=False, intensity=IntensityTerms()
    )
    left = (found.acquisition.field[..., 0] - hertz)[made.brain]
    assert left.std() < ripple.std() / 5


def test_a_lone_b0_volume_that_kept_still_is_given_no_path(case):
    made = case(gradients=protocol(15, n_b0=1), coil=1, slice_motion=(1, 1))
    assert not made.slice_wise(made.volume_wise()).moves_within(0)


def test_eddy_currents_that_lag_are_not_taken_for_head_motion(case):
    made = case(gradients=protocol(24), eddy_mm=4, eddy_lag=0.3)
    found = made.slice_wise(made.volume_wise())
    assert found.eddy_lag.std() > 0.1
    assert np.ptp(found.poses[:, 10:30, :3, 3], axis=1).mean() < 0.1


@pytest.mark.parametrize(
    ("order", "multiband", "times"),
    [
        ("ascending", 1, [0, 1, 2, 3, 4, 5]),
        ("descending", 2, [2, 1, 0, 2, 1, 0]),
        ("interleaved", 1, [0, 3, 1, 4, 2, 5]),
        ("interleaved-odd-first", 1, [3, 0, 4, 1, 5, 2]),
        ("interleaved-descending", 1, [5, 2, 4, 1, 3, 0]),
    ],
)
def test_named_slice_orders(order, multiband, times):
    assert times_from_order(order, 6, multiband).tolist() == times


def test_slice_times_that_differ_by_rounding_are_one_multiband_group():
    assert times_from_seconds(np.array([0, 0.2, 0.1, 0.0025, 0.1975, 0.1])).tolist() == [0, 2, 1, 0, 2, 1]


def test_the_fixed_edge_of_a_stripped_series_does_not_pin_the_head(case):
    moving = case(volume_motion=(1.5, 2.0), shape=(54, 64, 54), voxel_sizes=(3, 3, 3))
    stripped = replace(moving, scan=replace(moving.scan, data=moving.scan.data * moving.brain))
    assert moving.errors(stripped.volume_wise()).mean() < 0.4


@pytest.mark.parametrize("seed", [1, 7])
def test_the_shells_of_a_thin_slab_are_not_left_tilted(case, seed):
    slab = case(
        shape=(54, 64, 10),
        voxel_sizes=(3, 3, 3),
        gradients=protocol(20),
        volume_motion=(1.2, 1.5),
        eddy_mm=1.5,
        seed=seed,
    )
    assert slab.errors(slab.volume_wise()).mean() < 0.7


def test_a_still_head_keeps_still_through_a_shell_that_shows_only_noise(case):
    still = case(gradients=protocol(12, (700, 9000)))
    found = still.slice_wise(still.volume_wise())
    assert still.errors(found).max() < 0.05 * still.scan.spacing[0]
    assert moving_volumes(found) == []


def test_a_lone_volume_of_noise_stays_with_the_others_and_leaves_their_gains(case):
    still = case(shape=(40, 48, 20))
    noise = np.random.default_rng(0).normal(0, still.simulation.sigma, (2, *still.scan.shape))
    still.scan.data[6] = np.hypot(*noise)
    found = still.slice_wise(still.volume_wise())
    assert still.errors(found).max() < 0.1 * still.scan.spacing[0]
    assert np.delete(found.gains, 6) == pytest.approx(1, abs=0.01)


def test_volumes_of_noise_lie_where_their_neighbours_in_time_do_and_share_their_eddy_currents(case):
    gradients = interleaved(protocol(12, (700, 9000), 1))
    turned = np.arange(25) >= 13
    moving = case(poses=poses_of(4.0 * turned, 0, 0, 0, 0, 8.0 * turned), gradients=gradients, eddy_mm=3)
    errors, is_noise = moving.errors(moving.volume_wise()), gradients.bvals > 700
    assert is_noise[12]  # nothing tells on which side of the turn this one lies
    assert errors[~is_noise].max() < 0.4
    # Their eddy currents, and the errors of those, are 3.6 times the lower shell's.
    assert np.delete(errors, 12).max() < 3.6 * 0.4
