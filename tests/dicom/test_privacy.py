"""Nothing that identifies a patient reaches the dataset or the terminal, and text from headers stays text."""

import gzip
import os
import subprocess
import sys
from datetime import date

import pytest
from pydicom.datadict import DicomDictionary

from restore_nipype.io.dicom.header import Header
from restore_nipype.workflows.importing.people import age_at_scan

SECRETS = (b"quill", b"marigold", b"4471902", b"2031", b"100537", b"10:05:37", b"1.2.826")
# Those that the fixture needs for what they mean.
MEANINGFUL = ("Manufacturer", "PatientID", "PatientName", "ContrastBolusAgent")


def leaks(lab):
    found = {"terminal": lab.said.replace(str(lab.folder), "").encode()}
    for name, content in lab.contents().items():
        if name.endswith(".gz"):
            assert content[3:8] == bytes(5)  # neither a name nor a time
            content = gzip.decompress(content)[:352]
        found[name] = name.encode() + content
    return [(name, secret) for name, text in found.items() for secret in SECRETS if secret in text.lower()]


def test_a_name_in_every_text_of_the_header_goes_nowhere(lab):
    texts = {
        keyword: "Quillfeather"
        for tag, (kind, _, _, _, keyword) in DicomDictionary.items()
        if kind in ("LO", "SH", "PN", "LT", "ST") and keyword and keyword not in MEANINGFUL
        if tag >> 16 in (0x08, 0x10, 0x18, 0x20, 0x32, 0x40)
    }
    texts |= {"SoftwareVersions": "2031.03.14", "ScanOptions": ["FS", "MARIGOLD"], "SequenceVariant": "QUILL"}
    visit = lab.visit(to="export/Quillfeather H4471902", tags=texts)
    visit.diffusion(5, ImageType=["ORIGINAL", "PRIMARY", "DIFFUSION", "QUILLFEATHER"])
    visit.t1w(6, ContrastBolusAgent="for Marigold")
    visit.diffusion(7).files[4].unlink()
    (visit.folder / "Marigold.dcm").write_text("")
    assert lab.run() == 2
    assert len(lab.images()) == 2
    assert leaks(lab) == []
    assert lab.sidecar("dwi")["ScanOptions"] == "FS"
    assert lab.rows("study_names.tsv") == [{"patient_id": "H4471902", "participant_id": "sub-01"}]
    assert lab.rows("study/sub-01/sub-01_sessions.tsv") == [
        {"session_id": "ses-01", "age": "0.0602", "age_days": "22"}
    ]


@pytest.mark.parametrize("step", ["add_to_session", "_copy", "_add_row"])
def test_a_killed_import_leaves_no_name_in_the_dataset_and_resumes(lab, step):
    for day in ("20310314", "20310414"):
        lab.visit(date=day).diffusion(5, ImageComments="Quillfeather")
    assert lab.command("import", lab.folder / "export", lab.folder / "whole") == 0
    module = "workflows.importing.visit" if step == "add_to_session" else "io.dicom.dataset"
    program = f"""
import os, restore_nipype.{module} as module
from restore_nipype.cli import main
real, calls = module.{step}, []
module.{step} = lambda *given: os._exit(9) if calls.append(1) or calls[1:] else real(*given)
main()
"""
    arguments = "import", lab.folder / "export", lab.study
    assert subprocess.run([sys.executable, "-c", program, *arguments]).returncode == 9
    assert leaks(lab) == []
    assert (lab.folder / "study_import/.scratch").stat().st_mode & 0o77 == 0
    assert lab.run() == 0
    assert lab.contents() == lab.contents("whole")
    assert not list((lab.folder / "study_import").glob(".*"))


def test_odd_text_stays_text(lab):
    text = '=cmd|"a"\t\x1b[2J[bold]$(touch x) ../../é 山田'
    folder = os.fsdecode(b"export/a \xe9\n%s -o/" + b"deep/" * 12)
    lab.visit("=1+1", to=folder, tags={"SeriesDescription": text, "ProtocolName": text + "\\"}).diffusion(5)
    assert [lab.run(), lab.run()] == [0, 0]
    (row,) = lab.table()
    assert row["description"] == "'" + text.replace("\t\x1b", "  ")
    assert lab.rows("study_names.tsv") == [{"patient_id": "'=1+1", "participant_id": "sub-01"}]
    assert lab.images() == ["sub-01_ses-01_dir-AP_run-1_dwi"]


def test_places_that_would_give_the_key_away_or_write_to_the_export_are_refused(lab):
    lab.visit().t2w(1)
    export, before = lab.folder / "export", lab.contents("export")
    assert lab.run() == 0
    (lab.study / "names.csv").write_text("patient_id,participant_id\n")
    for arguments, cause in [
        ([export / "bids"], "never written to"),
        ([export], "never written to"),
        ([lab.study / "more"], "would lie in the dataset"),
        ([lab.study, "--names", lab.study / "names.csv"], "Move it out"),
    ]:
        assert lab.command("import", export, *arguments) == 2
        assert cause in lab.said
    assert lab.contents("export") == before


@pytest.mark.parametrize(
    ("born", "stated", "expected"),
    [
        (date(2031, 3, 14), "000D", (0, 0, False)),
        (date(2031, 2, 20), "003W", (0.0602, 22, False)),
        (date(2031, 2, 20), "000Y", (0.0602, 22, False)),
        (date(1900, 1, 1), "022D", (0.0602, 22, True)),
        (date(2031, 1, 1), "003W", (0.0575, None, True)),
        (date(1990, 1, 1), "000Y", (None, None, True)),
        (date(1900, 1, 1), "", (None, None, False)),
        (date(2032, 1, 1), "", (None, None, False)),
        (date(2000, 9, 14), "030Y", (30.5, None, False)),
        (None, "097Y", (89, None, False)),
    ],
)
def test_age(born, stated, expected):
    assert age_at_scan(Header(birth_date=born, stated_age=stated, study_date=date(2031, 3, 14))) == expected
