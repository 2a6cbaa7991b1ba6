"""Acquire the analytic head slice by slice. Poses and eddy fields mean what they do in `core.acquisition`."""

from dataclasses import dataclass

import numpy as np

from restore_nipype.core.gradients import Gradients
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.simulation.head import BRAIN_STEM, TISSUE_SIGNAL, Tissue, read_head
from restore_nipype.core.simulation.physics import (
    SpinHistory,
    off_resonance,
    sensitivity,
    shim_field,
    undisplaced,
)
from restore_nipype.core.simulation.scenario import Scenario, draw_eddy, draw_poses, draw_slice_gains
from restore_nipype.core.spatial.frames import nearest_orthogonal

_BLUR = 1.1  # voxels to either side of an edge: about a scanner's point spread
_PULSATION_RADIUS = 20.0  # mm, in an adult
_PULSATION_LOSSES = (0.4, 0.8)


@dataclass(frozen=True, eq=False)
class Simulation:
    """A float32 (X, Y, Z, V) series and its truth. Maps show the head at rest."""

    scenario: Scenario
    data: np.ndarray
    s0: np.ndarray
    tensor: np.ndarray  # (X, Y, Z, 6); where fibres cross, the mean of their two tensors
    brain: np.ndarray
    crossing: np.ndarray  # where the signal is not a single tensor's
    poses: np.ndarray  # (volumes, slices, 4, 4)
    eddy: np.ndarray  # (volumes, 4, 4)
    slice_gains: np.ndarray  # (volumes, slices)
    pulsation: np.ndarray  # (volumes, slices): share of the signal lost in the middle of the brain stem
    sigma: float
    gains: np.ndarray  # (volumes,)
    field: np.ndarray  # in Hz; it distorts only if the scenario has a readout time

    @property
    def gradients(self) -> Gradients:
        return self.scenario.gradients

    @property
    def voxel_sizes(self) -> np.ndarray:
        return np.array(self.scenario.voxel_sizes, float)

    @property
    def affine(self) -> np.ndarray:
        """LAS, with the origin in the middle of the grid."""
        affine = np.diag([*self.voxel_sizes * (-1, 1, 1), 1])
        affine[:3, 3] = -affine[:3, :3] @ (np.array(self.scenario.shape) - 1) / 2
        return affine


def simulate(
    scenario: Scenario,
    *,
    poses: np.ndarray | None = None,
    eddy: np.ndarray | None = None,
    slice_gains: np.ndarray | None = None,
    n_threads: int = 1,
) -> Simulation:
    """Scan the head. What is given takes the place of what the scenario would draw.

    ``poses`` are (volumes, slices, 4, 4), or (volumes, 4, 4) for a head that only moves between volumes. Each
    effect has its own random stream, so scenarios with one seed share their noise.
    """
    n_volumes, n_slices = len(scenario.gradients), scenario.shape[scenario.slice_axis]
    for_poses, for_eddy, for_gains, for_pulse, for_noise = np.random.default_rng(scenario.seed).spawn(5)
    points = grid_points(scenario.shape, scenario.voxel_sizes)
    rest = read_tissue(scenario, points)
    brain = rest.depth > 0
    poses = draw_poses(scenario, for_poses) if poses is None else poses
    gains = draw_slice_gains(scenario, brain, for_gains) if slice_gains is None else slice_gains
    pulses = for_pulse.random((n_volumes, n_slices)) < scenario.pulsation_rate
    pulses[scenario.gradients.is_b0] = False
    scan = Simulation(
        scenario=scenario,
        data=np.empty((*scenario.shape, n_volumes), np.float32, order="F"),
        s0=rest.s0,
        tensor=rest.tensor,
        brain=brain,
        crossing=rest.split > 0,
        poses=np.broadcast_to(poses.reshape(n_volumes, -1, 4, 4), (n_volumes, n_slices, 4, 4)).astype(float),
        eddy=draw_eddy(scenario, for_eddy) if eddy is None else eddy,
        slice_gains=gains,
        pulsation=pulses * for_pulse.uniform(*_PULSATION_LOSSES, pulses.shape),
        sigma=TISSUE_SIGNAL / scenario.snr,
        gains=(1 - scenario.drift * np.linspace(0, 1, n_volumes)) * scenario.run_gain**scenario.runs,
        field=off_resonance(scenario, points),
    )
    noise = for_noise.spawn(n_volumes)
    history = SpinHistory(scenario, scan.poses) if scenario.t1 else None
    thread_map(
        lambda volume: _acquire(scan, volume, points, rest, history, noise[volume]),
        range(n_volumes),
        n_threads,
    )
    return scan


