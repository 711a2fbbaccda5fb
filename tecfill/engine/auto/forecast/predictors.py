"""What a forecast may know at its origin: the mean of earlier cycles, and departures from it.

Every array here is (tick, cell), and its value at a tick depends on no later one. So the same
arrays serve for the real forecast and for those that are made from earlier origins to check it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from tecfill.axis import Axis
from tecfill.engine.auto.state import SPATIAL

_DECAYS = (0.8, 0.5, 0.95)  # the weight of a cycle over that of the next; the first is the base
_BLURS = ((1 / 20, 3), (1 / 7, 7))  # widths: as a share of an axis, and at least in cells
_MOST_LAGS = 26  # of a series; enough for two tides or a day of hourly values
_TICKS_PER_LAG = 16


@dataclass(frozen=True, eq=False)
class Frame:
    """The axes of one time step, and the `drift` along each of them in cells a tick."""

    axes: tuple[Axis, ...]
    drift: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(axis.size for axis in self.axes)

    @property
    def space(self) -> list[int]:
        """The axes along which neighbours are alike."""
        return [i for i, axis in enumerate(self.axes) if axis.role in SPATIAL]

    def blurs(self, array: np.ndarray) -> list[np.ndarray]:
        """Return ever smoother copies of (tick, cell) maps, or none of series."""
        blurred = []
        for share, least in _BLURS if self.space else ():
            maps = array.reshape(-1, *self.shape)
            for i in self.space * 2:
                width = max(int(share * self.shape[i]) | 1, least)
                mode = "wrap" if self.axes[i].period else "nearest"
                maps = ndimage.uniform_filter1d(maps, width, i + 1, mode=mode)
            blurred.append(maps.reshape(array.shape))
        return blurred

    def upstream(self, cells: np.ndarray, ticks: float) -> list[tuple[np.ndarray, float]]:
        """Find where these cells' content was so many ticks ago, as corners and their weights."""
        if not (ticks and self.drift.any()):
            return [(cells, 1.0)]
        sides: list[list[Any]] = []
        for place, shift in zip(np.unravel_index(cells, self.shape), self.drift, strict=True):
            whole, part = divmod(-float(shift) * ticks, 1)
            sides.append([(place + int(whole) + n, w) for n, w in enumerate((1 - part, part)) if w])
        modes: Any = tuple("wrap" if axis.period else "clip" for axis in self.axes)
        return [
            (
                np.ravel_multi_index([place for place, _ in corner], self.shape, modes),
                math.prod(weight for _, weight in corner),
            )
            for corner in itertools.product(*sides)
        ]


