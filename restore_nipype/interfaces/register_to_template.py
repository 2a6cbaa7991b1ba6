"""The stage that registers a scan, or an atlas, to a study's template."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from restore_nipype.core.errors import InputError, warn
from restore_nipype.core.population.alignment import MIN_AGREEMENT, align
from restore_nipype.core.population.atlas import align_image
from restore_nipype.core.population.template import SPACE
from restore_nipype.core.spatial.grid import SCAN_SPACE
from restore_nipype.interfaces.framework.base import Facts, InputFile, Stage, StageInputs, StageOutputs
from restore_nipype.io.reading.brains import read_brain, read_contrast, read_grid
from restore_nipype.io.reading.grid import warn_of_shear
from restore_nipype.io.results.itk import field_for_itk, write_itk_field
from restore_nipype.io.results.records import StageRecord


class AgreementInputs(StageInputs):
    min_agreement = traits.Range(
        0.0, 1.0, MIN_AGREEMENT, usedefault=True, desc="a registration with less local correlation has failed"
    )


class _Inputs(AgreementInputs):
    in_template = InputFile(mandatory=True, desc="the template's tensors, as from PopulationTemplate")
    in_template_s0 = InputFile(mandatory=True, desc="its b=0 signal")
    in_tensor = InputFile(desc="the scan's tensors, as from RestoreFit")
    in_s0 = InputFile(desc="its fitted b=0 signal")
    in_image = InputFile(desc="in place of a scan, an image of any contrast, such as an atlas' T2w")


class _Outputs(StageOutputs):
    transform_file = File(
        exists=True, desc="ITK displacement field on the template's grid, which brings images into it"
    )
    inverse_transform_file = File(
        exists=True, desc="the same on a scan's grid, which brings the template's images onto that"
    )
    registered = traits.Bool(desc="False if the registration has failed; the record says why")


class RegisterToTemplate(Stage):
    """Register a scan in any pose to a template, by an affine and a diffeomorphism without folds.

    The b=0 signal, MD and the reoriented tensors all count. A failure gives a warning, and ``registered`` is
    then False: the transforms are written, but only to look at.

    Example::

        template = {"in_template": "template.nii", "in_template_s0": "template_s0.nii"}
        RegisterToTemplate(in_tensor="tensor.nii", in_s0="s0.nii", **template).run().outputs.transform_file
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 4

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        if not record.facts["is_scan"]:
            return "An atlas was registered to the template, with its contrast predicted from the template's."
        return (
            "Each scan was registered to the template by an affine transform and a stationary velocity field "
            "(Arsigny et al., 2006), on the local correlation of its b=0 signal, MD and tensors. Where its "
            "ventricles were far wider than the template's, a second field matched their shares of fluid."
        )

    def _run_interface(self, runtime: Any) -> Any:
        runtime = super()._run_interface(runtime)
        self._results["registered"] = not self._fault  # only now, as the record takes each output for a file
        return runtime

    def _execute(self, folder: Path) -> Facts:
        self._results.clear()
        image, tensor, s0 = map(self._optional, ("in_image", "in_tensor", "in_s0"))
        if not (bool(tensor) == bool(s0) != bool(image)):
            raise InputError("RegisterToTemplate takes either in_tensor with in_s0, or in_image. Give one.")
        template = read_brain(self.inputs.in_template, self.inputs.in_template_s0, SPACE)
        fixed = read_grid(self.inputs.in_template, SPACE, keep_qform=True)
        moving = read_grid(image or tensor, "atlas" if image else SCAN_SPACE, keep_qform=True)
        if image:
            found = align_image(template, read_contrast(image, "atlas"))
        else:
            scan = read_brain(tensor, s0)
            warn_of_shear(scan.grid, Path(tensor))
            found = align(template, scan)
            back = field_for_itk(found.transform.inverse, moving, fixed)
            write_itk_field(self._new_output(folder, "inverse_transform", ".nii.gz"), back)
        field = field_for_itk(found.transform, fixed, moving)
        write_itk_field(self._new_output(folder, "transform", ".nii.gz"), field)
        self._fault = found.fault(self.inputs.min_agreement)
        if self._fault:
            warn(f"{Path(image or tensor).name} is not registered: {self._fault}.")
        size = np.linalg.det(found.flow.affine.matrix)
        local = np.linalg.det(found.transform.jacobian(template.grid.points(template.mask))) / size
        figures = {
            "agreement": found.agreement,
            "in_view": found.in_view,
            "size": size * local.mean(),
            "jacobian_min": local.min(),
            "jacobian_max": local.max(),
        }
        return {
            "is_scan": not image,
            "fault": self._fault,
            **{k: round(float(v), 4) for k, v in figures.items()},
        }
