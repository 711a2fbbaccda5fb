"""The distribution of what a gap may hold, learnt from the withheld cells that were most like it.

A cell has a centre, which is the blend's value, and a scale, which is the size of its error. The
withheld errors, divided by their scales, give the shape. That shape changes with the scale, and
with the distance to a bound: rain is skewed and often exactly 0 where little is expected, and
nearly normal where much is. So the errors are gathered at a small grid of knots in those two
coordinates, and a cell takes its quantiles from the knots around it. The mean, the median, the
deviation, the quantiles and the draws are all read from those quantiles.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from tecfill.engine.auto.calibration import PRIOR_HOLES
from tecfill.engine.auto.stacking import hat_weights
from tecfill.engine.numerics.standardised import Z90

_SCORES = np.linspace(-4, 4, 81)  # the normal scores at which the quantiles are kept
_MASSES = np.diff(ndtr(np.r_[-np.inf, (_SCORES[1:] + _SCORES[:-1]) / 2, np.inf]))
_MIDDLE = len(_SCORES) // 2
_CELLS_PER_KNOT, _MOST_KNOTS = 700, (7, 5)  # the latter along the two coordinates
_MOST_CELLS = 150_000
_POOLED_CELLS = 20  # the weight at each knot of the knots beside it, for those that are near empty
_LEAST_BIAS = 0.03  # in scales: how far off centre a blend with symmetric errors is expected to be
_NEAR_A_BOUND = 0.15  # in the first coordinate; further away, a bound says nothing of the shape
_FINE = 256  # steps along each coordinate in the tables that are read at every cell


class Cells(NamedTuple):
    """The centres, scales and bounds of some cells. The bounds may be single numbers."""

    centre: np.ndarray
    scale: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """Return how near each cell is to a bound (negative at the top), and its log scale."""
        scale = np.maximum(self.scale, np.float32(1e-30))
        nearness = np.zeros_like(scale)
        for sign, bound in ((1, self.floor), (-1, self.ceiling)):
            if np.isfinite(bound).any():
                room = np.maximum(sign * (self.centre - bound), 0)
                nearness += sign * np.log1p(scale / (room + 0.02 * scale))
        return nearness, np.log(scale)

    def value(self, standardised: np.ndarray) -> np.ndarray:
        """Return the values that lie so many scales from the centres, within the bounds."""
        return np.asarray(
            np.clip(self.centre + self.scale * standardised, self.floor, self.ceiling)
        )


class Distribution:
    """Quantiles of the standardised error, and the chances of lying on a bound, at each knot.

    It is fitted to withheld `cells` and their `truth`. Cells of one of the `blocks` may err
    together, and `holes` is the evidence against normal errors of the given scale. `estimate` is
    "mean" or "median".
    """

    def __init__(
        self, cells: Cells, truth: np.ndarray, blocks: np.ndarray, holes: float, estimate: str
    ) -> None:
        self._is_median = estimate == "median"
        rows = np.flatnonzero(np.isfinite(truth - cells.centre) & (cells.scale > 0))
        rows = rows[:: len(rows) // _MOST_CELLS + 1]
        errors = (truth[rows] - cells.centre[rows]) / cells.scale[rows]
        rows, errors = rows[np.argsort(errors)], np.sort(errors)
        cells, truth = Cells(*(each[rows] for each in cells)), truth[rows]
        coordinates = cells.coordinates()
        self._knots = _place_knots(*coordinates)
        first, second = (hat_weights(*each) for each in zip(coordinates, self._knots, strict=True))
        on_bounds = np.array([truth <= cells.floor, truth >= cells.ceiling])
        blocks, quantiles, chances = blocks[rows], [], []
        bias = _evident_bias(errors, cells.scale / (cells.scale.sum() or 1), blocks, holes)
        for one in first:
            near = np.flatnonzero(one)
            for other in second:
                weights = _pooled(one[near] * other[near], one[near], cells.scale[near])
                quantiles.append(_quantiles(errors[near], weights, blocks[near], holes, bias))
                chances.append(on_bounds[:, near] @ weights)
        shape = (len(first), len(second), -1)
        self._quantiles, self._chances = np.reshape(quantiles, shape), np.reshape(chances, shape)
        centres = self._quantiles[..., _MIDDLE] if self._is_median else self._quantiles @ _MASSES
        widths = np.apply_along_axis(_half_width, -1, self._quantiles - centres[..., None])
        self.widths = widths / Z90
        self._fine = [self._refined(table) for table in (centres, self.widths)]

    def summarise(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean or the median of each cell, and its deviation.

        The deviation is that of a normal distribution with as wide a 90% interval around it.
        """
        index = 0
        for coordinate, knots in zip(cells.coordinates(), self._knots, strict=True):
            steps = (coordinate - float(knots[0])) * ((_FINE - 1) / float(np.ptp(knots) or np.inf))
            index = index * _FINE + np.fmin(np.fmax(steps + 0.5, 0), _FINE - 1).astype(np.int32)
        shift, width = (table.take(index) for table in self._fine)
        if self._is_median and self._chances.max() > 0:
            return self.at_scores(cells, np.zeros(1))[0], cells.scale * width
        return cells.value(shift), cells.scale * width

    def at_scores(self, cells: Cells, scores: np.ndarray) -> np.ndarray:
        """Return the quantiles at normal `scores`: a row for each, or for each row of them."""
        from scipy.ndimage import map_coordinates

        def read(table: np.ndarray, *last: np.ndarray) -> np.ndarray:
            return np.asarray(map_coordinates(table, [*place, *last], order=1, mode="nearest"))

        place = [
            np.interp(np.nan_to_num(coordinate), knots, np.arange(len(knots)))
            for coordinate, knots in zip(cells.coordinates(), self._knots, strict=True)
        ]
        on_floor, on_ceiling = (
            ndtri(read(self._chances[..., side])) if self._chances[..., side].any() else -np.inf
            for side in (0, 1)
        )
        found = np.empty((len(scores), len(cells.centre)), cells.centre.dtype)
        for row, score in zip(found, scores, strict=True):
            step = np.broadcast_to((score - _SCORES[0]) / (_SCORES[1] - _SCORES[0]), row.shape)
            row[...] = cells.value(read(self._quantiles, step))
            for bound, rests in (
                (cells.floor, score < on_floor),
                (cells.ceiling, -score < on_ceiling),
            ):
                # A knot's chance is shared with cells that are too far from the bound to reach it.
                in_reach = np.abs(row - bound) <= np.abs(row - cells.centre) + cells.scale
                np.copyto(row, bound, where=rests & in_reach)
        return found

    def _refined(self, table: np.ndarray) -> np.ndarray:
        """Interpolate a table onto an even grid, which is much quicker to read than the knots."""
        first, second = (hat_weights(np.linspace(k[0], k[-1], _FINE), k) for k in self._knots)
        return np.asarray(first.T @ table @ second, np.float32)


