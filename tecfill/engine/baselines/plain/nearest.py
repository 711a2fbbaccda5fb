"""The value of the nearest observed cell, which invents no value that the data does not hold."""

from __future__ import annotations

from dataclasses import dataclass

from tecfill.engine.numerics.interpolation import fill_from_nearest
from tecfill.engine.numerics.lines import GridLines
from tecfill.engine.problem import Problem, Solution


@dataclass(frozen=True)
class Parameters:
    """There are none."""


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Copy along the true coordinates. It warns if it had to use unordered axes."""
    grid = GridLines(problem.axes)
    filled = fill_from_nearest(grid.of(problem.values), grid.directions, problem.threads)
    return Solution(grid.undo(filled), warnings=grid.warnings)
