"""Runs that are to be joined: whether they can be, and their volumes and tables along the first's axes."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import nibabel as nib
import numpy as np

from restore_nipype.core.errors import InputError
from restore_nipype.core.spatial import frames
from restore_nipype.core.spatial.axes import index_to_mm
from restore_nipype.core.spatial.grid import Grid
from restore_nipype.io.reading.gradient_tables import read_tables
from restore_nipype.io.reading.images import read_image
from restore_nipype.io.reading.nifti import open_image
from restore_nipype.io.reading.scan_files import RunFiles
from restore_nipype.io.reading.sidecar import JoinedRun, Sidecar, merge_sidecars, parse_sidecar

_SAME_SIZE = 0.002  # share by which voxel sizes may differ
_SAME_ECHO = 0.0011  # s; a millisecond changes the signal by about a hundredth, much the same everywhere
_MOST_TILT = np.radians(30)
_SAME_PLACE = 1e-3  # mm, and radians


@dataclass(frozen=True, eq=False)
class RunHeader:
    """All of a run but its voxels, in its own storage order."""

    files: RunFiles
    grid: Grid
    n_volumes: int
    content: dict[str, Any]
    sidecar: Sidecar

    @classmethod
    def read(cls, files: RunFiles) -> "RunHeader":
        with open_image(files.dwi) as image:
            grid, n_volumes = image.grid, (*image.shape, 1)[3]
        content = merge_sidecars(files.sidecars)
        return cls(
            files, grid, n_volumes, content, parse_sidecar((files.dwi, *files.sidecars)[-1], content, grid)
        )

    def change_to(self, first: "RunHeader") -> np.ndarray:
        """Return the signed permutation that takes this run's axes to the nearest of another's."""
        order = self._order(first)
        return (np.eye(3)[order[:, 0].astype(int)] * order[:, 1:]).T

    def grid_pose(self, first: "RunHeader") -> np.ndarray:
        change = np.eye(4)
        change[:3, :3] = self.change_to(first)
        own, other = (
            each.grid.affine @ np.linalg.inv(index_to_mm(each.grid.shape, each.grid.voxel_sizes))
            for each in (self, first)
        )
        pose = np.linalg.inv(other) @ own @ change.T
        pose[:3, :3] = frames.nearest_orthogonal(pose[:3, :3])
        return np.eye(4) if np.abs(pose - np.eye(4)).max() < _SAME_PLACE else pose

    def volumes(self, first: "RunHeader") -> Iterator[np.ndarray]:
        data = nib.orientations.apply_orientation(read_image(self.files.dwi)[0], self._order(first))
        yield from np.moveaxis(data.reshape(*data.shape[:3], -1, order="F"), -1, 0)

    def tables(self, first: "RunHeader") -> tuple[np.ndarray, np.ndarray]:
        bvals, bvecs = read_tables(self.files.bval, self.files.bvec, self.n_volumes, self.grid.affine)
        change = (
            frames.bvec_to_voxel(first.grid.affine)
            @ self.change_to(first)
            @ frames.bvec_to_voxel(self.grid.affine)
        )
        return bvals, bvecs[:, np.abs(change).argmax(1)] * change.sum(1) + 0.0

    def joined(self, first: "RunHeader") -> JoinedRun:
        change, own = self.change_to(first), self.sidecar
        axes, signs = np.abs(change).argmax(0).tolist(), change.sum(0).astype(int).tolist()
        if own.phase_axis is not None:
            own = replace(own, phase_axis=axes[own.phase_axis], polarity=own.polarity * signs[own.phase_axis])
        if own.slice_axis is not None:
            times = None if own.slice_times is None else own.slice_times[:: signs[own.slice_axis]]
            own = replace(own, slice_axis=axes[own.slice_axis], slice_times=times)
        return JoinedRun(self.files.dwi.name, self.n_volumes, own, self.grid_pose(first))

    def obstacle(self, first: "RunHeader") -> str:
        """Say why this run cannot be joined to another; or nothing."""
        axes = np.abs(self.change_to(first)).argmax(1)
        sizes, shape = self.grid.voxel_sizes[axes], tuple(np.take(self.grid.shape, axes).tolist())
        echoes, other = (self.sidecar.echo_time, first.sidecar.echo_time), first.files.dwi.name
        if not self._shares_plane(first):  # this comes first, as it also exchanges sizes and counts
            return f"its slices lie in another plane than those of {other}"
        if not np.allclose(sizes, first.grid.voxel_sizes, rtol=_SAME_SIZE):
            return f"its voxel size is {_by(sizes)} mm, and that of {other} is {_by(first.grid.voxel_sizes)}"
        if all(echoes) and abs(echoes[0] - echoes[1]) > _SAME_ECHO:
            return f"its echo time (EchoTime) is {echoes[0]:g} s, and that of {other} is {echoes[1]:g}"
        if shape != first.grid.shape:
            return f"it has {_by(shape)} voxels, and {other} has {_by(first.grid.shape)}"
        if self.sidecar.runs or first.sidecar.runs:
            return f"it or {other} is a joined series already"
        return ""

    def _shares_plane(self, first: "RunHeader") -> bool:
        """Tell whether an axis may run across the slices of both. A turn within their plane leaves it so."""
        sidecars = self.joined(first).sidecar, first.sidecar
        named = {each.slice_axis for each in sidecars if each.slice_axis is not None}
        # Converters store slices along k, which a turn of over 45° takes nearer to another axis.
        own_k = int(self._order(first)[2, 0])
        possible = named or ({0, 1, 2} if own_k == 2 else {own_k, 2})
        cosines = np.diag(self.grid_pose(first))[list(possible - {each.phase_axis for each in sidecars})]
        return len(named) < 2 and bool((cosines >= np.cos(_MOST_TILT)).any())

    def _order(self, first: "RunHeader") -> np.ndarray:
        return nib.orientations.io_orientation(np.linalg.inv(first.grid.affine) @ self.grid.affine)


def _by(sizes: Any) -> str:
    return " x ".join(f"{size:.4g}" for size in sizes)


def joinable_runs(files: Sequence[RunFiles]) -> list[RunHeader]:
    """Return the runs' headers, or refuse them by cause."""
    runs = [RunHeader.read(each) for each in files]
    for number, run in enumerate(runs[1:], 1):
        if any(run.files.dwi.samefile(each.dwi) for each in files[:number]):
            raise InputError(f"{run.files.dwi}: it is given twice. Give each run once.")
        if cause := run.obstacle(runs[0]):
            raise InputError(
                f"{run.files.dwi}: it cannot be joined, as {cause}. Process the runs one by one."
            )
    return runs


def joined_volumes(runs: Sequence[RunHeader]) -> Iterator[np.ndarray]:
    """Yield the runs' (X, Y, Z) volumes along the first's axes. Refuse a run that is a copy of another."""
    seen: dict[bytes, RunHeader] = {}
    for run in runs:
        digest = hashlib.sha256()
        for volume in run.volumes(runs[0]):
            digest.update(volume.tobytes("F"))
            yield volume
        if (twin := seen.setdefault(digest.digest(), run)) is not run:
            raise InputError(
                f"{run.files.dwi}: it holds the same images as {twin.files.dwi.name}, so one run is given "
                "twice. Give each run once."
            )


def shims_differ(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Tell whether two sidecars record different shims, and so different fields."""
    shims = [content.get("ShimSetting") for content in (first, second)]
    return all(shims) and shims[0] != shims[1]
