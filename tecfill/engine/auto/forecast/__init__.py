"""`--forecast`: the time steps after a filled record, by a regression for each lead.

The forecast is the mean of earlier cycles, such as days, plus a weighted sum of recent departures
from it: as they stand, blurred, and moved along. docs/forecasts.md describes the model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft
from scipy.special import ndtr

from tecfill.axis import Role, is_global
from tecfill.engine.auto.forecast.predictors import Frame, Predictors
from tecfill.engine.auto.forecast.regression import Regression
from tecfill.engine.auto.scaling import Scaling, along_series
from tecfill.engine.auto.state import SPATIAL
from tecfill.engine.numerics.backgrounds import fit_trend, usable_backgrounds
from tecfill.engine.numerics.cycles import distinct, find_cycles
from tecfill.engine.numerics.interpolation import fill_linearly
from tecfill.engine.numerics.lines import GridLines
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.numerics.timeline import Timeline, bridge
from tecfill.engine.problem import Problem, Solution

_DAY, _YEAR = 86400.0, 365.2425 * 86400
_MOST_CYCLES = 3
_FEW_SERIES = 16  # so few may be unlike quantities, and each gets a regression of its own
_ROWS, _FEWEST_ROWS, _ROWS_IN_ALL = 60_000, 3000, 1_500_000  # examples: for a lead, and for all
_CELLS_AT_ONCE = 1 << 16
_ORIGINS_IN_A_DRAW = 24
_FRAMES_FOR_DRIFT = 6


def forecast(problem: Problem, steps: int) -> Solution:
    """Forecast the last `steps` times of a problem, which are empty, from the others.

    Its `errors` are those of the fill that came before: 0 at observations, which alone are learnt
    from. A cell that has no value at the newest time is not forecast.
    """
    values, known = problem.values, len(problem.values) - steps
    is_maps = bool({*problem.roles} & {*SPATIAL})
    count = math.prod(values.shape[1:])
    parts = [problem] if is_maps or count > _FEW_SERIES else _each_series(problem)
    rows = int(np.clip(_ROWS_IN_ALL / (steps * len(parts)), _FEWEST_ROWS, _ROWS))
    forecasts = [_Forecast(part, steps, rows) for part in parts if _varies(part.values)]
    results = iter([each.run() for each in forecasts])
    found = [next(results) if _varies(part.values) else _held(part, steps) for part in parts]
    layers = {}
    for key, first in found[0].items():
        lead = first.shape[:-2]
        layers[key] = np.full((*lead, *values.shape), np.nan, values.dtype)
        joined = np.concatenate([each[key] for each in found], -1)
        joined[..., np.isnan(values[known - 1]).ravel()] = np.nan
        layers[key].reshape(*lead, len(values), -1)[..., known:, :] = joined
    checked = min((each.longest for each in forecasts), default=steps)
    unchecked = (
        f"The record is too short to check a forecast beyond {checked} of its {steps} steps. The "
        "later ones build on the earlier, and their error bars are a guess."
    )
    return Solution(
        layers.pop("estimate"),
        layers=layers,
        details=_describe(forecasts),
        warnings=(unchecked,) * any(each.is_unchecked for each in forecasts),
    )


@dataclass(eq=False)
class _Forecast:
    """The forecast of cells that share their regressions, with at most `rows` examples for each."""

    problem: Problem
    steps: int
    rows: int

    def __post_init__(self) -> None:
        problem = self.problem
        self.timeline, self.scaling = Timeline(problem.axes), Scaling.fit(problem, None)
        frames = np.arange(len(problem.values), dtype=float)
        ticks = np.flatnonzero(~np.isnan(Timeline(problem.axes[:1]).forward(frames)[0]))
        self.length, self.ticks = int(ticks[-self.steps - 1]) + 1, ticks[-self.steps :]
        scaled = self.scaling.forward(problem.values)
        past = replace(problem.axes[0].take(slice(-self.steps)))
        grid = GridLines((past, *problem.axes[1:]))
        record = scaled.copy()
        record[: -self.steps] = fill_linearly(scaled[: -self.steps], grid, problem.threads)
        self.record = self._on_ticks(record)[: self.length]
        self.background = self._background(scaled)
        self.periods = self._periods()
        self.frame = Frame(problem.axes[1:], self._drift())
        self.longest = max((self.length - 3) // 2, 1)
        self.is_unchecked = self.ticks[-1] - self.length >= self.longest
        self.regressions: list[Regression] = []

    def run(self) -> dict[str, np.ndarray]:
        """Return the estimate and its layers, each with (step, cell) as its last axes."""
        problem, horizon = self.problem, int(self.ticks[-1]) + 1 - self.length
        leads = range(1, min(horizon, self.longest) + 1)
        plans = {lead: self._plan(lead) for lead in leads}
        cycles = {has for has, _ in plans.values()}
        learnt = {has: self._predictors(self.record, has) for has in cycles}
        importance, rng = self._importance(), np.random.default_rng([problem.seed, 5])
        order = rng.permutation(np.flatnonzero(importance.any(0)))
        for lead, (has, first) in plans.items():
            problem.progress("forecast", lead - 1, len(plans))
            fitted = Regression.fit(learnt[has], lead, first, importance, order, self.rows)
            self.regressions.append(fitted)
        typical = np.array([each.typical for each in self.regressions])
        growth = np.maximum.accumulate(typical) / np.where(typical > 0, typical, np.inf)

        # Beyond the longest lead that can be checked, the forecast goes on from its own end.
        mean, std = np.zeros((2, horizon, self.record.shape[1]), np.float32)
        current = learnt
        for start in range(0, horizon, len(leads)):
            if start:
                longer = np.concatenate([self.record, mean[:start]])
                current = {has: self._predictors(longer, has) for has in cycles}
            for lead in leads[: horizon - start]:
                at, origin = start + lead - 1, np.array([self.length - 1 + start])
                mean[at], own = self._predict(current[plans[lead][0]], lead, origin)
                own = own[0] * max(growth[lead - 1], 1)
                std[at] = np.hypot(std[start - 1], std[lead - 1]) if start else own
        wanted = self.ticks - self.length
        mean, std, leads_used = mean[wanted], std[wanted], wanted % len(leads) + 1
        layers = {"estimate": self._in_units(mean), "std": self._deviation(mean, std)}
        if problem.field_std:  # a forecast's error is the field's, with little of it noise
            layers["field_std"] = layers["std"]
        for key in ["quantiles"] * bool(problem.quantiles) + ["draws"] * bool(problem.draws):
            if key == "quantiles":
                levels = np.array(problem.quantiles)[:, None, None].repeat(len(wanted), 1)
            else:
                used = {lead: learnt[plans[lead][0]] for lead in leads}
                levels = self._draw_levels(used, leads_used, rng)
            errors = [
                self.regressions[lead - 1].error_at(levels[:, step])
                for step, lead in enumerate(leads_used)
            ]
            widened = std * layers["std"] / np.maximum(self._deviation(mean, std, False), 1e-30)
            layers[key] = np.stack(
                [self._in_units(mean + widened * e) for e in np.stack(errors, 1)]
            )
        return layers

    def _plan(self, lead: int) -> tuple[bool, int]:
        """Decide whether the record is long enough to use its cycles, and the first origin."""
        if self.periods:
            period = math.ceil(self.periods[0])
            for first, spare in ((period + 1, period // 2), (max(period - lead, 1), 2)):
                if self.length - first - 2 * lead >= spare:
                    return True, first
        return False, min(1, self.length - lead - 2)

    def _predictors(self, record: np.ndarray, has_cycles: bool) -> Predictors:
        return Predictors(record, self.frame, self.periods * has_cycles, self.background)

    def _predict(self, predictors: Predictors, lead: int, origins: np.ndarray) -> np.ndarray:
        """Return the mean and the deviation at all cells, as (2, origin, cell)."""
        regression, cells = self.regressions[lead - 1], np.arange(self.record.shape[1])
        parts = chunks(len(cells), max(_CELLS_AT_ONCE // len(origins), 1))
        found = thread_map(
            lambda part: np.array(regression.predict(predictors, origins, cells[part])),
            parts,
            self.problem.threads,
        )
        return np.concatenate(found, -1)

    def _draw_levels(
        self, predictors: dict[int, Predictors], leads: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw probabilities, (draw, step, cell), that move together as past errors did.

        Each draw is a random sum of the errors of the same few earlier forecasts. It is divided by
        its own deviation at each cell, so every cell's probability is uniform.
        """
        origins = np.arange(self.length - max(predictors))[-20 * _ORIGINS_IN_A_DRAW :]
        origins = rng.permutation(origins[len(origins) // 3 :])[:_ORIGINS_IN_A_DRAW]
        mixes, levels = rng.standard_normal((self.problem.draws, len(origins))), []
        for lead in leads:
            mean, std = self._predict(predictors[lead], lead, origins)
            errors = (self.record[origins + lead] - mean) / np.maximum(std, 1e-30)
            scores = mixes @ errors / np.maximum(np.linalg.norm(errors, axis=0), 1e-30)
            levels.append(ndtr(scores).astype(np.float32))
        return np.stack(levels, 1)

    def _on_ticks(self, array: np.ndarray) -> np.ndarray:
        """Lay an array on the even clock as (tick, cell), with lines across absent ticks."""
        series = self.timeline.forward(array)
        series = series if self.timeline.length == len(array) else bridge(series)
        return np.nan_to_num(np.ascontiguousarray(series.T))

    def _in_units(self, scaled: np.ndarray) -> np.ndarray:
        shaped = scaled.reshape(-1, *self.frame.shape)
        return self.scaling.inverse(shaped, self.problem.values.dtype).reshape(scaled.shape)

    def _deviation(self, mean: np.ndarray, std: np.ndarray, with_fill: bool = True) -> np.ndarray:
        """Convert deviations to the data's units, and add that of the newest values' fill."""
        shape, errors = (-1, *self.frame.shape), self.problem.errors
        own = self.scaling.deviation(mean.reshape(shape), std.reshape(shape).astype(float))
        if with_fill and errors is not None:
            own = np.hypot(own, np.nan_to_num(errors[-self.steps - 1]))
        return own.reshape(mean.shape)

    def _importance(self) -> np.ndarray:
        """Return the data's units per standardised unit as (tick, cell); 0 where not observed."""
        problem, scaling = self.problem, self.scaling
        seen = problem.observed
        if problem.errors is not None and _varies(problem.values[seen & (problem.errors == 0)]):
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
            period = round(seconds / self._tick_seconds, 2)
            found = [period if abs(each / period - 1) < 0.01 else each for each in found]
            is_hidden = not found and self.length < 3 * period
            is_certain = seconds == _DAY and is_global(self.problem.axes)
            if 2 <= period < self.length and (is_hidden or is_certain):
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


def _each_series(problem: Problem) -> list[Problem]:
    """Cut a table into its columns."""

    def column(array: Any, index: int) -> Any:
        if array is None or not np.ndim(array):
            return array
        return np.broadcast_to(array, problem.values.shape).reshape(len(problem.values), -1)[
            :, index
        ]

    return [
        replace(
            problem,
            axes=problem.axes[:1],
            backgrounds={name: column(each, index) for name, each in problem.backgrounds.items()},
            seed=problem.seed,
            **{key: column(getattr(problem, key), index) for key in ("values", "errors", "floor")},
        )
        for index in range(math.prod(problem.values.shape[1:]))
    ]


def _varies(values: np.ndarray) -> bool:
    return bool(values.size and np.fmin.reduce(values, None) < np.fmax.reduce(values, None))


def _held(problem: Problem, steps: int) -> dict[str, np.ndarray]:
    """Forecast a series that has one value throughout, or none."""
    value = np.full((steps, 1), np.fmax.reduce(problem.values, None))
    layers = {"estimate": value, "std": 0 * value}
    layers |= {"field_std": 0 * value} if problem.field_std else {}
    counts = {"quantiles": len(problem.quantiles), "draws": problem.draws}
    return layers | {key: value[None].repeat(count, 0) for key, count in counts.items() if count}


def _describe(forecasts: list[_Forecast]) -> dict[str, Any]:
    """For the report: the cycles and the withheld error by lead, of each set of regressions."""
    return {
        "models": [
            {
                "cycles": [float(period) for period in each.periods],
                "withheld_rmse": [float(np.mean(r.errors**2) ** 0.5) for r in each.regressions],
                "withheld_origins": [len(r.origins) for r in each.regressions],
            }
            for each in forecasts
        ]
    }
