"""Small DICOM series, as Siemens and Philips write them with one slice a file."""

import csv
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from pydicom import Dataset, config
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from restore_nipype.cli import main

SIZE = 12  # pixels along each side of a slice
PLANES = {"axial": [1, 0, 0, 0, 1, 0], "coronal": [1, 0, 0, 0, 0, -1], "sagittal": [0, 1, 0, 0, 0, -1]}
DIRECTIONS = np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, 1, -1], [1, 1, 0], [-1, 1, 0]]) / np.sqrt(2)
ORIGINAL = ["ORIGINAL", "PRIMARY"]


class Written(NamedTuple):
    files: list[Path]
    voxels: np.ndarray  # volumes, slices, rows, columns


@dataclass
class Visit:
    """Writes a visit's series into a folder. ``tags`` replace the usual ones, and None removes one."""

    folder: Path
    patient: str = "H4471902"
    date: str = "20310314"
    tags: dict = field(default_factory=dict)
    maker: str = "SIEMENS"
    export: str = ""  # another value gives other UIDs, as an anonymiser does

    def uid(self, *parts):
        return generate_uid(entropy_srcs=[repr((self.patient, self.date, self.export, *parts))])

    def series(self, number, volumes=({},), n_slices=8, **tags):
        """Each of ``volumes`` has its tags, and may have a ``level``, a ``plane`` and ``private`` tags."""
        seed = [number, int(self.date), *self.patient.encode()]
        voxels = np.random.default_rng(seed).uniform(0.8, 1.2, (len(volumes), n_slices, SIZE, SIZE))
        voxels = (voxels.T * [each.get("level", 1000) for each in volumes]).T.astype("<u2")
        self.folder.mkdir(parents=True, exist_ok=True)
        files = []
        for volume, place in np.ndindex(voxels.shape[:2]):
            own = self._usual(number, len(files) + 1) | self.tags | tags | volumes[volume]
            own["private"] = tags.get("private", {}) | volumes[volume].get("private", {})
            orientation = PLANES[own.pop("plane", "axial")]
            position = np.cross(orientation[:3], orientation[3:]) * 2.0 * place - 12
            image = Dataset()
            for (creator, group, element, kind), value in own.pop("private", {}).items():
                image.private_block(group, creator, create=True).add_new(element, kind, value)
            own.pop("level", None)
            own |= {"ImageOrientationPatient": orientation, "ImagePositionPatient": position.tolist()}
            with config.disable_value_validation():
                image.update({key: value for key, value in own.items() if value is not None})
                image.PixelData, image.file_meta = voxels[volume, place].tobytes(), FileMetaDataset()
                image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
                files.append(self.folder / image.SOPInstanceUID[-16:])
                image.save_as(files[-1], enforce_file_format=True)
        return Written(files, voxels)

    def diffusion(self, number, encoding="AP", n_b0=1, n_directions=6, has_table=True, more=(), **tags):
        table = [(0, [0, 0, 0])] * n_b0 + [(1000, each.tolist()) for each in DIRECTIONS[:n_directions]]
        table += more
        volumes = [
            {"level": 300 if b else 1000, "AcquisitionNumber": place + 1}
            | self._weighting(encoding, b * has_table, [each * has_table for each in direction])
            for place, (b, direction) in enumerate(table)
        ]
        usual = {"RepetitionTime": 6000, "EchoTime": 80, "InPlanePhaseEncodingDirection": "COL"}
        if self.maker == "SIEMENS":
            usual |= {"ScanningSequence": "EP", "ImageType": [*ORIGINAL, "DIFFUSION", "NONE"]}
        return self.series(number, volumes, **{"n_slices": 3} | usual | tags)

    def t2w(self, number, **tags):
        return self.series(number, **{"RepetitionTime": 9000, "EchoTime": 150} | tags)

    def t1w(self, number, **tags):
        timing = {"RepetitionTime": 2200, "EchoTime": 3, "InversionTime": 1100, "FlipAngle": 8}
        return self.series(
            number, **{"ScanningSequence": ["GR", "IR"], "MRAcquisitionType": "3D"} | timing | tags
        )

    def gradient_echoes(self, number, *images, **tags):
        """Each image is M or P, and its echo time."""
        times = sorted({time for _, time in images})
        volumes = [
            {"ImageType": [*ORIGINAL, part, "ND"], "EchoTime": time, "EchoNumbers": times.index(time) + 1}
            for part, time in images
        ]
        return self.series(
            number, volumes, **{"ScanningSequence": "GR", "RepetitionTime": 500, "FlipAngle": 60} | tags
        )

    def _weighting(self, encoding, b, direction):
        if self.maker != "SIEMENS":
            private = {("Philips Imaging DD 001", 0x2001, 0x13, "SL"): 55}
            private["Philips Imaging DD 001", 0x2001, 0x20, "LO"] = "DwiSE"
            return {"DiffusionBValue": b, "DiffusionGradientOrientation": direction, "private": private}
        private = {
            ("SIEMENS MR HEADER", 0x0019, 0x0C, "IS"): b,
            ("SIEMENS MR HEADER", 0x0019, 0x0E, "FD"): direction,
            ("SIEMENS MR HEADER", 0x0019, 0x28, "FD"): 30.0,
            ("SIEMENS MR SDS 01", 0x0021, 0x01, "IS"): 0,
            ("SIEMENS MR SDI 02", 0x0021, 0x1C, "IS"): int(encoding == "AP"),
        }
        return {"private": private}

    def _usual(self, number, instance):
        return {
            "SpecificCharacterSet": "ISO_IR 192",
            "SOPClassUID": MRImageStorage,
            "SOPInstanceUID": self.uid(number, instance),
            "StudyInstanceUID": self.uid(),
            "SeriesInstanceUID": self.uid(number),
            "FrameOfReferenceUID": self.uid("frame"),
            "PatientID": self.patient,
            "PatientName": "Quillfeather^Marigold",
            "PatientBirthDate": "20310220",
            "PatientSex": "F",
            "StudyDate": self.date,
            "StudyTime": "091500",
            "AcquisitionDate": self.date,
            "AcquisitionTime": f"10{number % 60:02}37",
            "Modality": "MR",
            "Manufacturer": self.maker,
            "ManufacturerModelName": "Model 3",
            "ImageType": [*ORIGINAL, "M", "ND"],
            "SeriesNumber": number,
            "SeriesDescription": "scan",
            "InstanceNumber": instance,
            "ScanningSequence": "SE",
            "MRAcquisitionType": "2D",
            "MagneticFieldStrength": 3,
            "FlipAngle": 90,
            "PatientPosition": "HFS",
            "AcquisitionMatrix": [SIZE, 0, 0, SIZE],
            "SliceThickness": 2,
            "PixelSpacing": [2, 2],
            "Rows": SIZE,
            "Columns": SIZE,
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME2",
            "BitsAllocated": 16,
            "BitsStored": 12,
            "HighBit": 11,
            "PixelRepresentation": 0,
        }


