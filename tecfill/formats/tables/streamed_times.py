"""The times of a table that is read in blocks.

How the time is written is decided once, so that no block reads 03/04 differently from another.
The first rows decide, unless they leave a doubt; then one more pass samples all the times.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from tecfill.axis import Axis, Role
from tecfill.errors import DataError, warn
from tecfill.formats.dates import (
    DAY_SECONDS,
    dates_in_names,
)
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables.columns import (
    COUNTED_TIME,
    TIME_ROLES,
    TIME_WORD,
    is_time_name,
    may_hold_time,
    named,
    names_of,
    part_named,
    plain_name,
)
from tecfill.formats.tables.date_parts import (
    CLOCK_PARTS,
)
from tecfill.formats.tables.stated_times import StatedTime
from tecfill.formats.tables.table import (
    Block,
    Column,
    Table,
    distinct,
)
from tecfill.formats.tables.times import Times, counted_times, detect_times

_POSSIBLE_SECONDS = (-1.2e10, 7.3e9)  # about 1600 to 2200, for measurements at points
_FIRST_ROWS = 2000
_MOST_SAMPLED_TIMES = 20_000


class StreamedTimes(NamedTuple):
    """The columns to ask of `Table.blocks` as `numbers` and as `texts`, and the times in them."""

    times: Times
    numbers: list[str]
    texts: list[str]

    def seconds(self, block: Block) -> np.ndarray:
        """Read a block's Unix seconds. An impossible time is NaN, and does not stop a long run."""
        with np.errstate(over="ignore", invalid="ignore"):
            seconds = self.times.read(block)
        low, high = _POSSIBLE_SECONDS
        return np.where((seconds > low) & (seconds < high), seconds, np.nan)


def table_times(
    table: Table,
    columns: Sequence[Column],
    choices: Mapping[str, str],
    options: ReadOptions,
    required: bool = True,
) -> StreamedTimes | None:
    """Find the dates of a table among `columns`, or return None if it has none.

    `choices` are those of `--column`. Rows with only a time of day take their date from the
    table's title or the file's name. Where those have none, the rows are refused if dates are
    `required`.
    """
    roles: dict[str, list[str]] = {}
    for role in filter(choices.__contains__, TIME_ROLES):
        given = [named(columns, name) for name in names_of(role, choices[role])]
        if all(given):  # one of several inputs may lack the column, and use the usual names
            roles[role] = [column.name for column in given if column]
    told = StatedTime(roles, options.date_order, options.date_format)
    names = told.renamed({column.name: plain_name(column.name) for column in columns})
    columns, is_told = [c for c in columns if c.name in names], bool(told.named or told.format)
    if stated := _from_cf_units(table.path, columns):
        return StreamedTimes(stated, [str(stated.columns[0])], [])
    first, day = table.columns[0].name, _day_of(table)
    numeric = {c.name for c in columns if c.is_numeric and may_hold_time(names[c.name])}
    used = [c.name for c in columns if c.name in {first, *numeric} or not c.is_numeric]
    numeric -= {name for name in numeric if told.format and is_time_name(names[name])}

    def by_kind(wanted: Sequence[str]) -> tuple[list[str], list[str]]:
        return [x for x in wanted if x in numeric], [x for x in wanted if x not in numeric]

    def detect(sample: pd.DataFrame) -> tuple[Times | None, bool]:
        own: dict[Hashable, str] = {x: name for x, name in names.items() if x in used}
        found = detect_times(sample[used], own, told, day, first) if len(sample) else None
        return found, bool(found and found.dated and np.isfinite(found.values).any())

    blocks = table.blocks(*by_kind(used)) if used else ()
    start = next((block for block in blocks if len(block[used[0]])), None)
    if start is None:
        return None
    first_rows = _as_frame({x: start[x][:_FIRST_ROWS] for x in used}, numeric)
    times, is_dated = detect(first_rows)
    if told.format and times is None:
        told.check((), first_rows, table.path)
    if not (times and is_dated and times.is_certain):
        expected = [x for x in used if is_told or _is_usual_name(names[x])]
        if times is None and not expected:
            return None
        used = [x for x in used if x in (times.columns if times else ()) or may_hold_time(names[x])]
        times, is_dated = detect(_distinct_times(table, *by_kind(used)))
    if times and is_dated:
        told.check(times.columns, first_rows, table.path)
        if times.doubt:
            warn(f"{table.path}: {times.doubt}")
        return StreamedTimes(times, *by_kind([x for x in used if x in times.columns]))
    used = [str(column) for column in times.columns] if times else used
    has_clock = required and any(part_named(names[x]) in CLOCK_PARTS for x in used)
    if is_told or has_clock or any(_is_usual_name(names[x]) for x in used):
        raise DataError(
            f"{table.path}: {used[0]} holds no dates that can be read. Say how they are "
            "written with --date-format, or put the day into the file's name. --column time=NAME "
            "chooses another column, and --column time= makes one map of all rows."
        )
    if required:
        warn(f"{table.path}: {used[0]} gives no dates, so all rows make one map. Add dates.")
    return None


