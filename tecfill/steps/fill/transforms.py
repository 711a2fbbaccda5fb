"""Angles, classes and positive quantities, filled through plain numbers that any method takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tecfill.engine.numerics.standardised import Z90
from tecfill.engine.problem import Problem, Solution
from tecfill.errors import warn
from tecfill.field import Kind
from tecfill.steps.fill.quantities import Quantity
from tecfill.steps.io.kinds import indicator

Solver = Callable[[Problem], Solution]

MOST_CLASSES = 24  # each takes a solve of its own
_WIDE_SPREAD = 10  # the 99th percentile over the 1st; within less, a logarithm changes little
_SAMPLE = 100_000  # values that decide on the logarithm


def solve_as(quantity: Quantity, problem: Problem, solve: Solver, nearest: Solver) -> Solution:
    """`solve` on what stands for the values, turned back into them.

    `nearest` takes over for more classes than can be solved one by one.
    """
    if quantity.kind is Kind.PLAIN or np.isnan(problem.values).all():
        return solve(problem)
    if quantity.kind is Kind.ANGLE:
        return _angles(problem, solve, quantity.turn)
    if quantity.kind is Kind.POSITIVE:
        return _positive(problem, solve)
    return _classes(problem, solve, nearest)


def _recast(problem: Problem, name: str, change: Callable[[np.ndarray], np.ndarray]) -> Problem:
    """The problem of a function of the values, which has no units and learns on its own."""
    with np.errstate(all="ignore"):
        start = None if problem.start is None else np.nan_to_num(change(problem.start))
    values, memory = change(problem.values), problem.memory.setdefault(name, {})
    return replace(problem, values=values, start=start, units="", errors=None, memory=memory)


def _together(solutions: list[Solution], estimate: np.ndarray, **more: Any) -> Solution:
    """One solution for several solves. Parts of a sine or an indicator would mislead."""
    return replace(
        solutions[0],
        estimate=estimate,
        iterations=max(each.iterations for each in solutions),
        converged=all(each.converged for each in solutions),
        warnings=tuple(dict.fromkeys(text for each in solutions for text in each.warnings)),
        parts={},
        layers={},
        **more,
    )


def _angles(problem: Problem, solve: Solver, turn: float) -> Solution:
    """Fill the unit vector and take its direction. The error is the part across the vector."""
    radian = turn / (2 * np.pi)
    east = solve(_recast(problem, "sine", lambda values: np.sin(values / radian)))
    other_seed = replace(problem, seed=problem.seed + 2**31)  # or the draws would move together
    north = solve(_recast(other_seed, "cosine", lambda values: np.cos(values / radian)))
    squared_length = np.maximum(east.estimate**2 + north.estimate**2, 1e-12)

    def across(of_east: np.ndarray | None, of_north: np.ndarray | None) -> np.ndarray | None:
        if of_east is None or of_north is None:
            return None
        spread = np.hypot(of_east * north.estimate, of_north * east.estimate) / squared_length
        return np.minimum(spread * radian, turn / 12**0.5)  # that of a direction known not at all

    draws = None
    if east.draws is not None and north.draws is not None:
        draws = np.arctan2(east.draws, north.draws) * radian
    marks = [each.distrusted for each in (east, north) if each.distrusted is not None]
    return _together(
        [east, north],
        np.arctan2(east.estimate, north.estimate) * radian,
        std=across(east.std, north.std),
        field_std=across(east.field_std, north.field_std),
        distrusted=np.logical_or.reduce(marks) if marks else None,
        draws=draws,
    )


def _positive(problem: Problem, solve: Solver) -> Solution:
    """Through the logarithm where that makes the values more symmetric, and else with a floor.

    The fill is then the median of what the cell may hold, which is below the mean.
    """
    seen = problem.values[problem.observed]
    least = float(seen.min())
    sample = seen[:: len(seen) // _SAMPLE + 1].astype(np.float64)
    if least <= 0 or not _is_lognormal(sample) or _varies_as_counts(problem.values):
        solution, floor = solve(problem), max(least / 2, 0)
        draws = None if solution.draws is None else np.maximum(solution.draws, floor)
        return replace(
            solution, estimate=np.maximum(solution.estimate, floor), draws=draws, layers={}
        )
    errors = None if problem.errors is None else problem.errors / problem.values
    solution = solve(replace(_recast(problem, "logarithm", np.log), errors=errors))
    lowest = np.log(np.finfo(problem.values.dtype).tiny)
    with np.errstate(over="ignore"):
        estimate = np.exp(np.maximum(solution.estimate, lowest))
        std, field_std = (  # of a normal distribution with as wide a 90% interval
            None if each is None else estimate * np.sinh(Z90 * each) / Z90
            for each in (solution.std, solution.field_std)
        )
        draws = None if solution.draws is None else np.exp(solution.draws)
    details = {**solution.details, "logarithm": True}
    return _together(
        [solution], estimate, std=std, field_std=field_std, draws=draws, details=details
    )


def _is_lognormal(sample: np.ndarray) -> bool:
    def skewness(values: np.ndarray) -> float:
        return abs(float(np.mean(((values - values.mean()) / values.std()) ** 3)))

    low, high = np.quantile(sample, [0.01, 0.99])
    return bool(high > _WIDE_SPREAD * low and skewness(np.log(sample)) < skewness(sample))


def _varies_as_counts(values: np.ndarray) -> bool:
    """Whether steps between neighbours are more even in square roots than in logarithms.

    That is Box and Cox's criterion, along the smoothest axis. Where it holds, as for smog, a
    logarithm would spend the fit on the noise of the lowest values.
    """
    costs = []
    for axis in range(values.ndim):
        along = np.moveaxis(values, axis, 0)
        both = ~np.isnan(along[1:]) & ~np.isnan(along[:-1])
        if both.any():
            first, second = along[1:][both], along[:-1][both]
            in_logarithms, in_roots = (
                np.abs(change(first) - change(second)).mean(dtype=np.float64)
                for change in (np.log, np.sqrt)
            )
            usual_root = np.exp(np.log(first).mean(dtype=np.float64) / 2)
            costs.append((in_logarithms, 2 * in_roots / usual_root))
    return bool(costs and min(costs)[1] < min(costs)[0])


def _classes(problem: Problem, solve: Solver, nearest: Solver) -> Solution:
    """Indicator kriging, with any method: fill each class's share, and take the likeliest."""
    classes = np.unique(problem.values[problem.observed])
    problem = replace(problem, draws=0, field_std=False)
    nothing: dict[str, Any] = dict.fromkeys(("std", "field_std", "draws", "distrusted"))
    if len(classes) > MOST_CLASSES and solve is not nearest:
        warn(
            f"There are over {MOST_CLASSES} classes, so each gap takes that of the nearest "
            "observed cell. If the values are a quantity, say --kind plain."
        )
    if len(classes) > MOST_CLASSES or len(classes) == 1 or solve is nearest:
        solution = nearest(problem)
        return _together([solution], solution.estimate, **nothing)
    best = chosen = np.array(np.nan, problem.values.dtype)
    solutions = []
    for value in classes[1:] if len(classes) == 2 else classes:  # of two, one tells the other
        solution = solve(_recast(problem, f"class {value:g}", partial(indicator, value)))
        if len(classes) == 2:
            best = 1 - solution.estimate
            chosen = np.where(np.isnan(best), best, classes[0])
        chosen = np.where(
            ~(solution.estimate <= best) & ~np.isnan(solution.estimate), value, chosen
        )
        best = np.fmax(best, solution.estimate)
        solutions.append(replace(solution, estimate=np.empty(0), parts={}, layers={}, **nothing))
    return _together(solutions, chosen)
