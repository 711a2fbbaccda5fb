"""Candidates that fit a model around each gap in a series, for signals whose character changes."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tecfill.engine.auto.candidate import Candidate, Fill
from tecfill.engine.auto.covariates import covariates_of
from tecfill.engine.auto.state import AutoState, Fold, needed_cells, wanted_cells
from tecfill.engine.numerics.gaps import analogues, autoregression, neighbours
from tecfill.engine.numerics.gaps.runs import fading_bridge, find_runs
from tecfill.engine.numerics.timeline import Timeline, bridge

_SHORTEST = 64  # ticks of a record
_SHORTEST_SIGNAL = 1000  # ticks; in fewer, the steps near a gap are most of the record
_FEW_SERIES = 8  # with more, those that cover a gap tell more than the series' own past
_ORDERS = (128, 8, 32, 512)
_TICKS_PER_COEFFICIENT = 16  # that a record must have
_SECONDS_PER_CELL = 1e-7

Piece = tuple[int, slice | np.ndarray, np.ndarray, np.ndarray]  # row, ticks, mean and variance
Settings = dict[str, Any]


class Table(NamedTuple):
    """Standardised series as (series, ticks), with straight lines where they are `missing`."""

    lines: np.ndarray
    missing: np.ndarray


class Local(Candidate):
    """A model that sees each series with a mean of 0 and a variance of 1, so units cannot matter.

    A fold costs only its withheld gaps. A gap that the model cannot serve gets a straight line.
    """

    copies_observations = True
    trial_gaps: ClassVar[int] = 10  # on which the settings are chosen

    def __init__(self, state: AutoState) -> None:
        super().__init__(state)
        assert state.timeline is not None
        self.timeline: Timeline = state.timeline

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Accept time series whose gaps form runs."""
        if not state.is_series or state.timeline is None or state.timeline.length < _SHORTEST:
            return f"The array is not a time series of {_SHORTEST} steps or more."
        whole = state.parent[0] if state.parent else state  # a block may have no real gap
        if whole.scattered:
            return "The gaps are scattered, and form no runs."
        return cls.own_objection(whole, whole.timeline or state.timeline)

    @classmethod
    @abstractmethod
    def own_objection(cls, state: AutoState, timeline: Timeline) -> str | None:
        """Say why this model does not suit such a series."""

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds of a few passes over the array, and of each gap's model."""
        assert state.timeline is not None
        size, ticks = state.problem.values.size, state.timeline.length
        each = cls.gap_seconds(state.instance(_Gaps).lengths, size / ticks, ticks)
        return _SECONDS_PER_CELL * size + float(each.sum())

    @staticmethod
    @abstractmethod
    def gap_seconds(lengths: np.ndarray, count: float, ticks: int) -> np.ndarray:
        """Estimate the seconds for gaps of these lengths, in `count` series of so many ticks."""

    @abstractmethod
    def pieces(self, table: Table, needed: np.ndarray, settings: Settings) -> Iterator[Piece]:
        """Fill those gaps of the table's own series that have a `needed` cell."""

    def choices(self) -> list[Settings]:
        """List the settings among which the first fold chooses. The first serves without a fold."""
        return [{}]

    def fill(self, fold: Fold) -> Fill:
        """Fill the real gaps, or those of a fold that hold a scored cell."""
        timeline, whole = self.timeline, fold.whole
        series = timeline.forward(fold.training.values)
        missing, needed = np.isnan(series), timeline.forward(needed_cells(fold))
        lines, centre, spread = _standardised(series)
        table = self._table(fold, Table(lines, missing))
        whole.progress(self.name, 0, 1)
        if not self.details and len(self.choices()) > 1:
            truth = (timeline.forward(whole.values) - centre) / np.where(spread > 0, spread, 1)
            self.details.update(self._best_settings(table, needed & ~np.isnan(truth), truth))
        mean, variance = lines.copy(), np.where(missing, np.nan, 1.0)
        for row, ticks, own_mean, own_variance in self.pieces(table, needed, self.details):
            mean[row, ticks], variance[row, ticks] = own_mean, own_variance
        roughness = np.mean(np.diff(lines) ** 2, 1)
        for row, start, stop in find_runs(np.isnan(variance), needed).tolist():
            walk = fading_bridge(0.0, 0.0, stop - start, 1 - roughness[row] / 2)[1]
            variance[row, start:stop] = roughness[row] * walk
        mean[missing.all(1)] = np.nan
        std = np.sqrt(np.nan_to_num(variance, nan=1.0) + 1e-12)
        mean, std = (timeline.backward(each) for each in (centre + spread * mean, spread * std))
        return Fill(mean.astype(whole.values.dtype), std.astype(whole.values.dtype))

    def _table(self, fold: Fold, own: Table) -> Table:
        """Add what else the model may learn from."""
        return own

    def _best_settings(self, table: Table, scored: np.ndarray, truth: np.ndarray) -> Settings:
        """Choose the settings with the least error in a few withheld gaps, drawn by length.

        The gaps' RMSEs are added and not their squares, so that one hopeless gap does not decide.
        """
        runs, tried = find_runs(table.missing[: len(scored)], scored), np.zeros_like(scored)
        lots = self.rng.exponential(size=len(runs)) / (runs[:, 2] - runs[:, 1])
        gaps = [(row, slice(*ends)) for row, *ends in runs[np.argsort(lots)[: self.trial_gaps]]]
        for gap in gaps:
            tried[gap] = scored[gap]

        def loss(settings: Settings) -> float:
            mean = table.lines[: len(scored)].copy()
            for row, ticks, own, _ in self.pieces(table, tried, settings):
                mean[row, ticks] = own
            squares = [np.mean((mean[gap] - truth[gap])[tried[gap]] ** 2) for gap in gaps]
            return float(np.sum(np.sqrt(squares)))

        return min(self.choices(), key=loss)


