"""The stage that finds and replaces outliers before anything is resampled."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from restore_nipype.core.acquisition.head_motion import head_motion
from restore_nipype.core.acquisition.slice_timing import times_from_order
from restore_nipype.core.cpus import release_free_memory
from restore_nipype.core.errors import warn
from restore_nipype.core.gradients import Gradients, name_volumes
from restore_nipype.core.mapped import changeable
from restore_nipype.core.motion.stages import replace_outliers
from restore_nipype.core.outliers.detection import Thresholds
from restore_nipype.core.outliers.restore_unresampled import replace_by_restore
from restore_nipype.core.outliers.results import RepairedSeries, SliceOutliers
from restore_nipype.core.prediction.observations import ModelledSeries
from restore_nipype.interfaces.framework.base import Facts, InputFile, SeriesOutputs
from restore_nipype.interfaces.framework.motion import MotionData, MotionInputs, MotionStage
from restore_nipype.io.reading.protocol import AXES
from restore_nipype.io.results.motion_tables import write_slices
from restore_nipype.io.results.records import StageRecord
from restore_nipype.report.methods import counted

_LEAST_KEPT = 2 / 3  # of the weighted measurements
_TENSOR_DIRECTIONS = 6


def _threshold(meaning: str) -> traits.Range:
    return traits.Range(low=0.0, value=4.0, exclude_low=True, usedefault=True, desc=meaning)


class _Inputs(MotionInputs):
    in_sigma = InputFile(desc="map of the noise's standard deviation, for the restore method")
    sigma = traits.Range(
        low=0.0,
        exclude_low=True,
        desc="the noise's standard deviation, for the restore method; else estimated",
    )
    method = traits.Enum(
        "model",
        "restore",
        usedefault=True,
        desc="model: slices and patches darker than predicted; restore: voxel by voxel, as Morris et al. did",
    )
    slice_threshold = _threshold("standard deviations by which a rejected slice is darker than predicted")
    local_threshold = _threshold("the same for a patch within a slice")
    max_bad_share = traits.Range(
        low=0.0, high=1.0, value=0.7, usedefault=True, desc="a volume that loses more of the brain is dropped"
    )


class _Outputs(SeriesOutputs):
    dwi_file = File(exists=True, desc="the series as acquired, with outliers replaced")
    outliers_file = File(exists=True, desc="4-D mask of the replaced values, on the acquired grid")
    slices_file = File(exists=True, desc="table with each acquired slice's verdict, score and pose")


class ReplaceOutliers(MotionStage):
    """Find dropped slices and dark patches among the acquired voxels, and replace them with their prediction.

    Each voxel is judged unresampled, with all other volumes aligned to it by the transforms. The new
    series' outliers tell ResampleDWI, and so the fit, that replacements are not measurements.

    Example::

        ReplaceOutliers(in_file="dwi.nii.gz", in_transforms="transforms.json").run().outputs.dwi_file
    """

    input_spec = _Inputs
    output_spec = _Outputs
    _algorithm_version = 9

    @staticmethod
    def _methods_sentence(record: StageRecord) -> str:
        if record.settings["method"] == "restore":
            text = (
                "Outliers were found in each unresampled slice by RESTORE (Chang et al., 2005), with the "
                "other data aligned to it, and replaced from the tensor (Morris et al.)."
            )
        else:
            text = (
                "Outliers, such as dropouts, were found in the unresampled slices and replaced by the signal "
                "predicted from the other volumes (Andersson et al., 2016); "
                f"{counted(record.facts['outlier_slices'], 'whole slice')} replaced."
            )
        dropped = len(record.facts["dropped_volumes"])
        return (
            f"{text} Being beyond repair, {counted(dropped, 'volume')} left out of the fit."
            if dropped
            else text
        )

    def _execute(self, folder: Path) -> Facts:
        work = self._read_motion_data()
        scan, acquisition = work.scan, work.acquisition
        mask = self._mask(work, acquisition)
        repair = self._repair(work, mask)
        release_free_memory()
        findings, moved = repair.findings, head_motion(scan, mask, acquisition, work.series.grid.affine)
        self._write_series(folder, replace(work.series, data=_as_stored(repair, work)))
        self._write_working(folder, "outliers", repair.outliers, work)
        write_slices(
            self._new_output(folder, "slices", ".tsv"), moved, findings, acquisition.times, scan.layout
        )
        _warn_of_losses(findings, scan.gradients)
        _warn_of_baseline(findings, work)
        return {
            "slice_axis": AXES[work.protocol.slice_axis],
            "outlier_slices": int(
                (findings.dropped & (findings.brain_voxels > 0))[~findings.dropped.all(1)].sum()
            ),
            "judged_slices": int((findings.brain_voxels > 0).sum()),
            "dropped_volumes": np.flatnonzero(findings.dropped.all(1)).tolist(),
            "notes": work.protocol.notes,
        }

    def _repair(self, work: MotionData, mask: np.ndarray) -> RepairedSeries:
        inputs = self.inputs
        if inputs.method == "model":
            # Only which slices are simultaneous matters here.
            groups = times_from_order("ascending", work.scan.shape[0], work.protocol.multiband)
            runs = tuple(
                replace(run, times=groups) if run.times is None else run for run in work.acquisition.runs
            )
            series = ModelledSeries(work.scan, mask, inputs.num_threads)
            return replace_outliers(
                series,
                replace(work.acquisition, runs=runs),
                self._observations(series, work),
                Thresholds(inputs.slice_threshold, inputs.local_threshold),
                inputs.max_bad_share,
            )
        sigma = work.series.sigma()
        if sigma is not None:
            sigma = sigma.mean(3) if sigma.ndim == 4 else sigma
            sigma = work.to_scan(np.broadcast_to(sigma, work.series.grid.shape))
        return replace_by_restore(work.scan, mask, work.acquisition, sigma, inputs.num_threads)


def _as_stored(repair: RepairedSeries, work: MotionData) -> np.ndarray:
    """Of zero-filled images, only the slices that were repaired are made anew."""
    layout, stored, back = work.scan.layout, changeable(work.series.data), work.to_acquired.inverse
    if not back:
        return layout.to_stored(repair.data)
    changed = repair.outliers.any((2, 3)) | repair.findings.dropped
    for volume in np.flatnonzero(changed.any(1)):
        whole = layout.to_working(back.signal(layout.to_stored(repair.data[volume])))
        layout.to_working(stored)[volume, changed[volume]] = np.maximum(whole[changed[volume]], 0)
    return stored


def _warn_of_losses(findings: SliceOutliers, gradients: Gradients) -> None:
    if (dropped := np.flatnonzero(findings.dropped.all(1))).size:
        message = (
            f"Dropped {name_volumes(dropped)} from the fit: too much of the signal was lost to repair it."
        )
        warn(message)
    kept = 1 - findings.volume_shares[~gradients.is_b0]
    if kept.mean() < _LEAST_KEPT or (kept.sum() < _TENSOR_DIRECTIONS < len(kept)):
        warn(
            f"Too little of this scan is left: {1 - kept.mean():.0%} of its weighted measurements were "
            f"rejected, which leaves {kept.sum():.1f} directions a voxel. Do not rely on its maps; scan "
            "again if you can."
        )


def _warn_of_baseline(findings: SliceOutliers, work: MotionData) -> None:
    lost = work.scan.layout.slices(findings.dropped[work.scan.gradients.is_b0].all(0))
    if lost.any():
        warn(
            f"No b=0 volume has a sound slice {', '.join(map(str, np.flatnonzero(lost)))} (counting from "
            "0): the signal there is too dark or too bright. It was mended from the neighbouring slices "
            "and the weighted images, so diffusivities in those slices are less certain than elsewhere."
        )
