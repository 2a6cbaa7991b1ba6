"""Laying a scan on its anatomical image, and telling whether the displacement that this takes is real.

Any image can be warped to look more like another. So the same fit is run along the other in-plane axis, where
susceptibility displaces nothing. What it finds there is the method's own error for this pair of images, with
their contrasts, blur and noise, and a displacement counts only if it is well above that.

Growth along the phase axis cannot be told from a field. It is taken to be that across the axis, and to be
unsure by as much again.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from restore_nipype.core.acquisition.interpolation import interpolate
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.stacks import SliceStacks
from restore_nipype.core.anatomy.distortion import LEVELS, DistortionFit, Level, Warp
from restore_nipype.core.anatomy.search import find_brain
from restore_nipype.core.anatomy.synthesis import Synthesis, covered
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.region import Voxels
from restore_nipype.core.spatial.resample import resample
from restore_nipype.core.spatial.transform import Affine

_MOST_VOLUMES = 16  # of a kind; their mean's noise is then far below the synthesis' error
_ROOM = 4  # voxels around the distorted brain, where the undistorted one may lie
_TRIAL = LEVELS[:1]  # enough to tell along which axis a displacement runs
_RIGID = (Level(LEVELS[0].knots, 0.5, 4),)
# A field whose error is as large as the true one does as much harm as good. It then measures 1.4 times its
# error; the rest is room for chance.
_LEAST_RATIO = 2.0
_ERROR_PER_CONTROL = 1.5  # with warped, blurred and noisy images; the first fit has taken up some mismatch
_STRIPPED = 2  # voxels of the brain's rim that may have been blanked with the skull
FEWEST_SLICES = 3  # of brain along each axis: agreement is measured in windows of that size
LEAST_COVERAGE = 0.9  # of the brain, for a field; the worst distortion is at its bottom edge
LEAST_OVERLAP = 0.3  # of the brain, for a pose
LEAST_AGREEMENT = 0.5  # midway: in such small windows unrelated heads share about 0.3, and a real pair 0.7
_MOST_GROWTH = 0.03  # a preterm brain's in ten days; it moves the surface by a voxel, and changes the folds
_LEAST_ERROR = 0.05  # voxels; no field is known better, however alike the images are


@dataclass(frozen=True, eq=False)
class Placement:
    """A scan on its anatomy. Arrays are on the scan's grid.

    Attributes:
        to_anatomy: From the scan's space, once corrected by ``voxels``.
        voxels: How far signal lay toward higher indices of the phase axis, with a mean of 0 in the brain.
        agreement: From 0 to 1, as `DistortionFit.agreement`.
        brain: The mask, corrected.
        anatomy: The anatomical image without its scalp and shading.
    """

    to_anatomy: Affine
    voxels: np.ndarray
    agreement: float
    brain: np.ndarray
    anatomy: np.ndarray


@dataclass(frozen=True, eq=False)
class Alignment:
    """What an anatomical image says of a scan.

    Attributes:
        coverage: The share of the brain that it shows, and has not blanked.
        rigid: The best pose without a displacement; None with under `LEAST_OVERLAP`.
        warped: The same with one along ``axis``; None with under `LEAST_COVERAGE`.
        found_mm: The displacement's standard deviation in the brain.
        control_mm: The same across the axis, after correcting along it.
        size: The brain's length in the anatomical image over that in the scan, across the axis.
        growth_mm: The displacement that so much growth along the axis would feign.
        voxel_mm: Along the axis.
    """

    coverage: float
    axis: int
    rigid: Placement | None = None
    warped: Placement | None = None
    found_mm: float = 0.0
    control_mm: float = 0.0
    size: float = 1.0
    growth_mm: float = 0.0
    voxel_mm: float = 0.0

    @property
    def shares_detail(self) -> bool:
        """Whether the two images share detail inside the brain."""
        return any(each.agreement >= LEAST_AGREEMENT for each in (self.rigid, self.warped) if each)

    @property
    def is_same_head(self) -> bool:
        """Whether they show one brain at one size."""
        return self.shares_detail and abs(self.size - 1) <= _MOST_GROWTH

    @property
    def is_displaced(self) -> bool:
        """Whether the displacement is well above the method's error, be it from a field or from growth."""
        if not (self.rigid and self.warped and self.warped.agreement > self.rigid.agreement):
            return False
        return self.found_mm > _LEAST_RATIO * self._error_mm

    @property
    def is_distorted(self) -> bool:
        """Whether the displacement has proved itself a field's."""
        is_beyond_growth = self.found_mm > _LEAST_RATIO * math.hypot(self._error_mm, self.growth_mm)
        return self.is_same_head and self.is_displaced and is_beyond_growth

    @property
    def _error_mm(self) -> float:
        return max(_ERROR_PER_CONTROL * self.control_mm, _LEAST_ERROR * self.voxel_mm)


