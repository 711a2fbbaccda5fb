"""Which columns of a table say when, and the time of each row."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tecfill.axis import Axis
from tecfill.errors import warn
from tecfill.formats.dates import dates_at, time_axis
from tecfill.formats.tables.columns import plain_name
from tecfill.formats.tables.date_parts import (
    Parts,
    find_parts,
    part_named,
    part_spellers,
    seconds_of_parts,
    time_of_day,
)
from tecfill.formats.tables.date_spellings import (
    DAY_SECONDS,
    Dates,
    Speller,
    read_bare_dates,
    read_clocks,
    read_counted_clocks,
    read_dates,
    unix_seconds,
)
from tecfill.formats.tables.table import as_text, finite_numbers

_TIME_WORD = re.compile(
    r"(?:^|_)(?:date|time|datetime|timestamp|datum|zeit|fecha|epoch|utc?|unix|yyyymm\w*)s?(?:_|$)"
)
_COUNTED_TIME = re.compile(
    r"(?:time|timestamp|date|datetime|epoch|year|day|doy|hour|minute|second|week|month|frame|step"
    r"|utc?|m?jd|unix|ut1_unix)s?(?:_(?:s|ms|sec|min|h|hr|d|utc?|unix|seconds|hours|days))?"
    r"|(?:decimal|dec|elapsed|unix|epoch)_?(?:year|date|time|seconds)"
)
_UNIT_NAMES = {
    "milliseconds": "ms",
    "seconds": "s sec second seconds",
    "minutes": "min minute minutes",
    "hours": "h hr hour hours",
    "days": "d day days doy jd mjd",
    "weeks": "week weeks",
    "months": "month months",
    "years": "year years",
}
_AS_FINE = 0.8  # of the most distinct dates: local time has fewer than UTC, by a repeated hour
_SERIAL_DAYS = (1e4, 8e4)  # 1927 to 2119
_UNIX_SECONDS = (1e8, 5e9)  # 1973 to 2128


@dataclass(frozen=True, eq=False)
class Times:
    """The time of each row: Unix seconds if `dated`, else the table's own numbers in `units`.

    `spellers` has every column that says when, with what writes its cells for other times. The
    first one names the time.
    """

    values: np.ndarray
    spellers: Mapping[Hashable, Speller]
    dated: bool = True
    units: str = ""

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The columns that say when, and so hold no data."""
        return tuple(self.spellers)

    def axis(self, values: np.ndarray, labels: Sequence[str] | None = None) -> Axis:
        """The time axis at `values`, named after the time's column if that says it all."""
        name = str(self.columns[0]) if len(self.columns) == 1 else "time"
        name = name if re.fullmatch(r"[^\W\d]\w*", name) else "time"
        axis = time_axis(values, name)
        if not self.dated:
            axis = replace(axis, attrs={"units": self.units} if self.units else {})
        return replace(axis, labels=None if labels is None else tuple(labels))


def find_times(frame: pd.DataFrame, source: object = "", order: str | None = None) -> Times | None:
    """The time of each row, from columns of text, numbers or dates; None if there is none.

    It may be a date in any usual spelling; a date beside a time of day; columns of year, month
    and day or day of year, hour, minute and second; Unix time; or plain numbers under a name
    like `time`. Of several, the first of the finest counts. Warnings start with `source`,
    and give the frame's index as the line if that index is named "line". `order` is as in
    `read_dates`.

    >>> table = pd.DataFrame({"Year": [1970, 1970], "DoY": [1, 2], "Hour": [0.5, 0], "NEE": 1.2})
    >>> times = find_times(table)
    >>> times.values.tolist(), times.columns
    ([1800.0, 86400.0], ('Year', 'DoY', 'Hour'))
    """
    if frame.empty:
        return None
    first = frame.columns[0]
    # Columns of numbers are judged by name: in a wide table, trying each would take seconds.
    names = {
        column: plain_name(column)
        for column, dtype in frame.dtypes.items()
        if dtype.kind not in "biuf" or column == first or _may_say_when(plain_name(column))
    }
    dates = {
        column: found
        for column, name in names.items()
        if (found := _column_dates(frame[column], name, column == first, source, order))
    }
    clocks = {column: found for column in names if (found := _column_clocks(frame[column]))}
    if times := _from_calendar(frame, names, dates, clocks):
        return times
    for column, found in dates.items():
        if column == first or _TIME_WORD.search(names[column]):
            return _evenly_spaced(frame[column], int(np.isnan(found.seconds).argmax()), source)
    if times := _from_numbers(frame, names, clocks):
        return times
    for column, name in names.items():
        cell = frame[column].iloc[0]
        if isinstance(cell, str) and _looks_like_time(cell, name, column == first):
            return _evenly_spaced(frame[column], 0, source)
    return None


