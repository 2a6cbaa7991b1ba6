"""Results are whole or absent, and the same command recovers from any interruption."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from restore_nipype.interfaces import RestoreFit

FA = "s_model-tensor_param-fa_dwimap.nii.gz"


@pytest.fixture
def command(dwi, tmp_path):
    return [
        sys.executable,
        "-m",
        "restore_nipype",
        "run",
        dwi,
        "-o",
        tmp_path / "out",
        "--template",
        "fit-only",
    ]


def start(command):
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    )


def wait_for(process, folder, pattern):
    while not any(folder.glob(pattern)):
        assert process.poll() is None, process.communicate()
        time.sleep(0.002)


def test_a_users_own_nipype_log_does_not_break_the_workers(command, tmp_path):
    (tmp_path / "nipype.cfg").write_text(f"[logging]\nlog_to_file = true\nlog_directory = {tmp_path}\n")
    done = subprocess.run([*command, "--plugin", "MultiProc"], cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr


def test_finished_results_are_left_alone(fit_only, tmp_path):
    fit_only()
    before = (tmp_path / "out" / FA).stat().st_mtime_ns
    assert "already made" in fit_only().out
    assert (tmp_path / "out" / FA).stat().st_mtime_ns == before


def test_damaged_results_are_made_again(fit_only, contents, reference, tmp_path):
    fit_only()
    (tmp_path / "out" / FA).write_bytes(b"spoilt")
    done = fit_only()
    (kept,) = tmp_path.glob(f"out/.set_aside/*/{FA}")
    assert (done.status, kept.read_bytes(), f"kept as {kept}" in done.err) == (0, b"spoilt", True)
    shutil.rmtree(kept.parents[1])
    assert contents(tmp_path / "out") == reference


def test_other_results_need_overwrite_and_are_never_mixed_in(fit_only, contents, reference, tmp_path):
    out = tmp_path / "out"
    fit_only("--set", "fit.method=ols", "export.tensor_formats=mrtrix")
    before = contents(out)
    refused = fit_only()
    assert refused.status == 2
    assert "fit.method = 'ols', not 'restore'" in refused.err
    assert contents(out) == before
    assert fit_only("--overwrite").status == 0
    assert contents(out) == reference


def test_results_of_other_inputs_versions_or_origin_need_overwrite(fit_only, dwi, tmp_path, monkeypatch):
    fit_only()
    monkeypatch.setattr(RestoreFit, "_algorithm_version", 1000)
    assert "of RestoreFit, not 1000" in fit_only().err
    dwi.with_suffix(".json").write_text("{}")
    assert "another sidecar file" in fit_only().err
    (tmp_path / "out" / "s_provenance.json").unlink()
    refused = fit_only()
    assert (refused.status, "no record" in refused.err) == (2, True)


def test_an_output_never_replaces_an_input(fit_only, tmp_path):
    fit_only()
    mask = tmp_path / "out" / "s_desc-brain_mask.nii.gz"
    (tmp_path / "link.nii.gz").symlink_to(mask)
    for given in (mask, tmp_path / "link.nii.gz"):
        refused = fit_only("--mask", given, "--overwrite")
        assert (refused.status, "would be replaced" in refused.err) == (2, True)


def test_results_may_go_beside_their_inputs(cli, dwi, contents):
    before = contents(dwi.parent)
    assert cli("run", dwi, "-o", dwi.parent, "--template", "fit-only").status == 0
    assert before.items() < contents(dwi.parent).items()


def test_a_set_cut_off_while_being_replaced_cannot_pass_for_finished(
    fit_only, contents, reference, tmp_path, monkeypatch
):
    out = tmp_path / "out"
    fit_only("--set", "fit.method=ols")
    replace = Path.replace

    def interrupted(source, target):
        if Path(target).name == "s_qc.json":
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", interrupted)
        assert "Interrupted" in fit_only("--overwrite").err
    assert (out / "s_INCOMPLETE").exists()
    assert not (out / "s_provenance.json").exists()
    assert (out / FA).read_bytes() == reference[FA]
    assert not (out / "s_report.html").exists()  # no old file stays among the new
    assert fit_only().status == 0
    assert contents(out) == reference


@pytest.mark.parametrize(
    ("how", "plugin", "moment"),
    [
        (signal.SIGKILL, "Linear", ".s_provenance.partial/*.gz"),
        (signal.SIGKILL, "MultiProc", ".work/*/fit/*_unfinished.json"),
        (signal.SIGINT, "Linear", ".work/*/fit/*_unfinished.json"),
        (signal.SIGINT, "MultiProc", ".work/*/fit/*_unfinished.json"),
    ],
)
def test_the_same_command_resumes_after_a_signal(
    command, fit_only, contents, reference, tmp_path, how, plugin, moment
):
    out = tmp_path / "out"
    process = start([*command, "--plugin", plugin])
    wait_for(process, out, moment)
    (os.killpg if how == signal.SIGINT else os.kill)(process.pid, how)  # Ctrl-C reaches the workers too
    _, errors = process.communicate(timeout=60)  # returns only once every worker has closed its pipes
    if how == signal.SIGINT:
        assert (process.returncode, errors.count("\n"), "Interrupted" in errors) == (1, 1, True), errors
    resumed = fit_only("--plugin", plugin)
    assert resumed.status == 0
    assert "Estimating the noise" not in resumed.stages(reused=False)
    assert contents(out) == reference


def test_an_interrupt_that_a_library_swallows_still_stops_the_run(fit_only, tmp_path, monkeypatch):
    execute = RestoreFit._execute

    def swallowing(self, folder):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)
        return execute(self, folder)

    monkeypatch.setattr(RestoreFit, "_execute", swallowing)
    done = fit_only()
    assert (done.status, "Interrupted" in done.err) == (1, True)
    assert not (tmp_path / "out" / FA).exists()


def test_a_killed_worker_fails_the_scan_instead_of_hanging(fit_only, monkeypatch):
    monkeypatch.setattr(RestoreFit, "_execute", lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    done = fit_only("--plugin", "MultiProc", "--plugin-args", '{"mp_context": "fork"}')
    assert (done.status, "a worker was killed" in done.err) == (1, True)


def test_runs_at_once_into_one_folder_leave_one_whole_set(command, tmp_path):
    methods = ("ols", "wls")
    runs = [
        start([*command, "--set", f"fit.method={name}", "--work-dir", tmp_path / name]) for name in methods
    ]
    errors = [run.communicate()[1] for run in runs]
    statuses = [run.returncode for run in runs]
    assert sorted(statuses) == [0, 2], errors
    winner = methods[statuses.index(0)]
    out = tmp_path / "out"
    assert json.loads((out / "s_provenance.json").read_text())["settings"]["fit"]["method"] == winner
    check = subprocess.run([*command, "--set", f"fit.method={winner}"], capture_output=True, text=True)
    assert "already made" in check.stdout  # which it says only if every file matches its digest


def test_a_full_disk_is_named_and_the_same_command_then_finishes(command, contents, reference, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    private = ["unshare", "--map-root-user", "--mount"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*private, "mount", "-t", "tmpfs", "none", out]).returncode
    ):
        pytest.skip("a small file system cannot be mounted here")
    script = """
        out=$1; shift
        mount -t tmpfs -o size=6m none "$out"
        "$@"; echo "status $?"; ls "$out"
        mount -o remount,size=100m "$out"
        "$@" && cp -r "$out" "$out.copy"
    """
    done = subprocess.run([*private, "sh", "-c", script, "sh", out, *command], capture_output=True, text=True)
    assert "The disk is full" in done.stderr
    assert "Traceback" not in done.stderr
    assert "status 1\ns_nipype.log\n" in done.stdout
    assert "reused" in done.stdout
    assert contents(tmp_path / "out.copy") == reference


@pytest.mark.parametrize("limit", ["slurm", "ulimit"])
def test_a_scan_that_will_not_fit_in_memory_is_refused_before_it_starts(fit_only, monkeypatch, limit):
    if limit == "slurm":
        monkeypatch.setenv("SLURM_MEM_PER_NODE", "200")
    else:
        monkeypatch.setattr("restore_nipype.workflows.memory.address_space_gb", lambda: 0.8)
    finished = fit_only()
    assert finished.status == 2
    assert f"{limit} " in finished.err.lower().partition("memory")[2]
    assert not finished.stages(reused=False)


def test_running_out_of_memory_is_said_in_words(fit_only, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr(RestoreFit, "_execute", exhaust)
    assert "Fitting tensors failed: it ran out of memory" in fit_only().err
