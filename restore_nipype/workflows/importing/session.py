"""The images that a session gains: which are of use beside the others, their names and their links."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import nibabel as nib

from restore_nipype.io.dicom.anonymous import allowed_keys, voxel_digest, write_image, write_tables
from restore_nipype.io.dicom.convert import Converted
from restore_nipype.io.dicom.dataset import IMAGE, ImageRecord, ImportedDataset, SeriesRecord, VisitRecord
from restore_nipype.io.text import write_json
from restore_nipype.workflows.importing.field_maps import FIELDS
from restore_nipype.workflows.importing.kinds import (
    ANATOMICAL,
    DIFFUSION,
    REFERENCE,
    b0_volumes,
    is_enhanced,
    slice_axis,
)
from restore_nipype.workflows.importing.people import differ

_OPPOSITE = dict(zip("LRAPSI", "RLPAIS", strict=True))
_PLANES = ("sagittal", "coronal", "axial")
_HEAD = re.compile("HEAD|BRAIN|SKULL|NEURO|CRANI|KOPF|^$")
_LONGEST_REFERENCE = 6  # volumes, where it is the only sign of diffusion
_Member = tuple[SeriesRecord, ImageRecord]


@dataclass(eq=False)
class Addition:
    """A new image. The images of a field map follow each other, and each but the first ``continues``."""

    image: Converted
    kind: str
    reason: str
    more_keys: dict[str, Any] = field(default_factory=dict)
    continues: bool = False

    def __post_init__(self) -> None:
        image, series = self.image, self.image.series
        self.keys = allowed_keys(image) | self.more_keys
        self.series = SeriesRecord(
            series.uid,
            series.header.number,
            len(series.files),
            series.header.frame_uid,
            series.header.body_part,
        )
        self.record = ImageRecord(
            stem="",
            kind=self.kind,
            digest=voxel_digest(image),
            shape=[int(size) for size in image.shape],
            voxel_sizes=[round(float(size), 2) for size in nib.affines.voxel_sizes(image.affine)],
            direction=_direction(image, self.keys.get("PhaseEncodingDirection", "")),
            shim=str(self.keys.get("ShimSetting", "")),
            time=image.text("AcquisitionTime"),
            types=sorted(image.types),
        )

    @property
    def member(self) -> _Member:
        return self.series, self.record


def members(visit: VisitRecord | None) -> list[_Member]:
    return [(series, image) for series in (visit.series if visit else ()) for image in series.images]


def of_no_use(new: Sequence[Addition], earlier: Sequence[_Member], may_grow: bool) -> dict[Addition, str]:
    """Return the images to leave out, and why. A session ``may_grow`` if one of its series is incomplete."""
    left_out, kept = {}, list(earlier)
    # A diffusion series comes before what serves it, and an original before its copy.
    for each in sorted(new, key=lambda each: (each.kind != DIFFUSION, "DERIVED" in each.record.types)):
        scans = [(series, image) for series, image in kept if image.kind == DIFFUSION]
        if twin := next((series for series, image in kept if _is_twin(each.record, image)), None):
            left_out[each] = f"it is another reconstruction of series {twin.number}"
        elif each.kind in ANATOMICAL and not _is_of_head(each.series, scans):
            left_out[each] = "it is of another part of the body"
        elif each.kind == REFERENCE and (cause := _useless_reference(each, scans, may_grow)):
            left_out[each] = f"it has too few directions for a tensor, and {cause}"
        else:
            kept.append(each.member)
    return left_out


def _is_twin(image: ImageRecord, other: ImageRecord) -> bool:
    """Scanners store one acquisition both with and without a filter. Anonymisers make all times equal."""
    same = ("kind", "shape", "time", "direction", "voxel_sizes")
    is_scan = image.kind in (DIFFUSION, *ANATOMICAL) and bool(image.time)
    return (
        is_scan
        and image.types != other.types
        and all(getattr(image, key) == getattr(other, key) for key in same)
    )


def _is_of_head(series: SeriesRecord, scans: Sequence[_Member]) -> bool:
    """A baby's head may be scanned in a knee coil, and be called a knee."""
    return bool(_HEAD.search(series.body_part)) or any(
        series.body_part == scan.body_part for scan, _ in scans
    )


def _useless_reference(reference: Addition, scans: Sequence[_Member], may_grow: bool) -> str:
    own = reference.record
    is_weighted = len(b0_volumes(reference.image)) < own.shape[3]  # as a clinical three-direction scan is
    if not scans:
        is_long = own.shape[3] > _LONGEST_REFERENCE
        cause = "may have lost its gradient table with its private tags" if is_long else ""
        return ("no series that it could correct" if is_weighted else cause) * (not may_grow)
    others = [image for _, image in scans if not own.direction or image.direction != own.direction]
    if not others:
        return "the phase encoding of the diffusion series" * (not may_grow)
    if (is_weighted or not own.direction) and all(own.voxel_sizes != image.voxel_sizes for image in others):
        return "other voxels than the diffusion series" * (not may_grow)
    return ""


