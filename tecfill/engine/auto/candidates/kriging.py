"""The kriging candidate: one covariance for the whole grid, learnt once for all folds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tecfill.axis import is_global
from tecfill.engine.auto.candidate import Candidate, Fill, Prediction
from tecfill.engine.auto.candidates.globe import Globe
from tecfill.engine.auto.scaling import Scaling
from tecfill.engine.auto.sharp import find_sharp_tiles, restore_sharp_structures
from tecfill.engine.auto.state import AutoState, Fold, wanted_cells
from tecfill.engine.gp.globe.sphere import MAP_LAYOUTS, with_time
from tecfill.engine.gp.grid.even_grid import EvenGrid
from tecfill.engine.gp.grid.stationary import Stationary
from tecfill.engine.problem import Problem

_LOOSER = 2.5  # in cross-validation of holes, whose score then changes by under a percent
_QUICK_CELLS = 1e6  # larger solves end up to twice as early: a third less time for 1% at worst
_KEPT_CELLS = 16_000_000  # of the folds' estimates together; beyond that they are solved again
_FEWEST_TO_JUDGE = 100  # withheld cells that can tell whether roughness predicts the errors
_TOO_MANY_TO_OVERFIT = 1000  # observations: some 25 parameters may then see the withheld ones
_LONG_SERIES = 150  # observations
_STEPS = 100  # of a solve's progress bar


@dataclass(frozen=True, eq=False)
class _Solved:
    """A standardised estimate, its variance around the noise-free field, and the roughness."""

    estimate: np.ndarray
    variance: np.ndarray
    roughness: np.ndarray
    iterations: int
    converged: bool


class Kriging(Candidate):
    """Kriging under one covariance, with error bars that are widened where the data is rough.

    An unordered axis is taken in its stored order. Refinements start from `estimate` and keep
    these error bars. `roughness` and the standardised `squared_error` are those of the first fold.
    """

    name = "kriging"
    parallel = True  # after the first fold, which is scored alone

    def __init__(self, state: AutoState) -> None:
        super().__init__(state)
        whole, self.scaling = state.problem, state.scaling
        first = state.folds[0].training if state.folds else whole
        is_plentiful = np.count_nonzero(whole.observed) > _TOO_MANY_TO_OVERFIT
        self.stationary = Stationary.fit(
            self.scaling.forward((whole if is_plentiful else first).values),
            self.scaling.stated_variance(whole),
            EvenGrid.of(whole.axes),
            self.rng,
            whole.threads,
            state.effort.kriging_boxes,
            whole.memory.get("grid model"),
            partial(whole.progress, "learning the covariance"),
        )
        model = whole.memory["grid model"] = self.stationary.model
        kinds = [wanted_cells(whole), whole.observed & ~first.observed]
        self._variances = self.stationary.variance_map(first.observed, kinds, self.rng)
        self.noise = max(self.stationary.typical_noise, self.stationary.solver.common)
        self.details = {"terms": self.stationary.grid.describe(model), "noise_variance": self.noise}
        self._predictions: dict[int, Prediction] = {}
        self.roughness, self.squared_error = np.ones(()), 0.0
        self._estimates: dict[int, np.ndarray] = {}
        self._start: np.ndarray | None = None
        self._final: _Solved | None = None
        self._exponent = 0.0
        growth = float(np.clip(whole.values.size / _QUICK_CELLS, 1, 4)) ** 0.5
        self._tolerance = state.effort.kriging_tolerance * growth

    def predict(self, fold: Fold) -> Prediction:
        """Solve the whole grid. The first fold tells how strongly roughness widens the errors."""
        if fold.number in self._predictions:
            return self._predictions[fold.number]
        solved = self._solve(fold)
        estimate, roughness = fold.at_cells(solved.estimate), fold.at_cells(solved.roughness)
        if fold.number == 0:
            self.roughness = solved.roughness
        if fold.number * solved.estimate.size <= _KEPT_CELLS:
            self._estimates[fold.number] = solved.estimate
        scaling = _scaling_at(self.state, fold)
        std = np.sqrt(fold.at_cells(solved.variance) + self.noise)
        if fold.number == 0 and len(std) >= _FEWEST_TO_JUDGE:
            errors = np.abs(estimate - scaling.forward(fold.truth))
            self.squared_error = float(np.mean(errors**2))
            self._exponent = min(
                (0.0, 0.5, 1.0), key=lambda e: _deviance(errors, std * roughness**e)
            )
        self._predictions[fold.number] = Prediction(
            scaling.inverse(estimate, estimate.dtype),
            scaling.deviation(estimate, std * roughness**self._exponent),
        )
        return self._predictions[fold.number]

    def fill(self, fold: Fold) -> Fill:
        """Solve for the kriged mean, starting from the first fold's solution."""
        return self.in_units(fold, self.estimate(fold))

    def estimate(self, fold: Fold) -> np.ndarray:
        """Return the standardised mean without the fold's hidden cells. Do not change it."""
        if not fold.is_final:
            self.predict(fold)
        kept = self._estimates.get(fold.number)
        return self._solve(fold).estimate if kept is None else kept

    def in_units(self, fold: Fold, estimate: np.ndarray) -> Fill:
        """Turn a standardised estimate into a fill in the data's units, with these error bars."""
        solved, scaling, whole = self._solve(fold), self.scaling, fold.whole
        widening = solved.roughness**self._exponent

        def deviation(noise: float) -> np.ndarray:
            return scaling.deviation(estimate, np.sqrt(np.abs(solved.variance) + noise) * widening)

        return Fill(
            scaling.inverse(estimate, whole.values.dtype),
            deviation(self.noise),
            deviation(0.0) if whole.field_std else None,
            solved.iterations,
            solved.converged,
        )

    def _solve(self, fold: Fold) -> _Solved:
        if fold.is_final and self._final is not None:
            return self._final
        problem, stationary = fold.training, self.stationary
        stage = "kriging" if fold.is_final else f"kriging fold {fold.number + 1}"
        # Another fold's solution has seen this fold's cells, so only the last solve starts warm.
        start = self._start if fold.is_final else None
        values = self.scaling.forward(problem.values)
        estimate, roughness, (field, iterations, converged) = stationary.solve(
            values,
            self._tolerance * (1 if fold.is_final or self.state.scattered else _LOOSER),
            start,
            lambda share: problem.progress(stage, round(_STEPS * share), _STEPS),
        )
        variance = stationary.variance(self._variances, problem.observed)
        solved = _Solved(estimate, variance, roughness, iterations, converged)
        if fold.number == 0:
            self._start = field
        if not fold.is_final:
            return solved
        self._start = start = None
        stationary.release()
        if problem.roles in MAP_LAYOUTS:
            given, mean, spread = (
                a.reshape(-1, *a.shape[-2:]) for a in (values, estimate, variance)
            )
            variance += self.noise  # as the mending counts it
            axes = with_time(problem.axes)
            tiles = find_sharp_tiles(given - mean, self.noise, problem.threads)
            restore_sharp_structures(tiles, given, mean, spread, self.noise, axes, problem.threads)
            variance -= self.noise
        self._final = solved
        return solved


