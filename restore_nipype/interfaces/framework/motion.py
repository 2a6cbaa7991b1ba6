"""What the motion stages share: the series as stacks of slices, with its transforms and mask."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from restore_nipype.core.acquisition.geometry import field_with_slopes
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.runs import Run
from restore_nipype.core.acquisition.stacks import SliceStacks
from restore_nipype.core.checks.masks import is_small_part, is_stripped
from restore_nipype.core.errors import InputError, warn
from restore_nipype.core.motion.intensity import IntensityTerms
from restore_nipype.core.motion.stages import Refined
from restore_nipype.core.motion.start import mask_at_rest
from restore_nipype.core.prediction.observations import ModelledSeries, Observations
from restore_nipype.core.spatial.zero_filling import Resizing
from restore_nipype.interfaces.framework.acquisition import AcquisitionInputs
from restore_nipype.interfaces.framework.base import InputFile, Stage, StageInputs, StageOutputs
from restore_nipype.io.files import naming
from restore_nipype.io.reading.field_images import Field, read_field, write_field
from restore_nipype.io.reading.protocol import Protocol, protocol_of
from restore_nipype.io.reading.series import Series
from restore_nipype.io.results.observations import read_observations, write_observations
from restore_nipype.io.results.transforms import read_transforms, write_transforms

_FEWEST_VOXELS = 5  # along each axis; a cubic spline spans four
_SMALL_MASK = (
    "the mask covers under a tenth of the head. Motion is estimated inside it alone, so the correction may "
    "be far out. Give a mask of the whole brain, or none, and cut your region out of the maps."
)
_STRIPPED = (
    "the skull was stripped with one mask for all volumes. That edge stays put when the head moves, so "
    "maps are unreliable near it. Give the unstripped series or, if it is corrected already, use fit-only."
)
_OTHER_OBSERVATIONS = (
    "these observations were made with another series, mask or transforms, so the stage made its own. To "
    "save that time, give the observations_file and mask of the stage that wrote in_transforms."
)


class ModelInputs(AcquisitionInputs):
    in_mask = InputFile(desc="brain mask of the head in the first b=0 volume; by default one is made")
    in_transforms = InputFile(desc="transforms from an earlier stage; by default the head is at rest")
    in_fieldmap = InputFile(
        desc="the off-resonance field in Hz on the series' grid, as from EstimateFieldmap"
    )


class MotionInputs(ModelInputs):
    in_observations = InputFile(
        desc="by default those written with in_transforms; without any, warm-up rounds come first, "
        "which take longer and give a slightly different result"
    )


class IntensitySettings(StageInputs):
    gains = traits.Bool(True, usedefault=True, desc="correct steps in gain, and drift")
    receive_field = traits.Bool(
        True, usedefault=True, desc="correct the change in the coil's sensitivity as the head moves"
    )
    spin_history = traits.Bool(
        True, usedefault=True, desc="correct for tissue that moved across the slices; it needs their order"
    )


class RegistrationOutputs(StageOutputs):
    fieldmap_file = File(exists=True, desc="the field given, if any; refined where there are both polarities")
    observations_file = File(exists=True, desc="the series in the head's frame, for the next motion stage")


@dataclass(frozen=True)
class MotionData:
    """A stage's inputs. ``scan`` and ``acquisition`` are along the working axes.

    ``series`` is as stored. ``scan`` and ``field`` are at the acquired matrix, which is smaller if the
    images were zero-filled. The methods here go between the two.
    """

    series: Series
    scan: SliceStacks
    acquisition: AcquisitionModel
    protocol: Protocol
    field: Field | None
    to_acquired: Resizing

    def to_scan(self, stored: np.ndarray) -> np.ndarray:
        """Return a mask or map on the series' grid as one on the scan's working grid."""
        return self.scan.layout.to_working(self.to_acquired.nearest(stored))

    def to_series(self, working: np.ndarray) -> np.ndarray:
        """Return a mask or a smooth map on the scan's working grid as one on the series' grid."""
        back, stored = self.to_acquired.inverse, self.scan.layout.to_stored(working)
        return back.nearest(stored) if stored.dtype == bool else back.smooth(stored)


class MotionStage(Stage):
    def _read_motion_data(self) -> MotionData:
        series = self._read_series()
        if min(series.grid.shape) < _FEWEST_VOXELS:
            raise InputError(
                f"{series.path}: correcting motion or outliers needs {_FEWEST_VOXELS} voxels along each "
                f"axis, and it has {min(series.grid.shape)}. Use the fit-only template."
            )
        sidecar = series.sidecar()
        path, field_path = self._optional("in_transforms"), self._optional("in_fieldmap")
        earlier, needs_field = (
            read_transforms(path, series.grid, len(series.gradients)) if path else (None, False)
        )
        if needs_field and not field_path:
            raise InputError(
                f"{path}: these transforms go with a field. Give their stage's fieldmap_file as in_fieldmap."
            )
        field = read_field(field_path, series.grid) if field_path else None
        with naming(series.path):
            protocol = protocol_of(self.inputs.get_traitsfree(), sidecar, series, earlier)
            runs = _with_readouts(protocol.runs, field) if field else protocol.runs
        in_plane = [axis for axis in range(3) if axis != protocol.slice_axis and self.inputs.matrix == "auto"]
        resizing = series.to_acquired(in_plane)
        data = resizing.signal(series.data)
        if resizing:
            data *= resizing.nearest(series.data != 0)  # later steps tell a blanked background by its zeros
            protocol = replace(protocol, notes=[*protocol.notes, _zero_filling_note(resizing)])
            field = field and field._replace(hertz=resizing.smooth(field.hertz))
        scan = SliceStacks.of(data, series.gradients, resizing.target.affine, protocol.slice_axis)
        stored = (
            replace(earlier, runs=runs)
            if earlier
            else AcquisitionModel.at_rest(runs, scan.shape[0], protocol.slice_axis)
        )
        acquisition = _resized(stored, resizing).in_frame(scan.layout.matrix)
        if field:
            acquisition = replace(acquisition, field=field_with_slopes(scan.layout.to_working(field.hertz)))
        return MotionData(series, scan, acquisition, protocol, field, resizing)

    def _outliers(self, work: MotionData) -> np.ndarray:
        """Return ``in_outliers`` like the scan's data; none, if it is not given."""
        stored = work.series.outliers()
        return np.zeros(work.scan.data.shape, bool) if stored is None else work.to_scan(stored)

    def _observations(self, series: ModelledSeries, work: MotionData) -> Observations | None:
        """Return an earlier stage's observations of the series, if they still hold."""
        path = self._optional("in_observations")
        found = read_observations(path, series, work.acquisition) if path else None
        if path and found is None:
            warn(f"{path}: {_OTHER_OBSERVATIONS}", "system")
        return found

    def _intensity_terms(self) -> IntensityTerms:
        return IntensityTerms(*(getattr(self.inputs, name) for name in IntensityTerms._fields))

    def _mask(self, work: MotionData, acquisition: AcquisitionModel) -> np.ndarray:
        if (mask := work.series.mask()) is not None:
            return np.ascontiguousarray(work.to_scan(mask))
        with naming(work.series.path):
            return mask_at_rest(work.scan, acquisition, self.inputs.num_threads)

    def _warn_of_misleading(self, mask: np.ndarray, work: MotionData) -> None:
        path, scan = self._optional("in_mask"), work.scan
        if path and is_small_part(mask, scan.volume(scan.reference)):
            warn(f"{path}: {_SMALL_MASK}", "input")
        if is_stripped(mask, scan.data):
            warn(f"{work.series.path}: {_STRIPPED}", "input")

    def _write_model(self, folder: Path, work: MotionData, acquisition: AcquisitionModel) -> None:
        path = self._new_output(folder, "transforms", ".json")
        stored = _resized(acquisition.in_frame(work.scan.layout.matrix.T), work.to_acquired.inverse)
        write_transforms(path, stored, work.series.grid, needs_field=work.field is not None)
        if work.field and acquisition.field is not None:
            field = work.field._replace(hertz=work.to_series(acquisition.field[..., 0]))
            write_field(self._new_output(folder, "fieldmap"), field, work.series.grid)

    def _write_observations(self, folder: Path, series: ModelledSeries, refined: Refined) -> None:
        path = self._new_output(folder, "observations", ".npz")
        write_observations(path, series, refined.acquisition, refined.observations)

    def _write_working(self, folder: Path, name: str, array: np.ndarray, work: MotionData) -> None:
        self._write(folder, name, work.to_series(array), work.series.grid)


