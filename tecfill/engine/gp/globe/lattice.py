"""A coarse, even lattice over a global grid: sums onto it, and splines back.

The grid is only ever touched a few frames at a time, so nothing of its size is made on the way.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from tecfill.engine.numerics.kronecker import kronecker_product
from tecfill.engine.numerics.parallel import chunks, thread_map

Result = TypeVar("Result")
Frames = Callable[[slice], np.ndarray]  # gives those frames of an array of the grid's shape
_PROPORTIONS = (0.25, 2.5, 5.0)  # hours, degrees of latitude and of longitude: equally telling
_TABLE_ROWS = 78  # the circulant solver's memory goes as nodes x latitudes: at most nodes x this
_FEWEST_TO_HALVE = 12  # time steps; with fewer, most nodes would lie at an end, off their data
_CELLS_PER_TASK = 400_000


@dataclass(frozen=True, eq=False)
class Lattice:
    """Hours, latitudes and longitudes of the grid's cells and of the lattice's nodes."""

    cells: tuple[np.ndarray, ...]
    nodes: tuple[np.ndarray, ...]
    threads: int

    @classmethod
    def over(cls, cells: tuple[np.ndarray, ...], most_nodes: int, threads: int) -> Lattice:
        """The finest lattice that is affordable, and no finer than the grid."""

        def at(factor: float) -> tuple[np.ndarray, ...]:
            return cls.spaced(cells, [factor * step for step in _PROPORTIONS], threads).nodes

        def fits(factor: float) -> bool:
            shape = [len(ticks) for ticks in at(factor)]
            return math.prod(shape) * max(shape[1] / _TABLE_ROWS, 1) <= most_nodes

        factors = np.geomspace(0.02, 1e6, 600)
        return cls(cells, at(factors[bisect.bisect_left(factors[:-1], True, key=fits)]), threads)

    @classmethod
    def spaced(cls, cells: tuple[np.ndarray, ...], steps: Sequence[float], threads: int) -> Lattice:
        """The lattice with about these steps, but no finer than the grid."""
        nodes = tuple(_nodes(cells[axis], steps[axis], wraps=axis == 2) for axis in range(3))
        return cls(cells, nodes, threads)

    def coarser_in_time(self, longest: float) -> Lattice:
        """The same lattice with up to twice the step in time, as far as `longest` allows."""
        step = usual_step(self.nodes[0])
        if self.is_grid or 1.2 * step > longest or len(self.nodes[0]) < _FEWEST_TO_HALVE:
            return self
        hours = _nodes(self.cells[0], min(2 * step, longest), wraps=False)
        return Lattice(self.cells, (hours, *self.nodes[1:]), self.threads)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of an array over the nodes."""
        return tuple(map(len, self.nodes))

    @property
    def is_grid(self) -> bool:
        """Whether every cell is a node, so that nothing is lost by averaging."""
        return all(node is cell for node, cell in zip(self.nodes, self.cells, strict=True))

    def each_part(self, function: Callable[[slice], Result]) -> list[Result]:
        """`function` of slices that cover the grid's frames, on the lattice's threads."""
        frames, rows, columns = map(len, self.cells)
        parts = chunks(frames, _CELLS_PER_TASK // (rows * columns))
        return thread_map(function, parts, self.threads)

    def total(self, frames: Frames) -> np.ndarray:
        """The sum over each node's cells."""
        return self._totals(frames, [None])[0]

    def moments(self, frames: Frames) -> list[np.ndarray]:
        """`total`, and then for each axis the total of the cells times their offsets along it."""
        return self._totals(frames, [None, 0, 1, 2])

    def _totals(self, frames: Frames, moments: list[int | None]) -> list[np.ndarray]:
        """Sum along time first, which leaves fewer frames for the costlier sums over the map."""
        shares = self._shares

        def of_part(part: slice) -> tuple[slice, list[np.ndarray]]:
            array, reached, times = frames(part), part, [None, shares[0][1][part, part]]
            if shares[0][0] is not None:
                touched = np.flatnonzero(shares[0][0][:, part].any(1))
                reached = slice(touched[0], touched[-1] + 1)
                times = [shares[0][0][reached, part], shares[0][1][reached, part]]
            plain = kronecker_product(array, times[:1])
            return reached, [
                kronecker_product(
                    kronecker_product(array, times[1:]) if moment == 0 else plain,
                    [None, *(shares[axis][axis == moment] for axis in (1, 2))],
                )
                for moment in moments
            ]

        totals = [np.zeros(self.shape, np.float32) for _ in moments]
        for reached, sums in self.each_part(of_part):
            for total, own in zip(totals, sums, strict=True):
                total[reached] += own
        return totals

    def interpolate(self, array: np.ndarray, smoothly: bool = True) -> Frames:
        """Values at the nodes carried to the cells, by cubic splines or without overshoot."""
        time, rows, columns = self._splines if smoothly else self._lines
        array = kronecker_product(array.astype(np.float32), [time], self.threads)
        return lambda part: kronecker_product(array[part].copy(), [None, rows, columns])

    @cached_property
    def _shares(self) -> list[tuple[np.ndarray | None, np.ndarray]]:
        """How much of each cell lies within each node's reach, and that times its offset."""
        found: list[tuple[np.ndarray | None, np.ndarray]] = []
        for axis, (cells, nodes) in enumerate(zip(self.cells, self.nodes, strict=True)):
            offset = cells - nodes[:, None]
            if axis == 2:
                offset = (offset + 180) % 360 - 180
            step, width = usual_step(nodes), usual_step(cells)
            share = np.clip((step + width) / 2 - np.abs(offset), 0, min(step, width)) / width
            plain = None if nodes is cells else share.astype(np.float32)
            found.append((plain, (share * offset).astype(np.float32)))
        return found

    @cached_property
    def _splines(self) -> list[np.ndarray | None]:
        return [interpolator(self.nodes[i], self.cells[i], i == 2, True) for i in range(3)]

    @cached_property
    def _lines(self) -> list[np.ndarray | None]:
        return [interpolator(self.nodes[i], self.cells[i], i == 2, False) for i in range(3)]


def usual_step(ticks: np.ndarray) -> float:
    """The median spacing of ascending coordinates, or 1 for a single one."""
    steps = np.diff(ticks)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0


def _nodes(ticks: np.ndarray, step: float, wraps: bool) -> np.ndarray:
    own = usual_step(ticks)
    span = 360.0 if wraps else float(np.ptp(ticks))
    even = np.linspace(ticks[0], ticks[0] + span, len(ticks), endpoint=not wraps)
    if span == 0 or (step < 1.2 * own and np.abs(ticks - even).max() < 0.01 * own):
        return ticks
    count = max(round(span / max(step, own)), 3 if wraps else 1) + (not wraps)
    return np.linspace(ticks[0], ticks[0] + span, count, endpoint=not wraps)


def interpolator(
    nodes: np.ndarray, cells: np.ndarray, wraps: bool, smoothly: bool
) -> np.ndarray | None:
    """The (cells, nodes) matrix of a periodic or natural spline. scipy's takes 0.3 s to import."""
    if nodes is cells:
        return None
    count, unit = len(nodes), np.eye(len(nodes))
    position = (cells - nodes[0]) / (nodes[1] - nodes[0])
    left = np.clip(position.astype(int), 0, count - 2 + wraps)
    right, ahead = (left + 1) % count, (position - left)[:, None]
    matrix = (1 - ahead) * unit[left] + ahead * unit[right]
    if smoothly:
        beside = np.roll(unit, 1, 1) + np.roll(unit, -1, 1)
        inner = np.ones((count, 1)) if wraps else (np.arange(count) % (count - 1) > 0)[:, None]
        bends = np.linalg.solve(4 * unit + inner * beside, inner * (beside - 2 * unit))
        matrix -= ahead * (1 - ahead) * ((2 - ahead) * bends[left] + (1 + ahead) * bends[right])
    return np.where(np.abs(matrix) > 1e-9, matrix, 0).astype(np.float32)
