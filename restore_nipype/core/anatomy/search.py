"""Finding the brain of a diffusion scan in an anatomical image, however the head has moved since.

For each of some rotations, every translation is tried at once by Fourier transforms. The score is the squared
correlation, under the brain, of the two images' detail, so it suits either sign of contrast. Each image's
detail is scaled to its local size: shading, the scalp and the neck then weigh no more than the ventricles.
Registration refines the best few.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import fft, ndimage

from restore_nipype.core.registration.gauss_newton import Match, Target
from restore_nipype.core.registration.pyramid import FINE, head_of, level_size, shrunk
from restore_nipype.core.registration.similarity import relative
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.resample import resample
from restore_nipype.core.spatial.rigid import rigid_matrices
from restore_nipype.core.spatial.transform import Affine

_ACROSS = 20  # voxels across the brain; with fewer, the ventricles are lost
_WIDTH = 36  # voxels that are searched, about the middle of the anatomical image's head
_ROTATION_STEP = np.radians(15)  # half of it moves the brain's edge by about one such voxel
_MOST_STEPS = 3.2  # so a little over 45 degrees
_FINALISTS = 4
_DETAIL = 1.5  # voxels; what is broader is left out
_FAINTEST = 0.05  # of tissue's signal; fainter detail is noise


def find_brain(scan: Image, brain: np.ndarray, anatomy: Image) -> Match:
    """Return the rigid transform from the scan's space to the anatomical image's, to about a voxel.

    Args:
        scan: (i, j, k, contrasts), the b=0 image first.
        brain: A mask on its grid.
        anatomy: (i, j, k), of any contrast. Rotations are tried about the pose that the two affines give.
    """
    mask, b0 = Image(brain.astype(np.float32), scan.grid), Image(scan.data[..., 0], scan.grid)
    coarse, fine = (max(level_size(mask, level), scan.grid.voxel_sizes.min()) for level in (_ACROSS, FINE))
    # The headers' own pose is the best start for an image that shows little of the brain.
    starts = [Affine.between(scan.grid, anatomy.grid), *_starts(scan, mask, shrunk(anatomy, coarse), coarse)]
    # With the registration's own margin, this takes in the brain's edge but little of the scalp.
    inner = ndimage.binary_erosion(shrunk(mask, fine).data > 0.5, border_value=1)
    target, moving = Target(shrunk(b0, fine), "other", inner), shrunk(anatomy, fine)
    return max((target.match(moving, start) for start in starts), key=lambda match: match.agreement)


def _detail(image: np.ndarray) -> np.ndarray:
    image = relative(image)
    detail = image - ndimage.gaussian_filter(image, _DETAIL, mode="nearest")
    return detail / np.sqrt(ndimage.gaussian_filter(detail**2, _DETAIL, mode="nearest") + _FAINTEST**2)


def _starts(scan: Image, mask: Image, anatomy: Image, voxel_mm: float) -> list[Affine]:
    shape, centre, middle = (_WIDTH,) * 3, head_of(mask)[0], head_of(anatomy)[0]
    grid = Grid.centred(shape, np.full(3, voxel_mm), scan.grid.space)
    grid.affine[:3, 3] += centre
    same, anatomy = Affine.between(grid, grid), anatomy._replace(data=_detail(anatomy.data))
    under = resample(shrunk(mask, voxel_mm), same, grid, "linear").data > 0.5
    if np.count_nonzero(under) < _ACROSS:  # a slab that is thinner than these voxels
        return []
    smaller = [shrunk(Image(each, scan.grid), voxel_mm) for each in np.moveaxis(scan.data, 3, 0)]
    details = [
        resample(each._replace(data=_detail(each.data)), same, grid, "linear").data for each in smaller
    ]
    templates = np.zeros((len(details), *shape), np.float32)
    templates[:, under] = np.linalg.qr(np.array([under[under], *(each[under] for each in details)]).T)[0].T[
        1:
    ]
    spectra, found = fft.rfftn(templates, axes=(1, 2, 3)).conj(), []
    for steps in (each for each in product(range(-3, 4), repeat=3) if np.linalg.norm(each) <= _MOST_STEPS):
        pose = rigid_matrices(np.r_[middle - centre, np.array(steps) * _ROTATION_STEP], centre)
        to_indices = np.linalg.inv(anatomy.grid.affine) @ pose @ grid.affine
        turned = ndimage.affine_transform(anatomy.data, to_indices, output_shape=shape, order=1)
        scores = (fft.irfftn(spectra * fft.rfftn(turned), shape, (1, 2, 3)) ** 2).sum(0)
        peak = np.array(np.unravel_index(scores.argmax(), shape))
        shift = ((peak + _WIDTH // 2) % _WIDTH - _WIDTH // 2) * voxel_mm
        found.append((scores.max(), pose @ rigid_matrices(np.r_[shift, 0, 0, 0], centre)))
    best = sorted(found, key=lambda each: -each[0])[:_FINALISTS]
    return [replace(Affine.between(scan.grid, anatomy.grid), matrix=matrix) for _, matrix in best]
