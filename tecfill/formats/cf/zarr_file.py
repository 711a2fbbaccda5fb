"""Open a Zarr store, of version 2 or 3, as a catalogue of variables.

Dimensions and gaps are marked as xarray marks them, which is what NetCDF-C and GDAL also read.
"""

from __future__ import annotations

import base64
import itertools
import json
import os
import posixpath
import struct
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.calendars import UNIX_UNITS
from tecfill.errors import DataError
from tecfill.formats.cf.catalogue import Variable, Variables
from tecfill.formats.cf.coordinates import with_scales
from tecfill.formats.libraries import require

DIMENSIONS_ATTR = "_ARRAY_DIMENSIONS"  # version 2 has no names for dimensions of its own
MOST_ARRAYS = 10_000
LARGEST_CHUNK_BYTES = 2**31  # a chunk is decoded whole, and Blosc itself takes no more
_BLOSC_HEADER_BYTES = 16  # the last four give the chunk's length
_METADATA_FILES = (".zarray", "zarr.json")
# Attributes that have the array's type in NetCDF, which JSON forgets.
_TYPED_ATTRS = ("valid_range", "valid_min", "valid_max", "flag_values", "flag_masks")


def library() -> Any:
    """Import the zarr package, or raise the error that says how to install it."""
    return require("zarr", extra="zarr", purpose="Zarr")


def version_of(path: Path) -> int:
    """Return the version of the Zarr format that a store has: 2 or 3."""
    return 3 if (path / "zarr.json").is_file() else 2


@contextmanager
def opened(path: Path) -> Iterator[Variables]:
    """Yield the store's catalogue. A store of a single array lends the array its name."""
    zarr = library()
    _check_metadata(path)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # about types and codecs
        root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        if isinstance(root, zarr.Array):
            members, groups = {path.stem: root}, {}
        else:
            # Consolidated metadata may be stale, and has not been checked.
            root = zarr.open_group(root.store, mode="r", use_consolidated=False)
            members = dict(sorted(root.members(max_depth=None)))
            groups = {k: m for k, m in {"": root, **members}.items() if isinstance(m, zarr.Group)}
    described = {key: dict(group.attrs) for key, group in groups.items()}
    variables = {
        key: _variable(path, key, array, described)
        for key, array in members.items()
        if key not in groups
    }
    yield with_scales(_with_shared_dimensions(variables))


def _check_metadata(path: Path) -> None:
    """Refuse a store with too many arrays, or with the pickle codec, which would run code.

    This must happen before the library builds any codec.
    """
    count = 0
    for folder, folders, files in os.walk(path, followlinks=True):
        for name in set(files) & set(_METADATA_FILES):
            metadata = json.loads(Path(folder, name).read_bytes())
            codecs = [metadata.get(key) for key in ("filters", "compressor", "codecs")]
            if "pickle" in json.dumps(codecs).lower():
                raise DataError(
                    f"{folder} holds pickled objects, which tecfill never loads. Save the store "
                    "without that array."
                )
            if "shape" in metadata:
                folders.clear()  # they hold only chunks
                count += 1
        if count > MOST_ARRAYS:
            raise DataError(
                f"{path} holds more than {MOST_ARRAYS:,} arrays. Give the folder of one group."
            )


