"""Open a NetCDF file as a catalogue of variables, after checking that it is complete.

The NetCDF library reads the missing end of a truncated classic file as zeros, so the length that
its header implies is computed here.
"""

from __future__ import annotations

import math
import mmap
import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from tecfill.formats.cf import hdf5_file
from tecfill.formats.cf.catalogue import Variable, Variables, decoded_text
from tecfill.formats.cf.coordinates import with_scales
from tecfill.formats.plain_arrays import check_length

if TYPE_CHECKING:
    import netCDF4
CLASSIC_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


@contextmanager
def opened(path: Path) -> Iterator[Variables]:
    """Yield the file's catalogue, whose variables can be read until the block ends."""
    with open_netcdf(path) as (_, variables):
        yield variables


@contextmanager
def open_netcdf(path: Path) -> Iterator[tuple[netCDF4.Dataset, Variables]]:
    """Yield the open file and its catalogue, with masking and unpacking turned off."""
    with ExitStack() as stack:
        through_plugins = _inspect(path, stack)
        file = stack.enter_context(_dataset(path))
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        stored = {key_of(v): v for group in groups(file) for v in group.variables.values()}
        described = {group.path.strip("/"): attributes(group) for group in groups(file)}
        variables = {}
        for key, item in stored.items():
            dimensions = tuple(key_of(dimension) for dimension in item.get_dims())
            read = item.__getitem__
            if key in through_plugins:
                read = partial(hdf5_file.read_dataset, through_plugins[key])
            dtype = np.dtype(object if type(item.datatype).__name__ == "VLType" else item.dtype)
            variables[key] = Variable(
                key, item.shape, dtype, attributes(item), dimensions, (), read, described
            )
        yield file, with_scales(variables)


def groups(group: netCDF4.Dataset) -> Iterator[netCDF4.Dataset]:
    """Yield a group and all groups below it, parents first."""
    yield group
    for child in group.groups.values():
        yield from groups(child)


def key_of(item: netCDF4.Variable | netCDF4.Dimension) -> str:
    """Return the path of a variable or dimension, with no leading slash."""
    return posixpath.join(item.group().path, item.name).lstrip("/")


def attributes(item: netCDF4.Dataset | netCDF4.Variable) -> dict[str, Any]:
    """Read attributes. Text is fetched as Latin-1, which loses no byte, and then decoded."""
    return {name: _decoded(item.getncattr(name, "latin-1")) for name in item.ncattrs()}


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    return decoded_text(value.encode("latin-1")) if isinstance(value, str) else value


def _inspect(path: Path, stack: ExitStack) -> dict[str, Any]:
    """Refuse what the library would misread, and return the datasets that need h5py's plugins."""
    with path.open("rb") as raw:
        head = raw.read(2**16)
    if head.startswith(CLASSIC_SIGNATURES):
        check_length(path, _classic_length(path))
        return {}
    if not hdf5_file.is_hdf5(head):
        raise hdf5_file.wrong_content(path, "NetCDF")
    file = stack.enter_context(hdf5_file.open_hdf5(path))
    datasets = hdf5_file.datasets(file)
    outside = [key for key, dataset in datasets.items() if hdf5_file.is_stored_elsewhere(dataset)]
    if outside := outside + hdf5_file.external_links(file):
        raise hdf5_file.stored_elsewhere(path, outside[0])
    filtered = {key: item for key, item in datasets.items() if hdf5_file.plugin_filters(item)}
    if not filtered:
        file.close()
    return filtered


def _dataset(path: Path) -> netCDF4.Dataset:
    """Open by absolute path, which cannot be mistaken for a URL, or else by a memory map.

    The memory map works where locking fails or the name cannot be encoded.
    """
    import netCDF4

    try:
        return netCDF4.Dataset(path.absolute())
    except (OSError, UnicodeError):
        with path.open("rb") as file:
            content: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return netCDF4.Dataset("mapped", memory=content)


def _classic_length(path: Path) -> int:
    """Compute from the header how many bytes a classic file must have."""
    with path.open("rb") as file:
        return _ClassicHeader(file).data_end()


class _ClassicHeader:
    """A parser of the header, after "File Format Specifications" in the NetCDF guide."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = file.read(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def data_end(self) -> int:
        records = self._count()
        lengths = [self._dimension() for _ in self._items()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._items()]
        per_record = [size for _, size, has_records in variables if has_records]
        stride = per_record[0] if len(per_record) == 1 else sum(map(_padded, per_record))
        if records == 256**self._count_bytes - 1:  # streamed: the count is not stated
            records = 0
        ends = [
            begin + size + (stride * (records - 1) if has_records else 0)
            for begin, size, has_records in variables
            if records or not has_records
        ]
        return max(ends, default=0)

    def _dimension(self) -> int:
        self._skip(self._count())
        return self._count()

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Parse a variable's offset, its bytes (per record), and whether it has records."""
        self._skip(self._count())
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._skip_attributes()
        size = _TYPE_BYTES[self._integer(4)] * math.prod(length or 1 for length in shape)
        self._count()
        return self._integer(self._offset_bytes), size, shape[:1] == [0]

    def _skip_attributes(self) -> None:
        for _ in self._items():
            self._skip(self._count())
            self._skip(_TYPE_BYTES[self._integer(4)] * self._count())

    def _items(self) -> range:
        self._integer(4)
        return range(self._count())

    def _skip(self, size: int) -> None:
        self._file.seek(_padded(size), 1)

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _integer(self, size: int) -> int:
        data = self._file.read(size)
        if len(data) < size:
            raise EOFError("it ends inside its header")
        return int.from_bytes(data, "big")


def _padded(size: int) -> int:
    return size + -size % 4
