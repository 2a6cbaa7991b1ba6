"""The affine between two brains of any size, lying any way up.

With their centres together, every rotation is tried on a sample of points. The score is the share of the
moving image's variance that is linear in the fixed image's scalars, so it suits any contrast. The best few
that differ are refined.
"""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from restore_nipype.core.registration.channels import Channels
from restore_nipype.core.registration.deformable import Deformable
from restore_nipype.core.registration.pyramid import head_of
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.linear import interpolated, values_at
from restore_nipype.core.spatial.transform import Affine

_STEP = np.radians(20)  # between rotations, so that none is further than refinement reaches
_POINTS = 300
_FINALISTS = 5
_SIFTING = ((0, 6, 3), (0, 12, 2), (1, 4, 1), (1, 8, 1))  # level, steps, and how many that differ go on
_APART = np.radians(40)


def find_affine(target: Deformable, moving: Channels, brain: np.ndarray) -> Affine:
    """Return the transform from the fixed image's space to the moving one's.

    ``brain`` is a mask on the moving image, which gives its centre and size.
    """
    centre, radius = head_of(Image(target.brain, target.fixed.grid))
    middle, other = head_of(Image(brain, moving.grid))

    def posed(linear: np.ndarray) -> Affine:
        matrix = np.eye(4)
        matrix[:3] = np.c_[linear, middle - linear @ centre]
        return Affine(matrix, target.fixed.grid.space, moving.grid.space)

    coarse, scale = target.level(0), other / radius
    points = coarse.centres[:: len(coarse.centres) // _POINTS + 1]
    fixed, small = target.fixed.blurred(1.5 * coarse.mm), moving.blurred(1.5 * coarse.mm * scale)
    scalars = values_at(Image(fixed.data[..., : fixed.scalars], fixed.grid), points)
    basis = np.linalg.qr(scalars - scalars.mean(0))[0]
    rotations = _rotations()
    turned = (points - centre) @ rotations.as_matrix().reshape(-1, 3).T
    to_indices = np.linalg.inv(small.grid.affine) @ np.vstack(
        [np.c_[scale * np.eye(3), middle], [0, 0, 0, 1]]
    )
    values = interpolated(small.data[..., : min(small.scalars, 2)], turned.reshape(-1, 3), to_indices)
    values = values.reshape(len(points), -1)
    values -= values.mean(0)
    shares = ((basis.T.astype(np.float32) @ values) ** 2).sum(0) / np.maximum((values**2).sum(0), 1e-12)
    scores, quaternions = shares.reshape(len(rotations), -1).sum(1), rotations.as_quat()
    # The centre and size of a slab mislead, so the headers' own orientation and size are tried as well.
    starts = [posed(scale * np.eye(3)), posed(np.eye(3))]
    for _ in range(_FINALISTS):
        best = rotations[int(scores.argmax())]
        starts.append(posed(scale * best.as_matrix()))
        scores[np.abs(quaternions @ best.as_quat()) > np.cos(_APART / 2)] = -1
    for level, steps, kept in _SIFTING:
        ranked, starts = sorted(target.affine(moving, starts, level, steps), key=lambda each: -each[0]), []
        for _, each in ranked:
            if all(np.abs(each(points) - other(points)).max() > coarse.mm * scale for other in starts):
                starts.append(each)
        starts = starts[:kept]
    return starts[0]


@cache
def _rotations() -> Rotation:
    steps = np.arange(-np.pi, np.pi + _STEP / 2, _STEP)
    vectors = np.stack(np.meshgrid(steps, steps, steps), -1).reshape(-1, 3)
    return Rotation.from_rotvec(vectors[np.linalg.norm(vectors, axis=1) <= np.pi + _STEP / 4])
