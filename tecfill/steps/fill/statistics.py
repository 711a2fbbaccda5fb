"""Statistics of a variable's observations, gathered tile by tile in one pass."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from tecfill.field import Kind, Layout
from tecfill.steps.grid import land
from tecfill.steps.io.kinds import columns_of
from tecfill.steps.io.plane import TileInputs

_SAMPLE = 100_000  # values that decide on the logarithm
_WIDE_SPREAD = 10  # the 99th percentile over the 1st; within less, a logarithm changes little


class Statistics:
    """Counts and extremes of each series (a station, channel or column), or else of the whole.

    `count`, `negatives`, `low` and `high` broadcast to the values. The costlier statistics are
    gathered only if the `kinds` or the columns' units call for them.
    """

    def __init__(self, layout: Layout, kinds: Sequence[Kind], may_be_classes: bool) -> None:
        columns, axes = columns_of(layout), layout.axes
        along = [i for i, axis in enumerate(axes) if axis.is_ordered and axis.size > 1]
        self.has_series = bool(along)
        self._along = tuple(along or range(len(axes) - bool(columns)))
        self._kinds, self._cells = list(kinds), math.prod(layout.shape)
        self._mixes_units = len({column.units for column in columns}) > 1
        shape = [1 if i in self._along else axis.size for i, axis in enumerate(axes)]
        self.count, self.negatives, self._zeros, self._fractions = np.zeros((4, *shape), np.int64)
        self.low, self.high = np.full((2, *shape), np.nan)
        self.holds_classes = may_be_classes
        self._moments: list[list[tuple[float, float, float]]] = []
        self._sample: list[np.ndarray] = []
        self._steps = np.zeros((len(axes), 4))

    def add(self, part: TileInputs) -> None:
        """Take in some more cells."""
        values = part.usable

        def counted(cells: np.ndarray) -> np.ndarray:
            return np.count_nonzero(
                cells, self._along if self.count.size > 1 else None, keepdims=True
            )

        self.count += counted(~np.isnan(values))
        self.negatives += counted(values < 0)
        self.low = np.fmin(self.low, np.fmin.reduce(values, self._along, keepdims=True))
        self.high = np.fmax(self.high, np.fmax.reduce(values, self._along, keepdims=True))
        if self.holds_classes and not np.isnan(part.field.values).all():
            self.holds_classes = land.holds_classes(part.field)
        if Kind.CATEGORY in self._kinds:
            self._fractions += counted(values % 1 > 0)
        if self._mixes_units:
            self._zeros += counted(values == 0)
            self._moments.append([_moments(column) for column in np.moveaxis(values, -1, 0)])
        if self._kinds == [Kind.POSITIVE] and not (self.low <= 0).any():
            seen = values[~np.isnan(values)]
            stride = len(seen) * self._cells // values.size // _SAMPLE + 1
            self._sample.append(seen[::stride].astype(np.float64))
            for axis in range(values.ndim):
                self._steps[axis] += _steps(np.moveaxis(values, axis, 0))

    def ranges(self, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each column's least and greatest value, and whether all are whole numbers."""
        low, high, fractions = (
            np.reshape(each, (-1, columns)) for each in (self.low, self.high, self._fractions)
        )
        return np.fmin.reduce(low), np.fmax.reduce(high), fractions.sum(0) == 0

    def spreads(self) -> np.ndarray:
        """Return the standard deviation of each column of a table that mixes units."""
        counts, means, variances = np.moveaxis(np.array(self._moments), -1, 0)
        shares = counts / np.maximum(counts.sum(0), 1)
        return np.sqrt((shares * (variances + (means - (shares * means).sum(0)) ** 2)).sum(0))

    def rests_at_zero(self) -> np.ndarray:
        """Tell which columns of such a table are exactly 0 more than once, and never below."""
        zeros, negatives = (
            each.reshape(-1, each.shape[-1]).sum(0) for each in (self._zeros, self.negatives)
        )
        return (zeros > 1) & (negatives == 0)

    def favours_logarithm(self) -> bool:
        """Tell whether positive values are more symmetric, and more evenly rough, as logarithms.

        The second test is Box and Cox's criterion, for the steps between neighbours along the
        smoothest axis. Where square roots do better, as for smog, a logarithm would spend the
        fit on the noise of the lowest values.
        """
        if (self.low <= 0).any() or not self.count.any():
            return False
        sample = np.concatenate(self._sample)
        low, high = np.quantile(sample, [0.01, 0.99])
        if not (high > _WIDE_SPREAD * low and _skewness(np.log(sample)) < _skewness(sample)):
            return False
        costs = [
            (in_logarithms / pairs, 2 * in_roots / pairs / np.exp(logarithms / pairs / 2))
            for pairs, in_logarithms, in_roots, logarithms in self._steps
            if pairs
        ]
        return not (costs and min(costs)[1] < min(costs)[0])


def _moments(column: np.ndarray) -> tuple[float, float, float]:
    seen = column[~np.isnan(column)].astype(np.float64)
    return (seen.size, seen.mean(), seen.var()) if seen.size else (0, 0.0, 0.0)


def _steps(values: np.ndarray) -> list[float]:
    """Sum over neighbours on the first axis: 1, the steps in log and in root, and the log."""
    both = ~np.isnan(values[1:]) & ~np.isnan(values[:-1])
    first, second = values[1:][both], values[:-1][both]
    steps = [np.abs(f(first) - f(second)).sum(dtype=np.float64) for f in (np.log, np.sqrt)]
    return [len(first), *steps, np.log(first).sum(dtype=np.float64)]


def _skewness(values: np.ndarray) -> float:
    return abs(float(np.mean(((values - values.mean()) / values.std()) ** 3)))
