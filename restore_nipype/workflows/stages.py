"""The one registry of stages, in the order in which they run.

A stage's settings are its interface's traits, and its methods text is the interface's ``_methods_sentence``.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from restore_nipype import interfaces
from restore_nipype.interfaces.fit_denoised import FitDenoised
from restore_nipype.interfaces.fit_on_grid import FitOnGrid
from restore_nipype.interfaces.framework.base import Stage
from restore_nipype.interfaces.framework.memory import GRID_MEMORY, Memory
from restore_nipype.interfaces.framework.own_stages import OwnStage
from restore_nipype.interfaces.framework.preflight import (
    corrects_susceptibility,
    has_second_grid,
    requires_anatomy,
    resamples,
    uses_anatomy,
)
from restore_nipype.interfaces.model_stage import ModelStage
from restore_nipype.interfaces.own_stage import RunOwnStage, record_name
from restore_nipype.io.reading.scan_files import ScanFiles
from restore_nipype.io.reading.sidecar import merge_sidecars
from restore_nipype.io.results.provenance import Settings
from restore_nipype.workflows.wiring import (
    ACQUIRED,
    CHECKED,
    CORRECTED,
    DENOISED,
    GIVEN,
    RESAMPLED,
    Source,
    State,
)


@dataclass(frozen=True)
class Section:
    """A table of a template. ``enabled`` is the default of a stage that can be turned on and off."""

    name: str
    description: str
    enabled: bool | None = None


@dataclass(frozen=True)
class StageEntry:
    """A stage at one place in the workflow.

    Attributes:
        memory: As benchmarks/stage_memory.py measures it.
        reads: The state whose files it is given, by their names.
        writes: The state of its outputs, if that is another.
        takes: The inputs that come from elsewhere, or under another name.
        when: Whether the settings ask for it here, given that its section is enabled.
        has_work: Whether a scan's files need it. Where they are not known, it runs, and may do nothing.
        options: Inputs that follow from the settings, beside the keys of its sections.
        own: The lab's stage that it runs, if any.
    """

    interface: type[Stage]
    node: str
    label: str
    memory: Memory
    section: Section | None = None
    is_threaded: bool = True
    reads: State = ACQUIRED
    writes: State | None = None
    takes: Mapping[str, Source] = field(default_factory=dict)
    when: Callable[[Settings], bool] = lambda _: True
    has_work: Callable[[ScanFiles], bool] = lambda _: True
    options: Callable[[Settings], dict[str, Any]] = lambda settings: _given_sigma(settings)
    own: OwnStage | None = None

    def __post_init__(self) -> None:
        if self.interface._methods_sentence is Stage._methods_sentence:
            raise TypeError(f"{self.name} has no methods text. Give it a _methods_sentence.")

    @property
    def name(self) -> str:
        return record_name(self.own) if self.own else self.interface.__name__

    def make(self, options: dict[str, Any]) -> Stage:
        return RunOwnStage(self.own, **options) if self.own else self.interface(**options)

    def runs(self, settings: Settings, files: ScanFiles | None) -> bool:
        is_enabled = self.section is None or settings[self.section.name].get("enabled", True)
        return is_enabled and self.when(settings) and (files is None or self.has_work(files))


def _given_sigma(settings: Settings) -> dict[str, Any]:
    sigma = settings["noise"]["sigma"]
    return {"sigma": sigma} if isinstance(sigma, float) else {}


def _may_have_field(files: ScanFiles) -> bool:
    return bool(files.fieldmaps or files.runs[1:]) or "JoinedRuns" in merge_sidecars(files.runs[0].sidecars)


def _anatomical_options(settings: Settings) -> dict[str, Any]:
    method = settings["susceptibility"]["method"]
    is_tried = resamples(settings) and method in ("auto", "anatomical")
    return {
        "field_method": "auto" if is_tried else "none",
        "is_optional": True,
        "is_required": requires_anatomy(settings),
    }


def _model_entry(interface: type[ModelStage], label: str, memory: Memory, reads: State) -> StageEntry:
    """Return an optional model's stage. Before denoising, it is fitted again after that."""
    name = interface._model.name
    return StageEntry(
        interface,
        name,
        label,
        memory,
        Section(name, interface._model.description, enabled=False),
        reads=reads,
        writes=DENOISED,  # so that the verdict rests on the tensor's outliers
        options=lambda _: {"is_optional": True},  # it takes the tensor fit's sigma
    )


