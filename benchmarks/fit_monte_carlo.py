"""Repeat the Monte Carlo study of Chang, Jones and Pierpaoli (2005), and draw its figures 2 to 5.

python benchmarks/fit_monte_carlo.py OUT_DIR
"""

import argparse
import csv
import warnings
from itertools import product
from pathlib import Path

import numpy as np
from fit_draws import SIGMA, TENSORS, add_noise, clean_signal, even_scheme, pick, print_table, repeated_six
from matplotlib.figure import Figure
from PIL import Image

from restore_nipype import DataWarning, fit_tensor

N_DRAWS = 16_384
TRUE_TRACE = 2100
SCHEMES = {"30 directions": even_scheme(30, 5), "6 directions": repeated_six(5)}
METHODS = ("ols", "wls", "nlls", "gmm", "restore", "irestore")
GAINS = {"lowered": 0.5, "raised": 1.5}
COLOURS = {0: "tab:red", 2: "tab:blue", 4: "tab:green", 6: "tab:purple"}  # by outlier count, as in the paper


def run_study():
    """Return the traces (µm²/s) and FAs by scheme, tensor, kind of outlier, their count and method."""
    rng, study = np.random.default_rng(2005), {}
    for scheme, tensor, kind, count in product(SCHEMES, TENSORS, GAINS, range(9)):
        gradients = SCHEMES[scheme]
        bad = pick(count, gradients, N_DRAWS, rng)
        signal = clean_signal(TENSORS[tensor], gradients, N_DRAWS) * np.where(bad, GAINS[kind], 1)
        arguments = (add_noise(signal, SIGMA, rng), gradients.bvals, gradients.bvecs)
        fits = {method: fit_tensor(*arguments, method, SIGMA, rician=False) for method in METHODS}
        fits["told"] = fit_tensor(*arguments, "nlls", SIGMA, weights=~bad, rician=False)
        for method, fit in fits.items():
            study[scheme, tensor, kind, count, method] = (fit.trace * 1e6, fit.fa)
    return study


def rmse(trace):
    return np.sqrt(np.mean((trace - TRUE_TRACE) ** 2))


def print_tables(study):
    rows = []
    for method, scheme in product(METHODS, SCHEMES):
        traces, fas = zip(*(study[scheme, tensor, "lowered", 0, method] for tensor in TENSORS), strict=True)
        rows.append([method, scheme, *(f"{t.mean():.0f}" for t in traces), *(f"{f.mean():.3f}" for f in fas)])
    header = [
        "Method",
        "Scheme",
        "Trace, isotropic",
        "Trace, anisotropic",
        "FA, isotropic",
        "FA, anisotropic",
    ]
    print_table("No outliers: means", header, rows)

    def cell(*case):
        trace, told = study[case][0], study[(*case[:-1], "told")][0]
        return f"{100 * (np.median(trace) / TRUE_TRACE - 1):+.1f}%, {rmse(trace) / rmse(told):.2f}"

    counts = (1, 2, 3, 4, 6, 8)
    cases = [("nlls", "lowered"), ("restore", "lowered"), ("restore", "raised"), ("irestore", "lowered")]
    rows = [
        [method, kind, tensor, *(cell("30 directions", tensor, kind, count, method) for count in counts)]
        for (method, kind), tensor in product(cases, TENSORS)
    ]
    title = "30 directions: error of the median trace, and RMSE over that of a fit told which points are bad"
    print_table(title, ["Method", "Outliers", "Tensor", *map(str, counts)], rows)


def write_summary(study, path):
    with path.open("w", newline="") as stream:
        table = csv.writer(stream, delimiter="\t", lineterminator="\n")
        table.writerow(
            ["scheme", "tensor", "kind", "count", "method", "median_trace", "trace_rmse", "mean_fa"]
        )
        for case, (trace, fa) in study.items():
            table.writerow([*case, f"{np.median(trace):.1f}", f"{rmse(trace):.1f}", f"{fa.mean():.4f}"])


def distributions(study, rows, trace_range, fa_range):
    """Draw histograms of trace and FA, a row for each (title, scheme, tensor, kind, method)."""
    figure = Figure(figsize=(8, 2.1 * len(rows) + 0.4), layout="constrained")
    panels = figure.subplots(len(rows), 2, sharex="col", sharey="col")
    for pair, (title, scheme, tensor, kind, method) in zip(panels, rows, strict=True):
        for column, limits in enumerate((trace_range, fa_range)):
            for count, colour in COLOURS.items():
                heights, edges = np.histogram(study[scheme, tensor, kind, count, method][column], 80, limits)
                label = f"{count / 30:.1%} outliers"
                pair[column].plot((edges[1:] + edges[:-1]) / 2, heights, color=colour, label=label)
            pair[column].set_title(title, fontsize=10)
        pair[0].set_ylabel("Draws")
    panels[-1, 0].set_xlabel("Trace (µm²/s)")
    panels[-1, 1].set_xlabel("FA")
    panels[0, 1].legend(frameon=False, fontsize=8)
    return figure


def medians(study):
    figure = Figure(figsize=(8, 3), layout="constrained")
    for panel, kind in zip(figure.subplots(1, 2), GAINS, strict=True):
        panel.axhline(TRUE_TRACE, color="0.7", linewidth=1)
        for method, marker in zip(("wls", "nlls", "gmm", "restore"), "s^vo", strict=True):
            values = [np.median(study["30 directions", "isotropic", kind, n, method][0]) for n in range(9)]
            panel.plot(np.arange(9) / 0.3, values, marker=marker, markersize=4, label=method)
        panel.set(title=f"Signal {kind} by half", xlabel="Outliers (%)", ylabel="Median trace (µm²/s)")
    panel.legend(frameon=False, fontsize=8)
    return figure


def draw_figures(study, folder):
    linear = [(f"wls, signal {kind} by half", "30 directions", "isotropic", kind, "wls") for kind in GAINS]
    nonlinear = [(name, "6 directions", "isotropic", "raised", name) for name in ("nlls", "gmm", "restore")]
    schemes = [(f"restore, {name}", name, "anisotropic", "lowered", "restore") for name in reversed(SCHEMES)]
    figures = {
        2: distributions(study, linear, (1300, 2600), (0, 0.7)),
        3: distributions(study, nonlinear, (1300, 2400), (0, 0.8)),
        4: medians(study),
        5: distributions(study, schemes, (1850, 2750), (0.6, 1)),
    }
    for number, figure in figures.items():
        path = folder / f"restore-figure-{number}.png"
        figure.savefig(path, dpi=90)
        Image.open(path).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="folder for the figures and a table of every case")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", DataWarning)  # rejection is meant to be common here
    results = run_study()
    print_tables(results)
    write_summary(results, out / "restore-monte-carlo.tsv")
    draw_figures(results, out)
