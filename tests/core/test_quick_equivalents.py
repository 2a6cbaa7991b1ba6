"""What is written here for speed gives what NumPy and SciPy give, at awkward sizes too."""

import numpy as np
import pytest
from scipy import ndimage

from restore_nipype.core.acquisition.modulation import Lattice
from restore_nipype.core.acquisition.receive_field import POWERS, ReceiveField
from restore_nipype.core.lanes import WIDTH
from restore_nipype.core.registration import block_sums
from restore_nipype.core.registration.similarity import window_covariances
from restore_nipype.core.robust import median
from restore_nipype.core.spatial.linear import interpolated
from restore_nipype.core.spatial.lines import along_axis
from restore_nipype.core.spatial.neighbours import laplacian
from restore_nipype.core.spatial.reorientation import polar_factors, turn_back
from restore_nipype.core.spatial.tensors import rotated

SHAPES = [(5, 6, 7, 1), (1, 4, 9, 3), (3, 1, 2, 8), (4, 3, 1, 45), (1, 1, 1, 7)]


def draw(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def close(expected):
    return pytest.approx(np.asarray(expected), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("shape", [(1,), (2,), (9,), (6, 5), (7, 2, 3)])
def test_median(shape):
    values = draw(*shape).round(1)
    assert median(values) == close(np.median(values, 0))
    assert (values == draw(*shape).round(1)).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_interpolation_of_any_number_of_channels_up_to_the_last_voxel(shape):
    data, corner = draw(*shape), np.array(shape[:3]) - 1
    indices = np.vstack([corner / 2 + 3 * draw(700, 3), corner, 0 * corner])
    expected = [ndimage.map_coordinates(each.T, indices.T, order=1, mode="nearest") for each in data.T]
    assert close(expected) == interpolated(data, indices).T


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("axis", range(3))
def test_banded_products(shape, axis):
    image, matrix = draw(*shape), np.triu(np.tril(draw(8, shape[axis]), 1), -1)
    assert along_axis(matrix, image, axis) == close(
        np.moveaxis(np.tensordot(matrix, image, (1, axis)), 0, axis)
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_laplacian(shape):
    assert laplacian(draw(*shape[:3])) == close(ndimage.laplace(draw(*shape[:3]), mode="nearest"))


def test_tensors_are_turned_back():
    tensors, rotations = draw(11, 2, 6), polar_factors(draw(11, 3, 3))
    turned = rotated(tensors, rotations[:, None]).astype(np.float32, "C")
    turn_back(turned, rotations)
    assert turned == close(tensors)


def test_window_covariances():
    images, centres = draw(3, 6, 7, 8), np.argwhere(np.ones((3, 1, 5))) + 1
    weights = np.einsum("i,j,k->ijk", *[[1, 2, 1]] * 3).ravel()
    windows = [images[:, i - 1 : i + 2, j - 1 : j + 2, k - 1 : k + 2].reshape(3, -1) for i, j, k in centres]
    expected = [np.cov(each, aweights=weights, bias=True) for each in windows]
    assert np.moveaxis(window_covariances(images, centres), 2, 0) == close(expected)


@pytest.mark.parametrize("count", [1, 7])
def test_derivatives_of_blocks(count):
    (values, guide), slopes, lines = draw(2, 5, 8, count), draw(5, 8, 3, count), draw(3, 5, WIDTH)
    gain, offset, weight = lines[:, :, None, :count]
    gradient, curvature = block_sums.derivatives(values, guide, slopes, lines)
    assert gradient == close(np.einsum("bvc,bvac->ba", weight * (values - gain * guide - offset), slopes))
    assert curvature == close(np.einsum("bc,bvic,bvjc->bij", (weight * gain)[:, 0], slopes, slopes))


def test_the_receive_field_is_its_polynomial():
    field, points = ReceiveField(np.eye(4)[:3], draw(len(POWERS))), draw(2, 4, 13) / 5
    monomials = (points[:, :3] ** POWERS[:, None, :, None]).prod(2)
    assert field.terms(np.eye(4), points) == close(monomials)
    assert field.log_sensitivity(np.eye(4), points) == close(np.tensordot(field.coefficients, monomials, 1))


def test_a_lattice_interpolates_linearly_and_pools_by_the_same_weights():
    shape, scales = (2, 21, 11), np.exp(draw(2, 17 * 17) / 5)
    lattice, (first, second) = Lattice(shape, (1, 1, 1)), draw(2, *shape)
    smooth = ndimage.zoom(scales.reshape(2, 17, 17), (1, 21 / 17, 11 / 17), order=1)
    assert np.array(lattice.divided(first, scales)) == close([first / smooth, smooth**2])
    numbers, (weights, further) = (5 * draw(*shape)).astype(np.int32).clip(-1, 5), draw(2, 6)
    pooled = lattice.pool_weighted((first, second), numbers, weights, further)
    expected = weights[numbers] * (numbers >= 0) * np.array([first, second, further[numbers]])
    assert (pooled * scales).sum(2) == close((expected * smooth).sum((2, 3)))
