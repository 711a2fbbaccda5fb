"""Read GIS rasters through GDAL, a window at a time, with scales, masks and georeferencing.

The GeoTIFF and SRTM readers call `open_raster`. This module is also the format for the rasters that
are only read: JPEG 2000, ERDAS Imagine, and raw bands with a .hdr file.
"""

from __future__ import annotations

import math
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.errors import DataError
from tecfill.field import Box, Field, Layout, Origin
from tecfill.formats.libraries import require
from tecfill.formats.plain_arrays import (
    as_floats,
    boxed_source,
    check_expansion,
    check_length,
    check_memory,
    check_unused_var,
)
from tecfill.formats.raster import picture
from tecfill.formats.raster.bands import NAME_TAG, Band, band_axis, tags_to_keep
from tecfill.formats.raster.georeference import ORIGIN_KEY, Georeference
from tecfill.formats.source import ReadOptions, Source
from tecfill.roles import settle_roles

HEADER_KEY = "gdal"  # in `Origin.details`
_CACHE_BYTES = 2**26  # GDAL would take 5% of the machine's memory, whatever the job may use
_HORIZONTAL = ("x", "y", "lat", "lon", "latitude", "longitude", "height", "width")
_DESCRIBING = ("long_name", "standard_name", "units")
_SIGNATURES = {b"\0\0\0\x0cjP  \r\n\x87\n": "JP2OpenJPEG", b"EHFA_HEADER_TAG": "HFA"}
_RAW_SUFFIXES = (".bil", ".bip", ".bsq", ".flt", ".img", ".dat")


@dataclass(frozen=True, eq=False)
class GdalHeader:
    """The metadata that a GeoTIFF output keeps from its input, besides the georeference.

    `profile` is rasterio's, with the compression, the tiles and the no-data value; `control`
    holds ground control points and rational polynomial coefficients, as `rasterio.open` takes them.
    """

    bands: Sequence[Band]
    tags: Mapping[str, str]
    profile: Mapping[str, Any]
    control: Mapping[str, Any]
    has_mask: bool


@contextmanager
def gdal(path: Path, mode: str = "r", **settings: Any) -> Iterator[Any]:
    """Yield an open rasterio dataset. Always name the driver: some follow links to the network."""
    rasterio = require("rasterio", extra="gis", purpose=path.name)
    with (
        _in_utf8(path.absolute(), mode) as name,
        warnings.catch_warnings(),
        rasterio.Env(
            GDAL_CACHEMAX=_CACHE_BYTES,
            GDAL_TIFF_INTERNAL_MASK=True,
            GDAL_ERROR_ON_LIBJPEG_WARNING=True,
            GDAL_PAM_ENABLED=mode == "r",  # on writing, nothing may go into a second file
        ),
    ):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            with rasterio.open(name, mode, **settings) as dataset:
                yield dataset
        except rasterio.errors.RasterioIOError as error:
            raise OSError(str(error.__cause__ or error)) from error  # GDAL's message is the cause


