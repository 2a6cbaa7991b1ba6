"""Ventricles, and other spaces of fluid, that are far wider in a scan than in the template.

The usual registration leaves them alone: its prior allows no such warp, and its windows explain a wider
ventricle by a higher gain. So a second flow widens the template's spaces until they fill the scan's. It is
found by symmetric demons, and is at rest in tissue, which is in place already.
"""

import numpy as np
from scipy import ndimage

from restore_nipype.core.population.brain import Brain
from restore_nipype.core.registration.channels import Channels
from restore_nipype.core.registration.pyramid import level_size
from restore_nipype.core.spatial.flow import Flow, exponential, least_jacobians
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.linear import interpolated, values_at
from restore_nipype.core.spatial.transform import Affine, DisplacementField

_FREE_WATER = 3e-3  # mm²/s at body temperature
_OVER_TISSUE = 1.7  # times the median MD; fluid has no less, even beside a preterm brain
_WET = 0.8  # of fluid's MD
_TISSUE, _FLUID = 0.65, 0.95  # of fluid's MD; preterm white matter comes near the first
_ACROSS = 50  # voxels across the brain, at most
_LEAST_EXCESS = 0.002  # of the brain's volume
_REACH = 2  # voxels beyond that excess, within which forces act
_ROUNDS, _STEPS = 6, 5
_SMOOTHING = 0.7  # voxels, of each step
_FREE = (0.6, 0.9)  # the shares of fluid at which a voxel keeps none of its velocity, and all
_FLAT = 1e-3  # a squared slope; noise has less
_LEAST_JACOBIAN = 0.03
_MOST_SMOOTHINGS = 100
_DEEP = 0.35  # of the greatest depth; the fluid around the brain lies above it


def fluid_md(md: np.ndarray, over_tissue: float = _OVER_TISSUE) -> float:
    """Return the MD of fluid, from a brain's (n,). A high b lowers it, and no voxel may be pure fluid."""
    usual, highest = np.quantile(md, (0.5, 0.99))
    return float(min(_FREE_WATER, max(highest, over_tissue * usual)))


