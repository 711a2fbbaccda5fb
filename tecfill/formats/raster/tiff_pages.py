"""Read TIFF of any sample type, with its pages as frames or slices.

tifffile describes the pages, which imageio cannot, and imageio decodes them.
"""

from __future__ import annotations

import logging
import math
import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.errors import DataError, shape_text
from tecfill.field import Field, Origin
from tecfill.formats.plain_arrays import check_expansion, check_length, truncated
from tecfill.formats.raster import picture
from tecfill.formats.source import ReadOptions, Source

AXES = {"Y": "y", "X": "x", "Z": "z", "T": "time", "C": "channel", "S": "channel"}
WHITE_IS_ZERO, GREY, RGB, PALETTE = range(4)
NO_DATA = 42113
_YCBCR, _JPEG = 6, 7  # tifffile turns this pair into RGB
_ALPHAS, _UNCOMPRESSED, _ORIENTATION, _GDAL_METADATA = (1, 2), 1, 274, 42112
_PLACING_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)  # GeoTIFF's, and RPCs
_SCALING = re.compile(r'<Item\b(?=[^>]*sample="(\d+)")[^>]*role="(scale|offset)"[^>]*>([^<]*)')
_TAG_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 11: 4, 12: 8, 16: 8}  # size of each TIFF type
_QUIET = logging.NullHandler()


@dataclass(frozen=True)
class TiffSummary:
    """The facts that decide which library reads a TIFF. `pages` omits previews and masks."""

    pages: int
    pixels: int
    is_placed: bool
    has_gis_tags: bool
    has_mask: bool
    has_palette: bool


def summarise(path: Path) -> TiffSummary:
    """Read every page's header, and refuse a truncated file."""
    with _opened(path) as file:
        _check_whole(path, file)
        first = file.pages[0]
        is_placed = any(code in first.tags for code in _PLACING_TAGS)
        return TiffSummary(
            max(1, sum(not (page.is_reduced or page.is_mask) for page in file.pages)),
            first.imagelength * first.imagewidth,
            is_placed,
            is_placed or NO_DATA in first.tags or _GDAL_METADATA in first.tags,
            any(page.is_mask for page in file.pages),
            first.photometric == PALETTE,
        )


def is_complete(path: Path) -> bool:
    """Return whether the file holds every strip or tile of every page."""
    try:
        with _opened(path) as file:
            _check_whole(path, file)
            return all(0 not in page.databytecounts for page in file.pages)
    except DataError:
        return False


def _own_pages_only(path: Path) -> dict[str, Any]:
    """Return the settings that stop tifffile from following microscopy metadata to other files."""
    import tifffile

    logging.getLogger("tifffile").addHandler(_QUIET)
    switches: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False}
    with tifffile.TiffFile(path, **switches) as file:
        text = file.ome_metadata or ""
    own = re.search(r'<(?:\w+:)?OME\b[^>]*\sUUID="([^"]*)"', text)
    named = re.findall(r"<(?:\w+:)?UUID\b([^>]*)>([^<]*)", text)
    self_contained = all(
        uuid == own[1] if own else f'"{path.name}"' in name for name, uuid in named
    )
    return switches if self_contained else switches | {"is_ome": False}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import tifffile

    with tifffile.TiffFile(path, **_own_pages_only(path)) as file:
        yield file


def _check_whole(path: Path, file: Any) -> None:
    """Refuse a truncated file. tifffile and GDAL silently skip tags and pages beyond its end."""
    for page in file.pages:
        check_length(path, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))
    # An entry of a page's directory has a code, a type, a count, and a value or its offset.
    codes = ("Q", "Q") if file.is_bigtiff else ("H", "I")
    counter, entry = (
        struct.Struct(file.byteorder + each) for each in (codes[0], "HH" + 2 * codes[1])
    )
    handle, offset_bytes = file.filehandle, 8 if file.is_bigtiff else 4
    handle.seek(file.pages.next_page_offset)
    if not file.pages or handle.read(offset_bytes) != bytes(offset_bytes):
        raise truncated(path, f"it ends after {len(file.pages)} pages, and points to another")
    handle.seek(file.pages[0].offset)
    for _ in range(*counter.unpack(handle.read(counter.size))):
        _, kind, number, offset = entry.unpack(handle.read(entry.size))
        if (length := number * _TAG_BYTES.get(kind, 0)) > offset_bytes:
            check_length(path, offset + length)


def open_pages(path: Path, options: ReadOptions, *, classes: bool) -> Source:
    """Open the pages as one field. A palette is expanded to colours, unless `classes` is true."""
    with _opened(path) as file:
        series = _full_series(path, file)
        page, letters, shape = series[0].keyframe, series[0].axes, list(series[0].shape)
        numbers = [number for number, each in enumerate(file.series) if each in series]
        if len(series) > 1:
            letters, shape = f"I{letters}", [len(series), *shape]
        _check_readable(path, page, shape, options)
        palette = _palette(page) if page.photometric == PALETTE else None
        colours = None if palette is None or classes else _colours(palette)
        alpha, details = _alpha_index(page), _details(file, page)
        raw = np.dtype(np.uint8) if colours is not None or page.dtype == bool else page.dtype
        scaling, is_sparse = _scaling(page, alpha), 0 in page.databytecounts
    final, sizes = _decoded_axes(letters, shape, alpha, colours)
    no_data, dtype = details["no_data"], picture.unpacked_dtype(raw, *scaling)
    details["scaling"] = tuple(scaling[:, 0].tolist())
    details |= {"letters": final, "no_data": no_data if dtype == raw else None}
    layout = picture.picture_layout(Origin(path, "tiff", details), sizes, dtype, options)
    layout = picture.avoiding_no_data(layout, no_data)
    if palette is not None and classes:
        layout = picture.with_classes(layout, palette)

    def decode() -> picture.Pixels:
        samples = _decode(path, numbers, no_data if is_sparse else None).reshape(shape)
        opacity = None
        if alpha is not None:
            opacity = samples.take([alpha], letters.index("S"))
            samples = np.delete(samples, alpha, letters.index("S"))
        if no_data is not None:
            opacity = ~picture.is_no_data(samples, no_data) * (1 if opacity is None else opacity)
        if colours is not None:
            opacity = None if opacity is None else opacity[..., None]
            return colours[samples.astype(np.uint16)], opacity
        stretch = 255 if palette is None else 1
        return (samples * np.uint8(stretch) if samples.dtype == bool else samples), opacity

    source = picture.open_picture(layout, decode, options)
    scaling = (
        scaling.reshape(2, *(-1 if letter == "S" else 1 for letter in final))
        if "S" in final
        else scaling[:, 0]
    )

    def load(frames: slice) -> Field:
        values = source.read().values
        values = picture.unpacked(values, scaling, layout.dtype)
        return Field(values, layout).window(frames)

    return replace(source, load=load)


