"""Gains, the receive field and spin history, against the simulator's own physics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from restore_nipype.core.acquisition.gains import estimate_gains
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.motion.stages import replace_outliers
from restore_nipype.core.outliers.detection import Thresholds
from restore_nipype.core.simulation import interleaved, protocol
from restore_nipype.core.spatial.rigid import rigid_matrices


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "gradients", [protocol(30, n_b0=1), interleaved(protocol(20, (700, 2000), 4))], ids=["one b=0", "several"]
)
def test_steps_and_drift_are_found_and_a_steady_scan_keeps_its_gains(gradients, seed):
    rng, n = np.random.default_rng(seed), len(gradients)
    steady = -gradients.bvals * (8e-4 + 3e-5 * gradients.bvecs[:, 0] ** 2) + rng.normal(0, 0.002, n)
    gains = (1 - 0.08 * np.arange(n) / n) * np.where(
        np.arange(n) < rng.integers(8, n - 8), 1, rng.choice([0.8, 1.2])
    )
    begins = np.arange(n) == 0
    assert (estimate_gains(steady, gradients, begins).values == 1).all()
    assert estimate_gains(steady + np.log(gains), gradients, begins).values == pytest.approx(gains, rel=0.01)


def test_gains_are_found_in_a_moving_head(case):
    made = case(
        gradients=interleaved(protocol(15, n_b0=3)), drift=0.08, volume_motion=(1, 2), dropout_rate=0.05
    )
    assert made.volume_wise().gains == pytest.approx(made.simulation.gains, rel=0.015)


def signal_error(made, clean, acquisition):
    """Return the error of the series as corrected with the true poses, against one without the effect."""
    found, right = (
        made.resampled(replace(acquisition, poses=made.truth.poses))[0],
        clean.resampled(made.truth)[0],
    )
    ratios = found[:, made.brain] / np.maximum(right[:, made.brain], 1)
    return np.median(np.abs(ratios / np.median(ratios, 0) - 1), axis=1).mean()


def test_motion_through_the_receive_field_is_corrected(case):
    made, even = (case(volume_motion=(3, 4), coil=coil, snr=100) for coil in (1, 0))
    assert signal_error(
        made, even, replace(made.truth, receive=made.volume_wise().receive)
    ) < 0.5 * signal_error(made, even, made.truth)


def test_the_shading_of_a_head_that_turns_half_way_does_not_pass_for_anisotropy(case):
    """The two halves of the table differ in the signs of xy, yz and xz, so a tensor can mimic any step."""
    first = np.array([np.roll(each, n) for each in ([0, 2, 1], [0, 1, 2]) for n in range(3)]) / 5**0.5
    bvecs = np.vstack([np.zeros(3), first, np.where(first > 0.5, first, -first)])
    poses = rigid_matrices(np.outer(np.arange(13) > 6, [6, -4, 0, 0, 0, 0.2]), np.zeros(3))
    made = case(gradients=Gradients(np.r_[0, [1500.0] * 12], bvecs), poses=poses, anisotropy=0.3)
    # Beside the coil's, each real volume has a faint shading of its own, which no model follows.
    coil, points = np.array([0, 0.008, 0.004]), made.scan.grid.points()
    slopes = coil + np.random.default_rng(0).normal(0, 0.01 / 35, (13, 3))
    made.scan.data[:] *= np.exp(slopes @ points.T).reshape(made.scan.data.shape)
    at_rest = np.c_[points, np.ones(len(points))][made.brain.ravel()].T
    places = np.array([np.linalg.inv(made.truth.poses[-1, 0]) @ at_rest, at_rest], np.float32)
    found = np.subtract(*made.volume_wise().receive.log_sensitivity(np.eye(4), places))
    right = np.subtract(*(coil @ places[:, :3]))
    assert np.std(found - right) < right.std() / 2


def test_a_saturated_b0_volume_counts_for_little_though_it_has_only_one_twin(case):
    poses = rigid_matrices(np.outer(np.arange(17) > 0, [0, 0, 2, 0, 0, 0]), np.zeros(3))
    made = case(poses=poses, repetition_time=2.5, t1=2.0, snr=60)
    found = replace(made.truth, recovery_rate=0.8)  # the true rate is 1.25
    weights = replace_outliers(made.series(), found, None, Thresholds(), 0.7).findings.weights
    # Its error may be 5% of the signal, which is three times the noise.
    assert np.median(weights[1, made.brain.any((1, 2))]) == pytest.approx(1 / (1 + 3**2), rel=0.5)


def test_spin_history_is_corrected_and_not_taken_for_dropout(case):
    changes = {"volume_motion": (1.5, 1.5), "repetition_time": 3.0, "snr": 100}
    made, recovered = case(**changes, t1=2.0), case(**changes)
    found = made.slice_wise(made.volume_wise())
    assert found.recovery_rate == pytest.approx(3.0 / 2.0, rel=0.3)
    corrected = replace(made.truth, recovery_rate=found.recovery_rate, slice_gains=found.slice_gains)
    assert signal_error(made, recovered, corrected) < 0.6 * signal_error(made, recovered, made.truth)
    repair = replace_outliers(made.series(), found, None, Thresholds(), 0.7)
    assert repair.findings.dropped.mean() < 0.01
    weights = repair.findings.weights
    assert (weights[0] == 1).all(), "nothing was excited before the first volume"
    assert np.median(weights[1]) < 0.8, "the correction of a bright volume is less sure than its noise"
    assert (recovered.volume_wise().recovery_rate or np.inf) > 4


def swaying(seed, backward=False):
    """Return the poses of a head that never rests, for 17 volumes of 40 interleaved slices."""
    path = ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=(17 * 40, 6)), 25, axis=0)
    path = (path - path[40]) / path.std(0) * (np.arange(len(path)) >= 40)[:, None]
    ranks = np.argsort(np.r_[0:40:2, 1:40:2])
    steps = path.reshape(17, 40, 6)[:, 39 - ranks if backward else ranks]
    return rigid_matrices(steps * np.repeat([2.5, np.radians(2.5)], 3), np.zeros(3))


@pytest.mark.parametrize("backward", [False, True])
def test_an_unrecorded_order_of_slices_is_found_with_its_direction_in_time(case, backward):
    made = case(poses=swaying(0, backward))
    (run,) = made.slice_wise(made.volume_wise().with_runs(times=None, is_timed=False)).runs
    times = made.truth.runs[0].times
    assert run.is_timed
    assert run.times.tolist() == (39 - times if backward else times).tolist()


def test_a_still_head_shows_no_order_of_slices(case):
    made = case()
    found = made.slice_wise(made.volume_wise().with_runs(times=None, is_timed=False))
    assert not found.runs[0].is_timed
    assert found.recovery_rate is None


@pytest.mark.parametrize("order_is_known", [True, False])
def test_spin_history_leaves_the_weighted_volumes_as_bright_as_they_were(case, order_is_known):
    made, recovered = (case(poses=swaying(1), repetition_time=4.0, t1=t1) for t1 in (2.0, 0.0))
    start = made.volume_wise()
    found = made.slice_wise(start if order_is_known else start.with_runs(times=None, is_timed=False))

    def level(scan, acquisition):
        data, weights = (each[2:, made.brain] for each in scan.resampled(acquisition))
        return np.average(data, weights=weights > 0)

    right = level(recovered, made.truth)
    assert level(made, made.truth) < 0.97 * right
    assert level(made, found) == pytest.approx(right, rel=0.01)  # which is 1.4% of MD
