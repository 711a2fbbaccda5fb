"""The level and the weight of each background, fitted to the observations."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import nnls

from tecfill.engine.numerics.interpolation import fill_linearly
from tecfill.engine.numerics.lines import GridLines
from tecfill.engine.problem import Problem
from tecfill.errors import warn

_LAGS = (1, 4, 16)  # cells between the two ends of a difference
_MOST_DIFFERENCES = 30_000  # for each axis and lag
_FEWEST_SHARED = 10  # observed cells at which a background must be known
_MOST_COPIED = 0.5  # the share of the observations that a background may repeat exactly


def fit_trend(
    problem: Problem,
    transform: Callable[[np.ndarray], np.ndarray] = np.asarray,
    within: tuple[int, ...] | None = None,
) -> tuple[np.ndarray, dict[str, float]]:
    """Return the sum of the usable backgrounds that best follows the values, under a `transform`.

    Each background has its gaps interpolated, and is brought to the observations' level: in each
    series, if those run along the axes `within`. The second result has each one's weight.
    """
    target, terms, usable = transform(problem.values), [], usable_backgrounds(problem)
    for name, given in usable.items():
        _warn_if_copied(name, given, problem)
        filled = fill_linearly(given, GridLines(problem.axes), problem.threads)
        levelled = map(transform, _on_level_of(problem, filled, within))
        terms.append(min(levelled, key=lambda term: _weights(target, [term])[1]))
    weights = _weights(target, terms)[0]
    described = dict(zip(usable, weights.round(4).tolist(), strict=True))
    return np.tensordot(weights.astype(target.dtype), terms, 1), described


def usable_backgrounds(problem: Problem) -> dict[str, np.ndarray]:
    """Return the backgrounds that vary among the observed cells, in the values' type."""
    usable = {}
    for name, given in problem.backgrounds.items():
        known = np.isfinite(given)
        shared = given[known & problem.observed]
        if len(shared) >= _FEWEST_SHARED and np.ptp(shared) > 0:
            usable[name] = np.where(known, given, np.nan).astype(problem.values.dtype)
    return usable


def _warn_if_copied(name: str, background: np.ndarray, problem: Problem) -> None:
    """Zeros do not count, since two records of rain share their dry days."""
    telling = problem.observed & (problem.values != 0)
    copied = np.count_nonzero(telling & (background == problem.values))
    if copied > _MOST_COPIED * np.count_nonzero(telling):
        warn(
            f"The background {name} repeats the input's observations, so withheld cells cannot "
            "judge it, and the error bars are too narrow. Give one that was made without them."
        )


def _on_level_of(
    problem: Problem, background: np.ndarray, within: tuple[int, ...] | None
) -> list[np.ndarray]:
    """Return the background with the observations' mean and spread along the axes `within`.

    A positive background is also returned merely scaled to their mean. Under a power the two
    differ: the first suits a bias that is added, and the second one that multiplies.
    """
    shared = problem.observed & ~np.isnan(background)
    count = np.maximum(shared.sum(within, keepdims=True), 1)

    def mean(array: np.ndarray) -> np.ndarray:
        return np.sum(array, within, float, keepdims=True, where=shared) / count

    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)

    ours, theirs = mean(problem.values), mean(background)
    centred = np.nan_to_num(background - theirs)
    scale = ratio(mean((problem.values - ours) ** 2), mean(centred**2)) ** 0.5
    versions = [ours + scale * centred]
    if np.min(problem.floor) >= 0 and np.nanmin(background) >= 0:
        versions.append(ours + ratio(ours, theirs) * centred)
    return [each.astype(background.dtype) for each in versions]


def _weights(values: np.ndarray, terms: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    """Fit weights, none negative, to differences at several lags, and return the misfit too.

    Any two smooth fields are alike at the largest scales by chance, and a background is needed for
    the scales of a gap. Each axis and lag counts the same, however large its differences are.
    """
    rows = [np.zeros((1, len(terms) + 1))]
    observed = ~np.isnan(values)
    for axis, size in enumerate(values.shape):
        seen, stride = np.moveaxis(observed, axis, 0), int(np.prod(values.shape[axis + 1 :]))
        for lag in (lag for lag in _LAGS if lag < size):
            paired = np.zeros_like(observed)
            np.moveaxis(paired, axis, 0)[:-lag] = seen[:-lag] & seen[lag:]
            first = np.flatnonzero(paired)
            first = first[:: len(first) // _MOST_DIFFERENCES + 1]
            steps = [
                each.take(first + lag * stride) - each.take(first) for each in (values, *terms)
            ]
            table = np.column_stack(steps).astype(float)
            rows.append(table / (np.linalg.norm(table[:, 0]) or np.inf))
    table = np.concatenate(rows)
    return nnls(table[:, 1:], table[:, 0])
