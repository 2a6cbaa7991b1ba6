"""Labels that are spoilt in known ways, and sound ones."""

import re
from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from restore_nipype.core.population import label_checks as checks
from restore_nipype.core.population.region_names import is_fluid, is_tissue, side_of
from restore_nipype.core.spatial.grid import Grid, Image

GRID = Grid.centred((48, 56, 44), np.array([-2.0, 2, 2]))
NAMES = {1: "lateral ventricle"}


def atlas(seed):
    """Return an oval of 30 cells, each of its own brightness, and their labels."""
    rng, points = np.random.default_rng(seed), GRID.points()
    cells = np.linalg.norm(points[:, None] - rng.uniform(-30, 30, (30, 3)), axis=2).argmin(1) + 1
    labels = (cells * (np.linalg.norm(points / (38, 46, 34), axis=1) < 1)).reshape(GRID.shape)
    image = np.r_[0, rng.uniform(300, 1000, 30)][labels] + rng.normal(0, 20, GRID.shape) * (labels > 0)
    return Image(labels, GRID), Image(ndimage.gaussian_filter(image, 0.5).astype("f4"), GRID)


def moved(labels, linear=(1, 1, 1), shift=(0, 0, 0)):
    linear = np.diag(linear) if np.ndim(linear) == 1 else linear
    return labels._replace(grid=replace(GRID, affine=from_matvec(linear, shift) @ GRID.affine))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"shift": (0, 5, 0)}, r"shifted by (4\.[7-9]|5\.[0-3]) mm"),
        ({"linear": (-1, 1, 1)}, "mirrored left to right"),
        ({"linear": (1, 1, -1)}, "mirrored top to bottom"),
        ({"linear": (1.12,) * 3}, "at (88|89|90|91)% of their size"),
        ({"linear": Rotation.from_euler("z", 12, degrees=True).as_matrix()}, "do not follow"),
        ({"shift": (60, 0, 0)}, "outside the brain"),
    ],
)
def test_labels_that_are_out_of_place_are_said_to_be_and_how(change, words):
    labels, image = atlas(0)
    assert re.search(words, checks.misplaced(moved(labels, **change), image, NAMES))


@pytest.mark.parametrize("seed", range(2))
def test_sound_labels_pass_on_any_grid_and_need_follow_no_edge(seed):
    labels, image = atlas(seed)
    coarse = Image(labels.data[::2, ::2, ::2], Grid((24, 28, 22), GRID.affine @ np.diag([2, 2, 2, 1])))
    centres = np.random.default_rng(seed).uniform(-22, 22, (12, 3))
    distances = np.linalg.norm(GRID.points()[:, None] - centres, axis=2)
    spheres = Image(((distances.argmin(1) + 1) * (distances.min(1) < 6)).reshape(GRID.shape), GRID)
    for each, names in ((labels, NAMES), (coarse, NAMES), (spheres, {})):
        assert not checks.misplaced(each, image, names)
        assert not checks.interpolated(each)


@pytest.mark.parametrize(("order", "shift"), [(1, (0.3, 0.4, 0.2)), (1, (0.5, 0, 0)), (3, (0.3, 0.4, 0.2))])
def test_labels_that_were_interpolated_and_rounded_are_found(order, shift):
    blurred = ndimage.shift(atlas(0)[0].data.astype(float), shift, order=order).round().clip(0).astype(int)
    assert "nearest neighbour" in checks.interpolated(Image(blurred, GRID))


def test_sides_are_judged_in_a_turned_head_and_for_single_regions():
    x, y, _ = GRID.points().T.reshape(3, *GRID.shape)
    labels = Image((1 + (x > 0) + 2 * np.digitize(y, (-15, 15))) * (atlas(0)[0].data > 0), GRID)
    names = dict(enumerate((f"{part}_{side}" for part in ("Back", "Middle", "Front") for side in "LR"), 1))
    turned = moved(labels, Rotation.from_euler("z", 35, degrees=True).as_matrix())
    assert not checks.sides_exchanged(turned, names)
    assert "6 of the 6" in (cause := checks.sides_exchanged(moved(labels, (-1, 1, 1)), names))
    assert "mirrored" in cause
    assert "Correct their names" in checks.sides_exchanged(turned, names | {3: "Middle_R", 4: "Middle_L"})
    assert checks.on_wrong_side(labels, {3: "right insula", 1: "left cuneus"}) == ["right insula"]
    assert not checks.on_wrong_side(labels._replace(data=labels.data * (x < 0)), names)


@pytest.mark.parametrize(
    "pair",
    [
        ("Left-Thalamus", "Right-Thalamus"),
        ("ctx-lh-insula", "ctx-rh-insula"),
        ("7Networks_LH_Vis_1", "7Networks_RH_Vis_1"),
        ("Hippocampus left", "Hippocampus right"),
        ("L_V1_ROI", "R_V1_ROI"),
        ("Tapetum (L)", "Tapetum (R)"),
        ("SFG_L_7_1", "SFG_R_7_1"),
        ("LeftAmygdala", "RightAmygdala"),
    ],
)
def test_a_side_is_read_from_a_name(pair):
    (left, rest), (right, other) = map(side_of, pair)
    assert (left, right, rest) == (-1, 1, other)


def test_other_words_name_no_side_and_no_fluid():
    assert not any(side_of(name)[0] for name in ("cleft", "Bright spot", "Lingual", "left and right pons"))
    assert all(map(is_fluid, ("Left-Inf-Lat-Vent", "3rd ventricle", "eCSF", "Cavum septum pellucidum")))
    assert not any(map(is_fluid, ("VentralDC", "periventricular white matter", "Subventricular zone")))
    assert is_tissue("Frontal lobe left WM")


def test_an_atlas_must_suit_the_size_of_one_scan():
    assert "1300 ml" in checks.of_another_age(1300, [180, 400])
    assert checks.of_another_age(400, [1300])
    assert not checks.of_another_age(400, [120, 380])


def test_a_template_with_far_wider_ventricles_than_the_atlas_is_told_of():
    usual = np.repeat([0, 1, 2], [50, 5, 95])
    assert "3.0 times" in checks.ventricles_outgrown(usual, np.repeat([1, 2], [30, 170]), NAMES)
    assert not checks.ventricles_outgrown(usual, np.repeat([1, 2], [14, 186]), NAMES)


def test_labels_may_go_beyond_a_slab_but_not_all_around_a_brain():
    radii, height = np.linalg.norm(GRID.points(), axis=1).reshape(GRID.shape), np.indices(GRID.shape)[2]
    assert checks.overflows(radii < 42, radii < 25)
    assert not checks.overflows(radii < 27, radii < 25)
    assert not checks.overflows(radii < 27, (radii < 25) & (abs(height - 22) < 4))
