"""``restore-nipype bids``."""

from argparse import Namespace
from collections import Counter
from contextlib import nullcontext

from restore_nipype.cli.common import execution_from, process, show_summary, study_log, template_from
from restore_nipype.cli.display import Display
from restore_nipype.core.errors import InputError
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.products import PRODUCTS
from restore_nipype.io.text import read_json
from restore_nipype.workflows.bids_study import BidsQuery, plan_participants, review_for
from restore_nipype.workflows.execution import Execution


def main(options: Namespace) -> int:
    if options.level != "group" and (options.space or options.atlas or options.min_agreement is not None):
        raise InputError(
            "--space, --atlas and --min-agreement belong to the group level. Give them there, after this one."
        )
    if options.atlas_names and not options.atlas:
        raise InputError("--atlas-names goes with --atlas. Give both.")
    dataset, display = Derivatives(options.output_dir), Display(options)
    dataset.check_ours(options.bids_dir)
    labels = options.participant_label or (), options.session_label or ()
    query = BidsQuery(options.bids_dir, *labels, options.bids_filter_file)
    execution = execution_from(options, study_log(options))
    with display.telling_what_is_set_aside(dataset):
        if options.level == "participant":
            return _participant(query, dataset, execution, options, display)
        from restore_nipype.workflows.group import GroupRequest, run_group  # a scan need not wait for it

        template_from(options)  # no stage runs, but a misspelt setting is refused
        atlas = options.atlas and [*options.atlas, *filter(None, [options.atlas_names])]
        request = GroupRequest(
            query, options.review, options.space, atlas, options.min_agreement, options.overwrite
        )
        with dataset.locked(display.waiting) if dataset.root.exists() else nullcontext():
            graph = request.graph(dataset, execution.nprocs, display)
            show_summary(run_group(graph, dataset, execution, display), display)
    return 0


def _participant(
    query: BidsQuery, dataset: Derivatives, execution: Execution, options: Namespace, display: Display
) -> int:
    template, review = template_from(options), review_for(dataset, options.review, display)
    plan = plan_participants(query, dataset, template.settings, review, display)
    display.n_scans, outcomes = len(plan.jobs) + len(plan.refused), list(plan.refused)
    dataset.describe(query.root)
    plan.store_refusals(review)
    for outcome in outcomes:
        display.scan_ended(outcome)
    if plan.jobs:
        if options.review:
            with dataset.locked(display.waiting):
                dataset.adopt(review)
        outcomes += process(plan.jobs, template, execution, display)
    for record in filter(None, (outcome.provenance for outcome in outcomes)):
        plan.tell_of_field(record, display)
    excluded = review.excluded()
    for outcome in (outcome for outcome in outcomes if outcome.error and outcome.name in excluded):
        display.say(f"{outcome.name}, which the review excludes, has no results: {outcome.error}")
    done = {outcome.name for outcome in outcomes if outcome.provenance}
    places = [job.results for job in plan.jobs if job.results.prefix in done]
    verdicts = {each.prefix: read_json(each.path(PRODUCTS["qc_file"].name))["verdict"] for each in places}
    tally = ", ".join(f"{count} {verdict}" for verdict, count in Counter(verdicts.values()).items())
    display.say(
        f"{len(done)} of {len(outcomes)} scans have results{tally and f' ({tally})'} in {dataset.root}",
        "bold",
    )
    if dataset.summary.marker.exists():
        display.say(
            "The study's tables and page no longer held, and were removed. Run the group level again."
        )
    for name in (name for name in verdicts if verdicts[name] == "unusable" and name not in excluded):
        display.warn(f"{name} is judged unusable. See its report before using the maps.")
    failed = [outcome for outcome in outcomes if outcome.error and outcome.name not in excluded]
    for outcome in failed:
        display.error(f"{outcome.name} failed: {outcome.error}")
    if all(outcome.is_bad_input for outcome in failed):
        return 2 if failed else 0
    if execution.log.path:
        display.say(f"The details are in {execution.log.path}")
    return 1
