"""One covariance for a whole array, learnt from its observed cells, and kriging under it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tecfill.engine.gp.covariance import Model
from tecfill.engine.gp.fitting import fit_model
from tecfill.engine.gp.grid import boxes
from tecfill.engine.gp.grid.even_grid import EvenGrid
from tecfill.engine.gp.grid.spectral import GridKriging
from tecfill.engine.gp.grid.uncertainty import VarianceMap, local_roughness
from tecfill.engine.numerics.conjugate_gradients import Outcome

_TARGETS = 800  # cells at which the variance is computed; its map has 16 coefficients


@dataclass(frozen=True, eq=False)
class Stationary:
    """A fitted model on a grid. Its arrays are standardised float32, in the problem's shape.

    `noise` is the variance of each cell's observation, on the grid, or one number for all.
    `typical_noise` is that of the median observation.
    """

    grid: EvenGrid
    model: Model
    noise: np.ndarray | float
    typical_noise: float
    threads: int

    @classmethod
    def fit(
        cls,
        values: np.ndarray,
        stated: np.ndarray | None,
        grid: EvenGrid,
        rng: np.random.Generator,
        threads: int,
        count: int = 32,
        guess: Model | None = None,
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> Stationary:
        """Fit on `count` boxes of cells, in about 20 ms each, however large the array.

        `stated` holds the variances that the file gives, and `guess` a model of like data.
        """
        values = grid.embed(values, np.nan)
        stated = None if stated is None else grid.embed(stated, 0)
        observed = ~np.isnan(values)
        drawn = boxes.draw_boxes(observed, grid.axes, count, rng)
        batches = boxes.make_batches(values, stated, grid.axes, drawn)
        start = boxes.starting_model(grid.axes, grid.temporal)
        if guess is not None and guess.to_vector().shape != start.to_vector().shape:
            guess = None
        model = fit_model(start, batches, threads, guess=guess, progress=progress)
        if stated is None:
            return cls(grid, model, model.nugget, model.nugget, threads)
        known = model.noise(stated[observed])
        typical, noise = float(np.median(known)), np.maximum(model.noise(stated), known.min())
        is_even = known.max() < 1.01 * known.min()
        return cls(grid, model, typical if is_even else noise, typical, threads)

    @cached_property
    def solver(self) -> GridKriging:
        """Made when first needed, as its spectrum is as large as the grid."""
        return GridKriging(self.model, self.grid.axes, self.noise, self.threads)

    def release(self) -> None:
        """Free the solver's arrays. It is made again if it is needed."""
        vars(self).pop("solver", None)

    def solve(
        self,
        values: np.ndarray,
        tolerance: float,
        start: np.ndarray | None = None,
        on_step: Callable[[float], None] = lambda share: None,
    ) -> tuple[np.ndarray, np.ndarray, Outcome]:
        """The noise-free estimate, the local roughness, and a solution to `start` another from."""
        solver, values = self.solver, self.grid.embed(values, np.nan)
        outcome = solver.solve(values, tolerance, start, on_step)
        observed = ~np.isnan(values)
        weights = solver.weights(outcome.solution, observed)
        roughness = local_roughness(weights, observed, self.grid.axes, self.threads)
        estimate = outcome.solution - solver.common * weights
        return self.grid.extract(estimate), self.grid.extract(roughness), outcome

    def variance_map(
        self, observed: np.ndarray, kinds: list[np.ndarray], rng: np.random.Generator
    ) -> VarianceMap:
        """Learn the variance at a sample of cells, equally many from each mask in `kinds`."""
        grid, kinds = self.grid, [kind for kind in kinds if kind.any()] or [observed]
        count = int(np.clip(observed.size // 20, _TARGETS // 5, _TARGETS)) // len(kinds)
        targets = [boxes.sample_cells(grid.embed(kind, False), count, rng) for kind in kinds]
        return VarianceMap.fit(
            self.solver.model,
            grid.axes,
            grid.embed(observed, False),
            np.concatenate(targets),
            self.solver.noise,
            rng,
            self.threads,
        )

    def variance(self, learnt: VarianceMap, observed: np.ndarray) -> np.ndarray:
        """The variance of the estimate around the noise-free field."""
        observed = self.grid.embed(observed, False)
        return self.grid.extract(learnt.apply(observed, self.solver.noise, self.threads))
