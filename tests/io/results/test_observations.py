"""What one motion stage hands to the next."""

from dataclasses import replace

import numpy as np
import pytest

from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.receive_field import POWERS, ReceiveField
from restore_nipype.core.acquisition.runs import Run
from restore_nipype.core.acquisition.stacks import SliceStacks
from restore_nipype.core.motion.estimator import Estimator
from restore_nipype.core.prediction.observations import ModelledSeries
from restore_nipype.core.simulation import protocol
from restore_nipype.io.results.observations import read_observations, write_observations


@pytest.mark.parametrize("was_scaled", [False, True])
def test_observations_keep_what_they_were_divided_by_though_the_model_has_moved_on(tmp_path, was_scaled):
    rng, at_rest = np.random.default_rng(0), AcquisitionModel.at_rest((Run(8, 1),), 10)
    scan = SliceStacks.of(rng.uniform(1, 2, (10, 10, 10, 8)).astype("f4"), protocol(6), np.eye(4), 2)
    series = ModelledSeries(scan, np.ones(scan.shape, bool), 1)
    receive = ReceiveField(np.eye(3, 4) / 10, rng.normal(size=len(POWERS)))
    scaled = replace(at_rest, receive=receive, recovery_rate=2.0, slice_gains=rng.uniform(0.9, 1.1, (8, 10)))
    before, after = (scaled, at_rest) if was_scaled else (at_rest, scaled)
    write_observations(tmp_path / "seen.npz", series, after, Estimator(series, before).observations)
    found = read_observations(tmp_path / "seen.npz", series, after).acquisition
    assert found.recovery_rate == before.recovery_rate
    assert (found.slice_gains == before.slice_gains).all()
    assert (found.receive.coefficients == receive.coefficients).all() if was_scaled else found.receive is None
