"""The air holds only noise, and the stored values are the signal: no ghost, offset, ceiling or steps.

These read the series as it was acquired, (X, Y, Z, V), with a boolean (X, Y, Z) ``mask`` of the brain.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.checks.finding import Finding
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.mapped import in_turn, signals_at

_SCALP = 0.2  # of the radius of the brain's widest section: skull, scalp and what motion adds
_FEWEST_VOXELS, _MOST_VOXELS = 200, 20_000
_MOST_SLICES = 20
_FOLDS = (2, 3, 4)  # ghosts lie a half of the field of view away, and what acceleration folds a part of it
_DARK = 0.6  # of the brain's level; a ghost has less
_ONE_CHANNEL = 1.8  # Rayleigh noise: its median over its standard deviation
_MOST_CHANNELS = 32  # independent ones; summed in squares, they lift the air to √(4 n) times its spread


class Air(NamedTuple):
    """The air's median in the weighted volumes, and how much a voxel of it varies between them."""

    level: float
    spread: float


def beyond_the_head(mask: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the voxels that are mostly air; the face and the neck are among them. Sizes are in mm."""
    areas = [mask.sum(tuple({0, 1, 2} - {axis})).max() * sizes.prod() / sizes[axis] for axis in range(3)]
    reach = np.ceil(_SCALP * np.sqrt(max(areas) / np.pi) / sizes).astype(int)
    return ~ndimage.maximum_filter(mask, 2 * reach + 1)


def measure_air(data: np.ndarray, gradients: Gradients, outside: np.ndarray) -> Air | None:
    """Return None if there is too little air, or if the scanner has blanked it."""
    places = np.argwhere(outside)
    if len(places) < _FEWEST_VOXELS:
        return None
    values = signals_at(data, tuple(places[:: 1 + len(places) // _MOST_VOXELS].T))[:, ~gradients.is_b0]
    level = float(np.median(values))
    return Air(level, float(np.median(values.std(1, ddof=1)))) if level else None


def air_bias(air: Air | None, b0: np.ndarray, weighted: np.ndarray) -> Finding:
    """Return by what share the air's level, which is in the brain too, changes the median diffusivity.

    ``b0`` and ``weighted`` are (n,) mean signals in the brain. Noise adds to a signal in squares; that of one
    channel is in every magnitude image, and is not counted. What the air holds beyond any coil's noise, or
    below zero, is an offset, and adds as it is.
    """
    before, after = float(np.median(b0)), float(np.median(weighted))
    if air is None or not before > after > 0:
        return Finding()
    cause = f"The air is at {air.level / before:.0%} of the brain's b=0 signal. "
    if air.level < -air.spread or air.level > np.sqrt(4 * _MOST_CHANNELS) * air.spread:
        true = np.array([before, after]) - air.level
        cause += (
            "That is an offset, and no noise: was the stored values' intercept left in? Convert it again."
        )
    else:
        true = np.sqrt(
            np.maximum(
                np.square([before, after]) - max(air.level**2 - (_ONE_CHANNEL * air.spread) ** 2, 0), 0
            )
        )
        cause += "Summing a coil's channels in squares gives such a noise floor, as does an offset."
    return Finding(
        abs(float(np.log(before / after) / np.log(true[0] / true[1])) - 1) if true[1] > 0 else 1, cause
    )


def ghost_share(image: np.ndarray, mask: np.ndarray, slice_axis: int) -> Finding:
    """Return how bright the strongest copy of the head in the air is, as a share of the head itself.

    A copy is told by its detail, which the face and the neck do not share. The mask only sets the level
    below which a voxel may be air, as a strong ghost is taken into it.
    """
    held = np.flatnonzero(np.moveaxis(mask, slice_axis, 0).any((1, 2)))
    image, mask = (each.take(held[:: 1 + len(held) // _MOST_SLICES], slice_axis) for each in (image, mask))
    planes = [axis for axis in range(3) if axis != slice_axis]
    window = [1 if axis == slice_axis else 5 for axis in range(3)]
    smooth = ndimage.uniform_filter(image, window)
    head = smooth > _DARK * np.percentile(smooth[mask], 75)
    dark, detail = ~ndimage.maximum_filter(head, window), image - smooth
    source = detail * ndimage.maximum_filter(head, window)
    found = []
    for axis in planes:
        # The slope of the air's detail on the head's, for every shift along the axis at once.
        products, squares, counts = (
            np.fft.irfft(
                (np.fft.rfft(a, axis=axis) * np.fft.rfft(b, axis=axis).conj()).sum(tuple({0, 1, 2} - {axis})),
                image.shape[axis],
            )
            for a, b in ((detail * dark, source), (dark, source**2), (dark, head))
        )
        for fold in _FOLDS:
            shifts = [round(len(counts) * part / fold) % len(counts) for part in (1, fold - 1)]
            if counts[shifts].min() >= _FEWEST_VOXELS and squares[shifts].min() > 0:
                found.append((float(products[shifts].sum() / squares[shifts].sum()), fold, "ijk"[axis]))
    if not found:
        return Finding()
    share, fold, name = max(found)
    return Finding(
        max(share, 0.0),
        f"It lies 1/{fold} of the field of view away along {name}, and over the brain too. Have the "
        "scanner's ghost correction, or its calibration for acceleration, checked.",
    )


def clipped_share(data: np.ndarray, mask: np.ndarray) -> Finding:
    """Return the share of the brain at the largest value of some volume. A signal does not pile up there."""
    clipped, inside = np.zeros(mask.sum(), bool), np.flatnonzero(mask.T)
    for volume in in_turn(data.T):
        values = volume.take(inside)
        is_top = values == values.max()
        # Coarse integers pile up at every value, but then more so at the next lower one.
        if is_top.sum() > np.count_nonzero(values == values.max(where=~is_top, initial=-np.inf)) + 1:
            clipped |= is_top
    return Finding(
        float(clipped.mean()),
        "The gain was too high, or the export's range too small, so diffusivities are too low there. Export "
        "the scan again.",
    )


def rounding_share(signals: np.ndarray, sigma: float) -> Finding:
    """Return the standard deviation of the rounding in (volumes, n) stored values, over sigma.

    Sigma takes in a fine rounding, so the fit looks sound. A coarse one also hides the noise.
    """
    levels = (np.unique(values[np.isfinite(values)]) for values in signals)
    steps = [np.median(np.diff(each)) for each in levels if len(each) > 1]
    if not steps or not sigma > 0:
        return Finding()
    return Finding(
        float(np.median(steps) / np.sqrt(12) / sigma),
        "The gain was too low, or the export had too few levels, so FA and its error bars may be wrong. "
        "Export the scan again, with 16 bits.",
    )
