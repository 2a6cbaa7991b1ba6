"""The stage that runs a lab's interface, checks what comes back, and measures what it did."""

import shlex
import shutil
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import CommandLine, File, isdefined, traits

from restore_nipype.core.errors import InputError, warn
from restore_nipype.core.masking.brain import brain_mask, mean_images
from restore_nipype.core.noise.effect import Effect, measure_effect
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.interfaces.framework.base import Facts, InputFile, SeriesOutputs, Stage, StageOutputs
from restore_nipype.interfaces.framework.own_stages import OwnStage
from restore_nipype.interfaces.framework.voxelwise import ErrorScaleInputs, SigmaInputs
from restore_nipype.io.digests import sha256
from restore_nipype.io.files import naming, unused_stem
from restore_nipype.io.reading.images import read_image, read_mask, read_on_grid, write_image
from restore_nipype.io.reading.series import Series, write_series
from restore_nipype.io.results.facts import MaskFacts, OwnStageEffect, OwnStageIdentity, find_facts
from restore_nipype.io.results.records import StageRecord

# Changes that are worth a warning.
_NOISE_LOSS = 0.02  # little, as in a moving head even a strong denoiser lowers the residuals by only 15%
_NOISE_CHANGE = 0.1  # moves a threshold of 3 sigma enough to double the false outliers
_SIGNAL_CHANGE = 0.1  # the same, where sigma is fixed
_FA_CHANGE = 0.15  # of the highest FA; sound denoisers stay under a tenth
_MD_CHANGE = 0.05  # as large as the differences that studies report


class _Inputs(SigmaInputs, ErrorScaleInputs):
    identity = traits.Dict(desc="what is run, so that Nipype's cache notices a change")


class _ModelInputs(_Inputs):
    in_outliers = InputFile(desc="4-D mask of what was rejected, which gets no weight")


class _ModelOutputs(StageOutputs):
    own_maps_file = File(exists=True, desc="a volume for each map, in the order of their names")


class _MaskOutputs(StageOutputs):
    mask_file = File(exists=True, desc="the interface's mask, as 0 and 1")


class _SeriesOutputs(SeriesOutputs):
    dwi_file = File(exists=True, desc="the interface's series")
    error_scale_file = File(exists=True, desc="that given, times the noise variance that was taken out")


