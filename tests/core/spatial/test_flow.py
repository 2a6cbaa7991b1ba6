"""Flows of velocity fields, against SciPy."""

import numpy as np
import pytest
from scipy import linalg, ndimage

from restore_nipype.core.spatial.flow import Flow, exponential, least_jacobians
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.linear import interpolated
from restore_nipype.core.spatial.reorientation import polar_factors
from restore_nipype.core.spatial.transform import Affine

GRID = Grid.centred((18, 20, 16), np.array([-2.0, 2.5, 3.0]), "study")


def test_interpolation_is_scipys_beyond_the_edge_too():
    rng = np.random.default_rng(0)
    data, indices = rng.normal(size=(5, 1, 7, 2)), rng.uniform(-3, 9, (500, 3))
    expected = [ndimage.map_coordinates(data[..., c], indices.T, order=1, mode="nearest") for c in range(2)]
    assert pytest.approx(np.array(expected), abs=1e-5) == interpolated(data, indices).T
    assert np.isfinite(interpolated(data, np.array([[np.nan, np.inf, -np.inf]]))).all()


def test_a_linear_velocity_flows_as_its_matrix_exponential():
    generator, points = np.array([[0.05, -0.2, 0], [0.2, 0, 0.1], [0, -0.1, -0.05]]), GRID.points()
    found = exponential(Image((points @ generator.T).reshape(*GRID.shape, 3), GRID)).data.reshape(-1, 3)
    inner = np.linalg.norm(points, axis=1) < 14
    assert (points + found)[inner] == pytest.approx(points[inner] @ linalg.expm(generator).T, abs=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_flow_is_inverted_and_does_not_fold_where_its_velocity_would(seed):
    rng = np.random.default_rng(seed)
    velocity = ndimage.gaussian_filter(rng.normal(size=(*GRID.shape, 3)), 3, axes=(0, 1, 2), mode="wrap")
    while least_jacobians(Image(velocity, GRID)).min() > 0:
        velocity *= 1.1
    flow = Flow(Image(velocity, GRID), Affine(np.diag([1.3, 1.2, 1.1, 1]) + np.eye(4, k=3), "study", "dwi"))
    assert least_jacobians(flow.displacements).min() > 0
    points = rng.uniform(-15, 15, (300, 3))
    assert np.linalg.norm(flow.inverse(flow(points)) - points, axis=1).max() < 0.05
    slopes = np.stack([flow(points + step) - flow(points - step) for step in 2 * np.eye(3)], -1) / 4
    assert np.abs(flow.jacobian(points) - slopes).mean() < 0.01


def test_polar_factors_are_scipys_even_of_mirrored_and_singular_matrices():
    matrices = np.random.default_rng(0).normal(size=(50, 3, 3))
    assert polar_factors(matrices) == pytest.approx(
        np.array([linalg.polar(each)[0] for each in matrices]), abs=1e-5
    )
    (flat,) = polar_factors(np.diag([1.0, 1, 0])[None])
    assert flat @ flat.T == pytest.approx(np.eye(3))
