"""A study's template: the mean of its brains in the space where their mean transform is the identity.

The brains are registered to one of them, and then again and again to their mean (Guimond et al., 2000). After
each round the space is moved so that the logarithms of the affines' stretches, and the velocity fields, add
up to zero. The template then has the brains' geometric mean size and their mean shape, whichever came first.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from restore_nipype.core.errors import InputError
from restore_nipype.core.parallel import thread_map, thread_stream
from restore_nipype.core.population.alignment import MIN_AGREEMENT, Alignment, judged, target_of
from restore_nipype.core.population.brain import Brain
from restore_nipype.core.population.fluid_spaces import deep_fluid
from restore_nipype.core.registration.any_pose import find_affine
from restore_nipype.core.registration.deformable import Deformable
from restore_nipype.core.spatial.flow import Flow
from restore_nipype.core.spatial.frames import nearest_orthogonal
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.resample import resample
from restore_nipype.core.spatial.tensors import has_tensor
from restore_nipype.core.spatial.transform import Affine, Transform

SPACE = "study"
Reader = Callable[[], Brain]

_ROUNDS = (range(2), range(1, 3))  # the levels of each; it goes on from the one before
_ROUGH = 0.6  # of the least agreement, which is all that is asked before the last round
_SEEDS = 3
_AFFINE_STEPS = 8
_MARGIN = 0.08  # of the brain's length, around the template
_SAME_WAY_UP = np.radians(60)
_WHOLE = 0.9  # of the brain in view; a slab may miss the ventricles
_MORE_FLUID = 0.12  # of the brain's depth; sound brains differ by up to 0.09
_SHARE_OF_USUAL = 0.6  # of the median agreement; below it, a brain stays out of that round's mean


class Built(NamedTuple):
    """A template, and each brain's last registration with why it stayed out, if it did."""

    template: Brain
    alignments: list[Alignment]
    faults: list[str]


class _Survey(NamedTuple):
    volume: float
    voxel_mm: float
    deep_fluid: float
    outline: np.ndarray  # (n, 3) points in mm


def build_template(
    readers: Sequence[Reader], min_agreement: float = MIN_AGREEMENT, n_threads: int = 1
) -> Built:
    """Return the template of some brains, each read whenever it is needed, so that few are held at once."""
    rough = _ROUGH * min_agreement
    surveys = thread_map(lambda read: _survey(read()), readers, n_threads)
    alignments = _to_seed(readers, surveys, rough, n_threads)
    flows, faults, template = _affine_mean(readers, alignments, surveys, rough, n_threads)
    starts = [None if fault else flow.affine for flow, fault in zip(flows, faults, strict=True)]
    alignments = thread_map(
        partial(_affine, target_of(template)), zip(readers, starts, strict=True), n_threads
    )
    flows, faults, template = _affine_mean(readers, alignments, surveys, rough, n_threads)
    for levels in _ROUNDS:
        work = partial(_deformed, target_of(template), levels)
        alignments = thread_map(work, list(zip(readers, flows, strict=True)), n_threads)
        faults = _faults(alignments, min_agreement if levels is _ROUNDS[-1] else rough)
        velocities = [each.flow.velocity for each in alignments]
        mean = np.mean([each.data for each, fault in zip(velocities, faults, strict=True) if not fault], 0)
        flows = [
            replace(flow, velocity=own._replace(data=own.data - mean))
            for flow, own in zip(flows, velocities, strict=True)
        ]
        template = mean_brain(readers, flows, faults, template.grid, n_threads)
    faults = _with_wide_ventricles(faults, alignments, surveys)
    return Built(
        template, [each._replace(flow=flow) for each, flow in zip(alignments, flows, strict=True)], faults
    )


def mean_brain(
    readers: Sequence[Reader],
    transforms: Sequence[Transform],
    faults: Sequence[str],
    grid: Grid,
    n_threads: int,
) -> Brain:
    """Average those without a fault. A voxel has a tensor if half of the brains that show it have one."""

    def pulled(number: int) -> np.ndarray:
        brain = readers[number]()
        with_view = np.stack([brain.relative_s0(), np.ones_like(brain.s0, np.float32)], 3)
        image = Image(np.concatenate([brain.tensor, with_view], 3), brain.grid)
        return resample(image, transforms[number], grid, "tensors").data

    total, fitted = np.zeros((*grid.shape, 8), np.float32), np.zeros(grid.shape, np.float32)
    for own in thread_stream(pulled, [n for n, fault in enumerate(faults) if not fault], n_threads):
        total += own
        fitted += has_tensor(own[..., :6])
    in_view = np.maximum(total[..., 7].round(), 1)
    tensors = total[..., :6] * ((2 * fitted >= in_view) / np.maximum(fitted, 1))[..., None]
    return Brain(tensors, total[..., 6] / in_view, grid)


