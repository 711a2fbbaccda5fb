"""A CP decomposition, sum over r of a_r x b_r x ..., fitted to the observed cells.

All factors descend at once, by L-BFGS, on half the mean squared misfit plus a ridge and a
penalty. The methods built on it differ only in that penalty, and a matrix is the case of two axes.
Every term is a mean over cells, so a weight means the same at any size and in any units.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from scipy import linalg

from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.numerics.quasi_newton import DescentLimits, minimise
from tecfill.engine.numerics.standardised import Standardised
from tecfill.engine.problem import Problem

# Factors by axis, each (size, rank) over the root of its size -> the value, and its gradients.
Penalty = Callable[[dict[int, np.ndarray]], tuple[float, dict[int, np.ndarray]]]

_USUAL_RANK = 20
_CELLS_PER_TASK = 1 << 18
_LONGEST_DECOMPOSED = 2000  # a longer axis's Gram matrix would cost more than it saves
_NEW_COMPONENTS = 0.1  # the share of the misfit's deviation that added components start with


def usual_rank(values: np.ndarray, observations_per_unknown: float) -> int:
    """20, or fewer where the observations in `values` could not settle that many components."""
    known = np.count_nonzero(~np.isnan(values))
    return max(min(_USUAL_RANK, int(known // (observations_per_unknown * sum(values.shape)))), 1)


@dataclass
class CPDecomposition:
    """A CP model of `values`, which have NaN in their gaps. `problem` gives seed and threads.

    A step of `fit` costs three products of cells x rank, and whatever the penalty costs.
    """

    values: np.ndarray
    rank: int
    ridge: float
    problem: Problem
    penalty: Penalty | None = None

    def __post_init__(self) -> None:
        shape = self.values.shape
        self._order = sorted(range(len(shape)), key=lambda axis: -shape[axis])
        self._data = data = Standardised(self.values.transpose(self._order).squeeze(), 1.0)
        self._misfit = Misfit(data.values, data.observed, self.ridge, self.problem.threads)
        self._rng = np.random.default_rng(self.problem.seed)
        self._variables = _first_factors(data.values, self.rank, self._rng)

    def fit(self, limits: DescentLimits, stage: str) -> tuple[int, bool]:
        """Descend from the present factors. Returns the iterations, and whether it settled."""
        found = minimise(self.objective, self._variables, limits, stage, self.problem.progress)
        self._variables = found.solution
        return found.iterations, found.converged

    def objective(self, variables: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient, for factors stacked as `Misfit` has them."""
        value, gradient = self._misfit(variables)
        if self.penalty is None:
            return value, gradient
        ends: list[int] = list(accumulate(self._data.values.shape[:-1]))
        factors, slots = (
            dict(zip(self._order, np.split(array, ends), strict=False))
            for array in (variables, gradient)
        )
        extra, gradients = self.penalty(factors)
        for axis, part in gradients.items():
            slots[axis] += part
        return value + extra, gradient

    def unexplained(self) -> float:
        """The mean squared misfit at observed cells, over their variance."""
        misfit = self._residual()
        return inner(misfit, misfit) / int(np.count_nonzero(self._data.observed))

    def grow(self, count: int) -> None:
        """Add small components along the strongest directions of the misfit."""
        size = (_NEW_COMPONENTS * math.sqrt(self.unexplained())) ** (1 / self._data.values.ndim)
        added = size * _first_factors(self._residual(), count, self._rng)
        self._variables, self.rank = np.hstack([self._variables, added]), self.rank + count

    def estimate(self) -> np.ndarray:
        """The model at every cell, in the shape and units of `values`."""
        model = self._model().reshape([self.values.shape[axis] for axis in self._order])
        return self._data.restore(model.transpose(np.argsort(self._order)))

    def _model(self) -> np.ndarray:
        first, *others = self._misfit.factors(self._variables)
        return (first @ khatri_rao(others).T).reshape(self._data.values.shape)

    def _residual(self) -> np.ndarray:
        return (self._data.values - self._model()) * self._data.observed


def khatri_rao(factors: list[np.ndarray]) -> np.ndarray:
    """Each component's outer product, flattened: (product of the sizes, rank)."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None] * factor).reshape(-1, factor.shape[1])
    return product


class Misfit:
    """Half the mean squared misfit plus the ridge, and its gradient.

    The variables are the factors, one below the other, each over the root of its length. That
    gives all of them about the same curvature.
    """

    def __init__(
        self, values: np.ndarray, observed: np.ndarray, ridge: float, threads: int
    ) -> None:
        self._shape, self._ridge, self._threads = values.shape, ridge, threads
        self._values = values.reshape(len(values), -1)
        self._observed = observed.reshape(len(values), -1)
        self._count = int(np.count_nonzero(observed))
        self._roots = np.sqrt(np.repeat(values.shape, values.shape), dtype=values.dtype)[:, None]

    def factors(self, variables: np.ndarray) -> list[np.ndarray]:
        """The factors at their true scale, one for each axis."""
        return np.split(variables * self._roots, np.cumsum(self._shape)[:-1])

    def __call__(self, variables: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient, for the minimiser."""
        first, *others = self.factors(variables)
        rest = khatri_rao(others)

        def work(columns: slice) -> tuple[float, np.ndarray, np.ndarray]:
            misfit = first @ rest[columns].T
            misfit -= self._values[:, columns]
            misfit *= self._observed[:, columns]
            return inner(misfit, misfit), misfit @ rest[columns], misfit.T @ first

        pieces = chunks(len(rest), _CELLS_PER_TASK // len(first))
        squares, by_first, by_rest = zip(*thread_map(work, pieces, self._threads), strict=True)
        partial = np.concatenate(by_rest).reshape(*self._shape[1:], -1)
        gradients = [
            np.sum(by_first, axis=0),
            *(_contract(partial, others, i) for i in range(len(others))),
        ]
        value = sum(squares) / self._count + self._ridge * inner(variables, variables)
        gradient = np.concatenate(gradients) * self._roots / self._count
        return value / 2, gradient + self._ridge * variables


def _contract(partial: np.ndarray, factors: list[np.ndarray], kept: int) -> np.ndarray:
    """Sum over all axes but `kept` and the components, weighted by those axes' factors."""
    for axis in reversed(range(len(factors))):
        if axis != kept:
            partial = np.einsum("...ir,ir->...r", np.moveaxis(partial, axis, -2), factors[axis])
    return partial


def _first_factors(values: np.ndarray, rank: int, rng: np.random.Generator) -> np.ndarray:
    """Leading singular vectors, and random ones where they run out or the axis is very long."""
    factors = []
    for axis, size in enumerate(values.shape):
        factor = rng.standard_normal((size, rank), np.float32) / math.sqrt(size)
        if size <= _LONGEST_DECOMPOSED:
            unfolding = np.moveaxis(values, axis, 0).reshape(size, -1)
            # The routine decides the vectors' signs, and so the minimum that the descent finds.
            vectors = linalg.eigh(unfolding @ unfolding.T, lower=False, driver="evd")[1]
            factor[:, :size] = vectors[:, ::-1][:, :rank] + 0.1 * factor[:, :size]
        factors.append(factor)
    return np.concatenate(factors) * (0.3 / math.sqrt(rank)) ** (1 / values.ndim)
