"""The standard deviation of the noise, from fit residuals or from the background."""

import math

import numpy as np

from restore_nipype.core.errors import InputError, warn
from restore_nipype.core.fit.harmonic_fit import shell_basis, trim_shell
from restore_nipype.core.fit.measurements import Block, Measurements
from restore_nipype.core.fit.options import FitOptions
from restore_nipype.core.fit.voxel import VoxelRecords
from restore_nipype.core.gradients import HIGHEST_TENSOR_B, Gradients
from restore_nipype.core.harmonics import count_harmonics
from restore_nipype.core.models.tensor.shell_choice import gaussian_volumes
from restore_nipype.core.noise.pooling import Pool
from restore_nipype.core.noise.rician import rician_moments
from restore_nipype.core.noise.trimming import trim_tensor
from restore_nipype.core.parallel import thread_map

_ENOUGH_SPARE = 5  # directions beyond a model's parameters, for its residuals to show outliers
_MANY_DIRECTIONS = 45  # with fewer, a tensor shows outliers enough better to be worth its misfit
_USABLE = 10.0  # condition number
_AMPLE = 1.8  # directions for each harmonic
_SAMPLED_FREEDOM = 600_000  # degrees of freedom taken from the whole head
_LOCAL_FREEDOM = 5_000  # and pooled for each value of the map, which is then good to 1 or 2%
_MOST_DROPPED = 0.25
_DROP_GAIN = 6.0  # variances; a point is an outlier if dropping it gains this much
_VOXEL_CAP = 2.0  # standard deviations of chi-square; a voxel that fits worse counts as only this bad
_CLEAN_SHARE = 0.88  # of the variance of Gaussian noise, what those two cuts leave
_ROUNDS = 12
_SETTLED = 2e-3  # of the variance; a tenth of its own error
_HASH_FACTORS = (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35)
_LOWEST_SIGMA = 1e-4  # of the typical b=0 signal; keeps rounding errors from counting as outliers

_RAYLEIGH_FACTOR = 1.5267  # Henkelman (1985)
_AIR_MARGIN = 7  # voxels; the width of the window in which air must have no tissue
_FEWEST_AIR_VOXELS = 100
_MOST_ZEROS = 0.25
_GHOST = 1.5  # times the air's median
_SUPPRESSED = 0.5  # of the residuals' sigma
_USE_RESIDUALS = "Estimate sigma from the residuals instead, which is the default."


def estimate_sigma(
    data: np.ndarray,
    gradients: Gradients,
    mask: np.ndarray | None,
    voxel_sizes: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    n_threads: int,
) -> np.ndarray:
    """Return the (X, Y, Z) sigma of a measurement of weight 1; zeros if the scheme leaves no residuals.

    ``data`` and ``weights`` are (X, Y, Z, V), and ``voxel_sizes`` in mm. Sigma is in the data's units.
    """
    mask = np.ones(data.shape[:-1], bool) if mask is None else mask
    scan = Measurements(data, gradients, np.arange(len(gradients)), mask, weights)
    return sigma_from_residuals(scan, voxel_sizes, n_threads)


