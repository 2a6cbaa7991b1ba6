"""The node that measures a scan, on the skeleton and in the regions, with one fit for both."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, SimpleInterface, TraitedSpec

from restore_nipype.core.population.skeleton import on_skeleton
from restore_nipype.interfaces.framework.base import Facts, InputFile, StageOutputs
from restore_nipype.interfaces.framework.measured import AveragedInputs, MeasuringStage
from restore_nipype.interfaces.region_table import RegionInputs, RegionTable
from restore_nipype.io.reading.images import read_image
from restore_nipype.io.results.itk import read_itk_places
from restore_nipype.io.results.records import StageRecord
from restore_nipype.io.results.skeleton import write_skeleton_values
from restore_nipype.io.tables import write_table


class _SkeletonInputs(AveragedInputs):
    in_skeleton = InputFile(desc="the template's")
    in_white_matter = InputFile(desc="the template's")
    in_transform = InputFile(desc="RegisterToTemplate's transform_file")


class _SkeletonOutputs(StageOutputs):
    unbiased_fa_file = File(exists=True, desc="on the scan's grid")
    values_file = File(exists=True, desc="each map on the skeleton")
    means_file = File(exists=True, desc="the scan's row of group_skeleton.tsv")


class MeasureSkeleton(MeasuringStage):
    input_spec = _SkeletonInputs
    output_spec = _SkeletonOutputs
    _algorithm_version = 2

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        return (
            "The bias that noise gives FA was taken out of each voxel. " * record.facts["is_unbiased"]
            + "Each scan's value on the skeleton was a weighted mean of the white matter around it."
        )

    def _execute(self, folder: Path) -> Facts:
        (scan, grid), given = self._scan(), self.inputs
        skeleton, white = (read_image(path)[0] > 0 for path in (given.in_skeleton, given.in_white_matter))
        found = on_skeleton(
            scan, skeleton, white, read_itk_places(given.in_transform, white, given.in_tensor)
        )
        self._write(folder, "unbiased_fa", scan.images["fa"].astype(np.float32), grid)
        write_skeleton_values(self._new_output(folder, "values", ".npz"), found.voxels)
        row: dict[str, Any] = {"fitted_share": [round(found.fitted_share, 4)], "psmd": [found.psmd]}
        for key, means in found.whole.items():
            row |= means.columns(key)
        write_table(self._new_output(folder, "means", ".tsv"), row)
        return {"is_unbiased": scan.unbiased is not None}


class _Inputs(_SkeletonInputs, RegionInputs):
    in_labels = InputFile(desc="on the scan's grid")


class _Outputs(TraitedSpec):
    unbiased_fa_file = File(exists=True)
    values_file = File(exists=True)
    means_file = File(exists=True)
    skeleton_record_file = File(exists=True)
    table_file = File(exists=True)
    regions_record_file = File(exists=True)


class MeasureScan(SimpleInterface):
    """Run `MeasureSkeleton` if there is a skeleton, and `RegionTable` if there are labels."""

    input_spec = _Inputs
    output_spec = _Outputs

    def __init__(self) -> None:
        super().__init__(
            algorithm_version=100 * MeasureSkeleton._algorithm_version + RegionTable._algorithm_version
        )

    def _run_interface(self, runtime: Any) -> Any:
        given, scan = self.inputs.get_traitsfree(), None
        del given["algorithm_version"]
        for name, needed, kind in (
            ("skeleton", "in_skeleton", MeasureSkeleton),
            ("regions", "in_labels", RegionTable),
        ):
            if needed in given:
                stage = kind(**{key: given[key] for key in given.keys() & kind.input_spec.__base_traits__})
                stage.scan, stage.node_deletes_outputs = scan, False
                outputs, scan = stage.run().outputs.get_traitsfree(), stage.scan
                self._results |= {f"{name}_record_file": outputs.pop("record_file"), **outputs}
        return runtime
