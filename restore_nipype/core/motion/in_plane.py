"""The preterm paper's slice registration: each weighted slice, rigidly in its plane, to the mean image."""

from dataclasses import replace

import numpy as np

from restore_nipype.core.acquisition.geometry import geometry_of
from restore_nipype.core.acquisition.interpolation import interpolate
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.stacks import AcquiredVolume, SliceStacks
from restore_nipype.core.motion.estimator import MOST_ROUNDS
from restore_nipype.core.motion.normal_equations import slice_equations
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.prediction.projection import isotropic_prediction
from restore_nipype.core.prediction.signal_model import precision_of
from restore_nipype.core.spatial.region import Region

_IN_PLANE = [1, 2, 3]  # the translations along rows and columns, and the rotation about the slice axis


def align_in_plane(
    scan: SliceStacks, mask: np.ndarray, start: AcquisitionModel, n_threads: int
) -> AcquisitionModel:
    """Follow the poses of ``start``. ``mask`` is the brain on ``scan.grid``."""
    region = Region(mask, scan.grid, scan.blank())
    weighted = np.flatnonzero(~scan.gradients.is_b0).tolist()
    mean, square = np.zeros((2, len(region)))
    for volume in weighted:
        values = interpolate(scan.acquired(volume, start), region, "linear").values.astype(float)
        mean += values / len(weighted)
        square += values**2 / len(weighted)
    spread = np.full(len(region), np.median((square - mean**2)[region.in_brain]))
    target = isotropic_prediction(mean, precision_of(spread, mean, region), region)
    prior, longest = region.voxel_mm**-2, region.voxel_mm  # they only hold back slices with next to no brain

    def align(volume: int) -> np.ndarray:
        image, steps, poses = scan.volume(volume), np.zeros((scan.shape[0], 6)), start.poses[volume]
        for _ in range(MOST_ROUNDS):
            placed = geometry_of(start, volume, scan.grid, scan.grid, poses)
            matrix, vector, _ = slice_equations(
                AcquiredVolume(image, image, placed), target, scan.grid, region, 1
            )
            matrix = matrix[:, _IN_PLANE][:, :, _IN_PLANE] + prior * np.eye(3)
            step = np.linalg.solve(matrix, (vector[:, _IN_PLANE] - prior * steps[:, _IN_PLANE])[..., None])
            steps[:, _IN_PLANE] += np.clip(step[..., 0], -longest, longest)
            poses = region.poses(steps) @ start.poses[volume]
        return poses

    poses = start.poses.copy()
    poses[weighted] = thread_map(align, weighted, n_threads)
    return replace(start, poses=poses)
