"""A method for matrices, applied to each frame of any array."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.engine.numerics.interpolation import blank_empty_slices, interpolate
from tecfill.engine.numerics.parallel import thread_map
from tecfill.engine.numerics.stack import FrameStack
from tecfill.engine.problem import Problem, Solution, no_progress


class FrameSolutions(NamedTuple):
    """The solution of the whole, and each frame's own: None for a frame without observations.

    `rows` and `columns` are the problem's axes that a frame's rows and columns run along.
    """

    solution: Solution
    each: list[Solution | None]
    rows: tuple[int, ...]
    columns: tuple[int, ...]


def solve_frames(
    problem: Problem, method: str, solve: Callable[[Problem], Solution]
) -> FrameSolutions:
    """Call `solve` with each frame as a problem of two axes. It reports a "rank" in its details.

    Time of day x day x anything is one matrix, with a row for every instant. Empty rows, columns
    and frames are interpolated afterwards, where their axis is ordered.
    """
    axes, shape = problem.axes, problem.values.shape
    is_table = len(axes) == 3 and problem.roles[:2] == (Role.TIME, Role.DAY)
    if is_table:
        axes = (Axis("instant", Role.TIME, shape[0] * shape[1]), axes[2])
    stack = FrameStack(axes, method)
    joined = problem.values.reshape([axis.size for axis in axes])
    frames = stack.of(joined).reshape(-1, *stack.shape[2:])
    estimate = np.full(frames.shape, np.nan, frames.dtype)
    finished = count(1)

    def solve_frame(index: int) -> Solution | None:
        frame = Problem(
            np.ascontiguousarray(frames[index]),
            (stack.rows, stack.columns),
            seed=problem.seed,
            progress=problem.progress if len(frames) == 1 else no_progress,
        )
        if not frame.observed.any():
            return None
        solution = solve(frame)
        estimate[index] = solution.estimate
        blank_empty_slices(estimate[index], frame.observed)
        problem.progress("frames", next(finished), len(frames))
        return replace(solution, estimate=estimate[index])

    each = thread_map(solve_frame, range(len(frames)), problem.threads)
    solved = [solution for solution in each if solution is not None]
    whole = Solution(
        interpolate(problem, stack.undo(estimate).reshape(shape)),
        max(solution.iterations for solution in solved),
        all(solution.converged for solution in solved),
        details={
            "rank": max(solution.details["rank"] for solution in solved),
            "frames_solved": len(solved),
            "frames_converged": sum(solution.converged for solution in solved),
        },
    )
    if is_table:
        return FrameSolutions(whole, each, (0, 1), (2,))
    return FrameSolutions(whole, each, (axes.index(stack.rows),), (axes.index(stack.columns),))
