"""How a voxel's residuals shrink as its worst measurements are dropped; the noise estimate's raw material."""

import numpy as np

from restore_nipype.core.fit.harmonic_fit import LOW_FIRST
from restore_nipype.core.fit.loading import load_block
from restore_nipype.core.fit.solver import fit_linear, fit_nonlinear
from restore_nipype.core.fit.state import KEPT, MEASURED, PRECISION, PREDICTED, SIGNAL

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
        residuals = (values[:, SIGNAL] - values[:, PREDICTED]) * scales
        worst = np.maximum(residuals, -LOW_FIRST * residuals).argmax(1)[chosen]
        squares[chosen, dropped] = (np.einsum("vi,vi->v", residuals, residuals) * state.unit**2)[chosen]
        values[chosen, KEPT, worst] = scales[chosen, worst] = 0
