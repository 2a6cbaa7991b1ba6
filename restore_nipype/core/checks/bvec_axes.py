"""Whether the b-vectors' axes are those of the image.

Flipping or swapping axes rotates every tensor alike, so FA and MD look right while fibres no longer point
along their own tracts. Of the 24 ways to flip and swap the axes, the right one is that under which a step
along a voxel's principal direction leads to the most similar tensor. The tensors are fitted once, roughly,
and only the steps are rotated.
"""

from dataclasses import dataclass
from itertools import permutations
from typing import Literal

import numpy as np

from restore_nipype.core.checks.table import OUT_OF_ORDER, table_misfit, tissue_signals
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.spatial import frames

_MOST_VOXELS = 300_000  # finer images are averaged down to this, which also lowers their noise
_MOST_SEEDS = 8000
_TISSUE_LEVEL = 0.6  # of the brain's median weighted signal
_RIM = 2  # voxels; at the brain's edge, motion passes for anisotropy
_WEAKEST_SIGNAL = 0.02  # of the same median; keeps the logarithm finite
_ROUNDING = 1e-4  # in the log signal; smaller residuals and anisotropy are arithmetic, not data
_STEP = 2.5  # voxels; beyond the reach of interpolation, within that of a tract
_BLOCK = 6  # voxels; seeds this close share their errors, so they count as one observation
_FEWEST_BLOCKS = 20
_SIGNIFICANT = 3.5  # standard errors
_MARGIN = 0.05  # of the score; a phantom without real tracts can favour a wrong change by this much
_DIAGONAL = [0, 3, 5]
_AS_MATRIX = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]
_MULTIPLICITY = np.array([1, 2, 2, 1, 2, 1])

# The identity comes first. A vector and its opposite are one direction, so two flips equal the third.
AXIS_CHANGES = np.array(
    [
        np.diag(signs) @ np.eye(3)[list(order)]
        for order in permutations(range(3))
        for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
    ]
)


@dataclass(frozen=True, eq=False)
class AxisCheck:
    """Where the verdict is "suspect", fibres line up best with each b-vector ``g`` made ``fix @ g``.

    It has no ``fix`` if the table's rows are out of order, which turns the tensors too.
    """

    verdict: Literal["confirmed", "undecided", "suspect"]
    fix: np.ndarray | None = None


def check_axes(data: np.ndarray, gradients: Gradients, affine: np.ndarray) -> AxisCheck:
    """Judge the b-vectors of an (X, Y, Z, V) series. It needs no mask, and bears uncorrected motion."""
    data, sizes = _coarsen(data, frames.voxel_sizes(affine))
    signals, tissue = _tissue_signals(data, gradients)
    if not tissue.any():
        return AxisCheck("undecided")
    field, is_seed = _anisotropy_field(signals, tissue, gradients)
    scores = _block_scores(field, is_seed, sizes, frames.bvec_to_voxel(affine))
    if scores.shape[1] < _FEWEST_BLOCKS:
        return AxisCheck("undecided")
    best = int(scores.sum(axis=1).argmax())
    # Without clear tracts, the best of 24 can beat one other by chance, but not most of them.
    is_ahead = [_is_ahead(scores[best], other) for other in scores]
    if is_ahead[0] and np.mean(is_ahead) > 0.5:
        misfit = table_misfit(tissue_signals(data, gradients, tissue), gradients).value
        return AxisCheck("suspect", None if (misfit or 1) > OUT_OF_ORDER else AXIS_CHANGES[best])
    return AxisCheck("confirmed" if all(_is_ahead(scores[0], other) for other in scores[1:]) else "undecided")


def describe_fix(fix: np.ndarray) -> str:
    """Return an axis change as an instruction, such as "negate y"."""
    sources = np.abs(fix).argmax(axis=1)
    moved = [name for axis, name in enumerate("xyz") if sources[axis] != axis]
    steps = [f"negate {'xyz'[axis]}" for axis in sources[fix.sum(axis=1) < 0]]
    if len(moved) == 2:
        steps.append(f"swap {moved[0]} and {moved[1]}")
    elif moved:
        steps.append(f"put the components in the order {', '.join('xyz'[axis] for axis in sources)}")
    return ", then ".join(steps)


