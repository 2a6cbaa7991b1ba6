"""The mean magnitude of a signal in noise, which a fit expects in place of the signal itself.

The Rician mean flattens towards 1.25 sigma as the signal vanishes. A fit to it has no minimum wherever the
values happen to lie below that, as in fluid. So this curve follows the Rician mean from one sigma up, to
0.012 sigma, and below that falls to zero. Pure noise reads as a signal of 0.7 sigma.
"""

from typing import Any

import numpy as np

from restore_nipype.core.parallel import inlined

NO_FLOOR = 1e60
_HIGHEST = 1e12  # squared SNR; it leaves the signal as it is


def _curve(signal: Any, squared_snr: Any) -> tuple[Any, Any]:
    """The magnitude is ``signal (1 + 1/q)``: ``q = 2t - 0.6 + 1.1 / (1 + 1.4 t²)`` at a squared SNR of t."""
    bend = 1 + 1.4 * squared_snr * squared_snr
    inverse = 1 / ((2 * squared_snr - 0.6) * bend + 1.1)
    magnitude = signal + signal * bend * inverse
    flattening = 4 * squared_snr * (bend * bend - 1.1 * 1.4 * squared_snr) * inverse * inverse
    return magnitude, magnitude - signal * flattening


_compiled_curve = inlined(_curve)


def with_floor(signal: np.ndarray, sharpness: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return the expected magnitude, and its derivative by the log of the signal.

    ``sharpness`` is 1 / sigma², or `NO_FLOOR`.
    """
    return _curve(signal, np.minimum(signal * signal * sharpness, _HIGHEST))


@inlined
def add_floor(signal: Any, sharpness: Any) -> tuple[Any, Any]:
    """The same within a kernel, for numbers and lanes."""
    return _compiled_curve(signal, min(signal * signal * sharpness, _HIGHEST))
