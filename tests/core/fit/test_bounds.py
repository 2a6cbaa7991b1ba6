"""Fits that would leave the physical: runaway diffusivities and negative eigenvalues."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from restore_nipype.core.fit.options import METHODS, Status
from restore_nipype.core.spatial.tensors import from_matrix, to_matrix

pytestmark = pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")
THIN = [np.array([[11, 7, 0], [7, 5, 0], [0, 0, 0.6]]) * 1e-4]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("b", [700.0, 2000.0, 8000.0])
def test_no_fit_runs_away_where_most_of_the_signal_is_zero(draw, method, b):
    voxels, rng = draw(1000, directions=20, n_b0=1, b=b), np.random.default_rng(0)
    voxels.data[:, 1:] = rng.choice([0, 0, 0, 0, 0, 0.01, 3, 20], (1000, 20))
    assert voxels.fit(method).evals.max() <= min(9e-3, 20 / b)
    fit = voxels.fit(method, rician=False)
    assert fit.evals.max() <= min(9e-3, 20 / b)
    runaway = fit.status & int(Status.RUNAWAY) > 0
    assert runaway.any() or method in ("ols", "wls")
    assert (fit.status[runaway] == Status.RUNAWAY | Status.NOT_FITTED).all()
    assert not any(values[runaway].any() for values in (fit.tensor, fit.s0, fit.outliers, fit.md_sd))


@pytest.mark.parametrize("b", [300.0, 1000.0, 3000.0])
def test_free_water_is_no_runaway(draw, b):
    """Where the signal is under the noise, a few magnitudes in a row can lie near zero by chance."""
    status = draw(2000, [np.eye(3) * 3e-3], b=b, directions=15).fit().status
    assert np.count_nonzero(status & int(Status.NOT_FITTED)) <= 2


@pytest.mark.parametrize("method", ["ols", "wls", "nlls", "restore"])
def test_the_positive_definite_fit_is_scipys_over_cholesky_factors(draw, method):
    voxels = draw(60, THIN, directions=20, n_b0=2, n_bad=1, gain=0.1 if method == "restore" else 1)
    free, fit = (voxels.fit(method, positive_definite=choice, rician=False) for choice in (False, True))
    negative = free.status & int(Status.NEGATIVE_EIGENVALUE) > 0
    assert 10 < negative.sum() < 60
    np.testing.assert_array_equal(fit.tensor[~negative], free.tensor[~negative])
    np.testing.assert_array_equal(fit.status, free.status)
    assert np.linalg.eigvalsh(to_matrix(fit.tensor)).min() > 0

    def tensor_of(params):
        factor = np.zeros((3, 3))
        factor[np.tril_indices(3)] = params[:6]
        return from_matrix(factor @ factor.T)

    def residuals(params, signal, kept):
        logs = voxels.design @ np.r_[tensor_of(params), params[6]]
        if method in ("ols", "wls"):
            return (np.log(signal) - logs) * (signal if method == "wls" else 1)
        return (signal - np.exp(logs)) * kept

    for v in np.flatnonzero(negative)[:8]:
        best = least_squares(
            residuals, [1, 0, 1, 0, 0, 1, 7], args=(voxels.data[v], ~free.outliers[v]), ftol=1e-10
        ).x
        np.testing.assert_allclose(fit.tensor[v] * 1e3, tensor_of(best), atol=5e-4)
        assert fit.s0[v] == pytest.approx(np.exp(best[6]), rel=1e-3)


@pytest.mark.parametrize("method", ["nlls", "gmm"])
def test_it_fits_the_signal_better_than_raising_the_eigenvalue(draw, method):
    voxels = draw(500, THIN, directions=12, n_b0=1, snr=15)
    fits = [voxels.fit(method, positive_definite=choice) for choice in (True, False)]
    squares = np.array([(fit.predict(voxels.bvals, voxels.bvecs) - voxels.data) ** 2 for fit in fits])
    refitted, raised = (np.log1p(squares / voxels.sigma**2) if method == "gmm" else squares).sum(axis=-1)
    negative = fits[0].status & int(Status.NEGATIVE_EIGENVALUE) > 0
    assert np.mean(refitted[negative] < raised[negative]) > 0.9
    assert fits[0].evals.min() > 0
