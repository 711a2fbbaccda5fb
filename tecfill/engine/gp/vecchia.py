"""A sparse approximate inverse of a covariance, and the nearest-neighbour solver built on it.

Sites are put in some order, and each is kriged from a few near ones before it (Vecchia, 1988). In
a random order the first sites are far apart and the last ones close, so every scale is represented.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
from scipy import sparse

from tecfill.engine.gp.neighbours import IGNORED, Triangles, krige_sets, nearest
from tecfill.engine.numerics.compiled import compiled
from tecfill.engine.numerics.parallel import chunks, thread_map

PREDECESSORS = 24  # 16 take half as many iterations again; 48 save a third and cost four times more
JITTER = 2e-5  # of the variance: the least noise that single precision can factorise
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
        self.earlier, self.threads = earlier, threads
        self.weights = np.empty(earlier.shape, np.float32)
        self.precision = np.empty(len(earlier), np.float32)
        noise = noise.astype(np.float32)

        def factorise(part: slice) -> None:
            own = np.arange(part.start, part.stop, dtype=np.int32)[:, None]
            noises = noise.take(earlier[part])
            noises[earlier[part] == own] = IGNORED
            weights, variance = krige_sets(triangles, np.hstack([earlier[part], own]), noises, 1)
            self.weights[part], self.precision[part] = weights, 1 / (variance + noise[part])

        thread_map(factorise, chunks(len(earlier), 4096), threads)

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
            return _apply(self.earlier, self.weights, self.precision, single, part.start, part.stop)

        parts = chunks(size, max(-(-size // _PARTS), 20_000))
        return reduce(np.add, thread_map(apply, parts, self.threads))


@compiled
def _apply(
    earlier: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
    values: np.ndarray,
    start: int,
    stop: int,
) -> np.ndarray:
    result = np.zeros(len(values), np.float32)
    for i in range(start, stop):
        near, weight, innovation = earlier[i], weights[i], values[i]
        for k in range(len(near)):
            innovation -= weight[k] * values[np.uint32(near[k])]
        innovation *= precision[i]
        result[i] += innovation
        for k in range(len(near)):
            result[np.uint32(near[k])] -= weight[k] * innovation
    return result
