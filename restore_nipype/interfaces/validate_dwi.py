"""The stage that checks a scan's files and writes them in one clean form."""

from pathlib import Path

from nipype.interfaces.base import File, traits

from restore_nipype.core.checks.bvec_axes import check_axes, describe_fix
from restore_nipype.core.errors import InputError, warn
from restore_nipype.core.fit.options import check_b0_threshold
from restore_nipype.core.gradients import dark_b0_volumes, name_volumes
from restore_nipype.interfaces.framework.base import Facts, InputFile, SeriesInputs, Stage, StageOutputs
from restore_nipype.interfaces.framework.voxelwise import AutoOrNumber
from restore_nipype.io.reading.consistency import check_is_magnitude, warn_of_copies, warn_of_spacing
from restore_nipype.io.reading.gradient_tables import find_tables
from restore_nipype.io.reading.grid import warn_of_shear
from restore_nipype.io.reading.images import read_mask
from restore_nipype.io.reading.scan_files import merge_sidecars
from restore_nipype.io.reading.series import Series, read_series
from restore_nipype.io.reading.sidecar import read_sidecar, write_sidecar
from restore_nipype.io.results.records import StageRecord
from restore_nipype.report.methods import counted


class _Inputs(SeriesInputs):
    in_mask = InputFile(desc="brain mask on the series' grid, in any storage order")
    in_sidecar = InputFile(desc="BIDS sidecar; by default the .json beside the series, if any")
    check_bvecs = traits.Bool(
        True, usedefault=True, desc="warn if fibres line up better with b-vector axes flipped or swapped"
    )
    b0_threshold = AutoOrNumber(
        usedefault=True,
        desc="volumes up to this b-value (s/mm²) are the baseline; auto: 50, or the lowest b if that "
        "is up to 200",
    )
    drop_derived = traits.Bool(
        True, usedefault=True, desc="leave out ADC, FA and trace images that the table lists as measurements"
    )
    exclude_volumes = traits.List(traits.Range(low=0), desc="volumes to leave out, numbered from 0")


class _Outputs(StageOutputs):
    dwi_file = File(exists=True, desc="the series as finite float32, less derived images and empty volumes")
    bval_file = File(exists=True, desc="b-values in s/mm²; those too low to matter are exactly 0")
    bvec_file = File(exists=True, desc="unit b-vectors in FSL's frame")
    mask_file = File(exists=True, desc="the given mask as 0 and 1 in the series' storage order, if any")
    sidecar_file = File(exists=True, desc="what is known of phase encoding and slice timing (BIDS keys)")


class ValidateDWI(Stage):
    """Check a scan's files, and write them in the one form that other stages and tools expect.

    Input that cannot be used raises ``InputError``; input that had to be interpreted gives a ``DataWarning``.

    Example::

        clean = ValidateDWI(in_file="sub-01_dwi.nii.gz").run().outputs
        clean.dwi_file, clean.bval_file, clean.bvec_file
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 3

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        excluded = set(record.settings.get("exclude_volumes", []))
        others = set(record.facts.get("left_out_volumes", [])) - excluded
        causes = {"As derived images or empty": others, "On review": excluded}
        return " ".join(
            f"{why}, {counted(len(each), 'volume')} left out." for why, each in causes.items() if each
        )

    def _execute(self, folder: Path) -> Facts:
        series = read_series(
            self.inputs.in_file,
            self._optional("in_bval"),
            self._optional("in_bvec"),
            b0_threshold=check_b0_threshold(self.inputs.b0_threshold),
            drop_derived=self.inputs.drop_derived,
            exclude=self._optional("exclude_volumes") or (),
        )
        sidecar = read_sidecar(path := self._sidecar_path(series), series.grid)
        content = merge_sidecars([path] if path else [])
        check_is_magnitude(series, content)
        warn_of_spacing(series.path, series.grid, sidecar.slice_axis, content)
        warn_of_shear(series.grid, series.path)
        warn_of_copies(series)
        mask = read_mask(self.inputs.in_mask, series.grid) if self._optional("in_mask") else None
        if mask is not None and not any(volume[mask.T].any() for volume in series.data.T):
            raise InputError(
                f"{self.inputs.in_mask}: the series is zero everywhere inside this mask. Give this scan's "
                "mask, or none to have one made."
            )
        _check_b0_volumes(series)
        verdict = self._check_bvecs(series) if self.inputs.check_bvecs else "off"
        self._write_series(folder, series)
        beside = Path(self._results["dwi_file"]).with_suffix(".json")
        self._output("sidecar_file", write_sidecar(beside, sidecar.of_volumes(series.source_volumes)))
        if mask is not None:
            self._write(folder, "mask", mask, series.grid)
        return {
            "left_out_volumes": list(series.left_out),
            "source_volumes": series.source_volumes.tolist(),
            "bvec_check": verdict,
            "notes": _baseline_notes(series),
        }

    def _check_bvecs(self, series: Series) -> str:
        check = check_axes(series.data, series.gradients, series.grid.affine)
        if check.verdict == "suspect":
            _, bvec = find_tables(series.path, self._optional("in_bval"), self._optional("in_bvec"))
            finding = (
                "the b-vectors seem to be out of order: the signal fits them better in another, and fibres "
                "do not line up. Then FA is wrong too. They were used as given. Export the table again."
                if check.fix is None
                else "the b-vectors seem to have flipped or swapped axes, which leaves FA and MD right but "
                "makes fibre directions and tractography wrong. They were used as given. Likely fix, in the "
                f"frame of a .bvec file: {describe_fix(check.fix)}."
            )
            warn(f"{bvec}: {finding}", "input")
        return check.verdict


def _baseline_notes(series: Series) -> list[str]:
    lowest = series.gradients.bvals.min()
    return (
        [f"There is no b=0: the baseline is at b={lowest:g} s/mm², and S0 is extrapolated."] if lowest else []
    )


def _check_b0_volumes(series: Series) -> None:
    dark = series.source_volumes[dark_b0_volumes(series.data, series.gradients)]
    if dark.size:
        warn(
            f"{series.path}: the table gives b=0 for {name_volumes(dark)}, but the signal there is as low as "
            "in a diffusion-weighted volume. Check that the table is this scan's, in the volumes' order.",
            "input",
        )
