"""Fitting the diffusion and kurtosis tensors to every voxel of an array."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.core.fit import diagnosis
from restore_nipype.core.fit.bounds import hold_within
from restore_nipype.core.fit.estimators import RESULTS, fit_block
from restore_nipype.core.fit.image import VoxelFits, fit_image
from restore_nipype.core.fit.measurements import Measurements, is_denoised
from restore_nipype.core.fit.options import MEANINGS, THRESHOLD, FitOptions, Status
from restore_nipype.core.fit.voxel import VoxelRecords
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.models.kurtosis.metrics import (
    SCALARS,
    products,
    quadrature,
    scalar_maps,
)
from restore_nipype.core.models.kurtosis.result import WIDEST_SD, KurtosisMaps
from restore_nipype.core.models.kurtosis.scheme import MAX_B, D, V, design, fitted_volumes, inner_b, quartics
from restore_nipype.core.models.tensor.fit import FASTEST

METHODS = ("restore", "nlls", "wls")
FLAGS = {flag: MEANINGS[flag] for flag in Status if flag != Status.POOR_FIT} | {
    Status.FALLBACK: "Fallback: the measurements left could not determine the model, so others were used too",
    Status.NEGATIVE_EIGENVALUE: "Held within bounds: the free fit had a value that tissue cannot have",
}
_LEAST_DECAY = 0.05  # the highest b times the lowest diffusivity; less is no attenuation that one could see
_HIGHEST_KURTOSIS = 10.0  # across the densest tracts it is about 3
_USUAL_DIFFUSIVITY, _USUAL_SNR = 1e-3, 30.0  # mm²/s
_RINGING = 0.1  # of the b=0 signal: 9% of the step to fluid, which is at least twice as bright as tissue
_SHAPES: dict[str, tuple[int, ...]] = {name + ending: () for name in SCALARS for ending in ("", "_sd")}
_SHAPES |= {"tensor": (6,), "kurtosis": (15,), "_by_baseline": (len(SCALARS),)}
# Each scalar's shares of denoising's three factors: of the trace, the anisotropy's size, and its shape.
# Like that shape, the signal's curvature with b changes little within a patch, so it is filtered as much.
_FACTORS = np.array([[0, 0, 1], *[[0, 0.5, 0.5]] * 3, [0, 1, 0], [1, 0, 0]])


@dataclass(frozen=True)
class KurtosisOptions:
    """See ``fit_kurtosis``."""

    method: str = "restore"
    threshold: float = THRESHOLD
    max_b: float = MAX_B
    rician: bool = True
    constrained: bool = True

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"There is no method {self.method!r} for kurtosis. Choose {', '.join(METHODS)}.")
        if isinstance(self.max_b, str):
            raise InputError(f"max_b is {self.max_b!r}. Give a b-value, or 0 to fit all shells.")
        if not isinstance(self.constrained, bool | np.bool_):
            raise InputError(f"constrained is {self.constrained!r}. Give True or False.")
        self.of_loop()

    def of_loop(self) -> FitOptions:
        return FitOptions(self.method, threshold=self.threshold, max_b=self.max_b, rician=self.rician)

    def for_refit(self, highest_b: float) -> "KurtosisOptions":
        return replace(self, method=self.of_loop().for_refit(highest_b).method)


def fit_measurements(
    scan: Measurements,
    options: KurtosisOptions,
    sigma: np.ndarray | None,
    estimate_sigma: Callable[[Measurements], np.ndarray],
    n_threads: int,
    single: bool = False,
    error_scale: np.ndarray | None = None,
) -> KurtosisMaps:
    """As the tensor's `fit_measurements`, for shells that support the model."""
    if is_denoised(error_scale):
        options = replace(options, rician=False)
    scan = scan.of_volumes(fitted_volumes(scan.gradients, options.max_b))
    estimate = partial(estimate_sigma, scan)
    noise = estimate() if sigma is None else sigma
    maps, counts = fit_image(scan, _VoxelFitter(scan, options), _SHAPES, noise, error_scale, n_threads)
    if options.method == "restore":
        diagnosis.warn_if_unchecked(scan, noise)
        diagnosis.warn_if_rejection_is_common(
            scan, counts, noise, None if sigma is None else estimate, allows_for_high_b=True
        )
    maps["sigma"] = noise
    kept = {name: values[0] if single else values for name, values in maps.items() if name != "nmsr"}
    return KurtosisMaps(**kept, fitted_volumes=scan.volumes)


