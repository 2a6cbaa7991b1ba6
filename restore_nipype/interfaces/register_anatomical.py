"""The stage that lays a scan on its anatomical image, and undistorts it by that if nothing else has."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from restore_nipype.core.acquisition.geometry import field_with_slopes
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.anatomy.alignment import (
    FEWEST_SLICES,
    LEAST_COVERAGE,
    Alignment,
    Placement,
    align,
    mean_images,
)
from restore_nipype.core.errors import DataWarning, InputError, WarningKind, warn
from restore_nipype.core.motion.eddy_currents import terms_in_use
from restore_nipype.core.motion.intensity import NONE
from restore_nipype.core.motion.stages import refine_volumes
from restore_nipype.core.prediction.observations import ModelledSeries
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.interfaces.framework.base import Facts, InputFile, StageOutputs
from restore_nipype.interfaces.framework.motion import MotionData, MotionInputs, MotionStage
from restore_nipype.io.reading.anatomical import anatomical_grid, named_contrast, read_anatomical
from restore_nipype.io.reading.field_images import Field
from restore_nipype.io.reading.protocol import AXES
from restore_nipype.io.results.other_grid import write_anatomical_transform
from restore_nipype.io.results.records import StageRecord
from restore_nipype.report.methods import UNCORRECTED

_PASSED_ON = ("transforms", "fieldmap", "mask", "observations")
_NOMINAL_READOUT = 0.05  # s; any would do, as only its product with the field is used
_WORTH_A_WARNING = 0.25  # voxels left by a measured field; real field maps and pairs differ by about as much


class _Inputs(MotionInputs):
    in_anatomical = InputFile(desc="a T2w or T1w image of the same head, with or without its skull")
    field_method = traits.Enum(
        "auto",
        "none",
        usedefault=True,
        desc="auto: without in_fieldmap, estimate the field from the image; none: only register",
    )
    is_optional = traits.Bool(False, usedefault=True, desc="without an image, pass the inputs on")
    is_required = traits.Bool(
        True,
        usedefault=True,
        desc="if not, an image that cannot be read or used leaves the scan and its verdict as they would be",
    )


class _Outputs(StageOutputs):
    anatomical_transform_file = File(
        exists=True, desc="rigid, in ITK's text form: from the anatomical image's points to the outputs'"
    )
    anatomical_check_file = File(
        exists=True, desc="the anatomical image on the series' grid, and the displacement in voxels"
    )
    displacement_file = File(exists=True, desc="in mm along the phase axis, if the image gave the field")
    fieldmap_file = File(exists=True, desc="the field, for the motion stages: the one found, or given")
    transforms_file = File(exists=True, desc="the transforms that go with it")
    mask_file = File(exists=True, desc="the brain mask that goes with it")
    observations_file = File(exists=True, desc="those given, if they still hold")


class RegisterAnatomical(MotionStage):
    """Register a scan to a T2w or T1w image and, if it has no field yet, estimate one from that image.

    The field is left out unless it proves itself, and the transform if the image seems to be of another head
    or another visit. With ``in_fieldmap``, the image is a check of that field. Give it the transforms of
    MotionEddyCorrection, and pass its own on to SliceRegistration, which fits the poses again with the field.

    Example::

        transforms = MotionEddyCorrection(in_file="dwi.nii.gz").run().outputs.transforms_file
        stage = RegisterAnatomical(in_file="dwi.nii.gz", in_anatomical="T2w.nii.gz", in_transforms=transforms)
        found = stage.run().outputs
        SliceRegistration(
            in_file="dwi.nii.gz", in_transforms=found.transforms_file, in_fieldmap=found.fieldmap_file
        ).run()
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 4

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        facts = record.facts
        image = f"{facts.get('contrast', 'T2w')[:2]}-weighted image"
        if facts.get("applied"):
            return (
                f"The susceptibility field was estimated together with a rigid transform to the {image}, by "
                "matching the mean b=0 and diffusion-weighted images to contrasts synthesised from it, with "
                "displacement along the phase-encoding axis alone and signal conserved. It was taken to move "
                "with the head."
            )
        registered = f"The scan was registered rigidly to the {image}." if facts.get("registered") else ""
        return registered or UNCORRECTED * ("applied" in facts)

    def _execute(self, folder: Path) -> Facts | None:
        for name in _PASSED_ON:
            if path := self._optional(f"in_{name}"):
                self._output(f"{name}_file", Path(path))
        if not (path := self._optional("in_anatomical")):
            if self.inputs.is_optional:
                return None
            raise InputError("RegisterAnatomical has no image. Give a T2w or T1w as in_anatomical.")
        work, n_threads = self._read_motion_data(), self.inputs.num_threads
        scan, acquisition = work.scan, work.acquisition
        mask, run = self._mask(work, acquisition), acquisition.run_of(scan.reference)
        is_wanted = self.inputs.field_method == "auto" and not work.field
        try:
            anatomy, header = self._read_anatomical(path, mask)
        except InputError as error:
            if self.inputs.is_required:
                raise
            warn(f"{error} It was not used.", self._kind)
            note = f"{Path(path).name} could not be used: see the warnings."
            return {"applied": False, "method": "anatomical", "notes": [note]} if is_wanted else {}
        # Until they are corrected, the images of two encodings do not belong in one mean.
        volumes = next(each for each in acquisition.encodings() if scan.reference in each)
        images = mean_images(scan, acquisition, np.arange(len(scan)) if work.field else volumes, n_threads)
        # The registration takes both affines to be in one frame, that of the working axes.
        to_world = scan.to_world(work.to_acquired.target)
        frame = replace(to_world, source=anatomy.grid.space, target=anatomy.grid.space)
        anatomy = anatomy._replace(
            grid=replace(anatomy.grid, affine=frame.inverse.matrix @ anatomy.grid.affine)
        )
        axes = (1, 2) if work.protocol.phase_source == "inferred" and not work.field else (run.phase_axis,)
        found = align(Image(np.moveaxis(images, 0, 3), scan.grid), mask, anatomy, axes)

        obstacle = _obstacle(found, acquisition, Path(path).name, len(axes) > 1)
        is_applied = is_wanted and not obstacle
        placement = found.warped if is_applied else found.rigid
        if obstacle and not found.is_same_head:
            warn(f"{obstacle} It was not used.", self._kind)
        elif is_wanted and obstacle and (found.is_displaced or not found.warped):
            warn(f"{obstacle} Susceptibility was not corrected.", self._kind)
        facts: Facts = {
            "contrast": named_contrast(path) or _contrast(placement, images),
            "registered": found.is_same_head,
            "anatomical_agreement": round(placement.agreement, 4) if placement else 0.0,
            "distortion_axis": AXES[scan.layout.axes[found.axis]],
            "notes": [obstacle] if obstacle and (is_wanted or not found.is_same_head) else [],
        }
        if found.warped and found.shares_detail:
            facts |= {
                "anatomical_size": round(found.size, 4),
                "distortion_found_mm": round(found.found_mm, 3),
                "control_mm": round(found.control_mm, 3),
            }
        if is_wanted:
            facts |= {"applied": is_applied, "method": "anatomical"}
        if not (placement and found.is_same_head):
            return facts

        voxels = placement.voxels
        if is_applied:
            facts |= self._write_field(folder, work, acquisition, found, Path(path).name)
        elif acquisition.field is not None:
            voxels = acquisition.field[..., 0] * np.float32(run.voxels_per_hz)
            facts["notes"] = [_check_of_field(found, scan.spacing[found.axis], Path(path).name)]
        write_anatomical_transform(
            self._new_output(folder, "anatomical_transform", ".txt"),
            frame.inverse.then(placement.to_anatomy.inverse).then(to_world),
            header,
            work.series.grid,
        )
        to_stored = scan.layout.signs[found.axis] / work.to_acquired.ratios[scan.layout.axes[found.axis]]
        check = np.array([placement.anatomy, voxels * to_stored], np.float32)
        self._write_working(folder, "anatomical_check", check, work)
        return facts

    @property
    def _kind(self) -> WarningKind:
        return "input" if self.inputs.is_required else "anatomical"

    def _read_anatomical(self, path: str, mask: np.ndarray) -> tuple[Image, Grid]:
        """Return the image, and its grid as stored."""
        if min(np.ptp(places) + 1 for places in np.nonzero(mask)) < FEWEST_SLICES:
            raise InputError(
                f"{path}: the scan has under {FEWEST_SLICES} slices of brain, too few to find it in this "
                "image. Leave the image out."
            )
        with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
            found = read_anatomical(path), anatomical_grid(path)
        for each in caught:
            warn(str(each.message), self._kind)
        return found

    def _write_field(
        self, folder: Path, work: MotionData, acquisition: AcquisitionModel, found: Alignment, name: str
    ) -> Facts:
        """Make the displacement a term of the acquisition model. Its sign and scale in Hz may be assumed."""
        scan, placement, axis = work.scan, found.warped, found.axis
        assert placement
        assert found.rigid
        in_hertz = all(run.voxels_per_hz for run in acquisition.runs)
        notes = [f"The field is from {name}. {_sizes(found)}"]
        has_other_axis = axis != acquisition.run_of(scan.reference).phase_axis
        if work.protocol.phase_source == "inferred":
            acquisition = acquisition.with_runs(phase_axis=axis)
            notes.append(f"The anatomy shows the phase encoding to run along {AXES[scan.layout.axes[axis]]}.")
        assumed = next((run.readout_time for run in acquisition.runs if run.readout_time), _NOMINAL_READOUT)
        runs = [
            replace(run, polarity=run.polarity or 1, readout_time=run.readout_time or assumed)
            for run in acquisition.runs
        ]
        hertz = placement.voxels / np.float32(runs[acquisition.run_numbers[scan.reference]].voxels_per_hz)
        acquisition = replace(acquisition, runs=tuple(runs), field=field_with_slopes(hertz))
        if has_other_axis and acquisition.eddy.any():  # those eddy fields were fitted along the wrong axis
            series = ModelledSeries(scan, placement.brain, self.inputs.num_threads)
            acquisition = refine_volumes(
                series,
                replace(acquisition, eddy=0 * acquisition.eddy),
                n_terms=terms_in_use(acquisition.eddy, series.region),
                infer_phase_axis=False,
                intensity=NONE,
            ).acquisition
        self._results.pop("observations_file", None)
        self._write_model(
            folder, replace(work, field=Field(hertz, 0.0 if in_hertz else assumed)), acquisition
        )
        self._write_working(folder, "mask", placement.brain, work)
        mm = placement.voxels * np.float32(scan.spacing[axis] * scan.layout.signs[axis])
        self._write_working(folder, "displacement", mm, work)
        return {
            "agreement_before": round(found.rigid.agreement, 4),
            "agreement_after": round(placement.agreement, 4),
            "displacement_mm": round(float(mm[placement.brain].std()), 3),
            "in_hertz": in_hertz,
            "notes": notes,
        }


