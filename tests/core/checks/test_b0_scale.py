"""Which of a scan's b=0 volumes is on another scale, if any."""

from dataclasses import replace

import numpy as np
import pytest

from restore_nipype import DataWarning
from restore_nipype.core.checks.b0_scale import find_rescaled
from restore_nipype.io.reading.series import read_series
from restore_nipype.io.simulation import write_simulation

FIRST, APART, MIDDLE = np.arange(22), np.r_[0, 2:22, 1], np.r_[0, 2:12, 1, 12:22]


def found_in(scan, order, gains):
    return find_rescaled(scan.data[..., order] * gains, scan.gradients[order], np.full(3, 5.0))


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize(("order", "volume"), [(FIRST, 0), (FIRST, 1), (APART, 0), (APART, 21), (MIDDLE, 11)])
def test_the_wrong_one_of_two_is_found_with_its_factor(still_scan, order, volume, factor):
    found = found_in(still_scan, order, np.where(volume == FIRST, factor, 1))
    assert found == {volume: pytest.approx(factor, rel=0.01)}


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize("first", [11, 12])
def test_a_step_in_gain_before_or_after_a_b0_volume_is_not_its_fault(still_scan, first, factor):
    assert not found_in(still_scan, MIDDLE, np.where(first <= FIRST, factor, 1))


def test_dropouts_and_a_mislabelled_volume_are_not_taken_for_a_scale(still_scan):
    dropouts = np.ones((32, 22))
    dropouts[np.arange(32) % 3 > 0, 1] = 0.3
    assert not found_in(still_scan, FIRST, dropouts)
    assert not find_rescaled(still_scan.data[..., np.r_[0, 5, 2:22]], still_scan.gradients, np.full(3, 5.0))


def test_it_is_left_out_of_the_series(still_scan, tmp_path):
    spoiled = replace(still_scan, data=still_scan.data * np.where(FIRST == 0, 2, 1).astype("f4"))
    with pytest.warns(DataWarning, match="volume 0 .* 2 times the scale"):
        series = read_series(write_simulation(tmp_path / "dwi.nii", spoiled).dwi)
    assert np.array_equal(series.data, still_scan.data[..., 1:])
