"""Find the columns that give a table's time, and read the time of each row.

`detect_times` decides how the time is written, for every kind of table. `find_times` applies it
to all the rows of a table in memory, and `streamed_times` to a sample of a larger one.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tecfill.axis import Axis
from tecfill.errors import warn
from tecfill.formats.dates import (
    DAY_SECONDS,
    date_of,
    dates_at,
    seconds_from_parts,
    time_axis,
)
from tecfill.formats.tables.columns import (
    COUNTED_TIME,
    TIME_WORD,
    may_hold_time,
    part_named,
    plain_name,
)
from tecfill.formats.tables.date_parts import (
    CLOCK_PARTS,
    DatePart,
    find_parts,
    part_at,
    part_numbers,
    part_spellers,
)
from tecfill.formats.tables.date_spellings import (
    Dates,
    Speller,
    mostly,
    read_bare_dates,
    read_clocks,
    read_counted_clocks,
    read_dates,
    read_elapsed,
    unix_seconds,
)
from tecfill.formats.tables.stated_times import FormattedDates, StatedTime
from tecfill.formats.tables.table import (
    as_numbers,
    as_text,
    finite_numbers,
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
_DURATIONS = ("hours", "hrs", "hr")  # in a table with one row a day, these are data
_AS_FINE = 0.8  # of the most distinct dates: local time has fewer than UTC, by a repeated hour
_SAME_EVENT = 32 * DAY_SECONDS  # the end of a monthly period is this near to its start
_SERIAL_DAYS = (1e4, 8e4)  # 1927 to 2119, as spreadsheets count
_UNIX_SECONDS = (1e8, 5e9)  # 1973 to 2128: bare numbers outside this are no Unix times
_FINE_STEP = 0.01  # seconds; Unix time in float64 is only good to a quarter of a microsecond
_DAY_NUMBERS = {"mjd": 40587.0, "jd": 2440587.5}  # of 1970-01-01

PlainNames = Mapping[Hashable, str]  # the plain name of each column that may hold time


@dataclass(frozen=True, eq=False)
class Times:
    """The time of each row: Unix seconds if `dated`, else the table's own numbers in `units`.

    `read` gives the times of other rows of the same table, with NaN for a bad one. `spellers` has
    every column that holds time, with a function that writes its cells for new times.
    `is_certain` and `doubt` are as in `Dates`. `fault` cites a date that cannot be read, because
    of which the values only count the rows.
    """

    values: np.ndarray
    read: Callable[[Any], np.ndarray]
    spellers: Mapping[Hashable, Speller]
    dated: bool = True
    units: str = ""
    is_certain: bool = True
    doubt: str = ""
    fault: str = ""

    @classmethod
    def of(cls, column: Hashable, dates: Dates) -> Times:
        """Take the times from a single column."""
        read = lambda block: dates.parse(block[column])  # noqa: E731
        spellers = {column: dates.spell}
        return cls(dates.seconds, read, spellers, is_certain=dates.is_certain, doubt=dates.doubt)

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The columns that hold time, and so hold no data."""
        return tuple(self.spellers)

    def plus(self, clock: Times | None) -> Times:
        """Add a time of day from other columns to these days."""
        if clock is None:
            return self
        return replace(
            self,
            values=self.values + clock.values,
            read=lambda block: self.read(block) + clock.read(block),
            spellers={**self.spellers, **clock.spellers},
            is_certain=self.is_certain and clock.is_certain,
        )

    def axis(self, values: np.ndarray, labels: Sequence[str] | None = None) -> Axis:
        """Make the time axis at `values`. It has the name of the time's column, if there is one."""
        name = str(self.columns[0]) if len(self.columns) == 1 else "time"
        axis = time_axis(values, name if re.fullmatch(r"[^\W\d]\w*", name) else "time")
        if not self.dated:
            axis = replace(axis, attrs={"units": self.units} if self.units else {})
        elif ((steps := np.abs(np.diff(values))) < _FINE_STEP)[steps > 0].any():
            start = values.min() // DAY_SECONDS * DAY_SECONDS
            attrs = {**axis.attrs, "units": f"seconds since {date_of(start)}"}
            axis = replace(axis, coords=np.round(values - start, 6), attrs=attrs)
        return replace(axis, labels=None if labels is None else tuple(labels))


