"""Madrigal's gridded TEC, as an HDF5 table, an HDF5 array, NetCDF or text. It is only read.

This module recognises the forms. Tables are read by the common table reader, and `table` and
`arrays` put their values on the regular grid of `grid`. `profiles` reads the tables of radars.
"""

from __future__ import annotations

from pathlib import Path

from tecfill.formats import text
from tecfill.formats.cf import hdf5_file, netcdf, netcdf_file
from tecfill.formats.cf.catalogue import Variables
from tecfill.formats.registry import format_named
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.tables import cells
from tecfill.formats.tables.binary_tables import compound_tables
from tecfill.formats.tables.columns import is_station_name, may_name_series
from tecfill.formats.tables.headings import NamesLine, find_header_of_points, find_names_of_places
from tecfill.formats.tables.opening import is_scattered
from tecfill.formats.tables.text_table import TextTable
from tecfill.formats.tec.madrigal.arrays import ARRAYS, AXES, TABLE, open_arrays, table_columns
from tecfill.formats.tec.madrigal.profiles import open_profiles
from tecfill.formats.tec.madrigal.table import madrigal_names, open_table


def sniff(path: Path, head: bytes) -> bool:
    """Recognise the file by the names of its columns or arrays."""
    return _sniff_binary(path, head) if _is_binary(head) else _sniff_text(head)


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open `tec`, or the parameter that `--var` names. Other text is an ordinary table."""
    with path.open("rb") as file:
        head = file.read(2**16)
    if _is_binary(head):
        return [_open_binary(path, head, options)]
    header = find_header_of_points(path, text.head_text(head).split("\n"), options, {})
    if header and (_is_export(header) or options.var or "tec" in madrigal_names(header.names)):
        table = TextTable.of(path, header, options)
        if _is_export(header) or not is_scattered(table, {}):
            return [open_table(table, options)]
    return format_named("matrix").module.open_sources(path, options)


def _is_binary(head: bytes) -> bool:
    return hdf5_file.is_hdf5(head) or head.startswith(netcdf_file.CLASSIC_SIGNATURES)


def _is_export(header: NamesLine) -> bool:
    return any("gdlat" in name.lower() for name in header.names)


def _sniff_text(head: bytes) -> bool:
    """Accept Madrigal's own columns, or rows of a grid, but not a table of stations."""
    lines = text.head_text(head).split("\n")
    header = find_names_of_places(lines, {})
    names = madrigal_names(header.names) if header else []
    if header is None or not {"gdlat", "glon"} <= set(names):
        return False
    if _is_export(header):
        return True
    if any(is_station_name(name) or may_name_series(name) for name in header.names):
        return False
    rows = [row for line in lines[header.line :] for row in cells.split([line], header.delimiter)]
    lat, lon = names.index("gdlat"), names.index("glon")
    places = {(row[lat], row[lon]) for row in rows if len(row) == len(names)}
    fewest = min((len(set(ticks)) for ticks in zip(*places, strict=True)), default=0)
    return "tec" in names or len(places) >= 1.5 * fewest > 0  # cells share rows and columns


def _sniff_binary(path: Path, head: bytes) -> bool:
    """Accept TEC on a grid, and bare tables. Arrays of other instruments are plain HDF5."""
    if hdf5_file.is_hdf5(head):
        with hdf5_file.open_hdf5(path) as file:
            datasets = hdf5_file.datasets(file)
            if {"gdlat", "glon", "tec"} <= set(table_columns(datasets)) or _is_bare_table(datasets):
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


def _is_bare_table(variables: Variables) -> bool:
    """Whether a file has only Madrigal's table, and its rows are not cells of a map of TEC."""
    columns = set(table_columns(variables))
    has_arrays = any(key.startswith(ARRAYS) for key in variables)
    return "ut1_unix" in columns and not has_arrays and not {"gdlat", "glon", "tec"} <= columns


def _open_binary(path: Path, head: bytes, options: ReadOptions) -> Source:
    """Read the arrays if the file has them, which is faster, and else the table."""
    if hdf5_file.is_hdf5(head):
        with hdf5_file.opened(path) as variables:
            if all(ARRAYS + name in variables for name in AXES):
                return open_arrays(path, variables, ARRAYS, options)
            if _is_bare_table(variables):
                return open_profiles(path, options)
        for table in compound_tables(path, {}):
            if table.title == TABLE:
                return open_table(table, options)
    with netcdf_file.opened(path) as variables:
        return open_arrays(path, variables, "", options)
