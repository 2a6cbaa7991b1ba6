"""What every stage shares: reading and writing a series, and the record that it leaves."""

import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from nipype.interfaces.base import File, SimpleInterface, TraitedSpec
from threadpoolctl import threadpool_limits

from restore_nipype.core.errors import DataWarning, warn
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.interfaces.framework.inputs import InputFile, StageInputs
from restore_nipype.io.digests import sha256
from restore_nipype.io.files import image_stem, unused_stem
from restore_nipype.io.reading.images import write_image
from restore_nipype.io.reading.manifest import NEEDED_PARTS, NO_WEIGHTS, add_parts
from restore_nipype.io.reading.series import PARTS, Series, read_series, write_series
from restore_nipype.io.results.lineage import unrecorded_warning
from restore_nipype.io.results.records import StageRecord, write_record

__all__ = ["Facts", "InputFile", "SeriesInputs", "SeriesOutputs", "Stage", "StageInputs", "StageOutputs"]

Facts = dict[str, Any]
_WITH_MANIFEST = ("dwi", "transforms", "tensor", "fa", "qc")
# Tables and the sidecar lie beside a series, and a mask is the user's choice.
_NO_PARTS = ("dwi", "bval", "bvec", "sidecar", "mask", "earlier_mask", "earlier_outliers")
_LONGEST_STEM = 120  # characters, which leaves a file's name well under 255 bytes


class SeriesInputs(StageInputs):
    in_file = InputFile(mandatory=True, desc="diffusion series (NIfTI)")
    in_bval = InputFile(desc="b-values; by default the file beside the series")
    in_bvec = InputFile(desc="b-vectors; by default the file beside the series")
    in_sidecar = InputFile(desc="BIDS sidecar; by default the .json beside the series, if any")


class StageOutputs(TraitedSpec):
    record_file = File(exists=True, desc="what the stage did: settings, findings and warnings (JSON)")


class SeriesOutputs(StageOutputs):
    bval_file = File(exists=True, desc="the series' b-values in s/mm²")
    bvec_file = File(exists=True, desc="its unit b-vectors, in FSL's frame")
    sidecar_file = File(exists=True, desc="how it was acquired (BIDS keys), and the files of its other parts")


