"""Affine and diffeomorphic registration of two brains, by Gauss-Newton steps on the cost of `channels`.

To that cost the velocity field v adds a Gaussian prior of Matérn's form, the sum over spatial frequencies k
of |v(k)|² (1 + (length * k)²)³. Where an image has no edges, the prior interpolates between those around it.
Sizes are shares of the brain's width, so that a baby's is treated like an adult's.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import fft, ndimage

from restore_nipype.core.parallel import for_kernel, kernel
from restore_nipype.core.registration.channels import Channels, Forces, Level
from restore_nipype.core.registration.pyramid import level_size
from restore_nipype.core.spatial.flow import Flow, least_jacobians
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.linear import values_at
from restore_nipype.core.spatial.transform import Affine

ACROSS = (14, 28, 80)  # voxels across the brain at each level, at most
# Of the prior. Neighbouring voxels' residuals are correlated, so its size is under that of real differences.
_LENGTH, _SIZE = 0.1, 0.012
_STEPS = 4  # at each level; with more of either, simulated cohorts align no better
_GRADIENTS = 8  # conjugate ones in a step
_STRIDE = 1.5  # a window's free offset absorbs some of a displacement, so plain affine steps fall short
_CONVERGED = 0.02  # voxels
_LEAST_JACOBIAN = 0.05
_FEWEST_BLOCKS = 12


class Deformable:
    """A fixed brain, made ready for any number of moving ones.

    Args:
        fixed: With a moving image's channels, or any if that has a single one of another contrast.
        brain: A mask on its grid.
        finest_mm: No level has smaller voxels.
    """

    def __init__(self, fixed: Channels, brain: np.ndarray, finest_mm: float = 0.0) -> None:
        self.width = level_size(Image(brain, fixed.grid), 1)
        finest = max(finest_mm, float(fixed.grid.voxel_sizes.min()))
        self.fixed, self.brain = fixed, brain
        self.level = cache(lambda n: Level(fixed, brain, max(self.width / ACROSS[n], finest)))

    def affine(
        self, moving: Channels, starts: list[Affine], level: int, steps: int
    ) -> list[tuple[float, Affine]]:
        """Refine transforms from the fixed image's space to the moving one's. Return each with its score."""
        at, found = self.level(level), []
        centre = at.centres.mean(0)
        arms = np.c_[(at.centres - centre) / (self.width / 2), np.ones(len(at.centres))]
        outer = (arms[:, :, None] * arms[:, None]).reshape(-1, 16)
        small = moving.blurred(at.mm * _scale(starts[0]))
        for affine in starts:
            for _ in range(steps):
                forces = at.forces(small, moving.grid, affine)
                if forces.seen.sum() < _FEWEST_BLOCKS:
                    break
                curvature = (forces.curvature.reshape(-1, 9).T @ outer).reshape(3, 3, 4, 4)
                curvature = curvature.transpose(0, 2, 1, 3).reshape(12, 12)
                curvature += np.eye(12) * (1e-3 * curvature.trace() / 12 + 1e-12)
                step = -_STRIDE * np.linalg.solve(curvature, (forces.gradient.T @ arms).ravel()).reshape(3, 4)
                size = np.linalg.norm(step) / at.mm
                step /= max(size, 1)  # slopes say nothing beyond a voxel
                change = np.eye(4)
                change[:3, :3] += step[:, :3] / (self.width / 2)
                change[:3, 3] = step[:, 3] + centre - change[:3, :3] @ centre
                affine = replace(affine, matrix=affine.matrix @ change)
                if size < _CONVERGED:
                    break
            found.append((_score(forces), affine))
        return found

    def deform(self, moving: Channels, start: Flow, levels: range = range(len(ACROSS))) -> Flow:
        """Refine the velocity field of a flow, and return one without a fold."""
        flow = start
        for number in levels:
            at = self.level(number)
            small, nodes = moving.blurred(at.mm * _scale(flow.affine)), at.nodes
            velocity = values_at(flow.velocity, nodes.points()).reshape(*nodes.shape, 3)
            precision = self._precision(at)
            for _ in range(_STEPS):
                forces = at.forces(small, moving.grid, Flow(Image(velocity, nodes), flow.affine))
                step = _solve(forces, at.where, precision, velocity)
                velocity = velocity + step / np.maximum(
                    np.linalg.norm(step, axis=3, keepdims=True) / at.mm, 1
                )
            flow = Flow(Image(velocity, nodes), flow.affine)
        while least_jacobians(flow.displacements).min() < _LEAST_JACOBIAN:
            smoother = ndimage.gaussian_filter(flow.velocity.data, 0.5, mode="nearest", axes=(0, 1, 2))
            flow = replace(flow, velocity=Image(smoother, flow.velocity.grid))
        return flow

    def agreement(self, moving: Channels, flow: Flow, first: Flow | None = None) -> tuple[float, float]:
        """Return the mean local correlation inside the brain, and the share of the brain that is in view.

        The outline is left out, since it can be matched whichever way up the brain is. Scalars and tensors
        count equally. ``first`` is a flow within the fixed image's space that comes before the other.
        """
        at, whole = self.level(1), first.then(flow) if first else flow
        inner = at.interior | (at.interior.sum() < _FEWEST_BLOCKS)
        forces = at.forces(moving.blurred(at.mm * _scale(flow.affine)), moving.grid, whole, inner)
        in_view = moving.grid.contains(moving.grid.indices(whole(at.centres))).mean()
        return float(forces.agreement[forces.seen].mean()) if forces.seen.any() else 0.0, float(in_view)

    def _precision(self, at: Level) -> np.ndarray:
        """Return the prior's (i, j, k) precision for each cosine of the velocity field."""
        length, size, sizes = _LENGTH * self.width, _SIZE * self.width, at.nodes.voxel_sizes
        waves = np.ix_(
            *(np.pi * np.arange(n) / (n * mm) for n, mm in zip(at.nodes.shape, sizes, strict=True))
        )
        density = 32 * np.pi * length**3 * size**2 / (1 + length**2 * sum(k**2 for k in waves)) ** 3
        return (sizes.prod() / density).astype(np.float32)


