"""Times that a table spreads over columns of year, month, day, hour and so on."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping

import numpy as np
import pandas as pd

from tecfill.formats.dates import dates_at
from tecfill.formats.tables.date_spellings import DAY_SECONDS, Dates, Speller
from tecfill.formats.tables.table import as_text, finite_numbers

Parts = Mapping[str, tuple[Hashable, np.ndarray]]  # each part's column and numbers

_PART_NAMES = {
    "year": "year yr yyyy yy jahr",
    "month": "month mon mo mm monat",
    "day": "day dd dy dom tag",
    "day_of_year": "doy dayofyear yday jday julianday yearday ddd",
    "hour": "hour hr hh hrs hhmm hrmin hourminute time ut utc stunde",
    "minute": "minute min mn mi",
    "second": "second sec ss",
}
_PART_OF_NAME = {name: part for part, names in _PART_NAMES.items() for name in names.split()}
_PART_RANGES = {
    "year": (0, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "day_of_year": (0, 367),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 61),
}


def part_named(name: str) -> str | None:
    """The part of a date that a plain name stands for, such as "day_of_year" for doy."""
    return _PART_OF_NAME.get(re.sub(r"_(?:utc?|lst|local)$|_", "", name))


def find_parts(frame: pd.DataFrame, names: Mapping[Hashable, str]) -> Parts:
    """The column and the numbers of each part of a date. A second `mm` is the minute."""
    parts: dict[str, tuple[Hashable, np.ndarray]] = {}
    for column, name in names.items():
        part = part_named(name)
        part = "minute" if name == "mm" and "month" in parts else part
        if part is None or part in parts:
            continue
        numbers = finite_numbers(frame[column])
        if numbers is None and part == "month":
            months = pd.to_datetime(as_text(frame[column]).str[:3], format="%b", errors="coerce")
            numbers = finite_numbers(months.dt.month)
        if numbers is None:
            continue
        if part == "day" and "month" not in parts and numbers.max() > 31:
            part = "day_of_year"
        low, high = _PART_RANGES[part]
        if low <= numbers.min() and numbers.max() <= high:
            parts[part] = column, numbers
    for part, coarser in (("minute", "hour"), ("second", "minute")):
        if coarser not in parts:  # "min" beside "max" is no minute
            parts.pop(part, None)
    return parts


def seconds_of_parts(parts: Parts, clocks: Mapping[Hashable, Dates]) -> np.ndarray | None:
    """Unix seconds; without a year, seconds from its start. None if the parts give no day."""
    numbers = {part: values for part, (_, values) in parts.items()}
    has_day = "day_of_year" in numbers or "day" in numbers
    if "year" not in numbers or (numbers["year"] % 1).any():
        return _without_year(parts, clocks)
    if not has_day and "month" not in numbers:
        return None
    years = numbers["year"]
    years = np.where(years < 100, (years - 69) % 100 + 1969, years)  # as strptime reads them
    months = (years - 1970) * 12
    if "month" in numbers and ("day" in numbers or not has_day):
        months, days = months + numbers["month"] - 1, numbers.get("day", np.ones(1))
    else:
        days = numbers["day_of_year" if "day_of_year" in numbers else "day"]
    starts = months.astype(np.int64).astype("datetime64[M]").astype("datetime64[s]")
    has_clock = "hour" in numbers or bool(clocks)
    seconds = starts.astype(np.int64) + ((np.floor(days) if has_clock else days) - 1) * DAY_SECONDS
    return np.round(seconds + time_of_day(parts, clocks), 3)


def _without_year(parts: Parts, clocks: Mapping[Hashable, Dates]) -> np.ndarray | None:
    """Days with their hours, or months with their days: seconds from the start of some year."""
    numbers = {part: values for part, (_, values) in parts.items()}
    days = numbers.get("day_of_year", numbers.get("day"))
    if days is None or not ("hour" in numbers or clocks or "month" in numbers):
        return None
    if "month" in numbers and "day" in numbers:
        if ((numbers["month"] == 2) & (numbers["day"] == 29)).any():
            return None  # the spellers count from 1970, which had no leap day
        months = (numbers["month"] - 1).astype(np.int64).astype("datetime64[M]")
        days = months.astype("datetime64[D]").astype(np.int64) + numbers["day"]
    seconds = (days - 1) * DAY_SECONDS + time_of_day(parts, clocks)
    if (np.diff(days) < -300).any() and not pd.Index(seconds).has_duplicates:  # a new year
        seconds = seconds + 365 * DAY_SECONDS * np.cumsum(np.diff(days, prepend=days[0]) < -300)
    return seconds


def time_of_day(parts: Parts, clocks: Mapping[Hashable, Dates]) -> np.ndarray | float:
    """Seconds after midnight."""
    if "hour" not in parts:
        return next((clock.seconds for clock in clocks.values()), 0.0)
    hours = parts["hour"][1]
    minutes, seconds = (parts[part][1] if part in parts else 0 for part in ("minute", "second"))
    whole_hours = np.floor(hours + 1e-9) if "minute" in parts else hours
    return np.round(whole_hours * 3600) + minutes * 60 + seconds


def part_spellers(parts: Parts, clocks: Mapping[Hashable, Dates]) -> dict[Hashable, Speller]:
    """For columns of parts, and the first time of day: later ones may be sunrise and sunset."""
    getters: dict[str, Callable[[pd.DatetimeIndex], pd.Index]] = {
        part: lambda dates, part=part: getattr(dates, part)  # type: ignore[misc]
        for part in parts
    }
    if "hour" in parts and "minute" not in parts:
        getters["hour"] = lambda dates: dates.hour + dates.minute / 60 + dates.second / 3600
    if "year" in parts and parts["year"][1].max() < 100:
        getters["year"] = lambda dates: dates.year % 100
    if "day" in parts and "month" not in parts and "year" in parts:
        getters["day"] = lambda dates: dates.day_of_year

    def stamps(seconds: np.ndarray) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(dates_at(seconds))

    def speller(part: str) -> Speller:
        return lambda seconds: [f"{number:.8g}" for number in getters[part](stamps(seconds))]

    spellers = {column: speller(part) for part, (column, _) in parts.items()}
    return spellers | {column: clock.spell for column, clock in list(clocks.items())[:1]}
