"""The one estimator of the acquisition model, which it fits in turn with the signal, as eddy and SHARD do.

Write y for an acquired volume, and P for the model that takes the head to its voxels (`acquisition.model`).
A round updates these blocks, each with the others held. The module that solves each is in brackets.

1. Signal (`prediction.shell_model`). In each voxel and shell, the harmonics c minimise
   sum of w (o - B c)² + c' R c over the observations o. The ridge R keeps the round's share of anisotropy.
   m is a volume's prediction from the others, and p the precision of its residuals.
2. Poses (`poses`). Each volume's path minimises sum of Cauchy(p (y - g P m)²), with a free gain g for each
   slice, plus the prior on its speed and acceleration (`trajectory`).
3. Eddy currents (`eddy_currents`). The same data term, with a Gaussian prior about a linear function of the
   gradient.
4. Shells (`registration.gauss_newton`). Each shell's offset maximises the local mutual information of its
   mean with that of the shell below. No volume's own residual can show it.
5. Field (`field_refinement`). With both polarities, it minimises sum of p (o - m)² plus bending energy.
   Its change with the pose (`field_by_pose`) minimises the same, with a Gaussian prior.
6. Outliers (`outliers.detection`). Voxels too far below P m, and slices that fit it badly, get no weight.
7. Observations (`SignalModel.observe`). o = s m + I(y - s P m) for the interpolation I; outliers are imputed.
8. Intensity (`intensity`). The receive field, spin history and gains minimise the squares of log(y / P m),
   with Gaussian priors.

When the poses have settled, `continuity` removes what the images cannot determine. `resampling` then runs
blocks 1 and 7 once more, with s = 1, and that is the corrected series.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from restore_nipype.core.acquisition.geometry import STILL
from restore_nipype.core.acquisition.interpolation import interpolate
from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.motion import intensity, poses
from restore_nipype.core.motion.continuity import remove_gradient_locked_motion
from restore_nipype.core.motion.field_by_pose import fit_field_by_pose, step_size
from restore_nipype.core.motion.field_refinement import field_change, refine_field
from restore_nipype.core.motion.intensity import IntensityTerms
from restore_nipype.core.outliers.detection import OutlierDetector, Thresholds
from restore_nipype.core.parallel import thread_map, together
from restore_nipype.core.prediction.observations import ModelledSeries, Observation, Observations
from restore_nipype.core.prediction.signal_model import SignalModel
from restore_nipype.core.registration.gauss_newton import Target
from restore_nipype.core.robust import VAGUE
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.rigid import mean_pose
from restore_nipype.core.spatial.transform import Affine

Part = Literal["warm-up", "volumes", "slices", "outliers"]


class Round(NamedTuple):
    """What is free in a round. Outliers are judged in every one."""

    poses: Literal["held", "by volume", "by slice"]  # eddy currents and shells' offsets go with them
    anisotropy: float  # the share that predictions keep; misalignment and dropouts bend a stiff model less
    whole_series: bool = False  # the field, the receive field and spin history


STIFF, FREE = 0.01, 0.95
# Each part's last round is repeated until it settles.
SCHEDULE: dict[Part, tuple[Round, ...]] = {
    "volumes": (Round("by volume", STIFF), Round("by volume", FREE, True)),
    "warm-up": (Round("held", STIFF), Round("held", FREE / 2)),  # without an earlier stage's observations
    "slices": (Round("by slice", FREE, True),),
    "outliers": (Round("held", FREE),),
}
MOST_ROUNDS = 10
_SETTLED = 0.1  # voxels of mean change in a round; the next would bring a fifth of it, and no better maps
_SETTLED_SHARE = 0.01  # of the observations, that may still be lost or regained
_MOVING_WEIGHT = 0.3  # of a volume that moves within; the still ones should set the model's shape


class Estimator:
    """The acquisition model and the observations as they stand, and the rounds that improve them.

    Args:
        series: What is fitted.
        acquisition: Where to start, along the working axes.
        observations: An earlier stage's, made with that model; by default the series is interpolated.
        terms: Which intensity terms are fitted.
        n_eddy_terms: One of `eddy_currents.TERMS_OF_MODEL`.
        thresholds: For outliers. By default only whole slices are judged, which is all that poses need.
    """

    def __init__(
        self,
        series: ModelledSeries,
        acquisition: AcquisitionModel,
        observations: Observations | None = None,
        *,
        terms: IntensityTerms = intensity.NONE,
        n_eddy_terms: int = 0,
        thresholds: Thresholds | None = None,
    ) -> None:
        self.series, self.acquisition = series, acquisition
        self.detector = OutlierDetector(series, thresholds)
        self._terms, self._n_eddy_terms, self._is_rough = terms, n_eddy_terms, thresholds is None
        self._offset_errors = np.zeros(len(series.shells) - 1)
        self._pose_errors = np.zeros((len(series.scan), 6))
        self._model: SignalModel | None = None

        def interpolated(volume: int) -> Observation:
            return Observation.of(interpolate(series.acquired(volume, acquisition), series.region, "cubic"))

        if observations is None:
            self._accept(
                Observations.collect(series, acquisition, interpolated), np.ones(len(series.scan), bool)
            )
        else:
            self.observations = observations

    def signal(self, anisotropy: float) -> SignalModel:
        """Return the fit to the present observations."""
        if self._model is None or self._model.anisotropy != anisotropy:
            self._model = None  # each is as large as the brain's series
            self._model = SignalModel(self.series, self.observations, anisotropy, is_rough=self._is_rough)
        return self._model

    def run(self, part: Part, most_rounds: int = MOST_ROUNDS) -> bool:
        """Run a part of the schedule, and tell whether it settled."""
        *first, last = SCHEDULE[part]
        for each in first:
            self._round(each)
        settled = any(self._round(last) for _ in range(1 if part == "warm-up" else most_rounds))
        if last.poses != "held":
            findings = self.detector.findings
            self.acquisition = remove_gradient_locked_motion(
                self.series,
                self.acquisition,
                self._offset_errors,
                self._pose_errors,
                findings.brain_voxels * ~findings.dropped,
                with_eddy=self._n_eddy_terms > 0,
            )
            self.acquisition = self.acquisition.moved(self._to_reference(self.acquisition))
        return settled

    def _round(self, free: Round) -> bool:
        """Update each block that is free, and tell whether that changed next to nothing."""
        model, before, region = self.signal(free.anisotropy), self.acquisition, self.series.region
        self.detector.learn(model, self.observations)
        if free.poses == "held":
            lost = np.mean(self.observations.weights == 0)
            self._observe(model, free)
            return bool(abs(np.mean(self.observations.weights == 0) - lost) < _SETTLED_SHARE)
        offsets, *placements = together(
            lambda: self._shell_offsets(model),
            *poses.registrations(model, before, by_slice=free.poses == "by slice"),
            n_threads=self.series.n_threads,
        )
        self._pose_errors = np.array([placed.errors for placed in placements])
        moved = poses.advance(self.series, before, placements, self._n_eddy_terms)
        if free.whole_series:
            moved = refine_field(model, self.observations, moved)
            moved = fit_field_by_pose(model, self.observations, moved)
        offsets = self._to_reference(moved) @ offsets
        thread_map(lambda n: model.move_shell(n, offsets[n]), range(len(offsets)), self.series.n_threads)
        self.acquisition = moved.moved(offsets[self.series.shell_of])
        self._observe(model, free)
        steps = region.steps(self.acquisition.poses @ np.linalg.inv(before.poses))
        sizes = [poses.size_of(*each) for each in zip(steps, (p.samples for p in placements), strict=True)]
        # The field closes in more slowly than the poses.
        of_field = max(field_change(before, moved, region), step_size(before, moved, region))
        return max(np.mean(sizes) / region.voxel_mm, 2 * of_field) < _SETTLED

    def _to_reference(self, acquisition: AcquisitionModel) -> np.ndarray:
        """Results show the head as it lay in the first b=0 volume."""
        return np.linalg.inv(mean_pose(acquisition.poses[self.series.scan.reference]))

    def _shell_offsets(self, model: SignalModel) -> np.ndarray:
        """Return the (shells, 4, 4) poses that bring each shell onto the b=0 volumes."""
        region, offsets = self.series.region, np.tile(np.eye(4), (len(model.fits), 1, 1))
        for number in range(1, len(offsets)):
            lower, higher = model.fits[number - 1 : number + 1]
            if not (lower.edges.shown.any() and higher.edges.shown.any()):  # noise would match anywhere
                offsets[number], self._offset_errors[number - 1] = (
                    offsets[number - 1],
                    VAGUE * region.voxel_mm,
                )
                continue
            fixed, moving = (Image(region.image(fit.mean), region.grid) for fit in (lower, higher))
            masks = region.mask(region.in_brain), region.mask(lower.seen & higher.seen & region.intact)
            match = Target(fixed, "other", *masks).match(moving, Affine.between(region.grid, region.grid))
            offsets[number] = offsets[number - 1] @ match.transform.inverse.matrix
            self._offset_errors[number - 1] = match.error
        return offsets

    def _observe(self, model: SignalModel, free: Round) -> None:
        series, acquisition, ratios = self.series, self.acquisition, {}

        def observe(volume: int) -> Observation:
            comparison = model.compare(volume, acquisition)
            outliers = self.detector.outliers(volume, comparison, acquisition)
            if free.whole_series:
                ratios[volume] = intensity.signal_ratios(model, volume, comparison.without(outliers))
            values, weights = model.observe(
                volume, comparison, outliers, self.detector.findings.weights[volume]
            )
            moves = (
                free.poses != "held" and comparison.acquired.geometry.motion_within(series.scan.shape) > STILL
            )
            return Observation(values, weights * _MOVING_WEIGHT if moves else weights)

        del self.observations
        observations = Observations.collect(series, acquisition, observe)
        del model.predictions  # to make room
        if free.whole_series:
            in_order = [ratios[volume] for volume in sorted(ratios)]
            self.acquisition = intensity.fit_intensity(model, acquisition, in_order, self._terms)
        self._accept(observations, model.shown)

    def _accept(self, observations: Observations, shown: np.ndarray) -> None:
        if self._terms.gains:
            observations = intensity.with_gains(self.series, observations, self.acquisition, shown)
            self.acquisition = replace(self.acquisition, gains=observations.acquisition.gains)
        self.observations, self._model = observations, None
