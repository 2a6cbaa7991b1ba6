"""The series in the head's frame: the data that the signal model is fitted to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.geometry import MIN_COVERAGE
from restore_nipype.core.acquisition.interpolation import Interpolated, interpolate
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.stacks import SliceStacks
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.prediction.shell_model import FULL_TRUST, model_shells
from restore_nipype.core.spatial.region import Region


class ModelledSeries:
    """A series, the region in which it is modelled, and its shells. None of it changes between rounds."""

    def __init__(self, scan: SliceStacks, mask: np.ndarray, n_threads: int) -> None:
        self.scan, self.n_threads = scan, n_threads
        self.region = Region(mask, scan.spacing, scan.blank())
        self.shells = model_shells(scan.gradients)
        self.shell_of = np.empty(len(scan), int)
        for index, shell in enumerate(self.shells):
            self.shell_of[shell.volumes] = index

    def is_alone(self, volume: int) -> bool:
        """Tell whether a volume is the only one of its shell, so that it can only predict itself."""
        return len(self.shells[self.shell_of[volume]].volumes) == 1


class Observation(NamedTuple):
    """One volume by slot, and how far each value can be trusted, from 0 to 1."""

    values: np.ndarray
    trust: np.ndarray


@dataclass(frozen=True, eq=False)
class Observations:
    """(volumes, slots) values and their trust in bytes, as an acquisition model places and scales them."""

    values: np.ndarray
    trust: np.ndarray
    bvecs: np.ndarray  # (volumes, 3): the directions that the head saw
    acquisition: AcquisitionModel

    @cached_property
    def weights(self) -> np.ndarray:
        """Each volume's mean trust, from near 0 to 1."""
        sample = self.trust[:, :: max(self.trust.shape[1] // 5000, 1)]
        return np.maximum(sample.mean(1), 1) / FULL_TRUST

    def store(self, volume: int, seen: Observation) -> None:
        self.values[volume], self.trust[volume] = seen.values, seen.trust * np.float32(FULL_TRUST)


def collect(
    series: ModelledSeries, acquisition: AcquisitionModel, observe: Callable[[int], Observation]
) -> Observations:
    """Observe every volume, several at a time."""
    shape = len(series.scan), len(series.region)
    found = Observations(
        np.empty(shape, np.float32),
        np.empty(shape, np.uint8),
        series.scan.seen_bvecs(acquisition),
        acquisition,
    )
    thread_map(lambda volume: found.store(volume, observe(volume)), range(shape[0]), series.n_threads)
    return found


def observation(seen: Interpolated, base: np.ndarray | float = 0.0) -> Observation:
    """Return an interpolated volume, added to ``base``, with the trust that it deserves."""
    covered = (seen.coverage - np.float32(MIN_COVERAGE)) * np.float32(2 / (1 - MIN_COVERAGE))
    return Observation(seen.values + base, np.clip(covered, 0, 1) / np.maximum(seen.variance, 1))


def look(series: ModelledSeries, acquisition: AcquisitionModel, volume: int) -> Observation:
    """Interpolate a volume, without a prediction to help."""
    return observation(interpolate(series.scan.acquired(volume, acquisition), series.region, "cubic"))


def first_look(series: ModelledSeries, acquisition: AcquisitionModel) -> Observations:
    return collect(series, acquisition, lambda volume: look(series, acquisition, volume))
