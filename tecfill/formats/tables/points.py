"""Measurements as arrays, block by block, from a table of points or from the cells of a grid."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import Role, find_axis
from tecfill.errors import DataError, warn
from tecfill.field import Layout
from tecfill.formats.libraries import while_reading
from tecfill.formats.packing import is_marked
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.tables.columns import (
    find_error,
    find_roles,
    find_value,
    is_tec,
    named,
    split_units,
)
from tecfill.formats.tables.markers import warn_of_likely
from tecfill.formats.tables.streamed_times import StreamedTimes, table_times
from tecfill.formats.tables.table import Block, Column, Table, distinct
from tecfill.formats.units import TEC_ATTRS, in_tecu

_KNOWN_BAD = -2.0  # in Madrigal's columns of errors, where -1 means that the value was assumed
_CELLS_AT_ONCE = 2**22
_KEPT_ATTRS = ("long_name", "standard_name", "units", "flag_values", "flag_meanings")


@dataclass(frozen=True, eq=False)
class Rows:
    """One entry of each array for each measurement. NaN stands for what is unknown.

    time        Unix seconds; 0 throughout where the input has no time
    lat, lon    degrees
    error       the standard error that the file states
    elevation   of the line of sight, in degrees above the horizon
    station     a number that stands for its name, or -1; and so for `satellite`
    """

    time: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    value: np.ndarray
    error: np.ndarray
    elevation: np.ndarray
    station: np.ndarray
    satellite: np.ndarray

    @classmethod
    def of(cls, value: np.ndarray, **known: np.ndarray) -> Rows:
        """Make rows from the arrays that are known. Those that are left out take no memory."""
        absent = {"time": 0.0, "station": -1, "satellite": -1, "error": np.nan, "elevation": np.nan}
        spread = {key: np.broadcast_to(fill, value.shape) for key, fill in absent.items()}
        return cls(value=value, **(spread | known))

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        """Concatenate several blocks of rows."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def take(self, index: np.ndarray) -> Rows:
        """Select rows by a mask or by an array of positions."""
        if index.dtype == bool and index.all():
            return self
        return Rows(*(getattr(self, f.name)[index] for f in fields(self)))

    def __len__(self) -> int:
        return len(self.value)


@dataclass
class Names:
    """Numbers for the names of stations or satellites, in the order in which they are met."""

    numbers: dict[str, int] = field(default_factory=dict)

    def encode(self, block: Block, columns: Sequence[Column]) -> np.ndarray:
        """Number each row by its cells in `columns`. An empty name gets -1."""
        names, index = distinct(block[columns[0].name])
        for column in columns[1:]:
            more, second = distinct(block[column.name])
            pairs, index = np.unique(index * len(more) + second, return_inverse=True)
            names = [f"{names[pair // len(more)]} {more[pair % len(more)]}" for pair in pairs]
        known = self.numbers
        found = [known.setdefault(name, len(known)) if name.strip() else -1 for name in names]
        return np.array(found, np.int32)[index]


@dataclass(frozen=True, eq=False)
class Measurements:
    """One table or one grid, described before it is read.

    `read(stations, satellites)` makes a pass over the file, and gives every row, usable or not.
    `roles` has the name of the column that each role was read from. `grid` is None for a table.
    """

    path: Path
    name: str
    attrs: Mapping[str, Any]
    dated: bool
    roles: Mapping[str, str]
    read: Callable[[Names, Names], Iterator[Rows]]
    grid: Layout | None = None


