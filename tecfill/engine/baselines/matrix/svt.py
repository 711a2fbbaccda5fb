"""Singular value thresholding (Cai, Candes and Shen, 2010), frame by frame.

It minimises tau |X|_* + |X|^2 / 2 among the matrices that agree with the observations. The paper's
iteration, X = shrink(Y, tau) and Y += delta P(M - X), is gradient ascent on the dual problem. The
same gradient is followed here with L-BFGS steps, which need no delta and cannot diverge.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.frame_by_frame import solve_frames
from tecfill.engine.numerics.quasi_newton import descend
from tecfill.engine.numerics.shrinkage import Shrunk, largest_singular_value, shrink_singular_values
from tecfill.engine.numerics.standardised import Standardised
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution


@dataclass(frozen=True)
class Parameters:
    """The settings of SVT. A higher threshold is nearer the least nuclear norm, but slower."""

    threshold: float = parameter(
        5.0,
        "weight of the nuclear norm, in units of the deviation times sqrt(rows x columns)",
        symbol="tau",
        above=0,
        search=(0.5, 2.0, 5.0, 15.0),
    )
    max_iterations: int = parameter(1500, "most iterations for a frame", minimum=1)
    tolerance: float = parameter(
        5e-3,
        "misfit at observed cells, over their deviation, to stop at",
        symbol="epsilon",
        above=0,
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Complete each frame alone. Every step costs one decomposition of the frame."""
    return solve_frames(problem, "svt", lambda frame: _complete(frame, parameters)).solution


class Dual:
    """The negated dual function of the multipliers at observed cells. `primal` is its last X."""

    def __init__(self, data: Standardised, threshold: float) -> None:
        self._cells, self._threshold = np.flatnonzero(data.observed), threshold
        self.known = data.values.take(self._cells)
        self.primal = Shrunk(np.zeros_like(data.values), np.zeros(0))

    def __call__(self, multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the function's value and gradient at `multipliers`."""
        matrix = np.zeros(self.primal.matrix.shape, np.float32)
        matrix.ravel()[self._cells] = multipliers
        self.primal = shrink_singular_values(matrix, self._threshold)
        energy = inner(self.primal.singular_values, self.primal.singular_values)
        misfit = self.primal.matrix.take(self._cells) - self.known
        return energy / 2 - inner(multipliers, self.known), misfit


def _complete(frame: Problem, parameters: Parameters) -> Solution:
    """Complete one frame by descending the negated dual function until the misfit is small."""
    data = Standardised(frame.values, 1.0)
    threshold = parameters.threshold * math.sqrt(data.values.size)
    dual = Dual(data, threshold)
    # X stays 0 until the multipliers reach the threshold, so the paper skips those steps too.
    start = dual.known * (threshold / (largest_singular_value(data.values) or 1.0))
    goal = parameters.tolerance**2 * len(start)
    for iteration, point in enumerate(descend(dual, start, data.values.size / len(start))):
        frame.progress("svt", iteration, parameters.max_iterations)
        matrix, singular_values = dual.primal
        converged = inner(point.gradient, point.gradient) <= goal
        if converged or iteration == parameters.max_iterations:
            break
    rank = len(singular_values)
    return Solution(data.restore(matrix), iteration, converged, details={"rank": rank})
