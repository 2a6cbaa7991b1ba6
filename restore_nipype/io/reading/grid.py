"""How a NIfTI header says where an image's voxels lie."""

from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from nibabel.spatialimages import HeaderDataError

from restore_nipype.core.errors import InputError, warn
from restore_nipype.core.spatial import frames
from restore_nipype.core.spatial.grid import Grid, HeaderFields

FORMS_DISAGREE = "the header's qform and sform disagree"
FORMS_MIRRORED = "the header's qform and sform are mirror images"
_SAME_PLACE = 0.05  # voxels; a qform's single-precision quaternion is good to about a fifth of this
_FINEST_VOXEL, _LARGEST_VOXEL = 0.01, 100.0  # mm; beyond them, "microns" or "metres" are a slip
_SPACE_BITS, _METRE, _MILLIMETRE, _MICRON = 0b111, 1, 2, 3  # of NIfTI's xyzt_units
_ALIGNED, _LAST_CODE = 2, 5  # of NIfTI's transform codes


def grid_from_header(
    header: nib.Nifti1Header, shape: tuple[int, ...], path: Path, keep_qform: bool = False
) -> Grid:
    """Images written on the grid get the header's own qform if asked, or if its sform is sheared."""
    with np.errstate(invalid="ignore"):  # a damaged header holds NaNs, which are judged as such
        affine, qform, qform_code, sform_code = _choose_affine(header, shape, path)
    if qform is not None and not is_sheared(affine, shape):
        qform = qform if keep_qform and not _same_place(qform, affine, shape) else None
    # Outputs hold the affine in single precision, and every stage must see the same one.
    affine = affine.astype(np.float32).astype(float)
    units = int(header["xyzt_units"]) & 0xFF
    finest = frames.voxel_sizes(affine).min() * _millimetres_in(units)
    if _millimetres_in(units) != 1 and not _FINEST_VOXEL <= finest <= _LARGEST_VOXEL:
        _warn(path, f"the header's unit makes voxels {finest:g} mm wide, so it is taken as a slip for mm.")
        units = units & ~_SPACE_BITS | _MILLIMETRE
    affine[:3] *= _millimetres_in(units)
    time_step = float(header["pixdim"][4])
    time_step = time_step if 0 < time_step < np.inf else 1.0
    to_qform = None
    if qform is not None:
        qform[:3] *= _millimetres_in(units)
        to_qform = qform @ np.linalg.inv(affine)
    fields = HeaderFields(qform_code, sform_code, header.get_dim_info(), units, time_step, to_qform)
    return Grid(shape, affine, header=fields)


def is_sheared(affine: np.ndarray, shape: tuple[int, ...]) -> bool:
    rigid = from_matvec(frames.voxel_to_world(affine) * frames.voxel_sizes(affine), affine[:3, 3])
    return not _same_place(affine, rigid, shape)


def warn_of_shear(grid: Grid, path: Path) -> None:
    """Warn, once for a scan, if tools that read the qform place it elsewhere than we do."""
    if is_sheared(grid.affine, grid.shape):
        _warn(
            path,
            "the header's sform is sheared, which a qform cannot be. The sform is used. The outputs have "
            "both, and tools that read the qform, such as ANTs, place them by that. If the slices were not "
            "acquired so, convert the scan again.",
        )


def _millimetres_in(units: int) -> float:
    return {_METRE: 1000.0, _MICRON: 0.001}.get(units & _SPACE_BITS, 1.0)


def _choose_affine(
    header: nib.Nifti1Header, shape: tuple[int, ...], path: Path
) -> tuple[np.ndarray, np.ndarray | None, int, int]:
    """Return the affine to use, the qform if that is another, and the qform and sform codes for outputs."""
    qform_code, sform_code = (
        int(np.clip(header[key], 0, _LAST_CODE)) for key in ("qform_code", "sform_code")
    )
    qform = _usable(qform_of(header)) if qform_code else None
    sform = _usable(header.get_sform()) if sform_code else None
    if sform is not None:
        if qform is not None and not _same_place(sform, qform, shape):
            _report_disagreement(sform, qform, shape, path)
        return sform, qform, qform_code, sform_code
    if qform is not None:
        if sform_code:
            _warn(path, "the header's sform is not a usable transform, so its qform is used.")
        return qform, None, qform_code, qform_code
    fallback = _usable(header.get_base_affine())
    if qform_code or sform_code or fallback is None:
        raise InputError("the header gives no usable voxel size or orientation. Convert the scan again.")
    _warn(
        path,
        "the header has neither a qform nor an sform, so the axes are taken to run to the left, front and "
        "top, as FSL does. Left and right may be swapped: convert the scan again to be sure.",
    )
    return fallback, None, 0, _ALIGNED


