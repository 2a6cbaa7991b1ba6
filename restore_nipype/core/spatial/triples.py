"""Vectors of three components within kernels, each component being `Lanes`."""

from restore_nipype.core.lanes import Lanes
from restore_nipype.core.parallel import inlined

Triple = tuple[Lanes, Lanes, Lanes]


@inlined
def dot(a: Triple, b: Triple) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def times(factor: Lanes, a: Triple) -> Triple:
    return factor * a[0], factor * a[1], factor * a[2]


@inlined
def plus(a: Triple, factor: Lanes, b: Triple) -> Triple:
    """Return ``a + factor * b``."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]
