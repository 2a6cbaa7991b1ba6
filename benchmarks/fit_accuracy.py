"""Measure the noise estimate, the constraints, HOMOR, the cost on clean data and agreement with peers.

python benchmarks/fit_accuracy.py [FOLDER_OF_REAL_SCANS]

Each real scan is a folder with dwi.nii.gz, dwi.bval and dwi.bvec. Comparing them needs MRtrix.
"""

import argparse
import subprocess
import tempfile
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from fit_draws import S0, SIGMA, TENSORS, add_noise, clean_signal, even_scheme, print_table
from scipy import ndimage

from restore_nipype import DataWarning, fit_tensor, homor
from restore_nipype.core.gradients import Gradients
from restore_nipype.core.masking.brain import brain_mask, mean_images
from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.simulation import Scenario, simulate
from restore_nipype.core.spatial import frames
from restore_nipype.io.reading.images import read_on_grid
from restore_nipype.io.reading.series import read_series

N_DRAWS = 16_384
UNCONSTRAINED = {"b0_kappa": 0, "max_condition_ratio": 0, "min_balance": 0}
WHITE_MATTER = np.array([12, 0, 0, 4.5, 0, 4.5]) * 1e-4  # FA 0.55
HEAD = Scenario(shape=(54, 64, 54), voxel_sizes=(3.0, 3.0, 3.0), snr=25)


def fit(data, gradients, *arguments, **options):
    return fit_tensor(data, gradients.bvals, gradients.bvecs, *arguments, **options)


def angles(one, other):
    return np.degrees(np.arccos(np.minimum(np.abs((one * other).sum(axis=-1)), 1)))


def count_specks(result, where=...):
    return np.count_nonzero(result.fa[where] > 0.95)


def noise_rows(rng):
    for n_directions, (name, tensor) in product((15, 30), TENSORS.items()):
        gradients = even_scheme(n_directions, 5)
        signal = clean_signal(tensor, gradients, N_DRAWS)
        bad = (rng.random(signal.shape) < 0.1) & ~gradients.is_b0
        gains = (1, np.where(bad, 0.5, 1), np.where(bad, rng.uniform(0.1, 0.7, signal.shape), 1))
        ratios = (
            fit(add_noise(signal * gain, SIGMA, rng), gradients, "ols").sigma[0] / SIGMA for gain in gains
        )
        yield [n_directions, name, *(f"{ratio:.3f}" for ratio in ratios)]


def varying_noise_rows(rng):
    for n_directions in (15, 30):
        scan = simulate(replace(HEAD, gradients=even_scheme(n_directions, 3), snr=np.inf))
        across = np.flatnonzero(scan.brain.any(axis=(1, 2)))
        truth = (
            np.median(scan.s0[scan.brain]) / 40 * np.interp(np.arange(HEAD.shape[0]), across[[0, -1]], (1, 2))
        )
        data = add_noise(scan.data, truth[:, None, None, None], rng)
        ratios = (fit(data, scan.gradients, "ols", mask=scan.brain).sigma / truth[:, None, None])[scan.brain]
        yield [n_directions, *(f"{value:.3f}" for value in np.percentile(ratios, (2.5, 50, 97.5)))]


def clean_cost_rows():
    cases = [(method, "sigma") for method in ("ols", "wls", "gmm", "restore", "irestore")]
    rows = {case: [] for case in [*cases, ("gmm", "mad"), ("restore", "mad")]}
    for n_directions in (30, 15):
        scan = simulate(replace(HEAD, gradients=even_scheme(n_directions, 3)))
        truth = TensorMaps(scan.tensor)
        tissue = ndimage.binary_erosion(scan.brain) & (truth.md < 2e-3)

        def errors(method, scale, scan=scan, truth=truth, tissue=tissue):
            result = fit(scan.data, scan.gradients, method, mask=scan.brain, scale=scale)
            fa, md = (result.fa - truth.fa)[tissue], result.md[tissue] / truth.md[tissue] - 1
            direction = angles(result.v1, truth.v1)[tissue & (truth.fa > 0.4)].mean()
            return np.array([np.sqrt(np.mean(fa**2)), np.sqrt(np.mean(md**2)), direction])

        floor = errors("nlls", "sigma")
        for case, row in rows.items():
            row.append(" / ".join(f"{ratio:.3f}" for ratio in errors(*case) / floor))
    return [[*case, *row] for case, row in rows.items()]


def speck_rows(rng):
    even, sigma = even_scheme(30, 2), S0 / 50
    gradients = Gradients(even.bvals + ~even.is_b0 * 5 * rng.integers(-2, 3, len(even)), even.bvecs)
    for variation in (0, 0.04, 0.07):
        signal = clean_signal(WHITE_MATTER, gradients, N_DRAWS)
        signal[:, even.is_b0] *= rng.normal(1, variation, (N_DRAWS, 2))
        data = add_noise(signal, sigma, rng)
        fits = [fit(data, gradients, "nlls", sigma)]
        fits += [fit(data, gradients, "restore", sigma, **options) for options in (UNCONSTRAINED, {})]
        yield [f"{variation:.0%}", *map(count_specks, fits)]