def _resized(model: AcquisitionModel, resizing: Resizing) -> AcquisitionModel:
    """A readout time is a displacement in voxels for each Hz. All else in the model is in mm."""
    if not resizing:
        return model
    times = [round(run.readout_time * float(resizing.ratios[run.phase_axis]), 12) for run in model.runs]
    runs = (replace(run, readout_time=time) for run, time in zip(model.runs, times, strict=True))
    return replace(model, runs=tuple(runs))


def _zero_filling_note(resizing: Resizing) -> str:
    stored, acquired = (" x ".join(map(str, grid.shape)) for grid in (resizing.source, resizing.target))
    return (
        f"The images were zero-filled: their {stored} voxels hold the detail of {acquired}. They were "
        "corrected at that matrix, and are written at their own."
    )


def _with_readouts(runs: tuple[Run, ...], field: Field) -> tuple[Run, ...]:
    if not all(run.polarity for run in runs):
        raise InputError(
            "a field cannot be applied without the polarity of the phase encoding. Add "
            "PhaseEncodingDirection to the sidecar, or set phase_encoding_direction."
        )
    if not all(run.readout_time or field.assumed_readout for run in runs):
        raise InputError(
            "a field in Hz cannot be applied without the readout time. Add TotalReadoutTime to the "
            "sidecar, or set total_readout_time."
        )
    return tuple(replace(run, readout_time=run.readout_time or field.assumed_readout) for run in runs)
