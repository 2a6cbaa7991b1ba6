"""Outlier detection and replacement, given the simulator's true transforms."""

from dataclasses import replace

import numpy as np
import pytest

from restore_nipype.core.motion.estimator import Estimator
from restore_nipype.core.motion.stages import replace_outliers
from restore_nipype.core.outliers.detection import Thresholds
from restore_nipype.core.outliers.restore_unresampled import replace_by_restore
from restore_nipype.core.simulation import protocol

MOVING = {"volume_motion": (1.5, 2.0), "eddy_mm": 1.5}


def repaired(made):
    return replace_outliers(made.series(), made.truth, None, Thresholds(), 0.7)


@pytest.mark.parametrize("rate", [0.05, 0.4])
@pytest.mark.parametrize("seed", [0, 1])
def test_dropped_slices_are_found_and_given_back(case, rate, seed):
    made, clean = (case(**MOVING, dropout_rate=share, seed=seed) for share in (rate, 0))
    repair, dropped = repaired(made), made.simulation.slice_gains < 1
    kept = ~repair.findings.dropped.all(1)
    assert repair.findings.dropped[dropped].mean() >= 0.97
    assert repair.findings.dropped[kept][~dropped[kept]].mean() <= 0.005
    replaced = dropped[:, :, None, None] & made.brain
    assert repair.data[replaced].mean() == pytest.approx(clean.scan.data[replaced].mean(), rel=0.02)
    assert (repair.data[~repair.outliers] == made.scan.data[~repair.outliers]).all()


@pytest.mark.parametrize(
    "changes", [{}, {"gradients": protocol(20, 3000), "crossing": True}, {"snr": np.inf}]
)
def test_a_clean_scan_loses_next_to_nothing(case, changes):
    findings = repaired(case(**changes)).findings
    assert not findings.dropped.any()
    assert findings.volume_shares.mean() < 0.002


def test_a_multiband_group_is_rejected_together_with_its_brainless_slice(case):
    gains = np.ones((17, 40))
    gains[7, [0, 20]] = 0.5
    made = case(multiband=2, slice_gains=gains)
    assert not made.brain[0].any()
    assert np.argwhere(repaired(made).findings.dropped).tolist() == [[7, 0], [7, 20]]


def test_a_dark_patch_is_replaced_without_its_slice(case):
    made = case()
    data, patch = made.scan.data.copy(), np.s_[9, 22, 12:18, 10:16]
    data[patch] *= 0.4
    repair = repaired(replace(made, scan=replace(made.scan, data=data)))
    assert not repair.findings.dropped.any()
    assert repair.outliers[patch].mean() > 0.9
    assert repair.data[patch].mean() == pytest.approx(made.scan.data[patch].mean(), rel=0.08)


def test_a_volume_beyond_repair_has_no_weight_in_the_fit(case):
    gains = np.ones((17, 40))
    gains[7, np.arange(40) % 8 > 0] = 0.3
    made = case(slice_gains=gains)
    repair = repaired(made)
    assert np.flatnonzero(repair.findings.dropped.all(1)).tolist() == [7]
    _, weights = replace(made, scan=replace(made.scan, data=repair.data)).resampled(
        made.truth, repair.outliers
    )
    assert weights[7].max() == 0 < weights[8].mean()


@pytest.mark.parametrize("faults", [{20: 0.5}, {14: 1.4}, {12: 0.6, 13: 0.3, 25: 0.05}])
def test_faulty_slices_of_the_only_b0_volume_are_flagged_and_mended(case, faults):
    gains, slices = np.ones((16, 40)), list(faults)
    gains[0, slices] = list(faults.values())
    made, sound = (case(gradients=protocol(15, n_b0=1), slice_gains=each) for each in (gains, None))
    repair = repaired(made)
    assert np.flatnonzero(repair.findings.dropped[0]).tolist() == slices
    for index in slices:
        ratios = (repair.data[0, index] / sound.scan.data[0, index])[made.brain[index]]
        assert np.median(ratios) == pytest.approx(1, abs=0.05)


