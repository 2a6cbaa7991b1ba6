"""The second grid that outputs may be asked for on, and the transform to the anatomical image."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.transform import Affine
from restore_nipype.io.reading.anatomical import anatomical_grid
from restore_nipype.io.results.itk import itk_points, read_itk_affine, write_itk_affine


def write_anatomical_transform(path: Path, to_scan: Affine, anatomical: Grid, scan: Grid) -> None:
    """Write the transform from the anatomical image's points to the scan's, as ITK places the two files."""
    write_itk_affine(path, itk_points(anatomical).inverse.then(to_scan).then(itk_points(scan)))


def read_anatomical_transform(path: str | Path, anatomical: Grid, scan: Grid) -> Affine:
    """Undo `write_anatomical_transform`."""
    stored = read_itk_affine(path, anatomical.space, scan.space)
    return itk_points(anatomical).then(stored).then(itk_points(scan).inverse)


def other_grid(scan: Grid, anatomical: str | Path | None, voxel_mm: float) -> Grid:
    """Return a grid with the axes and extent of the anatomical image, or else of the scan.

    With a ``voxel_mm`` of 0, each axis has the voxel size of the scan's axis that lies nearest to it.
    """
    grid = anatomical_grid(anatomical) if anatomical else scan
    cosines = (scan.affine[:3, :3] / scan.voxel_sizes).T @ grid.affine[:3, :3]
    sizes = np.full(3, voxel_mm) if voxel_mm else scan.voxel_sizes[np.abs(cosines).argmax(0)]
    header = grid.header._replace(dim_info=(None, None, None), time_step=scan.header.time_step)
    return replace(grid.with_voxel_sizes(sizes), header=header)
