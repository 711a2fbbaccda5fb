"""The continuous ranked probability score (CRPS) of each cell's distribution.

It is the mean distance from the truth to a draw, less half that between two draws. So it is in the
data's units, is the absolute error of a fill without error bars, and is least on average for the
true distribution.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr, ndtri

_FURTHEST_SCORE = 40.0  # a normal has no mass beyond it in float64


def crps_of_draws(errors: np.ndarray) -> np.ndarray:
    """Estimate it from the errors of two or more draws, as (draws, cells).

    Only pairs of different draws count in the spread, so few draws give no bias.
    """
    count = len(errors)
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.asarray(np.abs(errors).mean(0) - weights @ np.sort(errors, 0))


def crps_of_normal(error: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Compute it for a normal whose mean lies `error` above the truth."""
    return _integral(error, std, -_FURTHEST_SCORE, _FURTHEST_SCORE)


def crps_of_quantiles(errors: Mapping[float, np.ndarray]) -> np.ndarray:
    """Compute it from two or more quantiles, each less the truth, by their levels.

    The quantile function is taken as straight against normal scores between them and beyond the
    last ones, which is exact for a normal.
    """
    levels = sorted(errors)
    scores, values = ndtri(levels), np.sort([errors[level] for level in levels], 0)
    ends = [-_FURTHEST_SCORE, *scores[1:-1], _FURTHEST_SCORE]
    total = np.zeros(values.shape[1:])
    for i, (low, high) in enumerate(itertools.pairwise(ends)):
        slope = (values[i + 1] - values[i]) / (scores[i + 1] - scores[i])
        total += _integral(values[i] - slope * scores[i], slope, low, high)
    return total


def _integral(offset: np.ndarray, slope: np.ndarray, low: float, high: float) -> np.ndarray:
    """Integrate twice the pinball loss of the quantiles `offset + slope z`, from z = low to high.

    With e that error and P, p the normal's distribution and density, this is the integral of
    2 (max(e, 0) - P e) p over z.
    """
    flat = np.where(offset > 0, low, high)
    crossing = np.divide(-offset, slope, out=flat, where=slope > 0).clip(low, high)
    above = offset * (ndtr(high) - ndtr(crossing)) + slope * (_density(crossing) - _density(high))
    ends = np.array([low, high])
    (of_offset,) = np.diff(ndtr(ends) ** 2 / 2)
    (of_slope,) = np.diff(ndtr(2**0.5 * ends) / (2 * math.pi**0.5) - _density(ends) * ndtr(ends))
    return np.asarray(2 * (above - offset * of_offset - slope * of_slope))


def _density(score: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.exp(-np.square(score) / 2) / math.sqrt(2 * math.pi))
