"""Write GeoTIFF through GDAL, piece by piece, keeping the input's tags and storage settings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.field import Layout
from tecfill.formats.plain_arrays import Rounder
from tecfill.formats.product import Piece, Product
from tecfill.formats.raster import picture, tiff_pages
from tecfill.formats.raster.bands import NAME_TAG, Band, axis_tags, bands_along, tags_to_keep
from tecfill.formats.raster.georeference import Georeference, georeference_of, map_axes
from tecfill.formats.raster.gis import HEADER_KEY, GdalHeader, gdal

_LOSSLESS = ("lzw", "deflate", "zstd", "lzma", "packbits")
_MOST_BANDS = 65535  # TIFF counts them in 16 bits
_MASK_ROWS = 256  # rows of the mask written at a time
_RGB = ["red", "green", "blue"]


@dataclass(frozen=True)
class BandStack:
    """A field seen as a raster: the indices of its band, row and column axes, and its position."""

    bands: int | None
    rows: int
    columns: int
    place: Georeference

    @classmethod
    def of(cls, layout: Layout) -> BandStack | None:
        """Return None unless the field is an evenly spaced map with at most one more axis."""
        found = map_axes(layout)
        if found is None:
            return None
        others = [i for i, size in enumerate(layout.shape) if i not in found and size > 1]
        if len(others) > 1 or any(layout.shape[i] > _MOST_BANDS for i in others):
            return None
        place = georeference_of(layout, *(layout.axes[i] for i in found))
        bands = others[0] if others else layout.time_index
        return None if place is None else cls(bands, *found, place)

    def count(self, layout: Layout) -> int:
        """Return the number of bands."""
        return 1 if self.bands is None else layout.shape[self.bands]

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Rearrange values from the field's axes to (band, row, column)."""
        values = np.moveaxis(values, (self.rows, self.columns), (-2, -1))
        return values.reshape(-1, *values.shape[-2:])

    def north_up(self, values: np.ndarray) -> tuple[np.ndarray, tuple[float, ...]]:
        """Return the first band with north at the top and west at the left, and its transform."""
        assert self.place.transform is not None
        left, across, _, top, _, down = self.place.transform
        band = self.arrange(values)[0, :: -1 if down > 0 else 1, :: -1 if across < 0 else 1]
        left, top = min(left, left + across * band.shape[1]), max(top, top + down * len(band))
        return band, (left, abs(across), 0.0, top, 0.0, -abs(down))


def write(path: Path, products: Sequence[Product], stack: BandStack) -> None:
    """Write the bands of each product in turn. All products must lie on the grid of `stack`."""
    layouts = [product.layout for product in products]
    first, header = layouts[0], layouts[0].detail(HEADER_KEY)
    bands = [band for layout in layouts for band in _bands(layout, stack, len(layouts) > 1)]
    height, width = first.shape[stack.rows], first.shape[stack.columns]
    samples = _SampleEncoder(np.result_type(*map(_sample_type, layouts)), header, (height, width))
    settings = _settings(first, stack, bands, samples.dtype)
    with gdal(path, "w", driver="GTiff", height=height, width=width, **settings) as file:
        _describe(file, layouts, stack, bands)
        for number, product in enumerate(products):
            for piece in product.pieces:
                indexes, window = _position(piece, product.layout, stack)
                stored = samples.encode(stack.arrange(piece.values), window)
                skipped = number * stack.count(first)
                file.write(stored, [skipped + index for index in indexes], window=window)
    # Afterwards, since GDAL takes blocks of zeros to be empty if the no-data value changes.
    with gdal(path, "r+", driver="GTiff") as file:
        samples.mark_gaps(file)
    if not tiff_pages.is_complete(path):  # rasterio does not report a failure on closing
        raise OSError("some of its blocks were not stored")
    samples.rounder.report(path.name)


def _sample_type(layout: Layout) -> np.dtype:
    """Choose the stored type: integers of up to 32 bits keep theirs, and classes get one."""
    stored, palette = layout.stored_dtype, picture.palette_of(layout)
    if palette is not None and stored.kind == "f":
        return np.min_scalar_type(len(palette) - 1)
    return stored if stored.kind in "iu" and stored.itemsize < 8 else layout.dtype


def _bands(layout: Layout, stack: BandStack, among_others: bool) -> list[Band]:
    """Describe the output's bands: as the input did if their number is unchanged, else anew."""
    header = layout.detail(HEADER_KEY)
    bands = [Band(1)] if stack.bands is None else bands_along(layout.axes[stack.bands])
    if header is not None and len(header.bands) == len(bands):
        pairs = zip(header.bands, bands, strict=True)
        return [replace(own, tags=tags_to_keep(own.tags) | dict(new.tags)) for own, new in pairs]
    tags = {
        key: str(layout.attrs[key]) for key in ("long_name", "standard_name") if key in layout.attrs
    }
    tags[NAME_TAG] = layout.name
    if among_others:
        bands = [replace(b, description=f"{layout.name} {b.description}".strip()) for b in bands]
    return [replace(band, units=layout.units, tags={**tags, **band.tags}) for band in bands]


