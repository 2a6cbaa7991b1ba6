"""One QC metric: how it is shown, and the level that a value of it reaches."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Metric:
    """``concern`` says in words what passing a threshold means; ``bad`` is "high", "low" or "either".

    Where it is "either", ``check`` is the upper threshold and ``check_below`` the lower. Above ``remark``,
    the concern is said, and the verdict stays as it is.
    """

    label: str
    meaning: str
    form: str = "{:.3g}"
    bad: str = "high"
    check: float | None = None
    unusable: float | None = None
    concern: str = ""
    slack: float = 0.0  # a difference from the rest of a study that is too small to matter
    check_below: float | None = None
    remark: float | None = None

    def show(self, value: float | None) -> str:
        return "n/a" if value is None else self.form.format(value)

    def limit(self, level: str) -> str:
        threshold = self.check if level == "check" else self.unusable
        if level == "check" and self.check_below is not None:
            if threshold is None:
                return f"below {self.show(self.check_below)}"
            return f"outside {self.show(self.check_below)} to {self.show(threshold)}"
        return (
            "" if threshold is None else f"{'below' if self.bad == 'low' else 'above'} {self.show(threshold)}"
        )

    def level(self, value: float | None) -> str:
        sign = -1 if self.bad == "low" else 1
        for level, threshold in (("unusable", self.unusable), ("check", self.check)):
            if value is not None and threshold is not None and sign * value > sign * threshold:
                return level
        return "check" if value is not None and value < (self.check_below or -math.inf) else "good"

    def reason(self, value: float | None, cause: str = "") -> str:
        return f"{self.concern.format(self.show(value))}. {cause}".strip()
