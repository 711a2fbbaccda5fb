"""A gap in one series filled by regression on other series that were observed during it.

The slopes are fitted near the gap, to levels or to steps. Any two drifting series are correlated
by chance, and their steps are not; but in noisy series the steps are mostly noise. Which few series
matter is uncertain, so regressions on many small sets are averaged by their fit. Each is fitted,
and counts, only where its own series were all observed.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from tecfill.engine.numerics.gaps.runs import fading_bridge

_LEEWAY = 0.1  # of a gap: a series covers it if it lacks no more than the fullest one and this
_POOL, _SETS, _SET_SIZE = 16, 28, 5  # the most similar series, and the sets drawn from them
# An example counts a quarter at the gap's length from it, or at this many ticks if that is more.
_REACH_OF_STEPS, _REACH_OF_LEVELS = 20, 100
_REACHES = 6  # on each side, beyond which examples count too little to be worth their time
MOST_EXAMPLES = 400
_FEWEST_EXAMPLES = 8
_RIDGE = 1e-3  # of the share of the variance that a series leaves unexplained by itself
_PREFERENCE = 2  # a set's weight is its unexplained share to minus this power
_GUESSED = 1e-3  # the weight of an example in which one of a set's series is only a guess


class Regressions(NamedTuple):
    """For each set: its series, their slopes, and the share of the variance left unexplained."""

    series: np.ndarray
    slopes: np.ndarray
    left: np.ndarray

    def predict(self, inputs: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sets' weighted mean at each tick, and the share left unexplained there."""
        each = (self.slopes[:, None] @ inputs[self.series])[:, 0]
        left = np.where(seen[self.series].all(1), self.left[:, None], 1 + self.left[:, None])
        shares = (left.min(0) / left) ** _PREFERENCE
        shares /= shares.sum(0)
        return (shares * each).sum(0), (shares * left).sum(0)


