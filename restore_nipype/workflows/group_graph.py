"""The graph of the group level: the public stages, and the nodes that store what they give."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from nipype.interfaces.utility import Merge

from restore_nipype.core.cpus import available_memory
from restore_nipype.core.errors import InputError
from restore_nipype.interfaces import (
    ApplyTransforms,
    PopulationTemplate,
    RegionTable,
    RegisterToTemplate,
    UnbiasedFA,
)
from restore_nipype.interfaces.common_space.node import RECORD_INPUTS
from restore_nipype.interfaces.common_space.scan import StoreRegions, StoreRegistration
from restore_nipype.interfaces.common_space.study import BeginStudy, WriteSummary
from restore_nipype.interfaces.common_space.template import StoreAtlas, StoreAverages, StoreTemplate
from restore_nipype.interfaces.framework.inputs import trait_for
from restore_nipype.interfaces.framework.memory import Memory
from restore_nipype.io.reading.review import Review
from restore_nipype.io.results.common_space import (
    FROM_ATLAS,
    FROM_STUDY,
    LABELS,
    NAMES,
    RESAMPLED,
    TO_STUDY,
    FileSet,
    brain_files,
    digests,
    earlier_template,
    space_files,
)
from restore_nipype.io.results.facts import FitFacts, find_facts
from restore_nipype.io.results.store import Place
from restore_nipype.io.results.study_record import SpaceChoice
from restore_nipype.workflows.group_plan import MEASURED, Plan
from restore_nipype.workflows.nodes import ContentNode, joined_shape

SUMMARY_NODE = "tables"
# Fixed GB, copies of the series, and copies of one volume: the scan's or the template's, whichever is larger.
_MEMORY = Memory(0.6, 3, 150)
_PER_THREAD = 120  # copies of a volume, while a template is built


class _Port(NamedTuple):
    node: ContentNode
    field: str


class _Step(NamedTuple):
    """A node. Each of its outputs is an attribute, to give to a later one."""

    node: ContentNode

    def __getattr__(self, field: str) -> _Port:
        return _Port(self.node, field)


class GroupGraph:
    """What is stored and still holds enters as a path, and what must be made as the output of a node.

    ``scans`` has the nodes of each scan that has work to do, in their order.
    """

    def __init__(
        self, plan: Plan, num_threads: int, bids_dir: Path | None, new_review: Review | None
    ) -> None:
        self.nodes: list[ContentNode] = []
        self.connections: list[tuple[ContentNode, ContentNode, list[tuple[str, str]]]] = []
        self.scans: dict[str, list[ContentNode]] = {}
        self.peak = 0.0, Path()  # GB, and the image that sets them
        self._plan, self._gb, self._suffix, choice = plan, 0.0, "", plan.study.choice
        given = {"dataset": plan.dataset.root, "bids_dir": bids_dir, "review": new_review}
        self._dataset = self._add(
            BeginStudy(), "begin", outdated=plan.outdated, has_space=bool(choice), **given
        ).dataset
        self._shared_voxels = _shared_voxels(choice) if choice and (plan.to_store or plan.members) else {}
        averages = self._common_space(choice, num_threads) if choice else None
        self._gb = 0
        self._add(WriteSummary(), SUMMARY_NODE, dataset=self._dataset, study=plan.study, in_averages=averages)

    def _add(self, interface: Any, name: str, label: str = "", /, **inputs: Any) -> _Step:
        memory = Memory(self._gb, 0, 0) if self._gb and not isinstance(interface, Merge) else None
        threads = inputs.get("num_threads", 1)
        node = ContentNode(interface, name + self._suffix, n_procs=threads, memory=memory, label=label)
        self.nodes.append(node)
        for trait, value in inputs.items():
            if isinstance(value, _Port):
                self.connections.append((value.node, node, [(value.field, trait)]))
            elif value is not None:
                setattr(node.inputs, trait, value)
        return _Step(node)

    def _list(self, name: str, files: list[Any]) -> _Port:
        inputs = {f"in{n}": file if isinstance(file, _Port) else str(file) for n, file in enumerate(files, 1)}
        return self._add(Merge(len(files)), name, **inputs).out

    def _store(self, interface: Any, files: FileSet, *stages: _Step, **inputs: Any) -> _Step:
        records = zip(RECORD_INPUTS, (each.record_file for each in stages), strict=False)
        inputs = {"sources": self._plan.to_store.get(files), **dict(records), **inputs}
        return self._add(interface, f"store_{files.name}", dataset=self._dataset, target=files, **inputs)

    def _reserve(self, series: Path, threads: int = 1) -> None:
        """Size the nodes that follow."""
        shape = joined_shape([series]) if series.is_file() else (1, 1, 1, 1)
        voxels = {series: math.prod(shape[:3])} | self._shared_voxels
        largest = max(voxels, key=voxels.__getitem__)
        copies = _MEMORY.volumes + _PER_THREAD * (threads - 1)
        self._gb = _MEMORY._replace(volumes=0).gb(shape) + copies * voxels[largest] * 4 / 2**30
        if self._gb > self.peak[0]:
            self.peak = self._gb, largest

    def _common_space(self, choice: SpaceChoice, num_threads: int) -> _Port:
        plan, place = self._plan, self._plan.dataset.template
        scans = [each.place for each in plan.study.entrants if not each.left_out]
        stored: list[Any] = []
        template: list[Any] = [*brain_files(place)]
        if plan.members is not None:
            built = self._template(plan.members, choice, num_threads)
            template, stored = [built.template_file, built.template_s0_file], [built.set_file]
        target = {
            "in_template": template[0],
            "in_template_s0": template[1],
            "min_agreement": choice.min_agreement,
        }
        atlas: list[Any] = [place.path(name) for name in (FROM_ATLAS, LABELS, NAMES)]
        if (files := FileSet(place, "atlas")) in plan.to_store:
            self._reserve(scans[0].map("dwi"))
            found = self._add(
                RegisterToTemplate(),
                "register_atlas",
                "Registering the atlas",
                in_image=choice.atlas,
                **target,
            )
            labels = self._resample(
                "labels", choice.labels, found.transform_file, template[1], in_drawn_on=choice.atlas
            )
            made = self._store(
                StoreAtlas(),
                files,
                found,
                labels,
                in_transform=found.transform_file,
                in_labels=labels.resampled_file,
                scans_ml=[
                    ml
                    for each in plan.study.entrants
                    if each.quality and not each.left_out and (ml := each.quality.figures["brain_ml"])
                ],
            )
            atlas = [made.transform_file, made.labels_file, made.names_file]
            stored.append(made.set_file)
        for number, scan in enumerate(scans):
            if any(FileSet(scan, name) in plan.to_store for name in ("registration", "regions")):
                self._suffix, first = (
                    f"_{number}_{re.sub('[^A-Za-z0-9-]', '_', scan.prefix)[:60]}",
                    len(self.nodes),
                )
                self._reserve(scan.map("dwi"))
                stored.append(self._scan(scan, choice, target, atlas))
                self.scans[scan.prefix] = self.nodes[first:]
        self._suffix, self._gb = "", self._gb if stored else 0
        sets = self._list("gather", stored) if stored else None
        return self._store(StoreAverages(), FileSet(place, "averages"), scans=scans, in_sets=sets).set_file

    def _template(self, members: list[Place], choice: SpaceChoice, num_threads: int) -> _Step:
        files = FileSet(self._plan.dataset.template, "template")
        sources = {
            "scans": {scan.prefix: brain_files(scan) for scan in members},
            "space": space_files(choice.space),
        }
        given = {"sources": digests(sources), "space": choice.space}
        if earlier := earlier_template(choice.space):
            return self._store(
                StoreTemplate(),
                files,
                in_template=earlier.map("tensor"),
                in_template_s0=earlier.map("s0"),
                **given,
            )
        largest = max(members, key=lambda scan: math.prod(joined_shape([scan.map("s0")])))
        self._reserve(largest.map("dwi"), num_threads)
        built = self._add(
            PopulationTemplate(),
            "template",
            "Building the template",
            in_tensors=[scan.map("tensor") for scan in members],
            in_s0s=[scan.map("s0") for scan in members],
            in_reference=choice.space or None,
            min_agreement=choice.min_agreement,
            num_threads=num_threads,
        )
        return self._store(
            StoreTemplate(),
            files,
            built,
            in_template=built.template_file,
            in_template_s0=built.template_s0_file,
            **given,
        )

    def _resample(self, name: str, image: Any, transforms: Any, reference: Any, **more: Any) -> _Step:
        kind = {"tensor": "tensors", "labels": "labels"}.get(name, "linear")
        return self._add(
            ApplyTransforms(),
            f"resample_{name}",
            in_file=image,
            in_transforms=transforms,
            in_reference=reference,
            kind=kind,
            **more,
        )

    def _scan(self, scan: Place, choice: SpaceChoice, target: dict[str, Any], atlas: list[Any]) -> _Port:
        """A registration that fails is still measured, since a graph has no branches, but is not stored."""
        plan, files = self._plan, FileSet(scan, "registration")
        forward: Any = scan.path(TO_STUDY)
        inverse: Any = scan.path(FROM_STUDY)
        record: Any = files.record_path
        if files in plan.to_store:
            found = self._add(
                RegisterToTemplate(), "register", in_tensor=scan.map("tensor"), in_s0=scan.map("s0"), **target
            )
            forward, inverse = found.transform_file, found.inverse_transform_file
            unbiased = self._add(UnbiasedFA(), "unbiased_fa", **self._measured(scan))
            own = {**plan.own_files(scan, RESAMPLED), "fa": unbiased.unbiased_fa_file}
            masks = {name: None if name == "tensor" else scan.map("tensor") for name in own}
            moved = {
                name: self._resample(name, path, forward, target["in_template_s0"], in_mask=masks[name])
                for name, path in own.items()
            }
            maps = {f"in_{name}": step.resampled_file for name, step in moved.items()}
            record = self._store(
                StoreRegistration(),
                files,
                found,
                moved["tensor"],
                unbiased,
                in_transform=forward,
                in_inverse_transform=inverse,
                **maps,
            ).set_file
        if (files := FileSet(scan, "regions")) not in plan.to_store:
            return record
        chain = self._list("chain", [inverse, atlas[0]])
        labels = self._resample("labels", choice.labels, chain, scan.map("s0"), in_drawn_on=choice.atlas)
        table = self._add(
            RegionTable(),
            "measure",
            in_labels=labels.resampled_file,
            in_template_labels=atlas[1],
            in_template=target["in_template"],
            in_names=atlas[2],
            in_transform=forward,
            **self._measured(scan),
        )
        given = {"in_registration": record, "in_labels": labels.resampled_file, "in_table": table.table_file}
        return self._store(StoreRegions(), files, labels, table, **given).set_file

    def _measured(self, scan: Place) -> dict[str, Any]:
        """Return the inputs with which a scan is fitted again as it was fitted first."""
        record = self._plan.records[scan]
        fit, settings = find_facts(FitFacts, record.stages), record.settings
        files = self._plan.own_files(scan, ("tensor", *MEASURED))
        return {
            **{trait_for(f"{name}_file"): path for name, path in files.items()},
            "max_b": fit.highest_b if fit and math.isfinite(fit.highest_b) else None,
            "method": fit and fit.method,
            "rician": settings.get("fit", {}).get("rician"),
            "interpolation": settings.get("resample", {}).get("interpolation"),
        }

    def check_memory(self) -> None:
        (needed, path), limit = self.peak, available_memory()
        if needed > limit.gb:
            raise InputError(
                f"{path}: registering at its size needs about {needed:.1f} GB of memory, but {limit.source} "
                f"allows {limit.gb:.1f}. Give an image with larger voxels, lower --nprocs, or ask for more."
            )


def _shared_voxels(choice: SpaceChoice) -> dict[Path, int]:
    """Return the sizes of the images that every scan meets. An atlas is held, and never resampled onto."""
    voxels = {
        path: math.prod(joined_shape([path])[:3]) for path in space_files(choice.space)[-1:] if path.is_file()
    }
    if choice.labels:
        voxels[Path(choice.labels)] = math.prod(joined_shape([choice.labels])[:3]) // 10
    return voxels
