"""The stage that gives a scan's FA without the bias of noise."""

from pathlib import Path

from nipype.interfaces.base import File

from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.population.unbiased import unbiased_fa
from restore_nipype.core.spatial.tensors import has_tensor
from restore_nipype.interfaces.framework.base import Facts, StageOutputs
from restore_nipype.interfaces.framework.measured import MeasuredInputs, MeasuringStage
from restore_nipype.io.reading.tensors import read_tensor
from restore_nipype.io.results.records import StageRecord


class _Outputs(StageOutputs):
    unbiased_fa_file = File(exists=True, desc="FA to compare between scans; a voxel's may be negative")


class UnbiasedFA(MeasuringStage):
    """Take from each voxel's FA what noise adds to it, so that a noisier scan has the same mean.

    Resample the result as a scalar, and never clip it.

    Example::

        UnbiasedFA(in_tensor="tensor.nii", in_file="dwi.nii").run().outputs.unbiased_fa_file
    """

    input_spec = MeasuredInputs
    output_spec = _Outputs
    _algorithm_version = 3

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        return "The bias that noise gives FA was taken out of each voxel." * record.facts["is_unbiased"]

    def _execute(self, folder: Path) -> Facts:
        tensor, grid = read_tensor(self.inputs.in_tensor)
        series = self._measured(grid, fitted := has_tensor(tensor))
        fa = unbiased_fa(series, fitted) if series else TensorMaps(tensor).fa
        self._write(folder, "unbiased_fa", fa, grid)
        return {"is_unbiased": series is not None}
