"""Each estimator against NumPy, SciPy, DIPY and the figures of the RESTORE paper."""

import numba
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy.optimize import least_squares
from scipy.stats import median_abs_deviation

from restore_nipype.core.fit import arithmetic
from restore_nipype.core.fit.options import METHODS, Status
from restore_nipype.core.lanes import doubles, lane

pytestmark = pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")

TRACE = 2.1e-3


def scipy_fit(design, signal, sigma, start=None, **options):
    start = np.linalg.lstsq(design, np.log(signal))[0] if start is None else start
    return least_squares(lambda p: (signal - np.exp(design @ p)) / sigma, start, ftol=1e-12, **options).x


def scipy_restore(design, signal, sigma):
    """The paper's flow chart. Weights of 1 / (r² + C²) minimise the Cauchy loss."""
    params, outliers = scipy_fit(design, signal, sigma), np.zeros(len(signal), bool)
    if (np.abs(signal - np.exp(design @ params)) > 3 * sigma).any():
        params = scipy_fit(design, signal, sigma, params, loss="cauchy")
        outliers = np.abs(signal - np.exp(design @ params)) > 3 * sigma
        params = scipy_fit(design[~outliers], signal[~outliers], sigma, params)
    return params, outliers


def trace_rmse(fit):
    return np.sqrt(np.mean((fit.trace - TRACE) ** 2))


@pytest.mark.parametrize("b", [1000.0, (700.0, 1400.0)])
@pytest.mark.parametrize("method", METHODS)
def test_noise_free_signals_give_the_tensor_back(draw, method, b):
    tensor = np.array([[9, 2, -1], [2, 6, 1.5], [-1, 1.5, 4]]) * 1e-4
    voxels = draw(3, [tensor], b=b, snr=np.inf)
    fit = voxels.fit(method, sigma=None)
    np.testing.assert_allclose(fit.tensor[0], tensor[np.triu_indices(3)], atol=1e-9)
    np.testing.assert_allclose(fit.predict(voxels.bvals, voxels.bvecs), voxels.clean, rtol=1e-5)
    assert not fit.outliers.any()
    assert not fit.status.any()


@pytest.mark.parametrize(("method", "power"), [("ols", 0), ("wls", 1)])
def test_linear_fits_match_numpy(draw, method, power):
    voxels = draw(20, n_bad=2)
    expected = [
        np.linalg.lstsq(voxels.design * s[:, None] ** power, np.log(s) * s**power)[0] for s in voxels.data
    ]
    fit = voxels.fit(method)
    np.testing.assert_allclose(np.c_[fit.tensor * 1e3, np.log(fit.s0)], expected, atol=1e-6)


@pytest.mark.parametrize("method", ["ols", "nlls"])
def test_tensors_match_dipy_negative_eigenvalues_included(draw, method):
    voxels = draw(200, [np.diag([16e-4, 3e-4, 0.5e-4])], directions=12, n_b0=1, snr=20)
    table = gradient_table(voxels.bvals, bvecs=voxels.bvecs)
    theirs, ours = (
        TensorModel(table, fit_method=method.upper()).fit(voxels.data),
        voxels.fit(method, rician=False),
    )
    np.testing.assert_allclose(ours.tensor, theirs.quadratic_form[:, *np.triu_indices(3)], atol=5e-7)
    np.testing.assert_allclose(ours.fa, theirs.fa, atol=2e-4)
    negative = theirs.evals[:, 2] < 2e-9
    assert negative.sum() > 20
    np.testing.assert_array_equal(ours.status == Status.NEGATIVE_EIGENVALUE, negative)


def test_nlls_weighs_by_sigma_and_weights_as_scipy_does(draw):
    voxels, rng = draw(20), np.random.default_rng(1)
    sigma, weights = rng.uniform(20, 80, voxels.data.shape), rng.uniform(0.5, 3, voxels.data.shape)
    expected = [
        scipy_fit(voxels.design, *pair) for pair in zip(voxels.data, sigma / weights**0.5, strict=True)
    ]
    fit = voxels.fit("nlls", sigma=sigma, weights=weights, rician=False)
    np.testing.assert_allclose(fit.tensor * 1e3, np.array(expected)[:, :6], atol=1e-4)


def test_gmm_minimises_the_cauchy_loss(draw):
    voxels = draw(30, n_bad=2)
    starts = [scipy_fit(voxels.design, signal, 40) for signal in voxels.data]
    expected = [
        scipy_fit(voxels.design, s, 40, p, loss="cauchy") for s, p in zip(voxels.data, starts, strict=True)
    ]
    np.testing.assert_allclose(
        voxels.fit("gmm", rician=False).tensor * 1e3, np.array(expected)[:, :6], atol=3e-3
    )


