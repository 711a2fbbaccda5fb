"""Zarr stores on disk, read and written by chunks. They follow CF, as NetCDF does."""

from __future__ import annotations

import base64
import posixpath
import struct
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import Axis
from tecfill.errors import DataError, warn
from tecfill.field import Layout, Origin
from tecfill.formats.cf import dataset_output, storing, zarr_file
from tecfill.formats.cf.catalogue import Variable
from tecfill.formats.cf.other_variables import InputFiles
from tecfill.formats.cf.variables import open_chosen
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions, Source

_USUAL_VERSION = 2  # NetCDF-C, GDAL and older xarray all read this version


def sniff(path: Path, head: bytes) -> bool:
    """Reject every file: a store is a folder, which the registry recognises by its metadata."""
    return False


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the array that `--var` names, or the only one that can be the field."""
    if not path.is_dir():
        raise DataError(f"{path} is a file, and a Zarr store is a folder. Unpack it if it is one.")
    return open_chosen(Origin(path, "zarr"), zarr_file.opened, options)


def check(layouts: Sequence[Layout]) -> None:
    """Fail before solving if the zarr package is not installed."""
    zarr_file.library()


def write(path: Path, products: Sequence[Product]) -> None:
    """Write a store with the input's other contents, in the input's Zarr version if it has one."""
    zarr, origin = zarr_file.library(), products[0].layout.origin
    version = _USUAL_VERSION
    if origin and origin.format == "zarr":
        version = zarr_file.version_of(origin.path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="zarr")  # about types outside the version 3 spec
        root = zarr.open_group(zarr.storage.LocalStore(path), mode="w", zarr_format=version)
        dataset_output.write(
            _ZarrStore(root), products, InputFiles.of(products, *dataset_output.NAMED_FORMATS)
        )
        zarr.consolidate_metadata(root.store)


class _ZarrStore:
    """A Zarr group behind the `NamedStore` protocol. A dimension is identified by its name."""

    def __init__(self, root: Any) -> None:
        self._root, self._names = root, set[str]()

    def names(self) -> Collection[str]:
        return self._names

    def flush(self) -> None:
        """Do nothing, since chunks are written as they are assigned."""

    def describe(self, group: str, attrs: Mapping[str, Any]) -> None:
        self.amend(self._root.require_group(group) if group else self._root, attrs)

    def amend(self, array: Any, attrs: Mapping[str, Any]) -> None:
        portable = storing.portable(attrs).items()
        array.update_attributes({**array.attrs, **{k: np.asarray(v).tolist() for k, v in portable}})

    def dimension(self, key: str, size: int) -> str:
        self._names.add(posixpath.basename(key))
        return posixpath.basename(key)

    def add_axis(self, key: str, axis: Axis) -> str:
        name = self.dimension(key, axis.size)
        if axis.coords is not None or axis.labels is not None:
            ticks = np.array(axis.labels, object) if axis.coords is None else axis.coords
            self._create(key, [name], ticks.shape, ticks.dtype, axis.attrs)[:] = ticks
        return name

    def add_array(
        self, key: str, dimensions: Sequence[str], like: Layout, dtype: np.dtype,
        attrs: Mapping[str, Any],
    ) -> Any:  # fmt: skip
        attrs = {**attrs, "_FillValue": np.nan} if dtype.kind == "f" else attrs
        return self._create(key, dimensions, like.shape, dtype, attrs, like.time_index)

    def add_copy(
        self, key: str, like: Variable, dimensions: Sequence[str], shape: Sequence[int],
        dtype: np.dtype | None, attrs: Mapping[str, Any],
    ) -> Any:  # fmt: skip
        dtype = dtype or like.dtype
        first = (slice(0, 1),) * len(like.shape) or ...
        is_text = dtype.kind == "O" and all(isinstance(t, str) for t in np.ravel(like.read(first)))
        if dtype.kind not in "biufcSm" and not is_text:
            warn(f"{like.key} is left out: Zarr has no type for {dtype}.")
            return None
        return self._create(key, dimensions, shape, dtype, attrs)

    def _create(
        self, key: str, dimensions: Sequence[str], shape: Sequence[int], dtype: np.dtype,
        attrs: Mapping[str, Any], time: int | None = None,
    ) -> Any:  # fmt: skip
        attrs = dict(attrs)
        fill = attrs.pop("_FillValue", None) if dtype.kind in "iuf" else None
        named: dict[str, Any] = {}
        if self._root.metadata.zarr_format == 2:
            attrs[zarr_file.DIMENSIONS_ATTR] = list(dimensions)
        else:
            named["dimension_names"] = list(dimensions)
            if fill is not None:
                as_text = base64.b64encode(struct.pack("<d", fill)).decode()
                attrs["_FillValue"] = as_text if dtype.kind == "f" else fill
        array = self._root.create_array(
            key,
            shape=tuple(shape),
            dtype=str if dtype.kind == "O" else dtype.newbyteorder("="),
            chunks=storing.chunk_shape(shape, time),
            fill_value=fill,
            config={"write_empty_chunks": fill is None},  # or other readers would see no value
            **named,
        )
        self.amend(array, attrs)
        if not dimensions and not named:
            array.attrs[zarr_file.DIMENSIONS_ATTR] = []
        self._names.add(posixpath.basename(key))
        return array
