"""Kriging of all nodes of a global lattice, by preconditioned conjugate gradients.

The weights solve (covariance + noise) w = values at the observed nodes. Products with the
covariance are exact (`circulant.py`), and the preconditioner is Vecchia's sparse inverse, in the
order of `lattice_neighbours.py`. The residual that the iteration leaves is smooth: small in its own
norm, yet large in the gaps. So it is kriged densely from a few well-spread nodes at the end, which
saves two thirds of the iterations.

Arrays are (times, rows, columns), in units of the data's standard deviation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from tecfill.engine.gp.globe.circulant import LatticeCovariance
from tecfill.engine.gp.globe.lattice_neighbours import LatticeNeighbours
from tecfill.engine.gp.globe.sphere import OVER_GROUND, UNDER_SUN
from tecfill.engine.gp.grid.uncertainty import SATURATIONS, fit_variances
from tecfill.engine.gp.neighbours import IGNORED, krige_sets, nearest
from tecfill.engine.gp.vecchia import JITTER, Vecchia
from tecfill.engine.numerics.cholesky import factorise
from tecfill.engine.numerics.conjugate_gradients import Step, conjugate_gradients
from tecfill.engine.numerics.kronecker import mode_product
from tecfill.engine.numerics.parallel import thread_map

_MAX_ITERATIONS = 200
_MOST_JITTER = 1e-3  # of the variance: rounding cannot outweigh so much noise
_WORST_NODE = 80  # times the tolerance, in noise deviations: what a sound solve leaves at its worst
_STEPS_PER_CHECK = 3  # a look at the worst node costs as much as a step
_STEPS_PER_DECADE = 15  # of the residual, as a guess for the progress bar
_COARSE = (500, 1500)  # the fewest and most nodes that are solved densely; the cost is cubic
_NODES_PER_COARSE = 16  # between those limits
_GAP_TARGETS, _OBSERVED_TARGETS = 1500, 300  # nodes at which the variance is computed directly
# Thinned sets of observations, by size and metric, that stand for the data beyond the nearest.
_FAR_SETS = ((20_000, OVER_GROUND), (2000, OVER_GROUND), (2000, UNDER_SUN))
_FAR_NEIGHBOURS = 12  # from each of those sets
_RADII = (2.0, 4.5, 10.0, 22.0, 50.0)  # degrees over which observations are counted
_LEAST_VARIANCE = 1e-7  # of the field's variance: the rounding error of single precision
_BAND = 9.0  # degrees of latitude that share a factor on the error bars
_PRIOR_NODES = 6.0  # the weight, in nodes, with which that factor is shrunk towards 1


class LatticeSolution(NamedTuple):
    """The kriged field and the weights (covariance + noise)^-1 values, in the lattice's shape."""

    field: np.ndarray
    weights: np.ndarray
    iterations: int
    converged: bool


