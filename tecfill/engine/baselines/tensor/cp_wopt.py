"""CP-WOPT: a CP decomposition fitted to the observed cells (Acar, Dunlavy, Kolda, Morup, 2011).

All factors descend at once on |P(X - [[A, B, ...]])|^2 / 2, from the leading singular vectors of
the unfoldings. A small ridge keeps components from growing without bound while they cancel.

The descent is by L-BFGS, where the paper uses conjugate gradients.
"""

from __future__ import annotations

from dataclasses import dataclass

from tecfill.engine.numerics.factors.cp import CPDecomposition, usual_rank
from tecfill.engine.numerics.interpolation import blank_empty_slices, interpolate
from tecfill.engine.numerics.quasi_newton import DescentLimits
from tecfill.engine.numerics.stack import FrameStack
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution

_OBSERVATIONS_PER_UNKNOWN = 5


@dataclass(frozen=True)
class Parameters(DescentLimits):
    """The settings of CP-WOPT. Only the rank and a small ridge prevent overfitting."""

    rank: int | None = parameter(
        None,
        "number of components; by default 20, or fewer where observations are few",
        symbol="R",
        minimum=1,
        search=(3, 6, 12, 25, 50),
    )
    ridge: float = parameter(
        1e-3,
        "weight of the factors' squares against the mean squared misfit; 0 in the paper",
        minimum=0,
        search=(1e-4, 1e-3, 1e-2),
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Fit the decomposition, and interpolate empty slices, where it predicts only the mean."""
    FrameStack(problem.axes, "cp-wopt")  # refuses a single series
    rank = parameters.rank or usual_rank(problem.values, _OBSERVATIONS_PER_UNKNOWN)
    model = CPDecomposition(problem.values, rank, parameters.ridge, problem)
    iterations, converged = model.fit(parameters, "cp-wopt")
    estimate = interpolate(problem, blank_empty_slices(model.estimate(), problem.observed))
    return Solution(estimate, iterations, converged, resolved={"rank": rank})
