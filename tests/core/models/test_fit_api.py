"""The forms that ``fit_tensor`` takes, what it refuses, and what cannot change its results."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from restore_nipype import DataWarning, InputError, fit_tensor, homor
from restore_nipype.core.fit.options import METHODS, Status
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.models.tensor.uncertainty import ERROR_BARS
from restore_nipype.core.spatial.tensors import from_matrix, to_matrix

MAPS = (
    "tensor",
    "s0",
    "fa",
    "md",
    "evals",
    "v1",
    "mode",
    "colorfa",
    "chi2",
    "nmsr",
    "orp",
    "kept",
    "status",
    *ERROR_BARS,
)


@pytest.fixture
def image(draw):
    voxels = draw(14 * 13 * 12, n_bad=2, directions=32, n_b0=3)
    return voxels.with_data(voxels.data.reshape(14, 13, 12, -1).astype(np.float32))


def assert_nearly_all_agree(tensor, expected):
    """Rounding may tip a point at the threshold, in a voxel or two."""
    assert (np.abs(tensor - expected).max(axis=-1) < 1e-7).mean() > 0.998


@pytest.mark.parametrize("method", METHODS)
def test_threads_and_memory_layout_change_nothing(image, method):
    one, other = image.fit(method, sigma=None, n_threads=1), image.fit(method, sigma=None, n_threads=3)
    for name in (*MAPS, "outliers", "sigma"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
    fortran = image.with_data(np.asfortranarray(image.data)).fit(method, sigma=one.sigma)
    np.testing.assert_array_equal(fortran.tensor, one.tensor)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-3, 1e6])
def test_volume_order_and_intensity_scale_change_nothing(image, method, scale):
    order = np.random.default_rng(int(scale)).permutation(35)
    changed = replace(
        image, data=image.data[..., order] * scale, bvals=image.bvals[order], bvecs=image.bvecs[order]
    )
    fit, expected = changed.fit(method, sigma=None), image.fit(method, sigma=None)
    assert_nearly_all_agree(fit.tensor, expected.tensor)
    np.testing.assert_allclose(fit.sigma, expected.sigma * scale, rtol=1e-3)
    assert (fit.outliers != expected.outliers[..., order]).sum() <= 2


@pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")
def test_storage_order_changes_nothing_even_where_constraints_act(draw):
    voxels = draw(14 * 13 * 12, n_bad=3, directions=12, n_b0=2)
    voxels = voxels.with_data(voxels.data.reshape(14, 13, 12, -1))
    turn = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    stored = replace(voxels, data=voxels.data.swapaxes(0, 1)[::-1], bvecs=voxels.bvecs @ turn.T)
    fit, expected = stored.fit(sigma=15), voxels.fit(sigma=15)
    assert (expected.status & int(Status.CONSTRAINED)).any()
    assert_nearly_all_agree(
        from_matrix(turn.T @ to_matrix(fit.tensor[::-1].swapaxes(0, 1)) @ turn), expected.tensor
    )


@pytest.mark.parametrize("shape", [(), (1,), (6,), (3, 2), (3, 2, 1), (1, 1, 1), (1, 3, 1, 2)])
@pytest.mark.parametrize("sigma", [None, 40])
def test_any_number_of_axes(draw, shape, sigma):
    voxels = draw(int(np.prod(shape)), n_bad=1)
    shaped = voxels.with_data(voxels.data.reshape(*shape, 35))
    fit = shaped.fit(sigma=sigma)
    assert [np.shape(fit.fa), np.shape(fit.orp), fit.evals.shape] == [shape, shape, (*shape, 3)]
    assert fit.outliers.shape == fit.predict(voxels.bvals, voxels.bvecs).shape == (*shape, 35)
    np.testing.assert_allclose(np.ravel(fit.fa), voxels.fit(sigma=sigma).fa, atol=1e-3)
    assert homor(shaped.data, voxels.bvals, voxels.bvecs, sigma).corrected.shape == (*shape, 35)


def test_types_masks_and_forms_of_sigma(image):
    image = image.with_data(image.data.round())
    expected, mask = image.fit(), np.random.default_rng(0).random((14, 13, 12)) < 0.5
    for dtype in (np.int16, ">u2", float):
        np.testing.assert_array_equal(image.with_data(image.data.astype(dtype)).fit().tensor, expected.tensor)
    for shape in (mask.shape, image.data.shape):
        np.testing.assert_array_equal(image.fit(sigma=np.full(shape, 40)).tensor, expected.tensor)
    for form in (mask, mask * 255, np.where(mask, 0.9, 0.1), np.where(mask, 1, np.nan)[..., None]):
        fit = image.fit(mask=form, b0_kappa=0)
        np.testing.assert_array_equal(fit.fa, image.fit(b0_kappa=0).fa * mask)
        np.testing.assert_array_equal(fit.status == Status.NOT_FITTED, ~mask)


@pytest.mark.filterwarnings("ignore::restore_nipype.DataWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options",
    [
        {"sigma": None},
        {"scale": "mad"},
        {"b0_kappa": 0, "max_condition_ratio": 0},
        {"positive_definite": True},
    ],
)
def test_no_voxel_aborts_a_run_or_disturbs_another(draw, method, options):
    rng, voxels = np.random.default_rng(7), draw(3000, directions=15, n_b0=2)
    clean = voxels.fit(method, **options)
    oddities = rng.choice([np.nan, np.inf, -np.inf, 0, -50, 1e-30, 1, 1e9], (600, 17))
    voxels.data[:600] = np.where(rng.random((600, 17)) < rng.random((600, 1)), oddities, voxels.data[:600])
    voxels.data[:4] = np.array([0, -1, np.nan, 500])[:, None]
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        fit = voxels.fit(method, **options)
        assert all(np.isfinite(getattr(fit, name)).all() for name in MAPS)
    assert (fit.status[:3] == Status.NOT_FITTED).all()
    assert 0 <= fit.fa.min() <= fit.fa.max() <= 1
    assert fit.md[3] < 2e-6
    assert fit.evals.max() <= 9e-3
    if "sigma" not in options:  # an estimate pools all voxels
        assert np.isclose(fit.fa[600:], clean.fa[600:], atol=1e-4).mean() > 0.99


def test_missing_values_are_left_out_with_a_warning(draw):
    voxels = draw(50)
    known = np.ones((50, 35), bool)
    known[:10, 7] = False
    with pytest.warns(DataWarning, match="10 voxels hold NaN or infinite values"):
        fit = voxels.with_data(np.where(known, voxels.data, np.nan)).fit()
    np.testing.assert_array_equal(fit.tensor, voxels.fit(weights=known).tensor)


@pytest.mark.parametrize(("kind", "message"), [("empty", "no voxel is above zero"), ("trace", "trace image")])
def test_empty_and_trace_volumes_are_left_out_as_the_reader_leaves_them(draw, kind, message):
    voxels = draw(50, n_bad=2)
    extra = np.zeros(50) if kind == "empty" else voxels.data[:, 5:].mean(axis=1)
    data, bvals = np.insert(voxels.data, 9, extra, axis=1), np.insert(voxels.bvals, 9, 1000)
    bvecs = np.insert(voxels.bvecs, 9, [kind == "empty", 0, 0], axis=0)
    for function in (fit_tensor, homor):
        with pytest.warns(DataWarning, match=f"Left out volume 9 .*{message}"):
            outliers = function(data, bvals, bvecs, sigma=40).outliers
        expected = function(voxels.data, voxels.bvals, voxels.bvecs, sigma=40).outliers
        np.testing.assert_array_equal(outliers, np.insert(expected, 9, False, axis=1))


@pytest.mark.parametrize("sigma", [None, 40])
def test_six_directions_are_fitted_without_rejection(draw, sigma):
    voxels = draw(50, "isotropic", directions="six", n_b0=1)
    with pytest.warns(DataWarning, match="Six directions leave no residuals"):
        fit = voxels.fit(sigma=sigma, rician=False)
    np.testing.assert_allclose(fit.predict(voxels.bvals, voxels.bvecs), voxels.data, rtol=1e-5)
    assert (fit.status == Status.UNCHECKED).all()


def test_noise_free_data_with_dropouts_in_a_stripped_image(draw):
    voxels = draw(600, snr=np.inf, n_bad=2)
    voxels.data[200:] = 0
    fit = voxels.fit(sigma=None)
    np.testing.assert_array_equal(fit.outliers[:200], voxels.bad[:200])
    np.testing.assert_allclose(fit.md[:200], 7e-4, rtol=1e-5)


def test_max_b_leaves_out_higher_shells_and_the_warning_about_them(draw):
    voxels = draw(50, b=(1005.0, 3000.0))
    with pytest.warns(DataWarning, match="non-Gaussian at b=3000 .* Set max_b"):
        voxels.fit(max_b=0)
    low = replace(voxels, data=voxels.data[:, :35], bvals=voxels.bvals[:35], bvecs=voxels.bvecs[:35])
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(voxels.fit(max_b=1000).tensor, low.fit().tensor)


def test_common_rejection_is_reported_with_its_cause(draw):
    voxels = draw(300)
    with pytest.warns(DataWarning, match=r"too low a sigma: it is 4, but the residuals show (39|40|41)"):
        voxels.fit(sigma=4)
    voxels.data[:, [6, 11, 20, 27]] *= 0.1
    with pytest.warns(DataWarning, match="in volumes 6, 11, 20, 27"):
        voxels.fit()
    with pytest.warns(DataWarning, match="uncorrected motion"):
        draw(300, n_bad=5, gain=0.1).fit()


def test_a_sigma_map_with_holes_is_reported(draw):
    with pytest.warns(DataWarning, match="Sigma is zero or not finite in 2 voxels"):
        fit = draw(4, n_bad=1, gain=0.1).fit(sigma=[40, 0, np.nan, 40])
    assert fit.outliers.any(axis=1).tolist() == [True, False, False, True]
    assert fit.status.tolist() == [0, Status.UNCHECKED, Status.UNCHECKED, 0]


@pytest.mark.parametrize("function", [fit_tensor, homor])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": np.ones((4, 34))}, "35 b-values, but .* has 34 volumes"),
        ({"data": "dwi.nii.gz"}, "not a file or an image"),
        ({"data": np.ones((4, 35), complex)}, "real numbers"),
        ({"data": np.ones((0, 35))}, "Give some voxels"),
        ({"data": np.zeros((4, 35))}, "no voxel is above zero"),
        ({"data": np.ones((4, 35)) * (np.arange(35) > 4)}, "without its empty volumes .* no b=0"),
        ({"bvals": np.full(35, 1000), "bvecs": np.ones((35, 3))}, "no b=0 volume"),
        ({"bvecs": np.tile([1, 0, 0], (35, 1))}, "six independent directions"),
        ({"mask": np.ones(5)}, "mask has shape"),
        ({"mask": np.zeros(4)}, "mask is empty"),
        ({"sigma": 0}, "positive number"),
        ({"sigma": np.nan}, "positive number"),
        ({"sigma": np.ones(35)}, "sigma has shape"),
        ({"sigma": [1, 1, -1, np.nan]}, "negative"),
        ({"weights": np.ones(4)}, "weights have shape"),
        ({"weights": np.full((4, 35), np.nan)}, "not finite"),
        ({"threshold": 0}, "threshold is 0"),
        ({"n_threads": 0}, "n_threads is 0"),
    ],
)
def test_bad_arguments_are_refused(draw, function, change, message):
    voxels = draw(4)
    with pytest.raises(InputError, match=message):
        function(**{"data": voxels.data, "bvals": voxels.bvals, "bvecs": voxels.bvecs} | change)


@pytest.mark.parametrize(
    "option",
    [
        {"method": "RESTOR"},
        {"scale": "sd"},
        {"max_b": 500},
        {"max_b": "all"},
        {"b0_threshold": -1},
        {"positive_definite": "yes"},
        {"b0_kappa": 0.5},
        {"min_balance": -1},
        {"max_chi2": "3"},
    ],
)
def test_bad_options_are_named(draw, option):
    with pytest.raises(InputError, match=next(iter(option))):
        draw(4).fit(**option)


def test_maps_match_numpy_and_dipy():
    from dipy.reconst import dti

    rng = np.random.default_rng(0)
    evals = np.sort(rng.uniform(1e-4, 3e-3, (500, 3)))[:, ::-1]
    evals[:50, 2] = evals[:50, 1]
    axes = Rotation.random(500, 0).as_matrix()
    axes[-20:] = np.eye(3)[:, [2, 0, 1]]
    matrices = axes * evals[:, None] @ axes.swapaxes(1, 2)
    maps = TensorMaps(from_matrix(matrices))
    np.testing.assert_allclose(maps.evals, evals, rtol=1e-6)
    np.testing.assert_allclose(np.abs((maps.v1 * axes[..., 0]).sum(axis=1)), 1, rtol=1e-6)
    np.testing.assert_allclose(maps.mode, dti.mode(matrices), atol=1e-5)
    np.testing.assert_allclose(maps.colorfa, dti.color_fa(dti.fractional_anisotropy(evals), axes), atol=1e-6)
    for name, peer in (("md", "mean"), ("ad", "axial"), ("rd", "radial")):
        np.testing.assert_allclose(getattr(maps, name), getattr(dti, f"{peer}_diffusivity")(evals), rtol=1e-6)
    sphere = TensorMaps(np.array([1e-3, 0, 0, 1e-3, 0, 1e-3]))
    assert (sphere.fa, sphere.mode) == pytest.approx((0, 0), abs=1e-9)
