"""The stage that finds the off-resonance field."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits

from restore_nipype.core.errors import InputError, warn
from restore_nipype.interfaces.framework.acquisition import AcquisitionInputs
from restore_nipype.interfaces.framework.base import Facts, InputFile, StageOutputs
from restore_nipype.interfaces.framework.inputs import files_beside
from restore_nipype.interfaces.framework.motion import MotionStage
from restore_nipype.io.reading.field_files import FieldImage, with_partners
from restore_nipype.io.reading.field_images import Field, write_field
from restore_nipype.io.reading.field_plan import plan_field, tolerates_faults
from restore_nipype.io.reading.field_trials import first_proven
from restore_nipype.io.reading.protocol import DIRECTIONS, described_runs
from restore_nipype.io.reading.scan_files import FieldFiles, find_field_files
from restore_nipype.io.reading.sidecar import find_sidecar, merge_sidecars
from restore_nipype.io.results.records import StageRecord
from restore_nipype.report.methods import UNCORRECTED, listed


class _Inputs(AcquisitionInputs):
    in_fieldmaps = InputMultiObject(
        InputFile(),
        desc="images of reversed phase encoding, a phasediff, two phase images or a fieldmap; "
        "sidecars and magnitudes are found beside them. Joined runs of both polarities need none",
    )
    in_fieldmap_sidecars = InputMultiObject(
        InputFile(), desc="one for each; then nothing is looked for beside them"
    )
    in_anatomical = InputFile(desc="the image that RegisterAnatomical will try, if no field is found here")
    method = traits.Enum(
        "auto",
        "pepolar",
        "fieldmap",
        "anatomical",
        "none",
        usedefault=True,
        desc="pepolar: from reversed encoding; fieldmap: from a gradient-echo map; anatomical: from an "
        "anatomical image, by RegisterAnatomical; auto: the first there is",
    )
    reference_direction = traits.Enum(
        "auto",
        "opposite",
        *DIRECTIONS,
        usedefault=True,
        desc="phase encoding of the reversed image; auto: from its sidecar; opposite: to the series'",
    )
    echo_time_difference = traits.Range(
        low=0.0,
        high=0.05,
        value=0.0,
        usedefault=True,
        desc="of a gradient-echo map, in seconds; 0: from its sidecar",
    )
    origin = traits.Str(
        desc="how the images were found, if nobody named them; a fault then only gives a warning"
    )

    def files(self) -> list[Path]:
        images = with_partners(self.given_files("in_fieldmaps"))
        return [*super().files(), *(each for image in images for each in (image, *files_beside(image)))]


class _Outputs(StageOutputs):
    fieldmap_file = File(exists=True, desc="the field in Hz, for the head as it lay in the first b=0 volume")
    field_check_file = File(
        exists=True, desc="the two images that should agree, before and then after correction"
    )


class EstimateFieldmap(MotionStage):
    """Estimate the off-resonance field of a series, for the motion stages to take as ``in_fieldmap``.

    A field that does not make the images agree better gives way to the next source, if any, and a warning
    says so. With nothing to estimate from and the method ``auto``, the stage does nothing and leaves no
    record.

    Example::

        field = EstimateFieldmap(in_file="dwi.nii.gz", in_fieldmaps=["epi.nii.gz"]).run().outputs
        MotionEddyCorrection(in_file="dwi.nii.gz", in_fieldmap=field.fieldmap_file).run()
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 7

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        if not record.facts["applied"]:
            return UNCORRECTED
        source = {
            "pepolar": "b=0 images of reversed phase encoding (Andersson et al., 2003)",
            "fieldmap": "a gradient-echo field map",
        }[record.facts["method"]]
        return f"The susceptibility field was estimated from {source}, and was taken to move with the head."

    def _execute(self, folder: Path) -> Facts | None:
        settings, images = self.inputs.get_traitsfree(), self._field_images()
        path = self._optional("in_sidecar") or find_sidecar(self.inputs.in_file)
        has_source = images or (path and "JoinedRuns" in merge_sidecars([path]))
        if settings["method"] in ("none", "anatomical") or (settings["method"] == "auto" and not has_source):
            return None
        work = self._read_motion_data()
        series, scan = work.series, work.scan
        runs = described_runs(settings, series.sidecar(), str(series.path), len(series.gradients))
        if not (ways := plan_field(settings, runs, series.grid, images)):
            return {"applied": False} if images else None
        trials = first_proven(ways, scan, work.to_acquired, work.acquisition, runs)
        faults = [each for each in trials if isinstance(each, InputError)]
        if faults == trials and not tolerates_faults(settings):
            raise faults[0]
        trial = next((each for each in reversed(trials) if not isinstance(each, InputError)), None)
        is_applied = bool(trial and not trial.failure)
        for cause in filter(
            None, (str(each) if isinstance(each, InputError) else each.failure for each in trials)
        ):
            outcome = "Another field was used." if is_applied else "Susceptibility was not corrected."
            if not is_applied and settings["method"] == "auto" and self._optional("in_anatomical"):
                outcome = "The anatomical image was tried instead."
            warn(f"{cause} {outcome}", "input")
        if trial is None:
            return {"applied": False}
        plan, estimate, run = trial.plan, trial.estimate, work.acquisition.run_of(scan.reference)
        assumed = plan.assumed_readout * work.to_acquired.ratios[scan.layout.axes[run.phase_axis]]
        voxels = estimate.hertz[estimate.head] * (run.readout_time or float(assumed))
        if is_applied:
            for doubt in trial.doubts:
                warn(doubt, "input")
            for assumption in plan.assumptions:
                warn(assumption, "protocol")
            field = Field(work.to_series(estimate.hertz), plan.assumed_readout)
            write_field(self._new_output(folder, "fieldmap"), field, series.grid)
        self._write_working(
            folder, "field_check", np.concatenate([estimate.before, estimate.after]).astype(np.float32), work
        )
        before, after = (
            (round(each, 4) for each in estimate.agreement) if estimate.agreement else (None, None)
        )
        origin = f" {settings['origin']}" if settings.get("origin") else ""
        return {
            "applied": is_applied,
            "method": plan.method,
            "agreement_before": before,
            "agreement_after": after,
            "displacement_mm": round(float(np.sqrt(np.mean(voxels**2))) * scan.spacing[run.phase_axis], 3)
            if voxels.size
            else 0.0,
            "notes": [f"The field is from {listed(trial.sources)}.{origin}"],
        }

    def _field_images(self) -> list[FieldImage]:
        paths, sidecars = (self.inputs.given_files(name) for name in ("in_fieldmaps", "in_fieldmap_sidecars"))
        if sidecars and len(sidecars) != len(paths):
            raise InputError(
                f"There are {len(paths)} in_fieldmaps, but {len(sidecars)} sidecars. Give one for each, or "
                "none."
            )
        found = (
            [FieldFiles(*pair) for pair in zip(paths, zip(sidecars), strict=True)]
            if sidecars
            else find_field_files(paths)
        )
        return [each.read() for each in found]
