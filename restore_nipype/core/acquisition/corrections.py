"""By how much each term of the acquisition model, beside the poses, changed each volume."""

from typing import NamedTuple

import numpy as np

from restore_nipype.core.acquisition.model import AcquisitionModel
from restore_nipype.core.acquisition.modulation import log_modulation
from restore_nipype.core.acquisition.stacks import SliceStacks


class Corrections(NamedTuple):
    """(volumes,) arrays. All but the first two are root mean squares over the brain."""

    run_index: np.ndarray
    gain: np.ndarray
    receive_change: np.ndarray  # share of the signal
    spin_history_change: np.ndarray
    eddy_displacement: np.ndarray  # mm
    eddy_lag: np.ndarray  # mm


def corrections(scan: SliceStacks, mask: np.ndarray, acquisition: AcquisitionModel) -> Corrections:
    weights = scan.lattice.pool(mask.astype(np.float32))
    nodes = np.flatnonzero(weights.any(0))[::3]
    points, weights = scan.lattice.points[:, :, nodes], weights[:, nodes] + 1e-9
    sizes = np.empty((4, len(scan)))
    for volume in range(len(scan)):
        eddy = ((acquisition.eddy[volume] @ points) * points).sum(1)
        lag = np.broadcast_to(acquisition.eddy_lag[volume, :, None], eddy.shape)
        terms = np.array([*log_modulation(acquisition, volume, points, scan.spacing[0]), eddy, lag])
        terms[1] += np.log(acquisition.slice_gains[volume, :, None])
        sizes[:, volume] = np.sqrt((terms**2 * weights).sum((1, 2)) / weights.sum())
    return Corrections(acquisition.run_numbers, acquisition.gains, *np.round(sizes, 6))
