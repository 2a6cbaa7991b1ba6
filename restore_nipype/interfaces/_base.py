"""What every stage shares: its inputs, its algorithm version and the record that it leaves."""

import warnings
from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import BaseInterfaceInputSpec, File, SimpleInterface, TraitedSpec, traits
from threadpoolctl import threadpool_limits

from restore_nipype.core.errors import DataWarning
from restore_nipype.io.records import StageRecord, write_record
from restore_nipype.io.series import Series, read_series

Facts = dict[str, Any]


class StageInputs(BaseInterfaceInputSpec):
    algorithm_version = traits.Int(desc="set by the stage, so that Nipype's cache notices changed code")
    num_threads = traits.Range(low=1, value=1, usedefault=True, nohash=True, desc="threads to use")


class SeriesInputs(StageInputs):
    in_file = File(exists=True, mandatory=True, desc="diffusion series (NIfTI)")
    in_bval = File(exists=True, desc="b-values; by default the file beside the series")
    in_bvec = File(exists=True, desc="b-vectors; by default the file beside the series")


class StageOutputs(TraitedSpec):
    record_file = File(exists=True, desc="what the stage did: settings, findings and warnings (JSON)")


class Stage(SimpleInterface):
    """A processing stage. Subclasses implement ``_execute``."""

    _algorithm_version: ClassVar[int]  # raise it whenever the same inputs would give other outputs

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        self.inputs.algorithm_version = self._algorithm_version

    def _execute(self, folder: Path) -> Facts:
        """Write the outputs into ``folder``, name them with ``_output``, and return the findings."""
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        folder = Path(runtime.cwd)
        # BLAS sums in an order that depends on its thread count, which would change the last bits.
        with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
            warnings.simplefilter("always", DataWarning)
            facts = self._execute(folder)
        for warning in caught:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        messages = [str(warning.message) for warning in caught if warning.category is DataWarning]
        record = StageRecord(
            stage=type(self).__name__,
            algorithm_version=self._algorithm_version,
            settings=self._settings(),
            facts=facts,
            warnings=list(dict.fromkeys(messages)),
        )
        write_record(self._output("record_file", folder / f"{record.stage}.json"), record)
        return runtime

    def _output(self, name: str, path: Path) -> Path:
        self._results[name] = str(path)
        return path

    def _optional(self, name: str) -> Any:
        """Return an input's value, or None where it is not set."""
        return self.inputs.get_traitsfree().get(name)

    def _read_series(self) -> Series:
        return read_series(self.inputs.in_file, self._optional("in_bval"), self._optional("in_bvec"))

    def _settings(self) -> dict[str, Any]:
        shared = StageInputs().copyable_trait_names()
        inputs = self.inputs.get_traitsfree().items()
        return {name: value for name, value in inputs if not name.startswith("in_") and name not in shared}
