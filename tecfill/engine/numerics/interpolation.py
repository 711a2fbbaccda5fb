"""Linear interpolation along every ordered axis, blended by how far each can be trusted.

With one ordered axis this is plain linear interpolation. With more, each line is taken as a
random walk: between observations at distances a and b its variance is a b / (a + b) times the
roughness measured along that axis, and the axes are weighted by the inverse of that. Cells that
lie between no observations take the value of the nearest cell that does, or that is observed.
A few sweeps of interpolation between adjacent cells then carry values from line to line.

The value of the nearest observed cell, by a distance transform on the true coordinates.

One usual step along any ordered axis counts as the same distance. A step in longitude is
shortened by the cosine of the observation's latitude.

Rows, columns and frames without any observation, of which a low-rank model knows nothing.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from tecfill.axis import Role
from tecfill.engine.numerics.lines import Direction, GridLines, either_side, map_lines
from tecfill.engine.numerics.standardised import ORDERED_ROLES
from tecfill.engine.problem import Problem

_LEAST_ROUGHNESS = 1e-14
_SWEEPS = 10
_DAMPING = 0.9  # a full step would leave a chequered pattern as it is


def fill_linearly(values: np.ndarray, grid: GridLines, threads: int = 1) -> np.ndarray:
    """A copy of `values` with its NaN filled, in a few passes over the array for each axis.

    A sensor or channel without any observation stays NaN, since no direction leads to it.
    """
    values = grid.of(values)
    filled, roughness = _between(values, grid.directions, threads)
    if np.isnan(filled).any():
        filled = fill_from_nearest(filled, grid.directions, threads)
    if len(grid.directions) > 1:
        _relax(filled, np.isnan(values), grid.directions, roughness)
    return grid.undo(filled)


def _between(
    values: np.ndarray, directions: list[Direction], threads: int
) -> tuple[np.ndarray, list[float]]:
    """A copy with the gaps filled that lie between two observations, and each axis's roughness."""
    extent = float(np.nanmax(values)) - float(np.nanmin(values)) or 1.0
    blend, total = np.zeros_like(values), np.zeros_like(values)
    estimates, weights = np.empty_like(values), np.empty_like(values)
    roughness = []
    for direction in directions:
        along = partial(_interpolate, direction, extent)
        sums = map_lines(along, (values, estimates, weights), direction.axis, threads)
        squares, count = np.sum(sums, axis=0)
        roughness.append(max(float(squares / count) if count else 1.0, _LEAST_ROUGHNESS))
        weights /= roughness[-1]
        total += weights
        np.divide(weights, total, out=weights, where=total > 0)
        estimates -= blend
        estimates *= weights
        blend += estimates
    np.copyto(blend, values, where=total == 0)
    return blend, roughness


def _interpolate(
    direction: Direction,
    extent: float,
    lines: np.ndarray,
    estimates: np.ndarray,
    weights: np.ndarray,
) -> tuple[float, int]:
    """Write estimates and weights, 0 where there are none. Returns the terms of the roughness."""
    before, after = either_side(lines, direction)
    with np.errstate(divide="ignore", invalid="ignore"):
        span = before.distances + after.distances
        line = before.values + (after.values - before.values) * (before.distances / span)
        between = line == line
        estimates[...] = np.where(between, line, 0)
        weights[...] = np.where(between, span / (before.distances * after.distances), 0)
    rises = (lines[..., 1:] - before.values[..., :-1]) / extent
    squares = rises**2 / (before.distances[..., :-1] + np.diff(direction.positions))
    return float(np.fmax(squares, 0).sum()), int(np.count_nonzero(squares == squares))


def _relax(
    filled: np.ndarray, gaps: np.ndarray, directions: list[Direction], roughness: list[float]
) -> None:
    """Move each gap, in place, toward the blend of the lines through its adjacent cells."""
    pulls = [
        (d.axis, *(pull * min(roughness) / rough for pull in _pulls(d, filled)))
        for d, rough in zip(directions, roughness, strict=True)
    ]
    total = sum(back + ahead for _, back, ahead in pulls)
    rate = np.zeros_like(filled)
    np.divide(_DAMPING, total, out=rate, where=gaps & (total > 0))
    for _ in range(_SWEEPS):
        change = np.zeros_like(filled)
        for axis, back, ahead in pulls:
            rise = np.roll(filled, -1, axis)
            rise -= filled
            change += ahead * rise
            rise *= np.roll(back, -1, 0)
            change -= np.roll(rise, 1, axis)
        change *= rate
        filled += change


