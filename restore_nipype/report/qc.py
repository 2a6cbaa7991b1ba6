"""qc.json: the verdict and QC metrics. It holds no path and no time, so a rerun gives the same bytes."""

from dataclasses import asdict, dataclass, replace
from math import isfinite
from pathlib import Path

from restore_nipype.io.formats import Format
from restore_nipype.report.verdict import LEVELS, METRICS

_FORMAT = Format(1, "a scan's qc.json", "Run the scan again.")
_EARLIER = "From the run that corrected this series: "


@dataclass(frozen=True)
class Quality:
    """``distortion_corrected_by`` is a `field_source`, ``none``, or ``unknown`` in older releases' files."""

    verdict: str
    reasons: list[dict[str, str]]
    figures: dict[str, float | int | None]
    distortion_corrected_by: str = "unknown"

    def __post_init__(self) -> None:
        if self.verdict not in LEVELS or not all(isfinite(value or 0) for value in self.figures.values()):
            raise ValueError("its verdict or a metric is not one")
        if any({"figure", "level", "text"} - reason.keys() for reason in self.reasons):
            raise ValueError("a reason is incomplete")

    @property
    def line(self) -> str:
        """The verdict, with what it does not cover."""
        return self.verdict + ("" if self.figures["distortion_corrected"] else ", distortion not corrected")

    def with_reasons(self, more: list[dict[str, str]]) -> "Quality":
        """Add reasons, except where the same metric already has one as grave."""
        levels = {reason["figure"]: LEVELS.index(reason["level"]) for reason in self.reasons}
        added = [each for each in more if LEVELS.index(each["level"]) > levels.get(each["figure"], 0)]
        reasons = sorted([*self.reasons, *added], key=lambda reason: -LEVELS.index(reason["level"]))
        return replace(self, verdict=reasons[0]["level"] if added else self.verdict, reasons=reasons)


def earlier_reasons(earlier: Quality) -> list[dict[str, str]]:
    """Return the reasons of the run that corrected a series, as they stand in the verdict on another fit."""
    return [
        reason | {"text": _EARLIER + reason["text"].removeprefix(_EARLIER)}
        for reason in earlier.reasons
        if reason["level"] in LEVELS
    ]


def write_qc(path: Path, quality: Quality) -> Path:
    return _FORMAT.write(path, asdict(quality))


def read_qc(path: str | Path) -> Quality:
    stored = _FORMAT.read(path, Quality)
    metrics = {name: stored.figures.get(name) for name in METRICS}
    if "distortion_corrected" not in stored.figures:  # as the first releases wrote it
        metrics["distortion_corrected"] = int(metrics["field_displacement"] is not None)
    source = stored.distortion_corrected_by if metrics["distortion_corrected"] else "none"
    return replace(stored, figures=metrics, distortion_corrected_by=source)
