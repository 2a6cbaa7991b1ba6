"""The graph of the group level: the public stages, and the nodes that store what they give."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nipype.interfaces.utility import Merge

from restore_nipype.core.cpus import available_memory
from restore_nipype.core.errors import InputError
from restore_nipype.interfaces import (
    ApplyTransforms,
    PopulationTemplate,
    RegisterToTemplate,
)
from restore_nipype.interfaces.common_space.fods import FOD_FILES
from restore_nipype.interfaces.common_space.measure import MeasureScan
from restore_nipype.interfaces.common_space.node import RECORD_INPUTS
from restore_nipype.interfaces.common_space.scan import StoreRegions, StoreRegistration
from restore_nipype.interfaces.common_space.study import BeginStudy, WriteSummary
from restore_nipype.interfaces.common_space.template import (
    StoreAtlas,
    StoreAverages,
    StoreSkeleton,
    StoreTemplate,
)
from restore_nipype.interfaces.framework.inputs import trait_for
from restore_nipype.interfaces.framework.memory import Memory
from restore_nipype.io.reading.review import Review
from restore_nipype.io.results.common_space import (
    FROM_ATLAS,
    FROM_STUDY,
    LABELS,
    NAMES,
    SCAN_SETS,
    SKELETON,
    TO_STUDY,
    WHITE_MATTER,
    FileSet,
    brain_files,
    digests,
    earlier_template,
    space_files,
)
from restore_nipype.io.results.facts import FitFacts, find_facts
from restore_nipype.io.results.products import PROVENANCE
from restore_nipype.io.results.store import Place
from restore_nipype.io.results.study_record import SpaceChoice
from restore_nipype.workflows.group_plan import MEASURED, Plan
from restore_nipype.workflows.nodes import ContentNode, joined_shape

SUMMARY_NODE = "tables"
# Fixed GB, copies of the series, and copies of one volume: the scan's or the template's, whichever is larger.
_MEMORY = Memory(0.6, 3, 150)
_PER_THREAD = 120  # copies of a volume, while a template is built

_Connection = tuple[ContentNode, ContentNode, list[tuple[str, str]]]


class _Port(NamedTuple):
    node: ContentNode
    field: str


class _Step(NamedTuple):
    """A node. Each of its outputs is an attribute, to give to a later one."""

    node: ContentNode

    def __getattr__(self, field: str) -> _Port:
        return _Port(self.node, field)


class _Part:
    """Some of the graph's nodes, whose names end alike and which need the same memory.

    Those that store take the dataset from the port ``dataset``.
    """

    def __init__(self, plan: Plan, dataset: _Port | None, gb: float = 0.0, suffix: str = "") -> None:
        self.nodes: list[ContentNode] = []
        self.connections: list[_Connection] = []
        self._plan, self._dataset, self._gb, self._suffix = plan, dataset, gb, suffix

    def add(self, interface: Any, name: str, label: str = "", /, **inputs: Any) -> _Step:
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

    def merge(self, name: str, files: Sequence[Any]) -> _Port:
        inputs = {f"in{n}": file if isinstance(file, _Port) else str(file) for n, file in enumerate(files, 1)}
        return self.add(Merge(len(files)), name, **inputs).out

    def store(self, interface: Any, files: FileSet, *records: _Port, **inputs: Any) -> _Step:
        given = {"sources": self._plan.to_store.get(files), **dict(zip(RECORD_INPUTS, records, strict=False))}
        return self.add(
            interface, f"store_{files.name}", dataset=self._dataset, target=files, **given | inputs
        )

    def resample(self, kind: str, image: Any, transforms: Any, reference: Any, **more: Any) -> _Step:
        given = {"in_file": image, "in_transforms": transforms, "in_reference": reference, "kind": kind}
        return self.add(ApplyTransforms(), f"resample_{kind}", **given, **more)


class _Space(NamedTuple):
    """What every scan meets, each as a path or a port."""

    tensor: Any
    s0: Any
    skeleton: Any
    white_matter: Any
    from_atlas: Any
    labels: Any
    names: Any


class GroupGraph:
    """What is stored and still holds enters as a path, and what must be made as the output of a node.

    ``scans`` has the nodes of each scan that has work to do, in their order.
    """

    def __init__(self, plan: Plan, bids_dir: Path | None, new_review: Review | None) -> None:
        self.scans: dict[str, list[ContentNode]] = {}
        self.peak = 0.0, Path()  # GB, and the image that sets them
        self._plan, self._parts, choice = plan, [ends := _Part(plan, None)], plan.study.choice
        given = {"dataset": plan.dataset.root, "bids_dir": bids_dir, "review": new_review}
        self._dataset = ends.add(
            BeginStudy(), "begin", outdated=plan.outdated, has_space=bool(choice), **given
        ).dataset
        self._shared_voxels = _shared_voxels(choice) if choice and plan.to_store else {}
        averages = self._common_space(choice) if choice else None
        ends.add(WriteSummary(), SUMMARY_NODE, dataset=self._dataset, study=plan.study, in_averages=averages)
        self.nodes = [node for part in self._parts for node in part.nodes]
        self.connections = [each for part in self._parts for each in part.connections]

    def _part(self, series: Path | None, threads: int = 1, suffix: str = "") -> _Part:
        """Begin a part that is sized for a series. Without one, it is light."""
        gb = 0.0
        if series:
            shape = joined_shape([series]) if series.is_file() else (1, 1, 1, 1)
            voxels = {series: math.prod(shape[:3])} | self._shared_voxels
            largest = max(voxels, key=voxels.__getitem__)
            copies = _MEMORY.volumes + _PER_THREAD * (threads - 1)
            gb = _MEMORY._replace(volumes=0).gb(shape) + copies * voxels[largest] * 4 / 2**30
            self.peak = max(self.peak, (gb, largest))
        self._parts.append(part := _Part(self._plan, self._dataset, gb, suffix))
        return part

    def _common_space(self, choice: SpaceChoice) -> _Port:
        plan, place = self._plan, self._plan.dataset.template
        scans = [each.place for each in plan.study.entrants if not each.left_out]
        names = SKELETON, WHITE_MATTER, FROM_ATLAS, LABELS, NAMES
        space, stored = _Space(*brain_files(place), *map(place.path, names)), []
        if plan.members is not None:
            built = self._template(plan.members, choice)
            space = space._replace(tensor=built.template_file, s0=built.template_s0_file)
        part = self._part(scans[0].map("dwi") if plan.to_store else None)
        if (files := FileSet(place, "skeleton")) in plan.to_store:
            made = part.store(StoreSkeleton(), files, in_template=space.tensor)
            space = space._replace(skeleton=made.skeleton_file, white_matter=made.white_matter_file)
            stored.append(made.set_file)
        if (files := FileSet(place, "atlas")) in plan.to_store:
            made = self._atlas(part, files, choice, space)
            space = space._replace(
                from_atlas=made.transform_file, labels=made.labels_file, names=made.names_file
            )
            stored.append(made.set_file)
        for number, scan in enumerate(scans):
            if any(FileSet(scan, name) in plan.to_store for name in SCAN_SETS):
                suffix = f"_{number}_{re.sub('[^A-Za-z0-9-]', '_', scan.prefix)[:60]}"
                own = self._part(scan.map("dwi"), suffix=suffix)
                stored.append(self._scan(own, scan, choice, space))
                self.scans[scan.prefix] = own.nodes
        given = {"scans": scans, "measures": list(plan.study.measures.values())}
        sets = part.merge("gather", stored) if stored else None
        return part.store(StoreAverages(), FileSet(place, "averages"), in_sets=sets, **given).set_file

    def _template(self, members: list[Place], choice: SpaceChoice) -> _Step:
        files = FileSet(self._plan.dataset.template, "template")
        sources = {
            "scans": {scan.prefix: brain_files(scan) for scan in members},
            "space": space_files(choice.space),
        }
        given = {"sources": digests(sources), "space": choice.space}
        if earlier := earlier_template(choice.space):
            tensor, s0 = brain_files(earlier)
            return self._part(None).store(
                StoreTemplate(), files, in_template=tensor, in_template_s0=s0, **given
            )
        largest = max(members, key=lambda scan: math.prod(joined_shape([scan.map("s0")])))
        part = self._part(largest.map("dwi"), self._plan.n_threads)
        built = part.add(
            PopulationTemplate(),
            "template",
            "Building the template",
            in_tensors=[scan.map("tensor") for scan in members],
            in_s0s=[scan.map("s0") for scan in members],
            in_reference=choice.space or None,
            min_agreement=choice.min_agreement,
            num_threads=self._plan.n_threads,
        )
        given |= {"in_template": built.template_file, "in_template_s0": built.template_s0_file}
        return part.store(StoreTemplate(), files, built.record_file, **given)

    def _atlas(self, part: _Part, files: FileSet, choice: SpaceChoice, space: _Space) -> _Step:
        target = _target(choice, space)
        found = part.add(
            RegisterToTemplate(), "register_atlas", "Registering the atlas", in_image=choice.atlas, **target
        )
        labels = part.resample(
            "labels", choice.labels, found.transform_file, space.s0, in_drawn_on=choice.atlas
        )
        return part.store(
            StoreAtlas(),
            files,
            found.record_file,
            labels.record_file,
            in_transform=found.transform_file,
            in_labels=labels.resampled_file,
            scans_ml=[
                ml
                for each in self._plan.study.entrants
                if each.quality and not each.left_out and (ml := each.quality.figures["brain_ml"])
            ],
        )

    def _scan(self, part: _Part, scan: Place, choice: SpaceChoice, space: _Space) -> _Port:
        """A registration that fails is still measured, since a graph has no branches, but is not stored."""
        registration, regions = (FileSet(scan, name) for name in SCAN_SETS)
        forward: Any = scan.path(TO_STUDY)
        inverse: Any = scan.path(FROM_STUDY)
        record: Any = registration.record_path
        (tensor, s0), wanted = brain_files(scan), self._measured(scan)
        if registration in self._plan.to_store:
            found = part.add(
                RegisterToTemplate(), "register", in_tensor=tensor, in_s0=s0, **_target(choice, space)
            )
            forward, inverse = found.transform_file, found.inverse_transform_file
            wanted |= {"in_skeleton": space.skeleton, "in_white_matter": space.white_matter}
        if regions in self._plan.to_store:
            chain = part.merge("chain", [inverse, space.from_atlas])
            labels = part.resample("labels", choice.labels, chain, s0, in_drawn_on=choice.atlas)
            wanted |= {
                "in_labels": labels.resampled_file,
                "in_template_labels": space.labels,
                "in_template": space.tensor,
                "in_names": space.names,
            }
        measured = part.add(MeasureScan(), "measure", in_transform=forward, **wanted)
        if registration in self._plan.to_store:
            moved = part.resample("tensors", tensor, forward, space.s0)
            own = self._plan.own_files(scan, FOD_FILES)
            fods = part.resample("fods", own["csd_wm"], forward, space.s0).resampled_file if own else None
            record = part.store(
                StoreRegistration(),
                registration,
                found.record_file,
                moved.record_file,
                measured.skeleton_record_file,
                in_transform=forward,
                in_inverse_transform=inverse,
                in_tensor=moved.resampled_file,
                in_fods=fods,
                fod_files=own,
                in_provenance=scan.path(PROVENANCE),
                in_unbiased_fa=measured.unbiased_fa_file,
                in_skeleton_values=measured.values_file,
                in_skeleton_means=measured.means_file,
            ).set_file
        if regions not in self._plan.to_store:
            return record
        given = {
            "in_registration": record,
            "in_labels": labels.resampled_file,
            "in_table": measured.table_file,
        }
        return part.store(
            StoreRegions(), regions, labels.record_file, measured.regions_record_file, **given
        ).set_file

    def _measured(self, scan: Place) -> dict[str, Any]:
        """Return the inputs with which a scan is fitted again as it was fitted first."""
        record = self._plan.records[scan]
        fit, settings = find_facts(FitFacts, record.stages), record.settings
        files = self._plan.own_files(scan, ("tensor", *MEASURED))
        return {
            **{trait_for(f"{name}_file"): path for name, path in files.items()},
            "in_provenance": scan.path(PROVENANCE),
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


def _target(choice: SpaceChoice, space: _Space) -> dict[str, Any]:
    return {"in_template": space.tensor, "in_template_s0": space.s0, "min_agreement": choice.min_agreement}


def _shared_voxels(choice: SpaceChoice) -> dict[Path, int]:
    """Return the sizes of the images that every scan meets. An atlas is held, and never resampled onto."""
    voxels = {
        path: math.prod(joined_shape([path])[:3]) for path in space_files(choice.space)[-1:] if path.is_file()
    }
    if choice.labels:
        voxels[Path(choice.labels)] = math.prod(joined_shape([choice.labels])[:3]) // 10
    return voxels
