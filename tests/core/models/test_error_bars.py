"""The error bars against Monte Carlo: the scatter of many noisy draws of one voxel."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from restore_nipype.core.fit.options import METHODS
from restore_nipype.core.models.tensor.metrics import decompose
from restore_nipype.core.models.tensor.uncertainty import ERROR_BARS, error_bars
from restore_nipype.core.spatial.tensors import from_matrix

pytestmark = pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")
AXES = Rotation.random(random_state=3).as_matrix()
TRACT, SHEET, LOOSE = [15, 4, 3], [12, 8.5, 2], [10, 6.5, 5.5]


def tensor(eigenvalues):
    return AXES * eigenvalues @ AXES.T * 1e-4


def angles(fit):
    return np.degrees(np.arccos(np.minimum(np.abs(fit.v1 @ AXES[:, 0]), 1)))


def assert_true_to_the_scatter(fit, tolerance=0.08):
    for name in ("fa", "md", "ad", "rd"):
        assert np.median(getattr(fit, f"{name}_sd")) == pytest.approx(
            getattr(fit, name).std(), rel=tolerance
        ), name
    assert np.median(fit.cone) == pytest.approx(np.percentile(angles(fit), 95), rel=tolerance)
    assert 0.92 < np.mean(angles(fit) < fit.cone) < 0.97


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("eigenvalues", [TRACT, SHEET, LOOSE])
def test_every_method_and_shape(draw, method, eigenvalues):
    assert_true_to_the_scatter(draw(4000, [tensor(eigenvalues)], snr=30).fit(method))


@pytest.mark.parametrize(
    "protocol", [{"directions": 12, "n_b0": 1}, {"b": (400.0, 1200.0)}, {"directions": "six", "n_b0": 1}]
)
def test_other_protocols(draw, protocol):
    assert_true_to_the_scatter(draw(4000, [tensor(TRACT)], snr=40, **protocol).fit())


def test_weights_and_sigmas_of_each_value_count(draw):
    voxels, rng = draw(4000, [tensor(TRACT)]), np.random.default_rng(1)
    sigma, weights = (np.tile(rng.uniform(*span, 35), (4000, 1)) for span in [(10, 40), (0.5, 6)])
    noisy = voxels.with_data(rng.normal(voxels.clean, sigma / np.sqrt(weights)))
    assert_true_to_the_scatter(noisy.fit(sigma=sigma, weights=weights))


@pytest.mark.parametrize("how", ["rejected", "imputed"])
def test_lost_directions_widen_them(draw, how):
    voxels = draw(4000, [tensor(LOOSE)], snr=50, n_b0=10)
    whole, lost = voxels.fit(), np.argsort(-np.abs(voxels.bvecs @ (AXES[:, 0] + AXES[:, 1])))[:8:2]
    weights = np.ones_like(voxels.data)
    (voxels.data if how == "rejected" else weights)[:, lost] *= 0.1 * (how == "rejected")
    fit = voxels.fit("irestore", weights=weights)
    assert_true_to_the_scatter(fit)
    assert np.median(fit.cone / whole.cone) > 1.08


def test_where_fa_is_under_three_deviations_they_are_no_guide(draw):
    sphere = draw(4000, "isotropic").fit()
    assert np.mean(sphere.fa < 3 * sphere.fa_sd) > 0.85
    assert np.mean(sphere.fa < 1.96 * sphere.fa_sd) < 0.6
    assert np.median(sphere.cone) > 45
    assert np.median(sphere.md_sd) == pytest.approx(sphere.md.std(), rel=0.05)


def test_they_are_zero_where_unknown_or_unfitted(draw):
    fit = draw(4, n_bad=0).fit(sigma=[40, 0, 40, 40], mask=[1, 1, 0, 1])
    assert all((getattr(fit, name) > 0).tolist() == [True, False, False, True] for name in ERROR_BARS)


@pytest.mark.parametrize("stretch", [0, 0.3, 0.7, 1])
def test_any_covariance_can_be_propagated(stretch):
    """A small error that tilts the axis one way, and by a share ``stretch`` of that the other way."""
    causes = [np.outer(AXES[:, 0], AXES[:, k]) * size for k, size in [(0, 1), (1, 1), (2, stretch)]]
    causes = 1e-5 * from_matrix(np.array([cause + cause.T for cause in causes]))
    true = from_matrix(tensor([15, 4, 4]))
    values, vectors = decompose(true + np.random.default_rng(0).normal(size=(100_000, 3)) @ causes)
    bars = error_bars(*decompose(true[None]), (causes.T @ causes)[None])
    tilts = np.degrees(np.arccos(np.minimum(np.abs(vectors[:, 0] @ AXES[:, 0]), 1)))
    assert bars["cone"][0] == pytest.approx(np.percentile(tilts, 95), rel=0.01)
    assert bars["ad_sd"][0] == pytest.approx(values[:, 0].std(), rel=0.01)
