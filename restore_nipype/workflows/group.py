"""The workflow that takes a study's results to its common space and its table of regions."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from nipype import Workflow
from nipype.interfaces.utility import Merge

from restore_nipype.core.errors import InputError
from restore_nipype.interfaces.common_space.node import StudyNode
from restore_nipype.interfaces.common_space.scan import JoinSpace, ScanJob
from restore_nipype.interfaces.common_space.tables import ClearOutdated, TablesJob, WriteTables
from restore_nipype.interfaces.common_space.template import (
    AtlasJob,
    BuildTemplate,
    RegisterAtlas,
)
from restore_nipype.io.reading.covariates import identifiers, read_covariates
from restore_nipype.io.results.common_space import earlier_template
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.products import PRODUCTS, PROVENANCE
from restore_nipype.io.results.provenance import read_provenance
from restore_nipype.io.results.study_record import current_review, stored_choice
from restore_nipype.report.qc import read_qc
from restore_nipype.workflows.failures import raise_input_errors_from_workflows
from restore_nipype.workflows.group_plan import STUDY, Plan, choose_space, plan_space, space_scan
from restore_nipype.workflows.nodes import ContentNode, Memory, joined_shape

# Fixed GB, copies of the series, and copies of one volume: the scan's or the template's, whichever is larger.
_MEMORY = Memory(0.6, 3, 150)
_PER_THREAD = 120  # copies of a volume, while a template is built


def init_group_wf(
    output_dir: str | Path,
    *,
    bids_dir: str | Path | None = None,
    space: str | Path | None = None,
    atlas: Sequence[str | Path] | None = None,
    min_agreement: float | None = None,
    overwrite: bool = False,
    name: str = "group_wf",
    num_threads: int = 1,
) -> Workflow:
    """Build the workflow that gives a study its template, transforms, labels and table of regions.

    It has a node for each scan whose results are in ``output_dir`` now and that is not yet done, so build it
    once the scans have been processed. It follows the stored review, and writes what ``bids ... group`` does
    of the common space, less the page and the methods.

    Parameters
    ----------
    output_dir
        The folder that the participant level wrote into.
    bids_dir
        The raw dataset, for the columns of ``participants.tsv`` and ``sessions.tsv``.
    space
        ``"study"``, an image, or an earlier study's ``tpl-study``. By default as before, or else the study's.
    atlas
        An image and its labels, and perhaps a table of their names. By default as before, or else none.
    min_agreement
        A registration with less local correlation has failed. By default as before, or else 0.6.
    overwrite
        Build a new template even if the stored one still holds.
    name
        The workflow's name.
    num_threads
        Threads for the template. Results do not depend on it.

    Notes
    -----
    The node ``tables`` comes last. Its outputs are ``template_file`` (the mean tensor), ``registration_file``
    and, with an atlas, ``regions_file``.
    """
    raise_input_errors_from_workflows()
    dataset = Path(output_dir).absolute()
    places = Derivatives(dataset).scans()
    if not places:
        raise InputError(f"{dataset}: there are no results here. Run the participant level first.")
    folders = {place.prefix: place.folder.relative_to(dataset) for place in places}
    own = {scan: identifiers(folder) for scan, folder in folders.items()}
    covariates = read_covariates(Path(bids_dir), folders) if bids_dir else own
    review, scans = current_review(dataset), []
    for place in places:
        results = read_provenance(place.path(PROVENANCE)), read_qc(place.path(PRODUCTS["qc_file"].name))
        scans.append(space_scan(place, covariates[place.prefix], results, review))
    choice = choose_space(
        dataset, space or (None if stored_choice(dataset) else STUDY), atlas, min_agreement, overwrite
    )
    assert choice
    return build_group_wf(plan_space(dataset, scans, choice, overwrite=overwrite), name, num_threads)


def build_group_wf(plan: Plan, name: str, num_threads: int) -> Workflow:
    dataset, choice = plan.dataset, plan.choice
    jobs = [ScanJob(dataset, scan.place, choice) for scan in plan.scans if not scan.left_out]
    whole, atlas = TablesJob(dataset, plan.scans, choice), AtlasJob(dataset, choice)
    needs_atlas = bool(choice.atlas and (plan.template or not atlas.files.current(atlas.recipe())))
    if not (plan.template or needs_atlas):
        jobs = [job for job in jobs if not job.is_done()]
    shapes = [_shape(job.place.map("dwi")) for job in jobs]
    earlier = earlier_template(choice.space)
    others = [choice.labels, earlier.map("s0") if earlier else choice.space]
    # An atlas is held, and never resampled onto.
    least = max(math.prod(_shape(others[0])[:3]) // 10, math.prod(_shape(others[1])[:3]))

    def node(
        interface: StudyNode, name: str, label: str, shape: tuple[int, ...], threads: int = 1
    ) -> ContentNode:
        voxels = max(math.prod(shape[:3]), least)
        extra = (_MEMORY.volumes + _PER_THREAD * (threads - 1)) * voxels * 4 / 2**30
        memory = Memory(_MEMORY._replace(volumes=0).gb(shape) + extra, 0, 0)
        return ContentNode(interface, name, n_procs=threads, memory=memory, label=label)

    largest = max(shapes, key=lambda shape: math.prod(shape[:3]), default=_shape(""))
    chain = [ContentNode(ClearOutdated(job=whole), "clear")]
    if plan.template:
        builder = BuildTemplate(job=plan.template, num_threads=num_threads)
        chain.append(node(builder, "template", "Building the template", largest, num_threads))
    if needs_atlas:
        chain.append(node(RegisterAtlas(job=atlas), "atlas", "Registering the atlas", largest))
    scans = [
        node(JoinSpace(job=job), f"scan_{number}", job.place.prefix, shape)
        for number, (job, shape) in enumerate(zip(jobs, shapes, strict=True))
    ]
    tables = node(WriteTables(job=whole), "tables", "Writing the tables", largest)
    links: list[tuple[Any, ...]] = [(a, b, [("done", "after")]) for a, b in pairwise(chain)]
    links += [(chain[-1], each, [("done", "after")]) for each in scans]
    gather = ContentNode(Merge(len(scans) or 1), "gather")
    links += [(each, gather, [("done", f"in{n}")]) for n, each in enumerate(scans or chain[-1:], 1)]
    links.append((gather, tables, [("out", "after")]))
    workflow = Workflow(name=name)
    workflow.connect(links)
    return workflow


def _shape(path: str | Path) -> tuple[int, ...]:
    with suppress(InputError):  # the node that reads it will say what is wrong
        return joined_shape([path]) if path else (1, 1, 1, 1)
    return (1, 1, 1, 1)
