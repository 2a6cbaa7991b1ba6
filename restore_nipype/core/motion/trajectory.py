"""A volume's path through time: a pose for each moment.

A head lies still, moves for some seconds, and lies still again. So the prior on the path's first and second
differences has a variance for each moment, which is learnt from the path itself: where the head rests, many
slices share one pose, and where it moves, each has its own.

A prediction's errors seem to displace the slices too, by a smooth function of their height. Interleaved
slices show that pattern once in each pass, which a head does not, so it is fitted beside the path and
dropped.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.acquisition.slice_timing import interleaved_times
from restore_nipype.core.motion.normal_equations import INERTIA, N_POSE, Equations
from restore_nipype.core.parallel import kernel
from restore_nipype.core.robust import REWEIGHTINGS, SIGNIFICANT

# Prior standard deviations in voxels, of first and second differences.
_AT_FIRST = (0.2, 0.07)
_AT_REST = (0.007, 0.002)
_TELLING = 6  # volumes, those that one pose fits worst, on which each order of slices is tried
_INFLATION = (
    4.0  # the variance allowed over that found; with less, a real movement would shrink round by round
)
_EPISODE = 1.2  # moments over which that variance is averaged
_WARP = 0.02  # voxels, for each Chebyshev polynomial of height


class Path(NamedTuple):
    """Poses as (slices, 6) steps, and what they imply for the eddy terms."""

    steps: np.ndarray
    gain: float  # by how much they lower chi-square, less their roughness
    eddy_matrix: np.ndarray  # normal equations for a change in the terms, with the poses free
    eddy_vector: np.ndarray
    eddy_response: np.ndarray  # (slices, 6, terms): how the steps change with the terms


def best_path(equations: Equations, current: np.ndarray, times: np.ndarray | None, voxel_mm: float) -> Path:
    """Return a pose for each moment if the head clearly moved, and else one pose for all.

    The slices now lie at the (slices, 6) steps ``current``. ``times`` are their moments, from 0.
    """
    at_once = np.zeros(len(current), int)
    if times is not None and times.any():
        warps = _warps(equations, voxel_mm)
        problem = _PathProblem(equations, current, times, warps)
        path = problem.solve(problem.adapted(voxel_mm))
        if path.gain > _PathProblem(equations, current, at_once, warps).solve().gain + SIGNIFICANT + N_POSE:
            return path
    return _PathProblem(equations, current, at_once).solve()


def _warps(equations: Equations, voxel_mm: float) -> np.ndarray:
    compared = np.flatnonzero(equations.samples) if equations.samples.any() else [0]
    heights = np.interp(np.arange(len(equations.samples)), [compared[0], compared[-1]], [-1, 1])
    return np.polynomial.chebyshev.chebvander(heights, 4)[:, 1:] * _WARP * voxel_mm


def likeliest_times(
    volumes: list[Equations], places: np.ndarray, voxel_mm: float, multiband: int
) -> tuple[np.ndarray, bool]:
    """Return the (slices,) times of the likeliest usual order, and whether it is clearly the right one.

    The volumes are a run's, each with one pose, at the (volumes, 6) steps ``places``. The right order gives
    the smoothest paths. Run the right way, each path also ends where the next begins.
    """
    count, at_rest = len(volumes[0].samples) // multiband, np.zeros((len(volumes[0].samples), N_POSE))
    strides = range(1, min(round(count**0.5) + 2, count))  # Philips' stride is the root of the count
    orders = [interleaved_times(count, 2), interleaved_times(count, 2, first=1)]
    orders += [interleaved_times(count, stride) for stride in strides if stride != 2]

    def unsettled(equations: Equations) -> float:
        vector, matrix = equations.vector[:, :N_POSE, None], equations.matrix[:, :N_POSE, :N_POSE]
        return float((vector * np.linalg.solve(matrix + INERTIA * np.eye(N_POSE), vector)).sum())

    def evidence(equations: Equations, times: np.ndarray) -> float:
        problem = _PathProblem(equations, at_rest, times, _warps(equations, voxel_mm))
        return problem.evidence(problem.adapted(voxel_mm))

    telling = sorted(volumes, key=unsettled)[-_TELLING:]
    orders = [np.tile(order, multiband) for order in orders]
    gains = [sum(evidence(each, times) for each in telling) for times in orders]
    gains[2:] = [gain - SIGNIFICANT for gain in gains[2:]]  # most scans have two passes
    trials = []
    # Which of two passes came first shows only at the ends, so the runner-up is tried too.
    for number in np.argsort(-np.array(gains), kind="stable")[:2]:
        times = orders[number]
        ends = [
            best_path(each, at_rest, times, voxel_mm).steps[[times.argmin(), times.argmax()]]
            for each in volumes
        ]
        first, last = places + np.stack(ends, 1)
        for order, jumps in ((times, first[1:] - last[:-1]), (times.max() - times, last[1:] - first[:-1])):
            cost = N_POSE * np.log((jumps**2).sum(1) + (_AT_FIRST[0] * voxel_mm) ** 2).sum()
            trials.append((gains[number] - cost, order))
    (best, times), (second, _), *_ = sorted(trials, key=lambda trial: -trial[0])
    return times, bool(best - second > SIGNIFICANT)


class _PathProblem:
    """The slices' equations, summed for each moment. The (slices, n) ``warps`` have priors of unit size."""

    def __init__(
        self, equations: Equations, current: np.ndarray, times: np.ndarray, warps: np.ndarray | None = None
    ) -> None:
        self._times, self._length = times, int(times.max()) + 1
        size = equations.matrix.shape[1]
        self._n_eddy = size - N_POSE
        matrix = equations.matrix + INERTIA / len(times) * np.eye(size)
        vector = equations.vector + (matrix[:, :, :N_POSE] @ current[:, :, None])[..., 0]
        # From the other unknowns, the eddy terms and then the warps, to each slice's own.
        others = np.broadcast_to(np.eye(size)[:, N_POSE:], (len(times), size, self._n_eddy))
        if warps is not None:
            warped = warps[:, None, :, None] * np.eye(size)[:, None, :N_POSE]
            others = np.concatenate([others, warped.reshape(len(times), size, -1)], 2)
        weighted, flat = matrix @ others, others.reshape(-1, others.shape[2]).T
        self._border = flat @ weighted.reshape(flat.T.shape) + np.diag(np.arange(len(flat)) >= self._n_eddy)
        self._border_vector = flat @ vector.ravel()
        moments = (times == np.arange(self._length)[:, None]).astype(float)
        self._vector = (moments @ vector[:, :N_POSE]).ravel()
        self._cross = np.tensordot(moments, weighted[:, :N_POSE], 1).reshape(len(self._vector), -1)
        self._blocks = np.tensordot(moments, matrix[:, :N_POSE, :N_POSE], 1)

    def evidence(self, variances: list[np.ndarray]) -> float:
        """Return twice the log of the marginal likelihood, less a constant."""
        unseen = np.zeros_like(self._blocks) + INERTIA / self._length * np.eye(N_POSE)
        prior, posterior = (
            _solve_banded(blocks, *variances, np.zeros((len(self._vector), 1)))
            for blocks in (unseen, self._blocks)
        )
        return self.solve(variances).gain + prior - posterior

    def adapted(self, voxel_mm: float) -> list[np.ndarray]:
        """Return the prior's variances, found in turn with the path."""
        variances = [np.full(self._length - n, (size * voxel_mm) ** 2) for n, size in enumerate(_AT_FIRST, 1)]
        for _ in range(REWEIGHTINGS + 1):
            steps = self._solve(variances, slice(self._n_eddy, None))[0].reshape(-1, N_POSE)
            variances = [
                (size * voxel_mm) ** 2
                + _INFLATION * _averaging(self._length - n) @ (np.diff(steps, n, axis=0) ** 2).mean(1)
                for n, size in enumerate(_AT_REST, 1)
            ]
        return variances

    def solve(self, variances: list[np.ndarray] | None = None) -> Path:
        """``variances`` are those of the first and second differences; one moment needs none."""
        steps, warps, response, matrix, vector = self._solve(variances, slice(None))
        eddy, warp = slice(self._n_eddy), slice(self._n_eddy, None)
        follow = -np.linalg.solve(matrix[warp, warp], matrix[warp, eddy])
        return Path(
            steps.reshape(-1, N_POSE)[self._times],
            float(steps @ self._vector + warps @ self._border_vector[warp]),
            matrix[eddy, eddy] + matrix[eddy, warp] @ follow,
            vector[eddy] - matrix[eddy, warp] @ warps,
            (response[:, eddy] + response[:, warp] @ follow).reshape(self._length, N_POSE, -1)[self._times],
        )

    def _solve(self, variances: list[np.ndarray] | None, others: slice) -> tuple[np.ndarray, ...]:
        """Return steps and warps; then, for these other unknowns, the steps' response and their equations."""
        cross = self._cross[:, others]
        solved = np.ascontiguousarray(np.column_stack([self._vector, -cross]))
        speed, bend = variances or (np.empty(0), np.empty(0))
        _solve_banded(self._blocks, speed, bend, solved)
        steps, response = solved[:, 0], solved[:, 1:]
        matrix = self._border[others, others] + cross.T @ response
        vector = self._border_vector[others] - cross.T @ steps
        warp = slice(self._n_eddy - (others.start or 0), None)
        warps = np.linalg.solve(matrix[warp, warp], vector[warp])
        return steps + response[:, warp] @ warps, warps, response, matrix, vector