def holds_fluid(md: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    return md > _WET * fluid_md(md[fitted]) if fitted.any() else fitted


def is_dry(md: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Tell which voxels have an MD nearer to the brain's median than to that of fluid."""
    return fitted & (md < (np.median(md[fitted]) + fluid_md(md[fitted])) / 2)


def _wetness(brain: Brain) -> np.ndarray:
    """Return (i, j, k, 2): the share of fluid, and MD over fluid's. Both are 1 where there is no tensor."""
    mask, found = brain.mask, np.ones((*brain.grid.shape, 2), np.float32)
    md = brain.tensor[mask][:, [0, 3, 5]].mean(1)
    md /= fluid_md(md)
    found[mask] = np.c_[np.interp(md, (_TISSUE, _FLUID), (0, 1)), np.clip(md / _FLUID, 0, 1)]
    return found


def deep_fluid(brain: Brain) -> float:
    """Return the share of fluid in the depth of a brain, which needs no registration."""
    box = tuple(slice(max(each.min() - 1, 0), each.max() + 2) for each in np.nonzero(brain.mask))
    depth = ndimage.distance_transform_edt(brain.mask[box], brain.grid.voxel_sizes)
    return float(_wetness(brain)[box][depth > _DEEP * depth.max(), 0].mean())


def widening(template: Brain, scan: Brain, flow: Flow) -> Flow | None:
    """Return the flow within the template's space that is to come before ``flow``, if one is needed."""
    mm = max(level_size(Image(template.mask, template.grid), _ACROSS), template.grid.voxel_sizes.min())
    grid = template.grid.with_voxel_sizes(mm)
    still = Affine.between(grid, grid)
    fixed = _pulled(template, Flow.of(still), grid, np.array([1, 1, 0], np.float32))
    moving = _pulled(scan, flow, grid, fixed)
    brain, shares = (fixed[..., 2] > 0.5) & (moving[..., 2] > 0.5), (fixed[..., 0], moving[..., 0])
    excess = _excess(*shares, brain) | _excess(*shares[::-1], brain)  # a template may be of injured brains
    if not excess.any():
        return None
    steps = _demons(fixed[..., :2], moving[..., :2], ndimage.distance_transform_edt(~excess) <= _REACH)
    least = _LEAST_JACOBIAN / 3 * np.linalg.det(flow.affine.matrix)
    for _ in range(
        _MOST_SMOOTHINGS
    ):  # the two flows are stored as one field, whose cells must not fold either
        first = Flow(Image(steps @ grid.affine[:3, :3].T.astype(np.float32), grid), still)
        field = DisplacementField.of(first.then(flow), template.grid)
        if not (folded := least_jacobians(Image(field.displacements, field.grid)) < least).any():
            break
        nearest = grid.indices(template.grid.points(folded)).round().astype(int)
        steps = _eased(steps, nearest.clip(0, np.array(grid.shape) - 1))
    return first


def _pulled(brain: Brain, flow: Flow, grid: Grid, unseen: np.ndarray) -> np.ndarray:
    """Return `_wetness` and the mask on a grid, with the values ``unseen`` beyond the field of view."""
    mm, points = grid.voxel_sizes[0] * np.cbrt(abs(np.linalg.det(flow.affine.matrix))), flow(grid.points())
    small = Channels(np.concatenate([_wetness(brain), brain.mask[..., None]], 3), brain.grid, 3).blurred(mm)
    values = values_at(Image(small.data, small.grid), points).reshape(*grid.shape, -1)
    return np.where(brain.grid.contains(brain.grid.indices(points)).reshape(*grid.shape, 1), values, unseen)


def _excess(wide: np.ndarray, narrow: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """Return where one brain's fluid reaches two voxels or more beyond the other's, if there is much of it.

    A cyst joins none of the other's spaces, and stays in the region around it.
    """
    joined = ndimage.binary_propagation((wide > 0.5) & (narrow > 0.5), mask=wide > 0.5)
    beyond = joined & brain & (wide - narrow > 0.5)
    thick = ndimage.binary_opening(beyond, np.ones((2, 2, 2)))
    return ndimage.binary_propagation(thick & (thick.sum() > _LEAST_EXCESS * brain.sum()), mask=beyond)


def _smoothed(field: np.ndarray, voxels: float = _SMOOTHING) -> np.ndarray:
    return ndimage.gaussian_filter(field, voxels, mode="nearest", truncate=3, axes=(0, 1, 2))


def _eased(velocity: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Smooth a velocity around (n, 3) voxels, and slow it a little, so that no fold can last."""
    around = np.zeros(velocity.shape[:3], np.float32)
    around[tuple(voxels.T)] = 1
    around = _smoothed(around, 1)
    share = np.minimum(around / 0.06, 1)  # what smoothing leaves of a single voxel
    return velocity + share[..., None] * (0.98 * _smoothed(velocity) - velocity)


def _demons(fixed: np.ndarray, moving: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return the (i, j, k, 3) velocity in voxels, without a fold."""
    grid = Grid(reach.shape, np.eye(4))
    indices, velocity = grid.points().astype(np.float32), np.zeros((*grid.shape, 3), np.float32)
    kept = np.interp(np.maximum(fixed, moving)[..., :1], _FREE, (0, 1)).astype(np.float32)
    for _ in range(_ROUNDS):
        for _ in range(_STEPS):
            force, stiffness = np.zeros_like(velocity), np.zeros(grid.shape, np.float32)
            # The way back finds the fluid that the way there has yet to reach.
            for sign, still, other in ((1, fixed, moving), (-1, moving, fixed)):
                shifts = exponential(Image(sign * velocity, grid)).data.reshape(-1, 3)
                moved = interpolated(other, indices + shifts).reshape(still.shape)
                slopes = np.stack(np.gradient((moved + still) / 2, axis=(0, 1, 2)), -1)
                force += sign * np.einsum("ijkc,ijkcd->ijkd", still - moved, slopes)
                stiffness += (slopes**2).sum((3, 4)) + ((still - moved) ** 2).sum(3) / 4  # a voxel at most
            velocity += _smoothed(force) * (reach / (_smoothed(stiffness) + _FLAT))[..., None]
            velocity *= kept
        while (folded := least_jacobians(exponential(Image(velocity, grid))) < _LEAST_JACOBIAN).any():
            velocity = _eased(velocity, np.argwhere(folded))
    return velocity
