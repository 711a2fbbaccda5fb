"""Neighbours and orderings of the observed nodes of a global lattice, for Vecchia's approximation.

The order decides how well the approximation preconditions a solve. Its first nodes carry the long
waves of the field, so they must cover every place that has data (Guinness 2018). In a uniformly
random order they crowd on the continents, and an island gets few or none: its level is then almost
invisible to the preconditioner, and conjugate gradients need hundreds of steps to find it. So the
order here is random with weights that bring isolated nodes forward.

Nodes are flat indices into a lattice of shape (times, rows, columns).
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import ndimage

from tecfill.engine.gp.covariance import Features
from tecfill.engine.gp.globe.sphere import OVER_GROUND, places_of
from tecfill.engine.gp.vecchia import PREDECESSORS, find_predecessors
from tecfill.engine.numerics.compiled import compiled
from tecfill.engine.numerics.parallel import chunks, thread_map

_WINDOW = 7000  # nodes in the box that is scanned for neighbours, which is quicker than a tree
_DENSITY_BOX = (19, 13, 13)  # for counting the observed nodes around one: about the scanned reach
_THINNEST = 64  # with fewer than one node in so many, the box holds too few and a tree is used
_FEWEST_IN_TREE = 500  # on a small lattice the edges cut the box short, and a tree is cheap
_POOL = 8  # candidates for each well-spread node; choosing costs candidates x nodes
_NODES_PER_TASK = 10_000


class LatticeNeighbours:
    """Searches among the nodes of a lattice, whose `features` broadcast to `shape`."""

    def __init__(self, features: Features, shape: tuple[int, ...], threads: int) -> None:
        self.features, self.shape, self.threads = features, shape, threads

    def order(self, nodes: np.ndarray, spread: int, rng: np.random.Generator) -> np.ndarray:
        """Return a permutation of the positions in `nodes` whose every beginning is evenly spread.

        Each node draws a uniform number times the density of nodes around it, and the smallest
        come first. The first `spread` are then chosen exactly, each the farthest from those before.
        """
        present = np.zeros(self.shape, np.float32)
        present.ravel()[nodes] = 1
        density = ndimage.uniform_filter(present, _DENSITY_BOX, mode=("reflect", "reflect", "wrap"))
        order = np.argsort(rng.random(len(nodes), np.float32) * density.take(nodes))
        pool = order[: _POOL * spread]
        pool[:] = pool[_farthest_first(self.places(nodes[pool]), spread)]
        return order

    def predecessors(self, nodes: np.ndarray, order: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """Find the nearest nodes that come before each of the `sites` in `order`, for `Vecchia`.

        All are given as positions in `nodes`, of which `order` may leave some out.
        """
        rank = np.full(self.shape, len(order), np.int32)
        rank.ravel()[nodes[order]] = np.arange(len(order))
        own, first = (
            rank.ravel()[nodes[sites]],
            order[: max(rank.size // _THINNEST, _FEWEST_IN_TREE)],
        )
        early, earlier = (
            own < len(first),
            np.repeat(sites[:, None].astype(np.int32), PREDECESSORS, 1),
        )
        self._scan(
            nodes[sites], np.where(early, np.int32(0), own), rank, order.astype(np.int32), earlier
        )
        places = self.places(nodes[first])
        found = find_predecessors(places, np.arange(len(first)), PREDECESSORS, self.threads)
        earlier[early] = first[found[own[early]]]
        return earlier

    def nearest(self, targets: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Find the nodes of `among` close to each target, as (targets, slots); -1 where too few."""
        rank = np.full(self.shape, len(among), np.int32)
        rank.ravel()[among] = np.arange(len(among))
        found = np.full((len(targets), PREDECESSORS), -1, np.int32)
        limits = np.full(len(targets), len(among), np.int32)
        self._scan(targets.astype(np.int32), limits, rank, among.astype(np.int32), found)
        return found

    def places(self, nodes: np.ndarray, near: dict[str, float] = OVER_GROUND) -> np.ndarray:
        """Return coordinates (nodes, k) in which distance follows the feature weights `near`."""
        index, features = np.unravel_index(nodes, self.shape), self.features
        whole = {n: np.broadcast_to(f, (*self.shape, f.shape[-1])) for n, f in features.items()}
        return places_of({name: whole[name][index] for name in near}, near).astype(np.float32)

    def _scan(
        self,
        nodes: np.ndarray,
        limits: np.ndarray,
        rank: np.ndarray,
        labels: np.ndarray,
        found: np.ndarray,
    ) -> None:
        """Write to `found` the labels, by rank, of the nearest nodes ranked under each limit."""
        offsets = self._offsets

        def scan(part: slice) -> None:
            _scan_box(nodes[part], limits[part], rank, labels, offsets, found[part])

        thread_map(scan, chunks(len(nodes), _NODES_PER_TASK), self.threads)

    @cached_property
    def _offsets(self) -> np.ndarray:
        """For each row, steps in time, row and column by rising distance: (rows, steps, 3)."""
        times, rows, columns = self.shape
        lag = min(times - 1, round(_WINDOW ** (1 / 3) / 2) - 1)
        reach = int(math.sqrt(_WINDOW / (2 * lag + 1)) / 2)
        north, east = min(reach, rows - 1), min(reach, (columns - 1) // 2)
        steps = np.mgrid[-lag : lag + 1, -north : north + 1, -east : east + 1].reshape(3, -1)
        steps[2] %= columns
        own = np.arange(rows)
        places = self.places(np.arange((lag + 1) * rows * columns)).reshape(-1, rows, columns, 4)
        other = places[np.abs(steps[0]), np.clip(own[:, None] + steps[1], 0, rows - 1), steps[2]]
        other -= places[0, :, :1]
        order = np.argsort(np.einsum("rsk,rsk->rs", other, other))[:, : _WINDOW // 2]
        return steps.T.astype(np.int16).take(order, 0)


def _farthest_first(places: np.ndarray, count: int) -> np.ndarray:
    """Order `places` (sites, coordinates) so that the first `count` each lie farthest from those
    before. The rest keep their order."""
    places = places - places.mean(0)
    squares, ones = np.square(places).sum(1), np.ones(len(places), np.float32)
    left, right = (
        np.column_stack([-2 * places, ones, squares]),
        np.vstack([places.T, squares, ones]),
    )
    gaps, chosen = np.full(len(places), np.inf, np.float32), np.empty(count, np.intp)
    for i in range(count):
        chosen[i] = best = gaps.argmax()
        np.minimum(gaps, left[best] @ right, out=gaps)
        gaps[best] = -np.inf
    return np.append(chosen, np.flatnonzero(gaps > -np.inf))


@compiled
def _scan_box(
    nodes: np.ndarray,
    limits: np.ndarray,
    rank: np.ndarray,
    labels: np.ndarray,
    offsets: np.ndarray,
    found: np.ndarray,
) -> None:
    times, rows, columns = rank.shape
    for n in range(len(nodes)):
        line, column = divmod(nodes[n], columns)
        time, row = divmod(line, rows)
        steps, count, limit = offsets[row], 0, limits[n]
        for s in range(len(steps) if limit else 0):
            t, r, c = time + steps[s, 0], row + steps[s, 1], column + steps[s, 2]
            if 0 <= t < times and 0 <= r < rows:
                other = rank[t, r, c - columns * (c >= columns)]
                if other < limit:
                    found[n, count] = labels[other]
                    count += 1
                    if count == found.shape[1]:
                        break
