"""When each slice was acquired. Times are ranks from 0; the slices of a multiband group share one."""

import numpy as np

from restore_nipype.core.motion.equations import Equations
from restore_nipype.core.motion.trajectory import PathProblem

ORDERS = ("ascending", "descending", "interleaved", "interleaved-odd-first", "interleaved-descending")
_SIMULTANEOUS = 0.25  # of the usual interval; scanners round the times of one group differently
_LONGEST_STRIDE = 8


def times_from_seconds(seconds: np.ndarray) -> np.ndarray:
    order = np.argsort(seconds, kind="stable")
    gaps = np.diff(seconds[order])
    usual = np.median(gaps[gaps > _SIMULTANEOUS * np.ptp(seconds) / len(seconds)]) if gaps.any() else 1.0
    times = np.empty(len(seconds), int)
    times[order] = np.r_[0, np.cumsum(gaps > _SIMULTANEOUS * usual)]
    return times


def times_from_order(order: str, n_slices: int, multiband: int) -> np.ndarray:
    stride = 2 if order.startswith("interleaved") else 1
    times = _interleaved(n_slices // multiband, stride, first=int(order.endswith("odd-first")))
    return np.tile(times[::-1] if order.endswith("descending") else times, multiband)


def _interleaved(count: int, stride: int, first: int = 0) -> np.ndarray:
    return np.argsort(np.argsort((np.arange(count) - first) % stride, kind="stable"))


def likeliest_times(volumes: list[Equations], voxel_mm: float, multiband: int) -> np.ndarray:
    """Return the usual order of slices that gives the volumes the smoothest paths."""
    n_slices = len(volumes[0].samples)
    count = n_slices // multiband
    strides = sorted({*range(1, min(_LONGEST_STRIDE, count // 2) + 1), round(count**0.5)})
    orders = [_interleaved(count, 2), _interleaved(count, 2, first=1)]
    orders += [_interleaved(count, stride) for stride in strides if stride != 2]

    def evidence(times: np.ndarray) -> float:
        at_rest = np.zeros((n_slices, 6))
        return sum(PathProblem(equations, at_rest, times, voxel_mm).evidence() for equations in volumes)

    return max((np.tile(order, multiband) for order in orders), key=evidence)


def slice_roughness(data: np.ndarray) -> np.ndarray:
    """Return, for each axis of an (i, j, k, volume) series, how much its planes flicker between volumes.

    Dropout and motion strike whole slices, so the slice axis stands out wherever it matters which it is.
    """
    roughness = np.zeros(3)
    for axis in range(3):
        profiles = data.sum(tuple({0, 1, 2} - {axis}), dtype=float)
        bends = np.diff(profiles, 2, axis=0)
        roughness[axis] = (
            np.abs(bends - np.median(bends, axis=1, keepdims=True)).sum() / np.abs(profiles).sum()
        )
    return roughness