def sigma_from_residuals(scan: Measurements, voxel_sizes: np.ndarray | None, n_threads: int) -> np.ndarray:
    """Return a smooth map, or one value throughout for voxels that are not laid out in an image.

    Each sampled voxel is refitted with ever more of its worst points dropped. The sums of squares that
    remain are pooled over its neighbourhood.
    """
    volumes, basis = _choose_model(scan.gradients)
    n_directions = int(np.count_nonzero(~scan.gradients.is_b0[volumes]))
    spare = n_directions - (6 if basis is None else len(basis))
    if spare < 1 or not scan.tissue.any():
        return scan.zeros(np.float32)
    sample = _sample(scan.tissue, _SAMPLED_FREEDOM // spare)
    depth = 1 + min(math.ceil(_MOST_DROPPED * n_directions), spare // 2)
    places, squares, freedom, levels = _trim(scan.of_volumes(volumes), sample, basis, depth, n_threads)
    if not len(freedom):
        return scan.zeros(np.float32)
    sizes = np.ones(scan.mask.ndim) if voxel_sizes is None else np.asarray(voxel_sizes, float)
    pool = Pool(
        scan.mask.shape, sizes, places, _LOCAL_FREEDOM * np.count_nonzero(scan.tissue) / freedom.sum()
    )
    variances = _pooled_variance(pool, squares, freedom, levels, (_LOWEST_SIGMA * scan.typical_b0) ** 2)
    sigma = scan.zeros(np.float32)
    sigma[:] = pool.everywhere(np.sqrt(variances))
    return sigma


def _pooled_variance(
    pool: Pool, squares: np.ndarray, freedom: np.ndarray, levels: np.ndarray, lowest: float
) -> np.ndarray:
    """Return the variance at the pool's nodes.

    Which points were outliers depends on sigma, and sigma on the rest, so the two are updated in turn. That
    starts from too low a sigma: from too high a one, outliers would pass for noise and stay.
    """
    curve, voxels, counts = rician_moments(), np.arange(len(squares)), np.arange(squares.shape[1])
    dropped = np.isfinite(squares).sum(axis=1) - 1
    expected, shrinkage = np.full(len(squares), np.inf), np.ones(len(squares))
    nodes = np.zeros(1)
    for _ in range(_ROUNDS):
        before, left = nodes, freedom - dropped
        total = np.minimum(squares[voxels, dropped], expected * (left + _VOXEL_CAP * np.sqrt(2 * left)))
        nodes = np.maximum(pool.gather(total) / pool.gather(left * shrinkage) / _CLEAN_SHARE, lowest)
        if np.abs(before / nodes - 1).max() < _SETTLED:
            break
        variance = pool.at_places(nodes)
        shrinkage = np.interp(levels / np.sqrt(variance), *curve)  # a faint magnitude varies less than sigma
        expected = variance * shrinkage
        dropped = (squares + _DROP_GAIN * expected[:, None] * counts).argmin(axis=1)
    return nodes


def _choose_model(gradients: Gradients) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the volumes whose residuals are most nearly noise, and their harmonics if not a tensor's."""
    for shell in gradients.shells():
        if gradients.bvals[shell].max() > HIGHEST_TENSOR_B:
            orders = [6, 4]  # at b=3000, order 4 leaves enough of a crossing to add a tenth to sigma
        elif gradients.bvals.max() > HIGHEST_TENSOR_B or len(shell) >= _MANY_DIRECTIONS:
            orders = [4]
        else:
            orders = []
        for order in orders:
            basis = shell_basis(gradients[shell], order)
            if basis is not None and len(shell) >= _AMPLE * count_harmonics(order):
                return shell, basis
        if len(shell) >= 6 + _ENOUGH_SPARE and np.linalg.cond(gradients[shell].products()) < _USABLE:
            return np.union1d(shell, np.flatnonzero(gradients.is_b0)), None
    return np.flatnonzero(gaussian_volumes(gradients)), None


def _sample(voxels: np.ndarray, wanted: int) -> np.ndarray:
    """Thin the voxels out as if at random, in a pattern that flipping or swapping axes leaves as it is."""
    share = wanted / np.count_nonzero(voxels)
    if share >= 1:
        return voxels
    codes = []
    for size in voxels.shape:
        code = np.abs(2 * np.arange(size) - size + 1).astype(np.uint32) + np.uint32(1)  # from the middle
        for factor in _HASH_FACTORS:
            code *= np.uint32(factor)
            code ^= code >> 15
        codes.append(code)
    sample = voxels & (sum(np.meshgrid(*codes, indexing="ij", sparse=True)) < int(share * 2**32))
    return sample if sample.any() else voxels


def _trim(
    scan: Measurements, sample: np.ndarray, basis: np.ndarray | None, depth: int, n_threads: int
) -> tuple[Block, np.ndarray, np.ndarray, np.ndarray]:
    """Return the voxels with residuals: places, sums of squares, degrees of freedom and mean signals."""
    records = (
        VoxelRecords(scan.gradients.design(), scan.gradients, FitOptions(), 1.0) if basis is None else None
    )

    def trim(block: Block) -> tuple[np.ndarray, ...]:
        signals, weights = scan.take(scan.data, block), scan.take(scan.weights, block)
        squares, freedom = np.full((len(signals), depth), np.inf), np.zeros(len(signals), np.int64)
        finite = np.isfinite(signals)
        cleaned, counted = np.where(finite, signals, 0), finite & (weights > 0) & ~scan.gradients.is_b0
        if records:
            trim_tensor(records.record(), signals, weights, squares, freedom)
        else:
            trim_shell(basis, cleaned, weights * finite, squares, freedom)
        levels = (cleaned * counted).sum(axis=1) / np.maximum(counted.sum(axis=1), 1)
        useful = (freedom > 0) & np.isfinite(squares[:, 0]) & ~np.isnan(squares).any(axis=1)
        return tuple(values[useful] for values in (*block, squares, freedom, levels))

    *places, squares, freedom, levels = map(
        np.concatenate, zip(*thread_map(trim, scan.blocks(sample), n_threads), strict=True)
    )
    return tuple(places), squares, freedom, levels


def sigma_from_background(scan: Measurements, n_threads: int) -> float:
    """Return 1.5267 times the standard deviation of the air around the head, as the RESTORE paper does."""
    from scipy import ndimage

    whole = Measurements(scan.data, scan.gradients, scan.volumes, np.ones_like(scan.mask))
    head = ndimage.uniform_filter(whole.tissue.astype(np.float32), 3) > 0.5  # without stray voxels
    air = ~ndimage.maximum_filter(ndimage.binary_fill_holes(head), _AIR_MARGIN)
    if np.count_nonzero(air) < _FEWEST_AIR_VOXELS:
        raise InputError(
            f"the image has too little air around the head to measure noise in. {_USE_RESIDUALS}"
        )
    weighted = whole.of_volumes(~scan.gradients.is_b0)  # their ghosts are fainter than those of b=0
    sample = _sample(air, _SAMPLED_FREEDOM // len(weighted.volumes))
    values = np.concatenate([weighted.take(scan.data, block) for block in weighted.blocks(sample)])
    if (zeros := np.mean(values == 0)) > _MOST_ZEROS:
        raise InputError(
            f"{zeros:.0%} of the background is exactly zero: the scanner or an earlier step has blanked it, "
            f"so it does not show the noise. {_USE_RESIDUALS}"
        )
    level = values.mean(axis=1)
    sigma = _RAYLEIGH_FACTOR * float(values[(level != 0) & (level <= _GHOST * np.median(level))].std())
    if not sigma > 0:
        raise InputError(f"the background does not vary, so it does not show the noise. {_USE_RESIDUALS}")
    spread = np.median(sigma_from_residuals(scan, None, n_threads)[scan.tissue])
    if sigma < _SUPPRESSED * spread:
        warn(
            f"The background gives a sigma of {sigma:.3g}, but the residuals in the brain show {spread:.3g}. "
            f"Scanners filter the background, and noise is higher inside a coil array. {_USE_RESIDUALS}",
            "input",
        )
    return sigma
