"""Bad input stays an InputError on its way through Nipype, which turns exceptions into text."""

from typing import Any

import nipype

from restore_nipype.core.errors import InputError

_INPUT_ERROR = f"{InputError.__module__}.{InputError.__name__}: "


def input_error_in(trace: str) -> str | None:
    """Return the message of the InputError that ends a traceback, if one does."""
    _, found, message = f"\n{trace}".rpartition(f"\n{_INPUT_ERROR}")
    return message.strip() if found and "\nTraceback (most recent call last)" not in message else None


class Workflow(nipype.Workflow):
    """Nipype's workflow, whose ``run`` raises `InputError` for bad input under any plugin.

    Nipype's own raises a bare ``RuntimeError`` as soon as two nodes fail, or one fails in a worker.
    """

    def run(self, plugin: Any = None, plugin_args: Any = None, updatehash: bool = False) -> Any:
        try:
            return super().run(plugin, plugin_args, updatehash)
        except RuntimeError as error:
            first = error.__cause__ or error  # of several failures, the first is the cause
            trace = next(iter(first.args), "")
            text = "".join(map(str, trace)) if isinstance(trace, list) else str(trace)
            if not (message := text if isinstance(first, InputError) else input_error_in(text)):
                raise
            more = "\nOther nodes failed too. Nipype's log and crash files name them." * (first is not error)
            raise InputError(message + more) from first
