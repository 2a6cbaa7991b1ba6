"""Whether an export holds all of a series."""

import math
from collections.abc import Sequence
from itertools import pairwise

from restore_nipype.io.dicom.convert import Converted
from restore_nipype.io.dicom.export import Series
from restore_nipype.workflows.importing.kinds import b0_volumes


def missing_files(series: Series) -> str:
    """Say so if the images' numbers have gaps. dcm2niix does not notice that a whole volume is lost."""
    numbers = sorted({file.instance for file in series.files} - {0})
    if len(numbers) < 2:
        return ""
    step = math.gcd(*(later - earlier for earlier, later in pairwise(numbers)))
    # Some scanners number their images through the whole visit.
    first = 1 if step == 1 and numbers[0] <= len(numbers) else numbers[0]
    gaps = [
        (earlier, later) for earlier, later in pairwise([first - step, *numbers]) if later - earlier > step
    ]
    # Gaps of one length and spacing are how it numbers them, or where Philips had its trace images.
    spacings = {(later[0] - earlier[0], later[1] - earlier[1]) for earlier, later in pairwise(gaps)}
    if not gaps or (len(gaps) > 3 and len(spacings) == 1 and len({*spacings.pop()}) == 1):
        return ""
    n_missing = sum((later - earlier) // step - 1 for earlier, later in gaps)
    return f"it lacks {n_missing} of its {len(numbers) + n_missing} images, from number {gaps[0][0] + step}"


def missing_slices(series: Series, images: Sequence[Converted]) -> str:
    """Philips numbers its images slice by slice, so an export that is cut short still has whole volumes."""
    n_slices, planned = sum(image.shape[2] for image in images), series.header.planned_slices
    return f"it has only {n_slices} of its {planned} slices" if n_slices < planned else ""


def shortfall(image: Converted) -> str:
    """Say so if the series ends sooner than planned. It is of use, and a scan is often stopped for a baby."""
    header, n_files = image.series.header, len(image.series.files)
    if len(b0_volumes(image)) < image.shape[3] < header.planned_volumes:
        found = f"{image.shape[3]} of the {header.planned_volumes} volumes"
    elif n_files == image.shape[2] * image.shape[3] < header.planned_images:
        found = f"{n_files} of the {header.planned_images} images"
    else:
        return ""
    return f"it has only {found} that were planned: the scan was stopped, or the export is incomplete"
