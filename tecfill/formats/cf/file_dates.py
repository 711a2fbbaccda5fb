"""The dates that a file's attributes state, and whether its time coordinate agrees with them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.errors import warn
from tecfill.formats.cf.catalogue import Variable
from tecfill.formats.dates import DAY_SECONDS, dates_at, parse_dates

# Attributes that date a whole file, from ACDD, NASA's ECS and GPM, and common use; the most exact
# first.
_COVERAGE_STARTS = (
    ("time_coverage_start",),
    ("rangebeginningdate", "rangebeginningtime"),
    ("startgranuledatetime",),
)
_COVERAGE_ENDS = (("time_coverage_end",), ("rangeendingdate",), ("stopgranuledatetime",))
START_ATTRS = (
    *_COVERAGE_STARTS,
    ("start_date", "start_time"),
    *(("start_time",), ("start_date",), ("rangebeginningdate",)),
)
VAGUE_DATE_ATTRS = (("date", "time"), ("time",), ("date",))  # may date the file's creation
_JULIAN_LAG = 10 * DAY_SECONDS  # or more, since 1582


def date_in_attributes(variable: Variable, choices: Sequence[Sequence[str]]) -> float | None:
    """Parse a date, as Unix seconds, from the first set of attributes in `choices` present.

    The attributes may belong to the variable, its group or the file, or be lines of GPM's header.
    """
    stated: dict[str, Any] = {}
    for attrs in (variable.groups.get(""), variable.groups.get(variable.group), variable.attrs):
        for key, value in (attrs or {}).items():
            is_header = key.endswith("FileHeader")
            lines = re.findall(r"(\w+DateTime)=([^;]*);", str(value)) if is_header else []
            stated |= {name.lower(): text for name, text in [(key, value), *lines]}
    for names in choices:
        if all(name in stated for name in names):
            text = " ".join(str(stated[name]).replace("UTC", "").strip() for name in names)
            if (seconds := parse_dates([text], compact=True)) is not None:
                return float(seconds[0])
    return None


def checked_times(path: Path, axis: Axis, variable: Variable) -> Axis:
    """Warn of times that the file's attributes contradict, and correct a calendar that they refute.

    IMERG calls its calendar julian and counts Unix seconds, which would date it 13 days late. A cut
    of a file keeps the attributes of the whole, so only times that are all outside them count.
    """
    seconds = axis.unix_seconds() if axis.role is Role.TIME else None
    if seconds is None or not seconds.size:
        return axis
    standard = replace(axis, attrs={**axis.attrs, "calendar": "standard"})
    if axis.calendar == "julian" and (others := standard.unix_seconds()) is not None:
        start = date_in_attributes(variable, START_ATTRS)
        if seconds[0] - others[0] >= _JULIAN_LAG:
            if start is not None and abs(others.min() - start) < DAY_SECONDS:
                return standard
            warn(
                f"{path}: {axis.name} is in the julian calendar, so it starts on "
                f"{_day(seconds.min())} in ours. If it starts on {_day(others.min())}, as in "
                "IMERG's files, set its attribute calendar to standard."
            )
            return axis
    start, end = (date_in_attributes(variable, each) for each in (_COVERAGE_STARTS, _COVERAGE_ENDS))
    if start is not None:
        # A composite may be dated by the year or the month that contains it.
        slack = max(2 * DAY_SECONDS, 31 * DAY_SECONDS if end is None else end - start)
        if seconds.max() < start - slack or (end is not None and seconds.min() > end + slack):
            warn(
                f"{path}: {axis.name} starts on {_day(seconds.min())}, but the file's attributes "
                f"say {_day(start)}. The coordinate is used; check its units and calendar."
            )
    return axis


def _day(seconds: float) -> str:
    return str(dates_at(np.asarray(seconds)).astype("M8[D]"))
