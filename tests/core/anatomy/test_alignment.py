"""A scan on its anatomical image, against the simulator's own field and pose."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from restore_nipype.core.anatomy.alignment import align
from restore_nipype.core.simulation import Scenario, anatomical_image, protocol, simulate
from restore_nipype.core.simulation.physics import off_resonance
from restore_nipype.core.simulation.scanner import grid_points
from restore_nipype.core.spatial.grid import Grid, Image

DISTORTED = Scenario(shape=(34, 40, 34), voxel_sizes=(5.0,) * 3, gradients=protocol(6), readout_time=0.04)
MM = DISTORTED.voxel_sizes[0]
POINTS = grid_points(DISTORTED.shape, DISTORTED.voxel_sizes)


def scanned(scenario):
    scan, is_b0 = simulate(scenario), scenario.gradients.is_b0
    means = np.stack([scan.data[..., kind].mean(-1) for kind in (is_b0, ~is_b0)], -1)
    return Image(means, Grid.centred(scenario.shape, np.array(scenario.voxel_sizes))), scan.brain


def anatomy(contrast="T2w", pose=None, scenario=DISTORTED):
    data, grid = anatomical_image(scenario, contrast, pose)
    return Image(data, Grid.centred(grid.shape, grid.voxel_sizes, "anatomical"))


@pytest.fixture(scope="module")
def distorted():
    return scanned(DISTORTED)


@pytest.fixture(scope="module")
def undistorted():
    return scanned(replace(DISTORTED, readout_time=0.0))


@pytest.mark.parametrize(("contrast", "turn"), [("T2w", (30, -20, 27)), ("T1w", (0, 0, -45))])
def test_the_pose_the_axis_and_the_field_are_found_after_a_turn_of_45_degrees(distorted, contrast, turn):
    pose = np.eye(4)
    pose[:3] = np.c_[Rotation.from_rotvec(turn, degrees=True).as_matrix(), (9, -6, 5)]
    found, brain = align(*distorted, anatomy(contrast, pose), (2, 1)), distorted[1]
    assert found.is_distorted
    assert found.axis == DISTORTED.phase_axis
    true = (off_resonance(DISTORTED, POINTS) * DISTORTED.readout_time)[brain]
    assert (found.warped.voxels[brain] - true).std() < true.std() / 2
    landed = found.warped.to_anatomy(POINTS[brain] + [0, true.mean() * MM, 0]) @ pose[:3, :3].T + pose[:3, 3]
    assert np.linalg.norm(landed - POINTS[brain], axis=1).mean() < MM / 5


def test_an_undistorted_scan_gets_a_pose_and_no_field(undistorted):
    scan, brain = undistorted
    found = align(scan, brain, anatomy("T1w"), (1,))
    assert found.is_same_head
    assert not found.is_distorted
    assert np.linalg.norm(found.rigid.to_anatomy(POINTS[brain]) - POINTS[brain], axis=1).mean() < MM / 10


def test_another_head_gives_no_field(distorted):
    data, grid = anatomy()
    rng, places = np.random.default_rng(0), np.indices(data.shape, float)
    warp = ndimage.gaussian_filter(rng.normal(size=places.shape), (0, 5, 5, 5))
    other = ndimage.map_coordinates(data[::-1], places + 2 * warp / warp.std(), order=1)
    assert not align(*distorted, Image(other, grid), (1,)).is_distorted


def grown(image, size):
    return image._replace(grid=replace(image.grid, affine=np.diag([size, size, size, 1]) @ image.grid.affine))


@pytest.mark.parametrize("size", [0.95, 1.06])
def test_the_image_of_another_visit_has_its_size_measured_and_is_not_used(distorted, size):
    found = align(*distorted, grown(anatomy(), size), (1,))
    assert found.size == pytest.approx(size, abs=0.01)  # a seventh of a voxel at the brain's surface
    assert (found.shares_detail, found.is_same_head, found.is_distorted) == (True, False, False)


def test_slight_growth_does_not_enter_the_field(distorted):
    same, larger = (align(*distorted, grown(anatomy(), size), (1,)) for size in (1, 1.015))
    feigned = 0.015 * np.nonzero(distorted[1])[1].std()
    assert (larger.warped.voxels - same.warped.voxels)[distorted[1]].std() < feigned / 2
    turn = larger.warped.to_anatomy.matrix[:3, :3]
    assert turn @ turn.T == pytest.approx(np.eye(3), abs=1e-5)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda image: grown(image, 1.02),
        lambda image: image._replace(
            data=image.data * (np.indices(image.data.shape)[2] > 0.4 * image.data.shape[2])
        ),
        lambda image: image._replace(data=ndimage.gaussian_filter(image.data, 7 / image.grid.voxel_sizes)),
        lambda image: image._replace(data=np.random.default_rng(0).random(image.data.shape, np.float32)),
        lambda image: image._replace(data=np.float32(image.data == image.data.max())),
    ],
    ids=["grown", "half blanked", "blurred", "noise", "one voxel"],
)
def test_no_unsuitable_image_distorts_an_undistorted_scan(undistorted, spoil):
    assert not align(*undistorted, spoil(anatomy()), (1,)).is_distorted


def test_a_slab_gives_no_field(distorted):
    data, grid = anatomy()
    found = align(*distorted, Image(data[..., :40], replace(grid, shape=(*grid.shape[:2], 40))), (1,))
    assert found.coverage < 0.7
    assert found.warped is None
