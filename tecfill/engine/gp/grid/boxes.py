"""A grid's starting model, and the boxes of observed cells on which it is fitted."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from tecfill.engine.gp.covariance import Matern, Model, Term
from tecfill.engine.gp.fitting import SiteBatch
from tecfill.engine.gp.grid.axes import GridAxis, features_of
from tecfill.engine.numerics.holdout import is_scattered

_BOX_CELLS = 160  # enough to tell five terms apart; the cost of a box grows with its cube
_WIDEST = 0.8  # the power of the whole array's thinning that boxes reach where gaps are holes


def starting_model(axes: Sequence[GridAxis], temporal: Collection[str]) -> Model:
    """Rough and smooth terms at several scales, for values of unit variance.

    `temporal` names the time axes.
    """
    ordered = [axis for axis in axes if axis.kind != "channel"]
    time = [axis for axis in ordered if axis.name in temporal]
    space = [axis for axis in ordered if axis.name not in temporal]
    channels = next((axis.size for axis in axes if axis.kind == "channel"), 1)

    def matern(
        smoothness: float, along: list[GridAxis], steps: float = 0, share: float = 0
    ) -> Matern:
        return Matern(smoothness, {axis.name: steps + share * axis.size for axis in along})

    def term(name: str, variance: float, *factors: Matern) -> Term:
        first = variance * channels
        return Term(name, (first, *[first / 10] * (channels - 1)), factors)

    terms = [
        term("fine", 0.1, matern(1.5, ordered, 2.5)),
        term("broad", 0.4, matern(1.5, ordered, 2, 0.2)),
    ]
    if time and space:
        terms.append(term("lasting", 0.2, matern(1.5, space, 4), matern(0.5, time, 10, 0.3)))
        terms.append(term("passing", 0.05, matern(0.5, space, 2, 0.3), matern(0.5, time, 2)))
    elif len(ordered) > 1:
        terms.append(term("aligned", 0.1, *(matern(0.5, [axis], 10) for axis in ordered)))
    return Model((*terms, term("rough", 0.2, matern(0.5, ordered, 12))), nugget=0.005)


def sample_cells(mask: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Flat indices of up to `count` of the true cells, in random order."""
    share = np.count_nonzero(mask) / mask.size
    if mask.size * share > 50 * count and share > 0.01:  # spares a list of them all
        cells = np.unique(rng.integers(mask.size, size=int(1.5 * count / share) + 20))
        cells = cells[mask.reshape(-1)[cells]]
    else:
        cells = np.flatnonzero(mask)
    return rng.permutation(cells)[:count]


def draw_boxes(
    observed: np.ndarray,
    axes: Sequence[GridAxis],
    count: int,
    rng: np.random.Generator,
) -> list[tuple[np.ndarray, ...]]:
    """Indices of the cells of each box. Boxes are thinned, so that together they see all scales.

    The model is never right at all scales at once, so they favour the scale of the gaps: where
    those are scattered, half the boxes are compact.
    """
    total = int(np.count_nonzero(observed))
    if total <= 2 * _BOX_CELLS:
        return [np.nonzero(observed)]
    count = min(count, 2 * total // _BOX_CELLS, 8 + total // (2 * _BOX_CELLS))
    reach = (
        np.linspace(-1, 1, count)
        if is_scattered(observed, ~observed)
        else np.linspace(0, _WIDEST, count)
    )
    thinning = (total / _BOX_CELLS) ** np.maximum(reach, 0)
    return [
        _box_around(observed, axes, int(centre), _BOX_CELLS * factor, rng)
        for centre, factor in zip(sample_cells(observed, count, rng), thinning, strict=False)
    ]


def _box_around(
    observed: np.ndarray,
    axes: Sequence[GridAxis],
    cell: int,
    wanted: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, ...]:
    centre = np.array(np.unravel_index(cell, observed.shape))
    sizes = np.array(observed.shape)
    grows = np.array([axis.kind != "channel" for axis in axes])
    sides = np.exp(rng.normal(0, 0.7, len(axes)))
    while True:
        extent = np.where(grows, np.clip(sides.round(), 1, sizes), sizes).astype(int)
        low = np.clip(centre - extent // 2, 0, sizes - extent)
        box = observed[tuple(map(slice, low, low + extent))]
        if np.count_nonzero(box) >= wanted or (extent == sizes)[grows].all():
            break
        sides *= 1.3 ** (1 / grows.sum())
    index = np.unravel_index(sample_cells(box, _BOX_CELLS, rng), box.shape)
    return tuple(along + offset for along, offset in zip(index, low, strict=True))


def make_batches(
    values: np.ndarray,
    stated: np.ndarray | None,
    axes: Sequence[GridAxis],
    boxes: Sequence[tuple[np.ndarray, ...]],
) -> list[SiteBatch]:
    """The boxes' cells as `fit_model` takes them."""
    return [
        SiteBatch(
            features_of(axes, box),
            values[box].astype(np.float64),
            np.zeros(len(box[0])) if stated is None else stated[box].astype(np.float64),
        )
        for box in boxes
    ]
