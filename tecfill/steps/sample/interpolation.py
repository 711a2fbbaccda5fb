"""Values between the nodes of maps: linear in time, latitude and longitude."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tecfill.axis import Axis

# A map stands for the times around it, but IONEX's two hours do not reach an hour into the next
# day. Ten minutes take in half of Madrigal's longest bin.
MOST_SECONDS_BEYOND = 600.0
_LEAST_WEIGHT = 0.5 - 1e-9  # of nodes with a value: a point is empty if it lies mostly in a gap
_ROUNDING = 1e-4  # degrees; float32 coordinates are no more exact


class Bracket(NamedTuple):
    """For each point, the nodes on either side, the second's weight, and if it is in range."""

    first: np.ndarray
    second: np.ndarray
    share: np.ndarray
    inside: np.ndarray

    def take(self, index: np.ndarray) -> Bracket:
        """Select some of the points."""
        return Bracket(*(array[index] for array in self))


@dataclass(frozen=True, eq=False)
class Ruler:
    """An axis in ascending order. `order` gives the stored position of each tick.

    A point up to `reach` before the first tick or after the last has the value there.
    """

    ticks: np.ndarray
    order: np.ndarray
    reach: tuple[float, float]
    is_longitude: bool = False

    @classmethod
    def of_times(cls, seconds: np.ndarray) -> Ruler:
        """Make the ruler of a time axis from its Unix seconds."""
        ticks, order = np.unique(seconds, return_index=True)
        halves = _half_cells(ticks) if len(ticks) > 1 else (np.inf, np.inf)
        before, after = (min(half, MOST_SECONDS_BEYOND) for half in halves)
        return cls(ticks, order, (before, after))

    @classmethod
    def of_latitudes(cls, axis: Axis) -> Ruler:
        """Make the ruler of latitudes. A row within one step of a pole covers the cap."""
        ticks, order = np.unique(axis.positions, return_index=True)
        south, north = (
            2 * half if abs(end) + 2 * half >= 90 else half
            for end, half in zip(ticks[[0, -1]], _half_cells(ticks), strict=True)
        )
        return cls(ticks, order, (south + _ROUNDING, north + _ROUNDING))

    @classmethod
    def of_longitudes(cls, axis: Axis) -> Ruler:
        """Make the ruler of longitudes. A region starts after its widest gap; a globe wraps."""
        ticks, order = np.unique(axis.positions.round(4) % 360, return_index=True)
        start = int(np.argmax(np.diff(ticks, prepend=ticks[-1] - 360)))
        ticks, order = np.r_[ticks[start:], ticks[:start] + 360], np.roll(order, -start)
        if axis.period:
            return cls(np.r_[ticks, ticks[0] + 360], np.r_[order, order[0]], (0, 0), True)
        west, east = _half_cells(ticks)
        return cls(ticks, order, (west + _ROUNDING, east + _ROUNDING), True)

    def bracket(self, at: np.ndarray) -> Bracket:
        """Find the nodes on either side of each position. NaN is out of range."""
        low, high = self.ticks[0] - self.reach[0], self.ticks[-1] + self.reach[1]
        if self.is_longitude:
            at = low + (at - low) % 360
        inside = (at >= low) & (at <= high)
        place = np.interp(np.where(inside, at, low), self.ticks, np.arange(len(self.ticks)))
        first = place.astype(np.intp)
        second = np.minimum(first + 1, len(self.ticks) - 1)
        return Bracket(self.order[first], self.order[second], place - first, inside)


def _half_cells(ticks: np.ndarray) -> tuple[float, float]:
    steps = np.diff(ticks)
    return (steps[0] / 2, steps[-1] / 2) if steps.size else (0.0, 0.0)


def interpolate(maps: np.ndarray, brackets: list[Bracket]) -> np.ndarray:
    """Interpolate from the nodes around each point that have a value, with a bracket an axis."""
    total, weights = np.zeros((2, len(brackets[0].share)))
    sides = [((b.first, 1 - b.share), (b.second, b.share)) for b in brackets]
    for corner in itertools.product(*sides):
        values = maps[tuple(index for index, _ in corner)]
        known = ~np.isnan(values)
        weight = known * np.prod([share for _, share in corner], axis=0)
        total += weight * np.where(known, values, 0)
        weights += weight
    return np.divide(total, weights, out=np.full_like(total, np.nan), where=weights > _LEAST_WEIGHT)
