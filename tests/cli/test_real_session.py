"""A sound session from a real scanner, whose noise is far lower than that of the simulations."""

from restore_nipype.report.qc import read_qc


def test_both_runs_of_a_quiet_real_session_are_good(cli, shared, tmp_path):
    assert cli("bids", shared / "sessions" / "xa30", tmp_path, "participant", "--quiet").status == 0
    verdicts = [read_qc(path) for path in tmp_path.glob("sub-01/dwi/sub-01_dir-??_qc.json")]
    assert [(each.line, each.reasons) for each in verdicts] == [("good", [])] * 2
