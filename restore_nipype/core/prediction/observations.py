"""The series in the head's frame: the data that the signal model is fitted to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.geometry import MIN_COVERAGE
from restore_nipype.core.acquisition.interpolation import Interpolated
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.stacks import AcquiredVolume, SliceStacks
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.prediction.shell_model import FULL_WEIGHT, model_shells
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.region import Region


class ModelledSeries:
    """A series, the region in which it is modelled, and its shells. None of it changes between rounds.

    Args:
        mask: The brain, on the grid of the head's model.
        grid: That grid, in the space of ``scan.grid``, which is the default. Its first axis must run across
            the slices, to within 45 degrees or so.
    """

    def __init__(self, scan: SliceStacks, mask: np.ndarray, n_threads: int, grid: Grid | None = None) -> None:
        self.scan, self.n_threads = scan, n_threads
        self.region = Region(mask, grid or scan.grid, None if grid else scan.blank())
        self.shells = model_shells(scan.gradients)
        self.shell_of = np.empty(len(scan), int)
        for index, shell in enumerate(self.shells):
            self.shell_of[shell.volumes] = index

    def acquired(self, volume: int, acquisition: AcquisitionModel) -> AcquiredVolume:
        """Return a volume with all that scaled it divided out, and its place on the head's grid."""
        return self.scan.acquired(volume, acquisition, self.region.grid)

    def is_alone(self, volume: int) -> bool:
        """Tell whether a volume is the only one of its shell, so that it can only predict itself."""
        return len(self.shells[self.shell_of[volume]].volumes) == 1


class Observation(NamedTuple):
    """One volume at the region's (voxels,), and each value's weight in the fit, from 0 to 1."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, seen: Interpolated) -> "Observation":
        """Weigh an interpolated volume. The weights fade as the coverage by good slices does."""
        covered = (seen.coverage - np.float32(MIN_COVERAGE)) * np.float32(2 / (1 - MIN_COVERAGE))
        return cls(seen.values, np.clip(covered, 0, 1) / np.maximum(seen.variance, 1))


@dataclass(frozen=True, eq=False)
class Observations:
    """(volumes, voxels) values and their weights in bytes, as an acquisition model places and scales them."""

    values: np.ndarray
    weights: np.ndarray
    bvecs: np.ndarray  # (volumes, 3): the directions that the head saw
    acquisition: AcquisitionModel

    @classmethod
    def collect(
        cls, series: ModelledSeries, acquisition: AcquisitionModel, observe: Callable[[int], Observation]
    ) -> "Observations":
        """Observe every volume, several at a time."""
        shape, bvecs = (len(series.scan), len(series.region)), series.scan.seen_bvecs(acquisition)
        found = cls(np.empty(shape, np.float32), np.empty(shape, np.uint8), bvecs, acquisition)
        thread_map(lambda volume: found.store(volume, observe(volume)), range(shape[0]), series.n_threads)
        return found

    @cached_property
    def volume_weights(self) -> np.ndarray:
        """Each volume's mean weight, from near 0 to 1."""
        return np.maximum(self.weights.sum(1, np.uint32) / self.weights.shape[1], 1) / FULL_WEIGHT

    def store(self, volume: int, seen: Observation) -> None:
        """Replace one volume."""
        self.values[volume], self.weights[volume] = seen.values, seen.weights * np.float32(FULL_WEIGHT)
