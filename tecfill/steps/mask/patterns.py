"""Patterns of gaps to cut into complete data, on axes in standard orientation."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tecfill.axis import Axis, Role, find_axis, is_global
from tecfill.errors import DataError
from tecfill.steps.grid.land import distance_to_land
from tecfill.steps.mask.names import Pattern

Axes = tuple[Axis, ...]
_BLOCK_WIDTH = 10
_DAYSIDE_HOURS = (7, 21)
_DAYSIDE_LATITUDE = 45
_CLOCK = (Role.TIME, Role.DAY)


def draw_gaps(axes: Axes, pattern: Pattern, rng: np.random.Generator) -> np.ndarray:
    """Return a mask of the cells to remove. `pattern` must have been through `sized_for`."""
    shape = tuple(axis.size for axis in axes)
    return np.broadcast_to(_PATTERNS[pattern.name](axes, pattern, rng), shape)


def sized_for(axes: Axes, pattern: Pattern) -> Pattern:
    """Fill in the pattern's default width, which for a patch is a quarter of the frame."""
    if pattern.width is not None or "width" not in pattern.options():
        return pattern
    if pattern.name == "blocks":
        return replace(pattern, width=_BLOCK_WIDTH)
    side = min(axes[i].size for i in _plane(axes, pattern))
    return replace(pattern, width=max(1, side // 4))


def _choose(shape: list[int], share: float, rng: np.random.Generator) -> np.ndarray:
    """Choose exactly `share` of the cells at random, to the nearest one."""
    chosen = np.zeros(math.prod(shape), bool)
    chosen[: round(share * chosen.size)] = True
    rng.shuffle(chosen)
    return chosen.reshape(shape)


def _cells(axes: Axes, pattern: Pattern) -> list[int]:
    """Return the shape in which cells are drawn. With `per_pixel`, channels share one draw."""
    return [1 if pattern.per_pixel and axis.role is Role.CHANNEL else axis.size for axis in axes]


def _only(axes: Axes, *kept: int) -> list[int]:
    """Return a shape that broadcasts along all axes but the kept ones."""
    return [axis.size if i in kept else 1 for i, axis in enumerate(axes)]


def _places(axes: Axes) -> list[int]:
    return [i for i, axis in enumerate(axes) if axis.role not in (*_CLOCK, Role.CHANNEL)]


def _plane(axes: Axes, pattern: Pattern) -> tuple[int, int]:
    """Find the axes of a frame's rows and columns."""
    rows, columns = find_axis(axes, Role.LATITUDE), find_axis(axes, Role.LONGITUDE)
    if rows is not None and columns is not None:
        return rows, columns
    if len(places := _places(axes)) < 2:
        raise _lacking(axes, pattern, "two axes of space")
    return places[-2], places[-1]


def _time(axes: Axes, pattern: Pattern) -> int:
    if (time := find_axis(axes, Role.TIME)) is None:
        raise _lacking(axes, pattern, "a time axis")
    return time


def _lacking(axes: Axes, pattern: Pattern, what: str) -> DataError:
    roles = ", ".join(axis.role for axis in axes)
    return DataError(
        f"the pattern {pattern.name} needs {what}, but the axes are {roles}. Name them with "
        "--axes, or choose another pattern."
    )


def _random(axes: Axes, pattern: Pattern, rng: np.random.Generator) -> np.ndarray:
    return _choose(_cells(axes, pattern), pattern.share, rng)


def _drifting(axes: Axes, pattern: Pattern, rng: np.random.Generator) -> np.ndarray:
    time, (_, columns) = _time(axes, pattern), _plane(axes, pattern)
    shape = _cells(axes, pattern)
    shape[time] = 1
    first = _choose(shape, pattern.share, rng)
    frames = [np.roll(first, pattern.speed * t, columns) for t in range(axes[time].size)]
    return np.concatenate(frames, time)


def _patch(axes: Axes, pattern: Pattern, rng: np.random.Generator) -> np.ndarray:
    """Remove a square from each frame, centred on the edge of the dayside box."""
    rows, columns = _plane(axes, pattern)
    drifts = pattern.name == "drifting-patch"
    time = _time(axes, pattern) if drifts else find_axis(axes, Role.TIME)
    count = 1 if time is None else axes[time].size
    track = _box_track(axes, rows, columns)
    steps = pattern.speed * np.arange(count) if drifts else rng.integers(len(track), size=count)
    centres = track[steps % len(track)]
    if is_global(axes):
        centres[:, 1] += _midnight_columns(axes[columns], None if time is None else axes[time])
    inside_rows, inside_columns = (
        _spans(axes[axis], centres[:, k], pattern.width or 1)
        for k, axis in enumerate((rows, columns))
    )
    patches = inside_rows[:, :, None] & inside_columns[:, None, :]
    return patches.reshape(_only(axes, rows, columns, *([] if time is None else [time])))


def _box_track(axes: Axes, rows: int, columns: int) -> np.ndarray:
    """List (row, column) round the box, anticlockwise on a map from its south-west corner.

    Columns count from local midnight. Off the globe the box has the same share of the frame.
    """
    if is_global(axes):
        latitudes = axes[rows].positions
        south, north = (np.abs(latitudes - s * _DAYSIDE_LATITUDE).argmin() for s in (-1, 1))
    else:
        south, north = axes[rows].size // 4, 3 * axes[rows].size // 4
    west, east = (hour * axes[columns].size // 24 for hour in _DAYSIDE_HOURS)
    track = [(south, column) for column in range(west, east)]
    track += [(row, east) for row in range(south, north)]
    track += [(north, column) for column in range(east, west, -1)]
    track += [(row, west) for row in range(north, south, -1)]
    return np.array(track)


def _midnight_columns(longitude: Axis, time: Axis | None) -> np.ndarray:
    """Find each frame's column at local midnight. Without times, noon is at longitude 0."""
    hours = None if time is None else time.hours_of_day()
    midnight = -15 * (np.array([12.0]) if hours is None else hours)
    if _is_local_time(longitude):
        midnight = np.zeros(1)
    return np.rint((midnight - longitude.positions[0]) * longitude.size / 360).astype(int)


def _is_local_time(longitude: Axis) -> bool:
    return longitude.attrs.get("frame") == "local_time"


def _spans(axis: Axis, centres: np.ndarray, width: int) -> np.ndarray:
    """Mark, for each centre, the positions that lie in a run of `width` round it."""
    offsets = np.arange(axis.size) - centres[:, None] + width // 2
    if axis.period is not None:
        offsets %= axis.size
    return (offsets >= 0) & (offsets < width)


def _blocks(axes: Axes, pattern: Pattern, rng: np.random.Generator) -> np.ndarray:
    places, width = _places(axes), pattern.width or _BLOCK_WIDTH
    sides = dict.fromkeys(places, width)
    if (time := find_axis(axes, Role.TIME)) is not None:
        sides[time] = pattern.duration if places else max(pattern.duration, width)
    if (day := find_axis(axes, Role.DAY)) is not None:
        sides[day] = 1
    tiles = [np.arange(axis.size) // sides.get(i, axis.size) for i, axis in enumerate(axes)]
    return _choose([tile[-1] + 1 for tile in tiles], pattern.share, rng)[np.ix_(*tiles)]


def _frames(axes: Axes, pattern: Pattern, rng: np.random.Generator) -> np.ndarray:
    _time(axes, pattern)
    clock = [i for i, axis in enumerate(axes) if axis.role in _CLOCK]
    return _choose(_only(axes, *clock), pattern.share, rng)


def _time_loss(axes: Axes, pattern: Pattern, rng: np.random.Generator) -> np.ndarray:
    return _frames(axes, pattern, rng) & (rng.random(_cells(axes, pattern)) < pattern.loss)


def _space_loss(axes: Axes, pattern: Pattern, rng: np.random.Generator) -> np.ndarray:
    _time(axes, pattern)
    if not _places(axes):
        raise _lacking(axes, pattern, "an axis of places")
    chosen = _choose(_only(axes, *_places(axes)), pattern.share, rng)
    return chosen & (rng.random(_cells(axes, pattern)) < pattern.loss)


def _days(axes: Axes, pattern: Pattern, rng: np.random.Generator) -> np.ndarray:
    along = find_axis(axes, Role.DAY)
    if along is not None:
        days = np.arange(axes[along].size)
    else:
        along = _time(axes, pattern)
        seconds = axes[along].unix_seconds()
        if pattern.period is not None:
            days = np.arange(axes[along].size) // pattern.period
        elif seconds is not None:
            days = seconds // 86400 - seconds[0] // 86400
        else:
            raise DataError("the times give no dates. Give the frames in a day with --period.")
    if absent := sorted(set(pattern.days) - set(days + 1)):
        raise DataError(
            f"--days names day {absent[0]}, which the record lacks. It runs from day 1 to day "
            f"{days[-1] + 1:.0f}."
        )
    return np.isin(days + 1, pattern.days).reshape(_only(axes, along))


def _ocean(axes: Axes, pattern: Pattern, rng: np.random.Generator) -> np.ndarray:
    rows, columns = find_axis(axes, Role.LATITUDE), find_axis(axes, Role.LONGITUDE)
    if rows is None or columns is None or axes[rows].coords is None or axes[columns].coords is None:
        raise _lacking(axes, pattern, "latitudes and longitudes with their coordinates")
    if _is_local_time(axes[columns]):
        raise DataError("the pattern ocean needs longitudes, but these maps are in local time.")
    distances = distance_to_land(axes[rows].positions, axes[columns].positions)
    return (distances > pattern.distance).reshape(_only(axes, rows, columns))


_PATTERNS: dict[str, Callable[[Axes, Pattern, np.random.Generator], np.ndarray]] = {
    "random": _random,
    "drifting": _drifting,
    "random-patch": _patch,
    "drifting-patch": _patch,
    "blocks": _blocks,
    "frames": _frames,
    "time-loss": _time_loss,
    "space-loss": _space_loss,
    "days": _days,
    "ocean": _ocean,
}
