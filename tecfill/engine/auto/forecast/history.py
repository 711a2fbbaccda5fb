"""The record that a forecast learns from: standardised, on an even clock, and without gaps."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import fft

from tecfill.axis import Role, is_global
from tecfill.engine.auto.forecast.predictors import Frame
from tecfill.engine.auto.scaling import Scaling, along_series
from tecfill.engine.auto.state import SPATIAL
from tecfill.engine.numerics.backgrounds import fit_trend, usable_backgrounds
from tecfill.engine.numerics.cycles import distinct, find_cycles
from tecfill.engine.numerics.interpolation import fill_linearly
from tecfill.engine.numerics.lines import GridLines
from tecfill.engine.numerics.timeline import Timeline, bridge
from tecfill.engine.problem import Problem

_DAY, _YEAR = 86400.0, 365.2425 * 86400
_MOST_CYCLES = 3
_FRAMES_FOR_DRIFT = 6


class History:
    """All but the last `steps` times of a problem, and what is known of their structure.

    record      the standardised values as (tick, cell), with gaps interpolated
    length      its number of ticks
    leads       for each step of the forecast, the ticks from the record's last
    background  the backgrounds' best sum as (tick, cell), up to the last step; or None
    periods     of the cycles in ticks, the strongest first
    """

    def __init__(self, problem: Problem, steps: int) -> None:
        self.problem, self.steps = problem, steps
        self.timeline, self.scaling = Timeline(problem.axes), Scaling.fit(problem, None)
        present = Timeline(problem.axes[:1]).forward(np.ones(len(problem.values), bool))
        ticks = np.flatnonzero(present)
        self.length, self.leads = int(ticks[-steps - 1]) + 1, ticks[-steps:] - ticks[-steps - 1]
        scaled = self.scaling.forward(problem.values)
        self.background = self._background(scaled)
        grid = GridLines((problem.axes[0].take(slice(-steps)), *problem.axes[1:]))
        scaled[:-steps] = fill_linearly(scaled[:-steps], grid, problem.threads)
        self.record = self._on_ticks(scaled)[: self.length]
        self.periods = self._periods()
        self.frame = Frame(problem.axes[1:], self._drift())

    def _on_ticks(self, array: np.ndarray) -> np.ndarray:
        """Lay an array on the even clock as (tick, cell), with lines across absent ticks."""
        series = self.timeline.forward(array)
        series = series if self.timeline.length == len(array) else bridge(series)
        return np.nan_to_num(np.ascontiguousarray(series.T))

    def in_units(self, scaled: np.ndarray) -> np.ndarray:
        """Convert standardised values, whose last axis is the cell, to the data's units."""
        shaped = scaled.reshape(-1, *self.frame.shape)
        return self.scaling.inverse(shaped, self.problem.values.dtype).reshape(scaled.shape)

    def deviation(self, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        """Convert the deviations of a (step, cell) forecast to the data's units."""
        shape = (-1, *self.frame.shape)
        found = self.scaling.deviation(mean.reshape(shape), std.reshape(shape).astype(float))
        return found.reshape(mean.shape)

    @property
    def fill_error(self) -> np.ndarray:
        """The deviation of each cell's newest value in the data's units: 0 if it was observed."""
        errors = self.problem.errors
        return np.zeros(1) if errors is None else np.nan_to_num(errors[-self.steps - 1]).ravel()

    def importance(self) -> np.ndarray:
        """Return the data's units per standardised unit as (tick, cell); 0 where not observed."""
        problem, scaling = self.problem, self.scaling
        seen = problem.observed
        if problem.errors is not None and varies(problem.values[seen & (problem.errors == 0)]):
            seen = seen & (problem.errors == 0)
        slope = np.float32(np.mean(scaling.spread) / scaling.power)
        if scaling.power != 1:
            slope = slope * (np.fmax(problem.values, 0) + scaling.offset) ** (1 - scaling.power)
        weights = self.timeline.forward(np.where(seen, slope, 0).astype(np.float32))
        return np.nan_to_num(np.ascontiguousarray(weights.T[: self.length]))

    def _background(self, scaled: np.ndarray) -> np.ndarray | None:
        """Return the best sum of those backgrounds that reach the forecast's last time."""
        reaching = {
            name: each
            for name, each in usable_backgrounds(self.problem).items()
            if not np.isnan(each[-1]).all()
        }
        if not reaching:
            return None
        problem = replace(self.problem, backgrounds=reaching)
        trend = fit_trend(problem, self.scaling.forward, along_series(problem))[0]
        return self._on_ticks(trend + np.nanmean(scaled - trend))

    def _periods(self) -> list[float]:
        """List the cycles in ticks. A day or a year counts unseen, if the record is too short."""
        sample = self.record[:, :: self.record.size // 400_000 + 1].T
        found = distinct(find_cycles(np.ascontiguousarray(sample)), self.length)
        for seconds in (_YEAR, _DAY) if self._tick_seconds else ():
            period = seconds / self._tick_seconds
            if period < 2:
                continue
            period = round(period) if abs(period - round(period)) < 0.05 else period
            found = [period if abs(each / period - 1) < 0.01 else each for each in found]
            is_hidden = not found and self.length < 3 * period
            is_certain = seconds == _DAY and is_global(self.problem.axes)
            if period < self.length and (is_hidden or is_certain):
                found = [period, *(each for each in found if each != period)]
        return found[:_MOST_CYCLES]

    def _drift(self) -> np.ndarray:
        """Find the cells a tick by which patterns move: with the Sun on the globe, else as seen."""
        axes = self.problem.axes[1:]
        drift, space = np.zeros(len(axes)), [i for i, a in enumerate(axes) if a.role in SPATIAL]
        if is_global(axes) and 0 < self._tick_seconds < _DAY / 2:
            east = [axis.role for axis in axes].index(Role.LONGITUDE)
            turns = -1 if axes[east].frame != "local_time" else 1
            drift[east] = turns * axes[east].size * self._tick_seconds / _DAY
        elif space:
            maps = self.record[-_FRAMES_FOR_DRIFT:].reshape(-1, *(axis.size for axis in axes))
            drift[space] = _displacement(np.diff(maps, axis=0), [i + 1 for i in space])
        return drift

    @cached_property
    def _tick_seconds(self) -> float:
        return self.timeline.step * (self.problem.axes[0].seconds_per_unit() or 0)


def _displacement(maps: np.ndarray, along: list[int]) -> np.ndarray:
    """Find the shift from each map to the next that matches best, to a fraction of a cell."""
    sizes = [maps.shape[i] for i in along]
    waves = fft.rfftn(maps, axes=along)
    others = tuple(i for i in range(maps.ndim) if i not in along)
    match = fft.irfftn(np.sum(waves[1:] * waves[:-1].conj(), others), sizes)
    peak, shift = np.array(np.unravel_index(match.argmax(), sizes)), np.zeros(len(sizes))
    for i, step in enumerate(np.eye(len(sizes), dtype=int)):
        left, top, right = (match[tuple((peak + n * step) % sizes)] for n in (-1, 0, 1))
        shift[i] = (left - right) / min(2 * (left - 2 * top + right), -1e-30)
    return (peak + shift + np.divide(sizes, 2)) % sizes - np.divide(sizes, 2)


def varies(values: np.ndarray) -> bool:
    """Tell whether there are two different values."""
    return bool(values.size and np.fmin.reduce(values, None) < np.fmax.reduce(values, None))