class Lab:
    """A folder with exports and a study."""

    def __init__(self, folder, capfd):
        self.folder, self.study, self._capfd = folder, folder / "study", capfd

    def visit(self, *details, to="export", **more):
        return Visit(self.folder / to, *details, **more)

    def command(self, *arguments):
        self._capfd.readouterr()
        status = main(list(map(str, arguments)))
        self.said = "".join(self._capfd.readouterr())
        return status

    def run(self, export="export", *more):
        return self.command("import", self.folder / export, self.study, *more)

    def images(self):
        return sorted(path.name.removesuffix(".nii.gz") for path in self.study.rglob("*.nii.gz"))

    def path(self, ending):
        (path,) = self.study.rglob(f"*{ending}")
        return path

    def sidecar(self, ending):
        return json.loads(self.path(f"{ending}.json").read_text())

    def rows(self, path):
        with (self.folder / path).open(newline="") as stream:
            return list(csv.DictReader(stream, delimiter="\t"))

    def table(self):
        """Return the rows of the last import's table."""
        return self.rows(max(self.folder.glob("study_import/series-*.tsv")))

    def outcomes(self):
        return {int(row["series"]): row["outcome"] for row in self.table() if row["series"] != "n/a"}

    def contents(self, name="study"):
        paths = (Path(parent, each) for parent, _, names in os.walk(self.folder / name) for each in names)
        return {str(path.relative_to(self.folder / name)): path.read_bytes() for path in paths}


@pytest.fixture
def lab(tmp_path, capfd):
    return Lab(tmp_path, capfd)
