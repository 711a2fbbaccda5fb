"""What the observations around a gap say of each cell in it, as inputs for boosted trees.

Values enter as departures from the fill that is to be corrected, in units of the local scale of
its error. So one model serves calm and stormy stretches, and series of any size.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from tecfill.engine.numerics.cycles import REACH, phase_mean
from tecfill.engine.numerics.globe.directions import unit_vectors
from tecfill.engine.numerics.parallel import chunks
from tecfill.engine.numerics.timeline import bridge

_EDGE_CELLS = 3  # observations on each side of a gap
_WINDOWS = (3, 12)  # of running means, in mean spacings of the observations
_CELLS_AT_ONCE = 1 << 16
_RELATED = 4  # series that each one borrows from
_MOST_COMPARED = 2000  # series; among more, only those stored nearby are compared


class Features:
    """The features of a (series, ticks) array, whose series are standardised here.

    `periods` are its cycles, `covariates` have its shape, and `places` are (series, 2) in degrees.
    """

    def __init__(
        self,
        series: np.ndarray,
        periods: Sequence[float],
        covariates: Sequence[np.ndarray] = (),
        places: np.ndarray | None = None,
    ) -> None:
        self.seen = np.isfinite(series)
        count = np.maximum(self.seen.sum(1, keepdims=True), 1)
        self.centre = np.nansum(series, 1, keepdims=True, dtype=np.float64) / count
        parts = chunks(len(series), _CELLS_AT_ONCE // series.shape[1])  # to keep temporaries small
        sums = [np.nansum(np.abs(series[p] - self.centre[p]), 1, keepdims=True) for p in parts]
        size = np.concatenate(sums) / count
        self.size = np.maximum(size, 1e-6 * size.max() + 1e-300)
        self.values: np.ndarray = np.empty(series.shape, np.float32)
        for part in parts:
            self.values[part] = (series[part] - self.centre[part]) / self.size[part]
        self.line = np.nan_to_num(bridge(self.values), copy=False)
        self.periods, self.covariates = periods, covariates
        kind = np.min_scalar_type(-series.shape[1] - 2 * _EDGE_CELLS)
        self._packed = np.zeros(series.shape, kind)  # the observed ticks of each series
        ticks = np.broadcast_to(np.arange(series.shape[1], dtype=kind), series.shape)
        self._packed[ticks < self.seen.sum(1, keepdims=True)] = ticks[self.seen]
        self._earlier = np.cumsum(self.seen, axis=1, dtype=kind) - self.seen
        self._count = count[:, 0]
        surprise = self._surprise()
        self.usual = np.abs(surprise).sum(1, keepdims=True) / count + 1e-4
        self._shared: list[np.ndarray] = []
        self._related = np.zeros((len(series), 0), np.intp)
        if len(series) > 1:
            surprise /= 2 * self.usual
            np.tanh(surprise, out=surprise)
            self._related = _most_alike(surprise, places)
            self._shared = [*self._all_series(surprise)]
        del surprise
        # These are smooth, and kept as departures from the line, so half precision will do.
        self._maps = np.empty((len(_WINDOWS) + len(periods[:2]), *series.shape), np.float16)
        spacing = 1 / max(float(self.seen.mean()), 0.01)
        for part in parts:
            history = np.array([*self._own_history(part, spacing)])
            self._maps[:, part] = np.clip(history - self.line[part], -6e4, 6e4)

    def at(
        self, rows: np.ndarray, ticks: np.ndarray, fills: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """(cell, feature) and the local scale in the data's units, to correct `fills[0]`."""
        centre, size, usual = (each[rows, 0] for each in (self.centre, self.size, self.usual))
        base, *members = (((fill - centre) / size).astype(np.float32) for fill in fills)
        edges, edge_ticks = self._edges(rows, ticks)
        line = self.line[rows, ticks]
        scale = (usual + np.abs(edges[:4] - line).mean(0)).astype(np.float32) / 2
        values = [*members, line, *edges, *(line + each[rows, ticks] for each in self._maps)]
        for period in self.periods[:2]:
            values += [self._at(rows, ticks + round(k * period)) for k in (-1, 1)]
        distances = np.abs(edge_ticks - ticks)
        weight = distances[0] / np.maximum(distances[0] + distances[1], 1)

        def departure(array: np.ndarray, which: np.ndarray) -> np.ndarray:
            """From the line between the same array's values at the gap's two edges."""
            before, after = array[which, edge_ticks[0]], array[which, edge_ticks[1]]
            return array[which, ticks] - before - weight * (after - before)

        columns = [(value - base) / scale for value in values]
        for other in self._related[rows].T:
            known = np.where(self.seen[other, ticks], np.float32(1), np.nan)
            columns.append(known * (self.line[other, ticks] - base) / scale)
            columns.append(known * (line + departure(self.line, other) - base) / scale)
        for covariate in self.covariates:
            columns += [covariate[rows, ticks], departure(covariate, rows)]
        columns += [each[rows, ticks] for each in self._shared]
        columns += [ticks % period for period in self.periods[:2]]
        columns += [distances[0], distances[1], distances[:2].min(0), distances[:2].sum(0), ticks]
        columns += [base, fills[0], scale / usual, usual, size]
        return np.array(columns, np.float32).T, scale * size

    def _edges(self, rows: np.ndarray, ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest other observations, before and after in turn, and their ticks."""
        earlier, own = self._earlier[rows, ticks], self.seen[rows, ticks]
        ranks = [r for k in range(_EDGE_CELLS) for r in (earlier - 1 - k, earlier + own + k)]
        found = self._packed[rows, np.clip(ranks, 0, self._count[rows] - 1)]
        return self.line[rows, found], found

    def _at(self, rows: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        inside = (ticks >= 0) & (ticks < self.values.shape[1])
        return np.where(inside, self.values[rows, np.where(inside, ticks, 0)], np.nan)

    def _surprise(self) -> np.ndarray:
        """How each observation departs from the line between its neighbours; 0 in the gaps."""
        surprise = np.zeros_like(self.values)
        for part in chunks(len(surprise), _CELLS_AT_ONCE // surprise.shape[1]):
            rows, ticks = np.nonzero(self.seen[part])
            rows += part.start
            earlier, last = self._earlier[rows, ticks], self._count[rows] - 1
            sides = self._packed[rows, np.clip([earlier - 1, earlier + 1], 0, last)]
            before, after = self.line[rows, sides]
            weight = (ticks - sides[0]) / np.maximum(sides[1] - sides[0], 1)
            surprise[rows, ticks] = self.values[rows, ticks] - before - weight * (after - before)
        return surprise

    def _own_history(self, part: slice, spacing: float) -> Iterator[np.ndarray]:
        """Running means, and the mean at the same phase of each cycle."""
        known, seen = np.nan_to_num(self.values[part]), self.seen[part].astype(np.float32)
        for window in _WINDOWS:
            width = 2 * round(window * spacing) + 1
            total, share = (
                ndimage.uniform_filter1d(a, width, mode="constant") for a in (known, seen)
            )
            yield (total + 1e-3 * self.line[part]) / (np.maximum(share, 0) + 1e-3)
        for period in self.periods[:2]:
            yield phase_mean(self.values[part], period, REACH)

    def _all_series(self, surprise: np.ndarray) -> Iterator[np.ndarray]:
        """At each tick, the level, spread and number of observed series, and their surprises."""
        count = self.seen.sum(0)
        with np.errstate(invalid="ignore"):
            mean = np.nansum(self.values, 0) / count
            spread = np.nansum(np.abs(self.values - mean), 0) / count
        for each in (mean, spread, count):
            yield np.broadcast_to(each, self.values.shape)
        predicted = np.zeros(surprise.shape, np.float16)
        for rows in _compared(len(surprise)):
            own, seen = surprise[rows], self.seen[rows].astype(np.float32)
            squares = own**2
            product, chance, shared = own @ own.T, squares @ squares.T, seen @ squares.T
            del squares
            trust = np.clip(1 - 6 * chance / (product**2 + 1e-9), 0, 1)
            slopes = trust * product / (shared + 1e-9)
            np.fill_diagonal(slopes, 0)
            for ticks in chunks(own.shape[1], _CELLS_AT_ONCE // len(own)):
                weight = np.sqrt(1 + np.abs(slopes) @ seen[:, ticks])
                predicted[rows, ticks] = slopes @ own[:, ticks] / weight
        yield predicted


def _compared(count: int) -> list[slice]:
    """Cut the series into runs of nearly equal length, within which they are compared."""
    return chunks(count, -(-count // (count // _MOST_COMPARED + 1)))


def _most_alike(surprise: np.ndarray, places: np.ndarray | None) -> np.ndarray:
    """For each series, the others whose surprises it shares most, and the nearest if known."""
    count = min(_RELATED, len(surprise) - 1)
    unit = surprise / (np.linalg.norm(surprise, axis=1, keepdims=True) + 1e-30)
    spaces = [unit]
    if places is not None and np.isfinite(places).all():
        spaces.append(unit_vectors(places[:, 0], places[:, 1]))
    found = np.zeros((len(unit), len(spaces), count), np.intp)
    for rows in _compared(len(unit)):
        for number, space in enumerate(spaces):
            likeness = space[rows] @ space[rows].T
            np.fill_diagonal(likeness, -np.inf)
            found[rows, number] = rows.start + np.argsort(-likeness, 1, kind="stable")[:, :count]
    return found.reshape(len(unit), -1)
