"""MAT files of version 4: matrices one after another, each behind five integers and its name.

SciPy decodes them. The headers are walked here, so that sizes are known before anything is read.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io as scipy_io
from scipy import sparse

from tecfill.formats.arrays import mat5
from tecfill.formats.arrays.named_arrays import ArchiveContents, variable
from tecfill.formats.cf.catalogue import Variable
from tecfill.formats.plain_arrays import check_length
from tecfill.formats.source import ReadOptions

_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")  # indexed by the tens digit of a matrix's type
_TEXT, _SPARSE = 1, 2  # the type's last digit, which is 0 for a full matrix
_HEADER_BYTES, _LONGEST_NAME = 20, 256


def header(data: bytes) -> tuple[int, ...] | None:
    """Parse a matrix header as type, rows, columns, complex flag and name length, or give None."""
    for thousands, order in enumerate("<>"):
        numbers = struct.unpack(f"{order}5I", data[:_HEADER_BYTES].ljust(_HEADER_BYTES, b"\0"))
        code, is_complex, name_length = numbers[0] - 1000 * thousands, *numbers[3:]
        known = 0 <= code // 10 < len(_TYPES) and code % 10 <= _SPARSE
        if known and is_complex <= 1 and 1 < name_length <= _LONGEST_NAME:
            return (code, *numbers[1:])
    return None


def catalogue(path: Path, options: ReadOptions) -> dict[str, Variable]:
    """List the file's matrices. Complex ones are listed, but not as numeric variables."""
    found = {}
    for name, kind, shape, dtype in _matrices(path):
        if kind == _TEXT:
            shape, dtype = (shape[0], 1), np.dtype(str)
        elif kind == _SPARSE:
            matrix = _read(path, name, dense=False)
            shape, dtype = matrix.shape, matrix.dtype
        found[name] = variable(name, shape, dtype, partial(_read, path, name))
    return found


def _matrices(path: Path) -> Iterator[tuple[str, int, tuple[int, int], np.dtype]]:
    with path.open("rb") as file:
        while data := file.read(_HEADER_BYTES):
            check_length(path, file.tell() - len(data) + _HEADER_BYTES)
            if (numbers := header(data)) is None:
                raise ValueError(f"no matrix starts at byte {file.tell() - len(data)}")
            code, rows, columns, is_complex, name_length = numbers
            dtype, end = np.dtype(_TYPES[code // 10]), file.tell() + name_length
            name = file.read(name_length).strip(b"\0").decode("latin1")
            end += rows * columns * dtype.itemsize * (1 + is_complex)
            check_length(path, end)
            file.seek(end)
            yield name, code % 10, (rows, columns), np.dtype(complex) if is_complex else dtype


def _read(path: Path, name: str, *, dense: bool = True) -> Any:
    with path.open("rb") as file:
        array = scipy_io.loadmat(file, variable_names=[name], spmatrix=False)[name]
    if sparse.issparse(array):
        return array.toarray() if dense else array
    return np.char.rstrip(array) if array.dtype.kind == "U" else array


def save(path: Path, contents: ArchiveContents) -> None:
    """Write version 7, since version 4 cannot hold a third axis or integer flags."""
    assert contents.inherited is not None
    arrays = dict(contents.arrays)
    for name, _, shape, _ in _matrices(contents.inherited):
        if kept := contents.changes.get(name, name):
            arrays[kept] = _read(contents.inherited, name, dense=False)
        elif name in arrays and arrays[name].ndim == 1:
            arrays[name] = arrays[name].reshape(shape)
    mat5.save(path, replace(contents, arrays=arrays, inherited=None))
