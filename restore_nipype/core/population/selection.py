"""Which of a study's scans its template is built from."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

MOST_SCANS = 40
_VOLUME_MARGIN = 1.1  # about a week of a preterm brain's growth


class Candidate(NamedTuple):
    """A usable scan. The lower its ``concern``, the better its quality."""

    name: str
    participant: str
    brain_ml: float
    concern: int


def spanning(candidates: Sequence[Candidate], most: int = MOST_SCANS) -> list[str]:
    """Return the names of at most so many, whatever their order.

    The scans are ranked by their brain's volume, which in babies is their age, and cut into equal strata.
    Each gives its best scan; of equals, one of a participant who has given fewest, nearest its middle.
    """
    ranked = sorted(candidates, key=lambda each: (each.brain_ml, each.name))
    chosen, visits = [], Counter[str]()
    for stratum in np.array_split(np.arange(len(ranked)), min(most, len(ranked))) if ranked else ():
        merits = [
            (ranked[n].concern, visits[ranked[n].participant], abs(n - stratum.mean()), n) for n in stratum
        ]
        best = ranked[min(merits)[-1]]
        chosen.append(best.name)
        visits[best.participant] += 1
    return sorted(chosen)


def is_outgrown(candidates: Sequence[Candidate], members: Collection[str]) -> bool:
    """Tell whether a new template would hold twice as many, or most brains are of other sizes than these."""
    volumes = np.array([each.brain_ml for each in candidates])
    held = volumes[[each.name in members for each in candidates]]
    if 2 * len(held) <= min(len(volumes), MOST_SCANS):
        return True
    return bool(
        np.mean((volumes < held.min() / _VOLUME_MARGIN) | (volumes > held.max() * _VOLUME_MARGIN)) > 0.5
    )
