"""The scanner's fields, and the spins' memory. None of it shares code or formulas with what estimates them.

Positions are in mm along the array's axes, from its centre.
"""

import numpy as np

from restore_nipype.core.simulation.scenario import Scenario

# Near the frontal sinus and the ears of an adult: centre, width in mm and peak in Hz.
_HOT_SPOTS = np.array([[0, 50, -28, 17, 110], [52, -4, -34, 14, -75], [-52, -4, -34, 14, -65.0]])
_FIELD_SLOPE = np.array([0.05, -0.2, 0.3])  # Hz a mm, for an adult: what the shim left
_SHIM_RADIUS = 70.0  # mm, for an adult
_COIL_ELEMENTS = 105 * np.array(
    [[1, 0, 0], [-1, 0, 0], [0, 1, 0.2], [0, -1, 0], [0, 0.3, 1.0]]
)  # mm, for an adult
_COIL_REACH = 60.0  # mm
_CELLS = 10  # of tissue whose magnetisation is followed, in each slice's thickness
_PROFILE_POWER = 8  # of the flat-topped Gaussian that a slice's pulse excites
_COLUMN_STEP = 2  # voxels between the columns of such cells


def off_resonance(scenario: Scenario, in_head: np.ndarray) -> np.ndarray:
    """Return the field in Hz at (..., 3) places in the head."""
    points = in_head / scenario.head_scale
    hertz = points @ _FIELD_SLOPE
    for *centre, width, peak in _HOT_SPOTS:
        hertz += peak * np.exp(np.einsum("...i,...i", points - centre, points - centre) / (-2 * width**2))
    return hertz


def shim_field(scenario: Scenario, in_scanner: np.ndarray) -> np.ndarray:
    """Return the field in Hz of the second-order shim coils at (..., 3) places in the scanner."""
    x, y, z = np.moveaxis(in_scanner / (_SHIM_RADIUS * scenario.head_scale), -1, 0)
    return scenario.shim * (2 * y * z + z * z - y * y + x * y)


def sensitivity(scenario: Scenario, in_scanner: np.ndarray) -> np.ndarray:
    """Return the receive field at (..., 3) places in the scanner; 1 at its centre."""

    def near_elements(points: np.ndarray) -> np.ndarray:
        squares = (points**2).sum(-1)[..., None] - 2 * points @ _COIL_ELEMENTS.T + (_COIL_ELEMENTS**2).sum(1)
        return (1 / (1 + squares / _COIL_REACH**2) ** 2).sum(-1)

    return 1 + scenario.coil * (
        near_elements(in_scanner / scenario.head_scale) / near_elements(np.zeros(3)) - 1
    )


def undisplaced(shifts: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each voxel's signal was moved to get there, and how much tissue it holds.

    ``shifts`` say, in voxels, how far along ``axis`` the tissue of each voxel of a slice is moved.
    """
    lines = np.moveaxis(shifts, axis, -1)
    places = np.arange(lines.shape[-1])
    moved = np.array([np.interp(places, np.maximum.accumulate(places + line), line) for line in lines])
    return np.moveaxis(moved, -1, axis), 1 - np.moveaxis(np.gradient(moved, axis=-1), -1, axis)


class SpinHistory:
    """Follows the longitudinal magnetisation of thin cells of tissue through every excitation."""

    def __init__(self, scenario: Scenario, poses: np.ndarray) -> None:
        self._scenario, across = scenario, scenario.slice_axis
        self._in_plane = [axis for axis in range(3) if axis != across]
        self._columns = [
            (np.arange(0, scenario.shape[axis], _COLUMN_STEP) - (scenario.shape[axis] - 1) / 2)
            * scenario.voxel_sizes[axis]
            for axis in self._in_plane
        ]
        at_rest = np.broadcast_to(np.eye(4), (2, *poses.shape[1:]))
        self._recovered = self._follow(np.concatenate([at_rest, poses]))[2:] / self._follow(at_rest)[1]

    def at(self, volume: int, index: int, in_head: np.ndarray) -> np.ndarray:
        """Return a slice's signal over the usual, at (..., 3) places in the head."""
        nearest = [
            np.clip(
                np.rint((in_head[..., axis] - each[0]) / (each[1] - each[0])).astype(int), 0, len(each) - 1
            )
            for axis, each in zip(self._in_plane, self._columns, strict=True)
        ]
        return self._recovered[volume, index][tuple(nearest)]

    def _follow(self, poses: np.ndarray) -> np.ndarray:
        scenario, across = self._scenario, self._scenario.slice_axis
        n_slices, thickness, ranks = poses.shape[1], scenario.voxel_sizes[across], scenario.slice_ranks
        first, second = np.meshgrid(*self._columns, indexing="ij")
        n_cells = 3 * n_slices * _CELLS
        lost, since = np.zeros((2, first.size * n_cells), np.float32)
        starts = np.arange(first.size).reshape(*first.shape, 1) * n_cells
        signals = np.empty((*poses.shape[:2], *first.shape), np.float32)
        for volume, planes in enumerate(np.linalg.inv(poses)[:, :, across]):
            for index in np.argsort(ranks, kind="stable"):
                plane = planes[index]
                time = (volume + ranks[index] / (ranks.max() + 1)) * scenario.repetition_time
                height = (index - (n_slices - 1) / 2) * thickness - plane[3]
                height = (
                    height - plane[self._in_plane[0]] * first - plane[self._in_plane[1]] * second
                ) / plane[across]
                centre = (height / thickness * _CELLS + n_cells / 2)[..., None]
                cells = np.rint(centre).astype(int) + np.arange(-7, 8)
                profile = np.exp(-(((cells - centre) / (_CELLS / 2) * plane[across]) ** _PROFILE_POWER))
                cells = starts + np.clip(cells, 0, n_cells - 1)
                ready = 1 - lost[cells] * np.exp((since[cells] - time) / scenario.t1)
                signals[volume, index] = (profile * ready).sum(-1) / profile.sum(-1)
                lost[cells], since[cells] = 1 - ready * (1 - profile), time
        return signals