def add_to_session(dataset: ImportedDataset, visit: VisitRecord, new: Sequence[Addition]) -> None:
    """Name and link the images, and commit them."""
    earlier = [(series, image) for series, image in members(visit) if dataset.has_image(image.stem)]
    _name(dataset, visit, new)
    added: dict[str, SeriesRecord] = {}
    for each in new:
        added.setdefault(each.series.uid, each.series).images.append(each.record)
    visit.series += added.values()
    for each in new:
        links = list(_links(each.member, [*earlier, *(other.member for other in new)]))
        stem = dataset.staged(each.record.stem)
        write_json(stem.with_suffix(".json"), each.keys | ({"IntendedFor": links} if links else {}))
        volumes = b0_volumes(each.image) if each.kind == REFERENCE else None
        write_image(each.image, stem.with_suffix(IMAGE), volumes)
        if stem.parent.name == "dwi":
            write_tables(each.image, stem, len(volumes or ()))
    further = {source[1].stem: list(_links(source, [each.member for each in new])) for source in earlier}
    dataset.commit(visit, {stem: links for stem, links in further.items() if links})


def serves(source: _Member, scan: _Member) -> bool:
    """Tell whether an image can give a diffusion series its field.

    Scanners often shim anew for a gradient-echo map, and the pipeline tests a field before it applies it.
    """
    (series, image), (scan_series, scan_image) = source, scan
    if scan_image.kind != DIFFUSION or differ(series.frame_uid, scan_series.frame_uid):
        return False
    is_alike = image is scan_image or (image.direction and image.direction == scan_image.direction)
    is_reversed = image.kind in (DIFFUSION, REFERENCE) and not is_alike
    return image.kind in FIELDS or (is_reversed and not differ(image.shim, scan_image.shim))


def _links(source: _Member, scans: Sequence[_Member]) -> Iterator[str]:
    """Series in dwi/ need none: `bids` pairs them by their phase encoding."""
    if "/fmap/" in source[1].stem:
        yield from (f"bids::{scan[1].stem}{IMAGE}" for scan in scans if serves(source, scan))


def _name(dataset: ImportedDataset, visit: VisitRecord, new: Sequence[Addition]) -> None:
    """Every name has a run, so that none has to change when a later export brings another."""
    stems = [image.stem for _, image in members(visit)]
    stems += [str(path.relative_to(dataset.root)) for path in (dataset.root / visit.folder).glob("*/*")]
    run = 0
    for each in new:
        folder, entities, suffix = _place(each)
        if not each.continues:
            family = suffix if suffix in ("dwi", "epi", *ANATOMICAL) else "(?:phase|magnitude|fieldmap)"
            run = 1 + max(map(int, re.findall(rf"_run-([0-9]+)_{family}", " ".join(stems))), default=0)
        name = "_".join([visit.participant, visit.session, *entities, f"run-{run}", suffix])
        each.record.stem = f"{visit.folder.as_posix()}/{folder}/{name}"
        stems.append(each.record.stem)


def _place(new: Addition) -> tuple[str, list[str], str]:
    """Return the folder, the entities and the suffix. No part of a name is text from a header."""
    image = new.image
    if new.kind in ANATOMICAL:
        plane = "3d" if new.keys.get("MRAcquisitionType") == "3D" else _PLANES[slice_axis(image)]
        return "anat", [f"acq-{plane}", *["ce-contrast"] * is_enhanced(image.series.header)], new.kind
    if new.kind not in (DIFFUSION, REFERENCE):
        return "fmap", [], new.kind
    direction = new.record.direction or _named_direction(image, new.keys.get("PhaseEncodingAxis", ""))
    entities = [f"dir-{direction}"] * bool(direction)
    # BIDS allows no epi image without these two keys, but it does allow a series of b=0 volumes.
    if new.kind == REFERENCE and new.record.direction and "TotalReadoutTime" in new.keys:
        return "fmap", entities, "epi"
    return "dwi", ["acq-b0"] * (new.kind == REFERENCE) + entities, "dwi"


def _direction(image: Converted, encoding: str) -> str:
    """Turn j- into AP, say."""
    if not encoding or not (end := nib.aff2axcodes(image.affine)["ijk".index(encoding[0])]):
        return ""
    return str(end + _OPPOSITE[end] if encoding.endswith("-") else _OPPOSITE[end] + end)


def _named_direction(image: Converted, axis: str) -> str:
    """A name may label a series whose polarity is not recorded. It never gives the polarity itself."""
    both = {label := _direction(image, axis), label[::-1]}
    named = both & set(re.findall("[A-Z]+", image.series.header.description.upper()))
    return named.pop() if len(named) == 1 else ""
