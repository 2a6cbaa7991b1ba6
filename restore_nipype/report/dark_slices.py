"""Find dropouts from slices' mean signal alone.

Once about half the data are bad, a robust fit takes them for noise and rejects little. So these checks rely
on neither the fit nor sigma, and compare with the upper quartile rather than the median.
"""

import numpy as np
from scipy import ndimage

from restore_nipype.core.gradients import Gradients
from restore_nipype.core.mapped import in_turn
from restore_nipype.core.masking.brain import mean_images
from restore_nipype.io.reading.series import Series

_JUDGED_AREA = 0.25  # of the fullest slice; in smaller ones a single tract can set the mean
_DARK, _AT_B = 0.7, 1000.0  # of the usual signal; at higher b, directions differ more by themselves
_SMALLEST_SHELL = 6  # smaller ones are judged together
_NEIGHBOURS = 5  # slices
_MOST_DROPPED = 3  # volumes that may be dark throughout without hiding the diffusion contrast
_EXPLAINED = (
    0.35  # of the scatter between directions; a tensor leaves less of anisotropy, and most of dropouts
)
_RANK_TOLERANCE = 1e-3  # within a shell, a tensor's trace cannot be told from a constant
_FAINTEST = 1e-3  # of the brightest slice; keeps the logarithm finite
_BLANK = 0.5  # of the usual share of the b=0 signal
_BRIGHTER = 1.1  # times the tissue at b=0; fluid is, even beside the long T2 of a preterm brain
_TISSUE_RANGE = (0.7, 1.4)  # of the brain's median at b=0; leaves out scalp and CSF


class Slicer:
    """Takes a region's voxels from volumes, and averages them slice by slice."""

    def __init__(self, region: np.ndarray, axis: int) -> None:
        self._inside = np.ascontiguousarray(region.T)  # volumes are stored in Fortran's order
        self.slices = np.nonzero(self._inside)[2 - axis]
        self.areas = np.bincount(self.slices, minlength=region.shape[axis])
        self._runs = np.flatnonzero(np.diff(self.slices, prepend=-1))  # of voxels in the same slice

    def take(self, volume: np.ndarray) -> np.ndarray:
        return volume.T[self._inside]

    def means(self, values: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(values, self._runs, dtype=float)
        return np.bincount(self.slices[self._runs], sums, len(self.areas)) / np.maximum(self.areas, 1)

    @property
    def judged(self) -> np.ndarray:
        return self.areas >= _JUDGED_AREA * self.areas.max()


def dark_among_volumes(series: Series, brain: Slicer) -> np.ndarray:
    """Return the (volumes, slices) that are much darker than the same slice usually is in their shell."""
    gradients = series.gradients
    levels = np.array([brain.means(brain.take(volume.T)) for volume in in_turn(series.data.T)])[
        :, brain.judged
    ]
    shells = gradients.shells()
    groups = [np.flatnonzero(gradients.is_b0), *(shell for shell in shells if len(shell) >= _SMALLEST_SHELL)]
    if small := [shell for shell in shells if len(shell) < _SMALLEST_SHELL]:
        groups.append(np.concatenate(small))
    dark = np.zeros((len(gradients), len(brain.areas)), bool)
    for volumes in groups:
        shares = _DARK ** np.sqrt(np.maximum(gradients.bvals[volumes] / _AT_B, 1))
        relative = levels[volumes] / _diffusion_contrast(levels[volumes], gradients[volumes])
        dark[np.ix_(volumes, brain.judged)] = relative < shares[:, None] * np.percentile(relative, 75, axis=0)
    return dark


def _diffusion_contrast(levels: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Return the factors by which diffusion itself makes some volumes' (volumes, slices) levels differ.

    They differ with b, if the volumes are of several shells, and with direction, if the fibres in the mask
    run one way, as in the spinal cord. Both carry on through neighbouring slices, which a dropout does not.
    """
    contrast = np.ones(levels.shape)
    if gradients.is_b0.any() or not levels.max() > 0:
        return contrast
    logs = np.log(np.maximum(levels, _FAINTEST * levels.max()))
    logs = ndimage.median_filter(logs - np.median(logs, axis=0), (1, _NEIGHBOURS), mode="mirror")
    by_b = np.vander(gradients.bvals / gradients.bvals.max(), min(len(gradients.shells()), 3))
    by_direction = np.hstack([by_b, gradients.design()[:, :6]])
    for index, pattern in enumerate(logs.T):
        trend, scatter = _fit_from_above(by_b, pattern)
        shape, misfit = _fit_from_above(by_direction, pattern)
        contrast[:, index] = np.exp(shape if misfit < _EXPLAINED * scatter else trend)
    return contrast


def _fit_from_above(design: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a least-squares fit without the lowest few values, and the others' scatter about it."""
    kept = np.ones(len(values), bool)
    while True:
        solution, _, rank, _ = np.linalg.lstsq(design[kept], values[kept], rcond=_RANK_TOLERANCE)
        residuals, spare = values - design @ solution, kept.sum() - rank
        if (~kept).sum() >= min(_MOST_DROPPED, (len(values) - rank) // 4):
            return design @ solution, float(np.sqrt((residuals[kept] ** 2).sum() / max(spare, 1)))
        kept[np.where(kept, residuals, np.inf).argmin()] = False


def blank_areas(series: Series, mask: np.ndarray, axis: int, is_given: bool) -> np.ndarray:
    """Return the voxels of tissue in each slice that is dark in all weighted volumes, and 0 for the others.

    A brain mask made from the series may have lost such slices, so tissue is recognised by its brightness at
    b=0. Outside a mask that ``is_given`` lies what the user has no interest in, such as a specimen's buffer.
    """
    b0, weighted = mean_images(series.data, series.gradients)
    left = weighted / np.where(b0 > 0, b0, np.inf)
    usual = np.percentile(left[mask], 75)
    level = np.median(b0[mask & (left >= _BLANK * usual)])
    # A cyst or a large ventricle can fill a slice. It keeps as little, but is brighter than tissue.
    is_fluid = (left < _BLANK * usual) & (b0 > _BRIGHTER * level)
    low, high = level * np.array(_TISSUE_RANGE)
    tissue = Slicer((b0 > low) & (b0 < high) & ~is_fluid & (mask | (not is_given)), axis)
    kept = tissue.means(tissue.take(left))
    return tissue.areas * (tissue.judged & (kept < _BLANK * np.percentile(kept[tissue.judged], 75)))
