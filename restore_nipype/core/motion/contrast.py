"""Aligning images of different contrast by the fine pattern of the tissue.

Close up, two contrasts of one head are linear functions of each other, with a slope that changes from place
to place. The brain's outline is left out: the fluid around it shows only at b=0, and is thicker at the front
and top of a head that lies on its back, which misleads measures such as mutual information.
"""

import numpy as np
from scipy import ndimage

from restore_nipype.core.motion.equations import to_poses
from restore_nipype.core.motion.gather import gather_volume
from restore_nipype.core.motion.geometry import geometry
from restore_nipype.core.motion.head import precision_of
from restore_nipype.core.motion.project import Target, isotropic_target
from restore_nipype.core.motion.region import Region

# In voxels.
_DETAIL = 1.0  # patterns finer than this are compared
_WINDOW = 2.0  # over which one slope holds
_OUTLINE = 2
_SETTLED = 0.01
_FAINT = 0.01  # of a pattern's mean power; less is taken for noise
_UNEXPLAINED = 0.1  # share of local power that is never expected to match
_MOST_ROUNDS = 12


class Guide:
    """The fine pattern of one contrast, given by slot, as a guide to images of another."""

    def __init__(self, source: np.ndarray, region: Region) -> None:
        self._region = region
        mask = region.image(region.in_brain) & region.voxels
        inner = region.values(ndimage.binary_erosion(mask, iterations=_OUTLINE, border_value=1))
        self._inner = inner if inner.any() else region.in_brain
        self._pattern = self._normalised(source - region.smoothed(source, _DETAIL))[0]
        self._power = self._local(self._pattern**2) + _FAINT

    def offset(self, moving: np.ndarray) -> np.ndarray:
        """Return the rigid pose that takes an image of the other contrast onto this one."""
        region, inner = self._region, self._inner
        image = region.image(self._normalised(moving - region.smoothed(moving, _DETAIL))[0])
        slopes, pose = pose_slopes(self._pattern, inner, region), np.eye(4)
        for _ in range(_MOST_ROUNDS):
            pattern = moved_values(image, pose, region)
            slope, variance = self._relation(pattern)
            pull, stiffness = self._local(slope / variance)[inner], self._local(slope**2 / variance)[inner]
            vector = slopes.T @ (pull * pattern[inner] - stiffness * self._pattern[inner])
            step = np.linalg.solve(slopes.T * stiffness @ slopes + 1e-3 * np.eye(6), vector)
            pose = to_poses(step, region) @ pose
            if np.linalg.norm(step) < _SETTLED * region.voxel_mm:
                break
        return pose

    def target(self, values: np.ndarray) -> Target:
        """Predict an image from its own blurred self and this pattern, for want of others of its contrast."""
        region = self._region
        blurred = region.smoothed(values, _DETAIL)
        pattern, scale = self._normalised(values - blurred)
        predicted = blurred + scale * self._local(self._relation(pattern)[0]) * self._pattern
        return isotropic_target(predicted, precision_of((values - predicted) ** 2, values, region), region)

    def _relation(self, pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the local slope of another pattern on this one, and the variance left over."""
        cross = self._local(pattern * self._pattern)
        slope = cross / self._power
        return slope, (1 + _UNEXPLAINED) * self._local(pattern**2) - slope * cross + _FAINT

    def _normalised(self, pattern: np.ndarray) -> tuple[np.ndarray, float]:
        scale = max(float(pattern[self._inner].std()), 1e-30)
        return pattern / scale, scale

    def _local(self, values: np.ndarray) -> np.ndarray:
        return self._region.smoothed(values, _WINDOW)


def moved_values(image: np.ndarray, pose: np.ndarray, region: Region) -> np.ndarray:
    """Return, by slot, an image whose voxels show the head at ``pose``."""
    placed = geometry(pose[None], np.zeros((4, 4)), 1, region.to_mm)
    return gather_volume(image, np.zeros(image.shape, bool), placed, region.points, cubic=True).values


def pose_slopes(values: np.ndarray, slots: np.ndarray, region: Region) -> np.ndarray:
    """Return how an image changes along each of the six pose steps, at the chosen slots."""
    gradient = np.gradient(region.image(values), *region.spacing.astype(np.float32))
    shifts = np.stack([region.values(along)[slots] for along in gradient], 1)
    arms = ((region.points[slots] - region.centre) / region.radius).astype(np.float32)
    return np.hstack([shifts, np.cross(arms, shifts)])
