"""An array seen as lines along its ordered axes, and the observations on either side of a cell."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from tecfill.axis import Axis, Role, find_axis
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.numerics.standardised import ORDERED_ROLES

Result = TypeVar("Result")


class Direction(NamedTuple):
    """An axis along which cells have neighbours. Positions and period are in grid steps.

    `widths` broadcasts to the array, and scales distances: meridians close in toward the poles.
    """

    axis: int
    positions: np.ndarray
    period: float | None = None
    widths: np.ndarray | None = None


class GridLines:
    """The directions of an array in which time of day and day are joined into one running time.

    Unordered and channel axes count only where there is no other, and `warnings` then says so.
    """

    def __init__(self, axes: tuple[Axis, ...]) -> None:
        self._folded = tuple(axis.role for axis in axes[:2]) == (Role.TIME, Role.DAY)
        self._shape = tuple(axis.size for axis in axes)
        if self._folded:
            axes = (_running_time(*axes[:2]), *axes[2:])
        real = [i for i, axis in enumerate(axes) if axis.size > 1]
        ordered = [i for i in real if axes[i].role in ORDERED_ROLES]
        self.directions = [_direction(axes, i) for i in ordered or real]
        self.warnings: tuple[str, ...] = ()
        if real and not ordered:
            self.warnings = (
                "No axis is ordered, so cells that are stored side by side were taken as "
                "neighbours. If they are not, use auto, isvd or svt.",
            )

    def of(self, values: np.ndarray) -> np.ndarray:
        """`values` with the axes that `directions` count: days end to end, if there are any."""
        return values.swapaxes(0, 1).reshape(-1, *self._shape[2:]) if self._folded else values

    def undo(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `of`, so that callers get their own layout back."""
        if not self._folded:
            return values
        days = values.reshape(self._shape[1], self._shape[0], *self._shape[2:])
        return np.ascontiguousarray(days.swapaxes(0, 1))


def _running_time(of_day: Axis, day: Axis) -> Axis:
    within = of_day.positions / _step(of_day)
    shortest = np.diff(day.positions).min() if day.size > 1 else 1.0
    starts = day.positions / (shortest or 1.0) * (np.ptp(within) + 1)
    return Axis("time", Role.TIME, of_day.size * day.size, np.add.outer(starts, within).ravel())


def _step(axis: Axis) -> float:
    return (float(np.median(np.diff(axis.positions))) if axis.size > 1 else 0.0) or 1.0


def _direction(axes: tuple[Axis, ...], index: int) -> Direction:
    axis, step = axes[index], _step(axes[index])
    if axis.role not in ORDERED_ROLES or not np.all(np.diff(axis.positions) > 0):
        return Direction(index, np.arange(float(axis.size)))
    widths, latitude = None, find_axis(axes, Role.LATITUDE)
    if axis.role is Role.LONGITUDE and latitude is not None:
        rows = axes[latitude]
        if rows.coords is not None and axis.coords is not None:
            step = _step(rows)  # one unit for both axes of a map
            cosines = np.maximum(np.cos(np.radians(rows.positions)), 1e-3)
            widths = cosines.reshape(-1, *[1] * (len(axes) - latitude - 1))
    period = None if axis.period is None else axis.period / step
    return Direction(index, (axis.positions - axis.positions[0]) / step, period, widths)


def map_lines(
    function: Callable[..., Result],
    arrays: Sequence[np.ndarray],
    axis: int,
    threads: int,
    cells: int = 1 << 16,
) -> list[Result]:
    """Call `function` on views of about `cells` cells, with whole lines along their last axis."""
    views = [np.moveaxis(array, axis, -1)[None] for array in arrays]
    shape = views[0].shape
    cut = next(i for i in range(len(shape)) if views[0][(0,) * (i + 1)].size <= cells)
    cut = min(cut, len(shape) - 2)
    step = cells // views[0][(0,) * (cut + 1)].size
    pieces = [
        (*outer, part) for outer in np.ndindex(shape[:cut]) for part in chunks(shape[cut], step)
    ]
    return thread_map(lambda piece: function(*(view[piece] for view in views)), pieces, threads)


class Side(NamedTuple):
    """For each cell, the next observation on one side, itself included: NaN, infinitely far."""

    values: np.ndarray
    distances: np.ndarray


def either_side(lines: np.ndarray, direction: Direction) -> tuple[Side, Side]:
    """The observations before and after each cell, along the last axis."""
    before = _last_seen(lines, direction.positions, direction.period)
    after = _last_seen(lines[..., ::-1], -direction.positions[::-1], direction.period)
    return before, Side(after.values[..., ::-1], after.distances[..., ::-1])


def _last_seen(lines: np.ndarray, positions: np.ndarray, period: float | None) -> Side:
    size = len(positions)
    padded = np.full((lines.size // size, size + 1), np.nan, lines.dtype)
    padded[:, 1:] = lines.reshape(-1, size)
    index = np.maximum.accumulate((padded == padded) * np.arange(size + 1), axis=1)[:, 1:]
    places = np.concatenate([[-np.inf], positions])
    if period is None:
        distances = positions - places.take(index)
    else:
        wraps = index == 0
        index = index + wraps * index[:, -1:]
        distances = positions - places.take(index) + period * wraps
    values = padded.take(index + (size + 1) * np.arange(len(padded))[:, None])
    return Side(values.reshape(lines.shape), distances.reshape(lines.shape))
