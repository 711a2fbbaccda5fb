"""Lay a time series on other times: its true step (`--step`), or later ones (`--forecast`)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from tecfill.axis import Axis, Role, find_axis
from tecfill.errors import DataError, UsageError
from tecfill.field import Box, Layout
from tecfill.runtime.resources import PROGRAM_BYTES
from tecfill.steps.grid.alignment import name_of
from tecfill.steps.io.durations import MONTH, Duration

_ROUNDING = 0.1  # of a step, by which months differ and clocks jitter
_FURTHEST = 4  # lengths of the record; a longer forecast is a slip, such as 6mo for 6min
_MOST_GROWTH = 1000  # a step that multiplies the frames by more is a slip, such as 1s for 1d
_ALWAYS_ALLOWED = 100_000  # frames
_BYTES_PER_TIME = 80  # for the new axis and its indices, which no window makes smaller


@dataclass(frozen=True, eq=False)
class Retiming:
    """New times, with the nearest old frame to each, and whether that one is at the same time."""

    layout: Layout
    frames: np.ndarray
    present: np.ndarray

    def old_box(self, box: Box) -> Box:
        """Return the box of the old series that must be read to make a box of the new one."""
        time = self._time
        frames = self.frames[box[time]]
        return (*box[:time], slice(int(frames.min()), int(frames.max()) + 1), *box[time + 1 :])

    def nearest(self, array: np.ndarray, box: Box) -> np.ndarray:
        """Retime a mask that was read at `old_box(box)`. An absent frame takes its neighbour's."""
        frames = self.frames[box[self._time]]
        same = array.shape[self._time] == 1
        return array if same else array.take(frames - frames.min(), self._time)

    def with_gaps(self, values: np.ndarray, box: Box) -> np.ndarray:
        """Retime values that were read at `old_box(box)`. An absent frame is a gap."""
        frames = self.frames[box[self._time]]
        values = values.take(frames - frames.min(), self._time)
        np.moveaxis(values, self._time, 0)[~self.present[box[self._time]]] = np.nan
        return values

    @property
    def _time(self) -> int:
        return self.layout.time_index or 0


def on_step(layout: Layout, step: str, max_bytes: int | None = None) -> Retiming:
    """Insert the steps that are absent between the first time and the last.

    The file's own times stay exactly as they are. New ones count on from the time before them,
    so that a clock that drifts, or was reset, does no harm.
    """
    duration, name, time = (
        Duration.parse(step, "--step"),
        name_of(layout, layout.name),
        layout.time_index,
    )
    if not duration.number:
        raise UsageError(f"--step is {step}. Give the time from one frame or row to the next.")
    if time is None or layout.axes[time].coords is None:
        raise DataError(f"{name} states no times, so --step cannot tell which are absent.")
    if fault := layout.detail("bad_date"):
        raise DataError(f"{name}, {fault}, so --step cannot tell which times are absent.")
    axis = layout.axes[time]
    ticks = _in_steps(axis, duration, name)
    counts = np.rint(np.diff(ticks))
    direction = -1 if ticks[-1] < ticks[0] else 1
    if not (counts * direction >= 1).all():
        raise DataError(
            f"{name}: some times are out of order, or closer together than --step {step}. Give "
            "the shortest step of the record; nothing is averaged."
        )
    _check_growth(np.abs(counts), f"{name}: --step {step}", max_bytes)
    repeats = np.append(np.abs(counts), 1).astype(np.intp)
    before = np.repeat(np.arange(axis.size), repeats)
    later = np.arange(len(before)) - (np.cumsum(repeats) - repeats)[before]
    present = later == 0
    if not present.all():
        positions = _counted_on(axis, duration, before, direction * later)
        axis = replace(axis, size=len(before), coords=_stored_like(axis, positions), labels=None)
    origin = layout.origin
    if origin is not None:  # a long table then gets the rows that single stations lack
        origin = replace(
            origin, details={**origin.details, "step": duration.seconds or duration.number}
        )
    axes = (*layout.axes[:time], axis, *layout.axes[time + 1 :])
    frames = before + (2 * later > repeats[before])
    return Retiming(replace(layout, axes=axes, origin=origin), frames, present)


def _check_growth(steps: np.ndarray, subject: str, max_bytes: int | None) -> None:
    """Refuse more times than are plausible or than fit in memory, and point to the longest jump."""
    old, new = len(steps) + 1, steps.sum() + 1
    needed = PROGRAM_BYTES + _BYTES_PER_TIME * new
    is_too_large = max_bytes is not None and needed > max_bytes and new > 2 * old
    if new <= _ALWAYS_ALLOWED or not (is_too_large or new > _MOST_GROWTH * old):
        return
    memory = f", which take {needed / 1e6:,.0f} MB, over --max-memory" if is_too_large else ""
    jump = int(steps.argmax())
    remedy = "Check its unit, and the file's first and last times."
    if 2 * steps[jump] > new:
        remedy = (
            "Check its unit, and look for a mistyped date: most lie between times number "
            f"{jump + 1:,} and {jump + 2:,} in order."
        )
    raise DataError(f"{subject} would turn {old} times into {new:,.0f}{memory}. {remedy}")


