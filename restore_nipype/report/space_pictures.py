"""A scan's fit to the template, and the atlas' labels on it, each as one PNG of three sections."""

from collections.abc import Sequence
from functools import cache
from io import BytesIO

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont
from scipy import ndimage

from restore_nipype.core.models.tensor.metrics import TensorMaps
from restore_nipype.core.population.brain import Brain
from restore_nipype.core.spatial.grid import Image
from restore_nipype.core.spatial.tensors import has_tensor
from restore_nipype.report.planes import SIDES, Cut, Viewer

SIDE = 400  # pixels of one section
_GREYS = 32  # more would only make the file larger
_FLUID = 1.35  # times the median MD
_FEWEST_PIXELS = 150  # of a region that is numbered; a number would hide a smaller one
# A prime number of them, so that labels a round number apart differ too. The first is the outline's red.
_COLOURS = np.frombuffer(
    bytes.fromhex("ff4242 4da6ff ffd23f 52e08a d98cff ff9a3c 4de8e8 ff8fc7 b5e61d 8f7bff c8a27a"), np.uint8
).reshape(-1, 3)
_TINT, _TINTED_GREYS = 0.2, 16
_RAMP = np.linspace([0] * 3, [255] * 3, _GREYS)
_TINTED = (1 - _TINT) * np.linspace([0] * 3, [255] * 3, _TINTED_GREYS) + _TINT * _COLOURS[:, None]
_PALETTE = np.vstack([_RAMP, _COLOURS, *_TINTED]).round().astype(np.uint8)
_WHITE, _RED, _FIRST_TINTED = _GREYS - 1, _GREYS, _GREYS + len(_COLOURS)  # places in the palette
_font = cache(ImageFont.load_default)


def label_colours(labels: np.ndarray) -> np.ndarray:
    """Return (..., 3) bytes. A label has one colour in every picture, and in the key."""
    return np.asarray(_COLOURS[labels % len(_COLOURS)] * (labels > 0)[..., None])


def fit_picture(template: Brain, tensor: np.ndarray) -> bytes:
    """Draw the outline of the template's tissue on the MD of a scan's (i, j, k, 6) tensors in its space."""
    viewer, md, own = Viewer(template.grid, template.mask), _md(template.tensor), _md(tensor)
    limit = _FLUID * np.median(md[template.mask])
    wetness, tiles = np.where(template.mask, md, 2 * limit), []
    for cut in viewer.three_planes():
        pixels = _grey(_enlarged(viewer, own, cut, 0), 2.2 * np.median(own[own > 0]) if own.any() else 1)
        pixels[_edges(_enlarged(viewer, wetness, cut, 1) < limit)] = _RED
        tiles.append(_tile(pixels, cut))
    return _png(tiles)


def labels_picture(tensor: np.ndarray, labels: Image) -> bytes:
    """Draw labels, tinted, outlined and numbered, on the FA of (i, j, k, 6) tensors on their grid."""
    mask, fa, tiles = has_tensor(tensor), TensorMaps(tensor).fa, []
    viewer = Viewer(labels.grid, mask)
    for cut in viewer.three_planes():
        pixels = _grey(_enlarged(viewer, fa, cut, 0), np.quantile(fa[mask], 0.995))
        regions = _enlarged(viewer, labels.data, cut, 0)
        edges, hues = _edges(regions), (regions % len(_COLOURS)).astype(np.uint8)
        tinted = _FIRST_TINTED + _TINTED_GREYS * hues + pixels // (_GREYS // _TINTED_GREYS)
        pixels = np.select([edges, regions > 0], [_RED + hues, tinted], pixels)
        depth, words = ndimage.distance_transform_edt(~edges & (regions > 0)) + 1, []
        for label, count in zip(*np.unique(regions, return_counts=True), strict=True):
            if label and count >= _FEWEST_PIXELS:
                row, column = divmod(int(np.argmax(depth * (regions == label))), SIDE)
                words.append((column, row, str(label), 15))
        tiles.append(_tile(pixels, cut, words))
    return _png(tiles)


def _md(tensor: np.ndarray) -> np.ndarray:
    return np.asarray(tensor[..., [0, 3, 5]].mean(-1))


def _enlarged(viewer: Viewer, image: np.ndarray, cut: Cut, order: int) -> np.ndarray:
    """Return a section in the middle of a square. Beyond it, a smooth map counts as fluid."""
    section = viewer.section(image, cut)
    shape = np.clip(np.floor(viewer.pixel_sizes(cut)[::-1] * section.shape * SIDE / 100), 1, SIDE)
    large = ndimage.zoom(section, shape / section.shape, order=order, mode="nearest", grid_mode=True)
    padding = [((SIDE - size) // 2, (SIDE - size + 1) // 2) for size in large.shape]
    return np.pad(large, padding, constant_values=np.inf if order else 0)


def _grey(values: np.ndarray, top: float) -> np.ndarray:
    return np.round(np.nan_to_num(values / max(top, 1e-30)).clip(0, 1) * _WHITE).astype(np.uint8)


def _edges(regions: np.ndarray) -> np.ndarray:
    """Return each region's own outermost pixels, so that both of two neighbours keep their outline."""
    return np.asarray(
        (ndimage.maximum_filter(regions, 3) != ndimage.minimum_filter(regions, 3)) & (regions > 0)
    )


def _tile(pixels: np.ndarray, cut: Cut, words: Sequence[tuple[int, int, str, int]] = ()) -> np.ndarray:
    """Write the head's sides and these words, each by its x, y, text and size, in white on a dark rim."""
    layer = Picture.new("L", (SIDE, SIDE))  # apart, as smoothing would mix places in the palette
    for x, y, text, size in [(16, 18, SIDES[cut[0]][0], 20), (SIDE - 16, 18, SIDES[cut[0]][1], 20), *words]:
        ImageDraw.Draw(layer).text((x, y), text, 255, _font(size), "mm", stroke_width=2, stroke_fill=2)
    written = np.array(layer)
    written[:, -1] = 255
    return np.where(written > 0, _grey(written, 255), pixels)


def _png(tiles: Sequence[np.ndarray]) -> bytes:
    whole = Picture.fromarray(np.hstack(tiles))
    whole.putpalette(_PALETTE.tobytes())
    whole.save(stream := BytesIO(), "PNG")
    return stream.getvalue()
