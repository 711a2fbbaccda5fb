"""FITS images and cubes, plain, gzipped or compressed in tiles, through the astropy extra."""

from __future__ import annotations

import gzip
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import Axis
from tecfill.errors import DataError, warn
from tecfill.field import Layout, Origin
from tecfill.formats.cf.catalogue import Variable, Variables
from tecfill.formats.cf.other_variables import input_parts
from tecfill.formats.cf.storing import free_name
from tecfill.formats.cf.variables import choose_planes, open_variable
from tecfill.formats.libraries import require
from tecfill.formats.plain_arrays import check_expansion, truncated
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions, Source
from tecfill.roles import make_axis

_GZIP, _CARD_BYTES = b"\x1f\x8b", 80
_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
_STORAGE_CARDS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_ATTRS = {"units": "BUNIT", "long_name": "BTYPE", "time_coverage_start": "DATE-OBS"}
_ROLE_NAMES = {"stokes": "channel", "wave": "wavelength", "freq": "band"}
_EVEN = 1e-4  # of a step


def sniff(path: Path, head: bytes) -> bool:
    """Recognise FITS by its first card, even inside gzip."""
    if head.startswith(_GZIP):
        with suppress(zlib.error):
            head = zlib.decompressobj(wbits=31).decompress(head, _CARD_BYTES)
    return re.match(rb"SIMPLE  = +T", head) is not None


def _library() -> Any:
    return require("astropy.io.fits", extra="fits", purpose="FITS")


@contextmanager
def _units(path: Path) -> Iterator[Any]:
    """Yield the file's header-data units, unscaled. Instruments' headers are seldom to the rule."""
    fits = _library()
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="astropy")
        try:
            units = fits.open(file, memmap=False, do_not_scale_image_data=True, uint=False)
            units.readall()
        except OSError as error:
            raise truncated(path, "it starts as FITS, but a header has no end") from error
        with units:
            yield units


