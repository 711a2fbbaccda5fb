"""Gradient-boosted symmetric regression trees.

All nodes on a level of a symmetric tree ask the same question (Prokhorenkova and others, 2018). So
a tree is a table that a few comparisons index, and numpy fits it a level at a time. scikit-learn's
trees are no better here. They take several times as long, and longer to import than a short series
takes to fill.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tecfill.engine.numerics.parallel import chunks

_BINS = 64  # of each feature; the first holds the unknown values
_QUANTILE_ROWS = 4000
_SEARCHED_ROWS = 12_000  # that choose a tree's questions; all rows then set its values
_PRIOR_ROWS = 30.0  # of zeros in every leaf, so that small leaves say little
_FEWEST_FEATURES, _FEATURE_SHARE = 8, 0.5  # that a tree may ask about
_ROWS_AT_ONCE = 1 << 15


class _Tree(NamedTuple):
    """Bit k of a row's leaf says whether its bin of `features[k]` is above `bins[k]`."""

    features: np.ndarray
    bins: np.ndarray
    values: np.ndarray


class Trees:
    """`count` trees fitted by squared error to (row, feature) `inputs`, in which NaN is unknown.

    A tree is about as expressive as a free one with so many `leaves`, and `rate` is the share of
    its values that is taken. There are no weights: repeat rows instead.
    """

    def __init__(
        self,
        inputs: np.ndarray,
        target: np.ndarray,
        count: int,
        leaves: int,
        rate: float,
        seed: int,
    ) -> None:
        rng, depth = np.random.default_rng(seed), min(math.ceil(math.log2(leaves)) + 1, 8)
        self._edges = _edges(inputs[:: len(inputs) // _QUANTILE_ROWS + 1])
        self._mean = float(np.mean(target))
        self._trees: list[_Tree] = []
        bins, left = _binned(inputs, self._edges), np.asarray(target, np.float64) - self._mean
        asked = max(round(_FEATURE_SHARE * len(bins)), _FEWEST_FEATURES)
        every = math.ceil(len(left) / _SEARCHED_ROWS)
        for number in range(count):
            some, rows = rng.permutation(len(bins))[:asked], slice(number % every, None, every)
            which, cuts = _questions(bins[some, rows], left[rows], depth)
            leaf = _leaves(bins, some[which], cuts).astype(np.intp)
            values = rate * np.bincount(leaf, left, 2**depth)
            values /= np.bincount(leaf, minlength=2**depth) + _PRIOR_ROWS
            left -= values[leaf]
            self._trees.append(_Tree(some[which], cuts, values))

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        """Return a value for each row."""
        total = np.full(len(inputs), self._mean)
        for part in chunks(len(inputs), _ROWS_AT_ONCE):
            bins = _binned(inputs[part], self._edges)
            for tree in self._trees:
                total[part] += tree.values.take(_leaves(bins, tree.features, tree.bins))
        return total


def _edges(sample: np.ndarray) -> np.ndarray:
    """Return the (edge, feature) quantiles that part the bins; the first parts NaN from all."""
    ordered, known = np.sort(sample, 0), np.count_nonzero(~np.isnan(sample), axis=0)
    ranks = np.outer(np.arange(_BINS - 1), known) // (_BINS - 1)
    edges = np.take_along_axis(ordered, ranks, 0).astype(np.float32)
    edges[0] = np.where((known > 0) & (known < len(sample)), -np.inf, edges[1])
    return edges


def _binned(inputs: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the (feature, row) number of edges below each value."""
    bins = np.empty(inputs.shape[::-1], np.uint8)
    for feature, column in enumerate(np.ascontiguousarray(inputs.T, np.float32)):
        np.sum((column > edges[:, feature, None]).view(np.uint8), 0, np.uint8, bins[feature])
    return bins


def _leaves(bins: np.ndarray, features: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    answers = (bins[features] > cuts[:, None]).view(np.uint8)
    answers *= 1 << np.arange(len(cuts), dtype=np.uint8)[:, None]
    return answers.sum(0, np.uint8)


def _questions(bins: np.ndarray, target: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose the feature and the bin of each level, by the squared error that they save."""
    size = len(bins) * _BINS
    codes = np.ascontiguousarray(bins.T) * np.intp(len(bins)) + np.arange(len(bins))
    # One pass gives both the count and the sum of a bin, if every value is added to a large one.
    large = 4 * float(np.abs(target).sum()) + 1e-30
    weights, leaf = target + large, np.zeros(len(target), np.intp)

    def totals(rows: np.ndarray | slice, leaves: int) -> np.ndarray:
        """Add up (leaf, bin, feature) for these rows, over each bin and those before it."""
        index = (codes[rows] + leaf[rows, None]).ravel()
        found = np.bincount(index, np.repeat(weights[rows], len(bins)), leaves * size)
        found = np.cumsum(found.reshape(leaves, _BINS, -1), 1)
        counts = np.rint(found / large)
        return np.array([found - counts * large, counts], np.float32)

    features, cuts = np.empty(depth, np.intp), np.empty(depth, np.uint8)
    below = totals(slice(None), 1)
    for level in range(depth):
        sides = below, below[:, :, -1:] - below
        gains = sum(sums**2 / (counts + np.float32(_PRIOR_ROWS)) for sums, counts in sides)
        cuts[level], features[level] = divmod(int(np.argmax(np.sum(gains, 0))), len(bins))
        if level < depth - 1:  # only the smaller side is added up: the other is what is left
            above = bins[features[level]] > cuts[level]
            rows = np.flatnonzero(above if 2 * np.count_nonzero(above) < len(above) else ~above)
            fewer = totals(rows, 2**level)
            below = np.concatenate([below - fewer, fewer], 1)
            leaf[rows] += 2**level * size
    return features, cuts
