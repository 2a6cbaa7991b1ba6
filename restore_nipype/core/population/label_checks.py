"""Whether an atlas' labels can be trusted. Each check returns a cause with its cure, or nothing.

docs/validation-space.md has what sound atlases and spoilt ones reach.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from restore_nipype.core.population.region_names import is_ventricle, side_of
from restore_nipype.core.registration.channels import Channels
from restore_nipype.core.registration.pyramid import head_of, level_size
from restore_nipype.core.registration.similarity import relative
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.linear import values_at

_ACROSS = 60  # voxels across the head, at which its edges are found
_FACES, _FACES_IN_SEARCH = 6000, 1500
_SHIFTS = np.linspace(-5, 5, 9)  # such voxels
_MIRRORS = {
    "": (1, 1, 1),
    "left to right": (-1, 1, 1),
    "front to back": (1, -1, 1),
    "top to bottom": (1, 1, -1),
}
# Of the fit: the least of an atlas with ventricles, what chance may give, and what only labels that were
# drawn on those edges do.
_LEAST, _CHANCE, _DRAWN = 0.15, 0.18, 0.3
_MUCH_BORDER = 80  # squares of the head's RMS radius; a brain's outline has about 35
_SHARE_OF_BEST = 0.65
_MOST_BETWEEN, _MOST_LAYERS = 0.65, 0.15
_MOST_VOLUME = 2.5  # times; about what a brain grows by from 30 weeks to term, or in its first year
_WIDER = 1.8  # times
_AROUND = 0.8  # of what the brain leaves of its bounding box
_ASIDE = 0.1  # of the brain's RMS radius; nearer to the midline, a region has no side
_SAMPLES = 10_000


class Fit(NamedTuple):
    """How well labels' borders follow an image's edges, from 0 to 1: as they lie, and where they fit best."""

    own: float
    best: float
    chance: float  # what the best place may give to labels of so little border that follow no edge
    inner: tuple[float, float]  # own and best, of the borders between regions alone
    moved_mm: float  # RMS
    size: float
    mirrored: str


class _Borders(NamedTuple):
    points: np.ndarray
    normals: np.ndarray  # from the lower label to the higher
    pairs: np.ndarray  # the same number for the same two labels
    is_inner: np.ndarray


def _borders(labels: Image) -> tuple[_Borders, float]:
    """Return a sample of the faces between voxels of different labels, and the area of all in mm²."""
    found, data = [], labels.data
    for axis, step in enumerate(np.eye(3, dtype=int)):
        at = np.argwhere(np.diff(data, axis=axis))
        found.append(np.c_[at, at + step])
    faces = np.random.default_rng(0).permutation(np.concatenate(found))[:_FACES]
    ends = np.stack([faces[:, :3], faces[:, 3:]])
    values, points = data[tuple(ends.T)].T, ends @ labels.grid.affine[:3, :3].T + labels.grid.affine[:3, 3]
    normals = (points[1] - points[0]) * np.where(values[1] > values[0], 1, -1)[:, None]
    pairs = np.unique(np.sort(values, 0), axis=1, return_inverse=True)[1].ravel()
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    area = [len(each) for each in found] @ (labels.grid.voxel_sizes.prod() / labels.grid.voxel_sizes)
    return _Borders(points.mean(0), normals, pairs, values.all(0)), float(area)


def _edges(image: Image, mm: float) -> Image:
    """Return the (i, j, k, 3) gradient, with a length near 1 wherever it is stronger than usual."""
    small = Channels(np.minimum(relative(image.data), 4)[..., None], image.grid, 1).blurred(mm)
    to_mm = np.linalg.inv(small.grid.affine[:3, :3]).astype(np.float32)
    slopes = np.tensordot(np.gradient(small.data[..., 0]), to_mm, (0, 0))
    sizes = np.sqrt(np.einsum("...k,...k->...", slopes, slopes))
    usual = sizes[small.data[..., 0] > 0.1].mean()
    return Image((slopes / np.hypot(sizes, usual + 1e-12)[..., None]).astype(np.float32), small.grid)


def _score(edges: Image, borders: _Borders, linear: np.ndarray, shift: np.ndarray, count: int) -> float:
    """Return the RMS over borders of the mean gradient across each, less what chance gives."""
    points, normals, pairs, _ = (each[:count] for each in borders)
    across = (values_at(edges, points @ linear.T + shift) * (normals @ linear.T)).sum(1)
    sums, squares, counts = (np.bincount(pairs, each) for each in (across, across**2, None))
    power = ((sums**2 - squares) / np.maximum(counts - 1, 1)).sum() / max(len(pairs), 1)
    return float(np.sqrt(max(power, 0)) / abs(np.linalg.det(linear)) ** (1 / 3))


def fit_of(labels: Image, image: Image) -> Fit:
    """Search among shifts, turns, sizes and mirror images."""
    coarsest = max(labels.grid.voxel_sizes.max(), image.grid.voxel_sizes.max())
    mm, (centre, radius) = max(level_size(image, _ACROSS), coarsest), head_of(image)
    edges, (borders, area) = _edges(image, mm), _borders(labels)
    borders = borders._replace(points=borders.points - centre)

    def placed(change: np.ndarray, signs: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Its three shifts, three turns and any growth each move a border by about as many voxels."""
        linear = np.cross(np.eye(3), change[3:6]) + change[6:].sum() * np.eye(3)
        return (np.eye(3) + linear * mm / radius) * signs, centre + change[:3] * mm

    def cost(change: np.ndarray, signs: Sequence[int], count: int = _FACES_IN_SEARCH) -> float:
        return -_score(edges, borders, *placed(change, signs), count)

    own = -cost(np.zeros(6), _MIRRORS[""], _FACES)
    chance = _CHANCE * np.sqrt(max(_MUCH_BORDER * radius**2 / area, 1))
    found = Fit(own, own, float(chance), (0, 0), 0.0, 1.0, "")
    inner = _Borders(*(each[borders.is_inner] for each in borders))
    own_inner = _score(edges, inner, np.eye(3), centre, _FACES)
    for way, signs in _MIRRORS.items():
        shifts = product(*(_SHIFTS if sign < 0 or not way else [0] for sign in signs))
        start = min((np.r_[each, 0, 0, 0] for each in shifts), key=lambda each: cost(each, signs))
        for begin in [start] if way else [start, np.zeros(7), np.r_[start, 0]]:
            options = {"xtol": 0.1, "ftol": 0.01, "maxfev": 250}
            change = optimize.minimize(cost, begin, (signs,), "Powell", options=options).x
            best, (linear, shift) = -cost(change, signs, _FACES), placed(change, signs)
            # Labels that are meant to reach beyond the brain gain a little by shrinking.
            if best > 1.1 * found.best and (len(change) == 6 or best > _DRAWN):
                moved = np.linalg.norm(borders.points @ (linear - np.eye(3)).T + shift - centre, axis=1)
                size = abs(np.linalg.det(linear)) ** (1 / 3)
                inside = (
                    own_inner,
                    _score(edges, inner, linear, shift, _FACES) * (3 * len(inner.pairs) > len(borders.pairs)),
                )
                found = Fit(own, best, found.chance, inside, np.sqrt(np.mean(moved**2)), float(size), way)
    return found


