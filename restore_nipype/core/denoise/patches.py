"""Wiener filters that learn the signal from patches of 3 x 3 x 3 voxels, for noise of known variance.

A voxel is a vector ``y`` of coefficients. Within a patch the signal has a mean ``m`` and a covariance with
eigenvalues ``s``; along each eigenvector, ``m + s / (s + variance) (y - m)`` is its best linear estimate.
An edge or a lesion has a large eigenvalue, and passes untouched.

The first pass finds ``s`` from the noisy covariance, by the law of spiked eigenvalues that Gavish and Donoho
(2017) use. The second takes the covariance of the first one's result. Each costs an eigendecomposition for
every fourth voxel.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.linalg import toeplitz

from restore_nipype.core.parallel import thread_map

_OFFSETS = np.argwhere(np.ones((3, 3, 3))) - 1
_FEWEST = 8  # voxels of a patch; a lone voxel of the mask is left as it is
_BLOCK = 1024
# The first pass loses weak signal, so its covariance is too small. Raising it this much keeps FA's finest
# pattern as a scan without denoising has it.
_DETAIL = 2.0
_CLEAR = 4.0  # times its noise; pure noise in the five terms of order 2 reaches this once in 150 voxels
# Of the anisotropy's power. Detail that lies far under the noise cannot be told from it, and would go too.
_MOST_REMOVED = 1 / 3
_LEAST_LEFT = 0.1  # of the noise; what a patch takes for flat seldom is


class Filtered(NamedTuple):
    """(voxels, k) estimates, and (voxels, 3) variances of their errors as shares of the noise's.

    Those are for the isotropic coefficients, then for the others along their own vector, and across it.
    """

    values: np.ndarray
    errors: np.ndarray


class Patches:
    """The patches of an (X, Y, Z) mask, whose voxels are numbered in C order.

    Their centres lie on a body-centred lattice, which begins at the far end of each ``reversed_axes``.
    """

    def __init__(self, mask: np.ndarray, reversed_axes: np.ndarray) -> None:
        box = ndimage.find_objects(mask.astype(np.int8))[0]
        self._mask = np.ascontiguousarray(np.pad(mask[box], 2))
        self._flat = np.flatnonzero(self._mask)
        self._numbers = np.full(self._mask.size, -1, np.int32)
        self._numbers[self._flat] = np.arange(len(self._flat))
        self._steps = np.array(self._mask.strides)
        counts = np.rint(len(_OFFSETS) * ndimage.uniform_filter(self._mask.astype(np.float32), 3))
        self._filled = counts.take(self._flat) / np.float32(len(_OFFSETS))
        centres = np.argwhere(counts >= _FEWEST)
        parities = (centres + [each.start for each in box] + reversed_axes * (np.array(mask.shape) - 1)) % 2
        self._centres = centres[np.ptp(parities, axis=1) == 0] @ self._steps
        self.allow_for(np.zeros((3, 2)))

    def correlations(self, noise: np.ndarray) -> np.ndarray:
        """Return the (3, 2) correlation of (voxels, k) noise along each axis, one and two voxels apart."""
        found, some = np.zeros((3, 2)), np.arange(0, len(noise), 1 + noise.size // 300_000)
        signs = np.sign(noise)  # the few voxels that hold an artefact must not decide
        for axis, lag in np.ndindex(found.shape):
            others = self._numbers[self._flat[some] + (lag + 1) * self._steps[axis]]
            if (products := signs[some[others >= 0]] * signs[others[others >= 0]]).size:
                found[axis, lag] = np.sin(np.pi / 2 * products.mean())
        return found

    def allow_for(self, correlations: np.ndarray) -> None:
        """Correlated noise goes more into a patch's mean, and leaves fewer independent voxels around it."""
        matrix = reduce(np.kron, [toeplitz([1, *lags]) for lags in np.clip(correlations, -0.4, 0.95)])
        centring = np.eye(len(matrix)) - 1 / len(matrix)
        around = centring @ matrix @ centring
        self._in_mean = float(np.clip(matrix.mean(), 1 / len(matrix), 0.9))
        self._independent = float(np.trace(around) ** 2 / np.sum(around**2)) / len(matrix)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of (voxels,) values over the patch around each."""
        image = np.zeros(self._mask.shape, np.float32)
        image.reshape(-1)[self._flat] = values
        return ndimage.uniform_filter(image, 3).take(self._flat) / self._filled

    def filter_jointly(
        self, values: np.ndarray, variances: np.ndarray, n_isotropic: int, n_threads: int
    ) -> Filtered:
        """Filter (voxels, k) values, the isotropic ones first, whose noise has (voxels,) variances."""
        pilot = None
        for _ in range(2):
            filtered = self._pass(
                partial(self._estimate, values, variances, pilot, n_isotropic), values, n_threads
            )
            pilot = filtered.values
        if values.shape[1] > n_isotropic:
            self._restore_size(filtered, values[:, n_isotropic:], variances)
            _limit_removal(filtered, values[:, n_isotropic:], variances)
        return filtered

    def _restore_size(self, filtered: Filtered, measured: np.ndarray, variances: np.ndarray) -> None:
        """Give strong anisotropy back its measured size, in place, and keep its filtered direction.

        A patch pulls the core of a thin tract towards what lies around it. What was taken from the core
        then points along the core's own anisotropy, as noise does not. That share is found by least squares
        over the patch, in which the most anisotropic voxels count most.
        """
        own = filtered.values[:, -measured.shape[1] :]
        power = np.einsum("vk,vk->v", own, own) / variances
        taken = np.einsum("vk,vk->v", own, measured - own) / variances
        total = np.maximum(self.mean(power**2), np.float32(1e-6))
        # Weak anisotropy is partly the voxel's own noise, which would be given back with it.
        gains = power**2 / (power**2 + np.float32(_CLEAR**4))
        own *= 1 + (gains * self.mean(taken * power) / total)[:, None]
        own_part = np.minimum(power**2 / (total * self._filled * len(_OFFSETS)), 1)
        filtered.errors[:, 1] += gains * np.sqrt(own_part) * (1 - filtered.errors[:, 1])

    def filter_alike(self, values: np.ndarray, variances: np.ndarray, n_threads: int) -> None:
        """Filter in place, with one gain for all k: for the many coefficients that are mostly noise."""
        means = np.stack(thread_map(self.mean, values.T, n_threads), 1)
        noise, shared = self.mean(variances), _mean_square(means)
        spread = self.mean(_mean_square(values)) - shared
        values -= means
        values *= _gain(spread, noise * (1 - self._in_mean))
        means *= _gain(shared, noise * self._in_mean / self._filled)
        values += means

    def _pass(
        self, estimate: Callable[[np.ndarray], np.ndarray], values: np.ndarray, n_threads: int
    ) -> Filtered:
        # The values themselves have a trace of weight, for voxels that no patch reaches.
        k, faint = values.shape[1], 1e-6
        sums = faint * np.c_[values, np.ones((len(values), 4), np.float32)]

        def of_block(start: int) -> tuple[int, np.ndarray]:
            members = self._numbers[self._centres[start : start + _BLOCK, None] + _OFFSETS @ self._steps]
            rows = estimate(members)
            first = members[members >= 0].min()
            part = np.zeros((members.max() + 2 - first, rows.shape[2]), np.float32)
            for place, numbers in enumerate(np.where(members >= 0, members - first, -1).T):
                part[numbers] += rows[:, place]
            return first, part[:-1]

        starts = range(0, len(self._centres), _BLOCK)
        for at in range(0, len(starts), 16):
            for first, part in thread_map(of_block, starts[at : at + 16], n_threads):
                sums[first : first + len(part)] += part
        return Filtered(sums[:, :k] / sums[:, -1:], sums[:, k:-1] / sums[:, -1:])

    def _estimate(
        self,
        values: np.ndarray,
        variances: np.ndarray,
        pilot: np.ndarray | None,
        n_isotropic: int,
        members: np.ndarray,
    ) -> np.ndarray:
        """Return (patches, 27, k + 4): estimates and errors, each times a weight, and that weight."""
        present, k = members >= 0, values.shape[1]
        counts, own = present.sum(1, keepdims=True, dtype=np.float32), variances[members]
        shares = present / own
        noise = counts / shares.sum(1, keepdims=True)
        shares = (shares * noise / counts)[:, None]
        seen = values[members]
        mean = shares @ seen
        seen -= mean
        learnt = seen if pilot is None else pilot[members]
        learnt = learnt - shares @ learnt
        sizes, axes = np.linalg.eigh((learnt.swapaxes(1, 2) * shares) @ learnt)
        around = np.float32(1 - self._in_mean)
        if pilot is None:
            signal = (
                noise
                * around
                * _spikes(sizes / (noise * around), k / (counts * np.float32(self._independent)))
            )
        else:
            signal = np.float32(_DETAIL) * np.maximum(sizes, 0)
        gains = signal[:, None] / (signal[:, None] + around * own[..., None])
        estimates = mean + ((seen @ axes) * gains) @ axes.swapaxes(1, 2)
        errors = np.ones((*members.shape, 3), np.float32)
        if pilot is not None:
            left = np.maximum(gains, np.float32(max(_LEAST_LEFT, self._in_mean)))
            isotropic, others = axes[:, :n_isotropic] ** 2, axes[:, n_isotropic:]
            own_way = (estimates[..., n_isotropic:] @ others) ** 2 + np.float32(1e-20)
            errors[..., 0] = (left @ isotropic.mean(1)[..., None])[..., 0]
            errors[..., 1] = np.einsum("pvk,pvk->pv", left, own_way) / own_way.sum(2)
            errors[..., 2] = (left @ (1 - isotropic.sum(1))[..., None])[..., 0] / max(k - n_isotropic, 1)
        weights = 1 / (gains.sum(2, keepdims=True) + k / counts[..., None])  # plain patches know best
        return np.concatenate([estimates, errors, np.ones_like(weights)], 2) * weights


def _limit_removal(filtered: Filtered, measured: np.ndarray, variances: np.ndarray) -> None:
    """Where most of a scan's anisotropy is noise, give a share of what was removed back, in place."""
    own = filtered.values[:, -measured.shape[1] :]
    removed, whole = (np.median(_mean_square(each) / variances) for each in (measured - own, measured))
    kept = np.float32(np.sqrt(min(_MOST_REMOVED * whole / max(removed, 1e-30), 1)))
    own[:] = measured + kept * (own - measured)
    filtered.errors[:, 1:] = 1 - kept * (2 - kept) * (1 - filtered.errors[:, 1:])


def _spikes(sizes: np.ndarray, aspect: np.ndarray) -> np.ndarray:
    """Return the signal's variance along sample eigenvectors with these eigenvalues; the noise's is 1."""
    excess, shows = sizes - 1 - aspect, sizes > (1 + np.sqrt(aspect)) ** 2
    spikes = np.where(shows, (excess + np.sqrt(np.maximum(excess**2 - 4 * aspect, 0))) / 2, 1)
    return shows * np.maximum(spikes - aspect / spikes, 0) / (1 + aspect / spikes)


def _mean_square(values: np.ndarray) -> np.ndarray:
    return np.einsum("vk,vk->v", values, values) / values.shape[1]


def _gain(power: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return (1 - noise / np.maximum(power, noise))[:, None]
