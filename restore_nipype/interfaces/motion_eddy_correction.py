"""The stage that finds each volume's pose and eddy field."""

from pathlib import Path

from nipype.interfaces.base import File, traits

from restore_nipype.core.errors import InputError
from restore_nipype.core.motion.eddy_currents import TERMS_OF_MODEL
from restore_nipype.core.motion.estimator import MOST_ROUNDS
from restore_nipype.core.motion.stages import refine_volumes
from restore_nipype.core.motion.start import find_volumes
from restore_nipype.core.prediction.observations import ModelledSeries
from restore_nipype.interfaces.framework.base import Facts
from restore_nipype.interfaces.framework.motion import (
    IntensitySettings,
    ModelInputs,
    MotionStage,
    RegistrationOutputs,
)
from restore_nipype.io.reading.protocol import AXES
from restore_nipype.io.results.records import StageRecord


class _Inputs(ModelInputs, IntensitySettings):
    model = traits.Enum(
        "rigid", "affine", usedefault=True, desc="of DIPY's registration; affine only without refine"
    )
    refine = traits.Bool(
        True, usedefault=True, desc="refine against each volume's prediction; false keeps DIPY's result alone"
    )
    eddy = traits.Enum(
        "quadratic", "linear", "none", usedefault=True, desc="order of the eddy field that refine estimates"
    )


class _Outputs(RegistrationOutputs):
    transforms_file = File(
        exists=True, desc="a pose, an eddy field and a gain for each volume, for ResampleDWI"
    )
    mask_file = File(exists=True, desc="the brain mask used: the one given, or one made from aligned volumes")


class MotionEddyCorrection(MotionStage):
    """Estimate head motion between volumes, eddy-current distortion and gains. Nothing is resampled.

    DIPY's registration finds the shells and far moves; each volume is then refined against its prediction
    from the others.

    Example::

        transforms = MotionEddyCorrection(in_file="dwi.nii.gz").run().outputs.transforms_file
        ResampleDWI(in_file="dwi.nii.gz", in_transforms=transforms).run()
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 10

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        settings = record.settings
        start = (
            f"Volumes were aligned by {settings['model']} registration with DIPY (Garyfallidis et al., 2014)"
        )
        if not settings["refine"]:
            return f"{start}."
        refined = (
            "Shells, and volumes that had moved far, were aligned by rigid registration with DIPY "
            "(Garyfallidis et al., 2014). Each volume was then registered to its prediction from the others "
            "(Andersson and Sotiropoulos, 2016)"
        )
        if settings["eddy"] == "none":
            return f"{refined}."
        order = "second" if settings["eddy"] == "quadratic" else "first"
        return f"{refined}, with a {order}-order eddy-current field (Rohde et al., 2004)."

    def _execute(self, folder: Path) -> Facts:
        inputs, n_threads = self.inputs, self.inputs.num_threads
        if inputs.refine and inputs.model == "affine":
            raise InputError(
                "The affine model cannot be refined, as the eddy field would fit the same distortion twice. "
                "Set model to rigid, or refine to false."
            )
        work = self._read_motion_data()
        protocol, axes = work.protocol, work.scan.layout.axes
        acquisition = find_volumes(
            work.scan, work.acquisition, inputs.model, precise=not inputs.refine, n_threads=n_threads
        )
        mask = self._mask(work, acquisition)
        self._warn_of_misleading(mask, work)
        n_terms = TERMS_OF_MODEL[inputs.eddy] if inputs.refine else 0
        is_inferred = protocol.phase_source == "inferred"
        settled = True
        if inputs.refine:
            series = ModelledSeries(work.scan, mask, n_threads)
            infer = is_inferred and not work.acquisition.eddy.any() and work.field is None
            refined = refine_volumes(
                series,
                acquisition,
                n_terms=n_terms,
                infer_phase_axis=infer,
                intensity=self._intensity_terms(),
            )
            self._write_observations(folder, series, refined)
            acquisition, settled = refined.acquisition, bool(refined.settled)
        self._write_model(folder, work, acquisition)
        self._write_working(folder, "mask", mask, work)

        name, notes = AXES[axes[acquisition.runs[0].phase_axis]], protocol.notes
        if not settled:
            notes = [*notes, f"The volumes' poses had not settled after {MOST_ROUNDS} rounds."]
        if n_terms and is_inferred:
            notes = [*notes, f"The phase-encoding axis is not recorded. Eddy fields fit best along {name}."]
        return {
            "phase_encoding_axis": name if n_terms else None,
            "phase_encoding_source": protocol.phase_source if n_terms else None,
            "settled": settled,
            "notes": notes,
        }
