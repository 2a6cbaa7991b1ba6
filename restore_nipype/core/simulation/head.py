"""A head given by formulas. It can be read at any point, so simulated motion needs no interpolation.

Positions are in mm for an adult, along axes that run to the left, the front and the top. Diffusivities are in
µm²/ms until they are handed out. A "depth" is the distance inside a surface, negative outside it.
"""

from math import cos, hypot, sin, sqrt
from typing import NamedTuple

import numpy as np

from restore_nipype.core.parallel import kernel, subroutine

TISSUE_SIGNAL = 1000.0  # typical of the brain at b=0
BRAIN_STEM = (0.0, -10.0, -38.0)

# Signal at b=0 and mean diffusivity of white and grey matter; then axial less radial diffusivity of loose
# fibres, of a bundle and of the cortex. A preterm baby's white matter is watery, and its cortex radial.
_ADULT = np.array([850.0, 0.72, 1150.0, 0.85, 0.42, 1.35, 0.0])
_PRETERM = np.array([1150.0, 1.65, 850.0, 1.2, 0.3, 0.95, 0.5])
_FLUID, _SCALP = (2100.0, 3.0), (550.0, 1.5)
_CROSSING_BUNDLE = 1.4
_CORTEX = 3.5
_SULCUS_DEPTH = 13.0
_SCALP_DEPTH, _SCALP_HALF_WIDTH = -12.0, 2.5


class Tissue(NamedTuple):
    """The head at some points.

    Where fibres cross, the signal is the mean of two tensors': ``tensor`` plus and minus
    ``split * diag(1, 0, -1)``.
    """

    s0: np.ndarray
    tensor: np.ndarray
    split: np.ndarray
    depth: np.ndarray


def read_head(points: np.ndarray, blur: float, crossing: bool, preterm: bool = False) -> Tissue:
    """Return the tissue at (..., 3) points, with each edge spread over ``blur`` mm to either side."""
    values = np.zeros((*points.shape[:-1], 9))
    _fill(
        np.ascontiguousarray(points).reshape(-1, 3),
        float(blur),
        float(crossing),
        _PRETERM if preterm else _ADULT,
        values.reshape(-1, 9),
    )
    values[..., 1:8] *= 1e-3
    return Tissue(values[..., 0], values[..., 1:7], values[..., 7], values[..., 8])


@kernel
def _fill(points: np.ndarray, blur: float, crossing: float, kind: np.ndarray, values: np.ndarray) -> None:
    for index in range(len(points)):
        x, y, z = points[index, 0], points[index, 1], points[index, 2]
        out = values[index]
        cerebrum = _ellipsoid(x, y, z - 10, 62.0, 78.0, 52.0 if z > 10 else 40.0)
        cerebellum = _ellipsoid(x, y + 42, z + 34, 44.0, 28.0, 22.0)
        stem = _ellipsoid(x, y - BRAIN_STEM[1], z + 28, 14.0, 14.0, 34.0)
        out[8] = depth = max(cerebrum, cerebellum, stem)
        scalp = _inside(_SCALP_HALF_WIDTH - abs(depth - _SCALP_DEPTH), blur)
        eye = _inside(_ellipsoid(abs(x) - 30, y - 68, z + 36, 10.0, 10.0, 10.0), blur)
        s0 = scalp * (1 - eye) * _SCALP[0] + eye * _FLUID[0]
        md = _mix(_SCALP[1], _FLUID[1], eye)
        within_skull = _inside(depth + 1, blur)
        if within_skull > 0:
            below_surface = max(_below_folds(x, y, z, cerebrum), cerebellum - 1, stem + 1)
            fluid = max(_inside(-below_surface, blur), _inside(_ventricles(x, y, z), blur))
            nuclei = _ellipsoid(abs(x) - 12, y - 2, z + 6, 9.0, 20.0, 9.0)
            grey = _inside(max(_CORTEX - below_surface, nuclei, min(cerebellum + 3, 9 - cerebellum)), blur)
            texture = _texture(x, y, z)
            tissue_s0 = _mix(kind[0], kind[2], grey) * (1 + 0.12 * texture)
            tissue_md = _mix(kind[1], kind[3], grey) * (1 - 0.05 * texture)
            s0 = _mix(s0, _mix(tissue_s0, _FLUID[0], fluid), within_skull)
            md = _mix(md, _mix(tissue_md, _FLUID[1], fluid), within_skull)
            _add_fibres(x, y, z, within_skull * (1 - fluid) * (1 - 0.8 * grey), blur, crossing, kind, out)
            cortex = within_skull * (1 - fluid) * _inside(_CORTEX - below_surface, blur)
            _add_stick(x, y, z - 10, cortex * kind[6], out)
        out[0] = s0
        out[1] += md
        out[4] += md
        out[6] += md


