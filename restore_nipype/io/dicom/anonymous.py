"""What may pass from a converted image into the dataset. Whatever is not listed here stays behind."""

import hashlib
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from zlib_ng import zlib_ng

from restore_nipype.io.dicom.convert import Converted
from restore_nipype.io.dicom.header import Header
from restore_nipype.io.text import write_text

_NUMBERS = """
    AcquisitionDuration AcquisitionMatrixPE BandwidthPerPixelPhaseEncode BaseResolution
    DerivedVendorReportedEchoSpacing DwellTime EPIFactor EchoNumber EchoSpacing EchoTime EchoTime1 EchoTime2
    EchoTrainLength EffectiveEchoSpacing EstimatedEffectiveEchoSpacing EstimatedTotalReadoutTime FlipAngle
    FrequencyEncodingSteps ImageOrientationPatientDICOM ImagingFrequency InversionTime MTState
    MagneticFieldStrength MultibandAccelerationFactor NonlinearGradientCorrection NumberOfAverages
    ParallelReductionFactorInPlane ParallelReductionFactorOutOfPlane PartialFourier PercentPhaseFOV
    PercentSampling PhaseEncodingSteps PhaseEncodingStepsNoPartialFourier PhaseOversampling PhaseResolution
    PhilipsRescaleIntercept PhilipsRescaleSlope PhilipsScaleSlope PixelBandwidth ReconMatrixPE RefLinesPE
    RepetitionTime RepetitionTimeExcitation RepetitionTimePreparation SeriesNumber ShimSetting SliceThickness
    SliceTiming SpacingBetweenSlices SpoilingState TablePosition TotalReadoutTime
    UsePhilipsFloatNotDisplayScaling WaterFatShift
"""
_DIRECTIONS = "i i- j j- k k-"
# Of these keys, only these terms.
_TERMS = {
    "ConversionSoftware": "dcm2niix",
    "DiffusionScheme": "Monopolar Bipolar",
    "ImageType": "ORIGINAL DERIVED PRIMARY SECONDARY OTHER M P R MAGNITUDE PHASE REAL DIFFUSION NONE ND NORM "
    "DIS2D DIS3D MB MOSAIC MEAN FIELDMAPHZ",
    "MRAcquisitionType": "2D 3D",
    "Manufacturer": "Bruker Canon GE Hitachi Hyperfine Mediso MRSolutions Philips Siemens Toshiba UIH",
    "Modality": "MR",
    "ParallelAcquisitionTechnique": "GRAPPA SENSE SMS CSENSE",
    "PartialFourierEnabled": "YES NO",
    "PatientPosition": "HFS HFP HFDL HFDR FFS FFP FFDL FFDR",
    "PhaseEncodingAxis": _DIRECTIONS,
    "PhaseEncodingDirection": _DIRECTIONS,
    "ScanOptions": "PER RG CG PPG FC PFF PFP SP FS",
    "ScanningSequence": "SE IR GR EP RM",
    "SequenceVariant": "SK MTC SS TRSS SP MP OSP NONE",
    "SliceEncodingDirection": _DIRECTIONS,
    "Units": "Hz rad/s rad",
}
# Text that the makers set and nobody types. A paper needs it, and no list of terms could keep up with it.
_PRODUCTS = ("ManufacturersModelName", "SoftwareVersions", "ConversionSoftwareVersion")
_PRODUCT = re.compile(r"[\w .\\/+-]{1,64}", re.ASCII)
_HEADER_TEXT = ("data_type", "db_name", "descrip", "aux_file", "intent_name")
_GZIP = 16 + zlib_ng.MAX_WBITS
_VOXELS_BEGIN = 352  # after a NIfTI-1 header with no extension


def allowed_keys(image: Converted) -> dict[str, Any]:
    keys = {key: image.keys[key] for key in _NUMBERS.split() if _is_numeric(image.keys.get(key))}
    for key, terms in _TERMS.items():
        value = image.keys.get(key)
        stated = value if isinstance(value, list) else re.split(r"[\\_]", str(value))
        if kept := [term for term in stated if term in terms.split()]:
            keys[key] = kept if isinstance(value, list) else "\\".join(kept)
    for key in _PRODUCTS:
        if _PRODUCT.fullmatch(text := image.text(key)) and not _identifies(text, image.series.header):
            keys[key] = text
    return dict(sorted(keys.items()))


def _is_numeric(value: Any) -> bool:
    values = value if isinstance(value, list) else [value]
    return all(isinstance(each, int | float) and math.isfinite(each) for each in values)


def _identifies(text: str, header: Header) -> bool:
    dates = [f"{day:%Y%m%d}" for day in (header.birth_date, header.study_date) if day]
    words = re.findall(r"[^\W_]{3,}", f"{header.patient_name} {header.patient_id}".lower())
    return any(word in re.sub(r"[\W_]", "", text.lower()) for word in (*words, *dates))


def voxel_digest(image: Converted) -> str:
    return hashlib.sha256(image.volumes().data).hexdigest()


def write_image(image: Converted, path: Path, volumes: Sequence[int] | None = None) -> None:
    """Write the volumes, or all, as they are stored, under a header that holds no text."""
    header = image.header.copy()
    for name in _HEADER_TEXT:
        header[name] = b""
    header["vox_offset"] = _VOXELS_BEGIN
    if volumes is not None:
        header["dim"][[0, 4]] = 4, len(volumes)
    stored = image.volumes()
    # As io/compression.py deflates, which loads Numba. This gzip header has neither a name nor a time.
    deflater = zlib_ng.compressobj(1, wbits=_GZIP, memLevel=9, strategy=zlib_ng.Z_RLE)
    with path.open("wb") as stream:
        stream.write(deflater.compress(header.binaryblock.ljust(_VOXELS_BEGIN, b"\0")))
        stream.writelines(deflater.compress(stored[volume].data) for volume in volumes or range(len(stored)))
        stream.write(deflater.flush())


def write_tables(image: Converted, stem: Path, n_b0: int = 0) -> None:
    """Write dcm2niix's tables, which hold only numbers; or those of ``n_b0`` unweighted volumes."""
    for ending, n_rows in ((".bval", 1), (".bvec", 3)):
        zeros = f"{' '.join('0' * n_b0)}\n" * n_rows
        write_text(stem.with_suffix(ending), zeros if n_b0 else image.path.with_suffix(ending).read_text())
