"""Carrying a fitted series to another grid, with what was found of its noise and outliers."""

from collections.abc import Callable

import numpy as np

from restore_nipype.core.motion.resampling import ResampledVolume
from restore_nipype.core.parallel import thread_stream
from restore_nipype.core.spatial.frames import bvec_to_world, nearest_orthogonal
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.resample import Kind, resample
from restore_nipype.core.spatial.transform import Affine

Volumes = Callable[[int], ResampledVolume]


class Carrier:
    """Takes images from the ``own`` grid to ``grid``, whose points ``to_own`` maps to those of the first."""

    def __init__(self, own: Grid, grid: Grid, to_own: Affine) -> None:
        self._own, self._grid, self._to_own = own, grid, to_own
        points = own.indices(to_own(grid.points()))
        nearest = np.ravel_multi_index(tuple(np.rint(points).astype(int).T), own.shape, mode="clip")
        self._in_view, self._nearest = own.contains(points).reshape(grid.shape), nearest.reshape(grid.shape)

    def nearest(self, image: np.ndarray) -> np.ndarray:
        return np.asfortranarray(image.take(self._nearest) * self._in_view)

    def mask(self, mask: np.ndarray) -> np.ndarray:
        return (self._interpolated(mask * np.float32(1), "linear") >= 0.5) & self.nearest(mask)

    def bvecs(self, bvecs: np.ndarray) -> np.ndarray:
        turn = bvec_to_world(self._grid.affine).T @ nearest_orthogonal(self._to_own.matrix[:3, :3]).T
        return bvecs @ (turn @ bvec_to_world(self._own.affine)).T

    def spacing(self, acquired: Grid) -> list[float]:
        """Return that of the new voxels along each axis, in acquired ones."""
        steps = np.linalg.inv(acquired.affine) @ self._to_own.matrix @ self._grid.affine
        return np.linalg.norm(steps[:3, :3], axis=0).tolist()

    def volumes_of(self, data: np.ndarray, weights: np.ndarray | None) -> Volumes:
        """Interpolate a series a second time. That lowers no error, so each value keeps its weight."""

        def volume(number: int) -> ResampledVolume:
            own = np.ones(self._own.shape, np.float32) if weights is None else weights[..., number]
            values = np.maximum(self._interpolated(data[..., number], "cubic"), 0)
            return ResampledVolume(values, self.nearest(own), np.zeros(self._grid.shape, bool))

        return volume

    def series(self, volumes: Volumes, rejected: np.ndarray, n_threads: int) -> tuple[np.ndarray, ...]:
        """Return the data, weights and outliers. Those ``rejected`` on the first grid get no weight."""
        shape = (*self._grid.shape, rejected.shape[3])
        data, weights, outliers = (np.empty(shape, kind, "F") for kind in (np.float32, np.float32, bool))
        for number, seen in enumerate(thread_stream(volumes, range(shape[3]), n_threads)):
            outliers[..., number] = seen.replaced | self.nearest(rejected[..., number])
            data[..., number], weights[..., number] = seen.data, seen.weights * ~outliers[..., number]
        return data, weights, outliers

    def error_scale(self, earlier: np.ndarray | None, weights: np.ndarray | None) -> np.ndarray:
        """Return the ``earlier`` factors, times those of a first interpolation that gave these ``weights``.

        What that takes off the noise, it adds as blur.
        """
        scale = np.ones(self._grid.shape, np.float32)
        if weights is not None:
            scale = np.maximum(weights.sum(3) / np.maximum(np.count_nonzero(weights, 3), 1), 1)
        if earlier is not None:
            maps = np.moveaxis(earlier.reshape(*self._own.shape, -1), 3, 0)
            scaled = [scale * np.where(self._in_view, self.nearest(each), 1) for each in maps]
            scale = np.stack(scaled, 3) if earlier.ndim == 4 else scaled[0]
        return scale.astype(np.float32)

    def _interpolated(self, image: np.ndarray, kind: Kind) -> np.ndarray:
        return np.asfortranarray(resample(Image(image, self._own), self._to_own, self._grid, kind).data)