def _variable(path: Path, key: str, array: Any, groups: Mapping[str, Any]) -> Variable:
    attrs, dtype = dict(array.attrs), np.dtype(array.dtype)
    stated = attrs.pop(DIMENSIONS_ATTR, None) or getattr(array.metadata, "dimension_names", None)
    names = list(stated or ())
    is_named = bool(names) and len(names) == array.ndim and all(names)
    if not is_named:  # arrays share a dimension where they share a length, as in NetCDF-C
        seen = [array.shape[:index].count(size) for index, size in enumerate(array.shape)]
        names = [f"dim_{n}" + f"_{i + 1}" * bool(i) for n, i in zip(array.shape, seen, strict=True)]
    if dtype.kind in "iuf":
        is_scale = names == [posixpath.basename(key)]
        attrs = _typed(attrs, dtype) | _gap_marker(array, attrs, is_named and not is_scale)

    def read(index: Any) -> np.ndarray:
        if np.prod(array.chunks, dtype=float) * dtype.itemsize > LARGEST_CHUNK_BYTES:
            raise DataError(
                f"{path}: a chunk of {key} is larger than {LARGEST_CHUNK_BYTES // 2**30} GiB. Save "
                "the store with smaller chunks."
            )
        _check_blosc_chunks(path / array.path, array, index)
        values = np.asarray(array[index])
        if dtype.kind == "M":
            return np.asarray((values - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        return values.astype(object) if dtype.kind in "UT" else values

    if dtype.kind == "M":
        attrs["units"] = UNIX_UNITS
    plain = np.dtype({"M": float, "U": object, "T": object}.get(dtype.kind, dtype))
    dimensions = tuple(posixpath.join(posixpath.dirname(key), str(name)) for name in names)
    return Variable(key, array.shape, plain, attrs, dimensions, (), read, groups)


def _check_blosc_chunks(folder: Path, array: Any, index: Any) -> None:
    """Refuse truncated Blosc chunks at `index`, which Blosc would decode to garbage."""
    outermost = array.compressors[-1] if array.compressors and not array.shards else None
    if "blosc" not in type(outermost).__name__.lower():
        return
    parts = [] if index is ... else list(np.index_exp[index])
    parts += [slice(None)] * (array.ndim - len(parts))
    ends = [part.indices(size)[:2] for part, size in zip(parts, array.shape, strict=True)]
    spans = [range(a // n, -(-b // n)) for (a, b), n in zip(ends, array.chunks, strict=True)]
    for position in itertools.product(*spans):
        chunk = folder / array.metadata.encode_chunk_key(position)
        if chunk.is_file():
            with chunk.open("rb") as file:
                header = file.read(_BLOSC_HEADER_BYTES)
            stated = max(int.from_bytes(header[12:], "little"), _BLOSC_HEADER_BYTES)
            if chunk.stat().st_size < stated:
                raise DataError(f"{chunk} is truncated. Fetch or save the store again.")


def _typed(attrs: Mapping[str, Any], dtype: np.dtype) -> dict[str, Any]:
    typed = dict(attrs)
    for key in set(_TYPED_ATTRS) & set(attrs):
        numbers = np.asarray(attrs[key])
        if numbers.dtype.kind == "i" and (numbers.astype(dtype) == numbers).all():
            typed[key] = numbers.astype(dtype)
    return typed


def _gap_marker(array: Any, attrs: Mapping[str, Any], by_xarray: bool) -> dict[str, Any]:
    """Return the attributes that mark an array's gaps, from its fill value.

    Chunks that were never written hold the fill value, which is a gap unless it is a default 0. In
    version 2, xarray stores `_FillValue` as the fill value, so there 0 counts too. In version 3 it
    stores an attribute, in which a float is the base64 of its eight bytes.
    """
    dtype, fill, stated = np.dtype(array.dtype), array.metadata.fill_value, attrs.get("_FillValue")
    markers: dict[str, Any] = {}
    if isinstance(stated, str) and len(stated) == 12 and stated.endswith("="):
        (stated,) = struct.unpack("<d", base64.b64decode(stated))
    if isinstance(stated, int | float):
        markers["_FillValue"] = np.array(stated).astype(dtype)[()]
    if fill is not None and (fill != 0 or (by_xarray and array.metadata.zarr_format == 2)):
        if stated is None:
            markers["_FillValue"] = dtype.type(fill)
        elif fill != stated and not np.isnan(fill):
            markers["fill_value"] = dtype.type(fill)
    return markers


def _with_shared_dimensions(variables: Variables) -> Variables:
    """Identify each dimension with the nearest ancestor group's coordinate of that name.

    The coordinate must also have the dimension's length.
    """

    def shared(dimension: str, size: int) -> str:
        group, name = posixpath.split(dimension)
        keys = [(above / name).as_posix() for above in (Path(group), *Path(group).parents)]
        return next(
            (k for k in keys if k in variables and variables[k].shape == (size,)), dimension
        )

    return {
        key: replace(item, dimensions=tuple(map(shared, item.dimensions, item.shape)))
        for key, item in variables.items()
    }
