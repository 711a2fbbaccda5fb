"""The time of each row of a table that is read in blocks, as Unix seconds.

How times are spelled is settled once, so that no block can read 03/04 otherwise than the one
before it. An impossible time is NaN: one bad row in a hundred million must not stop a run.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from tecfill.axis import Axis, Role
from tecfill.errors import DataError
from tecfill.formats.dates import dates_in_names
from tecfill.formats.tables.columns import key_of, listed, named
from tecfill.formats.tables.date_spellings import ANY_ORDER, read_clocks, read_dates, unix_seconds
from tecfill.formats.tables.table import Block, Column, Table, distinct

DAY = 86400.0
_TIME_NAMES = (
    "datetime date_time date_utc time_utc timestamp timestamps time utc epoch valid_time obs_time "
    "date ut1_unix unix_time unix mjd jd t"
)
# Each part of a date: its names, and the least and greatest value that it can have.
_PARTS = {
    "year": ("year yr yyyy yy", 0, 2200),
    "month": ("month mon mo mm", 1, 12),
    "day": ("day dd dy", 1, 31),
    "day_of_year": ("doy day_of_year dayofyear yday", 1, 366.99999),
    "hour": ("hour hr hh hours ut uth", 0, 24),
    "minute": ("minute min mn mi", 0, 60),
    "second": ("second sec ss", 0, 61),
    "second_of_day": ("sod sec_of_day second_of_day seconds_of_day", 0, DAY + 1),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1, "second_of_day": 1}
_DAY_NUMBERS = {"mjd": 40587.0, "jd": 2440587.5}  # of 1970-01-01
_POSSIBLE = (-1.2e10, 7.3e9)  # Unix seconds, from about 1600 to 2200
_UNIX = (1e8, 5e9)  # 1973 to 2128: bare numbers outside this are no Unix seconds
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d(?::\d\d(?::\d\d(?:\.\d+)?)?)?(?:Z|[-+][\d:]+)?)?")
_DATE_AND_CLOCK = re.compile(r"(.*?)(?:(?:^|[Tt\s_,]+)(\d\d?:\d\d.*?)( \d{4})?)?")
_MOST_REFUSALS = 200  # of parts of a column that is searched for its impossible cells

Summand = Callable[[Block], np.ndarray | float]


@dataclass(frozen=True, eq=False)
class Clock:
    """A time is the sum of `summands`, which read the columns `numbers` and `texts`."""

    numbers: Sequence[Column] = ()
    texts: Sequence[Column] = ()
    summands: Sequence[Summand] = ()

    def __add__(self, other: Clock) -> Clock:
        return Clock(
            [*self.numbers, *other.numbers],
            [*self.texts, *other.texts],
            [*self.summands, *other.summands],
        )

    @np.errstate(over="ignore", invalid="ignore")
    def seconds(self, block: Block) -> np.ndarray:
        """Unix seconds of each row, NaN where they are impossible."""
        seconds = np.asarray(sum(summand(block) for summand in self.summands))
        return np.where((seconds > _POSSIBLE[0]) & (seconds < _POSSIBLE[1]), seconds, np.nan)


def find_clock(
    table: Table, choices: Mapping[str, str], var: str | None = None, order: str | None = None
) -> Clock | None:
    """How the table says when; None if it does not. `order` is that of day and month, if known.

    Columns of year, month and day come before Madrigal's Unix times, which mark the start of a
    record and not its middle, and which spreadsheets round.
    """
    if choices.get("time") == "":
        return None
    columns = [column for column in table.columns if column.name != var]
    told = [named(columns, name) for name in choices.get("time", "").split(",") if name]
    given = [column for column in told if column] if all(told) else []
    columns = given or columns
    parts = _find_parts(columns)
    stated = [
        c for c in columns if c.is_numeric and _axis(c, np.zeros(1)).unix_seconds() is not None
    ]
    if not stated and "year" in parts and parts.keys() & {"month", "day_of_year"}:
        return _calendar(parts) + _time_of_day(table, columns, parts)
    usual = (named(columns, name) for name in _TIME_NAMES.split())
    candidates = [column for column in usual if column]
    candidates = [c for c in candidates if c in stated] + stated + candidates
    for column in [*candidates, *(c for c in given if c not in parts.values())]:
        if dates := _dates(table, column, order):
            clock, has_hours = dates
            others = [other for other in columns if other is not column]
            return clock if has_hours else clock + _time_of_day(table, others, parts)
    within = _time_of_day(table, columns, parts)
    if within.summands and (day := _day_of(table)) is not None:
        return within + Clock(summands=[lambda block: day])
    if found := [*within.numbers, *within.texts, *candidates, *given]:
        raise DataError(
            f"{table.path}: {listed(found[:1])} holds no dates that can be read. Write them like "
            "2024-01-31 12:00:00, or put the day into the file's name. --column time=NAME "
            "chooses another column, and --column time= makes one map of all rows."
        )
    return None


def _axis(column: Column, values: np.ndarray) -> Axis:
    return Axis(column.name, Role.TIME, len(values), values, column.attrs)


def _find_parts(columns: Sequence[Column]) -> dict[str, Column]:
    """Weather buoys head the month MM and the minute mm, so a name can serve twice."""
    parts: dict[str, Column] = {}
    for column in columns:
        key = key_of(column.name)
        key = "minute" if key == "mm" and "month" in parts else key
        part = next((part for part, (names, *_) in _PARTS.items() if key in names.split()), None)
        if part and column.is_numeric:
            parts.setdefault(part, column)
    for part, coarser in (("minute", "hour"), ("second", "minute")):
        if coarser not in parts:  # "min" beside "max" is no minute
            parts.pop(part, None)
    return parts


def _part(block: Block, parts: Mapping[str, Column], part: str) -> np.ndarray:
    values, (_, low, high) = block[parts[part].name], _PARTS[part]
    return np.where((values >= low) & (values <= high), values, np.nan)


def _calendar(parts: Mapping[str, Column]) -> Clock:
    """The start of the day, from its year and its month or its number in the year."""
    by_month = "month" in parts and ("day" in parts or "day_of_year" not in parts)
    used = ["year", "month", "day"] if by_month else ["year", "day_of_year"]
    used = [part for part in used if part in parts]
    whole_days = bool(parts.keys() & _SECONDS.keys())

    def start(block: Block) -> np.ndarray:
        found = {part: _part(block, parts, part) for part in used}
        years = np.where(found["year"] < 100, (found["year"] - 69) % 100 + 1969, found["year"])
        months = (years - 1970) * 12 + found.get("month", 1) - 1
        days = found.get("day", found.get("day_of_year", 1)) - 1
        index = np.nan_to_num(months).astype(np.int64)
        least = int(index.min(initial=0))
        firsts = np.arange(least, index.max(initial=0) + 13).astype("M8[M]").astype("M8[D]")
        first, following = (
            firsts.astype(np.int64)[index - least + ahead] for ahead in (0, 1 if by_month else 12)
        )
        days = first + (np.floor(days) if whole_days else days)
        return np.where((days < following) & ~np.isnan(months), days * DAY, np.nan)

    return Clock([parts[part] for part in used], summands=[start])


def _time_of_day(table: Table, columns: Sequence[Column], parts: Mapping[str, Column]) -> Clock:
    """From hours, minutes and seconds, seconds of the day, or a column of text such as 09:30."""
    used = ["second_of_day"] if "second_of_day" in parts else [p for p in _SECONDS if p in parts]
    if used:
        summands = [lambda block, p=p: _SECONDS[p] * _part(block, parts, p) for p in used]
        return Clock([parts[part] for part in used], summands=summands)
    for name in ("time", "time_utc", "utc", "ut", "hour", "clock"):
        if (column := named(columns, name)) is None:
            continue
        texts = _first_texts(table, column)
        if not column.is_numeric and _mostly(~np.isnan(_clocks(texts))):
            return Clock(texts=[column], summands=[_by_text(column, _clocks)])
        if column.is_numeric and texts:
            raise DataError(
                f"{table.path}: {column.name} holds bare numbers such as {texts[-1]}, which may be "
                "hours, seconds or HHMM. Rename it to hour or sod, or write times like 09:30."
            )
    return Clock()


def _dates(table: Table, column: Column, order: str | None) -> tuple[Clock, bool] | None:
    """A column of dates, and whether they include the time of day. None if it is not one."""
    name, key = column.name, key_of(column.name)
    if column.is_numeric and _axis(column, np.zeros(1)).unix_seconds() is not None:
        zero, one = np.asarray(_axis(column, np.arange(2.0)).unix_seconds())
        unit = _axis(column, np.zeros(1)).seconds_per_unit() or one - zero
        return Clock([column], summands=[lambda block: zero + unit * block[name]]), True
    if column.is_numeric and key in _DAY_NUMBERS:
        return Clock([column], summands=[lambda b: (b[name] - _DAY_NUMBERS[key]) * DAY]), True
    texts = _first_texts(table, column)
    has_hours = any(
        ":" in text or re.fullmatch(r"\d{8}[T_ ]?\d+Z?|.*\dT\d+", text) for text in texts
    )
    if not texts or _mostly([bool(_ISO.fullmatch(text)) for text in texts]):
        return Clock(texts=[column], summands=[_by_text(column, _iso)]), has_hours
    days = list(dict.fromkeys(_split(text)[0] for text in texts))[:20]
    if _mostly([read_dates(pd.Series([day]), order=ANY_ORDER) is not None for day in days]):
        return Clock(texts=[column], summands=[_spelled(table, column, order)]), has_hours
    if column.is_numeric:
        usual = pd.to_numeric(pd.Series(texts).str.replace(",", "."), errors="coerce").median()
        for unit in (1, 1e-3, 1e-6, 1e-9):
            if _UNIX[0] < usual * unit < _UNIX[1]:
                return Clock([column], summands=[lambda block, u=unit: u * block[name]]), True
    return None


def _first_texts(table: Table, column: Column, count: int = 2000) -> list[str]:
    for block in table.blocks([], [column.name]):
        if texts := [text for text in distinct(block[column.name])[0] if text]:
            return texts[:count]
    return []


def _mostly(truths: Sequence[bool] | np.ndarray) -> bool:
    return len(truths) > 0 and 2 * sum(truths) >= len(truths)


def _by_text(column: Column, parse: Callable[[list[str]], np.ndarray]) -> Summand:
    """Rows share few times, so each is parsed once in a block."""

    def seconds(block: Block) -> np.ndarray:
        texts, index = distinct(block[column.name])
        return parse(texts)[index]

    return seconds


def _iso(texts: list[str]) -> np.ndarray:
    dated = [text if text[:4].isdigit() and text[7:8] == "-" else "" for text in texts]  # not "now"
    seconds = unix_seconds(pd.to_datetime(dated, format="ISO8601", errors="coerce", utc=True))
    others = [i for i in np.flatnonzero(np.isnan(seconds)) if _ISO.fullmatch(_split(texts[i])[0])]
    if others:  # 24:00, a leap second, or a zone as a word
        days, clocks = zip(*(_split(texts[i]) for i in others), strict=True)
        starts = unix_seconds(pd.to_datetime(days, format="ISO8601", errors="coerce", utc=True))
        seconds[others] = starts + _clocks(list(clocks))
    return seconds


def _split(text: str) -> tuple[str, str]:
    """The date and the time of day. C's ctime puts the year last."""
    parts = _DATE_AND_CLOCK.fullmatch(text)
    return (parts[1] + (parts[3] or ""), parts[2] or "00:00") if parts else ("", "")


