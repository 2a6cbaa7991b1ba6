"""The stage that finds a pose for each slice."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from restore_nipype.core.acquisition.geometry import STILL
from restore_nipype.core.acquisition.head_motion import head_motion
from restore_nipype.core.errors import warn
from restore_nipype.core.motion.in_plane import align_in_plane
from restore_nipype.core.motion.stages import SliceSearch, refine_slices
from restore_nipype.core.prediction.observations import ModelledSeries
from restore_nipype.interfaces.framework.base import Facts
from restore_nipype.interfaces.framework.motion import (
    IntensitySettings,
    MotionInputs,
    MotionStage,
    RegistrationOutputs,
)
from restore_nipype.io.reading.protocol import AXES
from restore_nipype.io.results.records import StageRecord

_CLEAR_ORDER = (
    "The order of the slices is not recorded. The head's motion shows it to be {}, …, which was used."
)
_UNCLEAR_ORDER = (
    "The order of the slices is not recorded, and the head's motion does not settle it. {}, … was used, and "
    "spin history was not corrected."
)


class _Inputs(MotionInputs, IntensitySettings):
    method = traits.Enum(
        "model",
        "in-plane",
        usedefault=True,
        desc="model: a 3-D pose for each slice, against its prediction; in-plane: to the mean weighted "
        "image, as Morris et al. did",
    )
    iterations = traits.Range(
        low=1, value=10, usedefault=True, desc="most rounds of registration and outlier detection (model)"
    )
    eddy_lag = traits.Bool(
        True,
        usedefault=True,
        desc="correct eddy currents that change during a volume, if there are any (model)",
    )


class _Outputs(RegistrationOutputs):
    transforms_file = File(exists=True, desc="a pose for each slice and an eddy field for each volume")


class SliceRegistration(MotionStage):
    """Estimate head motion between the slices of each volume. Nothing is resampled.

    Give it the transforms of MotionEddyCorrection to start from. Volumes that show no motion within keep one
    pose for all their slices.

    Example::

        SliceRegistration(in_file="dwi.nii.gz", in_transforms="transforms.json").run().outputs.transforms_file
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 10

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        if record.settings["method"] == "in-plane":
            return "Each slice was aligned rigidly, in its plane, to the mean weighted image (Morris et al.)."
        return (
            "Slice-to-volume registration gave each slice a rigid pose (Andersson et al., 2017) against a "
            "spherical-harmonic model of the signal (Christiaens et al., 2021)."
        )

    def _execute(self, folder: Path) -> Facts:
        work, inputs = self._read_motion_data(), self.inputs
        scan, start, notes = work.scan, work.acquisition, work.protocol.notes
        mask = self._mask(work, start)
        self._warn_of_misleading(mask, work)
        if inputs.method == "in-plane":
            acquisition, settled = align_in_plane(scan, mask, start, inputs.num_threads), True
        else:
            series = ModelledSeries(scan, mask, inputs.num_threads)
            plan = SliceSearch(work.protocol.multiband, inputs.iterations, inputs.eddy_lag)
            refined = refine_slices(
                series, start, self._observations(series, work), plan, self._intensity_terms()
            )
            self._write_observations(folder, series, refined)
            acquisition, settled = refined.acquisition, refined.settled
        self._write_model(folder, work, acquisition)

        for before, run in zip(start.runs, acquisition.runs, strict=True):
            if before.times is None and run.times is not None:
                first = ", ".join(map(str, np.argsort(scan.layout.slices(run.times), kind="stable")[:4]))
                notes = [*notes, (_CLEAR_ORDER if run.is_timed else _UNCLEAR_ORDER).format(first)]
        if not settled:
            warn(
                f"Slice-to-volume registration had not settled after {inputs.iterations} rounds. Check the "
                "corrected volumes, or allow more iterations."
            )
        within = head_motion(scan, mask, acquisition, work.series.grid.affine).within
        return {
            "slice_axis": AXES[work.protocol.slice_axis],
            "moving_volumes": np.flatnonzero(within > STILL * scan.spacing[1:].mean()).tolist(),
            "settled": bool(settled),
            "notes": list(dict.fromkeys(notes)),
        }
