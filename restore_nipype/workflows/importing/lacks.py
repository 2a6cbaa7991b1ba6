"""What the pipeline will miss in a session, and how to supply it."""

from collections.abc import Iterator

from restore_nipype.io.dicom.dataset import ImportedDataset, VisitRecord
from restore_nipype.io.reading.readout import readout_time
from restore_nipype.workflows.importing.kinds import ANATOMICAL, DIFFUSION, REFERENCE
from restore_nipype.workflows.importing.people import differ
from restore_nipype.workflows.importing.session import members, serves

CURES = {
    "polarity": "The scanner did not record which way the phase encoding ran, and no reversed image or field "
    'map can be used without it. Look it up in the protocol, and add "PhaseEncodingDirection" to the '
    'sidecars: for axial slices, "j-" is anterior to posterior and "j" the reverse',
    "readout time": 'A field map cannot be used without it. Add "TotalReadoutTime", in seconds, to the '
    "sidecars, or set acquisition.total_readout_time",
    "slice timing": 'The order of slices will be inferred from the motion. Add "SliceTiming" to the '
    "sidecars, or set acquisition.slice_order and acquisition.multiband",
    "field": "Distortion will stay: the session has no T2w, T1w or field map, and no reversed image with the "
    "same shim. Export one if there is one",
    "field map of the same shim": "The scanner shimmed anew for the map, so its field is not quite the one "
    "that distorted the series. It is linked; see in the report how well it corrects",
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
        sources = [source[1] for source in present if serves(source, (series, image))]
        if not sources and not kinds & {*ANATOMICAL}:
            yield "field", image.stem
        if sources and all(differ(source.shim, image.shim) for source in sources):
            yield "field map of the same shim", image.stem
    session = f"{visit.participant}_{visit.session}"
    if DIFFUSION not in kinds:
        yield "diffusion series", session
    if visit.age is None and not dataset.has_age(visit):
        yield "age", session
