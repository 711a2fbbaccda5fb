"""L-BFGS steps in the variables' own precision.

scipy's version works in float64, holds the GIL, and gives up when rounding hides the decrease of
the value. Here the slope decides in that case, as in Hager and Zhang (2005).
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tecfill.engine.numerics.conjugate_gradients import Outcome, inner
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Progress

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the value and the gradient

_MEMORY = 6
_TRIALS = 30
_CURVATURE = 0.9
_ROUNDING = 1e-5
_SPAN = 10  # iterations over which the fall of the objective is judged
_LEAST_VALUE, _LEAST_SQUARED_GRADIENT = 1e-8, 1e-12  # float32's floors, for objectives near 1


@dataclass(frozen=True)
class DescentLimits:
    """When `minimise` stops. A method's `Parameters` inherit them."""

    max_iterations: int = parameter(2000, "most iterations", minimum=1)
    tolerance: float = parameter(
        2e-4, "relative fall of the objective in an iteration to stop at", above=0
    )


class Point(NamedTuple):
    """The variables, with the objective and its gradient there."""

    place: np.ndarray
    value: float
    gradient: np.ndarray


def minimise(
    objective: Objective, start: np.ndarray, limits: DescentLimits, stage: str, progress: Progress
) -> Outcome:
    """Descend until a positive objective, of size about 1 at first, has stopped falling."""
    recent: deque[float] = deque(maxlen=_SPAN + 1)
    for iteration, point in enumerate(descend(objective, start, 1.0)):
        progress(stage, iteration, limits.max_iterations)
        recent.append(point.value)
        goal = _SPAN * limits.tolerance * max(point.value, _LEAST_VALUE)
        settled = len(recent) > _SPAN and recent[0] - point.value <= goal
        converged = settled or inner(point.gradient, point.gradient) <= _LEAST_SQUARED_GRADIENT
        if converged or iteration == limits.max_iterations:
            break
    return Outcome(point.place, iteration, converged)


def descend(objective: Objective, start: np.ndarray, first_step: float) -> Iterator[Point]:
    """The start and ever lower points, until none can be found. The caller says when to stop.

    Each point is the one at which `objective` was last called.
    """
    point: Point | None = Point(start, *objective(start))
    history: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_MEMORY)
    scale = first_step
    while point is not None:
        yield point
        direction, shares = -point.gradient, []
        for step, turn, product in reversed(history):
            shares.append(inner(step, direction) / product)
            direction -= shares[-1] * turn
        direction *= scale
        for (step, turn, product), share in zip(history, reversed(shares), strict=True):
            direction += (share - inner(turn, direction) / product) * step
        last, point = point, _search_line(objective, point, direction)
        if point is not None:
            step, turn = point.place - last.place, point.gradient - last.gradient
            if (product := inner(step, turn)) > 0:
                history.append((step, turn, product))
                scale = product / inner(turn, turn)


def _search_line(objective: Objective, start: Point, direction: np.ndarray) -> Point | None:
    """A point that is no higher, and at which the slope has flattened."""
    steepness = -inner(start.gradient, direction)
    short, length, long = 0.0, 1.0, np.inf
    for _ in range(_TRIALS if steepness > 0 else 0):
        place = start.place + length * direction
        point = Point(place, *objective(place))
        slope = inner(point.gradient, direction) / steepness
        if not (point.value <= start.value + _ROUNDING * abs(start.value) and slope <= _CURVATURE):
            long = length
        elif slope < -_CURVATURE:
            short = length
        else:
            return point
        length = 4 * length if long == np.inf else short + 0.35 * (long - short)
    return None
