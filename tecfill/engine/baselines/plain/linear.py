"""Linear interpolation along every ordered axis: the simple baseline that a method has to beat."""

from __future__ import annotations

from dataclasses import dataclass

from tecfill.engine.numerics.interpolation import fill_linearly
from tecfill.engine.numerics.lines import GridLines
from tecfill.engine.problem import Problem, Solution


@dataclass(frozen=True)
class Parameters:
    """Linear interpolation has no settings."""


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Interpolate along the true coordinates, with a warning if unordered axes were needed."""
    grid = GridLines(problem.axes)
    return Solution(fill_linearly(problem.values, grid, problem.threads), warnings=grid.warnings)