def _check_readable(path: Path, page: Any, shape: Sequence[int], options: ReadOptions) -> None:
    if page.compression != _UNCOMPRESSED:
        check_expansion(path, math.prod(shape) * page.dtype.itemsize, options)
    if page.photometric > PALETTE and (page.photometric, page.compression) != (_YCBCR, _JPEG):
        raise DataError(f"{path} has colours in {page.photometric.name}. Save it as RGB.")
    if page.dtype.kind == "c":
        raise DataError(f"{path} holds complex numbers. Save their amplitude or phase instead.")


def _full_series(path: Path, file: Any) -> list[Any]:
    """Return tifffile's series without previews. Pages added one by one form several series."""
    series = [each for each in file.series if not each.keyframe.is_reduced] or file.series
    kinds = {f"{shape_text(each.shape)} of {each.dtype}" for each in series}
    if len(kinds) > 1:
        raise DataError(f"{path} mixes pages of {' and '.join(sorted(kinds))}. Save them apart.")
    if any(page is None for each in series for page in each.pages):
        raise truncated(path, "some of the pages that it lists are not in it")
    return series


def _alpha_index(page: Any) -> int | None:
    first = page.samplesperpixel - len(page.extrasamples)
    return next((first + i for i, kind in enumerate(page.extrasamples) if kind in _ALPHAS), None)


def _palette(page: Any) -> np.ndarray:
    """Return the palette as 8-bit RGBA. TIFF has 16 bits, but some old writers use only 8."""
    palette = page.colormap.T
    return np.insert((palette >> 8 if palette.max() > 255 else palette).astype(np.uint8), 3, 255, 1)


def _colours(palette: np.ndarray) -> np.ndarray:
    return palette[:, : 1 if picture.is_grey(palette) else 3]


def _scaling(page: Any, alpha: int | None) -> np.ndarray:
    """Read GDAL's scale and offset for each sample except the opacity, as (2, sample)."""
    scaling = np.repeat([[1.0], [0.0]], page.samplesperpixel, 1)
    for sample, role, number in _SCALING.findall(page.tags.valueof(_GDAL_METADATA, "")):
        scaling[int(role == "offset"), int(sample)] = float(number)
    return scaling if alpha is None else np.delete(scaling, alpha, 1)


def _decoded_axes(
    letters: str, shape: Sequence[int], alpha: int | None, colours: np.ndarray | None
) -> tuple[str, list[tuple[str, int]]]:
    """Return the axes' letters, names and sizes once alpha is removed and a palette expanded."""
    axes = [
        (letter, size - (letter == "S" and alpha is not None))
        for letter, size in zip(letters, shape, strict=True)
    ]
    if colours is not None:
        axes.append(("S", colours.shape[1]))
    axes = [axis for axis in axes if axis != ("S", 1)]
    names = [AXES.get(letter, f"dim_{index}") for index, (letter, _) in enumerate(axes)]
    if names[0] == "dim_0" and "time" not in names:
        names[0] = "frame"
    sizes = [(name, size) for name, (_, size) in zip(names, axes, strict=True)]
    return "".join(letter for letter, _ in axes), sizes


def _details(file: Any, page: Any) -> dict[str, Any]:
    """Collect the tags and settings that a TIFF output keeps."""
    tags = [tag for tag in page.tags.values() if tag.code in (_ORIENTATION, *_PLACING_TAGS)]
    settings = {
        "extratags": [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in tags],
        "resolution": page.resolution,
        "resolutionunit": page.resolutionunit,
    }
    stack = {k: v for k, v in (file.imagej_metadata or {}).items() if k in ("spacing", "unit")}
    no_data = page.tags.valueof(NO_DATA)
    return {
        "settings": settings,
        "imagej": stack if file.is_imagej else None,
        "photometric": int(page.photometric),
        "no_data": None if no_data is None else float(no_data.replace(",", ".")),
    }


def _decode(path: Path, series: Sequence[int], absent_tiles: float | None) -> np.ndarray:
    """Decode the series. Tiles that GDAL left out of a sparse file get the value `absent_tiles`."""
    import imageio.v3 as iio

    if absent_tiles is None:
        switches = _own_pages_only(path)
        with path.open("rb") as file, iio.imopen(file, "r", plugin="tifffile", **switches) as tiff:
            parts = [tiff.read(index=number, maxworkers=1) for number in series]
    else:
        with _opened(path) as tiff:  # tifffile misreads a no-data of float32's limit as 0
            for number in series:
                tiff.series[number].keyframe.nodata = absent_tiles
            parts = [tiff.series[number].asarray(maxworkers=1) for number in series]
    return np.stack(parts) if len(parts) > 1 else parts[0]
