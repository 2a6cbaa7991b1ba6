"""The field from images of different phase encoding, after topup (Andersson et al. 2003).

Image i, corrected for a field f, is ``C(x) = gain(x) * I(A x + k f(x) e) * (1 + k df/de)``, with its
displacement ``k`` along its own axis ``e`` and its pose ``A``. Gauss-Newton steps in the field, the poses and
the gains make each corrected image agree with the first, from coarse to fine. Residuals are weighed by their
local size, as pile-up and flow defeat the model in places. A step costs about 10,000 operations a voxel.

Along one axis, a constant field and a translation of the second image are the same thing. As in topup, the
head is taken not to have moved that way; unless it clearly moved in other ways, when the scanner is trusted
to have centred its frequency instead.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.acquisition.geometry import LEAST_STRETCH
from restore_nipype.core.robust import MODEL_ERROR
from restore_nipype.core.spatial import splines
from restore_nipype.core.susceptibility.images import (
    EncodedImage,
    FieldEstimate,
    HeadFrame,
    index_grid,
    unwarped,
    within,
)
from restore_nipype.core.susceptibility.spline_field import SplineField, Term


class _Level(NamedTuple):
    """Sizes are in voxels of a head of the usual size."""

    knots: float
    blur: float
    step: int
    rounds: int
    moves: bool = True  # whether poses and gains are fitted


_LEVELS = (
    _Level(8, 3.0, 3, 6),
    _Level(6, 1.8, 2, 5),
    _Level(4, 1.0, 2, 5),
    _Level(3, 0.6, 1, 2),
    _Level(2, 0.4, 1, 2, moves=False),
    _Level(1.5, 0.0, 1, 2, moves=False),
)
_USUAL_RADIUS = 18.0  # voxels, as `HeadFrame` measures it; finer images get coarser levels
_CURVATURE = 0.7  # the displacement's usual Laplacian, per voxel
_UNCENTRED = 10.0  # Hz by which a scanner's frequency may miss the brain's median
_N_EXTRA = 10  # for each image but the first: six pose steps, a gain and its gradient


class _State(NamedTuple):
    coefficients: np.ndarray  # of the first image's displacement in voxels
    poses: list[np.ndarray]
    gains: np.ndarray  # (images, 4): log gain and its gradient


def field_from_encodings(images: list[EncodedImage], b0: np.ndarray, aspect: np.ndarray) -> FieldEstimate:
    """The first image must lie where the head does in ``b0``, whose voxels have the (3,) ``aspect``."""
    shape, frame = b0.shape, HeadFrame(b0, aspect)
    images = [replace(image, data=image.data / _level(image.data)) for image in images]
    scale, unit = max(frame.radius / _USUAL_RADIUS, 1), float(np.linalg.norm(images[0].displacement))
    axis = int(np.abs(images[0].displacement).argmax())
    is_free = np.ones((len(images) - 1, _N_EXTRA), bool)
    is_free[0, axis] = False
    displacement, gains = np.zeros(shape, np.float32), np.zeros((len(images), 4))
    poses = [images[0].from_head, *(_centred(image, images[0]) for image in images[1:])]
    for level in _LEVELS:
        step = min(round(level.step * scale), max(min(shape) // 4, 1))
        spline = SplineField(shape, aspect, level.knots * scale, step)
        blurred = [image.blurred(level.blur * scale / aspect) for image in images]
        problem = _Problem(blurred, spline, frame, unit, is_free if level.moves else None)
        state = problem.fit(
            _State(spline.coefficients(displacement), poses, gains), level.rounds, _CURVATURE / scale
        )
        displacement, poses, gains = spline.whole(state.coefficients), state.poses, state.gains
        if level is _LEVELS[1]:
            moved = frame.size(np.linalg.inv(images[1].from_head) @ poses[1])
            share = moved**2 / (moved**2 + (2 * _UNCENTRED * unit) ** 2)
            constant = share * np.median(displacement[b0 > _level(b0)]) / unit
            displacement -= constant * unit
            for number, image in enumerate(images[1:], 1):
                poses[number] = poses[number] @ _translation(
                    constant * (image.displacement - images[0].displacement)
                )
    placed = [replace(image, from_head=pose) for image, pose in zip(images[:2], poses, strict=False)]
    hertz = displacement / np.float32(unit)
    before, after = (np.array([unwarped(image, each) for image in placed]) for each in (0 * hertz, hertz))
    head = (after.mean(0) > 0.4) & (np.minimum(before, after) != 0).all(0)
    first, second = (
        float(np.corrcoef(pair[:, head])[0, 1]) if head.sum() > 1 else 0.0 for pair in (before, after)
    )
    return FieldEstimate(hertz, before, after, (first, second), head)


def _level(image: np.ndarray) -> np.float32:
    return np.float32(max(np.median(image[image >= image.mean()]), 1e-30))


def _translation(by: np.ndarray) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, 3] = by
    return matrix


def _centred(image: EncodedImage, first: EncodedImage) -> np.ndarray:
    """Start with the centres of mass together, across the encoding axes; if both saw the same part."""
    corners = np.array([[0, 0, 0, 1], [*(np.array(first.data.shape) - 1), 1]]).T
    if (
        image.data.shape != first.data.shape
        or np.abs((image.from_head - first.from_head) @ corners).max() > 2
    ):
        return image.from_head
    centres = [
        np.linalg.inv(each.from_head) @ np.r_[ndimage.center_of_mass(each.data * (each.data > 0.4)), 1]
        for each in (image, first)
    ]
    return image.from_head @ _translation(
        (centres[0] - centres[1])[:3] * (np.arange(3) != np.abs(first.displacement).argmax())
    )


class _Problem:
    """One level. ``is_free`` says which further unknowns are fitted, if any."""

    def __init__(
        self,
        images: list[EncodedImage],
        spline: SplineField,
        frame: HeadFrame,
        unit: float,
        is_free: np.ndarray | None,
    ) -> None:
        self._images = images
        self._spline = spline
        self._frame = frame
        self._unit = unit
        self._is_free = is_free
        self._grid, self._shape = index_grid(spline.places), [len(each) for each in spline.places]
        self._arms = np.vstack([self._grid[3:], frame.arms(self._grid)])
        self._sources = [
            [
                splines.spline_coefficients(each)
                for each in (image.data, np.gradient(image.data, axis=image.phase_axis))
            ]
            for image in images
        ]

    def fit(self, state: _State, rounds: int, curvature: float) -> _State:
        seen = self._corrected(state)
        for _ in range(rounds):
            roots = [self._root_weights(seen[0], other) for other in seen[1:]]

            def cost(state: _State, seen: list[dict], roots: list[np.ndarray] = roots) -> float:
                pairs = zip(roots, seen[1:], strict=True)
                misfit = sum(
                    ((root * (other["image"] - seen[0]["image"])) ** 2).sum(dtype=float)
                    for root, other in pairs
                )
                return misfit + self._spline.roughness(state.coefficients, curvature)

            terms = [self._term(seen, number, root) for number, root in enumerate(roots, 1)]
            change, extra = self._spline.solve(terms, state.coefficients, curvature)
            before = cost(state, seen)
            for length in (1.0, 0.5, 0.2):
                tried = self._moved(state, length * change, length * extra)
                if cost(tried, now := self._corrected(tried)) < before:
                    state, seen = tried, now
                    break
            else:
                break
        return state

    def _corrected(self, state: _State) -> list[dict]:
        """Return for each image its corrected values, what changes them, and where it is in view."""
        value, found = self._spline.sampled(state.coefficients).ravel(), []
        slopes = np.array([self._spline.sampled(state.coefficients, axis).ravel() for axis in range(3)])
        for image, sources, pose, gain in zip(
            self._images, self._sources, state.poses, state.gains, strict=True
        ):
            places, share = pose.astype(np.float32) @ self._grid, np.float32(image.voxels_per_hz / self._unit)
            places[image.phase_axis] += share * value
            direction = (replace(image, from_head=pose).displacement / self._unit).astype(np.float32)
            stretch = np.maximum(1 + direction @ slopes, LEAST_STRETCH)
            values, rises = (
                splines.sample(source, places) * np.exp(gain.astype(np.float32) @ self._arms)
                for source in sources
            )
            axis = int(np.abs(direction).argmax())
            found.append(
                {
                    "image": values * stretch,
                    "value": share * rises * stretch,
                    "axis": axis,
                    "slope": direction[axis] * values,
                    "view": within(places, image.data.shape),
                }
            )
        return found

    def _root_weights(self, first: dict, other: dict) -> np.ndarray:
        squares = ndimage.uniform_filter(
            ((other["image"] - first["image"]) ** 2).reshape(self._shape), 3
        ).ravel()
        head = first["image"] + other["image"] > 1
        usual = max(float(np.median(squares[head])) if head.any() else 0.0, MODEL_ERROR**2)
        return np.sqrt(2 * first["view"] * other["view"] / (usual + np.maximum(squares, usual)))

    def _term(self, seen: list[dict], number: int, root: np.ndarray) -> Term:
        first, other = seen[0], seen[number]
        slopes = {first["axis"]: -first["slope"]}
        slopes[other["axis"]] = slopes.get(other["axis"], 0) + other["slope"]
        columns = None
        if self._is_free is not None:
            mean = (first["image"] + other["image"]) / 2
            own = np.vstack(
                [self._frame.columns(mean, self._spline.places, self._arms[1:]), mean * self._arms]
            )
            images, unknowns = np.nonzero(self._is_free)
            columns = np.zeros((len(images), len(root)), np.float32)
            for row in np.flatnonzero(images == number - 1):
                np.multiply(own[unknowns[row]], root, out=columns[row])

        def on_grid(values: np.ndarray) -> np.ndarray:
            return (values * root).reshape(self._shape)

        residual, value = (on_grid(other[name] - first[name]) for name in ("image", "value"))
        return Term(residual, value, {axis: on_grid(slope) for axis, slope in slopes.items()}, columns)

    def _moved(self, state: _State, change: np.ndarray, extra: np.ndarray) -> _State:
        steps = np.zeros((len(self._images), _N_EXTRA))
        if self._is_free is not None:
            steps[1:][self._is_free] = extra
        poses = [pose @ self._frame.matrix(step[:6]) for pose, step in zip(state.poses, steps, strict=True)]
        return _State(state.coefficients + change, poses, state.gains + steps[:, 6:])
