"""Observed cells that stand far out from all their neighbours."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from tecfill.axis import Axis
from tecfill.engine.gp.neighbours import values_around, zero_gaps
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.numerics.standardised import Z90

_THRESHOLD = 7.0  # in robust standard deviations
_FEWEST_NEIGHBOURS = 4  # among fewer, nobody can say which is the odd one
_FEWEST_CELLS = 30  # to measure the usual deviation
_MOST_SPIKES = 0.02  # of a series
_APART = 3  # the smallest spike of a series over the largest excess of its other cells
_CELLS_PER_TASK = 1 << 19


def find_spikes(
    values: np.ndarray,
    axes: Sequence[Axis],
    threads: int = 1,
    transform: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """Mark cells that lie far from their neighbours' median, by the global and the local spread.

    A real structure, however sharp, is shared by some cells nearby in space or in time. So a cell
    is kept if neighbours deviate the same way by a third as much: one among few, else two.
    `transform` standardises the values cell by cell, and is applied to a slab at a time.
    """
    spikes = np.zeros(values.shape, bool)
    reach = _reach(axes, 1 - np.count_nonzero(np.isnan(values)) / values.size)
    parts = chunks(len(values), max(_CELLS_PER_TASK // values[0].size, 4 * reach[0]))

    def excess_of(part: slice) -> tuple[np.ndarray, np.ndarray]:
        """A slab's cells that have enough neighbours, and their distance from their mean."""
        low = max(part.start - reach[0], 0)
        slab = transform(values[low : part.stop + reach[0]]).astype(np.float32, copy=False)
        own = slice(part.start - low, part.stop - low)
        seen, filled = ~np.isnan(slab), zero_gaps(slab)
        others = _box_sums(seen.astype(np.int16), reach, own) - 1
        cells = np.flatnonzero(seen[own] & (others >= _FEWEST_NEIGHBOURS))
        value, total = filled[own].take(cells), _box_sums(filled, reach, own).take(cells)
        return cells.astype(np.uint32), np.abs(value - (total - value) / others.take(cells))

    found = thread_map(excess_of, parts, threads)
    count = sum(len(cells) for cells, _ in found)
    if count < _FEWEST_CELLS:
        return spikes
    sample = np.concatenate([excess[:: count // 200_000 + 1] for _, excess in found])
    typical = float(np.quantile(sample, 0.9)) / Z90
    least = max(_THRESHOLD * typical, 1e-3)
    suspects = np.concatenate(
        [
            part.start * values[0].size + cells[excess > least].astype(np.int64)
            for part, (cells, excess) in zip(parts, found, strict=True)
        ]
    )
    offsets = np.array([o for o in itertools.product(*(range(-r, r + 1) for r in reach)) if any(o)])
    crowd = 8 if np.count_nonzero(reach) > 2 else 20  # among so many, two spikes meet by chance

    def judge(part: slice) -> None:
        around = transform(values_around(values, axes, suspects[part], offsets))
        middle = _quantile(around, 0.5)
        height = transform(values.take(suspects[part])) - middle
        around = around - middle[:, None]
        alike = np.sum(around * height[:, None] > height[:, None] ** 2 / 3, axis=1)
        alone = alike <= (np.isfinite(around).sum(1) >= crowd)
        local = np.fmax(_quantile(np.abs(around), 0.68), typical)
        spikes.flat[suspects[part]] = alone & (np.abs(height) > _THRESHOLD * local)

    thread_map(judge, chunks(len(suspects), _CELLS_PER_TASK // len(offsets)), threads)
    return spikes


def series_spikes(series: np.ndarray) -> np.ndarray:
    """Mark the lone values in (series, tick) that lie far outside the rest of their series.

    Showers and bursts of traffic are lone too, but they come in every size. A fault stands apart:
    it is several times as far from the median of its neighbours as nearly all the other cells are.
    One that another series has at the same time is taken for a real event.
    """
    spikes = np.zeros(series.shape, bool)
    for row, marks in zip(series, spikes, strict=True):
        seen = np.flatnonzero(~np.isnan(row))
        if len(seen) < _FEWEST_CELLS:
            continue
        padded = np.pad(row[seen], 2, "reflect")
        a, b, own, c, d = (padded[i : i + len(seen)] for i in range(5))
        inner = np.maximum(np.minimum(a, b), np.minimum(c, d))
        outer = np.minimum(np.maximum(a, b), np.maximum(c, d))
        excess = np.abs(own - (inner + outer) / 2)  # from the median of the four
        most = max(int(_MOST_SPIKES * len(seen)), 2)
        largest = np.sort(np.partition(excess, -most - 1)[-most - 1 :])
        apart = np.flatnonzero((largest[1:] > _APART * largest[:-1]) & (largest[:-1] > 0))
        if len(apart):
            lone = np.minimum(np.abs(own - b), np.abs(own - c)) > excess / 2
            marks[seen] = lone & (excess > largest[apart[0]])
    return spikes & (np.count_nonzero(spikes, axis=0) == 1)


def _box_sums(slab: np.ndarray, reach: list[int], own: slice) -> np.ndarray:
    """Sum within `reach` along every axis, and drop the margins of the first.

    Shifted sums keep the int16 counts exact and small, which `ndimage.uniform_filter` does not.
    """
    for axis, margin in enumerate(reach):
        total = slab.copy()
        source, target = np.moveaxis(slab, axis, 0), np.moveaxis(total, axis, 0)
        for step in range(1, margin + 1):
            target[step:] += source[:-step]
            target[:-step] += source[step:]
        slab = total if axis else total[own]
    return slab


def _quantile(rows: np.ndarray, share: float) -> np.ndarray:
    """Return each row's quantile, ignoring NaN. numpy's `nanquantile` loops in Python."""
    position = share * (np.count_nonzero(~np.isnan(rows), axis=1) - 1)
    ends = np.column_stack([np.floor(position), np.ceil(position)]).astype(int)
    low, high = np.take_along_axis(np.sort(rows, axis=1), ends, 1).T
    return low + position % 1 * (high - low)


def _reach(axes: Sequence[Axis], density: float) -> list[int]:
    """Choose the half width of a neighbourhood, so that it holds about a dozen observations."""
    ordered = [axis.is_ordered and axis.size > 1 for axis in axes]
    side = (12 / density) ** (1 / max(sum(ordered), 1))
    return [int(np.clip(np.ceil((side - 1) / 2), 1, 5)) * along for along in ordered]
