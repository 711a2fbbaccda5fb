"""The formats, in the order in which they are tried. A format's module loads when it is needed.

A module has `sniff(path, head)` and `open_sources(path, options)`; one that can be written also
has `write(path, products)`, and may have `check(layouts)`.
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from tecfill.errors import DataError, UsageError
from tecfill.formats.libraries import upstream, while_reading, while_writing
from tecfill.formats.unread import refuse_if_known

if TYPE_CHECKING:
    from tecfill.field import Layout
    from tecfill.formats.product import Product

_HEAD_BYTES = 2**16
# Raw samples may spell any signature, and a damaged archive of arrays is no mere zip file.
_TRUSTED_BY_NAME = ("excel", "yuv", "hgt", "npz")


@dataclass(frozen=True)
class Format:
    """A file format: the module that implements it, the names that select it, and its abilities.

    A lower-case file name selects the format if it has one of `extensions` or matches `pattern`.
    `holds_gaps` is true if the format can mark missing values, and `holds_layers` if it can store
    `<var>_flag` and the like. `streams` is true if it is written piece by piece, and `takes_boxes`
    if those pieces may be smaller than whole frames.
    """

    name: str
    module_name: str
    summary: str
    extensions: tuple[str, ...] = ()
    pattern: str | None = None
    holds_gaps: bool = True
    holds_layers: bool = False
    streams: bool = False
    writable: bool = True
    takes_boxes: bool = False
    is_table: bool = False  # it holds rows under named columns, and not arrays

    @property
    def module(self) -> ModuleType:
        """The format's module, imported on first use so that listing the formats stays fast."""
        return import_module(f"tecfill.formats.{self.module_name}")

    def claims(self, name: str) -> bool:
        """Return whether a file of this name is expected to have this format."""
        name = name.lower()
        return name.endswith(self.extensions) or bool(
            self.pattern and re.search(self.pattern, name)
        )

    def check(self, layouts: Sequence[Layout]) -> None:
        """Refuse what the format cannot hold, before any time is spent on solving."""
        if hasattr(self.module, "check"):
            self.module.check(layouts)

    def write(self, path: Path, products: Sequence[Product]) -> None:
        """Write the file. A failure of the solver behind the pieces is not blamed on the disk."""
        products = [replace(product, pieces=upstream(product.pieces)) for product in products]
        with while_writing(path):
            self.module.write(path, products)


# fmt: off
FORMATS = (
    Format("madrigal", "tec.madrigal",
           "Madrigal gridded TEC: HDF5, NetCDF or text (read only)"),
    Format("vista", "tec.vista_database",
           "the VISTA database layout, named VISTA_*.hdf5",
           pattern=r"^vista_\d{6}.*\.(hdf5|h5)$", holds_layers=True, streams=True),
    Format("netcdf", "cf.netcdf",
           "CF NetCDF 3 and 4", (".nc", ".nc4", ".netcdf", ".netcdf4", ".cdf"),
           holds_layers=True, streams=True, takes_boxes=True),
    Format("zarr", "cf.zarr_store",
           "Zarr stores 2 and 3, which are folders", (".zarr",),
           holds_layers=True, streams=True, takes_boxes=True),
    Format("grib", "cf.grib",
           "GRIB 1 and 2 (read only)", (".grib", ".grib2", ".grb", ".grb2"), writable=False),
    Format("cdf", "cf.nasa_cdf",
           "NASA CDF (read only)", writable=False),
    Format("ionex", "tec.ionex",
           "IONEX maps, also named *.YYi; plain, .gz or .Z", (".inx", ".ionex"),
           pattern=r"\.(\d\di|inx|ionex)(\.gz|\.z)?$"),
    Format("y4m", "video.y4m",
           "YUV4MPEG2 video", (".y4m",), holds_gaps=False, streams=True),
    Format("sequence", "raster.sequence",
           "numbered pictures as a video, named as in f_%04d.png",
           pattern=r"%(0\d?)?\d?d.*\.(png|tiff?|bmp|jpe?g)$", holds_gaps=False, streams=True),
    Format("png", "raster.png",
           "PNG pictures of 8 or 16 bits", (".png",), holds_gaps=False),
    Format("tiff", "raster.tiff",
           "TIFF pictures and stacks, and GeoTIFF", (".tif", ".tiff"),
           holds_gaps=False, streams=True, takes_boxes=True),
    Format("bmp", "raster.bmp",
           "BMP pictures", (".bmp",), holds_gaps=False),
    Format("jpeg", "raster.jpeg",
           "JPEG photographs", (".jpg", ".jpeg"), holds_gaps=False),
    Format("asc", "raster.esri_ascii",
           "ESRI ASCII grids", (".asc",)),
    Format("hgt", "raster.srtm",
           "SRTM elevation tiles", (".hgt",)),
    Format("gis", "raster.gis",
           "JPEG 2000, ERDAS Imagine, ENVI and ESRI .bil or .flt rasters (read only)",
           writable=False),
    Format("npy", "arrays.npy",
           "one NumPy array", (".npy",), streams=True, takes_boxes=True),
    Format("npz", "arrays.npz",
           "several NumPy arrays", (".npz",), holds_layers=True),
    Format("matlab", "arrays.matlab",
           "MATLAB arrays, of versions 4 to 7.3", (".mat",), holds_layers=True),
    Format("nifti", "arrays.nifti",
           "NIfTI volumes", (".nii", ".nii.gz")),
    Format("fits", "arrays.fits",
           "FITS images and cubes", (".fits", ".fit", ".fts", ".fits.gz")),
    Format("wav", "arrays.wav",
           "WAV sound", (".wav",), holds_gaps=False),
    Format("hdf5", "cf.hdf5",
           "plain HDF5", (".h5", ".hdf5", ".he5", ".hdf"),
           holds_layers=True, streams=True, takes_boxes=True),
    Format("yuv", "video.yuv",
           "raw planar YUV video", (".yuv",), holds_gaps=False, streams=True),
    Format("excel", "tables.workbook",
           "a sheet of an Excel workbook", (".xlsx", ".xlsm"), is_table=True),
    Format("parquet", "tables.parquet",
           "a table in Parquet", (".parquet", ".parq", ".pq"), is_table=True),
    Format("matrix", "tables.matrix",
           "a matrix as CSV or whitespace text",
           (".csv", ".tsv", ".txt", ".dat"), is_table=True),
)
# fmt: on


