"""Several NumPy arrays in a .npz archive. Pickled members are copied but never loaded."""

from __future__ import annotations

import math
import shutil
import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from tecfill.errors import DataError
from tecfill.field import Origin
from tecfill.formats.arrays.named_arrays import contents_of, open_arrays, variable
from tecfill.formats.arrays.npy import read_header
from tecfill.formats.cf.catalogue import Variables
from tecfill.formats.plain_arrays import check_expansion, truncated
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions, Source


def sniff(path: Path, head: bytes) -> bool:
    """Recognise a zip archive whose first member is a .npy file."""
    name_length = int.from_bytes(head[26:28], "little")
    return head.startswith(b"PK\x03\x04") and head[30 : 30 + name_length].endswith(b".npy")


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the array that `--var` names, or the one with the most axes."""
    if not zipfile.is_zipfile(path):
        raise truncated(path, "the list of members that ends a .npz archive is missing")
    with zipfile.ZipFile(path) as archive:
        sizes = [m.file_size for m in archive.infolist() if m.compress_type != zipfile.ZIP_STORED]
    check_expansion(path, sum(sizes), options)
    catalogue = _catalogue(path)
    wanted = [v for v in catalogue.values() if options.var in (None, v.key)]
    if wanted and all(item.dtype.hasobject for item in wanted):
        raise DataError(f"{path} holds pickled objects. Save an array of real numbers instead.")
    return open_arrays(Origin(path, "npz"), catalogue, options)


def _catalogue(path: Path) -> Variables:
    catalogue = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    shape, _, dtype = read_header(file)
                if not dtype.hasobject and member.file_size < math.prod(shape) * dtype.itemsize:
                    raise truncated(path, f"{member.filename} is shorter than its header says")
                key = member.filename.removesuffix(".npy")
                shape = () if dtype.hasobject else shape
                catalogue[key] = variable(key, shape, dtype, partial(_read, path, member.filename))
    return catalogue


def _read(path: Path, member: str) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def write(path: Path, products: Sequence[Product]) -> None:
    """Write the new arrays, then copy the input's other members byte for byte."""
    contents = contents_of(products, "npz", _catalogue)
    with zipfile.ZipFile(path, "w") as archive:
        for key, array in contents.arrays.items():
            # Floats hardly shrink, and deflating them would take longer than many methods.
            kind = zipfile.ZIP_STORED if array.dtype.kind == "f" else zipfile.ZIP_DEFLATED
            with _new_member(archive, f"{key}.npy", kind) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
        if contents.inherited is None:
            return
        with zipfile.ZipFile(contents.inherited) as earlier:
            for member in earlier.infolist():
                key = member.filename.removesuffix(".npy")
                if kept := contents.changes.get(key, key):
                    name = kept + member.filename[len(key) :]
                    with (
                        earlier.open(member) as source,
                        _new_member(archive, name, member.compress_type) as file,
                    ):
                        shutil.copyfileobj(source, file)


def _new_member(archive: zipfile.ZipFile, name: str, compression: int) -> IO[bytes]:
    """Open a new member with a fixed date, so that the same run gives the same bytes."""
    member = zipfile.ZipInfo(name)
    member.compress_type = compression
    return archive.open(member, "w", force_zip64=True)