class OwnPast(Local):
    """A model of each series by itself, which needs a long record."""

    @classmethod
    def own_objection(cls, state: AutoState, timeline: Timeline) -> str | None:
        """Accept long records, unless many other series are observed in the gaps."""
        if timeline.length < _SHORTEST_SIGNAL:
            return f"The record has fewer than {_SHORTEST_SIGNAL} steps."
        is_alone = state.problem.values.size <= _FEW_SERIES * timeline.length
        return None if is_alone or state.loses_frames else "Many other series cover the gaps."


class Autoregression(OwnPast):
    """Tones and rhythms as they are near the gap. The first fold chooses the order."""

    name = "autoregression"

    @staticmethod
    def gap_seconds(lengths: np.ndarray, count: float, ticks: int) -> np.ndarray:
        """Count a fit and a solve for each round."""
        lengths = lengths[lengths <= autoregression.LONGEST]
        return autoregression.ROUNDS * (6e-4 + 4e-9 * lengths**2.0)

    def choices(self) -> list[Settings]:
        """Offer the orders for which the record is long enough."""
        most = max(self.timeline.length / _TICKS_PER_COEFFICIENT, min(_ORDERS))
        return [{"order": order} for order in _ORDERS if order <= most]

    def pieces(self, table: Table, needed: np.ndarray, settings: Settings) -> Iterator[Piece]:
        """Fill one series at a time."""
        lines, missing = table
        for row in np.flatnonzero(needed.any(1) & ~missing.all(1)).tolist():
            mean, variance = autoregression.fill_by_autoregression(
                lines[row], missing[row], needed[row], settings["order"]
            )
            yield row, missing[row], mean[missing[row]], variance[missing[row]]


