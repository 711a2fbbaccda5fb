"""TRMF: matrix factorisation with autoregressive factors in time (Yu, Rao and Dhillon, 2016).

The table of instants by series is V U', and each column of V is penalised by the squared errors of
its own autoregression. Written from the objective as the GLSKF paper restates it, equation (2),
with diagonal coefficient matrices. The coefficients are solved exactly at every step and the
factors descend by L-BFGS, where the authors alternate between the three.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.cycles import find_cycles
from tecfill.engine.numerics.factors.cp import CPDecomposition, usual_rank
from tecfill.engine.numerics.interpolation import blank_empty_slices, interpolate
from tecfill.engine.numerics.quasi_newton import DescentLimits
from tecfill.engine.numerics.stack import SeriesMatrix
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution
from tecfill.errors import DataError

_OBSERVATIONS_PER_UNKNOWN = 1
_COEFFICIENT_RIDGE = 1e-5  # makes the coefficients unique for a component that has died out
_STEPS_PER_LAG = 3  # a longer lag would leave over a third of the series without a penalty


@dataclass(frozen=True)
class Parameters(DescentLimits):
    """The settings of TRMF. Weights are relative to the mean squared misfit at unit variance."""

    rank: int | None = parameter(
        None,
        "number of components; by default 20, or fewer where observations are few",
        symbol="R",
        minimum=1,
        search=(5, 10, 20, 40),
    )
    lags: tuple[int, ...] | None = parameter(
        None, "steps back that predict a step; by default 1, 2 and the day or cycle", minimum=1
    )
    temporal_weight: float = parameter(
        0.3,
        "weight of the autoregressions' squared errors",
        symbol="lambda_v",
        above=0,
        search=(0.01, 0.1, 1.0, 10.0),
    )
    ridge: float = parameter(3e-3, "weight of the factors' squares", symbol="eta", minimum=0)


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Fill with TRMF. A time step without observations is predicted, if the lags reach it."""
    table = SeriesMatrix(problem.axes, "trmf")
    values = table.of(problem.values)
    if not table.ordered:
        raise DataError(
            "trmf needs a time axis, and no axis here is ordered. Name one with --axes, or use "
            "auto or isvd."
        )
    lags = tuple(sorted(set(parameters.lags or _default_lags(table, values))))
    if lags[-1] >= len(values):
        raise DataError(
            f"lags has {lags[-1]}, and there are only {len(values)} steps. Give shorter lags."
        )
    rank = parameters.rank or usual_rank(values, _OBSERVATIONS_PER_UNKNOWN)
    penalty = partial(autoregression, lags, parameters.temporal_weight)
    model = CPDecomposition(values, rank, parameters.ridge, problem, penalty)
    iterations, converged = model.fit(parameters, "trmf")
    known = ~np.isnan(values)
    known[lags[-1] :] = known.any(axis=0)
    estimate = interpolate(problem, table.undo(blank_empty_slices(model.estimate(), known)))
    return Solution(estimate, iterations, converged, resolved={"rank": rank, "lags": lags})


def autoregression(
    lags: tuple[int, ...], weight: float, factors: dict[int, np.ndarray]
) -> tuple[float, dict[int, np.ndarray]]:
    """Return the autoregressive penalty on the time factor, and its gradient.

    The coefficients are solved exactly, and at their optimum they add nothing to the gradient.
    """
    series, first = factors[0].T.astype(np.float64), max(lags)  # (rank, steps)
    windows = [slice(first - lag, series.shape[1] - lag) for lag in lags]
    past, present = np.stack([series[:, each] for each in windows], 1), series[:, first:]
    normal = past @ past.mT + _COEFFICIENT_RIDGE * np.eye(len(lags))
    coefficients = np.linalg.solve(normal, past @ present[..., None])  # (rank, lags, 1)
    errors = present - (coefficients * past).sum(axis=1)
    gradient = np.pad(errors, ((0, 0), (first, 0)))
    for place, window in enumerate(windows):
        gradient[:, window] -= coefficients[:, place] * errors
    value = inner(errors, errors) + _COEFFICIENT_RIDGE * inner(coefficients, coefficients)
    return weight * value / 2, {0: (weight * gradient.T).astype(factors[0].dtype)}


def _default_lags(table: SeriesMatrix, values: np.ndarray) -> list[int]:
    cycles = [table.steps_in_a_day] if table.steps_in_a_day else find_cycles(values.T)[:1]
    longer = [lag for lag in (2, *map(round, cycles)) if _STEPS_PER_LAG * lag <= len(values)]
    return [1, *longer]
