"""What each image is: by how it was acquired, and by its name only where that cannot tell."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_nipype.core.gradients import B0_LIMIT, Gradients
from restore_nipype.io.dicom.convert import Converted
from restore_nipype.io.dicom.export import Series
from restore_nipype.io.dicom.header import Header

DIFFUSION, REFERENCE = "dwi", "b0"
ANATOMICAL = ("T1w", "T2w")
_DIRECTIONS = 6  # that a tensor needs
_FEWEST_SLICES = 8  # of an anatomical image
_DIMMEST_B0 = 0.7  # of the brightest volume; b=500 leaves under half of a baby's signal
_MAPS = "ADC EADC FA COLFA TRACE TRACEW TENSOR EXP ISO ISOTROPIC CALC MPR MIP MNIP REFORMATTED PROJECTION"
_OTHER_PARTS = {"PHASE", "REAL", "IMAGINARY"}
_SPIN_ECHO_EPI = re.compile(r"epse|ep_b|re_b|dwi|dti|epi2|se.?epi|epi.?se", re.IGNORECASE)  # makers' names
_LOCALISER = re.compile(r"locali[sz]|scout|survey|smartbrain|3.?pl|topogram", re.IGNORECASE)
# Their timing is that of a T1-weighted gradient echo.
_LIKE_T1W = re.compile(
    r"angio|calib|ref.?scan|field.?map|fm2d|(?<![a-z])(tof|mra|mrv|pca?|b[01]|inv[12])(?![a-z])",
    re.IGNORECASE,
)
_REGISTERED = re.compile(r"d?Reg ?-")  # Philips' copy of a series, which nothing else tells from it
_AFTER_CONTRAST = re.compile(r"\+ ?c(?![a-z])|(?<![a-z])(gad|gd|km(?![a-z])|post.?con)", re.IGNORECASE)
_BEFORE_CONTRAST = re.compile(
    r"(?<![a-z])(pre|no|non|ohne|sans|w/?o|without)[\W_]*(gad|gd|km)", re.IGNORECASE
)


class Kind(NamedTuple):
    """Without a ``name`` the image is left out. ``is_certain`` holds even if files of it are missing."""

    name: str
    reason: str
    is_certain: bool = True
    is_fault: bool = False


def not_worth_converting(series: Series) -> str:
    """Return why a series is left out, if its header alone tells."""
    if not series.is_mr_image:
        return "it is not an MR image"
    if terms := sorted(series.header.image_type & set(_MAPS.split())):
        return f"the scanner derived it ({terms[0]})"
    if "LOCALIZER" in series.header.image_type:
        return "it is a localiser"
    return "the scanner derived it, by its name" if _REGISTERED.match(series.header.description) else ""


def kind_of(image: Converted, of_series: Sequence[Converted]) -> Kind:
    """Judge an image that is no part of a field map, among those that its series gave."""
    if image.types & _OTHER_PARTS:
        return Kind("", "it is not a magnitude image, and belongs to no field map", is_certain=False)
    if (n_directions := _n_directions(image)) >= _DIRECTIONS:
        return Kind(DIFFUSION, "it has a gradient table that determines a tensor")
    if "DERIVED" in image.types or image.header.get_data_dtype().kind not in "iuf":  # or it is in colour
        return Kind("", "the scanner derived it", is_certain=len(of_series) > 1 or not _is_echo_planar(image))
    if _is_echo_planar(image):
        return _echo_planar_kind(image, n_directions)
    if len({slice_axis(each) for each in of_series}) == 3:
        return Kind("", "it is a localiser: it has slices in three planes")
    contrast = _contrast(image)
    if contrast.name and _LOCALISER.search(_names(image.series.header)):
        return Kind("", "it is a localiser, by its name")
    if contrast.name and image.shape[2] < _FEWEST_SLICES:
        return Kind("", f"it has only {image.shape[2]} slices, as a localiser has", is_certain=False)
    if contrast.name and image.shape[3] > 1:
        return Kind("", "it is a series in time, not one anatomical image", is_certain=False)
    if (
        contrast.name
        and _is_gradient_echo(image)
        and len({each.number("EchoTime") for each in of_series}) > 1
    ):
        is_first = image.number("EchoTime") == min(each.number("EchoTime") for each in of_series)
        if not (is_first and _is_prepared(image)):
            return Kind("", "it is one of several gradient echoes, and belongs to no field map")
    return contrast


def b0_volumes(image: Converted) -> list[int]:
    bvals = np.zeros(image.shape[3]) if image.bvals is None else image.bvals
    return [int(volume) for volume in np.flatnonzero(bvals <= B0_LIMIT)]


def is_enhanced(header: Header) -> bool:
    """Tell whether a contrast agent was given. Radiographers often say so only in the name."""
    name = header.description
    return header.has_contrast_agent or bool(
        _AFTER_CONTRAST.search(name) and not _BEFORE_CONTRAST.search(name)
    )


def slice_axis(image: Converted) -> int:
    """Return the scanner's axis that is nearest to the slices' normal."""
    return int(np.abs(image.affine[:3, 2]).argmax())


def _n_directions(image: Converted) -> int:
    """Return how many of a tensor's elements the table determines."""
    if image.bvals is None or image.bvecs is None or not (weighted := image.bvals > B0_LIMIT).any():
        return 0
    products = Gradients(image.bvals, np.nan_to_num(image.bvecs)).products()[weighted]
    return int(np.linalg.matrix_rank(products, tol=1e-3))


