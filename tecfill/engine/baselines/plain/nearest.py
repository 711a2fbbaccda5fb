"""Nearest-neighbour filling, which writes only values that occur in the data."""

from __future__ import annotations

from dataclasses import dataclass

from tecfill.engine.numerics.interpolation import fill_from_nearest
from tecfill.engine.numerics.lines import GridLines
from tecfill.engine.problem import Problem, Solution


@dataclass(frozen=True)
class Parameters:
    """Nearest-neighbour filling has no settings."""


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Copy the nearest observation by true distance, warning if unordered axes were needed."""
    grid = GridLines(problem.axes)
    filled = fill_from_nearest(grid.of(problem.values), grid.directions, problem.threads)
    return Solution(grid.undo(filled), warnings=grid.warnings)
