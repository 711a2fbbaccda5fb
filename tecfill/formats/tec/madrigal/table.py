"""A Madrigal table, which has one row for each observed cell, as maps.

The table is read in blocks, twice: once for the grid, and again for the frames that are wanted.
"""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tecfill.errors import DataError, warn
from tecfill.formats.dates import seconds_from_parts
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.tables.columns import parse_choices, part_named, plain_name
from tecfill.formats.tables.table import Block, Table
from tecfill.formats.tec.madrigal.grid import BinGrid, grid_source, half_bin
from tecfill.formats.tec.maps import unknown_variable

CALENDAR = ("year", "month", "day", "hour", "min", "sec")
_EDGES = ("ut1_unix", "ut2_unix")  # the start and the end of a bin
_BOOKKEEPING = (*CALENDAR, *_EDGES, "recno", "kindat", "kinst", "gdlat", "glon")
_ALIASES = {
    **dict.fromkeys(("lat", "latitude", "glat"), "gdlat"),
    **dict.fromkeys(("lon", "long", "longitude", "gdlon"), "glon"),
    **{"vtec": "tec", "minute": "min", "second": "sec"},
}
_TOLERATED_CLASHES = 0.01  # the share of rows that may disagree with another of the same cell


def madrigal_names(header: Sequence[str]) -> list[str]:
    """Spell a header as Madrigal does, since users rename columns when they save a table again."""
    names = [plain_name(name) for name in header]
    return [name if _ALIASES.get(name) in names else _ALIASES.get(name, name) for name in names]


def chosen_names(path: Path, columns: Sequence[str], options: ReadOptions) -> list[str]:
    """Name the parameter to read, and then that of its errors if there is one."""
    name = posixpath.basename(options.var or "tec").lower()
    name = name if name in columns else madrigal_names([name])[0]
    if name not in columns:
        raise unknown_variable(path, name, [c for c in columns if c and c not in _BOOKKEEPING])
    return [name, f"d{name}"] if f"d{name}" in columns else [name]


@np.errstate(over="ignore", invalid="ignore")  # impossible numbers are refused by name
def open_table(table: Table, options: ReadOptions) -> Source:
    """Open a table as maps. Memory grows with the frames that are loaded, and not with its rows."""
    path, keys = table.path, madrigal_names([column.name for column in table.columns])
    if twice := [key for key in keys if key and keys.count(key) > 1]:
        raise DataError(f"{path} has two columns that mean {twice[0].upper()}. Remove one.")
    stored = {key: column.name for key, column in zip(keys, table.columns, strict=True)}
    chosen = chosen_names(path, keys, options)
    names, lat, lon = [stored[key] for key in chosen], stored["gdlat"], stored["glon"]
    from tecfill.formats.tables.points import column_markers  # imports pandas

    own = column_markers(table, options).get(names[0], [])
    options = replace(options, missing_values=(*options.missing_values, *own))
    clock = _BinTimes(table, stored, [lat, lon, *names], options)
    place = [*clock.numbers, lat, lon]
    found = [
        (np.unique(clock.middles(block)), np.unique(block[lat]), np.unique(block[lon]))
        for block in table.blocks(place, clock.texts)
    ]
    if not any(times.size for times, _, _ in found):
        raise DataError(f"{path} has no rows, so no cell is observed. Export it again.")
    times, latitudes, longitudes = (np.concatenate(each) for each in zip(*found, strict=True))
    shift = clock.settle(times)
    grid = BinGrid.around(path, times + shift if clock.read else None, latitudes, longitudes)
    frames_of_blocks = [grid.frames(times + shift) for times, _, _ in found]

    def fill(start: int, values: np.ndarray, errors: np.ndarray | None) -> None:
        only = {
            number
            for number, frames in enumerate(frames_of_blocks)
            if ((frames >= start) & (frames < start + len(values))).any()
        }
        rows = clashes = 0
        for block in table.blocks(list(dict.fromkeys([*place, *names])), clock.texts, only):
            frames = grid.frames(clock.middles(block)) - start
            kept = (frames >= 0) & (frames < len(values)) & ~np.isnan(block[names[0]])
            where = frames[kept], grid.rows(block[lat][kept]), grid.columns(block[lon][kept])
            cells = np.ravel_multi_index(where, values.shape)
            rows += len(cells)
            clashes += _assign(values.reshape(-1), cells, block[names[0]][kept])
            if errors is not None:
                with np.errstate(over="ignore"):
                    errors.reshape(-1)[cells] = block[names[1]][kept]
        _report_clashes(path, clashes, rows)

    return grid_source(path, chosen[0], grid, fill, len(names) > 1, options)