def test_fluid_that_builds_up_toward_the_top_of_the_only_b0_is_no_fault(case):
    gains = np.ones((16, 24))
    gains[0, -3:] = 1.1, 1.21, 1.33
    made = case(gradients=protocol(15, n_b0=1), shape=(40, 48, 24), slice_gains=gains)
    assert made.brain[-1].sum() > 100
    assert not repaired(made).findings.dropped[0].any()


def test_restore_on_unresampled_voxels_keeps_a_bad_slice_to_itself(case):
    gains = np.ones((17, 40))
    gains[7, 20] = 0.3
    made = case(**MOVING, slice_gains=gains)
    shares = replace_by_restore(made.series().scan, made.brain, made.truth, None, 2).findings.shares[7]
    assert shares[20] > 0.7
    assert shares[[19, 21]].max() < 0.1


@pytest.mark.parametrize("spiked", [0, 1])
@pytest.mark.parametrize("cycles", [0.04, 0.27])
def test_a_spike_at_b0_is_rejected_and_its_sound_twin_kept(case, spiked, cycles):
    made = case()
    data, (rows, columns) = made.scan.data.copy(), np.indices(made.scan.shape[1:])
    wave = np.exp(2j * np.pi * cycles * (rows + 0.6 * columns)) * 0.4 * np.median(data[0, made.brain])
    data[spiked, 21] = np.abs(data[spiked, 21] + wave)
    repair = repaired(replace(made, scan=replace(made.scan, data=data)))
    assert np.argwhere(repair.findings.dropped).tolist() == [[spiked, 21]]
    errors = [np.abs(each[spiked, 21] - made.scan.data[spiked, 21]).mean() for each in (repair.data, data)]
    assert errors[0] < errors[1] / 2


def with_spikes(made, places, height, seed):
    """Add a plane wave to these (volume, slice) pairs, of ``height`` times the weighted signal."""
    data, (rows, columns) = made.scan.data.copy(), np.indices(made.scan.shape[1:])
    rng, signal = np.random.default_rng(seed), np.median(data[-1, made.brain])
    for volume, index in places:
        cycles = rng.uniform(-0.3, 0.3) * rows + rng.uniform(-0.3, 0.3) * columns + rng.random()
        data[volume, index] = np.abs(data[volume, index] + height * signal * np.exp(2j * np.pi * cycles))
    return replace(made, scan=replace(made.scan, data=data))


@pytest.mark.parametrize("height", [1.0, 2.5])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_bright_spike_is_rejected_and_the_slices_that_it_outshines_are_kept(case, height, seed):
    made, places = case(seed=seed), [[4, 15], [9, 21], [13, 26]]
    repair = repaired(with_spikes(made, places, height, seed))
    assert np.argwhere(repair.findings.dropped).tolist() == places
    for volume, index in places:
        ratios = (repair.data[volume, index] / made.scan.data[volume, index])[made.brain[index]]
        assert np.median(ratios) == pytest.approx(1, abs=0.05)


def test_spikes_in_a_quiet_scan_take_no_weight_from_its_sound_slices(case):
    made, is_spiked = case(snr=100), np.zeros((17, 40), bool)
    is_spiked[2:] = np.random.default_rng(0).random((15, 40)) < 0.03
    spiked = with_spikes(made, np.argwhere(is_spiked), 1.0, 0)
    start = Estimator(spiked.series(), made.truth)
    start.run("warm-up")
    weights = replace_outliers(
        spiked.series(), made.truth, start.observations, Thresholds(), 0.7
    ).findings.weights
    assert np.mean(weights[~is_spiked & made.brain.any((1, 2))] < 1) < 0.05
    assert not weights[is_spiked & (made.brain.sum((1, 2)) > 100)].any()


def test_a_slice_that_the_brain_enters_in_a_few_volumes_keeps_its_weight(case):
    findings = repaired(case(**MOVING, dropout_rate=0.05, seed=0)).findings
    is_seldom = np.mean(findings.brain_voxels > 0, 0) < 0.5
    weights = findings.weights[(findings.brain_voxels > 0) & is_seldom]
    assert weights.min() == 1
