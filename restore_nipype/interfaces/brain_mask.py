"""The stage that finds the brain."""

from dataclasses import asdict
from pathlib import Path

from nipype.interfaces.base import File

from restore_nipype.core.masking.brain import brain_mask, mean_images
from restore_nipype.interfaces.framework.base import Facts, InputFile, SeriesInputs, Stage, StageOutputs
from restore_nipype.io.files import naming
from restore_nipype.io.reading.images import read_mask, write_image
from restore_nipype.io.reading.series import check_inputs
from restore_nipype.io.results.facts import MaskFacts
from restore_nipype.io.results.records import StageRecord


class _Inputs(SeriesInputs):
    in_mask = InputFile(desc="a mask of your own, to be checked and passed on instead")


class _Outputs(StageOutputs):
    mask_file = File(exists=True, desc="the brain with its ventricles, as 0 and 1 on the series' grid")


class BrainMask(Stage):
    """Find the brain in a diffusion series: in a head of any size, a slab or a single slice.

    It is made for human heads in vivo. Give a spinal cord or an ex vivo scan a mask of its own.

    Example::

        BrainMask(in_file="sub-01_dwi.nii.gz").run().outputs.mask_file
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 2

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        if record.facts["mask_source"] == "given":
            return "The brain mask was supplied."
        return "The brain was masked by thresholding and morphology on the mean weighted and b=0 images."

    def _execute(self, folder: Path) -> Facts:
        if given := self._optional("in_mask"):
            grid, _ = check_inputs(self.inputs.in_file, self._optional("in_bval"), self._optional("in_bvec"))
            mask = read_mask(given, grid)
        else:
            series = self._read_series()
            with naming(series.path):
                grid = series.grid
                mask = brain_mask(*mean_images(series.data, series.gradients), grid.voxel_sizes)
        write_image(self._new_output(folder, "mask", stem="brain_mask"), mask, grid)
        return asdict(MaskFacts("given" if given else "computed"))
