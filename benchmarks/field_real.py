"""Correct the real session with both polarities and a field map, and compare its two halves and two fields.

python benchmarks/field_real.py FOLDER

Its two runs are also a repeated scan, so their difference tests the error bars. Each is then undistorted by
the T1w alone.
"""

import json
import sys
import time
from contextlib import chdir
from pathlib import Path

import numpy as np
from motion_runs import SHARED, command, row
from scipy import ndimage
from speed_process import python

from restore_nipype.core.acquisition.remaining_errors import add_remaining_errors
from restore_nipype.core.fit.measurements import Measurements
from restore_nipype.core.fit.options import FitOptions
from restore_nipype.core.models.tensor.fit import fit_measurements
from restore_nipype.interfaces import EstimateFieldmap
from restore_nipype.io.reading.images import read_image
from restore_nipype.io.reading.series import read_series
from restore_nipype.report.qc import read_qc

SESSION = SHARED / "sessions" / "xa30"


def main(folder):
    runs, (phases,) = sorted(SESSION.glob("*/dwi/*.nii.gz")), SESSION.glob("*/fmap/*phasediff.nii.gz")
    row("Field", "Seconds", "Verdict", "Agreement")
    for method in ("none", "pepolar", "fieldmap"):
        seconds, _ = command(
            "bids",
            SESSION,
            folder / method,
            "participant",
            "--set",
            "runs.join=true",
            f"susceptibility.method={method}",
        )
        (series,) = (folder / method).rglob("*desc-preproc_dwi.nii.gz")
        row(
            method,
            f"{seconds:.1f}",
            verdict(folder / method / "sub-01/dwi/sub-01"),
            json.loads(python("-B", SHARED / "yardstick" / "agreement.py", series).answer),
        )

    compare(folder, runs[0], [runs[1], phases])
    by_anatomy(folder)


def verdict(stem):
    quality = read_qc(f"{stem}_qc.json")
    figures = (f"{name} {quality.figures[name]:.2f}" for name in ("md_error", "md_excess"))
    return f"{quality.verdict} ({', '.join(figures)})"


def by_anatomy(folder):
    for method in ("pepolar", "anatomical"):
        options = "--set", f"susceptibility.method={method}"
        command("bids", SESSION, folder / f"apart-{method}", "participant", *options)
    for run in ("AP", "PA"):
        pair, anatomy = (
            folder / f"apart-{each}/sub-01/dwi/sub-01_dir-{run}" for each in ("pepolar", "anatomical")
        )
        brain = read_image(f"{pair}_desc-brain_mask.nii.gz")[0] > 0
        true, found = (
            read_image(f"{stem}_desc-preproc_fieldmap.nii.gz")[0][brain] for stem in (pair, anatomy)
        )
        print(f"{run}: {verdict(pair)} with the pair's field, and {verdict(anatomy)} with the T1w's.")
        print(f"{run}: the T1w leaves {np.std(found - true) / true.std():.2f} of the pair's field.")


def compare(folder, series, sources):
    """The pipeline refines either field with both runs, so the two are compared as first estimated."""
    stem, fields = folder / "pepolar/sub-01/dwi/sub-01", []
    brain = ndimage.binary_erosion(read_image(f"{stem}_desc-brain_mask.nii.gz")[0] > 0)
    with chdir(folder):
        for source in sources:
            stage = EstimateFieldmap(in_file=series, in_fieldmaps=[source])
            fields.append(read_image(stage.run().outputs.fieldmap_file)[0][brain])
            start = time.process_time()
            stage.run()
            print(f"The field from {source.name} takes {time.process_time() - start:.1f} s of CPU.")
    print(f"The two fields correlate by {np.corrcoef(*fields)[0, 1]:.3f}.")

    series = read_series(f"{stem}_desc-preproc_dwi.nii.gz")
    names = (
        "desc-weights_dwimap",
        "desc-outliers_mask",
        "desc-errorscale_dwimap",
        "model-tensor_param-sigma_dwimap",
    )
    weights, outliers, scale, sigma = (read_image(f"{stem}_{name}.nii.gz")[0] for name in names)

    def fitted(half):
        """As RestoreFit does, with the rejections of the whole series."""
        kept = (weights * (1 - outliers))[..., half]
        scan = Measurements(series.data[..., half], series.gradients[half], np.arange(len(half)), brain, kept)
        fit = fit_measurements(scan, FitOptions("nlls"), sigma, lambda _: sigma, 2, error_scale=scale)
        add_remaining_errors(fit, scan)
        return fit

    a, b = map(fitted, np.split(np.arange(len(series.gradients)), 2))
    for name, where in (("fa", a.fa + b.fa > 0.4), ("md", a.md * b.md > 0)):
        apart, bars = (
            (getattr(a, name) - getattr(b, name))[where],
            np.hypot(getattr(a, f"{name}_sd"), getattr(b, f"{name}_sd"))[where],
        )
        print(
            f"{name}: the runs agree within 1.96 SD in {np.mean(np.abs(apart) < 1.96 * bars):.0%} of voxels."
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
