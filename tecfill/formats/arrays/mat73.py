"""MAT files of version 7.3: HDF5 behind MATLAB's header, with every array transposed."""

from __future__ import annotations

import shutil
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from tecfill.formats.arrays.named_arrays import ArchiveContents, variable
from tecfill.formats.cf import hdf5_file
from tecfill.formats.cf.catalogue import Variable, decoded_text
from tecfill.formats.source import ReadOptions

_HEADER = b"MATLAB 7.3 MAT-file, written by tecfill, HDF5 schema 1.00 .".ljust(116)
_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}
_NUMERIC = {*_CLASSES.values(), *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


def catalogue(path: Path, options: ReadOptions) -> dict[str, Variable]:
    """List the file's variables, with their shapes as MATLAB shows them."""
    found = {}
    with hdf5_file.open_hdf5(path) as file:
        for key, dataset in hdf5_file.datasets(file).items():
            if key.startswith("#"):  # the contents of cells and objects
                continue
            kind, group = decoded_text(dataset.attrs.get("MATLAB_class", "")), dataset.parent
            shape, dtype = dataset.shape[::-1], dataset.dtype
            if "MATLAB_sparse" in group.attrs:
                key = group.name.lstrip("/")
                shape, dtype = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1), float
            elif kind not in (*_NUMERIC, "char") or "MATLAB_empty" in dataset.attrs:
                shape, dtype = (), object
            elif kind == "char":
                shape, dtype = (shape[0], 1), str
            found[key] = variable(key, shape, np.dtype(dtype), partial(_read, path, key))
    return found


def _read(path: Path, key: str) -> np.ndarray:
    with hdf5_file.open_hdf5(path) as file:
        item = file[key]
        if isinstance(item, h5py.Group):
            return _dense(item)
        array = hdf5_file.read_dataset(item, ...).T
        if decoded_text(item.attrs["MATLAB_class"]) == "char":
            return np.array([row.tobytes().decode("utf-16-le").rstrip() for row in array])
        return array


def _dense(group: h5py.Group) -> np.ndarray:
    """Expand a compressed sparse column matrix. One that is all zeros has no `ir` and `data`."""
    starts = hdf5_file.read_dataset(group["jc"], ...).astype(np.int64)
    matrix = np.zeros((int(group.attrs["MATLAB_sparse"]), len(starts) - 1))
    if "data" in group:
        rows, values = (hdf5_file.read_dataset(group[key], ...) for key in ("ir", "data"))
        columns = np.repeat(np.arange(matrix.shape[1]), np.diff(starts))
        matrix[rows[: len(columns)], columns] = values[: len(columns)]
    return matrix


def save(path: Path, contents: ArchiveContents) -> None:
    """Write the new arrays into a copy of the input, or into a new file."""
    arrays = dict(contents.arrays)
    if contents.inherited is None:
        h5py.File(path, "w", userblock_size=512).close()
    else:  # references within cells and objects stay valid only in a copy of the whole file
        shutil.copyfile(contents.inherited, path)
    with h5py.File(path, "r+") as file:
        for old, new in contents.changes.items():
            if new:
                file.move(old, new)
            elif old in file:
                if old in arrays and arrays[old].ndim == 1 and isinstance(file[old], h5py.Dataset):
                    arrays[old] = arrays[old].reshape(file[old].shape[::-1])
                del file[old]
        for name, array in arrays.items():
            _add(file, name, array)
    with path.open("r+b") as raw:
        raw.write(_HEADER + bytes(8) + b"\0\2IM")


def _add(file: h5py.File, name: str, array: np.ndarray) -> None:
    kind = _CLASSES.get(array.dtype.name, array.dtype.name)
    if array.dtype.kind == "U":
        rows = [text.encode("utf-16-le") for text in array.ravel().tolist()]
        width = max(map(len, rows))
        padded = b"".join(row + b" \0" * ((width - len(row)) // 2) for row in rows)
        kind, array = "char", np.frombuffer(padded, "<u2").reshape(len(rows), -1)
    elif kind == "logical":
        array = array.astype(np.uint8)
    dataset = file.create_dataset(name, data=np.atleast_2d(array.T))
    dataset.attrs["MATLAB_class"] = np.bytes_(kind)
    if kind in ("char", "logical"):
        dataset.attrs["MATLAB_int_decode"] = np.int32(array.itemsize)
