"""Where the estimator starts: a pose for each volume, from image registration on shrunken images."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import pairwise

import numpy as np

from restore_nipype.core.acquisition.interpolation import interpolate
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.stacks import SliceStacks
from restore_nipype.core.masking.brain import brain_mask
from restore_nipype.core.parallel import thread_map, together
from restore_nipype.core.prediction.shell_model import model_shells
from restore_nipype.core.registration.images import Registration
from restore_nipype.core.registration.mutual_information import Model, by_mutual_information
from restore_nipype.core.registration.pyramid import COARSE, FINE, level_size, shrunk
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.region import Voxels
from restore_nipype.core.spatial.resample import resample
from restore_nipype.core.spatial.rigid import mean_pose
from restore_nipype.core.spatial.transform import Affine

_MOST_VOLUMES = 10  # of a kind; more would not change the brain's outline


def find_volumes(
    scan: SliceStacks, start: AcquisitionModel, model: Model, *, precise: bool, n_threads: int
) -> AcquisitionModel:
    """Align each shell's volumes with its most typical one, then each shell with the one of next lower b.

    ``precise`` adds DIPY's registration of each volume to its shell's mean, with the rigid or affine
    ``model``, for when no refinement follows.
    """
    size = level_size(Image(scan.volume(scan.reference), scan.grid), FINE)
    grid = Voxels(np.ones(scan.shape, bool))

    size = size if precise else max(size, 2 * scan.spacing.min())  # refinement does the last voxel

    def shrink(volume: int) -> Image:
        return shrunk(Image(_as_corrected(scan, start, volume, grid), scan.grid), size)

    # Importing DIPY takes as long as the shrinking, and only one core.
    tasks = (partial(shrink, volume) for volume in range(len(scan)))
    _, *images = together(partial(import_module, "dipy.align.imaffine"), *tasks, n_threads=n_threads)
    shells = [group.volumes for group in model_shells(scan.gradients)]
    to_volume, means = np.empty((len(scan), 4, 4)), []
    for volumes in shells:
        group = [images[volume] for volume in volumes]
        mean, found = _align_shell(group, model if precise else None, n_threads)
        to_volume[volumes] = [each.matrix for each in found]
        means.append(mean)
    to_lower = np.eye(4)
    for (lower, fixed), (higher, moving) in pairwise(zip(shells, means, strict=True)):
        # The head may not have moved between the two shells' nearest volumes in time.
        near, own = np.unravel_index(np.abs(lower[:, None] - higher).argmin(), (len(lower), len(higher)))
        unmoved = np.linalg.inv(to_volume[higher[own]]) @ to_volume[lower[near]] @ np.linalg.inv(to_lower)
        guess = replace(Affine.between(fixed.grid, moving.grid), matrix=unmoved)
        to_lower = (
            Registration(fixed, "other", (COARSE, FINE)).find(moving, [guess]).transform.matrix @ to_lower
        )
        to_volume[higher] = to_volume[higher] @ to_lower
    moved = start.moved(np.linalg.inv(to_volume))
    return moved.moved(np.linalg.inv(mean_pose(moved.poses[scan.reference])))


def _align_shell(group: list[Image], model: Model | None, n_threads: int) -> tuple[Image, list[Affine]]:
    """Return a shell's mean, and the transforms from it to each volume."""
    median = np.median([image.data[::2, ::2, ::2] for image in group], axis=0)
    typical = min(group, key=lambda image: np.abs(image.data[::2, ::2, ::2] - median).mean())
    registration = Registration(typical, "same")
    found = thread_map(lambda image: registration.find(image).transform, group, n_threads)

    def mean() -> Image:
        def aligned(n: int) -> np.ndarray:
            return resample(group[n], found[n], typical.grid, extend=True).data

        chosen = range(0, len(group), 1 if model else -(-len(group) // _MOST_VOLUMES))
        return Image(np.mean(thread_map(aligned, chosen, n_threads), 0), typical.grid)

    if model and len(group) > 1:
        fixed = mean()
        found = thread_map(
            lambda n: by_mutual_information(group[n], fixed, found[n], model), range(len(group)), n_threads
        )
    return mean(), found


def _as_corrected(scan: SliceStacks, acquisition: AcquisitionModel, volume: int, grid: Voxels) -> np.ndarray:
    is_at_rest = (acquisition.poses[volume] == np.eye(4)).all() and not acquisition.eddy[volume].any()
    if is_at_rest and acquisition.field is None:
        return scan.volume(volume)
    return interpolate(scan.acquired(volume, acquisition), grid, "linear").values.reshape(scan.shape).copy()


def mask_at_rest(scan: SliceStacks, acquisition: AcquisitionModel, n_threads: int) -> np.ndarray:
    """Return a brain mask on ``scan.grid`` for a series that is not yet resampled."""
    corrected, means = partial(_as_corrected, scan, acquisition, grid=Voxels(np.ones(scan.shape, bool))), []
    for volumes in map(np.flatnonzero, (scan.gradients.is_b0, ~scan.gradients.is_b0)):
        means.append(
            np.mean(thread_map(corrected, volumes[:: -(-len(volumes) // _MOST_VOLUMES)], n_threads), 0)
        )
    return np.ascontiguousarray(brain_mask(means[0], means[1], scan.spacing))