class Analogues(OwnPast):
    """Shapes that recur, at any intervals: what followed and preceded the same flanks elsewhere."""

    name = "analogues"

    @staticmethod
    def gap_seconds(lengths: np.ndarray, count: float, ticks: int) -> np.ndarray:
        """Count the places with which the flanks are compared; long flanks need fewer."""
        places = np.minimum(ticks / np.maximum(lengths / 16, 1), analogues.MOST_PLACES)
        return 6e-4 + 1.5e-7 * places

    def pieces(self, table: Table, needed: np.ndarray, settings: Settings) -> Iterator[Piece]:
        """Match flanks that are as long as the gap and a typical gap together."""
        lines, missing = table
        lengths = self.state.instance(_Gaps).lengths
        typical = max(round(float(lengths @ lengths / max(lengths.sum(), 1))), 8)
        runs = find_runs(missing, needed)
        for row in np.unique(runs[:, 0]).tolist():
            record = analogues.Analogues(lines[row], missing[row])
            for _, start, stop in runs[runs[:, 0] == row].tolist():
                flank = stop - start + min(typical, 8 * (stop - start))
                if found := record.fill(start, stop, flank):
                    yield row, slice(start, stop), *found


class Neighbours(Local):
    """Relations between series, and with covariates, as they are near the gap."""

    name = "neighbours"
    trial_gaps = 64

    @classmethod
    def own_objection(cls, state: AutoState, timeline: Timeline) -> str | None:
        """Accept series of which others, or covariates, are observed in most gaps."""
        is_alone = state.problem.values.size <= timeline.length or state.loses_frames
        if is_alone and not covariates_of(Fold(state.problem)):
            return "No other series or covariate covers the gaps."
        return None

    @staticmethod
    def gap_seconds(lengths: np.ndarray, count: float, ticks: int) -> np.ndarray:
        """Count the examples, on which all series are ranked and the regressions are fitted."""
        return (
            5e-4
            + np.minimum(240 + 12 * lengths, neighbours.MOST_EXAMPLES) * (6e-7 + 1e-8 * count)
            + 3e-6 * lengths
        )

    def choices(self) -> list[Settings]:
        """Levels suit series that keep to a common range, and steps those that drift apart."""
        return [{"fitted_to": "steps"}, {"fitted_to": "levels"}]

    def pieces(self, table: Table, needed: np.ndarray, settings: Settings) -> Iterator[Piece]:
        """Fill one gap at a time."""
        related = neighbours.Neighbours(*table, by_steps=settings["fitted_to"] == "steps")
        for row, start, stop in find_runs(table.missing[: len(needed)], needed).tolist():
            if found := related.fill(row, start, stop):
                yield row, slice(start, stop), *found

    def _table(self, fold: Fold, own: Table) -> Table:
        """Offer the covariates as further series; one that all series share is offered once."""
        related = [self.timeline.forward(each) for each in covariates_of(fold).values()]
        related = [
            each if np.ptp(np.nan_to_num(each), axis=0).any() else each[:1] for each in related
        ]
        return Table(
            np.concatenate([own.lines, *(_standardised(each)[0] for each in related)]),
            np.concatenate([own.missing, *map(np.isnan, related)]),
        )


class _Gaps:
    """The lengths in ticks of the real gaps, or of the first fold's if those are more work."""

    def __init__(self, state: AutoState) -> None:
        assert state.timeline is not None
        masks = [wanted_cells(state.problem)]
        masks += [fold.hidden for fold in state.folds[:1] if fold.hidden is not None]
        runs = max((find_runs(state.timeline.forward(mask)) for mask in masks), key=len)
        self.lengths = runs[:, 2] - runs[:, 1]


def _standardised(series: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the series with unit variance and lines across their gaps, their means and spreads.

    A constant series has a spread of 0, so it is filled with its constant.
    """
    series = series.astype(np.float64)
    count = np.maximum(np.count_nonzero(~np.isnan(series), axis=1, keepdims=True), 1)
    centre = np.nansum(series, 1, keepdims=True) / count
    series -= centre
    spread = np.sqrt(np.nansum(series**2, 1, keepdims=True) / count)
    return np.nan_to_num(bridge(series / np.where(spread > 0, spread, 1))), centre, spread
