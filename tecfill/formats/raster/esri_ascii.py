"""ESRI ASCII grids: a header of keywords, then the rows from north to south.

The numbers are parsed here, because GDAL reads any word that is not a number as 0.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tecfill.errors import DataError, shape_text
from tecfill.field import Field, Layout, Origin
from tecfill.formats.plain_arrays import (
    as_floats,
    check_length,
    check_unused_var,
    only_plane,
    truncated,
)
from tecfill.formats.product import Product
from tecfill.formats.raster import picture
from tecfill.formats.raster.georeference import ORIGIN_KEY, Georeference
from tecfill.formats.raster.geotiff import BandStack
from tecfill.formats.source import ReadOptions, Source
from tecfill.roles import settle_roles

_KEYWORD = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*(ncols|nrows|[xy]llcorner|[xy]llcent(?:er|re)|cellsize|dx|dy|nodata_value)"
    rb"[ \t]+(\S+)",
    re.IGNORECASE,
)
_HEADER_BYTES = 2**12
_NO_DATA = -9999.0  # ESRI's default, for a header that names none
_BYTES_PER_CELL = 32  # the text, its numbers, and their copy with gaps
_SQUARE = 1e-6  # the relative difference of a cell's sides that is taken for rounding


def sniff(path: Path, head: bytes) -> bool:
    """Recognise a header with the keywords ncols and nrows."""
    return {"ncols", "nrows"} <= _header(head[:_HEADER_BYTES])[0].keys()


def _header(head: bytes) -> tuple[dict[str, str], int]:
    """Parse the header's keywords, and return them with the offset at which the numbers start."""
    header, end = {}, 0
    while match := _KEYWORD.match(head, end):
        key = match[1].decode().lower().replace("centre", "center")
        header[key], end = match[2].decode("latin1").replace(",", "."), match.end()
    return header, end


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the grid, with the projection in the .prj file of the same name if there is one."""
    with path.open("rb") as file:
        header, start = _header(file.read(_HEADER_BYTES))
    try:
        shape = int(header["nrows"]), int(header["ncols"])
        place = Georeference(_transform(header, shape[0]), _projection(path))
        no_data = float(header.get("nodata_value", _NO_DATA))
        if min(shape) < 1:
            raise ValueError
    except (KeyError, ValueError) as error:
        raise DataError(
            f"{path} is truncated, or is no ESRI ASCII grid: its header gives {header}, and needs "
            "numbers for ncols, nrows, xllcorner, yllcorner and cellsize."
        ) from error
    check_length(path, start + 2 * shape[0] * shape[1])
    details = {ORIGIN_KEY: place, "no_data": no_data, **check_unused_var(path, "values", options)}
    axes, origin = settle_roles(place.axes(*shape), options.axes), Origin(path, "asc", details)
    layout = Layout("values", axes, place.attrs(), np.dtype(np.float64), origin=origin)

    def load(frames: slice) -> Field:
        options.check_size(path, shape, _BYTES_PER_CELL)
        stored = _numbers(path, start, shape)
        values = as_floats(stored, options.missing_values)
        values[picture.is_no_data(stored, no_data)] = np.nan
        return Field(values, layout).window(frames)

    return [Source(layout, load)]


def _transform(header: dict[str, str], height: int) -> tuple[float, ...]:
    steps = {key: float(header.get(f"d{key}") or header["cellsize"]) for key in "xy"}
    left, bottom = (
        float(header[f"{key}llcenter"]) - step / 2
        if f"{key}llcenter" in header
        else float(header[f"{key}llcorner"])
        for key, step in steps.items()
    )
    transform = (left, steps["x"], 0.0, bottom + height * steps["y"], 0.0, -steps["y"])
    if not (np.isfinite(transform).all() and min(steps.values()) > 0):
        raise ValueError
    return transform


def _projection(path: Path) -> str | None:
    beside = path.with_suffix(".PRJ" if path.suffix.isupper() else ".prj")
    return Georeference.from_esri(beside) if beside.is_file() else None


def _numbers(path: Path, start: int, shape: tuple[int, int]) -> np.ndarray:
    """Parse the values, allowing line breaks anywhere and decimal commas."""
    text = path.read_bytes()[start:].replace(b",", b".").rstrip(b"\x1a")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # older NumPy only warns, and gives what it has
            numbers = np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning) as error:
        word = re.search(rb"(?<!\S)[\d.eE+-]{0,24}[^\s\d.eE+-]\S{0,24}", text)
        if word is None:
            raise truncated(path, "one of its numbers is cut short or damaged") from error
        raise DataError(
            f"{path} has {word[0].decode('latin1')!r} among its numbers. Mark gaps with its "
            "NODATA_value."
        ) from error
    if numbers.size != shape[0] * shape[1]:
        detail = f"it has {numbers.size:,} numbers, and its header says {shape_text(shape)}"
        if numbers.size < shape[0] * shape[1]:
            raise truncated(path, detail)
        raise DataError(f"{path} is too long: {detail}. Correct ncols and nrows.")
    return numbers.reshape(shape)


def check(layouts: Sequence[Layout]) -> None:
    """Refuse anything but one map on an evenly spaced, unrotated grid."""
    _stack(only_plane(layouts, "An ESRI ASCII grid"))


def _stack(layout: Layout) -> BandStack:
    stack = BandStack.of(layout)
    if not stack or stack.count(layout) > 1 or not stack.place.transform or stack.place.is_rotated:
        raise DataError(
            f"An ESRI ASCII grid holds one map with evenly spaced coordinates, and {layout.name} "
            f"({shape_text(layout.shape)}) is none. Write .tif or .nc instead."
        )
    return stack


def write(path: Path, products: Sequence[Product]) -> None:
    """Write each value with the fewest digits that restore it, and the projection as .prj."""
    layout = products[0].layout
    stack = _stack(layout)
    values, (left, across, _, top, _, down) = stack.north_up(products[0].whole().values)
    own = layout.detail("no_data")
    no_data = own if own is not None and np.isfinite(own) else _NO_DATA
    while (values == no_data).any():
        no_data = -10 * abs(no_data) - 9
    square = abs(across + down) <= _SQUARE * across
    header = {"ncols": values.shape[1], "nrows": len(values)}
    header |= {"xllcorner": left, "yllcorner": top + down * len(values)}
    header |= {"cellsize": across} if square else {"dx": across, "dy": -down}
    marker = repr(no_data).removesuffix(".0")
    with path.open("w", encoding="ascii") as file:
        file.writelines(f"{key} {value!r}\n" for key, value in header.items())
        file.write(f"NODATA_value {marker}\n")
        for row in values.astype(layout.dtype, copy=False):
            file.write(" ".join(map(str, row)).replace("nan", marker) + "\n")
    if (text := stack.place.to_esri()) is not None:
        path.with_suffix(".prj").write_text(text, "utf-8")
