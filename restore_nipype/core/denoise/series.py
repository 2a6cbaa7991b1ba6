"""Denoising a series whose volumes are aligned, and whose values have known variances.

The b=0 signal, and each shell's mean and harmonics of order 2, are filtered together, so that the anatomy in
the first guides the anisotropy. Finer angular bands are kept wherever they stand out from the noise.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_nipype.core.denoise.bands import Bands
from restore_nipype.core.denoise.patches import Patches
from restore_nipype.core.fit.measurements import Block, Measurements
from restore_nipype.core.noise.rician import without_floor
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.prediction.shell_model import model_shells
from restore_nipype.core.spatial.zero_filling import Resizing

_BLOCK = 4096
_NOISY_EXCESS = 0.5  # the power of the excess that is noise; the rest is blur, which no filter removes
_RARELY_MEASURED = 0.05  # share of the brain; such a volume is left as it is


class Denoising(NamedTuple):
    """What was done to a series.

    Attributes:
        noise_left: (X, Y, Z, 3) shares of the variance, as `scale_covariances` takes them; 1 where nothing
            was done.
        correlations: (3,) of the noise in neighbouring voxels, along each axis.
        denoised: (X, Y, Z) booleans.
    """

    noise_left: np.ndarray
    correlations: np.ndarray
    denoised: np.ndarray


def denoise(
    scan: Measurements,
    sigma: np.ndarray,
    excess: np.ndarray | None,
    reversed_axes: np.ndarray,
    *,
    rician: bool,
    n_threads: int,
) -> Denoising:
    """Denoise (X, Y, Z, V) data in place, within the mask and wherever each shell has a measurement.

    Args:
        sigma: (X, Y, Z) or like the data, for a value of weight 1; 0 where it is unknown.
        excess: (X, Y, Z) variance of the errors of a fit, over that which the weights give.
        reversed_axes: (3,) booleans, for axes that run against the scanner's. With them, the storage order
            does not change the result.
        rician: Also take out the noise floor.
    """
    shells, where = _measured_shells(scan, sigma)
    noise_left = np.ones((*where.shape, 3), np.float32, order="F")
    if not where.any():
        return Denoising(noise_left, np.zeros(3), where)
    places, patches = np.nonzero(where), Patches(where, reversed_axes)
    spans = [slice(start, start + _BLOCK) for start in range(0, len(places[0]), _BLOCK)]
    parts = [_ShellPart(scan, sigma, bands, places, spans, n_threads) for bands in shells]

    correlations = np.zeros((3, 2))
    for part in sorted(parts, key=lambda part: -len(part.bands.volumes)):
        fine = part.split()
        if fine and not correlations.any():
            correlations = patches.correlations(fine[-1])
            patches.allow_for(correlations)
        for band in fine:
            patches.filter_alike(band, part.variances, n_threads)
        part.keep(fine)

    # One scale for each shell and one for each voxel make the noise about white.
    sizes = [part.coarse.shape[1] for part in parts]
    scales = np.repeat([np.median(part.variances) for part in parts], sizes)
    variances = np.average([part.variances / np.median(part.variances) for part in parts], 0, sizes)
    if excess is not None:
        variances *= excess[places] ** _NOISY_EXCESS
    is_anisotropic = np.concatenate(
        [np.arange(size) >= part.bands.n_isotropic for size, part in zip(sizes, parts, strict=True)]
    )
    values, order = np.hstack([part.coarse for part in parts]), np.argsort(is_anisotropic, kind="stable")
    filtered = patches.filter_jointly(
        (values / np.sqrt(scales))[:, order],
        variances.astype(np.float32),
        int(np.sum(~is_anisotropic)),
        n_threads,
    )
    values[:, order], noise_left[places] = filtered.values * np.sqrt(scales[order]), filtered.errors
    for part, coarse in zip(parts, np.split(values, np.cumsum(sizes)[:-1], 1), strict=True):
        part.finish(coarse, rician)
    return Denoising(noise_left, correlations[:, 0], where)


def at_acquired_matrix(
    method: Callable[[Measurements, np.ndarray, np.ndarray | None], Denoising],
    resizing: Resizing,
    scan: Measurements,
    sigma: np.ndarray,
    excess: np.ndarray | None,
) -> Denoising:
    """Run `denoise` on a zero-filled series where its noise is independent, and a patch holds 27 samples."""
    if not resizing:
        return method(scan, sigma, excess)
    weights, excess = (None if each is None else resizing.nearest(each) for each in (scan.weights, excess))
    small = replace(scan, data=resizing.signal(scan.data), mask=resizing.nearest(scan.mask), weights=weights)
    done, back = method(small, resizing.nearest(sigma), excess), resizing.inverse
    where = back.nearest(done.denoised) & scan.mask
    for volume in scan.volumes:
        np.copyto(scan.data[..., volume], np.maximum(back.signal(small.data[..., volume]), 0), where=where)
    return Denoising(np.where(where[..., None], back.nearest(done.noise_left), 1), done.correlations, where)


def _measured_shells(scan: Measurements, sigma: np.ndarray) -> tuple[list[Bands], np.ndarray]:
    """Return the bands of each shell, and the voxels that have a sigma and a measurement in all of them."""
    where, shells = scan.mask & (scan.mean_b0 > 0) & ((sigma if sigma.ndim == 3 else sigma.min(3)) > 0), []
    least = _RARELY_MEASURED * np.count_nonzero(where)
    for shell in model_shells(scan.gradients):
        used, seen = np.ones(len(shell.volumes), bool), np.full_like(where, scan.weights is None)
        for index, volume in enumerate(scan.volumes[shell.volumes] if scan.weights is not None else ()):
            measured = where & (scan.weights[..., volume] > 0)  # type: ignore[index]
            used[index] = np.count_nonzero(measured) > least
            seen |= measured & used[index]
        if used.any():
            shells.append(Bands(shell, scan.gradients.bvecs, used))
            where = where & seen
    return shells, where & bool(shells)


class _ShellPart:
    """A shell's voxels. To spare memory, the series holds the fine bands from `keep` to `finish`."""

    def __init__(
        self,
        scan: Measurements,
        sigma: np.ndarray,
        bands: Bands,
        places: Block,
        spans: list[slice],
        n_threads: int,
    ) -> None:
        self._scan, self._sigma, self.bands = scan.of_volumes(bands.volumes), sigma, bands
        self._places, self._spans, self._n_threads = places, spans, n_threads
        n = len(places[0])
        self.coarse = np.empty((n, bands.coarse.shape[1]), np.float32)
        self.variances = np.empty(n, np.float32)

    def split(self) -> list[np.ndarray]:
        """Fill the attributes, and return the (voxels, k) coefficients of each fine band."""
        scan, bands = self._scan, self.bands
        fine = [np.empty((len(self.coarse), band.shape[1]), np.float32) for band in bands.fine]

        def split(span: slice) -> None:
            block = self._block(span)
            precision = scan.take(scan.weights, block) / scan.take(self._sigma, block) ** 2
            signals, self.variances[span] = bands.evened(scan.take(scan.data, block), precision)
            for coefficients, band in zip([self.coarse, *fine], [bands.coarse, *bands.fine], strict=True):
                coefficients[span] = signals @ band

        thread_map(split, self._spans, self._n_threads)
        return fine

    def keep(self, fine: list[np.ndarray]) -> None:
        def keep(span: slice) -> None:
            self._put(
                span, sum(each[span] @ band.T for each, band in zip(fine, self.bands.fine, strict=True))
            )

        thread_map(keep, self._spans, self._n_threads)

    def finish(self, coarse: np.ndarray, rician: bool) -> None:
        def finish(span: slice) -> None:
            scan, block = self._scan, self._block(span)
            signals = np.maximum(scan.take(scan.data, block) + coarse[span] @ self.bands.coarse.T, 0)
            self._put(span, without_floor(signals, scan.take(self._sigma, block)) if rician else signals)

        thread_map(finish, self._spans, self._n_threads)

    def _block(self, span: slice) -> Block:
        return tuple(axis[span] for axis in self._places)

    def _put(self, span: slice, signals: np.ndarray | float) -> None:
        self._scan.data[(*(axis[:, None] for axis in self._block(span)), self._scan.volumes)] = signals
