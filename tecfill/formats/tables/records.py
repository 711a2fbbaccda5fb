"""A text table as a field: which columns make up the array, and what its axes are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from tecfill.axis import Axis, Role
from tecfill.errors import DataError
from tecfill.field import Field, Layout, Origin
from tecfill.formats.packing import with_gaps
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables import markers
from tecfill.formats.tables.arrangement import (
    Arrangement,
    arrange,
    labelled_axis,
)
from tecfill.formats.tables.bare_columns import are_separate_series
from tecfill.formats.tables.columns import choose_column
from tecfill.formats.tables.headings import column_units
from tecfill.formats.tables.sheet import Sheet, read_sheet
from tecfill.formats.tables.stated_times import FormattedDates, StatedTime
from tecfill.formats.tables.times import find_times
from tecfill.roles import make_axis, settle_roles

ALL_COLUMNS = "values"  # the name of the array that has every column of data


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
    told = replace(options, date_format=None) if _has_dates_across(sheet, options) else options
    arrangement = arrange(sheet.frame, sheet.labels, path, told)
    names, wanted = list(sheet.frame.columns), options.var
    if wanted is None or (wanted == ALL_COLUMNS and wanted not in names):
        columns = tuple(map(str, arrangement.variables))
    else:
        columns = (str(choose_column(names, wanted, path)),)
    if not columns:
        raise DataError(f"{path} holds labels but no values, so no cell is observed. Check it.")
    options.check_size(path, (*arrangement.shape, len(columns)), bytes_per_cell=8)
    observed = sheet.numbers(columns, path)
    by_name = dict(zip(columns, observed.T, strict=True))
    if len(arrangement.variables) > 1 and (sheet.heading.names or arrangement.times):
        markers.warn_of_plausible(path, by_name, options.missing_values)
    for name, own in markers_of(sheet, by_name, options).items():
        with_gaps(by_name[name], own)
    return RecordTable(sheet, arrangement, columns, observed, options)


def _has_dates_across(sheet: Sheet, options: ReadOptions) -> bool:
    """Whether `--date-format` describes the names in the header, and not a column."""
    if not (options.date_format and sheet.heading.names):
        return False
    last = {"name": np.array(sheet.heading.names[-1:], object)}
    return bool(np.isfinite(FormattedDates({"name": options.date_format}).read(last)).all())


def markers_of(
    sheet: Sheet, columns: Mapping[str, np.ndarray], options: ReadOptions
) -> dict[str, list[float]]:
    """List the numbers that mark gaps in each column, by the options or by the table's title."""
    names, above = list(sheet.frame), markers.stated_above(sheet.lines[: sheet.body[0].line - 1])
    found = {
        name: [*options.missing_values, *markers.borne_out(above, column)]
        for name, column in columns.items()
    }
    for name, marker in options.column_markers:
        if not isinstance(marker, str):
            found.get(str(choose_column(names, name, "")), []).append(marker)
    return found


def units_of(sheet: Sheet) -> list[str]:
    """Return the units of every column, which are empty where none are stated."""
    blank = [""] * len(sheet.frame.columns)
    return list(map(column_units, sheet.heading.names or blank, sheet.heading.units or blank))


def read_table(path: Path, options: ReadOptions) -> Field:
    """Read a table as an array, whose origin keeps the table for the writer."""
    table = open_table(path, options)
    values, axes = table.arrangement.spread(table.observed), list(table.arrangement.axes)
    heading, positions = table.sheet.heading, [table.sheet.position(c) for c in table.columns]
    names = [heading.names[position] for position in positions] if heading.names else None
    units = units_of(table.sheet)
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
        is_bare = names is None and table.arrangement.times is None and options.axes is None
        if is_bare and are_separate_series(path, table.sheet, table.observed):
            axes[1] = replace(axes[1], role=Role.UNORDERED, guessed=False)
            axes[0] = replace(axes[0], role=Role.TIME) if axes[0].guessed else axes[0]
    markers.warn_of_likely(path, dict(zip(table.columns, table.observed.T, strict=True)))
    attrs = attrs if any(own_units) else {}
    settled = settle_roles(axes, options.axes)
    origin = Origin(
        path,
        table.sheet.format,
        {"table": table, "axes": settled, "bad_date": times and times.fault},
    )
    return Field(values, Layout(name, settled, attrs, values.dtype, origin=origin))


def _column_axis(
    path: Path, table: RecordTable, names: Sequence[str] | None, positions: Sequence[int]
) -> Axis:
    """Make the axis across the columns. Beside a time, they are series in no order."""
    heading, rows = table.sheet.heading, table.arrangement.axes[0]
    name = (heading.names[0].partition("\\")[2].strip() if heading.names else "") or None
    format = table.options.date_format if _has_dates_across(table.sheet, table.options) else None
    told = StatedTime({}, table.options.date_order, format)
    if names is None:
        axis = make_axis("dim_1", len(positions))
    elif rows.role is not Role.TIME and (
        times := find_times(pd.DataFrame({name or "(1)": names}), path, told)
    ):
        return times.axis(times.values, names)
    else:
        axis = labelled_axis(name or f"dim_{len(table.arrangement.axes)}", names)
    if heading.places is not None:
        axis = replace(axis, places=heading.places[list(positions)])
    is_series = axis.guessed and table.arrangement.times is not None
    return replace(axis, role=Role.UNORDERED) if is_series else axis