def _settings(
    layout: Layout, stack: BandStack, bands: Sequence[Band], dtype: np.dtype
) -> dict[str, Any]:
    """Collect rasterio's creation options. Deflate replaces a lossy compression of the input."""
    from rasterio import Affine

    header, place = layout.detail(HEADER_KEY), stack.place
    settings: dict[str, Any] = {"count": len(bands), "dtype": dtype, "bigtiff": "if_safer"}
    settings["crs"] = place.rasterio_crs()
    if place.transform is not None:
        settings["transform"] = Affine.from_gdal(*place.transform)
    by_pixel = stack.bands is not None and stack.bands > stack.columns
    settings["interleave"] = "pixel" if by_pixel else "band"
    is_colour = [band.colour for band in bands[:3]] == _RGB
    settings["photometric"] = "rgb" if is_colour else "minisblack"
    if _colours(layout, len(bands), dtype):
        settings["photometric"] = "palette"
    if header is None:
        return settings
    profile = header.profile
    if compression := profile.get("compress"):
        settings["compress"] = compression if compression in _LOSSLESS else "deflate"
        if profile["predictor"] in ("2", "3"):
            settings["predictor"] = 3 if dtype.kind == "f" else 2
    if profile.get("tiled") and not (profile["blockxsize"] % 16 or profile["blockysize"] % 16):
        settings |= {key: profile[key] for key in ("tiled", "blockxsize", "blockysize")}
    return settings | dict(header.control)


def _colours(layout: Layout, count: int, dtype: np.dtype) -> dict[int, tuple[int, ...]]:
    """Return the colour map to write. TIFF allows one only for one band of uint8 or uint16."""
    palette = picture.palette_of(layout)
    if palette is None or count > 1 or dtype.name not in ("uint8", "uint16"):
        return {}
    return dict(enumerate(map(tuple, palette.tolist())))


def _describe(
    file: Any, layouts: Sequence[Layout], stack: BandStack, bands: Sequence[Band]
) -> None:
    layout, header = layouts[0], layouts[0].detail(HEADER_KEY)
    tags = dict(header.tags) if header else {}
    if stack.bands is not None and len(layouts) == 1:
        tags |= axis_tags(layout.axes[stack.bands])
    file.update_tags(**_as_keywords(tags))
    for index, band in enumerate(bands, 1):
        file.update_tags(index, **_as_keywords(band.tags))
        file.set_band_description(index, band.description)
        file.set_band_unit(index, band.units)
    if colours := _colours(layout, len(bands), np.dtype(file.dtypes[0])):
        file.write_colormap(1, colours)


def _as_keywords(tags: Any) -> dict[str, str]:
    """Drop the two tag names that collide with rasterio's own keyword arguments."""
    return {key: text for key, text in tags.items() if key not in ("bidx", "ns")}


def _position(piece: Piece, layout: Layout, stack: BandStack) -> tuple[range, Any]:
    """Return the bands, counted from 1, and the window in which a piece belongs."""
    box = piece.index(layout)
    bands = slice(0, 1) if stack.bands is None else box[stack.bands]
    window = tuple((box[i].start, box[i].stop) for i in (stack.rows, stack.columns))
    return range(bands.start + 1, bands.stop + 1), window


class _SampleEncoder:
    """An encoder of values in the file's type, with a marker in the gaps that remain.

    The marker is the input's no-data value, else NaN or the end of the integer type's range. It is
    declared as no-data only after all is written: if a real value equals it, a mask is used
    instead.
    """

    def __init__(self, dtype: np.dtype, header: GdalHeader | None, shape: tuple[int, int]) -> None:
        limits: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        own = header.profile["nodata"] if header and header.profile["dtype"] == dtype.name else None
        self.dtype, self.declared = dtype, own is not None and limits.min <= own <= limits.max
        spare = {"f": np.nan, "i": limits.min, "u": limits.max}[dtype.kind]
        self.marker: Any = own if self.declared else spare
        self.needs_mask = bool(
            header and header.has_mask and not self.declared and dtype.kind != "f"
        )
        self.rounder = Rounder(dtype, limits.min, limits.max)
        self.missing_bands = np.zeros(shape, np.uint16)  # takes memory only where it is touched
        self.has_gaps = False

    def encode(self, values: np.ndarray, window: Any) -> np.ndarray:
        gaps = np.isnan(values)
        marked = np.where(gaps, self.marker, values)
        stored = marked.astype(self.dtype) if self.dtype.kind == "f" else self.rounder(marked)
        self.needs_mask |= bool(((stored == self.marker) & ~gaps).any())
        if gaps.any():
            self.has_gaps = True
            self.missing_bands[slice(*window[0]), slice(*window[1])] += gaps.sum(0, np.uint16)
        return stored

    def mark_gaps(self, file: Any) -> None:
        if not self.needs_mask:
            if self.declared or self.has_gaps:
                file.nodata = self.marker
            return
        partly = 0
        for top in range(0, file.height if self.has_gaps else 0, _MASK_ROWS):
            counts = self.missing_bands[top : top + _MASK_ROWS]
            file.write_mask(counts < file.count, window=((top, top + len(counts)), (0, file.width)))
            partly += int(counts[counts < file.count].sum())
        self.rounder.gaps, self.rounder.gap_value = partly, self.marker
