"""One scan's registration to a template, and whether it can be trusted."""

from typing import NamedTuple

import numpy as np

from restore_nipype.core.population.brain import Brain
from restore_nipype.core.population.fluid_spaces import widening
from restore_nipype.core.registration.any_pose import find_affine
from restore_nipype.core.registration.channels import Channels
from restore_nipype.core.registration.deformable import Deformable
from restore_nipype.core.spatial.flow import Flow
from restore_nipype.core.spatial.transform import Transform

MIN_AGREEMENT = 0.6  # docs/validation-space.md has what right and wrong registrations reach
_MOST_STRETCH = 1.6  # of one axis over another; the longest heads have about 1.3
_LEAST_IN_VIEW = 0.3


class Alignment(NamedTuple):
    """Where a registration ended.

    Attributes:
        flow: From the template's space to the image's.
        agreement: The mean local correlation inside the brain.
        in_view: The share of the template's brain that lies within the image's field of view.
        widening: Within the template's space and before the flow, for ventricles that are far wider.
    """

    flow: Flow
    agreement: float
    in_view: float
    widening: Flow | None = None

    @property
    def transform(self) -> Transform:
        return self.widening.then(self.flow) if self.widening else self.flow

    def fault(self, min_agreement: float = MIN_AGREEMENT) -> str:
        """Say why it has failed; nothing if it has not."""
        linear = self.flow.affine.matrix[:3, :3]
        if not self.agreement >= min_agreement:
            return (
                f"its local correlation with the template is {self.agreement:.2f}, under {min_agreement:.2f}"
            )
        if np.linalg.det(linear) <= 0 or np.linalg.cond(linear) > _MOST_STRETCH:
            return f"it had to be stretched {np.linalg.cond(linear):.1f} times as much one way as another"
        if self.in_view < _LEAST_IN_VIEW:
            return f"it shows only {self.in_view:.0%} of the template's brain"
        return ""


def target_of(template: Brain, finest_mm: float = 0.0) -> Deformable:
    """Make a template ready for registrations with voxels no smaller than these."""
    return Deformable(template.channels(), template.mask, finest_mm)


def judged(target: Deformable, moving: Channels, flow: Flow) -> Alignment:
    return Alignment(flow, *target.agreement(moving, flow))


def align(template: Brain, scan: Brain) -> Alignment:
    """Register a scan from whatever pose it has. Its grid must be in another space than the template's."""
    target, moving = target_of(template, float(scan.grid.voxel_sizes.min())), scan.channels()
    flow = target.deform(moving, Flow.of(find_affine(target, moving, scan.mask)))
    first = widening(template, scan, flow)
    return Alignment(flow, *target.agreement(moving, flow, first), first)
