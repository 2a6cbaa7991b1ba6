"""Denoising a series whose volumes are aligned, and whose values have known variances.

The b=0 signal, and each shell's mean and harmonics of order 2, are filtered together, so that the anatomy in
the first guides the anisotropy. Each finer angular band is what that result implies of it, and whatever
else stands out from the noise.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_nipype.core.denoise.bands import Bands
from restore_nipype.core.denoise.patches import Patches
from restore_nipype.core.fit.measurements import Block, Measurements
from restore_nipype.core.mapped import changeable, signals_at
from restore_nipype.core.noise.rician import without_floor
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.prediction.shell_model import model_shells
from restore_nipype.core.spatial.zero_filling import Resizing

_BLOCK = 4096
_SHARP = 0.6  # of the highest b; the shells above it show the crossings
_SAMPLE = 1000  # voxels, which tell the noise to 1%
_LEAST_FLOOR = 0.8  # of sigma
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
    reversed_axes: np.ndarray,
    *,
    rician: bool,
    n_threads: int,
) -> Denoising:
    """Denoise (X, Y, Z, V) data in place, within the mask and wherever each shell has a measurement.

    Args:
        sigma: (X, Y, Z) or like the data, for a value of weight 1; 0 where it is unknown.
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

    # Sigma comes from a low shell, with what motion and a tensor's misfit add. Only noise makes a floor.
    floor = float(rician)
    if rician and len(parts) > 2:
        floor = min(max(parts[-1].noise_ratio(), _LEAST_FLOOR), 1)

    correlations = np.zeros((3, 2))
    for part in sorted(parts, key=lambda part: -len(part.bands.volumes)):
        finest = part.split()
        if finest.size and not correlations.any():
            correlations = patches.correlations(finest)
    patches.allow_for(correlations)

    # One scale for each shell and one for each voxel make the noise about white.
    sizes = [part.coarse.shape[1] for part in parts]
    scales = np.repeat([np.median(part.variances) for part in parts], sizes)
    variances = np.average([part.variances / np.median(part.variances) for part in parts], 0, sizes)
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
        part.finish(coarse, patches, floor)
    return Denoising(noise_left, correlations[:, 0], where)


def at_acquired_matrix(
    method: Callable[[Measurements, np.ndarray], Denoising],
    resizing: Resizing,
    scan: Measurements,
    sigma: np.ndarray,
) -> Denoising:
    """Run `denoise` on a zero-filled series where its noise is independent, and a patch holds 27 samples."""
    if not resizing:
        return method(scan, sigma)
    weights = None if scan.weights is None else resizing.nearest(scan.weights)
    small = replace(scan, data=resizing.signal(scan.data), mask=resizing.nearest(scan.mask), weights=weights)
    done, back = method(small, resizing.nearest(sigma)), resizing.inverse
    where = back.nearest(done.denoised) & scan.mask
    for volume in scan.volumes:
        np.copyto(
            changeable(scan.data)[..., volume],
            np.maximum(back.signal(small.data[..., volume]), 0),
            where=where,
        )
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
    """A shell's (voxels, volumes) signals, which `split` evens and `finish` writes back."""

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
        self._is_sharp = self._scan.gradients.bvals.mean() > _SHARP * scan.gradients.bvals.max()
        self._places, self._spans, self._n_threads = places, spans, n_threads
        self._signals, n = self._gathered(scan.data), len(places[0])
        self.coarse = np.empty((n, bands.coarse.shape[1]), np.float32)
        self.variances = np.empty(n, np.float32)

    def noise_ratio(self) -> float:
        """Return the noise that the measurements show, over sigma. Ask before `split`."""
        span = slice(None, None, 1 + len(self.coarse) // _SAMPLE)
        signals = self._signals[span] / self._scan.take(self._sigma, self._block(span))
        return self.bands.noise_ratio(signals, self._gathered(self._scan.weights, span).astype(float))

    def split(self) -> np.ndarray:
        """Fill the attributes, and return the (voxels, k) coefficients of the finest band, if it has any."""
        scan, bands = self._scan, self.bands
        finest, weights = bands.fine[-1] if bands.fine else bands.coarse[:, :0], self._gathered(scan.weights)

        def split(span: slice) -> np.ndarray:
            precision = weights[span] / scan.take(self._sigma, self._block(span)) ** 2
            signals, self.variances[span] = bands.evened(self._signals[span].astype(float), precision)
            self.coarse[span], self._signals[span] = signals @ bands.coarse, signals
            return (signals @ finest).astype(np.float32)

        return np.vstack(thread_map(split, self._spans, self._n_threads))

    def finish(self, coarse: np.ndarray, patches: Patches, floor: float) -> None:
        """Filter the fine bands about what the filtered ``coarse`` ones imply, and write the signals.

        The noise floor that is taken out of them is that of ``floor`` times sigma.
        """
        scan, bands = self._scan, self.bands
        fine = self._fine_bands(coarse)
        for index, (measured, square, cube) in enumerate(fine):
            expected = _fitted(measured, square, cube, self.variances)
            rest = np.subtract(measured, expected, out=measured)
            if self._is_sharp and index < len(fine) - 1:  # a crossing is no single bundle, and shows here
                rest = patches.filter_band(rest, self.variances, self._n_threads)
            else:
                patches.filter_alike(rest, self.variances, self._n_threads)
            fine[index] = np.add(expected, rest, out=expected)

        def finish(span: slice) -> None:
            signals = coarse[span] @ bands.coarse.T
            for coefficients, band in zip(fine, bands.fine, strict=True):
                signals += coefficients[span] @ band.T
            np.maximum(signals, 0, out=signals)
            if floor:
                signals = without_floor(signals, floor * scan.take(self._sigma, self._block(span)))
            self._signals[span] = signals

        thread_map(finish, self._spans, self._n_threads)
        fine.clear()  # to make room
        for volume, signals in zip(scan.volumes, self._signals.T, strict=True):
            changeable(scan.data)[..., volume][self._places] = signals
        del self._signals

    def _fine_bands(self, coarse: np.ndarray) -> list[np.ndarray]:
        """Return (3, voxels, k) for each fine band: as measured, and in the two terms of `Bands.implied`."""
        bands = self.bands
        found = [np.empty((3, len(coarse), band.shape[1]), np.float32) for band in bands.fine]

        def fill(span: slice) -> None:
            terms = bands.implied(coarse[span], self.variances[span])
            signals = np.stack([self._signals[span], *terms], dtype=np.float32)
            for coefficients, band in zip(found, bands.fine, strict=True):
                coefficients[:, span] = signals @ band

        thread_map(fill, self._spans if found else [], self._n_threads)
        return found

    def _block(self, span: slice) -> Block:
        return tuple(axis[span] for axis in self._places)

    def _gathered(self, series: np.ndarray | None, span: slice = slice(None)) -> np.ndarray:
        block, volumes = self._block(span), self._scan.volumes
        if series is None:
            return np.ones((len(block[0]), len(volumes)), np.float32)
        return signals_at(series, block, volumes)


def _fitted(measured: np.ndarray, square: np.ndarray, cube: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the mixture of two (voxels, k) terms that is nearest to the measured band. It uses them up."""

    def product(one: np.ndarray, other: np.ndarray) -> float:
        return np.sum(np.einsum("vk,vk->v", one, other) / variances, dtype=float)

    sums = np.array([[product(one, other) for other in (square, cube, measured)] for one in (square, cube)])
    of_square, of_cube = np.linalg.solve(sums[:, :2] + np.eye(2), sums[:, 2]).astype(np.float32)
    square *= of_square
    cube *= of_cube
    return np.add(square, cube, out=square)
