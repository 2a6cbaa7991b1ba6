"""Mixed patients, later exports, and exports with faults."""

import gzip
import json
import shutil
import subprocess
import sys

import pydicom
import pytest

from restore_nipype.io.dicom.export import File, Series
from restore_nipype.io.dicom.header import Header
from restore_nipype.io.locks import locked
from restore_nipype.workflows.importing.completeness import missing_files


def sessions(lab):
    return {
        (row["patient_id"], row["date"]): row["participant_id"] + row["session_id"] for row in lab.table()
    }


def test_patients_and_visits_are_numbered_by_date_whatever_the_files_are_called(lab):
    for patient, day in [("A", "20310601"), ("B", "20310401"), ("A", "20310501"), ("B", "20310701")]:
        files = lab.visit(patient, day).t2w(1).files
    for path in files[:4]:
        path.write_bytes(gzip.compress(path.read_bytes()))
    (lab.folder / "export/copy").mkdir()
    (lab.folder / "export/copy/.1").write_bytes(files[5].read_bytes()[:-9])
    (lab.folder / "export/copy/loop").symlink_to(lab.folder / "export")
    (lab.folder / "export/viewer.exe").write_bytes(b"\x08\0" * 200)
    before = lab.contents("export")
    assert lab.run() == 0
    assert sessions(lab) == {
        ("B", "2031-04-01"): "sub-01ses-01",
        ("A", "2031-05-01"): "sub-02ses-01",
        ("A", "2031-06-01"): "sub-02ses-02",
        ("B", "2031-07-01"): "sub-01ses-02",
    }
    assert [(row["outcome"], row["n_files"]) for row in lab.table()] == [("imported", "8")] * 4
    assert lab.contents("export") == before


@pytest.mark.parametrize("uids", ["", "made anew"])
def test_a_second_export_adds_and_changes_nothing(lab, uids):
    lab.visit("A").diffusion(5)
    assert lab.run() == 0
    lab.path("dwi.json").write_text('{"Mine": 1}')
    lab.path("participants.tsv").write_text("participant_id\tgroup\r\nsub-01\tpreterm\r\nsub-07\tterm")
    (lab.folder / "study_names.tsv").write_text("note;patient_id;participant_id\nmine;A;sub-01\n", "utf-16")
    (lab.folder / "study_names.tsv").chmod(0o600)
    before = lab.contents()
    again = lab.visit("A", to="second", export=uids)
    again.diffusion(5)
    again.diffusion(6, "PA", n_directions=0)
    lab.visit("B", "20310301", to="second").diffusion(5)
    lab.visit("A", "20310302", to="second").diffusion(5)
    for _ in range(2):
        assert lab.run("second") == 0
        assert [name[:13] for name in lab.images()] == ["sub-01_ses-01"] * 2 + [
            "sub-01_ses-02",
            "sub-08_ses-01",
        ]
    assert {row["outcome"] for row in lab.table()} == {"imported earlier"}
    after = lab.contents()
    assert {name for name in before if after[name] != before[name]} == {
        "participants.tsv",
        "sub-01/sub-01_sessions.tsv",
    }
    assert after["participants.tsv"] == b"participant_id\tgroup\nsub-01\tpreterm\nsub-07\tterm\nsub-08\tn/a\n"
    assert (lab.folder / "study_names.tsv").read_text().splitlines()[1:] == ["mine;A;sub-01", "n/a;B;sub-08"]
    assert (lab.folder / "study_names.tsv").stat().st_mode & 0o777 == 0o600
    assert "sub-01_ses-01_dir-AP_run-1_dwi" in lab.sidecar("epi")["IntendedFor"][0]


def test_files_of_any_encoding_and_length_of_header_join_their_series(lab):
    first, second, third = (pydicom.dcmread(path) for path in lab.visit().t2w(1).files[:3])
    first.private_block(0x09, "notes", create=True).add_new(1, "OB", bytes(40_000))
    second.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    third.ReferencedSeriesSequence = [pydicom.Dataset()]
    third.ReferencedSeriesSequence[0].SeriesInstanceUID = "1.2.3"
    third["ReferencedSeriesSequence"].is_undefined_length = True
    for image in (first, second, third):
        pydicom.dcmwrite(image.filename, image)
    assert lab.run() == 0
    assert [(row["outcome"], row["n_files"]) for row in lab.table()] == [("imported", "8")]


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])


