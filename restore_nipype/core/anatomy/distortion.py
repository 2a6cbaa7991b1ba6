"""The displacement along one axis, and the rigid pose, that bring a scan onto its anatomy.

For the mean b=0 and weighted images I, it minimises over the displacement d and the pose A

    sum of w (I(A x + d(x) e) (1 + dd/de) - S(x))² + sum of (Laplacian of d / curvature)².

S is the `Synthesis` from the anatomical image, fitted anew at each step, and w is one over the local variance
of the residuals. The field's sources are the air and bone around the brain, so it is nearly harmonic within:
the prior is stiff there, and slack outside. They are few and strong, as at the sinuses and ears, so it also
gives way where d already bends. Slopes are taken from S, as those of I share its noise.

A brain that has grown by 1% would pass for a field of 0.3 mm. So A also has a scale along each of the two
axes that no field changes. The third gets what they share: growth shows on both, and a scanner's own error
of geometry mostly on one.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_nipype.core.anatomy.synthesis import Synthesis
from restore_nipype.core.registration.similarity import local_agreement
from restore_nipype.core.spatial import splines
from restore_nipype.core.susceptibility.images import HeadFrame, index_grid, within
from restore_nipype.core.susceptibility.spline_field import SplineField, Term


class Level(NamedTuple):
    """Sizes are in voxels."""

    knots: float
    blur: float
    rounds: int


# With more blur, the synthesis' own errors outweigh the edges that are left.
LEVELS = (Level(4, 0.5, 4), Level(3, 0.0, 5), Level(2.5, 0.0, 3))
_CURVATURE_INSIDE, _CURVATURE_OUTSIDE = 0.2, 1.0  # the displacement's usual Laplacian, per voxel
_HEAVY_TAIL = 2.5  # times the local Laplacian is allowed besides; with 8, the fit's own errors feed on it
_SOLVER_STEPS = 20
_LEAST_STRETCH = 0.05


class Warp(NamedTuple):
    """The place ``x`` of the synthesis is at ``pose @ x`` in the scan, moved by ``voxels`` along ``axis``.

    Before that, it is scaled about the brain's centre by the (3,) ``scales``.
    """

    voxels: np.ndarray
    pose: np.ndarray
    axis: int
    scales: np.ndarray


class DistortionFit:
    """A scan's images and their synthesis, on one (slice, row, column) grid.

    Args:
        scan: (contrasts, slice, row, column).
        brain: A mask on the scan.
        aspect: (3,) voxel sizes over the in-plane one.
    """

    def __init__(self, scan: np.ndarray, brain: np.ndarray, synthesis: Synthesis, aspect: np.ndarray) -> None:
        self._sources = [splines.spline_coefficients(image) for image in scan]
        self._brain, self._synthesis, self._aspect = brain.astype(np.float32), synthesis, aspect
        self._frame = HeadFrame(self._brain, aspect)
        self._indices = index_grid(list(map(np.arange, brain.shape)))
        self._gains, self._weights = np.ones((2, *scan.shape), np.float32)

    def at_rest(self, axis: int) -> Warp:
        """Return the warp that changes nothing."""
        return Warp(np.zeros_like(self._brain), np.eye(4), axis, np.ones(3))

    def affine(self, warp: Warp) -> np.ndarray:
        """Return a warp's scales and pose as one (4, 4) matrix."""
        scaling = np.diag([*warp.scales, 1])
        scaling[:3, 3] = (1 - warp.scales) * self._frame.centre
        return warp.pose @ scaling

    def corrected(self, warp: Warp) -> np.ndarray:
        """Return the scan's images where the synthesis has the head."""
        places = self._places(warp)
        values = np.array([splines.sample(source, places) for source in self._sources])
        return values.reshape(-1, *self._brain.shape) * _stretch(warp)

    def brain(self, warp: Warp) -> np.ndarray:
        """Return the mask likewise."""
        moved = ndimage.map_coordinates(self._brain, self._places(warp)[:3], order=1, mode="nearest")
        return moved.reshape(self._brain.shape) > 0.5

    def agreement(self, warp: Warp) -> float:
        """Return the share of local variance that the synthesis explains. Any head's outline would match."""
        brain = self.brain(warp) & self._synthesis.seen
        inner = ndimage.binary_erosion(brain, border_value=1)
        pairs = self._compared(warp, brain * np.float32(1))
        return float(np.mean([local_agreement(image, predicted, inner) for image, predicted in pairs]))

    def refined(self, warp: Warp, levels: tuple[Level, ...], *, is_rigid: bool = False) -> Warp:
        """Take Gauss-Newton steps in the pose and, unless it ``is_rigid``, the displacement and scales."""
        shape, axis = self._brain.shape, warp.axis
        across = [] if is_rigid else [each for each in range(3) if each != axis]
        arms = self._frame.arms(self._indices)
        for level in levels:
            brain, spline = self.brain(warp), SplineField(shape, self._aspect, level.knots)
            where = brain & self._synthesis.seen  # and no scalp, whose fat is displaced otherwise
            inside = spline.around_knots(brain * np.float32(1)) ** 4  # only a spline well within is stiff
            curvature = (inside / _CURVATURE_INSIDE**2 + 1 / _CURVATURE_OUTSIDE**2) ** -0.5
            coefficients = spline.coefficients(warp.voxels)
            for _ in range(level.rounds):
                counted = where * within(self._places(warp), shape).reshape(shape)
                terms = self._terms(warp, counted, level.blur, arms, across)
                if is_rigid:
                    columns = np.hstack([term.columns for term in terms if term.columns is not None])
                    residuals = np.concatenate([term.residual.ravel() for term in terms])
                    steps = -np.linalg.lstsq(columns @ columns.T, columns @ residuals)[0]
                else:  # a translation along the axis is a constant displacement
                    terms = [
                        Term(term.residual, term.value, term.slopes, np.delete(term.columns, axis, 0))
                        for term in terms
                        if term.columns is not None
                    ]
                    allowed = np.hypot(curvature, _HEAVY_TAIL * spline.local_curvature(coefficients))
                    change, steps = spline.solve(terms, coefficients, allowed, _SOLVER_STEPS)
                    coefficients, steps = coefficients + change, np.insert(steps, axis, 0)
                    scales = warp.scales[across] + steps[6:] / self._frame.radius
                    scales = np.insert(scales, axis, np.median([1, *scales]))
                    warp = warp._replace(voxels=spline.whole(coefficients), scales=scales)
                warp = warp._replace(pose=warp.pose @ self._frame.matrix(steps[:6]))
        return warp

    def _places(self, warp: Warp) -> np.ndarray:
        places = self.affine(warp).astype(np.float32) @ self._indices
        places[warp.axis] += warp.voxels.ravel()
        return places

    def _compared(self, warp: Warp, counted: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each corrected image with its synthesis, and learn their shading and weights."""
        pairs = []
        for image, gain, weights in zip(self.corrected(warp), self._gains, self._weights, strict=True):
            predicted, gain[:] = self._synthesis.predict(image, weights * counted, gain)
            squares = ndimage.uniform_filter((image - predicted) ** 2, 3)
            weights[:] = 1 / (np.maximum(squares, 0) + np.median(squares[counted > 0]) + 1e-8)
            pairs.append((image, predicted))
        return pairs

    def _terms(
        self, warp: Warp, counted: np.ndarray, blur: float, arms: np.ndarray, scaled: list[int]
    ) -> list[Term]:
        def blurred(image: np.ndarray) -> np.ndarray:
            return ndimage.gaussian_filter(image, blur / self._aspect, mode="nearest", truncate=2.5)

        # Where signal was squeezed far, the linear step would be too long to trust.
        terms, stretch = [], np.maximum(_stretch(warp), 0.5)
        places = list(map(np.arange, counted.shape))
        for (image, predicted), weights in zip(self._compared(warp, counted), self._weights, strict=True):
            root, smooth = counted * np.sqrt(weights), blurred(predicted)
            columns = self._frame.columns(smooth, places, arms) * root.ravel()
            columns = np.vstack([columns, columns[scaled] * arms[scaled]])
            rise = columns[warp.axis].reshape(root.shape) * np.float32(self._aspect[warp.axis])
            residual = blurred((image - predicted) * counted) * root
            terms.append(Term(residual, rise / stretch, {warp.axis: smooth * root / stretch}, columns))
        return terms


def _stretch(warp: Warp) -> np.ndarray:
    return np.maximum(1 + np.gradient(warp.voxels, axis=warp.axis), _LEAST_STRETCH)
