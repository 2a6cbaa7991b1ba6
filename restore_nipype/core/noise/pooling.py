"""Smooth maps from values at scattered voxels."""

import numpy as np

from restore_nipype.core.fit.measurements import Block

_REACH = 2 * np.pi**0.5  # widths; along one axis, a Gaussian averages as much noise as a window this long
_NODES_PER_WIDTH = 1.0
_GROWTH = 1.05
_FAINT_TAIL = 1e-6  # lets the kernel reach nodes that have no voxel near them


class Pool:
    """Gaussian sums over about ``n_voxels``, taken on a lattice of nodes as coarse as that allows.

    The lattice is centred on the image, so flipping or swapping axes changes nothing. A list of voxels
    (one axis) has no neighbourhoods, and gets one node.
    """

    def __init__(
        self, shape: tuple[int, ...], voxel_sizes: np.ndarray, places: Block, n_voxels: float
    ) -> None:
        widths = voxel_sizes.min() / voxel_sizes
        while np.minimum(np.maximum(_REACH * widths, 1), shape).prod() < n_voxels and (widths < shape).any():
            widths = widths * _GROWTH
        self._kernels, self._interpolators, nearest = [], [], []
        for size, width, place in zip(shape, widths, places, strict=True):
            step = max(width / _NODES_PER_WIDTH, 1) if len(shape) > 1 else np.inf
            position = (np.arange(size) - (size - 1) / 2) / step
            nodes = np.arange(-np.ceil(position[-1]), np.ceil(position[-1]) + 1)
            apart = (nodes[:, None] - nodes) * max(1 / _NODES_PER_WIDTH, 1 / width)
            self._kernels.append(np.maximum(np.exp(-(apart**2) / 2), _FAINT_TAIL))
            self._interpolators.append(np.maximum(1 - np.abs(position[:, None] - nodes), 0))
            nearest.append((np.rint(position) - nodes[0]).astype(int)[place])
        self._shape = tuple(map(len, self._kernels))
        self._nearest = np.ravel_multi_index(nearest, self._shape)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Return each node's sum of the values at ``places``."""
        sums = np.bincount(self._nearest, values, int(np.prod(self._shape)))
        return _along_each_axis(self._kernels, sums.reshape(self._shape))

    def at_places(self, nodes: np.ndarray) -> np.ndarray:
        return nodes.ravel()[self._nearest]

    def everywhere(self, nodes: np.ndarray) -> np.ndarray:
        return _along_each_axis(self._interpolators, nodes)


def _along_each_axis(matrices: list[np.ndarray], array: np.ndarray) -> np.ndarray:
    for matrix in matrices:  # each takes the first axis and puts its result last
        array = np.tensordot(array, matrix, (0, 1))
    return array
