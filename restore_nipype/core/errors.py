"""How the package tells its user that something is wrong."""

import warnings
from typing import Literal

DISK_FULL = "The disk is full. Free some space and give the same command again."


class InputError(ValueError):
    """An input or setting cannot be used. The message names the file, the cause and the cure."""


# What a warning is about. Only the first two say something of this scan, and so count in its verdict.
WarningKind = Literal["input", "data", "protocol", "system", "anatomical"]
KINDS_IN_VERDICT = ("input", "data")


class DataWarning(UserWarning):
    """The results may be affected by something that the user should know about.

    Attributes:
        kind: ``input``: a file had to be interpreted or repaired. ``data``: the images have a fault.
            ``protocol``: true of every scan acquired in this way. ``system``: about the computer.
            ``anatomical``: about an anatomical image that the scan can do without.
    """

    kind: WarningKind = "data"


def warn(message: str, kind: WarningKind = "data") -> None:
    """Give a ``DataWarning`` of a kind."""
    warning = DataWarning(message)
    warning.kind = kind
    warnings.warn(warning, stacklevel=2)
