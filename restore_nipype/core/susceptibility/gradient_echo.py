"""The field from a gradient-echo field map (Jezzard and Balaban 1995).

The phase difference is unwrapped where the magnitude shows signal. A spline is fitted to it, weighted by the
magnitude, which smooths it and carries it past the head. The map is then registered to the b=0 image, with
that image corrected anew at each step.
"""

import warnings

import numpy as np
from scipy import ndimage

from restore_nipype.core.registration.gauss_newton import Target
from restore_nipype.core.registration.images import Registration
from restore_nipype.core.registration.pyramid import COARSE, FINE
from restore_nipype.core.registration.similarity import local_agreement
from restore_nipype.core.robust import CAUCHY, MAD_TO_SD, REWEIGHTINGS
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.transform import Affine
from restore_nipype.core.susceptibility.images import (
    EncodedImage,
    FieldEstimate,
    PlacedImage,
    resampled,
    unwarped,
)
from restore_nipype.core.susceptibility.spline_field import SplineField, Term

_FAINTEST = 0.25  # of the head's median magnitude; the phase of fainter voxels is mostly noise
_KNOTS = (10.0, 4.0, 1.5)  # voxels, from coarse to fine
_CURVATURE = 2.0  # the field's usual Laplacian in Hz per voxel², over its noise in Hz
_WRAP = 0.75  # of a map's range; no field changes by as much from one voxel to the next


def signal_mask(magnitude: np.ndarray) -> np.ndarray:
    """Return the largest part of the head that is bright enough to unwrap."""
    bright = magnitude > _FAINTEST * np.median(magnitude[magnitude >= magnitude.mean()])
    labels, _ = ndimage.label(ndimage.binary_erosion(bright, border_value=1))
    if not labels.any():
        return bright
    return ndimage.binary_dilation(labels == np.bincount(labels.ravel())[1:].argmax() + 1) & bright


def unwrapped_hertz(radians: np.ndarray, seconds: float, mask: np.ndarray) -> np.ndarray:
    """Return the field that turns the phase by this much between two echoes, with its median nearest 0."""
    from skimage.restoration import unwrap_phase

    wrapped = np.ma.array((radians.astype(float) + np.pi) % (2 * np.pi) - np.pi, mask=~mask)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of thin images
        phase = np.ma.filled(unwrap_phase(wrapped, rng=0), 0)
    phase -= 2 * np.pi * np.rint(np.median(phase[mask]) / (2 * np.pi))
    return (phase / (2 * np.pi * seconds)).astype(np.float32)


def without_wraps(hertz: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Unwrap a map that was scaled to Hz from a wrapped phase. Any other is returned as it is.

    A wrapped map's range is one cycle, and neighbours lie at opposite ends of it.
    """
    cycle, inside = float(np.ptp(hertz)), np.where(mask, hertz, np.nan)
    if not any((np.abs(np.diff(inside, axis=axis)) > _WRAP * cycle).any() for axis in range(3)):
        return hertz
    cycles = (unwrapped_hertz(hertz * (2 * np.pi / cycle), 1 / cycle, mask) - hertz) / cycle
    cycles = np.rint(cycles - np.median(cycles[mask]))  # most of the head keeps its values
    return (hertz + cycle * cycles * mask).astype(np.float32)


def field_from_map(
    hertz: np.ndarray, magnitude: PlacedImage, mask: np.ndarray, b0: EncodedImage, spacing: np.ndarray
) -> FieldEstimate:
    """``hertz`` and ``mask`` are on the magnitude's grid; ``b0`` and ``spacing`` are the head's."""
    shape, grid = b0.data.shape, Grid.centred(b0.data.shape, spacing)
    own = Grid(magnitude.data.shape, grid.affine @ np.linalg.inv(magnitude.from_head), "field map")
    smooth = _smoothed(hertz, magnitude.data * mask, own.voxel_sizes / own.voxel_sizes[1:].mean())

    def on_head(data: np.ndarray, to_map: Affine) -> tuple[np.ndarray, np.ndarray]:
        return resampled(PlacedImage(data, np.linalg.inv(own.affine) @ to_map.matrix @ grid.affine), shape)

    def corrected(to_map: Affine) -> Image:
        return Image(unwarped(b0, on_head(smooth, to_map)[0]), grid)

    moving, start = Image(magnitude.data, own), corrected(Affine.between(grid, own))
    head = ndimage.binary_opening(ndimage.gaussian_filter(start.data, 1) > start.data.mean(), iterations=2)
    head |= not head.any()
    to_map = Registration(start, "other", (COARSE, FINE)).find(moving).transform
    for _ in range(REWEIGHTINGS):  # the corrected image follows the map
        to_map = Target(corrected(to_map), "other", head).match(moving, to_map).transform
    field, (anatomy, seen) = on_head(smooth, to_map)[0], on_head(magnitude.data, to_map)
    # Registration cannot judge a displacement of the whole head, so neither may the comparison.
    constant = np.full_like(field, np.median(field[head]))
    known = seen & ndimage.binary_dilation(head, iterations=4)
    before, after = (np.array([unwarped(b0, each), anatomy * seen]) for each in (constant, field))
    first, second = (local_agreement(pair[0], anatomy, known) for pair in (before, after))
    return FieldEstimate(field, before, after, (first, second), head & seen)


def _smoothed(hertz: np.ndarray, signal: np.ndarray, aspect: np.ndarray) -> np.ndarray:
    inside = signal > 0
    hertz, field = np.where(inside, hertz, 0).astype(np.float32), np.zeros(hertz.shape, np.float32)
    weights = np.minimum(signal / np.median(signal[inside]), 1).astype(np.float32)
    # The median of its neighbours shows up a wrongly unwrapped voxel, and the noise.
    nearest = ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
    apart = weights * (hertz - ndimage.median_filter(hertz[tuple(nearest)], 3))
    noise = max(MAD_TO_SD * float(np.median(np.abs(apart[inside]))), 1e-3 * float(hertz[inside].std()), 1e-6)
    # The field's own peaks stand out a little from that median too.
    root = weights / np.sqrt(1 + (apart / (2 * CAUCHY * noise)) ** 2)
    for knots in _KNOTS:
        spline = SplineField(hertz.shape, aspect, knots)
        current = spline.coefficients(field)
        change, _ = spline.solve([Term(root * (spline.whole(current) - hertz), root)], current, _CURVATURE)
        field = spline.whole(current + change)
    return field
