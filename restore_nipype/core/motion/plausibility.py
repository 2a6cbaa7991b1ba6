"""A check on the alignment of b=0 with weighted images: no voxel may get an impossible diffusivity.

Water diffuses no faster than when free, and in no tissue very much slower than in the rest of the brain.
Artefacts break these bounds however the images lie, so the check seldom has a say: it overrules the tissue's
pattern only if a pose nearby does away with most of the violations.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.motion.contrast import moved_values, pose_slopes
from restore_nipype.core.motion.equations import to_poses
from restore_nipype.core.motion.head import Head
from restore_nipype.core.motion.region import Region

_FREE_WATER = 3e-3  # mm²/s at body temperature
_SLOWEST = 0.3  # of the brain's median diffusivity
_BLUR = 0.4  # voxels; tames noise and ringing
_NOISE_PERCENTILE = 2  # of the weighted image in and around the brain: its noise floor
_NEGLIGIBLE = 2e-6  # mean squared violation, in units of the weighted signal
_DECISIVE = 0.25  # share of the violations that may remain
_TRUST_IN_PATTERN = 0.005  # a voxel's move must remove this share of the violations
_LONGEST_STEP = 0.25  # voxels
_ROUNDS = 10


class _Violations(NamedTuple):
    size: float
    matrix: np.ndarray
    vector: np.ndarray


def plausible_offset(head: Head, start: np.ndarray) -> np.ndarray:
    """Return the pose of the b=0 image: ``start``, unless the bounds decide against it."""
    region, (b0, weighted) = head.region, (fit.mean for fit in head.fits[:2])
    bval = float(head.scan.gradients.bvals[head.groups[1].volumes].mean())
    judged = _reliability(head)
    level = max(float(np.median(weighted[region.in_brain])), 1e-30)
    b0, weighted = (region.smoothed(values / level, _BLUR) for values in (b0, weighted))
    typical = min(1 / max(float(np.median(b0[region.in_brain])), 1e-30), 1.0)
    bounds = typical**_SLOWEST, np.exp(-bval * _FREE_WATER)
    image, steps = region.image(b0), np.zeros(6)
    first = found = _violations(moved_values(image, start, region), weighted, bounds, judged, region)
    if first.size < _NEGLIGIBLE:
        return start
    pull = _TRUST_IN_PATTERN * first.size / region.voxel_mm**2
    for _ in range(_ROUNDS):
        step = np.linalg.solve(found.matrix + pull * np.eye(6), found.vector - pull * steps)
        # Violations vanish one by one, so plain Gauss-Newton steps fall short.
        steps += step * min(1.5, _LONGEST_STEP * region.voxel_mm / max(np.linalg.norm(step), 1e-30))
        pose = to_poses(steps, region) @ start
        found = _violations(moved_values(image, pose, region), weighted, bounds, judged, region)
    return pose if found.size < _DECISIVE * first.size else start


def _reliability(head: Head) -> np.ndarray:
    """Weigh each slot: nothing near the edge of what was seen, and less where the volumes disagree."""
    region, (b0, weighted) = head.region, head.fits[:2]
    seen = region.values(
        ndimage.binary_erosion(region.image(b0.well_seen & weighted.well_seen), iterations=2)
    )
    usual = max(float(np.median(weighted.precision[region.in_brain])), np.finfo(np.float32).tiny)
    return (seen & region.bordering) * np.minimum(weighted.precision, usual) / usual


def _violations(
    b0: np.ndarray, weighted: np.ndarray, bounds: tuple[float, float], judged: np.ndarray, region: Region
) -> _Violations:
    floor = np.percentile(weighted, _NOISE_PERCENTILE)
    signal = np.sqrt(np.maximum(b0 * b0 - floor * floor, 0))
    brightest, darkest = (np.hypot(signal * bound, floor) for bound in bounds)
    too_slow = weighted > brightest
    broken = np.flatnonzero((judged > 0) & (b0 > floor) & (too_slow | (weighted < darkest)))
    too_slow = too_slow[broken]
    limit, bound = np.where(too_slow, brightest[broken], darkest[broken]), np.where(too_slow, *bounds)
    weights = judged[broken] / max(judged.sum(), 1)
    excess = weighted[broken] - limit
    slopes = -pose_slopes(b0, broken, region) * (bound**2 * b0[broken] / np.maximum(limit, 1e-30))[:, None]
    return _Violations(weights @ excess**2, slopes.T * weights @ slopes, slopes.T @ (weights * excess))