def qform_of(header: nib.Nifti1Header) -> np.ndarray | None:
    header = header.copy()
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1  # the standard reads 0 as 1
    header["pixdim"][1:4] = np.abs(header["pixdim"][1:4])
    try:
        return header.get_qform()
    except (ValueError, HeaderDataError):
        return None


def _usable(affine: np.ndarray | None) -> np.ndarray | None:
    if affine is None or not (np.abs(affine) < np.finfo(np.float32).max).all():
        return None
    return affine if np.linalg.matrix_rank(affine[:3, :3], rtol=1e-6) == 3 else None


def _report_disagreement(sform: np.ndarray, qform: np.ndarray, shape: tuple[int, ...], path: Path) -> None:
    cure = "find which is right, and copy it over the other (fslorient -copysform2qform, or -copyqform2sform)"
    if np.linalg.det(sform) * np.linalg.det(qform) < 0:
        ways = ["".join(nib.aff2axcodes(each)) for each in (qform, sform)]
        raise InputError(
            f"{FORMS_MIRRORED}: its axes run to {ways[0]} by one, and to "
            f"{ways[1]} by the other. Convert or fetch it again, or {cure}. Then check its left and right."
        )
    if not is_sheared(sform, shape):  # if it is, they must differ, in our own files too
        _warn(path, f"{FORMS_DISAGREE}. The sform is used; if that is wrong, {cure}.")


def _warn(path: Path, message: str) -> None:
    warn(f"{path}: {message}", "input")


def _same_place(affine: np.ndarray, other: np.ndarray, shape: tuple[int, ...]) -> bool:
    corners = list(product(*((0, max(size - 1, 1)) for size in shape)))
    distances = np.linalg.norm(apply_affine(affine - other, corners), axis=1)
    return bool(distances.max() <= _SAME_PLACE * frames.voxel_sizes(affine).min())


def header_for(grid: Grid, shape: tuple[int, ...], dtype: np.dtype) -> nib.Nifti1Header:
    """Return the header of a little-endian, single-file image on ``grid``."""
    header = nib.Nifti1Header(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    to_units = np.diag([*[1 / _millimetres_in(grid.header.units)] * 3, 1])
    qform, qform_code = grid.affine, grid.header.qform_code
    if is_sheared(grid.affine, grid.shape):  # ITK opens such an image only by its qform
        qform_code = qform_code or grid.header.sform_code
    qform = qform if grid.header.to_qform is None else grid.header.to_qform @ qform
    header.set_sform(to_units @ grid.affine, grid.header.sform_code)
    header.set_qform(to_units @ qform, qform_code)
    header.set_dim_info(*grid.header.dim_info)
    header["xyzt_units"] = grid.header.units
    header["pixdim"][4] = grid.header.time_step
    return header


def storage_order(source: Grid, target: Grid) -> np.ndarray:
    """Return the nibabel orientation that stores ``source`` as ``target``; refuse any other grid."""
    order = nib.orientations.io_orientation(np.linalg.inv(target.affine) @ source.affine)
    if not np.isnan(order).any():
        shape = tuple(source.shape[axis] for axis in np.argsort(order[:, 0]))
        affine = source.affine @ nib.orientations.inv_ornt_aff(order, source.shape)
        if shape == tuple(target.shape) and _same_place(target.affine, affine, shape):
            return order
    raise InputError(
        f"its grid ({source.describe()}) is not that of the series ({target.describe()}) in size, position "
        "or angle. Resample it onto the series' grid."
    )
