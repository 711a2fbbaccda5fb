"""Madrigal's arrays, in HDF5 or NetCDF, whose axes hold only the values that occur."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.formats.cf import hdf5_file, netcdf_file
from tecfill.formats.cf.catalogue import Variable, Variables
from tecfill.formats.cf.coordinates import read_axes
from tecfill.formats.packing import Packing, descriptive_attrs
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.tec.madrigal.grid import BinGrid, grid_source, half_bin
from tecfill.formats.tec.madrigal.table import CALENDAR, chosen_names, stated_offset
from tecfill.formats.tec.maps import map_axes

TABLE = "Data/Table Layout"
ARRAYS = "Data/Array Layout/"
AXES = ("timestamps", "gdlat", "glon")
_NEW_AXES = ("time", "lat", "lon")
_HDF5_ORDER = (*AXES[1:], AXES[0])
_TIME_COLUMNS = (*CALENDAR, "ut1_unix", "ut2_unix")
_BLOCK_CELLS = 2**22


def table_columns(variables: Variables) -> list[str]:
    """List the columns of an HDF5 file's table in lower case, if it has a table."""
    names = variables[TABLE].dtype.names if TABLE in variables else None
    return [name.lower() for name in names or ()]


def open_arrays(path: Path, variables: Variables, prefix: str, options: ReadOptions) -> Source:
    """Open the maps on the full grid. `prefix` is the arrays' group, and empty in NetCDF."""
    cubes = {
        variable.name.lower(): variable
        for key, variable in variables.items()
        if key.startswith(prefix) and len(variable.shape) == 3
    }
    names = chosen_names(path, list(cubes), options)
    grid, slots = _grid(path, variables, prefix)
    keys = [cubes[name].key for name in names]

    def fill(start: int, values: np.ndarray, errors: np.ndarray | None) -> None:
        step = max(1, _BLOCK_CELLS // values[:1].size) if values.size else 1
        with (hdf5_file if prefix else netcdf_file).opened(path) as stored:
            for key, target in zip(keys, (values, errors), strict=False):
                assert target is not None
                cube = replace(stored[key], scales=_HDF5_ORDER) if prefix else stored[key]
                for first in range(0, len(target), step):
                    _spread(cube, slots, start + first, target[first : first + step])

    details = None if prefix else {"key": keys[0], "scales": _NEW_AXES, "opened": _regridded}
    return grid_source(path, names[0], grid, fill, len(names) > 1, options, details)


@contextmanager
def _regridded(path: Path) -> Iterator[Variables]:
    """Present a whole NetCDF file on (time, lat, lon), so that an output can keep it."""
    with netcdf_file.opened(path) as stored:
        grid, slots = _grid(path, stored, "")
        axes = map_axes(grid.times, grid.latitudes, grid.longitudes)
        variables = {}
        for key, item in stored.items():
            own = [axis for axis, name in zip(axes, AXES, strict=True) if name in item.scales]
            names, shape = tuple(axis.name for axis in own), tuple(axis.size for axis in own)
            if not own:
                variables[key] = item
            elif key not in AXES and len(own) == len(item.shape):
                dtype = np.dtype(float if item.is_numeric else object)
                read = partial(_read_spread, item, slots, shape)
                attrs = {"long_name": key} | descriptive_attrs(item.attrs)
                variables[key] = Variable(key, shape, dtype, attrs, names, names, read, item.groups)
        for axis in axes:
            ticks, names = axis.positions, (axis.name,)
            variables[axis.name] = Variable(
                axis.name, ticks.shape, ticks.dtype, axis.attrs, names, names, ticks.__getitem__
            )
        yield variables


def _grid(path: Path, variables: Variables, prefix: str) -> tuple[BinGrid, dict[str, np.ndarray]]:
    """Return the full grid, and where the positions of each of the file's axes lie on it."""
    starts, latitudes, longitudes = (
        _unpacked(variables[prefix + name], ...).astype(np.float64) for name in AXES
    )
    if not prefix:  # a NetCDF file may have been rewritten with other time units
        (axis,) = read_axes(path, variables[AXES[0]], variables, ReadOptions())
        starts = starts if (seconds := axis.unix_seconds()) is None else seconds
    first = {"ut1_unix": starts[:1]} | _first_times(variables)
    middles = np.round(2 * (starts + (stated_offset(first) or half_bin(starts)))) / 2
    grid = BinGrid.around(path, middles, latitudes, longitudes)
    found = grid.frames(middles), grid.rows(latitudes), grid.columns(longitudes)
    return grid, dict(zip(AXES, found, strict=True))


def _first_times(variables: Variables) -> dict[str, np.ndarray]:
    """Read the time columns of the first record, from the table or from vectors."""
    if (columns := table_columns(variables)) and variables[TABLE].shape[0]:
        row = dict(zip(columns, variables[TABLE].read(0), strict=True))
        return {name: np.array([row[name]], float) for name in _TIME_COLUMNS if name in row}
    vectors = [v for v in variables.values() if v.key in _TIME_COLUMNS and v.scales == AXES[:1]]
    return {vector.key: _unpacked(vector, slice(0, 1)).astype(float) for vector in vectors}


def _read_spread(
    variable: Variable, slots: dict[str, np.ndarray], shape: Sequence[int], index: Any
) -> np.ndarray:
    first, *rest = index if isinstance(index, tuple) else (index,)
    start, stop, _ = (slice(None) if first is ... else first).indices(shape[0])
    blank, dtype = (np.nan, float) if variable.is_numeric else ("", object)
    target = np.full((stop - start, *shape[1:]), blank, dtype)
    _spread(variable, slots, start, target)
    return target[(slice(None), *rest)]


def _spread(
    variable: Variable, slots: dict[str, np.ndarray], start: int, target: np.ndarray
) -> None:
    """Copy a variable into `target`, which is the grid (time, lat, lon) from `start` on."""
    names = [name for name in AXES if name in variable.scales]
    order = [variable.scales.index(name) for name in names]
    leading = slots[names[0]] - start
    wanted = np.flatnonzero((leading >= 0) & (leading < len(target)))
    if not wanted.size:
        return
    index = [slice(None)] * len(order)
    index[order[0]] = slice(wanted[0], wanted[-1] + 1)
    values = _unpacked(variable, tuple(index)).transpose(order)[wanted - wanted[0]]
    places = [leading[wanted], *(slots[name] for name in names[1:])]
    if variable.is_numeric and any(len(np.unique(each)) < len(each) for each in places):
        seen = np.nonzero(~np.isnan(values))  # a gap at 180 must not erase the value at -180
        target[tuple(each[i] for each, i in zip(places, seen, strict=True))] = values[seen]
    else:
        target[np.ix_(*places)] = values


def _unpacked(variable: Variable, index: object) -> np.ndarray:
    stored = np.asarray(variable.read(index))
    return (
        Packing.of(variable.dtype, variable.attrs).unpack(stored) if variable.is_numeric else stored
    )