def _is_usual_name(name: str) -> bool:
    """Whether a plain name can only mean the time, as `time_utc` does and `time_zone` does not."""
    return bool(TIME_WORD.search(name) and COUNTED_TIME.fullmatch(name))


def _from_cf_units(path: Path, columns: Sequence[Column]) -> Times | None:
    """Find a column with units such as "hours since 2024-07-01", preferably one named `time`."""
    for column in sorted(columns, key=lambda c: not COUNTED_TIME.fullmatch(plain_name(c.name))):
        axis = Axis(column.name, Role.TIME, 2, np.arange(2.0), column.attrs)
        if column.is_numeric and axis.clock and axis.clock.timeline != "real":
            raise DataError(
                f"{path}: {column.name} is in the {axis.calendar} calendar, and points need real "
                "dates. Convert the calendar, or make one map of all rows with --column time=."
            )
        if column.is_numeric and (ticks := axis.unix_seconds()) is not None:
            unit = axis.seconds_per_unit() or ticks[1] - ticks[0]
            return counted_times({column.name: np.zeros(0)}, column.name, -ticks[0] / unit, unit)
    return None


def _as_frame(block: Block, numbers: Collection[str]) -> pd.DataFrame:
    frame = {}
    for name, cells in block.items():
        texts, index = (cells, slice(None)) if name in numbers else distinct(cells)
        frame[name] = np.asarray(texts, float if name in numbers else object)[index]
    return pd.DataFrame(frame)


def _distinct_times(table: Table, numbers: Sequence[str], texts: Sequence[str]) -> pd.DataFrame:
    """Collect the table's different times in one pass, thinned so that memory stays bounded.

    Thinning keeps the first row of every day in text, since a single 13 tells day from month,
    and the row with the greatest of each number, which tells hours from HHMM.
    """
    kept = pd.DataFrame()
    for block in table.blocks(numbers, texts):
        kept = pd.concat([kept, _as_frame(block, numbers)]).drop_duplicates(ignore_index=True)
        if len(kept) > _MOST_SAMPLED_TIMES:
            wanted = np.arange(len(kept)) % (len(kept) // _MOST_SAMPLED_TIMES + 1) == 0
            wanted[[kept[name].fillna(0).argmax() for name in numbers]] = True
            for name in texts:
                days = kept[name].str.replace(r"\d\d?:\d\d.*", "", regex=True).str[:12]
                wanted |= ~days.duplicated().to_numpy()
            kept = kept[wanted]
    return kept.reset_index(drop=True)


def _day_of(table: Table) -> float | None:
    """Find the midnight before the rows in the path of their group or the name of their file."""
    for name in (table.title.replace("/", "_"), table.path.name):
        exact = re.search(r"\d{6}|\d{4}\D\d{3}|\d+\D\w+\D\d+", name)  # more than a year or a month
        if exact and (seconds := dates_in_names([Path(name)])) is not None:
            return float(seconds[0] // DAY_SECONDS * DAY_SECONDS)
    return None
