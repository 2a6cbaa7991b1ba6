"""Finding outliers among the acquired voxels, and replacing them from the model of the head."""

import numpy as np

from restore_nipype.core.motion.head import Head
from restore_nipype.core.motion.scan import Scan
from restore_nipype.core.motion.transforms import Transforms
from restore_nipype.core.outliers.findings import Repair
from restore_nipype.core.outliers.judge import Judge
from restore_nipype.core.parallel import thread_map

# The share of anisotropy in each round's prediction. A stiff model first, which outliers bend less.
_ANISOTROPY = (0.3, 0.6, 0.9, 0.95)
_MOST_ROUNDS = 10
_SETTLED = 0.002  # share of slices that may still change their verdict


def replace_outliers(
    scan: Scan,
    mask: np.ndarray,
    transforms: Transforms,
    *,
    slice_threshold: float,
    local_threshold: float,
    max_bad_share: float,
    n_threads: int,
) -> Repair:
    """Alternate between predicting and judging until the verdicts settle."""
    head = Head(scan, mask, n_threads)
    head.start(transforms)
    head.fit(_ANISOTROPY[0])
    judge = Judge(head, transforms.times, slice_threshold, local_threshold)
    outliers, findings = np.zeros(scan.data.shape, bool), judge.findings

    def review(volume: int) -> None:
        comparison = head.compare(volume, transforms)
        outliers[volume] = judge.outliers(volume, comparison)
        head.observe(volume, transforms, comparison, outliers[volume])

    for round_ in range(1, _MOST_ROUNDS):
        before = findings.dropped.copy()
        thread_map(review, range(len(scan)), n_threads)
        head.fit(_ANISOTROPY[min(round_, len(_ANISOTROPY) - 1)])
        judge.learn()
        if round_ >= len(_ANISOTROPY) - 1 and np.mean(findings.dropped != before) <= _SETTLED:
            break

    data = np.empty(scan.data.shape, np.float32)

    def repair(volume: int) -> None:
        comparison = head.compare(volume, transforms)
        outliers[volume] = judge.outliers(volume, comparison)
        if findings.volume_shares[volume] > max_bad_share:
            findings.drop_volume(volume)
            outliers[volume] = True
        data[volume] = np.where(outliers[volume], np.maximum(comparison.predicted, 0), comparison.image)

    thread_map(repair, range(len(scan)), n_threads)
    return Repair(data, outliers, findings)
