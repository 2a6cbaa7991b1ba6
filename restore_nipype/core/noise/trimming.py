"""How a voxel's residuals shrink as its worst measurements are dropped; the noise estimate's raw material."""

import numpy as np

from restore_nipype.core.fit.harmonic_fit import LOW_FIRST
from restore_nipype.core.fit.loading import load_block
from restore_nipype.core.fit.solver import fit_linear, fit_nonlinear
from restore_nipype.core.fit.state import KEPT, MEASURED, PRECISION, PREDICTED, SIGNAL
from restore_nipype.core.parallel import kernel

_TOLERANCE = 0.1  # the next step would gain about a hundredth of this


def trim_tensor(
    record: np.ndarray, signals: np.ndarray, weights: np.ndarray, squares: np.ndarray, freedom: np.ndarray
) -> None:
    """Set ``squares[v, k]`` to the sum of squared weighted residuals with the worst k points dropped.

    ``freedom[v]`` becomes the degrees of freedom with none dropped. Only weighted volumes count.
    """
    state, chosen = load_block(record, signals, weights, np.zeros_like(signals))
    chosen, values = chosen[fit_linear(record, state, chosen, True)], state.values
    counted = values[:, MEASURED] * record["is_weighted"][0, : signals.shape[1]]
    freedom[chosen] = counted[chosen].sum(1) - 6
    scales = counted * np.sqrt(values[:, PRECISION])
    for dropped in range(squares.shape[1]):
        chosen = chosen[dropped < (freedom[chosen] + 2) // 2]
        fit_nonlinear(record, state, chosen, _TOLERANCE)
        squares[chosen, dropped] = _drop_worst(values, scales, chosen) * state.unit[chosen] ** 2


@kernel
def _drop_worst(values: np.ndarray, scales: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Leave out each chosen voxel's worst point, and return the sums of squares from before."""
    squares = np.zeros(len(chosen))
    for n, v in enumerate(chosen):
        worst, largest, total = 0, -1.0, 0.0
        for i in range(scales.shape[1]):
            residual = (values[v, SIGNAL, i] - values[v, PREDICTED, i]) * scales[v, i]
            size, total = max(residual, -LOW_FIRST * residual), total + residual * residual
            worst, largest = i if size > largest else worst, max(size, largest)
        values[v, KEPT, worst] = scales[v, worst] = 0
        squares[n] = total
    return squares
