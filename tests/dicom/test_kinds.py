"""What an export's series become."""

import gzip
import json
import os
import subprocess
import sys
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np
import pytest
from pydicom.uid import CTImageStorage, SecondaryCaptureImageStorage

from restore_nipype.io.reading.bids import find_bids_scans
from restore_nipype.io.reading.bids_fields import field_links

SESSION = "sub-01_ses-01_"
GRADIENT = {"ScanningSequence": "GR"}


def fields_of(lab):
    """Return the images that `bids` would take each scan's field from."""
    series, maps = find_bids_scans(lab.study)
    return {
        scan.prefix.removeprefix(SESSION): sorted(
            each.image.name.removeprefix(SESSION).removesuffix(".nii.gz")
            for each in field_links([scan], series, maps).files
        )
        for scan in series
        if not scan.is_b0_only
    }


def test_voxels_and_tables_are_those_written_and_those_of_dcm2niix(lab, tmp_path):
    written = lab.visit().diffusion(5)
    assert lab.run() == 0
    ours = nib.load(lab.path("dir-AP_run-1_dwi.nii.gz"))
    assert np.array_equal(np.asarray(ours.dataobj)[:, ::-1].T, written.voxels)
    assert np.loadtxt(lab.path(".bval")).tolist() == [0] + [1000] * 6
    subprocess.run([dcm2niix.bin, "-g", "i", "-f", "own", "-o", tmp_path, tmp_path / "export"], check=True)
    own = nib.load(tmp_path / "own.nii")
    own.header["descrip"] = b""
    assert ours.header == own.header
    assert lab.path(".bvec").read_text() == (tmp_path / "own.bvec").read_text()


def test_a_whole_protocol_is_valid_bids_and_its_fields_are_found(lab):
    visit = lab.visit()
    visit.t2w(2)
    visit.t1w(3)
    visit.gradient_echoes(4, ("M", 4.92), ("M", 7.38))
    visit.gradient_echoes(5, ("P", 7.38))
    visit.diffusion(6)
    visit.diffusion(7, "PA", n_b0=2, n_directions=0)
    philips = lab.visit("other", "20310401", maker="Philips")
    philips.diffusion(301, SeriesDescription="DTI_AP")
    philips.diffusion(401, n_directions=0, SeriesDescription="b0_PA")
    philips.gradient_echoes(501, ("M", 4.6), ("M", 6.9), ("P", 4.6), ("P", 6.9))
    assert lab.run() == 0
    assert [name[14:] for name in lab.images()] == [
        *("acq-3d_run-1_T1w", "acq-axial_run-1_T2w", "dir-AP_run-1_dwi", "dir-PA_run-1_epi"),
        *("run-1_magnitude1", "run-1_magnitude2", "run-1_phasediff"),
        *("acq-b0_dir-PA_run-2_dwi", "dir-AP_run-1_dwi"),
        *("run-1_magnitude1", "run-1_magnitude2", "run-1_phase1", "run-1_phase2"),
    ]
    phase = lab.sidecar("phasediff")
    assert (phase["EchoTime1"], phase["EchoTime2"]) == (0.00492, 0.00738)
    siemens, philips = fields_of(lab).values()
    assert siemens == ["dir-PA_run-1_epi", "run-1_magnitude1", "run-1_magnitude2", "run-1_phasediff"]
    assert [name[14:] for name in philips] == [name[14:] for name in lab.images()[7:] if "AP" not in name]
    assert "PhaseEncodingDirection" not in lab.sidecar("acq-b0_dir-PA_run-2_dwi")

    validator = Path(sys.executable).with_name("bids-validator-deno")
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    done = subprocess.run([validator, lab.study, "--json"], capture_output=True, env=environment)
    assert [each for each in json.loads(done.stdout)["issues"]["issues"] if each["severity"] == "error"] == []


