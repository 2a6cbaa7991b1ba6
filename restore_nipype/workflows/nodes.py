"""The node that runs our interfaces. It keeps its own rules for caching in whatever workflow it is nested."""

import re
import traceback
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype import Node
from nipype.interfaces.base import traits
from nipype.pipeline.engine.nodes import NodeExecutionError

from restore_nipype.core.errors import InputError
from restore_nipype.interfaces.framework.inputs import paths_in
from restore_nipype.interfaces.framework.memory import Memory
from restore_nipype.io.reading.nifti import open_image
from restore_nipype.io.results.records import read_record, write_record
from restore_nipype.workflows.failures import input_error_in
from restore_nipype.workflows.logs import Log

_TYPICAL_SHAPE = (128, 128, 70, 70)  # of a series, until the real one is known
_NIPYPES_REMARK = "\n\nWhen creating this crashfile"


class ContentNode(Node):
    """A node that is cached by the content of its input files, and only while its outputs are untouched.

    A node without ``memory`` is light enough for the scheduler's own process. One with a ``label`` is
    shown as a step of the run.
    """

    _ram_estimated: bool

    def __init__(
        self, interface: Any, name: str, *, n_procs: int = 1, memory: Memory | None = None, label: str = ""
    ) -> None:
        super().__init__(interface, name=name, n_procs=n_procs, run_without_submitting=memory is None)
        # Which outputs are connected must not enter the hash, or changing a later stage would rerun this one.
        self.config = {"execution": {"remove_unnecessary_outputs": "false", "hash_method": "content"}}
        interface.node_deletes_outputs = False
        self.log: Log | None = None  # for a worker that inherits nothing from the study's process
        self._memory, self.label = memory, label
        self._traceback: list[str] | None = None  # as Nipype's distributed plugins set it
        self.expect_series(_TYPICAL_SHAPE)

    def expect_series(self, shape: tuple[int, ...]) -> None:
        if self._memory:
            self._mem_gb = self._memory.gb(shape)

    @property
    def mem_gb_runtime(self) -> float:
        """MultiProc asks for this once the inputs exist."""
        if self._memory and not self._ram_estimated:
            self._ram_estimated = True
            with suppress(Exception):  # running the node will say what is wrong
                self._get_inputs()
                given = self.inputs.get_traitsfree()
                self.expect_series(
                    self.interface.series_shape()
                    if hasattr(self.interface, "series_shape")
                    else joined_shape(given.get("in_files") or [given.get("in_file") or given["in_tensor"]])
                )
        return self.mem_gb

    @property
    def failure(self) -> str:
        return "".join(self._traceback or []).partition(_NIPYPES_REMARK)[0]

    def forget_result(self) -> None:
        """A cluster's plugin would take an outdated result for that of a job that never started."""
        with suppress(OSError):
            Path(self.output_dir(), f"result_{self.name}.pklz").unlink()

    def run(self, updatehash: bool = False) -> Any:
        try:
            with self.log.capturing() if self.log else nullcontext():
                return super().run(updatehash=updatehash)
        except Exception as error:
            self._traceback = traceback.format_exception(error)
            raise

    def _check_outputs(self, parameter: str) -> bool:
        """Nipype builds an output specification for each connection, which doubles a study's build time."""
        return parameter in self.interface.output_spec.__base_traits__

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        """Unlike Nipype's own, notice lost or changed outputs, and allow brackets in the folder's path."""
        result, is_current = Path(self.output_dir(), f"result_{self.name}.pklz"), False
        with suppress(OSError, traits.TraitError):
            ended = result.stat().st_mtime_ns
            if result.with_name(f"_0x{self._get_hashval()[1]}.json").exists():
                given, outputs = (
                    {path for path in paths_in([*spec.get_traitsfree().values()]) if path.is_absolute()}
                    for spec in (self.inputs, self.result.outputs)
                )
                # The user's own files may be passed on, and touching them must rerun nothing.
                is_current = all(path.stat().st_mtime_ns <= ended for path in outputs - given)
        return is_current, is_current

    def _run_command(self, execute: bool, copyfiles: bool = True) -> Any:
        try:
            result = super()._run_command(execute, copyfiles)
        except NodeExecutionError:
            # Nipype turns whatever an interface raises into text, Ctrl-C included.
            text = self.result.runtime.traceback
            if re.search("^KeyboardInterrupt$", text, re.MULTILINE):
                raise KeyboardInterrupt from None
            if message := input_error_in(text):
                raise InputError(message) from None
            raise
        if execute and (record := result.outputs.get_traitsfree().get("record_file")):
            _drop_scratch_paths(Path(record), Path(self.output_dir()).parent)
        return result


def _drop_scratch_paths(record_file: Path, scratch: Path) -> None:
    """A warning that named an intermediate file would mean nothing to the user, and differ on a rerun."""
    record = read_record(record_file)
    opening = re.compile(rf"^{re.escape(str(scratch))}/\w+/[\w.-]+: (.)")
    texts = [opening.sub(lambda match: match[1].upper(), text) for text in record.warnings]
    if texts != record.warnings:
        write_record(record_file, replace(record, warnings=texts))


def joined_shape(paths: Sequence[str | Path]) -> tuple[int, ...]:
    """Return the shape of these series, one after another."""
    shapes = []
    for path in paths:
        with warnings.catch_warnings(action="ignore"), open_image(path) as image:
            shapes.append((*image.shape, 1))
    return (*shapes[0][:3], sum(shape[3] for shape in shapes))