FAULTS = {
    "voxels cut": lambda files: cut(files[7], -20),
    "last file cut": lambda files: cut(files[-1], -20),
    "header cut": lambda files: cut(files[7], 400),
    "gzip cut": lambda files: files[7].write_bytes(gzip.compress(files[7].read_bytes())[:-30]),
    "slice lost": lambda files: files[7].unlink(),
    "last slice lost": lambda files: files[-1].unlink(),
    "volume lost": lambda files: [path.unlink() for path in files[6:9]],
    "first volume lost": lambda files: [path.unlink() for path in files[:3]],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_an_incomplete_series_is_named_and_a_later_export_supplies_it(lab, fault):
    FAULTS[fault](lab.visit().diffusion(5, n_b0=2).files)
    lab.visit().diffusion(6, "PA", n_directions=0)
    assert lab.run() == 2
    assert lab.outcomes() == {5: "failed", 6: "imported"}
    assert "Series 5 of sub-01_ses-01 (line 2 of the table) was not imported" in lab.said
    lab.path("epi.json").write_text(json.dumps(lab.sidecar("epi") | {"Mine": 1}))
    lab.visit(to="second").diffusion(5, n_b0=2)
    assert lab.run("second") == 0
    assert lab.sidecar("epi")["IntendedFor"] == [
        "bids::sub-01/ses-01/dwi/sub-01_ses-01_dir-AP_run-1_dwi.nii.gz"
    ]
    assert lab.sidecar("epi")["Mine"] == 1


def test_a_series_that_ends_early_is_kept_and_named_and_can_be_completed(lab):
    for path in lab.visit().t2w(2, n_slices=10, ImagesInAcquisition=10).files[8:]:
        path.unlink()
    assert lab.run() == 0
    assert "only 8 of the 10 images" in lab.said
    before = lab.contents()
    lab.visit().t2w(2, n_slices=10, ImagesInAcquisition=10)
    assert (lab.run(), lab.contents()) == (0, before)
    assert "it now has 10 files" in lab.said
    for ending in ("T2w.nii.gz", "T2w.json"):
        lab.path(ending).unlink()
    assert (lab.run(), lab.outcomes(), lab.images()) == (
        0,
        {2: "imported"},
        ["sub-01_ses-01_acq-axial_run-1_T2w"],
    )


def test_what_the_protocol_planned_is_missed(lab):
    protocol = b"sSliceArray.lSize = 3\nsDiffusion.lDiffDirections = 12\n"
    lab.visit().diffusion(1, private={("SIEMENS CSA HEADER", 0x29, 0x20, "OB"): protocol})
    lab.visit(maker="Philips").t2w(2, private={("Philips Imaging DD 001", 0x2001, 0x18, "SL"): 9})
    assert (lab.run(), lab.outcomes()) == (2, {1: "imported", 2: "failed"})
    assert "only 7 of the 13 volumes" in lab.said
    assert "only 8 of its 9 slices" in lab.said


@pytest.mark.parametrize(
    ("numbers", "is_whole"),
    [
        ([10, 20, 30], True),
        (range(301, 321), True),
        ([number for number in range(1, 40) if number % 8], True),
        ([number for number in range(1, 40) if number % 8 and number != 17], False),
        ([10, 20, 40], False),
    ],
)
def test_a_scanners_own_numbering_is_no_loss(numbers, is_whole):
    series = Series("", True, Header(), [File(number, 1, "", False) for number in numbers])
    assert (missing_files(series) == "") == is_whole


def test_what_a_user_removed_comes_back_only_with_its_session(lab):
    lab.visit().t2w(2)
    assert lab.run() == 0
    before = lab.contents()
    lab.path("T2w.nii.gz").unlink()
    assert (lab.run(), lab.images()) == (0, [])
    shutil.rmtree(lab.study)
    (lab.folder / "study_names.tsv").unlink()
    assert (lab.run(), lab.contents()) == (0, before)
    assert len(lab.rows("study_names.tsv")) == 1
    shutil.rmtree(lab.folder / "study_import")
    assert (lab.run(), lab.contents()) == (2, before)
    assert "numbered again" in lab.said


def test_a_record_of_a_later_release_is_refused(lab):
    lab.visit().t2w(2)
    assert lab.run() == 0
    record = lab.folder / "study_import/sub-01_ses-01.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 2}))
    assert lab.run() == 2
    assert "Upgrade" in lab.said


def test_names_choose_the_patients_and_their_labels(lab):
    for patient, day in [("A", "20310301"), ("B", "20310302"), ("0042", "20310303"), ("A2", "20310304")]:
        lab.visit(patient, day).t2w(1)
    names = lab.folder / "names.csv"
    names.write_text("Patient ID;Participant ID\nA;sub-x1\nA2;x1\n42;x2\n")
    assert lab.run("export", "--names", names) == 0
    assert [name[:13] for name in lab.images()] == ["sub-x1_ses-01", "sub-x1_ses-02"]
    assert "does not list 2" in lab.said
    assert "leading zeros" in lab.said
    before = lab.contents()
    for rows, cause in [
        ("A,x3", "already sub-x1"),
        ("B,x1", "already another patient"),
        ("B,X1", "letter case"),
        ("B,../x", "line 2: a participant_id has only"),
        ("B,x2\nB,x3", "line 3 gives"),
        ("1.23E+11,x2", "rounded"),
    ]:
        names.write_text(f"patient_id,participant_id\n{rows}\n")
        assert (lab.run("export", "--names", names), lab.contents()) == (2, before)
        assert cause in lab.said


def test_two_people_under_one_id_are_not_merged(lab):
    lab.visit("ANON", "20310301").t2w(1)
    other = lab.visit("ANON", "20310302", tags={"PatientBirthDate": "20310101"})
    other.t2w(2)
    lab.visit("ANON", "20310303", tags={"PatientName": "Quillfeather^Baby"}).t2w(3)
    assert lab.run() == 2
    assert lab.outcomes() == {1: "imported", 2: "failed", 3: "imported"}
    assert "another birth date" in lab.said
    assert "not twins" in lab.said
    (lab.folder / "names.csv").write_text(f"patient_id,participant_id\n{other.uid()},02\n")
    assert lab.run("export", "--names", lab.folder / "names.csv") == 0
    assert [name[:13] for name in lab.images()] == ["sub-01_ses-01", "sub-01_ses-02", "sub-02_ses-01"]


def test_without_ids_patients_go_by_name_and_else_by_visit(lab):
    for number, name in enumerate(["code1", "code1", "", ""], 1):
        lab.visit("", f"2031030{number}", tags={"PatientName": name}).t2w(1)
    assert lab.run() == 0
    assert list(sessions(lab).values()) == ["sub-01ses-01", "sub-01ses-02", "sub-02ses-01", "sub-03ses-01"]


def test_a_visit_that_the_archive_moved_to_another_id_is_not_doubled(lab):
    lab.visit().t2w(1)
    lab.visit(to="second", tags={"PatientID": "final"}).t2w(1)
    assert (lab.run(), lab.run("second"), len(lab.images())) == (0, 0, 1)
    assert "under another patient ID" in lab.said


def test_two_imports_take_turns(lab):
    lab.visit("A").t2w(1)
    lab.visit("B", to="second").t2w(1)
    (lab.folder / "study_import").mkdir()
    with locked(lab.folder / "study_import/.lock"):
        command = [sys.executable, "-m", "restore_nipype", "import"]
        both = [
            subprocess.Popen([*command, lab.folder / export, lab.study], stdout=subprocess.PIPE, text=True)
            for export in ("export", "second")
        ]
        assert all("Waiting" in each.stdout.readline() for each in both)
        assert not lab.study.exists()
    assert [(each.communicate() and each.returncode) for each in both] == [0, 0]
    assert [name[:6] for name in lab.images()] == ["sub-01", "sub-02"]


def test_a_folder_without_dicom_is_refused_and_nothing_is_made(lab):
    (lab.folder / "export").mkdir()
    (lab.folder / "export/scans.zip").write_bytes(b"PK")
    assert lab.run() == 2
    assert "unpack" in lab.said
    assert [path.name for path in lab.folder.iterdir()] == ["export"]
