"""The block of poses: every volume is registered to its prediction, then the eddy fields are pooled."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.geometry import geometry_of
from restore_nipype.core.acquisition.interpolation import interpolate
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.slice_timing import stripiness
from restore_nipype.core.acquisition.stacks import AcquiredVolume
from restore_nipype.core.motion.eddy_currents import eddy_forms, eddy_terms, pooled_terms
from restore_nipype.core.motion.field_by_pose import expected_shifts
from restore_nipype.core.motion.normal_equations import Equations, slice_equations
from restore_nipype.core.motion.trajectory import Path, best_path
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.prediction.observations import ModelledSeries
from restore_nipype.core.prediction.projection import Prediction, isotropic_prediction
from restore_nipype.core.prediction.signal_model import SignalModel, precision_of
from restore_nipype.core.robust import SAMPLES
from restore_nipype.core.spatial.rigid import differ, mean_pose

_MODEL_ERROR = 0.04  # voxels by which a slice's prediction may be misplaced
_CONVERGED = 0.15  # voxels; after a smaller step, the next would change little
LONGEST_STEP = 2.0  # voxels; beyond it, an image's slopes say nothing
_MOST_STEPS = 6
# Slices' errors pass for anisotropy, and would come back in their predictions. So those lose this many times
# the share of their anisotropy that is noise. Without it, errors in a restless scan grow by up to 5%.
_SHRINKAGE = 3.5
_SMOOTHER = 0.8  # times the roughness that the opposite path leaves


class Placement(NamedTuple):
    """Where one volume's registration left it."""

    poses: np.ndarray  # (slices, 4, 4)
    path: Path
    samples: np.ndarray  # (slices,) voxels that were compared
    errors: np.ndarray  # (6,) mm, of the volume's pose as a whole
    leverage: float = 0.0  # of the volume in the fit that it was registered to


