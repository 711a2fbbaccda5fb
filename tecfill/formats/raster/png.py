"""PNG pictures at their own bit depth. pypng handles the depths and palettes that imageio loses."""

from __future__ import annotations

import io
import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.errors import DataError
from tecfill.field import Layout, Origin
from tecfill.formats.plain_arrays import Rounder, bits_for, check_expansion, truncated
from tecfill.formats.product import Product
from tecfill.formats.raster import picture
from tecfill.formats.raster.picture import Raster
from tecfill.formats.source import ReadOptions, Source

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_KEPT_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"iCCP", b"pHYs")  # colour space and pixel size


def sniff(path: Path, head: bytes) -> bool:
    """Recognise PNG by its signature."""
    return head.startswith(_SIGNATURE)


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the picture. A palette is expanded to colours, unless classes were asked for."""
    chunks, header = _chunks(path), _reader(path)
    if any(kind == b"acTL" for kind, _ in chunks):
        raise DataError(f"{path} is animated. Split it with `ffmpeg -i {path.name} f_%04d.png`.")
    check_expansion(path, header.height * (header.row_bytes + 1), options)
    colour = not (picture.is_grey(_palette(header)) if header.colormap else header.greyscale)
    classes = header.colormap and options.classes
    origin = Origin(path, "png", {"chunks": [c for c in chunks if c[0] in _KEPT_CHUNKS]})
    dtype = np.dtype(np.uint16 if header.bitdepth == 16 else np.uint8)
    sizes = picture.flat_sizes(header.height, header.width, colour and not classes)
    layout = picture.picture_layout(origin, sizes, dtype, options)
    layout = picture.with_classes(layout, _palette(header)) if classes else layout
    return [picture.open_picture(layout, partial(_decode, path, colour, classes), options)]


def _chunks(path: Path) -> list[tuple[bytes, bytes]]:
    """Read all chunks and verify their checksums, which Pillow does not do for pixel data."""
    import png

    try:
        return list(png.Reader(bytes=path.read_bytes()).chunks())
    except png.Error as error:
        raise truncated(path, f"it is cut short or damaged ({str(error).rstrip('.')})") from error


def _reader(path: Path) -> Any:
    import png

    reader = png.Reader(bytes=path.read_bytes())
    reader.preamble()
    return reader


def _palette(header: Any) -> np.ndarray:
    return np.array(header.palette(alpha="force"), np.uint8)


def _decode(path: Path, colour: bool, classes: bool) -> picture.Pixels:
    header = _reader(path)
    _check_pixel_data(path, header)
    if header.colormap:
        codes = picture.decode(path, mode="P")
        colours = _palette(header)[:, [0, 1, 2, 3] if colour else [0, 3]]
        return (codes, colours[codes, -1]) if classes else picture.split_alpha(colours[codes])
    if header.bitdepth == 8 or (header.bitdepth, header.planes) == (16, 1):
        samples = picture.decode(path)
    else:
        samples = np.array([np.asarray(row) for row in header.read()[2]])
    samples = samples.reshape(header.height, header.width, header.planes)
    samples, opacity = picture.split_alpha(samples)
    if header.transparent is not None:
        opacity = (samples != header.transparent).any(-1, keepdims=True)
    if header.bitdepth < 8:
        samples = samples * np.uint8(255 // (2**header.bitdepth - 1))
    return samples, opacity


def _check_pixel_data(path: Path, header: Any) -> None:
    """Refuse pixel data whose length does not match the picture's size.

    Pillow leaves rows black if the data ends early, and pypng decompresses it without limit.
    """
    needed = header.height * (header.row_bytes + 1)
    most = needed + 4 * header.height + 16  # interlacing adds a little
    data = b"".join(content for kind, content in _chunks(path) if kind == b"IDAT")
    found = len(zlib.decompressobj().decompress(data, most + 1))
    if not needed <= found <= most:
        raise truncated(path, f"its pixels do not take the {needed:,} bytes that its size needs")


def check(layouts: Sequence[Layout]) -> None:
    """Refuse anything but one picture of 8 or 16 bits."""
    picture.check_picture(layouts, "PNG")


def write(path: Path, products: Sequence[Product]) -> None:
    """Write the picture. A pixel that is still missing in every channel becomes transparent."""
    import png

    layout = products[0].layout
    values = Raster.of(layout, "PNG").arrange(products[0].whole().values)[0]
    bits = 8 if bits_for(layout, values) == 8 else 16
    rounder, palette = Rounder.of_bits(bits), picture.palette_of(layout)
    empty = np.isnan(values).all(-1, keepdims=True)
    if palette is not None and (bits, values.shape[-1]) == (8, 1):
        data = _encode_classes(rounder(np.where(empty, 0, values)), empty, palette[:256].copy())
    else:
        if empty.any():
            values = np.where(empty, 0, np.dstack([values, np.full(empty.shape, 2**bits - 1)]))
        data = _encode(rounder(values))
    header, *rest = png.Reader(bytes=data).chunks()
    kept = layout.detail("chunks", [])
    with path.open("wb") as output:
        png.write_chunks(output, [header, *kept, *rest])
    rounder.report(path.name)


def _encode(samples: np.ndarray) -> bytes:
    planes = samples.shape[-1]
    if samples.itemsize == 1 or planes == 1:
        return picture.encode(samples, ".png")
    return _by_pypng(samples.astype(">u2"), greyscale=planes == 2, alpha=planes != 3, bitdepth=16)


def _encode_classes(codes: np.ndarray, empty: np.ndarray, palette: np.ndarray) -> bytes:
    """Encode a palette picture. Gaps get the first unused class, which is made transparent."""
    if empty.any():
        spare = np.setdiff1d(np.arange(256), codes[~empty])
        if not spare.size:
            return _encode(np.where(empty, np.uint8(0), palette[codes[..., 0]]))
        codes[empty], palette[spare[0], 3] = spare[0], 0
    return _by_pypng(codes, palette=list(map(tuple, palette.tolist())), bitdepth=8)


def _by_pypng(samples: np.ndarray, **settings: Any) -> bytes:
    import png

    file, (height, width) = io.BytesIO(), samples.shape[:2]
    rows = samples.reshape(height, -1).view(np.uint8)
    png.Writer(width, height, **settings).write_packed(file, map(bytes, rows))
    return file.getvalue()
