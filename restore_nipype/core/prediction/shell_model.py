"""The signal model: in each voxel, a smooth function of gradient direction for each shell.

It is fitted by ridge regression, in about ``volumes * terms²`` operations a voxel. Leave-one-out predictions
follow from the hat matrix at the same cost. Harmonics follow crossing fibres at high b, where a
tensor cannot (Christiaens et al. 2021). Shrinking them toward their mean keeps
the fit stable with as few as six directions.
"""

from dataclasses import dataclass

import numpy as np

from restore_nipype.core.acquisition.gains import B_SPREAD, SMALLEST_SHELL, pooled_shells
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.harmonics import harmonic_basis
from restore_nipype.core.lanes import WIDE, Lanes, load_wide, store_wide
from restore_nipype.core.parallel import inlined, kernel, thread_map

FULL_WEIGHT = 255  # each value's weight is stored in a byte
_DIRECTIONS_FOR_ORDER_4 = 20
_CROSSING = (1000, 3000), (0.4, 0.9)  # b-values, and the share of order 4 that is signal and not noise
_NEGLIGIBLE_SHARE = 0.05  # harmonics that would be shrunk further than this are left out
# A volume that decides more than this of its own fit cannot be predicted from the others, but for noise.
_MOST_LEVERAGE = 0.6
_BLOCK = 128 * WIDE  # voxels; `WIDE` of them are solved side by side


