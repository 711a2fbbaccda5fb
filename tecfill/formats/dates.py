"""Dates: time axes, ISO text, years and months and days, and dates in the names of files.

Nothing here imports pandas, so that a NetCDF file opens without it. The many other ways in which
tables spell their times are in `tables.date_spellings`.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from tecfill.axis import UNIX_UNITS, Axis, Role
from tecfill.errors import warn

DAY_SECONDS = 86400
# The least and greatest value of each part of a date. Loggers end a day with the hour 24, and
# some count the days of the year from 0.
PART_RANGES = {
    "year": (0, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "day_of_year": (0, 367),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 61),
    "second_of_day": (0, DAY_SECONDS + 1),
}
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)(?:[-/.](\d\d?)(?:[Tt _]+(\d\d?)(:.*)?)?)?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[T _]?(\d\d):?(\d\d)?:?(\d\d)?)?Z?")
_FIELD_PATTERNS = {
    "Y": r"(?:1[89]|2[01])\d\d",  # other runs of four digits are seldom years
    "j": r"\d{3}",
    "b": r"[a-z]{3}",
    "S": r"\d\d(?![dhms])",  # 01D and 02H are lengths of time
    **dict.fromkeys("ymdHM", r"\d\d"),
}
# As strptime's letters, the most exact first. A space stands for an optional separator.
_NAME_SPELLINGS = (
    *("Y m d H M S", "Y m d H M", "Y m d H", "Y m d", "d b Y", "Y b d", "d m Y", "m d Y"),
    *("Y j H M S", "Y j H M", "Y j", "Y m", "b Y", "Y b", "ymd", "Y"),
)


def time_axis(unix_seconds: np.ndarray, name: str = "time") -> Axis:
    """Make a time axis with the CF attributes by which other tools show it as dates."""
    attrs = {"standard_name": "time", "units": UNIX_UNITS, "calendar": "standard", "axis": "T"}
    return Axis(name, Role.TIME, len(unix_seconds), np.asarray(unix_seconds, np.float64), attrs)


def parse_dates(texts: Sequence[str], compact: bool = False) -> np.ndarray | None:
    """Read dates with the year first as Unix seconds, or return None if any text is none.

    Dates without a zone count as UTC. `compact` also accepts ISO 8601's basic form,
    20210301T120000Z, which could be a plain number where nothing says that it is a time.
    """
    seconds = []
    for text in texts:
        if compact and (digits := _COMPACT.fullmatch(text)):
            text = "{}-{}-{}T{}:{}:{}".format(*digits.groups("00"))
        parts = _YEAR_FIRST.fullmatch(text.strip())
        if parts is None or (parts[3] is None and "-" not in text):
            return None
        year, month, day, hour, rest = parts.groups()
        rest = (rest or ":00").upper().removesuffix("UTC").strip()
        try:
            date = datetime.fromisoformat(
                f"{year}-{month:0>2}-{day or 1:0>2}T{hour or 0:0>2}{rest}"
            )
        except ValueError:
            return None
        seconds.append(date.replace(tzinfo=date.tzinfo or UTC).timestamp())
    return np.array(seconds)


def seconds_from_parts(parts: Mapping[str, np.ndarray | float]) -> np.ndarray:
    """Return Unix seconds from a year, a month, a day and so on, keyed as in `PART_RANGES`.

    A date that does not exist is NaN. Absent parts are those of 1970-01-01 00:00, so hours alone
    give seconds after midnight. The fraction of a day or an hour counts unless a finer part is
    given. Two-digit years lie from 1969 to 2068, as in strptime.

    >>> seconds_from_parts({"year": 70, "month": 2, "day": np.array([1, 30])}).tolist()
    [2678400.0, nan]
    """
    given = {}
    for part, values in parts.items():
        low, high = PART_RANGES[part]
        given[part] = np.where((values >= low) & (values <= high), values, np.nan)
    hours = np.floor(given["hour"] + 1e-9) if "minute" in given else given.get("hour", 0.0)
    clock = np.round(hours * 3600) + given.get("minute", 0) * 60 + given.get("second", 0)
    clock = given.get("second_of_day", clock)
    by_month = "month" in given and ("day" in given or "day_of_year" not in given)
    days = given.get("day" if by_month else "day_of_year", given.get("day", 1)) - 1
    days = np.floor(days) if given.keys() & {"hour", "second_of_day"} else days
    years = given.get("year", 1970)
    years = np.where(years < 100, (years - 69) % 100 + 1969, years)
    months = (years - 1970) * 12 + (given["month"] - 1 if by_month else 0)
    # A table of the months that occur is much faster than converting every row.
    index = np.nan_to_num(months).astype(np.int64)
    least = index.min(initial=0)
    starts = np.arange(least, index.max(initial=0) + 13).astype("M8[M]").astype("M8[D]")
    start, end = (starts.astype(np.int64)[index - least + n] for n in (0, 1 if by_month else 12))
    exists = start + days < end
    if not by_month:  # flux towers end a common year with hour 0 of day 366
        exists = exists | ("year" not in given) | ((start + days == end) & (clock == 0))
    seconds = np.round((start + days) * DAY_SECONDS + clock, 6)
    return np.where(exists & ~np.isnan(months), seconds, np.nan)


def date_of(unix_seconds: float) -> datetime:
    """Convert Unix seconds to a date in UTC, rounded to the millisecond."""
    return datetime(1970, 1, 1) + timedelta(seconds=round(float(unix_seconds), 3))


def dates_at(unix_seconds: np.ndarray) -> np.ndarray:
    """Convert Unix seconds to NumPy's dates in UTC, rounded to the microsecond."""
    return np.round(np.asarray(unix_seconds, np.float64) * 1e6).astype("datetime64[us]")