def test_gmm_with_the_mad_is_a_fixed_point_of_the_papers_reweighting(draw):
    voxels = draw(30, n_bad=2)
    fit = voxels.fit("gmm", scale="mad", rician=False)
    residuals = voxels.data - fit.predict(voxels.bvals, voxels.bvecs)
    spreads = np.hypot(residuals, median_abs_deviation(residuals, axis=1, scale="normal")[:, None])
    again = np.array([scipy_fit(voxels.design, *pair) for pair in zip(voxels.data, spreads, strict=True)])
    settled = fit.status == 0
    assert settled.mean() > 0.9
    np.testing.assert_allclose(fit.tensor[settled] * 1e3, again[settled, :6], atol=1e-3)


def test_restore_matches_the_flow_chart_written_with_scipy(draw):
    voxels = draw(100, n_bad=3)
    params, outliers = map(
        np.array, zip(*(scipy_restore(voxels.design, s, 40) for s in voxels.data), strict=True)
    )
    fit = voxels.fit(b0_kappa=0, max_condition_ratio=0, min_balance=0, rician=False)
    same = (fit.outliers == outliers).all(axis=1)  # a point right at the threshold may fall either way
    assert same.mean() >= 0.96
    assert outliers.sum() > 200
    np.testing.assert_allclose(fit.tensor[same] * 1e3, params[same, :6], atol=1e-4)


@pytest.mark.parametrize(
    ("tensor", "fa_range"), [("isotropic", (0.085, 0.099)), ("anisotropic", (0.769, 0.772))]
)
def test_clean_means_are_the_papers(draw, tensor, fa_range):
    voxels = draw(16384, tensor)
    assert 2065e-6 < voxels.fit("wls").trace.mean() < 2079e-6
    for method in ("nlls", "gmm", "restore"):
        fit = voxels.fit(method, rician=False)
        assert 2088e-6 < fit.trace.mean() < 2100e-6
        assert fa_range[0] - 6e-4 < fit.fa.mean() < fa_range[1] + 6e-4  # three standard errors


@pytest.mark.parametrize("tensor", ["isotropic", "anisotropic"])
@pytest.mark.parametrize(
    ("method", "n_bad", "gain", "most"),
    [
        ("restore", 0, 1, 1.02),
        ("restore", 4, 0.5, 1.25),
        ("restore", 4, 1.5, 1.25),
        ("irestore", 8, 0.5, 1.5),
    ],
)
def test_rejection_comes_close_to_being_told_the_bad_points(draw, tensor, method, n_bad, gain, most):
    voxels = draw(8000, tensor, n_bad=n_bad, gain=gain)
    fit = voxels.fit(method)
    assert trace_rmse(fit) < most * trace_rmse(voxels.fit("nlls", weights=~voxels.bad))
    assert np.median(fit.trace) == pytest.approx(TRACE, rel=0.015 if method == "restore" else 0.025)


def test_six_directions_repeated_show_the_papers_second_hump(draw):
    def heights(directions):
        return np.histogram(draw(8000, directions=directions, n_bad=6).fit().fa, [0.81, 0.835, 0.86, 0.885])[
            0
        ]

    valley, hump, _ = heights("six")
    assert hump > 1.15 * valley
    assert (np.diff(heights(30)) < 0).all()


def test_goodness_of_fit_maps_follow_their_formulas(draw):
    voxels = draw(200, "isotropic", n_bad=2)
    fit, weighted = voxels.fit(rician=False), voxels.bvals > 0
    kept, residuals = ~fit.outliers, voxels.data - fit.predict(voxels.bvals, voxels.bvecs)
    np.testing.assert_allclose(fit.chi2, (kept * residuals**2).sum(1) / 40**2 / (kept.sum(1) - 7), rtol=1e-4)
    s0, n_kept = fit.s0[:, None].astype(float), (kept & weighted).sum(1)
    terms = (residuals / s0) ** 2 / (40**2 / s0**2 + 40**2 * voxels.data**2 / s0**4)
    np.testing.assert_allclose(fit.nmsr, (terms * kept * weighted).sum(1) / (n_kept - 6), rtol=1e-4)
    np.testing.assert_allclose(fit.orp, fit.outliers.sum(1) / 24, rtol=1e-6)
    np.testing.assert_array_equal(fit.kept, n_kept)


def test_hand_written_arithmetic_matches_numpy():
    exp, median = arithmetic.exp.py_func, arithmetic.median.py_func
    log = numba.njit(lambda x: lane(arithmetic.log(doubles(x)), 0))
    for x in np.linspace(-10, 10, 101):
        assert exp(x) == pytest.approx(np.exp(x), rel=1e-10)
        assert log(np.exp(x - 10)) == pytest.approx(x - 10, abs=1e-11)
    rng = np.random.default_rng(0)
    for n in range(1, 40):
        values = rng.integers(0, 12, 40).astype(float)  # with ties
        assert median(values, n) == np.median(values[:n])
