"""Observed cells to withhold, in shapes like the array's real gaps."""

from __future__ import annotations

import itertools

import numpy as np

from tecfill.axis import Axis, Role

_ATTEMPTS = 12
_TILES_PER_AXIS = 4


def withhold_like_gaps(
    observed: np.ndarray,
    axes: tuple[Axis, ...],
    share: float,
    rng: np.random.Generator,
    domain: np.ndarray | None = None,
) -> np.ndarray:
    """About `share` of the observed cells: those that the real gaps cover when moved elsewhere.

    Moved gaps keep their shapes, so a cloud hides a cloud's worth of cells and an outage a run of
    frames. To come down to `share`, whole tiles of the array are spared. Gaps that are mere
    scatter, or absent, give scattered cells. At least one observed cell is always left.
    """
    count = int(np.count_nonzero(observed))
    wanted = min(max(round(share * count), 1), count - 1)
    gaps = ~observed if domain is None else ~observed & domain
    withheld = np.zeros_like(observed)
    if wanted > 0 and not is_scattered(observed, gaps):
        cuts = _cuts(observed, gaps, axes)
        for _ in range(_ATTEMPTS):
            missing = wanted - int(np.count_nonzero(withheld))
            if missing <= 0.2 * wanted:
                break
            covered = _moved(gaps, axes, rng) & observed & ~withheld
            withheld |= _some_tiles(covered, cuts, missing, rng)
    if wanted > 0 and not 0 < np.count_nonzero(withheld) < count:
        withheld = np.zeros_like(observed)
        withheld.flat[rng.choice(np.flatnonzero(observed), wanted, replace=False)] = True
    return withheld


def is_scattered(observed: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether a gap is about as likely beside a gap as beside an observation, along every axis."""
    chance = 3 / np.sqrt(np.count_nonzero(observed | gaps) / 2 + 1)
    return all(_persistence(observed, gaps, i, 1) < 0.05 + chance for i in range(observed.ndim))


def _persistence(observed: np.ndarray, gaps: np.ndarray, axis: int, lag: int) -> float:
    """The correlation between being a gap at one cell and at another `lag` further on."""
    seen, lost = np.moveaxis(observed, axis, 0), np.moveaxis(gaps, axis, 0)
    (a, b), (c, d) = (
        [float(np.count_nonzero(first[:-lag] & second[lag:])) for second in (seen, lost)]
        for first in (seen, lost)
    )
    return (a * d - b * c) / (((a + b) * (c + d) * (a + c) * (b + d)) ** 0.5 or 1)


def _cuts(observed: np.ndarray, gaps: np.ndarray, axes: tuple[Axis, ...]) -> list[int]:
    """Tiles along each axis. Gaps that last all day, as oceans do, are withheld for all day.

    Likewise those that go through every band or slice, or the others would give the answer away.
    """
    cuts = []
    for position, axis in enumerate(axes):
        least = 0.3 if axis.role is Role.TIME else 0.9
        lasting = len(axes) > 1 and axis.size > 1
        lasting = lasting and _persistence(observed, gaps, position, axis.size // 2) > least
        cuts.append(1 if lasting or axis.role is Role.CHANNEL else min(_TILES_PER_AXIS, axis.size))
    return cuts


def _moved(gaps: np.ndarray, axes: tuple[Axis, ...], rng: np.random.Generator) -> np.ndarray:
    """Gaps rolled along every axis; only a little in latitude, where they differ in kind."""
    reach = [axis.size // 8 if axis.role is Role.LATITUDE else axis.size for axis in axes]
    return np.roll(gaps, [rng.integers(-n, n + 1) for n in reach], range(gaps.ndim))


def _some_tiles(
    covered: np.ndarray, cuts: list[int], wanted: int, rng: np.random.Generator
) -> np.ndarray:
    """`covered` within as many random tiles as hold about `wanted` of its cells."""
    along = [np.arange(n) * count // n for n, count in zip(covered.shape, cuts, strict=True)]
    sides = [
        [slice(*np.searchsorted(tile, [i, i + 1])) for i in range(count)]
        for tile, count in zip(along, cuts, strict=True)
    ]
    tiles = list(itertools.product(*sides))
    counts = [np.count_nonzero(covered[tile]) for tile in tiles]
    chosen, total = np.zeros_like(covered), 0
    for index in rng.permutation(len(counts)):
        if total < wanted and total + counts[index] <= 1.5 * wanted:
            chosen[tiles[index]] = covered[tiles[index]]
            total += int(counts[index])
    return chosen
