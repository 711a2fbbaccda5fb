"""Decode time coordinates from their unit, epoch and calendar (CF conventions 4.4).

cftime does the calendar arithmetic. The epoch is parsed here, because cftime silently ignores some
spellings that UDUNITS allows, such as an hour without minutes or the zone "-6:00".
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

UNIX_UNITS = "seconds since 1970-01-01 00:00:00"
_DAY = 86400.0
_WEEK = 7 * _DAY
_SECONDS = {
    name: seconds
    for names, seconds in {
        "nanosecond ns": 1e-9,
        "microsecond us": 1e-6,
        "millisecond msec ms": 1e-3,
        "second sec s": 1.0,
        "minute min": 60.0,
        "hour hr h": 3600.0,
        "day d": _DAY,
        "week": _WEEK,
        "common_year": 365 * _DAY,
    }.items()
    for name in names.split()
}
_MONTHS = {"month": 1, "year": 12, "yr": 12}
_MEAN_YEAR_DAYS = 365.2425
_MODEL_YEAR_DAYS = {"noleap": 365, "all_leap": 366, "360_day": 360}
_REAL_CALENDARS = ("standard", "proleptic_gregorian", "julian", "utc", "tai")
_ALIASES = {"": "standard", "gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_JULIAN_DAY_OF_1970 = 2440588
_SINCE = re.compile(r"\s(?:since|after|from|ref|@)\s+(.+)", re.IGNORECASE)
_EPOCH = re.compile(
    r"(?:(\d{4})(\d\d)(\d\d)|([-+]?\d{1,4})(?:[-/](\d\d?)(?:[-/](\d\d?))?)?)"
    r"(?:[T_ ]+(?:(\d\d)(\d\d)(\d\d(?:\.\d*)?)?|(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?))?"
    r" *(?:Z|UTC?|GMT)? *(?:([-+ ])(\d\d?):?(\d\d)?)? *(?:Z|UTC?|GMT)?",
    re.IGNORECASE,
)
# The months that began with UTC one more second behind TAI, which was 10 s ahead in 1972.
_LEAPS = np.array(
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "  # noqa: SIM905
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01".split(),
    "datetime64[s]",
).astype(np.float64)
_TAI_LEAD_IN_1972 = 10


def calendar_named(name: object) -> str:
    """Return the canonical spelling of a `calendar` attribute."""
    word = str(name).strip().lower()
    return _ALIASES.get(word, word)


def unit_seconds(units: str, calendar: str = "standard") -> float | None:
    """Return the seconds in the unit that `units` start with, or None if it is not of time.

    Months and years have their mean length in the calendar.
    """
    word = _unit_word(units)
    if word in _MONTHS:
        return _MONTHS[word] * _MODEL_YEAR_DAYS.get(calendar, _MEAN_YEAR_DAYS) * _DAY / 12
    return _SECONDS.get(word)


def names_an_epoch(units: str) -> bool:
    """Return whether units have the form "days since ...", even if the date is unreadable."""
    counted = _SINCE.search(units) is not None and unit_seconds(units) is not None
    return counted or " since " in units.lower() or units.lower().startswith("unix")


@dataclass(frozen=True)
class Clock:
    """A converter from time coordinates to seconds since 1970, in UTC or in a model's calendar.

    `epoch` is in such seconds, and `unit` is the length of one step of the coordinate.

    >>> float(Clock.of("hours since 1970-01-02 6").seconds(np.array(1.0)) / 3600)
    31.0
    """

    unit: float
    epoch: float
    calendar: str

    @staticmethod
    @lru_cache(maxsize=256)
    def of(units: str, calendar: str = "standard") -> Clock | None:
        """Build the converter, or return None if the units do not define exact instants.

        That is so without an epoch, and for months or years whose lengths vary.
        """
        unit, word = unit_seconds(units, calendar), _unit_word(units)
        fixed_year = _MONTHS.get(word) == 12 and calendar in _MODEL_YEAR_DAYS
        if unit is None or (word in _MONTHS and calendar != "360_day" and not fixed_year):
            return None
        epoch = 0.0 if units.lower().startswith("unix") else _epoch_seconds(units, calendar)
        return None if epoch is None else Clock(unit, epoch, calendar)

    @property
    def timeline(self) -> str:
        """The name "real", or that of a model's calendar. Only equal timelines are comparable."""
        return "real" if self.calendar in _REAL_CALENDARS else self.calendar

    def seconds(self, coordinates: np.ndarray) -> np.ndarray:
        """Convert to float64 seconds since 1970. Every day has 86,400, as in Unix time."""
        counted = self.epoch + coordinates * self.unit
        return counted - self._lead(counted)

    def change_to(self, target: Clock, coordinate: float) -> tuple[float, float]:
        """Return the scale and offset that convert coordinates to those of `target`.

        Leap seconds make the offset vary with time, so it is evaluated at `coordinate`.
        """
        near = np.asarray(self.epoch + coordinate * self.unit)
        shift = (self.epoch - self._lead(near)) - (target.epoch - target._lead(near))
        return self.unit / target.unit, float(shift / target.unit)

    def dates(self, coordinates: np.ndarray) -> list[str]:
        """Convert to ISO dates, which can be compared across calendars. This loops in Python."""
        import cftime

        calendar = "proleptic_gregorian" if self.timeline == "real" else self.calendar
        found = cftime.num2date(np.rint(self.seconds(coordinates)), UNIX_UNITS, calendar)
        return [date.isoformat() for date in found]

    def _lead(self, counted: np.ndarray) -> np.ndarray | float:
        """Return the seconds by which a count that includes leap seconds is ahead of UTC."""
        if self.calendar not in ("tai", "utc"):
            return 0.0
        at_start = np.searchsorted(_LEAPS, self.epoch, "right")
        base = _TAI_LEAD_IN_1972 if self.calendar == "tai" else -at_start
        leaps_as_counted = _LEAPS + base + np.arange(1, len(_LEAPS) + 1)
        return base + np.searchsorted(leaps_as_counted, counted, "right")


