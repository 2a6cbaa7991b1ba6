"""Make a BIDS dataset of real scans and a broken one, run it, and check the results with pybids.

Usage: python tests/system/real_study.py DATA FOLDER [--scans NAME ...] [OPTIONS of restore-nipype bids]

DATA holds a folder for each scan, with dwi.nii.gz, dwi.bval, dwi.bvec and dwi.json.
"""

import subprocess
import sys
import time
from argparse import ArgumentParser
from pathlib import Path

import nibabel as nib
import numpy as np
from bids import BIDSLayout


def make_dataset(scans, root):
    for subject, scan in [*scans.items(), ("broken", next(iter(scans.values())))]:
        folder = root / f"sub-{subject}" / "dwi"
        folder.mkdir(parents=True)
        for ending in ("nii.gz", "bval", "bvec", "json"):
            content = (scan / f"dwi.{ending}").read_bytes()
            is_cut = (subject, ending) == ("broken", "nii.gz")
            (folder / f"sub-{subject}_dwi.{ending}").write_bytes(
                content[: len(content) // 2] if is_cut else content
            )
    (root / "dataset_description.json").write_text('{"Name": "Real scans", "BIDSVersion": "1.10.0"}')


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path, help="a new folder for the dataset and its results")
    parser.add_argument("--scans", nargs="+", help="only these")
    options, passed_on = parser.parse_known_args()
    names = options.scans or sorted(path.parent.name for path in options.data.glob("*/dwi.nii.gz"))
    scans = {name.replace("-", ""): options.data / name for name in names}
    raw, out = options.folder / "raw", options.folder / "derivatives"
    make_dataset(scans, raw)

    command = [sys.executable, "-m", "restore_nipype", "bids", raw, out]
    start = time.monotonic()
    done = subprocess.run([*command, "participant", *passed_on], stderr=subprocess.PIPE, text=True)
    print(f"{done.stderr}Exit status {done.returncode} after {time.monotonic() - start:.0f} s")
    errors = [line for line in done.stderr.splitlines() if line.startswith("error:")]
    assert done.returncode == 2
    assert len(errors) == 1
    assert "sub-broken" in errors[0]
    assert "truncated" in errors[0]

    layout = BIDSLayout(raw, derivatives=out)
    images = layout.get(scope="derivatives", extension=".nii.gz")
    assert {image.entities["subject"] for image in images if "param-fa" in image.filename} == scans.keys()
    for image in images:
        assert np.isfinite(nib.load(image.path).get_fdata(dtype="f4")).all(), image.path
        assert image.get_metadata()["Description"]
    subprocess.run([*command, "group"], check=True)
    assert len((out / "group_qc.tsv").read_text().splitlines()) == 1 + len(scans) + 1
    print(f"{len(scans)} results and one clear failure; pybids finds {len(images)} images, all finite.")


if __name__ == "__main__":
    main()
