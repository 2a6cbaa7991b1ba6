"""Time every feature as a command, an interface and a function, with its peak memory and any peer.

It needs Linux, two idle cores, MRtrix and about 10 GB in FOLDER. Commands are timed from start to end;
interfaces and functions from their first call in a new process. Kernels are compiled beforehand.
"""

import json
import shutil
import subprocess
import tempfile
from argparse import ArgumentParser
from compileall import compile_dir
from contextlib import chdir
from functools import partial
from pathlib import Path

import speed_peers
from speed_process import ROOT, call, python, without_kernels

SIZES = ("small", "large", "long")
FUNCTIONS = {"fit_tensor": "RestoreFit", "fit_kurtosis": "KurtosisFit", "fit_csd": "CsdFit", "homor": "Homor"}
ALL_MODELS = ("--template", "multishell")
ALL_STAGES = (*ALL_MODELS, "--set", "gibbs.enabled=true", "homor.enabled=true")


class Table:
    """Each row is measured for this checkout, and in turn for any other, each in a folder of its own."""

    def __init__(self, folder, other, turns):
        self.folder, self.size, self._turns = folder, "", turns
        self._packages = {"own": ROOT} | ({"other": other} if other else {})
        for package in self._packages.values():
            compile_dir(package / "restore_nipype", quiet=1)  # as pip does
            python("-m", "restore_nipype", "compile", package=package)
        headings = ["Way", "Feature", "Input", "Seconds", "CPU s", "Peak GB", "Peer", "Its seconds", "Times"]
        self._print(*headings, *["Other's seconds", "Its GB", "Times"] * bool(other))
        self._print(*["---"] * (len(headings) + 3 * bool(other)))

    def place(self, name="own"):
        (folder := self.folder / name / self.size).mkdir(parents=True, exist_ok=True)
        return folder

    def command(self, feature, *words, new=None, peer=None, own_cache=False):
        """``new`` is a folder that the command must find absent."""

        def run(package):
            if new:
                shutil.rmtree(new, ignore_errors=True)
            with tempfile.TemporaryDirectory() as cache:
                where = without_kernels(cache, package) if own_cache else {"package": package}
                return python("-m", "restore_nipype", *words, **where)

        self._row(words[0], feature, run, peer)

    def call(self, way, name, *arguments, peer):
        def run(package):
            with tempfile.TemporaryDirectory(dir=".") as scratch, chdir(scratch):
                found = call(way, name, *arguments, package=package)
            return found._replace(seconds=found.answer, cpu_seconds=None)

        self._row(way, name, run, peer)

    def _row(self, way, feature, run, peer):
        found = {name: [] for name in self._packages}
        for name, package in list(self._packages.items()) * self._turns:
            with chdir(self.place(name)):
                try:
                    found[name].append(run(package))
                except ChildProcessError:  # an earlier commit may lack the feature
                    if name == "own":
                        raise
        own, *other = (min(each, key=lambda one: one.seconds) for each in found.values() if each)
        with chdir(self.place("peer")):
            theirs = peer and peer()
        cells = [
            way,
            feature,
            self.size,
            f"{own.seconds:.2f}",
            f"{own.cpu_seconds:.1f}" if own.cpu_seconds else "",
        ]
        cells += [f"{own.gb:.2f}"]
        cells += [theirs[0], f"{theirs[1]:.2f}", f"{theirs[1] / own.seconds:.1f}"] if theirs else [""] * 3
        for each in other:
            cells += [f"{each.seconds:.2f}", f"{each.gb:.2f}", f"{each.seconds / own.seconds:.2f}"]
        self._print(*cells)

    @staticmethod
    def _print(*cells):
        print(f"| {' | '.join(cells)} |", flush=True)


def scan(table, inputs):
    runs = inputs / "run-1_dwi.nii.gz", inputs / "run-2_dwi.nii.gz"
    if table.size != "long":
        table.command("one run", "run", runs[0], "-o", "one", new="one")
        table.command("that scan", "rerun", "one/run-1_provenance.json", "-o", "again", new="again")
    table.command("both runs, all models", "run", *runs, "-o", "both", *ALL_MODELS, new="both")


