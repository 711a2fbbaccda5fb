"""GRALS: factors that are smooth on a graph (Rao, Yu, Ravikumar and Dhillon, 2015).

Each factor U has the penalty tr(U'(lambda Laplacian + eta I) U) / 2. An ordered axis is a chain,
and one other axis may be given a graph. Written from the objective as the GLSKF paper restates it,
equation (1), and extended to a CP decomposition as that paper does. The minimum is sought by
L-BFGS, where the authors alternate between the factors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tecfill.axis import Role
from tecfill.engine.numerics.factors.cp import CPDecomposition, usual_rank
from tecfill.engine.numerics.factors.penalties import (
    differences,
    factor_roughness,
)
from tecfill.engine.numerics.interpolation import blank_empty_slices, interpolate
from tecfill.engine.numerics.quasi_newton import DescentLimits
from tecfill.engine.numerics.stack import FrameStack
from tecfill.engine.papers.glskf.covariances import graph_axis, graph_edges
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution

_OBSERVATIONS_PER_UNKNOWN = 2


@dataclass(frozen=True)
class Parameters(DescentLimits):
    """The settings of GRALS. Weights are relative to the mean squared misfit at unit variance."""

    rank: int | None = parameter(
        None,
        "number of components; by default 20, or fewer where observations are few",
        symbol="R",
        minimum=1,
        search=(5, 10, 20, 40),
    )
    graph_weight: float = parameter(
        0.1,
        "weight of the factors' squared differences along edges",
        symbol="lambda",
        minimum=0,
        search=(0.001, 0.01, 0.1, 1.0),
    )
    ridge: float = parameter(1e-3, "weight of the factors' squares", symbol="eta", minimum=0)
    adjacency: str | None = parameter(
        None, "square matrix of a graph's edge weights, 0 for no edge", file="array"
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Fill with GRALS. An unobserved node is predicted if it is connected to an observed one."""
    FrameStack(problem.axes, "grals")  # refuses a single series
    weight, reached = parameters.graph_weight, problem.observed
    operators = {
        index: differences(axis.size, weight, axis.period is not None)
        for index, axis in enumerate(problem.axes)
        if axis.is_ordered and axis.role is not Role.DAY and axis.size > 1
    }
    if (adjacency := problem.arrays.get("adjacency")) is not None:
        index = graph_axis(problem.axes, adjacency)
        edges = graph_edges(adjacency, problem.axes[index])
        operators[index] = incidence(weight * edges)
        labels = connected_components(weight * edges)[1]
        reached = reached.copy()
        nodes = reached.swapaxes(0, index)
        for label in np.unique(labels):
            nodes[labels == label] = nodes[labels == label].any(axis=0)
    rank = parameters.rank or usual_rank(problem.values, _OBSERVATIONS_PER_UNKNOWN)
    penalty = factor_roughness(operators)
    model = CPDecomposition(problem.values, rank, parameters.ridge, problem, penalty)
    iterations, converged = model.fit(parameters, "grals")
    estimate = interpolate(problem, blank_empty_slices(model.estimate(), reached))
    return Solution(estimate, iterations, converged, resolved={"rank": rank})


def incidence(edges: np.ndarray) -> sparse.csr_array:
    """Return the weighted incidence matrix L of a graph, such that L'L is its Laplacian."""
    first, second = np.nonzero(np.triu(edges, 1))
    nodes = sparse.eye_array(len(edges), dtype=np.float32, format="csr")
    roots = np.sqrt(edges[first, second], dtype=np.float32)
    return sparse.csr_array((nodes[first] - nodes[second]) * roots[:, None])
