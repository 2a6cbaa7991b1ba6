"""The one model of the acquisition: where each acquired voxel lay in the head, and what scaled it.

Positions are in mm along the array's axes, from the centre of the grid; ``e`` is the unit vector of the run's
phase-encoding axis. The voxel acquired at ``p`` shows the head at ``x``:

    x = pose @ q                                  the slice's pose
    q = w + ([w, 1] @ eddy @ [w, 1] + lag) e      the volume's eddy-current field, and the slice's lag in it
    p = w + polarity * readout_time * field e     susceptibility, in voxels, at x and for that pose

and its signal is the head's, times

    |dq/dp| * gain * receive(q) / receive(x) * spin_history(q) * slice_gain.

Registration fits these terms, outlier tests compare against them, and resampling inverts them.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from restore_nipype.core.acquisition.field_by_pose import FieldByPose
from restore_nipype.core.acquisition.receive_field import ReceiveField
from restore_nipype.core.acquisition.runs import Run
from restore_nipype.core.spatial.rigid import differ


@dataclass(frozen=True, eq=False)
class AcquisitionModel:
    """The terms above, for a series of one or more runs.

    Attributes:
        runs: In the order of the volumes.
        slice_axis: The axis across the slices.
        poses: (volumes, slices, 4, 4).
        eddy: (volumes, 4, 4), symmetric; it gives mm.
        eddy_lag: (volumes, slices) in mm.
        gains: (volumes,), 1 for the first b=0 volume.
        slice_gains: (volumes, slices): what scaled each slice beyond the other terms.
        receive: The coil's sensitivity, or None for an even one.
        recovery_rate: The repetition time over T1, or None to leave spin history out.
        field: From `geometry.field_with_slopes`, on the head's grid; only along the working axes.
        field_by_pose: What each slice's pose adds to that field, or None.
    """

    runs: tuple[Run, ...]
    slice_axis: int
    poses: np.ndarray
    eddy: np.ndarray
    eddy_lag: np.ndarray
    gains: np.ndarray
    slice_gains: np.ndarray
    receive: ReceiveField | None = None
    recovery_rate: float | None = None
    field: np.ndarray | None = None
    field_by_pose: FieldByPose | None = None

    @classmethod
    def at_rest(cls, runs: tuple[Run, ...], n_slices: int, slice_axis: int = 0) -> "AcquisitionModel":
        poses = np.concatenate([np.tile(run.grid_pose, (run.n_volumes, n_slices, 1, 1)) for run in runs])
        n = len(poses)
        return cls(
            runs,
            slice_axis,
            poses,
            np.zeros((n, 4, 4)),
            np.zeros((n, n_slices)),
            np.ones(n),
            np.ones((n, n_slices)),
        )

    @cached_property
    def run_numbers(self) -> np.ndarray:
        """The (volumes,) index of each volume's run."""
        return np.repeat(np.arange(len(self.runs)), [run.n_volumes for run in self.runs])

    @cached_property
    def begins_run(self) -> np.ndarray:
        """(volumes,) booleans."""
        return np.diff(self.run_numbers, prepend=-1) > 0

    @cached_property
    def phase_axes(self) -> np.ndarray:
        """(volumes,)."""
        return np.array([run.phase_axis for run in self.runs])[self.run_numbers]

    @cached_property
    def head_poses(self) -> np.ndarray:
        """``poses`` without the placing of each run's grid: from the scanner to the head."""
        grids = np.linalg.inv([run.grid_pose for run in self.runs])
        return self.poses @ grids[self.run_numbers, None]

    @cached_property
    def modulation_key(self) -> Hashable:
        """All that the effects of the receive field and of spin history depend on."""
        return self.poses.tobytes(), self.runs, self.receive, self.recovery_rate

    @property
    def times(self) -> np.ndarray:
        """The (volumes, slices) place of each slice in its volume's time; NaN where it is not known."""
        unknown = np.full(self.poses.shape[1], np.nan)
        return np.array([unknown if run.times is None else run.times for run in self.runs])[self.run_numbers]

    def run_of(self, volume: int) -> Run:
        return self.runs[self.run_numbers[volume]]

    def encodings(self) -> list[np.ndarray]:
        """Return the volumes of each phase-encoding direction."""
        codes = np.array([3 * run.phase_axis + run.polarity for run in self.runs])[self.run_numbers]
        return [np.flatnonzero(codes == code) for code in dict.fromkeys(codes)]

    def moves_within(self, volume: int) -> bool:
        """Tell whether the slices of a volume have different poses."""
        return differ(self.poses[volume])

    def placements(self, volume: int, poses: np.ndarray | None = None) -> np.ndarray:
        """Return a volume's (slices, 4, 4) poses, or these, with the slices' eddy-current lag included."""
        placed = np.array(self.poses[volume] if poses is None else poses)
        placed[:, :, 3] += placed[:, :, self.phase_axes[volume]] * self.eddy_lag[volume, :, None]
        return placed

    def moved(self, by: np.ndarray) -> "AcquisitionModel":
        """Follow the poses with one (4, 4) matrix, or one for each volume."""
        return replace(self, poses=by[..., None, :, :] @ self.poses)

    def with_runs(self, **changes: object) -> "AcquisitionModel":
        """Change the same attributes of every run."""
        return replace(self, runs=tuple(replace(run, **changes) for run in self.runs))  # type: ignore[arg-type]

    def in_frame(self, change: np.ndarray) -> "AcquisitionModel":
        """Return the model, less its field, for axes reordered and flipped by a (3, 3) signed permutation."""
        whole = np.eye(4)
        whole[:3, :3] = change
        order = slice(None, None, int(change[:, self.slice_axis].sum()))
        signs = change.sum(0)[self.phase_axes]
        return replace(
            self,
            runs=tuple(run.in_frame(whole, self.slice_axis) for run in self.runs),
            slice_axis=int(np.abs(change[:, self.slice_axis]).argmax()),
            poses=np.ascontiguousarray((whole @ self.poses @ whole.T)[:, order]),
            eddy=signs[:, None, None] * (whole @ self.eddy @ whole.T),
            eddy_lag=signs[:, None] * self.eddy_lag[:, order],
            slice_gains=self.slice_gains[:, order],
            receive=self.receive and replace(self.receive, frame=self.receive.frame @ whole.T),
            field=None,
            field_by_pose=self.field_by_pose and self.field_by_pose.in_frame(whole),
        )