def study(table, inputs):
    bids, atlas = (
        ("bids", inputs / "bids", "study"),
        (inputs / "atlas/T2w.nii.gz", inputs / "atlas/dseg.nii.gz"),
    )
    table.command("participant", *bids, "participant", "--template", "preterm", new="study")
    table.command("participant, all done", *bids, "participant", "--template", "preterm")
    table.command("group", *bids, "group")
    table.command("group --atlas", *bids, "group", "--atlas", *atlas, "--overwrite")
    stats = partial(speed_peers.of_stats, table.place() / "study")
    table.command("fa ~ group", "stats", "study", "--model", "fa ~ group", "--overwrite", peer=stats)
    table.command("that study", "rerun", "study", "-o", "again", new="again")
    table.command("group --space", *bids, "group", "--space", atlas[0], "--overwrite")


def interfaces(table, inputs):
    """Give each interface the inputs that it has in a run with every stage, and the functions those too."""
    with chdir(folder := table.place("stages")):
        command = partial(python, "-m", "restore_nipype")
        runs, bids = sorted(inputs.glob("run-*_dwi.nii.gz")), ("bids", inputs / "bids", "study")
        command(
            "run",
            *runs,
            "--anat",
            inputs / "T2w.nii.gz",
            "-o",
            "scan",
            *ALL_STAGES,
            "--work-dir",
            "work",
            "--overwrite",
        )
        command(*bids, "participant", "--template", "preterm", "--overwrite")
        atlas = "--atlas", inputs / "atlas/T2w.nii.gz", inputs / "atlas/dseg.nii.gz"
        command(*bids, "group", *atlas, "--work-dir", "work", "--overwrite")
    recorded = call("recorded", folder / "work").answer
    recorded["GroupTest"] = {"output_dir": str(folder / "study"), "model": "fa ~ group"}
    peers = {name: partial(speed_peers.of_interface, name, given) for name, given in recorded.items()}
    peers["GroupTest"] = partial(speed_peers.of_stats, folder / "study")
    for name, given in recorded.items():
        if not given:
            raise SystemExit(f"{name} ran in no command, so its inputs are not known.")
        (path := folder / f"{name}.json").write_text(json.dumps(given))
        table.call("interface", name, path, peer=peers[name])
    for name, stage in FUNCTIONS.items():
        files = [recorded[stage][f"in_{part}"] for part in ("file", "bval", "bvec", "mask")]
        table.call("function", name, *files, peer=peers[stage])


def checked_out(commit, folder):
    folder.mkdir(parents=True, exist_ok=True)
    source = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
    subprocess.run(["tar", "-x", "-C", folder], input=source, check=True)
    return folder


def main():
    parts = {each.__name__: each for each in (scan, study, interfaces)}
    parser = ArgumentParser(description=__doc__)
    absolute = lambda text: Path(text).absolute()  # noqa: E731
    parser.add_argument("folder", type=absolute)
    parser.add_argument(
        "--sizes", nargs="*", choices=SIZES, default=SIZES, help="long is one scan of 300 volumes"
    )
    parser.add_argument("--parts", nargs="*", choices=[*parts, "demo"], default=[*parts, "demo"])
    parser.add_argument("--dicom", nargs="+", type=absolute, default=[], help="exports to import")
    parser.add_argument("--bids", nargs="+", type=absolute, default=[], help="further datasets to process")
    parser.add_argument("--against", metavar="COMMIT", help="time that commit too")
    parser.add_argument("--turns", type=int, default=1, help="of which the quickest counts")
    options = parser.parse_args()
    other = options.against and checked_out(options.against, options.folder / "commits" / options.against)
    table = Table(options.folder, other, options.turns)
    if "demo" in options.parts:
        table.command("first, compiling", "demo", "demo", new="demo", own_cache=True)
        table.command("later", "demo", "demo", new="demo")
    for table.size in options.sizes:
        if not (inputs := options.folder / "inputs" / table.size).exists():
            python(ROOT / "benchmarks/speed_inputs.py", partly := inputs.with_suffix(".part"), table.size)
            partly.rename(inputs)
        for name, part in parts.items():
            if name in options.parts and (table.size != "long" or part is scan):
                part(table, inputs)
    for table.size, export in ((each.name, each) for each in options.dicom):
        table.command(
            "DICOM", "import", export, "new/bids", new="new", peer=partial(speed_peers.of_import, export)
        )
    for table.size, dataset in ((each.name, each) for each in options.bids):
        table.command("participant", "bids", dataset, "study", "participant", new="study")


if __name__ == "__main__":
    main()