@cache
def _averaging(length: int) -> np.ndarray:
    return ndimage.gaussian_filter1d(np.eye(length), _EPISODE, 0)


@kernel
def _solve_banded(blocks: np.ndarray, speed: np.ndarray, bend: np.ndarray, sides: np.ndarray) -> float:
    """Solve in place for (unknowns, n) ``sides``, by Cholesky's method, and return the log determinant.

    The matrix is the (moments, 6, 6) ``blocks`` and the prior, whose differences have these variances. LAPACK
    takes one side at a time, and holds the GIL.
    """
    size, reach = len(sides), 2 * N_POSE
    bands = np.zeros((size + reach, reach + 1))  # row i, column d: the entry d below the diagonal in column i
    for i in range(size):
        moment, step = divmod(i, N_POSE)
        for other in range(step, N_POSE):
            bands[i, other - step] += blocks[moment, other, step]
        for variances, taps in ((speed, (1, -1, 0)), (bend, (1, -2, 1))):
            for first in range(3 if moment < len(variances) else 0):
                for second in range(first, 3):
                    bands[i + first * N_POSE, (second - first) * N_POSE] += (
                        taps[first] * taps[second] / variances[moment]
                    )
    for i in range(size):
        below, scale = min(reach, size - 1 - i), 1 / np.sqrt(bands[i, 0])
        for d in range(below + 1):
            bands[i, d] *= scale
        for n in range(sides.shape[1]):
            sides[i, n] *= scale
        for d in range(1, below + 1):
            factor, source, target = bands[i, d], sides[i], sides[i + d]
            for e in range(d, below + 1):
                bands[i + d, np.uint64(e - d)] -= factor * bands[i, np.uint64(e)]
            for n in range(len(source)):
                target[n] -= factor * source[n]
    determinant = 0.0
    for i in range(size - 1, -1, -1):
        target, determinant = sides[i], determinant + 2 * math.log(bands[i, 0])
        for d in range(1, min(reach, size - 1 - i) + 1):
            factor, source = bands[i, d], sides[i + d]
            for n in range(len(source)):
                target[n] -= factor * source[n]
        for n in range(len(target)):
            target[n] /= bands[i, 0]
    return determinant