@subroutine
def _below_folds(x: float, y: float, z: float, depth: float) -> float:
    """Return the depth below the cerebrum's folded surface. Sulci run inward from a wave's zeros."""
    outward = 65 / max(sqrt(x * x + y * y + (z - 10) ** 2), 1)
    u, v, w = x * outward, y * outward, (z - 10) * outward
    wave = sin(0.13 * u + 0.09 * v + 1) + sin(0.14 * v - 0.08 * w) + sin(0.15 * w - 0.07 * u + 2)
    from_sulcus = hypot(6 * wave, max(depth - _SULCUS_DEPTH, 0))
    from_fissure = hypot(x, max(depth - 22, 0))
    return min(depth, from_sulcus, from_fissure - 0.5)


@subroutine
def _ventricles(x: float, y: float, z: float) -> float:
    arch = 15 - y * y / 110
    return _ellipsoid(abs(x) - 9 - y * y / 160, y + 3, z - arch, 6.0, 34.0, 6.5)


@subroutine
def _texture(x: float, y: float, z: float) -> float:
    coarse = sin(0.19 * x + 0.11 * z) * cos(0.17 * y - 0.07 * x + 1)
    return coarse + sin(0.23 * z + 0.13 * y + 2) * cos(0.15 * x - 0.12 * y)


@subroutine
def _add_fibres(
    x: float,
    y: float,
    z: float,
    share: float,
    blur: float,
    crossing: float,
    kind: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add anisotropy. Each bundle takes its part of the ``share`` that those before it left."""
    side = abs(x)
    arch = 26 - y * y / 110 + x * x / 130
    callosum = share * _inside(min(4.5 - abs(z - arch), 38 - abs(y), 24 - side), blur)
    _add_stick(1.0, 0.0, x / 65, callosum * kind[5], out)
    share -= callosum

    spread = _inside(z + 15, 35.0)
    lean = 0.5 * (1 - min(((z + 15) / 35) ** 2, 1)) * max(min(x / 6, 1), -1)
    pyramidal = share * _inside(
        _ellipsoid(side - 4 - 21 * spread, y + 10, 0.0, 7.0, 9 + 9 * spread, 7.0), blur
    )
    _add_stick(lean, 0.0, 1.0, pyramidal * kind[5], out)
    share -= pyramidal

    longitudinal = share * _inside(_ellipsoid(side - 38 + y * y / 350, y, z - 10, 6.5, 58.0, 10.0), blur)
    _add_stick(-y / 175 * max(min(x / 6, 1.0), -1.0), 1.0, 0.0, longitudinal * kind[5], out)
    share -= longitudinal

    crossed = crossing * share * _inside(min(z - 14, side - 10), blur)
    out[7] = crossed * _CROSSING_BUNDLE / 2
    _add_stick(1.0, 0.0, 0.0, out[7], out)
    _add_stick(0.0, 0.0, 1.0, out[7], out)
    swirl = 18 * sin(0.09 * y + 0.06 * z), 18 * sin(0.08 * z + 0.07 * x), 18 * cos(0.09 * x - 0.05 * y)
    _add_stick(x + swirl[0], y + swirl[1], z + swirl[2], (share - crossed) * kind[4], out)


@subroutine
def _add_stick(x: float, y: float, z: float, strength: float, out: np.ndarray) -> None:
    """Raise the diffusivity along a direction, and keep its mean."""
    factor = strength / max(x * x + y * y + z * z, 1e-9)
    out[1] += factor * x * x - strength / 3
    out[2] += factor * x * y
    out[3] += factor * x * z
    out[4] += factor * y * y - strength / 3
    out[5] += factor * y * z
    out[6] += factor * z * z - strength / 3


@subroutine
def _ellipsoid(x: float, y: float, z: float, a: float, b: float, c: float) -> float:
    """Return about the depth in an ellipsoid with these semi-axes."""
    radius = sqrt((x / a) ** 2 + (y / b) ** 2 + (z / c) ** 2)
    slope = sqrt((x / a**2) ** 2 + (y / b**2) ** 2 + (z / c**2) ** 2)
    return (1 - radius) * radius / slope if slope > 0 else min(a, b, c)


@subroutine
def _inside(depth: float, blur: float) -> float:
    """Rise smoothly from 0 at a depth of ``-blur`` to 1 at ``blur``."""
    t = min(max(0.5 + 0.5 * depth / blur, 0.0), 1.0)
    return t * t * (3 - 2 * t)


@subroutine
def _mix(first: float, second: float, share: float) -> float:
    return first + share * (second - first)