def homor_rows(rng):
    gradients, sigma = even_scheme(64, 1, b=3000.0), S0 / 30
    for radial in (2e-4, 3e-4):
        fibres = ([1.7e-3, 0, 0, radial, 0, radial], [radial, 0, 0, 1.7e-3, 0, radial])
        signal = sum(clean_signal(np.array(fibre), gradients, N_DRAWS) for fibre in fibres) / 2
        bad = (rng.random(signal.shape) < 0.05) & ~gradients.is_b0
        damaged = signal * np.where(bad, rng.uniform(0, 0.7, signal.shape), 1)
        clean, dropping = add_noise(signal, sigma, rng), add_noise(damaged, sigma, rng)
        for name, given in (("known", sigma), ("estimated", None)):
            shares = (
                homor(clean, gradients.bvals, gradients.bvecs, given).outliers[:, ~gradients.is_b0],
                fit(clean, gradients, "restore", given, high_b_outliers="tensor").outliers[
                    :, ~gradients.is_b0
                ],
                homor(dropping, gradients.bvals, gradients.bvecs, given).outliers[
                    signal - damaged > 5 * sigma
                ],
            )
            yield [f"{radial * 1e3:.1f}", name, *(f"{share.mean():.2%}" for share in shares)]


def mrtrix_directions(folder, grid):
    with tempfile.TemporaryDirectory() as scratch:
        tensor = Path(scratch) / "tensor.nii"
        tables = ["-fslgrad", folder / "dwi.bvec", folder / "dwi.bval"]
        subprocess.run(["dwi2tensor", "-quiet", *tables, folder / "dwi.nii.gz", tensor], check=True)
        return TensorMaps(np.nan_to_num(read_on_grid(tensor, grid))[..., [0, 3, 4, 1, 5, 2]]).v1


def real_rows(folders):
    for folder in folders:
        series = read_series(folder / "dwi.nii.gz")
        data, gradients = series.data, series.gradients
        mask = brain_mask(*mean_images(data, gradients), series.grid.voxel_sizes)
        nlls = fit(data, gradients, "nlls", mask=mask)
        free = fit(data, gradients, "restore", nlls.sigma, mask, **UNCONSTRAINED)
        held = fit(data, gradients, "restore", nlls.sigma, mask)
        inner = ndimage.binary_erosion(mask, iterations=2)
        model = TensorModel(gradient_table(gradients.bvals, bvecs=gradients.bvecs), fit_method="NLLS")
        plain = fit(data[mask][::20], gradients, "nlls", rician=False)
        difference = np.abs(model.fit(data[mask][::20].astype(float)).fa - plain.fa)
        ours = nlls.v1 @ frames.bvec_to_world(series.grid.affine).T
        apart = angles(ours, mrtrix_directions(folder, series.grid))[nlls.fa > 0.4]
        specks = (f"{count_specks(result)} ({count_specks(result, inner)})" for result in (nlls, free, held))
        rejected = f"{held.outliers[mask].mean():.1%}"
        yield [folder.name, f"{np.median(difference):.0e}", f"{np.median(apart):.2f}°", rejected, *specks]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "scans", nargs="?", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data"
    )
    scans = sorted(path.parent for path in parser.parse_args().scans.glob("*/dwi.nii.gz"))
    warnings.simplefilter("ignore", DataWarning)
    warnings.filterwarnings("ignore", module="dipy")
    random = np.random.default_rng(0)
    columns = ["Directions", "Tensor", "No dropouts", "10% halved", "10% cut to 0.1-0.7"]
    print_table("Estimated sigma over the truth", columns, noise_rows(random))
    columns = ["Directions", "2.5th percentile", "Median", "97.5th percentile"]
    print_table("The same, where noise doubles across the head", columns, varying_noise_rows(random))
    columns = ["Method", "C", "30 directions", "15 directions"]
    print_table("FA / MD / direction error on a clean head, over that of nlls", columns, clean_cost_rows())
    columns = ["Variation of b=0", "nlls", "restore, unconstrained", "restore"]
    print_table(f"Draws of {N_DRAWS} with FA > 0.95", columns, speck_rows(random))
    columns = ["Radial diffusivity", "Sigma", "HOMOR, clean", "RESTORE, clean", "HOMOR, deep dropouts"]
    print_table("Share of points rejected in a crossing", columns, homor_rows(random))
    columns = [
        "Scan",
        "FA against DIPY",
        "Against MRtrix",
        "Rejected",
        "nlls",
        "Unconstrained",
        "restore",
    ]
    print_table("Real scans; voxels with FA > 0.95 (away from the mask's edge)", columns, real_rows(scans))
