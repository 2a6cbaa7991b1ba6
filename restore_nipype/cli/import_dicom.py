"""``restore-nipype import``. What it prints may be logged, so it identifies nobody."""

import sys
from argparse import Namespace

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TaskID

from restore_nipype.cli.interrupts import stop_if_interrupted
from restore_nipype.io.dicom.dataset import ImportedDataset
from restore_nipype.workflows.importing.study import import_export


class _Bars:
    def __init__(self, bars: Progress) -> None:
        self._bars, self._steps = bars, dict[str, TaskID]()

    def progress(self, step: str, n_done: int, n_files: int) -> None:
        stop_if_interrupted()
        if step not in self._steps:
            self._steps[step] = self._bars.add_task(step, total=n_files)
        self._bars.update(self._steps[step], completed=n_done)

    def waiting(self) -> None:
        self._bars.console.print("Waiting for another import into this dataset to end.")


def main(options: Namespace) -> int:
    dataset, console = ImportedDataset(options.bids_dir), Console(soft_wrap=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, refresh_per_second=4) as bars:
        summary = import_export(options.dicom_dir, dataset, options.names, _Bars(bars))
    errors = summary.errors()
    for level, messages in (("warning", summary.warnings()), ("error", errors)):
        for message in messages:
            print(f"{level}: {message}", file=sys.stderr)
    places = {"Table:": summary.table} | (
        {"Dataset:": dataset.root, "Key:": dataset.key} if dataset.key.exists() else {}
    )
    lines = [summary.tally(), *(f"{label:9}{path}" for label, path in places.items())]
    lines.append("The table and the key identify patients, and anatomical images show a face.")
    print("\n".join(lines).encode(console.encoding, "backslashreplace").decode(console.encoding))
    return 2 if errors else 0
