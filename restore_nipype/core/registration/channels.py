"""Two images of several channels, compared in blocks of 2 x 2 x 2 voxels at one level of a pyramid.

The cost is that of `gauss_newton`, summed over channels: the log of the variance that is left when the moving
image is fitted by a * fixed + b, with a and b free in each window. So shading, age and a patch of lower FA
change a and b and pull little, and what fits no line, such as a cyst, hardly pulls at all.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.lanes import WIDTH
from restore_nipype.core.registration import block_sums
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.linear import interpolated, values_at
from restore_nipype.core.spatial.lines import along_axis
from restore_nipype.core.spatial.reorientation import polar_factors, turn_back
from restore_nipype.core.spatial.tensors import from_matrix, to_matrix
from restore_nipype.core.spatial.transform import Affine, Transform

# An orthonormal basis of the symmetric matrices without a trace.
_DEVIATORS = np.array(
    [
        np.diag([1, -1, 0]) / 2**0.5,
        np.diag([1, 1, -2]) / 6**0.5,
        *((np.outer(a, b) + np.outer(b, a)) / 2**0.5 for a, b in np.eye(3)[[[0, 1], [0, 2], [1, 2]]]),
    ],
    np.float32,
)
_BLUR = 0.4  # voxels; about the standard deviation of a voxel's own point spread
_SAMPLED = 0.65  # the blur in voxels that lets every second one go, and so on
_WINDOW = 1.0  # blocks, as a Gaussian's standard deviation
_SAMPLES = 5000  # voxels that another contrast is learnt from
_MARGIN = 3  # blocks between the brain and the edge of the velocity field


@dataclass(frozen=True, eq=False)
class Channels:
    """An image to register.

    Attributes:
        data: (i, j, k, c). The first ``scalars`` channels are scalars. Five more, if there are any, are the
            `anisotropic_part` of tensors, and turn with the head.
        grid: Of the data.
        scalars: Their number.
    """

    data: np.ndarray
    grid: Grid
    scalars: int

    def blurred(self, mm: float) -> "Channels":
        """Return it as voxels of this size would show it, on about as few as that needs."""
        widths = _BLUR * np.sqrt(np.maximum((mm / self.grid.voxel_sizes) ** 2 - 1, 0))
        strides = np.maximum(widths // _SAMPLED, 1).astype(int)
        if not (widths > 0.2).any():
            return self
        data, to_own = self.data, np.diag([*strides, 1])
        for axis, (width, stride) in enumerate(zip(widths, strides, strict=True)):
            if width > 0.2:
                identity = np.eye(data.shape[axis], dtype=np.float32)
                blur = ndimage.gaussian_filter1d(identity, width, 0, mode="nearest", truncate=3)[::stride]
                # Most of a scan is air, of which a rim is enough.
                kept = _span(ndimage.binary_dilation(blur @ self._is_filled[axis] > 0, iterations=2))
                data, to_own[axis, 3] = along_axis(blur[kept], data, axis), stride * kept.start
        grid = replace(self.grid, shape=data.shape[:3], affine=self.grid.affine @ to_own)
        return replace(self, data=data, grid=grid)

    @cached_property
    def _is_filled(self) -> list[np.ndarray]:
        """For each axis, which planes across it hold anything."""
        is_set = self.data != 0
        rows = is_set.reshape(*self.grid.shape[:2], -1).any(2)
        return [rows.any(1), rows.any(0), is_set.reshape(-1, *is_set.shape[2:]).any(0).any(1)]


def _span(flags: np.ndarray) -> slice:
    return slice(int(flags.argmax()), len(flags) - int(flags[::-1].argmax()))


def anisotropic_part(matrices: np.ndarray) -> np.ndarray:
    """Return the (..., 5) coordinates of (..., 3, 3) tensors less their mean diffusivity."""
    return matrices.reshape(*matrices.shape[:-2], 9) @ _DEVIATORS.reshape(5, 9).T


class Forces(NamedTuple):
    """The cost's derivatives by a displacement in mm of each of n blocks, and how well the images agree."""

    gradient: np.ndarray  # (n, 3)
    curvature: np.ndarray  # (n, 3, 3)
    agreement: np.ndarray  # (n, kinds), the correlation in each window of the scalars, and of any tensors
    seen: np.ndarray  # (n,), within the moving image's field of view


