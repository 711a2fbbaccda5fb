"""DINEOF: gaps filled from the leading empirical orthogonal functions (Beckers and Rixen, 2003).

The table of instants by places, less its mean, starts with zeros in the gaps. They are replaced by
its truncated SVD until they converge, for one EOF, then two, and so on. The number that best
predicts withheld cells is kept, and run again with those cells restored. Written from published
descriptions of the procedure and its usual settings, not from the authors' Fortran. Their filter
along time (Alvera-Azcarate et al., 2009) is left out.

One step of subspace iteration stands in for each Lanczos solve. The search for the number of EOFs
ends once three more have failed to beat the best.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.holdout import withhold_like_gaps
from tecfill.engine.numerics.interpolation import interpolate
from tecfill.engine.numerics.stack import SeriesMatrix
from tecfill.engine.numerics.standardised import Standardised
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution

_PATIENCE = 3  # EOFs tried beyond the best so far
_SPARE_VECTORS = 4  # extra vectors in the subspace iteration, from which the next EOF starts


@dataclass(frozen=True)
class Parameters:
    """The settings of DINEOF. The rank is its only regulariser, so it is cross-validated."""

    rank: int | None = parameter(
        None, "number of EOFs; by default the one that best predicts withheld cells", minimum=1
    )
    max_rank: int = parameter(50, "most EOFs to try", minimum=1)
    withheld_share: float = parameter(
        0.03, "share of the observations withheld, in the shapes of the gaps", above=0, maximum=0.5
    )
    max_iterations: int = parameter(300, "most iterations for each number of EOFs", minimum=1)
    tolerance: float = parameter(
        1e-3, "change of the gaps in an iteration, over the data's deviation, to stop at", above=0
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Fill with DINEOF. Places and times without any observation are interpolated afterwards."""
    table, rng = SeriesMatrix(problem.axes, "dineof"), np.random.default_rng(problem.seed)
    values, observed = table.of(problem.values), table.of(problem.observed)
    block = np.ix_(observed.any(axis=1), observed.any(axis=0))
    data = Standardised(values[block], 1.0)
    most = max(min(parameters.rank or parameters.max_rank, min(data.values.shape) - 1), 1)
    model, withheld = _Reconstruction(data.values, parameters, rng), np.zeros_like(data.observed)
    if parameters.rank is None:
        share = parameters.withheld_share
        hidden = withhold_like_gaps(problem.observed, problem.axes, share, rng, problem.domain)
        withheld = table.of(hidden)[block]
        kept = data.observed & ~withheld
        withheld &= kept.any(axis=0) & kept.any(axis=1)[:, None]
        model.filled[withheld] = 0

    errors: list[float] = []
    for rank in range(1, most + 1):
        model.iterate(rank, ~data.observed | withheld)
        problem.progress("eofs", rank, most)
        misfit = (model.filled - data.values)[withheld]
        errors.append(math.sqrt(inner(misfit, misfit) / max(misfit.size, 1)))
        if parameters.rank or rank == 1 or errors[-1] < min(errors[:-1]):
            best, fill = rank, model.filled.copy()
        elif rank == best + _PATIENCE:
            break
    model.filled = np.where(data.observed, data.values, fill)
    converged = model.iterate(best, ~data.observed)

    estimate = np.full_like(values, np.nan)
    estimate[block] = data.restore(model.truncated)
    scores = data.restore(np.array(errors), with_mean=False).tolist() if withheld.any() else []
    details = {"rank": best, "withheld_rmse_by_rank": scores}
    estimate = interpolate(problem, table.undo(estimate))
    return Solution(estimate, model.iterations, converged, details=details)


class _Reconstruction:
    """The filled matrix, and its leading singular vectors along the shorter side.

    The matrix changes little in an iteration, so one step of subspace iteration from the last
    vectors stands in for the Lanczos solve. It costs three products of cells x rank.
    """

    def __init__(
        self, values: np.ndarray, parameters: Parameters, rng: np.random.Generator
    ) -> None:
        self.filled, self.truncated, self.iterations = values.copy(), values, 0
        self._parameters, self._rng = parameters, rng
        self._basis = np.zeros((min(values.shape), 0), np.float32)

    def iterate(self, rank: int, gaps: np.ndarray) -> bool:
        """Replace the `gaps` by the truncated SVD repeatedly, and return whether they converged."""
        weights, count = gaps.astype(np.float32), max(int(np.count_nonzero(gaps)), 1)
        size = len(self._basis)
        width = min(rank + _SPARE_VECTORS, size)
        added = self._rng.standard_normal((size, max(width - self._basis.shape[1], 0)), np.float32)
        self._basis = np.hstack([self._basis, added])[:, :width]
        self._truncate(rank)  # turns the added vectors toward the data
        for _ in range(self._parameters.max_iterations):
            self.iterations += 1
            self._truncate(rank)
            step = (self.truncated - self.filled) * weights
            self.filled += step
            if inner(step, step) <= self._parameters.tolerance**2 * count:
                return True
        return False

    def _truncate(self, rank: int) -> None:
        """Take one step of subspace iteration, and update the rank-`rank` approximation."""
        is_wide = len(self.filled) == len(self._basis)
        wide = self.filled if is_wide else self.filled.T
        basis = np.linalg.qr(wide @ (self._basis.T @ wide).T)[0]
        rows = basis.T @ wide
        rotation = np.linalg.eigh(rows @ rows.T)[1][:, ::-1]
        self._basis = basis @ rotation
        left, right = self._basis[:, :rank], rotation[:, :rank].T @ rows
        self.truncated = left @ right if is_wide else right.T @ left.T
