"""The noise that resampling passes to a tensor, which regions' means must know."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from restore_nipype.core.population.unbiased import MODEL_NOISE


@pytest.mark.parametrize("slice_motion", [(0, 0), (0.6, 1)])
def test_the_signal_model_gives_the_tensor_a_part_of_the_noise_back(case, slice_motion):
    made = case(volume_motion=(2, 2), slice_motion=slice_motion)
    noise = np.random.default_rng(0).normal(size=made.scan.data.shape).astype(np.float32)
    before, weights = made.resampled(made.truth)
    after, _ = replace(made, scan=replace(made.scan, data=made.scan.data + noise)).resampled(made.truth)
    inner, table = ndimage.binary_erosion(made.brain) & (weights > 0).all(0), made.scan.gradients
    passed = ((after - before) * np.sqrt(weights))[~table.is_b0][:, inner]
    basis = np.linalg.qr(table.products()[~table.is_b0], "complete")[0]
    in_tensor, in_residuals = (np.mean(each**2) for each in np.split(basis.T @ passed, [6]))
    assert in_residuals == pytest.approx(1, abs=0.04)
    assert in_tensor / in_residuals == pytest.approx(weights[:, inner].mean() ** MODEL_NOISE, abs=0.04)
