"""Low b-values, several shells and bunched directions, through ``fit_tensor``."""

import numpy as np
import pytest

from restore_nipype import DataWarning, fit_tensor
from restore_nipype.core.simulation import protocol

pytestmark = pytest.mark.filterwarnings("error")
TENSOR = np.array([[9, 2, -1], [2, 7, 1.5], [-1, 1.5, 6.5]]) * 1e-4


def table(*shells):
    """Each shell is (b, count)."""
    bvecs = [protocol(count, n_b0=0).bvecs * bool(b) for b, count in shells]
    return np.repeat(*np.transpose(shells)).astype(float), np.vstack(bvecs)


def signal(bvals, bvecs, tensor=TENSOR, kurtosis=0.0):
    decay = bvals * np.einsum("vi,ij,vj->v", bvecs, tensor, bvecs)
    return np.tile(1000 * np.exp(kurtosis * decay**2 / 6 - decay), (3, 1))


@pytest.mark.parametrize(
    ("baseline", "options"),
    [
        ([(0, 1), (10, 3), (30, 3), (50, 6)], {}),
        ([(20, 2)], {}),
        ([(70, 1)], {}),
        ([(150, 3)], {}),
        ([(400, 2)], {"b0_threshold": 400}),
    ],
)
def test_a_low_b_is_fitted_at_that_b(baseline, options):
    bvals, bvecs = table(*baseline, (900, 15))
    data = signal(bvals, bvecs)
    fit = fit_tensor(data, bvals, bvecs, **options)
    np.testing.assert_allclose(fit.tensor[0], TENSOR[np.triu_indices(3)], atol=1e-9)
    np.testing.assert_allclose(fit.s0, 1000, rtol=1e-5)
    np.testing.assert_allclose(fit.predict(bvals, bvecs), data, rtol=1e-5)


@pytest.mark.parametrize("low", [[(1000, 12)], [(300, 6), (700, 6), (1505, 6)]])
def test_the_shells_where_a_tensor_holds_are_fitted_by_default(low):
    bvals, bvecs = table((0, 2), (3000, 20), *low, (2000, 20))
    data, chosen = signal(bvals, bvecs, kurtosis=0.8), bvals < 2000
    with pytest.warns(
        DataWarning, match=f"fitted to b-values up to {low[-1][0]} .*40, up to b=3000"
    ) as caught:
        fit = fit_tensor(data, bvals, bvecs, sigma=30)
    assert [warning.message.kind for warning in caught] == ["protocol"]
    np.testing.assert_array_equal(fit.fitted_volumes, np.flatnonzero(chosen))
    np.testing.assert_array_equal(
        fit.tensor, fit_tensor(data[:, chosen], bvals[chosen], bvecs[chosen], sigma=30).tensor
    )
    with pytest.warns(DataWarning, match="Set max_b to auto"):
        assert (fit_tensor(data, bvals, bvecs, sigma=30, max_b=0).md < 0.95 * fit.md).all()


@pytest.mark.parametrize("low", [(1000, 6), (150, 20)])
def test_all_are_fitted_if_those_do_not_suffice(low):
    bvals, bvecs = table((0, 2), low, (2500, 30))
    with pytest.warns(DataWarning, match="non-Gaussian at b=2500.* do not suffice"):
        assert len(fit_tensor(signal(bvals, bvecs), bvals, bvecs).fitted_volumes) == len(bvals)


def test_a_tensor_holds_to_a_higher_b_in_fixed_tissue():
    bvals, bvecs = table((0, 2), (1000, 12), (4000, 12), (12000, 12))
    with pytest.warns(DataWarning, match="fitted to b-values up to 4000"):
        fit_tensor(signal(bvals, bvecs, TENSOR / 4), bvals, bvecs)
    np.testing.assert_allclose(
        fit_tensor(signal(bvals, bvecs, TENSOR / 10), bvals, bvecs).md, 7.5e-5, rtol=1e-5
    )


def test_bunched_directions_are_warned_of_by_their_condition_number():
    bvals, bvecs = table((0, 1), (1000, 60))
    first = np.r_[0, np.argsort(-np.abs(bvecs[:, 0]))[:10]]
    x, y, z = bvecs[first[1:]].T
    condition = np.linalg.cond(np.c_[x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z])
    with pytest.warns(DataWarning, match=f"condition number is {condition:.1f}") as caught:
        fit_tensor(signal(bvals, bvecs)[:, first], bvals[first], bvecs[first])
    assert caught[0].message.kind == "data"
