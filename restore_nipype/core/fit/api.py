"""Fitting the tensor to every voxel of an array."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from restore_nipype.core.errors import InputError, warn
from restore_nipype.core.fit import diagnosis
from restore_nipype.core.fit.arrays import (
    Block,
    Measurements,
    check_measurements,
    check_sigma,
    check_threads,
    warn_of_missing,
)
from restore_nipype.core.fit.estimators import RESULTS, fit_block
from restore_nipype.core.fit.metrics import remove_negative_eigenvalues
from restore_nipype.core.fit.options import (
    B0_KAPPA,
    MAX_CONDITION_RATIO,
    MIN_BALANCE,
    REJECTING_METHODS,
    THRESHOLD,
    FitOptions,
    Status,
)
from restore_nipype.core.fit.result import TensorFit
from restore_nipype.core.fit.voxel import Workbench
from restore_nipype.core.gradients import Gradients, check_scheme
from restore_nipype.core.noise import NO_RESIDUALS, sigma_from_residuals
from restore_nipype.core.parallel import thread_map

_B_JITTER = 1.05  # max_b=1000 means the shell, with its 1005
_LARGEST = float(np.finfo(np.float32).max)


def fit_tensor(
    data: ArrayLike,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    method: str = "restore",
    sigma: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    n_threads: int | None = None,
    *,
    weights: ArrayLike | None = None,
    max_b: float = 0.0,
    threshold: float = THRESHOLD,
    scale: str = "sigma",
    b0_kappa: float = B0_KAPPA,
    max_condition_ratio: float = MAX_CONDITION_RATIO,
    min_balance: float = MIN_BALANCE,
    max_chi2: float = 0.0,
) -> TensorFit:
    """Fit the diffusion tensor in each voxel, by default with RESTORE (Chang, Jones and Pierpaoli, 2005).

    Args:
        data: Signals (..., n) of any real type. NaN and infinite values are left out.
        bvals: b-values (n,) in s/mm².
        bvecs: Directions (n, 3). Tensors and vectors come back in their frame.
        method: ``ols``, ``wls``, ``nlls``, ``gmm``, ``restore`` or ``irestore``.
        sigma: The noise's standard deviation: a number, a map (...) or an array like ``data``. By default
            it is estimated from residuals, as a smooth map if ``data`` has two or three axes of space.
        mask: The voxels (...) to fit; by default all.
        n_threads: By default all cores. The results do not depend on it.
        weights: Like ``data``. A measurement's variance is sigma² / weight. Weight 0 marks a stand-in,
            which is used only where the measurements cannot determine a tensor.
        max_b: Leave out shells above this b-value; 0 fits all.
        threshold: A residual beyond this many sigmas marks an outlier.
        scale: C in the robust weight 1 / (r² + C²): ``sigma``, or ``mad`` for 1.4826 MAD of the residuals.
        b0_kappa: Where b=0 is brighter than the brain's median, its threshold grows by their ratio times
            this; 0 turns that off.
        max_condition_ratio: Outliers are moved back until the directions' condition number is within this
            factor of the full scheme's; 0 turns that off.
        min_balance: They are also moved back until the sum of the kept directions' absolute cosines with each
            of six classic directions reaches this; 0 turns that off.
        max_chi2: Empty the voxels whose reduced chi-square is above this; 0 keeps all.

    Returns:
        The tensors, with ``fa``, ``md``, ``evals``, ``s0``, ``outliers`` and the other maps as attributes.

    Raises:
        InputError: If an argument cannot be used. Trouble in a voxel only sets a flag in ``status``.

    Example::

        fit = fit_tensor(data, bvals, bvecs, mask=mask)
        fit.fa, fit.outliers.mean()
    """
    options = FitOptions(
        method, scale, threshold, b0_kappa, max_condition_ratio, min_balance, max_b, max_chi2
    )
    n_threads = check_threads(n_threads)
    scan = check_measurements(data, bvals, bvecs, mask, weights)
    shape = np.shape(data)
    noise = None if sigma is None else check_sigma(sigma, shape)
    return fit_measurements(scan, options, noise, None, n_threads, single=len(shape) == 1)


def fitted_volumes(gradients: Gradients, max_b: float) -> np.ndarray:
    """Return which volumes ``max_b`` leaves in the fit; refuse it if they cannot determine a tensor."""
    chosen = gradients.bvals <= (max_b * _B_JITTER or np.inf)
    try:
        check_scheme(gradients[chosen])
    except InputError:
        shells = ", ".join(f"{gradients.bvals[shell].mean():.0f}" for shell in gradients.shells())
        raise InputError(
            f"max_b={max_b:g} leaves fewer than six independent directions: the shells are at b={shells}. "
            "Raise it, or set it to 0 to fit them all."
        ) from None
    return chosen


def fit_measurements(
    scan: Measurements,
    options: FitOptions,
    sigma: np.ndarray | None,
    voxel_sizes: np.ndarray | None,
    n_threads: int,
    single: bool = False,
) -> TensorFit:
    """Fit checked measurements. ``single`` takes the one axis of space off the results."""
    scan = scan.of_volumes(fitted_volumes(scan.gradients, options.max_b))
    diagnosis.warn_if_stretched(scan.gradients)
    estimate = partial(sigma_from_residuals, scan, voxel_sizes, n_threads)
    noise = estimate() if sigma is None else sigma
    maps, counts = _fit_voxels(scan, options, noise, n_threads)
    n_directions = np.count_nonzero(~scan.gradients.is_b0)
    if options.method in REJECTING_METHODS:
        if n_directions == 6:
            warn(NO_RESIDUALS)
        else:
            diagnosis.warn_if_unchecked(scan, noise)
        diagnosis.warn_if_rejection_is_common(scan, counts, noise, None if sigma is None else estimate)
    maps["sigma"] = noise
    return TensorFit(
        {name: values[0] for name, values in maps.items()} if single else maps, int(n_directions)
    )


def _fit_voxels(
    scan: Measurements, options: FitOptions, sigma: np.ndarray, n_threads: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the maps, and the number of outliers in tissue for each volume."""
    bench = Workbench(scan.gradients, options, scan.typical_b0)
    maps = {name: scan.zeros(np.float32) for name in ("s0", "chi2", "nmsr")}
    maps |= {"kept": scan.zeros(np.uint16), "status": scan.zeros(np.uint8) + np.uint8(Status.NOT_FITTED)}
    maps |= {"tensor": scan.zeros(np.float32, 6), "outliers": scan.zeros(bool, scan.data.shape[-1])}

    def fit(block: Block) -> tuple[np.ndarray, int]:
        signals = scan.take(scan.data, block)
        results, outliers = np.zeros((len(signals), 6 + len(RESULTS))), np.zeros(signals.shape, bool)
        weights, sigmas = scan.take(scan.weights, block), scan.take(sigma, block)
        fit_block(bench.record(), signals, weights, sigmas, results, outliers)
        for name, values in _finish(results, bench.b_unit, options.max_chi2).items():
            maps[name][block] = values
        voxels, volumes = np.divmod(np.flatnonzero(outliers), len(scan.volumes))
        maps["outliers"][(*(axis[voxels] for axis in block), scan.volumes[volumes])] = True
        counts = np.bincount(volumes[scan.tissue[block][voxels]], minlength=len(scan.volumes))
        finite = np.isfinite(signals)
        return counts, 0 if finite.all() else int(np.count_nonzero(~finite.all(axis=1)))

    counts, missing = zip(*thread_map(fit, scan.blocks(scan.mask), n_threads), strict=True)
    warn_of_missing(sum(missing))
    return maps, np.sum(counts, axis=0)


def _finish(results: np.ndarray, b_unit: float, max_chi2: float) -> dict[str, np.ndarray]:
    """Return the kernel's columns by name and in their units; see to negative eigenvalues and poor fits."""
    maps = dict(zip(RESULTS, np.fmin(results[:, 6:].T, _LARGEST), strict=True))
    tensor = maps["tensor"] = results[:, :6] / b_unit
    maps["status"] += remove_negative_eigenvalues(tensor) * int(Status.NEGATIVE_EIGENVALUE)
    if max_chi2:
        poor = maps["chi2"] > max_chi2
        tensor[poor] = maps["s0"][poor] = 0
        maps["status"] += poor * int(Status.POOR_FIT)
    return maps
