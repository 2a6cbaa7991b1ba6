"""What the group page says of each scan: its reasons, its volumes, and why it stands where it does."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, get_args
from urllib.parse import quote

import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.core.gradients import Gradients
from restore_nipype.io.reading.numbers import read_numbers
from restore_nipype.io.reading.review import Decision, Review, ScanReview
from restore_nipype.io.results.space_tables import UNREGISTERED
from restore_nipype.report.advice import next_steps
from restore_nipype.report.qc import Quality, read_qc
from restore_nipype.report.summary import read_summary
from restore_nipype.report.verdict import METRICS

RANKS = ("good", "check", "pending", UNREGISTERED, "unusable", "failed")  # the last is listed first
_PENDING = "These results were not made with the review's volumes and mask."
_RUN_AGAIN, _MEND = "Run the participant level again.", "Mend that and run the participant level again."
_SEE_FIT = "See its fit under The common space. If the mask is wrong, give one in a review."


class GroupScan(NamedTuple):
    """``is_pending`` if its results do not follow the review yet. ``quality`` spares reading it again."""

    name: str
    qc_file: Path
    report_file: Path
    is_pending: bool = False
    quality: Quality | None = None
    note: str = ""  # why it is not registered
    failure: str = ""  # of the run that was to follow the review
    warnings: Sequence[str] = ()  # those that count in the verdict
    bval_file: Path | None = None  # of the corrected series


class Reason(NamedTuple):
    text: str
    next_step: str = ""
    volumes: str = ""


@dataclass
class Row:
    name: str
    verdict: str
    reasons: list[Reason]
    metrics: dict[str, float | None]
    link: str = ""
    line: str = "failed"
    unusual: list[str] = field(default_factory=list)
    levels: dict[str, str] = field(default_factory=dict)  # by the thresholds that the scan was judged with
    summary: dict[str, Any] | None = None
    shells: list[dict[str, Any]] = field(default_factory=list)
    is_pending: bool = False
    is_unregistered: bool = False

    @classmethod
    def failed(cls, name: str, cause: str) -> "Row":
        return cls(name, "failed", [Reason(cause)], dict.fromkeys(METRICS))

    @classmethod
    def read(cls, scan: GroupScan, folder: Path) -> "Row":
        """Its link starts at ``folder``."""
        quality, summary = scan.quality or read_qc(scan.qc_file), read_summary(scan.report_file)
        return cls(
            scan.name,
            quality.verdict,
            _reasons(scan, quality),
            dict(quality.figures),
            quote(os.fsencode(os.path.relpath(scan.report_file, folder))),
            quality.line,
            levels={reason["figure"]: reason["level"] for reason in reversed(quality.reasons)},
            summary=summary,
            shells=_shells(scan.bval_file, summary["volumes"]) if summary and scan.bval_file else [],
            is_pending=scan.is_pending,
            is_unregistered=bool(scan.note),
        )

    @property
    def rank(self) -> str:
        """The worst that can be said of it."""
        found = [self.verdict, *["pending"] * self.is_pending, *[UNREGISTERED] * self.is_unregistered]
        return max(found, key=RANKS.index)

    def status(self, review: Review) -> str:
        return self._status(review.of(self.name))

    def worst_first(self) -> tuple[float, ...]:
        return -RANKS.index(self.rank), -len(self.unusual), -(self.metrics["lost_share"] or 0)

    def for_script(self, medians: dict[str, float]) -> dict[str, Any]:
        """``medians`` are the study's, of the metrics that any scan has."""
        statuses = {decision: self._status(ScanReview(decision)) for decision in get_args(Decision)}
        unusual = [
            Reason(
                f"Unusual for this study: {METRICS[name].label} is {METRICS[name].show(self.metrics[name])}, "
                f"where the median is {METRICS[name].show(medians[name])}."
            )
            for name in self.unusual
        ]
        lost = METRICS["lost_share"].show(self.metrics["lost_share"])
        placed = Reason(f"No fault was found. It stands here as {lost} of its measurements were lost.")
        shown = ("name", "verdict", "link", "line", "rank", "unusual", "levels", "summary", "shells")
        return {key: getattr(self, key) for key in shown} | {
            "reasons": [reason._asdict() for reason in [*self.reasons, *unusual] or [placed]],
            "statuses": {
                decision: UNREGISTERED if self.is_unregistered and status == "analysed" else status
                for decision, status in statuses.items()
            },
            "values": [self.metrics[name] for name in medians],
            "shown": [METRICS[name].show(self.metrics[name]) for name in medians],
        }

    def _status(self, judged: ScanReview) -> str:
        return judged.status(self.verdict if self.link else None, self.is_pending)


def _reasons(scan: GroupScan, quality: Quality) -> list[Reason]:
    reasons = [Reason(scan.note, _SEE_FIT)] if scan.note else []
    if scan.is_pending:
        failure = scan.failure and f" The last run failed: {scan.failure}"
        reasons.append(Reason(_PENDING + failure, _MEND if failure else _RUN_AGAIN))
    said = {reason["text"] for reason in quality.reasons}  # the general tests warn in the same words
    for reason, step in zip(quality.reasons, next_steps(quality.reasons), strict=True):
        causes = [text for text in scan.warnings if reason["figure"] == "warnings" and text not in said]
        reasons.append(Reason(" ".join([reason["text"], *causes]), step, reason.get("volumes", "")))
    return reasons


def _shells(bval_file: Path, numbers: list[int]) -> list[dict[str, Any]]:
    """Return the volumes as acquired by their b-value, the baseline first; none if the table is damaged."""
    try:
        bvals = read_numbers(bval_file).ravel()
    except InputError:
        return []
    if len(bvals) != len(numbers) or not np.isfinite(bvals).all():
        return []
    gradients = Gradients(bvals, np.zeros((len(bvals), 3)))
    return [
        {"b": round(np.median(bvals[volumes])), "volumes": np.take(numbers, volumes).tolist()}
        for volumes in (np.flatnonzero(gradients.is_b0), *gradients.shells())
    ]