def month_count(units: str) -> tuple[int, int] | None:
    """Parse units of months or years since the first of a month; return None for others.

    The result is the months per unit, and the epoch as 12 * year + month.
    """
    fields, word = _epoch_fields(units), _unit_word(units)
    if word not in _MONTHS or fields is None or fields[2:] != (1, 0.0):
        return None
    return _MONTHS[word], 12 * fields[0] + fields[1]


def _unit_word(units: str) -> str:
    words = units.lower().removeprefix("unix").split() or [""]
    return words[0] if words[0] in _SECONDS else words[0].removesuffix("s")


def _epoch_fields(units: str) -> tuple[int, int, int, float] | None:
    """Parse the epoch as year, month, day, and seconds after that day's midnight in UTC."""
    since = _SINCE.search(units)
    found = since and _EPOCH.fullmatch(since[1].strip())
    if not found:
        return None
    parts = found.groups()
    year, month, day = (int(a or b or 1) for a, b in zip(parts[:3], parts[3:6], strict=True))
    hour, minute, second = (
        float(a or b or 0) for a, b in zip(parts[6:9], parts[9:12], strict=True)
    )
    sign, zone_hours, zone_minutes = parts[12:]
    zone = (3600 * int(zone_hours or 0) + 60 * int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    return year, month, day, 3600 * hour + 60 * minute + second - zone


def _epoch_seconds(units: str, calendar: str) -> float | None:
    import cftime

    fields = _epoch_fields(units)
    if fields is None or calendar not in (*_REAL_CALENDARS, *_MODEL_YEAR_DAYS):
        return None
    dates = "proleptic_gregorian" if calendar in ("utc", "tai") else calendar
    if fields[0] <= 0 and dates in ("standard", "julian"):  # CF: a climatology, or deprecated
        return None
    try:
        day = cftime.datetime(*fields[:3], calendar=dates).toordinal()
    except ValueError:
        return None
    if calendar in _REAL_CALENDARS:
        return (day - _JULIAN_DAY_OF_1970) * _DAY + fields[3]
    return (day - cftime.datetime(1970, 1, 1, calendar=dates).toordinal()) * _DAY + fields[3]
