"""Find the tables of points in a file. This loads no pandas, since every fill asks it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from tecfill.formats import text
from tecfill.formats.cf import hdf5_file, netcdf, netcdf_file
from tecfill.formats.libraries import while_reading
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables import stored_cells
from tecfill.formats.tables.binary_tables import VariableTable, compound_tables, variable_tables
from tecfill.formats.tables.columns import find_roles, usual
from tecfill.formats.tables.headings import find_header_of_points
from tecfill.formats.tables.table import Table
from tecfill.formats.tables.text_table import TextTable

_HEAD_BYTES, _HEAD_LINES = 2**16, 1000
# A stream takes no memory, so gzip may expand to more than other inputs: Madrigal's days do.
_MOST_STREAMED_BYTES = 2**38
_TICKS, _FINEST_STEP = 1000, 50  # per degree, and in them: the grids that Madrigal's reader takes


def open_tables(path: Path, options: ReadOptions, choices: Mapping[str, str]) -> Sequence[Table]:
    """Open the file's tables that have a latitude and a longitude. A grid has none."""
    if not path.is_file():
        return []
    with while_reading(path):
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if hdf5_file.is_hdf5(head) or head.startswith(netcdf_file.CLASSIC_SIGNATURES):
            if netcdf.sniff(path, head):
                return variable_tables(path, netcdf_file.opened, options, choices)
            tables: Sequence[Table] = compound_tables(path, choices)
            return tables or variable_tables(path, hdf5_file.opened, options, choices)
        if stored_cells.format_of(path) == stored_cells.TEXT:
            lines, delimiter = text.head_text(head).split("\n") if text.is_text(head) else [], None
        else:
            blocks = islice(stored_cells.line_blocks(path, options), 2)
            lines, delimiter = [line for block in blocks for line in block[:_HEAD_LINES]], ","
        header = find_header_of_points(path, lines, options, choices, delimiter) if lines else None
        streamed = replace(options, max_decompressed=_MOST_STREAMED_BYTES)
        return [TextTable.of(path, header, streamed)] if header else []


def is_scattered(table: Table, choices: Mapping[str, str]) -> bool:
    """Whether the rows are scattered, so that they must be binned onto a new grid.

    Other tables can be filled as they are: Madrigal's bins, which lie on a grid already, and CF's
    series and trajectories, which are arrays along time.
    """
    meanings = find_roles(table, choices)
    if meanings.elevation and usual(table.columns, "tec"):
        return True
    with while_reading(table.path):
        if isinstance(table, VariableTable):
            return _feature_type(table) == "point"
        names = [meanings.lat.name, meanings.lon.name]
        for block in table.blocks(names):
            if len(block[names[0]]):
                return not all(_on_a_grid(block[name]) for name in names)
    return False


def _feature_type(table: VariableTable) -> str:
    if table.opened is not netcdf_file.opened:
        return ""
    with netcdf_file.open_netcdf(table.path) as (file, _):
        return str(netcdf_file.attributes(file).get("featureType", "")).lower()


def _on_a_grid(degrees: np.ndarray) -> bool:
    ticks = np.unique(np.rint(degrees[np.abs(degrees) <= 360] * _TICKS).astype(np.int64))
    return not 0 < np.gcd.reduce(np.diff(ticks)) < _FINEST_STEP
