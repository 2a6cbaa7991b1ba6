"""Cubic B-spline and linear interpolation for use inside kernels, at several points at once.

SciPy's ``map_coordinates`` is many times slower, and gives neither slopes nor the variance of its result.
Images are padded so that no look-up needs a bounds check; coordinates count from the unpadded corner.

The points along a row of a slightly turned grid need voxels that lie side by side, which one load fetches.
So lanes are served together where their voxels do, and in turn where they do not.
"""

import numpy as np
from numba import float32, uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from restore_nipype.core.lanes import (
    WIDTH,
    Lanes,
    bits,
    counting,
    floats,
    gather,
    integers,
    interleaved,
    lane,
    load,
    store,
    where,
)
from restore_nipype.core.parallel import for_kernel, inlined, kernel, subroutine

PAD = 3
_POLE = np.float32(3**0.5 - 2)

Taps = tuple[Lanes, Lanes, Lanes, Lanes]


def padded(image: np.ndarray) -> np.ndarray:
    """Return a 3-D image with its edges repeated; several times faster than NumPy does it."""
    return _padded(for_kernel(image))


@kernel
def _padded(image: np.ndarray) -> np.ndarray:
    n_slices, n_rows, n_columns = image.shape
    result = np.empty((n_slices + 2 * PAD, n_rows + 2 * PAD, n_columns + 2 * PAD), np.float32)
    for s in range(n_slices + 2 * PAD):
        for r in range(n_rows + 2 * PAD):
            i, j = uint64(min(max(s - PAD, 0), n_slices - 1)), uint64(min(max(r - PAD, 0), n_rows - 1))
            for c in range(n_columns):
                result[s, r, uint64(c + PAD)] = image[i, j, c]
            for c in range(PAD):
                result[s, r, c] = image[i, j, 0]
                result[s, r, n_columns + PAD + c] = image[i, j, n_columns - 1]
    return result


def spline_coefficients(image: np.ndarray, *, across_slices: bool = True) -> np.ndarray:
    """Return the padded coefficients whose spline passes through a 3-D image, or through each slice."""
    return prefiltered(padded(image), across_slices=across_slices)


def prefiltered(coefficients: np.ndarray, *, across_slices: bool = True) -> np.ndarray:
    """Turn a `padded` image into its `spline_coefficients`, in place."""
    _prefilter_slices(coefficients)
    if across_slices:
        _prefilter(coefficients.reshape(len(coefficients), -1))
    return coefficients


