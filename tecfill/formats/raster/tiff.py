"""TIFF: a GIS raster goes through GDAL, and a picture or a stack of pages through imageio.

GDAL sees only a file's first page, and tifffile knows nothing of map projections.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.errors import DataError, warn
from tecfill.field import Layout, Origin
from tecfill.formats.libraries import install_line, installed
from tecfill.formats.plain_arrays import Rounder, only_plane
from tecfill.formats.product import Product
from tecfill.formats.raster import geotiff, gis, picture, tiff_pages
from tecfill.formats.raster.georeference import map_axes
from tecfill.formats.raster.picture import Raster
from tecfill.formats.raster.tiff_pages import AXES, GREY, NO_DATA, PALETTE, RGB, WHITE_IS_ZERO
from tecfill.formats.source import ReadOptions, Source

_SIDECARS = (".tfw", ".tifw", ".wld", "{}.aux.xml", "{}.msk")  # GDAL reads these with the file
_LARGE_PICTURE = 2**26  # pixels; larger pictures go through GDAL, which reads in parts


def sniff(path: Path, head: bytes) -> bool:
    """Recognise classic TIFF and BigTIFF, in either byte order."""
    return head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open through GDAL or imageio. Without rasterio, a GeoTIFF has no coordinates, and warns."""
    summary = tiff_pages.summarise(path)
    is_gis = summary.has_gis_tags or summary.has_mask or _has_sidecar(path)
    is_large = summary.pixels >= _LARGE_PICTURE and not summary.has_palette
    if summary.pages == 1 and (is_gis or is_large) and installed("rasterio"):
        return [gis.open_raster(Origin(path, "tiff"), "GTiff", options)]
    remedy = install_line("gis") if summary.pages == 1 else "Save its pages as bands."
    if summary.has_mask:
        raise DataError(f"{path} has a mask, which only GDAL reads. {remedy}")
    if summary.is_placed or _has_sidecar(path):
        warn(
            f"{path} is read without GDAL, so it has no coordinates and files beside it are not "
            f"read. Only a .tif output keeps its georeferencing. {remedy}"
        )
    return [tiff_pages.open_pages(path, options, classes=options.classes or is_gis)]


def _has_sidecar(path: Path) -> bool:
    stems = (path.stem + suffix.format(path.suffix) for suffix in _SIDECARS)
    return any(path.with_name(name).is_file() for name in stems)


def check(layouts: Sequence[Layout]) -> None:
    """Refuse axes that TIFF cannot hold, and warn if a map will lose its coordinates."""
    if _stack(layouts):
        return
    layout = only_plane(layouts, "TIFF")
    if _input_settings(layout) is None:  # axes that came from a TIFF always fit again
        Raster.of(layout, "TIFF")
    if map_axes(layout) is not None:
        remedy = (
            "GeoTIFF needs evenly spaced cells, and at most one axis besides them. Write .nc, or "
            "a file for each frame, such as f_%04d.tif."
        )
        remedy = remedy if installed("rasterio") else install_line("gis")
        warn(f"{layout.name} is written as a plain TIFF, without its coordinates. {remedy}")


def write(path: Path, products: Sequence[Product]) -> None:
    """Write a map as GeoTIFF, with several variables as bands, and anything else as pages."""
    if stack := _stack([product.layout for product in products]):
        geotiff.write(path, products, stack)
    else:
        _write_pages(path, products[0])


def _stack(layouts: Sequence[Layout]) -> geotiff.BandStack | None:
    if not installed("rasterio") or len({layout.shape for layout in layouts}) > 1:
        return None
    stacks = set(map(geotiff.BandStack.of, layouts))
    return stacks.pop() if len(stacks) == 1 else None


def _input_settings(layout: Layout) -> dict[str, Any] | None:
    """Return a TIFF input's details if they fit the axes, adding time for joined pictures."""
    details = dict(layout.origin.details) if layout.origin else {}
    letters = details.get("letters", "")
    if letters and len(letters) == len(layout.axes) - 1 and layout.time_index == 0:
        return details | {"letters": f"{'Q' if 'T' in letters else 'T'}{letters}"}
    return details if len(letters) == len(layout.axes) else None


def _write_pages(path: Path, product: Product) -> None:
    """Write a plain TIFF. Integers keep their type, and floats have NaN in the gaps."""
    import imageio.v3 as iio

    layout, values = product.layout, product.whole().values
    details = _input_settings(layout) or {}
    if details:
        letters = details["letters"].replace("I", "Q")
    else:
        values = Raster.of(layout, "TIFF").arrange(values)
        kept = [i for i, size in enumerate(values.shape) if size > 1 or i in (1, 2)]
        letters = "".join(("Z" if layout.time_index is None else "T", *"YXS")[i] for i in kept)
        values = values.reshape([values.shape[i] for i in kept])
    settings = dict(details.get("settings", {}))
    if np.isnan(values).any() and details.get("no_data") is not None:
        tag = (NO_DATA, "s", 0, f"{details['no_data']:.17g}", True)
        settings["extratags"] = [*settings["extratags"], tag]
    samples = _as_stored(values, layout, details.get("no_data"), path.name)
    colours = samples.shape[letters.index("S")] if "S" in letters else 1
    grey = WHITE_IS_ZERO if details.get("photometric") == WHITE_IS_ZERO else GREY
    settings |= {
        "photometric": RGB if colours == 3 else grey,
        "planarconfig": None if colours == 1 else "contig" if letters[-1] == "S" else "separate",
        "extrasamples": None if colours in (1, 3) else [0] * (colours - 1),
        "metadata": {"axes": letters, **(details.get("imagej") or {})},
    }
    palette = picture.palette_of(layout)
    if palette is not None and colours == 1 and samples.dtype.name in ("uint8", "uint16"):
        entries = np.zeros((256**samples.itemsize, 3), np.uint16)
        entries[: len(palette)] = palette[: len(entries), :3] * np.uint16(257)  # 8 bits to 16
        settings |= {"photometric": PALETTE, "colormap": entries.T}
    kind: Any = {"imagej": details.get("imagej") is not None and set(letters) <= set(AXES)}
    with path.open("wb") as file, iio.imopen(file, "w", plugin="tifffile", **kind) as tiff:
        tiff.write(samples, **settings)


def _as_stored(values: np.ndarray, layout: Layout, no_data: float | None, name: str) -> np.ndarray:
    """Convert to the stored type, with the input's no-data value, if any, in the gaps."""
    dtype = np.dtype(np.uint8) if layout.stored_dtype.kind == "b" else layout.stored_dtype
    if no_data is not None:
        values = np.where(np.isnan(values), no_data, values)
    if dtype.kind == "f" or dtype.itemsize == 8:
        return values.astype(layout.dtype, copy=False)
    rounder = Rounder(dtype, np.iinfo(dtype).min, np.iinfo(dtype).max)
    samples = rounder(values.astype(layout.dtype, copy=False))
    rounder.report(name)
    return samples
