"""The stage that carries an image through stored transforms."""

import warnings
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits

from restore_nipype.core.errors import DataWarning, InputError
from restore_nipype.core.models.csd.basis import TERMS
from restore_nipype.core.models.csd.reorientation import resample_fods
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.core.spatial.resample import among_known, over_grid, resample
from restore_nipype.core.spatial.transform import DisplacementField, Transform
from restore_nipype.interfaces.framework.base import Facts, InputFile, Stage, StageInputs, StageOutputs
from restore_nipype.io.reading.atlas import read_labels
from restore_nipype.io.reading.brains import read_grid
from restore_nipype.io.reading.grid import FORMS_DISAGREE
from restore_nipype.io.reading.images import read_image, read_on_grid
from restore_nipype.io.reading.tensors import read_tensor
from restore_nipype.io.results.itk import as_itk_places, itk_points, read_itk_affine, read_itk_field
from restore_nipype.io.results.records import StageRecord

_SENTENCES = {
    "tensors": "Tensors were interpolated linearly, and rotated by the polar factor of the transform's "
    "Jacobian (Alexander et al., 2001).",
    "fods": "Fibre orientation distributions were interpolated linearly, and reoriented by apodised point "
    "spread functions (Raffelt et al., 2012), without modulation.",
    "labels": "The atlas' labels were carried to each scan's own grid in one interpolation.",
}


class _Inputs(StageInputs):
    in_file = InputFile(mandatory=True, desc="a map, labels, tensors in FSL's layout, or FODs in MRtrix's")
    in_transforms = InputMultiObject(
        InputFile(),
        mandatory=True,
        desc="ITK displacement fields (NIfTI) or affines (.txt, .mat), in antsApplyTransforms' order: the "
        "one that ends in the reference's space first",
    )
    in_reference = InputFile(mandatory=True, desc="any image on the grid of the result")
    in_mask = InputFile(
        desc="not 0 where a map has values, on its grid; those beyond it then do not dim its edge"
    )
    in_drawn_on = InputFile(
        desc="the image that was registered, if in_file overlays it by their sforms but not by their qforms"
    )
    kind = traits.Enum(
        "linear",
        "cubic",
        "labels",
        "tensors",
        "fods",
        usedefault=True,
        desc="labels takes the commonest around a point; tensors and fods are interpolated linearly and "
        "reoriented",
    )


class _Outputs(StageOutputs):
    resampled_file = File(exists=True, desc="the image on the reference's grid")


class ApplyTransforms(Stage):
    """Resample an image once, through any number of transforms. What lies beyond a field or the image is 0.

    Images are placed as ITK and ANTs place them, which may be by a qform that differs from the sform.

    Example::

        ApplyTransforms(
            in_file="tensor.nii", in_transforms=["xfm.nii.gz"], in_reference="template.nii", kind="tensors"
        ).run().outputs.resampled_file
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 4

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        return _SENTENCES.get(record.settings["kind"], "")

    def _execute(self, folder: Path) -> Facts:
        with warnings.catch_warnings():
            if not self._optional("in_drawn_on"):  # it would say that the sform is used
                warnings.filterwarnings("ignore", f".*{FORMS_DISAGREE}", DataWarning)
            self._resample(folder)
        return {}

    def _resample(self, folder: Path) -> None:
        reference = read_grid(self.inputs.in_reference, "0", keep_qform=True)
        paths, grid = self.inputs.given_files("in_transforms"), as_itk_places(reference)
        if not paths:
            raise InputError("in_transforms is empty. Give at least one transform.")
        steps = [_read_transform(path, str(n), str(n + 1)) for n, path in enumerate(paths)]
        if isinstance(steps[0], DisplacementField) and not _covered(steps[:1], grid).all():
            raise InputError(
                f"{paths[0]}: this field does not cover {self.inputs.in_reference}. Give first the transform "
                "that was made on the reference's grid; this may be its inverse."
            )
        image, whole = self._read(str(len(paths))), reduce(Transform.then, steps)
        registered = read_grid(
            self._optional("in_drawn_on") or self.inputs.in_file, whole.target, keep_qform=True
        )
        placed = replace(image.grid, affine=itk_points(registered).matrix @ image.grid.affine)
        if path := self._optional("in_mask"):
            if self.inputs.kind != "linear":
                raise InputError(f"in_mask does not go with kind={self.inputs.kind!r}. Give kind='linear'.")
            mask = read_on_grid(path, image.grid).reshape(*placed.shape, -1).any(3)
            indices = placed.indices(whole(grid.points()))
            values = among_known(np.where(mask, image.data, np.nan), indices)
            data = np.nan_to_num(values * placed.contains(indices)).reshape(grid.shape)
        elif self.inputs.kind == "fods":
            data = resample_fods(Image(image.data, placed), whole, grid, image.grid, reference)
        else:
            data = resample(Image(image.data, placed), whole, grid, self.inputs.kind).data
        if steps[1:]:  # ITK would go on as if a field were zero there, to a place that means nothing
            data[~_covered(steps, grid)] = 0
        self._write(folder, "resampled", data, reference)

    def _read(self, space: str) -> Image:
        path, kind = self.inputs.in_file, self.inputs.kind
        if kind == "labels":
            return read_labels(path, space)
        data = (read_tensor if kind == "tensors" else read_image)(path)[0]
        if kind == "fods" and data.shape[3:] != (len(TERMS),):
            raise InputError(f"{path}: it has not the {len(TERMS)} volumes of FODs. Give those of CsdFit.")
        if kind not in ("tensors", "fods") and data.ndim > 3:
            raise InputError(
                f"{path}: it has {data.shape[3]} volumes, whose directions would not be turned with the "
                "head. Give one map at a time, or say kind='tensors' or kind='fods'."
            )
        return Image(np.nan_to_num(data, posinf=0, neginf=0), read_grid(path, space))


def _read_transform(path: Path, source: str, target: str) -> Transform:
    is_field = path.name.lower().endswith((".nii", ".nii.gz"))
    return (read_itk_field if is_field else read_itk_affine)(path, source, target)


def _covered(steps: list[Transform], grid: Grid) -> np.ndarray:
    """Return a mask of the voxels that stay within every field on their way."""

    def stay_within(points: np.ndarray) -> np.ndarray:
        covered = np.ones(len(points), bool)
        for step in steps:
            if isinstance(step, DisplacementField):
                covered &= step.grid.contains(step.grid.indices(points))
            if step is not steps[-1]:
                points = step(points)
        return covered

    return over_grid(stay_within, grid)