def is_time_name(column: Hashable) -> bool:
    """Whether a column of this name is expected to hold the time, or the year of it."""
    name = plain_name(column)
    return bool(_TIME_WORD.search(name)) or part_named(name) == "year"


def _may_say_when(name: str) -> bool:
    is_part = part_named(name) or name == "year_month"
    return bool(is_part or _TIME_WORD.search(name) or _COUNTED_TIME.fullmatch(name))


def _column_dates(
    column: pd.Series, name: str, is_first: bool, source: object, order: str | None
) -> Dates | None:
    """Digits alone are a date under a name that says so, or first in the table and in order."""
    if column.dtype.kind == "M":
        seconds = unix_seconds(column)
        spell = lambda seconds: list(pd.DatetimeIndex(dates_at(seconds)).astype(str))  # noqa: E731
        return None if np.isnan(seconds).any() else Dates(seconds, spell)
    first = next((cell for cell in as_text(column.iloc[:3]) if cell), "")
    is_named = bool(_TIME_WORD.search(name)) or name in ("day", "month", "year_month")
    if not re.fullmatch(r"[-+]?\d*[.,]?\d*(?:[eE][-+]?\d+)?", first):
        return read_dates(as_text(column), source, order)
    if not first.isdigit() or not (is_named or (is_first and len(first) >= 8)):
        return None
    dates = read_dates(as_text(column), source, order)
    if re.search("date|datum|fecha", name) and (dates is None or np.isnan(dates.seconds).any()):
        dates = read_bare_dates(as_text(column), source, order) or dates
    if dates is None or (len(first) != 8 and np.isnan(dates.seconds).any()):
        return None  # some seconds since 1970 look like dates
    return dates if is_named or (np.diff(dates.seconds) > 0).all() else None


def _column_clocks(column: pd.Series) -> Dates | None:
    if column.dtype.kind == "m" and column.notna().all():
        return Dates(
            column.dt.total_seconds().to_numpy(),
            lambda seconds: list(pd.to_timedelta(seconds, "s").astype(str)),
        )
    return None if column.dtype.kind in "biufM" else read_clocks(as_text(column))


def _from_calendar(
    frame: pd.DataFrame,
    names: Mapping[Hashable, str],
    dates: Mapping[Hashable, Dates],
    clocks: Mapping[Hashable, Dates],
) -> Times | None:
    """From a column in which every cell is a date, or else from columns of its parts."""
    whole = {column: found for column, found in dates.items() if np.isfinite(found.seconds).all()}
    parts = find_parts(frame, {c: name for c, name in names.items() if c not in whole})
    if any(pd.Index(found.seconds).is_unique for found in whole.values()):  # sunrise is no time
        clocks = {
            c: found for c, found in clocks.items() if not names[c] or _may_say_when(names[c])
        }
    clocks = clocks or {
        column: found
        for column, name in names.items()
        if column not in dates and part_named(name) == "hour"
        if (numbers := finite_numbers(frame[column])) is not None
        if (found := read_counted_clocks(numbers))
    }
    if whole:
        return _from_dates(whole, clocks, parts)
    if (seconds := seconds_of_parts(parts, clocks)) is None:
        return None
    dated = "year" in parts and not (parts["year"][1] % 1).any()
    return Times(seconds, part_spellers(parts, clocks), dated, "" if dated else "seconds")


