"""Kriging of a whole even grid, in a basis that makes the covariance diagonal.

With the spectrum S, the fill minimises x' S^-1 x plus the misfit at noisy cells. Conjugate
gradients converge far sooner on this form than on the covariance of the observed cells. A step
costs four transforms of the grid, and 10 to 30 steps do, however large the holes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from tecfill.engine.gp.covariance import Matern, Model
from tecfill.engine.gp.grid.axes import GridAxis, filtered, product
from tecfill.engine.gp.grid.multilevel import Level
from tecfill.engine.numerics.conjugate_gradients import (
    Outcome,
    Step,
    conjugate_gradients,
    inner,
    piecewise,
)

_LEAST_NOISE = 4e-6  # chasing less than a 500th of the deviation takes thousands of iterations
_DYNAMIC_RANGE = 1e-10  # of the spectrum: about what float32 products can resolve
_MOST_ITERATIONS = 300
_DEEP = 4  # steps in large holes shrink slowly, so what remains is a few times the last one
_WORST_CELL = 10  # times the tolerance: the most that a last step may move any one cell
_SPREADS = np.exp(np.arange(-18.0, 3.5, 0.8))  # of the Gaussians that make up a Matern, to 0.5%


def spectrum_of(model: Model, axes: Sequence[GridAxis]) -> np.ndarray:
    """The variance of each basis function, without noise."""
    total = np.zeros([axis.size for axis in axes], np.float32)
    channels = [-1 if axis.kind == "channel" else 1 for axis in axes]
    for term in model.terms:
        parts = [_factor_spectrum(factor, axes) for factor in term.factors]
        total += math.prod(parts, start=np.array(term.variances, np.float32).reshape(channels))
    return total


def _factor_spectrum(factor: Matern, axes: Sequence[GridAxis]) -> np.ndarray:
    """A Matern function is a gamma mixture of Gaussians, and each of those is separable."""
    weights = _SPREADS**factor.smoothness * np.exp(-_SPREADS)
    diagonals = []
    for axis in axes:
        if axis.name in factor.lengths:
            squares = axis.distance(np.arange(axis.size)) ** 2 * factor.rate(axis.name)
            rows = [axis.diagonal(np.exp(-np.minimum(squares / (4 * s), 200))) for s in _SPREADS]
            diagonals.append(np.maximum(rows, 1e-12))
    leading = weights[:, None] / weights.sum()
    for diagonal in diagonals[:-1]:
        leading = (leading[:, :, None] * diagonal[:, None, :]).reshape(len(weights), -1)
    shape = [axis.size if axis.name in factor.lengths else 1 for axis in axes]
    return (leading.T @ diagonals[-1]).astype(np.float32).reshape(shape)


class GridKriging:
    """The spectral solver, for float32 values in the shape of the grid.

    The noise that all observations have in `common` is made part of the spectrum. So a cell with
    no further noise is fixed exactly, and the iteration has only the others to find.
    """

    def __init__(
        self,
        model: Model,
        axes: Sequence[GridAxis],
        noise: np.ndarray | float,
        threads: int = 1,
    ) -> None:
        self.model, self.axes, self.threads = model, axes, threads
        spectrum = spectrum_of(model, axes)
        self.common = max(
            float(np.min(noise)), _LEAST_NOISE, _DYNAMIC_RANGE * float(spectrum.max())
        )
        self.noise = np.maximum(noise, self.common) if np.ndim(noise) else self.common
        spectrum += np.float32(self.common)
        self.levels = Level.over(axes, spectrum, threads)
        self.precision = 1 / spectrum

    def weights(self, field: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """(K + noise)^-1 y from a solved field: scaled leave-one-out errors, and 0 in the gaps."""
        return filtered(field.copy(), self.precision, self.axes, self.threads) * observed

    def solve(
        self,
        values: np.ndarray,
        tolerance: float = 1e-3,
        start: np.ndarray | None = None,
        on_step: Callable[[float], None] = lambda share: None,
    ) -> Outcome:
        """The field with its common noise. `start` is read in the gaps only.

        It ends when a step moves the fill by less than `tolerance` of its error bars, as a root
        mean square. `on_step` is told what share of the way there has been covered.
        """
        gaps, threads = np.isnan(values), self.threads
        if start is None:
            start = self.levels.first_guess(np.where(gaps, np.float32(0), values), ~gaps)
        field = np.ascontiguousarray(np.where(gaps, start, values), np.float32)
        del start
        # The unknown is the change from `field` over `freedom`, which scales every diagonal entry
        # of the system to `typical`: 1 in gaps, 0 at exact cells, and between at noisy ones.
        freedom, held, typical = gaps, None, float(self.precision.mean(dtype=np.float64))
        if np.ndim(self.noise):
            extra = np.asarray(self.noise - self.common, np.float32)
            held = np.where(gaps, np.float32(0), 1 / (1 + typical * extra))
            freedom = np.sqrt(1 - held)
        smooth, variance = self.levels.preconditioner(~gaps, freedom)
        unknowns = np.count_nonzero(freedom)
        steps: list[float] = []

        def settled(step: Step) -> bool:
            energy = step.size * step.energy
            square = step.size**2 * inner(step.direction, step.direction, threads)
            # The first measure sees the many small gaps, and the second the few large ones.
            worst = max(energy / unknowns, _DEEP * square / (variance * gaps.size))
            if worst < tolerance**2:  # both are means, which hide what happens at a few cells
                largest = step.size * max(step.direction.max(), -step.direction.min())
                worst = max(worst, (largest / _WORST_CELL) ** 2 * unknowns / (variance * gaps.size))
            steps.append(math.log(worst / tolerance**2 + 1e-30))
            on_step(1 - max(min(steps), 0) / max(*steps, 1e-9))
            return steps[-1] < 0

        def pull(field: np.ndarray) -> np.ndarray:
            field = filtered(field, self.precision, self.axes, threads)
            piecewise(np.multiply, field, freedom, field, threads=threads)
            return field

        def operator(change: np.ndarray) -> np.ndarray:
            result = pull(product(freedom, change, threads))
            return result if held is None else result + typical * held * change

        outcome = conjugate_gradients(
            operator,
            pull(-field),
            preconditioner=smooth if held is None else lambda r: smooth(r) + held * r / typical,
            tolerance=0,
            stop=settled,
            max_iterations=_MOST_ITERATIONS,
            threads=threads,
        )
        field += freedom * outcome.solution
        return outcome._replace(solution=field)