def kriging_for(problem: Problem) -> type[Candidate]:
    """Choose the kriging that suits the array: on the sphere for global maps, else on the grid.

    It has a value and a deviation at every cell, so it is also the fallback of the others.
    """
    return Globe if problem.roles in MAP_LAYOUTS and is_global(problem.axes) else Kriging


def why_kriging_is_needless(state: AutoState) -> str | None:
    """Say why kriging need not be scored, or return None if it should be.

    On a long series the learnt spectrum and the autoregression are the same model, with no formula
    for the covariance. Kriging would add under 3%, and take longer to compile than they to run.
    """
    problem, timeline = state.problem, state.timeline
    is_one_series = state.is_series and timeline and timeline.length == problem.values.size
    if is_one_series and problem.errors is None and problem.observed.sum() >= _LONG_SERIES:
        return "The spectrum and the autoregression learn the covariance of a long series."
    return None


def in_units_at(state: AutoState, fold: Fold, estimate: np.ndarray) -> np.ndarray:
    """Pick a fold's scored cells from a standardised estimate, in the data's units."""
    return _scaling_at(state, fold).inverse(fold.at_cells(estimate), np.dtype(float))


def _scaling_at(state: AutoState, fold: Fold) -> Scaling:
    """Return the scaling for arrays that hold only the fold's scored cells."""
    scaling, shape = state.scaling, state.problem.values.shape
    centre, spread = (
        fold.at_cells(np.broadcast_to(a, shape)) for a in (scaling.centre, scaling.spread)
    )
    return replace(scaling, centre=centre, spread=spread)


def _deviance(errors: np.ndarray, std: np.ndarray) -> float:
    """Return the deviance of Laplace errors with scales in proportion to `std`."""
    return float(np.log(std).mean() + np.log(np.mean(errors / std) + 1e-30))


class Refinement(Candidate):
    """A model that starts from kriging's fill and improves on it. It keeps kriging's error bars.

    In a pilot trial it starts from a block of the whole array's kriging, and solves none itself.
    """

    def __init__(self, state: AutoState) -> None:
        super().__init__(state)
        whole, self.block = state.parent or (state, (slice(None),))
        self.kriging = whole.instance(Kriging)

    def start(self, fold: Fold) -> tuple[np.ndarray, np.ndarray]:
        """Return kriging's standardised fill with the observations in place, and their mask."""
        training, whole_fold = fold.training, self.kriging.state.folds[0]
        estimate = self.kriging.estimate(whole_fold if self.state.parent else fold)[self.block]
        values = self.state.scaling.forward(training.values)
        return np.where(training.observed, values, estimate), training.observed

    def as_prediction(self, fold: Fold, estimate: np.ndarray) -> Prediction:
        """Turn a standardised estimate into a prediction. A pilot trial needs no error bars."""
        std = None if self.state.parent else self.kriging.predict(fold).std
        return Prediction(in_units_at(self.state, fold, estimate), std)

    def as_fill(self, fold: Fold, estimate: np.ndarray) -> Fill:
        """Turn a standardised estimate into a fill, which has kriging's at the observed cells."""
        estimate = np.where(fold.whole.observed, self.kriging.estimate(fold), estimate)
        return self.kriging.in_units(fold, np.ascontiguousarray(estimate))
