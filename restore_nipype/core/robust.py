"""What the robust fits have in common."""

from typing import Any

import numpy as np

CAUCHY = 2.4  # standard deviations at which a residual has half weight; 95% efficient for Gaussian noise
MAD_TO_SD = 1.4826  # for Gaussian noise
REWEIGHTINGS = 3  # of iteratively reweighted least squares; the estimator's rounds add more
SAMPLES = 30_000  # values that are enough for a few dozen unknowns
MODEL_ERROR = 0.01  # of the signal: what no number of voxels or volumes averages out
SIGNIFICANT = 20.0  # gain in chi-square that a further effect must bring; noise alone hardly ever does
VAGUE = 10.0  # a prior standard deviation, in voxels or in the log signal, that holds nothing back


def median(values: np.ndarray) -> Any:
    """Return the median of finite values along the first axis. NumPy's own takes up to 15 times as long."""
    ordered, middle = np.array(np.moveaxis(values, 0, -1), order="C"), len(values) // 2
    ordered.partition(middle)
    upper = ordered[..., middle]
    return upper if len(values) % 2 else (ordered[..., :middle].max(-1) + upper) / 2