def _scale(affine: Affine) -> float:
    return float(np.cbrt(abs(np.linalg.det(affine.matrix))))


def _score(forces: Forces) -> float:
    """A match of a part of the brain is easier to come by, so it counts for less."""
    return float(
        forces.agreement[forces.seen].mean(1).sum() / np.sqrt(max(forces.seen.sum(), 1) * len(forces.seen))
    )


def _solve(forces: Forces, where: np.ndarray, precision: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return the Gauss-Newton step, by conjugate gradients among cosines, where the prior is diagonal."""
    bases = [fft.dct(np.eye(size, dtype=np.float32), axis=0, norm="ortho") for size in where.shape]
    places, curvature = np.flatnonzero(where), for_kernel(forces.curvature)

    # A field is (i, j, k, 3), and its cosines are (3, i, j, k): each product moves one axis to the other end.
    def to_cosines(field: np.ndarray) -> np.ndarray:
        for basis in bases:
            field = field.reshape(len(basis), -1).T @ basis.T
        return field.reshape(3, *where.shape)

    def to_field(cosines: np.ndarray) -> np.ndarray:
        for basis in bases[::-1]:
            cosines = basis.T @ cosines.reshape(-1, len(basis)).T
        return cosines.reshape(velocity.shape)

    gradient = np.zeros_like(velocity)
    gradient[where] = forces.gradient
    diagonal = precision + np.float32(np.einsum("nii->", curvature) / 3 / where.size)
    residual = -to_cosines(gradient) - precision * to_cosines(velocity)
    step, direction = np.zeros_like(residual), residual / diagonal
    size = np.vdot(residual, direction)
    for _ in range(_GRADIENTS):
        if not size > 0:
            break
        bent = to_cosines(_bent(curvature, places, to_field(direction).reshape(-1, 3)))
        bent += precision * direction
        stride = size / np.vdot(direction, bent)
        step += stride * direction
        residual -= stride * bent
        downhill = residual / diagonal
        size, before = np.vdot(residual, downhill), size
        direction *= size / before
        direction += downhill
    return to_field(step)


@kernel
def _bent(curvature: np.ndarray, places: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Multiply (voxels, 3) vectors by (n, 3, 3) matrices at n places, and by 0 at the others."""
    result = np.zeros(field.shape, np.float32)
    for n, place in enumerate(places):
        x, y, z = field[place, 0], field[place, 1], field[place, 2]
        for row in range(3):
            result[place, row] = (
                curvature[n, row, 0] * x + curvature[n, row, 1] * y + curvature[n, row, 2] * z
            )
    return result
