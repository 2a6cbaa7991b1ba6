"""The stage that turns a tensor image into maps, and into other tools' tensors."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from restore_nipype.core.models.tensor.model import TENSOR
from restore_nipype.core.spatial.frames import bvec_to_world
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.interfaces.framework.base import Facts, InputFile, Stage, StageInputs, StageOutputs
from restore_nipype.interfaces.model_fits import add_ports
from restore_nipype.io.reading.gradient_tables import read_tables
from restore_nipype.io.reading.images import read_mask, write_image
from restore_nipype.io.reading.numbers import read_numbers
from restore_nipype.io.reading.tensors import read_tensor, write_itk_tensor, write_mrtrix_tensor
from restore_nipype.io.results.records import StageRecord
from restore_nipype.io.text import write_text

_WRITERS = {"mrtrix": write_mrtrix_tensor, "itk": write_itk_tensor}


class _Inputs(StageInputs):
    in_tensor = InputFile(mandatory=True, desc="xx, xy, xz, yy, yz, zz in the frame of the b-vectors")
    in_mask = InputFile(desc="the maps are zero outside it")
    in_bval = InputFile(desc="the b-values of the series that was fitted, for MRtrix's table")
    in_bvec = InputFile(desc="its b-vectors")
    tensor_formats = traits.List(
        traits.Enum(*_WRITERS),
        usedefault=True,
        desc="also write for these: mrtrix (tensor, direction and table), itk (tensor, for ANTs)",
    )


class _Outputs(StageOutputs):
    mrtrix_grad_file = File(exists=True, desc="MRtrix's gradient table, with its tensor, if tables are given")


add_ports(_Outputs, TENSOR.keyed(*TENSOR.derived, *TENSOR.exports))


class ExportMetrics(Stage):
    """Compute FA, MD and the other maps of a tensor image. A negative eigenvalue counts as zero.

    Example::

        ExportMetrics(in_tensor="tensor.nii.gz", tensor_formats=["mrtrix"]).run().outputs.fa_file
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 1

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        return "Scalar maps were computed from the tensor's eigenvalues, with negative ones taken as zero."

    def _execute(self, folder: Path) -> Facts:
        tensor, grid = read_tensor(self.inputs.in_tensor)
        if path := self._optional("in_mask"):
            tensor[~read_mask(path, grid)] = 0
        formats, table = self.inputs.tensor_formats, None
        if "mrtrix" in formats and (tables := self.inputs.given_files("in_bval", "in_bvec")):
            bval, bvec = tables[0], tables[-1]  # an MRtrix table stands for both
            table = read_tables(bval, bvec, max(read_numbers(bval).shape), grid.affine)
        images = TENSOR.derived_images(tensor)
        for name, image in images.items():
            self._write(folder, name, image, grid)
        write_exports(partial(self._new_output, folder), images | {"tensor": tensor}, grid, formats, table)
        return {}


def write_exports(
    path_for: Callable[[str, str], Path],
    maps: Mapping[str, np.ndarray],
    grid: Grid,
    formats: Sequence[str],
    table: tuple[np.ndarray, np.ndarray] | None,
) -> None:
    """Write ``tensor`` and ``v1`` for other tools, each where ``path_for(name, extension)`` says.

    ``table`` has the b-values and (V, 3) b-vectors. Those and the tensors are in the grid's b-vector frame.
    """
    for tool in dict.fromkeys(formats):
        _WRITERS[tool](path_for(f"{tool}_tensor", ".nii"), maps["tensor"], grid)
    if "mrtrix" in formats:
        to_world = bvec_to_world(grid.affine)
        write_image(path_for("mrtrix_v1", ".nii"), maps["v1"] @ to_world.T.astype(np.float32), grid)
        if table:
            rows = np.c_[np.nan_to_num(table[1]) @ to_world.T, table[0]] + 0.0  # adding zero turns -0 into 0
            lines = (f"{x:.9f} {y:.9f} {z:.9f} {b:.10g}\n" for x, y, z, b in rows)
            write_text(path_for("mrtrix_grad", ".b"), "".join(lines))
