"""The gradient table explains the signal better than a reordered or a rescaled one.

``signals`` are (voxels, volumes) from the brain's tissue.
"""

from itertools import pairwise

import numpy as np

from restore_nipype.core.checks.finding import Finding
from restore_nipype.core.gradients import Gradients, name_volumes
from restore_nipype.core.mapped import signals_at

OUT_OF_ORDER = 1.25  # misfit; a wrong order gains up to 1.15 from slight motion, and 1.3 from a large step
_MOST_VOXELS = 20_000
_FEWEST_VOXELS = 500
_FEWEST_SPARE = 4  # volumes beyond the tensor's seven unknowns; with fewer, some wrong order always fits
_WEAKEST_SIGNAL = 0.02  # of the median; keeps the logarithm finite
_PAST_FLOW = 300.0  # s/mm²; below it, perfusion adds to the loss of signal
_MOST_KURTOSIS = 2.0  # the densest white matter and acute infarcts have about 1.5


def tissue_signals(data: np.ndarray, gradients: Gradients, mask: np.ndarray) -> np.ndarray:
    """Return a sample of an (X, Y, Z, V) series in a mask, less the third that is nearest to fluid."""
    places = np.argwhere(mask)
    signals = signals_at(data, tuple(places[:: 1 + len(places) // _MOST_VOXELS].T)).astype(float)
    b0, weighted = (signals[:, volumes].mean(1) for volumes in (gradients.is_b0, ~gradients.is_b0))
    left = weighted / np.maximum(b0, 1e-30)
    return signals[(b0 > 0) & (weighted > 0) & (left >= np.quantile(left, 1 / 3))]


def table_misfit(signals: np.ndarray, gradients: Gradients, *, is_aligned: bool = False) -> Finding:
    """Return a tensor's squared residuals with the table as given, over those with its rows best reordered.

    With the right table that is 1, or a little more where another order happens to absorb an artefact.
    """
    design, n = gradients.design(), len(gradients)
    if len(signals) < _FEWEST_VOXELS or np.count_nonzero(~gradients.is_b0) - 6 < _FEWEST_SPARE:
        return Finding()
    logs = np.log(np.maximum(signals, _WEAKEST_SIGNAL * np.median(signals)))
    for shell in gradients.shells():  # the gain of a whole volume says nothing of its direction
        logs[:, shell] -= np.median(logs[:, shell] - logs[:, shell].mean(1, keepdims=True), axis=0)
    logs -= logs.mean(1, keepdims=True)
    moments, residual = logs.T @ logs / len(logs), np.eye(n) - design @ np.linalg.pinv(design)

    def misfit(order: np.ndarray) -> float:
        return float((moments * residual[np.ix_(order, order)]).sum()) + 1e-9

    starts = []
    for rows in (np.flatnonzero(~gradients.is_b0), np.arange(n)):
        for other in (np.roll(each, by) for each in (rows, rows[::-1]) for by in range(len(rows))):
            starts.append(np.arange(n))
            starts[-1][rows] = other
    best = min((_by_swaps(moments, residual, start) for start in sorted(starts, key=misfit)[:8]), key=misfit)
    moved = np.flatnonzero((design[best] != design).any(1))
    cause = (
        f"It does not match {name_volumes(moved)}, so FA and the directions are wrong. Were the volumes "
        "sorted anew and the table not, or is it another protocol's? Export both again."
    )
    if not is_aligned:
        cause += " But motion was not estimated, and a large move looks the same: correct for motion first."
    return Finding(misfit(np.arange(n)) / misfit(best), cause)


def _by_swaps(moments: np.ndarray, residual: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Swap the two rows of the table that lower the misfit most, for as long as any do."""

    def differences(matrix: np.ndarray) -> np.ndarray:
        return np.add.outer(np.diag(matrix), np.diag(matrix)) - matrix - matrix.T

    order = order.copy()
    for _ in range(2 * len(order)):
        current = residual[np.ix_(order, order)]
        change = differences(moments) * differences(current) - 2 * differences(moments @ current)
        if change.min() > -1e-9:
            break
        pair = list(np.unravel_index(change.argmin(), change.shape))
        order[pair] = order[pair[::-1]]
    return order


def shell_mismatch(signals: np.ndarray, gradients: Gradients) -> Finding:
    """Return by what share some shell's b must change for the shells to agree on the tissue's diffusivity.

    Apparent diffusivity never rises with b, and falls no faster than kurtosis lets it.
    """
    baseline = gradients.bvals[gradients.is_b0].mean()
    shells = [
        each for each in gradients.shells() if len(each) >= 6 and gradients.bvals[each].min() >= _PAST_FLOW
    ]
    if len(shells) < 2 or len(signals) < _FEWEST_VOXELS:
        return Finding()
    b0, bs = signals[:, gradients.is_b0].mean(1), [gradients.bvals[each].mean() for each in shells]
    left = [max(float(np.median(signals[:, each].mean(1) / b0)), 1e-6) for each in shells]
    rates = -np.log(left) / (np.array(bs) - baseline)
    if rates.min() <= 0:
        return Finding()
    found = []
    for (low, first), (high, second) in pairwise(zip(bs, rates, strict=True)):
        slowest = first * max(1 - (high - low) * first * _MOST_KURTOSIS / 6, low / high)
        found.append((max(second / first - 1, 1 - second / slowest, 0.0), low, high))
    share, low, high = max(found)
    return Finding(
        float(share),
        f"The shells at b={low:.0f} and {high:.0f} disagree. Check their b-values, and that they were "
        "acquired with one gain and echo time.",
    )
