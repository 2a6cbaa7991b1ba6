"""The stage that removes Gibbs ringing from the acquired slices."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File

from restore_nipype.core.acquisition.stacks import SliceStacks
from restore_nipype.core.denoise.gibbs import unring
from restore_nipype.core.errors import warn
from restore_nipype.core.mapped import changeable
from restore_nipype.core.parallel import thread_map
from restore_nipype.interfaces.framework.acquisition import AcquisitionInputs
from restore_nipype.interfaces.framework.base import Facts, SeriesOutputs, Stage
from restore_nipype.io.files import naming
from restore_nipype.io.reading.k_space import irregular_sampling
from restore_nipype.io.reading.protocol import AXES, protocol_of
from restore_nipype.io.results.records import StageRecord


class _Outputs(SeriesOutputs):
    dwi_file = File(exists=True, desc="the series without its ringing")


class RemoveGibbs(Stage):
    """Remove the ringing beside sharp edges, by local subvoxel shifts in each slice.

    It must come before any interpolation, and works fully only where all of k-space was sampled.

    Example::

        RemoveGibbs(in_file="dwi.nii.gz").run().outputs.dwi_file
    """

    input_spec = AcquisitionInputs
    output_spec = _Outputs
    _algorithm_version = 3

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        return "Gibbs ringing was removed from each slice by local subvoxel shifts (Kellner et al., 2016)."

    def _execute(self, folder: Path) -> Facts:
        series = self._read_series()
        sidecar = series.sidecar()
        with naming(series.path):
            protocol = protocol_of(self.inputs.get_traitsfree(), sidecar, series, None)
        of_runs = [run.sidecar for run in sidecar.runs] or [sidecar]
        if causes := sorted({cause for each in of_runs for cause in irregular_sampling(each.passed_on)}):
            warn(
                f"{series.path}: it was {' and '.join(causes)}, so its ringing is not that which the "
                "method assumes, and some will remain. Compare the maps with and without gibbs.enabled.",
                "protocol",
            )
        scan = SliceStacks.of(series.data, series.gradients, series.grid.affine, protocol.slice_axis)

        def of_volume(volume: int) -> float:
            before = scan.volume(volume)
            # A background that the scanner blanked stays blank, as later stages tell it by that.
            after = np.maximum([unring(image) for image in before], 0) * (before != 0)
            changeable(scan.data)[volume] = after
            return float(np.abs(after - before).sum(dtype=float) / np.abs(before).sum(dtype=float))

        changes = thread_map(of_volume, range(len(scan)), self.inputs.num_threads)
        self._write_series(folder, series)
        change = round(float(np.mean(changes)), 4)
        notes = [*protocol.notes, f"Values changed by {change:.1%} of the signal, on average."]
        return {"slice_axis": AXES[protocol.slice_axis], "mean_change": change, "notes": notes}
