"""A long time axis folded into time of day x day, and unfolded again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tecfill.axis import Axis, Role, find_axis
from tecfill.errors import DataError, warn


def with_time_axis(axes: tuple[Axis, ...]) -> tuple[Axis, ...]:
    """Return axes that can be folded. In a bare matrix, the longer axis is taken as time."""
    if find_axis(axes, Role.DAY) is not None:
        raise DataError("The array has a day axis, so it is folded already. Leave out --period.")
    if find_axis(axes, Role.TIME) is not None:
        return axes
    real = [axis for axis in axes if axis.size > 1]
    if not real or not all(axis.guessed for axis in real):
        raise DataError("--period needs a time axis, and there is none. Name it with --axes.")
    longest = max(real, key=lambda axis: axis.size)
    warn(f"--period takes the axis of length {longest.size} as time. Use --axes to choose.")
    return tuple(
        replace(axis, role=Role.TIME if axis is longest else Role.UNORDERED) for axis in axes
    )


class Folding:
    """Folds arrays in standard orientation. Absent frames and the rest of the last day are gaps.

    Without a period, or with a record of at most one, nothing changes.
    """

    def __init__(self, axes: tuple[Axis, ...], period: int | None) -> None:
        self.axes, self._places = axes, None
        if period is None:
            return
        time = axes[0]
        places, step = _places_in_time(time, period)
        if places[-1] < period:
            warn(f"--period is {period}, but there are only {time.size} frames. Nothing is folded.")
            return
        days, day_of_frame = np.unique(places // period, return_inverse=True)
        self._places = (places % period, day_of_frame)
        of_day = None if step is None else time.positions[0] + step * np.arange(period)
        self.axes = (
            replace(time, name="time_of_day", size=period, coords=of_day, labels=None),
            Axis("day", Role.DAY, len(days), days.astype(np.float64)),
            *axes[1:],
        )

    @property
    def folds(self) -> bool:
        """Whether arrays gain a day axis."""
        return self._places is not None

    def fold(self, array: np.ndarray) -> np.ndarray:
        """Fold an array. New cells are NaN, or in a mask true where any frame is."""
        if self._places is None:
            return array
        folded = np.empty([axis.size for axis in self.axes], array.dtype)
        folded[...] = array.any(0) if array.dtype == bool else np.nan
        folded[self._places] = array
        return folded

    def unfold(self, array: np.ndarray) -> np.ndarray:
        """Return the original frames of a folded array, without the cells that folding added."""
        return array if self._places is None else array[self._places]


def _places_in_time(time: Axis, period: int) -> tuple[np.ndarray, float | None]:
    """Each frame's number on an even clock, so that an absent frame does not shift the days."""
    if time.coords is None or time.size < 2:
        return np.arange(time.size), None
    steps = np.diff(time.positions)
    counts = np.rint(steps / np.median(steps))
    places = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    step = float(np.ptp(time.positions)) / places[-1]
    on_the_clock = counts.min() >= 1 and np.abs(steps / step - counts).max() < 0.45
    if on_the_clock and len(np.unique(places // period)) * period <= 4 * time.size + period:
        return places, step
    warn(f"The steps of {time.name} are uneven. --period counts frames and ignores their times.")
    return np.arange(time.size), None
