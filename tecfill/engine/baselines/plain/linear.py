"""Linear interpolation along every ordered axis: the plainest fill that a method has to beat."""

from __future__ import annotations

from dataclasses import dataclass

from tecfill.engine.numerics.interpolation import fill_linearly
from tecfill.engine.numerics.lines import GridLines
from tecfill.engine.problem import Problem, Solution


@dataclass(frozen=True)
class Parameters:
    """There are none."""


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Interpolate along the true coordinates. It warns if it had to use unordered axes."""
    grid = GridLines(problem.axes)
    return Solution(fill_linearly(problem.values, grid, problem.threads), warnings=grid.warnings)