def _coarsen(data: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum neighbours into roughly cubic voxels, so that no direction of step is favoured."""
    full = np.array(data.shape[:3])
    factors = np.clip(np.rint(sizes.max() / sizes).astype(int), 1, full)
    while np.prod(full // factors) > _MOST_VOXELS:
        factors[np.argmin(np.where(factors < full, sizes * factors, np.inf))] += 1
    if (factors == 1).all():
        return data, sizes
    shape = full // factors
    coarse = np.zeros((*shape, data.shape[3]), np.float32, order="F")
    for total, volume in zip(np.moveaxis(coarse, 3, 0), np.moveaxis(data, 3, 0), strict=True):  # in the cache
        for offset in np.ndindex(*factors):
            total += volume[tuple(map(slice, offset, shape * factors, factors))]
    return coarse, sizes * factors


def _tissue_signals(data: np.ndarray, gradients: Gradients) -> tuple[np.ndarray, np.ndarray]:
    """Return the log signals of the brain's inner voxels, and where those are."""
    mean = np.zeros(data.shape[:3], order="F")
    for volume in np.flatnonzero(~gradients.is_b0):
        mean += data[..., volume]
    mean = np.maximum(mean / np.count_nonzero(~gradients.is_b0), 0)
    bright = mean[mean >= min(mean.mean(), mean.max())].mean()
    level = np.median(mean[mean >= bright / 2])
    tissue = mean > _TISSUE_LEVEL * level
    for _ in range(_RIM):
        tissue = _erode(tissue)
    return np.log(np.maximum(data[tissue] / level, _WEAKEST_SIGNAL)), tissue


def _erode(mask: np.ndarray) -> np.ndarray:
    eroded = mask.copy()
    for axis in range(3):
        target, source = np.moveaxis(eroded, axis, 0), np.moveaxis(mask, axis, 0)
        target[1:] &= source[:-1]
        target[:-1] &= source[1:]
    return eroded


def _anisotropy_field(
    signals: np.ndarray, tissue: np.ndarray, gradients: Gradients
) -> tuple[np.ndarray, np.ndarray]:
    """Return traceless tensors of size at most 1, and the seeds: the more anisotropic half of the tissue."""
    design = gradients.design()
    fitted = signals @ np.linalg.pinv(design).T
    misfit = (signals - fitted @ design.T)[:, ~gradients.is_b0].std(axis=1)
    tensors = fitted[:, :6]
    tensors[:, _DIAGONAL] -= tensors[:, _DIAGONAL].mean(axis=1, keepdims=True)
    typical_misfit = max(np.median(misfit), _ROUNDING)
    tensors *= (typical_misfit / np.maximum(misfit, typical_misfit))[:, None]
    # A dropout gives its whole slice one false direction. The slices may lie along any axis.
    for planes in np.nonzero(tissue):
        for component in tensors.T:
            component -= np.bincount(planes, component)[planes] / np.bincount(planes)[planes]
    size = np.sqrt(tensors**2 @ _MULTIPLICITY)
    typical_size = max(np.median(size), _ROUNDING)
    field, is_seed = np.zeros((*tissue.shape, 6)), np.zeros_like(tissue)
    field[tissue] = tensors / np.maximum(size, typical_size)[:, None]
    is_seed[tissue] = size >= typical_size
    return field, is_seed


def _block_scores(
    field: np.ndarray, is_seed: np.ndarray, sizes: np.ndarray, to_voxel: np.ndarray
) -> np.ndarray:
    """Return, for each axis change and block of seeds, how alike tensors are a step along the fibre."""
    stride = _STEP * np.cbrt(sizes.prod()) / sizes
    reach = np.ceil(stride - 0.5 + 1e-6)
    seeds = np.argwhere(is_seed)
    seeds = seeds[((seeds >= reach) & (seeds < is_seed.shape - reach)).all(axis=1)]
    seeds = seeds[:: len(seeds) // _MOST_SEEDS + 1]
    tensors = field[tuple(seeds.T)]
    fibres = np.linalg.eigh(tensors[:, _AS_MATRIX])[1][..., -1]
    _, blocks = np.unique(np.ravel_multi_index((seeds // _BLOCK).T, is_seed.shape), return_inverse=True)
    scores = []
    for change in AXIS_CHANGES:
        steps = np.rint(fibres @ (to_voxel @ change).T * stride).astype(int)
        neighbours = field[tuple((seeds + steps).T)] + field[tuple((seeds - steps).T)]
        scores.append(np.bincount(blocks, (neighbours * tensors) @ _MULTIPLICITY))
    return np.array(scores)


def _is_ahead(scores: np.ndarray, others: np.ndarray) -> bool:
    lead = (1 - _MARGIN) * scores - others
    return bool(lead.mean() > _SIGNIFICANT * lead.std(ddof=1) / np.sqrt(len(lead)))
