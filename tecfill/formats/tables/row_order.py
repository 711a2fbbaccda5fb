"""Times that go back in a series whose rows are otherwise in order.

A table may be sorted in any way, and is filled by its times. Where a logger's clock is at fault,
though, the order of the rows is the better evidence.
"""

from __future__ import annotations

import numpy as np

from tecfill.errors import warn
from tecfill.formats.dates import DAY_SECONDS, date_of

_HOUR = 3600
_IN_ORDER = 0.9  # the share of a series' steps that must run one way for its order to count


def in_order(seconds: np.ndarray, series: np.ndarray, source: object) -> np.ndarray:
    """Return the Unix times of the rows, mended so that each series keeps the file's order.

    Two faults are mended, each with a warning: an hour that comes twice, and a midnight that has
    the date of the day that ends. Any other row that is out of order only gets a warning.
    """
    seconds = seconds.copy()
    by_series = np.argsort(series, kind="stable")
    found: dict[str, float] = {}
    for rows in np.split(by_series, np.flatnonzero(np.diff(series[by_series])) + 1):
        steps = np.sign(np.diff(seconds[rows]))
        if steps.sum() < 0:
            rows, steps = rows[::-1], -steps[::-1]
        if (steps < 0).any() and np.mean(steps >= 0) >= _IN_ORDER:
            own = seconds[rows]
            for after in np.flatnonzero(steps < 0) + 1:
                found.setdefault(_mend(own, int(after)), seconds[rows[after]])
            seconds[rows] = own
    for what, time in found.items():
        if what:
            warn(f"{source}: at {date_of(time):%Y-%m-%d %H:%M}, {what}.")
    return seconds


def _mend(times: np.ndarray, after: int) -> str:
    """Mend in place the step back to the row `after`, and say what was done."""
    before, time = times[after - 1 : after + 1]
    following = times[after + 1] if after + 1 < len(times) else time + DAY_SECONDS
    if time % DAY_SECONDS == 0 and before < time + DAY_SECONDS <= following:
        times[after] += DAY_SECONDS
        return "midnight has the date of the day that ends, and is taken as the next day's"
    start = time // _HOUR * _HOUR
    first = np.flatnonzero((times >= start) & (times <= start + _HOUR))
    first, second = first[first < after], first[first >= after]
    if before <= start + _HOUR and np.isin(times[second], times[first]).sum() > 1:
        # Both passes share the hour, so that no other row's time changes.
        second = second[times[second] < start + _HOUR + (before == start + _HOUR)]
        times[first] = start + (times[first] - start) / 2
        times[second] = start + (times[second] - start + _HOUR) / 2
        return (
            "an hour comes twice, as when clocks go back. Its rows keep their order, at half "
            "their spacing. Times in UTC avoid that"
        )
    is_stray = before < following or (after > 1 and times[after - 2] < time)
    is_stray &= after + 1 < len(times)
    return "a row is out of order. It is placed by its time, so check that" if is_stray else ""
