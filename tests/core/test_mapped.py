import mmap
import re
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from restore_nipype.core.mapped import changeable, in_turn, mapped_array, release_mapped_pages, signals_at
from restore_nipype.core.parallel import thread_map

SHAPE, HEADER = (40, 50, 60, 9), 352


@pytest.fixture
def stored(tmp_path):
    values = np.asfortranarray(np.random.default_rng(0).random(SHAPE, np.float32))
    (path := tmp_path / "series").write_bytes(bytes(HEADER) + values.tobytes("F"))
    with path.open("rb") as file:
        return path, values, mapped_array(file, HEADER, SHAPE)


def resident_bytes(path):
    """As the kernel counts them."""
    found = re.search(rf"{re.escape(str(path))}\n(?:.*\n)*?Rss: *(\d+)", Path("/proc/self/smaps").read_text())
    return int(found[1]) * 1024


def test_pages_that_were_read_are_handed_back_and_come_again(stored):
    path, values, mapped = stored
    assert np.array_equal(mapped, values)
    assert resident_bytes(path) >= values.nbytes
    assert [volume.max() for volume in in_turn(mapped.T)] == values.max((0, 1, 2)).tolist()
    assert resident_bytes(path) == 0
    assert np.array_equal(mapped, values)


def test_a_change_is_refused_until_it_is_announced_and_then_outlives_every_release(stored):
    path, values, mapped = stored
    before, view = path.read_bytes(), mapped.T[::-1]
    with pytest.raises(ValueError, match="read-only"):
        view[0] = 7
    changeable(view)[0] = values[..., -1] = 7
    release_mapped_pages(0)
    thread_map(np.max, in_turn(view), 2)
    assert np.array_equal(mapped, values)
    assert path.read_bytes() == before


def test_a_file_that_cannot_be_mapped_is_read(stored, monkeypatch):
    monkeypatch.setattr(mmap, "mmap", Mock(side_effect=OSError(19, "No such device")))
    with stored[0].open("rb") as file:
        assert np.array_equal(mapped_array(file, HEADER, SHAPE), stored[1])


@pytest.mark.parametrize("order", "CF")
def test_signals_are_those_of_plain_indexing(stored, order):
    data, volumes = np.asarray(stored[2], order=order), np.array([7, 0, 3])
    voxels = tuple(np.random.default_rng(1).integers(0, SHAPE[:3], (100, 3)).T)
    assert np.array_equal(signals_at(data, voxels), data[voxels])
    assert np.array_equal(signals_at(data, voxels, volumes), data[voxels][:, volumes])
