"""softImpute: nuclear-norm completion of each frame, which is VISTA without its other terms.

The source is Hastie, Mazumder, Lee and Zadeh (2015).
"""

from __future__ import annotations

from dataclasses import asdict

from tecfill.engine.papers import vista
from tecfill.engine.problem import Problem, Solution

Parameters = vista.MatrixParameters


def solve(problem: Problem, parameters: vista.MatrixParameters) -> Solution:
    """Run VISTA's solvers with its other weights at 0, so the two differ in the model alone."""
    alone = vista.Parameters(
        **asdict(parameters), temporal_weight=0.0, auxiliary_weight=0.0, frame="earth"
    )
    return vista.solve(problem, alone, "softimpute")
