"""Registering one image to another from wherever their headers put them."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from restore_nipype.core.registration.gauss_newton import PRECISELY, Contrast, Match, Target
from restore_nipype.core.registration.mutual_information import best_start, by_mutual_information
from restore_nipype.core.registration.pyramid import COARSE, level_size, shrunk
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.transform import Affine

_ROUGHLY = 0.05  # voxels, of a level that a finer one or the estimator follows
_ALIKE = 0.6  # agreement; with less, two images of one contrast may have settled in the wrong place


class Registration:
    """Finds any number of images from a fixed one, from coarse to fine.

    Gauss-Newton steps are taken at each level. At the first, DIPY searches too, unless those steps alone have
    brought an image of the same contrast home.

    Args:
        fixed: (i, j, k).
        contrast: Of the moving images, beside this one's.
        levels: Voxels across the head at each level; infinity leaves the fixed image as it is.
        brain: A mask on the fixed image. At its own resolution, only that and a margin count.
    """

    def __init__(
        self,
        fixed: Image,
        contrast: Contrast,
        levels: Iterable[float] = (COARSE,),
        brain: np.ndarray | None = None,
    ) -> None:
        self._contrast, self._voxel_mm = contrast, fixed.grid.voxel_sizes.min()
        self._sizes = [max(level_size(fixed, level), fixed.grid.voxel_sizes.min()) for level in levels]
        images = [shrunk(fixed, size) for size in self._sizes]
        self._targets = [Target(image, contrast, brain if image is fixed else None) for image in images]
        self._coarsest = images[0]

    def find(self, moving: Image, guesses: Iterable[Affine] = ()) -> Match:
        """Return the best match from the headers' pose or from a guess, with its `Match.transform`."""
        starts = [Affine.between(self._coarsest.grid, moving.grid), *guesses]
        for target, size in zip(self._targets, self._sizes, strict=True):
            small = shrunk(moving, size)
            refine = partial(target.match, small, tolerance=_ROUGHLY if size > self._voxel_mm else PRECISELY)
            best = max(map(refine, starts), key=lambda match: match.agreement)
            if target is self._targets[0] and not (self._contrast == "same" and best.agreement > _ALIKE):
                far = by_mutual_information(
                    small, self._coarsest, best_start(small, self._coarsest, starts[0])
                )
                best = max(best, refine(far), key=lambda match: match.agreement)
            starts = [best.transform]
        return best