def test_anatomical_images_go_by_their_timing_and_not_by_their_names(lab):
    protocols = {
        "T2w": [(9000, 150, {}), (1200, 90, {}), (2500, 280, {"MRAcquisitionType": "3D"})],
        "T1w": [
            (500, 10, {}),
            (4795, 8.7, {"InversionTime": 1740, "ScanningSequence": ["SE", "IR"]}),
            (8, 3.7, GRADIENT | {"SequenceVariant": "MP", "FlipAngle": 8}),
            (17, 4.6, GRADIENT | {"FlipAngle": 13}),
            (300, 2.5, GRADIENT | {"FlipAngle": 80}),
        ],
        "n/a": [
            (9000, 120, {"InversionTime": 2500}),  # FLAIR
            (4000, 70, {"InversionTime": 200}),  # STIR
            (3000, 12, {}),  # proton density
            (700, 20, GRADIENT | {"FlipAngle": 20}),  # T2*
            (28, 20, GRADIENT | {"FlipAngle": 15}),  # susceptibility
            (5, 2.4, GRADIENT | {"FlipAngle": 55}),  # balanced
            (21, 3.4, GRADIENT | {"FlipAngle": 18, "AngioFlag": "Y"}),
            (2000, 30, {"ScanningSequence": "EP"}),
        ],
    }
    expected = [suffix for suffix, found in protocols.items() for _ in found]
    for number, (repetition, echo, tags) in enumerate(
        (each for found in protocols.values() for each in found), 1
    ):
        name = "t1" if expected[number - 1] == "T2w" else "t2 dti"
        lab.visit().series(number, RepetitionTime=repetition, EchoTime=echo, SeriesDescription=name, **tags)
    assert lab.run() == 0
    assert [row["images"].removesuffix(".nii.gz")[-3:] for row in lab.table()] == expected


def test_names_decide_only_what_the_header_cannot(lab):
    visit = lab.visit()
    visit.series(
        1, SeriesDescription="AAHead_Scout", RepetitionTime=3.15, EchoTime=1.4, FlipAngle=8, **GRADIENT
    )
    visit.series(2, SeriesDescription="TOF_3D", RepetitionTime=21, EchoTime=3.4, FlipAngle=18, **GRADIENT)
    visit.series(3, SeriesDescription="t2_tse_tra")
    visit.series(4, SeriesDescription="t2_flair")
    visit.t1w(5, SeriesDescription="T1 pre-gad")
    visit.t1w(6, SeriesDescription="T1 +C")
    visit.t1w(7, ContrastBolusAgent="Dotarem")
    visit.diffusion(8, SeriesDescription="localizer ADC")
    assert lab.run() == 0
    assert [name.removeprefix(SESSION) for name in lab.images()] == [
        *("acq-3d_ce-contrast_run-2_T1w", "acq-3d_ce-contrast_run-3_T1w", "acq-3d_run-1_T1w"),
        *("acq-axial_run-1_T2w", "dir-AP_run-1_dwi"),
    ]


def test_derived_images_localisers_and_other_scans_are_left_out_with_their_reasons(lab):
    visit = lab.visit()
    visit.t2w(1, volumes=[{"plane": plane} for plane in ("axial", "coronal", "sagittal")])
    visit.t2w(2, n_slices=3)
    visit.diffusion(3)
    visit.diffusion(4, n_directions=0, ImageType=["DERIVED", "PRIMARY", "DIFFUSION", "ADC"])
    visit.diffusion(5, n_directions=3)
    visit.diffusion(6, "PA", n_directions=0, SeriesDescription="dti_SBRef")
    visit.t2w(7, ImageType=["DERIVED", "SECONDARY", "OTHER"])
    visit.t2w(8, BodyPartExamined="LSPINE")
    visit.t2w(9, SOPClassUID=SecondaryCaptureImageStorage)
    visit.t2w(10, SOPClassUID=CTImageStorage, Modality="CT")
    visit.gradient_echoes(11, ("M", 5), ("M", 25), ("P", 5), ("P", 25))
    visit.diffusion(12, ImageType=["ORIGINAL", "PRIMARY", "DIFFUSION", "DIS2D"], AcquisitionTime="100337")
    visit.diffusion(13, ImageType=["ORIGINAL", "PRIMARY", "P", "DIFFUSION"])
    reasons = (
        "three planes|3 slices|tensor|(ADC)|phase encoding of|single-band|derived|body|not an MR|not an MR"
    )
    reasons += "|field map|reconstruction of series 3|not a magnitude"
    for _ in range(2):  # what was left out beside a series stays out once that is imported
        assert lab.run() == 0
        assert lab.images() == [f"{SESSION}dir-AP_run-1_dwi"]
        for row, reason in zip(
            sorted(lab.table(), key=lambda row: int(row["series"])), reasons.split("|"), strict=True
        ):
            assert reason in row["reason"] or row["outcome"] == "imported earlier"


