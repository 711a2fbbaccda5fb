"""MATLAB .mat files, with axes in the order that MATLAB shows, and time last unless stated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np

from tecfill.errors import DataError, warn
from tecfill.field import Origin
from tecfill.formats.arrays.named_arrays import contents_of, open_arrays
from tecfill.formats.cf.catalogue import Variables
from tecfill.formats.plain_arrays import check_length
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions, Source

_VERSIONS = {b"\0\1IM": "mat5", b"\1\0MI": "mat5", b"\0\2IM": "mat73", b"\2\0MI": "mat73"}
_LARGEST_IN_VERSION_7 = 2**31 - 2**10  # bytes in one array


def sniff(path: Path, head: bytes) -> bool:
    """Recognise versions 5 to 7.3 by their header. Version 4 has none, and needs its extension."""
    return head.startswith(b"MATLAB ")


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the array that `--var` names, or the one with the most axes."""
    catalogue = _catalogue(path, options)
    return open_arrays(Origin(path, "matlab"), catalogue, options, time_last=True)


def write(path: Path, products: Sequence[Product]) -> None:
    """Write version 7.3 if the input has it or an array is 2 GB or more, and else version 7."""
    contents = contents_of(products, "matlab", lambda path: _catalogue(path, ReadOptions()))
    version = _version(contents.inherited) if contents.inherited else _module("mat5")
    if max(array.nbytes for array in contents.arrays.values()) > _LARGEST_IN_VERSION_7:
        if contents.inherited and version is not _module("mat73"):
            warn(f"{path.name} needs MAT version 7.3, so the input's other variables are left out.")
            contents = replace(contents, inherited=None)
        version = _module("mat73")
    version.save(path, contents)


def _catalogue(path: Path, options: ReadOptions) -> Variables:
    """List the variables, with single rows and columns as vectors: MATLAB has no 1-D arrays."""
    catalogue = {}
    for key, item in _version(path).catalogue(path, options).items():
        if len(item.shape) == 2 and 1 in item.shape:
            shape = tuple(size for size in item.shape if size != 1)
            blank = ("",) * len(shape)
            item = replace(
                item,
                shape=shape,
                dimensions=blank,
                scales=blank,
                read=lambda index, read=item.read: np.squeeze(read(index)),
            )
        catalogue[key] = item
    return catalogue


def _version(path: Path) -> ModuleType:
    with path.open("rb") as file:
        head = file.read(128)
    if _module("mat4").header(head):
        return _module("mat4")
    if b"MATLAB ".startswith(head[:7]):
        check_length(path, 128)
    if head[124:] not in _VERSIONS:
        raise DataError(
            f"{path} is not a MAT file of version 4 to 7.3: it starts with {head[:24]!r}. Save "
            "it again from MATLAB or Octave with `save -v7`."
        )
    return _module(_VERSIONS[head[124:]])


def _module(name: str) -> ModuleType:
    return import_module(f"tecfill.formats.arrays.{name}")