def find_times(
    frame: pd.DataFrame, source: object = "", stated: StatedTime | None = None
) -> Times | None:
    """Find the time of each row of a table in memory, or return None if it has no time.

    If some row's time cannot be read, only the order of the rows is used. Warnings start with
    `source`, and cite the frame's index if that is named "line".

    >>> table = pd.DataFrame({"Year": [1970, 1970], "DoY": [1, 2], "Hour": [0.5, 0], "NEE": 1.2})
    >>> times = find_times(table)
    >>> times.values.tolist(), times.columns
    ([1800.0, 86400.0], ('Year', 'DoY', 'Hour'))
    """
    stated = stated or StatedTime()
    first = len((stated.format or "date").split())  # a format may span columns
    # Columns of numbers are judged by name: in a wide table, trying each would take seconds.
    names = stated.renamed(
        {
            column: plain_name(column)
            for place, (column, dtype) in enumerate(frame.dtypes.items())
            if dtype.kind not in "biuf" or place < first or may_hold_time(plain_name(column))
        }
    )
    times = None if frame.empty else detect_times(frame, names, stated)
    stated.check(times.columns if times and np.isfinite(times.values).any() else (), frame, source)
    if times is None or np.isfinite(times.values).all():
        if times is not None and times.doubt:
            warn(f"{source}: {times.doubt}")
        return times
    first, *others = (as_text(frame[column]) for column in times.columns)
    cells = first.str.cat(others, sep=" ") if others else first
    row = int(np.isfinite(times.values).argmin())
    where = f"line {cells.index[row]}" if cells.index.name == "line" else f"row {row + 1}"
    fault = f"{where}: {cells.iloc[row][:40]!r} is not a date that can be read"
    warn(
        f"{source}, {fault}, so times count as evenly spaced. Correct it, or say how dates are "
        "written with --date-format."
    )
    steps = pd.factorize(cells.mask(cells == "", cells.index.astype(str).to_numpy()))[0]
    spellers = dict.fromkeys(times.columns, _spell_numbers)
    return Times(steps.astype(np.float64), times.read, spellers, dated=False, fault=fault)


def as_seconds(times: ArrayLike) -> np.ndarray:
    """Convert dates or their ISO text to Unix seconds. Numbers are such seconds already."""
    array = np.asarray(times)
    if array.dtype.kind in "iuf":
        return array.astype(np.float64)
    dates = pd.to_datetime(array.ravel(), format="ISO8601", errors="coerce", utc=True)
    return unix_seconds(dates).reshape(array.shape)


