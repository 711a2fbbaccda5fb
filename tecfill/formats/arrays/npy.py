"""One NumPy array in a .npy file. Pickled objects are never loaded."""

from __future__ import annotations

import io
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from tecfill.errors import DataError
from tecfill.field import Box, Field, Layout, Origin
from tecfill.formats.plain_arrays import (
    as_floats,
    boxed_source,
    check_length,
    check_memory,
    check_unused_var,
    only_plane,
)
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions, Source
from tecfill.roles import bare_axes, settle_roles


def sniff(path: Path, head: bytes) -> bool:
    """Recognise a .npy file by its signature."""
    return head.startswith(b"\x93NUMPY")


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Read the shape, the Fortran-order flag and the type, leaving `file` at the values."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the array so that any box can be read alone: the file may be larger than memory."""
    with path.open("rb") as file:
        shape, fortran, dtype = read_header(file)
        start = file.tell()
    if dtype.kind not in "biuf" or not shape:
        found = "pickled objects" if dtype.hasobject else f"{dtype} of shape {shape}"
        raise DataError(f"{path} holds {found}. Save an array of real numbers instead.")
    check_length(path, start + math.prod(shape) * dtype.itemsize)
    axes = settle_roles(bare_axes(shape), options.axes)
    origin = Origin(path, "npy", check_unused_var(path, "values", options))
    layout = Layout("values", axes, {}, dtype.newbyteorder("="), origin=origin)

    def load_box(box: Box) -> Field:
        part, order = layout.crop(box), slice(None, None, -1 if fortran else 1)
        check_memory(part, path, options)
        stored = np.empty(part.shape[order], dtype)
        with path.open("rb", buffering=0) as file:
            _read_box(file, start, shape[order], box[order], stored)
        return Field(as_floats(stored.T if fortran else stored, options.missing_values), part)

    source = boxed_source(layout, load_box)
    slowest = len(shape) - 1 if fortran else 0  # along any other axis, frames lie all over the file
    return [replace(source, streams=layout.time_index == slowest)]


def _read_box(
    file: io.RawIOBase, start: int, shape: Sequence[int], box: Box, stored: np.ndarray
) -> None:
    """Read a box into `stored`, one contiguous run at a time.

    A memory map would be simpler, but its pages would count towards the job's memory limit.
    """
    cut = max((i for i, size in enumerate(shape) if stored.shape[i] != size), default=0)
    corner = np.array([part.start for part in box])
    strides = np.array([math.prod(shape[i + 1 :]) for i in range(len(shape))]) * stored.itemsize
    first = start + int(corner @ strides)
    for index in np.ndindex(stored.shape[:cut]) if stored.size else ():
        file.seek(first + int(strides[:cut] @ np.array(index, int)))
        run = stored[index].reshape(-1).view(np.uint8).data
        while run:
            if not (count := file.readinto(run)):
                raise EOFError("it became shorter while it was being read")
            run = run[count:]


def check(layouts: Sequence[Layout]) -> None:
    """Refuse more than one array."""
    only_plane(layouts, "A .npy file")


def write(path: Path, products: Sequence[Product]) -> None:
    """Write floats in C order, piece by piece if the pieces arrive in that order."""
    (product,) = products
    layout, pieces = product.layout, iter(product.pieces)
    first = next(pieces)
    in_order = first.box is not None or layout.time_index == 0
    product = replace(product, pieces=itertools.chain([first], pieces))
    del first
    header = {"descr": layout.dtype.str, "fortran_order": False, "shape": layout.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for piece in product.pieces if in_order else [product.whole()]:
            file.write(np.ascontiguousarray(piece.values, layout.dtype).data)