def mean_images(
    scan: SliceStacks, acquisition: AcquisitionModel, volumes: np.ndarray, n_threads: int
) -> np.ndarray:
    """Return the (1 or 2, slice, row, column) corrected means of these volumes' b=0 and weighted ones.

    The lowest and highest quarter are left out in each voxel, which takes dropouts with them.
    """
    everywhere, means = Voxels(np.ones(scan.shape, bool)), []

    def corrected(volume: int) -> np.ndarray:
        return interpolate(scan.acquired(volume, acquisition), everywhere, "cubic").values.copy()

    for kind in (volumes[scan.gradients.is_b0[volumes]], volumes[~scan.gradients.is_b0[volumes]]):
        if len(kind):
            chosen = kind[np.linspace(0, len(kind) - 1, min(len(kind), _MOST_VOLUMES)).round().astype(int)]
            values, trimmed = np.sort(thread_map(corrected, chosen, n_threads), 0), (len(chosen) + 1) // 4
            means.append(values[trimmed : len(chosen) - trimmed].mean(0).reshape(scan.shape))
    return np.array(means)


def align(scan: Image, brain: np.ndarray, anatomy: Image, axes: tuple[int, ...]) -> Alignment:
    """Find the pose and the displacement.

    Args:
        scan: (slice, row, column, contrasts), from `mean_images`.
        brain: A mask on its grid.
        anatomy: With an affine that puts it in the scan's frame, as far as the headers know.
        axes: The phase-encoding axis, 1 or 2; or both, to take the one that explains more.
    """
    box = tuple(slice(max(each.min() - _ROOM, 0), each.max() + _ROOM + 1) for each in np.nonzero(brain))
    corner, mask = np.eye(4), np.ascontiguousarray(brain[box])
    corner[:3, 3] = [part.start for part in box]
    grid = replace(scan.grid, shape=mask.shape, affine=scan.grid.affine @ corner)
    images = np.ascontiguousarray(np.moveaxis(scan.data[box], 3, 0), np.float32)
    images /= np.maximum(np.median(images[:, mask], axis=1), 1e-30)[:, None, None, None]
    start = find_brain(Image(np.moveaxis(images, 0, 3), grid), mask, anatomy).transform
    has_signal = ndimage.binary_dilation(resample(anatomy, start, grid, "linear").data > 0, None, _STRIPPED)
    coverage = float((covered(anatomy.grid, start, grid) & has_signal)[mask].mean())
    if coverage < LEAST_OVERLAP:
        return Alignment(coverage, axes[0])

    synthesis, sizes = Synthesis(anatomy, start, grid, mask, images), grid.voxel_sizes
    fit = DistortionFit(images, mask, synthesis, sizes / sizes[1:].mean())

    def placed(warp: Warp) -> Placement:
        """The scanner centres its frequency on the brain, so the mean displacement goes to the pose."""
        inside, pose = fit.brain(warp), warp.pose.copy()
        pose[warp.axis, 3] += (mean := warp.voxels[inside].mean())
        rigid, back = (
            Affine(grid.affine @ np.linalg.inv(grid.affine @ each), grid.space, grid.space)
            for each in (pose, fit.affine(warp._replace(pose=pose)))
        )
        voxels, moved, image = (
            resample(Image(each, grid), back, scan.grid, "linear", extend=True).data
            for each in (_extended(warp.voxels - mean, inside), inside * np.float32(1), synthesis.image)
        )
        return Placement(rigid.then(start), voxels, fit.agreement(warp), moved > 0.5, image)

    rigid = fit.refined(fit.at_rest(axes[0]), _RIGID, is_rigid=True)
    unwarped = placed(rigid)
    if coverage < LEAST_COVERAGE:
        return Alignment(coverage, axes[0], unwarped)
    trials = [fit.refined(rigid._replace(axis=axis), _TRIAL) for axis in axes]
    trial = max(trials, key=fit.agreement) if trials[1:] else trials[0]
    warp = fit.refined(trial, LEVELS[1:])
    inside = fit.brain(warp) & synthesis.seen
    across = DistortionFit(fit.corrected(warp), inside, synthesis, sizes / sizes[1:].mean())
    control = across.refined(across.at_rest(3 - warp.axis), LEVELS)
    found_mm, control_mm = (float(each.voxels[inside].std() * sizes[each.axis]) for each in (warp, control))
    size, voxel_mm = float(1 / warp.scales[warp.axis]), float(sizes[warp.axis])
    growth_mm = abs(size - 1) * float(np.nonzero(inside)[warp.axis].std()) * voxel_mm
    return Alignment(
        coverage, warp.axis, unwarped, placed(warp), found_mm, control_mm, size, growth_mm, voxel_mm
    )


def _extended(voxels: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """Beyond the brain nothing holds the spline, so continue it from the nearest voxel instead."""
    known = ndimage.binary_dilation(brain)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    continued = voxels[tuple(nearest)]
    return np.where(known, continued, ndimage.gaussian_filter(continued, 1, mode="nearest"))
