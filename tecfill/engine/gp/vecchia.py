"""A sparse approximate inverse of a covariance, and the nearest-neighbour solver built on it.

Sites are put in some order, and each is kriged from a few near ones before it (Vecchia, 1988). In
a random order the first sites are far apart and the last ones close, so every scale is represented.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import sparse

from tecfill.engine.gp.neighbours import IGNORED, Triangles, krige_sets, nearest
from tecfill.engine.numerics.compiled import compiled
from tecfill.engine.numerics.parallel import chunks, thread_map

PREDECESSORS = 24  # 16 take half as many iterations again; 48 save a third and cost four times more
JITTER = 2e-5  # of the variance: the least noise that single precision can factorise
_NOTABLE_CHANGE = 1.5  # as a factor on a noise variance; less does not slow a solver
_PARTS = 4  # a fixed number, so that sums do not depend on the threads


def find_predecessors(places: np.ndarray, rank: np.ndarray, count: int, threads: int) -> np.ndarray:
    """For each site, about the `count` nearest of lower `rank`; its own index in unused slots."""
    own = np.arange(len(places), dtype=np.int32)[:, None]
    earlier, start = np.repeat(own, count, axis=1), 0
    while start < len(places):
        stop = max(start * 3 // 2, count)
        known = np.flatnonzero(rank < stop)
        new = known[rank[known] >= start]
        found = known[nearest(places[known], places[new], count * 4 // 3, threads)]
        first = np.argsort(rank[found] >= rank[new, None], axis=1, kind="stable")[:, :count]
        earlier[new, : first.shape[1]] = np.take_along_axis(found, first, axis=1)
        start = stop
    return np.where(rank[earlier] < rank[:, None], earlier, own)


class Vecchia:
    """(covariance + noise)^-1 as (I - predict)' precision (I - predict).

    `earlier` is what `find_predecessors` gives, and `triangles` takes such indices. Building it
    takes one or two microseconds a site.
    """

    def __init__(
        self, triangles: Triangles, earlier: np.ndarray, noise: np.ndarray, threads: int
    ) -> None:
        self.earlier, self.threads, self._triangles = earlier, threads, triangles
        self.weights = np.empty(earlier.shape, np.float32)
        self.precision = np.empty(len(earlier), np.float32)
        self._noise = noise.astype(np.float32)
        self._factorise(np.arange(len(earlier), dtype=np.int32))

    def with_noise(self, noise: np.ndarray, find: Callable[[np.ndarray], np.ndarray]) -> Vecchia:
        """Return a preconditioner for other noise variances, of which `IGNORED` removes a site.

        Only the sites next to a large change are kriged again, so withholding a part of the sites
        costs a fraction of building it anew. `find` gives such sites their predecessors among
        those that are left; with the old ones, a solver would take four times as many steps.
        """
        changed = np.abs(np.log(noise / self._noise)) > np.log(_NOTABLE_CHANGE)
        if not changed.any():
            return self
        other, removed = copy.copy(self), noise >= IGNORED
        other._noise = np.where(changed, noise, self._noise).astype(np.float32)
        other.weights, other.precision = self.weights.copy(), self.precision.copy()
        other.weights[removed], other.precision[removed] = 0, 1 / IGNORED
        touched = changed | changed.take(self.earlier).any(1)
        sites, other.earlier = (
            np.flatnonzero(touched & ~removed).astype(np.int32),
            self.earlier.copy(),
        )
        other.earlier[sites] = find(sites)
        other._factorise(sites)
        return other

    def _factorise(self, sites: np.ndarray) -> None:
        def factorise(part: slice) -> None:
            own, earlier = sites[part], self.earlier[sites[part]]
            noises = self._noise.take(earlier)
            noises[earlier == own[:, None]] = IGNORED
            sets = np.column_stack([earlier, own])
            weights, variance = krige_sets(self._triangles, sets, noises, 1)
            self.weights[own], self.precision[own] = weights, 1 / (variance + self._noise[own])

        thread_map(factorise, chunks(len(sites), 4096), self.threads)

    @property
    def predict(self) -> sparse.csr_array:
        """The matrix that predicts each site from its predecessors."""
        size, count = self.earlier.shape
        rows = np.arange(size + 1) * count
        return sparse.csr_array((self.weights.ravel(), self.earlier.ravel(), rows), (size, size))

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The approximate inverse times `values`."""
        single, size = values.astype(np.float32), len(values)

        def apply(part: slice) -> np.ndarray:
            result = np.zeros(size, np.float32)
            own = (self.earlier[part], self.weights[part], self.precision[part])
            _apply(*own, part.start, single, result)
            return result

        parts = chunks(size, max(-(-size // _PARTS), 20_000))
        return reduce(np.add, thread_map(apply, parts, self.threads))


@compiled
def _apply(
    earlier: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
    start: int,
    values: np.ndarray,
    result: np.ndarray,
) -> None:
    for i in range(len(earlier)):
        near, weight, innovation = earlier[i], weights[i], values[start + i]
        for k in range(len(near)):
            innovation -= weight[k] * values[np.uint32(near[k])]
        innovation *= precision[i]
        result[start + i] += innovation
        for k in range(len(near)):
            result[np.uint32(near[k])] -= weight[k] * innovation
