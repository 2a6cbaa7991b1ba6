"""A diffusion series with all its parts. Every stage reads through here, so each is safe alone."""

import re
import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from pathlib import Path

import numpy as np
from scipy import ndimage

from restore_nipype.core.checks.b0_scale import find_rescaled
from restore_nipype.core.checks.derived_images import find_derived
from restore_nipype.core.checks.wraparound import is_wrapped, unwrap
from restore_nipype.core.errors import DataWarning, InputError, warn
from restore_nipype.core.fit.measurements import Measurements, check_sigma, check_weights
from restore_nipype.core.gradients import Gradients, check_scheme, name_volumes
from restore_nipype.core.mapped import changeable, in_turn, mapped_array
from restore_nipype.core.models.tensor.missing_values import fill_missing
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.core.spatial.zero_filling import Resizing, acquired_grid
from restore_nipype.io.files import naming, unused_stem
from restore_nipype.io.reading.gradient_tables import find_tables, read_gradients, write_gradients
from restore_nipype.io.reading.images import read_flags, read_mask, read_on_grid, volume_writer
from restore_nipype.io.reading.manifest import Manifest, read_manifest
from restore_nipype.io.reading.nifti import OpenImage, open_image, write_description
from restore_nipype.io.reading.sidecar import Sidecar, find_sidecar, read_sidecar, write_sidecar

_FEWEST_VOLUMES = 7  # one b=0 and six directions
# The header of a series that a stage wrote says so. The next stage then keeps its volumes and its baseline.
_MARK = "restore-nipype: {} checked volumes"
_THRESHOLD = re.compile(r", b0_threshold=(\d+(?:\.\d+)?(?:e[+-]\d+)?)$")
PARTS = ("sidecar", "mask", "weights", "error_scale", "sigma", "outliers")

_OptionalPath = str | Path | None


