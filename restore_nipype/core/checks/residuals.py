"""What a tensor leaves of the signal should be noise: without structure in space or along the gradient.

The residuals are those of a plain log-linear fit, which no correction has minimised, and which rejects
nothing. They are averaged over patches, where noise cancels, and interpolation makes no difference.
"""

import numpy as np
from scipy import ndimage
from scipy.special import stdtrit

from restore_nipype.core.checks.finding import Finding
from restore_nipype.core.gradients import Gradients, name_volumes
from restore_nipype.core.harmonics import count_harmonics, harmonic_basis
from restore_nipype.core.mapped import signals_at

_MOST_VOXELS = 30_000
_FEWEST_VOXELS = 3000
_CELLS = 14  # across the brain; a patch is a cell and, at half weight, its neighbours
_FLUID = 1.5  # times the median diffusivity; flow in fluid leaves residuals in any head
_WEAKEST_SIGNAL = 0.1  # of the median; the logarithm of a dropout would outweigh all else
_FEWEST_SPARE = 5  # volumes of a shell beyond the tensor's six unknowns
_CHANCE = 1e-4  # for one patch and axis
_SAME_DIRECTION = np.cos(np.radians(10))  # a head's turns part a direction from its repeat by a few degrees
_BEYOND_TENSOR = 8 / 105  # root mean square over the sphere of the part of z⁴ that no tensor has
_LEAST_VISIBLE = 0.3  # with less, a strong vibration would stay under the limit, and pass as none
_LEAST_SHOWN = 0.5  # of a volume's error; to make up for less would magnify its neighbours' errors too
_AXES = ("left to right", "back to front", "foot to head")