def _is_echo_planar(image: Converted) -> bool:
    return (
        image.bvals is not None
        or image.series.header.is_echo_planar
        or "DIFFUSION" in image.types
        or "EP" in image.text("ScanningSequence")
    )


def _echo_planar_kind(image: Converted, n_directions: int) -> Kind:
    is_spin_echo = (
        image.bvals is not None
        or "DIFFUSION" in image.types
        or "SE" in image.text("ScanningSequence")
        or _SPIN_ECHO_EPI.search(image.text("SequenceName", "PulseSequenceName"))
    )
    if not is_spin_echo or image.types & {"ASL", "PERFUSION"} or image.number("InversionTime") > 0.5:
        return Kind("", "it is echo-planar but not diffusion, as fMRI and perfusion are")
    if re.search("single-band reference|_SBRef", image.text("ImageComments", "SeriesDescription"), re.I):
        return Kind("", "it is a single-band reference")
    unweighted = b0_volumes(image)
    # Noise in the air would hide the weighting from a mean.
    levels = np.array([np.percentile(image.volumes()[volume], 99) for volume in unweighted] or [1])
    n_dim = np.count_nonzero(levels < _DIMMEST_B0 * levels.max())
    n_weighted = image.shape[3] - len(unweighted) + n_dim
    if n_weighted >= _DIRECTIONS and not n_directions:
        cure = "Export it again with its private tags, which anonymisers remove"
        return Kind(
            "", f"its volumes are diffusion-weighted, but it has no gradient table. {cure}", is_fault=True
        )
    if not unweighted or n_dim:
        return Kind("", "it has too few directions for a tensor", is_certain=False)
    return Kind(REFERENCE, "it is spin-echo EPI with b=0 volumes, and too few directions for a tensor")


def _contrast(image: Converted) -> Kind:
    """Go by the times, in seconds. The limits allow for the long T1 and T2 of a newborn's brain."""
    header = image.series.header
    repetition, echo, inversion, flip = map(
        image.number, ("RepetitionTime", "EchoTime", "InversionTime", "FlipAngle")
    )
    if header.is_angiogram or "TOF" in image.text("SequenceVariant"):
        return Kind("", "it is an angiogram")
    if not (repetition and echo):
        named = set(re.findall(r"(?<![a-z])t([12])(?![\d*])", header.description.lower()))
        if len(named) == 1 and not re.search("flair|stir|star|map", header.description, re.IGNORECASE):
            return Kind(f"T{named.pop()}w", "its name says so, and its header has no timing")
        return Kind("", "neither its header nor its name tells its contrast")
    timing = (
        f"TR {repetition * 1e3:.4g}, TE {echo * 1e3:.3g}{f', TI {inversion * 1e3:.4g}' * bool(inversion)} ms"
    )
    if not _is_gradient_echo(image):
        is_inverted = inversion or "IR" in image.text("ScanningSequence")
        if echo >= 0.06 and is_inverted:
            return Kind("", f"it suppresses fluid or fat, as FLAIR and STIR do ({timing})")
        if echo >= 0.06 and repetition >= 1:
            return Kind("T2w", f"it is a T2-weighted spin echo ({timing})")
        if echo <= 0.03 and (0.3 <= inversion <= 2.2 if inversion else repetition <= 1):
            return Kind("T1w", f"it is a T1-weighted spin echo ({timing})")
    elif echo <= 0.01:
        is_balanced = repetition < 0.015 and flip >= 35
        is_saturated = (repetition <= 0.05 and not is_balanced) or (0.05 < repetition <= 0.7 and flip >= 45)
        if inversion <= 2.2 if _is_prepared(image) else is_saturated:
            if _LIKE_T1W.search(f"{header.description} {image.text('SequenceName', 'PulseSequenceName')}"):
                return Kind("", "it is an angiogram, a calibration or part of a map, by its name")
            return Kind("T1w", f"it is a T1-weighted gradient echo ({timing})")
    return Kind("", f"it is neither T1- nor T2-weighted ({timing})")


def _is_gradient_echo(image: Converted) -> bool:
    sequence = image.text("ScanningSequence")
    return "SE" not in sequence and ("GR" in sequence or image.number("RepetitionTime") < 0.1)


def _is_prepared(image: Converted) -> bool:
    return bool(
        image.number("InversionTime") or re.search("IR|MP", image.text("ScanningSequence", "SequenceVariant"))
    )


def _names(header: Header) -> str:
    """GE's protocol names the whole examination, so it counts only where there is no description."""
    return header.description or header.protocol
