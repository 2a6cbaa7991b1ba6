"""Where the estimator starts: a pose for each volume, from image registration on shrunken images."""

from dataclasses import replace
from functools import partial

import numpy as np

from restore_nipype.core.acquisition.interpolation import interpolate
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.stacks import SliceStacks
from restore_nipype.core.masking.brain import brain_mask
from restore_nipype.core.motion.continuity import steadied
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.prediction.shell_model import model_shells
from restore_nipype.core.registration.gauss_newton import Match
from restore_nipype.core.registration.images import Registration
from restore_nipype.core.registration.mutual_information import Model, by_mutual_information
from restore_nipype.core.registration.pyramid import COARSE, FINE, head_of, level_size, shrunk
from restore_nipype.core.robust import median
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.region import Voxels
from restore_nipype.core.spatial.resample import resample
from restore_nipype.core.spatial.rigid import mean_pose, rigid_matrices, rigid_parameters
from restore_nipype.core.spatial.transform import Affine

_MOST_VOLUMES = 10  # of a kind; more would not change the brain's outline
_BY_CHANCE = 0.1  # the agreement of two images of noise is 0.05 to 0.09, after a search
_REFINED = 0.15  # voxels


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

    images = thread_map(shrink, range(len(scan)), n_threads)
    shells = [group.volumes for group in model_shells(scan.gradients)]
    to_volume, means = np.empty((len(scan), 4, 4)), []
    errors, shared = np.zeros(len(scan)), np.zeros((len(scan), len(shells) - 1))
    for volumes in shells:
        group = [images[volume] for volume in volumes]
        mean, found, errors[volumes] = _align_shell(group, model if precise else None, n_threads)
        to_volume[volumes] = [each.matrix for each in found]
        means.append(mean)

    def match_with_lower(number: int) -> Match:
        (lower, higher), (fixed, moving) = shells[number : number + 2], means[number : number + 2]
        # The head may not have moved between the two shells' nearest volumes in time.
        near, own = np.unravel_index(np.abs(lower[:, None] - higher).argmin(), (len(lower), len(higher)))
        unmoved = np.linalg.inv(to_volume[higher[own]]) @ to_volume[lower[near]]
        guess = replace(Affine.between(fixed.grid, moving.grid), matrix=unmoved)
        return Registration(fixed, "other", (COARSE, FINE)).find(moving, [guess])

    to_lower = np.eye(4)
    for number, match in enumerate(thread_map(match_with_lower, range(len(shells) - 1), n_threads)):
        higher = shells[number + 1]
        to_lower = match.transform.matrix @ to_lower
        shared[np.concatenate(shells[number + 1 :]), number] = _doubt(match)
        to_volume[higher] = to_volume[higher] @ to_lower
    moved = start.moved(np.linalg.inv(to_volume))
    moved = moved if precise else _by_neighbours(moved, images[scan.reference], errors, shared, scan)
    return moved.moved(np.linalg.inv(mean_pose(moved.poses[scan.reference])))


def _doubt(match: Match) -> float:
    """Return a match's error in mm. Its own figure holds only if it has found the head, and not noise."""
    return match.error / max(match.agreement - _BY_CHANCE, 1e-3)


def _by_neighbours(
    found: AcquisitionModel, head: Image, errors: np.ndarray, shared: np.ndarray, scan: SliceStacks
) -> AcquisitionModel:
    """Let time settle the poses whose errors, in mm, are more than refinement would take out."""
    (centre, radius), voxel_mm = head_of(head), scan.spacing[1:].mean()
    errors, shared = (each / voxel_mm * (each > _REFINED * voxel_mm) for each in (errors, shared))
    poses, units = mean_pose(found.head_poses), np.repeat([1, radius], 3) / voxel_mm
    steps = steadied(rigid_parameters(poses, centre) * units, errors, shared, found.begins_run)
    return found.moved(rigid_matrices(steps / units, centre) @ np.linalg.inv(poses))


def _align_shell(
    group: list[Image], model: Model | None, n_threads: int
) -> tuple[Image, list[Affine], list[float]]:
    """Return a shell's mean, the transforms from it to each volume, and their errors in mm."""
    usual = median(np.array([image.data[::2, ::2, ::2] for image in group]))
    typical = min(group, key=lambda image: np.abs(image.data[::2, ::2, ::2] - usual).mean())
    registration = Registration(typical, "same")
    matches = thread_map(registration.find, group, n_threads)
    found = [match.transform for match in matches]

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
    return mean(), found, list(map(_doubt, matches))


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
