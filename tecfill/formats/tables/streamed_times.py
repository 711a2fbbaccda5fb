"""The times of a table that is read in blocks.

How the time is written is decided once, so that no block reads 03/04 differently from another.
The first rows decide, unless they leave a doubt; then one more pass samples all the times.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Sequence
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
from tecfill.formats.tables.columns import (
    COUNTED_TIME,
    TIME_WORD,
    may_hold_time,
    named,
    part_named,
    plain_name,
)
from tecfill.formats.tables.date_parts import (
    CLOCK_PARTS,
)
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
    told: str | None,
    order: str | None,
    required: bool = True,
) -> StreamedTimes | None:
    """Find the dates of a table among `columns`, or return None if it has none.

    `told` is the user's list of columns, which is empty to say that there is no time. Rows with
    only a time of day take their date from the table's title or the file's name. Where those have
    none, the rows are refused if dates are `required`.
    """
    given = [named(columns, name) for name in (told or "").split(",") if name]
    is_told = bool(given) and all(given)
    if is_told or told == "":
        columns = [column for column in given if column]
    if stated := _from_cf_units(table.path, columns):
        return StreamedTimes(stated, [str(stated.columns[0])], [])
    names = {column.name: plain_name(column.name) for column in columns}
    names = {key: "time" if is_told and not may_hold_time(x) else x for key, x in names.items()}
    first, day = table.columns[0].name, _day_of(table)
    numeric = {c.name for c in columns if c.is_numeric and may_hold_time(names[c.name])}
    used = [c.name for c in columns if c.name in {first, *numeric} or not c.is_numeric]

    def by_kind(wanted: Sequence[str]) -> tuple[list[str], list[str]]:
        return [x for x in wanted if x in numeric], [x for x in wanted if x not in numeric]

    def detect(sample: pd.DataFrame) -> tuple[Times | None, bool]:
        own: dict[Hashable, str] = {column: names[column] for column in used}
        found = detect_times(sample[used], own, order, day, first) if len(sample) else None
        return found, bool(found and found.dated and np.isfinite(found.values).any())

    blocks = table.blocks(*by_kind(used)) if used else ()
    start = next((block for block in blocks if len(block[used[0]])), None)
    if start is None:
        return None
    times, is_dated = detect(_as_frame({x: start[x][:_FIRST_ROWS] for x in used}, numeric))
    if not (times and is_dated and times.is_certain):
        expected = [x for x in used if is_told or _is_usual_name(names[x])]
        if times is None and not expected:
            return None
        used = [x for x in used if x in (times.columns if times else ()) or may_hold_time(names[x])]
        times, is_dated = detect(_distinct_times(table, *by_kind(used)))
    if times and is_dated:
        if times.doubt:
            warn(f"{table.path}: {times.doubt}")
        return StreamedTimes(times, *by_kind([x for x in used if x in times.columns]))
    used = [str(column) for column in times.columns] if times else used
    has_clock = required and any(part_named(names[x]) in CLOCK_PARTS for x in used)
    if is_told or has_clock or any(_is_usual_name(names[x]) for x in used):
        raise DataError(
            f"{table.path}: {used[0]} holds no dates that can be read. Write them like "
            "2024-01-31 12:00:00, or put the day into the file's name. --column time=NAME "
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