def _images(units: Any) -> dict[str, Any]:
    """Name the units that hold an image: by EXTNAME, or else by their number."""
    images: dict[str, Any] = {}
    for number, unit in enumerate(units):
        if unit.is_image and unit.shape and 0 not in unit.shape:
            name = str(unit.header.get("EXTNAME") or (f"hdu_{number}" if number else "image"))
            images[free_name(name.replace("/", "_"), images)] = unit
    return images


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the image that `--var` names, or the only one with the most axes."""
    with _units(path) as units:
        _check_whole(path, units, options)
        images = _images(units)
        if not images:
            raise DataError(f"{path} is FITS with no image. Export its tables as CSV.")
        variables = _catalogue(units)
        (chosen,) = choose_planes(path, variables, options.var)
        axes = _axes(images[chosen.key].header, chosen.shape)
        return [open_variable(Origin(path, "fits"), _opened, chosen, variables, options, axes)]


def _check_whole(path: Path, units: Any, options: ReadOptions) -> None:
    """Refuse a file that ends inside a unit. astropy would only warn, and drop that unit."""
    last = units.fileinfo(len(units) - 1)
    end = last["datLoc"] + last["datSpan"]
    unpadded = min(end, last["datLoc"] + units[-1].size)  # some cameras omit the last padding
    with path.open("rb") as file:
        compressed = file.read(2) == _GZIP
    if compressed:
        check_expansion(path, end, options)
    with gzip.open(path) if compressed else path.open("rb") as file:
        file.seek(unpadded - 1)
        rest = file.read(end - unpadded + 9)
    rest = rest if len(rest) == 1 else rest[end - unpadded :]
    if not rest or (rest[1:] and b"XTENSION".startswith(rest[1:])):
        raise truncated(path, f"it ends inside or after its FITS unit {len(units) - 1}")


@contextmanager
def _opened(path: Path) -> Iterator[Variables]:
    with _units(path) as units:
        yield _catalogue(units)


def _catalogue(units: Any) -> dict[str, Variable]:
    catalogue = {}
    for key, unit in _images(units).items():
        header, stored = unit.header, np.dtype(_TYPES[unit.header["BITPIX"]])
        attrs: dict[str, Any] = {
            name: str(header[card]) for name, card in _ATTRS.items() if header.get(card)
        }
        scale, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
        dtype = stored
        # FITS stores unsigned integers with an offset, which as a float would lose 64-bit digits.
        if stored.kind == "i" and (scale, zero) == (1, -np.iinfo(stored).min):
            dtype, zero = np.dtype(f"u{stored.itemsize}"), 0
            blank = blank - np.iinfo(stored).min if isinstance(blank, int) else None
        attrs |= {"scale_factor": scale, "add_offset": zero}
        attrs["_FillValue"] = blank if isinstance(blank, int | float) else ()
        unnamed, read = ("",) * len(unit.shape), partial(_read, unit, dtype)
        catalogue[key] = Variable(key, unit.shape, dtype, attrs, unnamed, unnamed, read)
    return catalogue


def _read(unit: Any, dtype: np.dtype, index: Any) -> np.ndarray:
    values = np.asarray(unit.section[index])
    if dtype.kind == "u" and values.dtype.kind == "i":
        return values.astype(dtype) ^ dtype.type(2 ** (8 * dtype.itemsize - 1))
    return values.astype(dtype)


def _axes(header: Any, shape: Sequence[int]) -> list[Axis]:
    """Build the axes, the last of FITS first. Only those that are linear get coordinates."""
    is_turned = any(re.match(r"CROTA|CD\d+_|PC\d+_", key) for key in header)
    axes: list[Axis] = []
    for number, size in zip(range(len(shape), 0, -1), shape, strict=True):
        kind = str(header.get(f"CTYPE{number}", "")).strip().lower()
        usual = "xy"[number - 1] if number <= 2 <= len(shape) else f"dim_{len(axes)}"
        step, units = header.get(f"CDELT{number}"), header.get(f"CUNIT{number}")
        if not re.fullmatch(r"[a-z]\w*", kind) or kind in ("linear", "pixel"):
            axes.append(make_axis(usual, size))  # a projection, such as RA---TAN, or nothing
        elif is_turned or not isinstance(step, int | float) or not step:
            axes.append(make_axis(_ROLE_NAMES.get(kind, kind), size))
        else:
            pixels = np.arange(1.0, size + 1) - header.get(f"CRPIX{number}", 0)
            coords = header.get(f"CRVAL{number}", 0) + step * pixels
            attrs = {"units": str(units)} if units else {}
            axes.append(make_axis(_ROLE_NAMES.get(kind, kind), size, coords, attrs))
    return axes


def check(layouts: Sequence[Layout]) -> None:
    """Require astropy before any solving."""
    _library()


def write(path: Path, products: Sequence[Product]) -> None:
    """Write floats with NaN in the gaps: among the other units of a FITS input, or else alone."""
    parts = input_parts(products, "fits") or []
    if len(parts) != 1 or any(len(p.layout.detail("axes")) != len(p.layout.axes) for p in products):
        _save(path, _library().HDUList([_new(p, not n) for n, p in enumerate(products)]))
        return
    with _units(parts[0].path) as units:
        images = _images(units)
        for product in products:
            old = images[product.layout.detail("key")]
            number = units.index(old)
            header = old.header.copy() if old.shape == product.layout.shape else None
            units[number] = _new(product, not number, header)
        _save(path, units)


def _new(product: Product, is_primary: bool, header: Any = None) -> Any:
    fits, layout = _library(), product.layout
    header = _new_header(layout) if header is None else header
    for card in _STORAGE_CARDS:
        header.remove(card, ignore_missing=True, remove_all=True)
    if product.history:
        header.add_history(_printable(product.history))
    values = product.whole().values.astype(layout.dtype, copy=False)
    return (fits.PrimaryHDU if is_primary else fits.ImageHDU)(values, header)


def _new_header(layout: Layout) -> Any:
    header = _library().Header({"EXTNAME": _printable(layout.name)})
    for name, card in _ATTRS.items():
        if name in layout.attrs:
            header[card] = _printable(layout.attrs[name])
    for number, axis in enumerate(reversed(layout.axes), 1):
        if not axis.name.startswith("dim_"):
            header[f"CTYPE{number}"] = _printable(axis.name).upper()
        if axis.coords is None:
            continue
        ticks = axis.positions
        step = (ticks[-1] - ticks[0]) / (axis.size - 1) if axis.size > 1 else 1.0
        if np.abs(ticks - ticks[0] - step * np.arange(axis.size)).max() > _EVEN * abs(step):
            warn(f"FITS holds only even coordinates, so those of {axis.name} are lost. Write .nc.")
            continue
        cards = {"CRPIX": 1.0, "CRVAL": ticks[0], "CDELT": step, "CUNIT": _printable(axis.units)}
        header.update({f"{card}{number}": value for card, value in cards.items()})
    return header


def _printable(text: object) -> str:
    return re.sub(r"[^ -~]", "?", str(text))


def _save(path: Path, units: Any) -> None:
    with path.open("wb") as file:
        if path.suffix.lower() != ".gz":
            units.writeto(file, output_verify="silentfix+ignore")
            return
        with gzip.GzipFile("", "wb", 1, file, mtime=0) as compressed:
            units.writeto(compressed, output_verify="silentfix+ignore")
