"""One visit of an export, from its series to a committed session."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field

from restore_nipype.io.dicom.convert import CURES, Converted, convert
from restore_nipype.io.dicom.dataset import IMAGE, ImportedDataset, VisitRecord
from restore_nipype.io.dicom.export import Series
from restore_nipype.workflows.importing.completeness import missing_files, missing_slices, shortfall
from restore_nipype.workflows.importing.field_maps import find_field_maps
from restore_nipype.workflows.importing.kinds import kind_of, not_worth_converting
from restore_nipype.workflows.importing.outcomes import EARLIER, FAILED, IMPORTED, LEFT_OUT, Outcome
from restore_nipype.workflows.importing.people import Roster, study_key
from restore_nipype.workflows.importing.session import Addition, add_to_session, members, of_no_use

UNLISTED = "--names does not list its patient"
_SAY_WHOSE = "Say whose visit it is in --names, with its study_uid as the patient_id"


@dataclass
class VisitImport:
    """``record`` is the visit's session, once it has one."""

    series: Sequence[Series]
    dataset: ImportedDataset
    roster: Roster
    record: VisitRecord | None = None
    outcomes: dict[int, Outcome] = field(default_factory=dict)  # by the identity of the series

    def run(self, pool: Executor, on_converted: Callable[[Series], None]) -> list[Outcome]:
        header = self.series[0].header
        self.record = self.roster.known_visit(header)
        if not self.record and self.roster.is_unlisted(header):
            return [Outcome(series, LEFT_OUT, UNLISTED) for series in self.series]
        wanted = [series for series in self.series if self._is_wanted(series)]
        folders = [self.dataset.scratch / str(number) for number in range(len(wanted))]
        whole = []
        for series, (images, fault) in zip(wanted, pool.map(convert, wanted, folders), strict=True):
            on_converted(series)
            if fault := missing_files(series) or fault or missing_slices(series, images):
                self._refuse(series, images, fault)
            else:
                whole.append(images)
        new = self._less_copies(self._additions(whole))
        may_grow = any(each.result == FAILED for each in self.outcomes.values())
        useless = of_no_use(new, members(self.record), may_grow)
        for each, reason in useless.items():
            self._note(each.image.series, LEFT_OUT, reason)
        self._add([each for each in new if each not in useless])
        for each in new:
            self.outcomes[id(each.image.series)].warning = shortfall(each.image)
        for outcome in self.outcomes.values():
            outcome.visit = self.record
        return [self.outcomes[id(series)] for series in self.series]

    def _note(self, series: Series, result: str, reason: str) -> Outcome:
        """Of a series that gives several images, the most important outcome is told."""
        rank = (LEFT_OUT, EARLIER, IMPORTED, FAILED).index
        earlier = self.outcomes.get(id(series))
        if not earlier or rank(result) > rank(earlier.result):
            self.outcomes[id(series)] = Outcome(series, result, reason)
        return self.outcomes[id(series)]

    def _is_wanted(self, series: Series) -> bool:
        if reason := not_worth_converting(series):
            self._note(series, LEFT_OUT, reason)
            return False
        imported = self.record.series if self.record else []
        if not (earlier := next((each for each in imported if each.uid == series.uid), None)):
            return True
        stems = [image.stem for image in earlier.images if self.dataset.has_image(image.stem)]
        has_grown = len(series.files) > earlier.n_files
        if has_grown and not stems:
            imported.remove(earlier)
            return True
        reason = "the dataset has it" if stems else "its image has since been renamed or removed"
        outcome = self._note(series, EARLIER, reason)
        outcome.stems = stems
        if has_grown:
            outcome.warning = (
                f"it now has {len(series.files)} files, and had {earlier.n_files} when it was imported. "
                f"To take them all, delete {stems[0]}{IMAGE} with its tables and sidecar, and import again"
            )
        return False

    def _refuse(self, series: Series, images: Sequence[Converted], fault: str) -> None:
        kinds = [kind_of(image, images) for image in images]
        if kinds and all(kind.is_certain and not (kind.name or kind.is_fault) for kind in kinds):
            self._note(series, LEFT_OUT, kinds[0].reason)
        else:
            self._note(series, FAILED, f"{fault}. {CURES.get(fault, 'Export it again')}")

    def _additions(self, converted: Sequence[Sequence[Converted]]) -> list[Addition]:
        new, in_maps = [], set()
        for found in find_field_maps(converted):
            in_maps |= {id(image.series) for image in found.images.values()}
            for place, (suffix, image) in enumerate(found.images.items()):
                if found.has_magnitude:
                    keys = {} if place else found.keys
                    new.append(
                        Addition(image, suffix, "it is part of a field map", keys, continues=place > 0)
                    )
                else:
                    self._note(
                        image.series, FAILED, "this field map has no magnitude image. Export both together"
                    )
        for images in (images for images in converted if id(images[0].series) not in in_maps):
            for image in images:
                kind = kind_of(image, images)
                if kind.name:
                    new.append(Addition(image, kind.name, kind.reason))
                else:
                    self._note(image.series, FAILED if kind.is_fault else LEFT_OUT, kind.reason)
        return new

    def _less_copies(self, new: Sequence[Addition]) -> list[Addition]:
        """Each export through an anonymiser has new UIDs, so a series is also known by its voxels."""
        header = self.series[0].header
        day = str(header.study_date or "")
        visits = [self.record] if self.record else self.roster.visits_of(header)
        known = {
            (series.number, image.kind, image.digest): (visit, series, image)
            for visit in visits
            for series, image in members(visit)
            if visit is self.record or visit.date == day
        }
        kept, seen, frames = [], set(), {}
        for each in new:
            if (key := (each.series.number, each.kind, each.record.digest)) in known:
                self.record, original, image = known[key]
                frames[each.series.frame_uid] = original.frame_uid
                self._note(each.image.series, EARLIER, "the dataset has it, from other UIDs").stems.append(
                    image.stem
                )
            elif key in seen:
                self._note(each.image.series, LEFT_OUT, "the export holds it twice")
            else:
                kept.append(each)
            seen.add(key)
        for each in kept:
            each.series.frame_uid = frames.get(each.series.frame_uid, each.series.frame_uid)
        return kept

    def _add(self, new: Sequence[Addition]) -> None:
        header = self.series[0].header
        if not new:
            return
        if not self.record and (doubt := self.roster.doubt(header)):
            for each in new:
                self._note(each.image.series, FAILED, f"{doubt}. {_SAY_WHOSE}")
            return
        self.record = self.record or self.roster.new_visit(header)
        self.record.study_uids = list(dict.fromkeys([*self.record.study_uids, study_key(header)]))
        add_to_session(self.dataset, self.record, new)
        self.roster.add(self.record)
        for each in new:
            self._note(each.image.series, IMPORTED, each.reason).stems.append(each.record.stem)
