"""HOMOR on crossing fibres, against DIPY's harmonics."""

import numpy as np
import pytest
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_descoteaux

from restore_nipype import DataWarning, InputError, homor

CROSSING = [np.diag([17e-4, 2e-4, 2e-4]), np.diag([2e-4, 17e-4, 2e-4])]


@pytest.fixture
def crossing(draw):
    return lambda n=2000, **changes: draw(
        n, CROSSING, **{"directions": 64, "n_b0": 1, "b": 3000.0, "snr": 30} | changes
    )


def run(voxels, **options):
    return homor(voxels.data, voxels.bvals, voxels.bvecs, **{"sigma": voxels.sigma} | options)


@pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")
def test_a_clean_crossing_is_left_alone_where_restore_is_not(crossing):
    voxels = crossing()
    assert run(voxels).outliers.mean() < 0.01
    assert run(voxels, sigma=None).outliers.mean() < 0.01
    assert voxels.fit(high_b_outliers="tensor").outliers.mean() > 0.1


@pytest.mark.parametrize("known", [True, False])
def test_deep_dropouts_are_found(crossing, known):
    voxels = crossing(n_bad=3, gain=0.3)
    deep = voxels.bad & (0.7 * voxels.clean > 5 * voxels.sigma)
    assert run(voxels, sigma=voxels.sigma if known else None).outliers[deep].mean() > 0.9


def test_outliers_are_replaced_by_the_weighted_harmonic_fit_to_the_rest(crossing):
    voxels = crossing(200, n_bad=5, gain=0.1)
    weights = np.random.default_rng(0).choice([0, 0.5, 1, 1.5], voxels.data.shape, p=[0.1, 0.3, 0.3, 0.3])
    original, result = voxels.data.copy(), run(voxels, weights=weights)
    np.testing.assert_array_equal(voxels.data, original)
    assert result.outliers.sum() > 100
    assert not result.outliers[weights == 0].any()
    basis = real_sh_descoteaux(4, *cart2sphere(*voxels.bvecs[1:].T)[1:], legacy=False)[0]
    rows = (array[:, 1:] for array in (voxels.data, weights, result.outliers, result.corrected))
    for signal, weight, rejected, corrected in zip(*rows, strict=True):
        root = np.sqrt(weight * ~rejected)
        fitted = basis @ np.linalg.lstsq(basis * root[:, None], signal * root)[0]
        np.testing.assert_allclose(corrected, np.where(rejected, np.maximum(fitted, 0), signal), atol=1e-3)
    np.testing.assert_allclose(result.orp, result.outliers.sum(axis=1) / 49, rtol=1e-6)


def test_threads_volume_order_and_scale_change_nothing(crossing):
    voxels, order = crossing(3000, n_bad=3), np.random.default_rng(0).permutation(65)
    expected = run(voxels, sigma=None, n_threads=1)
    np.testing.assert_array_equal(run(voxels, sigma=None, n_threads=3).corrected, expected.corrected)
    for scale in (1e-3, 1e6):
        result = homor(voxels.data[:, order] * scale, voxels.bvals[order], voxels.bvecs[order])
        np.testing.assert_array_equal(result.outliers, expected.outliers[:, order])


def test_odd_voxels_and_those_outside_the_mask_are_left_as_they_are(crossing):
    voxels = crossing(6, n_bad=2, gain=3)
    voxels.data[0], voxels.data[1], voxels.data[2, 10:] = 0, np.nan, np.inf
    voxels.data[3, 5] = np.nan
    with pytest.warns(DataWarning, match="3 voxels hold NaN"):
        result = run(voxels, mask=[1, 1, 1, 1, 0, 1])
    assert result.outliers.any(axis=1).tolist() == [False, False, False, True, False, True]
    np.testing.assert_array_equal(
        result.corrected[~result.outliers], voxels.data[~result.outliers].astype("f4")
    )


def test_each_shell_is_judged_alone_and_a_small_one_is_named(crossing):
    voxels = crossing(200, b=(1000.0, 3000.0), n_bad=4, gain=0.1)
    chosen = np.r_[:13, 65:129]
    with pytest.warns(DataWarning, match="b=1000 has 12. Those volumes were left as they are"):
        result = homor(voxels.data[:, chosen], voxels.bvals[chosen], voxels.bvecs[chosen], voxels.sigma)
    assert not result.outliers[:, :13].any()
    np.testing.assert_array_equal(result.outliers[:, 13:], run(voxels).outliers[:, 65:])


def test_too_few_directions(crossing):
    with pytest.raises(InputError, match="needs 20 directions in a shell, but the shell at b=3000 has 16"):
        run(crossing(5, directions=16))
    with pytest.raises(InputError, match="too many are repeated"):
        run(crossing(5, directions="six", n_b0=5))
    with pytest.warns(DataWarning, match="only gross outliers"):
        assert run(crossing(directions=20)).outliers.mean() < 0.015
