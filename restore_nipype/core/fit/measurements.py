"""Checking the arrays that the Python API is given, and handing their voxels out in blocks."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from restore_nipype.core.cpus import available_threads
from restore_nipype.core.errors import InputError, warn
from restore_nipype.core.fit.options import check_b0_threshold
from restore_nipype.core.fit.voxel import MAX_VOLUMES
from restore_nipype.core.gradients import Gradients, check_scheme, name_volumes, usable_gradients
from restore_nipype.core.mapped import in_turn
from restore_nipype.core.masking.binary import binarise
from restore_nipype.core.robust import median

Block = tuple[np.ndarray, ...]  # the coordinates of some voxels

_VALUES_AT_ONCE = 2**16
_TISSUE_LEVEL = 0.1  # of the 98th percentile of b=0; air lies below it


@dataclass(frozen=True, eq=False)
class Measurements:
    """A series of any type and layout, never copied whole.

    Attributes:
        data: (..., n), with at least one axis of space.
        gradients: Those of ``volumes``.
        volumes: The places along the last axis that are used.
        mask: (...), true for the voxels that are used.
        weights: Like ``data``: sigma² over each value's variance, and 0 for an imputed value.
    """

    data: np.ndarray
    gradients: Gradients
    volumes: np.ndarray
    mask: np.ndarray
    weights: np.ndarray | None = None

    def of_volumes(self, chosen: np.ndarray) -> "Measurements":
        if np.array_equal(self.volumes[chosen], self.volumes):
            return self  # with what it has worked out
        return Measurements(self.data, self.gradients[chosen], self.volumes[chosen], self.mask, self.weights)

    @property
    def _is_fortran(self) -> bool:
        return abs(self.data.strides[0]) < abs(self.data.strides[-1])

    def zeros(self, dtype: DTypeLike, *further: int) -> np.ndarray:
        return np.zeros(self.mask.shape + further, dtype, order="F" if self._is_fortran else "C")

    def blocks(self, where: np.ndarray) -> list[Block]:
        """Split voxels, in the order in which they lie in memory, regardless of the number of threads."""
        places = np.nonzero(where.T)[::-1] if self._is_fortran else np.nonzero(where)
        size = max(_VALUES_AT_ONCE // len(self.volumes), 1)
        return [tuple(axis[at : at + size] for axis in places) for at in range(0, len(places[0]), size)]

    def take(self, array: np.ndarray | None, block: Block) -> np.ndarray:
        """Return (voxels, volumes) doubles from a map or an array like the data; ones from None."""
        taken = np.empty((len(block[0]), len(self.volumes)))
        if array is None:
            taken[:] = 1
        elif array.ndim < self.data.ndim:
            taken[:] = array[block][:, None]
        elif array.flags.f_contiguous:  # one index is quicker than three
            places = np.ravel_multi_index(block, self.mask.shape, order="F")
            values = array.T.reshape(array.shape[-1], -1).take(places, 1)
            taken[:] = (values if len(self.volumes) == len(values) else values[self.volumes]).T
        else:
            taken[:] = array[block] if len(self.volumes) == array.shape[-1] else array[block][:, self.volumes]
        return taken

    def put(self, maps: dict[str, np.ndarray], block: Block, values: dict[str, np.ndarray]) -> None:
        """Write each of (voxels, ...) values into the map of its name, which came from ``zeros``."""
        order: Literal["F", "C"] = "F" if self._is_fortran else "C"
        places = np.ravel_multi_index(block, self.mask.shape, order=order)  # one index is quicker than three
        for name, rows in values.items():
            maps[name].reshape(-1, *rows.shape[1:], order=order)[places] = rows

    @cached_property
    def mean_b0(self) -> np.ndarray:
        """The mean of each voxel's finite b=0 values."""
        total, count = self.zeros(np.float32), self.zeros(np.float32)
        for volume in self.volumes[self.gradients.is_b0]:
            finite = np.isfinite(self.data[..., volume])
            np.add(total, self.data[..., volume], out=total, where=finite)
            count += finite
        return total / np.maximum(count, 1)

    @cached_property
    def tissue(self) -> np.ndarray:
        """The mask less air, so that a loose mask, or none, does not skew what is taken as typical."""
        present = np.logical_and(self.mean_b0 > 0, self.mask, out=self.zeros(bool))
        if not present.any():
            return present
        return present & (self.mean_b0 > _TISSUE_LEVEL * np.percentile(self._b0_of(present), 98))

    @cached_property
    def typical_b0(self) -> float:
        return float(median(self._b0_of(self.tissue))) if self.tissue.any() else 1.0

    def _b0_of(self, voxels: np.ndarray) -> np.ndarray:
        return self.mean_b0.T[voxels.T] if self._is_fortran else self.mean_b0[voxels]


