"""Arrays as coloured PNG images inside a page. Matplotlib takes longer to import than a whole page takes."""

import base64
from io import BytesIO

import numpy as np
from PIL import Image

GREY = ("#000000", "#ffffff")
HEAT = ("#000000", "#5b1a7a", "#d0453c", "#f9a822", "#fdfbc0")
SIGNED = ("#9fdcff", "#2166ac", "#000000", "#d0453c", "#fde3a0")
PAPER_TO_BLUE = ("#f4f6f9", "#8fb4dc", "#173f75")


def colourise(values: np.ndarray, top: float, colours: tuple[str, ...] = GREY) -> np.ndarray:
    """Return (..., 3) bytes that run through the colours as the values run from 0 to ``top``."""
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in colours])
    places = np.linspace(0, top if top > 0 else 1, len(stops))
    channels = [np.interp(np.nan_to_num(values), places, channel) for channel in stops.T]
    return np.stack(channels, axis=-1).round().astype(np.uint8)


def png(pixels: np.ndarray) -> bytes:
    """Encode (rows, columns, 3) bytes, or (rows, columns) of grey."""
    Image.fromarray(pixels).save(stream := BytesIO(), "PNG", compress_level=3)
    return stream.getvalue()


def data_url(picture: np.ndarray | bytes) -> str:
    """Take pixels, or a PNG file's content."""
    content = picture if isinstance(picture, bytes) else png(picture)
    return "data:image/png;base64," + base64.b64encode(content).decode()
