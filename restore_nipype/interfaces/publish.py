"""The last node of a workflow. It gives the results their names, sidecars and provenance."""

import shutil
import warnings
from copy import deepcopy
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from nipype.interfaces.base import File, InputMultiObject, SimpleInterface, TraitedSpec, traits

from restore_nipype.core.checks.masks import is_stripped
from restore_nipype.core.errors import DataWarning, InputError, warn
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.interfaces.framework.find_inputs import AbsolutePath
from restore_nipype.interfaces.framework.history import series_history
from restore_nipype.interfaces.framework.inputs import InputFile, StageInputs, only_item, trait_for
from restore_nipype.interfaces.framework.methods import methods_text
from restore_nipype.interfaces.framework.preflight import uses_anatomy
from restore_nipype.io.compression import compress
from restore_nipype.io.digests import sha256
from restore_nipype.io.reading.gradient_tables import write_gradients
from restore_nipype.io.reading.images import map_image, read_flags, read_mask
from restore_nipype.io.reading.nifti import open_image
from restore_nipype.io.reading.scan_files import HashedInput, find_runs, merge_sidecars, scan_files
from restore_nipype.io.reading.series import check_inputs
from restore_nipype.io.reading.sidecar import parse_sidecar
from restore_nipype.io.reading.stored_series import default_prefix, voxels_sha256
from restore_nipype.io.results.lineage import unrecorded_steps
from restore_nipype.io.results.motion_tables import write_tables_of_fit
from restore_nipype.io.results.products import PRODUCTS, PROVENANCE, W3C_PROV, Product, products_for
from restore_nipype.io.results.provenance import (
    BY_HAND,
    Provenance,
    Settings,
    software_versions,
    write_provenance,
)
from restore_nipype.io.results.records import StageRecord, read_record
from restore_nipype.io.results.result_set import ResultSet, check_prefix
from restore_nipype.io.results.sidecars import ScanFacts, products_of, sidecars_for, source_names
from restore_nipype.io.results.w3c_prov import write_w3c_prov
from restore_nipype.io.text import write_json

_TABLES, _TABLES_OF_FIT = ("bval_file", "bvec_file"), ("confounds_file", "slices_file")


class _ResultInputs(StageInputs):
    in_records = InputMultiObject(
        InputFile(), mandatory=True, desc="record_file of each stage that ran, in order"
    )
    output_dir = AbsolutePath(desc="by default the node's own folder")
    prefix = traits.Str(desc="how the names begin; by default the source's name less _dwi")
    overwrite = traits.Bool(
        False,
        usedefault=True,
        nohash=True,
        desc="replace results that were made from other inputs or settings",
    )


class _Outputs(TraitedSpec):
    provenance_file = File(exists=True, desc="the record of the run")
    w3c_prov_file = File(exists=True, desc="the same in W3C PROV")
    all_files = traits.List(File(exists=True), desc="every file that was written, with the sidecars")


for _field, _product in PRODUCTS.items():
    _is_needed = _field in ("dwi_file", "mask_file", "tensor_file")
    _ResultInputs.add_class_trait(
        trait_for(_field), InputFile(desc=f"to become {_product.name}", mandatory=_is_needed or None)
    )
    _Outputs.add_class_trait(_field, File(exists=True, desc=f"the prefix, then {_product.name}"))


class _Inputs(_ResultInputs):
    in_sources = InputMultiObject(InputFile(), mandatory=True, desc="the series that the workflow began with")
    in_source_bvals = InputMultiObject(
        InputFile(), desc="b-values for each; by default the files beside them"
    )
    in_source_bvecs = InputMultiObject(InputFile(), desc="b-vectors for each; by default those beside them")
    output_dir = AbsolutePath(mandatory=True, desc="the folder for the results")


class _RunInputs(_ResultInputs):
    in_sidecar = InputFile(mandatory=True)
    in_raw = InputFile(mandatory=True, desc="the series as ValidateDWI wrote it")
    hashed_inputs = traits.List(traits.Dict, mandatory=True)
    template = traits.Str(mandatory=True)
    settings = traits.Dict(mandatory=True)
    sections = traits.Dict(mandatory=True, desc="the sections of the settings that each stage reads")


