"""The stage that checks a scan's files and writes them in one clean form."""

from dataclasses import asdict, replace
from pathlib import Path

from nipype.interfaces.base import File, traits

from restore_nipype.core.checks.bvec_axes import check_axes, describe_fix
from restore_nipype.core.errors import InputError, warn
from restore_nipype.core.fit.options import check_b0_threshold
from restore_nipype.core.gradients import dark_b0_volumes, name_volumes
from restore_nipype.core.parallel import together
from restore_nipype.interfaces.framework.base import Facts, InputFile, SeriesOutputs, Stage
from restore_nipype.interfaces.framework.voxelwise import AutoOrNumber, ErrorScaleInputs, SigmaInputs
from restore_nipype.io.reading.consistency import check_is_magnitude, warn_of_copies, warn_of_spacing
from restore_nipype.io.reading.gradient_tables import find_tables
from restore_nipype.io.reading.grid import warn_of_shear
from restore_nipype.io.reading.manifest import OF_STORED_FIT, voxels_sha256
from restore_nipype.io.reading.series import Series, check_inputs
from restore_nipype.io.reading.sidecar import merge_sidecars
from restore_nipype.io.results.facts import StoredFacts, find_facts
from restore_nipype.io.results.lineage import unrecorded_warning
from restore_nipype.io.results.protocol import describe_protocol, fingerprint_of
from restore_nipype.io.results.records import StageRecord
from restore_nipype.report.methods import counted, listed
from restore_nipype.report.qc import read_qc


class _Inputs(SigmaInputs, ErrorScaleInputs):
    in_mask = InputFile(desc="brain mask on the series' grid, in any storage order")
    in_outliers = InputFile(desc="4-D mask of the values that were replaced")
    in_earlier_mask = InputFile(desc="that of a stored series, for want of in_mask")
    in_earlier_outliers = InputFile(desc="those of a stored series, less what only its fit rejected")
    in_earlier_qc = InputFile(desc="the qc.json of a stored series")
    keep_parts = traits.Bool(
        True,
        usedefault=True,
        desc="take what the series' sidecar names; false if it is to be resampled again",
    )
    check_bvecs = traits.Bool(
        True, usedefault=True, desc="warn if fibres line up better with b-vector axes flipped or swapped"
    )
    b0_threshold = AutoOrNumber(
        usedefault=True,
        desc="volumes up to this b-value (s/mm²) are the baseline; auto: 50, or the lowest b if that "
        "is up to 200",
    )
    drop_derived = traits.Bool(
        True,
        usedefault=True,
        desc="leave out ADC, FA and trace images listed as measurements, and b=0 volumes on another scale",
    )
    exclude_volumes = traits.List(traits.Range(low=0), desc="volumes to leave out, numbered from 0")

    def named_parts(self) -> list[tuple[str, Path]]:
        return super().named_parts() if self.keep_parts else []


class _Outputs(SeriesOutputs):
    dwi_file = File(exists=True, desc="the series as finite float32, less derived images and empty volumes")
    mask_file = File(exists=True, desc="the given mask as 0 and 1 in the series' storage order, if any")
    weights_file = File(exists=True, desc="the weights of the volumes that remain, if the series has any")
    error_scale_file = File(exists=True, desc="its error scale, likewise")
    sigma_file = File(exists=True, desc="its map of sigma, likewise")
    outliers_file = File(exists=True, desc="the values that were replaced, likewise")


