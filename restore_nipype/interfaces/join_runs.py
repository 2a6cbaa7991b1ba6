"""The stage that makes one series of several runs."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, InputMultiObject

from restore_nipype.core.errors import warn
from restore_nipype.interfaces.framework.base import Facts, InputFile, Stage, StageInputs, StageOutputs
from restore_nipype.io.files import unused_stem
from restore_nipype.io.reading.gradient_tables import write_tables
from restore_nipype.io.reading.images import volume_writer
from restore_nipype.io.reading.manifest import NEEDED_PARTS, NO_WEIGHTS, read_manifest
from restore_nipype.io.reading.runs import joinable_runs, joined_volumes, shims_differ
from restore_nipype.io.reading.scan_files import find_runs
from restore_nipype.io.reading.sidecar import write_sidecar
from restore_nipype.io.results.records import StageRecord

_FIELDS = ("dwi_file", "bval_file", "bvec_file", "sidecar_file")


class _Inputs(StageInputs):
    in_files = InputMultiObject(InputFile(), mandatory=True, desc="the runs' series, in order of acquisition")
    in_bvals = InputMultiObject(InputFile(), desc="b-values for each; by default the files beside them")
    in_bvecs = InputMultiObject(InputFile(), desc="b-vectors for each; by default the files beside them")
    in_sidecars = InputMultiObject(InputFile(), desc="BIDS sidecar for each; by default those beside them")


class _Outputs(StageOutputs):
    dwi_file = File(exists=True, desc="the runs' volumes as acquired, in the first run's storage order")
    bval_file = File(exists=True, desc="their b-values")
    bvec_file = File(exists=True, desc="their b-vectors")
    sidecar_file = File(
        exists=True, desc="each run's phase encoding, slice times and place, for later stages"
    )


class JoinRuns(Stage):
    """Put runs one after another, with a sidecar that keeps what is each one's own. Nothing is resampled.

    Runs may differ in polarity, gain, slice timing, storage order and the place of their grids, which the
    motion stages then allow for. Another voxel size, matrix or echo time is refused. A single run is passed
    on as it is, and leaves no record.

    Example::

        joined = JoinRuns(in_files=["dir-AP_dwi.nii.gz", "dir-PA_dwi.nii.gz"]).run().outputs
        ValidateDWI(in_file=joined.dwi_file).run()
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 2

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        return f"The {len(record.facts['volumes_of_runs'])} runs were processed as one series."

    def _execute(self, folder: Path) -> Facts | None:
        sidecars = [[path] for path in self._optional("in_sidecars") or ()]
        files = find_runs(
            self.inputs.in_files,
            bval=self._optional("in_bvals"),
            bvec=self._optional("in_bvecs"),
            sidecars=sidecars,
        )
        if len(files) == 1:
            for name, path in zip(
                _FIELDS, (files[0].dwi, files[0].bval, files[0].bvec, *files[0].sidecars), strict=False
            ):
                self._output(name, path)
            return None
        runs, stem = joinable_runs(files), folder / unused_stem(folder, f"{self._prefix}dwi")
        first, counts = runs[0], [run.n_volumes for run in runs]
        dwi, bval, bvec, sidecar = (
            self._output(name, stem.with_suffix(ending))
            for name, ending in zip(_FIELDS, (".nii", ".bval", ".bvec", ".json"), strict=True)
        )
        write_tables(bval, bvec, *map(np.concatenate, zip(*(run.tables(first) for run in runs), strict=True)))
        write_sidecar(sidecar, replace(first.sidecar, runs=tuple(run.joined(first) for run in runs)))
        with volume_writer(dwi, first.grid, sum(counts), np.float32) as write:
            for volume in joined_volumes(runs):
                write(volume)
        if any(read_manifest(run.dwi, run.bvec).parts.keys() & NEEDED_PARTS for run in files):
            warn(NO_WEIGHTS, "input")
        for run in (run for run in runs if shims_differ(run.content, first.content)):
            warn(
                f"{run.files.dwi}: its ShimSetting is not that of {first.files.dwi.name}, so their fields "
                "differ, and one field corrects neither exactly. Check the report, or process the runs one "
                "by one.",
                "input",
            )
        note = f"The runs have {', '.join(map(str, counts))} volumes, which are numbered through."
        return {"volumes_of_runs": counts, "notes": [note]}