def detect_times(
    frame: pd.DataFrame,
    names: PlainNames,
    stated: StatedTime,
    day: float | None = None,
    first: Hashable | None = None,
) -> Times | None:
    """Decide how the rows give their time. `day` is the date of rows that have only a clock.

    In order of preference: a column of dates, columns of their parts, Unix time or Julian days,
    a time of day alone, and plain numbers. `first` is the table's first column.
    """
    if stated.format:
        return _from_format(frame, names, stated.format)
    first = frame.columns[0] if first is None else first
    dates = {
        column: found
        for column, name in names.items()
        if not stated.gives_day_in_parts
        if (found := _column_dates(frame[column], name, column == first, stated.order))
        if column == first or TIME_WORD.search(name) or np.isfinite(found.seconds).all()
    }
    others = {column: name for column, name in names.items() if column not in dates}
    days = [*dates, *(c for c in others if part_named(others[c]) not in (None, *CLOCK_PARTS))]
    doubtful = [column for column in others if others[column] in _DURATIONS]
    if doubtful and days and len(frame) > 2 and not frame[days].duplicated().any():
        others = {column: name for column, name in others.items() if column not in doubtful}
    parts = find_parts(frame, others, bool(dates))
    clock = _time_of_day(frame, others, parts, [found.seconds for found in dates.values()])
    calendar, counted = _from_parts(parts, clock, day), _from_numbers(frame, others)
    dated = next((times for times in (calendar, counted) if times and times.dated), None)
    # A date far from the row's own time, such as a station's first day, is not its time.
    usual = [found.seconds for c, found in dates.items() if COUNTED_TIME.fullmatch(names[c])]
    for own in (
        usual + ([dated.values] if dated and (dated is counted or "year" in parts) else [])
    )[:1]:
        dates = {
            column: found
            for column, found in dates.items()
            if column == first or not mostly(np.abs(found.seconds - own) > _SAME_EVENT)
        }
    complete = {column: d for column, d in dates.items() if np.isfinite(d.seconds).all()}
    if complete or (dates and not (calendar and "year" in parts)):
        return _from_dates(complete or dict([next(iter(dates.items()))]), clock, parts)
    if counted and counted.dated and "year" not in parts:
        repeated = calendar.spellers if calendar else {}
        return replace(counted, spellers={**counted.spellers, **repeated})
    if calendar or dated:
        return calendar or dated
    for column, name in names.items():
        if (column == first or may_hold_time(name)) and (elapsed := read_elapsed(frame[column])):
            return replace(Times.of(column, elapsed), dated=False, units="seconds")
    if clock and (clock.units == "seconds" or "second_of_day" in parts):
        return replace(clock, dated=False, units="seconds")
    for column, name in names.items() if counted is None else ():
        if _looks_like_time(frame[column].iloc[0], name, column == first):
            return counted_times(frame, column, 0, np.nan)
    return counted


