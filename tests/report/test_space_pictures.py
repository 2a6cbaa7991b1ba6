from io import BytesIO

import numpy as np
import pytest
from PIL import Image as Picture

from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.report.space_pictures import SIDE, label_colours, labels_picture


@pytest.mark.parametrize("step", [2, -2])
def test_a_label_on_the_heads_left_is_drawn_left_and_in_the_keys_colour(step):
    tensor, labels = np.zeros((20, 20, 20, 6)), np.zeros((20, 20, 20), np.int16)
    tensor[2:18, 2:18, 2:18] = [1.5e-3, 0, 0, 5e-4, 0, 5e-4]
    labels[2:10, 2:18, 2:18], labels[10:18, 2:18, 2:18] = (2001, 17)[:: step // 2]
    grid = Grid(labels.shape, np.diag([step, 2, 2, 1.0]))
    pixels = np.asarray(Picture.open(BytesIO(labels_picture(tensor, Image(labels, grid)))).convert("RGB"))
    left, right = ((pixels == colour).all(-1).any(0) for colour in label_colours(np.array([2001, 17])))
    for start in (0, SIDE):  # the axial section and the coronal
        assert left[start : start + SIDE].nonzero()[0].max() < right[start : start + SIDE].nonzero()[0].min()
    assert left[2 * SIDE :].any()  # alone in the sagittal one, it keeps its colour
