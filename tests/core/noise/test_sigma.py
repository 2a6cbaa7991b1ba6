"""The noise estimators against the sigma that went in."""

import numpy as np
import pytest

from restore_nipype import DataWarning, InputError
from restore_nipype.core.fit.measurements import Measurements
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.noise.sigma import _sample, estimate_sigma, sigma_from_background


def estimate(voxels, data=None, **options):
    data = voxels.data if data is None else data
    gradients = Gradients(voxels.bvals, voxels.bvecs)
    return estimate_sigma(data, gradients, None, np.ones(data.ndim - 1), n_threads=1, **options)


def noisy(signal, sigma, rng):
    return np.hypot(signal + sigma * rng.normal(size=signal.shape), sigma * rng.normal(size=signal.shape))


def from_background(scan, data):
    return sigma_from_background(Measurements(data, scan.gradients, np.arange(data.shape[-1]), scan.brain), 1)


@pytest.mark.parametrize("tensor", ["isotropic", "anisotropic"])
@pytest.mark.parametrize("directions", [15, 30])
@pytest.mark.parametrize("dropouts", ["none", "scattered", "whole volumes"])
def test_sigma_is_within_seven_percent(draw, tensor, directions, dropouts):
    rng, voxels = np.random.default_rng(1), draw(3000, tensor, directions=directions)
    bad = (rng.random(voxels.clean.shape) < 0.1 * (dropouts == "scattered")) & (voxels.bvals > 0)
    bad[:, 7::10] |= dropouts == "whole volumes"
    data = noisy(voxels.clean * np.where(bad, rng.uniform(0.1, 0.7, bad.shape), 1), 40, rng)
    assert estimate(voxels, data)[0] == pytest.approx(40, rel=0.07)


def test_it_follows_noise_that_doubles_and_ignores_storage_order(draw):
    voxels, truth = draw(1), np.linspace(20, 40, 50)[:, None, None]
    data = noisy(np.tile(voxels.clean, (50, 41, 30, 1)), truth[..., None], np.random.default_rng(0))
    sigma = estimate(voxels, data)
    assert np.percentile(np.abs(sigma / truth - 1), 99) < 0.07
    stored = estimate(voxels, np.asfortranarray(data[::-1, ::-1].swapaxes(0, 2)))
    np.testing.assert_allclose(stored.swapaxes(0, 2)[::-1, ::-1], sigma, rtol=1e-5)


def test_interpolated_and_replaced_values_do_not_lower_it(draw):
    rng, voxels = np.random.default_rng(2), draw(3000)
    weights = rng.uniform(1, 4, voxels.clean.shape)
    data, replaced = noisy(voxels.clean, 40 / weights**0.5, rng), rng.random(weights.shape) < 0.25
    data[replaced], weights[replaced] = voxels.clean[replaced], 0
    assert estimate(voxels, data, weights=weights)[0] == pytest.approx(40, rel=0.03)


@pytest.mark.parametrize("b", [3000.0, (1000.0, 3000.0)])
def test_crossing_fibres_at_high_b_are_not_taken_for_noise(draw, b):
    voxels = draw(
        1000, [np.diag([17e-4, 2e-4, 2e-4]), np.diag([2e-4, 17e-4, 2e-4])], directions=64, b=b, snr=30
    )
    assert estimate(voxels)[0] == pytest.approx(voxels.sigma, rel=0.07)


def test_the_noise_floor_of_a_faint_signal_does_not_lower_it(draw):
    voxels = draw(2000, "isotropic", b=3000.0, snr=14)  # the weighted signal is 1.7 sigmas
    assert voxels.data[:, 5:].std() < 0.9 * voxels.sigma
    assert estimate(voxels)[0] == pytest.approx(voxels.sigma, rel=0.07)


@pytest.mark.parametrize("shape", [(140, 140, 90), (301, 300), (500_000,)])
def test_a_thin_sample_covers_the_whole_image(shape):
    sample = _sample(np.ones(shape, bool), 3000)
    assert 2000 < sample.sum() < 4000
    assert min(part.sum() for part in np.array_split(sample, 10)) > 150


def test_air_does_not_lower_it_when_there_is_no_mask(still_scan):
    sigma = estimate_sigma(still_scan.data, still_scan.gradients, None, still_scan.voxel_sizes, n_threads=1)
    assert np.median(sigma[still_scan.brain]) == pytest.approx(still_scan.sigma, rel=0.04)
    assert sigma.min() > 0


def test_the_background_gives_sigma_unless_it_was_tampered_with(still_scan):
    assert from_background(still_scan, still_scan.data) == pytest.approx(still_scan.sigma, rel=0.04)
    head = still_scan.s0[..., None] > 0.02 * still_scan.s0.max()
    with pytest.raises(InputError, match="of the background is exactly zero"):
        from_background(still_scan, still_scan.data * head)
    with pytest.warns(DataWarning, match="but the residuals in the brain show"):
        from_background(still_scan, still_scan.data * np.where(head, 1, 0.1))
    with pytest.raises(InputError, match="too little air"):
        from_background(still_scan, still_scan.data + 5000)
