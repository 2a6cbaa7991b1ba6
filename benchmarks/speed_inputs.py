"""Simulate what speed.py times. No setting of the product was chosen on these heads, grids or protocols.

python benchmarks/speed_inputs.py FOLDER small|large|long
"""

import sys
from dataclasses import replace
from pathlib import Path

from restore_nipype.core.simulation import DEMO, anatomical_image, interleaved, protocol, simulate
from restore_nipype.core.simulation.study import BABY, REGIONS, atlas_of, draw_baby, scan_baby
from restore_nipype.io.simulation import write_anatomical, write_simulation
from restore_nipype.io.tables import write_table
from restore_nipype.io.text import write_json

FIRST_SEED = 400
# A scan's voxels, their size in mm, and its directions in each of two shells.
SCANS = {
    "small": ((46, 54, 44), 3.7, 24),
    "large": ((100, 104, 80), 2.0, 46),
    "long": ((64, 70, 56), 2.9, 146),
}
# A study's babies, their voxels, the size of those, and their directions.
STUDIES = {"small": (8, (42, 46, 38), 2.7, 12), "large": (8, (80, 86, 66), 1.5, 32)}


def write_scan(folder, shape, mm, n_directions):
    """Write two runs of opposite polarity, and a T2w."""
    scenario = replace(
        DEMO,
        shape=shape,
        voxel_sizes=(mm,) * 3,
        gradients=interleaved(protocol(n_directions, (1000, 2500), 8)),
        crossing=True,
        polarities=(1, -1),
        seed=FIRST_SEED,
    )
    scan = simulate(scenario, n_threads=2)
    for run in (0, 1):
        write_simulation(folder / f"run-{run + 1}_dwi.nii.gz", scan, run=run)
    write_anatomical(folder / "T2w.nii.gz", anatomical_image(scenario))


def write_study(folder, n_babies, shape, mm, n_directions):
    like = replace(BABY, shape=shape, voxel_sizes=(mm,) * 3, gradients=protocol(n_directions, 750, 3))
    babies = {f"sub-{number:02}": draw_baby(FIRST_SEED + number, like) for number in range(n_babies)}
    for name, baby in babies.items():
        write_simulation(folder / "bids" / name / "dwi" / f"{name}_dwi.nii.gz", scan_baby(baby, 2))
    groups = [baby.group for baby in babies.values()]
    write_table(folder / "bids/participants.tsv", {"participant_id": list(babies), "group": groups})
    write_json(folder / "bids/dataset_description.json", {"Name": "Simulated", "BIDSVersion": "1.10.0"})
    for name, image in zip(("T2w", "dseg"), atlas_of(like), strict=True):
        write_anatomical(folder / "atlas" / f"{name}.nii.gz", image)
    write_table(folder / "atlas/dseg.tsv", {"index": range(1, len(REGIONS) + 1), "name": REGIONS})


if __name__ == "__main__":
    folder, size = Path(sys.argv[1]), sys.argv[2]
    write_scan(folder, *SCANS[size])
    if size in STUDIES:
        write_study(folder, *STUDIES[size])