class Stage(SimpleInterface):
    """A processing stage. Subclasses implement ``_execute`` and ``_methods_sentence``."""

    _algorithm_version: ClassVar[int]  # raise it whenever the same inputs would give other outputs
    node_deletes_outputs = True  # as Nipype's own do by default, with those that are not connected

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        self.inputs.algorithm_version = self._algorithm_version

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        """Return what a paper's methods section should say of the run that left this record."""
        raise NotImplementedError

    def _execute(self, folder: Path) -> Facts | None:
        """Write the outputs into ``folder``, name them with ``_output``, and return the findings.

        A stage that had nothing to do returns None, and leaves no record.
        """
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        self._given, self._prefix = self.inputs.resolved(), self._item_prefix(Path(runtime.cwd))
        self._results: dict[str, Any] = {}
        self._written: set[str] = set()  # the outputs that are not merely passed on
        folder = _spared_folder(Path(runtime.cwd)) if self.node_deletes_outputs else Path(runtime.cwd)
        # BLAS sums in an order that depends on its thread count, which would change the last bits.
        with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
            warnings.simplefilter("always", DataWarning)
            self._caught = caught
            for text in series_warnings(self.inputs):
                warn(text, "input")
            facts = self._execute(folder)
            kinds, self._caught = self._warnings(), []
        for warning in caught:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        if facts is not None:
            self._write_manifests()
            self._write_record(folder, facts, kinds)
        return runtime

    def _item_prefix(self, folder: Path) -> str:
        """Return how the outputs' names begin: in a MapNode's item, with the scan and the item's number.

        The name alone would not do, as the items may be folders that each hold a dwi.nii, or settings.
        """
        number = folder.name.removeprefix(f"_{folder.parent.parent.name}")
        if folder.parent.name != "mapflow" or not number.isdecimal():
            return ""
        (source, *_) = self.inputs.given_files(*self.inputs.traits(mandatory=True)) or [Path("scan")]
        scan = re.sub(r"_item\d+_.*", "", image_stem(source)).removesuffix("_dwi")
        return f"{re.sub('[^A-Za-z0-9_+-]', '-', scan)[:_LONGEST_STEM]}_item{number}_"

    def _write_manifests(self) -> None:
        outputs = {field.removesuffix("_file"): path for field, path in self._results.items()}
        for name in self._written.intersection(_WITH_MANIFEST):
            files = (self._kept_parts() if name == "dwi" else {}) | outputs
            add_parts(
                Path(outputs[name]), {part: files[part] for part in files if part not in (name, *_NO_PARTS)}
            )

    def _kept_parts(self) -> dict[str, Any]:
        """Return the parts of the series that was read, as the stage had them. A needed one may be lost."""
        named = {name: path for each in self.inputs.manifests() for name, path in each.parts.items()}
        needed: dict[str, Any] = {name: None for name in NEEDED_PARTS if name in named}
        passing = {name: path for name, path in named.items() if path and not self.inputs.takes(name)}
        taken = {name: path for name in (*named, *NEEDED_PARTS) if (path := self._optional(f"in_{name}"))}
        return needed | passing | taken

    def _write_record(self, folder: Path, facts: Facts, kinds: dict[str, str]) -> None:
        # A manifest may hold paths, which say nothing of the result.
        files = {name: path for name, path in self._results.items() if name != "sidecar_file"}
        record = StageRecord(
            stage=self._record_name(),
            algorithm_version=self._algorithm_version,
            settings=self._settings(),
            facts=facts,
            warnings=list(kinds),
            warning_kinds=list(kinds.values()),
            read=self.inputs.read_digests(),
            wrote=dict(zip(files, thread_map(sha256, files.values(), self.inputs.num_threads), strict=True)),
        )
        write_record(self._new_output(folder, "record", ".json", record.stage), record)

    def _record_name(self) -> str:
        return type(self).__name__

    def _settings(self) -> dict[str, Any]:
        shared = StageInputs().copyable_trait_names()
        inputs = self.inputs.get_traitsfree().items()
        return {name: value for name, value in inputs if not name.startswith("in_") and name not in shared}

    def _warnings(self) -> dict[str, str]:
        """Return the kind of each warning that this run has given so far, by its text."""
        messages = (each.message for each in self._caught)
        return {str(message): message.kind for message in messages if isinstance(message, DataWarning)}

    def _optional(self, name: str) -> Any:
        """Return an input's value, whether it was given or a manifest names it; else None."""
        return self._given.get(name)

    def _read_series(self, **options: Any) -> Series:
        """Return the series, with those of its parts that the stage has an input for."""
        parts = {name: Path(path) for name in PARTS if (path := self._optional(f"in_{name}"))}
        tables, sigma = map(self._optional, ("in_bval", "in_bvec")), self._optional("sigma")
        return read_series(self.inputs.in_file, *tables, parts=parts, fixed_sigma=sigma, **options)

    def _output(self, name: str, path: Path) -> Path:
        self._results[name] = str(path)
        return path

    def _new_output(self, folder: Path, name: str, extension: str = ".nii", stem: str = "") -> Path:
        """Name the output ``<name>_file``, numbered if need be so that it replaces nothing."""
        self._written.add(name)
        stem = unused_stem(folder, self._prefix + (stem or name))
        return self._output(f"{name}_file", folder / f"{stem}{extension}")

    def _write(self, folder: Path, name: str, array: np.ndarray, grid: Grid) -> None:
        write_image(self._new_output(folder, name), array, grid)

    def _write_series(
        self, folder: Path, series: Series, volumes: Iterable[np.ndarray] | None = None, **parts: Any
    ) -> None:
        """Write a series with its tables, its sidecar, and those of ``parts`` that are not None."""
        dwi, bval, bvec = write_series(folder, series, volumes, self._new_output(folder, "dwi").stem)
        for name, path in (("bval", bval), ("bvec", bvec), ("sidecar", dwi.with_suffix(".json"))):
            self._output(f"{name}_file", path)
        for name, image in parts.items():
            if image is not None:
                self._write(folder, name, image, series.grid)


def series_warnings(inputs: StageInputs) -> list[str]:
    """Say what has befallen a stage's series on its way."""
    given, found = inputs.resolved(), []
    for manifest in inputs.manifests():
        if manifest.is_replaced:
            found.append(unrecorded_warning("dwi_file"))
        if any(
            inputs.takes(name) and f"in_{name}" not in given for name in manifest.parts.keys() & NEEDED_PARTS
        ):
            found.append(NO_WEIGHTS)
    return found


def _spared_folder(folder: Path) -> Path:
    """A node deletes each file that is not a connected output, except in ``_nipype``. So write there."""
    if not any(folder.glob("_0x*_unfinished.json")):  # no node is running here
        return folder
    (folder / "_nipype").mkdir(exist_ok=True)
    with suppress(OSError):  # by a link where there can be one, as a DataSink copies names that begin with _
        (folder / "outputs").symlink_to("_nipype")
        return folder / "outputs"
    return folder / "_nipype"
