"""Growing a region by a ball."""

import numpy as np

_FAR = np.uint8(101)  # squared distances are held in hundredths of the squared radius


def dilated(region: np.ndarray, radius: float, sizes: np.ndarray) -> np.ndarray:
    """Dilate by a ball: a distance transform that stops at the radius, many times quicker than SciPy's."""
    distances = np.where(region, np.uint8(0), _FAR)
    for axis, size in enumerate(sizes):
        source, target = np.moveaxis(distances.copy(), axis, 0), np.moveaxis(distances, axis, 0)
        for step in range(1, min(int(radius / size), len(source) - 1) + 1):
            further = source + np.uint8(round(100 * (step * size / radius) ** 2))
            np.minimum(target[step:], further[:-step], out=target[step:])
            np.minimum(target[:-step], further[step:], out=target[:-step])
    return distances < _FAR
