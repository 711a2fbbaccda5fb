"""Madrigal's HDF5 and NetCDF files."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tecfill.formats.cf import hdf5_file, netcdf, netcdf_file
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.tec.madrigal.arrays import ARRAYS, AXES, TABLE, open_arrays, table_columns
from tecfill.formats.tec.madrigal.table import Block, open_table

_BLOCK_ROWS = 2**17


def is_binary(head: bytes) -> bool:
    """Whether it is HDF5 or NetCDF, and not text."""
    return hdf5_file.is_hdf5(head) or head.startswith(netcdf_file.CLASSIC_SIGNATURES)


def sniff(path: Path, head: bytes) -> bool:
    """Madrigal's files of other instruments have no TEC on a grid, and are plain HDF5."""
    if hdf5_file.is_hdf5(head):
        with hdf5_file.open_hdf5(path) as file:
            datasets = hdf5_file.datasets(file)
            if {"gdlat", "glon", "tec"} <= set(table_columns(datasets)):
                return True
            if {*(ARRAYS + name for name in AXES), f"{ARRAYS}2D Parameters/tec"} <= set(datasets):
                return True
            names = set(datasets)
    else:
        names = {name for name in (*AXES, "tec") if name.encode() in head}
    if not {*AXES, "tec"} <= names or not netcdf.sniff(path, head):
        return False
    with netcdf_file.opened(path) as variables:
        return "tec" in variables and sorted(variables["tec"].scales) == sorted(AXES)


def open_source(path: Path, options: ReadOptions) -> Source:
    """From the arrays if the file has them, which is faster, and else from the table."""
    with path.open("rb") as file:
        is_hdf5 = hdf5_file.is_hdf5(file.read(2**16))
    if is_hdf5:
        with hdf5_file.opened(path) as variables:
            if all(ARRAYS + name in variables for name in AXES):
                return open_arrays(path, variables, ARRAYS, options)
            columns = table_columns(variables)
        if columns:
            return open_table(path, _Table(path, columns), options)
    with netcdf_file.opened(path) as variables:
        return open_arrays(path, variables, "", options)


@dataclass(frozen=True)
class _Table:
    path: Path
    columns: Sequence[str]

    def blocks(self, names: Sequence[str], only: Collection[int] | None = None) -> Iterator[Block]:
        with hdf5_file.opened(self.path) as variables:
            table = variables[TABLE]
            stored = dict(zip(self.columns, table.dtype.names or (), strict=True))
            for number, start in enumerate(range(0, table.shape[0], _BLOCK_ROWS)):
                if only is None or number in only:
                    rows = table.read(slice(start, start + _BLOCK_ROWS))
                    yield {name: rows[stored[name]].astype(np.float64) for name in names}
