"""A few babies, of different sizes, shapes and poses, and an atlas of the same analytic head."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from restore_nipype.core.simulation.head import Tissue
from restore_nipype.core.simulation.scanner import Simulation, grid_points, read_tissue, simulate
from restore_nipype.core.simulation.scenario import Scenario, draw_poses, protocol
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.tensors import to_matrix

BABY = Scenario(
    shape=(46, 50, 40),
    voxel_sizes=(2.5, 2.5, 2.5),
    head_scale=0.55,
    gradients=protocol(15, 700, 3),
    preterm=True,
    volume_motion=(0.6, 1.5),
    dropout_rate=0.02,
    coil=0.3,
)
REGIONS = ("fluid", "grey matter", "white matter", "corpus callosum", "longitudinal tract", "pyramidal tract")
_PATIENTS_ANISOTROPY = 0.85
_FLUID, _GREY = 2.3e-3, 1.42e-3  # mm²/s, halfway between the preterm head's tissues
_BUNDLE = 0.62e-3  # mm²/s; the same for axial less radial diffusivity


class Baby(NamedTuple):
    """``pose`` (4, 4) takes the points of `grid_points` to those of the head at rest."""

    scenario: Scenario
    pose: np.ndarray
    group: str
    weeks: int


def draw_baby(number: int, like: Scenario = BABY) -> Baby:
    """Return a study's baby, counted from 0. Every second one is a patient, with less anisotropy."""
    rng, is_patient = np.random.default_rng(number), number % 2
    weeks = 28 + number // 2 % 3 * 2
    scenario = replace(
        like,
        head_scale=like.head_scale * 1.04 ** (weeks - 30),
        anisotropy=_PATIENTS_ANISOTROPY**is_patient * float(np.exp(0.02 * rng.normal())),
        seed=number,
    )
    pose = np.eye(4)
    turn = Rotation.from_rotvec(rng.uniform(-1, 1, 3) * (10, 10, 30), degrees=True)
    pose[:3] = np.c_[np.exp(0.03 * rng.normal(size=(3, 1))) * turn.as_matrix(), rng.normal(size=3)]
    return Baby(scenario, pose, "patient" if is_patient else "control", weeks)


def scan_baby(baby: Baby, n_threads: int = 1) -> Simulation:
    moves = draw_poses(baby.scenario, np.random.default_rng(baby.scenario.seed))
    return simulate(baby.scenario, poses=baby.pose @ moves, n_threads=n_threads)


def labels_of(tissue: Tissue) -> np.ndarray:
    """Return the number of each point's region among `REGIONS`, from 1, in a preterm head at rest."""
    values, vectors = np.linalg.eigh(to_matrix(tissue.tensor))
    md, is_bundle = values.mean(-1), values[..., 2] - values[..., 0] > _BUNDLE
    kinds = [tissue.depth <= 0, md > _FLUID, is_bundle & (md > _GREY), md < _GREY]
    return np.select(kinds, [0, 1, 4 + np.abs(vectors[..., 2]).argmax(-1), 2], 3).astype(np.uint8)


def atlas_of(like: Scenario = BABY) -> tuple[Image, Image]:
    """Return a T2w image of a larger head, with its scalp and with finer voxels, and its labels."""
    sizes = tuple(0.75 * size for size in like.voxel_sizes)
    shape = tuple(int(1.6 * n) for n in like.shape)
    scenario = replace(like, shape=shape, voxel_sizes=sizes, head_scale=1.2 * like.head_scale)  # type: ignore[arg-type]
    tissue = read_tissue(scenario, grid_points(shape, sizes))
    grid = Grid.centred(shape, np.multiply(sizes, (-1, 1, 1)))
    return Image(tissue.s0.astype(np.float32), grid), Image(labels_of(tissue), grid)