def _from_format(frame: pd.DataFrame, names: PlainNames, format: str) -> Times | None:
    """Find the dates that fit `--date-format`. Their time of day may be in other columns."""
    for dates in FormattedDates.among(list(names), format):
        if np.isfinite(dates.read(frame.iloc[:: len(frame) // 20 + 1])).any():
            times = Times(dates.read(frame), dates.read, dates.spellers)
            if not re.search("%[HI]", format):
                others = {c: name for c, name in names.items() if c not in times.columns}
                parts = find_parts(frame, others, beside_dates=True)
                times = times.plus(_time_of_day(frame, others, parts, [times.values]))
            return replace(times, dated=bool(re.search("%[YyG]", format)), units="seconds")
    return None


def _column_dates(column: pd.Series, name: str, is_first: bool, order: str | None) -> Dates | None:
    """Read a column as dates. Digits alone need a name that says so, or to be first and rising."""
    if column.dtype.kind == "M":
        seconds = unix_seconds(column)
        spell = lambda seconds: list(pd.DatetimeIndex(dates_at(seconds)).astype(str))  # noqa: E731
        return None if np.isnan(seconds).any() else Dates(seconds, unix_seconds, spell)
    first = next((cell for cell in as_text(column.dropna().iloc[:3]) if cell), "")
    is_named = bool(TIME_WORD.search(name)) or name in ("day", "month", "year_month")
    if not re.fullmatch(r"[-+]?\d*[.,]?\d*(?:[eE][-+]?\d+)?", first):
        return read_dates(as_text(column), order)
    is_named |= name == "t" and len(first) >= 8
    if not first.isdigit() or not (is_named or (is_first and len(first) >= 8)):
        return None
    dates = read_dates(as_text(column), order)
    if re.search("date|datum|fecha", name) and (dates is None or np.isnan(dates.seconds).any()):
        dates = read_bare_dates(as_text(column), order) or dates
    if dates is None or (len(first) in (6, 7, 10) and np.isnan(dates.seconds).mean() > 0.2):
        return None  # some times of day and Unix times look like dates
    return dates if is_named or (np.diff(dates.seconds) > 0).all() else None


def _time_of_day(
    frame: pd.DataFrame,
    names: PlainNames,
    parts: Mapping[str, DatePart],
    dates: Sequence[np.ndarray],
) -> Times | None:
    """Find seconds after midnight: from hours and minutes, text such as 09:30, or HHMM.

    Text of any name counts where the dates repeat. Its result has the units "seconds".
    """
    repeats = not any(pd.Index(seconds).is_unique for seconds in dates)
    text = None
    for column in sorted(names, key=lambda column: not may_hold_time(names[column])):
        name, cells = names[column], frame[column]
        if text or not (not name or may_hold_time(name) or (repeats and "sun" not in name)):
            continue
        if cells.dtype.kind == "m" and cells.notna().all():
            spell = lambda seconds: list(pd.to_timedelta(seconds, "s").astype(str))  # noqa: E731
            parse = lambda cells: np.asarray(cells / np.timedelta64(1, "s"))  # noqa: E731
            text = Times.of(column, Dates(parse(cells), parse, spell))
        elif cells.dtype.kind not in "biufMm" and (found := read_clocks(as_text(cells))):
            is_clock = may_hold_time(name) or np.isfinite(found.seconds).all()
            text = Times.of(column, found) if is_clock else None
    if own := {part: parts[part] for part in CLOCK_PARTS if part in parts}:
        times = _read_parts(own)
        spellers = {**times.spellers, **(text.spellers if text else {})}
        return replace(times, spellers=spellers, is_certain=list(own) != ["hour"])
    for column, name in names.items() if text is None else ():
        is_hour = part_named(name) == "hour"
        found = read_counted_clocks(as_numbers(frame[column])) if is_hour else None
        if found and (name not in _DURATIONS or np.isfinite(found.seconds).all()):
            return Times.of(column, found)
    return text and replace(text, units="seconds")


def _read_parts(parts: Mapping[str, DatePart], **fixed: float) -> Times:
    """Combine columns of parts, and `fixed` parts that all rows share."""

    def read(block: Any) -> np.ndarray:
        found = {part: part_numbers(block[column]) for part, (column, _) in parts.items()}
        return seconds_from_parts(fixed | found)

    values = seconds_from_parts(fixed | {part: numbers for part, (_, numbers) in parts.items()})
    return Times(values, read, part_spellers(parts))


def _from_parts(
    parts: Mapping[str, DatePart], clock: Times | None, day: float | None
) -> Times | None:
    """Find the day from its parts. Without a year it is undated, unless `day` supplies the rest."""

    def read(**fixed: float) -> Times:
        if clock is None or parts.keys() & CLOCK_PARTS:
            times = _read_parts(parts, **fixed)
            spellers = {**times.spellers, **(clock.spellers if clock else {})}
            return replace(times, spellers=spellers, is_certain=not clock or clock.is_certain)
        return _read_parts(parts, hour=0.0, **fixed).plus(clock)  # the hour drops a day's fraction

    has_day = bool(parts.keys() & {"day", "day_of_year"})
    if "year" in parts and not (parts["year"].numbers % 1 > 0).any():
        return read() if has_day or "month" in parts else None
    parts = {part: found for part, found in parts.items() if part != "year"}
    # Bare numbers under `time` may count from any moment, so the file's name cannot date them.
    if (
        day is not None
        and clock
        and (clock.units or plain_name(clock.columns[0]) not in ("time", "utc"))
    ):
        date = date_of(day)
        rest = {} if "day_of_year" in parts else {"month": date.month, "day": date.day}
        return read(year=date.year, **rest)
    if not has_day or not (clock or "month" in parts):
        return None
    times = replace(read(), dated=False, units="seconds")
    if np.isnan(times.values).any():
        return None  # such as 29 February, which the year 1970 of the spellers lacks
    if pd.Index(times.values).has_duplicates:
        return times
    new_years = np.cumsum(np.diff(times.values, prepend=times.values[0]) < -300 * DAY_SECONDS)
    return replace(times, values=times.values + 365 * DAY_SECONDS * new_years)


def _from_dates(
    dates: Mapping[Hashable, Dates], clock: Times | None, parts: Mapping[str, DatePart]
) -> Times:
    """Take the first of the finest columns of dates. Others that keep step with it are no data."""
    counts = {column: len(np.unique(found.seconds)) for column, found in dates.items()}
    main = next(column for column in dates if counts[column] > _AS_FINE * max(counts.values()))
    times, seconds = Times.of(main, dates[main]), dates[main].seconds
    spellers = dict(times.spellers)
    for column, other in dates.items():
        lead = float(np.median(other.seconds - seconds))
        if np.array_equal(other.seconds, seconds // DAY_SECONDS * DAY_SECONDS):
            spellers.setdefault(column, other.spell)
        elif np.mean(other.seconds - seconds == lead) > 0.5:
            spellers.setdefault(column, _shifted(other.spell, lead))
    repeated = {  # a column "mm" beside the date may be rain
        part: found
        for part, found in parts.items()
        if part in CLOCK_PARTS
        or np.mean(part_at(np.nan_to_num(seconds), part, parts) == found.numbers) > 0.5
    }
    spellers |= part_spellers(repeated) | dict(clock.spellers if clock else {})
    if not (seconds % DAY_SECONDS > 0).any():
        times = times.plus(clock)
    # Rows of one instant cannot show which of several columns is the finest.
    is_clear = len(spellers) == 1 or len(np.unique(times.values)) > 2
    return replace(times, spellers=spellers, is_certain=times.is_certain and is_clear)


def _shifted(spell: Speller, lead: float) -> Speller:
    return lambda seconds: spell(seconds + lead)


def _from_numbers(frame: pd.DataFrame, names: PlainNames) -> Times | None:
    """Find Unix time in seconds or finer, Julian days, or else plain numbers that count time."""
    counted = [column for column, name in names.items() if COUNTED_TIME.fullmatch(name)]
    for column in [*counted, *(column for column in names if names[column] == "t")]:
        numbers = as_numbers(frame[column])
        scales = [(0.0, unit, _UNIX_SECONDS) for unit in (1, 1e-3, 1e-6, 1e-9)]
        if names[column] in _DAY_NUMBERS:  # `jd` may also be the day of the year
            scales = [(_DAY_NUMBERS[names[column]], DAY_SECONDS, (-3e9, _UNIX_SECONDS[1]))]
        for origin, unit, limits in scales if mostly(np.isfinite(numbers)) else ():
            if _within((numbers[np.isfinite(numbers)] - origin) * unit, limits).mean() >= 0.9:
                return counted_times(frame, column, origin, unit)
    for column in counted:
        if (values := finite_numbers(frame[column])) is not None:
            words = names[column].split("_")
            units = next((unit for unit, x in _UNIT_NAMES.items() if words[-1] in x.split()), "")
            if words[0] in ("date", "datetime") and _within(values, _SERIAL_DAYS).all():
                units = "days"
            return replace(counted_times(frame, column, 0, 1), dated=False, units=units)
    return None


def counted_times(rows: Any, column: Hashable, origin: float, unit: float) -> Times:
    """Read a column of numbers that equal `origin` in 1970 and count steps of `unit` seconds."""

    def read(block: Any) -> np.ndarray:
        numbers = as_numbers(block[column]) - origin
        return numbers / round(1 / unit) if unit < 1 else numbers * unit

    return Times(read(rows), read, {column: lambda times: _spell_numbers(times / unit + origin)})


def _spell_numbers(values: np.ndarray) -> list[str]:
    return [np.format_float_positional(value, 9, trim="-") for value in values]


def _within(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return (values > limits[0]) & (values < limits[1])


def _looks_like_time(cell: object, name: str, is_first: bool) -> bool:
    """Whether a cell that could not be read was probably meant as a date."""
    if not isinstance(cell, str):
        return False
    if TIME_WORD.search(name):
        return re.search(r"\d", cell) is not None and finite_numbers(pd.Series([cell])) is None
    return is_first and re.match(r"\d{1,4}([-/. ])\w+\.?\1\d{2,4}\b(?!\.)", cell) is not None
