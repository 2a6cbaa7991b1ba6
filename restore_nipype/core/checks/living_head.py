"""What holds of any living brain, at any age, in health or not.

Images are (X, Y, Z) with a boolean ``mask`` of the brain; a series is (X, Y, Z, V), and sizes are in mm.
"""

import numpy as np
from scipy import ndimage

from restore_nipype.core.checks.finding import Finding
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.mapped import in_turn

FREE_WATER = 3.0e-3  # mm²/s at 37 °C; cooling to 33 °C takes off a tenth
_PAST_FLOW = 300.0  # s/mm²; below it, flow and perfusion add to the loss of signal
CLEAR_OF_FLOOR = 1200.0  # s/mm²; above it, a baby's tissue nears the noise floor
_FEWEST_VOLUMES = 6
_FEWEST_SLICES = 8  # fewer may miss the ventricles and the cisterns
_FLUID_SHARE, _FEWEST_VOXELS = 0.005, 20  # even a swollen brain has this much fluid in its cisterns
_LEAST_LEFT = 0.02  # of fluid's signal; less may all be noise, or the tissue that shares its voxels
_MOST_CUT = 0.25  # on one side; near the middle, a section's area no longer tells its place
_ABOVE_FLOOR = 1.5  # times the noise floor
HUMAN_LENGTHS = (55.0, 250.0)  # mm; a brain has about 65 at 22 weeks of gestation, and an adult's 180
# A brain at 24 weeks, at term and grown: its length, and its densest tissue's diffusivity and kurtosis.
_LENGTHS, _DIFFUSIVITIES, _KURTOSES = (70.0, 115.0, 170.0), (1.45e-3, 1.28e-3, 0.72e-3), (0.3, 0.5, 1.0)
TISSUE_LIMITS = (0.75, 1.3)  # real scans give 1 to 1.11, and 1.41 or more with the b=0 signal doubled
_DENSEST = 5  # percentile; even a brain that is mostly fluid has this much tissue


def fluid_diffusivity(data: np.ndarray, gradients: Gradients, mask: np.ndarray, floor: float) -> Finding:
    """Return the diffusivity in mm²/s of the brain's freest fluid. ``floor`` is the level of noise, or 0.

    Half the volumes choose the voxels and the others measure them, so that noise is not taken for fluid.
    Where the weighting leaves next to no signal, that is only a lower bound, and says nothing if it is low.
    """
    if (lowest := _measuring(gradients, mask, up_to=0)) is None:
        return Finding()
    inside = np.flatnonzero(mask.T)
    b0, first, second = (
        np.mean([each.take(inside) for each in in_turn(data.T[volume] for volume in volumes)], axis=0)
        for volumes in (np.flatnonzero(gradients.is_b0), lowest[::2], lowest[1::2])
    )
    left = np.where(b0 >= np.median(b0), first / np.maximum(b0, 1e-30), np.inf)
    fluid = np.argsort(left, kind="stable")[: max(int(_FLUID_SHARE * len(b0)), _FEWEST_VOXELS)]
    before, after = float(np.median(b0[fluid])), float(np.median(second[fluid]))
    if min(before, after) <= 0:
        return Finding()
    b = gradients.bvals[lowest[1::2]].mean() - gradients.bvals[gradients.is_b0].mean()
    diffusivity = float(np.log(before / after) / b)
    if diffusivity < FREE_WATER and after < max(_LEAST_LEFT * before, _ABOVE_FLOOR * floor):
        return Finding()
    return Finding(
        diffusivity,
        f"If the b-values are wrong, the true ones are about {diffusivity / FREE_WATER:.2g} times those "
        "listed. Else the b=0 and the weighted volumes are scaled differently, or this is no living head.",
    )


