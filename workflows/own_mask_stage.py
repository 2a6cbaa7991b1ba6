"""Swap one stage for the lab's own: here the brain mask, for a phantom or an ex vivo sample.

Usage: python own_mask_stage.py DWI OUT WORK [--template NAME]

The mask enters the provenance as an input, so `restore-nipype rerun` needs WORK or a copy of the mask.
"""

from argparse import ArgumentParser
from pathlib import Path

from nipype import Function, Node, Workflow

from restore_nipype.interfaces import ValidateDWI
from restore_nipype.workflows import init_dti_wf


def bright_at_b0(in_file: str, in_bval: str, share: float = 0.2) -> str:
    """Keep the voxels whose b=0 signal is at least ``share`` of the brightest."""
    from pathlib import Path  # a Function node sees nothing outside its function

    import nibabel as nib
    import numpy as np

    series = nib.load(in_file)
    b0 = series.get_fdata(dtype="float32")[..., np.loadtxt(in_bval) == 0].mean(axis=-1)
    mask = b0 > share * np.percentile(b0, 99)
    nib.save(nib.Nifti1Image(mask.astype("uint8"), series.affine), "sample_mask.nii")
    return str(Path("sample_mask.nii").absolute())


def init_sample_wf(dwi: Path, out: Path, template: str) -> Workflow:
    clean = Node(ValidateDWI(in_file=dwi), name="clean")  # spares the lab's stage every odd file format
    mask = Node(Function(function=bright_at_b0, output_names=["mask_file"]), name="lab_mask")
    dti = init_dti_wf(template)
    dti.inputs.inputnode.dwi_file = dwi
    dti.inputs.inputnode.output_dir = out

    workflow = Workflow(name="sample")
    workflow.connect([(clean, mask, [("dwi_file", "in_file"), ("bval_file", "in_bval")])])
    workflow.connect(mask, "mask_file", dti, "inputnode.mask_file")
    return workflow


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    for name in ("dwi", "out", "work"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("--template", default="default")
    options = parser.parse_args()

    sample = init_sample_wf(options.dwi, options.out, options.template)
    sample.base_dir = options.work
    sample.run()
