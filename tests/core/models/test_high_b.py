"""Where a tensor does not hold: which shells are fitted, and what judges their outliers."""

import numpy as np
import pytest

from restore_nipype import fit_tensor
from restore_nipype.core.simulation import protocol

pytestmark = pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")
CROSSING = [np.diag([17e-4, 2e-4, 2e-4]), np.diag([2e-4, 17e-4, 2e-4])]


@pytest.mark.parametrize("method", ["restore", "irestore"])
@pytest.mark.parametrize("directions", [20, 64])
def test_crossing_fibres_are_no_outliers(draw, method, directions):
    voxels = draw(500, CROSSING, directions=directions, b=3000.0, snr=30)
    assert voxels.fit(method, high_b_outliers="tensor").outliers.mean() > 0.04
    fit = voxels.fit(method)
    assert fit.outliers.mean() < 0.01
    assert fit.md.mean() == pytest.approx(voxels.fit("nlls").md.mean(), rel=0.005)


@pytest.mark.parametrize("options", [{}, {"positive_definite": True}])
def test_dropouts_among_them_are_rejected_and_not_fitted(draw, options):
    voxels = draw(500, CROSSING, directions=64, b=2500.0, snr=50, n_bad=3, gain=0.1)
    before = voxels.data.copy()
    fit = voxels.fit(**options)
    np.testing.assert_array_equal(voxels.data, before)
    assert fit.outliers[voxels.bad & (voxels.clean > 8 * voxels.sigma)].mean() > 0.97
    np.testing.assert_array_equal(fit.kept, 64 - fit.outliers[:, 5:].sum(1))
    np.testing.assert_allclose(fit.md, voxels.fit("nlls", weights=~fit.outliers).md, rtol=1e-3)


def test_a_dropout_at_b0_is_still_found(draw):
    voxels = draw(200, CROSSING, directions=64, b=3000.0, snr=30)
    voxels.data[:, 2] *= 0.5
    assert voxels.fit().outliers[:, 2].all()


@pytest.mark.parametrize(("b", "directions"), [(1000.0, 64), (3000.0, 15)])
def test_the_tensor_judges_at_low_b_and_in_a_small_shell(draw, b, directions):
    voxels = draw(200, directions=directions, b=b, n_bad=1)
    np.testing.assert_array_equal(voxels.fit().outliers, voxels.fit(high_b_outliers="tensor").outliers)


def test_no_more_shells_are_added_than_are_needed():
    sizes = {700: 3, 1500: 6, 2200: 9, 3000: 12, 4000: 15, 5000: 18}
    bvals = np.r_[0, 0, np.repeat(list(sizes), list(sizes.values()))]
    bvecs = np.vstack(
        [np.zeros((2, 3)), *(protocol(max(n, 6), n_b0=1).bvecs[1 : n + 1] for n in sizes.values())]
    )
    data = np.tile(1000 * (0.7 * np.exp(-1.1e-3 * bvals) + 0.3 * np.exp(-0.2e-3 * bvals)), (30, 1))
    fit = fit_tensor(data, bvals, bvecs, "nlls", sigma=1)
    assert bvals[fit.fitted_volumes].max() == 2200
    slope_at_zero = 0.7 * 1.1e-3 + 0.3 * 0.2e-3
    whole = fit_tensor(data, bvals, bvecs, "nlls", sigma=1, max_b=0)
    assert slope_at_zero - fit.md[0] < 0.7 * (slope_at_zero - whole.md[0])
