"""`--forecast`: the time steps after a filled record, by a regression for each lead.

The forecast is the mean of earlier cycles, such as days, plus a weighted sum of recent departures
from it: as they stand, blurred, and moved along. docs/forecasts.md describes the model.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from tecfill.engine.auto.forecast.history import History, varies
from tecfill.engine.auto.forecast.predictors import Predictors
from tecfill.engine.auto.forecast.regression import Regression
from tecfill.engine.auto.state import SPATIAL
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.problem import Problem, Solution

_FEW_SERIES = 16  # so few may be unlike quantities, and each gets a regression of its own
_ROWS, _FEWEST_ROWS, _ROWS_IN_ALL = 60_000, 3000, 1_500_000  # examples: for a lead, and for all
_CELLS_AT_ONCE = 1 << 16
_ORIGINS_IN_A_DRAW = 24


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
    forecasts = [_Forecast(History(part, steps), rows) for part in parts if varies(part.values)]
    results = iter([each.layers() for each in forecasts])
    found = [next(results) if varies(part.values) else _held(part, steps) for part in parts]
    layers = {}
    for key, first in found[0].items():
        lead = first.shape[:-2]
        layers[key] = np.full((*lead, *values.shape), np.nan, values.dtype)
        joined = np.concatenate([each[key] for each in found], -1)
        joined[..., np.isnan(values[known - 1]).ravel()] = np.nan
        layers[key].reshape(*lead, len(values), -1)[..., known:, :] = joined
    checked = min((len(each.regressions) for each in forecasts), default=steps)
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


class _Forecast:
    """A regression for each lead that the history can check, from at most `rows` examples each."""

    def __init__(self, history: History, rows: int) -> None:
        self.history, problem = history, history.problem
        self._horizon = int(history.leads[-1])
        longest = min(self._horizon, max((history.length - 3) // 2, 1))
        self.is_unchecked = self._horizon > longest
        self._rng = np.random.default_rng(problem.seed)
        self._uses_cycles, firsts = zip(*map(self._plan, range(1, longest + 1)), strict=True)
        self._predictors = self._predictors_of(history.record)
        importance = history.importance()
        order = self._rng.permutation(np.flatnonzero(importance.any(0)))
        self.regressions = []
        for lead, (predictors, first) in enumerate(zip(self._predictors, firsts, strict=True), 1):
            problem.progress("forecast", lead - 1, longest)
            self.regressions.append(
                Regression.fit(predictors, lead, first, importance, order, rows)
            )

    def layers(self) -> dict[str, np.ndarray]:
        """Return the estimate and its layers, each with (step, cell) as its last axes."""
        history, problem = self.history, self.history.problem
        mean, std = (each[history.leads - 1] for each in self._standardised())
        own = history.deviation(mean, std)
        widest = np.inf
        if history.scaling.power != 1:  # undoing the power would stretch a wide interval absurdly
            widest = (np.nanmax(problem.values) - np.nanmin(problem.values)) / 2
        total = np.hypot(np.minimum(own, widest), history.fill_error)
        layers = {"estimate": history.in_units(mean), "std": total}
        if problem.field_std:  # little of a forecast's error is noise
            layers["field_std"] = layers["std"]
        std = std * layers["std"] / np.maximum(own, 1e-30)
        used = (history.leads - 1) % len(self.regressions)

        def at(probabilities: Iterable[np.ndarray]) -> np.ndarray:
            pairs = zip(used, probabilities, strict=False)
            errors = np.stack([self.regressions[i].error_at(each) for i, each in pairs], 1)
            return history.in_units(mean + std * errors)

        if problem.quantiles:
            layers["quantiles"] = at(itertools.repeat(np.array(problem.quantiles)[:, None]))
        if problem.draws:
            layers["draws"] = at(self._drawn_probabilities(used))
        return layers

    def _plan(self, lead: int) -> tuple[bool, int]:
        """Decide whether the record is long enough to use its cycles, and the first origin."""
        length, periods = self.history.length, self.history.periods
        if periods:
            period = math.ceil(periods[0])
            for first, spare in ((period + 1, period // 2), (max(period - lead, 1), 2)):
                if length - first - 2 * lead >= spare:
                    return True, first
        return False, min(1, length - lead - 2)

    def _predictors_of(self, record: np.ndarray) -> list[Predictors]:
        """Return each lead's predictors, of which there are at most two kinds."""
        history = self.history
        kinds = {
            uses: Predictors(
                record, history.length, history.frame, history.periods * uses, history.background
            )
            for uses in set(self._uses_cycles)
        }
        return [kinds[uses] for uses in self._uses_cycles]

    def _standardised(self) -> np.ndarray:
        """Return the mean and the deviation of every tick ahead, as (2, tick, cell).

        No lead counts as surer than a shorter one. Beyond the longest that can be checked, the
        forecast goes on from its own end, and the variances add up.
        """
        record, longest, predictors = self.history.record, len(self.regressions), self._predictors
        typical = np.array([each.typical for each in self.regressions])
        growth = np.maximum(np.maximum.accumulate(typical) / np.where(typical, typical, np.inf), 1)
        mean, std = result = np.zeros((2, self._horizon, record.shape[1]), np.float32)
        low, high = record.min(), record.max()
        for tick in range(self._horizon):
            index = tick % longest
            start = tick - index
            if start and not index:
                predictors = self._predictors_of(np.concatenate([record, mean[:start]]))
            origin = np.array([len(record) - 1 + start])
            mean[tick], own = self._predict(predictors[index], index, origin)[:, 0]
            room = (high - low) * (1 + 2 * tick / len(record))  # beyond which no trend leads
            np.clip(mean[tick], low - room, high + room, out=mean[tick])
            std[tick] = np.hypot(std[start - 1], std[index]) if start else own * growth[index]
        return result

    def _predict(self, predictors: Predictors, index: int, origins: np.ndarray) -> np.ndarray:
        """Return a regression's mean and deviation at all cells, as (2, origin, cell)."""
        regression, cells = self.regressions[index], np.arange(self.history.record.shape[1])
        found = thread_map(
            lambda part: np.array(regression.predict(predictors, origins, cells[part])),
            chunks(len(cells), max(_CELLS_AT_ONCE // len(origins), 1)),
            self.history.problem.threads,
        )
        return np.concatenate(found, -1)

    def _drawn_probabilities(self, used: np.ndarray) -> Iterator[np.ndarray]:
        """Yield (draw, cell) probabilities for each step, which move together as past errors did.

        Each draw is a random sum of the errors of the same few earlier forecasts. It is divided by
        its own deviation at each cell, so every cell's probability is uniform.
        """
        record, rng = self.history.record, self._rng
        origins = np.arange(len(record) - len(self.regressions))[-20 * _ORIGINS_IN_A_DRAW :]
        origins = rng.permutation(origins[len(origins) // 3 :])[:_ORIGINS_IN_A_DRAW]
        mixes = rng.standard_normal((self.history.problem.draws, len(origins)))
        for index in used:
            mean, std = self._predict(self._predictors[index], index, origins)
            errors = (record[origins + index + 1] - mean) / np.maximum(std, 1e-30)
            yield ndtr(mixes @ errors / np.maximum(np.linalg.norm(errors, axis=0), 1e-30))


def _each_series(problem: Problem) -> list[Problem]:
    """Cut a table into its columns."""

    def column(array: Any, index: int) -> Any:
        if array is None:
            return array
        rows = np.broadcast_to(array, problem.values.shape).reshape(len(problem.values), -1)
        return np.ascontiguousarray(rows[:, index])

    return [
        replace(
            problem,
            axes=problem.axes[:1],
            floor=-np.inf,
            backgrounds={name: column(each, index) for name, each in problem.backgrounds.items()},
            **{key: column(getattr(problem, key), index) for key in ("values", "errors")},
        )
        for index in range(math.prod(problem.values.shape[1:]))
    ]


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
                "cycles": [float(period) for period in each.history.periods],
                "withheld_rmse": [float(np.mean(r.errors**2) ** 0.5) for r in each.regressions],
                "withheld_origins": [len(r.origins) for r in each.regressions],
            }
            for each in forecasts
        ]
    }
