"""JPEG photographs, rotated as a viewer shows them, so that a mask drawn in a viewer fits."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tecfill.errors import DataError, warn
from tecfill.field import Layout, Origin
from tecfill.formats.plain_arrays import check_expansion
from tecfill.formats.product import Product
from tecfill.formats.raster import picture
from tecfill.formats.source import ReadOptions, Source

_ORIENTATION = 274  # in EXIF
# For each orientation: whether rows and columns swap, and then the steps along each.
_TURNS = {2: (0, 1, -1), 3: (0, -1, -1), 4: (0, -1, 1), 5: (1, 1, 1), 6: (1, 1, -1)}
_TURNS |= {7: (1, -1, -1), 8: (1, -1, 1)}
_QUALITY = 95  # Pillow's guide advises no higher: the file grows, and the picture hardly gains


def sniff(path: Path, head: bytes) -> bool:
    """Recognise JPEG by its start-of-image marker and the first byte of the next marker."""
    return head.startswith(b"\xff\xd8\xff")


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open an 8-bit grey or RGB picture. JPEG has no checksum, so damage may go unnoticed."""
    from PIL.JpegImagePlugin import JpegImageFile

    with JpegImageFile(path) as image:  # imageio would decode the pixels to tell the profile
        (width, height), mode, profile = image.size, image.mode, image.info.get("icc_profile")
        swaps, down, across = _TURNS.get(image.getexif().get(_ORIENTATION, 1), (0, 1, 1))
    if mode not in ("L", "RGB"):
        raise DataError(f"{path} has colours in {mode}. Save it as RGB.")
    check_expansion(path, width * height * len(mode), options)
    sizes = picture.flat_sizes(*((width, height) if swaps else (height, width)), mode == "RGB")
    origin = Origin(path, "jpeg", {"icc_profile": profile})
    layout = picture.picture_layout(origin, sizes, np.dtype(np.uint8), options)

    def decode() -> picture.Pixels:
        samples = picture.decode(path)
        return (samples.swapaxes(0, 1) if swaps else samples)[::down, ::across], None

    return [picture.open_picture(layout, decode, options)]


def check(layouts: Sequence[Layout]) -> None:
    """Refuse anything but one 8-bit picture, and warn that JPEG is lossy."""
    picture.check_picture(layouts, "JPEG", 8)
    warn("JPEG is lossy, so observed pixels change too. Write .png to keep them exactly.")


def write(path: Path, products: Sequence[Product]) -> None:
    """Write without chroma subsampling, and with the input's colour profile."""
    profile = products[0].layout.detail("icc_profile")
    settings = {"quality": _QUALITY, "subsampling": 0, "icc_profile": profile}
    picture.write_bytes_picture(path, products[0], ".jpg", **settings)
