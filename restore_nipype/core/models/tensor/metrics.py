"""The maps that follow from a tensor."""

import math
from functools import cached_property

import numpy as np

from restore_nipype.core.lanes import WIDTH, Lanes, bits, counting, doubles, gather, lane, load, store, where
from restore_nipype.core.parallel import for_kernel, inlined, kernel
from restore_nipype.core.spatial.tensors import from_matrix, has_tensor

_MAX_SWEEPS = 12
_NEGLIGIBLE = 1e-20  # of the diagonal's squares
_AT_ONCE = 2**13  # tensors
_ISOTROPIC = 1e-5  # an FA below it is single-precision rounding, which has no shape


class TensorMaps:
    """Maps of (..., 6) tensors (xx, xy, xz, yy, yz, zz), each computed when first asked for.

    Diffusivities are in the tensor's unit and vectors in its frame. A negative eigenvalue counts as zero.
    """

    def __init__(self, tensor: np.ndarray) -> None:
        self.tensor = tensor

    @cached_property
    def _present(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where there is a tensor, and the eigenvalues and principal directions there."""
        present = has_tensor(self.tensor)
        tensors = self.tensor[present]
        values, first = np.empty((2, len(tensors), 3))
        for start in range(0, len(tensors), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            values[part], vectors = decompose(tensors[part])
            first[part] = vectors[:, 0]
        return present, np.maximum(values, 0, out=values), first

    def _spread(self, values: np.ndarray) -> np.ndarray:
        present = self._present[0]
        full = np.zeros(present.shape + values.shape[1:], np.float32)
        full[present] = values
        return full

    @cached_property
    def evals(self) -> np.ndarray:
        """Eigenvalues (..., 3), largest first."""
        return self._spread(self._present[1])

    @cached_property
    def v1(self) -> np.ndarray:
        """The principal direction (..., 3), with its largest component positive."""
        vectors = self._present[2]
        largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=1)[:, None], axis=1)
        return self._spread(vectors * np.sign(largest))

    @cached_property
    def trace(self) -> np.ndarray:
        """The sum of the eigenvalues."""
        return self._spread(self._present[1].sum(axis=1))

    @property
    def md(self) -> np.ndarray:
        """Mean diffusivity."""
        return self.trace / 3

    @property
    def ad(self) -> np.ndarray:
        """Axial diffusivity."""
        return self.evals[..., 0]

    @property
    def rd(self) -> np.ndarray:
        """Radial diffusivity."""
        return (self.evals[..., 1] + self.evals[..., 2]) / 2

    @cached_property
    def fa(self) -> np.ndarray:
        """Fractional anisotropy."""
        _, spread, size = self._shape()
        return self._spread(np.minimum(1.5**0.5 * spread / np.where(size > 0, size, 1), 1))

    @cached_property
    def mode(self) -> np.ndarray:
        """The mode of anisotropy, from -1 (planar) to 1 (linear)."""
        deviations, spread, size = self._shape()
        scaled = deviations / np.where(spread > _ISOTROPIC * size, spread, np.inf)
        return self._spread(np.clip(3 * 6**0.5 * scaled.prod(axis=0), -1, 1))

    @property
    def colorfa(self) -> np.ndarray:
        """FA times the size of each component of the principal direction (..., 3)."""
        return np.abs(self.v1) * self.fa[..., None]

    def _shape(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = np.ascontiguousarray(self._present[1].T)
        deviations = values - values.mean(axis=0)
        return deviations, np.linalg.norm(deviations, axis=0), np.linalg.norm(values, axis=0)


def decompose(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues (n, 3), largest first, and eigenvectors (n, 3, 3), as rows, of (n, 6) tensors.

    NumPy's ``eigh`` would take longer than the fit.
    """
    values, vectors = np.empty((len(tensors), 3)), np.empty((len(tensors), 3, 3))
    _diagonalise(for_kernel(tensors, float), values, vectors)
    return values, vectors


def compose(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the (n, 6) tensors that ``decompose`` would take apart into these."""
    return from_matrix(vectors.swapaxes(1, 2) * values[:, None] @ vectors)


@inlined
def _rotate(
    first: Lanes,
    second: Lanes,
    between: Lanes,
    to_first: Lanes,
    to_second: Lanes,
    axes: np.ndarray,
    p: int,
    q: int,
    wanted: Lanes,
) -> tuple[Lanes, ...]:
    """Rotate axes p and q so that the entry between them vanishes; return the five entries anew."""
    gap = second - first
    root = math.sqrt(gap * gap + 4 * between * between)
    tangent = where(wanted & (root > 0), 2 * between / (gap + where(gap < 0, -root, root)), 0)
    cosine = 1 / math.sqrt(1 + tangent * tangent)
    sine, change = tangent * cosine, tangent * between
    for k in range(3):
        one, other = load(axes, (3 * p + k) * WIDTH), load(axes, (3 * q + k) * WIDTH)
        store(axes, (3 * p + k) * WIDTH, cosine * one - sine * other, WIDTH)
        store(axes, (3 * q + k) * WIDTH, sine * one + cosine * other, WIDTH)
    turned = cosine * to_first - sine * to_second, sine * to_first + cosine * to_second
    return first - change, second + change, doubles(0), turned[0], turned[1]


@kernel
def _diagonalise(tensors: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> None:
    """Jacobi's method."""
    axes = np.empty((3, 3, WIDTH))
    for start in range(0, len(tensors), WIDTH):
        rows, at = tensors[start:], 6 * min(counting(), min(len(tensors) - start, WIDTH) - 1)
        xx, xy, xz = gather(rows, at), gather(rows, at + 1), gather(rows, at + 2)
        yy, yz, zz = gather(rows, at + 3), gather(rows, at + 4), gather(rows, at + 5)
        for entry in range(9):
            store(axes, entry * WIDTH, doubles(1 if entry % 4 == 0 else 0), WIDTH)
        for _ in range(_MAX_SWEEPS):
            wanted = xy * xy + xz * xz + yz * yz > _NEGLIGIBLE * (xx * xx + yy * yy + zz * zz)
            if not bits(wanted):
                break
            xx, yy, xy, xz, yz = _rotate(xx, yy, xy, xz, yz, axes, 0, 1, wanted)
            xx, zz, xz, xy, yz = _rotate(xx, zz, xz, xy, yz, axes, 0, 2, wanted)
            yy, zz, yz, xy, xz = _rotate(yy, zz, yz, xy, xz, axes, 1, 2, wanted)
        for n in range(min(len(tensors) - start, WIDTH)):
            x, y, z = lane(xx, n), lane(yy, n), lane(zz, n)
            places = ((y > x) + (z > x), (x >= y) + (z > y), (x >= z) + (y >= z))
            for row, value in enumerate((x, y, z)):
                values[start + n, places[row]] = value
                for k in range(3):
                    vectors[start + n, places[row], k] = axes[row, k, n]
