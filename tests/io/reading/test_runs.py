"""Which runs can be joined, by their headers."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from restore_nipype.core.spatial.grid import Grid
from restore_nipype.io.reading.runs import RunHeader
from restore_nipype.io.reading.sidecar import parse_sidecar

PHASE = {"PhaseEncodingDirection": "j"}


def run(shape, content, axis="x", degrees=0):
    turn = from_matvec(Rotation.from_euler(axis, degrees, degrees=True).as_matrix())
    grid = Grid(shape, turn @ Grid.centred(shape, np.full(3, 2.0)).affine)
    files = SimpleNamespace(dwi=Path("dwi.nii"))
    return RunHeader(files, grid, 7, content, parse_sidecar(files.dwi, content, grid))


@pytest.mark.parametrize("shape", [(20, 20, 20), (20, 20, 12)])
@pytest.mark.parametrize("content", [{}, PHASE, PHASE | {"SliceEncodingDirection": "k"}])
def test_slices_that_were_turned_out_of_their_plane_are_said_to_be(shape, content):
    first = run(shape, content)
    for axis in "xy":
        assert "another plane" in run(shape, content, axis, 55).obstacle(first)
        assert not run(shape, content, axis, 20).obstacle(first)
    assert not run(shape, content, "z", 55).obstacle(first)
    if content:
        assert "another plane" in run(shape, PHASE, "x", 70).obstacle(first)
