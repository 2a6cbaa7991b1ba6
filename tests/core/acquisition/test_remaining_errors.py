"""Error bars against the scatter of MD, where the b=0 signal is off in ways that no residual shows."""

import numpy as np
import pytest
from scipy import ndimage

from restore_nipype import fit_tensor
from restore_nipype.core.acquisition.gains import estimate_gains
from restore_nipype.core.acquisition.remaining_errors import add_remaining_errors, gain_error
from restore_nipype.core.fit.measurements import check_measurements
from restore_nipype.core.simulation import protocol

SHAPE, MD, SIGMA = (20, 20, 20), 1e-3, 10.0


def coverage(b0_of, weight, n_b0=3):
    """Return the share of voxels within 1.96 SD, before and after."""
    rng, gradients = np.random.default_rng(0), protocol(20, n_b0=n_b0)
    s0 = 1000 * np.exp(2 * ndimage.gaussian_filter(rng.normal(size=SHAPE), 1.5) / 0.4)
    data, weights = s0[..., None] * np.exp(-MD * gradients.bvals), np.full((*SHAPE, len(gradients)), weight)
    for volume in range(n_b0):
        data[..., volume] = b0_of(s0, rng)
    data += rng.normal(0, SIGMA, data.shape) / np.sqrt(weight)
    fit = fit_tensor(data, gradients.bvals, gradients.bvecs, "nlls", SIGMA, weights=weights)
    before = np.mean(np.abs(fit.md - MD) < 1.96 * fit.md_sd)
    add_remaining_errors(
        fit, check_measurements(data, gradients.bvals, gradients.bvecs, None, weights, "auto")
    )
    return before, np.mean(np.abs(fit.md - MD) < 1.96 * fit.md_sd)


def test_a_series_that_was_not_resampled_keeps_its_error_bars():
    before, after = coverage(lambda s0, _: s0, 1.0)
    assert before == after == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize(
    ("b0_of", "weight"),
    [
        (lambda s0, _: ndimage.shift(s0, (0.14, -0.12, 0.12), mode="nearest"), 1.3),
        (lambda s0, _: ndimage.shift(s0, (0.06, -0.05, 0.05), mode="nearest"), np.r_[1, [1.3] * 22]),
        (lambda s0, rng: s0 * (1 + rng.normal(0, 0.05, SHAPE)), 1.01),
    ],
    ids=["unwarped", "registered", "scattered"],
)
def test_errors_of_the_b0_signal_are_covered(b0_of, weight):
    before, after = coverage(b0_of, weight)
    assert before < 0.85
    assert 0.92 < after < 0.98


def test_a_lone_b0_volume_is_allowed_the_usual_scatter():
    before, after = coverage(
        lambda s0, rng: s0 * (1 + rng.normal(0, 0.025, SHAPE)), np.r_[1, [1.3] * 20], n_b0=1
    )
    assert before < 0.85
    assert 0.92 < after < 0.98


def test_the_error_of_the_gains_is_that_of_drifts_drawn_from_their_prior():
    rng, gradients, scores = np.random.default_rng(0), protocol(15, n_b0=1), []
    for _ in range(200):
        logs = rng.integers(2) * rng.normal(0, 0.05) * np.linspace(0, 1, 16)
        levels = (
            logs - gradients.bvals * MD + gradients.bvecs @ rng.normal(0, 0.02, 3) + rng.normal(0, 0.01, 16)
        )
        found = estimate_gains(levels, gradients, np.arange(16) == 0)
        scores.append((np.log(found.values) - logs)[1:].mean() / found.error)
    assert np.std(scores) == pytest.approx(1, abs=0.25)


def test_a_drift_that_was_removed_keeps_the_error_with_which_it_was_found():
    rng, gradients, misses = np.random.default_rng(0), protocol(15, n_b0=1), []
    time = np.linspace(-0.5, 0.5, len(gradients))
    for _ in range(150):
        drift = np.c_[time, time**2] @ rng.normal(0, 0.05, 2)
        levels = drift + rng.normal(0, 0.004, len(time)) - MD * gradients.bvals
        gains = estimate_gains(levels, gradients, np.arange(len(time)) == 0).values
        left = drift - np.log(gains)
        expected = gain_error(np.exp(levels)[None] / gains, gradients, gains)
        misses.append((left[1:].mean() - left[0]) / expected)
    assert np.mean(np.abs(misses) < 1.96) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(misses))
