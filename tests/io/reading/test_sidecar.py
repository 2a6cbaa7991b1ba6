import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from restore_nipype import DataWarning, InputError
from restore_nipype.core.spatial.grid import Grid, HeaderFields
from restore_nipype.io.reading.sidecar import read_sidecar, write_sidecar

pytestmark = pytest.mark.filterwarnings("error")
GRID = Grid((6, 5, 4), np.eye(4))
TIMES = [0.0, 1.0, 0.5, 1.5]
FULL = {"PhaseEncodingDirection": "j-", "SliceTiming": TIMES, "MultibandAccelerationFactor": 1}
KEYS = [*FULL, "PhaseEncodingAxis", "SliceEncodingDirection"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("sidecar") / "dwi.json"


def read(path, content, grid=GRID, encoding="utf-8"):
    path.write_bytes(json.dumps(content, ensure_ascii=False).encode(encoding))
    return fields(read_sidecar(path, grid))


def fields(sidecar):
    times = None if sidecar.slice_times is None else sidecar.slice_times.tolist()
    return sidecar.phase_axis, sidecar.slice_axis, times, sidecar.multiband


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((encoding, "Hôpital") for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac-roman")),
        ("cp932", "病院"),
    ],
)
def test_encodings(path, encoding, name):
    assert read(path, {"InstitutionName": name, **FULL}, encoding=encoding) == (1, 2, TIMES, 1)


def test_missing_keys(path):
    assert read(path, {}) == read(path, dict.fromkeys(KEYS)) == (None, None, None, None)
    assert read(path, {"PhaseEncodingAxis": "i"}) == (0, None, None, None)
    assert fields(
        read_sidecar(None, Grid((6, 5, 4), np.eye(4), header=HeaderFields(dim_info=(2, 1, 0))))
    ) == (None, 0, None, None)


def test_slice_times_in_milliseconds(path):
    assert read(path, {"SliceTiming": [0, 1000, 500, 1500]})[2] == TIMES


def test_slices_along_another_axis_and_in_reverse(path):
    content = {"SliceTiming": [0, 1, 2, 3, 4], "SliceEncodingDirection": "j-"}
    assert read(path, content) == (None, 1, [4, 3, 2, 1, 0], None)
    with pytest.warns(DataWarning, match="fits only axis j"):
        assert read(path, {"SliceTiming": [0, 1, 2, 3, 4]}) == (None, 1, [0, 1, 2, 3, 4], None)


@pytest.mark.parametrize(
    ("key", "value", "cause", "expected"),
    [
        ("SliceTiming", [0, 1, 2], "has 3 entries, but the image has 4 slices", (1, None, None, 1)),
        ("SliceTiming", [0, 0, 0, 0], "same time", (1, None, None, 1)),
        ("SliceTiming", [0, 1, "two", 3], "other than numbers", (1, None, None, 1)),
        ("SliceTiming", [0, 1, 2, 86400], "too long", (1, None, None, 1)),
        ("PhaseEncodingDirection", "AP", "not i, j or k", (None, 2, TIMES, 1)),
        ("PhaseEncodingDirection", "k", "along the slice axis", (None, 2, TIMES, 1)),
        ("MultibandAccelerationFactor", 1.5, "whole number", (1, 2, TIMES, None)),
    ],
)
def test_a_key_that_cannot_be_right_is_set_aside(path, key, value, cause, expected):
    with pytest.warns(DataWarning, match=f"dwi.json: {key} .*{cause}.*not used"):
        assert read(path, FULL | {key: value}) == expected


@pytest.mark.parametrize(("factor", "axis"), [(3, "k"), (4, "k"), (2, "j"), (7, None), (1e30, None)])
def test_a_multiband_factor_that_does_not_fit_the_slices_is_set_aside(path, factor, axis):
    with pytest.warns(DataWarning, match="dwi.json: MultibandAccelerationFactor .*does not divide.*not used"):
        assert read(path, {"MultibandAccelerationFactor": factor, "SliceEncodingDirection": axis})[3] is None


def test_a_multiband_factor_stands_if_an_axis_fits_or_the_times_are_known(path):
    assert read(path, {"MultibandAccelerationFactor": 3})[3] == 3
    assert read(path, {"MultibandAccelerationFactor": 3, "SliceTiming": [0, 1, 0, 0]})[3] == 3


@pytest.mark.parametrize(
    ("text", "cause"), [('{\n"A": 1\n"B": 2}', "not valid JSON.*line 3"), ("[1]", "one JSON object")]
)
def test_what_is_not_a_sidecar(path, text, cause):
    path.write_text(text)
    with pytest.raises(InputError, match=f"dwi.json: .*{cause}"):
        read_sidecar(path, GRID)


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["i", "j-", "k", "2", ""])
VALUES = st.lists(st.floats(0, 1e5), min_size=4, max_size=6) | st.recursive(SCALARS, st.lists, max_leaves=5)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(st.sampled_from(KEYS), VALUES))
def test_any_values_give_a_sidecar_that_reads_back_without_warnings(path, content):
    path.write_text(json.dumps(content))
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        sidecar = read_sidecar(path, GRID)
    assert sidecar.slice_times is None or len(sidecar.slice_times) == GRID.shape[sidecar.slice_axis]
    assert fields(read_sidecar(write_sidecar(path, sidecar), GRID)) == fields(sidecar)
