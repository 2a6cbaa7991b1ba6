import json
from pathlib import Path

import pytest

from restore_nipype import InputError
from restore_nipype.cli import main
from restore_nipype.report.thresholds import metrics_with
from restore_nipype.workflows.templates import load_template


def test_a_labs_thresholds_decide_the_verdict_and_are_stated(still_files, tmp_path):
    rules = ["verdict.check=snr_b0<900,volumes>5", "verdict.unusable=fa_median>0.01"]
    command = ["run", str(still_files.dwi), "-o", str(tmp_path), "--template", "fit-only", "--nprocs", "1"]
    assert main([*command, "--set", *rules]) == 0
    reasons = json.loads(Path(tmp_path, "still_qc.json").read_text())["reasons"]
    levels = {reason["figure"]: reason["level"] for reason in reasons}
    assert levels == {"fa_median": "unusable", "snr_b0": "check", "volumes": "check"}
    page = Path(tmp_path, "still_report.html").read_text()
    assert "(“check” if below 900.0)" in page
    assert "fa_median>0.01 (unusable)." in Path(tmp_path, "still_provenance.json").read_text()


def test_a_threshold_can_be_taken_away_or_lie_on_either_side():
    metrics = metrics_with(["snr_b0 < none", "brain_ml < 100"], [])
    assert metrics["snr_b0"].level(5) == "good"
    assert [metrics["brain_ml"].level(value) for value in (99, 101)] == ["check", "good"]
    assert metrics["brain_ml"].limit("check") == "below 100 ml"


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("snr > 3", "mean snr_b0"),
        ("snr_b0 > 3", "takes <"),
        ("lost_share > 5%", "a number"),
        (3, "list of rules"),
    ],
)
def test_a_wrong_rule_is_refused_with_the_settings(rule, message):
    with pytest.raises(InputError, match=message):
        load_template("default").changed({"verdict.check": [rule]})
