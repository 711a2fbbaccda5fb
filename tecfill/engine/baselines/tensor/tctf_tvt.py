"""TCTF-TVT: t-product factors with total variation and Tikhonov terms (Lin, Ng and Zhao, 2020).

The array is X * Y. The penalties are the squares of both factors, the absolute differences of X
from row to row, and those of Y from column to column. Only the paper's abstract and the SRTFTV
paper's summary were at hand, so this is our reading of their model: the weights are ours, the
absolute value is rounded near zero, and the minimum is sought by L-BFGS and not by their proximal
alternation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tecfill.axis import Role
from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.factors.tubes import from_spectrum, to_spectrum
from tecfill.engine.numerics.interpolation import blank_empty_slices, interpolate
from tecfill.engine.numerics.quasi_newton import DescentLimits, minimise
from tecfill.engine.numerics.standardised import Standardised
from tecfill.engine.papers.srtftv import half_rank, tensor_order
from tecfill.engine.papers.srtftv.factors import TubalFactors
from tecfill.engine.papers.srtftv.variation import difference_adjoint
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution

_CORNER = 0.05  # the difference under which the penalty is a square, for factors of size about 1


@dataclass(frozen=True)
class Parameters(DescentLimits):
    """The settings of TCTF-TVT. Weights are relative to the squared misfit at unit variance."""

    rank: int | None = parameter(
        None,
        "tubal rank; by default half the full rank, and at most 20",
        symbol="r",
        minimum=1,
        search=(2, 4, 8, 16),
    )
    variation_weight: float = parameter(
        0.05,
        "weight of the factors' absolute differences, but not from day to day",
        symbol="alpha",
        minimum=0,
        search=(0.003, 0.015, 0.05, 0.15),
    )
    ridge: float = parameter(
        5e-4, "weight of the factors' squares", minimum=0, search=(1e-4, 5e-4, 3e-3, 1e-2)
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Fill with TCTF-TVT, on the array arranged as for `srtftv`."""
    axes, order = problem.axes, tensor_order(problem, "tctf-tvt")
    filled = interpolate(problem, problem.values).transpose(order)[None]
    data = Standardised(filled, 1.0)
    *_, rows, columns = filled.shape
    rank = min(parameters.rank or half_rank(rows, columns), rows, columns)
    smooth = [axes[i].is_ordered and axes[i].role is not Role.DAY for i in order[-2:]]
    weights = [parameters.variation_weight * is_smooth for is_smooth in smooth]
    observed = problem.observed.transpose(order)[None]
    objective = TvtObjective(data.values, observed, weights, parameters.ridge)
    start = objective.variables(TubalFactors(data.values, rank, 0.0, problem.threads))
    variables, iterations, converged = minimise(
        objective, start, parameters, "tctf-tvt", problem.progress
    )
    estimate = data.restore(objective.product(variables)[0].transpose(np.argsort(order)))
    estimate = interpolate(problem, blank_empty_slices(estimate, problem.observed))
    return Solution(estimate, iterations, converged, resolved={"rank": rank})


class TvtObjective:
    """Half the mean squared misfit plus the penalties, whose `weights` are for X and for Y.

    The variables are X above the transpose of Y, (tubes..., rows + columns, rank), each over the
    root of its number of rows. That gives all of them about the same curvature.
    """

    def __init__(
        self, values: np.ndarray, observed: np.ndarray, weights: list[float], ridge: float
    ) -> None:
        self._values, self._weights, self._ridge = values, weights, ridge
        self._observed = observed.astype(values.dtype, order="C")
        self._count = int(np.count_nonzero(observed))
        *_, self._rows, columns = values.shape
        self._scale = math.sqrt(self._rows * columns)

    def variables(self, factors: TubalFactors) -> np.ndarray:
        """Convert `factors` to the minimiser's variables, keeping their product."""
        spectrum = np.concatenate([factors.left, factors.right.mT], axis=-2)
        return from_spectrum(spectrum, self._values.shape) / math.sqrt(self._scale)

    def product(self, variables: np.ndarray) -> np.ndarray:
        """Return the t-product X * Y, in the shape of the data."""
        left, right = np.split(to_spectrum(variables), [self._rows], axis=-2)
        return self._scale * from_spectrum(left @ right.mT, self._values.shape)

    def __call__(self, variables: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the objective's value and gradient at `variables`."""
        misfit = (self.product(variables) - self._values) * self._observed
        left, right = np.split(to_spectrum(variables).conj(), [self._rows], axis=-2)
        spectrum = to_spectrum(misfit)
        pulls = np.concatenate([spectrum @ right, spectrum.mT @ left], axis=-2)
        gradient = from_spectrum(pulls, misfit.shape) * (self._scale / self._count)
        gradient += self._ridge * variables
        value = (
            inner(misfit, misfit) / self._count + self._ridge * inner(variables, variables)
        ) / 2
        parts = (slice(self._rows), slice(self._rows, None))
        for part, weight in zip(parts, self._weights, strict=True):
            factor = variables[..., part, :]
            root = math.sqrt(factor[..., 0].size)
            steps = root * np.diff(factor, axis=-2)
            lengths = np.sqrt(steps**2 + _CORNER**2)
            value += weight * float((lengths - _CORNER).sum(dtype=np.float64)) / root**2
            gradient[..., part, :] += weight / root * difference_adjoint(steps / lengths, -2)
        return value, gradient
