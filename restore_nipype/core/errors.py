"""How the package tells its user that something is wrong."""

import warnings


class InputError(ValueError):
    """An input or setting cannot be used. The message names the file, the cause and the cure."""


class DataWarning(UserWarning):
    """The results may be affected by something that the user should know about."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)
