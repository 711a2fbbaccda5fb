"""Error bars corrected by the errors that were really made on withheld cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tecfill.engine.numerics.standardised import Z90

_MOST_GROUPS, _SMALLEST_GROUP = 5, 1000  # by the level of the deviation
_DEPTH_STEP, _SMALLEST_BAND = 0.7, 150  # by remoteness: bands that double, with enough cells
_PRIOR_HOLES = 5  # the model's own deviation counts for as much as this many holes


@dataclass(frozen=True, eq=False)
class Calibration:
    """Factors on a model's deviation: by log remoteness (`depths`), then by its own `levels`.

    A model is seldom wrong by one factor: it may be cautious in short gaps and bold in long ones.
    """

    depths: np.ndarray
    depth_factors: np.ndarray
    levels: np.ndarray
    factors: np.ndarray

    @classmethod
    def fit(
        cls, errors: np.ndarray, std: np.ndarray, depth: np.ndarray, holes: float = np.inf
    ) -> Calibration:
        """In each group of like cells, the 90% interval is made to hold 90% of the errors.

        Errors in one hole rise and fall together, so the number of `holes` is the evidence. With
        little of it the factors are drawn towards 1.
        """
        usable = np.isfinite(errors) & (std > 0)
        if not usable.any():
            return cls(np.zeros(1), np.ones(1), np.ones(1), np.ones(1))
        errors, std, depth = np.abs(errors[usable]), std[usable], depth[usable]
        ratios, bands = errors / std, _bands(depth)
        overall = _factor(ratios, np.inf)
        depths = np.array([np.median(depth[band]) for band in bands], np.float64)
        by_depth = np.array([_factor(ratios[band] / overall, holes) for band in bands])
        std = std * np.interp(depth, depths, by_depth)
        count = int(np.clip(len(std) // _SMALLEST_GROUP, 1, _MOST_GROUPS))
        groups = np.array_split(np.argsort(std, kind="stable"), count)
        levels = np.array([np.median(std[group]) for group in groups], np.float64)
        factors = np.array([_factor(errors[group] / std[group], holes) for group in groups])
        return cls(depths, by_depth, levels, np.maximum.accumulate(levels * factors) / levels)

    def apply(self, std: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """The corrected deviation, which at one depth is never smaller where `std` is larger."""
        if len(self.depths) > 1:
            std = std * np.interp(depth, self.depths, self.depth_factors)
        held = np.clip(std, float(self.levels[0]), float(self.levels[-1]))
        return np.interp(held, self.levels, self.levels * self.factors) * (std / held)


def _bands(depth: np.ndarray) -> list[np.ndarray]:
    """The cells of each band of remoteness; thin bands join the next one in."""
    order = np.argsort(depth, kind="stable")
    ends = np.searchsorted(depth[order], np.arange(depth.min(), depth.max(), _DEPTH_STEP))
    cuts = [len(depth)]
    for end in ends[::-1]:
        if min(cuts[-1] - end, end) >= _SMALLEST_BAND:
            cuts.append(end)
    return np.split(order, cuts[:0:-1])


def _factor(ratios: np.ndarray, holes: float) -> float:
    count = len(ratios)
    factor = float(np.quantile(ratios, min(0.9 * (count + 1) / count, 1))) / Z90
    evidence = min(count, holes)
    return max(factor, 1e-3) ** (evidence / (evidence + _PRIOR_HOLES))
