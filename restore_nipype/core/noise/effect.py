"""What another tool's step did to a series: to its signal, its noise and its tensors."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.errors import DataWarning
from restore_nipype.core.fit.measurements import Measurements
from restore_nipype.core.fit.options import FitOptions
from restore_nipype.core.models.tensor.fit import fit_measurements
from restore_nipype.core.noise.sigma import sigma_from_residuals

_SAMPLE = 20_000  # voxels; their noise is then known to well under 1%
_TRACT_PERCENTILE = 95  # of FA; unlike the median, noise hardly inflates it


class Effect(NamedTuple):
    """Ratios of after to before in the brain; None where the series cannot tell.

    Attributes:
        signal: Of the b=0 signal, in the median.
        change: The root mean square change of the values, less that scaling, over the median b=0 signal.
        noise: Of sigma from residuals, less that scaling.
        fa: Of the 95th percentile of FA.
        md: Of the median MD.
    """

    signal: float = 1.0
    change: float = 0.0
    noise: float | None = 1.0
    fa: float | None = 1.0
    md: float | None = 1.0


def measure_effect(before: Measurements, after: np.ndarray, n_threads: int) -> Effect:
    """Compare measurements with the finite (X, Y, Z, V) values that a step made of them."""
    if np.array_equal(before.data, after):
        return Effect()
    inner = ndimage.binary_erosion(before.tissue, border_value=1)  # the rim is partly skull and air
    places = np.argwhere(inner if inner.any() else before.mask)
    sample = tuple(places[:: -(-len(places) // _SAMPLE)].T)
    weights = None if before.weights is None else before.weights[sample]
    old, new = (
        Measurements(data[sample], before.gradients, before.volumes, np.ones(len(sample[0]), bool), weights)
        for data in (before.data, after)
    )
    signal = float(np.median(new.mean_b0[old.tissue] / old.mean_b0[old.tissue])) if old.tissue.any() else 0.0
    if not signal > 0:
        return Effect(signal, 1.0, None, None, None)
    change = float(np.sqrt(np.mean((new.data / signal - old.data) ** 2, dtype=float))) / old.typical_b0
    pairs = zip(_figures(old, 1, n_threads), _figures(new, signal, n_threads), strict=True)
    return Effect(signal, change, *(now / was if was > 0 else None for was, now in pairs))


def _figures(scan: Measurements, scale: float, n_threads: int) -> tuple[float, float, float]:
    sigma = sigma_from_residuals(scan, None, n_threads)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the real fit will give them
        fit = fit_measurements(scan, FitOptions(method="wls"), sigma, lambda _: sigma, n_threads)
    return (
        float(np.median(sigma)) / scale,
        float(np.percentile(fit.fa, _TRACT_PERCENTILE)),
        float(np.median(fit.md)),
    )
