"""Where Nipype's log and Python's warnings go during a study, in this process and in its workers."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from restore_nipype.core.errors import DataWarning

_LOGGERS = ("nipype", "py.warnings")
# Where log_to_file puts a handler whose lock, before Nipype 1.12, does not survive a fork.
_WITH_FILE_HANDLER = ("workflow", "interface", "utils", "filemanip")
_HANDLER = "restore-nipype"


@dataclass(frozen=True)
class Log:
    """A file that all processes append to, or without one the terminal."""

    path: Path | None

    @contextmanager
    def capturing(self) -> Iterator[None]:
        """A forked worker inherits this, and one that was spawned must enter it again."""
        loggers = [logging.getLogger(name) for name in _LOGGERS]
        if any(handler.name == _HANDLER for handler in loggers[0].handlers):
            yield
            return
        handler = self._handler()
        below = [logging.getLogger(f"nipype.{name}") for name in _WITH_FILE_HANDLER]
        before = {logger: (logger.handlers, logger.propagate) for logger in loggers + below}
        for logger in below:
            logger.handlers = []
        for logger in loggers:
            logger.handlers, logger.propagate = [handler], False
        logging.captureWarnings(True)
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # the records have them
                yield
        finally:
            logging.captureWarnings(False)
            for logger, state in before.items():
                logger.handlers, logger.propagate = state
            with suppress(OSError):
                handler.close()

    def _handler(self) -> logging.Handler:
        handler: logging.Handler = logging.StreamHandler(sys.stderr)
        if self.path:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            handler = _LogFile(self.path, encoding="utf-8", errors="backslashreplace", delay=True)
        handler.name = _HANDLER
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        return handler


class _LogFile(logging.FileHandler):
    """A full disk is reported once, by the stage that meets it, and not for each line of the log."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):
            super().emit(record)

    def handleError(self, record: logging.LogRecord) -> None:
        pass
