"""VISTA's objective and its two solvers (Sun et al., 2022, whose equation numbers are used).

The default solver is ADMM on the convex form. One step solves all quadratic terms exactly, by a
tridiagonal system along time at each cell; the other shrinks the singular values of each frame, in
parallel. The second solver is the paper's Algorithm 1: alternating ridge regressions (ALS) on the
factors of each frame. Arrays are float32, indexed (time, layer, row, column).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.numerics.shrinkage import Tracker, shrink_singular_values
from tecfill.engine.problem import Progress, no_progress

ADMM_TOLERANCE = 0.02
_RELAXATION = 1.8
_GROUP_CELLS = 400_000
_THREADED_CELLS = 10_000  # smaller frames spend their time in Python, where threads only queue
ALS_TOLERANCE = 1e-5
_LEAST_SINGULAR_VALUE = 1e-2  # a factor's column that starts at zero would stay there


class Minimum(NamedTuple):
    """A solver's result, with each frame's singular values if the solver computed them."""

    frames: np.ndarray
    iterations: int
    converged: bool
    singular_values: list[np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class Objective:
    """Equation (3) in convex form: squared losses, squared steps in time, and nuclear norms.

    Arrays are float32, indexed (time, layer, row, column); layers are independent videos. The
    losses on the data and on the auxiliary maps are merged into one quadratic for each cell x:
    weights x^2 / 2 - pull x, plus `constant` in all. `links` weigh the step from each frame to
    the next.
    """

    weights: np.ndarray
    pull: np.ndarray
    constant: float
    links: np.ndarray
    rank_weight: float
    auxiliary_weight: float

    @classmethod
    def of(
        cls,
        data: np.ndarray,
        auxiliary: np.ndarray | None,
        links: np.ndarray,
        rank_weight: float,
        auxiliary_weight: float,
    ) -> Objective:
        """Build the objective. Cells that are NaN in the data or auxiliary maps have no loss."""
        weights, pull = np.zeros(data.shape, np.float32), np.zeros(data.shape, np.float32)
        targets = [(data, 1.0)] + ([] if auxiliary is None else [(auxiliary, auxiliary_weight)])
        constant = 0.0
        for target, weight in targets:
            for time, frame in enumerate(target):
                present = ~np.isnan(frame)
                known = np.where(present, frame, 0)
                weights[time] += present * np.float32(weight)
                pull[time] += weight * known
                constant += weight * inner(known, known) / 2
        used = 0.0 if auxiliary is None else auxiliary_weight
        return cls(weights, pull, constant, links.astype(np.float32), rank_weight, used)

    def value(self, frames: np.ndarray, singular_values: list[np.ndarray] | None = None) -> float:
        """Evaluate the objective at `frames`. Passing their singular values saves most work."""
        if singular_values is None:
            singular_values = [np.linalg.svdvals(frame) for frame in frames]
        total = self.constant + self.rank_weight * sum(float(s.sum()) for s in singular_values)
        for time, frame in enumerate(frames):
            total += inner(self.weights[time] * frame / 2 - self.pull[time], frame)
            if time:
                step = frame - frames[time - 1]
                total += float(self.links[time - 1]) * inner(step, step) / 2
        return total


class _TimeSolver:
    """A factored tridiagonal system along time: (weights + penalty + links' Laplacian) x = b."""

    def __init__(self, objective: Objective, penalty: float) -> None:
        self._links = links = objective.links
        self._inverse_pivots = pivots = objective.weights + np.float32(penalty)
        for time, link in enumerate(links):
            # Written without a difference, which would cancel for a strong link.
            share = link / (pivots[time] + link)
            pivots[time + 1] += pivots[time] * share
            pivots[time] += link
        np.reciprocal(pivots, out=pivots)

    def solve_in_place(self, frames: np.ndarray) -> None:
        frames[0] *= self._inverse_pivots[0]
        for time, link in enumerate(self._links, 1):
            frames[time] += link * frames[time - 1]
            frames[time] *= self._inverse_pivots[time]
        for time in reversed(range(len(self._links))):
            carried = self._links[time] * frames[time + 1]
            carried *= self._inverse_pivots[time]
            frames[time] += carried


def minimise_by_admm(
    objective: Objective,
    start: np.ndarray,
    tolerance: float,
    max_iterations: int,
    threads: int = 1,
    progress: Progress = no_progress,
) -> Minimum:
    """Minimise the objective by ADMM from `start`, which is overwritten with the result.

    It stops when, after an exact shrinkage, both residuals of every frame have a root mean
    square under `tolerance` / sqrt(condition number): the flatter the objective is in the gaps,
    the further from the minimum a given residual leaves them.
    """
    penalty = _penalty(objective)
    goal = tolerance * penalty / (1 + objective.auxiliary_weight)
    time_solver = _TimeSolver(objective, penalty)
    low_rank, shifted = start, start.copy()  # `shifted` is `low_rank` plus the scaled multiplier
    smooth = penalty * start
    smooth += objective.pull
    parts = chunks(len(start), _GROUP_CELLS // start[0, 0].size)
    groups = [(part, channel) for channel in range(start.shape[1]) for part in parts]
    trackers = [Tracker(start.shape, objective.rank_weight / penalty) for _ in groups]
    singular_values = np.empty(start.shape[:2], object)
    threads = threads if start[0, 0].size >= _THREADED_CELLS else 1

    def advance(number: int, step: float, exact: bool) -> float:
        """Shrink one group of frames, prepare its next right side, and return its residual."""
        group = groups[number]
        work = smooth[group]
        work -= low_rank[group]
        residual = _largest_rms(work)  # cheap, and enough to tell when the end is near
        work *= step
        shifted[group] += work
        shrunk, values = trackers[number].shrink(shifted[group], exact)
        singular_values[group] = np.fromiter(values, object)
        if exact:
            dual = low_rank[group] - shrunk
            residual = max(_largest_rms(work / step + dual), _largest_rms(dual))
        low_rank[group] = shrunk
        np.subtract(shrunk, shifted[group], out=work)
        work += shrunk
        work *= penalty
        work += objective.pull[group]
        return residual

    residual, iteration, converged = math.inf, 0, False
    while iteration < max_iterations and not converged:
        iteration += 1
        time_solver.solve_in_place(smooth)
        exact = residual < goal or iteration == max_iterations
        step = _RELAXATION if iteration > 1 else 1.0
        task = partial(advance, step=step, exact=exact)
        residual = max(thread_map(task, range(len(groups)), threads))
        progress("solving", iteration, max_iterations)
        converged = exact and residual < goal
    return Minimum(low_rank, iteration, converged, list(singular_values.flat))


def _largest_rms(frames: np.ndarray) -> float:
    return math.sqrt(np.einsum("kij,kij->k", frames, frames).max() / frames[0].size)


def _penalty(objective: Objective) -> float:
    """Choose the ADMM penalty: the geometric mean of the curvature in gaps and at observations."""
    of_nuclear_norm = 2 * objective.rank_weight / math.sqrt(objective.pull[0, 0].size)
    auxiliary = objective.auxiliary_weight
    return math.sqrt((auxiliary + of_nuclear_norm) * (auxiliary + 1))


class FrameFactors:
    """The factors A_t and B_t of every frame and their product, updated in place.

    They start as random orthonormal columns (step 1), or from the SVD of `start`.
    """

    def __init__(
        self, objective: Objective, rank: int | None, seed: int, start: np.ndarray | None = None
    ) -> None:
        self.objective = objective
        *stack, rows, columns = objective.pull.shape
        rank = min(rows, columns, rank or rows)
        self.left = np.empty((*stack, rows, rank), np.float32)
        self.right = np.empty((*stack, columns, rank), np.float32)
        if start is None:
            rng = np.random.default_rng(seed)
            for factor in (self.left, self.right):
                factor[:] = np.linalg.qr(rng.normal(size=factor.shape[2:]))[0]
        else:
            for index in self._indices():
                left, values, right = np.linalg.svd(start[index], full_matrices=False)
                roots = np.sqrt(np.maximum(values[:rank], _LEAST_SINGULAR_VALUE))
                self.left[index] = left[:, :rank] * roots
                self.right[index] = right[:rank].T * roots
        self.frames = self.left @ self.right.mT

    def iterate(self) -> float:
        """Update every A_t by (13), then every B_t by (14), and return the largest change (15)."""
        before = self.frames.copy()
        for index in self._indices():
            self._regress(index, self._target(index), self.right, self.left)
        for index in self._indices():
            self._regress(index, self._target(index).T, self.left, self.right)
        largest = 0.0
        for index in self._indices():
            change = self.frames[index] - before[index]
            # A frame that tends to zero keeps changing by a fixed share of itself.
            size = max(inner(before[index], before[index]), 1e-6 * change.size)
            largest = max(largest, inner(change, change) / size)
        return largest

    def _indices(self) -> Iterator[tuple[int, ...]]:
        return np.ndindex(self.left.shape[:2])

    def _neighbours(self, time: int) -> list[tuple[int, float]]:
        links = self.objective.links
        near = [other for other in (time - 1, time + 1) if 0 <= other <= len(links)]
        return [(other, float(links[min(time, other)])) for other in near]

    def _target(self, index: tuple[int, ...]) -> np.ndarray:
        """Form Z_t of (11) and (12) from the filled frame, its auxiliary map and its neighbours."""
        objective, (time, layer) = self.objective, index
        target = 1 + objective.auxiliary_weight - objective.weights[index]
        target *= self.frames[index]
        target += objective.pull[index]
        for other, link in self._neighbours(time):
            target += link * self.frames[other, layer]
        return target

    def _regress(
        self, index: tuple[int, ...], target: np.ndarray, fixed: np.ndarray, updated: np.ndarray
    ) -> None:
        """Update one frame's factor by ridge regression of `target` on the `fixed` factor."""
        objective, basis = self.objective, fixed[index]
        weight = 1 + objective.auxiliary_weight + sum(w for _, w in self._neighbours(index[0]))
        normal = weight * (basis.T @ basis)
        # The second term only matters for a rank weight that float32 cannot tell from zero.
        ridge = max(objective.rank_weight, 1e-6 * float(normal.trace()))
        normal[np.diag_indices_from(normal)] += ridge
        updated[index] = lapack.sposv(normal.T, (target @ basis).T, overwrite_b=True)[1].T
        np.matmul(self.left[index], self.right[index].T, out=self.frames[index])


def minimise_by_als(
    factors: FrameFactors, tolerance: float, max_iterations: int, progress: Progress = no_progress
) -> Minimum:
    """Run steps 2 to 9 of Algorithm 1. Each frame needs the one before, so it uses one thread."""
    iterations, converged = 0, False
    while iterations < max_iterations and not converged:
        converged = factors.iterate() < tolerance
        iterations += 1
        progress("solving", iterations, max_iterations)
    return Minimum(factors.frames, iterations, converged)


def last_shrinkage(frame: np.ndarray, data: np.ndarray, rank_weight: float) -> np.ndarray:
    """Shrink the filled frame within the estimate's row space: steps 10 to 14 of Algorithm 1."""
    _, values, right = np.linalg.svd(frame, full_matrices=False)
    right = right[values >= 1e-5 * values[0]]
    filled = np.where(np.isnan(data), frame, data)
    return shrink_singular_values(filled @ right.T, rank_weight).matrix @ right
