"""Whether an export holds all of a series."""

import math
from itertools import pairwise

from restore_nipype.io.dicom.convert import Converted
from restore_nipype.io.dicom.export import Series
from restore_nipype.workflows.importing.kinds import DIFFUSION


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
    spacings = {later[0] - earlier[0] for earlier, later in pairwise(gaps)}
    if not gaps or (len(gaps) > 3 and len(spacings) == 1):
        return ""
    n_missing = sum((later - earlier) // step - 1 for earlier, later in gaps)
    return f"it lacks {n_missing} of its {len(numbers) + n_missing} images, from number {gaps[0][0] + step}"


def shortfall(image: Converted, kind: str) -> str:
    """Say so if the series ends sooner than planned. It is of use, and a scan is often stopped for a baby."""
    header, n_files = image.series.header, len(image.series.files)
    if kind == DIFFUSION and image.shape[3] < header.planned_volumes:
        found = f"{image.shape[3]} of the {header.planned_volumes} volumes"
    elif n_files == image.shape[2] * image.shape[3] < header.planned_images:
        found = f"{n_files} of the {header.planned_images} images"
    else:
        return ""
    return f"it has only {found} that were planned: the scan was stopped, or the export is incomplete"
