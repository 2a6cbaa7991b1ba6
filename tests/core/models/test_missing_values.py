import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from restore_nipype.core.models.tensor.missing_values import fill_missing


def test_filling_keeps_measurements_and_comes_near_the_truth(still_scan):
    gradients, data = still_scan.gradients, still_scan.data.copy()
    lost = (np.random.default_rng(0).random(data.shape) < 0.02) & still_scan.brain[..., None]
    lost[..., 0] = False
    data[lost] = np.nan
    assert fill_missing(data, gradients) == (lost.any(axis=-1).sum(), 0)
    assert_array_equal(data[~lost], still_scan.data[~lost])
    decay = np.exp(-gradients.bvals * (still_scan.tensor @ gradients.products().T))
    assert np.std((data - still_scan.s0[..., None] * decay)[lost]) < still_scan.sigma


def test_a_voxel_without_b0_or_enough_directions_is_emptied(still_scan):
    gradients = still_scan.gradients
    data = np.ones((3, 1, 1, 1)) * np.exp(-gradients.bvals * 1e-3)
    intact = data[2].copy()
    data[0, ..., gradients.is_b0], data[1, ..., 7:], data[2, ..., -1] = np.nan, np.inf, np.nan
    assert fill_missing(data, gradients) == (1, 2)
    assert not data[:2].any()
    assert_allclose(data[2], intact)
