"""The estimator's parts, as the stages run them: each settles what the sidecar left open, then its rounds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.mapped import changeable
from restore_nipype.core.motion.eddy_currents import terms_in_use
from restore_nipype.core.motion.eddy_lag import fit_eddy_lag
from restore_nipype.core.motion.estimator import FREE, MOST_ROUNDS, STIFF, Estimator
from restore_nipype.core.motion.intensity import IntensityTerms
from restore_nipype.core.motion.poses import registrations, volume_equations
from restore_nipype.core.motion.trajectory import likeliest_times
from restore_nipype.core.outliers.baseline import find_baseline_faults
from restore_nipype.core.outliers.detection import Thresholds
from restore_nipype.core.outliers.results import RepairedSeries
from restore_nipype.core.parallel import thread_map, together
from restore_nipype.core.prediction.observations import ModelledSeries, Observations
from restore_nipype.core.spatial.rigid import mean_pose


class Refined(NamedTuple):
    """``observations`` let the next stage begin where this one ended."""

    acquisition: AcquisitionModel
    observations: Observations
    settled: bool


class SliceSearch(NamedTuple):
    """The settings of slice-to-volume registration."""

    multiband: int = 1  # for an order of slices that has to be inferred
    most_rounds: int = MOST_ROUNDS
    eddy_lag: bool = True


def refine_volumes(
    series: ModelledSeries,
    start: AcquisitionModel,
    *,
    n_terms: int,
    infer_phase_axis: bool,
    intensity: IntensityTerms,
) -> Refined:
    """Refine a pose and ``n_terms`` of eddy field for each volume, and what scaled it."""
    estimator = Estimator(series, start, terms=intensity, n_eddy_terms=n_terms)
    if n_terms and infer_phase_axis:
        models = [estimator.acquisition.with_runs(phase_axis=axis) for axis in (1, 2)]
        estimator.acquisition = max(models, key=lambda model: _eddy_evidence(estimator, model))
    settled = estimator.run("volumes")
    return Refined(estimator.acquisition, estimator.observations, settled)


def _eddy_evidence(estimator: Estimator, acquisition: AcquisitionModel) -> float:
    """Return how much better the weighted volumes would fit with an eddy field along this model's axis."""
    tasks = registrations(estimator.signal(STIFF), acquisition, by_slice=False)
    paths = [placed.path for placed in together(*tasks, n_threads=estimator.series.n_threads)]
    gains = np.array(
        [path.eddy_vector @ np.linalg.solve(path.eddy_matrix, path.eddy_vector) for path in paths]
    )
    return float(
        np.sqrt(gains[~estimator.series.scan.gradients.is_b0]).sum()
    )  # a spoiled few must not decide


def refine_slices(
    series: ModelledSeries,
    start: AcquisitionModel,
    observations: Observations | None,
    search: SliceSearch,
    intensity: IntensityTerms,
) -> Refined:
    """Find a pose for each slice (Andersson et al. 2017). Times that are not known are inferred."""
    scan, n_terms, voxel_mm = series.scan, terms_in_use(start.eddy, series.region), series.region.voxel_mm
    estimator = Estimator(series, start, observations, terms=intensity, n_eddy_terms=n_terms)
    if observations is None:
        estimator.run("warm-up")
    del observations
    found = estimator.acquisition
    fits_lag = search.eddy_lag and n_terms and not any(map(start.moves_within, range(len(scan))))
    if fits_lag or np.isnan(start.times).any():
        equations, runs = volume_equations(estimator.signal(FREE), found), list(start.runs)
        for number, run in enumerate(runs):
            if run.times is None:
                own = np.flatnonzero(start.run_numbers == number)
                places = series.region.steps(mean_pose(found.poses[own]))
                times, is_clear = likeliest_times(
                    [equations[volume] for volume in own], places, voxel_mm, search.multiband
                )
                runs[number] = replace(run, times=times, is_timed=is_clear)
        found = replace(found, runs=tuple(runs))
        if fits_lag:
            found = replace(found, eddy_lag=fit_eddy_lag(found, equations, scan.gradients, voxel_mm))
    estimator.acquisition = found
    settled = estimator.run("slices", search.most_rounds)
    return Refined(estimator.acquisition, estimator.observations, settled)


def replace_outliers(
    series: ModelledSeries,
    acquisition: AcquisitionModel,
    observations: Observations | None,
    thresholds: Thresholds,
    max_bad_share: float,
) -> RepairedSeries:
    """Judge the acquired voxels until the verdicts settle. Outliers are replaced in the series itself."""
    scan, is_cold = series.scan, observations is None
    estimator = Estimator(series, acquisition, observations, thresholds=thresholds)
    del observations
    faults = find_baseline_faults(
        estimator.signal(STIFF if is_cold else FREE), estimator.observations, acquisition
    )
    scaled = np.where(faults.rejected, 1, faults.gains)
    estimator.acquisition = replace(acquisition, slice_gains=acquisition.slice_gains * scaled)
    estimator.detector.rejected_b0 = faults.rejected
    if is_cold:
        estimator.run("warm-up")
    estimator.run("outliers")
    model, detector, outliers = estimator.signal(FREE), estimator.detector, np.zeros(scan.data.shape, bool)
    detector.learn(model, estimator.observations)
    del estimator.observations

    def judge(volume: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat indices of the voxels to replace, and their values."""
        comparison = model.compare(volume, estimator.acquisition)
        outliers[volume] = detector.outliers(volume, comparison, estimator.acquisition)
        if detector.findings.volume_shares[volume] > max_bad_share:
            detector.findings.drop_volume(volume)
            outliers[volume] = True
        places = np.flatnonzero(outliers[volume] & (comparison.numbers >= 0))
        scale = np.sqrt(comparison.acquired.precision.take(places))
        return places, np.maximum(comparison.predicted.take(places), 0) * scale

    replacements = thread_map(judge, range(len(scan)), series.n_threads)
    for volume, gains, (places, values) in zip(changeable(scan.data), scaled, replacements, strict=True):
        volume.flat[places] = values
        if (gains != 1).any():  # this stage writes no transforms, so the series must carry them
            volume /= gains[:, None, None]
    faults.note(detector.findings, outliers)
    return RepairedSeries(scan.data, outliers, detector.findings)
