"""What the pipeline will miss in a session, and how to supply it."""

from collections.abc import Iterator

from restore_nipype.io.dicom.dataset import ImportedDataset, VisitRecord
from restore_nipype.io.reading.readout import readout_time
from restore_nipype.workflows.importing.kinds import ANATOMICAL, DIFFUSION, REFERENCE
from restore_nipype.workflows.importing.session import members, serves

CURES = {
    "polarity": "The scanner did not record which way the phase encoding ran, and no reversed image or field "
    'map can be used without it. Look it up in the protocol, and add "PhaseEncodingDirection" to the '
    'sidecars: for axial slices, "j-" is anterior to posterior and "j" the reverse',
    "readout time": 'A field map cannot be used without it. Add "TotalReadoutTime", in seconds, to the '
    "sidecars, or set acquisition.total_readout_time",
    "slice timing": 'The order of slices will be inferred from the motion. Add "SliceTiming" to the '
    "sidecars, or set acquisition.slice_order and acquisition.multiband",
    "field": "Distortion will stay: the session has no T2w or T1w, and no reversed image or field map with "
    "the same shim. Export one if there is one",
    "diffusion series": "These sessions have none to process",
    "age": "The headers do not give it. Enter it in the participant's sessions.tsv",
}


def lacks(dataset: ImportedDataset, visit: VisitRecord) -> Iterator[tuple[str, str]]:
    """Yield each lack with the image's stem or the session's name. Sidecars count as they now are."""
    present = [(series, image) for series, image in members(visit) if dataset.has_image(image.stem)]
    kinds = {image.kind for _, image in present}
    for series, image in present:
        if image.kind not in (DIFFUSION, REFERENCE):
            continue
        keys = dataset.sidecar(image.stem)
        if "PhaseEncodingDirection" not in keys:
            yield "polarity", image.stem
        if image.kind == REFERENCE:
            continue
        if not readout_time(keys, image.shape[1])[0]:
            yield "readout time", image.stem
        if "SliceTiming" not in keys:
            yield "slice timing", image.stem
        if not kinds & {*ANATOMICAL} and not any(serves(source, (series, image)) for source in present):
            yield "field", image.stem
    session = f"{visit.participant}_{visit.session}"
    if DIFFUSION not in kinds:
        yield "diffusion series", session
    if visit.age is None and not dataset.has_age(visit):
        yield "age", session
