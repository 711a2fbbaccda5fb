"""Error bars: the models' own, rescaled to fit the errors that were made on withheld cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tecfill.engine.auto.candidate import Candidate
from tecfill.engine.auto.cross_validation import joined
from tecfill.engine.auto.stacking import Blend
from tecfill.engine.auto.state import AutoState
from tecfill.engine.numerics.cycles import phase_mean
from tecfill.engine.numerics.standardised import Z90

_MOST_GROUPS, _SMALLEST_GROUP = 5, 1000  # by the level of the deviation
_BAND_WIDTH, _SMALLEST_BAND = 0.7, 150  # by log distance: bands that double, with enough cells
_PRIOR_HOLES = 5  # the model's own deviation counts for as much as this many holes
_MODELLED = 0.25  # the weight at every knot that members with a deviation need for it to be used
_FLOOR = 0.05  # of a series' mean step, since a phase that was always calm may yet stir


class ErrorBars:
    """The calibrated standard deviation of a blend, from its `errors` at the withheld cells.

    It starts as the blend of the members' own deviations. If they have none, it starts as the
    typical step of each series. `standardised` has the withheld errors over their deviations.
    """

    def __init__(
        self, state: AutoState, blend: Blend, members: Mapping[str, Candidate], errors: np.ndarray
    ) -> None:
        folds = state.folds if len(errors) else []
        self._blend, self._typical = blend, None
        self._members = {
            name: member
            for name, member in members.items()
            if all(each.std is not None for each in member.predictions)
        }
        distance, holes = joined(f.distance for f in folds), sum(f.holes for f in folds)
        if np.min(sum(blend.weights[name] for name in self._members)) >= _MODELLED:
            own = {
                n: joined(np.asarray(p.std) for p in m.predictions)
                for n, m in self._members.items()
            }
            std = blend.apply(own, distance)
        else:  # typical steps give only relative errors, so the factors are not shrunk towards 1
            self._typical = _typical_error(state)
            std, holes = joined(fold.at_cells(self._typical) for fold in folds), np.inf
            size = float(np.nanmean(np.abs(errors) / std)) or 1.0
            std, self._typical = std * size, self._typical * size
        self.calibration = Calibration.fit(errors, std, distance, holes)
        self.standardised = errors / self.calibration.apply(std, distance)

    def at(self, part: slice, distance: np.ndarray) -> np.ndarray:
        """Return the deviation of the final fill at a run of flat cells, at this log distance."""
        if self._typical is None:
            own = {name: np.asarray(m.final.std).ravel()[part] for name, m in self._members.items()}
            return self.calibration.apply(self._blend.apply(own, distance), distance)
        return self.calibration.apply(self._typical.reshape(-1)[part], distance)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Factors on a model's deviation: by log distance to data, then by its own `levels`.

    A model is seldom wrong by one factor: it may be cautious in short gaps and bold in long ones.
    """

    distances: np.ndarray
    distance_factors: np.ndarray
    levels: np.ndarray
    factors: np.ndarray

    @classmethod
    def fit(
        cls, errors: np.ndarray, std: np.ndarray, distance: np.ndarray, holes: float = np.inf
    ) -> Calibration:
        """In each group of like cells, the 90% interval is made to hold 90% of the errors.

        Errors in one hole rise and fall together, so the number of `holes` is the evidence. With
        little of it the factors are drawn towards 1.
        """
        usable = np.isfinite(errors) & (std > 0)
        if not usable.any():
            return cls(np.zeros(1), np.ones(1), np.ones(1), np.ones(1))
        errors, std, distance = np.abs(errors[usable]), std[usable], distance[usable]
        ratios, bands = errors / std, _bands(distance)
        overall = _factor(ratios, np.inf)
        distances = np.array([np.median(distance[band]) for band in bands], np.float64)
        by_distance = np.array([_factor(ratios[band] / overall, holes) for band in bands])
        std = std * np.interp(distance, distances, by_distance)
        count = int(np.clip(len(std) // _SMALLEST_GROUP, 1, _MOST_GROUPS))
        groups = np.array_split(np.argsort(std, kind="stable"), count)
        levels = np.array([np.median(std[group]) for group in groups], np.float64)
        factors = np.array([_factor(errors[group] / std[group], holes) for group in groups])
        return cls(distances, by_distance, levels, np.maximum.accumulate(levels * factors) / levels)

    def apply(self, std: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The corrected deviation, which at one distance is never smaller where `std` is larger."""
        if len(self.distances) > 1:
            std = std * np.interp(distance, self.distances, self.distance_factors)
        held = np.clip(std, float(self.levels[0]), float(self.levels[-1]))
        return np.interp(held, self.levels, self.levels * self.factors) * (std / held)


def _bands(distance: np.ndarray) -> list[np.ndarray]:
    """List the cells in each band of distance. A thin band joins the next nearer one."""
    order = np.argsort(distance, kind="stable")
    ends = np.searchsorted(distance[order], np.arange(distance.min(), distance.max(), _BAND_WIDTH))
    cuts = [len(distance)]
    for end in ends[::-1]:
        if min(cuts[-1] - end, end) >= _SMALLEST_BAND:
            cuts.append(end)
    return np.split(order, cuts[:0:-1])


def _factor(ratios: np.ndarray, holes: float) -> float:
    count = len(ratios)
    factor = float(np.quantile(ratios, min(0.9 * (count + 1) / count, 1))) / Z90
    evidence = min(count, holes)
    return max(factor, 1e-3) ** (evidence / (evidence + _PRIOR_HOLES))


def _typical_error(state: AutoState) -> np.ndarray:
    """Give every cell the mean step between observations in its series and at its phase.

    Only the proportions count, as the calibration sets the size. Without time it is 1 throughout.
    """
    values, timeline = state.problem.values, state.timeline
    if timeline is None:
        return np.ones_like(values)
    series = timeline.forward(values)
    steps = np.abs(np.diff(series, prepend=series.dtype.type(np.nan)))
    count = np.count_nonzero(np.isfinite(steps), axis=1)[:, None]
    overall = float(np.nansum(steps, dtype=np.float64)) / max(count.sum(), 1) or 1.0
    usual = (np.nansum(steps, 1, keepdims=True) + 0.1 * overall) / (count + 0.1)
    by_phase = phase_mean(steps - usual, state.cycles[0]) if state.cycles else np.zeros_like(steps)
    return timeline.backward(
        (np.maximum(usual + by_phase, 0) + _FLOOR * usual).astype(values.dtype)
    )