def _survey(brain: Brain) -> _Survey:
    points, sizes = brain.grid.points(brain.mask), brain.grid.voxel_sizes
    outline = points[:: len(points) // 5000 + 1].copy()
    return _Survey(len(points) * sizes.prod(), float(np.cbrt(sizes.prod())), deep_fluid(brain), outline)


def _affine(target: Deformable, job: tuple[Reader, Affine | None]) -> Alignment:
    brain, start = job[0](), job[1]
    moving = brain.channels()
    affine = (
        target.affine(moving, [start], 1, _AFFINE_STEPS)[0][1]
        if start
        else find_affine(target, moving, brain.mask)
    )
    return judged(target, moving, Flow.of(affine))


def _affine_mean(
    readers: Sequence[Reader],
    alignments: Sequence[Alignment],
    surveys: Sequence[_Survey],
    rough: float,
    n_threads: int,
) -> tuple[list[Flow], list[str], Brain]:
    faults = _faults(alignments, rough)
    flows = _centred([each.flow.affine for each in alignments], faults, surveys)
    return flows, faults, mean_brain(readers, flows, faults, _grid(flows, faults, surveys), n_threads)


def _deformed(target: Deformable, levels: range, job: tuple[Reader, Flow]) -> Alignment:
    moving = job[0]().channels()
    return judged(target, moving, target.deform(moving, job[1], levels))


def _to_seed(
    readers: Sequence[Reader], surveys: Sequence[_Survey], rough: float, n_threads: int
) -> list[Alignment]:
    """Register to the brain of the median volume or, if most do not fit that, to one near it."""
    sizes, tried = np.log([each.volume for each in surveys]), []
    for number in np.argsort(np.abs(sizes - np.sort(sizes)[len(sizes) // 2]), kind="stable")[:_SEEDS]:
        seed = readers[number]()
        target = target_of(replace(seed, grid=replace(seed.grid, space=SPACE)))
        tried.append(thread_map(partial(_affine, target), [(each, None) for each in readers], n_threads))
        if 2 * sum(not each.fault(rough) for each in tried[-1]) > len(readers):
            break
    return max(tried, key=lambda found: float(np.median([each.agreement for each in found])))


def _faults(alignments: Sequence[Alignment], min_agreement: float) -> list[str]:
    usual = sorted(each.agreement for each in alignments)[(len(alignments) - 1) // 2]
    faults = [each.fault(max(_SHARE_OF_USUAL * usual, min_agreement)) for each in alignments]
    if all(faults):
        raise InputError(
            f"no scan can be registered to the others. Of the first, {faults[0]}. Look at their masks and "
            "maps."
        )
    return faults


def _with_wide_ventricles(
    faults: Sequence[str], alignments: Sequence[Alignment], surveys: Sequence[_Survey]
) -> list[str]:
    """Such a brain would leave a ghost of fluid in the mean's white matter. Most of a study's may be so."""
    shares = [each.deep_fluid for each in surveys]
    whole = sorted(shares[n] for n, each in enumerate(alignments) if each.in_view > _WHOLE and not faults[n])
    usual = whole[(len(whole) - 1) // 4] if whole else 1.0
    words = "its ventricles are far wider than others', with fluid in {:.0%} of the brain's depth for {:.0%}"
    return [
        words.format(share, usual) if share > usual + _MORE_FLUID else fault
        for fault, share in zip(faults, shares, strict=True)
    ]


def _centred(affines: Sequence[Affine], faults: Sequence[str], surveys: Sequence[_Survey]) -> list[Flow]:
    """Return the affines from a space with the brains' mean size, shape and pose, and their centre at 0."""
    used = [n for n, fault in enumerate(faults) if not fault]
    linear, change = np.array([affines[n].matrix[:3, :3] for n in used]), np.eye(4)
    for _ in range(3):
        _, sizes, axes = np.linalg.svd(linear @ change[:3, :3])
        logs, axes = np.linalg.eigh((axes.swapaxes(1, 2) * np.log(sizes)[:, None] @ axes).mean(0))
        change[:3, :3] = change[:3, :3] @ (axes * np.exp(-logs)) @ axes.T
    # A header that is turned by a right angle must not tilt the template.
    poses = Rotation.from_matrix(nearest_orthogonal(linear @ change[:3, :3]))
    angles = np.array([(poses * pose.inv()).magnitude() for pose in poses])
    change[:3, :3] = (
        change[:3, :3] @ poses[angles[angles.sum(1).argmin()] < _SAME_WAY_UP].mean().inv().as_matrix()
    )
    change[:3, 3] = np.mean([affines[n].inverse(surveys[n].outline).mean(0) for n in used], 0)
    return [Flow.of(Affine(change, SPACE, SPACE).then(each)) for each in affines]


def _grid(flows: Sequence[Flow], faults: Sequence[str], surveys: Sequence[_Survey]) -> Grid:
    """Return cubic voxels of the scans' median volume around the brains, stored as FSL stores them."""
    used = [n for n, fault in enumerate(faults) if not fault]
    reach = np.quantile(
        [np.abs(flows[n].affine.inverse(surveys[n].outline)).max(0) for n in used], 0.75, axis=0
    )
    mm = round(float(np.median([surveys[n].voxel_mm for n in used])), 2)
    shape = 2 * np.ceil((reach + 2 * _MARGIN * reach.max()) / mm).astype(int) + 1
    grid = Grid.centred(tuple(shape.tolist()), np.array([-mm, mm, mm]), SPACE)
    return replace(grid, affine=grid.affine.astype(np.float32).astype(float))  # as a header will hold it