_FIT = Section("fit", "The tensor fit")
_RESAMPLE = Section("resample", "The one resampling that applies all corrections")
_SLICES = StageEntry(
    interfaces.SliceRegistration,
    "slices",
    "Slice-to-volume registration",
    Memory(0.4, 2.3, 100),
    Section("slices", "Motion between the slices of a volume", enabled=True),
)
_NOISE = StageEntry(
    interfaces.EstimateNoise,
    "noise",
    "Estimating the noise",
    Memory(0.3, 2.1, 15),
    Section("noise", "The noise level, against which outliers are judged"),
    options=lambda settings: {"method": settings["noise"]["sigma"]},
)
_CHECKING = (
    StageEntry(
        interfaces.JoinRuns,
        "join",
        "Joining the runs",
        Memory(0.25, 1.1, 3),
        is_threaded=False,
        reads=CHECKED,
        takes={
            "in_files": Source(GIVEN, "dwi_files"),
            **{f"in_{role}s": Source(GIVEN, f"{role}_files") for role in ("bval", "bvec", "sidecar")},
        },
        has_work=lambda files: len(files.runs) > 1,
    ),
    StageEntry(
        interfaces.ValidateDWI,
        "validate",
        "Checking the scan",
        Memory(0.25, 1.6, 15),
        Section("input", "Checks on the scan's files"),
        reads=CHECKED,
        options=lambda settings: _given_sigma(settings) | {"keep_parts": not resamples(settings)},
    ),
)
_CORRECTING = (
    # Interpolation would smooth the background.
    replace(_NOISE, when=lambda settings: settings["noise"]["sigma"] == "background"),
    StageEntry(
        interfaces.EstimateFieldmap,
        "field",
        "Estimating the field",
        Memory(0.3, 1.1, 90),
        Section("susceptibility", "The off-resonance field, from reversed encoding, a field map or anatomy"),
        is_threaded=False,
        takes={
            "in_fieldmaps": Source(GIVEN, "fieldmap_files"),
            "in_fieldmap_sidecars": Source(GIVEN, "fieldmap_sidecars"),
            "origin": Source(GIVEN, "field_origin"),
        },
        when=corrects_susceptibility,
        has_work=_may_have_field,
    ),
    StageEntry(
        interfaces.RemoveGibbs,
        "gibbs",
        "Removing Gibbs ringing",
        Memory(0.25, 1.1, 12),
        Section("gibbs", "Gibbs ringing in the acquired slices", enabled=False),
    ),
    # It needs no model, and Morris et al. do it first.
    replace(_SLICES, when=lambda settings: settings["slices"]["method"] == "in-plane"),
    StageEntry(
        interfaces.MotionEddyCorrection,
        "motion",
        "Registering volumes",
        Memory(0.4, 2.4, 100),
        Section("motion", "Motion between volumes, and eddy currents", enabled=True),
    ),
    # It needs aligned volumes, and the stages after it fit the poses again with its field.
    StageEntry(
        interfaces.RegisterAnatomical,
        "anatomical",
        "Registering the anatomical image",
        Memory(0.6, 1.5, 150),
        when=uses_anatomy,
        has_work=lambda files: files.anatomical is not None,
        options=_anatomical_options,
    ),
    replace(_SLICES, when=lambda settings: settings["slices"]["method"] != "in-plane"),
    StageEntry(
        interfaces.ReplaceOutliers,
        "outliers",
        "Replacing outliers",
        Memory(0.4, 2.6, 100),
        Section("outliers", "Replacing outliers among the acquired voxels", enabled=True),
    ),
    StageEntry(
        interfaces.ResampleDWI,
        "resample",
        "Resampling",
        Memory(0.35, 2.1, 90),
        _RESAMPLE,
        writes=RESAMPLED,
        when=resamples,
    ),
)
_MASKING = StageEntry(
    interfaces.BrainMask,
    "mask",
    "Finding the brain",
    Memory(0.25, 1.1, 10),
    is_threaded=False,
    reads=CORRECTED,
    takes={"in_mask": Source(CHECKED, "mask_file")},  # the one that registration made for itself was rough
)
_FITTING = (
    replace(_NOISE, reads=CORRECTED, when=lambda settings: settings["noise"]["sigma"] == "residuals"),
    StageEntry(
        interfaces.Homor,
        "homor",
        "Judging outliers with HOMOR",
        Memory(0.3, 3.9, 10),
        Section("homor", "Outliers judged by spherical harmonics, for high b", enabled=False),
        reads=CORRECTED,
    ),
    StageEntry(interfaces.RestoreFit, "fit", "Fitting tensors", Memory(0.3, 2.4, 40), _FIT, reads=CORRECTED),
    _model_entry(interfaces.KurtosisFit, "Fitting kurtosis", Memory(0.3, 2.4, 100), CORRECTED),
    StageEntry(
        interfaces.Denoise,
        "denoise",
        "Denoising",
        Memory(0.3, 2.3, 80),
        Section("denoise", "Denoising, after alignment and the rejection of outliers", enabled=False),
        reads=DENOISED,
        options=lambda _: {},  # it takes the fit's sigma
    ),
    StageEntry(
        FitDenoised,
        "refit",
        "Fitting the denoised series",
        Memory(0.3, 2.1, 100),
        reads=DENOISED,
        when=lambda settings: settings["denoise"]["enabled"],
    ),
    _model_entry(interfaces.CsdFit, "Finding fibre orientations", Memory(0.3, 2.3, 250), DENOISED),
    StageEntry(
        interfaces.ExportMetrics,
        "metrics",
        "Computing maps",
        Memory(0.28, 0, 30),
        Section("export", "Further outputs"),
        reads=DENOISED,
    ),
    StageEntry(
        FitOnGrid,
        "grid",
        "Fitting on the second grid",
        GRID_MEMORY,
        _RESAMPLE,
        writes=DENOISED,  # under names of its own
        takes={
            "in_resampled": Source(RESAMPLED, "dwi_file"),
            "in_fitted": Source(DENOISED, "dwi_file"),
            **{
                f"in_fitted_{name}": Source(DENOISED, f"{name}_file")
                for name in ("bval", "bvec", "mask", "weights", "error_scale", "outliers")
            },
            **{f"in_{name}": Source(DENOISED, f"{name}_file") for name in ("status", "orp")},
            "in_sigma": Source(CORRECTED, "sigma_file"),
        },
        when=has_second_grid,
    ),
    StageEntry(
        interfaces.QualityReport,
        "report",
        "Drawing the report",
        Memory(0.3, 2.5, 50),
        Section("verdict", "A lab's own thresholds for the QC metrics"),
        reads=DENOISED,
        takes={
            # The verdict describes what was measured, however well denoising hides its faults.
            "in_file": Source(CORRECTED, "dwi_file"),
            "in_sigma": Source(CORRECTED, "sigma_file"),
            "in_weights": Source(CORRECTED, "weights_file"),
            "in_outliers": Source(CORRECTED, "outliers_file"),
            **{
                f"in_measured_{name}": Source(CORRECTED, f"{name}_file")
                for name in ("tensor", "fa_sd", "md_sd")
            },
            "in_raw": Source(CHECKED, "dwi_file"),
            "title": Source(GIVEN, "prefix"),
        },
    ),
)
_ENTRIES = (*_CHECKING, *_CORRECTING, _MASKING, *_FITTING)
# Of a stage that has two places, the later decides the order of the settings' sections.
STAGES = dict(reversed({entry.name: entry for entry in reversed(_ENTRIES)}.items()))