for _field in products_for().keys() - PRODUCTS.keys():
    _spec = _RunInputs if _field.startswith("grid_") else _ResultInputs  # only the pipeline has a second grid
    _spec.add_class_trait(trait_for(_field), InputFile(desc="of the anatomy or a second grid"))
    _Outputs.add_class_trait(_field, File(exists=True, desc="of the anatomy or a second grid"))


class _Origin(NamedTuple):
    """What the results were made from. ``raw`` is a series as acquired, and ``sidecar`` its keys."""

    inputs: list[HashedInput]
    template: str
    settings: Settings
    raw: Path
    sidecar: dict[str, Any]


class Publish(SimpleInterface):
    """End a workflow wired by hand in the pipeline's names, sidecars and provenance.

    Between nodes, ``in_file``, ``in_tensor``, ``in_fa`` and ``in_qc`` each bring along all else that their
    stage wrote. A file that no recorded stage wrote gives a warning, which enters the provenance.

    Example::

        Publish(
            in_sources="sub-01_dwi.nii.gz", in_file=clean.dwi_file, in_mask=mask.mask_file,
            in_tensor=fit.tensor_file, in_records=[clean.record_file, mask.record_file, fit.record_file],
            output_dir="results",
        ).run()
    """

    input_spec: Any = _Inputs
    output_spec = _Outputs
    _always_run = True  # Nipype's cache knows nothing of the output folder

    def _origin(self, records: list[StageRecord]) -> _Origin:
        given = self.inputs.get_traitsfree()
        runs = find_runs(
            self.inputs.given_files("in_sources"),
            bval=given.get("in_source_bvals"),
            bvec=given.get("in_source_bvecs"),
        )
        own_mask = None if any("mask_file" in record.wrote for record in records) else given["in_mask"]
        settings = {record.stage: record.settings for record in records}
        return _Origin(
            scan_files(runs, own_mask).hashed(),
            BY_HAND,
            settings,
            runs[0].dwi,
            merge_sidecars(runs[0].sidecars),
        )

    def _run_interface(self, runtime: Any) -> Any:
        given = self.inputs.get_traitsfree()
        records = [read_record(path) for path in self.inputs.given_files("in_records")]
        origin = self._origin(records)
        series = [file.path for file in origin.inputs if file.role == "dwi"]
        check_prefix(prefix := given.get("prefix", default_prefix(*series)))
        folder = only_item("output_dir", given.get("output_dir")) or runtime.cwd
        results, unrecorded = ResultSet(Path(folder), prefix), self._unrecorded(records, origin)
        recorded = [text for record in records for text in record.warnings]
        for text in (found := [*unrecorded, *series_history(self.inputs).warnings]):
            if text not in recorded:
                warn(text, "input")
        provenance = Provenance(
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            prefix=results.prefix,
            template=origin.template,
            settings=origin.settings,
            inputs=origin.inputs,
            stages=records,
            warnings=list(dict.fromkeys(recorded + found)),
            methods=str(methods_text(records, bool(unrecorded))),
            software=software_versions(),
            outputs={},
        )
        with results.replacing(provenance.recipe, given["overwrite"]) as staging:
            products = products_of(records)
            fields = self._write_products(staging, origin, products)
            for name, metadata in sidecars_for(fields, self._facts(records, origin, prefix)).items():
                write_json(staging / name, metadata)
            names = sorted(path.name for path in staging.iterdir())
            digests = thread_map(sha256, [staging / name for name in names], given["num_threads"])
            outputs = {results.path(name).name: digest for name, digest in zip(names, digests, strict=True)}
            provenance = replace(provenance, outputs=outputs)
            write_w3c_prov(staging / W3C_PROV, provenance)
            write_provenance(staging / PROVENANCE, provenance)
        self._results = {
            **{field: str(results.path(products[field].name)) for field in fields},
            "provenance_file": str(results.path(PROVENANCE)),
            "w3c_prov_file": str(results.path(W3C_PROV)),
            "all_files": [str(results.path(name)) for name in (*names, W3C_PROV, PROVENANCE)],
        }
        return runtime

    def _unrecorded(self, records: list[StageRecord], origin: _Origin) -> list[str]:
        """Trace every file from the user's own to those that are published."""
        given = {f"given[{number}]": file.sha256 for number, file in enumerate(origin.inputs)}
        first = StageRecord("", 0, {}, {}, [], read=given, wrote={"dwi_file": origin.inputs[0].sha256})
        last = StageRecord("", 0, {}, {}, [], read=self.inputs.read_digests())
        # So a product that no stage wrote counts as changed, and not as an input.
        made = dict.fromkeys(products_for().keys() - set(_TABLES), "")
        return unrecorded_steps([first, *records, replace(last, read={}, wrote=made), last])

    def _write_products(self, folder: Path, origin: _Origin, products: dict[str, Product]) -> list[str]:
        """Write the files under their names, less the prefix, and return their fields."""
        files = dict(self.inputs.implied_files()) | self.inputs.get_traitsfree()
        sources = {field: Path(files[trait_for(field)]) for field in products if trait_for(field) in files}
        for field, source in sources.items():
            target = folder / products[field].name
            if target.suffix == ".gz" and source.suffix.lower() != ".gz":
                compress(source, target, self.inputs.num_threads)
            else:
                shutil.copyfile(source, target)
        # The tables may have come in any form, or not at all.
        grid, gradients = check_inputs(
            sources["dwi_file"], sources.get("bval_file"), sources.get("bvec_file")
        )
        with (
            warnings.catch_warnings(action="ignore", category=DataWarning),
            open_image(sources["dwi_file"]) as image,
        ):
            if image.shape[3] != len(gradients):
                raise InputError(
                    "some of its volumes are no measurements. Pass it through ValidateDWI first."
                )
        bval, bvec = (folder / PRODUCTS[field].name for field in _TABLES)
        write_gradients(bval, bvec, gradients)
        fields = {*sources, *_TABLES}
        if "outliers_file" in sources and not fields & set(_TABLES_OF_FIT):
            self._tables_of_fit(folder, sources["outliers_file"], grid, origin)
            fields |= set(_TABLES_OF_FIT)
        return [field for field in products if field in fields]

    def _tables_of_fit(self, folder: Path, outliers: Path, grid: Grid, origin: _Origin) -> None:
        """Scripts read the two tables whatever the template, so they are written without correction too."""
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # ValidateDWI has given them
            axis = parse_sidecar(origin.raw, origin.sidecar, grid).slice_axis
        confounds, slices = (folder / PRODUCTS[field].name for field in _TABLES_OF_FIT)
        flags, mask = read_flags(outliers, grid), read_mask(self.inputs.in_mask, grid)
        write_tables_of_fit(confounds, slices, flags, mask, 2 if axis is None else axis)

    def _facts(self, records: list[StageRecord], origin: _Origin, prefix: str) -> ScanFacts:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            raw, grid = map_image(origin.raw)  # of a head with its skull, only one volume is read
        mask = read_mask(self.inputs.in_mask, grid)
        has_no_skull = origin.sidecar.get("SkullStripped") is True or is_stripped(mask.T, raw.T)
        names, digest = source_names(origin.inputs), voxels_sha256(self.inputs.in_file)
        facts = ScanFacts(prefix, grid, records, origin.sidecar, has_no_skull, origin.template, names, digest)
        for path in self.inputs.given_files("in_grid_dwi"):
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                facts = replace(facts, other_grid=(map_image(path)[1], voxels_sha256(path)))
        return facts


class PublishRun(Publish):
    """The same for our own workflow, which knows its inputs and its template."""

    input_spec = _RunInputs
    _always_run = False  # our node notices a changed output

    def _origin(self, records: list[StageRecord]) -> _Origin:
        given = self.inputs.get_traitsfree()
        return _Origin(
            [HashedInput(**file) for file in given["hashed_inputs"]],
            given["template"],
            _as_run(given["settings"], given["sections"], records),
            Path(given["in_raw"]),
            merge_sidecars([given["in_sidecar"]]),
        )


def _as_run(settings: Settings, sections: dict[str, list[str]], records: list[StageRecord]) -> Settings:
    """Return the settings that the stages really had: a user may have set a node's inputs directly."""
    settings = deepcopy(settings)
    if not uses_anatomy(settings):
        settings["anatomical"]["enabled"] = any("anatomical_file" in record.read for record in records)
    for record in records:
        for section in sections.get(record.stage, []):
            keys = settings[section].keys() & record.settings.keys()
            settings[section] |= {key: record.settings[key] for key in keys}
    return settings
