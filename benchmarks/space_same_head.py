"""Compare the principal directions of two scans of one head: in their common space, and after a rigid match.

Usage: python benchmarks/space_same_head.py RESULTS SCAN SCAN

For the rigid match both are resampled onto the template's grid too, so that interpolation averages as much
noise.
"""

import sys
from pathlib import Path

import numpy as np

from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.registration.images import Registration
from restore_nipype.core.spatial.frames import nearest_orthogonal
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.resample import resample
from restore_nipype.core.spatial.transform import Affine
from restore_nipype.io.reading.brains import read_brain
from restore_nipype.io.reading.images import read_image
from restore_nipype.io.results.common_space import TO_STUDY
from restore_nipype.io.results.itk import read_itk_field
from restore_nipype.io.results.store import Place


def tell(label, first, second):
    where = first.any(-1) & second.any(-1) & (TensorMaps(first + second).fa > 0.4)
    cosines = np.abs((TensorMaps(first).v1 * TensorMaps(second).v1).sum(-1))[where]
    angles = np.degrees(np.arccos(cosines.clip(0, 1)))
    print(
        f"{label}: median {np.median(angles):.2f}, mean {angles.mean():.2f} degrees in {where.sum()} voxels"
    )


if __name__ == "__main__":
    places = [Place(Path(sys.argv[1], name, "dwi"), name) for name in sys.argv[2:4]]
    tell("Common space", *(read_image(place.in_study("tensor"))[0] for place in places))
    first, second = (read_brain(place.map("tensor"), place.map("s0"), place.prefix) for place in places)
    field = read_itk_field(places[0].path(TO_STUDY), "study", first.grid.space)
    points, pose = field.grid.points(), np.eye(4)
    moved = field(points)
    pose[:3, :3] = nearest_orthogonal((moved - moved.mean(0)).T @ (points - points.mean(0)))
    pose[:3, 3] = moved.mean(0) - pose[:3, :3] @ points.mean(0)
    to_first = Affine(pose, "study", first.grid.space)
    between = Registration(Image(first.s0, first.grid), "same", (16, 32, np.inf)).find(
        Image(second.s0, second.grid)
    )
    pairs = ((first, to_first), (second, to_first.then(between.transform)))
    tell(
        "Rigid",
        *(resample(Image(each.tensor, each.grid), way, field.grid, "tensors").data for each, way in pairs),
    )
