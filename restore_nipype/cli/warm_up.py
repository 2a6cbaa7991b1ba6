"""Compiling the kernels ahead of use, by running them on made-up data. Each part can have a process."""

import sys
import tempfile
import warnings
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np


def _fit(*, optional: bool = False) -> None:
    from restore_nipype import fit_csd, fit_kurtosis, fit_tensor, homor
    from restore_nipype.core.simulation import protocol

    for gradients in [protocol(12), protocol(30, 3000)][: 1 + optional]:
        data = np.random.default_rng(0).uniform(1, 2, (4, 4, 4, len(gradients))).astype(np.float32)
        _ = fit_tensor(data, gradients.bvals, gradients.bvecs, positive_definite=optional, n_threads=1).fa
    if optional:
        homor(data, gradients.bvals, gradients.bvecs, n_threads=1)
        fit_csd(data, gradients.bvals, gradients.bvecs, [[1, -0.5]], n_threads=1)
        shells = protocol(15, (1000, 2000))
        fit_kurtosis(data, shells.bvals, shells.bvecs, n_threads=1)


def _estimator(*, optional: bool = False) -> None:
    """Run the estimator's kernels, which a first run needs later than those of image registration."""
    from restore_nipype.core.acquisition.field_by_pose import DEGREES, FieldByPose
    from restore_nipype.core.acquisition.model import AcquisitionModel
    from restore_nipype.core.acquisition.points import at_points
    from restore_nipype.core.acquisition.receive_field import POWERS, ReceiveField
    from restore_nipype.core.acquisition.runs import Run
    from restore_nipype.core.acquisition.stacks import SliceStacks
    from restore_nipype.core.motion.normal_equations import slice_equations
    from restore_nipype.core.motion.trajectory import best_path
    from restore_nipype.core.outliers.detection import OutlierDetector, Thresholds
    from restore_nipype.core.prediction.observations import ModelledSeries, Observations
    from restore_nipype.core.prediction.signal_model import SignalModel
    from restore_nipype.core.simulation import protocol

    gradients, times = protocol(12), np.arange(8)
    data = np.random.default_rng(0).uniform(1, 2, (8, 8, 8, len(gradients))).astype(np.float32)
    scan = SliceStacks.of(data, gradients, np.eye(4), 2)
    series = ModelledSeries(scan, np.ones(scan.shape, bool), 1)
    at_rest = AcquisitionModel.at_rest((Run(len(scan), 1, times=times, is_timed=True),), len(times))
    values = np.ascontiguousarray(scan.data.reshape(len(scan), -1))
    observations = Observations(values, np.full(values.shape, 255, np.uint8), gradients.bvecs, at_rest)
    model = SignalModel(series, observations, 0.5)
    comparison = model.compare(2, at_rest)
    equations = slice_equations(comparison.acquired, comparison.prediction, scan.grid, series.region, 1)
    best_path(equations, np.zeros((len(times), 6)), times, 1.0)
    detector = OutlierDetector(series, Thresholds())
    detector.learn(model, observations)
    detector.outliers(2, comparison, at_rest)
    receive = ReceiveField(np.eye(4)[:3], np.zeros(len(POWERS)))
    series.acquired(2, replace(at_rest, receive=receive, recovery_rate=1.0))
    if optional:
        at_points(comparison.acquired, np.ones((2, 3), np.float32))
        FieldByPose(np.eye(4)[:3], np.ones((1, 3, 4)), np.ones((1, len(DEGREES)))).on_grid(scan.grid, 1, 1.0)


def _motion() -> None:
    from restore_nipype import interfaces
    from restore_nipype.core.simulation import DEMO, protocol, reversed_b0, simulate
    from restore_nipype.io.simulation import write_simulation

    scenario = replace(
        DEMO,
        shape=(22, 26, 22),
        voxel_sizes=(7.5, 7.5, 7.5),
        gradients=protocol(12),
        slice_motion=(2, 3),
        t1=2.0,
    )
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        inputs = {"in_file": write_simulation(Path("scan.nii"), simulate(scenario)).dwi}
        reverse = write_simulation(Path("scan_epi.nii"), reversed_b0(scenario)).dwi
        inputs["in_fieldmap"] = (
            interfaces.EstimateFieldmap(in_fieldmaps=[reverse], **inputs).run().outputs.fieldmap_file
        )
        for stage in (interfaces.MotionEddyCorrection, interfaces.SliceRegistration):
            inputs["in_transforms"] = stage(**inputs).run().outputs.transforms_file
        for stage in (interfaces.ReplaceOutliers, interfaces.ResampleDWI):
            stage(**inputs).run()


def _common_space() -> None:
    from restore_nipype.core.registration.channels import Channels
    from restore_nipype.core.registration.deformable import Deformable
    from restore_nipype.core.spatial.flow import Flow
    from restore_nipype.core.spatial.grid import Grid
    from restore_nipype.core.spatial.transform import Affine

    grid = Grid((12, 12, 12), np.eye(4))
    image = Channels(np.random.default_rng(0).random((*grid.shape, 7), np.float32), grid, 2)
    Deformable(image, np.ones(grid.shape, bool)).deform(image, Flow.of(Affine.between(grid, grid)), range(1))


def _options() -> None:
    from restore_nipype.core.denoise.gibbs import unring
    from restore_nipype.core.denoise.principal_axes import principal_axes
    from restore_nipype.core.inference.tfce import Neighbours, enhance

    principal_axes(np.ones((1, 2, 2), np.float32))
    enhance(np.ones(8, np.int8), Neighbours.within(np.ones((2, 2, 2), bool)))
    unring(np.ones((8, 8), np.float32))
    _common_space()
    _estimator(optional=True)
    _fit(optional=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:]:
        {"estimator": _estimator, "fit": _fit, "options": _options, "motion": _motion}[part]()
