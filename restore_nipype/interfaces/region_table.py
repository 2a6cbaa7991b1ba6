"""The stage that measures a scan's regions."""

from pathlib import Path

import nibabel as nib
import numpy as np
from nipype.interfaces.base import File

from restore_nipype.core.errors import InputError
from restore_nipype.core.population.region_checks import checked
from restore_nipype.core.population.regions import COUNTS, region_table
from restore_nipype.core.spatial.grid import SCAN_SPACE, Grid, Image
from restore_nipype.interfaces.framework.base import Facts, InputFile, StageOutputs
from restore_nipype.interfaces.framework.measured import AveragedInputs, MeasuringStage
from restore_nipype.io.files import naming
from restore_nipype.io.reading.atlas import read_labels, region_names
from restore_nipype.io.reading.grid import storage_order
from restore_nipype.io.reading.tensors import read_tensor
from restore_nipype.io.results.itk import as_itk_places, read_itk_field
from restore_nipype.io.results.records import StageRecord
from restore_nipype.io.tables import write_table


class RegionInputs(AveragedInputs):
    in_labels = InputFile(mandatory=True, desc="whole numbers on the tensors' grid; 0 for no region")
    in_names = InputFile(desc="the labels' names: dseg.tsv, CSV, or a list of FreeSurfer's or ITK-SNAP's")
    in_template_labels = InputFile(desc="the labels in a template, to count what the field of view cuts off")
    in_transform = InputFile(desc="for those, RegisterToTemplate's transform_file")
    in_template = InputFile(desc="the template's tensors, which show the regions that should hold tissue")


class _Outputs(StageOutputs):
    table_file = File(
        exists=True, desc="TSV of index, name and the measures of group_regions.tsv, up to why_no_mean"
    )


class RegionTable(MeasuringStage):
    """Average a scan's maps in each region, less the voxels at its edge that hold fluid.

    Given the series, the means are free of the bias of noise, and have standard errors. Those allow for
    errors that a volume's voxels share, and for the labels' placement.

    Example::

        RegionTable(in_labels="dseg.nii", in_tensor="tensor.nii", in_file="dwi.nii").run().outputs.table_file
    """

    input_spec = RegionInputs
    output_spec = _Outputs
    _algorithm_version = 7

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        text = "Regional means were taken without the voxels at a region's edge that held fluid"
        if record.facts["has_errors"]:
            text += (
                ", and without the bias that noise gives FA, AD and RD. Their standard errors came from the "
                "fit's residuals clustered by volume, the uncertainty of the b=0 signal's gain and of the "
                "noise, shifts of the labels, and the blur of resampling"
            )
        return f"{text}."

    def _execute(self, folder: Path) -> Facts:
        grid = read_tensor(self.inputs.in_tensor)[1]
        stored = read_labels(self.inputs.in_labels, SCAN_SPACE)
        with naming(self.inputs.in_labels):
            labels = nib.orientations.apply_orientation(stored.data, storage_order(stored.grid, grid))
        in_view = self._in_view(as_itk_places(grid))
        every = Image(np.union1d(labels, list(in_view)).astype(int), grid)
        names = region_names(every, self.inputs.in_labels, self._optional("in_names"))
        scan = self._scan()[0]
        found = region_table(labels, np.array(list(names)), scan)
        fitted = found["fitted"] / np.maximum(found["voxels"], 1)
        columns = {
            "index": list(names),
            "name": [name or None for name in names.values()],
            "voxels": found["voxels"],
            "volume_ml": found["voxels"] * grid.voxel_sizes.prod() / 1000,
            "fitted_share": (fitted * [in_view.get(index, 1) for index in names]).round(4),
            **{name: column for name, column in found.items() if name not in COUNTS},
        }
        write_table(self._new_output(folder, "table", ".tsv"), checked(columns, found, self._template()))
        return {"has_errors": scan.unbiased is not None}

    def _template(self) -> tuple[np.ndarray, np.ndarray] | None:
        paths = self._optional("in_template_labels"), self._optional("in_template")
        return (read_labels(paths[0], "study").data, read_tensor(paths[1])[0]) if all(paths) else None

    def _in_view(self, grid: Grid) -> dict[int, float]:
        """Return the share of each of the template's regions that lies within the scan's field of view."""
        labels_file, field_file = self._optional("in_template_labels"), self._optional("in_transform")
        if bool(labels_file) != bool(field_file):
            raise InputError("in_template_labels and in_transform go together. Give both or neither.")
        if not labels_file:
            return {}
        labels, field = read_labels(labels_file, "study"), read_itk_field(field_file, "study", grid.space)
        is_seen = grid.contains(grid.indices(field(as_itk_places(labels.grid).points(labels.data > 0))))
        indices, rows = np.unique(labels.data[labels.data > 0], return_inverse=True)
        return dict(zip(indices.tolist(), np.bincount(rows, is_seen) / np.bincount(rows), strict=True))
