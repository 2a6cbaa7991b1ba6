"""A scan's FA, MD, AD and RD without the bias of noise, and how each volume's errors reach them.

The measurements are fitted again, also where the maps came from a denoised series: what a denoiser leaves of
the noise, and takes of the detail, depends on the noise and cannot be told afterwards.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.fit.floor import NO_FLOOR, with_floor
from restore_nipype.core.fit.measurements import Block, Measurements
from restore_nipype.core.fit.options import FitOptions
from restore_nipype.core.fit.voxel import VoxelRecords
from restore_nipype.core.gradients import HIGHEST_TENSOR_B, Gradients
from restore_nipype.core.models.tensor.fit import fit_voxels
from restore_nipype.core.models.tensor.noise_bias import anisotropy_noise, unbiased_maps
from restore_nipype.core.models.tensor.shell_choice import is_non_gaussian
from restore_nipype.core.noise.sigma import sigma_from_residuals
from restore_nipype.core.spatial.neighbours import laplacian
from restore_nipype.core.spatial.tensors import has_tensor

# Cubic resampling lowers the variance by the mean weight. Its signal model gives this power of that back, to
# the tensor alone, where no residual shows it. Noise passed through the resampler gives 0.30 to 0.41.
MODEL_NOISE = 1 / 3
# Of the blur of a linear interpolation that lowers the noise as much. Without noise, restless heads lose 0.35
# to 0.42 of that, by the regression of FA's error on its Laplacian.
_CUBIC_BLUR = 0.4
_HIGHEST_LEVERAGE = 0.95
_PRIOR_FREEDOM = 0.1  # for each voxel, with which sigma stands in for residuals that are lacking
_STEP = 1.0  # of the noise; a narrower difference would take the correction's ripples for slopes


class Measured(NamedTuple):
    """The corrected series before any denoising, in the shells that were fitted.

    Attributes:
        data: (i, j, k, V).
        weights: (i, j, k, V), sigma² over each value's variance; 0 for one that the fit did not use.
        gradients: In the tensors' frame.
        modulation: The usual share by which motion changed the signal, through spin history and the coil.
        sigma: (i, j, k); without it, it is estimated.
        options: Those of the fit. Nothing is rejected anew.
        interpolation: That of the resampling which gave the weights, if any.
    """

    data: np.ndarray
    weights: np.ndarray
    gradients: Gradients
    modulation: float = 0.0
    sigma: np.ndarray | None = None
    options: FitOptions = FitOptions()
    interpolation: Literal["cubic", "linear"] | None = None


class _Residuals(NamedTuple):
    """(voxels, V) of a fit, in sigmas."""

    values: np.ndarray
    variances: np.ndarray  # that noise alone gives them, times their weights
    # One value's error moved the tensor by about ``inverse @ its row of the design * its pull``.
    inverse: np.ndarray  # (6, 7, voxels)
    pulls: np.ndarray


class Unbiased:
    """Fits a series within an (i, j, k) mask.

    Attributes:
        maps: (4, i, j, k) FA, MD, AD and RD; 0 where there is no tensor. Their means over many voxels are
            free of the bias of noise and, to first order, of the anisotropy that blur takes. One voxel's FA
            scatters more than the plain one, and may be negative.
        fitted: (i, j, k) booleans.
        noise: (i, j, k) as `anisotropy_noise` gives it.
        smoothing: (i, j, k) factor by which resampling lowered the variance; 1 without it.
        blur: (i, j, k) variance of that resampling's blur along each axis, in voxels².
    """

    def __init__(self, series: Measured, mask: np.ndarray) -> None:
        gradients, shape = series.gradients, mask.shape
        self.n_volumes = len(gradients)
        self._scan = scan = Measurements(
            series.data, gradients, np.arange(len(gradients)), mask, series.weights
        )
        self._sigma = sigma_from_residuals(scan, None, 1) if series.sigma is None else series.sigma
        self._options = series.options.for_refit(0.0)
        self._records = VoxelRecords(gradients.design(), gradients, self._options, scan.typical_b0)
        self._tensor, self._s0 = np.zeros((*shape, 6)), np.zeros(shape)
        self.noise, squares, expected = np.zeros((3, *shape))
        self.smoothing, self._unevenness = np.ones(shape), np.zeros((*shape, 2))
        for block in scan.blocks(mask):
            weights = scan.take(scan.weights, block)
            fit = fit_voxels(
                self._records, scan.take(scan.data, block), weights, scan.take(self._sigma, block)
            )
            self._tensor[block], self._s0[block] = fit.maps["tensor"], fit.maps["s0"]
            self.noise[block], self._unevenness[block] = anisotropy_noise(
                self._tensor[block], fit.covariances
            )
            found, counts = self._residuals(block), ~gradients.is_b0 * (self.noise[block] > 0)[:, None]
            squares[block] = (counts * weights * found.values**2).sum(1)
            expected[block] = (counts * found.variances).sum(1)
            if series.interpolation:
                self.smoothing[block] = np.maximum(weights.sum(1) / np.maximum((weights > 0).sum(1), 1), 1)
        self._model_noise = self.smoothing ** (MODEL_NOISE * (series.interpolation == "cubic"))
        self.noise *= np.sqrt(self._model_noise)
        self.blur = (
            (1 - self.smoothing ** (-1 / 3)) / 2 * (_CUBIC_BLUR if series.interpolation == "cubic" else 1)
        )
        # Sigma leaves out errors that are too small to reject and too large for noise. They raise FA too.
        # But residuals also hold the crossing fibres of a high b, and the outliers that gmm only ignores.
        if self._options.method != "gmm" and not is_non_gaussian(gradients, HIGHEST_TENSOR_B):
            squares, expected = (
                ndimage.uniform_filter(each, 3) + _PRIOR_FREEDOM for each in (squares, expected)
            )
            self.noise *= np.sqrt(squares / expected)
        self.fitted = has_tensor(self._tensor)
        self._numbers = np.cumsum(self.fitted.T).reshape(shape[::-1]).T - 1
        self._known_slopes = np.full((4, 6, np.count_nonzero(self.fitted)), np.nan, np.float32)
        self.maps = self.with_noise(np.ones(shape))

    def with_noise(self, factor: np.ndarray) -> np.ndarray:
        """Return what `maps` would be if the noise's variance were (i, j, k) times as large."""
        maps = np.zeros((4, *self.fitted.shape))
        for block in self._scan.blocks(self.fitted):
            noise = factor[block] ** 0.5 * self.noise[block]
            np.moveaxis(maps, 0, 3)[block] = unbiased_maps(
                self._tensor[block], noise, self._unevenness[block]
            ).T
        if self.blur.any():
            fa, md, ad, rd = maps
            fa += self._lost_to_blur(fa)
            lost = self._lost_to_blur(ad - md)
            ad += lost
            rd -= lost / 2
        return maps

    def _lost_to_blur(self, image: np.ndarray) -> np.ndarray:
        """Return what each voxel gave to its fitted neighbours. That is linear, so noise does not bias it."""
        counts = laplacian(self.fitted.view(np.int8))
        return self.blur / 2 * self.fitted * (image * counts - laplacian(image))

    def errors_by_volume(self, where: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
        """Yield blocks of voxels, each with (voxels, 4, V) estimates of the error that each volume gave."""
        for block in self._scan.blocks(where & self.fitted):
            found, design = self._residuals(block), self._scan.gradients.design()
            by_term = np.einsum("mtv,tkv->mkv", self._slopes(block), found.inverse).transpose(2, 0, 1)
            errors = (by_term.reshape(-1, 7) @ design.T).reshape(len(by_term), 4, -1)
            yield block, errors * (found.pulls * np.sqrt(self._model_noise[block])[:, None])[:, None]

    def _slopes(self, block: Block) -> np.ndarray:
        """Return the (4, 6, voxels) slopes of the maps by the tensor's components."""
        new = tuple(axis[np.isnan(self._known_slopes[0, 0, self._numbers[block]])] for axis in block)
        tensors, noise, uneven = self._tensor[new], self.noise[new], self._unevenness[new]
        step = np.maximum(_STEP * noise, 1e-9)
        up, down = (
            np.stack([unbiased_maps(tensors + np.outer(each, unit), noise, uneven) for unit in np.eye(6)], 1)
            for each in (step, -step)
        )
        self._known_slopes[..., self._numbers[new]] = (up - down) / (2 * step)
        return self._known_slopes.take(self._numbers[block], 2).astype(float)

    def _residuals(self, block: Block) -> _Residuals:
        scan, design, b_unit = self._scan, self._scan.gradients.design(), self._records.b_unit
        weights, sigma, s0 = scan.take(scan.weights, block), scan.take(self._sigma, block), self._s0[block]
        unit = np.where(sigma > 0, sigma, 1e-3 * s0[:, None] + 1e-30)
        signal = s0[:, None] / unit * np.exp(np.clip(b_unit * self._tensor[block] @ design[:, :6].T, -30, 1))
        predicted, rise = with_floor(signal, np.where((sigma > 0) & self._options.has_floor, 1, NO_FLOOR))
        pairs, curvature = (design[:, :, None] * design[:, None]).reshape(len(design), -1), weights * rise**2
        inverse = _inverted((pairs.T @ curvature.T).reshape(7, 7, -1) + 1e-3 * np.eye(7)[..., None])
        free = 1 - np.minimum(curvature * (inverse.reshape(49, -1).T @ pairs.T), _HIGHEST_LEVERAGE)
        largest = s0[:, None] / unit
        values = np.clip(scan.take(scan.data, block) / unit - predicted, -largest, largest)
        variances = (weights > 0) * free * (1 + rise / np.maximum(predicted, 1e-30)) / 2
        pulls = weights * rise * values / np.sqrt(free) / b_unit
        return _Residuals(values, variances, inverse[:6], pulls)


def _inverted(matrices: np.ndarray) -> np.ndarray:
    """Invert (k, k, n) positive definite matrices by sweeps. LAPACK takes them one by one."""
    for k in range(len(matrices)):
        pivot = 1 / matrices[k, k]
        column = matrices[k] * pivot
        matrices -= matrices[k, :, None] * column
        matrices[k] = matrices[:, k] = column
        matrices[k, k] = -pivot
    return -matrices


def unbiased_fa(series: Measured, mask: np.ndarray) -> np.ndarray:
    """Return the (i, j, k) FA to compare between scans. Interpolate it as a scalar, and never clip it."""
    return Unbiased(series, mask).maps[0].astype(np.float32)
