"""Register one scan of a study again after turning its header, giving it a cyst, or starting it wrongly.

Usage: python benchmarks/space_faults.py RESULTS SCAN

RESULTS has a common space, and SCAN is a name without a session, such as sub-01. Distances are RMS, in the
template's brain, from the registration of the scan as it is.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from restore_nipype.core.population.alignment import Alignment, align, target_of
from restore_nipype.core.population.fluid_spaces import widening
from restore_nipype.core.spatial.flow import Flow
from restore_nipype.core.spatial.rigid import rigid_matrices
from restore_nipype.io.reading.brains import read_brain
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.store import Place

if __name__ == "__main__":
    results, name = Path(sys.argv[1]), sys.argv[2]
    template, scan = (
        read_brain(place.map("tensor"), place.map("s0"), space)
        for place, space in (
            (Derivatives(results).template, "study"),
            (Place(results / name / "dwi", name), "dwi"),
        )
    )
    target, points = target_of(template), template.grid.points(template.mask)
    plain = align(template, scan)
    places = plain.transform(points)

    def tell(label, found, turn=None, where=slice(None)):
        misses = (found.transform(points) - (places if turn is None else places @ turn.T))[where]
        distance = np.sqrt((misses**2).sum(1).mean())
        print(
            f"{label:32}{distance:6.2f} mm, agreement {found.agreement:.2f}", "flagged" * bool(found.fault())
        )

    tell("As it is", plain)
    for degrees in ([90, 0, 0], [0, 90, 0], [0, 0, 90], [180, 0, 0], [0, 0, 180], [70, 70, 70]):
        turn = rigid_matrices(np.r_[0, 0, 0, np.radians(degrees)], np.zeros(3))
        turned = replace(scan, grid=replace(scan.grid, affine=turn @ scan.grid.affine))
        tell(f"Header turned by {degrees}", align(template, turned), turn[:3, :3])

    centre, rng = (
        plain.flow(points.mean(0)[None] + target.width * np.array([0.2, 0.07, 0.12])),
        np.random.default_rng(0),
    )
    for radius in (0.2 * target.width, 0.33 * target.width):
        cyst = (np.linalg.norm(scan.grid.points() - centre, axis=1) < radius).reshape(
            scan.grid.shape
        ) & scan.mask
        tensor, s0 = scan.tensor.copy(), np.where(cyst, np.quantile(scan.s0[scan.mask], 0.95), scan.s0)
        tensor[cyst] = 3e-3 * np.array([1, 0, 0, 1, 0, 1]) + 1e-4 * rng.normal(size=(cyst.sum(), 6))
        found, is_outside = (
            align(template, replace(scan, tensor=tensor, s0=s0)),
            np.linalg.norm(places - centre, axis=1) > radius,
        )
        tell(f"Outside a cyst of {cyst.sum() / scan.mask.sum():.0%}", found, where=is_outside)

    moving = scan.channels()
    for degrees in ([0, 0, 180], [180, 0, 0], [0, 180, 0], [90, 0, 0]):
        wrong = rigid_matrices(np.r_[0, 0, 0, np.radians(degrees)], points.mean(0))
        start = replace(plain.flow.affine, matrix=plain.flow.affine.matrix @ wrong)
        flow = target.deform(moving, Flow.of(target.affine(moving, [start], 0, 15)[0][1]))
        first = widening(template, scan, flow)
        tell(f"Started wrong by {degrees}", Alignment(flow, *target.agreement(moving, flow, first), first))