def tissue_bounds(gradients: Gradients) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and lowest values of the parameters' bounds.

    Along each of 97 directions, diffusivity is positive, kurtosis is not negative, and the highest shell is
    no brighter than the one below. The usual bound, a signal that still falls at the highest b, does not hold
    of this parabola where diffusion is fast: it would lower a baby's AK by 0.02 even without noise.
    """
    b_unit, (directions, _) = gradients.bvals.max(), quadrature(23)
    d, v = products(directions, directions), quartics(directions)
    falling = -(1 + inner_b(gradients) / b_unit) / 6 * v
    rows = np.block([[d, 0 * v], [0 * d, v], [d, falling], [-np.eye(6)[[0, 3, 5]], np.zeros((3, 15))]])
    lows = np.r_[np.repeat([_LEAST_DECAY, 0, 0], len(d)), np.full(3, -FASTEST * b_unit)]
    return np.c_[rows, np.zeros(len(rows))], lows


class _VoxelFitter:
    def __init__(self, scan: Measurements, options: KurtosisOptions) -> None:
        gradients, rows = scan.gradients, design(scan.gradients)
        self._records = VoxelRecords(rows, gradients, options.of_loop(), scan.typical_b0)
        self._bounds = tissue_bounds(gradients) if options.constrained else None
        self._is_b0 = gradients.is_b0
        usual = rows * np.exp(-_USUAL_DIFFUSIVITY * gradients.bvals)[:, None]
        self._usual_covariance = np.linalg.inv(usual.T @ usual) / _USUAL_SNR**2  # where sigma is unknown

    def _with_ringing(self, covariances: np.ndarray) -> np.ndarray:
        """Return the covariances by which a fit is moved within the bounds.

        Beside fluid, ringing darkens b=0 by far more than noise, and that reads as negative kurtosis. A
        baseline that was trusted would leave the kurtosis at zero there: a black voxel.
        """
        known = covariances[:, -1:, -1:] > 0
        covariances = covariances if known.all() else np.where(known, covariances, self._usual_covariance)
        moves = _RINGING * covariances[:, -1] / covariances[:, -1, -1:]
        return covariances + np.einsum("vi,vj->vij", moves, moves)

    def __call__(
        self, signals: np.ndarray, weights: np.ndarray, sigmas: np.ndarray, error_scale: np.ndarray | None
    ) -> VoxelFits:
        results, outliers, covariances = fit_block(self._records.record(), signals, weights, sigmas, 22)
        found = dict(zip(RESULTS, results[:, 21:].T, strict=True))
        is_fitted, b_unit = found["s0"] > 0, self._records.b_unit
        params = np.c_[results[:, :21], np.zeros(len(results))]  # the last is the change in ln S0
        is_sound = is_fitted.copy()
        if self._bounds:
            steps = hold_within(params, self._with_ringing(covariances), *self._bounds)
            found["status"] += (steps != 0) * is_fitted * int(Status.NEGATIVE_EIGENVALUE)
            found["s0"] *= np.exp(np.clip(params[:, -1], -1, 1))
            is_sound &= steps >= 0
        mean = params[:, [0, 3, 5]].mean(1)
        is_sound &= (mean > _LEAST_DECAY / 2) & (mean <= 1.001 * FASTEST * b_unit)
        params[~is_sound] = np.r_[1, 0, 0, 1, 0, 1, np.zeros(16)]  # anything that has maps

        values, slopes = scalar_maps(params[:, :21], covariances[:, D, D])
        found |= {"tensor": params[:, D] / b_unit, "kurtosis": params[:, V] / values[:, -1:] ** 2}
        values[:, -1] /= b_unit
        slopes[:, -1] /= b_unit
        # How far the parameters follow the b=0 signal, by its share of the information on ln S0.
        precision = (weights * ~outliers / np.where(sigmas > 0, sigmas, np.inf) ** 2)[:, self._is_b0].sum(1)
        followed = covariances[:, :21, -1] * (precision * found["s0"] ** 2)[:, None]
        found["_by_baseline"] = np.einsum("vmk,vk->vm", slopes, followed)
        variances = np.abs(np.einsum("vmk,vmk->vm", slopes @ covariances[:, :21, :21], slopes))
        if error_scale is not None:
            variances *= error_scale @ _FACTORS.T if error_scale.ndim > 1 else error_scale[:, None]
            # The scale takes back the weights' gain from interpolation, for the neighbours that it mixed in.
            # Their kurtosis differs far less than their signal: with it, MK's 95% bars held 97 to 99%.
            gain = weights.sum(1) / np.maximum(np.count_nonzero(weights, axis=1), 1)
            variances[:, :3] /= np.maximum(gain, 1)[:, None]
        if self._bounds:  # they hold along some directions only, and hardly limit K where D is tiny
            np.clip(values[:, :3], 0, _HIGHEST_KURTOSIS, out=values[:, :3])
        for name, value, sd in zip(SCALARS, values.T, np.sqrt(variances).T, strict=True):
            found |= {name: value, f"{name}_sd": np.fmin(sd, WIDEST_SD[name])}

        for rows in (*found.values(), outliers):
            rows[~is_sound] = 0
        found["status"] += ~is_sound * int(Status.NOT_FITTED) + (is_fitted & ~is_sound) * int(Status.RUNAWAY)
        return VoxelFits(found, outliers, covariances)
