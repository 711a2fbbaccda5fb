"""Windows bitmaps: 8 bits a channel, grey or colour."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tecfill.field import Layout, Origin
from tecfill.formats.plain_arrays import check_expansion
from tecfill.formats.product import Product
from tecfill.formats.raster import picture
from tecfill.formats.source import ReadOptions, Source

_HEADER_LENGTHS = (12, 40, 52, 56, 64, 108, 124)


def sniff(path: Path, head: bytes) -> bool:
    """Recognise "BM" with a valid header length, since raw video or text can also start so."""
    return head.startswith(b"BM") and int.from_bytes(head[14:18], "little") in _HEADER_LENGTHS


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the picture. A palette is expanded to colours, unless classes were asked for."""
    from PIL.BmpImagePlugin import BmpImageFile

    palette = None
    with BmpImageFile(path) as image:  # imageio would decode the pixels to tell the palette
        (width, height), colour = image.size, image.mode not in ("1", "L")
        check_expansion(path, width * height, options)
        if image.mode == "P":
            options.check_size(path, (height, width), 5)
            colours = np.array(image.getpalette() or [], np.uint8).reshape(-1, 3)
            colour = not (picture.is_grey(colours) or options.classes)
            palette = np.insert(colours, 3, 255, 1) if options.classes else None
    sizes = picture.flat_sizes(height, width, colour)
    layout = picture.picture_layout(Origin(path, "bmp"), sizes, np.dtype(np.uint8), options)

    def decode() -> picture.Pixels:
        if palette is not None:
            return picture.decode(path, mode="P"), None
        return picture.split_alpha(picture.decode(path, mode="RGBA" if colour else "LA"))

    layout = layout if palette is None else picture.with_classes(layout, palette)
    return [picture.open_picture(layout, decode, options)]


def check(layouts: Sequence[Layout]) -> None:
    """Refuse anything but one 8-bit picture."""
    picture.check_picture(layouts, "BMP", 8)


def write(path: Path, products: Sequence[Product]) -> None:
    """Write the picture. Cells that are still missing become 0, with a warning."""
    picture.write_bytes_picture(path, products[0], ".bmp")