class ValidateDWI(Stage):
    """Check a scan's files, and write them in the one form that other stages and tools expect.

    Input that cannot be used raises ``InputError``; input that had to be interpreted gives a ``DataWarning``.

    Example::

        clean = ValidateDWI(in_file="sub-01_dwi.nii.gz").run().outputs
        clean.dwi_file, clean.bval_file, clean.bvec_file
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 4

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        excluded = set(record.settings.get("exclude_volumes", []))
        others = set(record.facts.get("left_out_volumes", [])) - excluded
        causes = {"As derived, empty or on another scale": others, "On review": excluded}
        sentences = [
            f"{why}, {counted(len(each), 'volume')} left out." for why, each in causes.items() if each
        ]
        if stored := find_facts(StoredFacts, [record]):
            done = "corrected and denoised" if stored.was_denoised else "corrected"
            sentences += [
                f"The series had been {done} by an earlier run, whose {listed(stored.used)} were kept."
            ]
        return " ".join(sentences)

    def _execute(self, folder: Path) -> Facts:
        series = self._read_series(
            b0_threshold=check_b0_threshold(self.inputs.b0_threshold),
            drop_derived=self.inputs.drop_derived,
            exclude=self._optional("exclude_volumes") or (),
        )
        earlier = {
            name: Path(path) for name in OF_STORED_FIT if (path := self._optional(f"in_earlier_{name}"))
        }
        series = replace(series, parts=earlier | dict(series.parts))
        content = merge_sidecars([path] if (path := series.parts.get("sidecar")) else [])
        check_is_magnitude(series, content)
        warn_of_spacing(series.path, series.grid, series.sidecar().slice_axis, content)
        warn_of_shear(series.grid, series.path)
        warn_of_copies(series, self.inputs.num_threads)
        mask = series.mask()
        if mask is not None and not any(volume[mask.T].any() for volume in series.data.T):
            raise InputError(
                f"{series.parts['mask']}: the series is zero everywhere inside this mask. Give this scan's "
                "mask, or none to have one made."
            )
        _check_b0_volumes(series)
        weights, outliers = series.weights(), series.outliers()
        if weights is not None and outliers is not None and not self._optional("in_outliers"):
            outliers &= ~(weights > 0)
        if weights is not None and not series.left_out:  # a copy would have to be compressed again
            self._output("weights_file", series.parts["weights"])
            weights = None
        parts = {"weights": weights, "outliers": outliers, "error_scale": series.error_scale(), "mask": mask}
        parts["sigma"] = series.sigma() if "sigma" in series.parts else None
        verdict, _ = together(
            lambda: self._check_bvecs(series) if self.inputs.check_bvecs else "off",
            lambda: self._write_series(folder, series, **parts),
            n_threads=self.inputs.num_threads,
        )
        acquired = series.gradients
        if self._optional("exclude_volumes"):  # a review does not change the protocol
            tables = self._optional("in_bval"), self._optional("in_bvec")
            acquired = check_inputs(series.path, *tables, b0_threshold=series.b0_threshold)[1]
        whole = series.path if series.left_out else Path(self._results["dwi_file"])  # ours is not compressed
        return {
            "left_out_volumes": list(series.left_out),
            "source_volumes": series.source_volumes.tolist(),
            "bvec_check": verdict,
            "notes": _baseline_notes(series),
            **_stored_facts(series, whole),
            **asdict(describe_protocol(series.grid, acquired, content, fingerprint_of(series.data[..., 0]))),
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


def _stored_facts(series: Series, whole: Path) -> Facts:
    """Say which of the parts that a series was stored with are used, and warn if it is not as it was."""
    manifest, parts = series.manifest, series.parts
    stored = {name.removeprefix("earlier_"): path for name, path in manifest.parts.items()}
    used = [name for name, path in stored.items() if path and path == parts.get(name)]
    if not (manifest.is_stored and used):
        return {}
    if manifest.voxels_sha256 != voxels_sha256(whole):
        warn(unrecorded_warning("dwi_file"))
    if missing := [name for name in ("sigma", *OF_STORED_FIT) if not stored.get(name)]:
        warn(
            f"The series was stored with its {listed(missing)}, which no longer lie beside it, so the maps "
            "and the verdict may differ from the first. Keep a scan's results together.",
            "input",
        )
    words = {"error_scale": "error scale", "sigma": "noise level", "qc": "verdict"}
    was_undistorted = "qc" in used and bool(read_qc(parts["qc"]).figures["distortion_corrected"])
    return asdict(
        StoredFacts(manifest.is_denoised, was_undistorted, [words.get(name, name) for name in used])
    )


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