def _from_dates(
    dates: Mapping[Hashable, Dates], clocks: Mapping[Hashable, Dates], parts: Parts
) -> Times:
    """Other dates say when too, if they keep step: a period's end does, a station's start not."""
    counts = {column: len(np.unique(found.seconds)) for column, found in dates.items()}
    main = next(column for column in dates if counts[column] > _AS_FINE * max(counts.values()))
    seconds = dates[main].seconds
    spellers = {main: dates[main].spell}
    for column, other in dates.items():
        lead = float(np.median(other.seconds - seconds))
        if np.array_equal(other.seconds, seconds // DAY_SECONDS * DAY_SECONDS):
            spellers.setdefault(column, other.spell)
        elif np.mean(other.seconds - seconds == lead) > 0.5:
            spellers.setdefault(column, _shifted(other.spell, lead))
    if not (seconds % DAY_SECONDS).any():
        seconds = seconds + time_of_day(parts, clocks)
    stamps = pd.DatetimeIndex(dates_at(dates[main].seconds))
    parts = {  # a column "mm" beside the date may be rain
        part: (column, numbers)
        for part, (column, numbers) in parts.items()
        if part in ("hour", "minute", "second") or np.mean(getattr(stamps, part) == numbers) > 0.5
    }
    return Times(seconds, spellers | part_spellers(parts, clocks))


def _shifted(spell: Speller, lead: float) -> Speller:
    return lambda seconds: spell(seconds + lead)


def _from_numbers(
    frame: pd.DataFrame, names: Mapping[Hashable, str], clocks: Mapping[Hashable, Dates]
) -> Times | None:
    """Unix time in seconds or finer, a bare time of day, or numbers that count time."""
    counted = {
        column: numbers
        for column, name in names.items()
        if _COUNTED_TIME.fullmatch(name) and (numbers := finite_numbers(frame[column])) is not None
    }
    for column, numbers in counted.items():
        for per_second in (1, 1e3, 1e6, 1e9):
            seconds = numbers / per_second
            if _UNIX_SECONDS[0] < seconds.min() and seconds.max() < _UNIX_SECONDS[1]:
                return Times(seconds, {column: _number_speller(per_second)})
    for column, clock in clocks.items():
        return Times(clock.seconds, {column: clock.spell}, dated=False, units="seconds")
    for column, numbers in counted.items():
        units = _counted_units(column, numbers)
        return Times(numbers, {column: _number_speller(1)}, dated=False, units=units)
    return None


def _counted_units(column: Hashable, numbers: np.ndarray) -> str:
    """The units that a name such as `time_s` or `doy` states. Spreadsheets count dates in days."""
    words = plain_name(column).split("_")
    is_serial = _SERIAL_DAYS[0] < numbers.min() and numbers.max() < _SERIAL_DAYS[1]
    if words[0] in ("date", "datetime") and is_serial:
        return "days"
    return next((unit for unit, names in _UNIT_NAMES.items() if words[-1] in names.split()), "")


def _number_speller(scale: float) -> Speller:
    return lambda values: [
        np.format_float_positional(value * scale, 9, trim="-") for value in values
    ]


def _looks_like_time(cell: str, name: str, is_first: bool) -> bool:
    if _TIME_WORD.search(name):
        return re.search(r"\d", cell) is not None and finite_numbers(pd.Series([cell])) is None
    return is_first and re.match(r"\d{1,4}([-/. ])\w+\.?\1\d{2,4}\b(?!\.)", cell) is not None


def _evenly_spaced(column: pd.Series, row: int, source: object) -> Times:
    """For a column with a date that cannot be read, such as 30 February: its order counts."""
    cells = as_text(column)
    where = f"line {cells.index[row]}" if cells.index.name == "line" else f"row {row + 1}"
    warn(
        f"{source}, {where}: {cells.iloc[row][:40]!r} is not a date that can be read, so "
        "times count as evenly spaced. Correct it, or spell it like 2021-01-31 12:00."
    )
    steps = pd.factorize(cells.mask(cells == "", cells.index.astype(str).to_numpy()))[0]
    return Times(steps.astype(np.float64), {column.name: _number_speller(1)}, dated=False)


def as_seconds(times: ArrayLike) -> np.ndarray:
    """Unix seconds of dates, of their ISO text, or of numbers that are such seconds already."""
    array = np.asarray(times)
    if array.dtype.kind in "iuf":
        return array.astype(np.float64)
    dates = pd.to_datetime(array.ravel(), format="ISO8601", errors="coerce", utc=True)
    return unix_seconds(dates).reshape(array.shape)
