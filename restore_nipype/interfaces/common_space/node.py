"""What the group's nodes share. The dataset's records, and not Nipype's cache, say what is already done."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, TraitedSpec, traits

from restore_nipype import __version__
from restore_nipype.core.errors import DataWarning
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.interfaces.framework.base import Stage
from restore_nipype.io.digests import sha256
from restore_nipype.io.reading.images import write_image
from restore_nipype.io.results.common_space import FileSet, SetRecord
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.products import PRODUCTS
from restore_nipype.io.results.records import read_record
from restore_nipype.io.results.sidecars import in_known_frame
from restore_nipype.io.results.store import Place
from restore_nipype.io.text import write_json


class _Inputs(BaseInterfaceInputSpec):
    job = traits.Any(mandatory=True, nohash=True, desc="what to do")
    after = traits.Any(nohash=True, desc="the outputs of the nodes that must end first")
    num_threads = traits.Range(low=1, value=1, usedefault=True, nohash=True)


class _Outputs(TraitedSpec):
    done = traits.Bool()


class StudyNode(SimpleInterface):
    """Subclasses implement ``_execute``, which brings their files up to date."""

    input_spec = _Inputs
    output_spec = _Outputs
    _always_run = True

    def _execute(self, job: Any) -> None:
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        self._execute(self.inputs.job)
        self._results["done"] = True
        return runtime


@dataclass
class Making:
    """A set of files on its way: the stages that have run for it, and the place where its files wait."""

    scratch: Path
    files: FileSet
    staged: Place
    methods: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def run(self, stage: Stage) -> tuple[Any, dict[str, Any]]:
        """Return a stage's outputs and findings."""
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # its record has them
            outputs = stage.run(cwd=self.scratch).outputs
        record = read_record(outputs.record_file)
        self.methods.append(stage._methods_sentence(record))
        # A failed registration is told of among the findings.
        kinds = zip(record.warnings, record.warning_kinds, strict=True)
        self.warnings += [_without_folders(text, stage) for text, kind in kinds if kind == "input"]
        return outputs, record.facts

    def keep(self, source: str | Path | bytes, path: Path) -> None:
        """Put a file's content, or some bytes, in the set."""
        content = source if isinstance(source, bytes) else Path(source).read_bytes()
        (self.staged.folder / path.name).write_bytes(content)

    def keep_image(self, data: np.ndarray, grid: Grid, path: Path, **sidecar: Any) -> None:
        write_image(self.staged.folder / path.name, data, grid)
        made = {"Pipeline": {"Name": "restore-nipype", "Version": __version__}}
        write_json(self.staged.folder / f"{path.name.partition('.')[0]}.json", made | sidecar)

    def seal(self, recipe: dict[str, Any], findings: dict[str, Any]) -> None:
        outputs = {path.name: sha256(path) for path in sorted(self.staged.folder.iterdir())}
        methods, texts = (list(dict.fromkeys(filter(None, each))) for each in (self.methods, self.warnings))
        self.files.write_record(self.staged, SetRecord(recipe, findings, methods, texts, outputs))


@contextmanager
def making(dataset: Path, files: FileSet) -> Iterator[Making]:
    """Give stages a folder that goes when they are done, so that scratch does not grow with the study."""
    with TemporaryDirectory(dir=Path.cwd()) as scratch, files.replacing() as staged:
        yield Making(Path(scratch), files, staged)
        Derivatives(dataset).withdraw_dependents(files)


def sidecar_of(name: str, grid: Grid) -> dict[str, Any]:
    """Return what is said of a product such as ``fa``, restated for another grid."""
    product = PRODUCTS[f"{name}_file"]
    return {"Description": product.description, **in_known_frame(product.metadata, grid)}


def uri_of(template: Place) -> str:
    return f"bids::{template.folder.name}/{template.map('fa').name}"


def _without_folders(text: str, stage: Stage) -> str:
    for path in stage.inputs.given_files():
        text = text.replace(str(path), path.name)
    return text
