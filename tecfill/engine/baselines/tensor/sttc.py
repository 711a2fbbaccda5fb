"""STTC: a CP decomposition with spatial and temporal constraints (Zhou, Zhang, Xie, Chen, 2015).

The model is penalised by its squared differences along ordered axes, and along any other axis by
how far each slice is from its regression on the most similar ones. It is SRMF for more than two
axes. The SRTFTV paper describes it only in those words, and the original was not at hand: the
penalties are written from recollection of it, and the weights and the solver (L-BFGS) are ours.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tecfill.axis import Role
from tecfill.engine.numerics.factors.cp import CPDecomposition, usual_rank
from tecfill.engine.numerics.factors.penalties import (
    departures_from_similar,
    differences,
    model_roughness,
)
from tecfill.engine.numerics.interpolation import blank_empty_slices, interpolate
from tecfill.engine.numerics.quasi_newton import DescentLimits
from tecfill.engine.numerics.stack import FrameStack
from tecfill.engine.numerics.standardised import Standardised
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution

_OBSERVATIONS_PER_UNKNOWN = 1


@dataclass(frozen=True)
class Parameters(DescentLimits):
    """The settings of STTC. Weights are relative to the mean squared misfit at unit variance."""

    rank: int | None = parameter(
        None,
        "number of components; by default 20, or fewer where observations are few",
        symbol="R",
        minimum=1,
        search=(5, 10, 20, 40),
    )
    temporal_weight: float = parameter(
        0.3,
        "weight of the model's squared differences along ordered axes, but not from day to day",
        minimum=0,
        search=(0.03, 0.3, 3.0, 30.0),
    )
    spatial_weight: float = parameter(
        0.01,
        "weight of the squared departures from similar series",
        minimum=0,
        search=(0.0, 0.01, 0.1, 1.0),
    )
    neighbours: int = parameter(
        4, "similar series that each is regressed on", symbol="K", minimum=1
    )
    ridge: float = parameter(1e-3, "weight of the factors' squares", symbol="lambda", minimum=0)


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Fill with STTC. Similar slices are chosen once, from a linear fill."""
    FrameStack(problem.axes, "sttc")  # refuses a single series
    steps = {
        index: axis.period is not None
        for index, axis in enumerate(problem.axes)
        if axis.is_ordered and axis.role is not Role.DAY
    }
    first_fill = interpolate(problem, problem.values)
    solution = fit_constrained(problem, problem.values, first_fill, steps, parameters, "sttc")
    return replace(solution, estimate=interpolate(problem, solution.estimate))


def fit_constrained(
    problem: Problem,
    values: np.ndarray,
    first_fill: np.ndarray,
    steps: Mapping[int, bool],
    parameters: Parameters,
    stage: str,
) -> Solution:
    """Fit the penalised CP model to `values`, which are the problem's data in any layout.

    `steps` has a key for each axis along which differences count, True where it is periodic. Slices
    without observations are NaN in the estimate.
    """
    scaled, operators = Standardised(first_fill, 1.0).values, {}
    for axis, size in enumerate(values.shape):
        if size > 1 and axis in steps:
            operators[axis] = differences(size, parameters.temporal_weight, steps[axis])
        elif size > 1 and parameters.spatial_weight:
            slices = np.moveaxis(scaled, axis, 0).reshape(size, -1)
            operators[axis] = departures_from_similar(
                slices, parameters.neighbours, parameters.spatial_weight
            )
    rank = parameters.rank or usual_rank(values, _OBSERVATIONS_PER_UNKNOWN)
    model = CPDecomposition(values, rank, parameters.ridge, problem, model_roughness(operators))
    iterations, converged = model.fit(parameters, stage)
    estimate = blank_empty_slices(model.estimate(), ~np.isnan(values))
    return Solution(estimate, iterations, converged, resolved={"rank": rank})
