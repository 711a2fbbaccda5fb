"""Fixed-point continuation with an approximate SVD (Ma, Goldfarb and Chen, 2011), frame by frame.

It minimises mu |X|_* + |P(X - M)|^2 / 2 by gradient steps and shrinkage, for a falling series of
mu. The approximate SVD follows the leading subspace from step to step, where the paper samples
columns, and the steps have momentum. Convergence is confirmed with an exact step.

The last mu is larger than the paper's, since data has noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.frame_by_frame import solve_frames
from tecfill.engine.numerics.shrinkage import Shrunk, largest_singular_value, shrink_singular_values
from tecfill.engine.numerics.standardised import Standardised
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution

_EARLY_SLACK = 5.0  # the stages before the last only provide a start
_SPARE_VECTORS = 8


@dataclass(frozen=True)
class Parameters:
    """The settings of FPCA. The weight is relative to the spectral norm, so it has no units."""

    rank_weight: float = parameter(
        0.004,
        "last weight of the nuclear norm, over the least weight that would give rank 0",
        symbol="mu",
        above=0,
        maximum=1,
        search=(0.001, 0.004, 0.015, 0.06, 0.25),
    )
    continuation: float = parameter(
        0.25, "factor from one weight to the next", symbol="eta_mu", above=0, maximum=0.95
    )
    max_iterations: int = parameter(1000, "most iterations for a frame", minimum=1)
    tolerance: float = parameter(
        0.01, "length of a step, over the misfit at observed cells, to stop at", above=0
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Complete each frame alone. A step costs cells x rank while the rank is low."""
    return solve_frames(problem, "fpca", lambda frame: _complete(frame, parameters)).solution


class Subspace:
    """An approximate SVD, which takes one step of subspace iteration in each call."""

    def __init__(self, rng: np.random.Generator, shape: tuple[int, ...]) -> None:
        self._rng, self._full_rank = rng, min(shape)
        self._basis = rng.standard_normal((_SPARE_VECTORS, shape[1]), np.float32)

    @property
    def is_wide(self) -> bool:
        """Whether the subspace is so large that an exact decomposition would cost no more."""
        return 4 * len(self._basis) > self._full_rank

    def shrink(self, matrix: np.ndarray, threshold: float) -> Shrunk:
        """Shrink the singular values by `threshold`; exact once the subspace has converged."""
        span = np.linalg.qr(matrix @ self._basis.T)[0]
        right, values, left = np.linalg.svd(matrix.T @ span, full_matrices=False)
        rank = int(np.count_nonzero(values > threshold))
        kept = right.T[: rank + _SPARE_VECTORS]
        added = (rank + _SPARE_VECTORS - len(kept), len(right))
        self._basis = np.vstack([kept, self._rng.standard_normal(added, np.float32)])
        values = values[:rank] - np.float32(threshold)
        return Shrunk((span @ left[:rank].T * values) @ kept[:rank], values)


def _complete(frame: Problem, parameters: Parameters) -> Solution:
    """Complete one frame, lowering the weight in stages that each start from the last."""
    data = Standardised(frame.values, 1.0)
    largest = largest_singular_value(data.values)
    current = Shrunk(np.zeros_like(data.values), np.zeros(0))
    subspace = Subspace(np.random.default_rng(frame.seed), data.values.shape)
    share, iterations, converged = 1.0, 0, True
    while largest and converged and share > parameters.rank_weight:
        share = max(share * parameters.continuation, parameters.rank_weight)
        slack = _EARLY_SLACK if share > parameters.rank_weight else 1.0
        left = parameters.max_iterations - iterations
        current, steps, converged = _fixed_point(
            data, subspace, current, share * largest, slack * parameters.tolerance, left
        )
        iterations += steps
        frame.progress("fpca", iterations, parameters.max_iterations)
    rank = len(current.singular_values)
    return Solution(data.restore(current.matrix), iterations, converged, details={"rank": rank})


def _fixed_point(
    data: Standardised,
    subspace: Subspace,
    current: Shrunk,
    weight: float,
    tolerance: float,
    limit: int,
) -> tuple[Shrunk, int, bool]:
    """Iterate at one weight, and restart the momentum whenever it points uphill."""
    mask = data.observed.astype(np.float32)
    ahead, run, settled = current.matrix, 0, False
    for iteration in range(1, limit + 1):
        misfit = data.values - mask * ahead
        shrink = shrink_singular_values if settled or subspace.is_wide else subspace.shrink
        last, current = current, shrink(ahead + misfit, weight)
        step, motion = current.matrix - ahead, current.matrix - last.matrix
        exact = shrink is shrink_singular_values
        settled = inner(step, step) <= tolerance**2 * inner(misfit, misfit)
        if exact and settled:
            return current, iteration, True
        run = run + 1 if inner(step, motion) > 0 else 0
        ahead = current.matrix + run / (run + 3) * motion
    return current, limit, False