def possible_places(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Test which places are possible. NaN and markers such as -999 are not."""
    return (np.abs(lat) <= 90) & (np.abs(lon) <= 360)


def usable(rows: Rows, left_out: Counter[str]) -> Rows:
    """Keep the rows with a value, a place and a time, and count the others by their first fault."""
    kept = np.ones(len(rows), bool)
    for fault, sound in (
        ("no_value", ~np.isnan(rows.value)),
        ("impossible_place", possible_places(rows.lat, rows.lon)),
        ("impossible_time", ~np.isnan(rows.time)),
        ("impossible_elevation", ~(np.abs(rows.elevation) > 90)),
    ):
        left_out[fault] += int(np.count_nonzero(kept & ~sound))
        kept &= sound
    return rows.take(kept)


def point_times(
    table: Table, options: ReadOptions, choices: Mapping[str, str]
) -> StreamedTimes | None:
    """Find the times of points among the columns that have no other role."""
    taken = [*find_roles(table, choices).columns, named(table.columns, options.var or "?")]
    columns = [column for column in table.columns if column not in taken]
    with while_reading(table.path):
        return table_times(table, columns, choices, options)


def from_table(
    table: Table,
    options: ReadOptions,
    choices: Mapping[str, str],
    tests: Sequence[tuple[str, Callable[[np.ndarray], np.ndarray]]] = (),
) -> Measurements:
    """Describe the measurements in a table, whose columns are found by name or by `choices`.

    Each of `tests` names a column. Where the table has it, rows that fail lose their value.
    """
    tested = [(column, test) for name, test in tests if (column := named(table.columns, name))]
    meanings, clock = find_roles(table, choices), point_times(table, options, choices)
    time_numbers, time_texts = (clock.numbers, clock.texts) if clock else ([], [])
    timing = [column for column in table.columns if column.name in (*time_numbers, *time_texts)]
    taken = [*meanings.columns, *timing]
    value = find_value(table, options.var, taken, [column for column, _ in tested])
    error = find_error(table, value, choices)
    found = {"lat": meanings.lat, "lon": meanings.lon, "value": value, "error": error}
    found["elevation"] = meanings.elevation
    numeric = {role: column.name for role, column in found.items() if column}
    coded = {"station": [meanings.station] if meanings.station else []}
    coded["satellite"] = list(meanings.satellite)
    numbers = [*numeric.values(), *time_numbers]
    texts = [column.name for each in coded.values() for column in each] + time_texts
    if len({*numbers, *texts}) < len(numbers) + len(texts):
        twice = next(name for name in [*numbers, *texts] if [*numbers, *texts].count(name) > 1)
        raise DataError(f"{table.path}: {twice} would have two roles. Check --var and --column.")
    if clash := [column.name for column, _ in tested if column.name in texts]:
        raise DataError(f"{table.path}: --where compares numbers, and {clash[0]} is read as text.")
    numbers = list(dict.fromkeys([*numbers, *(column.name for column, _ in tested)]))
    markers = column_markers(table, options)

    def read(stations: Names, satellites: Names) -> Iterator[Rows]:
        with while_reading(table.path):
            for block in table.blocks(numbers, texts):
                for name in markers.keys() & numbers:
                    block[name][is_marked(block[name], markers[name])] = np.nan
                arrays = {role: block[name] for role, name in numeric.items()}
                for column, test in tested:
                    arrays["value"] = np.where(test(block[column.name]), arrays["value"], np.nan)
                _mark_gaps(arrays, options.missing_values, is_tec(value.name))
                warn_of_likely(table.path, {value.name: arrays["value"]}, counted=False)
                for role, names in (("station", stations), ("satellite", satellites)):
                    if coded[role]:
                        arrays[role] = names.encode(block, coded[role])
                yield Rows.of(**arrays, **({"time": clock.seconds(block)} if clock else {}))

    coded["time"] = timing
    roles = numeric | {r: ",".join(c.name for c in each) for r, each in coded.items() if each}
    attrs = {key: value.attrs[key] for key in _KEPT_ATTRS if key in value.attrs}
    if is_tec(value.name) and in_tecu(str(attrs.get("units", "TECU"))) == 1:
        attrs = TEC_ATTRS | attrs | {"units": TEC_ATTRS["units"]}
    return Measurements(table.path, split_units(value.name)[0], attrs, bool(clock), roles, read)


def column_markers(table: Table, options: ReadOptions) -> dict[str, list[float]]:
    """Gather the numbers of `--missing-value COLUMN=V` under the table's own names."""
    found: dict[str, list[float]] = {}
    for name, marker in options.column_markers:
        if (column := named(table.columns, name)) is None:
            warn(f"{table.path} has no column {name!r}, so its --missing-value marks nothing.")
        elif not isinstance(marker, str):
            found.setdefault(column.name, []).append(marker)
    return found


def _mark_gaps(arrays: dict[str, np.ndarray], markers: Sequence[float], is_tec: bool) -> None:
    value = arrays["value"]
    value[is_marked(value, markers)] = np.nan
    if (error := arrays.get("error")) is not None:
        value[is_tec & (error == _KNOWN_BAD)] = np.nan
        error[(error <= 0) | is_marked(error, markers)] = np.nan


def map_positions(layout: Layout, where: object) -> tuple[int | None, int, int]:
    """Find which axes are time, latitude and longitude. A single map needs no time."""
    time, lat, lon = (find_axis(layout.axes, r) for r in (Role.TIME, Role.LATITUDE, Role.LONGITUDE))
    if time is not None and layout.axes[time].unix_seconds() is None:
        time = None
    others = [axis for i, axis in enumerate(layout.axes) if i not in (time, lat, lon)]
    if (
        lat is None
        or lon is None
        or any(layout.axes[i].coords is None for i in (lat, lon))
        or any(axis.size > 1 for axis in others)
    ):
        axes = ", ".join(f"{axis.name} ({axis.role})" for axis in layout.axes)
        raise DataError(
            f"{where}: {layout.name} has the axes {axes}. Points need maps with latitudes and "
            "longitudes and, if there are several, real dates. Check --var and --axes."
        )
    if layout.axes[lon].attrs.get("frame") == "local_time":
        raise DataError(f"{where} holds maps in local time. Points need maps in longitude.")
    return time, lat, lon


def from_grid(path: Path, source: Source) -> Measurements:
    """Treat each observed cell of a map as a measurement at the cell's centre."""
    layout = source.layout
    time, lat, lon = map_positions(layout, path)
    frames = 1 if time is None else layout.shape[time]
    step = max(1, _CELLS_AT_ONCE // (layout.shape[lat] * layout.shape[lon]))
    step = step if source.streams else frames

    def read(stations: Names, satellites: Names) -> Iterator[Rows]:
        for start in range(0, frames, step):
            part = source.load(slice(start, start + step))
            cells = np.nonzero(~np.isnan(part.values))
            known = {"lat": part.axes[lat].positions[cells[lat]]}
            known["lon"] = part.axes[lon].positions[cells[lon]]
            if time is not None:
                known["time"] = np.asarray(part.axes[time].unix_seconds())[cells[time]]
            if part.errors is not None:
                known["error"] = part.errors[cells]
            yield Rows.of(part.values[cells].astype(np.float64), **known)

    attrs = {key: layout.attrs[key] for key in _KEPT_ATTRS if key in layout.attrs}
    return Measurements(path, layout.name, attrs, time is not None, {}, read, layout)