def test_a_field_is_linked_to_the_series_that_it_distorted(lab):
    visit = lab.visit()
    visit.diffusion(1)
    visit.diffusion(2, "PA")
    visit.diffusion(3, "PA", n_directions=2)
    visit.diffusion(4, FrameOfReferenceUID="1.2.3")  # the baby was taken out and put back
    assert lab.run() == 0
    assert nib.load(lab.path("epi.nii.gz")).shape[3] == 1
    assert lab.sidecar("epi")["IntendedFor"] == [f"bids::sub-01/ses-01/dwi/{SESSION}dir-AP_run-1_dwi.nii.gz"]
    assert "dir-AP_run-1_dwi" in fields_of(lab)["dir-PA_run-2"]


def test_philips_own_ways(lab):
    """Its trace image is within the series, its field map is in Hz, and its EPI is called a spin echo."""
    visit, trace = lab.visit(maker="Philips"), (1000, [0, 0, 0])
    visit.diffusion(301, more=[trace])
    visit.diffusion(401, n_directions=0, n_slices=8)
    visit.diffusion(501, SeriesDescription="Reg - DTI")
    magnitude = {"ImageType": ["ORIGINAL", "PRIMARY", "M_FFE", "M", "FFE"]}
    field = {
        "ImageType": ["ORIGINAL", "PRIMARY", "B0 MAP", "B0", "UNSPECIFIED"],
        "ComplexImageComponent": "REAL",
    }
    visit.series(601, [magnitude, field], RepetitionTime=20, EchoTime=4.6, FlipAngle=10, **GRADIENT)
    assert lab.run() == 0
    assert [name.removeprefix(SESSION) for name in lab.images()] == [
        *("acq-b0_run-2_dwi", "run-1_dwi", "run-1_fieldmap", "run-1_magnitude")
    ]
    assert nib.load(lab.path("run-1_dwi.nii.gz")).shape[3] == np.loadtxt(lab.path("run-1_dwi.bval")).size == 7
    assert lab.sidecar("fieldmap")["Units"] == "Hz"
    assert fields_of(lab) == {"run-1": ["run-1_fieldmap", "run-1_magnitude"]}


def test_one_message_names_all_that_the_pipeline_will_lack(lab):
    lab.visit(maker="Philips", tags={"PatientBirthDate": None}).diffusion(301)
    lab.visit("other", "20320101").t2w(2)
    assert lab.run() == 0
    (message,) = lab.said.split("warning: ")[1:]
    for lack in ("polarity", "readout time", "slice timing", "field"):
        assert f"No {lack}, in {SESSION}run-1_dwi." in message
    assert "No age, in sub-01_ses-01." in message
    assert "No diffusion series, in sub-02_ses-01." in message
    lab.path("dwi.json").write_text(json.dumps(lab.sidecar("dwi") | {"PhaseEncodingDirection": "j-"}))
    lab.path("sub-01_sessions.tsv").write_text("session_id\tage\nses-01\t0.1\n")
    assert lab.run() == 0
    assert ("No polarity" in lab.said, "No age" in lab.said, "No field" in lab.said) == (False, False, True)


def test_a_series_that_lost_its_gradient_table_is_no_reversed_image(lab):
    lab.visit().diffusion(1)
    lab.visit().diffusion(2, "PA", has_table=False)
    assert lab.run() == 2
    assert lab.outcomes() == {1: "imported", 2: "failed"}
    assert "private tags" in lab.said


@pytest.mark.parametrize("given", ["file", "gzipped", "folder"])
def test_run_on_dicom_says_to_import_it(lab, given):
    path = lab.visit(to="export/a/b").t2w(1).files[0]
    if given == "gzipped":
        path.write_bytes(gzip.compress(path.read_bytes()))
    assert lab.command("run", lab.folder / "export" if given == "folder" else path, "-o", lab.study) == 2
    assert "restore-nipype import" in lab.said
    assert lab.command("bids", lab.folder / "export", lab.study, "participant") == 2
    assert "restore-nipype import" in lab.said