@dataclass(frozen=True)
class Shell:
    """The b=0 volumes, or those of a shell."""

    volumes: np.ndarray
    order: int  # of the spherical harmonics
    crossing: float  # the most of order 4 that a prediction keeps
    decay: np.ndarray  # (volumes, 0 or 2) terms in b

    def design(
        self,
        bvecs: np.ndarray,
        weights: np.ndarray,
        anisotropy: float,
        *,
        leave_out: bool = True,
        is_rough: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (volumes, terms) basis and (terms,) penalties that keep ``anisotropy`` of order 2.

        ``bvecs`` and ``weights`` are those of the whole series. Less is kept of order 4; if ``is_rough``,
        none where it is mostly noise, which halves the cost.
        """
        room = _MOST_LEVERAGE * len(self.volumes) - 1 - self.decay.shape[1] if leave_out else np.inf
        second = min(anisotropy, max(room / 5, _NEGLIGIBLE_SHARE)) * (self.order >= 2)
        fourth = min(self.crossing * anisotropy**2, (room - 5 * second) / 9) * (self.order >= 4)
        fourth *= not is_rough or self.crossing > 0.5
        order = 0 if second < _NEGLIGIBLE_SHARE else 2 if fourth < _NEGLIGIBLE_SHARE else 4
        harmonics = harmonic_basis(bvecs[self.volumes], order)
        shares = np.r_[
            np.repeat([1, second, fourth], [1, 5, 9])[: harmonics.shape[1]], [0.99] * self.decay.shape[1]
        ]
        ridge = weights[self.volumes].sum() * (1 - shares) / shares
        return np.hstack([harmonics, self.decay]).astype(np.float32), ridge.astype(np.float32)

    def order_2(self, terms: np.ndarray) -> np.ndarray:
        """Return the (5, voxels) harmonics of order 2 among (terms, voxels), or zeros if none were fitted."""
        has_any = len(terms) > 1 + self.decay.shape[1]
        return terms[1:6].copy() if has_any else np.zeros((5, terms.shape[1]), np.float32)


def hat_matrix(basis: np.ndarray, ridge: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return how much each volume (column) counts in the fit of each (row), where all were measured."""
    return basis @ np.linalg.solve(basis.T * weights @ basis + np.diag(ridge), basis.T * weights)


def model_shells(gradients: Gradients) -> list[Shell]:
    """Return the b=0 volumes, then the shells from the lowest b."""
    shells = pooled_shells(gradients)
    while len(shells) > 1 and min(map(len, shells)) < SMALLEST_SHELL:
        least = shells.pop(int(np.argmin([len(shell) for shell in shells])))
        distances = [abs(gradients.bvals[shell].mean() - gradients.bvals[least].mean()) for shell in shells]
        nearest = int(np.argmin(distances))
        shells[nearest] = np.union1d(shells[nearest], least)
    b0 = np.flatnonzero(gradients.is_b0)
    modelled = [Shell(b0, 0, 0.0, np.empty((len(b0), 0)))]
    for shell in shells:
        bvals = gradients.bvals[shell]
        decay = np.empty((len(shell), 0))
        if bvals.std() > B_SPREAD * bvals.mean():
            standard = (bvals - bvals.mean()) / bvals.std()
            decay = np.c_[standard, standard**2 - 1]
        order = 4 if len(shell) >= _DIRECTIONS_FOR_ORDER_4 else 2
        modelled.append(Shell(shell, order, float(np.interp(bvals.mean(), *_CROSSING)), decay))
    return modelled


def fit_shell(
    values: np.ndarray,
    byte_weights: np.ndarray,
    volumes: np.ndarray,
    basis: np.ndarray,
    ridge: np.ndarray,
    predictions: np.ndarray | None,
    n_threads: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit (all volumes, voxels) values; return (terms, voxels) coefficients and a sum for each voxel.

    ``predictions``, like the values, receives each volume's prediction from the others. The sum is that of
    these predictions' squared errors, weighted.
    """
    left_out = np.empty((0, 0), np.float32) if predictions is None else predictions
    n_voxels, basis = values.shape[1], np.ascontiguousarray(basis)
    coefficients, variance = np.empty((len(ridge), n_voxels), np.float32), np.zeros(n_voxels, np.float32)

    def fit_block(start: int) -> None:
        stop = min(start + _BLOCK, n_voxels)
        _fit(values, byte_weights, volumes, basis, ridge, left_out, start, stop, coefficients, variance)

    thread_map(fit_block, range(0, n_voxels, _BLOCK), n_threads)
    return coefficients, variance


@inlined
def _substitute(factor: np.ndarray, vector: np.ndarray, size: int) -> None:
    """Solve ``L x = vector`` in place for the first ``size`` rows; ``factor`` holds 1/L on its diagonal."""
    for i in range(size):
        value, row = load_wide(vector, i), i * len(factor)
        for j in range(i):
            value -= load_wide(factor, row + j) * load_wide(vector, j)
        store_wide(vector, i, value * load_wide(factor, row + i))


@inlined
def _factorise(normal: np.ndarray) -> None:
    """Cholesky, in place."""
    for i in range(len(normal)):
        row = normal[i]
        _substitute(normal, row, i)
        value = load_wide(row, i)
        for j in range(i):
            value -= load_wide(row, j) * load_wide(row, j)
        store_wide(row, i, value)
        for lane in range(WIDE):
            row[i, lane] = np.float32(1) / np.sqrt(max(row[i, lane], np.float32(1e-6)))


@inlined
def _substitute_back(factor: np.ndarray, vector: np.ndarray) -> None:
    size = len(vector)
    for i in range(size - 1, -1, -1):
        value = load_wide(vector, i)
        for j in range(i + 1, size):
            value -= load_wide(factor, j * size + i) * load_wide(vector, j)
        store_wide(vector, i, value * load_wide(factor, i * size + i))


@inlined
def _left_out(
    factor: np.ndarray,
    solution: np.ndarray,
    terms: np.ndarray,
    weights: Lanes,
    signal: Lanes,
    work: np.ndarray,
) -> Lanes:
    """Return the fit's value at one volume without that volume's ``signal``, by the hat-matrix identity."""
    for i in range(len(terms)):
        store_wide(work, i, terms[i])
    _substitute(factor, work, len(terms))
    fitted = leverage = weights * 0
    for i in range(len(terms)):
        fitted += terms[i] * load_wide(solution, i)
        leverage += load_wide(work, i) * load_wide(work, i) * weights
    return signal - (signal - fitted) / max(1 - leverage, 1e-3)


@kernel
def _fit(
    values: np.ndarray,
    byte_weights: np.ndarray,
    volumes: np.ndarray,
    basis: np.ndarray,
    ridge: np.ndarray,
    predictions: np.ndarray,
    start: int,
    stop: int,
    coefficients: np.ndarray,
    variance: np.ndarray,
) -> None:
    size = len(ridge)
    normal, work = np.empty((size, size, WIDE), np.float32), np.empty((size, WIDE), np.float32)
    solution = np.empty((size, WIDE), np.float32)
    weights = np.ones((len(volumes), WIDE), np.float32)
    signal = np.zeros((len(volumes), WIDE), np.float32)
    products = np.empty((size, size, len(volumes)), np.float32)
    for i in range(size):
        for j in range(i + 1):
            for n in range(len(volumes)):
                products[i, j, n] = basis[n, i] * basis[n, j]
    for first in range(start, stop, WIDE):
        width = min(WIDE, stop - first)
        for n, volume in enumerate(volumes):
            stored, bytes_ = values[volume, first:], byte_weights[volume, first:]
            for lane in range(width):
                # A little weight for every value keeps a voxel that nobody saw well from being undefined.
                weights[n, lane] = max(bytes_[lane], np.uint8(1)) * np.float32(1 / FULL_WEIGHT)
                signal[n, lane] = stored[lane]
        zero = load_wide(weights, 0) * 0
        for i in range(size):
            total = zero
            for n in range(len(volumes)):
                total += basis[n, i] * load_wide(weights, n) * load_wide(signal, n)
            store_wide(solution, i, total)
            for j in range(i + 1):
                total = zero
                for n in range(len(volumes)):
                    total += products[i, j, n] * load_wide(weights, n)
                store_wide(normal, i * size + j, total + ridge[i] if i == j else total)
        _factorise(normal)
        _substitute(normal, solution, size)
        _substitute_back(normal, solution)
        for i in range(size):
            for lane in range(width):
                coefficients[i, first + lane] = solution[i, lane]
        if len(predictions):
            errors = variance[first:]
            for n, volume in enumerate(volumes):
                own = load_wide(weights, n), load_wide(signal, n)
                store_wide(signal, n, _left_out(normal, solution, basis[n], own[0], own[1], work))
                stored, predicted = values[volume, first:], predictions[volume, first:]
                for lane in range(width):
                    errors[lane] += weights[n, lane] * (stored[lane] - signal[n, lane]) ** 2
                    predicted[lane] = signal[n, lane]
