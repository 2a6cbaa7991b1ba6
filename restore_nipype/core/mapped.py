"""Arrays that are mapped from files, and that hold memory only for the part that is being read.

A page that was read once would count against a job's memory for as long as its array lives. Such pages are
handed back as the work goes on, and come from the system's file cache again if they are needed.
"""

import math
import mmap
import os
import threading
import time
from collections.abc import Iterable, Iterator
from typing import IO, Any
from weakref import WeakSet

import numpy as np

_PAUSE = 0.05  # seconds between two releases, so that neighbouring blocks of voxels share their pages
_MOST_HELD = 2**24  # bytes


class _Unchanged:
    """The mappings that nobody may write to. Releasing any other would undo its changes."""

    def __init__(self) -> None:
        self.mappings: WeakSet[mmap.mmap] = WeakSet()
        self.lock, self.released = threading.Lock(), 0.0


_unchanged = _Unchanged()
os.register_at_fork(after_in_child=lambda: setattr(_unchanged, "lock", threading.Lock()))


def mapped_array(file: IO[bytes], offset: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return a file's float32 values, in Fortran order. They are read-only until made `changeable`."""
    try:
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    except OSError:  # some network file systems cannot map a file
        file.seek(offset)
        return np.fromfile(file, np.float32, math.prod(shape)).reshape(shape, order="F")
    array = np.ndarray(shape, np.float32, mapping, offset, order="F")
    array.flags.writeable = False
    with _unchanged.lock:
        _unchanged.mappings.add(mapping)
    return array


def changeable(array: np.ndarray) -> np.ndarray:
    """Let an array, or a view of a `mapped_array`, be changed in place. The changes do not reach the file."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap):
        with _unchanged.lock:
            _unchanged.mappings.discard(owner)
        array.flags.writeable = True
    return array


def release_mapped_pages(pause: float = _PAUSE) -> None:
    """Do so, unless that was done less than ``pause`` seconds ago."""
    if time.monotonic() - _unchanged.released >= pause:
        with _unchanged.lock:
            _unchanged.released = time.monotonic()
            for mapping in _unchanged.mappings:
                mapping.madvise(mmap.MADV_DONTNEED)


def in_turn(volumes: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield volumes, of which only the last few hold memory if they are mapped."""
    held = 0
    for volume in volumes:
        yield volume
        if (held := held + volume.nbytes) >= _MOST_HELD:
            release_mapped_pages(0)
            held = 0
    release_mapped_pages(0)


def signals_at(
    data: np.ndarray, voxels: tuple[np.ndarray, ...], volumes: np.ndarray | None = None
) -> np.ndarray:
    """Return the (voxels, volumes) values of an (X, Y, Z, V) series, read `in_turn`; by default of all."""
    volumes = np.arange(data.shape[3]) if volumes is None else volumes
    signals = np.empty((len(volumes), len(voxels[0])), data.dtype)
    places = np.ravel_multi_index(voxels, data.shape[:3], order="F")
    for row, volume in zip(signals, in_turn(data.T[each] for each in volumes), strict=True):
        row[:] = volume.take(places)
    return signals.T
