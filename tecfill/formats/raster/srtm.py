"""SRTM tiles: squares of big-endian heights in metres, located only by the file's name."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tecfill.errors import DataError, shape_text
from tecfill.field import Layout, Origin
from tecfill.formats.plain_arrays import Rounder, only_plane
from tecfill.formats.product import Product
from tecfill.formats.raster.geotiff import BandStack
from tecfill.formats.raster.gis import open_raster
from tecfill.formats.source import ReadOptions, Source

_NAME = re.compile(r"[ns]\d\d[ew]\d{3}", re.IGNORECASE)
_SHAPES = ((1201, 1201), (3601, 3601), (3601, 1801))  # 3 and 1 arc seconds; 1 by 2 near the poles
_VOID = -32768


def sniff(path: Path, head: bytes) -> bool:
    """Recognise a tile by its extension, since it has no signature."""
    return path.suffix.lower() == ".hgt"


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the tile through GDAL, after checking its name and length for a clearer error."""
    if not _NAME.match(path.name):
        raise DataError(
            f"{path} is placed by its name alone. Start the name with its south-west corner, as "
            "in N45E007.hgt."
        )
    if (length := path.stat().st_size) not in [2 * rows * columns for rows, columns in _SHAPES]:
        raise DataError(
            f"{path} is truncated, or is no SRTM tile: its {length:,} bytes are not 1201 x 1201 or "
            "3601 x 3601 heights. Fetch it again."
        )
    return [open_raster(Origin(path, "hgt"), "SRTMHGT", options, "elevation")]


def check(layouts: Sequence[Layout]) -> None:
    """Refuse anything but one whole tile."""
    _stack(only_plane(layouts, "An SRTM tile"))


def _stack(layout: Layout) -> BandStack:
    stack = BandStack.of(layout)
    if stack and stack.count(layout) == 1 and stack.place.transform:
        rows, columns = layout.axes[stack.rows], layout.axes[stack.columns]
        corner = np.array([rows.positions.min(), columns.positions.min()])
        spans = [np.ptp(rows.positions), np.ptp(columns.positions)]
        on_degrees = np.allclose([*corner, *spans], [*corner.round(), 1, 1], rtol=0, atol=1e-4)
        if (rows.size, columns.size) in _SHAPES and on_degrees:
            return stack
    raise DataError(
        f"An SRTM tile is 1201 or 3601 samples across one whole degree, and {layout.name} "
        f"({shape_text(layout.shape)}) is not. Write .tif instead."
    )


def write(path: Path, products: Sequence[Product]) -> None:
    """Write whole metres, with SRTM's void value in the gaps that remain."""
    values = _stack(products[0].layout).north_up(products[0].whole().values)[0]
    rounder = Rounder(np.dtype(">i2"), _VOID + 1, -_VOID - 1, _VOID)
    path.write_bytes(rounder(values).data)
    rounder.gaps = 0  # voids are the format's own gaps
    rounder.report(path.name)
