"""The seasonal mean: the mean at the same phase of each cycle, plus the interpolated residual.

This is the obvious method for a time series with a daily, weekly or yearly cycle. The periods are
found from the data. Without any cycle, and for series that were never observed, it is `linear`.
"""

from __future__ import annotations

from dataclasses import dataclass

from tecfill.axis import Role
from tecfill.engine.numerics.cycles import REACH, find_cycles, seasonal_part
from tecfill.engine.numerics.interpolation import fill_linearly, interpolate
from tecfill.engine.numerics.lines import GridLines
from tecfill.engine.numerics.timeline import Timeline, bridge
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution
from tecfill.errors import DataError


@dataclass(frozen=True)
class Parameters:
    """The settings of the seasonal mean: the periods, and how many repeats are averaged."""

    cycles: tuple[float, ...] | None = parameter(
        None, "the periods, in time steps; found from the data if unset", minimum=2
    )
    reach: float = parameter(
        REACH,
        "how many repeats to either side the mean mostly draws on",
        minimum=1,
        search=(3, 10, 1000),
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Fill with the seasonal mean, at the cost of a few passes over the array for each cycle."""
    if problem.roles[0] is not Role.TIME and not problem.axes[0].guessed:
        raise DataError("seasonal needs a time axis. Name it with --axes, or use auto.")
    timeline = Timeline(problem.axes)
    series = timeline.forward(problem.values)
    periods = find_cycles(series) if parameters.cycles is None else list(parameters.cycles)
    resolved = {"cycles": tuple(periods)}
    if not periods:
        warning = "seasonal found no cycle, so the gaps were filled by linear interpolation."
        estimate = fill_linearly(problem.values, GridLines(problem.axes), problem.threads)
        return Solution(estimate, resolved=resolved, warnings=(warning,))
    cycles = seasonal_part(series, periods, parameters.reach)
    estimate = timeline.backward(cycles + bridge(series - cycles))
    return Solution(interpolate(problem, estimate), resolved=resolved)
