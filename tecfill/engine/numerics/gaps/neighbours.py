"""A gap in one series filled by regression on other series that were observed through it.

The slopes are fitted near the gap, to levels or to steps. Any two drifting series are correlated
by chance, and their steps are not; but in noisy series the steps are mostly noise. Which few series
matter is uncertain, so regressions on many small sets are averaged by their fit. Each is fitted
where its own series were all observed.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from tecfill.engine.numerics.gaps.runs import fading_bridge

_LEEWAY = 0.1  # of a gap's steps, that a series may lack beyond those that the fullest one lacks
_POOL, _SETS, _SET_SIZE = 16, 32, 5  # the most similar series, and the sets drawn from them
# An example counts a quarter at the gap's length from it, or at this many ticks if that is more.
_REACH_OF_STEPS, _REACH_OF_LEVELS = 20, 100
_REACHES = 6  # on each side, beyond which examples count too little to be worth their time
MOST_EXAMPLES = 600
_FEWEST_EXAMPLES = 8
_RIDGE = 1e-3  # of the share of the variance that a series leaves unexplained by itself
_PREFERENCE = 3  # a set's weight is its unexplained share to minus this power
_GUESSED = 1e-3  # the weight of an example in which one of a set's series is only a guess


class Neighbours:
    """Series of unit variance, as (series, ticks), with a guess where they are `missing`."""

    def __init__(self, lines: np.ndarray, missing: np.ndarray, by_steps: bool) -> None:
        self._lines, self._missing = lines, missing
        self._examples = np.diff(lines) if by_steps else lines
        self._by_steps = by_steps
        self._seen = ~(missing[:, 1:] | missing[:, :-1])

    def fill(self, row: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the mean and variance in a gap; None if no other series covers it."""
        lines, length = self._lines, stop - start
        lacking = np.count_nonzero(self._missing[:, max(start - 1, 0) : stop + 1], axis=1)
        covering = np.flatnonzero(lacking <= min(lacking.min() + _LEEWAY * length, length - 1))
        reach = max(length, _REACH_OF_STEPS if self._by_steps else _REACH_OF_LEVELS)
        first = max(start - _REACHES * reach, 0)
        ticks = first + np.flatnonzero(self._seen[row, first : stop + _REACHES * reach])
        if not len(covering) or len(ticks) < _FEWEST_EXAMPLES:
            return None
        ticks = ticks[:: len(ticks) // MOST_EXAMPLES + 1]
        weights = (1 + np.maximum(start - ticks, ticks - stop) / reach) ** -2.0
        weights /= weights.sum()
        window, at = slice(first, ticks[-1] + 1), ticks - first
        inputs, seen = (each[covering, window].take(at, 1) for each in (self._examples, self._seen))
        target = self._examples[row, ticks]
        if not self._by_steps:
            inputs, target = inputs - (inputs @ weights)[:, None], target - target @ weights
        pool, slopes = _slopes(target, inputs, seen, weights)

        # What the others do not explain is carried in from the edges, for as long as it lasts.
        last = max(ticks[-1] + 2, stop + 1)
        trend = slopes @ lines[covering[pool], first:last]
        rest = lines[row, first:last] - trend
        level = weights @ (rest[at] + rest[at + 1]) / 2
        rest -= level
        now, then = rest[at], rest[at + 1]
        variance = weights @ (now**2 + then**2) / 2
        memory = weights @ (now * then) / (variance + 1e-300)
        # A short window understates a long memory, by about this much (Kendall, 1954).
        memory = min(max(memory + (1 + 3 * memory) / (4 * reach), 0), 1)
        before = rest[start - 1 - first] if start else np.nan
        after = rest[stop - first] if stop < lines.shape[1] else np.nan
        bridged, spread = fading_bridge(before, after, length, memory)
        noise = weights @ (then - memory * now) ** 2
        return trend[start - first : stop - first] + level + bridged, noise * spread


def _slopes(
    target: np.ndarray, inputs: np.ndarray, seen: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of `inputs` that are most like the `target`, and a slope for each."""
    known = inputs * seen
    products = (known**2 @ weights) * (seen @ (weights * target**2))
    alike = (known @ (weights * target)) ** 2 / (products + 1e-300)
    alike *= (seen @ weights) ** 0.02  # a match over a few examples is no evidence
    pool = np.argsort(-alike, kind="stable")[:_POOL]
    table = np.vstack([inputs[pool], target])
    sizes = np.sqrt(table**2 @ weights) + 1e-150
    table /= sizes[:, None]

    sets = _sets(len(pool))
    counted = (seen[pool][sets].all(1) + _GUESSED) * weights
    chosen = table[np.column_stack([sets, np.full(len(sets), len(pool))])]
    grams = (chosen * counted[:, None]) @ chosen.transpose(0, 2, 1)
    grams /= counted.sum(1)[:, None, None]
    among, towards = grams[:, :-1, :-1], grams[:, :-1, -1:]
    ridges = (_RIDGE * (1 - alike[pool]) + 1e-10)[sets][:, None] * np.eye(sets.shape[1])
    slopes = np.linalg.solve(among + ridges, towards)
    explained = (slopes * (2 * towards - among @ slopes)).sum((1, 2))
    left = np.maximum(1 - explained / (grams[:, -1, -1] + 1e-300), 1e-12)
    shares = (left / left.min()) ** -_PREFERENCE
    mean = np.bincount(sets.ravel(), (slopes[..., 0] * shares[:, None]).ravel(), len(pool))
    return pool, mean / shares.sum() * sizes[-1] / sizes[:-1]


@cache
def _sets(count: int) -> np.ndarray:
    """Draw sets among `count` ranked series, which favour the first. They are always the same."""
    lots = np.random.default_rng(0).gumbel(size=(_SETS, count)) - np.log(np.arange(count) + 3)
    lots[0] = -np.arange(count)
    return np.unique(np.sort(np.argsort(-lots)[:, :_SET_SIZE]), axis=0)
