"""The coil's sensitivity, which stays with the scanner while the head moves through it."""

import math
from dataclasses import dataclass

import numpy as np

from restore_nipype.core.lanes import WIDTH, Lanes, floats, store
from restore_nipype.core.parallel import inlined, kernel
from restore_nipype.core.spatial.splines import row_of

_ORDER = 4  # an array coil brightens steeply toward its elements, which a parabola cannot follow
_REACH = 1.2  # in the frame's units; a polynomial means nothing far from the brain, so it is held there
POWERS = np.array(
    [(i, j, n - i - j) for n in range(1, _ORDER + 1) for i in range(n, -1, -1) for j in range(n - i, -1, -1)]
)


@dataclass(frozen=True, eq=False)
class ReceiveField:
    """The log sensitivity is a polynomial of ``frame @ [position, 1]``.

    Attributes:
        frame: (3, 4), from mm on the first run's grid to coordinates in which the brain reaches about 1.
        coefficients: One for each row of ``POWERS``.
    """

    frame: np.ndarray
    coefficients: np.ndarray

    def terms(self, poses: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the (terms, slices, n) monomials at (slices, 4, n) points, moved by (slices, 4, 4) poses."""
        return _monomials(self._places(poses, points), POWERS)

    def log_sensitivity(self, poses: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return it as (slices, n), for the arguments of `terms`."""
        cube = np.zeros((_ORDER + 1,) * 3, np.float32)
        cube[tuple(POWERS.T)] = self.coefficients
        return _polynomial(self._places(poses, points), cube)

    def _places(self, poses: np.ndarray, points: np.ndarray) -> np.ndarray:
        return (self.frame @ poses).astype(np.float32) @ points


@inlined
def _held(places: np.ndarray, index: int, start: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return some of a slice's points, from (3 * slices, n), drawn in to where the polynomial holds."""
    x, y = row_of(places, 3 * index, start), row_of(places, 3 * index + 1, start)
    z = row_of(places, 3 * index + 2, start)
    scale = min(_REACH / math.sqrt(x * x + y * y + z * z), 1)
    return scale * x, scale * y, scale * z


@kernel
def _polynomial(places: np.ndarray, cube: np.ndarray) -> np.ndarray:
    """Sum by Horner's rule. ``cube`` has the coefficients by their three powers."""
    n_slices, _, count = places.shape
    result, rows = np.empty((n_slices, count), np.float32), places.reshape(-1, count)
    for index in range(n_slices):
        for start in range(0, count, WIDTH):
            (x, y, z), total = _held(rows, index, start), floats(0)
            for i in range(_ORDER + 1):
                in_yz = floats(0)
                for j in range(i + 1):
                    in_z = floats(0)
                    for k in range(j + 1):
                        in_z = in_z * z + cube[_ORDER - i, i - j, j - k]
                    in_yz = in_yz * y + in_z
                total = total * x + in_yz
            store(result, index * count + start, total, count - start)
    return result


@kernel
def _monomials(places: np.ndarray, powers: np.ndarray) -> np.ndarray:
    n_slices, _, count = places.shape
    result, rows = np.empty((len(powers), n_slices, count), np.float32), places.reshape(-1, count)
    for index in range(n_slices):
        for start in range(0, count, WIDTH):
            place = _held(rows, index, start)
            for term in range(len(powers)):
                product = floats(1)
                for axis in range(3):
                    for _ in range(powers[term, axis]):
                        product *= place[axis]
                store(result, (term * n_slices + index) * count + start, product, count - start)
    return result
