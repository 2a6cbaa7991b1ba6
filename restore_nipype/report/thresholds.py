"""A lab's own thresholds for the verdict, such as ``fd_mean > 1``, in place of those of verdict.py."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches

from restore_nipype.core.errors import InputError
from restore_nipype.report.metric import Metric
from restore_nipype.report.verdict import METRICS

_RULE = re.compile(r"\s*(\w+)\s*([<>])\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|none)\s*")


def metrics_with(check: Sequence[str], unusable: Sequence[str]) -> dict[str, Metric]:
    """Return the QC metrics with these rules. One that ends in ``none`` takes a threshold away."""
    metrics = dict(METRICS)
    for level, rules in (("check", check), ("unusable", unusable)):
        for rule in rules:
            try:
                name, metric = _applied(rule, level, metrics)
            except InputError as error:
                raise InputError(f"verdict.{level} cannot hold {rule!r:.60}: {error}") from None
            metrics[name] = metric
    return metrics


def _applied(rule: str, level: str, metrics: dict[str, Metric]) -> tuple[str, Metric]:
    match = _RULE.fullmatch(rule)
    if not match or (match[3] != "none" and not math.isfinite(float(match[3]))):
        raise InputError("write a metric, > or <, and a number or none, such as 'lost_share > 0.05'.")
    name, sign, limit = match[1], match[2], None if match[3] == "none" else float(match[3])
    if name not in metrics:
        raise InputError(
            f"there is no such metric. Did you mean {get_close_matches(name, metrics, 1, 0)[0]}?"
        )
    metric = metrics[name]
    metric = replace(
        metric, concern=metric.concern or f"{metric.label} is {{}}, beyond the threshold that was set"
    )
    if (metric.bad, level, sign) == ("either", "check", "<"):
        return name, replace(metric, check_below=limit)
    if sign != (right := "<" if metric.bad == "low" else ">"):
        raise InputError(f"this threshold of {name} takes {right}.")
    return name, replace(metric, check=limit) if level == "check" else replace(metric, unusable=limit)