class Neighbours:
    """Series of unit variance, as (series, ticks), with a guess where they are `missing`."""

    def __init__(self, lines: np.ndarray, missing: np.ndarray, by_steps: bool) -> None:
        self._lines, self._by_steps = lines, by_steps
        self._examples = np.diff(lines) if by_steps else lines
        self._seen = ~(missing[:, 1:] | missing[:, :-1]) if by_steps else ~missing

    def fill(self, row: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the mean and variance in a gap; None if no other series was observed in it."""
        line, length = self._lines[row], stop - start
        span = slice(max(start - 1, 0), stop + (not self._by_steps))  # from edge to edge
        covered = self._seen[:, span].mean(1)
        covered[row] = 0
        others = np.flatnonzero(covered)
        reach = max(length, _REACH_OF_STEPS if self._by_steps else _REACH_OF_LEVELS)
        first = max(start - _REACHES * reach, 0)
        near = first + np.flatnonzero(self._seen[row, first : stop + _REACHES * reach])
        if not len(others) or len(near) < _FEWEST_EXAMPLES:
            return None
        ticks, weights = _thinned(near, (1 + np.maximum(start - near, near - stop) / reach) ** -2.0)
        inputs, seen = (
            each[others, first : ticks[-1] + 1].take(ticks - first, 1)
            for each in (self._examples, self._seen)
        )
        target = self._examples[row, ticks]
        centres, level = (
            (0.0, 0.0) if self._by_steps else (inputs @ weights[:, None], target @ weights)
        )
        inputs, target = inputs - centres, target - level
        fits = _fit(target, inputs, seen, weights, covered[others] >= covered.max() - _LEEWAY)

        def predict(part: slice) -> tuple[np.ndarray, np.ndarray]:
            mean, left = fits.predict(
                self._examples[others, part] - centres, self._seen[others, part]
            )
            return level + mean, left * (weights @ target**2) + 1e-300

        trend, variance = predict(span)
        before = line[start - 1] if start else np.nan
        after = line[stop] if stop < len(line) else np.nan
        if self._by_steps:
            return _summed(trend, variance, before, after)

        # What the others do not explain is carried in from the edges, for as long as it lasts.
        around = slice(max(start - reach, 0), stop + reach)
        rest = (line[around] - predict(around)[0]) * self._seen[row, around]
        memory = rest[1:] @ rest[:-1] / (rest @ rest + 1e-300)
        bridged, spread = fading_bridge(before - trend[0], after - trend[-1], length, memory)
        gap = slice(start - span.start, stop - span.start)
        return trend[gap] + bridged, variance[gap] * spread * (1 - memory**2)


def _thinned(ticks: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep a bounded number of examples, densest where they count most; the weights sum to 1."""
    totals = np.cumsum(weights) / weights.sum()
    kept = np.unique(np.searchsorted(totals, (np.arange(MOST_EXAMPLES) + 0.5) / MOST_EXAMPLES))
    weights = np.diff(totals[kept], prepend=0)
    return ticks[kept], weights / weights.sum()


def _summed(
    steps: np.ndarray, variances: np.ndarray, before: float, after: float
) -> tuple[np.ndarray, np.ndarray]:
    """Add up steps from one edge of a gap. What they miss the other by goes to the least sure."""
    if np.isnan(before):
        return after - steps[::-1].cumsum()[::-1], variances[::-1].cumsum()[::-1]
    path, spread = before + steps.cumsum(), variances.cumsum()
    if np.isnan(after):
        return path, spread
    shares = spread[:-1] / spread[-1]
    missed = after - path[-1]  # it also shows how far the steps' errors add up, and do not cancel
    return path[:-1] + shares * missed, shares * (1 - shares) * (spread[-1] + missed**2) / 2


def _fit(
    target: np.ndarray,
    inputs: np.ndarray,
    seen: np.ndarray,
    weights: np.ndarray,
    covering: np.ndarray,
) -> Regressions:
    """Regress on sets of the most similar `covering` series, and on sets of the most similar."""
    known = inputs * seen
    squares = known**2 @ weights
    alike = (known @ (weights * target)) ** 2 / (squares * (seen @ (weights * target**2)) + 1e-300)
    alike *= (seen @ weights) ** 0.02  # a match over a few examples is no evidence
    ranked = np.argsort(-alike, kind="stable")
    pool = ranked[covering[ranked]][:_POOL]
    size = min(len(pool), _SET_SIZE)
    series = pool[_sets(len(pool), size)]
    if not covering[ranked[:size]].all():
        series = np.concatenate([series, ranked[_sets(min(len(ranked), _POOL), size)]])

    counted = (seen[series].all(1) + _GUESSED) * weights
    chosen = np.vstack([inputs, target])[np.column_stack([series, np.full(len(series), -1)])]
    grams = (chosen * counted[:, None]) @ chosen.transpose(0, 2, 1)
    among, towards = grams[:, :-1, :-1], grams[:, :-1, -1:]
    ridges = among.diagonal(0, 1, 2) * (_RIDGE * (1 - alike[series]) + 1e-10) + 1e-20
    slopes = np.linalg.solve(among + ridges[:, None] * np.eye(size), towards)
    explained = (slopes * (2 * towards - among @ slopes)).sum((1, 2))
    left = np.maximum(1 - explained / (grams[:, -1, -1] + 1e-300), 1e-12)
    # A set that was seldom observed together can fit its few examples by chance.
    examples = counted.sum(1) ** 2 / (counted**2).sum(1)
    return Regressions(series, slopes[..., 0], left / np.maximum(1 - size / examples, 1e-3) ** 2)


@cache
def _sets(count: int, size: int) -> np.ndarray:
    """Draw sets among `count` ranked series, which favour the first. They are always the same."""
    lots = np.random.default_rng(0).gumbel(size=(_SETS, count)) - np.log(np.arange(count) + 3)
    lots[0] = -np.arange(count)
    return np.unique(np.sort(np.argsort(-lots)[:, :size]), axis=0)
