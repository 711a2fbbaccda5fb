"""Whether `complete` or `compare` was given points. A plain fill pays a look at a file for it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from tecfill import formats
from tecfill.errors import DataError
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables.columns import may_hold_time, named, parse_choices, plain_name
from tecfill.formats.tables.opening import is_scattered, open_tables
from tecfill.steps.points.request import Gridding

_MOST_LOOKS = 4  # at either end of a long list of inputs


def are_points(
    inputs: Sequence[Path], output: Path | None, options: ReadOptions, gridding: Gridding
) -> bool:
    """Yes if an option says so, if some rows are scattered, or if tables come beside maps.

    A table that is written as a table is filled row by row, unless an option asks for a grid.
    Naming the places of a table that has no time does, since its one map fits in a table.
    Madrigal's bins are maps in whichever form they come.
    """
    if gridding.asks_for_points:
        return True
    are_tables, choices = set(), parse_choices(options.columns)
    to_table = output is not None and formats.writer_for(output).is_table
    if to_table and ("time" in choices or not {"lat", "lon"} & set(choices)):
        return False
    for spec in dict.fromkeys([*inputs[:_MOST_LOOKS], *inputs[-_MOST_LOOKS:]]):
        try:
            tables = open_tables(formats.split_spec(str(spec))[0], options, choices)
            if to_table:
                names = [plain_name(each.name) for table in tables for each in table.columns]
                return bool(names) and not any(map(may_hold_time, names))
            if tables and (choices or is_scattered(tables[0], choices)):
                return True
        except DataError:  # the file's own reader says what is wrong, or may yet read it
            return False
        are_tables.add(bool(tables) and not named(tables[0].columns, "gdlat"))
    return len(are_tables) > 1
