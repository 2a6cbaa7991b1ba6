"""Redraw before-after.png: the demo scan fitted as it is, after correction, and had all gone right."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

from restore_nipype import fit_tensor
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.simulation import DEMO, reversed_b0, simulate
from restore_nipype.io.reading.images import read_image
from restore_nipype.io.simulation import write_simulation
from restore_nipype.report.planes import Viewer

scan = simulate(DEMO)
with TemporaryDirectory() as scratch:
    dwi, out = write_simulation(Path(scratch, "demo_dwi.nii"), scan).dwi, Path(scratch, "out")
    epi = write_simulation(Path(scratch, "demo_epi.nii"), reversed_b0(DEMO)).dwi
    subprocess.run(
        [sys.executable, "-m", "restore_nipype", "run", dwi, "--fieldmap", epi, "-o", out, "--quiet"],
        check=True,
    )
    corrected, grid = read_image(out / "demo_desc-preproc_dwi.nii.gz")
    tensor, _ = read_image(out / "demo_model-tensor_param-diffusivity_dwimap.nii.gz")

plain = fit_tensor(scan.data, scan.gradients.bvals, scan.gradients.bvecs, "nlls", mask=scan.brain)
at_rest = simulate(DEMO.gone_right())
rows = {
    "Uncorrected": (scan.data, plain.tensor),
    "restore-nipype": (corrected, tensor),
    "Had all gone right": (
        at_rest.data,
        fit_tensor(at_rest.data, scan.gradients.bvals, scan.gradients.bvecs, "nlls", mask=scan.brain).tensor,
    ),
}
worst = scan.slice_gains.sum(axis=1).argmin()
viewer = Viewer(grid, scan.brain)
axial, coronal, sagittal = viewer.three_planes()

figure = Figure(figsize=(9, 6.3), facecolor="black", layout="constrained")
grid_of_axes = figure.subplots(len(rows), 4)
for axes, (label, (series, tensors)) in zip(grid_of_axes, rows.items(), strict=True):
    tensors = tensors * scan.brain[..., None]
    axes[0].imshow(viewer.section(series[..., worst], sagittal), cmap="gray", vmin=0, vmax=750)
    axes[1].imshow(viewer.colour_fa(tensors, coronal))
    axes[2].imshow(viewer.colour_fa(tensors, axial))
    axes[3].imshow(viewer.section(TensorMaps(tensors).fa, sagittal), cmap="gray", vmin=0, vmax=0.9)
    axes[0].set_ylabel(label, color="white", size=13)
for top, title in zip(grid_of_axes[0], ("The worst volume", "Colour FA", "Colour FA", "FA"), strict=True):
    top.set_title(title, color="white")
for each in np.ravel(grid_of_axes):
    each.set(xticks=[], yticks=[], facecolor="black", adjustable="datalim")
figure.savefig(Path(__file__).with_name("before-after.png"), dpi=100, metadata={"Software": None})