class LatticeKriging:
    """The kriging mean and variance on a lattice, with a `noise` variance for each node.

    An iteration takes about 50 ns a node. The preconditioner is built here, for the nodes whose
    noise is not NaN, and serves any subset of them. `rng` draws its order.
    """

    def __init__(
        self, covariance: LatticeCovariance, noise: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.covariance, self.threads = covariance, covariance.threads
        self._neighbours = LatticeNeighbours(covariance.features, covariance.shape, self.threads)
        self._nodes = nodes = np.flatnonzero(~np.isnan(noise)).astype(np.int32)
        self._spread = min(int(np.clip(len(nodes) // _NODES_PER_COARSE, *_COARSE)), len(nodes))
        self._order = self._neighbours.order(nodes, self._spread, rng)
        self.set_noise(noise)
        self._least_noise = 0.0  # raised if a solve breaks down
        self._for_all: Vecchia | None = None
        if self._spread < len(nodes):
            self._for_all = Vecchia(
                lambda sets: covariance.triangles(nodes.take(sets)),
                self._neighbours.predecessors(nodes, self._order, np.arange(len(nodes))),
                self.noise.take(nodes),
                self.threads,
            )

    def set_noise(self, noise: np.ndarray) -> None:
        """Prepare for other observations at some of the same nodes, with these noise variances."""
        self.noise = np.maximum(noise, JITTER * self.covariance.variance)
        self.forget()

    def forget(self) -> None:
        """Free the factors that serve only the nodes of the last solve."""
        self._prepared, self._dense = np.zeros(0, bool), np.zeros((0, 0))
        self._factor: Vecchia | None = None

    def solve(
        self,
        values: np.ndarray,
        tolerance: float,
        start: LatticeSolution | None = None,
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> LatticeSolution:
        """Krige `values`, which are NaN at unobserved nodes, starting from an earlier solution.

        The iteration ends when two things hold. The residual, whitened by the preconditioner, has
        a root mean square under `tolerance`. And, since an island counts for nothing in that mean,
        no single node's residual exceeds `_WORST_NODE` x `tolerance` deviations of its noise.
        """
        nodes, given = self._nodes, values.take(self._nodes).astype(np.float64)
        seen = ~np.isnan(given)
        noise = np.where(seen, np.maximum(self.noise.take(nodes), self._least_noise), IGNORED)
        if not np.array_equal(seen, self._prepared):
            self._prepare(seen, noise)
        given[~seen], count = 0, np.count_nonzero(seen)
        allowed, lattice = _WORST_NODE * tolerance * np.sqrt(noise), np.zeros(values.shape)
        accepted, done, expected, next_check = None, 0, 0, 0

        def operator(weights: np.ndarray) -> np.ndarray:
            lattice.ravel()[nodes] = weights
            return self.covariance.multiply(lattice).take(nodes) + noise * weights

        def finish(weights: np.ndarray, residual: np.ndarray) -> LatticeSolution:
            """Add the dense correction, and say whether the result meets every observation."""
            lattice.ravel()[nodes] = weights
            correction = linalg.cho_solve(
                (self._dense, False), residual[self._coarse], False, False
            )
            lattice.ravel()[nodes[self._coarse]] += correction
            field = self.covariance.multiply(lattice)
            left = given - field.take(nodes) - noise * lattice.take(nodes)
            return LatticeSolution(field, lattice, done, bool(np.all(np.abs(left) <= allowed)))

        def stop(step: Step) -> bool:
            nonlocal accepted, done, expected, next_check
            done, excess = done + 1, math.sqrt(step.energy / count) / tolerance
            expected = max(expected, done + 1 + round(_STEPS_PER_DECADE * math.log10(excess)))
            progress(done, max(expected, done))
            if excess <= 1 and done >= next_check:
                solution, next_check = finish(step.solution, step.residual), done + _STEPS_PER_CHECK
                accepted = solution if solution.converged else None
            return accepted is not None

        if self._factor is None:  # all nodes are coarse, so the dense correction is the solution
            return finish(np.zeros(len(nodes)), given)
        outcome = conjugate_gradients(
            operator,
            given,
            None if start is None else start.weights.take(nodes) * seen,
            self._factor.solve,
            tolerance=0,
            stop=stop,
            max_iterations=_MAX_ITERATIONS,
        )
        broke_down = not outcome.converged and outcome.iterations < _MAX_ITERATIONS
        if broke_down and noise.min() < _MOST_JITTER * self.covariance.variance:
            # Rounding has made the covariance indefinite, and the last steps may be far off.
            self._least_noise = 3 * float(noise.min())
            self.forget()
            return self.solve(values, tolerance, None, progress)
        return accepted or finish(outcome.solution, given - operator(outcome.solution))

    def variance(self, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Estimate the variance of the kriging error of the noise-free field at every node.

        It is computed from neighbours at a sample of nodes, and carried to the others by a
        regression on terms v / (1 + c n), where n counts the observations nearby at several scales.
        With v >= 0 the result is smooth and can only grow with distance from data.
        """
        gaps = _sample(np.flatnonzero(~observed), _GAP_TARGETS, rng)
        targets = np.append(gaps, _sample(np.flatnonzero(observed), _OBSERVED_TARGETS, rng))
        sill = self.covariance.variance
        exact = self._local_variance(observed, targets, rng) + _LEAST_VARIANCE * sill
        counts = thread_map(lambda radius: self.nearby(observed, radius), _RADII, self.threads)
        terms = [(count, np.float32(c)) for count in counts for c in SATURATIONS]
        columns = [1 / (1 + c * count.ravel()[targets]) for count, c in terms]
        shares = fit_variances(np.column_stack([*columns, np.ones(len(targets))]), exact, sill)
        variance = np.full(observed.shape, shares[-1] + _LEAST_VARIANCE * sill, np.float32)
        for share, (count, c) in zip(shares.tolist(), terms, strict=False):
            if share > 0:
                variance += share / (1 + c * count)
        return variance

    def spread_by_latitude(self, values: np.ndarray) -> np.ndarray:
        """A factor around 1 on the deviation of each row, as (rows, 1), after `solve(values)`.

        It measures how badly the coarse nodes at that latitude were predicted from those before
        them. They lie as far apart as gaps are wide, which the nearest neighbours do not.
        """
        nodes, latitudes = self._nodes[self._coarse], self.covariance.features["latitude"].ravel()
        misses = np.abs(linalg.solve_triangular(self._dense, values.take(nodes), trans="T"))
        nodes, misses = nodes[len(nodes) // 16 :], misses[len(nodes) // 16 :] + 1e-12
        apart = latitudes[:, None] - latitudes[np.unravel_index(nodes, values.shape)[1]]
        shares = np.exp(-np.minimum(np.square(apart / math.radians(_BAND)) / 2, 30))
        ratios = (shares @ misses / misses.mean() + _PRIOR_NODES) / (shares.sum(1) + _PRIOR_NODES)
        return ratios.astype(np.float32)[:, None]

    def nearby(self, array: np.ndarray, radius: float) -> np.ndarray:
        """Sums of `array` around each node, by area and fading over `radius` degrees.

        Time counts as it does among neighbours.
        """
        features, columns = self.covariance.features, array.shape[2]
        latitudes, reach = features["latitude"].ravel(), math.radians(radius)
        hours = features["time"].ravel() * OVER_GROUND["time"]
        parallels = np.maximum(np.cos(latitudes), 0.02)[:, None]
        chords = 2 * parallels * np.sin(np.pi * np.arange(columns) / columns)

        def fading(distance: np.ndarray) -> np.ndarray:
            return np.exp(-np.minimum(np.abs(distance) / reach, 25)).astype(np.float32)

        around = fft.rfft(fading(chords) * parallels.astype(np.float32)).real
        array = fft.irfft(fft.rfft(array.astype(np.float32)) * around, columns)
        array = mode_product(np.maximum(array, 0), fading(latitudes[:, None] - latitudes), 1)
        return mode_product(array, fading(hours[:, None] - hours), 0)

    def _prepare(self, seen: np.ndarray, noise: np.ndarray) -> None:
        """Factorise the covariance densely at the coarse nodes, and sparsely at all of them."""
        order = self._order[seen[self._order]]
        coarse = order[: self._spread]

        def densely() -> None:
            matrix, lower = np.zeros((len(coarse),) * 2), np.tri(len(coarse), dtype=bool)
            matrix[lower] = self.covariance.triangles(self._nodes[None, coarse]).ravel()
            matrix.flat[:: len(coarse) + 1] += noise[coarse]
            if not factorise(matrix):
                raise np.linalg.LinAlgError("the covariance is not positive definite")
            self._dense = matrix.T

        def sparsely() -> None:
            self._factor = None
            if self._for_all is not None and len(coarse) < len(order):
                find = partial(self._neighbours.predecessors, self._nodes, order)
                self._factor = self._for_all.with_noise(noise, find)

        thread_map(lambda task: task(), (densely, sparsely), self.threads)
        self._prepared, self._coarse = seen, coarse

    def _local_variance(
        self, observed: np.ndarray, targets: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the variance left at each target by its nearest observations and some far ones."""
        seen, places = rng.permutation(np.flatnonzero(observed)), self._neighbours.places
        sets = [self._neighbours.nearest(targets, seen)]
        for most, near in _FAR_SETS:
            far = nearest(
                places(seen[:most], near), places(targets, near), _FAR_NEIGHBOURS, self.threads
            )
            sets.append(seen[far])
        found = np.sort(np.hstack(sets), axis=1)
        noise = self.noise.ravel()[found].astype(np.float32)
        noise[np.diff(found, axis=1, prepend=-1) == 0] = IGNORED  # not found, or found twice
        chosen = np.column_stack([np.maximum(found, 0), targets])
        return krige_sets(self.covariance.triangles, chosen, noise, self.threads)[1]


def _sample(nodes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.choice(nodes, min(count, len(nodes)), replace=False)