def tissue_diffusivity(
    data: np.ndarray, gradients: Gradients, mask: np.ndarray, sizes: np.ndarray, floor: float
) -> Finding:
    """Return by what factor the whole brain diffuses faster or slower than one of its size can; else 1.

    A factor on the b=0 signal adds the same to every diffusivity. That is little beside the range of fluid's,
    and the fit cannot show it. So the densest tissue is held against that of a sound brain of this length:
    it is too fast if hardly any voxel is as slow, and too slow if most are slower, which no one lesion does.
    """
    length, shell = brain_length(mask, sizes).value or 0, _measuring(gradients, mask, CLEAR_OF_FLOOR)
    if shell is None or not HUMAN_LENGTHS[0] <= length <= HUMAN_LENGTHS[1]:
        return Finding()
    inside = inner(mask).T
    b0, weighted = (
        ndimage.uniform_filter(sum(in_turn(data.T[volume] / len(volumes) for volume in volumes)), 2)[inside]
        for volumes in (np.flatnonzero(gradients.is_b0), shell)
    )
    if not (known := (b0 > 0) & (weighted > 0)).any():
        return Finding()
    b = gradients.bvals[shell].mean() - gradients.bvals[gradients.is_b0].mean()
    diffusivity, kurtosis = (np.interp(length, _LENGTHS, each) for each in (_DIFFUSIVITIES, _KURTOSES))
    usual = b * diffusivity / (1 + b * diffusivity * kurtosis / 6)
    loss = np.clip(usual, *np.percentile(np.log(b0[known] / weighted[known]), [_DENSEST, 50]))
    if loss < usual and np.median(weighted) < _ABOVE_FLOOR * floor:
        return Finding()
    return Finding(
        max(float(loss / usual), 0),
        "The b=0 signal may be on another scale than the weighted volumes, too "
        f"{'bright' if loss > usual else 'dark'} by a factor of {np.exp(abs(loss - usual)):.1f} or so, as "
        "when a slope is lost in conversion: convert the scan again. Else the b-values are wrong, or the "
        "whole brain is abnormal.",
    )


def _measuring(gradients: Gradients, mask: np.ndarray, up_to: float) -> np.ndarray | None:
    """Return the volumes of the highest b up to a limit, or the lowest. None if the scan is too small."""
    bvals = gradients.bvals
    order = np.lexsort((np.abs(bvals - up_to), bvals > up_to))
    weighted = order[(bvals[order] >= _PAST_FLOW) & ~gradients.is_b0[order]]
    is_thin = min(np.count_nonzero(mask.any(axes)) for axes in ((0, 1), (0, 2), (1, 2))) < _FEWEST_SLICES
    if len(weighted) < _FEWEST_VOLUMES or is_thin or mask.sum() < 10 * _FEWEST_VOXELS:
        return None
    first = bvals[weighted[:_FEWEST_VOLUMES]]
    return weighted[(bvals[weighted] >= first.min() / 1.1) & (bvals[weighted] <= 1.1 * first.max())]


def brain_length(mask: np.ndarray, sizes: np.ndarray) -> Finding:
    """Return the long axis of the ellipsoid that has the mask's moments. A slab has that of its brain."""
    return Finding(
        2 * float(np.sqrt(5 * _variances(mask, sizes)[-1])),
        "Check the voxel size and units in the header, and the mask.",
    )


def mask_compactness(mask: np.ndarray, sizes: np.ndarray) -> Finding:
    """Return the mask's volume over that of the ellipsoid with its moments, which is at most 1."""
    ellipsoid = 4 / 3 * np.pi * np.sqrt((5 * _variances(mask, sizes)).prod())
    return Finding(
        float(mask.sum() * sizes.prod() / ellipsoid),
        "The mask has taken in the neck or the face, or has lost part of the brain. Look at it, and give one "
        "of your own.",
    )


def _variances(mask: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    points = np.argwhere(mask) * sizes
    points -= points.mean(0)
    return np.linalg.eigvalsh(points.T @ points / len(points) + np.diag(sizes**2 / 12))


def cut_share(mask: np.ndarray) -> Finding:
    """Return the least share of the brain that lies outside the image, were the brain an ellipsoid."""
    caps = []
    for axis in range(3):
        areas = mask.sum(tuple({0, 1, 2} - {axis}))
        from_centre = np.sqrt(1 - areas[[0, -1]] / areas.max())  # in radii, of a section of that area
        caps.append(((1 - from_centre) ** 2 * (2 + from_centre) / 4).clip(max=_MOST_CUT).sum())
    return Finding(
        float(1 - np.prod(1 - np.array(caps))),
        f"It is cut off most along {'ijk'[np.argmax(caps)]}. Its volume and medians are those of a part.",
    )


def folded_share(mask: np.ndarray, slice_axis: int) -> Finding:
    """Return the brain's section at both of two opposite edges of the slices, over its largest.

    Along the phase-encoding axis, what lies beyond one edge comes in at the other.
    """
    shares = {}
    for axis in {0, 1, 2} - {slice_axis}:
        areas = mask.sum(tuple({0, 1, 2} - {axis}))
        shares["ijk"[axis]] = float(min(areas[0], areas[-1]) / areas.max())
    widest = max(shares, key=shares.__getitem__)
    return Finding(shares[widest], f"If {widest} is the phase-encoding axis, the head is folded over there.")


def inner(mask: np.ndarray) -> np.ndarray:
    """Return the mask less its outermost voxels, which are partly skull; the image's edge is no such edge."""
    eroded = ndimage.binary_erosion(mask, border_value=1)
    return eroded if eroded.any() else mask