def lies_in_brain(labels: Image, image: Image) -> bool:
    points = labels.grid.points(labels.data > 0)
    indices = image.grid.indices(points[:: len(points) // _SAMPLES + 1])
    indices = indices.round().astype(int)
    values = image.data[tuple(indices[((indices >= 0) & (indices < image.grid.shape)).all(1)].T)]
    return bool(2 * np.count_nonzero(values) >= len(indices))


def misplaced(labels: Image, image: Image, names: Mapping[int, str]) -> str:
    """The grids may differ. Tracts and areas need follow no edge, but a ventricle must."""
    cure = "Give the very image that they were drawn on, and see that the two overlay in a viewer."
    if not lies_in_brain(labels, image):
        return f"most of its labels lie outside the brain. {cure} The background is 0."
    if labels.data.min() == labels.data.max():
        return "its one label fills the image. Give labels with 0 for the background."
    fit = fit_of(labels, image)
    if fit.best < fit.chance:
        has_fluid = fit.best < _LEAST and fit.chance < _DRAWN and any(map(is_ventricle, names.values()))
        return (
            f"its labels fit the image's edges nowhere, as if they were another brain's. {cure}" * has_fluid
        )
    # An outline may fit either way round, and hide that nothing within it does.
    is_wrong_inside = fit.inner[1] > _DRAWN and fit.inner[0] < _SHARE_OF_BEST * fit.inner[1]
    if fit.own >= _SHARE_OF_BEST * fit.best and not is_wrong_inside:
        return ""
    how = f"mirrored {fit.mirrored}" if fit.mirrored else f"shifted by {fit.moved_mm:.1f} mm"
    how += f", at {fit.size:.0%} of their size" * (abs(fit.size - 1) > 0.02)
    return f"its labels do not follow the image's edges, and fit them far better if {how}. {cure}"


def in_between(labels: np.ndarray) -> tuple[float, float]:
    """Look at the layers, one voxel thick, between two labels that have several numbers between them.

    Returns:
        The share of the layers that have one of those numbers, and how many layers there are to a border.
    """
    ranks = np.searchsorted(np.unique(labels), labels).astype(np.int16)
    layers = between = faces = 0
    for axis in range(3):
        steps = np.moveaxis(np.diff(ranks, axis=axis), axis, 0)
        is_thin = (steps[1:] != 0) & (steps[:-1] != 0)
        into, out = steps[:-1][is_thin], steps[1:][is_thin]
        has_room = np.abs(into + out) > 2
        layers += int(has_room.sum())
        between += int((has_room & ((into > 0) == (out > 0))).sum())
        faces += int(np.count_nonzero(steps))
    return between / max(layers, 1), layers / max(faces, 1)


def interpolated(labels: Image) -> str:
    between, layers = in_between(labels.data)
    return (
        "its labels were interpolated: their borders are lined with the numbers in between, which mean other "
        "regions. Give the original labels, on any grid, or resample them by nearest neighbour."
    ) * (between > _MOST_BETWEEN and layers > _MOST_LAYERS)


def on_wrong_side(labels: Image, names: Mapping[int, str]) -> list[str]:
    """Return the regions that lie opposite to the side that they are named for, with x toward the right.

    One is judged against its twin, or else against the middle. A head may be turned, so only what lies
    mostly sideways counts.
    """
    where = labels.data > 0
    points, (indices, rows) = labels.grid.points(where), np.unique(labels.data[where], return_inverse=True)
    centres = np.stack([np.bincount(rows, each) for each in points.T], 1) / np.bincount(rows)[:, None]
    twins: dict[str, dict[int, tuple[str, np.ndarray]]] = defaultdict(dict)
    for index, centre in zip(indices.tolist(), centres, strict=True):
        side, rest = side_of(name := names.get(index, ""))
        if side:
            twins[rest][side] = name, centre
    if len({side for each in twins.values() for side in each}) < 2:
        return []  # labels of one hemisphere do not show where the middle is
    least, wrong = _ASIDE * np.sqrt(points.var(0).sum()), []
    for each in twins.values():
        middle = np.mean([centre for _, centre in each.values()], 0) if len(each) == 2 else points.mean(0)
        for side, (name, centre) in each.items():
            if -side * (centre - middle)[0] > max(least, 0.6 * np.linalg.norm(centre - middle)):
                wrong.append(name)
    return wrong


def sides_exchanged(labels: Image, names: Mapping[int, str]) -> str:
    if not (wrong := on_wrong_side(labels, names)):
        return ""
    named = sum(bool(side_of(name)[0]) for name in names.values())
    cure = (
        "The labels are mirrored: reverse their voxels from left to right, and the image's if it is too."
        if 2 * len(wrong) > named
        else "Correct their names in the table."
    )
    return (
        f"{len(wrong)} of the {named} regions that are named left or right lie on the other side, such as "
        f"{wrong[0]!r}. {cure}"
    )


def ventricles_outgrown(atlas: np.ndarray, in_template: np.ndarray, names: Mapping[int, str]) -> str:
    """A scan's ventricles are widened to the template's, but an atlas' are not."""
    ventricles = [index for index, name in names.items() if is_ventricle(name)]
    own, found = (np.isin(each, ventricles).sum() / np.count_nonzero(each) for each in (atlas, in_template))
    return (
        f"The template's ventricles are {found / max(own, 1e-9):.1f} times as large as the atlas', so the "
        "labels around them may be misplaced in every scan. Add scans with ventricles of the usual size, or "
        "give --space the template of a study that has some."
    ) * bool(found > _WIDER * own)


def overflows(labels: np.ndarray, brain: np.ndarray) -> str:
    """Both are on the template's grid. A slab's labels go on above and below it, but not on every side."""
    box = ndimage.find_objects(brain.astype(np.uint8))[0]
    beyond = labels[box][~brain[box]]
    return (
        "the template's brain was matched to only a part of the atlas', whose labels lie all around it. Give "
        "an atlas of about the scans' age, and try it without its skull."
    ) * bool(np.count_nonzero(beyond) > _AROUND * len(beyond))


def of_another_age(atlas_ml: float, scans_ml: Sequence[float]) -> str:
    """A study may span ages, so the atlas need suit only one of its scans."""
    nearest = min(scans_ml, key=lambda ml: abs(np.log(ml / atlas_ml)), default=atlas_ml)
    return (
        f"the atlas' brain has {atlas_ml:.0f} ml, and the nearest of the scans' has {nearest:.0f}, so it is "
        "of another age, with other shapes and contrasts. Give an atlas of about the scans' age. If it is "
        "one, correct the voxel size in its headers."
    ) * bool(abs(np.log(nearest / atlas_ml)) > np.log(_MOST_VOLUME))
