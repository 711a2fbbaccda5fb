"""The least mean of several nuclear norms among the arrays that agree with the observations."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.interpolation import blank_empty_slices, interpolate
from tecfill.engine.numerics.parallel import thread_map
from tecfill.engine.numerics.standardised import Standardised
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution

Shrinkage = Callable[[np.ndarray, float], np.ndarray]  # a norm's proximal step, by threshold

_RELAXATION = 1.6
_IMBALANCE = 2.0
_ADJUSTMENT = 1.3
_ADJUSTED_ITERATIONS = 100  # a penalty that comes to rest is sure to converge


@dataclass(frozen=True)
class AdmmLimits:
    """When to stop. The ADMM penalty sets itself, so nothing else needs choosing."""

    max_iterations: int = parameter(500, "most iterations", minimum=1)
    tolerance: float = parameter(
        2e-3, "both ADMM residuals, over the data's deviation, to stop at", above=0
    )


def minimise_norms(
    problem: Problem, shrinkages: Sequence[Shrinkage], threshold: float, limits: AdmmLimits
) -> Solution:
    """ADMM with a copy of the array for each norm, on data of deviation 1.

    `threshold` is the first inverse penalty, which then keeps the two residuals in balance.
    """
    data = Standardised(problem.values, 1.0)
    gaps = (~data.observed).astype(np.float32)
    filled = data.values + gaps * _first_fill(problem, data)
    multipliers = [np.zeros_like(filled) for _ in shrinkages]

    def low_rank_copy(index: int) -> np.ndarray:
        return shrinkages[index](filled + multipliers[index], threshold)

    for iteration in range(1, limits.max_iterations + 1):
        copies = thread_map(low_rank_copy, range(len(shrinkages)), problem.threads)
        misfit = 0.0
        for copy, multiplier in zip(copies, multipliers, strict=True):
            copy -= filled
            misfit += inner(copy, copy) / len(copies)
            multiplier -= _RELAXATION * copy
        step = sum(multipliers) * gaps / -len(copies)
        primal, dual = (math.sqrt(square / step.size) for square in (misfit, inner(step, step)))
        converged = max(primal, dual) <= limits.tolerance
        problem.progress("admm", iteration, limits.max_iterations)
        if converged or iteration == limits.max_iterations:
            break
        factor = _adjustment(primal, dual) if iteration < _ADJUSTED_ITERATIONS else 1.0
        threshold *= factor
        filled += step
        for multiplier in multipliers:
            multiplier += step
            multiplier *= factor
        copies.clear()
    estimate = blank_empty_slices(data.restore(filled + sum(copies) / len(copies)), data.observed)
    return Solution(interpolate(problem, estimate), iteration, converged)


def _first_fill(problem: Problem, data: Standardised) -> np.ndarray:
    return np.nan_to_num(interpolate(problem, np.where(data.observed, data.values, np.nan)))


def _adjustment(primal: float, dual: float) -> float:
    if primal > _IMBALANCE * dual:
        return 1 / _ADJUSTMENT
    return _ADJUSTMENT if dual > _IMBALANCE * primal else 1.0
