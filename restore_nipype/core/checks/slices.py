"""Neighbouring slices continue each other.

Images are (X, Y, Z), with a boolean ``mask`` of the brain. Only the slices that are ``clear`` are judged.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import pdist, squareform

from restore_nipype.core.checks.finding import Finding

_JUDGED_AREA = 0.25  # of the fullest slice; smaller ones change fast, and are mostly rim
_FEWEST_SLICES, _FEWEST_VOXELS = 5, 50
_MIDLINE = 0.12  # of the brain's width, to each side of its centre
_MIRRORED = 4  # slices by which two may be off each other's mirror image
_RING = 0.04  # cycles a voxel; the first two rings are the slice's level and shading
_BY_CHANCE = 3.3  # times the mean amplitude of its ring; noise reaches that in one wave of 5,000
_TISSUE = 1.25  # times the brain's median attenuation; more is partly fluid, which differs between slices


def off_midline(mask: np.ndarray, axis: int, affine: np.ndarray) -> np.ndarray:
    """Return for each slice whether it is clear of the fissure between the hemispheres.

    That is one sheet of fluid, unlike both its neighbours, which mirror each other. It can lie in any plane
    but the scanner's axial one, as a baby may lie on its side.
    """
    places = np.nonzero(mask)[axis]
    is_axial = np.abs(affine[:3, axis]).argmax() == 2
    reach = max(_MIDLINE * np.ptp(places), 1.5)
    return is_axial | (np.abs(np.arange(mask.shape[axis]) - places.mean()) > reach)


def slice_detour(image: np.ndarray, mask: np.ndarray, axis: int, clear: np.ndarray) -> Finding:
    """Return by what factor two neighbours differ more than the steps of some other path between them.

    In the right order that is about 1: no chain of slices joins two neighbours by smaller steps than theirs.
    """
    slices = np.moveaxis(image, axis, 0).reshape(image.shape[axis], -1)
    energies = (np.maximum(slices - np.median(slices), 0) ** 2).sum(1)
    areas = np.moveaxis(mask, axis, 0).sum((1, 2))
    judged = np.flatnonzero(energies > _JUDGED_AREA * np.median(energies[areas > 0]))
    pairs = np.flatnonzero((np.diff(judged) == 1) & clear[judged[1:]] & clear[judged[:-1]])
    if len(judged) < _FEWEST_SLICES or not pairs.size:
        return Finding()
    distances = squareform(np.sqrt(np.fmax(pdist(slices[judged], "correlation"), 1e-6)))
    # A head is much alike on both sides of its widest slice, so one from the far side can fall between two.
    offsets = judged - np.average(judged, weights=(areas[judged] / areas.max()) ** 4)
    is_mirrored = (np.abs(np.add.outer(offsets, offsets)) <= _MIRRORED) & (
        np.multiply.outer(offsets, offsets) < 0
    )
    distances[is_mirrored & (np.abs(np.subtract.outer(judged, judged)) > 1)] = 2
    by_others = distances  # becomes the largest step of the best path between two slices
    for between in range(len(judged)):
        by_others = np.minimum(by_others, np.maximum.outer(by_others[between], by_others[between]))
    ratios = distances[pairs, pairs + 1] / by_others[pairs, pairs + 1]
    worst = judged[pairs[ratios.argmax()]]
    return Finding(
        float(ratios.max()),
        f"See slices {worst} and {worst + 1}. Were they stacked in their interleaved order of acquisition, "
        "or sorted by file name? Convert the scan again.",
    )


def slice_stripes(
    b0: np.ndarray, weighted: np.ndarray, mask: np.ndarray, axis: int, clear: np.ndarray
) -> Finding:
    """Return by what share a slice's diffusivity stands out from its neighbours', as a root mean square.

    What darkens a slice alike at b=0 and in the weighted volumes changes no map, and does not count.
    """
    known = mask & (b0 > 0) & (weighted > 0)
    if not known.any():
        return Finding()
    logs = [np.moveaxis(np.log(np.where(known, each, 1)), axis, 0) for each in (b0, weighted)]
    known, attenuation = np.moveaxis(known, axis, 0), logs[0] - logs[1]
    if (usual := float(np.median(attenuation[known]))) <= 0:
        return Finding()
    # Each slice is held to its own median, or a darkened one would have other voxels judged than the rest.
    levels = [
        np.median(each[where]) if where.any() else 0 for each, where in zip(attenuation, known, strict=True)
    ]
    tissue = known & (attenuation < np.reshape(levels, (-1, 1, 1)) + (_TISSUE - 1) * usual)
    trios = ndimage.minimum_filter1d(tissue, 3, axis=0, mode="constant")
    areas = trios.sum((1, 2))
    judged = np.flatnonzero(clear & (areas >= max(_JUDGED_AREA * areas.max(), _FEWEST_VOXELS)))
    if len(judged) < _FEWEST_SLICES - 2:
        return Finding()

    def standing_out(image: np.ndarray) -> np.ndarray:
        """An edge, as of a cyst, sets a slice apart from one neighbour only. So take the smaller step."""
        below, above = ([np.median((image[k] - image[k + by])[trios[k]]) for k in judged] for by in (-1, 1))
        return np.median([below, above, np.zeros(len(judged))], axis=0)

    steps, of_b0, of_weighted = map(standing_out, (attenuation, *logs))
    where = "at b=0" if abs(of_b0 @ steps) > abs(of_weighted @ steps) else "in the weighted volumes"
    return Finding(
        float(np.sqrt(np.average(steps**2, weights=areas[judged])) / usual),
        f"The stripes are {where}, and strongest at slice {judged[np.abs(steps).argmax()]}. Crosstalk "
        "between slices, a move between their packages or a dropout can leave them.",
    )


def slice_ripple(
    b0: np.ndarray, weighted: np.ndarray, mask: np.ndarray, axis: int, clear: np.ndarray
) -> Finding:
    """Return the amplitude of the strongest plane wave in one slice's diffusivity, as a share of it.

    Anatomy carries on into the neighbours, and what does not is spread over many waves.
    """
    box = tuple(
        slice(None) if n == axis else span for n, span in enumerate(ndimage.find_objects(mask * 1)[0])
    )
    known = np.moveaxis((mask & (b0 > 0) & (weighted > 0))[box], axis, 0)
    b0, weighted = (np.where(known, np.moveaxis(each[box], axis, 0), 1) for each in (b0, weighted))
    attenuation, trios = np.log(b0 / weighted), ndimage.minimum_filter1d(known, 3, axis=0, mode="constant")
    areas = trios.sum((1, 2))
    judged = np.flatnonzero(clear & (areas >= max(_JUDGED_AREA * areas.max(), _FEWEST_VOXELS)))
    if not judged.size or (usual := float(np.median(attenuation[known]))) <= 0:
        return Finding()
    shape = [2 * size for size in known.shape[1:]]  # so that no wave falls between two that are tried
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    rings, found = np.rint(frequency / _RING).astype(int), []
    counts = np.bincount(rings.ravel()).clip(1)
    for k in judged:
        # Only what lies beyond both neighbours counts; clipped, since fluid differs by far more than tissue.
        between = attenuation[k].clip(*np.sort(attenuation[[k - 1, k + 1]], axis=0))
        own = (attenuation[k] - between).clip(-usual / 2, usual / 2)
        amplitudes = 2 * np.abs(np.fft.rfft2(own * trios[k], shape)) / areas[k]
        typical = (np.bincount(rings.ravel(), amplitudes.ravel()) / counts)[rings]
        found.append(float((amplitudes - _BY_CHANCE * typical)[rings > 1].max(initial=0)) / usual)
    return Finding(
        max(found),
        f"It is in slice {judged[np.argmax(found)]}. A spike in k-space lays such stripes over a slice; have "
        "the scanner checked for loose metal or arcing.",
    )
