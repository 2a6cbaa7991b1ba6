"""Turning many tensors, each by the rotation in a transform's Jacobian at its place."""

import math

import numpy as np

from restore_nipype.core.lanes import WIDTH, bits, counting, gather, lane
from restore_nipype.core.parallel import for_kernel, inlined, kernel
from restore_nipype.core.spatial.frames import nearest_orthogonal
from restore_nipype.core.spatial.triples import Triple, cross, dot, plus, times

_NEWTON_STEPS = 8
_SETTLED = 1e-7  # by which the squares of the singular values, which fall toward 1, may still exceed it


def polar_factors(matrices: np.ndarray) -> np.ndarray:
    """Return `nearest_orthogonal` of (n, 3, 3) matrices, by Newton's iteration, which is far quicker."""
    result, is_done = _polar_factors(for_kernel(matrices, float))
    if not is_done.all():
        result[~is_done] = nearest_orthogonal(matrices[~is_done])
    return result


@inlined
def _row(matrices: np.ndarray, at: int) -> Triple:
    return gather(matrices, at), gather(matrices, at + 1), gather(matrices, at + 2)


@kernel
def _polar_factors(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average each matrix with its inverse transposed, both scaled to one size."""
    result, is_done = np.empty(matrices.shape), np.empty(len(matrices), np.bool_)
    for start in range(0, len(matrices), WIDTH):
        at, done = min(counting() + start, len(matrices) - 1) * 9, 0
        a, b, c = _row(matrices, at), _row(matrices, at + 3), _row(matrices, at + 6)
        for _ in range(_NEWTON_STEPS):
            p, q, r = cross(b, c), cross(c, a), cross(a, b)
            per_size, square = 1 / dot(a, p), dot(a, a) + dot(b, b) + dot(c, c)
            scale = math.sqrt(math.sqrt((dot(p, p) + dot(q, q) + dot(r, r)) / square) * abs(per_size))
            kept, added = scale / 2, per_size / (2 * scale)
            a = plus(times(kept, a), added, p)
            b = plus(times(kept, b), added, q)
            c = plus(times(kept, c), added, r)
            done = bits(dot(a, a) + dot(b, b) + dot(c, c) < 3 + _SETTLED)
            if done == 2**WIDTH - 1:
                break
        for n in range(min(WIDTH, len(matrices) - start)):
            is_done[start + n] = done >> n & 1
            own = result[start + n]
            for k in range(3):
                own[0, k], own[1, k], own[2, k] = lane(a[k], n), lane(b[k], n), lane(c[k], n)
    return result, is_done


@kernel
def turn_back(tensors: np.ndarray, rotations: np.ndarray) -> None:
    """Turn (n, m, 6) float32 tensors in place, by the inverses of (n, 3, 3) rotations."""
    for n in range(len(tensors)):
        r = rotations[n]
        a, b, c = (r[0, 0], r[1, 0], r[2, 0]), (r[0, 1], r[1, 1], r[2, 1]), (r[0, 2], r[1, 2], r[2, 2])
        for m in range(tensors.shape[1]):
            t = tensors[n, m]
            x, y, z = (t[0], t[1], t[2]), (t[1], t[3], t[4]), (t[2], t[4], t[5])
            on_a, on_b = (dot(x, a), dot(y, a), dot(z, a)), (dot(x, b), dot(y, b), dot(z, b))
            t[0], t[1], t[2], t[3], t[4] = (
                dot(on_a, a),
                dot(on_a, b),
                dot(on_a, c),
                dot(on_b, b),
                dot(on_b, c),
            )
            t[5] = dot((dot(x, c), dot(y, c), dot(z, c)), c)
