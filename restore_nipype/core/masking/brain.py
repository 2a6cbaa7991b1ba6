"""A brain mask from the mean b=0 and the mean diffusion-weighted image.

Diffusion weighting darkens the eyes, the CSF and most of the scalp, so the brain is the one thick, bright
body in the weighted image. Lengths scale with the head, so that a baby is treated like an adult.
"""

import numpy as np
from scipy import ndimage

from restore_nipype.core.errors import InputError
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.mapped import in_turn
from restore_nipype.core.robust import median
from restore_nipype.core.spatial.dilation import dilated

_ADULT_RADIUS = 70.0  # mm; of a disc as large as the brain's widest section
# Lengths in mm, for an adult.
_SMOOTHING = 1.5
_THINNEST_BRAIN = 4.0  # half the thickness: scalp and optic nerves are thinner, the brain stem is not
_REGROWTH = 3.0  # past what was worn away, to reach the tips of gyri
_WIDEST_CLEFT = 12.0  # half the width
_FLUID_REACH = 4.0
_SHADING = 25.0  # a coil's sensitivity is smooth on this scale

_CORE_LEVEL = 0.45  # of the way from the background's level to the tissue's
_EDGE_LEVEL = 0.33
_FLUID_LEVEL = 0.9  # of the tissue's level at b=0
_FAINTEST_TISSUE = 0.2  # of its b=0 signal: what tissue keeps at about b=2000
_BLANK = 1e-3  # of the head's level at b=0; interpolation leaves less than this in blanked air
_DARK = 0.7  # of the same; a noise floor lies below it
_UNATTENUATED = 1.1  # b=0 over weighted signal; tissue has more from about b=150 up
_FLOOR_WIDTH, _FLOOR_SHARE = 0.4, 1 / 3  # a floor holds this share of such voxels within this range of ln S
_LEAST_NOISE = 0.01  # of the voxels with signal; a stripped brain has fewer that look like noise


