"""Read and write CF NetCDF 3 and 4. An output keeps everything else that its input held."""

from __future__ import annotations

import math
import posixpath
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tecfill.axis import Axis
from tecfill.errors import warn
from tecfill.field import Layout, Origin
from tecfill.formats.cf import dataset_output, hdf5_file, netcdf_file, storing
from tecfill.formats.cf.catalogue import Variable
from tecfill.formats.cf.netcdf_file import groups, key_of, open_netcdf
from tecfill.formats.cf.other_variables import InputFiles
from tecfill.formats.cf.variables import open_chosen
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions, Source

if TYPE_CHECKING:
    import netCDF4

_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")
_CLASSIC_CELLS = 2**26  # with its layers, a larger field may pass the 2 GiB of a classic file
_CLASSIC_TYPES = {"u1": "i2", "u2": "i4", "u4": "f8", "i8": "f8", "u8": "f8"}
_RESERVED_ATTRS = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST")


def sniff(path: Path, head: bytes) -> bool:
    """Recognise classic NetCDF by its signature, and NetCDF 4 by its hidden HDF5 attributes."""
    if not hdf5_file.is_hdf5(head):
        return head.startswith(netcdf_file.CLASSIC_SIGNATURES)
    with hdf5_file.open_hdf5(path) as file:
        if "_NCProperties" in file.attrs:
            return True
        items = [file, *hdf5_file.datasets(file).values()]
        return any(mark in item.attrs for item in items for mark in _NETCDF_MARKS)


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the variable that `--var` names, or the only one that can be the field."""
    return open_chosen(Origin(path, "netcdf"), netcdf_file.opened, options)


def write(path: Path, products: Sequence[Product], model: str | None = None) -> None:
    """Write piece by piece in the input's data model, such as NETCDF3_CLASSIC, or in `model`.

    An output that is too large for a classic file is written as NetCDF 4.
    """
    source, encoding = InputFiles.of(products, *dataset_output.NAMED_FORMATS), _InputEncoding()
    if source and products[0].layout.format == "netcdf":
        encoding = _InputEncoding.of(source.parts[0].path)
    if path.suffix.lower() == ".cdf" and products[0].layout.format == "cdf":
        warn(f"{path.name} is written as NetCDF, since NASA CDF is only read. Name it .nc.")
    large = sum(math.prod(product.layout.shape) for product in products) > _CLASSIC_CELLS
    with _create(path, model or ("NETCDF4" if large else encoding.model)) as file:
        encoding.define_types(file)
        dataset_output.write(_NetcdfStore(file, encoding), products, source)


@dataclass(frozen=True)
class _InputEncoding:
    """The storage settings of a NetCDF input, which the output repeats.

    `unlimited` holds keys of dimensions, and `compressed` keys of variables. `types` are the file's
    user-defined types, and `typed` gives the type's name for each variable that has one.
    """

    model: str = "NETCDF4"
    unlimited: Collection[str] = ()
    compressed: Collection[str] = ()
    types: Mapping[str, Any] = field(default_factory=dict)
    typed: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, path: Path) -> _InputEncoding:
        with open_netcdf(path) as (file, variables):
            unlimited, types = set(), dict[str, Any]()
            for group in groups(file):
                own = {**group.cmptypes, **group.vltypes, **group.enumtypes}
                types |= {posixpath.join(group.path, name): own[name] for name in own}
                unlimited |= {key_of(d) for d in group.dimensions.values() if d.isunlimited()}
            stored = {key: file[key] for key in variables}
            typed = {
                key: item.datatype.name
                for key, item in stored.items()
                if not isinstance(item.datatype, np.dtype) and item.dtype is not str
            }
            compressed = {key for key, item in stored.items() if _is_compressed(item)}
            return cls(file.data_model, unlimited, compressed, types, typed)

    def define_types(self, file: netCDF4.Dataset) -> None:
        import netCDF4

        for key, own in self.types.items():
            group, name = _locate(file, key)
            if isinstance(own, netCDF4.CompoundType):
                group.createCompoundType(own.dtype, name)
            elif isinstance(own, netCDF4.EnumType):
                group.createEnumType(own.dtype, name, own.enum_dict)
            else:
                group.createVLType(own.dtype, name)


def _create(path: Path, model: Any) -> netCDF4.Dataset:
    """Create the file. Decoding its name as Latin-1 passes any bytes through unchanged."""
    import netCDF4

    name = bytes(path.absolute()).decode("latin-1")
    file = netCDF4.Dataset(name, "w", format=model, encoding="latin-1")
    if file.data_model.startswith("NETCDF3"):
        file.set_fill_off()
    return file


class _NetcdfStore:
    """An open NetCDF file behind the `NamedStore` protocol, which documents the methods."""

    def __init__(self, file: netCDF4.Dataset, encoding: _InputEncoding) -> None:
        self._file, self._encoding = file, encoding

    def describe(self, group: str, attrs: Mapping[str, Any]) -> None:
        self.amend(self._file.createGroup(group) if group else self._file, attrs)

    def dimension(self, key: str, size: int) -> netCDF4.Dimension:
        group, name = _locate(self._file, key)
        if name not in group.dimensions:
            group.createDimension(name, None if key in self._encoding.unlimited else size)
        return group.dimensions[name]

    def add_copy(
        self, key: str, like: Variable, dimensions: Sequence[Any], shape: Sequence[int],
        dtype: np.dtype | None, attrs: Mapping[str, Any],
    ) -> netCDF4.Variable | None:  # fmt: skip
        (group, name), attrs = _locate(self._file, key), dict(attrs)
        datatype: Any = dtype or like.dtype
        if dtype is None and like.key in self._encoding.typed:
            datatype = _user_type(group, self._encoding.typed[like.key])
        elif datatype.kind in "OUT":
            datatype = str
        elif datatype.kind in "biuf" or datatype == "S1":
            datatype = self._dtype(datatype)
        else:
            warn(f"{like.key} is left out: NetCDF has no type for {datatype}.")
            return None
        target = group.createVariable(
            name,
            datatype,
            tuple(dimensions),
            compression="zlib" if like.key in self._encoding.compressed else None,
            complevel=1,
            fill_value=attrs.pop("_FillValue", None),
        )
        target.set_auto_maskandscale(False)
        target.set_auto_chartostring(False)
        self.amend(target, attrs)
        return target

    def names(self) -> Collection[str]:
        return {name for g in groups(self._file) for name in (*g.variables, *g.dimensions)}

    def flush(self) -> None:
        self._file.sync()

    def add_axis(self, key: str, axis: Axis) -> netCDF4.Dimension:
        (group, name), dimension = _locate(self._file, key), self.dimension(key, axis.size)
        if axis.coords is not None:
            dtype = self._dtype(_without_long_integers(axis.coords))
            variable = group.createVariable(name, dtype, (name,))
            variable[:] = axis.coords
        elif axis.labels is not None:
            # As rows of characters, which xarray shows as strings and which CDO ignores.
            texts = np.array([label.encode("utf-8", "replace") for label in axis.labels], "S")
            length = self.dimension(f"{key}_length", texts.itemsize)
            variable = group.createVariable(name, "S1", (dimension, length))
            variable[:] = texts.view("S1").reshape(axis.size, -1)
            variable.setncattr("_Encoding", "utf-8")
        else:
            return dimension
        self.amend(variable, axis.attrs)
        return dimension

    def add_array(
        self, key: str, dimensions: Sequence[Any], like: Layout, dtype: np.dtype,
        attrs: Mapping[str, Any],
    ) -> netCDF4.Variable:  # fmt: skip
        """Compress only integers: flags shrink a hundredfold, and floats little and slowly."""
        group, name = _locate(self._file, key)
        storage: dict[str, Any] = {"fill_value": np.nan} if dtype.kind == "f" else {}
        if dtype.kind != "f" and like.shape:
            storage.update(compression="zlib", complevel=1, shuffle=False)
        if "compression" in storage or any(dimension.isunlimited() for dimension in dimensions):
            storage.update(chunksizes=storing.chunk_shape(like.shape, like.time_index))
        variable = group.createVariable(name, self._dtype(dtype), tuple(dimensions), **storage)
        variable.set_auto_maskandscale(False)
        self.amend(variable, attrs)
        return variable

    def _dtype(self, dtype: np.dtype) -> np.dtype:
        code = {"f2": "f4", "b1": "i1"}.get(dtype.str[1:], dtype.str[1:])
        classic = self._file.data_model not in ("NETCDF4", "NETCDF3_64BIT_DATA")
        return np.dtype(_CLASSIC_TYPES.get(code, code) if classic else code)

    def amend(self, array: Any, attrs: Mapping[str, Any]) -> None:
        for name, value in storing.portable(attrs).items():
            if isinstance(value, np.ndarray | np.generic):
                value = value.astype(self._dtype(value.dtype))
            if name not in _RESERVED_ATTRS and not name.lower().startswith(("_netcdf", "_nc")):
                is_legal = re.fullmatch(r"\w([^/\0-\x1f]*[^/\0-\x20])?", name)
                array.setncattr(name if is_legal else storing.safe_name(name), value)


def _locate(file: netCDF4.Dataset, key: str) -> tuple[netCDF4.Dataset, str]:
    group, name = posixpath.split(key.strip("/"))
    return (file.createGroup(group) if group else file), name


def _without_long_integers(coords: np.ndarray) -> np.dtype:
    """Choose a type for coordinates that CF 1.8 allows: neither unsigned nor 64-bit.

    The original type is kept if any other would lose digits.
    """
    if coords.dtype.kind == "f" or coords.dtype.str[1:] in ("i1", "i2", "i4"):
        return coords.dtype
    fitting = [
        t for t in (np.int32, np.float64) if (coords.astype(t).astype(object) == coords).all()
    ]
    return np.dtype(fitting[0]) if fitting else coords.dtype


def _is_compressed(stored: netCDF4.Variable) -> bool:
    filters: Mapping[str, Any] = stored.filters() or {}
    return any(filters.get(name) for name in ("zlib", "szip", "zstd", "bzip2", "blosc"))


def _user_type(group: netCDF4.Dataset, name: str) -> Any:
    types: dict[str, Any] = {**group.cmptypes, **group.vltypes, **group.enumtypes}
    return types[name] if name in types or group.parent is None else _user_type(group.parent, name)
