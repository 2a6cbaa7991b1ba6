"""What a tensor fit can be asked for, and the flags by which it says what happened."""

from dataclasses import dataclass, replace
from enum import IntFlag
from math import inf
from numbers import Real

import numpy as np

from restore_nipype.core.errors import InputError

METHODS = ("ols", "wls", "nlls", "gmm", "restore", "irestore")
REJECTING_METHODS = ("restore", "irestore")
SCALES = ("sigma", "mad")
JUDGES = ("homor", "tensor")
AUTO = "auto"

THRESHOLD = 3.0  # sigmas; the papers' confidence interval
B0_KAPPA = 1.0
MAX_CONDITION_RATIO = 2.0
MIN_BALANCE = 1 + 5**0.5  # the score of one complete set of six directions


class Status(IntFlag):
    """The bits of the status map. A voxel in which nothing special happened has none."""

    NOT_FITTED = 1
    FALLBACK = 2
    CONSTRAINED = 4
    NEGATIVE_EIGENVALUE = 8
    NOT_CONVERGED = 16
    B0_TOLERATED = 32
    UNCHECKED = 64
    POOR_FIT = 128
    RUNAWAY = 256


MEANINGS = {
    Status.NOT_FITTED: "Not fitted: outside the mask, without signal, or with too few finite values",
    Status.FALLBACK: "Fallback: the measurements left could not determine a tensor, so others were used too",
    Status.CONSTRAINED: "Constraint applied: outliers were kept in the fit",
    Status.NEGATIVE_EIGENVALUE: "Negative eigenvalue: raised to zero, or refitted as positive definite",
    Status.NOT_CONVERGED: "Not converged",
    Status.B0_TOLERATED: "A b=0 value was kept only by its wider tolerance",
    Status.UNCHECKED: "Outliers could not be sought: no sigma, or no measurement to spare",
    Status.POOR_FIT: "Emptied: chi-square is above max_chi2",
    Status.RUNAWAY: "Not fitted: the fit ran away, to a diffusivity that no tissue has or no image shows",
}


@dataclass(frozen=True)
class FitOptions:
    """See ``fit_tensor``. Zero turns a constraint or a limit off."""

    method: str = "restore"
    scale: str = "sigma"
    threshold: float = THRESHOLD
    b0_kappa: float = B0_KAPPA
    max_condition_ratio: float = MAX_CONDITION_RATIO
    min_balance: float = MIN_BALANCE
    max_b: float | str = AUTO
    max_chi2: float = 0.0
    positive_definite: bool = False
    rician: bool = True
    high_b_outliers: str = "homor"

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("scale", SCALES), ("high_b_outliers", JUDGES)):
            if getattr(self, name) not in choices:
                raise InputError(f"There is no {name} {getattr(self, name)!r}. Choose {', '.join(choices)}.")
        check_threshold(self.threshold)
        for name, lowest in _LOWEST.items():
            value = getattr(self, name)
            if name == "max_b" and is_auto(value):
                continue
            if not (isinstance(value, Real) and (value == 0 or lowest <= float(value) < inf)):
                wanted = f"a number of at least {lowest}" if lowest else "a positive number"
                wanted = f"{AUTO}, {wanted}" if name == "max_b" else wanted
                raise InputError(f"{name} is {value!r}. Give {wanted}, or 0 to turn it off.")
        for name in ("positive_definite", "rician"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} is {getattr(self, name)!r}. Give True or False.")

    @property
    def has_floor(self) -> bool:
        """The log-linear fits are there for comparison with other tools, and stay as those have them."""
        return bool(self.rician) and self.method not in ("ols", "wls")

    def for_refit(self, highest_b: float) -> "FitOptions":
        """Return the options of a further fit to the same shells, once the outliers have no weight."""
        method = "nlls" if self.method in REJECTING_METHODS else self.method
        return replace(self, method=method, max_b=highest_b, max_chi2=0.0)


_LOWEST = {"b0_kappa": 1, "max_condition_ratio": 1, "min_balance": 0, "max_b": 0, "max_chi2": 0}


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


def check_b0_threshold(value: object) -> float | None:
    """Return the setting in s/mm², or None for "auto"."""
    if is_auto(value):
        return None
    if not (isinstance(value, Real) and 0 <= float(value) < inf):
        raise InputError(f"b0_threshold is {value!r}. Give {AUTO}, or the highest b-value that stands for 0.")
    return float(value)


def check_threshold(threshold: object) -> None:
    if not (isinstance(threshold, Real) and 0 < float(threshold) < inf):
        raise InputError(f"threshold is {threshold!r}. Give a positive number of sigmas; the papers use 3.")
