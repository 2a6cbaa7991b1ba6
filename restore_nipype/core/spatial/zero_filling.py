"""Images that were zero-filled to a larger matrix than was acquired: finding that, and going to and fro.

Their voxels are not independent measurements, and estimating on all of them would only cost time.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import ndimage

from restore_nipype.core.gradients import Gradients
from restore_nipype.core.spatial.grid import Grid

_LINES, _VOLUMES = 20, 8  # along each other axis, and of a shell; enough to know the spectrum to a tenth
_CUTOFFS = (0.2, 0.7)  # of the Nyquist frequency; nearer to it there is little to gain
_FEWEST_FREQUENCIES = 12  # below a cutoff; with fewer, the head's own outline blurs it
_BANDS = ((0.45, 0.62), (0.7, 0.88), (1.12, 1.35))  # of a cutoff: two below it, and one above
# At a cutoff the power falls this many times as steeply as before it. Smoothing gives no such step.
_STEP = 4.0
_NEGLIGIBLE = 0.05  # of the power before the step
# Of a voxel's usual departure from its shell's mean. Cropping an acquired matrix takes 0.2 to 0.6, and
# cropping a filled one 0.1 at SNR 7, as the magnitude of noise spreads beyond the cutoff.
_MOST_LOST = 0.15


def acquired_grid(data: np.ndarray, gradients: Gradients, grid: Grid, axes: Iterable[int] = range(3)) -> Grid:
    """Return the grid of an (X, Y, Z, V) series with just the matrix that its spectrum fills along ``axes``.

    It has the same field of view. For a series that was not zero-filled, it is ``grid`` itself.
    """
    shape, shell = list(grid.shape), max(gradients.shells(), key=len)
    for axis in axes:
        values, inside = _lines(data, shell[:: -(-len(shell) // _VOLUMES)], axis)
        size = _filled_size(_spectrum(values, inside), shape[axis])
        if size < shape[axis] and _loses_little(values, inside, size):
            shape[axis] = size
    if np.count_nonzero(np.subtract(shape, grid.shape)) < 2:  # partial Fourier thins out one axis
        return grid
    scale = np.divide(grid.shape, shape)
    change = np.diag([*scale, 1.0])
    change[:3, 3] = (scale - 1) / 2
    return replace(grid, shape=tuple(shape), affine=grid.affine @ change)


def _lines(data: np.ndarray, volumes: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (volumes, rows, columns, n) lines along an axis, and which of their voxels are in the head.

    Air must be left out: its rectified noise has no cutoff.
    """
    lines = np.moveaxis(data, axis, 2)
    # Lines placed evenly about the middle are the same ones in any storage order.
    halves = [(n, np.linspace(n // 6, (n - 1) // 2, _LINES // 2).astype(int)) for n in lines.shape[:2]]
    rows, columns = (np.union1d(half, n - 1 - half) for n, half in halves)
    values = np.array([lines[..., volume][np.ix_(rows, columns)] for volume in volumes], float)
    mean = values.mean(0)
    return values, ndimage.minimum_filter1d(mean > mean.mean(), 2 * _margin(mean) + 1, mode="constant")


def _margin(lines: np.ndarray) -> int:
    return int(lines.shape[-1] // 32 + 1)


def _spectrum(values: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return the power of what varies between volumes."""
    window = ndimage.gaussian_filter1d(inside * 1.0, _margin(inside), mode="constant")
    return (np.abs(np.fft.rfft((values - values.mean(0)) * window)) ** 2).mean((0, 1, 2))


def _loses_little(values: np.ndarray, inside: np.ndarray, size: int) -> bool:
    """Try the crop. Spikes in k-space make steps in the spectrum too, with anatomy beyond them."""
    stored = values.shape[-1]
    lost = values - values @ (_fourier(size, stored) @ _fourier(stored, size)).T
    lost, usual = (np.median(np.abs(each[:, inside])) for each in (lost, values - values.mean(0)))
    return bool(lost < _MOST_LOST * usual)


def _filled_size(power: np.ndarray, size: int) -> int:
    lowest, highest = (round(share * size / 2) for share in _CUTOFFS)
    cutoffs = np.arange(max(lowest, _FEWEST_FREQUENCIES), highest + 1)
    if not len(cutoffs) or not power.all():
        return size
    first, second, beyond = np.array(
        [[power[round(low * k) : round(high * k) + 1].mean() for k in cutoffs] for low, high in _BANDS]
    )
    steps = second / beyond / np.maximum(first / second, 1) * (first < _STEP * second)
    if steps.max() < _STEP:
        return size
    # A filter rounds the step off, and the magnitude of noise leaves a floor beyond it.
    level = max(_NEGLIGIBLE * second[steps.argmax()], 2 * np.median(power[highest:]))
    last = int(np.append(size, np.flatnonzero(power > level))[-1])
    # An odd size has no Nyquist term, which a shift by part of a voxel would lose.
    return 2 * last + 1 if last <= highest else size


@dataclass(frozen=True, eq=False)
class Resizing:
    """Takes (X, Y, Z, ...) arrays between two matrices of one field of view. Equal ones change nothing."""

    source: Grid
    target: Grid

    def __bool__(self) -> bool:
        return tuple(self.source.shape) != tuple(self.target.shape)

    @property
    def inverse(self) -> "Resizing":
        return Resizing(self.target, self.source)

    @property
    def ratios(self) -> np.ndarray:
        """(3,) voxels of the target for one of the source."""
        return np.divide(self.target.shape, self.source.shape)

    def signal(self, array: np.ndarray) -> np.ndarray:
        """Crop or zero-fill k-space, as the scanner did. Noise keeps its variance."""
        return self._applied(array, _fourier)

    def smooth(self, array: np.ndarray) -> np.ndarray:
        """Interpolate by cubic splines, for a map that is not periodic, such as a field."""
        return self._applied(array, _spline)

    def nearest(self, array: np.ndarray) -> np.ndarray:
        """Take the nearest voxel. To a larger matrix and back gives what went in."""
        for axis, old, new in self._axes():
            places = _places(old, new)
            # Ties go outward, so that a flip of the axis changes nothing.
            nearest = np.where(places > (old - 1) / 2, np.floor(places + 0.5), np.ceil(places - 0.5))
            array = array.T.take(nearest.astype(int), array.ndim - 1 - axis).T
        return array

    def _axes(self) -> list[tuple[int, int, int]]:
        sizes = enumerate(zip(self.source.shape, self.target.shape, strict=True))
        return [(axis, old, new) for axis, (old, new) in sizes if old != new]

    def _applied(self, array: np.ndarray, matrix: Callable[[int, int], np.ndarray]) -> np.ndarray:
        if not self:
            return array
        result = np.empty((*self.target.shape, *array.shape[3:]), np.float32, "F")
        for volume in np.ndindex(array.shape[3:]):
            image = np.ascontiguousarray(array[(..., *volume)].T, np.float32)
            for axis, old, new in self._axes():
                weights = matrix(old, new)
                if axis == 0:
                    image = image @ weights.T
                else:
                    image = (weights @ image) if axis == 1 else np.tensordot(weights, image, 1)
            result[(..., *volume)] = image.T
        return result


def _places(old: int, new: int) -> np.ndarray:
    return ((2 * np.arange(new) + 1) * old - new) / (2 * new)


@cache
def _fourier(old: int, new: int) -> np.ndarray:
    angles = 2 * np.pi * (_places(old, new)[:, None] - np.arange(old)) / old
    waves = sum(np.cos(frequency * angles) for frequency in range(1, (min(old, new) + 1) // 2))
    return np.asarray((1 + 2 * waves) / old, np.float32)


@cache
def _spline(old: int, new: int) -> np.ndarray:
    columns = [ndimage.map_coordinates(unit, [_places(old, new)], mode="nearest") for unit in np.eye(old)]
    return np.array(columns, np.float32).T
