"""SPC: smooth PARAFAC completion, with quadratic variation (Yokota, Zhao and Cichocki, 2016).

It is a CP decomposition in which each component is penalised by its own squared differences along
the ordered axes, and whose rank grows until the observations are fitted well enough. Written from
the objective as the GLSKF paper restates it, equation (3) with p = 2. The authors add one component
at a time and reach ranks in the hundreds; here the rank doubles up to a limit, with L-BFGS between.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from tecfill.engine.numerics.factors.cp import CPDecomposition
from tecfill.engine.numerics.factors.penalties import (
    differences,
    model_roughness,
)
from tecfill.engine.numerics.interpolation import blank_empty_slices, interpolate
from tecfill.engine.numerics.quasi_newton import DescentLimits
from tecfill.engine.numerics.stack import FrameStack
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution

_FIRST_RANK = 8
_EARLY_SLACK = 10.0  # on the tolerance of the ranks that only provide a start


@dataclass(frozen=True)
class Parameters(DescentLimits):
    """The settings of SPC. Equal components share their penalty, so a higher rank smooths less."""

    smoothness: float = parameter(
        1.0,
        "weight of the components' mean squared differences against the mean squared misfit",
        symbol="rho",
        minimum=0,
        search=(0.1, 0.3, 1.0, 3.0, 10.0),
    )
    misfit: float = parameter(
        0.003,
        "share of the observations' variance left unexplained at which the rank stops",
        above=0,
    )
    max_rank: int = parameter(128, "most components", symbol="R", minimum=1)
    ridge: float = parameter(1e-4, "weight of the factors' squares; 0 in the paper", minimum=0)
    tolerance: float = parameter(
        1e-3, "relative fall of the objective in an iteration to stop at", above=0
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Fill with SPC, allowing `max_iterations` at each rank. One costs 3 x cells x rank."""
    FrameStack(problem.axes, "spc")  # refuses a single series
    operators = {
        index: differences(axis.size, parameters.smoothness, axis.period is not None)
        for index, axis in enumerate(problem.axes)
        if axis.is_ordered and axis.size > 1 and parameters.smoothness
    }
    # No array has a CP rank above its number of longest fibres.
    limit = min(parameters.max_rank, problem.values.size // max(problem.values.shape))
    penalty = model_roughness(operators, apart=True)
    model = CPDecomposition(
        problem.values, min(_FIRST_RANK, limit), parameters.ridge, problem, penalty
    )
    early, iterations = replace(parameters, tolerance=_EARLY_SLACK * parameters.tolerance), 0
    while model.rank < limit:
        iterations += model.fit(early, "spc")[0]
        if model.unexplained() <= parameters.misfit:
            break
        model.grow(min(model.rank, limit - model.rank))
    steps, converged = model.fit(parameters, "spc")
    estimate = interpolate(problem, blank_empty_slices(model.estimate(), problem.observed))
    return Solution(estimate, iterations + steps, converged, details={"rank": model.rank})