def _clocks(texts: list[str]) -> np.ndarray:
    def read(cells: pd.Series) -> np.ndarray | None:
        return found.seconds if (found := read_clocks(cells)) else None

    index, cells = pd.factorize(pd.Series(texts, dtype=str))
    return _where_possible(read, pd.Series(cells, dtype=str))[index]


def _spelled(table: Table, column: Column, order: str | None) -> Summand:
    """Dates in any spelling. One pass collects every day, as only all of them tell the order."""
    found: dict[str, None] = {}
    for block in table.blocks([], [column.name]):
        found |= dict.fromkeys(_split(text)[0] for text in distinct(block[column.name])[0])
    days = pd.Series(list(found), dtype=str)

    def read(cells: pd.Series) -> np.ndarray | None:
        return dates.seconds if (dates := read_dates(cells, order=ANY_ORDER)) else None

    days = days[~np.isnan(_where_possible(read, days))].reset_index(drop=True)
    dates = read_dates(days, table.path, order)
    if dates is None:
        raise DataError(
            f"{table.path}: the dates in {column.name} are spelled in more than one way. Write "
            "them all like 2024-01-31 12:00:00."
        )
    starts = dict(zip(days, dates.seconds, strict=True))

    def parse(texts: list[str]) -> np.ndarray:
        pairs = [_split(text) for text in texts]
        clocks = _clocks([clock for _, clock in pairs])
        return np.array([starts.get(day, np.nan) for day, _ in pairs]) + clocks

    return _by_text(column, parse)


def _where_possible(read: Callable[[pd.Series], np.ndarray | None], cells: pd.Series) -> np.ndarray:
    """`read` refuses a whole column for one bad cell, so such cells are found by halving."""
    seconds, refusals = np.full(len(cells), np.nan), 0
    waiting = [np.flatnonzero(cells.str.contains(r"\d"))]
    while waiting and refusals < _MOST_REFUSALS:
        part = waiting.pop(0)
        if (found := read(cells.iloc[part].reset_index(drop=True))) is not None:
            seconds[part] = found
        elif len(part) > 1:
            refusals += 1
            waiting += np.array_split(part, 2)
    return seconds


def _day_of(table: Table) -> float | None:
    """The midnight before the rows, from the path of their group or the name of their file."""
    for name in (table.title.replace("/", "_"), table.path.name):
        exact = re.search(r"\d{6}|\d{4}\D\d{3}|\d+\D\w+\D\d+", name)  # more than a year or a month
        if exact and (seconds := dates_in_names([Path(name)])) is not None:
            return float(seconds[0] // DAY * DAY)
    return None