def entries_for(
    settings: Settings, files: ScanFiles | None = None, own_stages: Sequence[OwnStage] = ()
) -> list[StageEntry]:
    """Return the stages that the settings ask for, in order; less those that these ``files`` do not need."""

    def own(at: str, reads: State, **takes: Source) -> list[StageEntry]:
        return [_own_entry(stage, reads, takes) for stage in own_stages if stage.at == at]

    entries = [
        *_CHECKING,
        *own("acquired", ACQUIRED),
        *_CORRECTING,
        *(own("mask", CORRECTED, in_mask=Source(GIVEN, "mask_file")) or [_MASKING]),
        *own("corrected", CORRECTED),
        *_FITTING[:-1],
        *own("model", DENOISED),
        _FITTING[-1],  # the report
    ]
    return [entry for entry in entries if entry.runs(settings, files)]


def _own_entry(stage: OwnStage, reads: State, takes: Mapping[str, Source]) -> StageEntry:
    memory = Memory(0.3 + stage.memory_gb, 3, 20) if stage.memory_gb else Memory(0.5, 8, 20)
    return StageEntry(
        RunOwnStage,
        f"own_{stage.name}",
        f"Own stage {stage.name}",
        memory,
        reads=reads,
        takes=takes,
        own=stage,
    )
