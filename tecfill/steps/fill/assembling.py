"""A method's estimate laid into the gaps of a field, with a flag and the errors for each cell."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.problem import Solution
from tecfill.field import Flag
from tecfill.steps.fill.filled import Filled
from tecfill.steps.fill.quantities import Arithmetic
from tecfill.steps.io.inputs import TileInputs
from tecfill.steps.io.settings import Recipe

_CELLS_AT_ONCE = 2**17  # so that a dozen passes stay in the processor's cache


def confined(array: np.ndarray, dtype: np.dtype, arithmetic: Arithmetic) -> np.ndarray:
    """A C-contiguous copy within the quantity's range. What overflows is no estimate at all."""
    with np.errstate(over="ignore"):
        array = np.array(array, dtype, order="C")
    array[np.isinf(array)] = np.nan
    return arithmetic.confine(array)


def assemble(
    given: TileInputs, solution: Solution, arithmetic: Arithmetic, recipe: Recipe
) -> Filled:
    """What is written, as new arrays. It takes no other memory of the field's size."""
    stored = given.field.values
    offered = {"std": solution.std, "field_std": solution.field_std, "draws": solution.draws}
    errors = {key: array for key, array in offered.items() if array is not None}
    filled = Filled(
        np.empty(stored.shape, stored.dtype),
        np.empty(stored.shape, np.int8),
        {key: np.empty(np.shape(array), stored.dtype) for key, array in errors.items()},
    )
    outside = None if given.domain is None else np.broadcast_to(~given.domain, stored.shape)

    def assemble_rows(rows: slice) -> None:
        box = (rows, *[slice(None)] * (stored.ndim - 1))[: stored.ndim]
        index: Any = (..., *box)
        part = filled.crop(box)
        estimate = confined(solution.estimate[index], stored.dtype, arithmetic)
        gaps, missing = np.isnan(stored[index]), np.isnan(estimate)
        kept = ~gaps & missing if recipe.denoise else ~gaps
        missing &= gaps
        part.flags[...] = gaps
        part.flags[missing] = Flag.UNFILLED
        if solution.distrusted is not None:
            part.flags[solution.distrusted[index] & ~gaps] = Flag.DISTRUSTED
        if outside is not None:
            part.flags[outside[index]] = Flag.OUTSIDE_DOMAIN
            kept, missing = kept | outside[index], missing | outside[index]
        part.values[...] = np.where(kept, stored[index], estimate)
        for key, array in part.errors.items():
            own = errors[key][index]
            if key == "draws":
                own = confined(own, stored.dtype, arithmetic)
                array[...] = np.where(kept | missing, stored[index], own)
            else:
                with np.errstate(over="ignore"):
                    array[...] = np.where(kept, 0, own) if key == "std" else own
                array[missing] = np.nan

    length = stored.shape[0] if stored.ndim else 1
    count = max(_CELLS_AT_ONCE // math.prod(stored.shape[1:]), 1)
    thread_map(assemble_rows, chunks(length, count), recipe.threads)
    return filled
