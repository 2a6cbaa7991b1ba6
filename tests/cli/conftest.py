"""Running the command line in this process, which spares each test the start-up."""

import shutil
from typing import NamedTuple

import pytest

from restore_nipype.cli import main


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    def stages(self, *, reused):
        """Return the labels of the stages that were reused, or of those that were computed."""
        ending = "reused" if reused else " s"
        return [line[:30].strip() for line in self.out.splitlines() if line.endswith(ending)]


@pytest.fixture
def cli(capfd):
    def run(*arguments):
        capfd.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Finished(status, *capfd.readouterr())

    return run


@pytest.fixture
def copy_scan(still_files):
    """Copy the still scan with its tables and sidecar to ``<stem>.nii`` and so on."""

    def copy(stem):
        stem.parent.mkdir(parents=True, exist_ok=True)
        return next(
            iter([shutil.copy(path, stem.with_name(stem.name + path.suffix)) for path in still_files])
        )

    return copy


@pytest.fixture
def dwi(copy_scan, tmp_path):
    return copy_scan(tmp_path / "in" / "s_dwi")


@pytest.fixture
def fit_only(cli, dwi, tmp_path):
    """Run the quickest template on ``dwi`` into ``tmp_path / "out"``."""
    return lambda *more: cli("run", dwi, "-o", tmp_path / "out", "--template", "fit-only", *more)


@pytest.fixture(scope="session")
def contents():
    """Return what a folder holds, less the files that say when the run was."""

    def read(folder):
        dated = ("_provenance.json", "_prov.json", ".log")
        paths = (path for path in folder.rglob("*") if not path.name.endswith(dated))
        return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in paths}

    return read


@pytest.fixture(scope="session")
def reference(still_files, contents, tmp_path_factory):
    """The contents of an undisturbed fit-only run on the still scan, with the prefix ``s``."""
    folder = tmp_path_factory.mktemp("reference")
    dwi, *_ = (shutil.copy(path, folder / f"s_dwi{path.suffix}") for path in still_files)
    assert main(["run", str(dwi), "-o", str(folder / "out"), "--template", "fit-only", "--quiet"]) == 0
    return contents(folder / "out")
