"""The effective distance from each cell to data, by which short and long gaps are told apart.

Along one axis, a random walk that is known at distances a and b has the variance a b / (a + b).
The effective distance combines the ordered axes by their precisions: 1 / sum(1 / a + 1 / b). It is
0.5 in a gap of one step, about 1 at the edge of a long gap, and a quarter of its length mid-way.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from tecfill.axis import Axis, Role, is_global
from tecfill.engine.numerics.compiled import compiled
from tecfill.engine.numerics.lines import GridLines
from tecfill.engine.numerics.parallel import chunks, thread_map

_LINES_AT_ONCE, _CELLS_AT_ONCE = 4096, 1 << 19


def log_distance(observed: np.ndarray, axes: tuple[Axis, ...], threads: int = 1) -> np.ndarray:
    """Return each cell's log effective distance to the other observed cells, as float32."""
    grid = GridLines(axes)
    seen = np.ascontiguousarray(grid.of(observed))
    precision = np.full(seen.shape, 1 / max(seen.shape), np.float32)
    ordered = any(a.is_ordered and a.size > 1 for a in axes)
    for direction in grid.directions if ordered else ():
        lines = (math.prod(seen.shape[: direction.axis]), seen.shape[direction.axis], -1)
        add = _add_precisions if len(grid.directions) > 1 else _add_precisions_of_series
        sweep = partial(add, seen.reshape(lines), precision.reshape(lines))
        thread_map(sweep, _blocks(*seen.reshape(lines).shape), threads)
    np.log(precision, out=precision)
    distance = grid.undo(np.negative(precision, out=precision))
    if is_global(axes) and axes[-2].role is Role.LATITUDE:  # the cells of a pole are one place
        poles = np.abs(axes[-2].positions) == 90
        distance[..., poles, :] = distance[..., poles, :].mean(-1, keepdims=True)
    return distance


def _blocks(outer: int, length: int, inner: int) -> list[tuple[int, int, int, int]]:
    """Cut the first and the last axis into ranges with enough lines for a thread."""
    across = chunks(inner, _LINES_AT_ONCE)
    along = chunks(outer, _CELLS_AT_ONCE // (length * inner))
    return [(a.start, a.stop, b.start, b.stop) for a in along for b in across]


def _add_precisions_of_series(
    seen: np.ndarray, precision: np.ndarray, block: tuple[int, int, int, int]
) -> None:
    """Do the same as `_add_precisions` at a third of the speed, so that a series needs no numba."""
    part = slice(*block[:2]), slice(None), slice(*block[2:])
    steps = np.arange(1, seen.shape[1], dtype=np.int32)[:, None]
    for way in (np.s_[:, :], np.s_[:, ::-1]):
        latest = np.maximum.accumulate(seen[part][way][:, :-1] * steps, 1)
        precision[part][way][:, 1:] += np.divide(latest > 0, steps + 1 - latest, dtype=np.float32)


@compiled
def _add_precisions(
    seen: np.ndarray, precision: np.ndarray, block: tuple[int, int, int, int]
) -> None:
    """Add 1 / a + 1 / b along the middle of three axes."""
    (first, last, left, right), length = block, seen.shape[1]
    distance = np.empty(right - left, np.float32)
    for i in range(first, last):
        for sweep in range(2):
            for k in range(len(distance)):
                distance[k] = 1e9
            for step in range(length):
                j = length - 1 - step if sweep else step
                for k in range(len(distance)):
                    at = np.uint64(left + k)
                    precision[i, j, at] += np.float32(1) / distance[k]
                    distance[k] = np.float32(1) if seen[i, j, at] else distance[k] + np.float32(1)
