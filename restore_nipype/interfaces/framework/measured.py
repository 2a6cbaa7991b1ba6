"""What the stages share that fit a scan's measurements again, to take the bias of noise out of its maps."""

import warnings
from pathlib import Path

import numpy as np
from nipype.interfaces.base import traits

from restore_nipype.core.errors import DataWarning, InputError, warn
from restore_nipype.core.fit.measurements import is_denoised
from restore_nipype.core.fit.options import METHODS, FitOptions
from restore_nipype.core.models.tensor.model import TENSOR
from restore_nipype.core.population.regions import ScanMaps
from restore_nipype.core.population.unbiased import Measured
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.tensors import has_tensor
from restore_nipype.interfaces.framework.base import InputFile, Stage, StageInputs
from restore_nipype.io.reading.tensors import read_tensor
from restore_nipype.io.results.scalar_maps import StoredMaps
from restore_nipype.io.tables import read_table

_MODULATIONS = ("spin_history_change", "receive_change")
_ONLY_DENOISED = (
    "Its series was denoised, and the values from before that were not kept. So FA, AD and RD keep the bias "
    "of noise, and have no standard errors. Run the participant level again on the acquired series."
)


class MeasuredInputs(StageInputs):
    in_tensor = InputFile(mandatory=True, desc="the scan's tensors, as from RestoreFit")
    in_file = InputFile(desc="the series that was fitted; without it, FA keeps the bias of noise")
    in_bval = InputFile(desc="b-values; by default the file beside the series")
    in_bvec = InputFile(desc="b-vectors; by default the file beside the series")
    in_measured = InputFile(desc="if the series was denoised, its values from before")
    in_weights = InputFile(desc="the series' weights")
    in_error_scale = InputFile(desc="its error scale, which tells whether it was denoised")
    in_sigma = InputFile(desc="the fit's sigma; by default it is estimated")
    in_outliers = InputFile(desc="4-D mask of the measurements that the fit rejected")
    in_confounds = InputFile(desc="the table of volumes, which says how much motion changed the signal")
    max_b = traits.Float(desc="the highest b-value that was fitted (s/mm²); by default all were")
    method = traits.Enum(FitOptions.method, METHODS, usedefault=True, desc="that of the fit")
    rician = traits.Bool(True, usedefault=True, desc="expect the noise floor of magnitude images")
    interpolation = traits.Enum("cubic", "linear", usedefault=True, desc="that of the resampling, if any")


class AveragedInputs(MeasuredInputs):
    in_provenance = InputFile(desc="among the scan's results, to measure the maps of its other models too")

    def files(self) -> list[Path]:
        stored = map(StoredMaps, self.given_files("in_provenance"))
        return super().files() + [
            scan.place.path(name) for scan in stored for each in scan.maps.values() for name in each.names
        ]


class MeasuringStage(Stage):
    scan: tuple[ScanMaps, Grid] | None = None  # a stage with the same inputs may hand it on

    def _scan(self) -> tuple[ScanMaps, Grid]:
        if not self.scan:
            tensor, grid = read_tensor(self.inputs.in_tensor)
            others, sds = {}, {}
            if path := self._optional("in_provenance"):
                stored = StoredMaps(path)
                keys = [key for key, each in stored.maps.items() if each.is_measure]
                others = {key: stored.read(key, grid) for key in keys if key not in TENSOR.measures}
                sds = {
                    key: stored.read_sd(key, grid)
                    for key in (*others, "md")
                    if others and stored.maps[key].sd
                }
            self.scan = ScanMaps(tensor, self._measured(grid, has_tensor(tensor)), others, sds), grid
        return self.scan

    def _measured(self, grid: Grid, voxels: np.ndarray) -> Measured | None:
        """Return None if the measurements are not to be had."""
        if not self._optional("in_file"):
            return None
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit has given them
            series = self._read_series(values=self._optional("in_measured"))
        if series.grid.shape != grid.shape or not np.allclose(series.grid.affine, grid.affine, atol=1e-3):
            raise InputError(
                f"{series.path}: it is not on the grid of {self.inputs.in_tensor}. Give the series that "
                "those tensors were fitted to."
            )
        if not self._optional("in_measured") and (
            series.manifest.is_denoised or is_denoised(series.error_scale())
        ):
            warn(_ONLY_DENOISED, "input")
            return None
        weights, sigma = series.weights_without(series.outliers()), series.sigma(voxels)
        # The table beside a stored series has fewer digits than the fit's own.
        fitted = series.gradients.bvals <= 1.001 * (self._optional("max_b") or np.inf)
        kept = slice(None) if fitted.all() else fitted
        table = read_table(path) if (path := self._optional("in_confounds")) else {}
        changes = [np.nan_to_num(table[name]).mean() for name in _MODULATIONS if name in table]
        return Measured(
            series.data[..., kept],
            weights[..., kept],
            series.gradients[kept],
            float(np.linalg.norm(changes)),
            sigma[..., kept] if sigma is not None and sigma.ndim > 3 else sigma,
            FitOptions(method=self.inputs.method, rician=self.inputs.rician),
            self.inputs.interpolation,
        )
