"""What is scanned and what goes wrong, and random draws of the latter."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from restore_nipype.core.gradients import Gradients

_BRAIN_RADIUS = 70.0  # mm, in an adult
_DROPOUT_GAINS = (0.1, 0.7)
_DROPOUT_AREA = 0.1  # slices with less brain than this, relative to the fullest, are spared
_RESTLESS_SHARE = 0.5  # of the volumes, where the head moves between slices
_MOVEMENT_LENGTH = 0.1  # of a volume's duration


def protocol(n_directions: int = 20, b: float | tuple[float, ...] = 1000.0, n_b0: int = 2) -> Gradients:
    """Return ``n_b0`` volumes at b=0, then evenly spread directions for each b-value."""
    bvals, bvecs = [np.zeros(n_b0)], [np.zeros((n_b0, 3))]
    for shell, value in enumerate(np.atleast_1d(b)):
        bvals.append(np.full(n_directions, float(value)))
        bvecs.append(_spread_directions(n_directions, np.random.default_rng(shell)))
    return Gradients(np.concatenate(bvals), np.vstack(bvecs))


def interleaved(gradients: Gradients) -> Gradients:
    """Return the same volumes with each b-value spread evenly through the scan, and a b=0 first."""
    places = np.zeros(len(gradients))
    for b in np.unique(gradients.bvals):
        places[gradients.bvals == b] = np.linspace(
            0, 1, np.count_nonzero(gradients.bvals == b), endpoint=False
        )
    return gradients[np.argsort(places, kind="stable")]


def _spread_directions(count: int, rng: np.random.Generator) -> np.ndarray:
    """Let pairs of opposite charges on a sphere repel each other."""
    points = rng.normal(size=(count, 3))
    for step in np.geomspace(0.3, 0.003, 60):
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        gaps = points[:, None] - np.vstack([points, -points])
        forces = (gaps / (np.sum(gaps**2, axis=-1, keepdims=True) + 1e-9) ** 1.5).sum(axis=1)
        forces -= points * np.sum(forces * points, axis=1, keepdims=True)
        points += step * forces / (np.linalg.norm(forces, axis=1, keepdims=True) + 1e-12)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@dataclass(frozen=True)
class Scenario:
    """A scan to simulate; by default, of a head that keeps still.

    The array's axes run to the left, front and top, so they are the b-vectors' frame too. An adult's head
    (``head_scale`` 1) with its scalp needs about 160 x 190 x 160 mm; a smaller grid gives a slab.
    """

    shape: tuple[int, int, int] = (40, 48, 40)
    voxel_sizes: tuple[float, float, float] = (4.0, 4.0, 4.0)
    head_scale: float = 1.0
    gradients: Gradients = field(default_factory=protocol)
    snr: float = 30.0  # of tissue at b=0; infinite for no noise
    crossing: bool = False  # fibres cross at a right angle in the upper white matter
    slice_axis: int = 2
    phase_axis: int = 1
    multiband: int = 1
    volume_motion: tuple[float, float] = (0.0, 0.0)  # standard deviation in mm and in degrees
    slice_motion: tuple[float, float] = (0.0, 0.0)  # the same within a restless volume
    eddy_mm: float = 0.0  # typical displacement at the brain's edge, at the highest b
    dropout_rate: float = 0.0  # share of weighted excitations
    pulsation_rate: float = 0.0  # share of weighted slices in which the brain stem darkens
    seed: int = 0
    preterm: bool = False  # tissue as at 30 weeks; such a head's scale is about 0.55
    lesion: tuple[float, ...] = ()  # x, y, z and diameter in mm, and the share of diffusivity that is left
    anisotropy: float = 1.0  # the share of it that the tissue has
    repetition_time: float = 4.0  # s
    t1: float = 0.0  # s; 0 leaves spin history out
    coil: float = 0.0  # unevenness of the receive field; 1 makes it about double at the brain's edge
    drift: float = 0.0  # share of the signal that is lost from the first volume to the last
    readout_time: float = 0.0  # s; 0 leaves susceptibility out
    shim: float = (
        0.0  # Hz at the brain's edge, of a field that stays with the scanner; at rest it is cancelled
    )
    polarities: tuple[int, ...] = (1,)  # of each run; the runs share the volumes out equally
    run_gain: float = 1.0  # of each run over the one before
    eddy_lag: float = 0.0  # repetition times in which eddy currents follow a change of gradient

    @property
    def runs(self) -> np.ndarray:
        """The (volumes,) number of each volume's run."""
        return np.arange(len(self.gradients)) * len(self.polarities) // len(self.gradients)

    def gone_right(self) -> "Scenario":
        """Return the same scan, with the same noise, of a still head in a faultless scanner."""
        faults = ("volume_motion", "slice_motion", "eddy_mm", "dropout_rate", "pulsation_rate", "t1", "drift")
        return replace(
            self, **{name: getattr(Scenario, name) for name in (*faults, "readout_time", "run_gain")}
        )

    @property
    def slice_ranks(self) -> np.ndarray:
        """When each slice is acquired: even ones first, and the slices of a multiband group together."""
        n_slices = self.shape[self.slice_axis]
        n_groups = -(-n_slices // self.multiband)
        return np.argsort(np.r_[0:n_groups:2, 1:n_groups:2])[np.arange(n_slices) % n_groups]


DEMO = Scenario(
    shape=(54, 64, 54),
    voxel_sizes=(3.0, 3.0, 3.0),
    gradients=protocol(24),
    volume_motion=(1.5, 2.5),
    slice_motion=(0.4, 0.6),
    eddy_mm=1.0,
    dropout_rate=0.04,
    pulsation_rate=0.1,
    coil=0.4,
    drift=0.03,
    readout_time=0.025,
)


def draw_poses(scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """Return (volumes, slices, 4, 4) poses of a wandering head that is at rest in the first b=0 volume."""
    ranks, n_volumes = scenario.slice_ranks, len(scenario.gradients)
    reference, n_times = scenario.gradients.is_b0.argmax(), ranks.max() + 1
    wander = _standardised(rng.normal(size=(n_volumes, 6)).cumsum(axis=0) + rng.normal(size=(n_volumes, 6)))
    wander = (wander - wander[reference]) * np.repeat(scenario.volume_motion, 3)
    parameters = np.repeat(wander[:, None], len(ranks), axis=1)
    others = np.delete(np.arange(n_volumes), reference)
    for volume in rng.permutation(others)[: round(_RESTLESS_SHARE * n_volumes)]:
        path = gaussian_filter1d(rng.normal(size=(n_times, 6)), _MOVEMENT_LENGTH * n_times, axis=0)
        parameters[volume] += _standardised(path)[ranks] * np.repeat(scenario.slice_motion, 3)
    poses = np.tile(np.eye(4), (n_volumes, len(ranks), 1, 1))
    rotations = Rotation.from_rotvec(parameters[..., 3:].reshape(-1, 3), degrees=True)
    poses[..., :3, :3] = rotations.as_matrix().reshape(n_volumes, -1, 3, 3)
    poses[..., :3, 3] = parameters[..., :3]
    return poses


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-12)


def draw_eddy(scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """Return (volumes, 4, 4) second-order fields that obey Laplace's equation and follow the gradient."""
    fields = rng.normal(size=(3, 4, 4))
    fields = (fields + fields.transpose(0, 2, 1)) / 2
    curvature = fields[:, :3, :3]
    curvature -= np.trace(curvature, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3
    curvature *= 0.5
    per_mm = np.r_[np.full(3, 1 / (_BRAIN_RADIUS * scenario.head_scale)), 1]
    bvals, bvecs = scenario.gradients.bvals, scenario.gradients.bvecs
    amplitudes = bvecs * np.sqrt(bvals / bvals.max())[:, None]
    amplitudes *= np.take(scenario.polarities, scenario.runs)[:, None]
    return 0.55 * scenario.eddy_mm * np.tensordot(amplitudes, fields * np.outer(per_mm, per_mm), 1)


def draw_slice_gains(scenario: Scenario, brain: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return (volumes, slices) factors: 1, or less for a dropout, which strikes a whole multiband group."""
    ranks = scenario.slice_ranks
    areas = np.moveaxis(brain, scenario.slice_axis, 0).sum(axis=(1, 2))
    shape = (len(scenario.gradients), ranks.max() + 1)
    struck = (rng.random(shape) < scenario.dropout_rate) & ~scenario.gradients.is_b0[:, None]
    gains = np.where(struck, rng.uniform(*_DROPOUT_GAINS, shape), 1.0)[:, ranks]
    return np.where(areas > _DROPOUT_AREA * areas.max(), gains, 1.0)
