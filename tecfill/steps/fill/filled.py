"""The arrays of a filled field, which are cut, blended and written together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter

import numpy as np

from tecfill.field import Box, Flag
from tecfill.formats.product import LAYERS
from tecfill.steps.fill.quantities import Quantities

_TINY = np.finfo(np.float32).tiny


@dataclass(frozen=True, eq=False)
class Filled:
    """Values, a `Flag` for each cell, and the further `layers` that `LAYERS` declares.

    A layer may have one more axis in front, so whatever handles them counts axes from the last.
    """

    values: np.ndarray
    flags: np.ndarray
    layers: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """All the arrays, by name."""
        return {"values": self.values, "flags": self.flags, **self.layers}

    @property
    def gaps(self) -> np.ndarray:
        """True at the cells that were to be filled, whether or not they have been."""
        return (self.flags == np.int8(Flag.FILLED)) | (self.flags == np.int8(Flag.UNFILLED))

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> Filled:
        """Return a copy in which `change` has been applied to every array."""
        layers = {key: change(array) for key, array in self.layers.items()}
        return Filled(change(self.values), change(self.flags), layers)

    def crop(self, box: Box) -> Filled:
        """Return a view of the cells in `box`."""
        return self.changed(itemgetter((..., *box)))

    def put(self, box: Box, part: Filled) -> None:
        """Copy a part with the same layers into the cells of `box`."""
        for key, array in self.crop(box).arrays.items():
            array[...] = part.arrays[key]

    def leave_unfilled(self, cells: np.ndarray) -> None:
        """Make these cells gaps again, in every layer."""
        for array in (self.values, *self.layers.values()):
            np.copyto(array, np.nan, where=cells)
        np.copyto(self.flags, np.int8(Flag.UNFILLED), where=cells)


def blend(
    fills: Sequence[tuple[Filled, np.ndarray]], quantities: Quantities, independent: bool = True
) -> Filled:
    """Return the weighted mean of fills of the same cells, each given with its weights.

    A fill counts only where it has a value, and observations stay bit for bit. Classes and flags
    come from the heaviest fill. Draws of `independent` fills are rescaled, since their plain mean
    would spread less than any of them.
    """
    first = fills[0][0]
    values, flags = np.full_like(first.values, np.nan), np.full_like(first.flags, Flag.UNFILLED)
    layers = {
        key: np.full_like(array, 0 if LAYERS[key].like_values else np.nan)
        for key, array in first.layers.items()
    }
    total, squares, heaviest = np.zeros((3, *values.shape), np.float32)
    for fill, given in fills:
        weights = np.where(np.isnan(fill.values), np.float32(0), given)
        leads, is_first = weights > heaviest, total == 0
        np.copyto(flags, fill.flags, where=leads | (is_first & np.isnan(fill.values)))
        np.maximum(heaviest, weights, out=heaviest)
        total += weights
        squares += weights**2
        share = weights / np.maximum(total, _TINY)
        step = quantities.difference(fill.values, values) * share
        moves = ((step > 0) | (step < 0)) & ~quantities.is_discrete
        np.copyto(values, quantities.confine(values + step), where=moves)
        np.copyto(values, fill.values, where=leads & (is_first | quantities.is_discrete))
        for key in layers.keys() & fill.layers.keys():
            mean, new = layers[key], fill.layers[key]
            if LAYERS[key].like_values:  # summed as departures from the values
                mean += weights * np.nan_to_num(quantities.difference(new, fill.values))
            else:
                mixed = np.where(np.isnan(mean), new, mean + (new - mean) * share)
                np.copyto(mean, mixed, where=(weights > 0) & ~np.isnan(new))
    for key, layer in layers.items():
        if LAYERS[key].like_values:
            unmoved = layer == 0
            norm = np.sqrt(squares) if independent and LAYERS[key].is_random else total
            layer /= np.maximum(norm, _TINY)
            layer += values
            np.copyto(quantities.confine(layer), values, where=unmoved)
    return Filled(values, flags, layers)
