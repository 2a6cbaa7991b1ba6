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

from restore_nipype.core.parallel import kernel
from restore_nipype.core.registration import similarity
from restore_nipype.core.registration.pyramid import head_of
from restore_nipype.core.robust import REWEIGHTINGS
from restore_nipype.core.spatial import splines
from restore_nipype.core.spatial.dilation import dilated
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.rigid import rigid_matrices
from restore_nipype.core.spatial.transform import Affine, check_spaces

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
        where, self._is_other = dilated(brain, _MARGIN, np.ones(3)), contrast == "other"
        box = tuple(slice(each.min(), each.max() + 1) for each in np.nonzero(where))
        where, corner = (where if seen is None else where & seen)[box], np.eye(4)
        corner[:3, 3] = [part.start for part in box]
        self._grid = replace(fixed.grid, shape=where.shape, affine=fixed.grid.affine @ corner)
        self._indices = np.indices(where.shape, np.float32).reshape(3, -1)
        self._windows, self._voxel_mm = similarity.window_centres(where), float(fixed.grid.voxel_sizes.min())
        image = self._prepared(fixed.data)[box]
        self._guide, self._map = similarity.log_signal(image), None
        if self._is_other and len(self._windows):
            self._map = similarity.ContrastMap(image, fixed.grid.voxel_sizes, where)
        self._centre, self._radius = head_of(fixed)
        self._arms = self._windows @ self._grid.affine[:3, :3].T + self._grid.affine[:3, 3] - self._centre
        self._levers = self._levers_of(brain[box])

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
            step, pulls = _step(covariances, self._levers[seen])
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
        eighths = np.array(
            [np.bincount((self._arms[seen] > 0) @ [1, 2, 4], part, 8) for part in stride * pulls.T]
        )
        pairs = (covariances[:, [[0], [n]], [0, n]] for n in range(4, covariances.shape[1]))
        agreement = float(np.mean([similarity.shared_variance(pair) for pair in pairs]))
        return Match(
            replace(start, matrix=matrix), agreement, float(np.sqrt(8 * eighths.var(1).mean())), converged
        )

    def _prepared(self, image: np.ndarray) -> np.ndarray:
        return (
            similarity.sharpened(similarity.relative(image)) if self._is_other else similarity.relative(image)
        )

    def _levers_of(self, brain: np.ndarray) -> np.ndarray:
        """Return by how many (windows, 3, 7) voxels a mm of each translation, rotation and swelling moves.

        Fluid makes the brain's surface seem to lie further out in one contrast than in another. Unless that
        swelling is fitted, it pulls a scan that shows only the top of the brain.
        """
        depth = ndimage.gaussian_filter(brain.astype(np.float32), _MARGIN / 3, mode="nearest", truncate=2.5)
        normals = np.stack([slope[tuple(self._windows.T)] for slope in np.gradient(depth)], 1)
        steepness = np.linalg.norm(normals, axis=1, keepdims=True)
        normals /= np.maximum(steepness, steepness.max(initial=0) / 4 + 1e-3) * self._voxel_mm
        turns = np.cross(np.eye(3), self._arms[:, None] / self._radius).swapaxes(1, 2)
        rigid = np.linalg.inv(self._grid.affine[:3, :3]) @ np.dstack([turns * 0 + np.eye(3), turns])
        return np.dstack([rigid, normals]).astype(np.float32)


def _step(covariances: np.ndarray, levers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (6,) step that minimises the linearised cost, and each window's (windows, 6) pull on it.

    ``covariances`` are of the moving image, its three slopes, and the guides.
    """
    step, floors = np.zeros(_UNKNOWNS), np.empty(covariances.shape[1] - 4)
    for number, guide in enumerate(range(4, covariances.shape[1])):
        left = covariances[:, 0, 0] - covariances[:, 0, guide] ** 2 / (covariances[:, guide, guide] + 1e-12)
        floors[number] = similarity.FLOOR * np.median(left) + 1e-8
    for _ in range(REWEIGHTINGS):
        curvature, pulls = _reweighted(covariances, levers, floors, step)
        inverse = np.linalg.inv(curvature + (1e-6 * curvature.trace() + 1e-30) * np.eye(_UNKNOWNS))
        step -= inverse @ pulls.sum(0)
    return step[:6], pulls @ inverse[:, :6]


@kernel
def _reweighted(
    covariances: np.ndarray, levers: np.ndarray, floors: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cost's curvature after a step, and each window's share of its gradient."""
    curvature, pulls = np.zeros((_UNKNOWNS, _UNKNOWNS)), np.zeros((len(levers), _UNKNOWNS))
    move, left, total = np.ones(4), np.empty((4, 4)), np.empty((4, 4))
    own, slopes = np.empty(4), np.empty(4)
    for n in range(len(levers)):
        total[:] = 0
        for i in range(3):
            move[i + 1] = 0
            for a in range(_UNKNOWNS):
                move[i + 1] += levers[n, i, a] * step[a]
        whole = 0.0
        for i in range(4):
            own[i] = slopes[i] = 0
            for j in range(4):
                own[i] += covariances[n, i, j] * move[j]
            whole += move[i] * own[i]
        for number in range(len(floors)):
            guide, variance = number + 4, 0.0
            per_guide = 1 / (covariances[n, guide, guide] + 1e-12)
            for i in range(4):
                for j in range(4):
                    explained = covariances[n, i, guide] * covariances[n, j, guide] * per_guide
                    left[i, j] = covariances[n, i, j] - explained
                    variance += move[i] * left[i, j] * move[j]
            weight, share = 1 / (max(variance, 0.0) + floors[number]), 1 / (whole + floors[number])
            for i in range(4):
                slopes[i] -= share * own[i]
            for i in range(4):
                for j in range(4):
                    total[i, j] += weight * left[i, j]
        for i in range(3):
            slope = slopes[i + 1]
            for j in range(4):
                slope += total[i + 1, j] * move[j]
            for a in range(_UNKNOWNS):
                pulls[n, a] += levers[n, i, a] * slope
                bend = 0.0
                for j in range(3):
                    bend += total[i + 1, j + 1] * levers[n, j, a]
                for b in range(_UNKNOWNS):
                    curvature[a, b] += bend * levers[n, i, b]
    return curvature, pulls
