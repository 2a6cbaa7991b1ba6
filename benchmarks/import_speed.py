"""Time `import` beside dcm2niix alone, and on ever larger exports, in CPU seconds of the process tree.

Usage: python benchmarks/import_speed.py DICOM_DIR [FILES ...]

Each larger export holds copies of the longest series of DICOM_DIR, as other patients, shuffled into one
folder. They are written under TMPDIR, and 100,000 files of one slice need about 5 GB there. dcm2niix
compresses, as `import` does, and is run on up to 10,000 files.
"""

import random
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import dcm2niix

from restore_nipype.io.dicom.export import read_export

LIMIT = 1.3  # times dcm2niix
MOST_FOR_DCM2NIIX = 10_000


def cpu_seconds(*command):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def ours(export):
    with tempfile.TemporaryDirectory() as folder:
        return cpu_seconds(sys.executable, "-m", "restore_nipype", "import", export, Path(folder, "study"))


def alone(export, compress="y"):
    with tempfile.TemporaryDirectory() as folder:
        return cpu_seconds(dcm2niix.bin, "-g", "i", "-d", "9", "-z", compress, "-o", folder, export)


def write_copies(series, folder, n_files):
    """Return how many files were written. Each patient's ID and UIDs differ in their last five digits."""
    n_patients = max(round(n_files / len(series.files)), 1)
    names = list(range(n_patients * len(series.files)))
    random.Random(0).shuffle(names)
    folder.mkdir()
    for file in series.files:
        content = Path(file.path).read_bytes()
        for patient in range(n_patients):
            copy = content
            for text in (series.uid, series.header.study_uid, series.header.patient_id):
                copy = copy.replace(text.encode(), f"{text[:-5]}{10_000 + patient}".encode())
            (folder / str(names.pop())).write_bytes(copy)
    return n_patients * len(series.files)


def main(export, sizes):
    ours(export)  # Python caches its bytecode, and the system the files
    rounds = [(ours(export), alone(export), alone(export, "n")) for _ in range(5)]
    own, theirs, plain = map(statistics.median, zip(*rounds, strict=True))
    print(f"import {own:.2f} s, dcm2niix {theirs:.2f} s: {own / theirs:.2f} times; the limit is {LIMIT}")
    print(f"dcm2niix without compression {plain:.2f} s")
    longest = max(read_export(export, iter).series, key=lambda series: len(series.files))
    for size in sizes:
        with tempfile.TemporaryDirectory() as scratch:
            n_files = write_copies(longest, folder := Path(scratch, "export"), size)
            seconds = ours(folder)
            ratio = f", {seconds / alone(folder):.2f} times dcm2niix" if size <= MOST_FOR_DCM2NIIX else ""
            print(f"{n_files} files: {seconds:.1f} s, {seconds / n_files * 1e3:.2f} ms a file{ratio}")
    print(f"largest process: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**10:.0f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute(), list(map(int, sys.argv[2:])) or [1000, 10_000, 100_000])