@dataclass(frozen=True, eq=False)
class Series:
    """A checked series. Each of its `PARTS` is read when it is asked for, and is None if there is none.

    Attributes:
        data: Finite float32 (X, Y, Z, V), in the file's storage order.
        grid: Where its voxels lie.
        gradients: One for each volume, in the frame of a .bvec file.
        path: The file that was read.
        left_out: The volumes of that file that ``data`` lacks.
        b0_threshold: The user's limit for the baseline in s/mm², if any. It is written with the series.
        parts: The file of each part that it has.
        fixed_sigma: A number in place of a map of sigma.
        manifest: What was written of it, by whichever stage or run made it.
    """

    data: np.ndarray
    grid: Grid
    gradients: Gradients
    path: Path
    left_out: tuple[int, ...] = ()
    b0_threshold: float | None = None
    parts: Mapping[str, Path] = field(default_factory=dict)
    fixed_sigma: float | None = None
    manifest: Manifest = field(default_factory=Manifest)

    @property
    def source_volumes(self) -> np.ndarray:
        """Return the number that each volume has in the file."""
        return np.delete(np.arange(len(self.gradients) + len(self.left_out)), list(self.left_out))

    def to_acquired(self, axes: Iterable[int] = range(3)) -> Resizing:
        """Return the way to the matrix that was acquired; it is false unless these axes were zero-filled."""
        return Resizing(self.grid, acquired_grid(self.data, self.gradients, self.grid, axes))

    def sidecar(self) -> Sidecar:
        return read_sidecar(self.parts.get("sidecar"), self.grid)

    def mask(self) -> np.ndarray | None:
        return read_mask(path, self.grid) if (path := self.parts.get("mask")) else None

    def weights(self) -> np.ndarray | None:
        """Return (X, Y, Z, V) weights: sigma² over each value's variance."""
        if not (path := self.parts.get("weights")):
            return None
        weights = self._of_kept_volumes(read_on_grid(path, self.grid, OpenImage.mapped))
        with naming(path):
            check_weights(weights, self.data.shape)
        return weights

    def sigma(self, needed: np.ndarray | None = None) -> np.ndarray | None:
        """Return sigma, (X, Y, Z) or (X, Y, Z, V), from the map or the number, for these voxels or all."""
        if not (path := self.parts.get("sigma")):
            number = self.fixed_sigma
            return None if number is None else check_sigma(np.float32(number), self.data.shape)
        sigma = self._of_kept_volumes(read_on_grid(path, self.grid))
        is_whole = (sigma if needed is None else sigma[needed]).all()
        if path == self.manifest.parts.get("sigma") and sigma.any() and not is_whole:
            # It ends at the mask of the fit that it was stored with.
            nearest = ndimage.distance_transform_edt(sigma <= 0, return_distances=False, return_indices=True)
            sigma = np.asfortranarray(sigma[tuple(nearest)])
        with naming(path):
            if self.fixed_sigma is not None:
                raise InputError("sigma is given both by this map and as a number. Give one of them.")
            return check_sigma(sigma, self.data.shape)

    def error_scale(self) -> np.ndarray | None:
        """Return (X, Y, Z) or (X, Y, Z, 3) factors for a fit's variances."""
        if not (path := self.parts.get("error_scale")):
            return None
        scale = read_on_grid(path, self.grid)
        if scale.shape[3:] not in ((), (3,)) or not (scale.min() > 0 and scale.max() < np.inf):
            raise InputError(
                f"{path}: this is not one or three maps of positive factors. Give the error_scale_file of "
                "the stage that wrote the series."
            )
        return scale

    def outliers(self) -> np.ndarray | None:
        """Return (X, Y, Z, V) booleans."""
        if not (path := self.parts.get("outliers")):
            return None
        outliers = self._of_kept_volumes(read_flags(path, self.grid))
        if outliers.shape != self.data.shape:
            raise InputError(
                f"{path}: it has {outliers.shape[3]} volumes, but the series has {len(self.gradients)}. "
                "Give the outliers of this series."
            )
        return outliers

    def weights_without(self, outliers: np.ndarray | None) -> np.ndarray:
        """Return its weights, or ones, with 0 for the outliers."""
        weights = np.broadcast_to(np.float32(1), self.data.shape) if (own := self.weights()) is None else own
        outliers = np.zeros(len(self.gradients), bool) if outliers is None else outliers
        return _spilled(map(np.where, outliers.T, repeat(0), weights.T), self.data.shape)

    def measurements(self, *, unrejected: bool = False) -> Measurements:
        """Return its values in the mask, or everywhere. ``unrejected`` gives the outliers a weight of 0."""
        mask, weights = self.mask(), self.weights_without(self.outliers()) if unrejected else self.weights()
        mask = np.ones(self.grid.shape, bool, order="F") if mask is None else mask
        return Measurements(self.data, self.gradients, np.arange(len(self.gradients)), mask, weights)

    def _of_kept_volumes(self, image: np.ndarray) -> np.ndarray:
        if self.left_out and image.shape[3:] == (len(self.gradients) + len(self.left_out),):
            return np.delete(image, self.left_out, axis=3)
        return image


def check_inputs(
    dwi: str | Path,
    bval: _OptionalPath = None,
    bvec: _OptionalPath = None,
    mask: _OptionalPath = None,
    b0_threshold: float | None = None,
) -> tuple[Grid, Gradients]:
    """Refuse what can be refused without reading the series' voxels. Return its grid and its table."""
    dwi = Path(dwi).absolute()
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # ValidateDWI will give them
        grid, n_volumes, _, b0_threshold = _read_header(dwi, b0_threshold)
        gradients, _ = read_gradients(*find_tables(dwi, bval, bvec), n_volumes, grid.affine, b0_threshold)
        if mask:
            read_mask(mask, grid)
    return grid, gradients


