"""Kriging of small patches with a covariance learnt where they lie.

One covariance for a whole picture blurs its edges and textures. Here each region takes the
covariance of patches of the current fill, which holds the local direction of edges and of motion,
and some of those patches are kriged from their observed cells under it and averaged. Repeating
that is close to the EM algorithm for a mixture of Gaussians (Yu, Sapiro and Mallat, 2012).

The compiled loops of patch kriging.

Arrays of cells are flat. A patch is the cells at `offsets` from its origin, so the same loops
serve any number of axes. The first axis of every other array runs over regions.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tecfill.engine.numerics.compiled import compiled
from tecfill.engine.numerics.parallel import chunks, thread_map

_NUMBERS_PER_TASK = 1 << 20  # in the samples and covariances of the regions of one task
_TASKS_AT_ONCE = 48  # bounds the memory of estimates that wait to be added
_INERTIA = 0.05  # the weight of the current fill, which stays where no patch with data reaches
_LANES = 32  # systems that are solved side by side, so that the innermost loops are vectorised
_TRUSTED = 8  # observations at which a patch counts in full


@dataclass(frozen=True, eq=False)
class Patching:
    """How a round is laid out. The work for a region grows with `samples` x patch cells squared.

    patch, region   the shape of a patch, and of a region in patch origins
    coverage        how many kriged patches cover a cell, on average
    samples         how many patches a region's covariance comes from
    ridge, floor    added to the covariance: a share of its mean variance, and a constant
    search          if set, the samples are the patches most like the region's central one, among
                    origins in a box of this shape. Otherwise they are spread over the region.
    """

    patch: tuple[int, ...]
    region: tuple[int, ...]
    coverage: float
    samples: int
    ridge: float
    floor: float
    search: tuple[int, ...] | None = None

    @cached_property
    def window(self) -> np.ndarray:
        """Weights that fall towards a patch's border, where its cells have fewer neighbours."""
        along = [np.hanning(n + 2)[1:-1] ** 0.5 if n > 3 else np.ones(n) for n in self.patch]
        return math.prod(np.ix_(*along), start=np.ones(())).astype(np.float32).ravel()

    @cached_property
    def spread(self) -> np.ndarray:
        """A region's origins, each the furthest from those before, so any first few are even."""
        sides, origins = np.array(self.region), _box(self.region)
        distances, order = np.full(len(origins), np.inf), [0]
        ties = np.random.default_rng(0).random(len(origins)) / 2
        for _ in range(min(self.samples, len(origins)) - 1):
            apart = np.abs(origins - origins[order[-1]])
            squares = np.square(np.minimum(apart, sides - apart)).sum(1)  # regions repeat
            distances = np.minimum(distances, squares)
            order.append(int(np.argmax(distances + ties)))
        return origins[order]

    def regions(self, shape: Sequence[int], rng: np.random.Generator) -> np.ndarray:
        """The corners of a tiling, as (regions, axes), shifted so that rounds share no borders.

        It overhangs the array, whose outermost cells few patches would cover otherwise.
        """
        along = [
            np.arange(-int(rng.integers(side)) - (patch - 1) // 4, size - patch * 3 // 4 + 1, side)
            if size > patch and side > 1
            else np.arange(size - patch + 1)
            for size, patch, side in zip(shape, self.patch, self.region, strict=True)
        ]
        return np.stack(np.meshgrid(*along, indexing="ij"), -1).reshape(-1, len(along))

    def means(self, array: np.ndarray, regions: np.ndarray) -> np.ndarray:
        """The mean of `array` over the cells that each region's patches cover."""
        index = []
        for axis, corners in enumerate(regions.T):
            size, reach = array.shape[axis], self.region[axis] + self.patch[axis] - 1
            starts, which = np.unique(
                np.clip(corners, 0, max(size - reach, 0)), return_inverse=True
            )
            lines = np.moveaxis(array, axis, 0)
            parts = [lines[start : start + reach].mean(0, dtype=np.float32) for start in starts]
            array = np.stack(parts, axis)
            index.append(which)
        return array[tuple(index)]


def refine(
    guide: np.ndarray,
    observed: np.ndarray,
    patching: Patching,
    regions: np.ndarray,
    threads: int,
    on_step: Callable[[float], None] = lambda share: None,
) -> np.ndarray:
    """One round over `regions`. `guide` is the current float32 fill, with the observed values.

    The search for similar patches runs along the last axis, so that should be a long one.
    """
    cells, seen = guide.ravel(), observed.ravel()
    last = np.array(guide.shape) - patching.patch  # the last origin along each axis
    strides = np.cumprod([1, *guide.shape[:0:-1]])[::-1]
    offsets = (_box(patching.patch) @ strides).astype(np.uint32)
    count = math.ceil(patching.coverage * math.prod(patching.region) / len(offsets))

    def choose(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The origins of each region's samples, and of the patches that it kriges."""
        if patching.search is None:
            spread, inside = (
                patching.spread,
                np.clip(corners, 0, (last + 1 - patching.region).clip(0)),
            )
            sampled = (inside @ strides)[:, None] + (spread % (last + 1)) @ strides
            return sampled, np.clip(corners[:, None] + spread[:count], 0, last) @ strides
        box = np.minimum(patching.search, last + 1)
        centres = np.clip(corners + np.array(patching.region) // 2, 0, last)
        first = np.clip(centres - box // 2, 0, last + 1 - box) @ strides
        rows = first[:, None] + _box([*box[:-1], 1]) @ strides
        found = np.zeros((len(corners), min(patching.samples, box.prod())), np.int64)
        most_similar(cells, offsets, centres @ strides, rows, int(box[-1]), found)
        return found, np.ascontiguousarray(found[:, :count])

    def krige(part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sampled, origins = choose(regions[part])
        samples, means = centred_patches(cells, offsets, sampled)
        scatter = samples.transpose(0, 2, 1) @ samples
        ridges = patching.ridge * np.trace(scatter, 0, 1, 2) / len(offsets)
        ridges += patching.floor * sampled.shape[1]
        return origins, *krige_patches(cells, seen, offsets, origins, means, scatter, ridges)

    sums = np.empty((guide.size, 2), np.float32)
    sums[:, 0], sums[:, 1] = _INERTIA * cells, _INERTIA
    numbers = len(offsets) * (len(offsets) + patching.samples + count)
    tasks = chunks(len(regions), _NUMBERS_PER_TASK // numbers)
    for group in chunks(len(tasks), _TASKS_AT_ONCE):
        for kriged in thread_map(krige, tasks[group], threads):
            add_patches(sums, offsets, patching.window, *kriged)
        on_step(group.stop / len(tasks))
    return np.where(seen, cells, sums[:, 0] / sums[:, 1]).reshape(guide.shape)


def _box(shape: Sequence[int]) -> np.ndarray:
    """Every index of an array of this shape, as (cells, axes)."""
    return np.indices(shape).reshape(len(shape), -1).T


@compiled
def most_similar(
    guide: np.ndarray,
    offsets: np.ndarray,
    centres: np.ndarray,
    rows: np.ndarray,
    width: int,
    found: np.ndarray,
) -> None:
    """Put in `found` the origins of the patches most like each central one, the best first.

    They are sought among the `width` origins that follow each of the region's `rows`.
    """
    count = found.shape[1]
    distances, best = np.empty(width, np.float32), np.empty(count, np.float32)
    for region in range(len(centres)):
        best.fill(np.inf)
        for row in rows[region]:
            distances.fill(0)
            for offset in offsets:
                value, along = guide[centres[region] + offset], guide[row + offset :]
                for j in range(width):
                    distances[j] += (along[j] - value) * (along[j] - value)
            for j in range(width):
                if distances[j] < best[-1]:
                    k = count - 1
                    while k and best[k - 1] > distances[j]:
                        best[k], found[region, k] = best[k - 1], found[region, k - 1]
                        k -= 1
                    best[k], found[region, k] = distances[j], row + j


@compiled
def centred_patches(
    guide: np.ndarray, offsets: np.ndarray, origins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The patches less their region's mean patch, as (regions, patches, cells), and those means."""
    regions, count = origins.shape
    patches = np.empty((regions, count, len(offsets)), np.float32)
    means = np.zeros((regions, len(offsets)), np.float32)
    for region in range(regions):
        mean, share = means[region], np.float32(1 / count)
        for k in range(count):
            patch, cells = patches[region, k], guide[origins[region, k] :]
            for j in range(len(offsets)):
                patch[j] = cells[offsets[j]]
            for j in range(len(offsets)):
                mean[j] += share * patch[j]
        for k in range(count):
            patch = patches[region, k]
            for j in range(len(offsets)):
                patch[j] -= mean[j]
    return patches, means


@compiled
def krige_patches(
    guide: np.ndarray,
    observed: np.ndarray,
    offsets: np.ndarray,
    origins: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    ridges: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each patch kriged from its observed cells under its region's mean and covariance.

    Also how far each is to be trusted: 0 where it has no observation, or nothing else.
    """
    (regions, count), size = origins.shape, len(offsets)
    estimates = np.empty((regions, count, size), np.float32)
    trust = np.zeros((regions, count), np.float32)
    seen, numbers = np.empty((_LANES, size), np.uint32), np.empty(_LANES, np.int64)
    places, lanes = np.empty((_LANES, 2), np.int64), 0
    for index in range(regions * count):
        region, k = index // count, index % count
        mask, number = observed[origins[region, k] :], 0
        for j in range(size):
            seen[lanes, number] = j
            number += mask[offsets[j]]
        if 0 < number < size:
            trust[region, k] = min(number / _TRUSTED, 1) ** 2
            numbers[lanes], places[lanes, 0], places[lanes, 1] = number, region, k
            lanes += 1
        if lanes < _LANES and (index < regions * count - 1 or lanes == 0):
            continue
        most = numbers[:lanes].max()
        systems = np.zeros((most + 1, most, _LANES), np.float32)
        for i in range(most):
            for lane in range(lanes):
                if i < numbers[lane]:
                    region, k, cell = places[lane, 0], places[lane, 1], seen[lane, i]
                    for j in range(i + 1):
                        systems[i, j, lane] = covariances[region, cell, seen[lane, j]]
                    systems[i, i, lane] += ridges[region]
                    value = guide[origins[region, k] + offsets[cell]]
                    systems[most, i, lane] = value - means[region, cell]
        _solve_side_by_side(systems)
        for lane in range(lanes):
            region = places[lane, 0]
            estimate = estimates[region, places[lane, 1]]
            for j in range(size):
                estimate[j] = means[region, j]
            for i in range(numbers[lane]):
                weight, row = systems[most, i, lane], covariances[region, seen[lane, i]]
                for j in range(size):
                    estimate[j] += weight * row[j]
        lanes = 0
    return estimates, trust


@compiled
def _solve_side_by_side(systems: np.ndarray) -> None:
    """Cholesky solves of (rows + 1, rows, lanes): lower triangles, and right sides as a last row.

    The solutions take the place of the right sides. Rows of zeros, which pad the smaller systems,
    are passed over.
    """
    _, size, lanes = systems.shape
    total = np.empty(lanes, np.float32)
    for i in range(size + 1):
        own = systems[i]
        for j in range(min(i + 1, size)):
            other = systems[j]
            for n in range(lanes):
                total[n] = own[j, n]
            for k in range(0, j - 3, 4):
                for n in range(lanes):
                    total[n] -= (
                        own[k, n] * other[k, n]
                        + own[k + 1, n] * other[k + 1, n]
                        + own[k + 2, n] * other[k + 2, n]
                        + own[k + 3, n] * other[k + 3, n]
                    )
            for k in range(j - j % 4, j):
                for n in range(lanes):
                    total[n] -= own[k, n] * other[k, n]
            if i == j:  # the diagonal is kept as its reciprocal
                for n in range(lanes):
                    total[n] = np.float32(total[n] > 0) / np.sqrt(abs(total[n]) + np.float32(1e-30))
            else:
                for n in range(lanes):
                    total[n] *= other[j, n]
            for n in range(lanes):
                own[j, n] = total[n]
    solution = systems[size]
    for i in range(size - 1, -1, -1):
        for n in range(lanes):
            total[n] = solution[i, n] * systems[i, i, n]
        for j in range(i):
            for n in range(lanes):
                solution[j, n] -= total[n] * systems[i, j, n]
        for n in range(lanes):
            solution[i, n] = total[n]


@compiled
def add_patches(
    sums: np.ndarray,
    offsets: np.ndarray,
    window: np.ndarray,
    origins: np.ndarray,
    estimates: np.ndarray,
    trust: np.ndarray,
) -> None:
    """Add the weighted estimates and the weights to the two columns of `sums`."""
    for region in range(len(origins)):
        for k in range(origins.shape[1]):
            if trust[region, k] > 0:
                cells = sums[origins[region, k] :]
                for j in range(len(offsets)):
                    weight = trust[region, k] * window[j]
                    cells[offsets[j], 0] += weight * estimates[region, k, j]
                    cells[offsets[j], 1] += weight
