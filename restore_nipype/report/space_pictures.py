"""A scan's fit to the template, and the atlas' labels on it, each as one PNG of three sections."""

import numpy as np
from scipy import ndimage

from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.population.brain import Brain
from restore_nipype.core.spatial.grid import Image
from restore_nipype.report.pixels import colourise, png
from restore_nipype.report.planes import Cut, Viewer

_SIDE = 168  # pixels
_GREYS = 32  # more would only make the file larger
_FLUID = 1.35  # times the median MD
_RED = (255, 66, 66)
_COLOURS = np.frombuffer(
    bytes.fromhex("ff5555 4da6ff ffd23f 52e08a d98cff ff9a3c 4de8e8 ff8fc7 b5e61d"), np.uint8
).reshape(-1, 3)


def label_colours(labels: np.ndarray) -> np.ndarray:
    """Return (..., 3) bytes, which differ between labels that follow one another."""
    return _COLOURS[np.searchsorted(np.unique(labels), labels) % len(_COLOURS)] * (labels > 0)[..., None]


def fit_picture(template: Brain, tensor: np.ndarray) -> bytes:
    """Draw the outline of the template's tissue on the MD of a scan's (i, j, k, 6) tensors in its space."""
    viewer, md, own = Viewer(template.grid, template.mask), _md(template.tensor), _md(tensor)
    limit = _FLUID * np.median(md[template.mask])
    wetness, tiles = np.where(template.mask, md, 2 * limit), []
    for cut in viewer.three_planes():
        pixels = _grey(_enlarged(viewer, own, cut, 1), 2.2 * np.median(own[own > 0]) if own.any() else 1)
        pixels[_edges(_enlarged(viewer, wetness, cut, 1) < limit)] = _RED
        tiles.append(_centred(pixels))
    return png(np.hstack(tiles))


def labels_picture(tensor: np.ndarray, labels: Image) -> bytes:
    """Draw the outlines of labels on the FA of (i, j, k, 6) tensors on their grid."""
    mask, fa, tiles = np.asarray(tensor.any(3)), TensorMaps(tensor).fa, []
    viewer = Viewer(labels.grid, mask)
    for cut in viewer.three_planes():
        pixels = _grey(_enlarged(viewer, fa, cut, 1), np.quantile(fa[mask], 0.995))
        regions = _enlarged(viewer, labels.data, cut, 0)
        edges = _edges(regions)
        pixels[edges] = label_colours(ndimage.maximum_filter(regions, 3))[edges]
        tiles.append(_centred(pixels))
    return png(np.hstack(tiles))


def _md(tensor: np.ndarray) -> np.ndarray:
    return np.asarray(tensor[..., [0, 3, 5]].mean(-1))


def _enlarged(viewer: Viewer, image: np.ndarray, cut: Cut, order: int) -> np.ndarray:
    section = viewer.section(image, cut)
    shape = np.clip(np.floor(viewer.pixel_sizes(cut)[::-1] * section.shape * _SIDE / 100), 1, _SIDE)
    return np.asarray(
        ndimage.zoom(section, shape / section.shape, order=order, mode="nearest", grid_mode=True)
    )


def _grey(values: np.ndarray, top: float) -> np.ndarray:
    return colourise(np.round(values / max(top, 1e-30) * _GREYS), _GREYS)


def _edges(regions: np.ndarray) -> np.ndarray:
    return np.asarray((regions != np.roll(regions, 1, 0)) | (regions != np.roll(regions, 1, 1)))


def _centred(pixels: np.ndarray) -> np.ndarray:
    spare = [_SIDE - size for size in pixels.shape[:2]]
    return np.pad(pixels, [*((each // 2, each - each // 2) for each in spare), (0, 0)])