class _BinTimes:
    """The middle of each row's bin, from the edges of the bin or else from the table's dates.

    `read` is None for a table with no time. It takes the columns `numbers` and `texts`.
    """

    def __init__(
        self, table: Table, stored: dict[str, str], taken: list[str], options: ReadOptions
    ) -> None:
        self.read: Callable[[Block], np.ndarray] | None = None
        self.numbers, self.texts = [stored[key] for key in _EDGES if key in stored][:1], list[str]()
        self._path, self._offset, self._side = table.path, 0.0, 0
        keys = [key for key in (*_EDGES, *CALENDAR) if key in stored]
        blocks = table.blocks([stored[key] for key in keys]) if self.numbers else ()
        rows = next((block for block in blocks if len(block[self.numbers[0]])), {})
        first = {key: rows[stored[key]] for key in keys if rows}
        # A spreadsheet rounds Unix times to 1.67253E+09, and then only the dates are right.
        if all(np.array_equal(first[key], first[key].round(-3)) for key in _EDGES if key in first):
            from tecfill.formats.tables.streamed_times import table_times

            choices = parse_choices(options.columns)
            unused = [*taken, *(stored.get(key) for key in _EDGES)]
            columns = [column for column in table.columns if column.name not in unused]
            if dates := table_times(table, columns, choices, options, required=False):
                self.read, self.numbers, self.texts = dates.seconds, dates.numbers, dates.texts
                return
        if self.numbers:
            self.read, offset = lambda block: block[self.numbers[0]], stated_offset(first)
            self._offset = offset or 0.0
            self._side = 0 if offset is not None else 1 if "ut1_unix" in stored else -1

    def settle(self, times: np.ndarray) -> float:
        """Take the bins' length from all the times, if no column gave it, and return the shift."""
        shift = self._side * half_bin(times)
        self._offset, self._side = self._offset + shift, 0
        return shift

    def middles(self, block: Block) -> np.ndarray:
        """Return Unix seconds, rounded to half seconds so that the rows of a bin agree."""
        if self.read is None:
            return np.zeros(len(next(iter(block.values()))))
        seconds = self.read(block)
        if np.isnan(seconds).any():
            row = np.isnan(seconds).argmax()
            cells = " ".join(str(block[name][row]) for name in (*self.numbers, *self.texts))
            raise DataError(
                f"{self._path} has the time {cells[:60]!r}, which is not possible. Correct or "
                "remove that row."
            )
        return np.round(2 * (seconds + self._offset)) / 2


def stated_offset(rows: Block) -> float | None:
    """Find the seconds from UT1_UNIX, or else UT2_UNIX, to the middle of a bin, if rows tell."""
    edges = [rows[name] for name in _EDGES if name in rows]
    if len(edges) == 2:
        return float(np.median(edges[1] - edges[0])) / 2
    if not edges or not set(CALENDAR) <= set(rows):
        return None
    middles = seconds_from_parts({str(part_named(name)): rows[name] for name in CALENDAR})
    offset = float(np.median(middles - edges[0]))
    return offset if 0 < (offset if "ut1_unix" in rows else -offset) <= 43200 else None


def _assign(flat: np.ndarray, cells: np.ndarray, values: np.ndarray) -> int:
    """Set the cells, and count the rows that lose to a later one with another value."""
    before = flat[cells]
    flat[cells] = values
    after = flat[cells]
    return int(np.count_nonzero((after != values) | (~np.isnan(before) & (before != after))))


def _report_clashes(path: Path, clashes: int, rows: int) -> None:
    found = f"{path}: {clashes:,} of {rows:,} rows give a second value for one cell at one time"
    if clashes > max(_TOLERATED_CLASHES * rows, 2):
        raise DataError(f"{found}. Keep the column UT1_UNIX, or YEAR to SEC, with all its digits.")
    if clashes:
        warn(f"{found}; the last is used.")