class Patches:
    """Overlapping patches of a brain's tissue.

    Args:
        data: (X, Y, Z, V), in which tissue is told from fluid.
        mask: (X, Y, Z), less the brain's outermost voxels.
        voxel_sizes: (3,) in mm.
    """

    def __init__(
        self, data: np.ndarray, gradients: Gradients, mask: np.ndarray, voxel_sizes: np.ndarray
    ) -> None:
        places = np.argwhere(mask.T)[:, ::-1]
        cell = (len(places) * voxel_sizes.prod()) ** (1 / 3) / _CELLS / voxel_sizes
        places = places[:: 1 + len(places) // _MOST_VOXELS]
        logs = _logs(data, places)
        losses = logs[gradients.is_b0].mean(0) - logs[~gradients.is_b0].mean(0)
        self._places = places[(losses > 0) & (losses < _FLUID * np.median(losses))]
        self.are_enough = len(self._places) >= _FEWEST_VOXELS
        if self.are_enough:
            cells = (self._places / cell).astype(int)
            self._shape = tuple(cells.max(0) + 1)
            self._cells = np.ravel_multi_index(tuple(cells.T), self._shape)
            self._counts = self._sums(np.ones((1, len(cells))))[0]
            self._full = self._counts > np.median(self._counts[self._cells]) / 2

    def log_signals(self, data: np.ndarray) -> np.ndarray:
        """Return the (patches, V) mean log signal of an (X, Y, Z, V) series."""
        return (self._sums(_logs(data, self._places))[:, self._full] / self._counts[self._full]).T

    def _sums(self, values: np.ndarray) -> np.ndarray:
        sums = np.array([np.bincount(self._cells, row, np.prod(self._shape)) for row in values])
        sums = sums.reshape(-1, *self._shape)
        for axis in (1, 2, 3):
            sums = ndimage.convolve1d(sums, [0.5, 1, 0.5], axis, mode="constant")
        return sums.reshape(len(values), -1)


def _logs(data: np.ndarray, places: np.ndarray) -> np.ndarray:
    signals = signals_at(data, tuple(places.T)).T
    return np.log(np.maximum(signals, max(_WEAKEST_SIGNAL * np.median(signals[:, ::16]), 1e-30)))


def _residuals(logs: np.ndarray, design: np.ndarray) -> np.ndarray:
    return logs - logs @ (design @ np.linalg.pinv(design))


def _shells(logs: np.ndarray, gradients: Gradients) -> list[tuple[np.ndarray, float]]:
    """Return each shell that has volumes to spare, with b times the median diffusivity.

    A shell below the one that tells most about the tensor is given that one's product. Over its own, the
    least residual would count as a large share of a diffusivity that hardly rests on it.
    """
    shells, baseline = gradients.shells(), logs[:, gradients.is_b0].mean(1)
    losses = np.array([np.median(baseline - logs[:, shell].mean(1)) for shell in shells])
    information = (losses * np.exp(-losses)) ** 2 * [len(shell) for shell in shells]
    least = max(losses[information.argmax()], _WEAKEST_SIGNAL)
    return [
        (shell, float(max(loss, least)))
        for shell, loss in zip(shells, losses, strict=True)
        if len(shell) - 6 >= _FEWEST_SPARE
    ]


def _worst(findings: list[Finding]) -> Finding:
    return max(findings, key=lambda each: each.value or 0, default=Finding())


def patch_misfit(logs: np.ndarray, gradients: Gradients) -> Finding:
    """Return by what share of the diffusivity single directions depart from the tensor, in a usual patch.

    Where b times the diffusivity is over 1, that is divided out too, as crossing fibres add to it.
    """
    findings = []
    for shell, loss in _shells(logs, gradients):
        squares = _residuals(logs[:, shell], gradients[shell].products()) ** 2
        worst = shell[np.median(squares, 0).argmax()]
        findings.append(
            Finding(
                float(np.sqrt(np.median(squares.sum(1)) / (len(shell) - 6)) / max(loss, loss**2)),
                f"The volumes do not agree with each other, and {name_volumes([worst])} least. Look for "
                "motion, ghosts or changes of brightness that remain in the series.",
            )
        )
    return _worst(findings)


def axis_loss(logs: np.ndarray, gradients: Gradients, to_scanner: np.ndarray) -> Finding:
    """Return the largest loss of log signal in a patch that follows the gradient's fourth power on one axis.

    That is how a vibrating table shows (Gallichan et al. 2010); a tensor takes up the rest of the loss.
    It is the lower confidence limit, over the square of b times the diffusivity, with which the same
    pattern grows where fibres fan or cross. (3, 3) ``to_scanner`` turns the b-vectors.
    """
    findings = []
    for shell, loss in _shells(logs, gradients):
        design, directions = gradients[shell].products(), gradients.bvecs[shell] @ to_scanner.T
        # Fibres leave the same residual in each repeat of a direction, so a repeat is no further witness.
        distinct = round((1 / (np.abs(directions @ directions.T) > _SAME_DIRECTION).sum(1)).sum())
        if distinct - 6 < _FEWEST_SPARE:
            continue
        residuals, freedom = _residuals(logs[:, shell], design), distinct - 7
        residuals -= np.median(residuals, 0)  # a volume's gain
        for name, pattern in zip(_AXES, _residuals(directions.T**4, design), strict=True):
            if (visibility := _visibility(pattern, directions)) < _LEAST_VISIBLE:
                continue
            slopes = -residuals @ pattern / (size := pattern @ pattern)
            errors = np.sqrt(np.maximum((residuals**2).sum(1) / size - slopes**2, 0) / freedom)
            least = float((slopes + stdtrit(freedom, _CHANCE) * errors).max())
            findings.append(
                Finding(
                    max(least, 0) * visibility / loss**2,
                    f"It follows the gradient from {name}, as when the table vibrates, and raises FA and MD "
                    "there. Look for a patch of that direction's colour in FA, and leave it out.",
                )
            )
    return _worst(findings)


def _visibility(pattern: np.ndarray, directions: np.ndarray) -> float:
    """Return how well (n, 3) directions tell a fourth power's (n,) residuals from fibres, from 0 to 1.

    Crossing fibres give harmonics of order 4, in any mix. This is the slope that those feign under many even
    directions, over the slope that they feign under these. It is 0 where a tensor takes up the whole pattern.
    """
    feigned = np.linalg.norm(pattern @ harmonic_basis(directions, 4)[:, count_harmonics(2) :])
    return float(pattern @ pattern / (_BEYOND_TENSOR * feigned + 1e-12))


def correction_harm(before: np.ndarray, after: np.ndarray, gradients: Gradients) -> Finding:
    """Return by what share of its signal the corrections took some volume further from the others.

    ``before`` and ``after`` are `Patches.log_signals` of the acquired and the corrected series. A right pose,
    gain or replacement leaves a volume's residuals smaller, and a wrong one larger.
    """
    # Each shell has a level of its own, or kurtosis would be most of every residual.
    levels = [np.isin(np.arange(len(gradients)), shell) for shell in gradients.shells() if len(shell) >= 6]
    design = np.column_stack([gradients.design(), *levels[1:]])
    shown = np.diag(_residuals(np.eye(len(design)), design))
    if round(shown.sum()) < _FEWEST_SPARE:
        return Finding()
    old, new = (np.sqrt(np.mean(_residuals(each, design) ** 2, 0)) for each in (before, after))
    # Among few volumes, the fit follows each, and leaves only a part of its error in its residual.
    harm = (new - np.maximum(old, np.median(old))) / np.maximum(shown, _LEAST_SHOWN)
    return Finding(
        max(float(harm.max()), 0),
        f"It is {name_volumes([harm.argmax()])}. Step through the volumes in the report; exclude that one, "
        "or turn off the correction that moved or scaled it.",
    )