class RunOwnStage(Stage):
    """Run an `OwnStage` on a copy of the series, in a folder of its own."""

    input_spec: Any = _Inputs
    output_spec: Any = _SeriesOutputs
    _algorithm_version = 1

    def __init__(self, stage: OwnStage, **inputs: Any) -> None:
        if stage.at == "mask":
            self.output_spec = _MaskOutputs
        elif stage.at == "model":
            self.input_spec, self.output_spec = _ModelInputs, _ModelOutputs
        super().__init__(identity=asdict(stage._identity()), **inputs)
        self._stage = stage

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        name, interface = (record.settings[key] for key in ("name", "interface"))
        return str(record.settings["methods"]).strip() or f"[Describe the step {name} ({interface}) here.]"

    def _record_name(self) -> str:
        return record_name(self._stage)

    def _settings(self) -> dict[str, Any]:
        # The report shows the settings, and must not depend on whether a file or a script gave the stage.
        return {key: value for key, value in asdict(self._stage._identity()).items() if key != "file_sha256"}

    def _execute(self, folder: Path) -> Facts:
        stage, series = self._stage, self._read_series()
        title, identity = f"Own stage {stage.name}", asdict(stage._identity())
        if identity | {"version": None} != self.inputs.identity | {"version": None}:
            raise InputError(
                f"{title}: its code or inputs changed while the run was under way. Run it again."
            )
        given = self._optional("in_mask")
        if given and stage.at == "mask" and not stage.mask:
            raise InputError(
                f"{title}: it makes the brain mask, but {given} is given as one too. Give one of them, or "
                "hand the mask to the stage with mask=."
            )
        with naming(series.path):
            sizes = series.grid.voxel_sizes
            mask = None if given else brain_mask(*mean_images(series.data, series.gradients), sizes)
        mask = read_mask(given, series.grid) if mask is None else mask
        with naming(title):
            own = folder / unused_stem(folder, stage.name)
            outputs = self._run_tool(own, series, mask)
            if stage.at == "model":
                paths = {name: self._path(own, outputs, stage.maps[name]) for name in stage._identity().maps}
                facts = self._take_maps(folder, paths, series, mask)
            else:
                take = self._take_mask if stage.at == "mask" else self._take_series
                facts = take(folder, self._path(own, outputs, stage.output), series, mask)
        return facts | {"file_sha256": identity["file_sha256"]}

    def _run_tool(self, folder: Path, series: Series, mask: np.ndarray) -> Any:
        """The tool gets copies, as it may write over its input or beside it."""
        stage, tool = self._stage, deepcopy(self._stage.interface)
        folder.mkdir()
        files = dict(zip(("input", "bval", "bvec"), write_series(folder, series), strict=True))
        if stage.mask:
            files["mask"] = write_image(folder / "given_mask.nii", mask, series.grid)
        if stage.weights:
            weights, outliers = series.weights(), series.outliers()
            weights = np.ones_like(series.data) if weights is None else np.nan_to_num(weights)
            weights *= True if outliers is None else ~outliers
            files["weights"] = write_image(folder / "given_weights.nii", weights, series.grid)
        if stage.sigma:
            if (sigma := series.sigma()) is None:
                raise InputError(
                    "it asks for sigma, and there is none. Connect a fit's sigma_file to in_sigma."
                )
            files["sigma"] = write_image(folder / "given_sigma.nii", sigma, series.grid)
        inputs: dict[str, Any] = {
            stage._ports()[role]: str(files[role]) for role in files.keys() & stage._ports()
        }
        if stage.bval and stage.bval == stage.bvec:
            inputs[stage.bval] = str(files["bvec"]), str(files["bval"])
        if isinstance(tool, CommandLine):
            program = shlex.split(tool._cmd_prefix + tool.cmd)[0]
            if not shutil.which(program, path=tool.inputs.environ.get("PATH")):
                raise InputError(f"its command {program} is not on the PATH. Install it, or load its module.")
        for name in {"nthreads", "num_threads"} & tool.inputs.traits(nohash=True).keys():
            if not isdefined(getattr(tool.inputs, name)):  # MRtrix would take every core
                inputs[name] = self.inputs.num_threads
        try:
            result = tool.run(cwd=str(folder), ignore_exception=True, **inputs)
        except (ValueError, traits.TraitError) as error:
            raise InputError(f"its interface refuses its inputs ({error}). Correct them.") from None
        if trace := getattr(result.runtime, "traceback", None):  # also after an exit status other than 0
            said = getattr(result.runtime, "stderr", "") if result.runtime.returncode else ""
            raise RuntimeError(f"Own stage {stage.name} failed:\n{trace}\n{said or ''}".strip())
        return result.outputs

    def _path(self, folder: Path, outputs: Any, port: str) -> Path:
        value = getattr(outputs, port)
        path = folder / value if isinstance(value, str | Path) else None
        if not path or not path.is_file():
            raise InputError(f"its output {port} is {value!r:.200}, which is no file. Return a path.")
        if (
            folder not in path.parents
            and folder.resolve() not in path.resolve().parents
            and self._stage.at != "mask"
        ):
            raise InputError(
                f"it wrote {path}, outside its working folder, where scans would overwrite each other. Give "
                "the output a bare name."
            )
        return path

    def _take_mask(self, folder: Path, result: Path, series: Series, ours: np.ndarray) -> Facts:
        mask = read_mask(result, series.grid)
        self._write(folder, "mask", mask, series.grid)
        millilitres = mask.sum() * series.grid.voxel_sizes.prod() / 1000
        overlap = 2 * (mask & ours).sum() / (mask.sum() + ours.sum())
        note = f"Its mask holds {millilitres:.4g} ml. Its Dice overlap with the usual one is {overlap:.2f}."
        return {**asdict(MaskFacts("given")), "notes": [note]}

    def _take_maps(self, folder: Path, paths: dict[str, Path], series: Series, mask: np.ndarray) -> Facts:
        """A map keeps NaN where it has no value, so that no mean takes that for 0."""
        maps, notes = [], []
        for name, path in paths.items():
            with naming(f"its map {name}"):
                image = read_on_grid(path, series.grid)
                if image.ndim > 3:
                    raise InputError(f"it has {image.shape[3]} volumes. Return each as a map of its own.")
                is_known = np.isfinite(image)
                if not image[mask & is_known].any():
                    raise InputError("it is 0 or NaN throughout the brain. Check the model's inputs.")
            maps.append(np.where(mask, np.where(is_known, image, np.nan), 0))
            if lacking := 1 - is_known[mask].mean():
                notes.append(f"Its map {name} has no value in {lacking:.1%} of the brain.")
        self._write(folder, "own_maps", np.stack(maps, 3), series.grid)
        return {"notes": notes}

    def _take_series(self, folder: Path, result: Path, series: Series, mask: np.ndarray) -> Facts:
        data = read_on_grid(result, series.grid)
        _check_volumes(data, series)
        before = replace(series.measurements(), mask=mask)
        effect = measure_effect(before, data, self.inputs.num_threads)
        self._write_series(folder, replace(series, data=data))

        # Noise that a filter hides from the residuals is not thereby gone from the tensors: it was traded
        # for blur, or moved into the fit. So the error bars are widened by as much.
        is_sigma_fixed = "sigma" in series.parts or series.fixed_sigma is not None
        factor = 1.0 if is_sigma_fixed or not effect.noise else max(effect.noise**-2, 1.0)
        if factor > 1:
            scale = series.error_scale()
            scale = np.ones(series.grid.shape, np.float32) if scale is None else scale
            self._write(folder, "error_scale", scale * np.float32(factor), series.grid)
        elif path := self._optional("in_error_scale"):
            self._output("error_scale_file", path)
        _warn_of(effect, self._stage, is_sigma_fixed)
        noise, fa, md = (each and round(each, 4) for each in (effect.noise, effect.fa, effect.md))
        signal, change, widening = (round(each, 4) for each in (effect.signal, effect.change, factor**0.5))
        return asdict(OwnStageEffect(self._stage.name, signal, change, noise, fa, md, widening))