def grid_points(shape: tuple[int, ...], voxel_sizes: tuple[float, ...]) -> np.ndarray:
    """Return the (X, Y, Z, 3) positions of a grid's voxels, in mm from its centre."""
    axes = [(np.arange(n) - (n - 1) / 2) * mm for n, mm in zip(shape, voxel_sizes, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def read_tissue(scenario: Scenario, points: np.ndarray) -> Tissue:
    """Return the head at (..., 3) places in it, as voxels of the scenario's size show it."""
    blur = _BLUR * np.cbrt(np.prod(scenario.voxel_sizes))
    tissue = read_head(
        points / scenario.head_scale, blur / scenario.head_scale, scenario.crossing, scenario.preterm
    )
    if scenario.anisotropy != 1:
        sphere = tissue.tensor[..., [0, 3, 5]].mean(-1, keepdims=True) * (1, 0, 0, 1, 0, 1)
        tissue.tensor[:] = sphere + scenario.anisotropy * (tissue.tensor - sphere)
    if scenario.lesion:
        *centre, diameter, left = scenario.lesion
        inside = np.clip(0.5 + (diameter / 2 - np.linalg.norm(points - centre, axis=-1)) / blur, 0, 1)
        tissue.tensor[:] *= (1 - (1 - left) * inside)[..., None]
    return tissue


def _acquire(
    scan: Simulation,
    volume: int,
    points: np.ndarray,
    rest: Tissue,
    history: SpinHistory | None,
    rng: np.random.Generator,
) -> None:
    scenario, b = scan.scenario, scan.gradients.bvals[volume]
    directions = nearest_orthogonal(scan.poses[volume, :, :3, :3]) @ scan.gradients.bvecs[volume]
    for index, (pose, direction) in enumerate(zip(scan.poses[volume], directions, strict=True)):
        plane, eddy = (slice(None),) * scenario.slice_axis + (index,), _eddy_now(scan, volume, index)
        if eddy.any() or scenario.readout_time or (pose != np.eye(4)).any():
            origins, jacobian = _origins(
                scenario, points[plane], pose, eddy, scenario.polarities[scenario.runs[volume]]
            )
            seen = origins @ pose[:3, :3].T + pose[:3, 3]
            signal = jacobian * _signal(read_tissue(scenario, seen), b, direction)
        else:
            origins = seen = points[plane]
            signal = _signal(Tissue(*(part[plane] for part in rest)), b, direction)
        signal *= scan.slice_gains[volume, index] * scan.gains[volume]
        if scenario.coil:
            signal *= sensitivity(scenario, origins)
        if history:
            signal *= history.at(volume, index, seen)
        if loss := scan.pulsation[volume, index]:
            offsets = (seen / scenario.head_scale - BRAIN_STEM) / _PULSATION_RADIUS
            signal *= 1 - loss * np.exp(-(np.sum(offsets**2, axis=-1) ** 2))
        real, imaginary = scan.sigma * rng.standard_normal((2, *signal.shape))
        scan.data[..., volume][plane] = np.sqrt((signal + real) ** 2 + imaginary**2)


def _eddy_now(scan: Simulation, volume: int, index: int) -> np.ndarray:
    """Return a slice's eddy field: half of it builds up slowly, if the scenario has a lag."""
    scenario, ranks = scan.scenario, scan.scenario.slice_ranks
    if not scenario.eddy_lag:
        return scan.eddy[volume]
    left = np.exp(-ranks[index] / (ranks.max() + 1) / scenario.eddy_lag) / 2
    return (1 - left) * scan.eddy[volume] + left * scan.eddy[volume - 1] * (volume > 0)


def _origins(
    scenario: Scenario, points: np.ndarray, pose: np.ndarray, eddy: np.ndarray, polarity: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return where in the scanner a slice's signal came from, and how much tissue each voxel holds."""
    axis = scenario.phase_axis
    origins, jacobian = _distort(points, eddy, axis)
    if not scenario.readout_time:
        return origins, jacobian
    seen = origins @ pose[:3, :3].T + pose[:3, 3]
    hertz = off_resonance(scenario, seen)
    if scenario.shim:
        hertz += shim_field(scenario, origins) - shim_field(scenario, seen)
    moved, squeezed = undisplaced(
        polarity * scenario.readout_time * hertz, axis - (axis > scenario.slice_axis)
    )
    origins, jacobian = _distort(points - moved[..., None] * np.diag(scenario.voxel_sizes)[axis], eddy, axis)
    return origins, jacobian * squeezed


def _distort(points: np.ndarray, eddy: np.ndarray, phase_axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where the signal at each point came from, and how much tissue was squeezed into it."""
    half_slopes = points @ eddy[:3, :3] + eddy[3, :3]
    origins = points.copy()
    origins[..., phase_axis] += np.sum((half_slopes + eddy[3, :3]) * points, axis=-1) + eddy[3, 3]
    return origins, 1 + 2 * half_slopes[..., phase_axis]


def _signal(tissue: Tissue, b: float, direction: np.ndarray) -> np.ndarray:
    x, y, z = direction
    diffusivity = tissue.tensor @ (x * x, 2 * x * y, 2 * x * z, y * y, 2 * y * z, z * z)
    return tissue.s0 * np.exp(-b * diffusivity) * np.cosh(b * tissue.split * (x * x - z * z))
