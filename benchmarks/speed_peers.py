"""What other tools take for the nearest thing to each of our jobs, on the same files and two threads.

None of MRtrix's fits rejects outliers or gives error bars, and DIPY's registration only aligns volumes.
"""

import os
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

from speed_process import call

SAMPLE = 3000  # voxels; a slow peer gets only these, and its time is scaled up


def seconds(*command):
    start = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    return time.perf_counter() - start


@cache
def mrtrix(command, *arguments):
    return seconds(*command.split(), *arguments, "-quiet", "-force", "-nthreads", 2)


@cache
def by_sample(mask, *command):
    times = []
    for count in (1, SAMPLE):
        share = call("thinned", mask, sample := Path(f"sample-{count}.nii").absolute(), count).answer
        times.append(mrtrix.__wrapped__(*command, "-mask", sample))
    return times[0] + (times[1] - times[0]) / share


def of_interface(name, inputs):
    """Return a peer's name and seconds, or None. It writes into the current folder."""
    dwi, mask = inputs.get("in_file"), inputs.get("in_mask")
    table = ("-fslgrad", inputs.get("in_bvec"), inputs.get("in_bval"))
    match name:
        case "RemoveGibbs":
            return "mrdegibbs", mrtrix("mrdegibbs", dwi, "out.nii")
        case "BrainMask":
            return "dwi2mask", mrtrix("dwi2mask", dwi, "out.nii", *table)
        case "MotionEddyCorrection":
            return "DIPY", call("dipy_motion", dwi).answer
        case "EstimateNoise" | "Denoise":
            return "dwidenoise", by_sample(mask, "dwidenoise", dwi, "out.nii", "-noise", "sigma.nii")
        case "RestoreFit":
            return "dwi2tensor", mrtrix("dwi2tensor", dwi, "out.nii", "-mask", mask, *table)
        case "KurtosisFit":
            return "dwi2tensor -dkt", mrtrix(
                "dwi2tensor -dkt kurtosis.nii", dwi, "out.nii", "-mask", mask, *table
            )
        case "CsdFit":
            responses = mrtrix("dwi2response dhollander", dwi, "wm", "gm", "csf", "-mask", mask, *table)
            tissues = "wm", "wm.nii", "gm", "gm.nii", "csf", "csf.nii"
            return "dwi2fod", responses + by_sample(mask, "dwi2fod msmt_csd", dwi, *tissues, *table)
        case "ExportMetrics":
            maps = [
                word for each in ("fa", "adc", "ad", "rd", "vector") for word in (f"-{each}", f"{each}.nii")
            ]
            return "tensor2metric", mrtrix("tensor2metric", inputs["in_tensor"], "-mask", mask, *maps)
        case "RegisterToTemplate":
            images = (inputs[name].replace("param-s0", "param-fa") for name in ("in_s0", "in_template_s0"))
            return "mrregister", mrtrix("mrregister -type affine_nonlinear -nl_warp_full out.mif", *images)
    return None


def of_stats(results):
    """Test the skeleton for one tail, with as many flips as the scans allow."""
    maps = sorted(results.glob("sub-*/dwi/*space-study*tensor_param-fa_dwimap.nii.gz"))
    Path("scans.txt").write_text("".join(f"{os.path.relpath(path)}\n" for path in maps))
    Path("design.txt").write_text("".join(f"{number % 2} 1\n" for number in range(len(maps))))
    Path("contrast.txt").write_text("1 0\n")
    (skeleton,) = results.glob("tpl-study/*desc-skeleton_mask.nii.gz")
    command = f"mrclusterstats -connectivity -errors ise -nshuffles {min(2 ** len(maps), 5000)}"
    return "mrclusterstats", mrtrix(command, "scans.txt", "design.txt", "contrast.txt", skeleton, "stats_")


def of_import(export):
    Path("converted").mkdir(exist_ok=True)
    program = Path(sys.executable).with_name("dcm2niix")
    return "dcm2niix", seconds(program, "-g", "i", "-d", 9, "-z", "y", "-w", 1, "-o", "converted", export)