def record_name(stage: OwnStage) -> str:
    return f"OwnStage-{stage.name}"


def _check_volumes(data: np.ndarray, series: Series) -> None:
    if data.shape != series.data.shape:
        count = data.shape[3] if data.ndim == 4 else 1
        raise InputError(
            f"it was given {len(series.gradients)} volumes and returned {count}. The tables and weights "
            "pass around it, so it must return each volume, in order."
        )
    for number, volume in enumerate(data.T):
        if not np.isfinite(volume).all():
            raise InputError(f"volume {number} came back with NaN or infinite values. Have it write 0 there.")
        if not volume.max() > 0:
            raise InputError(f"volume {number} came back with no voxel above zero. It must keep the signal.")


def _warn_of(effect: Effect, stage: OwnStage, is_sigma_fixed: bool) -> None:
    title = f"Own stage {stage.name}"
    if not effect.noise:
        warn(
            f"{title} changed the series, and its effect on the noise cannot be measured. The error bars and "
            "outlier tests cannot allow for it."
        )
    elif effect.noise < 1 - _NOISE_LOSS:
        error_bars = (
            "The error bars cannot fully allow for it: they were widened to match, but motion hides part of "
            "the loss, so they may be too small"
            if stage.at == "acquired" and not is_sigma_fixed
            else "The error bars are kept at those of the measurements"
        )
        warn(
            f"{title} lowered the residuals to {effect.noise:.0%} of what they were. {error_bars}. The "
            "outlier tests cannot allow for it: an artefact that it spread may be missed, and the SNR and "
            "residuals in the report flatter the scan.",
            "protocol",
        )
    elif effect.noise > 1 + _NOISE_CHANGE:
        warn(
            f"{title} raised the residuals to {effect.noise:.0%} of what they were. Check that it keeps the "
            "volumes in order and in place."
        )
    if is_sigma_fixed and abs(effect.signal - 1) > _SIGNAL_CHANGE:
        warn(
            f"{title} scaled the signal by {effect.signal:.3g}, but sigma was fixed before it, so error bars "
            "and outlier tests are out by as much. Keep the units, or let noise.sigma be residuals."
        )
    for name, ratio, limit in (("the highest FA", effect.fa, _FA_CHANGE), ("MD", effect.md, _MD_CHANGE)):
        if ratio is not None and abs(ratio - 1) > limit:
            warn(
                f"{title} changed {name} by {ratio - 1:+.0%}, which the error bars do not include. Compare "
                "the maps with those of a run without it."
            )


def read_own_maps(
    paths: Sequence[Path], records: Sequence[StageRecord]
) -> Iterator[tuple[OwnStageIdentity, np.ndarray, Grid]]:
    """Yield each own model whose record names one of these files, with its (maps, X, Y, Z) images."""
    stacks = {sha256(path): path for path in paths}
    for record in records:
        path, stage = (
            stacks.get(record.wrote.get("own_maps_file", "")),
            find_facts(OwnStageIdentity, [record]),
        )
        if path and stage:
            stack, grid = read_image(path)
            yield stage, np.moveaxis(stack.reshape(*grid.shape, -1), 3, 0), grid
