from pathlib import Path

import pytest

from restore_nipype.io.reading.covariates import read_covariates
from restore_nipype.io.tables import write_table


def read(root, labels, text):
    for label in labels:
        (root / f"sub-{label}").mkdir()
    (root / "participants.tsv").write_text(text)
    return read_covariates(root, {label: Path(f"sub-{label}", "dwi") for label in labels})


@pytest.mark.parametrize(
    ("label", "written"),
    [("01", "1"), ("01", "sub-1"), ("01", "1.0"), ("01", "Sub_01"), ("01", "sub01"), ("PT007", "pt-7")],
)
def test_a_name_that_was_typed_otherwise_finds_its_only_folder(tmp_path, label, written):
    found, (mismatch,) = read(tmp_path, [label, "10"], f"participant_id\tgroup\n{written}\tA\nsub-10\tB\n")
    assert {name: (row["participant_id"], row["group"]) for name, row in found.items()} == {
        label: (f"sub-{label}", "A"),
        "10": ("sub-10", "B"),
    }
    assert mismatch[1:] == ({written: f"sub-{label}"}, [], [])


@pytest.mark.parametrize(
    ("labels", "rows"), [(["01", "001"], ["1"]), (["01"], ["1", "001"]), (["11"], ["1-1"])]
)
def test_what_is_ambiguous_is_named_and_not_guessed(tmp_path, labels, rows):
    found, (mismatch,) = read(
        tmp_path, labels, "participant_id\tgroup\n" + "".join(f"{n}\tA\n" for n in rows)
    )
    assert not any("group" in row for row in found.values())
    assert mismatch[1:] == ({}, rows, [f"sub-{label}" for label in labels])


def test_a_labs_headings_quotes_and_grades_reach_the_table_as_they_are(tmp_path):
    cells = {"age": "3", "Age": '"late" preterm', "cyst": "+", "ivh": "-", "pvl": "+/-"}
    text = "\t".join(["participant_id", *cells]) + "\n" + "\t".join(["sub-1", *cells.values()]) + "\n"
    found, mismatches = read(tmp_path, ["1"], text)
    assert (cells.items() <= found["1"].items(), mismatches) == (True, [])
    written = write_table(tmp_path / "out.tsv", {key: [found["1"][key]] for key in ("cyst", "ivh", "pvl")})
    assert written.read_text().splitlines()[1] == "+\t-\t+/-"
