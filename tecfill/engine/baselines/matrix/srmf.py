"""SRMF: sparsity regularised matrix factorisation (Roughan, Zhang, Willinger and Qiu, 2012).

The table of instants by series is L R'. Beside the misfit and a ridge, it penalises |T L R'|^2, its
steps in time, and |L R' S'|^2, each series' departure from a regression on the most similar
ones. The original was not at hand: this is written from recollection of its objective, with fixed
weights where it scales S and T by a first estimate, and without its later step of local regression.
"""

from __future__ import annotations

from dataclasses import replace

from tecfill.engine.baselines.tensor.sttc import Parameters, fit_constrained
from tecfill.engine.numerics.interpolation import interpolate
from tecfill.engine.numerics.stack import SeriesMatrix
from tecfill.engine.problem import Problem, Solution

__all__ = ["Parameters", "solve"]


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Run `sttc` on the array reshaped to one table. An iteration costs cells x rank."""
    table = SeriesMatrix(problem.axes, "srmf")
    values, first_fill = table.of(problem.values), table.of(interpolate(problem, problem.values))
    steps = {0: False} if table.ordered else {}
    solution = fit_constrained(problem, values, first_fill, steps, parameters, "srmf")
    return replace(solution, estimate=interpolate(problem, table.undo(solution.estimate)))
