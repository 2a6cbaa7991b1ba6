"""What is known of a run before its images are looked at."""

from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Run:
    """Consecutive volumes that were acquired in one go. Axes are the array's.

    Attributes:
        n_volumes: How many volumes it has.
        phase_axis: The phase-encoding axis.
        polarity: 1 if a positive field moves signal toward higher indices, -1 if toward lower, 0 if unknown.
        readout_time: ``TotalReadoutTime`` in seconds; 0 if unknown.
        times: (slices,) each slice's place in time, from 0, or None if unknown.
        is_timed: Whether ``times`` were recorded, given or clear from the motion. Others may run backward.
        slice_width: The slices' thickness over their spacing.
        grid_pose: (4, 4), from positions on this run's grid to those on the first run's, in mm from the
            grids' centres.
    """

    n_volumes: int
    phase_axis: int
    polarity: int = 0
    readout_time: float = 0.0
    times: np.ndarray | None = None
    is_timed: bool = False
    slice_width: float = 1.0
    grid_pose: np.ndarray = field(default_factory=lambda: np.eye(4))

    @property
    def voxels_per_hz(self) -> float:
        """How far off-resonance moves signal along the phase-encoding axis."""
        return self.polarity * self.readout_time

    def in_frame(self, change: np.ndarray, slice_axis: int) -> "Run":
        """Return the run for axes reordered and flipped by the (4, 4) signed permutation ``change``."""
        return replace(
            self,
            phase_axis=int(np.abs(change[:, self.phase_axis]).argmax()),
            polarity=self.polarity * int(change[:, self.phase_axis].sum()),
            times=None if self.times is None else self.times[:: int(change[:, slice_axis].sum())],
            grid_pose=change @ self.grid_pose @ change.T,
        )