@contextmanager
def _in_utf8(path: Path, mode: str) -> Iterator[Path]:
    """Yield the path, or a temporary alias if it is not UTF-8, which rasterio requires."""
    if str(path).encode("utf-8", "replace") == bytes(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        stand_in = Path(folder, path.name.encode("utf-8", "replace").decode())
        if mode == "r":
            stand_in.symlink_to(path)
        elif path.exists():
            shutil.move(path, stand_in)
        yield stand_in
        if mode != "r":
            shutil.move(stand_in, path)


def open_raster(origin: Origin, driver: str, options: ReadOptions, name: str = "picture") -> Source:
    """Open all bands as one field, or the band that `--var` names. Alpha is used as a mask."""
    path = origin.path
    with gdal(path, driver=driver) as dataset:
        every = _bands(path, dataset)
        name = every[0].tags.get(NAME_TAG, name)
        chosen = [band for band in every if options.var and band.is_called(options.var)]
        bands, details = chosen or every, {}
        if chosen:
            name = str(options.var) if not str(options.var).isdigit() else f"band_{options.var}"
        else:
            details = check_unused_var(
                path, name, options, [b.description or str(b.index) for b in every]
            )
        place = _georeference(dataset)
        axes, band_index = _axes(dataset, place, bands, options)
        details |= {HEADER_KEY: _header(dataset, bands), ORIGIN_KEY: place}
        raw = np.dtype(dataset.dtypes[bands[0].index - 1])
        scaling = np.array([dataset.scales, dataset.offsets])[:, [b.index - 1 for b in bands]]
        attrs, palette = _attrs(bands) | place.attrs(), _palette(dataset, bands)
    origin = replace(origin, details=details | {"scaling": tuple(scaling[:, 0].tolist())})
    dtype = picture.unpacked_dtype(raw, *scaling)
    layout = picture.bounded(Layout(name, axes, attrs, dtype, origin=origin))
    layout = picture.avoiding_no_data(layout, details[HEADER_KEY].profile["nodata"])
    if palette is not None and dtype.kind == "u":
        layout = picture.with_classes(layout, palette)

    def load_box(box: Box) -> Field:
        part = layout.crop(box)
        check_memory(part, path, options)
        check_expansion(path, math.prod(part.shape) * raw.itemsize, options)
        rows, columns = (each for i, each in enumerate(box) if i != band_index)
        taken = slice(None) if band_index is None else box[band_index]
        with gdal(path, driver=driver) as dataset:
            values = _read(dataset, bands[taken], rows, columns, options)
        values = picture.unpacked(values, scaling[:, taken, None, None], layout.dtype)
        values = values[0] if band_index is None else np.moveaxis(values, 0, band_index)
        return Field(np.ascontiguousarray(values), part)

    return boxed_source(layout, load_box)


def _bands(path: Path, dataset: Any) -> list[Band]:
    if any("complex" in dtype for dtype in dataset.dtypes):
        raise DataError(f"{path} holds complex numbers. Save their amplitude or phase instead.")
    about = zip(dataset.descriptions, dataset.units, dataset.colorinterp, strict=True)
    return [
        Band(index, description or "", units or "", colour.name, dataset.tags(index))
        for index, (description, units, colour) in enumerate(about, 1)
        if colour.name != "alpha" or index == 1
    ]


def _georeference(dataset: Any) -> Georeference:
    transform = None if dataset.transform.is_identity else dataset.transform.to_gdal()
    if transform is not None and not (
        np.isfinite(transform).all() and dataset.transform.determinant
    ):
        raise DataError(
            f"{dataset.name} has the transform {transform}, which gives its cells no size. Set "
            "it again with gdal_edit."
        )
    return Georeference(transform, dataset.crs.to_wkt() if dataset.crs else None)


def _axes(
    dataset: Any, place: Georeference, bands: Sequence[Band], options: ReadOptions
) -> tuple[tuple[Axis, ...], int | None]:
    """Build the axes, and return them with the index of the band axis, if there is one.

    Channels come first or last as they are stored, and any other axis comes first. Since users
    cannot see how bands are stored, `--axes` may name them at either end.
    """
    plane = place.axes(dataset.height, dataset.width)
    words = [word.strip().lower() for word in options.axes or ()]
    if len(bands) == 1 and len(words) != 3:
        return settle_roles(plane, options.axes), None
    axis = band_axis(bands, dataset.tags())
    last = axis.role is Role.CHANNEL and dataset.profile.get("interleave") == "pixel"
    if words and (words[0] in _HORIZONTAL) != (words[-1] in _HORIZONTAL):
        last = words[0] in _HORIZONTAL
    axes = settle_roles((*plane, axis) if last else (axis, *plane), options.axes)
    index = 2 if last else 0
    if axis.role is Role.CHANNEL and axes[index].role is Role.TIME:
        axes = (*axes[:index], replace(axes[index], name="time"), *axes[index + 1 :])
    return axes, index


def _header(dataset: Any, bands: Sequence[Band]) -> GdalHeader:
    points, crs = dataset.gcps
    control = {"gcps": points, "crs": crs} if points else {}
    control |= {"rpcs": dataset.rpcs} if dataset.rpcs else {}
    structure = dataset.tags(ns="IMAGE_STRUCTURE")
    profile = {**dataset.profile, "predictor": structure.get("PREDICTOR")}
    has_mask = "per_dataset" in (flag.name for flag in dataset.mask_flag_enums[0])
    return GdalHeader(bands, tags_to_keep(dataset.tags()), profile, control, has_mask)


def _attrs(bands: Sequence[Band]) -> dict[str, Any]:
    """Return the names and units on which all the bands agree."""
    each = [
        {
            "long_name": band.description,
            **band.tags,
            **({"units": band.units} if band.units else {}),
        }
        for band in bands
    ]
    texts = {key: {tags.get(key, "") for tags in each} for key in _DESCRIBING}
    return {key: max(found) for key, found in texts.items() if len(found) == 1 and max(found)}


def _palette(dataset: Any, bands: Sequence[Band]) -> np.ndarray | None:
    """Return a single band's palette, ignoring the one GDAL invents for white-is-zero grey."""
    if len(bands) > 1 or "MINISWHITE" in dataset.tags(ns="IMAGE_STRUCTURE"):
        return None
    is_coded = bands[0].colour == "palette"
    return np.array([*dataset.colormap(bands[0].index).values()], np.uint8) if is_coded else None


def _read(
    dataset: Any, bands: Sequence[Band], rows: slice, columns: slice, options: ReadOptions
) -> np.ndarray:
    """Read unscaled floats as (band, row, column), with NaN wherever anything marks a gap.

    GDAL applies only one of a mask, an alpha band and a no-data value. Here all of them apply.
    """
    window = ((rows.start, rows.stop), (columns.start, columns.stop))
    indexes = [band.index for band in bands]
    stored = dataset.read(indexes, window=window)
    values = as_floats(stored, options.missing_values)
    for plane, samples, index in zip(values, stored, indexes, strict=True):
        plane[picture.is_no_data(samples, dataset.nodatavals[index - 1])] = np.nan
        if dataset.mask_flag_enums[index - 1][0].name != "all_valid":
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # rasterio warns that no-data overrides alpha
                plane[dataset.read_masks(index, window=window) == 0] = np.nan
    for index, colour in enumerate(dataset.colorinterp, 1):
        if colour.name == "alpha" and index > 1:
            picture.hide_transparent(values, dataset.read(index, window=window))
    return values


def sniff(path: Path, head: bytes) -> bool:
    """Recognise JPEG 2000 and Imagine by their signatures, and raw bands by their .hdr file."""
    return _driver(path, head) is not None


def _driver(path: Path, head: bytes) -> str | None:
    for signature, driver in _SIGNATURES.items():
        if head.startswith(signature):
            return driver
    for beside in (path.with_suffix(".hdr"), path.with_name(f"{path.name}.hdr")):
        if path.suffix.lower() in _RAW_SUFFIXES and beside.is_file():
            with beside.open("rb") as file:
                text = file.read(2**12).lower()
            return "ENVI" if text.startswith(b"envi") else "EHdr" if b"ncols" in text else None
    return None


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the raster. GDAL pads truncated raw bands with zeros, so their length is checked."""
    with path.open("rb") as file:
        driver = _driver(path, file.read(16))
    assert driver is not None
    if driver not in _SIGNATURES.values():
        with gdal(path, driver=driver) as dataset:
            cells = dataset.count * math.prod(dataset.shape)
            skipped = int(dataset.tags(ns="ENVI").get("header_offset", 0))
            check_length(path, skipped + cells * np.dtype(dataset.dtypes[0]).itemsize)
    return [open_raster(Origin(path, "gis"), driver, options, "values")]
