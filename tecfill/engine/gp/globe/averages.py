"""A global grid's observations averaged onto a lattice, from which its smooth part is kriged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tecfill.engine.gp.covariance import Features, Model, Pairs
from tecfill.engine.gp.fitting import SiteBatch
from tecfill.engine.gp.globe.lattice import Frames, Lattice, usual_step
from tecfill.engine.gp.globe.sphere import OVER_GROUND, UNDER_SUN, Sphere, places_of
from tecfill.engine.gp.neighbours import zero_gaps
from tecfill.engine.gp.pairwise import PairwiseModel
from tecfill.engine.numerics.parallel import chunks, thread_map

_BATCH_NODES = 200
# Of the variance. Less would slow the solver; more blunts the slopes that carry a coast out to sea,
# unless a fine part takes the rest.
_LEAST_NOISE, _LEAST_WITH_FINE_PART = 7e-5, 2e-4
_SHARED_NOISE = 1e-3  # more than this is taken for the instrument's, which cells do not share
# A node is crossed if its mean is this share of a step off centre in time, with this share of the
# most observations; and the last is the share of the empty nodes that counts as many.
_OFF_CENTRE, _WELL_OBSERVED, _MANY_CROSSED = 0.15, 0.2, 0.03
_STATED = 2e-3  # the variance first assumed for an observation of weight 1; the fit scales it


@dataclass(frozen=True, eq=False)
class Averages:
    """The weighted means of a grid's observations at the lattice's nodes, NaN where it has none.

    `offsets` say how far from each node, along each axis, its observations lie on average.
    """

    lattice: Lattice
    weights: Frames
    totals: np.ndarray
    means: np.ndarray
    offsets: tuple[np.ndarray | None, ...]

    @classmethod
    def of(cls, lattice: Lattice, values: np.ndarray, precisions: np.ndarray | None) -> Averages:
        """`precisions` are the observations' relative weights, near 1."""

        def weights(part: slice) -> np.ndarray:
            seen = ~np.isnan(values[part])
            return seen.astype(np.float32) if precisions is None else seen * precisions[part]

        totals, *moments = lattice.moments(weights)
        totals[totals < 1e-4] = np.nan
        sums = lattice.total(lambda part: zero_gaps(values[part]) * weights(part))
        offsets = tuple(
            None if nodes is cells else moment / totals
            for moment, nodes, cells in zip(moments, lattice.nodes, lattice.cells, strict=True)
        )
        return cls(lattice, weights, totals, sums / totals, offsets)

    @property
    def observed(self) -> np.ndarray:
        """The nodes that have a mean."""
        return ~np.isnan(self.totals)

    @property
    def blurs_moving_gaps(self) -> bool:
        """Whether the edges of gaps cross many nodes within a time step, as a moving hole's do.

        Such gaps are best filled from the frames just before and after, which averaging blurs.
        Cells that merely flicker leave a well-observed node's mean centred in time.
        """
        if self.offsets[0] is None:
            return False
        late, totals = self.offsets[0][1:-1], zero_gaps(self.totals[1:-1])
        off_centre = np.abs(late) > _OFF_CENTRE * usual_step(self.lattice.nodes[0])
        crossed = off_centre & (totals > _WELL_OBSERVED * totals.max(initial=0))
        return bool(np.count_nonzero(crossed) > _MANY_CROSSED * np.count_nonzero(totals == 0))

    def features(self, sphere: Sphere, nodes: np.ndarray, at_centroids: bool = True) -> Features:
        """Of some flat `nodes`, or of the places where their observations really lie."""
        index = np.unravel_index(nodes, self.lattice.shape)
        places = [
            ticks[at] + (offset.take(nodes) if at_centroids and offset is not None else 0)
            for ticks, at, offset in zip(self.lattice.nodes, index, self.offsets, strict=True)
        ]
        return sphere.features(*(place.astype(np.float32) for place in places))

    def batches(self, sphere: Sphere, most: int, rng: np.random.Generator) -> list[SiteBatch]:
        """For the fit: from close neighbours to nodes spread evenly over the globe and the day.

        Nodes are drawn by area, and less often where they crowd, so that Europe does not decide.
        """
        nodes = np.flatnonzero(self.observed)
        chosen = [nodes]
        if len(nodes) > _BATCH_NODES:
            crowding = ndimage.uniform_filter(self.observed.mean(0), (5, 3), mode="wrap") + 0.1
            appeal = (np.cos(np.radians(self.lattice.nodes[1]))[:, None] + 0.01) / crowding
            shares = np.cumsum(appeal.take(nodes % appeal.size))
            drawn = np.sort(rng.random(max(len(nodes), 20_000))) * shares[-1]
            drawn = rng.permutation(nodes[np.searchsorted(shares, drawn)])
            features = self.features(sphere, drawn)
            metrics = [places_of(features, near).T.copy() for near in (OVER_GROUND, UNDER_SUN)]
            number = min(3 * len(nodes) // _BATCH_NODES, most)
            sizes = np.geomspace(_BATCH_NODES, max(0.7 * len(nodes), _BATCH_NODES), number)
            chosen = []
            for index, size in enumerate(sizes.astype(int)):
                start = rng.integers(len(drawn) - size)
                places = metrics[index % 2][:, start : start + size]
                squares = np.square(places - places[:, :1]).sum(0)
                near = np.argpartition(squares, min(2 * _BATCH_NODES, size - 1))
                near = near[: 2 * _BATCH_NODES]
                near = drawn[start + near[np.argsort(squares[near])]]
                chosen.append(near[np.sort(np.unique(near, return_index=True)[1])[:_BATCH_NODES]])
        return [
            SiteBatch(
                self.features(sphere, own), self.means.take(own), _STATED / self.totals.take(own)
            )
            for own in chosen
        ]

    def noise(self, sphere: Sphere, model: Model) -> np.ndarray:
        """The variance of each mean around the smooth field at its node.

        Nodes that crowd near a pole share their errors, so they count by area. That also spares the
        solver four fifths of its iterations. A mean that is off its node is doubted for that, too.
        """
        noise = model.noise(_STATED / self.totals)
        noise += _LEAST_NOISE if self.lattice.is_grid else _LEAST_WITH_FINE_PART
        parallels = np.maximum(np.cos(np.radians(self.lattice.nodes[1])), 0.01)[:, None]
        noise += np.minimum(noise, _SHARED_NOISE) * (1 / parallels - 1).astype(np.float32)
        displaced = sum(np.abs(offset) for offset in self.offsets if offset is not None) > 1e-3
        nodes = np.flatnonzero(displaced)

        def add_displacement(part: slice) -> None:
            own = nodes[part]
            pairs = Pairs(self.features(sphere, own, False), self.features(sphere, own, True))
            shared = table.covariance(table.inputs(pairs))
            noise.flat[own] += np.maximum(model.variance - shared, 0) / 2

        table = PairwiseModel(model)
        thread_map(add_displacement, chunks(len(nodes), 20_000), self.lattice.threads)
        return noise

    def blur(self, field: np.ndarray) -> np.ndarray:
        """How a field's averages over the observed cells differ from its values at the nodes."""
        at_cells = self.lattice.interpolate(field)
        total = self.lattice.total(lambda part: at_cells(part) * self.weights(part))
        return total / self.totals - field
