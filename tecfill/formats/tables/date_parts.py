"""Find the columns over which a table spreads its time: year, month, day, hour and so on."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from tecfill.formats.dates import DAY_SECONDS, PART_RANGES, dates_at
from tecfill.formats.tables.columns import part_named
from tecfill.formats.tables.date_spellings import Speller, mostly
from tecfill.formats.tables.table import as_numbers, distinct

CLOCK_PARTS = ("hour", "minute", "second", "second_of_day")
_MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905


class DatePart(NamedTuple):
    """A column that holds one part of the time, and its numbers."""

    column: Hashable
    numbers: np.ndarray


def part_numbers(cells: np.ndarray | pd.Series) -> np.ndarray:
    """Convert cells to float64, with English names of months as their numbers."""
    numbers = as_numbers(cells)
    if cells.dtype.kind in "biufMm":
        return numbers
    texts, index = distinct(np.asarray(cells))
    months = pd.Index(_MONTH_NAMES).get_indexer([text[:3].lower() for text in texts])[index]
    return np.where(months < 0, numbers, months + 1)


def find_parts(
    frame: pd.DataFrame, names: Mapping[Hashable, str], beside_dates: bool
) -> dict[str, DatePart]:
    """Find the column of each part of a date, among those with the plain `names`.

    Short names such as `mm`, `hr` and `min` also head rain, humidity and minima. They count only
    if every cell is in range, or if they follow another part. Others may have a few bad cells.
    """
    parts: dict[str, DatePart] = {}
    named = {part_named(name) for name in names.values()}
    for column, name in names.items():
        part = "minute" if name == "mm" and "month" in parts else part_named(name)
        if part is None or part in parts:
            continue
        numbers = (part_numbers if part == "month" else as_numbers)(frame[column])
        counts_through_year = (numbers > 31).any() or ("year" in named and not beside_dates)
        if part == "day" and "month" not in named and counts_through_year:
            part = "day_of_year"
        low, high = PART_RANGES[part]
        sound = (numbers >= low) & (numbers <= high)
        before = frame.columns[: frame.columns.get_loc(column)][-1:]
        is_plain = name in PART_RANGES or name in ("doy", "sod")
        is_plain |= any(other.column in before for other in parts.values())
        if part == "hour" and "minute" not in named:  # several values above 24 are HHMM
            is_plain &= name == "hour" and len(np.unique(numbers[numbers > high])) < 2
        if sound.all() or (is_plain and mostly(sound)):
            parts.setdefault(part, DatePart(column, numbers))
    for part, coarser in (("minute", "hour"), ("second", "minute")):
        if coarser not in parts:  # "min" beside "max" is no minute
            parts.pop(part, None)
    return parts


def part_at(seconds: np.ndarray, part: str, parts: Mapping[str, DatePart]) -> np.ndarray:
    """Return one part of each of these Unix times, as a table with these `parts` writes it."""
    if part == "second_of_day":
        return seconds % DAY_SECONDS
    if part == "hour" and "minute" not in parts:
        return seconds % DAY_SECONDS / 3600
    numbers = np.asarray(getattr(pd.DatetimeIndex(dates_at(seconds)), part))
    return numbers % 100 if part == "year" and np.nanmax(parts[part].numbers) < 100 else numbers


def part_spellers(parts: Mapping[str, DatePart]) -> dict[Hashable, Speller]:
    """Make the functions that write each of these columns for new times."""

    def speller(part: str) -> Speller:
        return lambda seconds: [f"{number:.8g}" for number in part_at(seconds, part, parts)]

    return {column: speller(part) for part, (column, _) in parts.items()}