class Level:
    """A fixed image at one resolution.

    Args:
        fixed: Its first channel is bright in the brain.
        brain: A mask on its grid; that and its edge count.
        mm: The voxel size.

    Attributes:
        nodes: The grid of the blocks' centres.
        where: The blocks that count, as a mask on that grid.
        centres: Theirs, (n, 3) in mm.
        interior: (n,), which of them are clear of the brain's outline.
    """

    def __init__(self, fixed: Channels, brain: np.ndarray, mm: float) -> None:
        self.mm, self._scalars = mm, fixed.scalars
        strides = mm / fixed.grid.voxel_sizes
        strides[np.abs(strides - 1) < 0.1] = 1  # its own voxels need no interpolation
        ends = np.array([[each.min(), each.max()] for each in np.nonzero(brain)])
        shape = np.ceil((ends[:, 1] - ends[:, 0] + 1) / strides / 2).astype(int) + 2 * _MARGIN
        to_fixed = np.diag([*strides, 1])
        to_fixed[:3, 3] = np.round(ends.mean(1) - strides * (shape - 0.5))
        grid = Grid(tuple(2 * shape), fixed.grid.affine @ to_fixed, fixed.grid.space)
        self.nodes = grid.with_voxel_sizes(2 * grid.voxel_sizes)
        points = grid.points()
        indices = fixed.grid.indices(points)
        in_view = _blocks(fixed.grid.contains(indices).reshape(grid.shape)).all(3)
        inside = interpolated(brain[..., None], indices).reshape(grid.shape) > 0.5
        self.where = np.asarray(_blocks(ndimage.binary_dilation(inside)).any(3) & in_view)
        self.interior = _blocks(ndimage.binary_erosion(inside, iterations=2))[self.where].all(1)
        self.centres = self.nodes.points(self.where)
        small = fixed.blurred(mm)
        image = values_at(Image(small.data, small.grid), points)
        voxels = _blocks(np.arange(len(image)).reshape(grid.shape))[self.where]
        self._points, to_indices = points[voxels.ravel()], np.linalg.inv(grid.affine[:3, :3])
        # The margin keeps every neighbour within the grid.
        steps = grid.shape[1] * grid.shape[2], grid.shape[2], 1
        differences = [image.take(voxels + step, 0) - image.take(voxels - step, 0) for step in steps]
        slopes = np.tensordot((to_indices.T / 2).astype(np.float32), differences, 1)
        # (blocks, 8, channels) and (blocks, 8, 3, channels)
        self._values, self._slopes = image.take(voxels, 0), np.moveaxis(slopes, 0, 2).copy()
        self._places = np.flatnonzero(self.where)

    def forces(
        self, moving: Channels, view: Grid, flow: Transform, within: np.ndarray | bool = True
    ) -> Forces:
        """Compare with a `Channels.blurred` image, whose own grid was ``view``.

        One with a single channel is of another contrast, which is predicted from the fixed image's scalars.
        Only the (n,) blocks ``within`` count, even in the windows of others.
        """
        points = flow(self._points)
        seen = np.asarray(view.contains(view.indices(points)).reshape(-1, 8).all(1) & within)
        values = values_at(Image(moving.data, moving.grid), points).reshape(len(seen), 8, -1)
        guide, slopes = self._values, self._slopes
        if values.shape[2] == 1:
            guide, slopes = self._predicted(values[..., 0], seen)
        elif values.shape[2] > self._scalars:
            turns = _turning(flow.jacobian(self.centres[: 1 if isinstance(flow, Affine) else None]))
            values[..., self._scalars :] = values[..., self._scalars :] @ turns
        mean, guide_mean, square, guide_square, product = self._in_windows(values, guide, seen)
        variance = np.maximum(square - mean**2, 0)
        guide_variance = np.maximum(guide_square - guide_mean**2, 0)
        covariance = product - mean * guide_mean
        # Where the fixed image is flat, nothing tells the gain, and it is taken as 1.
        usual = _median(np.abs(variance + guide_variance - 2 * covariance), seen)
        gain = np.maximum(covariance + usual, 0) / (guide_variance + usual)
        left = np.maximum(variance - 2 * gain * covariance + gain**2 * guide_variance, 0)
        weights = seen[:, None] * gain / (left + _median(left, seen))  # no window counts as exact
        lines = np.array([gain, mean - gain * guide_mean, weights])
        gradient, curvature = block_sums.derivatives(values, guide, slopes, lines)
        kinds = [0, self._scalars][: 1 + (values.shape[2] > self._scalars)]
        shared, own, guides = (
            np.add.reduceat(each[:, : values.shape[2]], kinds, 1)
            for each in (covariance, variance, guide_variance)
        )
        return Forces(gradient, curvature, shared / np.maximum(np.sqrt(own * guides), 1e-12), seen)

    def _in_windows(self, values: np.ndarray, guide: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Return the (moments, blocks, `WIDTH`) `block_sums`, averaged over the neighbours that are seen."""
        spread = np.zeros((*self.nodes.shape, block_sums.N_MOMENTS, WIDTH), np.float32)
        block_sums.spread_moments(values, guide, np.where(seen, self._places, -1), spread)
        for axis in range(3):
            places = np.arange(spread.shape[axis], dtype=np.float32)
            window = np.exp(-0.5 * ((places[:, None] - places) / _WINDOW) ** 2)
            window[window < 0.01] = 0
            spread = along_axis(window, spread, axis)
        found = spread.reshape(self.where.size, -1).take(self._places, 0)
        found /= np.maximum(found[:, -1:], 1e-6)
        return found.reshape(len(seen), -1, WIDTH).swapaxes(0, 1).copy()

    def _predicted(self, other: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit a cubic polynomial of the scalars to (blocks, 8) values; return it and its slopes."""
        scalars = self._values[..., : self._scalars].reshape(-1, self._scalars)
        factors = np.vstack([np.ones(len(scalars), np.float32), scalars.T])
        terms = list(combinations_with_replacement(range(len(factors)), 3))
        sample = np.flatnonzero(np.repeat(seen, 8))
        sample = sample[:: len(sample) // _SAMPLES | 1]
        design = factors[:, sample][terms].prod(1).T.astype(float)
        mix = np.linalg.lstsq(design, other.ravel()[sample], rcond=1e-4)[0].astype(np.float32)
        predicted, derivatives = np.zeros(len(scalars), np.float32), np.zeros_like(factors)
        for (a, b, c), share in zip(terms, mix, strict=True):
            predicted += share * factors[a] * factors[b] * factors[c]
            for own, one, two in ((a, b, c), (b, a, c), (c, a, b)):
                derivatives[own] += share * factors[one] * factors[two]
        by_scalar = derivatives[1:].T.reshape(len(seen), 8, -1, 1)
        return predicted.reshape(-1, 8, 1), self._slopes[..., : self._scalars] @ by_scalar


def _median(variances: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the (channels,) medians over blocks, above zero even for images without noise."""
    sample = variances[seen][:: len(seen) // _SAMPLES + 1] if seen.any() else variances
    return np.sort(sample, 0)[len(sample) // 2] + np.float32(1e-6)


def _blocks(image: np.ndarray) -> np.ndarray:
    """Return (2i, 2j, 2k, ...) as (i, j, k, 8, ...)."""
    i, j, k = (size // 2 for size in image.shape[:3])
    split = image.reshape(i, 2, j, 2, k, 2, *image.shape[3:])
    return np.moveaxis(split, (1, 3), (3, 4)).reshape(i, j, k, 8, *image.shape[3:])


def _turning(jacobians: np.ndarray) -> np.ndarray:
    """Return the (n, 5, 5) matrices that turn rows of anisotropic parts back by (n, 3, 3) polar factors."""
    turned = np.repeat(from_matrix(_DEVIATORS)[None], len(jacobians), 0)
    turn_back(turned, polar_factors(jacobians))
    return (turned.reshape(-1, 6) @ anisotropic_part(to_matrix(np.eye(6, dtype=np.float32)))).reshape(
        -1, 5, 5
    )
