"""Sharp structures on maps, such as plasma bubbles and troughs, kriged on their own terms.

A covariance learnt from a whole map describes its calm parts, and smears what is rare and narrow.
Where the fit misses several neighbouring observations by far, small tiles are kriged again under
a set of narrow covariances of all directions, each weighted by its likelihood there.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tecfill.axis import Axis
from tecfill.engine.gp.kernels import matern
from tecfill.engine.gp.neighbours import IGNORED, eliminate, values_around, zero_gaps
from tecfill.engine.numerics.parallel import chunks, thread_map

_TILE = np.array([(0, row, column) for row in (-1, 0, 1) for column in (-1, 0, 1)])
_NEIGHBOURS = 44  # enough to tell eight directions apart
_TILES_PER_TASK, _TILES_AT_ONCE = 128, 8  # the systems of so few fit in a core's own cache
_SURROUNDINGS = 9  # tiles across the square whose typical misfit a sharp tile must stand out from
_CELLS_PER_TASK = 1 << 18
_ALARM = (4.0, 9.0)  # the mean squared misfit, in noise variances, at which tiles begin to count


@dataclass(frozen=True, eq=False)
class _Bank:
    """Offsets from a tile's centre, nearest first, and their correlations (pairs, models)."""

    offsets: np.ndarray
    correlations: np.ndarray
    tile: np.ndarray  # where the tile's own cells are among the offsets


class Tiles(NamedTuple):
    """The flat indices of their centres, and how far each tile's fill is to be replaced."""

    centres: np.ndarray
    shares: np.ndarray

    def holding(self, wanted: np.ndarray | None) -> Tiles:
        """Those with a wanted cell."""
        if wanted is None:
            return self
        cells = np.minimum(_cells(self.centres, wanted), np.subtract(wanted.shape, 1))
        needed = wanted[tuple(cells.T)].any(0)
        return Tiles(self.centres[needed], self.shares[needed])