def _place_knots(nearness: np.ndarray, size: np.ndarray) -> list[np.ndarray]:
    """Place as many knots as the cells can bear along each coordinate, at even quantiles."""
    if not len(size):
        return [np.zeros(1), np.zeros(1)]
    budget = len(size) / _CELLS_PER_KNOT
    low, high = np.quantile(nearness, [0.03, 0.97])
    across = int(
        np.clip(min(1.5 * budget**0.5 + 1, (high - low) / _NEAR_A_BOUND), 1, _MOST_KNOTS[0])
    )
    along = int(np.clip(budget / across, 1, _MOST_KNOTS[1]))
    knots = []
    for coordinate, count in ((nearness, across), (size, along)):
        # Halfway between even shares and even steps, so that knots neither coincide nor lie empty.
        at_shares = np.quantile(coordinate, np.linspace(0.03, 0.97, count))
        even = np.linspace(at_shares[0], at_shares[-1], count)
        knots.append((at_shares + even)[: count if np.ptp(even) > 1e-3 else 1] / 2)
    return knots


def _pooled(own: np.ndarray, wider: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return a knot's weights, of sum 1: its `own` cells, and a little of a `wider` set.

    Its own count in proportion to their scale, which keeps the total and not the mean ratio.
    """
    if not len(scale):
        return scale
    relative = scale * (own.sum() / (own @ scale) if own.any() else 1 / scale.mean())
    weights = own * relative + wider * np.minimum(relative, 1) * (_POOLED_CELLS / wider.sum())
    return np.asarray(weights / (weights.sum() or 1))


def _variance(influence: np.ndarray, weights: np.ndarray, blocks: np.ndarray) -> float:
    """Return the sampling variance of a weighted statistic, from its `influence` in each block."""
    freedom = 1 - np.sum(np.bincount(blocks, weights) ** 2)  # one block cannot show its own offset
    between = np.sum(np.bincount(blocks, weights * influence) ** 2)
    return float(between / freedom) if freedom > 1e-6 else np.inf


def _evident_bias(
    errors: np.ndarray, weights: np.ndarray, blocks: np.ndarray, holes: float
) -> float:
    """Return what is left of the squared mean of all errors beyond two standard errors.

    A hole may span several blocks, so the variance is at least that of a mean over the holes.
    """
    mean = float(weights @ errors)
    by_holes = float(weights @ (errors - mean) ** 2) / (holes or 1)
    return max(mean**2 - 4 * max(_variance(errors - mean, weights, blocks), by_holes), 0)


def _quantiles(
    errors: np.ndarray, weights: np.ndarray, blocks: np.ndarray, holes: float, bias: float
) -> np.ndarray:
    """Return the quantiles at `_SCORES` of ascending `errors`, drawn towards a normal's.

    A few holes can put the mean and the median off centre by chance. A real bias comes with skew,
    where the blend may aim at either, or shows in all knots together. So each is shrunk by its
    variance against the squared distance between the two plus that `bias` (empirical Bayes).
    """
    if not len(errors):
        return _SCORES
    found = np.interp(ndtr(_SCORES), np.cumsum(weights) - weights / 2, errors)
    mean, median = float(weights @ errors), float(found[_MIDDLE])
    slope = (found[_MIDDLE + 2] - found[_MIDDLE - 2]) / (2 * ndtr(_SCORES[_MIDDLE + 2]) - 1)
    expected = (mean - median) ** 2 + bias + _LEAST_BIAS**2

    def shrunk(value: float, influence: np.ndarray) -> float:
        return value * expected / (expected + _variance(influence, weights, blocks))

    evidence = min(1 / np.sum(weights**2), holes)
    trust = evidence / (evidence + PRIOR_HOLES)
    mean_kept = shrunk(mean, errors - mean)
    median_kept = shrunk(median, slope * np.sign(errors - median) / 2)
    # An offset that is not believed is still an error, and widens the distribution.
    around = found - median
    widening = _half_width(found - mean_kept) / (_half_width(found - mean) or np.inf)
    around = trust * max(widening, 1) * around + (1 - trust) * _SCORES
    # Stretch one side and shrink the other, so that the distribution has both that were kept.
    tilt = (mean_kept - median_kept - around @ _MASSES) / (np.abs(around) @ _MASSES)
    return np.asarray(median_kept + around + np.clip(tilt, -0.5, 0.5) * np.abs(around))


def _half_width(quantiles: np.ndarray) -> float:
    """Return the distance from 0 within which 90% of a distribution lies."""
    sizes = np.abs(quantiles)
    order = np.argsort(sizes)
    return float(np.interp(0.9, np.cumsum(_MASSES[order]) - _MASSES[order] / 2, sizes[order]))
