"""A text table as a field: which columns make up the array, and what its axes are."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from tecfill.axis import Axis, Role
from tecfill.errors import DataError, warn
from tecfill.field import Field, Layout, Origin
from tecfill.formats.packing import with_gaps
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables.arrangement import (
    Arrangement,
    arrange,
    choose_column,
    labelled_axis,
)
from tecfill.formats.tables.headings import column_units
from tecfill.formats.tables.sheet import Sheet, read_sheet
from tecfill.formats.tables.times import find_times
from tecfill.roles import make_axis, settle_roles

ALL_COLUMNS = "values"  # the name of the array that has every column of data
_LIKE_A_MARKER = re.compile(r"-?9{2,}(?:\.9+)?|-(?:6{3,}|7{3,}|8{3,}|32768|32767)|32767|65535")
# A marker is plain if the nearest other value is further from it than this many times the
# spread of the others. -99 in a column from -90 to 40 is not.
_MARKER_DISTANCE = 1.0


@dataclass(frozen=True, eq=False)
class RecordTable:
    """A parsed file and the `columns` that were taken from it. `observed` is (rows, columns)."""

    sheet: Sheet
    arrangement: Arrangement
    columns: tuple[str, ...]
    observed: np.ndarray
    options: ReadOptions


def open_table(path: Path, options: ReadOptions) -> RecordTable:
    """Read a table, and take the column that `options.var` names or else all its data."""
    sheet = read_sheet(path, options)
    arrangement = arrange(sheet.frame, sheet.labels, path, options.date_order)
    names, wanted = list(sheet.frame.columns), options.var
    if wanted is None or (wanted == ALL_COLUMNS and wanted not in names):
        columns = tuple(map(str, arrangement.variables))
    else:
        columns = (str(choose_column(names, wanted, path)),)
    if not columns:
        raise DataError(f"{path} holds labels but no values, so no cell is observed. Check it.")
    options.check_size(path, (*arrangement.shape, len(columns)), bytes_per_cell=8)
    observed = with_gaps(sheet.numbers(columns, path), options.missing_values)
    return RecordTable(sheet, arrangement, columns, observed, options)


def read_table(path: Path, options: ReadOptions) -> Field:
    """Read a table as an array, whose origin keeps the table for the writer."""
    table = open_table(path, options)
    _warn_of_markers(path, table)
    values, axes = table.arrangement.spread(table.observed), list(table.arrangement.axes)
    heading, positions = table.sheet.heading, [table.sheet.position(c) for c in table.columns]
    names = [heading.names[position] for position in positions] if heading.names else None
    blank = [""] * len(table.sheet.frame.columns)
    units = list(map(column_units, heading.names or blank, heading.units or blank))
    if (times := table.arrangement.times) and not times.dated and len(times.columns) == 1:
        stated = units[table.sheet.position(str(times.columns[0]))]
        axes[0] = replace(axes[0], attrs={"units": stated} if stated else axes[0].attrs)
    own_units = tuple(units[position] for position in positions)
    attrs: dict[str, object] = {"units": own_units[0]} if len(set(own_units)) == 1 else {}
    if len(table.columns) == 1 and len(options.axes or axes) == len(axes):
        name, values = (names or [""])[0] or ALL_COLUMNS, values[..., 0]
    else:
        name = ALL_COLUMNS
        axes.append(_column_axis(path, table, names, positions))
        attrs["column_units"] = own_units
    attrs = attrs if any(own_units) else {}
    settled = settle_roles(axes, options.axes)
    origin = Origin(path, "matrix", {"table": table, "axes": settled})
    return Field(values, Layout(name, settled, attrs, values.dtype, origin=origin))


def _column_axis(
    path: Path, table: RecordTable, names: Sequence[str] | None, positions: Sequence[int]
) -> Axis:
    """Make the axis across the columns. Beside a time, they are series in no order."""
    heading, rows = table.sheet.heading, table.arrangement.axes[0]
    name = (heading.names[0].partition("\\")[2].strip() if heading.names else "") or None
    if names is None:
        axis = make_axis("dim_1", len(positions))
    elif rows.role is not Role.TIME and (
        times := find_times(pd.DataFrame({name or "(1)": names}), path, table.options.date_order)
    ):
        return times.axis(times.values, names)
    else:
        axis = labelled_axis(name or f"dim_{len(table.arrangement.axes)}", names)
    if heading.places is not None:
        axis = replace(axis, places=heading.places[list(positions)])
    is_series = axis.guessed and table.arrangement.times is not None
    return replace(axis, role=Role.UNORDERED) if is_series else axis


def _warn_of_markers(path: Path, table: RecordTable) -> None:
    """Warn of values like -9999. They stay data, since only the user knows what they mean."""
    found: dict[float, int] = {}
    for column in table.observed.T:
        column = column[np.isfinite(column)]
        for end in {column.min(), column.max()} if column.size else ():
            if not _LIKE_A_MARKER.fullmatch(f"{end:.10g}"):
                continue
            others = column[column != end]
            if others.size:
                is_plain = np.abs(others - end).min() > _MARKER_DISTANCE * np.ptp(others)
                is_plain &= others.size > 2 or abs(end) > 900
                is_plain |= end <= -999 and (others > end / 2).all()
            else:
                is_plain = end <= -999
            if is_plain:
                found[end] = found.get(end, 0) + column.size - others.size
    for marker, count in found.items():
        warn(
            f"{path}: {marker:.10g} is far from the other values, in {count:,} of its cells, and "
            f"is taken as data. If it marks a gap, give --missing-value {marker:.10g}."
        )
