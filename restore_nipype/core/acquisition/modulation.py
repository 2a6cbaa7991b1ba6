"""What scaled each acquired voxel: its volume's gain, the receive field and spin history.

All are smooth within a slice, so they are worked out on a coarse lattice in each.
"""

from functools import lru_cache

import numpy as np

from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.spin_history import spin_history
from restore_nipype.core.lanes import WIDTH, bits, load, store, where
from restore_nipype.core.parallel import for_kernel, inlined, kernel
from restore_nipype.core.spatial.splines import look_up, row_of

_NODES = 17  # along each side of a slice; enough for the bands of saturation in slices tilted by 5 degrees
_LEAST_RECOVERY = 0.1  # keeps saturated tissue from being divided by nothing; its weight is then negligible
_MOST_LOG_CHANGE = 0.7  # no coil's sensitivity doubles over the distance that a head can move in it


class Lattice:
    """Nodes in each slice of a (slice, row, column) grid.

    Attributes:
        points: (slices, 4, nodes) homogeneous positions in mm.
    """

    def __init__(self, shape: tuple[int, ...], spacing: tuple[float, ...]) -> None:
        self.slice_spacing = spacing[0]
        indices = [np.arange(shape[0]), *(np.linspace(0, size - 1, _NODES) for size in shape[1:])]
        mm = [
            (index - (size - 1) / 2) * step for index, size, step in zip(indices, shape, spacing, strict=True)
        ]
        self.points = np.stack(np.meshgrid(*mm, 1.0, indexing="ij"), 1).reshape(shape[0], 4, -1).astype("f4")
        self._rows, self._columns = (
            np.maximum(1 - np.abs(np.arange(size)[:, None] - index) / index[1], 0).astype(np.float32)
            for size, index in zip(shape[1:], indices[1:], strict=True)
        )

    def divided(self, image: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return an image over (slices, nodes) scales, interpolated to every voxel, and their squares."""
        lines = (scales.reshape(-1, _NODES) @ self._columns.T).reshape(len(image), _NODES, -1)
        return _divided(for_kernel(image), lines)

    def pool(self, image: np.ndarray) -> np.ndarray:
        """Sum an image onto the (slices, nodes), by the weights of that interpolation."""
        return (self._rows.T @ image @ self._columns).reshape(len(image), -1)

    def pool_weighted(
        self,
        images: tuple[np.ndarray, np.ndarray],
        numbers: np.ndarray,
        weights: np.ndarray,
        further: np.ndarray,
    ) -> np.ndarray:
        """Return the (3, slices, nodes) `pool` of two images and of ``further``, each times the weights.

        ``weights`` and ``further`` are looked up by each voxel's number, and a voxel of -1 does not count.
        """
        lines = _pooled_rows(*images, numbers, weights, further)[..., : numbers.shape[2]]
        return (lines @ self._columns).reshape(3, len(numbers), -1)


@inlined
def _between_nodes(row: int, n_rows: int) -> tuple[int, np.float32]:
    """Return the line of nodes before a row, and the share of the way to the next."""
    place = row * (_NODES - 1) / (n_rows - 1)
    node = min(int(place), _NODES - 2)
    return node, np.float32(place - node)


@kernel
def _divided(image: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    result, squares = np.empty(image.shape, np.float32), np.empty(image.shape, np.float32)
    for s in range(len(image)):
        for r in range(image.shape[1]):
            node, share = _between_nodes(r, image.shape[1])
            before, after = lines[s, node], lines[s, node + 1]
            for c in range(image.shape[2]):
                scale = before[c] + share * (after[c] - before[c])
                result[s, r, c], squares[s, r, c] = image[s, r, c] / scale, scale * scale
    return result, squares


@kernel
def _pooled_rows(
    first: np.ndarray, second: np.ndarray, numbers: np.ndarray, weights: np.ndarray, further: np.ndarray
) -> np.ndarray:
    n_slices, n_rows, n_columns = numbers.shape
    width = n_columns + WIDTH
    sums, rows = np.zeros((3, n_slices, _NODES, width), np.float32), numbers.reshape(-1, n_columns)
    one, other = first.reshape(-1, n_columns), second.reshape(-1, n_columns)
    for line in range(len(rows)):
        node, share = _between_nodes(line % n_rows, n_rows)
        for start in range(0, n_columns, WIDTH):
            found = row_of(rows, line, start)
            if not bits(found >= 0):
                continue
            weight = where(found >= 0, look_up(weights, max(found, 0)), 0)
            three = row_of(one, line, start), row_of(other, line, start), look_up(further, max(found, 0))
            for n in range(3):
                at, value = (
                    ((n * n_slices + line // n_rows) * _NODES + node) * width + start,
                    weight * three[n],
                )
                store(sums, at, load(sums, at) + (1 - share) * value, WIDTH)
                store(sums, at + width, load(sums, at + width) + share * value, WIDTH)
    return sums


@lru_cache(maxsize=4)
def lattice_of(shape: tuple[int, ...], spacing: tuple[float, ...]) -> Lattice:
    return Lattice(shape, spacing)


def log_recovery(
    acquisition: AcquisitionModel, volume: int, points: np.ndarray, spacing: float, rates: np.ndarray
) -> np.ndarray:
    """Return the logs of `spin_history`."""
    return np.log(np.maximum(spin_history(acquisition, volume, points, spacing, rates), _LEAST_RECOVERY))


def log_modulation(
    acquisition: AcquisitionModel, volume: int, points: np.ndarray, spacing: float
) -> np.ndarray:
    """Return the (2, slices, n) logs of what the receive field and spin history did to a volume's signal.

    ``points`` are (slices, 4, n), as a lattice's, and ``spacing`` is that of the slices.
    """
    logs = np.zeros((2, *points[:, 0].shape), np.float32)
    if receive := acquisition.receive:
        now = receive.log_sensitivity(acquisition.run_of(volume).grid_pose, points)
        at_rest = receive.log_sensitivity(acquisition.poses[volume], points)
        logs[0] = np.clip(now - at_rest, -_MOST_LOG_CHANGE, _MOST_LOG_CHANGE)
    if acquisition.recovery_rate:
        logs[1] = log_recovery(acquisition, volume, points, spacing, np.array([acquisition.recovery_rate]))[0]
    return logs
