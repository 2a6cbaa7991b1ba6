"""What a tensor fit gives back."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from restore_nipype.core.errors import InputError
from restore_nipype.core.gradients import B0_LIMIT, Gradients
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.models.tensor.uncertainty import ERROR_BARS, baseline_slopes


class TensorFit(TensorMaps):
    """The maps of a fit. Each has the data's shape less its last axis, and is zero where nothing was fitted.

    Attributes:
        tensor: (..., 6) xx, xy, xz, yy, yz, zz in mm²/s, in the frame of the b-vectors.
        s0: The fitted signal at b=0.
        outliers: Like the data; true for each measurement that was rejected.
        sigma: The noise that was given or estimated; 0 where it is unknown.
        chi2: Reduced chi-square of the measurements kept; near 1 where noise explains the residuals.
        nmsr: Normalised mean square residual of the weighted measurements kept.
        kept: The number of diffusion-weighted measurements in the final fit.
        status: The sum of the flags that say what happened in each voxel.
        fa_sd: The standard deviation that noise gives FA. Like the next four, it is 0 where sigma is unknown.
        md_sd: That of MD, in mm²/s.
        ad_sd: That of AD, in mm²/s.
        rd_sd: That of RD, in mm²/s.
        cone: The angle from ``v1``, in degrees, within which the true direction lies 95 times in 100.
        fitted_volumes: (k,), the numbers of the volumes that were fitted.
        homor_shells: Those of each shell whose outliers HOMOR found, in place of the tensor.
    """

    def __init__(
        self,
        maps: dict[str, np.ndarray],
        fitted_volumes: np.ndarray,
        n_directions: int,
        homor_shells: list[np.ndarray],
    ) -> None:
        super().__init__(maps["tensor"])
        self.s0 = maps["s0"]
        self.outliers = maps["outliers"]
        self.sigma = maps["sigma"]
        self.chi2 = maps["chi2"]
        self.nmsr = maps["nmsr"]
        self.kept = maps["kept"]
        self.status = maps["status"]
        self.fa_sd, self.md_sd, self.ad_sd, self.rd_sd, self.cone = (maps[name] for name in ERROR_BARS)
        self.fitted_volumes = fitted_volumes
        self.homor_shells = homor_shells
        self._n_directions = n_directions

    @cached_property
    def orp(self) -> np.ndarray:
        """Outlier rejection probability: outliers in the fitted volumes, over their directions less six."""
        is_whole = len(self.fitted_volumes) == self.outliers.shape[-1]
        outliers = self.outliers if is_whole else self.outliers[..., self.fitted_volumes]
        return rejection_probability(outliers, self._n_directions - 6)

    @property
    def has_error_bars(self) -> np.ndarray:
        """Where the standard deviations are known.

        :meta private:
        """
        return self.md_sd > 0

    def add_baseline_error(self, variance: np.ndarray, gradients: Gradients) -> None:
        """Widen the error bars by a variance of log S0, given for each voxel that has them.

        :meta private:
        """
        known = self.has_error_bars
        md = self.md[known].astype(float)
        of_fa, of_md = baseline_slopes(self.fa[known], md, gradients)
        variance = variance * of_md**2
        for sd in (self.md_sd, self.ad_sd, self.rd_sd):
            sd[known] = np.sqrt(sd[known] ** 2 + variance)
        of_fa = of_fa / np.maximum(np.sqrt(md**2 + variance), 1e-30)
        self.fa_sd[known] = np.minimum(np.sqrt(self.fa_sd[known] ** 2 + of_fa**2 * variance), 0.5)

    def predict(self, bvals: ArrayLike, bvecs: ArrayLike) -> np.ndarray:
        """Return the (..., n) signal for n b-values in s/mm² and (n, 3) b-vectors."""
        values, vectors = np.atleast_1d(np.asarray(bvals, float)), np.atleast_2d(np.asarray(bvecs, float))
        if values.ndim != 1 or vectors.shape != (len(values), 3):
            raise InputError(
                f"The b-values have shape {values.shape} and the b-vectors {vectors.shape}. Give one b-value "
                "and one vector of three numbers for each volume."
            )
        vectors = np.where(
            np.isfinite(vectors).all(axis=1, keepdims=True) | (values[:, None] > B0_LIMIT), vectors, 0
        )
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        products = Gradients(values, vectors / np.where(lengths > 0, lengths, 1)).products()
        signal = self.tensor @ (-values * products.T).astype(np.float32)
        np.exp(signal, out=signal)
        signal *= self.s0[..., None]
        return signal


def rejection_probability(outliers: np.ndarray, freedom: int) -> np.ndarray:
    """Return each voxel's count of (..., n) outliers over the model's degrees of freedom."""
    return outliers.sum(axis=-1, dtype=np.uint16) / np.float32(max(freedom, 1))
