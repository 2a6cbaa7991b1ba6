"""Removing Gibbs ringing by local subvoxel shifts (Kellner et al. 2016).

Ringing vanishes where a line is sampled at the zeros of the edge's sinc. So each line is resampled at
several offsets, each voxel takes the offset with the least variation on one side of it, and is interpolated
back. A pair of filters shares a slice out between its two axes. DIPY's version takes many times as long as
all the other stages together.
"""

from functools import cache

import numpy as np
from scipy import fft

from restore_nipype.core.lanes import WIDTH, Lanes, floats, store, where
from restore_nipype.core.parallel import inlined, kernel
from restore_nipype.core.spatial.splines import row_of

_SHIFTS = np.array(sorted(np.linspace(-0.5, 0.5, 21), key=abs))  # voxels; of equals, the least is taken
_REACH = 4  # voxels to either side that the variation takes in
_AT_ONCE = 3000  # voxels, whose offsets fit in the cache


def unring(image: np.ndarray) -> np.ndarray:
    """Return a 2-D float32 image without its ringing."""
    across, along = (
        1 + np.cos(2 * np.pi * each)
        for each in (fft.fftfreq(image.shape[0])[:, None], fft.rfftfreq(image.shape[1]))
    )
    share = np.divide(
        along, across + along, out=np.full((len(across), len(along)), 0.5), where=across + along > 1e-9
    )
    first = fft.irfft2(fft.rfft2(image) * share.astype(np.float32), image.shape)
    return _unring_columns(first) + _unring_columns((image - first).T).T


def _unring_columns(image: np.ndarray) -> np.ndarray:
    n, spectrum = len(image), fft.rfft(np.ascontiguousarray(image, np.float32), axis=0)
    wrapped, width, parts = np.arange(-_REACH, n + _REACH) % n, max(_AT_ONCE // n // WIDTH, 1) * WIDTH, []
    for start in range(0, image.shape[1], width):
        shifted = fft.irfft(_ramps(n) * spectrum[:, start : start + width], n, axis=1).take(wrapped, 1)
        parts.append(_calmest(shifted.reshape(len(_SHIFTS), -1), shifted.shape[2], _SHIFTS).reshape(n, -1))
    return np.hstack(parts)


@cache
def _ramps(n: int) -> np.ndarray:
    return np.exp(2j * np.pi * _SHIFTS[:, None, None] * fft.rfftfreq(n)[:, None]).astype(np.complex64)


@inlined
def _variation(lines: np.ndarray, row: int, at: int, step: int) -> Lanes:
    """Sum the three differences that begin one voxel away."""
    a, b = row_of(lines, row, at + step), row_of(lines, row, at + 2 * step)
    c, d = row_of(lines, row, at + 3 * step), row_of(lines, row, at + 4 * step)
    return abs(b - a) + abs(c - b) + abs(d - c)


@kernel
def _calmest(shifted: np.ndarray, width: int, shifts: np.ndarray) -> np.ndarray:
    """Of (offsets, flat images), give each voxel that which varies least beside it, interpolated back."""
    result = np.empty(shifted.shape[1] - 2 * _REACH * width, np.float32)
    for start in range(0, len(result), WIDTH):
        at, best, least = start + _REACH * width, floats(0), floats(np.inf)
        for row, shift in enumerate(shifts):
            variation = min(_variation(shifted, row, at, width), _variation(shifted, row, at, -width))
            own, beside = (
                row_of(shifted, row, at),
                row_of(shifted, row, at - width if shift > 0 else at + width),
            )
            best, least = (
                where(variation < least, own + abs(shift) * (beside - own), best),
                min(variation, least),
            )
        store(result, start, best, len(result) - start)
    return result
