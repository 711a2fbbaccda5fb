"""Bounds that the data rests on, such as 0 for rain or 100 for humidity, learnt from the data."""

from __future__ import annotations

import numpy as np

from tecfill.engine.auto.scaling import along_series
from tecfill.engine.problem import Problem

_FEWEST_VISITS = 4  # separate ones: a record that ends on a plateau may yet rise from it
_PILE_UP = 2  # the cells at a bound over those at the next value


def learn_bounds(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return a floor and a ceiling for each series, which broadcast to the values.

    The least or the greatest observation is a bound if the series keeps coming back to it, and
    piles up there. Otherwise the problem's own bound stands.
    """
    values = problem.values
    within = along_series(problem) or tuple(range(values.ndim))
    longest = max(within, key=lambda axis: values.shape[axis])

    def count(cells: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.count_nonzero(cells, within if len(within) < values.ndim else None, keepdims=True)
        )

    def bound(extreme: np.ufunc, known: np.ndarray | float) -> np.ndarray:
        end = extreme.reduce(values, within, keepdims=True)
        at_end = values == end
        rests = count(at_end) >= _FEWEST_VISITS
        if rests.any():
            along, seen = (np.moveaxis(each, longest, 0) for each in (at_end, problem.observed))
            arrivals = np.moveaxis(along[1:] & ~along[:-1] & seen[:-1], 0, longest)
            second = extreme.reduce(np.where(at_end, np.nan, values), within, keepdims=True)
            rests = count(arrivals) >= _FEWEST_VISITS
            rests &= count(at_end) >= _PILE_UP * count(values == second)
        return np.where(rests, end, known).astype(values.dtype)

    return bound(np.fmin, problem.floor), bound(np.fmax, problem.ceiling)
