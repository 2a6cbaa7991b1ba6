"""Score the pipelines on an independent simulator's sessions, as Markdown tables of the range over seeds.

python benchmarks/motion_scenarios.py FOLDER [--seeds 0 1 2] [--scenarios ...]
"""

import json
import shutil
from argparse import ArgumentParser
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from motion_runs import SHARED, command, row, simulated_session
from speed_process import python

DENOISED = ["asleep", "restless", "multiband", "two-runs"]
SCENARIOS = [
    "still",
    "asleep",
    "adult",
    "preterm",
    "restless",
    "multiband",
    "pepolar",
    "phasediff",
    "two-runs",
    "adult-t2w",
    "adult-t1w",
    "archive",
]
MAPS = {"fa": "FA", "md": "MD", "v1": "Direction", "detail": "Detail"}
TABLES = [
    (
        "default",
        MAPS
        | {
            "bvec_degrees": "b-vectors (°)",
            "b0_offset_mm": "b=0 offset (mm)",
            "field_mm": "Field (mm)",
            "anatomical_mm": "To the anatomy (mm)",
        },
    ),
    (
        "default",
        {
            "dropout_recall": "Recall",
            "false_alarm_rate": "False alarms",
            "unfitted": "Unfitted",
            "cover_fa": "FA covered",
            "cover_md": "MD covered",
        },
    ),
    ("preterm", MAPS | {"fa_top_bias": "FA bias", "cover_fa": "FA covered", "cover_md": "MD covered"}),
]


def measure(folder, scenario, seed):
    session, scores = simulated_session(folder, scenario, seed), {}
    # The sidecars of two-runs give no order, and its truth has PA first.
    series = sorted(session.glob("*/dwi/*.nii.gz"), reverse=True)
    fields = [
        word
        for kind in ("epi", "phasediff")
        for path in session.glob(f"*/fmap/*{kind}.nii.gz")
        for word in ("--fieldmap", path)
    ]
    fields += [word for path in session.glob("*/anat/*.nii.gz") for word in ("--anat", path)]
    work = folder / f"{session.name}-work"
    for template in ["default", "preterm"][: 1 + (scenario in DENOISED)]:
        out = folder / f"{session.name}-{template}"
        command("run", *series, *fields, "-o", out, "--template", template, "--work-dir", work, "--nprocs", 1)
        scores[template] = json.loads(python("-B", SHARED / "yardstick" / "score.py", session, out).answer)
        (out / "scores.json").write_text(json.dumps(scores[template]))
    shutil.rmtree(work)
    return scores


def span(values):
    return " to ".join(dict.fromkeys(f"{pick(values):.3f}" for pick in (min, max))) if values else ""


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--scenarios", nargs="+", default=SCENARIOS, choices=SCENARIOS)
    options = parser.parse_args()
    with ThreadPoolExecutor(2) as pool:
        jobs = {
            name: [pool.submit(measure, options.folder, name, seed) for seed in options.seeds]
            for name in options.scenarios
        }
    for template, columns in TABLES:
        print()
        row(f"`{template}`", *columns.values())
        for name, seeds in jobs.items():
            if scores := [job.result()[template] for job in seeds if template in job.result()]:
                row(name, *(span([each[key] for each in scores if key in each]) for key in columns))