def _pulls(direction: Direction, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of each cell's previous and next neighbour; 0 for a cell that lacks one."""
    positions, period = direction.positions, direction.period
    ahead = 1 / np.diff(positions, append=np.inf if period is None else period)
    back = np.roll(ahead, 1)
    inside = (ahead > 0) & (back > 0)
    shape = (-1, *[1] * (like.ndim - direction.axis - 1))
    back, ahead = ((pull * inside).astype(like.dtype).reshape(shape) for pull in (back, ahead))
    return back, ahead


def fill_from_nearest(values: np.ndarray, directions: list[Direction], threads: int) -> np.ndarray:
    """A filled copy. Squared distances add up over axes, so one axis is searched at a time."""
    filled = values.copy()
    if not directions:
        return filled
    # Only the first search can wrap or have widths, and it is the quickest on a long axis.
    first, *others = sorted(
        directions, key=lambda d: (d.period is None and d.widths is None, -len(d.positions))
    )
    squares = np.empty(values.shape, np.float32)
    map_lines(partial(_search_first, first), (filled, squares), first.axis, threads)
    if first.widths is not None:
        squares *= first.widths**2
    for direction in others:
        search = partial(_search_further, direction.positions)
        map_lines(search, (filled, squares), direction.axis, threads, cells=1 << 20)
    return filled


def _search_first(direction: Direction, lines: np.ndarray, squares: np.ndarray) -> None:
    before, after = either_side(lines, direction)
    lines[...] = np.where(before.distances <= after.distances, before.values, after.values)
    squares[...] = np.minimum(before.distances, after.distances) ** 2


def _search_further(positions: np.ndarray, lines: np.ndarray, squares: np.ndarray) -> None:
    if not squares.any():
        return
    columns = np.ascontiguousarray(squares.reshape(-1, len(positions)).T)
    best = _lowest_parabolas(positions, columns).T.reshape(lines.shape)
    lines[...] = np.take_along_axis(lines, best, -1)
    squares[...] = np.take_along_axis(squares, best, -1) + (positions - positions[best]) ** 2


def _lowest_parabolas(positions: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """For each row i, the row j with the least heights[j] + (positions[i] - positions[j])^2.

    This is the lower envelope of Felzenszwalb and Huttenlocher (2012), for all columns at once.
    Each parabola records the one before it on the envelope, and where it takes over from it.
    """
    size, count = heights.shape
    levels = np.minimum(heights, 1e30) + positions[:, None] ** 2
    previous = np.repeat(np.arange(-1, size - 1), count).reshape(size, count)
    begins = np.full((size, count), -np.inf)
    begins[1:] = np.diff(levels, axis=0) / (2 * np.diff(positions)[:, None])
    for row in range(2, size):
        open_ = np.flatnonzero(begins[row] <= begins[row - 1])
        while open_.size:
            rival = previous[row, open_] = previous[previous[row, open_], open_]
            rise = levels[row, open_] - levels[rival, open_]
            crossing = begins[row, open_] = rise / (2 * (positions[row] - positions[rival]))
            open_ = open_[crossing <= begins[rival, open_]]
    best = np.empty((size, count), np.intp)
    current, begin = np.full(count, size - 1), begins[-1].copy()
    for row in reversed(range(size)):
        while (open_ := np.flatnonzero(begin > positions[row])).size:
            current[open_] = previous[current[open_], open_]
            begin[open_] = begins[current[open_], open_]
        best[row] = current
    return best


def interpolate(problem: Problem, values: np.ndarray) -> np.ndarray:
    """`values` filled along the ordered axes alone, from one day to the next as well as in time."""
    gaps = np.isnan(values)
    ordered = any(axis.role in ORDERED_ROLES and axis.size > 1 for axis in problem.axes)
    if not ordered or not gaps.any() or gaps.all():
        return values
    axes = tuple(replace(a, role=Role.SPACE) if a.role is Role.DAY else a for a in problem.axes)
    return fill_linearly(values, GridLines(axes), problem.threads)


def blank_empty_slices(estimate: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Write NaN, in place, at each position along each axis at which nothing was observed."""
    for axis in range(observed.ndim):
        others = tuple(other for other in range(observed.ndim) if other != axis)
        estimate.swapaxes(0, axis)[~observed.any(axis=others)] = np.nan
    return estimate