def mean_images(data: np.ndarray, gradients: Gradients) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean b=0 and the mean weighted volume of an (X, Y, Z, V) series, without copying it."""
    means = np.zeros((2, *data.shape[2::-1]))
    for volume, is_b0 in zip(in_turn(data.T), gradients.is_b0, strict=True):
        means[0 if is_b0 else 1] += volume
    return means[0].T / gradients.is_b0.sum(), means[1].T / (~gradients.is_b0).sum()


def brain_mask(b0: np.ndarray, weighted: np.ndarray, voxel_sizes: np.ndarray) -> np.ndarray:
    """Return the brain with its ventricles, as booleans like the two (X, Y, Z) images; sizes are in mm."""
    sizes = np.asarray(voxel_sizes, float)
    if not weighted.max() > 0:
        raise InputError("No weighted volume holds any signal, so there is no brain to find. Check the scan.")
    is_acquired = (b0 != 0) | (weighted != 0)
    b0, weighted = _with_even_floor(b0, weighted)
    weighted = _topped_up(weighted, b0)
    bright = _largest_part(weighted > _otsu(weighted))
    scale = _widest_radius(bright, sizes) / _ADULT_RADIUS
    sizes = sizes / scale
    box = _box(bright, np.ceil(2 * _WIDEST_CLEFT / sizes).astype(int) + 1)
    background = median(weighted[~bright]) if not bright.all() else 0.0
    mask = np.zeros(weighted.shape, bool)
    mask[box] = _outline(b0[box], np.ascontiguousarray(weighted[box], float), bright[box], background, sizes)
    return mask & is_acquired


def _with_even_floor(b0: np.ndarray, weighted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill blanked air up to the noise floor, or the air that was left would stand out from it like tissue.

    The floor shows in air and bone: voxels that are dark, and no darker for the diffusion weighting. Fat is
    like that too, but its brightness varies, while noise gathers at one level.
    """
    level = median(b0[b0 >= min(b0.mean(), b0.max())])
    is_lit = weighted > _BLANK * abs(level)
    logs = np.sort(np.log(weighted[is_lit & (b0 < _UNATTENUATED * weighted) & (b0 < _DARK * level)]))
    counts = np.searchsorted(logs, logs + _FLOOR_WIDTH) - np.arange(len(logs))
    if counts.max(initial=0) <= max(_FLOOR_SHARE * len(logs), _LEAST_NOISE * np.count_nonzero(is_lit)):
        return b0, weighted
    floor = np.exp(logs[counts.argmax() + counts.max() // 2])
    blanked = np.maximum(b0, weighted) < floor / 2
    return np.where(blanked, floor, b0), np.where(blanked, floor, weighted)


def _topped_up(weighted: np.ndarray, b0: np.ndarray) -> np.ndarray:
    """Mix in some of the b=0 image where b is so high that the cortex fades into the noise."""
    head = b0 > b0.mean()
    if not head.any():
        return weighted
    level = np.percentile(b0[head], 60)
    kept = np.percentile(weighted[head], 60) - np.percentile(weighted, 10)
    return weighted + max(_FAINTEST_TISSUE - kept / level, 0) * np.minimum(b0, level)


def _outline(
    b0: np.ndarray, weighted: np.ndarray, bright: np.ndarray, background: float, sizes: np.ndarray
) -> np.ndarray:
    smooth = ndimage.gaussian_filter(weighted - background, _SMOOTHING / sizes, mode="nearest", truncate=2.5)
    level = _local_level(smooth, bright, sizes)
    solid = smooth > _CORE_LEVEL * level
    thinnest = max(_THINNEST_BRAIN, 1.01 * sizes.min())
    core = _main_parts(~dilated(~solid, thinnest, sizes))
    if not core.any():  # a few voxels, or something that is no head
        return bright
    tissue = dilated(core, thinnest + _REGROWTH, sizes) & (smooth > _EDGE_LEVEL * level)
    fluid = dilated(tissue, _FLUID_REACH, sizes) & (b0 > _FLUID_LEVEL * median(b0[core]))
    brain = _main_parts(tissue | fluid)
    return _fill_holes(_close(brain, _WIDEST_CLEFT, sizes))


def _otsu(image: np.ndarray) -> float:
    """Return the level that best splits an image in two; the square root keeps bright spots from deciding."""
    top = np.sqrt(np.percentile(image[image > 0], 99))
    counts, edges = np.histogram(np.minimum(np.sqrt(np.maximum(image, 0)), top), 128, (0, top))
    below, sums = np.cumsum(counts), np.cumsum(counts * np.arange(len(counts), dtype=float))
    spread = (sums[-1] * below / below[-1] - sums) ** 2 / np.maximum(below * (below[-1] - below), 1)
    return float(edges[spread.argmax() + 1] ** 2)


def _widest_radius(region: np.ndarray, sizes: np.ndarray) -> float:
    areas = [
        region.sum(axis=tuple({0, 1, 2} - {axis})).max() * sizes.prod() / sizes[axis] for axis in range(3)
    ]
    return float(np.sqrt(max(areas) / np.pi))


def _box(region: np.ndarray, margins: np.ndarray) -> tuple[slice, ...]:
    (spans,) = ndimage.find_objects(region.view(np.uint8))
    return tuple(slice(max(s.start - m, 0), s.stop + m) for s, m in zip(spans, margins, strict=True))


def _local_level(image: np.ndarray, region: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the region's mean brightness near each voxel, which follows the shading of the coil."""
    widths = 2 * np.round(_SHADING / sizes).astype(int) + 1
    total = ndimage.uniform_filter(image * region, widths, mode="constant")
    share = ndimage.uniform_filter(region.astype(float), widths, mode="constant")
    prior = 0.1 * share.max()  # far from the region, fall back on its median
    return (total + prior * median(image[region])) / (share + prior)


def _close(region: np.ndarray, radius: float, sizes: np.ndarray) -> np.ndarray:
    """Close clefts. The region is continued past the image's edge, so as not to shrink from it."""
    margins = (radius / sizes).astype(int) + 1
    padded = np.pad(region, np.column_stack([margins, margins]), mode="edge")
    closed = ~dilated(~dilated(padded, radius, sizes), radius, sizes)
    return closed[tuple(slice(margin, -margin) for margin in margins)]


def _largest_part(region: np.ndarray) -> np.ndarray:
    return _main_parts(region, 1.0)


def _main_parts(region: np.ndarray, share: float = 0.1) -> np.ndarray:
    """Keep the parts with at least a share of the largest's size: in a slab, hemispheres may not touch."""
    labels, _ = ndimage.label(region)
    counts = np.bincount(labels.ravel())
    counts[0] = 0
    return ((counts >= share * counts.max()) & (counts > 0))[labels]


def _fill_holes(region: np.ndarray) -> np.ndarray:
    """Fill what is enclosed within a plane of any axis, as the field of view may cut a ventricle open."""
    filled = region.copy()
    for axis in range(3):
        in_plane = ndimage.generate_binary_structure(3, 1)
        np.moveaxis(in_plane, axis, 0)[::2] = False
        labels, count = ndimage.label(~region, in_plane)
        enclosed = np.ones(count + 1, bool)
        for other in {0, 1, 2} - {axis}:
            enclosed[labels.take([0, -1], other)] = False
        filled |= enclosed[labels]
    return filled
