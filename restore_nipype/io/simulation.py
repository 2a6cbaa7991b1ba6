"""A simulated scan as the files that a converter would write."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel import orientations

from restore_nipype.core.simulation import Simulation
from restore_nipype.core.spatial.frames import bvec_to_world
from restore_nipype.core.spatial.grid import Grid, Image
from restore_nipype.io.reading.gradient_tables import write_gradients
from restore_nipype.io.reading.images import write_image
from restore_nipype.io.reading.sidecar import Sidecar, write_sidecar


class SimulatedFiles(NamedTuple):
    dwi: Path
    bval: Path
    bvec: Path
    sidecar: Path


def write_simulation(
    path: str | Path, scan: Simulation, axes: str = "LAS", run: int | None = None
) -> SimulatedFiles:
    """Write the series to ``path`` (.nii or .nii.gz), with its tables and sidecar beside it.

    ``axes`` is the storage order, such as "RAS" or "PSL". The scan's truth is in the default one. Of several
    runs, ``run`` picks one; else they are written as if joined by hand.
    """
    path = Path(path)
    stem = path.name.removesuffix(".gz").removesuffix(".nii")
    files = SimulatedFiles(path, *(path.with_name(f"{stem}.{kind}") for kind in ("bval", "bvec", "json")))
    order = orientations.ornt_transform(orientations.axcodes2ornt("LAS"), orientations.axcodes2ornt(axes))
    scenario = scan.scenario
    volumes = slice(None) if run is None else scenario.runs == run
    data = orientations.apply_orientation(scan.data[..., volumes], order)
    affine = scan.affine @ orientations.inv_ornt_aff(order, scan.data.shape)
    bvecs = scan.gradients.bvecs @ bvec_to_world(scan.affine).T @ bvec_to_world(affine)
    (slice_axis, slice_step), (phase_axis, phase_step) = (
        order[[scenario.slice_axis, scenario.phase_axis]].astype(int).tolist()
    )
    ranks = scenario.slice_ranks[::slice_step]
    sidecar = Sidecar(
        phase_axis=phase_axis,
        slice_axis=slice_axis,
        slice_times=np.round(ranks * scenario.repetition_time / (ranks.max() + 1), 4),
        multiband=scenario.multiband,
        polarity=phase_step * scenario.polarities[run or 0] * bool(scenario.readout_time),
        readout_time=scenario.readout_time,
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    write_gradients(files.bval, files.bvec, scan.gradients.with_bvecs(bvecs)[volumes])
    write_sidecar(files.sidecar, sidecar)
    write_image(path, data, Grid(data.shape[:3], affine))
    return files


def write_anatomical(path: Path, image: Image) -> Path:
    """Write a simulated anatomical image, and return its path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return write_image(path, image.data, image.grid)
