"""The skeleton of a template's white matter, and the weights by which a scan is averaged around it.

No limit on FA alone finds a preterm baby's white matter, as the cortex is the more anisotropic. But fibres
run along a tract's borders, while the cortex' diffusion runs across its own, at any age.
"""

import math
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, sparse, special

from restore_nipype.core.models.tensor.metrics import TensorMaps, decompose
from restore_nipype.core.population.fluid_spaces import fluid_md, is_dry
from restore_nipype.core.population.regions import Means, ScanMaps
from restore_nipype.core.spatial.frames import bvec_to_world
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.neighbours import STEPS
from restore_nipype.core.spatial.tensors import from_matrix, has_tensor

_WIDTH = 1 / 45  # of the cube root of the brain's volume: 2.5 mm in an adult, and 1.3 mm at 30 weeks
_RIM = 2  # widths; the mask's edge has bright artefacts, and no white matter
# The least FA by the brain's median MD, which tells its age: the customary 0.2 in an adult, 0.14 at term.
_LEAST_FA = (0.8e-3, 1.6e-3), (0.2, 0.07)
_COHERENT = 0.8  # of that limit, which must remain when neighbouring tensors are averaged
_SLOPE = 2  # times the weight that it has in the curvature of the logarithm
_LEAST_PIECE = 0.003  # of the skeleton
_PEAK = np.array([0.05, 0.95])  # the quantiles between which PSMD is taken


class OnSkeleton(NamedTuple):
    """A scan's maps by their keys: at the skeleton's ``voxels`` in C order, and over the ``whole``."""

    voxels: dict[str, Means]
    whole: dict[str, Means]
    fitted_share: float
    psmd: float


