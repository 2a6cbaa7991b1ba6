"""What the terminal shows while scans run. Progress goes to stdout; warnings and errors go to stderr."""

import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from types import TracebackType

from rich.console import Console
from rich.progress import Progress
from rich.status import Status
from rich.text import Text

from restore_nipype.cli.interrupts import stop_if_interrupted
from restore_nipype.io.results.derivatives import Derivatives
from restore_nipype.io.results.store import set_aside_notice
from restore_nipype.workflows.study import Outcome, ScanListener


class Display(ScanListener):
    """One scan is shown stage by stage, and several scan by scan."""

    def __init__(self, options: Namespace) -> None:
        self.n_scans, self._n_ended = 1, 0
        self._out = Console(quiet=options.quiet, soft_wrap=True)
        self._errors = Console(stderr=True, soft_wrap=True)
        self._status = Status("", console=self._out, refresh_per_second=4)
        self._is_animated = self._out.is_terminal and not (options.quiet or options.verbose)
        self._running: dict[str, tuple[str, float]] = {}
        self._notice = ""
        self._told: set[tuple[str, str]] = set()  # scans, and what was said of them

    def __enter__(self) -> "Display":
        if self._is_animated:
            self._status.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._status.stop()

    def say(self, message: str, style: str = "") -> None:
        stop_if_interrupted()
        self._out.print(_plain(message, style, sys.stdout.encoding))

    def warn(self, message: str) -> None:
        self._errors.print(_plain(f"warning: {message}", "yellow", sys.stderr.encoding))

    def say_once(self, message: str) -> None:
        if ("", message) not in self._told:
            self._told.add(("", message))
            self.say(message)

    def scan_warned(self, scan: str, warning: str) -> None:
        if (scan, warning) not in self._told:
            self._told.add((scan, warning))
            self.warn(warning if self.n_scans == 1 else f"{scan}: {warning}")

    def error(self, message: str) -> None:
        self._errors.print(_plain(f"error: {message}", "red", sys.stderr.encoding))

    @contextmanager
    def telling_what_is_set_aside(self, dataset: Derivatives) -> Iterator[None]:
        """The store may run in another process, or on another machine."""
        before = dataset.set_aside()
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module=set_aside_notice.__module__)  # they are told below
                yield
        finally:
            for path in sorted(dataset.set_aside() - before):
                self.warn(set_aside_notice(path))

    @contextmanager
    def progress(self, label: str) -> Iterator[Callable[[float], None]]:
        """Yield what moves a bar to the share that is done."""

        def move(share: float) -> None:
            stop_if_interrupted()
            bar.update(task, completed=share)

        bar = Progress(console=self._out, transient=True, refresh_per_second=4)
        task = bar.add_task(label, total=1)
        with bar if self._is_animated else nullcontext():
            yield move

    def before_first_stage(self, notice: str) -> None:
        """Say this only if anything has to be computed."""
        self._notice = notice

    def stage_started(self, scan: str, label: str) -> None:
        stop_if_interrupted()
        if self._notice:
            self.say(self._notice)
            self._notice = ""
        self._running[scan] = (label, time.monotonic())
        self._show_running()

    def stage_ended(self, scan: str, label: str, was_cached: bool) -> None:
        _, start = self._running.pop(scan, (label, time.monotonic()))
        if self.n_scans == 1:
            self.say(f"{label:30}{'reused' if was_cached else f'{time.monotonic() - start:.1f} s':>8}")

    def scan_ended(self, outcome: Outcome) -> None:
        stop_if_interrupted()  # Nipype can turn an interrupt into a stage's failure
        self._n_ended += 1
        self._running.pop(outcome.name, None)
        if self.n_scans > 1:
            state = "failed" if outcome.error else "already done" if outcome.was_finished else "done"
            self.say(f"[{self._n_ended}/{self.n_scans}] {outcome.name}: {state}")
        for warning in outcome.provenance.warnings if outcome.provenance else []:
            self.scan_warned(outcome.name, warning)

    def _show_running(self) -> None:
        lines = [
            label if self.n_scans == 1 else f"{scan}: {label}" for scan, (label, _) in self._running.items()
        ]
        self._status.update(_plain("\n  ".join(lines[:8]), "", sys.stdout.encoding))


def _plain(message: str, style: str, encoding: str | None) -> Text:
    """A file's name is never markup, and may hold what the terminal cannot encode."""
    encoding = encoding or "utf-8"
    return Text(message.encode(encoding, "backslashreplace").decode(encoding).replace("\x1b", r"\x1b"), style)
