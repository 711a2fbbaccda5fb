"""What was understood of each column of a table, in plain values for `tecfill info`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.formats.dates import date_of
from tecfill.formats.libraries import while_reading
from tecfill.formats.markers import likely_markers
from tecfill.formats.packing import with_gaps
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables import cells
from tecfill.formats.tables.columns import check_choices, find_error, find_roles, parse_choices
from tecfill.formats.tables.opening import open_tables
from tecfill.formats.tables.points import column_markers, point_times, possible_places
from tecfill.formats.tables.records import RecordTable, markers_of, units_of
from tecfill.formats.tables.table import Table


def describe_columns(table: RecordTable) -> list[dict[str, Any]]:
    """Give each column's role, units, markers and gaps. A bare matrix has no columns to tell of."""
    sheet, roles = table.sheet, table.arrangement.roles
    if sheet.heading.names is None and set(roles.values()) == {"data"}:
        return []
    numeric = [name for name in sheet.frame if name not in (*sheet.labels, *sheet.faults)]
    numbers = {name: sheet.frame[name].to_numpy(np.float64, copy=True) for name in numeric}
    markers = markers_of(
        sheet, {n: x for n, x in numbers.items() if roles[n] == "data"}, table.options
    )
    described = []
    for name, units in zip(sheet.frame, units_of(sheet), strict=True):
        role = "not numbers" if name in sheet.faults else roles[name]
        column = _entry(name, role, units, markers.get(name, []), table.options)
        if name in numbers:
            _count(column, numbers[name], markers.get(name, []))
        else:
            position = sheet.position(name)
            column["gaps"] = sum(cells.is_gap(row.cells[position]) for row in sheet.body)
        described.append(column)
    return described


def describe_points(path: Path, options: ReadOptions) -> list[dict[str, Any]]:
    """Give the rows, extent and columns of each table of points in a file, in one pass."""
    choices = parse_choices(options.columns)
    tables = open_tables(path, options, choices)
    check_choices(tables, choices if tables else {})
    return [_describe_table(table, options, choices) for table in tables]


def _describe_table(table: Table, options: ReadOptions, choices: dict[str, str]) -> dict[str, Any]:
    found, clock = find_roles(table, choices), point_times(table, options, choices)
    timing, texts = (clock.numbers, clock.texts) if clock else ([], [])
    roles = {column.name: "data" if column.is_numeric else "text" for column in table.columns}
    errors = [find_error(table, column, choices) for column in table.columns if column.is_numeric]
    for role, own in (
        *(("error", errors), ("lat", [found.lat]), ("lon", [found.lon])),
        *(("station", [found.station]), ("satellite", found.satellite)),
        ("elevation", [found.elevation]),
    ):
        roles |= {column.name: role for column in own if column}
    roles |= dict.fromkeys([*timing, *texts], "time")
    stated = column_markers(table, options)
    markers = {
        name: [
            *(options.missing_values if role in ("data", "error") else ()),
            *stated.get(name, ()),
        ]
        for name, role in roles.items()
        if name and name not in texts and role not in ("text", "station", "satellite")
    }
    columns = {
        c.name: _entry(
            c.name, roles[c.name], c.attrs.get("units", ""), markers.get(c.name, []), options
        )
        for c in table.columns
    }
    rows, low, high = 0, np.full(3, np.nan), np.full(3, np.nan)
    with while_reading(table.path):
        for block in table.blocks(list(markers), texts):
            lat, lon = block[found.lat.name], block[found.lon.name]
            places = np.c_[clock.seconds(block) if clock else lat * np.nan, lat, lon]
            rows, places = rows + len(lat), places[possible_places(lat, lon)]
            low = np.fmin(low, np.fmin.reduce(places, 0, initial=np.nan))
            high = np.fmax(high, np.fmax.reduce(places, 0, initial=np.nan))
            for name, marks in markers.items():
                _count(columns[name], block[name], marks)
    start, end = (f"{date_of(x).isoformat()}Z" if x == x else None for x in (low[0], high[0]))
    return {
        "path": str(table.path),
        "rows": rows,
        "start": start,
        "end": end,
        "lat": [float(low[1]), float(high[1])],
        "lon": [float(low[2]), float(high[2])],
        "columns": list(columns.values()),
    }


def _entry(
    name: str, role: str, units: str, markers: Sequence[float], options: ReadOptions
) -> dict[str, Any]:
    words = [x for own, x in options.column_markers if own == name and isinstance(x, str)]
    words += options.missing_words if role == "data" else ()
    entry = {"name": name, "role": role, "units": str(units), "markers": [*markers, *words]}
    return entry | {"likely_markers": [], "gaps": None}


def _count(entry: dict[str, Any], numbers: np.ndarray, markers: Sequence[float]) -> None:
    """Add a block of a column's numbers to its gaps and to its likely markers."""
    numbers = with_gaps(numbers, markers)
    entry["gaps"] = (entry["gaps"] or 0) + int(np.count_nonzero(np.isnan(numbers)))
    if entry["role"] == "data":
        entry["likely_markers"] = sorted({*entry["likely_markers"], *likely_markers(numbers)} - {0})