def white_matter(tensor: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the mask of a template's (i, j, k, 6) tensors that are neither fluid, cortex nor isotropic."""
    maps, brain, sizes = TensorMaps(tensor), has_tensor(tensor), grid.voxel_sizes
    mm, fluid = _width(brain, grid), fluid_md(maps.md[brain])
    is_deep = ndimage.distance_transform_edt(ndimage.binary_fill_holes(brain), sizes) > _RIM * mm
    tissue = is_deep & is_dry(maps.md, brain)
    along = maps.v1[tissue] @ (bvec_to_world(grid.affine).T @ grid.affine[:3, :3] / sizes)
    images = maps.fa, np.where(brain, maps.md / fluid, 1)
    slopes = np.array([np.gradient(image, *sizes) for image in images], np.float32)
    # The structure tensor: which way the borders around a voxel face.
    borders = {
        (a, b): ndimage.gaussian_filter((slopes[:, a] * slopes[:, b]).sum(0), mm / sizes)[tissue]
        for a, b in combinations_with_replacement(range(3), 2)
    }
    across = sum((1 + (a != b)) * along[:, a] * along[:, b] * each for (a, b), each in borders.items())
    tissue[tissue] = across <= sum(borders[a, a] for a in range(3)) / 2
    # In a template of few scans noise is anisotropic too, but its directions cancel among neighbours.
    coherent = TensorMaps(ndimage.gaussian_filter(tensor * tissue[..., None], mm / sizes, axes=(0, 1, 2))).fa
    return tissue & (
        np.minimum(maps.fa, coherent / _COHERENT) > np.interp(np.median(maps.md[brain]), *_LEAST_FA)
    )


def skeleton_of(tensor: np.ndarray, grid: Grid, white: np.ndarray) -> np.ndarray:
    """Return the ridges of the white matter's FA, a voxel thick. Where FA is even, they lie in its middle."""
    sizes, mm = grid.voxel_sizes, _width(has_tensor(tensor), grid)
    height = ndimage.gaussian_filter(TensorMaps(tensor).fa * white, mm / sizes)
    slopes = np.gradient(height, *sizes)
    bends = np.transpose([[bend[white] for bend in np.gradient(slope, *sizes)] for slope in slopes])
    # Across a sheet is where it bends most. On a tube's flank that is around it, so the slope counts too.
    uphill = np.stack(slopes, 3)[white] / np.sqrt(height[white, None])
    steps = decompose(from_matrix(bends - _SLOPE * uphill[:, None] * uphill[..., None]))[1][:, 2] / sizes
    steps /= np.abs(steps).max(1, keepdims=True)
    sides = [
        ndimage.map_coordinates(height, (np.argwhere(white) + each).T, order=1) for each in (steps, -steps)
    ]
    ridge = np.zeros_like(white)
    ridge[white] = height[white] > np.maximum(*sides)
    pieces = ndimage.label(ridge, np.ones((3, 3, 3)))[0]
    return np.asarray(ridge & (np.bincount(pieces.ravel()) >= _LEAST_PIECE * ridge.sum())[pieces])


def on_skeleton(scan: ScanMaps, skeleton: np.ndarray, white: np.ndarray, places: np.ndarray) -> OnSkeleton:
    """Average a scan's own voxels over the white matter around each voxel of the skeleton.

    TBSS takes the highest FA there, which noise raises. ``places`` has the (n, 3) indices in the scan of the
    template's ``white`` voxels. Where half of the weight is on fluid or on no tensor, there is no value.
    """
    numbers = np.full(np.add(white.shape, 2), -1)
    numbers[1:-1, 1:-1, 1:-1][white] = np.arange(len(places))
    offsets = np.array(list(product((-1, 0, 1), repeat=3)))
    around = numbers[tuple((np.argwhere(skeleton)[:, None] + 1 + offsets).transpose(2, 0, 1))]
    kernel = (around >= 0) * 0.5 ** (offsets**2).sum(1)
    kernel = _matrix(kernel / kernel.sum(1, keepdims=True), around, len(places))
    tissue = scan.has_values & is_dry(scan.plain.md, scan.fitted)
    unshifted = kernel @ _interpolation(places, tissue.shape)
    voxels_of_scan = np.arange(tissue.size).reshape(tissue.shape)

    def weights(step: np.ndarray) -> sparse.csr_array:
        """Return a row for each voxel of the skeleton, and their mean as the last."""
        columns = np.roll(voxels_of_scan, step, (0, 1, 2)).ravel()[unshifted.indices]
        own = unshifted.data * tissue.ravel()[columns]
        rows = sparse.csr_array((own, columns, unshifted.indptr), unshifted.shape)
        shares = rows.sum(1)
        rows.data *= np.repeat((shares > 0.5) / np.maximum(shares, 0.5), np.diff(rows.indptr))
        return sparse.vstack([rows, sparse.csr_array(rows.sum(0)[None])], "csr")

    found = scan.means(weights(np.zeros(3, int)), map(weights, STEPS))
    voxels, whole = (
        {key: Means(*(each[part] for each in means)) for key, means in found.items()}
        for part in (slice(-1), slice(-1, None))
    )
    md, has_value = voxels["md"], np.isfinite(voxels["md"].mean)
    if not has_value.any():
        return OnSkeleton(voxels, whole, 0.0, np.nan)
    # What all voxels share moves the histogram, and does not widen it.
    variances = md.se**2 - md.se_shared**2 - (whole["md"].se ** 2 - whole["md"].se_shared ** 2)
    noise = np.sqrt(np.maximum(np.nan_to_num(variances[has_value]), 0))
    return OnSkeleton(voxels, whole, float(has_value.mean()), peak_width(md.mean[has_value], noise))


def peak_width(values: np.ndarray, noise: np.ndarray) -> float:
    """Return the 95th less the 5th percentile that values with these standard deviations have without them.

    Adding as much noise again shows what it added to the squared width.
    """
    low, high = np.quantile(values, _PEAK)
    noise = np.maximum(noise, 1e-9 * np.abs(values).max())
    ends = (values - 9 * noise).min(), (values + 9 * noise).max()
    lower, higher = (
        optimize.brentq(lambda x, share: special.ndtr((x - values) / noise).mean() - share, *ends, (share,))
        for share in _PEAK
    )
    return float(np.sqrt(max(2 * (high - low) ** 2 - (higher - lower) ** 2, 0)))


def _interpolation(places: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    """Return the (n, voxels) weights of linear interpolation at (n, 3) indices; 0 beyond the image."""
    corners = np.floor(places).astype(int)[:, None] + np.array(list(product((0, 1), repeat=3)))
    columns = np.ravel_multi_index(tuple(corners.transpose(2, 0, 1)), shape, mode="clip")
    counts = ((corners >= 0) & (corners < shape)).all(2)
    return _matrix((1 - np.abs(places[:, None] - corners)).prod(2) * counts, columns, math.prod(shape))


def _matrix(weights: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    kept = weights > 0
    return sparse.csr_array((weights[kept], (np.nonzero(kept)[0], columns[kept])), (len(weights), width))


def _width(brain: np.ndarray, grid: Grid) -> float:
    """Return the standard deviation in mm at which tracts are seen."""
    return float(_WIDTH * np.cbrt(brain.sum() * grid.voxel_sizes.prod()))
