"""Rigid registration from within a voxel or two. Over the transform T, it minimises

    sum over windows and guides of log((floor + variance of (m - a * guide - b)) / (floor + variance of m)),

for m(x) = log moving(T x), with a and b free in each window: the negative of their local mutual information.
Without the divisor, a slab would slide to where the head is flatter. The guide is the log of the fixed image.
Where the contrasts differ, its `ContrastMap` is a second guide; each alone is biased by the anatomy, and
together they are less so. A window that fits no line, as at a dropout, hardly pulls.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.lanes import WIDTH, counting, floats, load, store, where
from restore_nipype.core.parallel import inlined, kernel
from restore_nipype.core.registration import similarity
from restore_nipype.core.registration.pyramid import head_of
from restore_nipype.core.robust import REWEIGHTINGS, median
from restore_nipype.core.spatial import splines
from restore_nipype.core.spatial.dilation import dilated
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.rigid import rigid_matrices
from restore_nipype.core.spatial.splines import row_of
from restore_nipype.core.spatial.transform import Affine, check_spaces
from restore_nipype.core.spatial.triples import Triple, dot, plus

Contrast = Literal["same", "other"]

PRECISELY = 0.01  # voxels
_UNKNOWNS = 7  # translations, rotations and a swelling
_MARGIN = 4  # voxels around the brain: its edge, but little of the scalp
_MOST_STEPS = 20
_LONGEST_STRIDE = 10  # Gauss-Newton steps in one


class Match(NamedTuple):
    """Where a registration ended."""

    transform: Affine  # from the fixed image's space to the moving one's
    agreement: float  # the share of variance within windows that the guides explain
    error: float  # mm, of each translation and of each rotation at the head's radius
    converged: bool


class Target:
    """A fixed image, made ready for any number of moving ones.

    Args:
        fixed: (i, j, k).
        contrast: Of the moving images, beside this one's.
        brain: If given, only this mask and a margin count.
        seen: If given, where both images hold measurements.
    """

    def __init__(
        self,
        fixed: Image,
        contrast: Contrast,
        brain: np.ndarray | None = None,
        seen: np.ndarray | None = None,
    ) -> None:
        brain = np.ones(fixed.grid.shape, bool) if brain is None or not brain.any() else brain
        inside, self._is_other = dilated(brain, _MARGIN, np.ones(3)), contrast == "other"
        box = tuple(slice(each.min(), each.max() + 1) for each in np.nonzero(inside))
        inside, corner = (inside if seen is None else inside & seen)[box], np.eye(4)
        corner[:3, 3] = [part.start for part in box]
        self._grid = replace(fixed.grid, shape=inside.shape, affine=fixed.grid.affine @ corner)
        self._indices = np.indices(inside.shape, np.float32).reshape(3, -1)
        self._windows, self._voxel_mm = similarity.window_centres(inside), float(fixed.grid.voxel_sizes.min())
        image = self._prepared(fixed.data)[box]
        self._guide, self._map = similarity.log_signal(image), None
        if self._is_other and len(self._windows):
            self._map = similarity.ContrastMap(image, fixed.grid.voxel_sizes, inside)
        self._centre, self._radius = head_of(fixed)
        self._arms = self._windows @ self._grid.affine[:3, :3].T + self._grid.affine[:3, 3] - self._centre
        self._levers, self._eighths = self._levers_of(brain[box]), (self._arms > 0) @ [1, 2, 4]

    def match(self, moving: Image, start: Affine, tolerance: float = PRECISELY) -> Match:
        """Refine a transform from the fixed image's space to the moving one's, to this part of a voxel."""
        check_spaces(start.source, self._grid.space, "The fixed image")
        check_spaces(start.target, moving.grid.space, "The moving image")
        source = splines.spline_coefficients(similarity.log_signal(self._prepared(moving.data)))
        matrix = start.matrix
        predicted: np.ndarray | None = None
        stride, last = 1.0, np.zeros(6)
        for number in range(_MOST_STEPS):
            to_moving = (np.linalg.inv(moving.grid.affine) @ matrix @ self._grid.affine)[:3].astype(
                np.float32
            )
            seen = moving.grid.contains(self._windows @ to_moving[:, :3].T + to_moving[:, 3])
            if np.count_nonzero(seen) <= _UNKNOWNS:
                return Match(start, 0.0, self._voxel_mm, False)
            image = splines.sample(source, to_moving[:, :3] @ self._indices + to_moving[:, 3:])
            image = image.reshape(self._grid.shape)
            predicted = self._map.predict(image, predicted) if self._map else None
            guides = [self._guide] if predicted is None else [self._guide, predicted]
            covariances = similarity.window_covariances(
                np.array([image, *np.gradient(image), *guides]), self._windows[seen]
            )
            step, pulls = _step(covariances, self._levers if seen.all() else self._levers.compress(seen, 2))
            # Noise in the slopes passes for curvature, and shortens the steps. Two in a row show how much.
            if number:
                kept = step @ last / (last @ last)
                stride = float(np.clip(stride / max(1 - kept, 1e-9), 1, _LONGEST_STRIDE))
            step, last = stride * step, step
            step /= max(np.linalg.norm(step) / self._voxel_mm, 1)  # a window says nothing beyond a voxel
            matrix = matrix @ rigid_matrices(step / np.repeat([1, self._radius], 3), self._centre)
            left = np.linalg.norm(step) * (1 if number else _LONGEST_STRIDE)
            if converged := bool(left < tolerance * self._voxel_mm):
                break
        # The anatomy's bias is shared by neighbouring windows, so the error comes from eighths of the head.
        eighths = np.array([np.bincount(self._eighths[seen], part, 8) for part in stride * pulls])
        agreement = float(
            np.mean([similarity.shared_variance(covariances, 4 + n) for n in range(len(guides))])
        )
        return Match(
            replace(start, matrix=matrix), agreement, float(np.sqrt(8 * eighths.var(1).mean())), converged
        )

    def _prepared(self, image: np.ndarray) -> np.ndarray:
        return (
            similarity.sharpened(similarity.relative(image)) if self._is_other else similarity.relative(image)
        )

    def _levers_of(self, brain: np.ndarray) -> np.ndarray:
        """Return by how many (3, 7, windows) voxels a mm of each translation, rotation and swelling moves.

        Fluid makes the brain's surface seem to lie further out in one contrast than in another. Unless that
        swelling is fitted, it pulls a scan that shows only the top of the brain.
        """
        depth = ndimage.gaussian_filter(brain.astype(np.float32), _MARGIN / 3, mode="nearest", truncate=2.5)
        normals = np.stack([slope[tuple(self._windows.T)] for slope in np.gradient(depth)], 1)
        steepness = np.linalg.norm(normals, axis=1, keepdims=True)
        normals /= np.maximum(steepness, steepness.max(initial=0) / 4 + 1e-3) * self._voxel_mm
        turns = np.cross(np.eye(3), self._arms[:, None] / self._radius).swapaxes(1, 2)
        rigid = np.linalg.inv(self._grid.affine[:3, :3]) @ np.dstack([turns * 0 + np.eye(3), turns])
        return np.ascontiguousarray(np.dstack([rigid, normals]).transpose(1, 2, 0), np.float32)


def _step(covariances: np.ndarray, levers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (6,) step that minimises the linearised cost, and each window's (6, windows) pull on it.

    ``covariances`` are of the moving image, its three slopes, and the guides.
    """
    step, floors = np.zeros(_UNKNOWNS), np.empty(len(covariances) - 4)
    for number, guide in enumerate(range(4, len(covariances))):
        left = covariances[0, 0] - covariances[0, guide] ** 2 / (covariances[guide, guide] + 1e-12)
        floors[number] = similarity.FLOOR * median(left) + 1e-8
    for _ in range(REWEIGHTINGS):
        curvature, pulls = _reweighted(covariances, levers, floors, step)
        curvature = curvature.sum(2, float)
        inverse = np.linalg.inv(curvature + (1e-6 * curvature.trace() + 1e-30) * np.eye(_UNKNOWNS))
        step -= inverse @ pulls.sum(1, float)
    return step[:6], inverse[:6] @ pulls