def restore_sharp_structures(
    tiles: Tiles,
    values: np.ndarray,
    estimate: np.ndarray,
    variance: np.ndarray,
    noise: float,
    axes: Sequence[Axis],
    threads: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Mend `estimate` and `variance` in place, at about 0.1 ms a tile.

    Arrays are standardised and time x latitude x longitude. The result is the flat indices of the
    mended cells, and how far each was replaced.
    """
    centres, shares = tiles
    if not len(centres):
        return centres, shares
    bank = _bank(len(values) > 1)

    def mend(part: slice) -> tuple[np.ndarray, np.ndarray]:
        around = values_around(values, axes, centres[part], bank.offsets)
        local, local_variance, enough = _krige_tiles(around, bank, noise)
        index = _cells(centres[part], values)
        inside = (index < values.shape).all(-1) & enough[:, None]
        cells = tuple(index[inside].T)
        share = np.broadcast_to(shares[part, None], inside.shape)[inside]
        estimate[cells] += share * (local[inside] - estimate[cells])
        variance[cells] += share * np.maximum(local_variance[inside] - variance[cells], 0)
        return np.ravel_multi_index(cells, values.shape), share

    mended = thread_map(mend, chunks(len(centres), _TILES_PER_TASK), threads)
    cells, shares = map(np.concatenate, zip(*mended, strict=True))
    return cells, shares


def _cells(centres: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(tile, cell, axis): the indices around flat `centres`, which may pass the last edges."""
    return np.stack(np.unravel_index(centres, values.shape), -1)[:, None] + _TILE


def find_sharp_tiles(misfits: np.ndarray, noise: float, threads: int, most: int = 4000) -> Tiles:
    """The `most` worst-fitted tiles, from the observations less a smooth fit, NaN in gaps."""
    frames, rows, columns = misfits.shape
    squares = np.square(misfits.reshape(-1)[:: misfits.size // 1_000_003 * 6 + 1])
    usual = float(zero_gaps(squares).sum() / (np.count_nonzero(squares >= 0) or 1))
    usual = max(noise, usual, 1e-5)

    def by_tile(array: np.ndarray) -> np.ndarray:
        array = np.pad(array, ((0, 0), (0, -rows % 3), (0, -columns % 3)))
        array = array[:, ::3] + array[:, 1::3] + array[:, 2::3]
        array = array[..., ::3] + array[..., 1::3] + array[..., 2::3]
        return ndimage.convolve1d(array, [0.5, 1, 0.5], 1, mode="constant")

    def alarm_of(part: slice) -> np.ndarray:
        misfit = np.square(misfits[part], dtype=np.float32) / np.float32(usual)
        count = by_tile((misfit >= 0).astype(np.float32))
        total = by_tile(np.minimum(np.fmax(misfit, 0), 3 * _ALARM[1]))  # no alarm for one outlier
        alarm = total / (count + 3)
        if alarm.max() > _ALARM[0]:  # a region that is noisy all over has nothing sharp in it
            logs, near = (
                ndimage.uniform_filter(each, (1, _SURROUNDINGS, _SURROUNDINGS))
                for each in (count * np.log(total / (count + 1e-3) + 1e-3), count)
            )
            alarm /= np.exp(np.clip(logs / (np.abs(near) + 1e-3), 0, 10))
            alarm = ndimage.maximum_filter(alarm, (1, 3, 3), mode="constant")
        return alarm[:, : (rows + 1) // 3, : (columns + 1) // 3]  # those that have a centre

    parts = chunks(frames, _CELLS_PER_TASK // (rows * columns))
    alarm = np.concatenate(thread_map(alarm_of, parts, threads))
    tiles = np.flatnonzero(alarm > _ALARM[0])
    tiles = tiles[np.argsort(-alarm.take(tiles), kind="stable")[:most]]
    time, row, column = np.unravel_index(tiles, alarm.shape)
    centres = np.ravel_multi_index((time, 3 * row + 1, 3 * column + 1), misfits.shape)
    return Tiles(centres, np.interp(alarm.flat[tiles], _ALARM, (0, 1)))


@cache
def _bank(has_time: bool) -> _Bank:
    """Three round covariances and eight narrow ones, each brief and lasting, on a free level."""
    frames = range(-1, 2) if has_time else [0]
    offsets = np.array(list(itertools.product(frames, range(-6, 7), range(-6, 7))))
    offsets = offsets[np.argsort(offsets**2 @ [3, 1, 1], kind="stable")]
    offsets = offsets[: 260 if has_time else 140]
    time, north, east = np.moveaxis(offsets[:, None] - offsets, -1, 0)
    spatial = [(north**2 + east**2) / length**2 for length in (2, 6, 20)]
    for angle in np.radians(np.arange(0, 180, 22.5)):
        along = north * np.cos(angle) + east * np.sin(angle)
        spatial.append(along**2 / 25**2 + (north**2 + east**2 - along**2).clip(0) / 2**2)
    lasting = [matern(np.abs(time) / frames, 1.5) for frames in ((1.5, 20) if has_time else (1,))]
    correlations = [
        matern(np.sqrt(squares), 1.5) * during for squares in spatial for during in lasting
    ]
    background = 3 + 0.3 * matern(np.sqrt(time**2 + north**2 + east**2) / 12, 1.5)
    tile = np.array([np.flatnonzero((offsets == cell).all(1))[0] for cell in _TILE])
    table = np.stack(correlations, -1) + background[..., None]
    return _Bank(offsets, table.reshape(-1, len(correlations)).astype(np.float32), tile)


def _krige_tiles(
    around: np.ndarray, bank: _Bank, noise: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each tile's estimate and variance, and whether it had the observations to be trusted."""
    order = np.argsort(np.isnan(around), axis=1, kind="stable")[:, :_NEIGHBOURS]
    near = np.take_along_axis(around, order, 1).astype(np.float64)
    seen = ~np.isnan(near)
    count = np.maximum(seen.sum(1, keepdims=True), 1)
    level = np.nansum(near, 1, keepdims=True) / count
    near = np.nan_to_num(near - level)
    size = np.square(near).sum(1, keepdims=True) / count + noise + 1e-12

    sites = np.hstack([order, np.broadcast_to(bank.tile, (len(order), len(_TILE)))]).T
    first, second = np.tril_indices(len(sites))
    noises = np.where(seen, noise / size + 1e-3, IGNORED).T.astype(np.float32)
    models, own = bank.correlations.shape[1], np.arange(_NEIGHBOURS, len(sites))
    pairs = sites[first] * len(bank.offsets) + sites[second]
    kept = np.concatenate([len(first) + own, own * (own + 3) // 2, [len(first) + len(sites)]])

    def solve(part: slice) -> tuple[np.ndarray, np.ndarray]:
        lower = np.empty((len(first) + len(sites) + 1, part.stop - part.start, models), np.float32)
        bank.correlations.take(pairs[:, part], 0, out=lower[: len(first)], mode="clip")
        lower[len(first) :] = 0
        lower[len(first) :][:_NEIGHBOURS] = near[part].T[..., None]
        given = noises[:, part].repeat(models, 1)
        pivots = eliminate(lower.reshape(len(lower), -1), given, len(sites) + 1)
        return lower[kept], pivots

    solved = map(solve, chunks(len(order), _TILES_AT_ONCE))
    lower, pivots = (np.concatenate(each, 1) for each in zip(*solved, strict=True))
    means, variances = lower[:-1].reshape(2, len(own), -1, models)

    squares = np.abs(lower[-1]) / count + 1e-30  # each model's own scale, profiled out
    deviance = count * np.log(squares) - 2 * np.log(pivots).sum(0).reshape(-1, models)
    weights = np.exp((deviance.min(1, keepdims=True) - deviance) / 2)
    weights /= weights.sum(1, keepdims=True)
    return (
        level - np.einsum("tm,ctm->tc", weights, means),
        noise + np.einsum("tm,ctm->tc", weights * squares, variances),
        count[:, 0] >= _NEIGHBOURS // 2,
    )
