"""The noise floor in the fit, against SciPy's Rice distribution and known tensors."""

import numpy as np
import pytest
from scipy import optimize, stats

from restore_nipype.core.fit.floor import NO_FLOOR, with_floor
from restore_nipype.core.fit.options import Status
from restore_nipype.core.spatial.tensors import from_matrix

pytestmark = pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")
BABY, BABY_MD = [np.diag([1.7, 1.4, 1.4]) * 1e-3], 1.5e-3


def test_the_expected_magnitude_is_rices_mean_and_its_rise_is_its_slope():
    for signal in np.linspace(1, 25, 97):
        assert with_floor(3 * signal, 1 / 9)[0] / 3 == pytest.approx(stats.rice.mean(signal), abs=0.012)
    for signal in np.geomspace(0.01, 100, 60):
        low, high = (with_floor(signal * np.exp(step), 1.0)[0] for step in (-1e-5, 1e-5))
        assert 0 < with_floor(signal, 1.0)[1] == pytest.approx((high - low) / 2e-5, rel=1e-6)
    assert with_floor(1e-6, NO_FLOOR) == pytest.approx((1e-6, 1e-6), rel=1e-11)


@pytest.mark.parametrize("method", ["nlls", "restore"])
@pytest.mark.parametrize(("directions", "b", "snr"), [(30, 1000.0, 14), (30, 1000.0, 8), (15, 700.0, 7)])
def test_a_babys_md_is_unbiased_and_its_error_bars_are_true(draw, method, directions, b, snr):
    voxels = draw(8000, BABY, directions=directions, b=b, snr=snr, n_b0=3, seed=1)
    fit = voxels.fit(method)
    assert voxels.fit(method, rician=False).md.mean() < 0.975 * BABY_MD
    assert fit.md.mean() == pytest.approx(BABY_MD, rel=0.007)  # four standard errors of the noisiest
    assert np.mean(np.abs(fit.md - BABY_MD) < 1.96 * fit.md_sd) == pytest.approx(0.95, abs=0.015)


def test_that_holds_with_an_estimated_sigma_and_dropouts(draw):
    voxels = draw(8000, BABY, snr=20, n_bad=1, gain=0.0, seed=2)
    assert voxels.fit(sigma=None, weights=~voxels.bad).md.mean() == pytest.approx(BABY_MD, rel=0.005)


def test_averaging_magnitudes_lowers_the_noise_but_not_the_floor(draw):
    voxels = draw(8000, BABY, snr=8, seed=3)
    means = voxels.with_data(voxels.data.reshape(4, 2000, -1).mean(0))
    assert means.fit(weights=np.full(means.data.shape, 4)).md.mean() == pytest.approx(BABY_MD, rel=0.005)


def test_the_floor_no_longer_lowers_a_tracts_axial_diffusivity(draw):
    voxels = draw(4000, b=1500.0, snr=20, seed=4)
    assert voxels.fit(rician=False).ad.mean() < 0.985 * 1.5e-3
    assert voxels.fit().ad.mean() == pytest.approx(1.5e-3, rel=0.006)


def test_a_positive_definite_refit_expects_the_floor_too(draw):
    voxels = draw(20, [np.diag([18e-4, 3e-4, 0])], snr=15, seed=5)
    fit = voxels.fit("nlls", positive_definite=True)
    refitted = np.flatnonzero(fit.status & int(Status.NEGATIVE_EIGENVALUE))[:3]
    assert len(refitted) == 3

    def tensor_of(params):
        factor = np.zeros((3, 3))
        factor[np.tril_indices(3)] = params[:6]
        return from_matrix(factor @ factor.T)

    def residuals(params, signal):
        snr = np.exp(voxels.design @ np.r_[tensor_of(params), params[6]]) / voxels.sigma
        return signal - voxels.sigma * stats.rice.mean(snr)

    for v in refitted:
        best = optimize.least_squares(residuals, [1.3, 0, 0.5, 0, 0, 0.2, 6.9], args=(voxels.data[v],)).x
        np.testing.assert_allclose(fit.tensor[v] * 1e3, tensor_of(best), atol=3e-3)  # the floor moves it 0.04


@pytest.mark.parametrize("options", [{"method": "ols"}, {"method": "wls"}, {"sigma": np.zeros(50)}])
def test_the_linear_fits_and_one_without_a_sigma_expect_no_floor(draw, options):
    voxels = draw(50, BABY, snr=8)
    np.testing.assert_array_equal(voxels.fit(**options).tensor, voxels.fit(**options, rician=False).tensor)
