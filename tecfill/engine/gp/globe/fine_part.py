"""What a lattice is too coarse for: the residuals of a global grid, kriged cell by cell.

Their correlation is short, so a few neighbours do, and distances are counted in cells.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tecfill.engine.gp.covariance import Matern, Model, Pairs, Term
from tecfill.engine.gp.fitting import SiteBatch, fit_model
from tecfill.engine.gp.globe.lattice import Lattice, usual_step
from tecfill.engine.gp.neighbours import IGNORED, krige_sets, zero_gaps
from tecfill.engine.numerics.compiled import compiled
from tecfill.engine.numerics.parallel import chunks, thread_map

_AXES = ("time", "latitude", "longitude")
_START = Model(
    (
        Term("fine", (0.3,), (Matern(1.5, dict.fromkeys(_AXES, 2.5)),)),
        Term(
            "lasting",
            (0.2,),
            (Matern(1.5, dict.fromkeys(_AXES[1:], 4.0)), Matern(0.5, {"time": 20})),
        ),
    ),
    nugget=0.3,
)
_BATCHES, _BATCH_CELLS = 24, 100
_LEAST_NOISE = 1e-3  # of the residuals' variance, for single precision
_LEAST_CORRELATION = 0.1  # of two observations; one would explain 1% of the other's variance
_SEARCHED = 8  # cells are searched for each neighbour; the search costs more than the kriging
_NEGLIGIBLE = 0.02  # with less noise than this share, an observation is its own estimate
_CELLS_PER_TASK = 1 << 18


class _Weights(NamedTuple):
    """How some `cells` of a block are kriged from those `seen`, and the variance that is left."""

    seen: np.ndarray
    cells: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray
    variance: np.ndarray

    def serves(self, seen: np.ndarray, cells: np.ndarray) -> bool:
        """Say whether another block has the same gaps, as it has where they never move."""
        return np.array_equal(cells, self.cells) and np.array_equal(seen, self.seen)


class FinePart:
    """A short covariance fitted to `residuals` (NaN in gaps), with their `stated` variances.

    Kriging from 16 `neighbours` takes a third of a microsecond for each cell that has any.
    """

    def __init__(
        self,
        residuals: np.ndarray,
        stated: np.ndarray | None,
        lattice: Lattice,
        neighbours: int,
        rng: np.random.Generator,
    ) -> None:
        self.stated, self.threads, self.neighbours = stated, lattice.threads, neighbours
        self.steps = [usual_step(ticks) for ticks in lattice.cells]
        # Absent frames and rows keep their room, up to a distance that no correlation spans.
        self._positions = [
            np.cumsum(np.append(0, np.clip(np.rint(np.diff(ticks) / step), 1, 30))).astype(int)
            for ticks, step in zip(lattice.cells[:2], self.steps, strict=False)
        ]
        spacing = residuals.shape[2] / lattice.shape[2]
        batches, self.size = self._batches(residuals, rng)
        model = fit_model(_START, batches, self.threads, evaluations=10)
        self.model = Model(model.terms, max(model.nugget, _LEAST_NOISE), model.gain)
        usual = float(np.median(np.concatenate([batch.stated for batch in batches])))
        usual_noise = float(self.model.noise(np.array(usual)))
        self.noise = self.size * usual_noise

        across = int(np.clip(round(spacing), 3, 10))
        reach = np.array([min(len(residuals) - 1, 1), across, across])
        lags = np.indices(4 * reach + 1).reshape(3, -1).T - 2 * reach
        origin, lagged = _features(np.zeros((1, 3))), _features(lags)
        self._table = self.model.covariance(Pairs(origin, lagged)).astype(np.float32)
        order = np.argsort(-self._table, kind="stable")
        order = order[(np.abs(lags[order]) <= reach).all(1)]
        order = order[np.square(lags[order, 1:]).sum(1) <= across**2 + 1]
        telling = self._table[order] >= _LEAST_CORRELATION * (self.model.variance + usual_noise)
        self._codes = order[: np.clip(np.count_nonzero(telling), 1, _SEARCHED * neighbours)].astype(
            np.int32
        )
        self._exact = stated is None and usual_noise < _NEGLIGIBLE * self.model.variance
        self._offsets = lags[self._codes]

    def describe(self, hours_per_tick: float | None) -> list[dict[str, Any]]:
        """Each term's variance, and its lengths in the units of the axes."""
        units = ("hours" if hours_per_tick else "frames", "degrees", "degrees")
        steps = (self.steps[0] * (hours_per_tick or 1.0), *self.steps[1:])
        return [
            {
                "term": term.name,
                "variance": self.size * term.variances[0],
                "lengths": {
                    name: {"value": length * steps[i], "units": units[i]}
                    for factor in term.factors
                    for name, length in factor.lengths.items()
                    if (i := _AXES.index(name)) or len(self._positions[0]) > 1
                },
            }
            for term in self.model.terms
        ]

    def krige(
        self,
        residuals: np.ndarray,
        estimate: np.ndarray,
        wanted: np.ndarray | None,
        progress: Callable[[int, int], None],
    ) -> np.ndarray:
        """Add the fine part to `estimate` at the `wanted` cells, and return its variance."""
        frames, rows, columns = residuals.shape
        variance = np.empty(residuals.shape, np.float32)
        reach, done = np.abs(self._offsets).max(0), itertools.count(1)
        latest: list[_Weights] = []
        blocks = list(
            itertools.product(
                chunks(frames, _CELLS_PER_TASK // (rows * columns)),
                chunks(rows, _CELLS_PER_TASK // columns),
            )
        )

        def krige_block(block: tuple[slice, slice]) -> None:
            values, own = self._padded(residuals, block, reach)
            noise = None
            if self.stated is not None:
                noise = self._padded(self.stated, block, reach)[0] * (self.model.gain / self.size)
            seen = ~np.isnan(values)
            needed = _dilated(seen.copy(), reach).take(own)
            mean = np.zeros(own.size, np.float32)
            left = np.full(own.size, self.model.variance, np.float32)
            if self._exact:
                given = ~np.isnan(residuals[block])
                needed &= ~given
                mean, left[given.ravel()] = zero_gaps(residuals[block]).ravel(), self.model.nugget
            cells = np.flatnonzero(needed if wanted is None else needed & wanted[block])
            at = own.take(cells)
            found = next((each for each in latest[:1] if each.serves(seen, at)), None)
            if found is None or noise is not None:
                found = self._weights(seen, at, noise)
                latest[:] = [found]
            near = zero_gaps(values).take(found.neighbours)
            mean[cells], left[cells] = np.einsum("cn,cn->c", found.weights, near), found.variance
            estimate[block] += mean.reshape(own.shape)
            variance[block] = self.size * left.reshape(own.shape)
            progress(next(done), len(blocks))

        thread_map(krige_block, blocks, self.threads)
        return variance

    def _weights(self, seen: np.ndarray, cells: np.ndarray, noise: np.ndarray | None) -> _Weights:
        """Krige the flat `cells` of a padded block, whose observations state this `noise`."""
        steps = self._offsets @ (np.array(seen.strides) // seen.itemsize)
        # The last slot, and any that finds no observation, holds the first offset: the cell itself.
        chosen = np.zeros((len(cells), min(self.neighbours, len(steps)) + 1), np.uint32)
        counts = np.empty(len(cells), np.int64)
        _find_nearest(seen.ravel(), cells, steps, chosen, counts)
        neighbours = cells[:, None] + steps.take(chosen[:, :-1])
        noises = np.full(neighbours.shape, self.model.nugget, np.float32)
        if noise is not None:
            noises += noise.take(neighbours)
        noises[np.arange(noises.shape[1]) >= counts[:, None]] = IGNORED

        def triangles(sets: np.ndarray) -> np.ndarray:
            lower = np.empty((sets.shape[1] * (sets.shape[1] + 1) // 2, len(sets)), np.float32)
            _look_up(self._table, self._codes[0], self._codes.take(sets.T), lower)
            return lower

        return _Weights(seen, cells, neighbours, *krige_sets(triangles, chosen, noises, 1))

    def _padded(
        self, array: np.ndarray, block: tuple[slice, slice], reach: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A block on even steps with a margin, NaN where absent; and its cells' flat indices."""
        near, places, own, shape = [], [], [], []
        for positions, part, margin in zip(self._positions, block, reach, strict=False):
            low, high = positions[part][0] - margin, positions[part][-1] + margin + 1
            near.append(slice(*np.searchsorted(positions, [low, high])))
            places.append(positions[near[-1]] - low)
            own.append(positions[part] - low)
            shape.append(high - low)
        columns = np.arange(-reach[2], array.shape[2] + reach[2])
        padded = np.full((*shape, len(columns)), np.nan, np.float32)
        padded[np.ix_(*places)] = array[tuple(near)].take(columns, 2, mode="wrap")
        lines = (own[0][:, None] * shape[1] + own[1]) * len(columns)
        return padded, lines[..., None] + (np.arange(array.shape[2]) + reach[2])

    def _batches(
        self, residuals: np.ndarray, rng: np.random.Generator
    ) -> tuple[list[SiteBatch], float]:
        """The nearest observations to some random ones, over their mean square; and that."""
        counts = np.array(
            thread_map(lambda f: np.count_nonzero(~np.isnan(f)), residuals, self.threads)
        )
        found = []
        for frame in rng.choice(len(counts), _BATCHES, p=counts / counts.sum()):
            cell = rng.choice(np.flatnonzero(~np.isnan(residuals[frame])))
            row, column = divmod(int(cell), residuals.shape[2])
            block, reach = (slice(frame, frame + 1), slice(row, row + 1)), np.array([3, 12, 12])
            reach[2] = min(reach[2], (residuals.shape[2] - 1) // 2)
            boxes = [
                self._padded(array, block, reach)[0][..., column : column + 2 * reach[2] + 1]
                for array in (residuals, self.stated)
                if array is not None
            ]
            lags = np.argwhere(~np.isnan(boxes[0]))
            lags = lags[np.argsort(np.square(lags - reach).sum(1), kind="stable")[:_BATCH_CELLS]]
            values, *stated = (box[tuple(lags.T)] for box in boxes)
            found.append((_features(lags), values, stated[0] if stated else 0 * values))
        size = float(np.mean(np.square(np.concatenate([own[1] for own in found])))) + 1e-12
        return [SiteBatch(f, v / size**0.5, s / size) for f, v, s in found], size


def _features(lags: np.ndarray) -> dict[str, np.ndarray]:
    return {name: lags[:, i, None].astype(np.float32) for i, name in enumerate(_AXES)}


def _dilated(mask: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """True within `reach` of a true cell along every axis."""
    for axis, margin in enumerate(reach):
        along = np.moveaxis(mask, axis, 0)
        for _ in range(margin):
            before = along.copy(order="K")
            along[1:] |= before[:-1]
            along[:-1] |= before[1:]
    return mask


@compiled
def _find_nearest(
    seen: np.ndarray, cells: np.ndarray, steps: np.ndarray, chosen: np.ndarray, counts: np.ndarray
) -> None:
    """Write which `steps` from each cell first meet observations, and how many did."""
    for s in range(len(cells)):
        found, own = 0, chosen[s]
        for k in range(len(steps)):
            own[np.uint32(found)] = k
            found += seen[np.uint64(cells[s] + steps[k])]
            if found == len(own) - 1:
                break
        own[found], counts[s] = 0, found


@compiled
def _look_up(table: np.ndarray, centre: int, codes: np.ndarray, lower: np.ndarray) -> None:
    """Write the lower triangles of sets of cells, whose `codes` (size, sets) differ by the lags."""
    for i in range(len(codes)):
        for j in range(i + 1):
            out = lower[i * (i + 1) // 2 + j]
            for s in range(len(out)):
                out[s] = table[np.uint32(centre + codes[i, s] - codes[j, s])]