def read_series(
    dwi: str | Path,
    bval: _OptionalPath = None,
    bvec: _OptionalPath = None,
    *,
    b0_threshold: float | None = None,
    drop_derived: bool = True,
    exclude: Sequence[int] = (),
    parts: Mapping[str, Path] | None = None,
    fixed_sigma: float | None = None,
    values: _OptionalPath = None,
) -> Series:
    """Read a series, less its derived images and empty volumes. Tables are found beside it by default.

    ``b0_threshold`` (s/mm²) is by default that of the stage that wrote the series, or else automatic.
    ``exclude`` names further volumes to leave out, by their number in the file. ``parts`` are by
    default those that its manifest names. ``values`` is an image whose voxels take the place of its own.
    """
    dwi = Path(dwi).absolute()
    grid, n_volumes, is_checked, b0_threshold = _read_header(dwi, b0_threshold)
    if beyond := [volume for volume in exclude if volume >= n_volumes]:
        raise InputError(
            f"{dwi}: volume {beyond[0]} is to be excluded, but its volumes are 0 to {n_volumes - 1}. Correct "
            "exclude_volumes."
        )
    gradients, usable = read_gradients(*find_tables(dwi, bval, bvec), n_volumes, grid.affine, b0_threshold)
    with warnings.catch_warnings(action="ignore", category=DataWarning), open_image(dwi) as image:
        data = (
            read_on_grid(values, grid) if values else image.mapped() if is_checked else image.read(np.float32)
        )
    if data.shape != image.shape:
        raise InputError(f"{values}: it has other volumes than {dwi}. Give the one that goes with it.")
    is_finite, lowest, highest = map(np.array, zip(*map(_inspect, in_turn(data.T)), strict=True))
    if not is_checked and is_wrapped(data, lowest, highest):
        _mend_wrapped(data, image.step, highest.max(), dwi)
    manifest = read_manifest(dwi, Path(bvec).absolute() if bvec else None)
    named = {"sidecar": find_sidecar(dwi), **(manifest.parts if parts is None else parts)}
    parts = {name: path for name, path in named.items() if path}
    left_out = tuple(np.flatnonzero(~usable).tolist())
    data = _keep_volumes(data, usable)
    series = Series(data, grid, gradients, dwi, left_out, b0_threshold, parts, fixed_sigma, manifest)
    series = _without_empty(series, highest[usable] > 0)
    if not is_checked:
        series = _without_derived(series, drop_derived)
        series = _without_rescaled(series) if drop_derived else series
    if (unwanted := np.isin(series.source_volumes, exclude)).any():
        series = _keep(series, ~unwanted, f"excluded {name_volumes(series.source_volumes[unwanted])}")
    if not is_finite[series.source_volumes].all():
        _repair(series.data, series.gradients, dwi)
    return series


def write_series(
    folder: str | Path, series: Series, volumes: Iterable[np.ndarray] | None = None, name: str = "dwi"
) -> tuple[Path, Path, Path]:
    """Write dwi.nii, dwi.bval, dwi.bvec and dwi.json, under a numbered name if the folder has such files.

    The (X, Y, Z) ``volumes``, if any, take the place of the series' own.
    """
    stem = Path(folder) / unused_stem(Path(folder), name)
    dwi, bval, bvec = (stem.with_suffix(extension) for extension in (".nii", ".bval", ".bvec"))
    write_gradients(bval, bvec, series.gradients)
    with volume_writer(dwi, series.grid, len(series.gradients), np.float32) as write:
        for volume in in_turn(np.moveaxis(series.data, -1, 0)) if volumes is None else volumes:
            write(volume)
    threshold = "" if series.b0_threshold is None else f", b0_threshold={abs(float(series.b0_threshold))}"
    write_description(dwi, _MARK.format(len(series.gradients)) + threshold)
    write_sidecar(stem.with_suffix(".json"), series.sidecar().of_volumes(series.source_volumes))
    return dwi, bval, bvec


