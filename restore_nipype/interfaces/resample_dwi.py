"""The stage that applies the transforms, once."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from restore_nipype.core.acquisition.corrections import Corrections, corrections
from restore_nipype.core.acquisition.head_motion import head_motion
from restore_nipype.core.errors import warn
from restore_nipype.core.motion.resampling import Resampler
from restore_nipype.core.outliers.results import SliceOutliers
from restore_nipype.core.parallel import thread_stream
from restore_nipype.core.prediction.observations import ModelledSeries
from restore_nipype.interfaces.framework.base import Facts, InputFile, SeriesOutputs
from restore_nipype.interfaces.framework.motion import ModelInputs, MotionData, MotionStage
from restore_nipype.io.reading.images import volume_writer
from restore_nipype.io.reading.manifest import NO_WEIGHTS
from restore_nipype.io.reading.protocol import AXES
from restore_nipype.io.results.motion_tables import read_findings, write_confounds, write_slices
from restore_nipype.io.results.records import StageRecord
from restore_nipype.report.methods import listed

_INTENSITY_TERMS = {
    "gain_range": "changes of gain",
    "receive_change": "the head's motion through the receive field",
    "spin_history_change": "spin history",
}
_NO_FIELD = (
    "The runs differ in their phase encoding, but susceptibility was not corrected, so they are distorted in "
    "different ways and the maps mix them. Let susceptibility.method be auto, or process the runs one by one."
)


class ResampleInputs(ModelInputs):
    in_outliers = InputFile(desc="4-D mask of the acquired voxels that are not to be used")
    in_error_scale = InputFile(desc="from an own stage that lowered the noise; it enters error_scale_file")
    in_slices = InputFile(desc="the slices table of ReplaceOutliers")
    interpolation = traits.Enum(
        "cubic",
        "linear",
        usedefault=True,
        desc="cubic: splines, with gaps filled from the model; linear: trilinear, which blurs",
    )


class _Outputs(SeriesOutputs):
    dwi_file = File(exists=True, desc="the series, showing the head as it lay in the first b=0 volume")
    weights_file = File(
        exists=True, desc="sigma² over each value's variance; 0 where it is not a measurement"
    )
    error_scale_file = File(exists=True, desc="what interpolation adds to the variances of the error bars")
    outliers_file = File(exists=True, desc="4-D mask of the replaced values, on the corrected grid")
    confounds_file = File(exists=True, desc="table with each volume's motion and share of outliers")
    slices_file = File(exists=True, desc="table with each acquired slice's verdict, score and pose")


class ResampleDWI(MotionStage):
    """Apply transforms and a field in a single interpolation, undo the gains, and rotate the b-vectors.

    The new series' weights carry the change in noise, and what was never measured, to the fit.

    Example::

        corrected = ResampleDWI(in_file="dwi.nii.gz", in_transforms="transforms.json").run().outputs
        RestoreFit(in_file=corrected.dwi_file).run()
    """

    input_spec = ResampleInputs
    output_spec = _Outputs
    _algorithm_version = 9

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        applied = [words for name, words in _INTENSITY_TERMS.items() if record.facts.get(name)]
        scaled = f" Signals were corrected for {listed(applied)}." if applied else ""
        if record.facts.get("field_follows_pose"):
            scaled += " The susceptibility field's change with the head's pose was corrected to first order."
        return (
            f"The series was resampled once, with {record.settings['interpolation']} interpolation; "
            f"b-vectors were rotated with the head, and each value's variance was adjusted to match.{scaled}"
        )

    def _execute(self, folder: Path) -> Facts:
        work = self._read_motion_data()
        series, scan, acquisition = work.series, work.scan, work.acquisition
        mask, outliers = self._mask(work, acquisition), self._outliers(work)
        if series.manifest.parts.get("weights"):  # they cannot be resampled
            warn(NO_WEIGHTS, "input")
        if path := self._optional("in_slices"):
            findings, times = read_findings(path, scan.data.shape[:2], scan.layout)
        else:
            findings, times = SliceOutliers.of(outliers, mask), acquisition.times
        if (
            work.field is None
            and len({run.polarity * (1 + run.phase_axis) for run in acquisition.runs} - {0}) > 1
        ):
            warn(_NO_FIELD)

        modelled = ModelledSeries(scan, mask, self.inputs.num_threads)
        resampler = Resampler(
            modelled, acquisition, outliers, findings.weights, cubic=self.inputs.interpolation == "cubic"
        )
        measured_share = self._write_volumes(folder, work, resampler, mask)
        moved = head_motion(scan, mask, acquisition, series.grid.affine)
        sizes = corrections(scan, mask, acquisition)
        write_confounds(self._new_output(folder, "confounds", ".tsv"), moved, findings, sizes)
        write_slices(self._new_output(folder, "slices", ".tsv"), moved, findings, times, scan.layout)
        return {
            "slice_axis": AXES[work.protocol.slice_axis],
            "measured_share": measured_share,
            "susceptibility": work.field is not None,
            "field_follows_pose": acquisition.field_by_pose is not None,
            **_largest(sizes),
        }

    def _write_volumes(self, folder: Path, work: MotionData, resampler: Resampler, mask: np.ndarray) -> float:
        """Write a few volumes at a time, to spare memory. Return the share of the brain that was measured."""
        scan, grid, n_threads, shares = work.scan, work.series.grid, self.inputs.num_threads, []
        gradients = work.series.gradients.with_bvecs(resampler.bvecs @ scan.from_bvec_frame)
        brain, back = np.asfortranarray(work.to_series(mask)), work.to_acquired.inverse
        total, count = (np.zeros(grid.shape, np.float32, "F") for _ in range(2))

        def as_stored(volume: int) -> list[np.ndarray]:
            data, *others = (np.asfortranarray(scan.layout.to_stored(each)) for each in resampler(volume))
            return [np.maximum(back.signal(data), 0) if back else data, *map(back.nearest, others)]

        with (
            volume_writer(self._new_output(folder, "weights"), grid, len(scan), np.float32) as write_weights,
            volume_writer(self._new_output(folder, "outliers"), grid, len(scan), bool) as write_outliers,
        ):

            def volumes() -> Iterator[np.ndarray]:
                for data, weights, replaced in thread_stream(as_stored, range(len(scan)), n_threads):
                    measured = weights > 0
                    shares.append(np.count_nonzero(measured & brain) / np.count_nonzero(brain))
                    total[:] += weights
                    count[:] += measured
                    write_weights(weights)
                    write_outliers(replaced)
                    yield data

            self._write_series(folder, replace(work.series, gradients=gradients), volumes())
        # Interpolation lowers the noise only by mixing in the neighbours, which is as large an error.
        scale = np.maximum(total / np.maximum(count, 1), 1)
        earlier = work.series.error_scale()
        self._write(folder, "error_scale", scale if earlier is None else (earlier.T * scale.T).T, grid)
        return float(np.mean(shares))


def _largest(sizes: Corrections) -> Facts:
    """Return the size of each correction in the volume where it was largest."""
    largest = {name: round(float(getattr(sizes, name).max()), 3) for name in Corrections._fields[2:]}
    return {"gain_range": round(float(sizes.gain.max() / sizes.gain.min() - 1), 3), **largest}
