"""Preconditioned conjugate gradients on arrays of any shape, in their own precision."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from tecfill.engine.numerics.parallel import chunks, thread_map

Operator = Callable[[np.ndarray], np.ndarray]
Result = TypeVar("Result")
_CELLS_PER_TASK = 1 << 18  # long enough to be worth a thread, short enough for the cache


class Outcome(NamedTuple):
    """Where an iteration ended, after how many steps, and whether it met its tolerance."""

    solution: np.ndarray
    iterations: int
    converged: bool


class Step(NamedTuple):
    """The state after a step of conjugate gradients, which a stopping rule may read but not change.

    solution, residual  after the step
    direction, size     the step was `size` times `direction`
    energy              r' M r for the residual r before the step and the preconditioner M. Where M
                        is close to the operator's inverse, that is the squared error in the
                        operator's own norm.
    """

    solution: np.ndarray
    residual: np.ndarray
    direction: np.ndarray
    size: float
    energy: float


def piecewise(function: Callable[..., Result], *arrays: np.ndarray, threads: int) -> list[Result]:
    """`function` of matching flat pieces of the arrays; it may change C-contiguous ones in place.

    Arithmetic on millions of cells then uses every thread, and its temporary arrays stay small.
    """
    flat = [array.reshape(-1) for array in arrays]
    parts = chunks(flat[0].size, _CELLS_PER_TASK)
    return thread_map(lambda part: function(*(array[part] for array in flat)), parts, threads)


def inner(first: np.ndarray, second: np.ndarray, threads: int = 1) -> float:
    """The dot product, summed in pieces so that float32 stays accurate over millions of cells."""
    return sum(piecewise(lambda a, b: float(a @ b), first, second, threads=threads))


def conjugate_gradients(
    operator: Operator,
    right_side: np.ndarray,
    start: np.ndarray | None = None,
    preconditioner: Operator | None = None,
    *,
    tolerance: float = 1e-4,
    stop: Callable[[Step], bool] | None = None,
    max_iterations: int = 100,
    threads: int = 1,
) -> Outcome:
    """Solve operator(x) = right_side for a symmetric positive definite operator.

    The iteration ends when the norm of the residual is `tolerance` times that of the right side, or
    when `stop` returns True after a step. A norm is an average over all unknowns, which hides a
    large error at a few of them, so a caller that needs every one to converge gives a `stop` rule.
    scipy's version takes only flat vectors and has no such rule.
    """
    if start is None:
        solution, residual = np.zeros(right_side.shape, right_side.dtype), right_side.copy()
    else:
        solution = start.astype(right_side.dtype, order="C")
        residual = np.ascontiguousarray(right_side - operator(solution))
    goal = tolerance**2 * inner(right_side, right_side, threads)
    left = inner(residual, residual, threads)
    direction, previous = np.zeros_like(residual), 1.0

    def turn(direction: np.ndarray, scaled: np.ndarray) -> None:
        direction *= current / previous
        direction += scaled

    def advance(x: np.ndarray, residual: np.ndarray, along: np.ndarray, image: np.ndarray) -> float:
        x += current / curvature * along
        residual -= current / curvature * image
        return float(residual @ residual)

    for iteration in range(max_iterations):
        if left <= goal:
            return Outcome(solution, iteration, True)
        work = residual if preconditioner is None else preconditioner(residual)
        current = inner(residual, work, threads)
        piecewise(turn, direction, work, threads=threads)
        work = operator(direction)
        curvature = inner(direction, work, threads)
        if not (curvature > 0 and current > 0):  # rounding has used up the precision
            return Outcome(solution, iteration, False)
        left = sum(piecewise(advance, solution, residual, direction, work, threads=threads))
        if stop and stop(Step(solution, residual, direction, current / curvature, current)):
            return Outcome(solution, iteration + 1, True)
        previous = current
    return Outcome(solution, max_iterations, left <= goal)
