"""The series in the head's frame, as one motion stage hands it to the next which continues from it."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.receive_field import POWERS, ReceiveField
from restore_nipype.core.errors import InputError
from restore_nipype.core.mapped import in_turn
from restore_nipype.core.prediction.observations import ModelledSeries, Observations
from restore_nipype.io.files import open_input, open_output

_FORMAT_VERSION = 2


def _key(series: ModelledSeries, acquisition: AcquisitionModel) -> str:
    """Tell apart the series, masks and transforms that observations may have been made for."""
    parts = (
        *(each[::3, ::5, ::5].copy() for each in in_turn(series.scan.data)),
        series.region.voxels,
        acquisition.poses.round(6) + 0.0,
    )
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


def write_observations(
    path: Path, series: ModelledSeries, acquisition: AcquisitionModel, observations: Observations
) -> None:
    """The last round refits what scaled the signal, so the file says what its values were divided by."""
    scaled = observations.acquisition
    with open_output(path) as stream:
        key = _key(series, acquisition)
        np.savez(
            stream,
            format_version=_FORMAT_VERSION,
            key=key,
            values=observations.values,
            trust=observations.weights,
            receive=np.r_[scaled.receive.frame.ravel(), scaled.receive.coefficients]
            if scaled.receive
            else [],
            recovery_rate=scaled.recovery_rate or 0.0,
            slice_gains=scaled.slice_gains,
        )


def read_observations(
    path: str | Path, series: ModelledSeries, acquisition: AcquisitionModel
) -> Observations | None:
    """Return None for those of another series, mask or transforms, or of a later release."""
    with open_input(path) as stream:
        try:
            with np.load(stream) as stored:
                version = stored["format_version"]
                if version > _FORMAT_VERSION or str(stored["key"]) != _key(series, acquisition):
                    return None
                values = stored["values"].astype(np.float32, copy=False)
                weights = stored["trust"].astype(np.uint8, copy=False)
                scaled = acquisition if version == 1 else _scaled_as(stored, acquisition)
        except (BadZipFile, KeyError, TypeError, ValueError, EOFError):
            values = weights = np.empty(0)
        if not values.shape == weights.shape == (len(series.scan), len(series.region)):
            raise InputError(
                "this is not a motion stage's observations_file, or it is damaged. Give that, or none."
            )
    return Observations(values, weights, series.scan.seen_bvecs(acquisition), scaled)


def _scaled_as(stored: Mapping[str, np.ndarray], acquisition: AcquisitionModel) -> AcquisitionModel:
    frame, coefficients = np.split(stored["receive"], [12])
    return replace(
        acquisition,
        receive=ReceiveField(frame.reshape(3, 4), coefficients.reshape(len(POWERS))) if len(frame) else None,
        recovery_rate=float(stored["recovery_rate"]) or None,
        slice_gains=stored["slice_gains"].reshape(acquisition.slice_gains.shape),
    )