def _obstacle(found: Alignment, acquisition: AcquisitionModel, name: str, lacks_axis: bool) -> str:
    """Say why the image gives no field, or nothing if it does."""
    if found.rigid and not found.shares_detail:
        return (
            f"{name}: its detail does not match the scan's (they agree by {found.rigid.agreement:.2f}), so "
            "it is of another head or visit, has no useful contrast, is blurred by motion, or lies over 45 "
            "degrees away. Give another."
        )
    if found.warped and (not found.is_same_head or found.is_displaced != found.is_distorted):
        return (
            f"{name}: its brain is {abs(found.size - 1):.1%} {'larger' if found.size > 1 else 'smaller'} "
            "across than the scan's, and growth cannot be told from distortion. It is of another visit, is "
            "blurred, or has a wrong voxel size. Give a sharp image of the same session."
        )
    if not found.warped:
        return (
            f"{name}: it covers only {found.coverage:.0%} of the brain, and a field takes "
            f"{LEAST_COVERAGE:.0%}. Give an image of the whole brain."
        )
    if not found.is_distorted:
        cure = " If the scan is distorted, set acquisition.phase_encoding_axis." * lacks_axis
        return (
            f"{name} gave no field: the scan is undistorted, or the image is not sharp enough to show "
            f"otherwise. {_sizes(found)}{cure}"
        )
    if acquisition.encodings()[1:] and not all(run.polarity for run in acquisition.runs):
        return (
            f"{name}: its field cannot be carried between runs whose polarity is not known. Add "
            "PhaseEncodingDirection to their sidecars, or set acquisition.phase_encoding_direction."
        )
    return ""


def _sizes(found: Alignment) -> str:
    return (
        f"The fit finds {found.found_mm:.2f} mm of displacement along the phase axis, and "
        f"{found.control_mm:.2f} mm across it, where there is none."
    )


def _check_of_field(found: Alignment, voxel_mm: float, name: str) -> str:
    if not found.warped:
        return f"{name} covers too little of the brain to check the field."
    if not (found.is_distorted and found.found_mm > _WORTH_A_WARNING * voxel_mm):
        return f"{name} agrees with the corrected scan. {_sizes(found)}"
    text = (
        f"{name}: the corrected scan is still distorted beside it. {_sizes(found)} Check that the field map "
        "is this scan's, and its sidecar; or set susceptibility.method to anatomical."
    )
    warn(text, "input")
    return text


def _contrast(placement: Placement | None, images: np.ndarray) -> str:
    """Name an image by its fluid, which is bright at b=0 as in a T2w, and dark in a T1w."""
    if placement is None:
        return "T2w"
    b0, anatomy = images[0][placement.brain], placement.anatomy[placement.brain]
    return "T2w" if np.median(anatomy[b0 >= np.percentile(b0, 90)]) > np.median(anatomy) else "T1w"