class Predictors:
    """The predictors of a `record` without gaps, whose cycles have these `periods` in ticks.

    The forecast is the first cycle's mean plus a weighted sum of the predictors. Without a cycle,
    the period is one tick, and that mean is the newest value. `background` is another estimate on
    the record's level, which goes on past its end. Which predictors there are depends on
    `length`, the ticks that were measured, since a forecast may have been appended to them.
    """

    def __init__(
        self,
        record: np.ndarray,
        length: int,
        frame: Frame,
        periods: Sequence[float],
        background: np.ndarray | None,
    ) -> None:
        self.record, self._frame, self._background = record, frame, background
        self.period, *others = periods or [1.0]
        decays = _DECAYS if periods else (0.0, *_DECAYS)
        self._means = [(self.period, _cycle_mean(record, self.period, each)) for each in decays]
        self._means += [(each, _cycle_mean(record, each, _DECAYS[0])) for each in others]
        ticks = np.arange(len(record))
        self._departure = record - _at(self._means[0][1], ticks - self.period)
        self._departure[ticks < self.period] = 0
        self._departures = [self._departure, *frame.blurs(self._departure)]
        self._overall = self._departure.mean(1, keepdims=True)
        self._length, self._lags = length, min(length // _TICKS_PER_LAG, _MOST_LAGS)

    def of_values(
        self, origins: np.ndarray, cells: np.ndarray, lead: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the base as (origin, cell), and the predictors as (origin, cell, predictor)."""

        def get(array: np.ndarray, ticks: np.ndarray, moved: float = 0) -> np.ndarray:
            if array.shape[1] == 1:
                return _at(array, ticks)
            corners = self._frame.upstream(cells, moved)
            return np.asarray(sum(w * _at(array, ticks, at) for at, w in corners))

        before = self._same_phase(origins, lead, self.period)
        base, newest = get(self._means[0][1], before), get(self.record, origins)
        level, recent = (get(each, origins) for each in self._running_means)
        columns = [get(self.record, before) - base, newest - base, level - base, recent]
        for number, (period, mean) in enumerate(self._means[1:], 1):
            columns.append(get(mean, self._same_phase(origins, lead, period)) - base)
            if period != self.period or (number == 1 and not self._frame.space):
                columns.append(newest - get(mean, origins - period))
        columns += [get(self._overall, ticks) for ticks in (origins, origins - 1, before)]
        if self._frame.space:
            shares = (0, 0.5, 1) if self._frame.drift.any() else (0,)
            for departure, lag, share in itertools.product(self._departures, (0, 1), shares):
                columns.append(get(departure, origins - lag, share * (lead + lag)))
            columns += [get(each, before) for each in self._departures[1:]]
            columns += [get(self.record, origins, share * lead) - base for share in shares[1:]]
            columns += [get(self._smooth_mean, before) - base, get(self._smooth_recent, origins)]
            # A departure is often a change in the size of the whole cycle.
            swing = base - level
            changes = (get(each, origins) for each in (self._overall, self._departures[-1]))
            columns += [swing * np.clip(change, -1, 1) for change in changes]
        else:
            # The last cycle once more, raised by the change since then.
            columns.append(columns[0] + newest - get(self.record, origins - self.period))
            columns += [get(self._departure, origins - lag) for lag in range(3)]
            columns += [get(self.record, origins - lag) - newest for lag in range(1, self._lags)]
            columns += [get(each, origins) - level for each in self._long_means]
        if self._background is not None:
            columns.append(get(self._background, origins + lead) - base)
            moves = (0, lead) if self._frame.drift.any() else (0,)
            columns += [get(each, origins, moved) for each in self._misfits for moved in moves]
        return base, np.stack(np.broadcast_arrays(base, *columns)[1:], -1)

    def of_errors(self, origins: np.ndarray, cells: np.ndarray, lead: int) -> np.ndarray:
        """Return sizes, (origin, cell, predictor), of which the error's is a weighted sum.

        They are: a constant; what is usual at this cell and phase; the newest surprises nearby;
        and the usual times the `unrest` of the whole array, just now and over the last cycle.
        """
        usual = _at(self._usual, self._same_phase(origins, lead, self.period), cells)
        columns = [np.ones_like(usual), usual, _at(self._surprise, origins, cells)]
        columns += [usual * each[origins, None] for each in (self.unrest, self._lasting_unrest)]
        return np.stack(columns, -1)

    def disturbance(self, origins: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the size of the newest departures as (origin, cell): nearby, or over the array."""
        overall = np.sqrt(np.mean(self._departure[origins] ** 2, 1, keepdims=True))
        return np.maximum(np.abs(_at(self._departures[-1], origins, cells)), overall)

    @cached_property
    def unrest(self) -> np.ndarray:
        """At each tick, the size of the newest surprises over the whole array."""
        return self._surprise.mean(1)

    @staticmethod
    def _same_phase(origins: np.ndarray, lead: int, period: float) -> np.ndarray:
        """Return the last ticks up to the origins that have the phase of the forecast's."""
        return origins + lead - period * math.ceil(lead / period)

    @cached_property
    def _span(self) -> int:
        """The ticks over which a cycle cancels, or a few if there is none."""
        return round(self.period) if self.period > 1 else 8

    @cached_property
    def _running_means(self) -> list[np.ndarray]:
        return [_trailing(each, self._span) for each in (self._means[2][1], self._departure)]

    @cached_property
    def _long_means(self) -> list[np.ndarray]:
        spans = (self._span * 3**power for power in range(5))
        return [_trailing(self.record, span) for span in spans if span < self._length]

    @cached_property
    def _smooth_mean(self) -> np.ndarray:
        return self._frame.blurs(self._means[0][1])[0]

    @cached_property
    def _smooth_recent(self) -> np.ndarray:
        return _trailing(self._departures[-1], self._span)

    @cached_property
    def _misfits(self) -> list[np.ndarray]:
        assert self._background is not None
        misfit = self.record - self._background[: len(self.record)]
        return [misfit, _trailing(misfit, self._span), *self._frame.blurs(misfit)]

    @cached_property
    def _surprise(self) -> np.ndarray:
        """How far each departure was from the one before: over a region, or a few steps."""
        jumps = np.abs(np.diff(self._departure, axis=0, prepend=self._departure[:1]))
        return self._frame.blurs(jumps)[0] if self._frame.space else _trailing(jumps, 4)

    @cached_property
    def _usual(self) -> np.ndarray:
        sizes = np.abs(self._departure)
        sizes = self._frame.blurs(sizes)[0] if self._frame.space else _trailing(sizes, 2)
        return _cycle_mean(sizes, self.period, 0.9 if self.period > 1 else 0.98)

    @cached_property
    def _lasting_unrest(self) -> np.ndarray:
        return _trailing(self.unrest, self._span)


def _at(array: np.ndarray, ticks: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
    """Read (tick, cell) at ticks that may be fractions. Those before the first take the first."""
    whole, part = np.divmod(np.maximum(ticks, 0), 1)
    rows = whole.astype(np.intp)

    def take(rows: np.ndarray) -> np.ndarray:
        return array[rows] if cells is None else array[rows[:, None], cells]

    if not part.any():
        return take(rows)
    share = part[:, None].astype(array.dtype)
    return (1 - share) * take(rows) + share * take(rows + (part > 0))


def _cycle_mean(record: np.ndarray, period: float, decay: float) -> np.ndarray:
    """Average each tick with those whole periods before it, with weights that fall by `decay`."""
    mean, counts = record.copy(), np.ones((len(record), 1), record.dtype)
    if period == 1:  # each pass doubles the ticks that are summed, so a long series takes few
        reach = 1
        while reach < len(record) and (weight := decay**reach) > 1e-4:
            for sums in (mean, counts):
                sums[reach:] += weight * sums[:-reach]
            reach *= 2
        return mean / counts
    for first in range(math.ceil(period), len(record), int(period)):
        ticks = np.arange(first, min(first + int(period), len(record)))
        counts[ticks] = 1 + decay * _at(counts, ticks - period)
        earlier = _at(mean, ticks - period)
        mean[ticks] = earlier + (record[ticks] - earlier) / counts[ticks]
    return mean


def _trailing(array: np.ndarray, span: int) -> np.ndarray:
    """Average each tick with those just before it, `span` in all."""
    return ndimage.uniform_filter1d(array, span, 0, mode="nearest", origin=(span - 1) // 2)