@inlined
def _three(table: np.ndarray, first: int, stride: int, start: int) -> Triple:
    """Return some windows of three evenly spaced rows."""
    return (
        row_of(table, first, start),
        row_of(table, first + stride, start),
        row_of(table, first + 2 * stride, start),
    )


@kernel
def _reweighted(
    covariances: np.ndarray, levers: np.ndarray, floors: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cost's curvature after a step, yet to be summed over lanes, and each window's gradient."""
    size, count = len(covariances), covariances.shape[2]
    table, arms = covariances.reshape(-1, count), levers.reshape(-1, count)
    curvature, pulls = (
        np.zeros((_UNKNOWNS, _UNKNOWNS, WIDTH), np.float32),
        np.empty((_UNKNOWNS, count), np.float32),
    )
    for start in range(0, count, WIDTH):
        move = gradient = by_i = by_j = by_k = (floats(0), floats(0), floats(0))
        for a in range(_UNKNOWNS):
            move = plus(move, floats(step[a]), _three(arms, a, _UNKNOWNS, start))
        with_image, i = _three(table, 1, 1, start), _three(table, size + 1, 1, start)
        j, k = _three(table, 2 * size + 1, 1, start), _three(table, 3 * size + 1, 1, start)
        own = plus(plus(plus(with_image, move[0], i), move[1], j), move[2], k)
        whole = row_of(table, 0, start) + dot(move, with_image) + dot(move, own)
        for number in range(len(floors)):
            guide = (number + 4) * size
            slopes, per_guide = (
                _three(table, guide + 1, 1, start),
                1 / (row_of(table, guide + number + 4, start) + 1e-12),
            )
            shared = row_of(table, guide, start) + dot(move, slopes)
            weight = 1 / (max(whole - shared * shared * per_guide, 0) + floors[number])
            gradient = plus(gradient, weight - 1 / (whole + floors[number]), own)
            gradient = plus(gradient, -weight * shared * per_guide, slopes)
            by_i = plus(by_i, weight, plus(i, -slopes[0] * per_guide, slopes))
            by_j = plus(by_j, weight, plus(j, -slopes[1] * per_guide, slopes))
            by_k = plus(by_k, weight, plus(k, -slopes[2] * per_guide, slopes))
        for a in range(_UNKNOWNS):
            lever = _three(arms, a, _UNKNOWNS, start)
            store(pulls, a * count + start, dot(lever, gradient), count - start)
            bend = dot(lever, by_i), dot(lever, by_j), dot(lever, by_k)
            for b in range(_UNKNOWNS):
                product = where(counting() < count - start, dot(bend, _three(arms, b, _UNKNOWNS, start)), 0)
                at = (a * _UNKNOWNS + b) * WIDTH
                store(curvature, at, load(curvature, at) + product, WIDTH)
    return curvature, pulls