class _Volume:
    """One volume, to be compared with a prediction at other poses than the model's."""

    def __init__(self, series: ModelledSeries, acquisition: AcquisitionModel, volume: int) -> None:
        self._scan = series.scan
        self._region = series.region
        self._acquisition = acquisition
        self._volume = volume
        self._acquired, self.poses = series.acquired(volume, acquisition), acquisition.poses[volume]
        self._stride = int(np.clip(np.count_nonzero(series.region.registered) // SAMPLES, 1, 4))

    def at(self, poses: np.ndarray) -> AcquiredVolume:
        grids = self._scan.grid, self._region.grid
        return self._acquired._replace(geometry=geometry_of(self._acquisition, self._volume, *grids, poses))

    def equations(self, target: Prediction, poses: np.ndarray, clarity: float) -> Equations:
        equations = slice_equations(self.at(poses), target, self._scan.grid, self._region, self._stride)
        return equations.trusted(clarity).allowing_for(_MODEL_ERROR * self._region.voxel_mm)

    def place(self, target: Prediction, clarity: float, *, by_slice: bool) -> Placement:
        """Take Gauss-Newton steps in the poses, with the eddy field held."""
        region, poses = self._region, self.poses
        times = self._acquisition.run_of(self._volume).times if by_slice else None
        for _ in range(_MOST_STEPS):
            equations = self.equations(target, poses, clarity)
            base = poses if times is None else mean_pose(poses)
            current = region.steps(poses @ np.linalg.inv(base))
            path = best_path(equations, current, times, region.voxel_mm)
            step = size_of(path.steps - current, equations.samples) / region.voxel_mm
            poses = region.poses(current + (path.steps - current) / max(step / LONGEST_STEP, 1)) @ base
            if step < _CONVERGED:
                break
        return Placement(poses, path, equations.samples, equations.pose_errors())

    def place_by_weighted(self, model: SignalModel) -> Placement | None:
        """Return a b=0 volume's path about its mean pose, or None if it shows no motion within.

        The b=0 volumes cannot show a distortion that all of them share, so one is registered to a prediction
        from the weighted images. That has errors which would pass for a path. But a real path makes
        neighbouring slices fit together, and its opposite sets them further apart, while a false path and
        its opposite do equal harm.
        """
        region, mean = self._region, mean_pose(self.poses)
        values = interpolate(self._acquired, region, "cubic").values
        predicted = model.b0_from_weighted(values)
        precision = precision_of((values - predicted) ** 2, values, region)
        placed = self.place(isotropic_prediction(predicted, precision, region), 1.0, by_slice=True)
        path = np.linalg.inv(mean_pose(placed.poses)) @ placed.poses

        def roughness(poses: np.ndarray) -> float:
            seen = interpolate(self.at(mean @ poses), region, "cubic")
            bends = np.diff(region.image(seen.values), 2, axis=0) ** 2
            return float(bends[region.mask(region.in_brain & (seen.variance > 0))[1:-1]].mean())

        if not differ(path) or roughness(path) > _SMOOTHER * roughness(np.linalg.inv(path)):
            return None
        return placed._replace(poses=mean @ path)


def volume_equations(model: SignalModel, acquisition: AcquisitionModel) -> list[Equations]:
    """Return what each volume's slices say of their present poses."""

    def of_volume(volume: int) -> Equations:
        own = _Volume(model.series, acquisition, volume)
        return own.equations(model.prediction(volume, acquisition), own.poses, model.clarity(volume))

    return thread_map(of_volume, range(len(acquisition.poses)), model.series.n_threads)


def registrations(
    model: SignalModel, acquisition: AcquisitionModel, *, by_slice: bool
) -> list[Callable[[], Placement]]:
    """Return a task for each volume that registers it to its prediction, by slice or as a whole."""
    series = model.series
    shares = [max(1 - _SHRINKAGE * fit.noise_share, 0) if by_slice else 1 for fit in model.fits]
    smoothest = by_slice and min(series.shells[0].volumes, key=lambda b0: stripiness(series.scan.volume(b0)))

    def place(volume: int) -> Placement:
        own, share = _Volume(series, acquisition, volume), shares[series.shell_of[volume]]
        is_anchor = by_slice and volume == smoothest
        if is_anchor and (placed := own.place_by_weighted(model)):
            return placed
        target, clarity = model.prediction(volume, acquisition, share), model.clarity(volume, share)
        placed = own.place(target, clarity, by_slice=by_slice and not is_anchor)
        return placed._replace(leverage=share * model.leverage[volume])

    return [partial(place, volume) for volume in range(len(series.scan))]


def size_of(steps: np.ndarray, samples: np.ndarray) -> float:
    """Return about how many mm (slices, 6) steps move voxels, of which the slices have ``samples``."""
    return float(np.sqrt(np.average((steps**2).sum(1), weights=samples + 1e-9)))


def advance(
    series: ModelledSeries, acquisition: AcquisitionModel, placements: list[Placement], n_terms: int
) -> AcquisitionModel:
    """Move to the placements, and pool ``n_terms`` of their eddy fields.

    All volumes move at once, each toward the others, so the step of each as a whole is cut by its leverage.
    """
    region, poses = series.region, np.empty_like(acquisition.poses)
    change = _eddy_change(series, acquisition, placements, n_terms)
    for volume, (placed, path, samples, _, leverage) in enumerate(placements):
        steps = region.steps(placed @ np.linalg.inv(acquisition.poses[volume]))
        steps -= leverage * np.average(steps, 0, samples + 1e-9)
        steps += path.eddy_response[..., :n_terms] @ change[volume]
        poses[volume] = region.poses(steps) @ acquisition.poses[volume]
        if not differ(placed):  # what damping left of an earlier path is dropped with it
            poses[volume] = mean_pose(poses[volume])
    eddy = acquisition.eddy + np.tensordot(change, eddy_forms(region)[1 : 1 + n_terms], 1)
    return replace(acquisition, poses=poses, eddy=eddy)


def _eddy_change(
    series: ModelledSeries, acquisition: AcquisitionModel, placements: list[Placement], n_terms: int
) -> np.ndarray:
    region = series.region
    matrices = np.array([placement.path.eddy_matrix[:n_terms, :n_terms] for placement in placements])
    vectors = np.array([(1 - each.leverage) * each.path.eddy_vector[:n_terms] for each in placements])
    covariances = np.linalg.inv(matrices + np.eye(n_terms) / (LONGEST_STEP * region.voxel_mm) ** 2)
    current = eddy_terms(acquisition.eddy, region)[:, :n_terms]
    estimates = current + (covariances @ vectors[..., None])[..., 0]
    variances, pooled = np.diagonal(covariances, axis1=1, axis2=2), np.zeros_like(current)
    by_pose = expected_shifts(series, acquisition)
    for volumes in acquisition.encodings():
        gradients = series.scan.gradients[volumes]
        if not gradients.is_b0.all():
            pooled[volumes] = pooled_terms(
                estimates[volumes],
                variances[volumes],
                gradients,
                series.shell_of[volumes],
                by_pose[volumes],
                region.voxel_mm,
            )
    return pooled - current