def sample(coefficients: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Interpolate `spline_coefficients` at (3, n) voxel indices; beyond the grid, its edge continues."""
    return _sample(coefficients, np.ascontiguousarray(indices[:3], np.float32))


@kernel
def _prefilter(lines: np.ndarray) -> None:
    """Filter down the first axis, all columns at once; values beyond the ends repeat the last one."""
    one = float32(1)
    gain = (one - _POLE) * (one - _POLE)
    for column in range(lines.shape[1]):
        lines[0, column] *= gain / (one - _POLE)
    for index in range(1, len(lines)):
        line, before = lines[index], lines[index - 1]
        for column in range(len(line)):
            line[column] = gain * line[column] + _POLE * before[column]
    for column in range(lines.shape[1]):
        lines[-1, column] /= one - _POLE
    for index in range(len(lines) - 2, -1, -1):
        line, after = lines[index], lines[index + 1]
        for column in range(len(line)):
            line[column] += _POLE * after[column]


@kernel
def _prefilter_slices(image: np.ndarray) -> None:
    transposed = np.empty((image.shape[2], image.shape[1]), np.float32)
    for index in range(len(image)):
        plane = image[index]
        _prefilter(plane)
        _transpose(plane, transposed)
        _prefilter(transposed)
        _transpose(transposed, plane)


@subroutine
def _transpose(source: np.ndarray, target: np.ndarray) -> None:
    """Work in squares of eight, which overlap at the ends."""
    height, width = source.shape
    if min(height, width) < WIDTH:
        for n in range(source.size):
            target[n % width, n // width] = source[n // width, n % width]
        return
    for row in range(0, height, WIDTH):
        for column in range(0, width, WIDTH):
            r, c = min(row, height - WIDTH), min(column, width - WIDTH)
            at = r * width + c
            lines = (
                load(source, at),
                load(source, at + width),
                load(source, at + 2 * width),
                load(source, at + 3 * width),
                load(source, at + 4 * width),
                load(source, at + 5 * width),
                load(source, at + 6 * width),
                load(source, at + 7 * width),
            )
            lines = _shuffled(_shuffled(_shuffled(lines)))
            for n in range(WIDTH):
                store(target, (c + n) * height + r, lines[n], WIDTH)


@inlined
def _shuffled(lines: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    """Riffle 64 values like a pack of cards. Three times over, that transposes them."""
    a, b, c, d, e, f, g, h = lines
    return interleaved(a, e) + interleaved(b, f) + interleaved(c, g) + interleaved(d, h)


@inlined
def row_of(array: np.ndarray, row: int, start: int) -> Lanes:
    """Return values of a 2-D array from column ``start`` on. Beyond the row's end, its last is repeated."""
    width = array.shape[1]
    if start + WIDTH <= width:
        return load(array, row * width + start)
    return gather(array, min(counting() + start, width - 1) + row * width)


@inlined
def look_up(array: np.ndarray, indices: Lanes) -> Lanes:
    """As `gather`, but by one load where the values lie side by side."""
    first = lane(indices, 0)
    return (
        load(array, first) if bits(indices == counting() + first) == 2**WIDTH - 1 else gather(array, indices)
    )


@inlined
def split(coordinate: Lanes, size: int) -> tuple[Lanes, Lanes]:
    """Return the padded index of the voxel at or below a coordinate, and the fraction beyond it.

    Whatever the coordinate, even NaN, a spline's four voxels then leave one more to spare on either side.
    """
    clamped = min(max(coordinate, -1) + PAD, size - PAD - 0.001)
    index = integers(clamped)
    return index, clamped - floats(index)


@inlined
def cubic_taps(f: Lanes) -> Taps:
    g = 1 - f
    return (
        g * g * g * (1 / 6),
        2 / 3 - f * f * (0.5 + 0.5 * g),
        2 / 3 - g * g * (0.5 + 0.5 * f),
        f * f * f * (1 / 6),
    )


@inlined
def _slope_taps(f: Lanes) -> Taps:
    """Interpolated central differences.

    The spline's own derivative correlates with its noise, which would pull a registration off the grid.
    """
    near, far = 0.5 - 0.5 * f, 0.5 * f
    return -near, -far, near, far


@inlined
def _cubic_variance(f: Lanes) -> Lanes:
    """Return the sum of squared weights that the spline gives the original samples, to within 0.1%."""
    u = 4 * f * (1 - f)
    return 1 - u * u * (0.1873 + 0.0566 * u)


@inlined
def _dot(taps: Taps, values: Taps) -> Lanes:
    return taps[0] * values[0] + taps[1] * values[1] + taps[2] * values[2] + taps[3] * values[3]


@inlined
def _line(image: np.ndarray, start: int, taps: Taps) -> Lanes:
    return _dot(
        taps, (load(image, start), load(image, start + 1), load(image, start + 2), load(image, start + 3))
    )


@inlined
def _lines(image: np.ndarray, start: int, taps: Taps) -> Taps:
    width = image.shape[2]
    first, second = _line(image, start, taps), _line(image, start + width, taps)
    return first, second, _line(image, start + 2 * width, taps), _line(image, start + 3 * width, taps)


@inlined
def _starts(image: np.ndarray, i: Lanes, j: Lanes, k: Lanes) -> Lanes:
    """Return where a load must start, for each lane to get the voxel a row and a column before its own."""
    return (i * image.shape[1] + j - 1) * image.shape[2] + k - 1 - counting()


@inlined
def _next(starts: Lanes, waiting: Lanes) -> tuple[int, Lanes]:
    """Return the start of a waiting lane, and the lanes that share it."""
    start = lane(starts, trailing_zeros(bits(waiting)))
    return start, starts == start


@inlined
def cubic(image: np.ndarray, s: Lanes, r: Lanes, c: Lanes, wanted: Lanes) -> tuple[Lanes, Lanes]:
    """Return the spline in the ``wanted`` lanes, and its variance over that of a voxel."""
    (i, fs), (j, fr), (k, fc) = split(s, image.shape[0]), split(r, image.shape[1]), split(c, image.shape[2])
    slices = cubic_taps(fs)
    rows = cubic_taps(fr)
    columns = cubic_taps(fc)
    plane = image.shape[1] * image.shape[2]
    starts, value = _starts(image, i - 1, j, k), floats(0)
    while bits(wanted):
        start, served = _next(starts, wanted)
        total = floats(0)
        for n in range(4):
            total += slices[n] * _dot(rows, _lines(image, start + n * plane, columns))
        value, wanted = where(served, total, value), wanted & ~served
    return value, _cubic_variance(fs) * _cubic_variance(fr) * _cubic_variance(fc)


@inlined
def cubic_with_slopes(image: np.ndarray, s: Lanes, r: Lanes, c: Lanes, wanted: Lanes) -> Taps:
    """Return the spline in the ``wanted`` lanes, and its slope along each axis."""
    (i, fs), (j, fr), (k, fc) = split(s, image.shape[0]), split(r, image.shape[1]), split(c, image.shape[2])
    slices = cubic_taps(fs)
    rows = cubic_taps(fr)
    columns = cubic_taps(fc)
    plane = image.shape[1] * image.shape[2]
    starts, across = _starts(image, i - 1, j, k), _slope_taps(fs)
    value = by_slice = by_row = by_column = floats(0)
    while bits(wanted):
        start, served = _next(starts, wanted)
        served, wanted = served & wanted, wanted & ~served
        for n in range(4):
            lines, weight = _lines(image, start + n * plane, columns), where(served, slices[n], 0)
            value += weight * _dot(rows, lines)
            by_slice += where(served, across[n], 0) * _dot(rows, lines)
            by_row += weight * _dot(_slope_taps(fr), lines)
            by_column += weight * _dot(rows, _lines(image, start + n * plane, _slope_taps(fc)))
    return value, by_slice, by_row, by_column


@inlined
def in_plane(
    image: np.ndarray, index: int, r: Lanes, c: Lanes, wanted: Lanes, is_cubic: bool
) -> tuple[Lanes, Lanes]:
    """As `cubic`, within one slice. Unless ``is_cubic``, it is linear, and the image only `padded`."""
    (j, fr), (k, fc) = split(r, image.shape[1]), split(c, image.shape[2])
    if is_cubic:
        rows, columns, variance = cubic_taps(fr), cubic_taps(fc), _cubic_variance(fr) * _cubic_variance(fc)
    else:
        rows, columns = (floats(0), 1 - fr, fr, floats(0)), (floats(0), 1 - fc, fc, floats(0))
        variance = _dot(rows, rows) * _dot(columns, columns)
    starts, value = _starts(image, j * 0 + (index + PAD), j, k), floats(0)
    while bits(wanted):
        start, served = _next(starts, wanted)
        value, wanted = where(served, _dot(rows, _lines(image, start, columns)), value), wanted & ~served
    return value, variance


@kernel
def _sample(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    values = np.empty(places.shape[1], np.float32)
    for start in range(0, len(values), WIDTH):
        s = row_of(places, 0, start)
        r = row_of(places, 1, start)
        c = row_of(places, 2, start)
        left = len(values) - start
        store(values, start, cubic(image, s, r, c, counting() < left)[0], left)
    return values