def format_named(name: str) -> Format:
    """Look up a format by the name that `Origin.format` holds."""
    return next(format for format in FORMATS if format.name == name)


def is_text_table(path: Path) -> bool:
    """Whether an input is a table, so that its cells may hold words and spelled dates.

    The content decides: Madrigal's maps are such a table in their text form only.
    """
    if not path.is_file():
        return False
    format = reader_for(path)
    is_text = import_module("tecfill.formats.text").is_text
    return format.is_table or (format.name == "madrigal" and is_text(_head(path)))


def is_zarr_store(path: Path) -> bool:
    """Return whether the path is a folder with the metadata of a Zarr group or array."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup", ".zarray"))


def reader_for(path: Path) -> Format:
    """Identify a file's format by content, then by extension. Other text is read as a table."""
    if re.search(r"%\d*d", path.name) and not path.exists():
        return format_named("sequence")
    if is_zarr_store(path):
        return format_named("zarr")
    with while_reading(path):
        head = _head(path)
        found = next((format for format in FORMATS if format.module.sniff(path, head)), None)
        if found is None:
            found, is_text = _claimant(path), import_module("tecfill.formats.text").is_text(head)
            if found is None or found.name not in _TRUSTED_BY_NAME:
                refuse_if_known(path, head, is_text=is_text)
            found = found or (format_named("matrix") if is_text else None)
    if found is None:
        raise DataError(
            f"{path} is in no format that tecfill reads: it starts with {head[:12]!r}. Unpack it "
            f"if it is an archive, or convert it to one of {_usual_extensions()}."
        )
    return found


def writer_for(path: Path) -> Format:
    """Return the format that an output's name selects, or raise a `UsageError`."""
    found = _claimant(Path(path))
    if found is None or not found.writable:
        raise UsageError(
            f"{path}: the extension {Path(path).suffix!r} names no format that tecfill writes. "
            f"Use one of {_usual_extensions()}."
        )
    return found


def _claimant(path: Path) -> Format | None:
    return next((format for format in FORMATS if format.claims(path.name)), None)


def _usual_extensions() -> str:
    return ", ".join(each.extensions[0] for each in FORMATS if each.extensions and each.writable)


def _head(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        kind = "a folder" if path.is_dir() else "a pipe or a device"
        raise DataError(f"{path} is {kind}. Give the path of a regular file.")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise DataError(f"{path} is empty: it was truncated to 0 bytes. Fetch or save it again.")
    return head