def with_later_times(layout: Layout, forecast: str) -> tuple[Layout, int]:
    """Append the times of `--forecast`, and count them. They go first if the newest does.

    The step is the record's usual one, in calendar months if that is what the dates keep to.
    """
    duration, time = Duration.parse(forecast, "--forecast"), layout.time_index
    name = name_of(layout, layout.name)
    if time is None:
        raise DataError(f"{name} has no time axis to forecast along. Name one with --axes.")
    axis = layout.axes[time]
    steps = np.diff(axis.positions)
    if len(steps) < 2 or not ((steps > 0).all() or (steps < 0).all()):
        raise DataError(
            f"{name}: a forecast needs at least three times, in order and none twice, and there "
            f"are {axis.size}. Give a longer record, sorted by time."
        )
    if find_axis(layout.axes, Role.DAY) is not None:
        raise DataError(f"{name} is folded into days. Give it one time axis for a forecast.")
    step = _usual_step(axis, layout.detail("step"))
    if duration.unit is not None and step.unit is None:
        raise DataError(
            f"{name} states no units of time, so --forecast cannot be {forecast}. Give a number "
            "of steps."
        )
    length = duration.seconds / (step.seconds or 1) if duration.seconds else duration.number
    count = max(math.ceil(length - _ROUNDING), 1)
    if count > _FURTHEST * axis.size:
        raise DataError(
            f"{name}: --forecast {forecast} is {count:,} steps, from a record of {axis.size}. Ask "
            f"for at most {_FURTHEST} times its length, or give a longer record."
        )
    coords, order = None, 1 if steps[0] > 0 else -1
    if axis.coords is not None:
        newest = np.full(count, axis.size - 1 if order > 0 else 0)
        later = _counted_on(axis, step, newest, np.arange(1, count + 1))
        coords = _stored_like(axis, np.concatenate([axis.positions[::order], later])[::order])
    longer = replace(axis, size=axis.size + count, coords=coords, labels=None)
    return replace(layout, axes=(*layout.axes[:time], longer, *layout.axes[time + 1 :])), count


def _usual_step(axis: Axis, given: float | None) -> Duration:
    """Find a record's step. `given` is that of `--step`, in seconds if the times have units."""
    unit, steps = axis.seconds_per_unit(), np.abs(np.diff(axis.positions))
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    # The mean of the like steps is free of the rounding of times in float32.
    length = given or float(steps[np.abs(steps / usual - 1) < _ROUNDING].mean()) * (unit or 1)
    if unit is None:
        return Duration(length)
    months = round(length / MONTH)
    if months and abs(length - months * MONTH) < 2.5 * 86400 and length != 28 * 86400:
        return (
            Duration(float(months), MONTH)
            if axis.unix_seconds() is not None
            else Duration(length, 1.0)
        )
    return Duration(round(length) if length > 60 else length, 1.0)


def _dates(axis: Axis, duration: Duration) -> np.ndarray | None:
    """Convert the times to dates if the step is in calendar months, which differ in length."""
    seconds = axis.unix_seconds() if duration.months else None
    return None if seconds is None else np.rint(seconds).astype("datetime64[s]")


def _in_steps(axis: Axis, duration: Duration, name: str) -> np.ndarray:
    if (dates := _dates(axis, duration)) is not None:
        return dates.astype("datetime64[M]").astype(np.int64) / (duration.months or 1)
    if (duration.unit is None) != (axis.seconds_per_unit() is None):
        remedy = "a bare number" if duration.unit else "a unit, as in 30min"
        raise DataError(f"{name}: the units of its times are {axis.units!r}. Give --step {remedy}.")
    return axis.positions / _length(axis, duration)


def _length(axis: Axis, duration: Duration) -> float:
    return (duration.seconds or duration.number) / (axis.seconds_per_unit() or 1.0)


def _counted_on(
    axis: Axis, duration: Duration, before: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Return the positions that lie so many `steps` after the frames `before`."""
    dates = _dates(axis, duration)
    if dates is None:
        return axis.positions[before] + steps * _length(axis, duration)
    months, day = dates.astype("datetime64[M]"), np.timedelta64(1, "D")
    new_months = months[before] + steps * (duration.months or 1)
    if ((dates + day).astype("datetime64[M]") != months).all():  # stamped at the month's end
        new = (new_months + 1) - ((months + 1) - dates)[before]
    else:
        new = np.minimum(new_months + (dates - months)[before], (new_months + 1) - day)
    seconds = np.where(steps == 0, 0, (new - dates[before]) / np.timedelta64(1, "s"))
    return axis.positions[before] + seconds / (axis.seconds_per_unit() or 1.0)


def _stored_like(axis: Axis, positions: np.ndarray) -> np.ndarray:
    """Cast the new times to the type of the file's own, if that holds them exactly."""
    stored = positions.astype(np.asarray(axis.coords).dtype)
    return stored if np.array_equal(stored, positions) else positions
