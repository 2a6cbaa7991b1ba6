"""What stops a rejection, and how the status map says so."""

from dataclasses import replace

import numpy as np
import pytest

from restore_nipype.core.fit.options import Status

pytestmark = pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")

OFF = {"b0_kappa": 0, "max_condition_ratio": 0, "min_balance": 0}


def has(fit, flag):
    return fit.status & int(flag) > 0


def condition_ratios(voxels, fit):
    columns = voxels.design[:, :6]
    return np.linalg.cond(columns * ~fit.outliers[..., None]) / np.linalg.cond(columns)


def balances(voxels, fit):
    golden = (1 + 5**0.5) / 2
    six = np.array(
        [[0, 1, golden], [0, -1, golden], [1, golden, 0], [-1, golden, 0], [golden, 0, 1], [golden, 0, -1]]
    )
    scores = [
        ~fit.outliers @ np.abs(voxels.bvecs @ axes.T) / np.hypot(1, golden) for axes in (six, six[:, ::-1])
    ]
    return np.min(scores, axis=2).max(axis=0)


@pytest.mark.parametrize("method", ["restore", "irestore"])
@pytest.mark.parametrize("ratio", [1.3, 2.0])
def test_the_condition_number_is_held_and_only_where_needed(draw, method, ratio):
    voxels = draw(directions=15, n_bad=3)
    free = voxels.fit(method, sigma=10, **OFF)
    held = voxels.fit(method, sigma=10, **OFF | {"max_condition_ratio": ratio})
    before = condition_ratios(voxels, free)
    assert (before > ratio * 1.002).sum() > 50
    assert condition_ratios(voxels, held).max() < ratio * 1.002
    assert has(held, Status.CONSTRAINED)[before > ratio * 1.002].all()
    if method == "restore":  # irestore may also be stopped by a set that it passes on its way
        np.testing.assert_array_equal(held.tensor[before < ratio], free.tensor[before < ratio])


def test_balance_is_held(draw):
    voxels = draw(directions=12, n_bad=3)
    free, held = (voxels.fit(sigma=10, **OFF | {"min_balance": limit}) for limit in (0, 1 + 5**0.5))
    unbalanced = balances(voxels, free) < 3.23
    assert unbalanced.sum() > 50
    assert balances(voxels, held).min() > 3.23
    assert has(held, Status.CONSTRAINED)[unbalanced].all()
    assert not has(free, Status.CONSTRAINED).any()


def test_the_least_deviant_outlier_is_moved_back_first(draw):
    voxels = draw(1, snr=np.inf, directions=12, n_b0=1)
    voxels.data[0, [3, 8]] -= [100, 200]
    lightest = min(balances(voxels, free := voxels.fit(sigma=5, **OFF)))
    assert np.flatnonzero(free.outliers).tolist() == [3, 8]
    assert not voxels.fit(sigma=5, min_balance=lightest + 0.01).outliers[0, 3]
    assert voxels.fit(sigma=5, min_balance=lightest + 0.01).outliers[0, 8]


def test_bright_b0_gets_room_in_proportion(draw):
    voxels = draw(101, "isotropic", snr=np.inf)
    voxels.data[:2] *= 2.5
    voxels.data[[0, 2], 1] += 6 * 40  # within 3 x 2.5 sigmas, but not within 3
    voxels.data[1, 1] += 13 * 40  # within 3 x 2.5 x 2
    rejected = {kappa: voxels.fit(sigma=40, b0_kappa=kappa) for kappa in (0, 1, 2)}
    assert rejected[0].outliers[:3, 1].tolist() == [True, True, True]
    assert rejected[1].outliers[:3, 1].tolist() == [False, True, True]
    assert rejected[2].outliers[:2, 1].tolist() == [False, False]
    assert np.flatnonzero(has(rejected[1], Status.B0_TOLERATED)).tolist() == [0]


def test_of_two_b0_values_that_disagree_the_darker_goes(draw):
    voxels = draw(500, n_b0=2)
    voxels.data[:, 0] /= 2
    fit = voxels.fit()
    assert fit.outliers[:, 0].mean() > 0.98
    assert not fit.outliers[:, :2].all(axis=1).any()


def test_constraints_remove_the_bright_specks_of_plain_restore(draw):
    rng = np.random.default_rng(3)
    voxels = draw(8000, [np.diag([12e-4, 4.5e-4, 4.5e-4])], n_b0=2, snr=50)
    voxels = replace(voxels, bvals=voxels.bvals + (voxels.bvals > 0) * rng.integers(-10, 11, 32))
    voxels.data[:, :2] *= rng.normal(1, 0.06, (8000, 2))
    assert (voxels.fit(**OFF).fa > 0.95).sum() > 20
    assert (voxels.fit().fa > 0.95).sum() == 0


def test_without_constraints_a_voxel_left_undetermined_falls_back_on_all_points(draw):
    voxels = draw(200, "isotropic", directions="six", n_b0=2, n_bad=1, gain=0.2)
    fit = voxels.fit(**OFF)
    fallen = has(fit, Status.FALLBACK)
    assert fallen.sum() > 20
    assert not fit.outliers[fallen].any()
    np.testing.assert_allclose(fit.tensor[fallen], voxels.fit("nlls").tensor[fallen], atol=1e-6)
    assert (voxels.fit().outliers == voxels.bad).all(axis=1).mean() > 0.9


def test_poor_fits_are_emptied_on_request(draw):
    voxels = draw(200, n_bad=1)
    whole, masked = voxels.fit("nlls"), voxels.fit("nlls", max_chi2=2)
    poor = whole.chi2 > 2
    assert 20 < poor.sum() < 180
    np.testing.assert_array_equal(has(masked, Status.POOR_FIT), poor)
    np.testing.assert_array_equal(masked.fa, whole.fa * ~poor)
    np.testing.assert_array_equal(masked.chi2, whole.chi2)


def test_values_of_no_weight_are_as_if_absent(draw):
    voxels = draw(200, n_bad=2)
    present = np.arange(35) % 7 != 3
    without = replace(
        voxels, data=voxels.data[:, present], bvals=voxels.bvals[present], bvecs=voxels.bvecs[present]
    )
    voxels.data[:, ~present] = 1e5
    fit, expected = voxels.fit(weights=np.tile(present, (200, 1)), b0_kappa=0), without.fit(b0_kappa=0)
    for name in ("tensor", "chi2", "nmsr", "kept"):
        np.testing.assert_allclose(getattr(fit, name), getattr(expected, name), rtol=1e-4, atol=1e-9)
    assert not fit.outliers[:, ~present].any()


def test_stand_ins_are_used_only_where_measurements_fall_short(draw):
    voxels = draw(4, snr=np.inf)
    weights = np.ones((4, 35))
    weights[0] = weights[1, :5] = weights[2, 9:] = weights[3, 25:] = 0
    fit = voxels.fit(sigma=40, weights=weights, rician=False)
    assert has(fit, Status.FALLBACK).tolist() == [True, True, True, False]
    assert fit.kept.tolist() == [0, 30, 4, 20]
    np.testing.assert_allclose(fit.md, 7e-4, rtol=1e-5)
