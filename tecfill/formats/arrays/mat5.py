"""MAT files of versions 5 to 7: a header, then one self-contained element for each variable.

SciPy decodes and encodes the arrays. The elements are found here, so that sizes are known before
anything is decompressed, and so that cells, objects and tables are copied byte for byte.
"""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io as scipy_io
from scipy import sparse

from tecfill.formats.arrays.named_arrays import ArchiveContents, variable
from tecfill.formats.cf.catalogue import Variable
from tecfill.formats.plain_arrays import check_expansion, check_length
from tecfill.formats.source import ReadOptions

_HEADER = b"MATLAB 5.0 MAT-file, written by tecfill".ljust(116) + bytes(8) + b"\0\1IM"
_PLAIN_TAGS, _ARRAY, _COMPRESSED = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18), 14, 15
_STRUCTURE, _TEXT, _SPARSE, _OBJECT, _COMPLEX = 2, 4, 5, 17, 0x800  # in an array's flags
_TYPES = dict(
    enumerate(["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], _SPARSE)
)


@dataclass(frozen=True)
class _Element:
    name: str
    flags: int
    shape: tuple[int, ...]
    start: int
    length: int
    expanded: int

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


def catalogue(path: Path, options: ReadOptions) -> dict[str, Variable]:
    """List the file's variables, and the numeric members of scalar structures as `name/member`."""
    found = {}
    for element in _elements(path):
        check_expansion(path, element.expanded, options)
        name, shape, read = element.name, element.shape, partial(_read, path, element)
        if element.kind in _TYPES and name and not element.flags & _COMPLEX:
            found[name] = variable(name, shape, np.dtype(_TYPES[element.kind]), read)
        elif element.kind == _TEXT and len(shape) == 2 and 0 not in shape:
            found[name] = variable(name, (shape[0], 1), np.dtype(str), read)
        elif name:
            found[name] = variable(name, (), np.dtype(object), read)
            if element.kind == _STRUCTURE and shape == (1, 1):
                options.check_size(path, (element.expanded,), 2)
                found |= dict(_members(name, read()))
    return found


def _members(key: str, array: Any) -> Iterator[tuple[str, Variable]]:
    if not isinstance(array, np.ndarray):
        return
    if array.dtype.names and array.size == 1:
        for name in array.dtype.names:
            yield from _members(f"{key}/{name}", array[name].item())
    elif array.dtype.kind in "biuf":
        yield key, variable(key, array.shape, array.dtype, lambda: array)


def _elements(path: Path) -> Iterator[_Element]:
    with path.open("rb") as file:
        order = "<" if file.read(128).endswith(b"IM") else ">"
        start = 128
        while start < path.stat().st_size:
            check_length(path, start + 8)
            file.seek(start)
            head = file.read(2**12)
            kind, length = struct.unpack_from(f"{order}II", head)
            check_length(path, start + 8 + length)
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head[8 : 8 + length], 2**10)
            if length:
                expanded = struct.unpack_from(f"{order}I", head, 4)[0]
                yield _Element(*_description(memoryview(head), order), start, 8 + length, expanded)
            start += 8 + length


def _description(head: memoryview, order: str) -> tuple[str, int, tuple[int, ...]]:
    """Parse the name, flags and shape at the start of an array. An object has no shape."""
    flags = struct.unpack_from(f"{order}I", head, 16)[0]
    sizes, position = (head[:0], 24) if flags & 0xFF == _OBJECT else _tagged(head, 24, order)
    name = _tagged(head, position, order)[0].tobytes().decode("latin1")
    return name, flags, tuple(np.frombuffer(sizes, f"{order}i4").tolist())


def _tagged(data: memoryview, start: int, order: str) -> tuple[memoryview, int]:
    """Return the data of the subelement at `start`, and the offset of the next.

    Data of up to four bytes is stored inside the tag.
    """
    first, length = struct.unpack_from(f"{order}II", data, start)
    if short := first >> 16:
        return data[start + 4 : start + 4 + short], start + 8
    return data[start + 8 : start + 8 + length], start + 8 + length + -length % 8


def _check_parts(array: memoryview, order: str) -> None:
    """Validate the types in an array's tags: SciPy crashes the process on a wrong one."""
    if not array:
        return
    flags, position, kinds = struct.unpack_from(f"{order}I", array, 8)[0], 0, []
    while position + 8 <= len(array):
        kinds.append(struct.unpack_from(f"{order}I", array, position)[0] & 0xFFFF)
        part, position = _tagged(array, position, order)
        if kinds[-1] == _ARRAY:
            _check_parts(part, order)
    # After the flags, the shape and the name, a sparse array has rows and columns, then values.
    needed = 4 + 2 * (flags & 0xFF == _SPARSE) + bool(flags & _COMPLEX)
    is_leaf = flags & 0xFF in (_TEXT, *_TYPES)
    if not set(kinds) <= {*_PLAIN_TAGS, _ARRAY} or (
        is_leaf and (_ARRAY in kinds or len(kinds) < needed)
    ):
        raise ValueError(f"an array has parts of the types {kinds[:8]}")


def _read_element(path: Path, element: _Element) -> tuple[bytes, bytes]:
    with path.open("rb") as file:
        header = file.read(128)
        file.seek(element.start)
        return header, file.read(element.length)


def _read(path: Path, element: _Element, *, dense: bool = True) -> Any:
    header, data = _read_element(path, element)
    order = "<" if header.endswith(b"IM") else ">"
    if struct.unpack_from(f"{order}I", data)[0] == _COMPRESSED:
        stream = zlib.decompressobj()
        data = stream.decompress(memoryview(data)[8:], element.expanded + 16)
        if len(data) > element.expanded + 8:
            raise ValueError(f"{element.name} is longer than its header says")
    _check_parts(memoryview(data)[8:], order)
    file = io.BytesIO(header + data)
    del data
    # MATLAB stores whole doubles as bytes. Turning those back would also drop imaginary parts.
    as_shown = element.kind in _TYPES and not element.flags & _COMPLEX
    array = scipy_io.loadmat(file, mat_dtype=as_shown, spmatrix=False)[element.name]
    if sparse.issparse(array) and dense:
        array = array.toarray()
    if as_shown and dense:
        return array.astype(_TYPES[element.kind], copy=False)
    return np.char.rstrip(array) if element.kind == _TEXT else array


def save(path: Path, contents: ArchiveContents) -> None:
    """Write the new arrays, then the input's other variables, byte for byte where possible."""
    source = contents.inherited
    elements = list(_elements(source)) if source else []
    shapes = {element.name: element.shape for element in elements}
    with path.open("wb") as file:
        file.write(_HEADER)
        for name, array in contents.arrays.items():
            was_a_row = array.ndim == 1 and shapes.get(name) == (1, array.size)
            file.write(_encoded(name, array[None] if was_a_row else array))
        for element in elements:
            assert source is not None
            header, data = _read_element(source, element)
            name = contents.changes.get(element.name, element.name)
            if name == element.name and header.endswith(b"IM"):
                if not name:  # MATLAB's unnamed object store, which the header points to
                    _point_at_end(file)
                file.write(data)
            elif name:
                file.write(_encoded(name, _read(source, element, dense=False)))


def _point_at_end(file: io.BufferedWriter) -> None:
    end = file.tell()
    file.seek(116)
    file.write(struct.pack("<Q", end))
    file.seek(end)


def _encoded(name: str, array: Any) -> memoryview:
    file = io.BytesIO()
    compress = array.dtype.kind != "f"  # floats hardly shrink
    scipy_io.savemat(
        file, {name: array}, long_field_names=True, do_compression=compress, oned_as="column"
    )
    return file.getbuffer()[128:]
