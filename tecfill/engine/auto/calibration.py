"""The size of a blend's error at each cell, before the shape of its distribution is learnt."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from tecfill.engine.auto.candidate import Candidate
from tecfill.engine.auto.cross_validation import joined
from tecfill.engine.auto.stacking import Blend
from tecfill.engine.auto.state import AutoState
from tecfill.engine.numerics.cycles import phase_mean
from tecfill.engine.numerics.standardised import Z90

PRIOR_HOLES = 5  # a model's own deviation counts for as much as this many withheld holes
_PRIOR_CELLS = 15  # and the other series count for this many independent cells of one's own
_BAND_WIDTH, _SMALLEST_BAND = 0.7, 150  # by log distance: bands that double, with enough cells
_LEAST_SHARES = np.array([1e-3, 1e-2, 0.03, 0.1, 0.3, 1])  # of the mean deviation
_CLEARLY, _SAMPLE = 0.05, 20_000  # a gain in deviance for each cell, and the cells that show it
_FAR = 20.0  # a log distance beyond any array
_MODELLED = 0.25  # the weight at every knot that members with a deviation need for it to be used
_FLOOR = 0.05  # of a series' mean step, since a phase that was always calm may yet stir


class ErrorScale:
    """A deviation for every cell, scaled so that 1.645 of it holds 90% of the withheld `errors`.

    It starts as the blend of the members' own deviations. If they have none, it starts as the
    typical step of each series. A model is seldom wrong by one factor: it may be cautious in short
    gaps and bold in long ones, or at one station. So there is a factor for each distance to
    data, and one for each series.

    withheld  the deviation at the withheld cells
    holes     the evidence against the starting deviation; infinite if that had no size of its own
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
        distance, self.holes = joined(f.distance for f in folds), sum(f.holes for f in folds)
        if np.min(sum(blend.weights[name] for name in self._members)) >= _MODELLED:
            own = {
                n: joined(np.asarray(p.std) for p in m.predictions)
                for n, m in self._members.items()
            }
            std = blend.apply(own, distance)
        else:
            self._typical = _typical_error(state)
            std, self.holes = joined(fold.at_cells(self._typical) for fold in folds), np.inf
            size = _factor(np.abs(errors) / std, np.inf, least=0) or 1.0
            std, self._typical = std * size, self._typical * size
        self._least = _least_deviation(errors, std)
        std = np.hypot(std, self._least)
        usable = np.isfinite(errors) & (std > 0)
        ratios = np.abs(errors[usable]) / std[usable]
        in_time = state.is_series or state.loses_frames
        self._distances, self._factors = _by_distance(ratios, distance[usable], self.holes, in_time)
        self._checked, self._least_power, self._means = np.inf, 0.0, members
        if in_time and usable.any():
            # Errors can grow until they are as large as the data's own spread. A model's deviation
            # already grows, so its factor needs only half the power of a linear trend.
            room = 1 - np.mean(errors[usable] ** 2) / np.nanvar(state.problem.values, dtype=float)
            self._least_power = max(room, 0) * (0.5 if self._typical is None else 1)
            self._checked = float(distance.max())
        self.withheld, self._series = std * self._distance_factor(distance), _series_numbers(state)
        self._by_series = None
        if usable.any() and (count := self._series.flat[-1] + 1) > 1:
            series = joined(fold.at_cells(self._series) for fold in folds).astype(np.intp)
            ratios = np.abs(errors[usable]) / self.withheld[usable]
            self._by_series = _by_series(ratios, series[usable], distance[usable], count)
            self.withheld *= self._by_series[series]

    def at(self, part: slice, distance: np.ndarray) -> np.ndarray:
        """Return the deviation of the final fill at a run of flat cells, at this log distance."""
        if self._typical is None:
            own = {name: np.asarray(m.final.std).ravel()[part] for name, m in self._members.items()}
            std = self._blend.apply(own, distance)
        else:
            std = self._typical.reshape(-1)[part]
        if self._least:
            std = np.hypot(std, self._least)
        if self._by_series is not None:
            std = std * self._by_series[self._series.flat[part]]
        std = std * self._distance_factor(distance)
        if len(beyond := np.flatnonzero(distance > self._checked + _BAND_WIDTH / 2)):
            std[beyond] = self._unchecked(std[beyond], part.start + beyond, distance[beyond])
        return std

    def _unchecked(self, std: np.ndarray, cells: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Widen the deviation of flat cells that lie further from data than any withheld one.

        It grows at least by a power of the distance, and takes in the members' disagreement,
        which cross-validation could not settle so far out.
        """
        excess = distance - self._checked - _BAND_WIDTH / 2
        fitted = np.diff(self._factors[-2:]) / np.diff(self._distances[-2:])
        std = std * np.exp(np.maximum(self._least_power - fitted, 0) * excess)
        means = {name: each.final.mean.take(cells) for name, each in self._means.items()}
        centre = self._blend.apply(means, distance)
        variance = self._blend.apply({n: (m - centre) ** 2 for n, m in means.items()}, distance)
        return np.asarray(np.hypot(std, np.sqrt(variance) * -np.expm1(-excess)))

    def _distance_factor(self, distance: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(distance, self._distances, self._factors), dtype=np.float32)


def _least_deviation(errors: np.ndarray, std: np.ndarray) -> float:
    """Return the deviation to add in quadrature where a model is far too sure of some cells.

    A few errors of a thousand deviations would otherwise pass for the tails of all cells. The
    choice is the likeliest under Laplace errors, which such ratios make very unlikely.
    """
    usable = np.flatnonzero(np.isfinite(errors + std))
    usable = usable[:: len(usable) // _SAMPLE + 1]
    sizes, std = np.abs(errors[usable]), std[usable]
    if not (sizes.any() and std.any()):
        return 0.0

    def deviance(least: float) -> float:
        widened = np.hypot(std, least) + 1e-9 * std.mean()
        return float(np.log(widened).mean() + np.log(np.mean(sizes / widened)))

    options = [0.0, *(float(std.mean()) * _LEAST_SHARES)]
    best = min(options, key=deviance)
    return float(best) if deviance(best) < deviance(0.0) - _CLEARLY else 0.0


def _by_distance(
    ratios: np.ndarray, distance: np.ndarray, holes: float, extrapolate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return log distances, and at each the log factor that the errors' `ratios` call for.

    A record cannot spare a stretch as long as its longest gap may be. So if the ratios grow with
    the distance, the factor may `extrapolate` that power law, up to the power of a linear trend.
    """
    if not len(ratios):
        return np.zeros(1), np.zeros(1)
    overall, bands = _factor(ratios, np.inf), _bands(distance)
    distances = np.array([np.median(distance[band]) for band in bands], np.float64)
    factors = np.log([_factor(ratios[band] / overall, holes) for band in bands])
    factors += np.log(_factor(ratios, holes))
    if not extrapolate:
        return distances, factors

    def power(near: np.ndarray) -> float:
        """Fit a power law to these cells. The floor under the logarithm flattens it by 1.3."""
        centred = distance[near] - distance[near].mean()
        sizes = np.log(ratios[near] + 0.3 * ratios[near].mean() + 1e-30)
        return float(np.clip(1.3 * (centred @ sizes) / (centred @ centred + 10), 0, 1))

    least, reach = distance.min() - 1e-6, 2 * _BAND_WIDTH
    first = factors[0] - power(distance <= distances[0] + reach) * (distances[0] - least)
    last = factors[-1] + power(distance >= distances[-1] - reach) * (_FAR - distances[-1])
    return np.r_[least, distances, _FAR], np.r_[first, factors, last]


def _series_numbers(state: AutoState) -> np.ndarray:
    """Number the sensor, column or channel of every cell, in a view of the array's shape."""
    axes, shape = state.problem.axes, state.problem.values.shape
    across = [not axis.is_ordered or (axis.guessed and state.is_series) for axis in axes]
    if state.is_series or all(across):
        across[state.time_axis or 0] = False
    sizes = np.where(across, shape, 1)
    return np.broadcast_to(np.arange(sizes.prod()).reshape(sizes), shape)


def _by_series(
    ratios: np.ndarray, series: np.ndarray, distance: np.ndarray, count: int
) -> np.ndarray:
    """Return a factor for each series, drawn towards 1 where it has few independent errors."""
    sizes = np.bincount(series, minlength=count)
    ranked = ratios[np.lexsort([ratios, series])]
    ninetieth = ranked[(np.cumsum(sizes) - 1 - (sizes - 1) // 10).clip(0, len(ranked) - 1)]
    # A gap of one step counts as one error, and a gap of n steps as about log n.
    evidence = np.bincount(series, np.minimum(np.exp(-distance) / 2, 1), count)
    relative = np.clip(ninetieth / (Z90 * _factor(ratios, np.inf)), 1e-2, 1e2)
    return np.asarray(relative ** (evidence / (evidence + _PRIOR_CELLS)))


def _bands(distance: np.ndarray) -> list[np.ndarray]:
    """List the cells in each band of distance. A thin band joins the next nearer one."""
    order = np.argsort(distance, kind="stable")
    ends = np.searchsorted(distance[order], np.arange(distance.min(), distance.max(), _BAND_WIDTH))
    cuts = [len(distance)]
    for end in ends[::-1]:
        if min(cuts[-1] - end, end) >= _SMALLEST_BAND:
            cuts.append(end)
    return np.split(order, cuts[:0:-1])


def _factor(ratios: np.ndarray, holes: float, least: float = 1e-3) -> float:
    """Return the factor that makes the 90% interval hold 90% of errors of these relative sizes.

    Errors in one hole rise and fall together, so the number of `holes` is the evidence. With
    little of it the factor is drawn towards 1.
    """
    count = len(ratios)
    factor = float(np.nanquantile(ratios, min(0.9 * (count + 1) / count, 1))) / Z90
    evidence = min(count, holes)
    return float(max(factor, least) ** (evidence / (evidence + PRIOR_HOLES) if least else 1))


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
