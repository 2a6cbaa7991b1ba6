"""Multiplying each line of an image by a banded matrix, which may blur it and thin it at once."""

import math

import numpy as np

from restore_nipype.core.lanes import WIDTH, floats, load, store
from restore_nipype.core.parallel import for_kernel, kernel
from restore_nipype.core.spatial.splines import row_of


def along_axis(matrix: np.ndarray, image: np.ndarray, axis: int) -> np.ndarray:
    """Return a float32 image whose lines along an axis are ``matrix @ line``."""
    lines = for_kernel(image).reshape(math.prod(image.shape[:axis]), image.shape[axis], -1)
    bands = np.array([(matrix != 0).argmax(1), matrix.shape[1] - (matrix[:, ::-1] != 0).argmax(1)])
    result = _multiplied(for_kernel(matrix), bands * matrix.any(1), lines)
    return result[:-WIDTH].reshape(*image.shape[:axis], len(matrix), *image.shape[axis + 1 :])


@kernel
def _multiplied(matrix: np.ndarray, bands: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Lanes beyond the last axis are written too, and replaced by the next row's."""
    (n_lines, length, count), flat = lines.shape, lines.reshape(1, -1)
    result = np.empty(n_lines * len(matrix) * count + WIDTH, np.float32)
    whole = count - count % (4 * WIDTH)  # four sums at once keep the processor busy
    for line in range(n_lines):
        for row in range(len(matrix)):
            first, last, to = bands[0, row], bands[1, row], (line * len(matrix) + row) * count
            for start in range(0, whole, 4 * WIDTH):
                a = b = c = d = floats(0)
                for n in range(first, last):
                    share, at = matrix.flat[row * length + n], (line * length + n) * count + start
                    a, b = a + share * load(lines, at), b + share * load(lines, at + WIDTH)
                    c, d = c + share * load(lines, at + 2 * WIDTH), d + share * load(lines, at + 3 * WIDTH)
                for part, total in enumerate((a, b, c, d)):
                    store(result, to + start + part * WIDTH, total, WIDTH)
            for start in range(whole, count, WIDTH):
                a = floats(0)
                for n in range(first, last):
                    a += matrix.flat[row * length + n] * row_of(flat, 0, (line * length + n) * count + start)
                store(result, to + start, a, WIDTH)
    return result