def check_measurements(
    data: ArrayLike,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    mask: ArrayLike | None,
    weights: ArrayLike | None,
    b0_threshold: float | str,
) -> Measurements:
    """Check the API's arguments as the readers check files. A single voxel gains an axis."""
    series = _numbers(data, "data")
    gradients, usable = usable_gradients(bvals, bvecs, b0_threshold=check_b0_threshold(b0_threshold))
    if not series.ndim or series.shape[-1] != len(usable):
        raise InputError(
            f"There are {len(usable)} b-values, but data of shape {series.shape} has "
            f"{series.shape[-1] if series.ndim else 0} volumes. Give one b-value and b-vector for each "
            "volume, with the volumes along the last axis."
        )
    if len(usable) > MAX_VOLUMES or not series.size:
        raise InputError(
            f"data has shape {series.shape}. Give some voxels, and {MAX_VOLUMES} volumes at most."
        )
    inside = np.ones(series.shape[:-1], bool) if mask is None else _check_mask(mask, series.shape[:-1])
    shares = None if weights is None else np.atleast_2d(check_weights(weights, series.shape))
    found = Measurements(
        np.atleast_2d(series), gradients, np.flatnonzero(usable), np.atleast_1d(inside), shares
    )
    return _without_empty_volumes(found) if inside.size > 1 else found


def check_weights(weights: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return weights that are finite, not negative, and of a series' ``shape``."""
    values = _numbers(weights, "weights")
    if values.shape != shape:
        raise InputError(
            f"The weights have shape {values.shape}, the series {shape}. Give one for each value."
        )
    parts = in_turn(values.T if values.ndim > 1 and values.flags.f_contiguous else [values])
    if not all(part.min() >= 0 and part.max() < np.inf for part in parts):
        raise InputError("Some weights are negative or not finite. Give 0 for a value that is not measured.")
    return values


def check_sigma(sigma: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return a map, or one value for each of a series of ``shape``. In either, 0 or NaN means unknown."""
    values = _numbers(sigma, "sigma")
    if not values.ndim:
        if not 0 < values < np.inf:
            raise InputError(f"sigma is {values}. Give a positive number, or none to have it estimated.")
        return np.broadcast_to(values, shape[:-1] or (1,))
    if values.shape not in (shape, shape[:-1]):
        raise InputError(
            f"sigma has shape {values.shape}. Give a number, a map of shape {shape[:-1]}, or one value for "
            f"each voxel and volume, {shape}."
        )
    if np.fmin.reduce(values, axis=None) < 0:
        raise InputError("sigma is negative in places. Give the noise's standard deviation.")
    return values[None] if len(shape) == 1 else values


def is_denoised(error_scale: np.ndarray | None) -> bool:
    """Tell it from an image's factors for the variances, of which denoising leaves three maps."""
    return error_scale is not None and error_scale.ndim == 4


def check_threads(n_threads: int | None) -> int:
    if n_threads is None:
        return available_threads()
    if not isinstance(n_threads, Integral) or n_threads < 1:
        raise InputError(f"n_threads is {n_threads!r}. Give a whole number from 1 up, or None for all cores.")
    return int(n_threads)


def warn_of_missing(n_voxels: int) -> None:
    if n_voxels:
        warn(
            f"{n_voxels} voxels hold NaN or infinite values, which were left out of their fits. If they lie "
            "in the brain, find the step that wrote them.",
            "input",
        )


def _numbers(given: ArrayLike, name: str) -> np.ndarray:
    try:
        values = np.asarray(given)
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} does not hold real numbers. Give an array of them, not a file or an image.")
    return values


def _check_mask(mask: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    values = _numbers(mask, "mask")
    if values.shape not in (shape, (*shape, 1)):
        raise InputError(
            f"The mask has shape {values.shape}, the series {shape}. Give one on the series' grid."
        )
    if values.dtype != bool:
        values = binarise(values)
    if not values.any():
        raise InputError("The mask is empty. Give one that covers the brain, or none to fit every voxel.")
    return values.reshape(shape)


def _without_empty_volumes(found: Measurements) -> Measurements:
    def holds_signal(values: np.ndarray) -> np.ndarray:
        return (values > 0) & (values < np.inf)

    # One line of voxels through the middle clears most volumes without reading them.
    line = found.data[(slice(None), *(size // 2 for size in found.data.shape[1:-1]))][:1000]
    cleared = np.asarray(holds_signal(line).any(axis=0))
    filled = np.array([cleared[v] or holds_signal(found.data[..., v]).any() for v in found.volumes])
    if filled.all():
        return found
    if not filled.any():
        raise InputError("data: no voxel is above zero. Convert or copy the scan again.")
    empty = name_volumes(found.volumes[~filled])
    try:
        check_scheme(found.gradients[filled])
    except InputError as error:
        raise InputError(f"data, without its empty {empty}: {error}") from None
    warn(f"Left out {empty}: no voxel is above zero.", "input")
    return found.of_volumes(filled)
