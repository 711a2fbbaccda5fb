"""The kriging variance at every cell of a grid, and how rough the field is from place to place."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from tecfill.engine.gp.covariance import Model, Pairs
from tecfill.engine.gp.grid.axes import GridAxis, features_of
from tecfill.engine.gp.grid.boxes import sample_cells
from tecfill.engine.gp.neighbours import IGNORED, krige_locally, nearest
from tecfill.engine.gp.pairwise import PairwiseModel
from tecfill.engine.numerics.compiled import compiled
from tecfill.engine.numerics.conjugate_gradients import piecewise
from tecfill.engine.numerics.parallel import chunks, thread_map

_LEVELS = 5  # scales at which observations are counted
SATURATIONS = (0.3, 3.0, 30.0)  # how soon a count has removed a scale's variance
_NEAR, _FAR = 24, 12  # neighbours from all observations, and from each of two thinned sets
_MOST_SEARCHED = 100_000  # observations in a search tree, besides those close to a target
_COUNTED = 20  # observations over which roughness is averaged
_WILDEST = 8  # times the mean misfit: one wild cell is not a rough neighbourhood
_CELLS_PER_TASK = 1 << 17


@dataclass(frozen=True, eq=False)
class VarianceMap:
    """The variance of the kriging error as a function of how much data lies nearby.

    It is `least` plus terms v / (1 + c n), where n counts observations within `widths`, at several
    scales. With v >= 0 that is smooth and can only grow with distance from data. Once learnt it
    serves any mask with gaps like those it was learnt on, for a few passes over the grid.
    """

    axes: Sequence[GridAxis]
    widths: np.ndarray
    weights: np.ndarray
    least: float

    @classmethod
    def fit(
        cls,
        model: Model,
        axes: Sequence[GridAxis],
        observed: np.ndarray,
        targets: np.ndarray,
        noise: np.ndarray | float,
        rng: np.random.Generator,
        threads: int = 1,
    ) -> VarianceMap:
        """From the variances that kriging from neighbours leaves at the flat indices `targets`."""
        table, sill = PairwiseModel(model), model.variance

        def covariance(cells: np.ndarray) -> np.ndarray:
            features = features_of(axes, np.unravel_index(cells, observed.shape))
            return table.covariance(table.inputs(Pairs.among(features)))

        widths = _scales(model, axes)
        neighbours = _neighbours(observed, axes, targets, widths[_LEVELS // 2], rng)
        noises = np.broadcast_to(noise, observed.shape).flat[neighbours] + 2e-6 * sill
        noises[:, 1:][neighbours[:, 1:] == neighbours[:, :-1]] = IGNORED  # found twice
        exact = krige_locally(covariance, targets, neighbours, noises, threads)[1] + 1e-7 * sill
        counts = [blur(observed, axes, row, threads).reshape(-1)[targets] for row in widths]
        basis = [1 / (1 + c * count) for count in counts for c in SATURATIONS]
        fitted = fit_variances(np.column_stack([*basis, np.ones(len(targets))]), exact, sill)
        return cls(axes, widths, fitted[:-1].reshape(_LEVELS, -1), fitted[-1] + 1e-7 * sill)

    def apply(self, observed: np.ndarray, noise: np.ndarray | float, threads: int) -> np.ndarray:
        """The variance of the noise-free field at every cell; at most the noise where observed."""

        def add(weights: list[float], variance: np.ndarray, count: np.ndarray) -> None:
            for weight, saturation in zip(weights, SATURATIONS, strict=True):
                if weight > 0:
                    variance += weight / (1 + saturation * count)

        variance = np.full(observed.shape, self.least, np.float32)
        for widths, weights in zip(self.widths, self.weights.tolist(), strict=True):
            if any(weights):
                count = blur(observed, self.axes, widths, threads)
                piecewise(partial(add, weights), variance, count, threads=threads)
        variance /= 1 + observed * variance / noise
        return variance


def local_roughness(
    weights: np.ndarray, observed: np.ndarray, axes: Sequence[GridAxis], threads: int
) -> np.ndarray:
    """How hard the nearby observations were to predict, as a factor around 1.

    `weights` are kriging's, which are proportional to the leave-one-out errors.
    """
    size, count = np.abs(weights), np.count_nonzero(observed)
    size /= size.sum(dtype=np.float64) / count + 1e-30
    np.minimum(size, _WILDEST, out=size)
    widths = [0.5 * (_COUNTED * observed.size / count) ** (1 / len(axes))] * len(axes)
    return (blur(size, axes, widths, threads) + 1) / (blur(observed, axes, widths, threads) + 1)


def blur(
    array: np.ndarray, axes: Sequence[GridAxis], widths: Sequence[float] | np.ndarray, threads: int
) -> np.ndarray:
    """Sums of `array` around each cell, with weights exp(-distance / width) along each axis."""
    result = array.astype(np.float32, order="C")
    for position, (axis, width) in enumerate(zip(axes, widths, strict=True)):
        lines = result.reshape(math.prod(result.shape[:position]), axis.size, -1)
        decay, count = np.float32(math.exp(-1 / width)), max(_CELLS_PER_TASK // axis.size, 64)
        tasks = [
            partial(_decay, lines[before], after.start, after.stop, decay, axis.kind == "ring")
            for before in chunks(len(lines), count // lines.shape[2])
            for after in chunks(lines.shape[2], count)
        ]
        thread_map(lambda task: task(), tasks, threads)
    return result


@compiled
def _decay(lines: np.ndarray, start: int, stop: int, decay: np.float32, wraps: bool) -> None:
    """The two-sided exponential sum along the middle axis, in place, by a recursion each way."""
    size, width = lines.shape[1], stop - start
    forward, state = np.empty((size, width), np.float32), np.empty(width, np.float32)
    floor = np.float32(1e-20)  # keeps the sums clear of denormal numbers, which are slow
    for line in lines:
        if lines.shape[2] == 1 and not wraps:  # one number, which can stay in a register
            total = floor
            for k in range(size):
                forward[k, 0] = total = decay * total + (line[k, 0] + floor)
            total = floor
            for k in range(size - 1, -1, -1):
                own, line[k, 0] = line[k, 0], forward[k, 0] + decay * total
                total = decay * total + (own + floor)
            continue
        state.fill(0)
        for k in range(-(size // 2) if wraps else 0, size):
            row, kept = line[k, start:stop], forward[k]
            for j in range(width):
                kept[j] = state[j] = decay * state[j] + (row[j] + floor)
        state.fill(0)
        for k in range(size + (size // 2 if wraps else 0) - 1, -1, -1):
            row, kept = line[k % size, start:stop], forward[k % size]
            for j in range(width):
                own, beyond = row[j], decay * state[j]
                state[j] = beyond + (own + floor)
                row[j] = kept[j] + beyond if k < size else own


def _neighbours(
    observed: np.ndarray,
    axes: Sequence[GridAxis],
    targets: np.ndarray,
    reach: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each target, sorted flat indices of observations close by and further off."""
    total, shape = int(np.count_nonzero(observed)), np.array(observed.shape)
    reach = np.clip(reach, 0.5, np.maximum(shape / 4, 1))
    cells = near = sample_cells(observed, _MOST_SEARCHED, rng)
    if total > len(cells):
        volume = 10 * _NEAR * observed.size / total
        half = np.ceil(reach * (volume / reach.prod()) ** (1 / len(axes)) / 2).astype(int)
        close = np.zeros(observed.shape, bool)
        close.flat[cells] = True
        for at in np.transpose(np.unravel_index(targets, observed.shape)):
            close[tuple(map(slice, np.maximum(at - half, 0), at + half + 1))] = True
        near = np.flatnonzero(close & observed)

    def places(cells: np.ndarray) -> np.ndarray:
        features = features_of(axes, np.unravel_index(cells, observed.shape)).values()
        return np.hstack([f / width for f, width in zip(features, reach, strict=True)])

    thinned = cells[: total // 8 + 1]
    sets = ((near, _NEAR), (thinned, _FAR), (thinned[: len(thinned) // 12 + 1], _FAR))
    found = [among[nearest(places(among), places(targets), count, 1)] for among, count in sets]
    return np.sort(np.hstack(found), axis=1)


def fit_variances(design: np.ndarray, variances: np.ndarray, sill: float) -> np.ndarray:
    """Non-negative weights with errors relative to the fit; relative to the data would bias it."""
    design = np.vstack([design, np.ones(design.shape[1])])  # far from all data: the sill
    variances = size = np.append(variances, sill)
    for _ in range(4):
        weights = optimize.nnls(design / size[:, None], variances / size, maxiter=2000)[0]
        size = np.maximum(design @ weights, variances / 3)
    return weights


def _scales(model: Model, axes: Sequence[GridAxis]) -> np.ndarray:
    """For each of several levels of the variogram, half the lag along each axis that reaches it."""
    lags, variograms, sill = [], [], model.variance
    for axis in axes:
        longest = axis.size // 2 if axis.kind == "ring" else axis.size - 1
        lag = np.unique(np.append(np.geomspace(1, max(longest, 1), 30).round(), 0))
        lag = lag[lag <= longest].astype(int)
        cells = features_of(axes, [lag if other is axis else 0 * lag for other in axes])
        row = model.covariance(Pairs.among(cells))[0].astype(np.float64)
        lags.append(lag)
        variograms.append(np.maximum.accumulate(row[0] - row) + 1e-9 * row[0] * lag)
    highest = max(variogram[-1] for variogram in variograms) + 1e-7 * sill
    lowest = np.median([variogram[1] for variogram in variograms if len(variogram) > 1] or [0])
    levels = np.geomspace(np.clip(lowest, highest / 3000, highest / 8), highest / 2, _LEVELS)
    widths = [np.interp(levels, v, lag) for v, lag in zip(variograms, lags, strict=True)]
    return np.maximum(np.transpose(widths) / 2, 0.1)
