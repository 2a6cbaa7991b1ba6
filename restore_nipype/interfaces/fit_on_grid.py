"""The branch that writes the series and its maps on a second grid: the anatomy's, or of other voxels."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits

from restore_nipype.core.errors import DataWarning, warn
from restore_nipype.core.fit.measurements import Measurements
from restore_nipype.core.fitting import EMPTY, Noise
from restore_nipype.core.motion.carrying import Carrier, Volumes
from restore_nipype.core.motion.other_grid import GridResampler
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.transform import Affine
from restore_nipype.interfaces.export_metrics import write_exports
from restore_nipype.interfaces.framework.base import Facts, InputFile, StageOutputs
from restore_nipype.interfaces.framework.memory import VOLUMES_OF_MODEL, check_grid_memory
from restore_nipype.interfaces.framework.motion import MotionStage
from restore_nipype.interfaces.model_fits import refits
from restore_nipype.interfaces.resample_dwi import ResampleInputs
from restore_nipype.io.reading.images import read_mask, read_on_grid
from restore_nipype.io.reading.manifest import NEEDED_PARTS, add_parts
from restore_nipype.io.reading.nifti import open_image
from restore_nipype.io.reading.series import PARTS, Series, read_series, write_series
from restore_nipype.io.results.facts import AnatomicalFacts, ModelFacts, all_facts, find_facts
from restore_nipype.io.results.motion_tables import read_findings
from restore_nipype.io.results.other_grid import other_grid, read_anatomical_transform
from restore_nipype.io.results.products import ON_OTHER_GRID
from restore_nipype.io.results.records import StageRecord, read_record

_NOT_REGISTERED = (
    "The anatomical image could not be registered, so nothing was written on its grid. The outputs on the "
    "scan's own grid are complete."
)


class _Inputs(ResampleInputs):
    """Those of `ResampleInputs` are as ResampleDWI had them. The further files are on the scan's own grid."""

    in_fitted = InputFile(mandatory=True, desc="the series that the maps were fitted to")
    in_fitted_bval = InputFile(mandatory=True)
    in_fitted_bvec = InputFile(mandatory=True)
    in_fitted_mask = InputFile(mandatory=True)
    in_fitted_weights = InputFile()
    in_fitted_error_scale = InputFile()
    in_fitted_outliers = InputFile(mandatory=True)
    in_resampled = InputFile(desc="what ResampleDWI wrote; unless that was fitted, the branch starts later")
    in_sigma = InputFile(mandatory=True)
    in_status = InputFile(mandatory=True)
    in_orp = InputFile(mandatory=True)
    in_anatomical = InputFile()
    in_anatomical_transform = InputFile()
    in_records = InputMultiObject(InputFile(), mandatory=True)
    grid = traits.Enum(
        "acquired",
        "anatomical",
        usedefault=True,
        desc="anatomical: also write the series and maps along the anatomical image's axes, as space-T2w or "
        "space-T1w",
    )
    voxel_size = traits.Range(
        low=0.0,
        high=100.0,
        value=0.0,
        usedefault=True,
        desc="of that second grid, in mm; with the acquired grid, it adds space-dwi; 0: as acquired",
    )


class _Outputs(StageOutputs):
    pass


for _field in ON_OTHER_GRID:
    _Outputs.add_class_trait(f"grid_{_field}", File(exists=True))


