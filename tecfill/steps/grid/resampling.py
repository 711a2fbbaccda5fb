"""Weights that carry an array to other positions along one axis: in space, in time, or by name.

Values are interpolated by the cubic through four nodes. Where one of those is missing, the nodes on
either side serve, or the one that is there. A cell that spans several nodes gets their mean.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tecfill.axis import Axis, Role
from tecfill.steps.grid.alignment import nearest, typical_step

DAY = 86400.0
EARLIER_DAYS = 10  # at most, of those that have the time of day
_DECAY = 0.7  # the weight of a day, over that of the day after it
_SAME = 0.01  # of a step: room for coordinates that were stored in float32
_LONGEST_STEP = 1.6  # typical steps; frames that lie further apart have lost one between them
_AVERAGED = 1.9  # a cell that spans this many nodes gets their mean
_UNEVEN = 3.0  # the ratio of steps beyond which a cubic would swing


@dataclass(frozen=True, eq=False)
class Weights:
    """Sparse matrices of (wanted, stored) positions. `plain` has no negative entry.

    `smooth` is used where none of its nodes is missing. An empty row of `plain` gives NaN.
    """

    plain: sparse.csr_array
    smooth: sparse.csr_array

    @classmethod
    def picking(cls, nodes: np.ndarray, size: int) -> Weights:
        """Make the weights that take one of `size` nodes for each position; -1 is none."""
        rows = np.flatnonzero(nodes >= 0)
        matrix = _matrix(np.ones(len(rows)), rows, nodes[rows], (len(nodes), size))
        return cls(matrix, matrix)

    @property
    def covered(self) -> np.ndarray:
        """True for each wanted position that has a node."""
        return np.diff(self.plain.indptr) > 0

    @property
    def nodes(self) -> np.ndarray:
        """The stored positions that are needed, in ascending order."""
        return np.union1d(self.plain.indices, self.smooth.indices)

    def changed(self, change: Callable[[sparse.csr_array], sparse.csr_array]) -> Weights:
        """Return a copy with `change` applied to both matrices."""
        return Weights(*(_tidy(change(each)) for each in (self.plain, self.smooth)))

    def part(self, wanted: slice) -> Weights:
        """Return the weights of some wanted positions."""
        return self.changed(lambda matrix: matrix[wanted])

    def otherwise(self, other: Weights) -> Weights:
        """Add the other's weights for the positions that these do not cover."""
        rest = other.changed(lambda matrix: matrix * ~self.covered[:, None])
        return Weights(_tidy(self.plain + rest.plain), _tidy(self.smooth + rest.smooth))

    def crossed(self, other: Weights) -> Weights:
        """Combine two axes into one, for points that have a position along both."""

        def cross(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
            left = sparse.kron(first, np.ones((1, second.shape[1])), "csr")
            return _tidy(left * sparse.kron(np.ones((1, first.shape[1])), second, "csr"))

        return Weights(cross(self.plain, other.plain), cross(self.smooth, other.smooth))

    def apply(self, blocks: Iterable[tuple[np.ndarray, np.ndarray]], axis: int) -> np.ndarray:
        """Resample an array that comes in blocks along `axis`, each with its stored positions."""
        sums: list[np.ndarray] = []
        least, most = np.inf, -np.inf
        for nodes, block in blocks:
            moved = np.moveaxis(block, axis, 0)
            flat = moved.reshape(len(moved), -1)
            plain, smooth = (m[:, nodes].astype(flat.dtype) for m in (self.plain, self.smooth))
            known = ~np.isnan(flat)
            new = [smooth @ flat, plain @ np.where(known, flat, 0), plain @ known]
            sums = [a + b for a, b in zip(sums, new, strict=True)] if sums else new
            least = np.fmin.reduce(flat, None, initial=least)
            most = np.fmax.reduce(flat, None, initial=most)
        cubic, total, share = sums
        result = np.divide(total, share, out=np.full_like(total, np.nan), where=share > 0)
        np.copyto(result, np.clip(cubic, least, most), where=~np.isnan(cubic) & (share > 0))
        return np.moveaxis(result.reshape(-1, *moved.shape[1:]), 0, axis)


def in_space(own: Axis, wanted: np.ndarray, width: float, blends: bool = True) -> Weights:
    """Weigh an ordered axis for cells of this `width` at the `wanted` coordinates.

    A node reaches half a step beyond an end, and to the pole if that is within a step. Longitudes
    may have any origin, and wrap if they span the globe. Without `blends` the nearest node serves.
    """
    have = own.positions
    if own.role is Role.LONGITUDE:
        have = have.round(4) % 360
        ticks = np.unique(have)
        west = ticks[np.argmax(np.diff(ticks, prepend=ticks[-1] - 360))]
        have = west + (have - west) % 360
        margin = (west + 360 - have.max()) / 2
        wanted = west - margin + (wanted - west + margin) % 360
    ticks, order = np.unique(have, return_index=True)
    if own.period:
        ticks, order = np.concatenate([ticks - 360, ticks, ticks + 360]), np.tile(order, 3)
    reach = np.full(len(wanted), (0.5 + _SAME) * typical_step(ticks))
    if own.role is Role.LATITUDE:
        for end in ticks[[0, -1]]:
            is_polar = abs(end) + (1 + _SAME) * typical_step(ticks) >= 90
            reach[is_polar & (wanted * end > end**2)] *= 2
    if blends:
        weights = _averaged(ticks, wanted - width / 2, width).otherwise(_between(ticks, wanted))
        weights = weights.otherwise(_held(ticks, wanted, reach))
    else:
        inside = (wanted >= ticks[0]) & (wanted <= ticks[-1])
        weights = _held(ticks, wanted, np.where(inside, np.inf, reach))
    return _as_stored(weights, order, own.size)


def in_time(
    have: np.ndarray,
    wanted: np.ndarray,
    *,
    day: float | None = None,
    earlier_days: bool = False,
    until: float = np.inf,
    blends: bool = True,
) -> Weights:
    """Weigh frames at the times `have` for the `wanted` times, using none after `until`.

    `day` is the length of a day in their units, if they have one. With `earlier_days`, a time that
    no frames enclose takes the mean of the days before it at that time of day.
    """
    usable = np.flatnonzero(have <= until)
    ticks, order = np.unique(have[usable], return_index=True)
    if not len(ticks):
        return Weights.picking(np.full(len(wanted), -1), len(have))
    step, width = typical_step(ticks), typical_step(wanted)

    def enclosed(times: np.ndarray) -> Weights:
        if not blends:
            return _held(ticks, times, _SAME * step)
        return _between(ticks, times, _LONGEST_STEP * step)

    def near(times: np.ndarray) -> Weights:
        return _held(ticks, times, (0.5 + _SAME) * (step or width))

    weights = enclosed(wanted)
    if day and blends and width > (1 - _SAME) * day:  # a daily value is a mean, not an instant
        starts = wanted - (0 if (wanted % day == 0).all() else width / 2)
        weights = _averaged(ticks, starts, width).otherwise(weights)
    if day and earlier_days and step < (1 + _SAME) * day:
        if step > (1 - _SAME) * day:
            weights = weights.otherwise(near(wanted))
        latest = ticks[np.maximum(np.searchsorted(ticks, wanted) - 1, 0)]
        skipped = np.maximum(np.ceil((wanted - latest - step / 2) / day), 1)
        before = []
        for count in range(EARLIER_DAYS if blends else 1):
            times = wanted - (skipped + count) * day
            before.append(_DECAY**count * enclosed(times).otherwise(near(times)).plain)
        total = sum(before[1:], before[0])
        mean = _tidy(total / np.maximum(total.sum(1), 1e-300)[:, None])
        weights = weights.otherwise(Weights(mean, mean))
    return _as_stored(weights.otherwise(near(wanted)), usable[order], len(have))


def _between(ticks: np.ndarray, at: np.ndarray, longest: float = np.inf) -> Weights:
    """Interpolate between ascending ticks that lie at most `longest` apart."""
    shape, steps = (len(at), len(ticks)), np.diff(ticks)
    exact = _held(ticks, at, _SAME * typical_step(ticks))
    rows = np.flatnonzero((at > ticks[0]) & (at < ticks[-1]) & ~exact.covered)
    left = np.searchsorted(ticks, at[rows]) - 1
    rows, left = rows[steps[left] <= longest], left[steps[left] <= longest]

    def lagrange(rows: np.ndarray, nodes: np.ndarray) -> sparse.csr_array:
        weights, places = np.ones(nodes.shape), ticks[nodes]
        for own, other in np.argwhere(~np.eye(nodes.shape[1], dtype=bool)):
            weights[:, own] *= (at[rows] - places[:, other]) / (places[:, own] - places[:, other])
        return _matrix(weights.ravel(), rows.repeat(nodes.shape[1]), nodes.ravel(), shape)

    plain = lagrange(rows, left[:, None] + np.arange(2))
    weights = Weights(plain, plain)
    if len(ticks) >= 4:
        nodes = np.clip(left - 1, 0, len(ticks) - 4)[:, None] + np.arange(4)
        spans = np.diff(ticks[nodes])
        even = spans.max(1, initial=0) < _UNEVEN * spans.min(1, initial=np.inf)
        straight = lagrange(rows[even], left[even, None] + np.arange(2))
        weights = Weights(straight, lagrange(rows[even], nodes[even])).otherwise(weights)
    return exact.otherwise(weights)


def _held(ticks: np.ndarray, at: np.ndarray, reach: np.ndarray | float) -> Weights:
    """Take the nearest tick, if it is within `reach`."""
    nodes, apart = nearest(ticks, at)
    return Weights.picking(np.where(apart <= reach, nodes, -1), len(ticks))


def _averaged(ticks: np.ndarray, starts: np.ndarray, width: float) -> Weights:
    """Average the ticks in each cell, if cells are wide. Ticks on a border count half in each."""
    step = typical_step(ticks)
    if not width >= _AVERAGED * step > 0:
        return Weights.picking(np.full(len(starts), -1), len(ticks))
    first, last = np.searchsorted(ticks, [starts - step / 2, starts + width + step / 2])
    rows = np.arange(len(starts)).repeat(last - first)
    nodes = np.arange(len(rows)) - (np.cumsum(last - first) - last)[rows]
    inside = np.minimum(ticks[nodes] - starts[rows], starts[rows] + width - ticks[nodes])
    shares = np.clip(inside / step + 0.5, 0, 1).round(6)
    shares /= np.maximum(np.bincount(rows, shares, len(starts)), 1e-300)[rows]
    matrix = _matrix(shares, rows, nodes, (len(starts), len(ticks)))
    return Weights(matrix, matrix)


def _as_stored(weights: Weights, order: np.ndarray, size: int) -> Weights:
    """Renumber the nodes from ticks to stored positions."""
    stored = Weights.picking(order, size).plain
    return weights.changed(lambda matrix: matrix @ stored)


def _matrix(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    return _tidy(sparse.csr_array((values, (rows, columns)), shape))


def _tidy(matrix: sparse.sparray) -> sparse.csr_array:
    """Drop stored zeros, which would spread NaN."""
    tidied = sparse.csr_array(matrix)
    tidied.eliminate_zeros()
    return tidied