def _spilled(volumes: Iterable[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Return (Z, Y, X) volumes as a `mapped_array`, of a nameless file in the running stage's folder."""
    with tempfile.TemporaryFile(dir=".") as file:
        file.writelines(np.ascontiguousarray(volume, np.float32).data for volume in in_turn(volumes))
        file.flush()
        return mapped_array(file, 0, shape)


def _read_header(dwi: Path, b0_threshold: float | None) -> tuple[Grid, int, bool, float | None]:
    """Return a series' grid, its number of volumes, whether a stage checked it, and its baseline's limit."""
    with open_image(dwi) as image:
        if len(image.shape) == 3:
            raise InputError(
                "this is a 3-D image, not a series. Give the 4-D file that holds all the volumes."
            )
        if image.shape[3] < _FEWEST_VOLUMES:
            raise InputError(
                f"it has {image.shape[3]} volumes, but a tensor needs a b=0 volume and six independent "
                "directions. Give the whole series."
            )
        is_checked = image.description.startswith(_MARK.format(image.shape[3]))
        if is_checked and b0_threshold is None and (stored := _THRESHOLD.search(image.description)):
            b0_threshold = float(stored[1])
        return image.grid, image.shape[3], is_checked, b0_threshold


def _inspect(volume: np.ndarray) -> tuple[bool, float, float]:
    """Return whether a volume is finite throughout, and its lowest and highest finite values."""
    lowest, highest = volume.min(), volume.max()
    if np.isfinite(lowest) and np.isfinite(highest):
        return True, float(lowest), float(highest)
    finite = volume[np.isfinite(volume)]
    return False, float(finite.min(initial=0)), float(finite.max(initial=0))


def _mend_wrapped(data: np.ndarray, step: float, highest: float, dwi: Path) -> None:
    cause = f"{dwi}: its brightest voxels are negative, as when unsigned integers are stored as signed."
    if bits := unwrap(data, step, highest):
        warn(
            f"{cause} They were read as unsigned, of {bits} bits. Convert the scan again to be sure.", "input"
        )
    else:
        warn(
            f"{cause} The values have been changed since, so this cannot be undone, and the maps are wrong "
            "in those voxels. Convert the scan again, as unsigned.",
            "input",
        )


def _without_empty(series: Series, has_signal: np.ndarray) -> Series:
    if has_signal.all():
        return series
    if not has_signal.any():
        raise InputError(f"{series.path}: no voxel is above zero. Convert or copy the scan again.")
    empty = name_volumes(series.source_volumes[~has_signal])
    series = _keep(series, has_signal, f"empty {empty}")
    warn(
        f"{series.path}: Left out {empty}: no voxel is above zero, so nothing was measured. Outputs "
        f"hold the other {len(series.gradients)} volumes, in the same order and numbered without a gap. If "
        "the scan was not cut short, convert it again.",
        "input",
    )
    return series


def _without_derived(series: Series, drop: bool) -> Series:
    derived, numbers = find_derived(series.data, series.gradients), series.source_volumes
    for volume, name in derived.items():
        finding = (
            f"{name_volumes([numbers[volume]])}: it is {name}, computed from the other volumes, though the "
            f"table lists it as a measurement at b={series.gradients.bvals[volume]:g}."
        )
        if drop:
            warn(f"{series.path}: Left out {finding}", "input")
        else:
            warn(
                f"{series.path}: Kept {finding} It spoils the maps. Remove it, or set drop_derived.", "input"
            )
    if not (derived and drop):
        return series
    kept = ~np.isin(np.arange(len(numbers)), list(derived))
    return _keep(series, kept, f"derived {name_volumes(numbers[~kept])}")


def _without_rescaled(series: Series) -> Series:
    rescaled, numbers = (
        find_rescaled(series.data, series.gradients, series.grid.voxel_sizes),
        series.source_volumes,
    )
    if (
        not rescaled or series.sidecar().runs
    ):  # each run has a gain of its own, and may be a lone reversed b=0
        return series
    for volume, factor in rescaled.items():
        warn(
            f"{series.path}: Left out {name_volumes([numbers[volume]])}: this b=0 image is on {factor:.2g} "
            "times the scale of the other volumes, as when a slope is lost. Convert it again to keep it.",
            "input",
        )
    kept = ~np.isin(np.arange(len(numbers)), list(rescaled))
    return _keep(series, kept, "b=0 volumes on another scale")


def _keep(series: Series, kept: np.ndarray, lost: str) -> Series:
    """Return the series with only some volumes; refuse it if they are too few. ``lost`` names the others."""
    gradients = replace(series.gradients[kept], b0_threshold=series.b0_threshold)
    with naming(f"{series.path}, without its {lost}"):
        check_scheme(gradients)
    left_out = tuple(sorted([*series.left_out, *series.source_volumes[~kept].tolist()]))
    return replace(series, data=_keep_volumes(series.data, kept), gradients=gradients, left_out=left_out)


def _keep_volumes(data: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Close the gaps in place, as a copy would double the memory needed."""
    for target, source in enumerate(np.flatnonzero(kept)):
        if target != source:
            changeable(data)[..., target] = data[..., source]
    return data[..., : kept.sum()]


def _repair(data: np.ndarray, gradients: Gradients, dwi: Path) -> None:
    filled, emptied = fill_missing(changeable(data), gradients)
    if not data.any():
        raise InputError(f"{dwi}: no voxel has enough finite values for a tensor. Convert the scan again.")
    warn(
        f"{dwi}: it holds NaN or infinite values. Voxels filled in from their other values: {filled}. Voxels "
        f"with too few others, set to zero: {emptied}. If they lie in the brain, find the step that wrote "
        "them.",
        "input",
    )
