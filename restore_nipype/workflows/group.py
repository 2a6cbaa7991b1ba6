"""The group level: from a study's results to its tables, its page and its common space."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from restore_nipype.core.errors import InputError
from restore_nipype.io.reading.covariates import identifiers
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.study_record import CHOICE, StudyScan
from restore_nipype.workflows.bids_study import BidsQuery, group_scans, review_for
from restore_nipype.workflows.execution import Execution, Listener
from restore_nipype.workflows.failures import Workflow
from restore_nipype.workflows.group_graph import SUMMARY_NODE, GroupGraph
from restore_nipype.workflows.group_plan import plan_group
from restore_nipype.workflows.nodes import ContentNode
from restore_nipype.workflows.space_choice import STUDY, choose_space

_Path = str | Path


def init_group_wf(
    output_dir: _Path,
    *,
    bids_dir: _Path | None = None,
    space: _Path | Literal[False] | None = None,
    atlas: Sequence[_Path] | None = None,
    min_agreement: float | None = None,
    review: _Path | None = None,
    participant_label: Sequence[str] = (),
    session_label: Sequence[str] = (),
    bids_filter_file: _Path | None = None,
    overwrite: bool = False,
    name: str = "group_wf",
    num_threads: int = 1,
) -> Workflow:
    """Build the workflow that does what ``restore-nipype bids ... group`` does.

    It has nodes only for what is not yet done, so build it once the scans have been processed. Nothing is
    written until it runs.

    Parameters
    ----------
    output_dir
        The folder that the participant level wrote into.
    bids_dir
        The raw dataset, which says what scans the study has, and gives the columns of ``participants.tsv``
        and ``sessions.tsv``. Without it, the study is all that has results.
    space
        ``"study"``, an image, or an earlier study's ``tpl-study``. By default as before, or else the study's.
        With False, a study that has no common space gets none.
    atlas
        An image and its labels, and perhaps a table of their names. By default as before, or else none.
    min_agreement
        A registration with less local correlation has failed. By default as before, or else 0.6.
    review
        A review table. By default the stored review holds.
    participant_label, session_label, bids_filter_file
        With ``bids_dir``, these choose scans as the command's flags do.
    overwrite
        Build a new template even if the stored one still holds.
    name
        The workflow's name.
    num_threads
        Threads for the template. Results do not depend on it.

    Notes
    -----
    The node ``tables`` comes last. Its outputs are ``qc_file``, ``report_file`` and ``methods_file``; with a
    common space, ``template_file`` (the mean tensor), ``registration_file`` and ``skeleton_file``;
    with an atlas, ``regions_file``.
    """
    dataset = Derivatives(Path(output_dir).absolute())
    query = (
        BidsQuery(Path(bids_dir).absolute(), participant_label, session_label, bids_filter_file)
        if bids_dir
        else None
    )
    if space is None and not (dataset.root / CHOICE).exists():
        space = STUDY
    request = GroupRequest(query, review, space or None, atlas, min_agreement, overwrite)
    return _GroupWorkflow(name, dataset, request.graph(dataset, num_threads, Listener()))


@dataclass(frozen=True)
class GroupRequest:
    """What is asked of the group level. What is None stays as it was asked before."""

    query: BidsQuery | None
    review: _Path | None
    space: _Path | None
    atlas: Sequence[_Path] | None
    min_agreement: float | None
    overwrite: bool

    def graph(self, dataset: Derivatives, num_threads: int, listener: Listener) -> GroupGraph:
        bids_dir = self.query.root if self.query else None
        dataset.check_ours(bids_dir)
        review = review_for(dataset, self.review, listener)
        if self.query:
            scans = group_scans(self.query, dataset, review, listener)
        else:
            folders = {place.prefix: place.folder.relative_to(dataset.root) for place in dataset.scans()}
            scans = [
                StudyScan(name, each.as_posix(), identifiers(each)) for name, each in sorted(folders.items())
            ]
        choice = choose_space(dataset, self.space, self.atlas, self.min_agreement, self.overwrite)
        if choice and not (self.space or self.atlas):
            listener.say("The common space that was asked for earlier is brought up to date.")
        plan = plan_group(dataset, scans, review, choice, listener, num_threads, overwrite=self.overwrite)
        return GroupGraph(plan, bids_dir, review if self.review else None)


class _GroupWorkflow(Workflow):
    def __init__(self, name: str, dataset: Derivatives, graph: GroupGraph) -> None:
        super().__init__(name)
        self._dataset = dataset
        self.add_nodes(graph.nodes)
        self.connect(graph.connections)

    def run(self, plugin: Any = None, plugin_args: Any = None, updatehash: bool = False) -> Any:
        with self._dataset.locked():
            return super().run(plugin, plugin_args, updatehash)


def run_group(
    graph: GroupGraph, dataset: Derivatives, execution: Execution, listener: Listener
) -> dict[str, Any]:
    """Return the outputs of the last node. The caller has held the dataset's lock since before it planned."""
    if execution.is_local:
        graph.check_memory()
    name = f"group_{hashlib.sha256(os.fsencode(dataset.root)).hexdigest()[:8]}"
    last_of = {nodes[-1].name: scan for scan, nodes in graph.scans.items()}
    ended: list[str] = []
    outputs: dict[str, Any] = {}

    def on_status(node: ContentNode, status: str) -> None:
        if status == "start":
            if node.interface.always_run or not node.is_cached()[0]:
                node.forget_result()
            if node.label:
                listener.say(f"{node.label}.")
        elif scan := last_of.get(node.name):
            ended.append(scan)
            listener.say(f"[{len(ended)}/{len(last_of)}] {scan}")
            for each in graph.scans[scan][:-1]:  # so that scratch does not grow with the study
                execution.discard(Path(name, each.name))
        elif node.name == SUMMARY_NODE:
            outputs.update(node.result.outputs.get_traitsfree())

    with execution.session():
        workflow = _GroupWorkflow(name, dataset, graph)
        failure = execution.run([workflow], execution.plugin_for(len(last_of)), on_status).get(name)
        if not failure or failure.is_bad_input:
            execution.discard(name)
    if failure:
        where = f"\nThe details are in {execution.log.path}" if execution.log.path else ""
        raise InputError(failure.message) if failure.is_bad_input else OSError(failure.message + where)
    for text in outputs["warnings"]:
        listener.warn(text)
    return outputs
