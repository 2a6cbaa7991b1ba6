"""The eddy field: its terms (Rohde et al. 2004), and how it follows the gradient from volume to volume."""

import numpy as np

from restore_nipype.core.gradients import Gradients
from restore_nipype.core.harmonics import harmonic_basis
from restore_nipype.core.robust import VAGUE
from restore_nipype.core.spatial.region import Region

N_TERMS = 8  # besides the constant, which images cannot tell from a translation of the head
TERMS_OF_MODEL = {"none": 0, "linear": 3, "quadratic": N_TERMS}

# Prior standard deviations, in voxels.
SIZES = np.geomspace(0.002, 2, 13)  # tried wherever the evidence chooses one
_APPARENT = 0.05  # of the distortion that anisotropy mimics


def eddy_forms(region: Region) -> np.ndarray:
    """Return the constant, 3 linear and 5 second-order terms as (9, 4, 4) quadratic forms of position."""
    x, y, z = np.c_[np.eye(3), -region.centre] / region.radius
    one = np.eye(4)[3]
    pairs = [(one, one), (x, one), (y, one), (z, one), (x, y), (x, z), (y, z), (x + y, (x - y) / 2)]
    forms = np.array(
        [np.outer(*pair) for pair in pairs] + [np.outer(z, z) - (np.outer(x, x) + np.outer(y, y)) / 2]
    )
    return (forms + forms.swapaxes(1, 2)) / 2


def eddy_terms(eddy: np.ndarray, region: Region) -> np.ndarray:
    """Return the (volumes, 8) terms of (volumes, 4, 4) fields."""
    return (eddy.reshape(-1, 16) @ np.linalg.pinv(eddy_forms(region).reshape(-1, 16)))[:, 1:]


def terms_in_use(eddy: np.ndarray, region: Region) -> int:
    """Return the size of the smallest model that holds these fields."""
    used = np.abs(eddy_terms(eddy, region)).max(0) > 1e-6
    return min(count for count in TERMS_OF_MODEL.values() if not used[count:].any())


def gradient_amplitudes(gradients: Gradients) -> np.ndarray:
    """Return the (volumes, 3) gradients, the strongest of length 1."""
    return gradients.bvecs * np.sqrt(gradients.bvals / gradients.bvals.max())[:, None]


def pooled_terms(
    estimates: np.ndarray,
    variances: np.ndarray,
    gradients: Gradients,
    shell_of: np.ndarray,
    by_pose: np.ndarray,
    voxel_mm: float,
) -> np.ndarray:
    """Draw each volume's (volumes, terms) estimates toward a linear function of its gradient.

    Eddy currents change sign with the gradient, and diffusion does not. What a shell's volumes share, or
    what is even in the gradient, is therefore an error of the prediction, and is taken out. How large each
    term is, and how far volumes depart from linearity, is chosen by the evidence. What follows the
    (volumes, ways) patterns ``by_pose``, given at their prior sizes in voxels, is left to the field too.
    """
    weighted = np.flatnonzero(~gradients.is_b0)
    amplitudes = gradient_amplitudes(gradients)[weighted]
    even = harmonic_basis(gradients.bvecs[weighted], 2) * np.r_[VAGUE, [_APPARENT] * 5]
    errors = np.hstack(
        [even * (shell_of[weighted] == shell)[:, None] for shell in np.unique(shell_of[weighted])]
        + [by_pose[weighted]]
    )
    pooled = np.zeros_like(estimates)
    for term in range(estimates.shape[1]):
        values, noise = estimates[weighted, term] / voxel_mm, variances[weighted, term] / voxel_mm**2
        pooled[weighted, term] = voxel_mm * _posterior(values, noise, amplitudes, errors)
    return pooled


def _posterior(
    values: np.ndarray, noise: np.ndarray, amplitudes: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Fit ``values = amplitudes @ slope + departures + errors @ nuisance + noise``; return the first two."""
    size, departure = (grid.ravel() for grid in np.meshgrid(SIZES, SIZES))
    design = np.hstack([amplitudes, errors])
    scales = np.ones((len(size), design.shape[1]))
    scales[:, :3] = size[:, None]
    weights = 1 / (noise + departure[:, None] ** 2)
    normal = design.T * weights[:, None, :] @ design + np.eye(design.shape[1]) / scales[:, None] ** 2
    solution = np.linalg.solve(normal, (weights * values @ design)[..., None])[..., 0]
    residuals = values - solution @ design.T
    volume = np.linalg.slogdet(normal)[1] + 2 * np.log(scales).sum(1) - np.log(weights).sum(1)
    cost = (weights * residuals * values).sum(1) + volume
    chances = np.exp((cost.min() - cost) / 2)
    means = solution[:, :3] @ amplitudes.T + departure[:, None] ** 2 * weights * residuals
    return chances @ means / chances.sum()