class FitOnGrid(MotionStage):
    """Resample onto another grid and fit there, rejecting nothing anew.

    Noise and outliers were judged on the scan's own grid, where voxels are independent measurements. They are
    carried over, so finer voxels have no smaller error bars.
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 4

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        if "grid_space" not in record.facts:
            return ""
        sizes = " x ".join(f"{size:.3g}" for size in record.facts["voxel_sizes"])
        axes = " along the anatomical image's axes" if record.settings["grid"] == "anatomical" else ""
        source = "acquired voxels were" if record.facts["from_acquired"] else "series that was fitted was"
        return (
            f"The {source} also resampled onto a grid of {sizes} mm{axes}, where tensors were fitted with "
            "the noise level and the outliers that had been found at the acquired resolution."
        )

    def series_shape(self) -> tuple[int, ...]:
        """Return the shape of the series that it will make, for the scheduler's estimate of memory."""
        with warnings.catch_warnings(action="ignore"), open_image(self.inputs.in_fitted) as image:
            return (*self._grid(image.grid).shape, image.shape[3] + self._volumes_of_models())

    def _volumes_of_models(self) -> int:
        fits = all_facts(ModelFacts, [read_record(path) for path in self.inputs.in_records])
        return VOLUMES_OF_MODEL * len({fit.fitted_model for fit in fits} - {"tensor"})

    def _grid(self, scan: Grid) -> Grid:
        anatomical = self.inputs.in_anatomical if self.inputs.grid == "anatomical" else None
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # given when it was registered
            return other_grid(scan, anatomical, self.inputs.voxel_size)

    def _execute(self, folder: Path) -> Facts:
        inputs, records = self.inputs, [read_record(path) for path in self.inputs.in_records]
        parts = {name: Path(file) for name in PARTS if (file := self._optional(f"in_fitted_{name}"))}
        fitted = read_series(inputs.in_fitted, inputs.in_fitted_bval, inputs.in_fitted_bvec, parts=parts)
        own, grid, space = fitted.grid, self._grid(fitted.grid), fitted.grid.space
        check_grid_memory(fitted.path, grid, len(fitted.gradients) + self._volumes_of_models())
        to_scan = Affine.between(grid, own)
        if inputs.grid == "anatomical":
            anatomy, path = find_facts(AnatomicalFacts, records), self._optional("in_anatomical_transform")
            if not (anatomy and path):
                warn(_NOT_REGISTERED, "input")
                return {}
            space, to_scan = anatomy.contrast, read_anatomical_transform(path, grid, own)

        carrier, rejected = Carrier(own, grid, to_scan), fitted.outliers()
        assert rejected is not None
        mask = carrier.mask(read_mask(inputs.in_fitted_mask, own))
        if from_acquired := self._optional("in_resampled") == inputs.in_fitted:
            volumes = self._of_acquired(mask, to_scan.matrix @ grid.affine)
            before = self._optional("in_error_scale")
            fitted = replace(fitted, parts={"error_scale": Path(before)} if before else {})
        else:
            volumes = carrier.volumes_of(fitted.data, fitted.weights())
        data, weights, outliers = carrier.series(volumes, rejected, inputs.num_threads)
        scale = carrier.error_scale(fitted.error_scale(), weights if from_acquired else None)
        gradients = fitted.gradients.with_bvecs(carrier.bvecs(fitted.gradients.bvecs))
        sigma, status, orp = (
            carrier.nearest(read_on_grid(path, own))
            for path in (inputs.in_sigma, inputs.in_status, inputs.in_orp)
        )
        images = {"mask": mask, "weights": weights, "outliers": outliers, "error_scale": scale}
        images |= {"sigma": sigma * mask, "orp": orp * mask}
        is_fitted = mask & (status.astype(np.uint16) & EMPTY == 0)
        scan = Measurements(data, gradients, np.arange(len(gradients)), is_fitted, weights)
        spacing = carrier.spacing(fitted.to_acquired().target)
        noise = Noise(images["sigma"], scale, grid.voxel_sizes, spacing, grid.affine)
        for model, found in refits(records, scan, noise, {"status": status}, inputs.num_threads):
            images |= found | model.derived_images(found[model.prefix + model.estimates[0].name])
        series = replace(fitted, data=data, grid=grid, gradients=gradients, parts={})
        self._write_all(folder, series, images, records)
        sizes = grid.voxel_sizes.round(4).tolist()
        return {"grid_space": space, "from_acquired": from_acquired, "voxel_sizes": sizes}

    def _write_all(
        self, folder: Path, series: Series, images: dict[str, np.ndarray], records: list[StageRecord]
    ) -> None:
        for name, path in zip(("dwi", "bval", "bvec"), write_series(folder, series), strict=True):
            self._output(f"grid_{name}_file", path)
        for name, image in images.items():
            if f"{name}_file" in ON_OTHER_GRID:
                self._write(folder, f"grid_{name}", image, series.grid)
        needed = {name: self._results[f"grid_{name}_file"] for name in NEEDED_PARTS}
        add_parts(Path(self._results["grid_dwi_file"]), needed)
        write_exports(
            lambda name, extension: self._new_output(folder, f"grid_{name}", extension),
            images,
            series.grid,
            [tool for record in records for tool in record.settings.get("tensor_formats", ())],
            (series.gradients.bvals, series.gradients.bvecs),
        )

    def _of_acquired(self, mask: np.ndarray, to_world: np.ndarray) -> Volumes:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # ResampleDWI has given them
            work = self._read_motion_data()
        scan, path = work.scan, self._optional("in_slices")
        return GridResampler(
            scan,
            work.acquisition,
            mask,
            np.linalg.inv(scan.to_world(work.to_acquired.target).matrix) @ to_world,
            self._outliers(work),
            read_findings(path, scan.data.shape[:2], scan.layout)[0].weights
            if path
            else np.ones(scan.data.shape[:2]),
            cubic=self.inputs.interpolation == "cubic",
            n_threads=self.inputs.num_threads,
        )
