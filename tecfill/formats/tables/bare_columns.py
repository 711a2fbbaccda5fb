"""Tell a record without a header from a picture, by its numbers.

A bare matrix is filled from its neighbours in both directions. In a listing of different
quantities that gives nonsense, such as a density filled from the speed beside it.
"""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np

from tecfill.errors import DataError, warn
from tecfill.formats.tables.sheet import Sheet
from tecfill.formats.tables.table import as_numbers

_FEWEST_ROWS, _SAMPLE = 8, 2000
_CLOCK_COLUMNS = 7  # a station, and year to second
_YEARS, _MOST_DAYS = (1800, 2100), 366


def are_separate_series(path: Path, sheet: Sheet, values: np.ndarray) -> bool:
    """Whether the columns of `values`, which have no names and no time, are different quantities.

    That is a guess, and gets a warning. If the first columns also count like a date, the table
    is refused: 2015 1 2 3 may be the 2nd of January, or two o'clock on the first day.
    """
    differ = _differ_across(values[:_SAMPLE, :_SAMPLE])
    first = [
        as_numbers(sheet.frame[name].iloc[:_SAMPLE])
        for name in sheet.frame.columns[:_CLOCK_COLUMNS]
    ]
    clock = _leading_clock(np.column_stack(first))
    if clock is not None and (differ or _starts_with_year(clock)):
        example = " ".join(f"{number:.0f}" for number in clock[0])
        advice = (
            "Name them, as in --names year,doy,hour,... or --column year=1 --column doy=2; give "
            "--header N if line N has the names, or --axes y,x if it is a picture."
        )
        if sheet.lines[0].startswith("LOCATION,"):
            advice = (
                "It is an EnergyPlus weather file (EPW), whose months come from different years: "
                "give --names source_year,month,day,hour,... and the markers of its columns."
            )
        raise DataError(
            f"{path} has no header that can be found, and its first columns ({example}) count "
            f"like a date or a time. {advice}"
        )
    if differ:
        warn(
            f"{path}: its columns cannot be one picture, so each is filled as a series with evenly "
            "spaced rows. Give --column time=1 if the first is the time, or else --axes y,x."
        )
    return differ


def _differ_across(values: np.ndarray) -> bool:
    """Whether most columns are further from their neighbours than they vary themselves.

    A steep ramp is like that too, so their levels must also go up and down from one to the next.
    """
    values = values[:, np.isfinite(values).any(0)]
    if len(values) < _FEWEST_ROWS or values.shape[1] < 2:
        return False
    with warnings.catch_warnings(action="ignore"):  # of columns with no two values in a row
        padded = np.pad(values, ((0, 0), (1, 1)), "reflect")
        across = np.nanmedian(np.abs(values - (padded[:, :-2] + padded[:, 2:]) / 2), 0)
        down = np.nanquantile(np.abs(np.diff(values, axis=0)), 0.9, 0)
        low, level, high = np.nanquantile(values, [0.25, 0.5, 0.75], 0)
        rises = np.sign(np.diff(level))
        is_apart = across > np.fmax(2 * down, high - low)
    rises = rises[rises != 0]
    turns = np.count_nonzero(np.diff(rises))
    is_jagged = values.shape[1] < 4 or 3 * turns >= max(len(rises) - 1, 1)
    return bool(is_apart.mean() >= 0.5 and is_jagged)


def _leading_clock(first: np.ndarray) -> np.ndarray | None:
    """Find the fewest first columns of whole numbers that count on like the digits of a clock."""
    first = first[:, np.isfinite(first).any(0).argmax() :]  # without the codes of stations
    for count in range(2, first.shape[1] + 1) if len(first) > 2 else ():
        clock = first[:, :count]
        steps = np.sign(np.diff(clock, axis=0))
        if (clock % 1 != 0).any() or np.mean(steps[:, 0] == 0) < 0.5:
            break
        leading = steps[np.arange(len(steps)), (steps != 0).argmax(1)]
        if abs(leading.mean()) >= 0.8:
            return clock[np.argsort(steps[:, 0] != 0, kind="stable")]  # a row of codes goes last
    return None


def _starts_with_year(clock: np.ndarray) -> bool:
    years, days = clock[:, 0], clock[:, 1]
    return bool(((years >= _YEARS[0]) & (years <= _YEARS[1]) & (days <= _MOST_DAYS)).all())
