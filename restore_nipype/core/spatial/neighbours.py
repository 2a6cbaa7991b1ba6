"""Each voxel's six neighbours, with the image's edge continued. SciPy's filters are slower."""

import numpy as np

STEPS = np.r_[np.eye(3, dtype=int), -np.eye(3, dtype=int)]


def shifted_each_way(image: np.ndarray) -> list[np.ndarray]:
    """Return a 3-D image as it lies after each of the `STEPS`."""
    edged = np.pad(image, 1, "edge")
    return [edged[tuple(map(slice, 1 - step, 1 - step + image.shape))] for step in STEPS]


def laplacian(image: np.ndarray) -> np.ndarray:
    """Return the sum of the second differences along the three axes."""
    total = -6 * image
    for each in shifted_each_way(image):
        total += each
    return total
