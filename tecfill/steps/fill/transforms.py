"""Angles, classes and positive quantities, filled through plain numbers that any method takes.

Each transform poses one or more problems, calls `solve` on them, and turns the solutions back.
It treats a layer by what `LAYERS` says of it, and so cannot forget one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from tecfill.engine.numerics.standardised import Z90
from tecfill.engine.problem import Problem, Solution
from tecfill.errors import warn
from tecfill.formats.product import LAYERS
from tecfill.steps.io.kinds import indicator

Solver = Callable[[Problem], Solution]

MOST_CLASSES = 24  # each takes a solve of its own


def combined(
    solutions: Sequence[Solution],
    estimate: np.ndarray,
    layers: Mapping[str, np.ndarray],
    distrusted: np.ndarray | None = None,
) -> Solution:
    """Make one solution of several. Parts are dropped, as those of a sine would mislead."""
    return Solution(
        estimate,
        max(each.iterations for each in solutions),
        all(each.converged for each in solutions),
        distrusted=distrusted,
        resolved=solutions[0].resolved,
        details=solutions[0].details,
        layers=layers,
    )


def solve_angles(problem: Problem, solve: Solver, turn: float) -> Solution:
    """Fill the unit vector and take its direction. The error is the part across the vector."""
    radian = turn / (2 * np.pi)
    east = solve(_transformed(problem, "sine", lambda values: np.sin(values / radian), -1, 1))
    reseeded = replace(problem, seed=problem.seed + 2**31)  # or the draws would move together
    north = solve(_transformed(reseeded, "cosine", lambda values: np.cos(values / radian), -1, 1))
    squared_length = np.maximum(east.estimate**2 + north.estimate**2, 1e-12)
    layers = {}
    for key in (key for key in east.layers if key in north.layers):
        of_east, of_north = east.layers[key], north.layers[key]
        if LAYERS[key].is_random:
            layers[key] = np.arctan2(of_east, of_north) * radian
        elif not LAYERS[key].like_values:
            across = np.hypot(of_east * north.estimate, of_north * east.estimate) / squared_length
            layers[key] = np.minimum(across * radian, turn / 12**0.5)  # at most, a uniform angle's
    marks = [each.distrusted for each in (east, north) if each.distrusted is not None]
    estimate = np.arctan2(east.estimate, north.estimate) * radian
    if "quantiles" in east.layers:  # those of a sine and a cosine do not combine
        layers["quantiles"] = estimate + np.multiply.outer(ndtri(problem.quantiles), layers["std"])
    return combined([east, north], estimate, layers, np.any(marks, 0) if marks else None)


def solve_logarithms(problem: Problem, solve: Solver) -> Solution:
    """Fill the logarithm. A method that ignores `Problem.logarithm` thus gives the median.

    A standard deviation becomes that of a normal distribution with as wide a 90% interval.
    """
    errors = None if problem.errors is None else problem.errors / problem.values
    logarithms = _transformed(problem, "logarithm", np.log)
    solution = solve(replace(logarithms, errors=errors, logarithm=True))
    lowest = np.log(np.finfo(problem.values.dtype).tiny)
    with np.errstate(over="ignore"):
        estimate = np.exp(np.maximum(solution.estimate, lowest))
        layers = {
            key: np.exp(each) if LAYERS[key].like_values else estimate * np.sinh(Z90 * each) / Z90
            for key, each in solution.layers.items()
        }
    solution = combined([solution], estimate, layers, solution.distrusted)
    return replace(solution, details={**solution.details, "logarithm": True})


def solve_classes(problem: Problem, solve: Solver, nearest: Solver) -> Solution:
    """Fill each class's indicator and take the likeliest class, as indicator kriging does.

    `nearest` takes over where there are more classes than can be solved one by one.
    """
    classes = np.unique(problem.values[problem.observed])
    problem = replace(problem, draws=0, quantiles=(), field_std=False)
    if len(classes) > MOST_CLASSES and solve is not nearest:
        warn(
            f"There are over {MOST_CLASSES} classes, so each gap takes that of the nearest "
            "observed cell. If the values are a quantity, say --kind plain."
        )
    if not 1 < len(classes) <= MOST_CLASSES or solve is nearest:
        solution = nearest(problem)
        return combined([solution], solution.estimate, {})
    best = chosen = np.array(np.nan, problem.values.dtype)
    solutions = []
    for value in classes[1:] if len(classes) == 2 else classes:  # of two, one tells the other
        solution = solve(_transformed(problem, f"class {value:g}", partial(indicator, value), 0, 1))
        share = solution.estimate
        if len(classes) == 2:
            best = 1 - share
            chosen = np.where(np.isnan(best), best, classes[0])
        chosen = np.where(~(share <= best) & ~np.isnan(share), value, chosen)
        best = np.fmax(best, share)
        solutions.append(combined([solution], np.empty(0), {}))  # its arrays are freed
    return combined(solutions, chosen, {})


def _transformed(
    problem: Problem,
    name: str,
    change: Callable[[np.ndarray], np.ndarray],
    floor: float = -np.inf,
    ceiling: float = np.inf,
) -> Problem:
    """Pose the problem of a function of the values. It has no units, and a memory of its own."""
    with np.errstate(all="ignore"):
        start = None if problem.start is None else np.nan_to_num(change(problem.start))
        backgrounds = {name: change(each) for name, each in problem.backgrounds.items()}
    values, memory = change(problem.values), problem.memory.setdefault(name, {})
    problem = replace(problem, values=values, start=start, units="", errors=None, memory=memory)
    return replace(problem, floor=floor, ceiling=ceiling, backgrounds=backgrounds)
