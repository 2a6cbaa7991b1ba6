"""Fitting any model to a corrected series, with error bars that allow for the corrections."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from restore_nipype.core.acquisition.remaining_errors import add_remaining_errors
from restore_nipype.core.cpus import release_free_memory
from restore_nipype.core.errors import DataWarning
from restore_nipype.core.fit.measurements import Measurements
from restore_nipype.core.fit.options import Status
from restore_nipype.core.models.model import Fit, Model
from restore_nipype.core.noise.sigma import sigma_from_residuals

EMPTY = int(Status.NOT_FITTED | Status.POOR_FIT)
_OF_LAST_FIT = int(Status.NEGATIVE_EIGENVALUE | Status.NOT_FITTED | Status.RUNAWAY)


class Noise(NamedTuple):
    """What is known of a series' errors and voxels, beside its weights.

    Attributes:
        sigma: As from ``check_sigma``; None to have it estimated.
        error_scale: (X, Y, Z) or (X, Y, Z, 3) factors for the variances of a fit.
        voxel_sizes: In mm.
        spacing: That of the voxels along each axis, in acquired ones.
        affine: The image's, for a model that is fitted along the scanner's axes.
    """

    sigma: np.ndarray | None
    error_scale: np.ndarray | None
    voxel_sizes: np.ndarray
    spacing: Iterable[float]
    affine: np.ndarray = np.eye(4)


def fit_series(model: Model, options: Any, scan: Measurements, noise: Noise, n_threads: int) -> Any:
    """Return the model's fit to (X, Y, Z, V) measurements."""
    estimate = partial(sigma_from_residuals, voxel_sizes=noise.voxel_sizes, n_threads=n_threads)
    scan = replace(scan, gradients=model.gradients_for(scan.gradients, noise.affine))
    fit: Fit = model.fit(scan, options, noise.sigma, estimate, n_threads, error_scale=noise.error_scale)
    release_free_memory()
    if model.has_error_bars:
        add_remaining_errors(fit, scan, noise.spacing)
    return fit


def refit_series(
    model: Model, options: Any, scan: Measurements, noise: Noise, status: np.ndarray, n_threads: int
) -> dict[str, np.ndarray]:
    """Return the estimates and the status, by their keys, for a series made from one that was fitted.

    The first fit's outliers have no weight in ``scan``, and what its ``status`` calls empty stays so.
    """
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the first fit has given them
        fit = fit_series(model, options, scan, noise, n_threads)
    status = status.astype(np.uint16)
    images, is_empty = model.images(fit, model.estimates), status & EMPTY > 0
    for image in images.values():
        image[is_empty] = 0
    merged = status & ~np.uint16(_OF_LAST_FIT) | fit.status & _OF_LAST_FIT
    return images | {f"{model.prefix}status": np.where(is_empty, status, merged)}
