"""Finding outliers among the acquired voxels, and replacing them from the model of the head."""

from dataclasses import replace

import numpy as np

from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.outliers.baseline import BaselineFaults, baseline_faults
from restore_nipype.core.outliers.detection import OutlierDetector
from restore_nipype.core.outliers.results import RepairedSeries, SliceOutliers
from restore_nipype.core.parallel import thread_map
from restore_nipype.core.prediction.observations import (
    ModelledSeries,
    Observation,
    Observations,
    collect,
    first_look,
    look,
)
from restore_nipype.core.prediction.signal_model import SignalModel

# The share of anisotropy in each round's prediction. A stiff model first, which outliers bend less.
_ANISOTROPY = (0.3, 0.6, 0.9, 0.95)
_WARM_ANISOTROPY = (0.9, 0.95)  # where registration has kept dropped slices out already
_FIRST_SAMPLE = 12  # volumes of a shell, at most, that set the standards for the first round
_MOST_ROUNDS = 10
_SETTLED = 0.01  # share of slices that may still change their verdict; all are judged once more


def replace_outliers(
    series: ModelledSeries,
    acquisition: AcquisitionModel,
    observations: Observations | None,
    *,
    slice_threshold: float,
    local_threshold: float,
    max_bad_share: float,
) -> RepairedSeries:
    """Alternate between predicting and judging until the verdicts settle. The series is repaired in place."""
    scan, shares = series.scan, _WARM_ANISOTROPY if observations else _ANISOTROPY
    is_warm, observations = observations is not None, observations or first_look(series, acquisition)
    model = SignalModel(series, observations, shares[0])
    faults = {
        volume: baseline_faults(model, volume, acquisition) for volume in series.shells[0].volumes.tolist()
    }
    if _mend_baseline(series, acquisition, faults):
        for volume in faults:
            observations.store(volume, look(series, acquisition, volume))
        del model  # each is as large as the brain's series
        model = SignalModel(series, replace(observations), shares[0])
    del observations
    detector = OutlierDetector(model, slice_threshold, local_threshold)
    findings = detector.findings

    def review(volume: int) -> Observation:
        comparison = model.compare(volume, acquisition)
        kept = ~detector.outliers(volume, comparison, acquisition)
        return model.observe(
            volume, comparison, kept * findings.weights[volume, :, None, None].astype(np.float32)
        )

    def judge(volume: int) -> None:
        detector.outliers(volume, model.compare(volume, acquisition), acquisition)

    if is_warm:  # the model needs no new fit yet, but patches cannot be judged before their spread is known
        taught = (OutlierDetector.teachers(shell.volumes) for shell in series.shells)
        sample = [volumes[:: -(-len(volumes) // _FIRST_SAMPLE)] for volumes in taught]
        thread_map(judge, np.concatenate(sample).tolist(), series.n_threads)
        detector.learn(model)
    for round_ in range(1, _MOST_ROUNDS):
        before, known = findings.dropped.copy(), detector.is_judged.copy()
        observations = collect(series, acquisition, review)
        del model
        model = SignalModel(series, observations, shares[min(round_, len(shares) - 1)])
        del observations
        detector.learn(model)
        if round_ >= len(shares) - 1 and np.mean((findings.dropped != before)[known]) <= _SETTLED:
            break

    outliers = np.zeros(scan.data.shape, bool)

    def repair(volume: int) -> None:
        comparison = model.compare(volume, acquisition)
        outliers[volume] = detector.outliers(volume, comparison, acquisition)
        if findings.volume_shares[volume] > max_bad_share:
            findings.drop_volume(volume)
            outliers[volume] = True
        as_acquired = np.maximum(comparison.predicted, 0) * np.sqrt(comparison.acquired.precision)
        np.copyto(scan.data[volume], as_acquired, where=outliers[volume] & (comparison.slots >= 0))

    thread_map(repair, range(len(scan)), series.n_threads)
    _note_baseline(faults, findings, outliers)
    return RepairedSeries(scan.data, outliers, findings)


def _mend_baseline(
    series: ModelledSeries, acquisition: AcquisitionModel, faults: dict[int, BaselineFaults]
) -> bool:
    """Scale or impute the faulty b=0 slices, and tell whether there were any."""
    scan, mended = series.scan, [volume for volume, each in faults.items() if (each.gains != 1).any()]
    for volume in mended:
        scale = np.sqrt(scan.acquired(volume, acquisition).precision)
        scan.data[volume] /= faults[volume].gains[:, None, None]
        for index, image in faults[volume].imputed.items():
            scan.data[volume, index] = image * scale[index]
    return bool(mended)


def _note_baseline(faults: dict[int, BaselineFaults], findings: SliceOutliers, outliers: np.ndarray) -> None:
    """Flag the faulty b=0 slices. One that was scaled stays a measurement only if there is no better."""
    has_better = np.any([(each.gains == 1) & ~findings.dropped[v] for v, each in faults.items()], 0)
    for volume, (gains, scores, imputed) in faults.items():
        faulty = gains != 1
        lost = faulty & (has_better | np.isin(np.arange(len(gains)), list(imputed)))
        unjudged = faulty | np.isnan(findings.scores[volume])
        findings.scores[volume, unjudged] = scores[unjudged]
        findings.gains[volume, faulty], findings.dropped[volume, faulty] = gains[faulty], True
        findings.weights[volume, faulty] = np.minimum(gains[faulty], 1) ** 2
        findings.shares[volume, lost], findings.weights[volume, lost], outliers[volume, lost] = 1, 0, True
