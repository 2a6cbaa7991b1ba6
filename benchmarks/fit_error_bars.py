"""The error bars against Monte Carlo, as a Markdown table: python benchmarks/fit_error_bars.py"""

import numpy as np
from fit_draws import print_table
from scipy.spatial.transform import Rotation

from restore_nipype import fit_tensor
from restore_nipype.core.simulation import protocol

N_DRAWS = 20_000
PROTOCOLS = {
    "3 + 30 at b=1000, SNR 25": (protocol(30, 1000.0, 3), 25, 0.75e-3),
    "3 + 15 at b=700, SNR 20": (protocol(15, 700.0, 3), 20, 1.4e-3),
}
AXES = Rotation.random(random_state=0).as_matrix()


def row(gradients, snr, md, fa, rng):
    excess = fa / np.sqrt(3 - 2 * fa**2)
    values = md * np.array([1 + 2 * excess, 1 - excess, 1 - excess])
    clean = np.exp(-gradients.bvals * ((gradients.bvecs @ AXES) ** 2 @ values))
    real, imaginary = rng.normal(0, 1 / snr, (2, N_DRAWS, len(gradients)))
    fit = fit_tensor(np.hypot(clean + real, imaginary), gradients.bvals, gradients.bvecs, sigma=1 / snr)
    cells = [f"{fa:.2f}", f"{np.median(fit.fa / fit.fa_sd):.1f}"]
    for name, truth in {"fa": fa, "md": md, "ad": values[0], "rd": values[1]}.items():
        found, sd = getattr(fit, name), getattr(fit, f"{name}_sd")
        cells.append(f"{np.median(sd) / found.std():.2f}, {np.mean(np.abs(found - truth) <= 1.96 * sd):.0%}")
    angles = np.degrees(np.arccos(np.minimum(np.abs(fit.v1 @ AXES[:, 0]), 1)))
    cone = (
        f"{np.median(fit.cone):.1f}° for {np.percentile(angles, 95):.1f}°, {np.mean(angles <= fit.cone):.0%}"
    )
    return [*cells, cone]


def floor_row(gradients, snr, md, rng):
    clean = snr * np.exp(-gradients.bvals * md)
    real, imaginary = rng.normal(size=(2, N_DRAWS, len(gradients)))
    arguments = (np.hypot(clean + real, imaginary), gradients.bvals, gradients.bvecs)
    fits = [fit_tensor(*arguments, rician=rician).md / md for rician in (False, True)]
    return [str(snr), f"{clean.min():.1f}", *(f"{each.mean() - 1:+.1%}, {each.std():.1%}" for each in fits)]


def main():
    rng = np.random.default_rng(0)
    header = ["True FA", "Fitted FA over its SD", "FA", "MD", "AD", "RD", "Cone"]
    for name, setting in PROTOCOLS.items():
        print_table(name, header, (row(*setting, fa, rng) for fa in (0, 0.05, 0.1, 0.15, 0.2, 0.4, 0.8)))
    rows = (floor_row(protocol(30, 1000.0, 3), snr, 1.5e-3, rng) for snr in (30, 20, 14, 8, 5))
    print_table("The noise floor", ["SNR", "Weighted signal over sigma", "Without", "With"], rows)


if __name__ == "__main__":
    main()
