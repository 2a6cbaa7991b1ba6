"""How much of the head a shell shows: by the slopes that its volumes share with their predictions.

A prediction has slopes even if it is made of noise, and registration would take them for information. Only
those that the predicted volume has too are the head's.
"""

from typing import NamedTuple

import numpy as np

from restore_nipype.core.lanes import WIDTH, counting, gather, load, store, where
from restore_nipype.core.parallel import kernel, thread_map
from restore_nipype.core.prediction.observations import ModelledSeries, Observations
from restore_nipype.core.robust import SAMPLES, SIGNIFICANT
from restore_nipype.core.spatial.splines import row_of

_CORRELATED = 2.0  # neighbouring slopes share a voxel, so about this many count as one


class Edges(NamedTuple):
    """Products of the slopes of a volume, of its prediction, and of the other volumes' mean."""

    products: np.ndarray  # (3, 3), summed over the shell
    shown: np.ndarray  # (volumes,): whether each shares more slopes with either than chance would give

    @classmethod
    def of(
        cls,
        observations: Observations,
        predictions: np.ndarray,
        volumes: np.ndarray,
        mean: np.ndarray,
        precision: np.ndarray,
        series: ModelledSeries,
    ) -> "Edges":
        """Compare these volumes with their (all volumes, voxels) predictions, and their (voxels,) mean."""
        chosen = np.flatnonzero(precision)
        chosen = chosen[:: len(chosen) // SAMPLES + 1]
        pairs, known = series.region.with_next(chosen).astype(np.int32, "C"), precision[chosen][None]

        def compare(volume: int) -> np.ndarray:
            images = observations.values[volume], predictions[volume], mean
            weights, others = observations.weights[volume].astype(np.float32), max(len(volumes) - 1, 1)
            return _products(*images, weights, pairs, known, others).sum(1, float)

        sums = np.array(thread_map(compare, volumes, series.n_threads))
        products, counts = sums[:, :9].reshape(-1, 3, 3), np.maximum(sums[:, 9], 1)
        powers = np.diagonal(products, axis1=1, axis2=2)
        chance = _CORRELATED * powers[:, :1] * powers[:, 1:] / counts[:, None]
        return cls(products.sum(0), (products[:, 0, 1:] - np.sqrt(SIGNIFICANT * chance)).max(1) > 0)

    def clarity(self, share: float) -> float:
        """Return how much of the slopes is signal, in predictions with this share of their anisotropy."""
        mix = np.array([0, share, 1 - share])
        return float(max(self.products[0] @ mix, 0) / max(mix @ self.products @ mix, 1e-30))


@kernel
def _products(
    values: np.ndarray,
    predicted: np.ndarray,
    mean: np.ndarray,
    weights: np.ndarray,
    pairs: np.ndarray,
    precision: np.ndarray,
    n_others: int,
) -> np.ndarray:
    """Return one volume's nine products and their number, yet to be summed over lanes."""
    sums, count = np.zeros((10, WIDTH), np.float32), pairs.shape[1]
    for start in range(0, count, WIDTH):
        here = row_of(pairs, 0, start)
        at_here = gather(values, here), gather(predicted, here), gather(mean, here)
        # An imputed value is the prediction.
        is_measured = (gather(weights, here) > 0) & (counting() < count - start)
        for axis in range(1, 4):
            there = row_of(pairs, axis, start)
            kept = where(is_measured & (gather(weights, there) > 0), 1, 0)
            own, of_mean = gather(values, there) - at_here[0], gather(mean, there) - at_here[2]
            three = own, gather(predicted, there) - at_here[1], of_mean + (of_mean - own) / n_others
            weight = kept * row_of(precision, 0, start)
            for n in range(9):
                store(sums, n * WIDTH, load(sums, n * WIDTH) + weight * three[n // 3] * three[n % 3], WIDTH)
            store(sums, 9 * WIDTH, load(sums, 9 * WIDTH) + kept, WIDTH)
    return sums