def dates_in_names(paths: Sequence[Path]) -> np.ndarray | None:
    """Find each file's Unix seconds, if all names hold different dates in one spelling.

    Where a name has two dates, the first that tells the files apart counts: products often add
    the day on which they were processed. Names whose day and month could be either are read day
    first, with a warning.

    >>> names = ["MOD11A1.A2021060.061.2021062.tif", "MOD11A1.A2021061.061.2021062.tif"]
    >>> [str(date_of(second)) for second in dates_in_names([Path(name) for name in names])]
    ['2021-03-01 00:00:00', '2021-03-02 00:00:00']
    """
    names = [path.name.lower() for path in paths]
    readings = {
        spelling: found
        for spelling in _NAME_SPELLINGS
        if (found := _first_distinct_dates(names, spelling)) is not None
    }
    if not readings:
        return None
    # The date that starts first in the name; of those, the most exact.
    spelling = min(readings, key=lambda spelling: readings[spelling][0])
    seconds = readings[spelling][1]
    if spelling == "d m Y" and (readings.get("m d Y", (0, seconds))[1] != seconds).any():
        warn(
            f"{paths[0]}: day and month could be either in the names of these files, and are "
            "read day first. If that is wrong, rename the files with dates like 2021-03-01."
        )
    return seconds


def _first_distinct_dates(names: Sequence[str], spelling: str) -> tuple[int, np.ndarray] | None:
    """Return the position and the seconds of the first dates that differ in all the names."""
    letters = spelling.replace(" ", "")
    fields = "".join(
        "[-_.:t ]?" if letter == " " else f"({_FIELD_PATTERNS[letter]})" for letter in spelling
    )
    pattern = re.compile(rf"(?<!\d)(?={fields}(?!\d))")
    format = " ".join(f"%{letter}" for letter in letters)
    for matches in zip(*(pattern.finditer(name) for name in names), strict=False):
        try:
            dates = [datetime.strptime(" ".join(match.groups()), format) for match in matches]
        except ValueError:
            continue
        if len(set(dates)) == len(dates):
            seconds = [date.replace(tzinfo=UTC).timestamp() for date in dates]
            return matches[0].start(), np.array(seconds)
    return None
