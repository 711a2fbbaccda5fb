"""Series under a learnt spectrum: cycles, trends, and what related series and covariates tell."""

from __future__ import annotations

from functools import partial

import numpy as np

from tecfill.engine.auto.candidate import Candidate, Fill
from tecfill.engine.auto.covariates import covariates_of
from tecfill.engine.auto.scaling import counting_power, root_origin
from tecfill.engine.auto.state import AutoState, Fold
from tecfill.engine.gp.periodic import fill_series, series_transforms
from tecfill.engine.numerics.parallel import thread_map
from tecfill.engine.numerics.timeline import bridge

_SECONDS_PER_CELL = 1e-8  # of an FFT, with the padding and the arithmetic around it
_SERIES_PER_FFT = 200  # a rotation of so many series costs as much again
_LOG_CELLS, _ROUND_SHARES = (5.7, 6.5), (1, 0.5)  # half the rounds lose 1%, and save most if large
_REPEATS = 2
_SHORTEST = 24  # ticks; a periodogram of fewer says nothing
_LARGEST_GROUP = 96  # series that are modelled together; the cost per cell grows with it
_TICKS_PER_SERIES = 12  # in a group, for their covariance to be more than chance
_SMALL_TABLE = 30_000  # cells; rough folds would save little here, and widen the error bars
_SMALL_GROUP, _MOST_SMALL_GROUPS = 30, 4  # many small groups cost much and tell little


class Spectrum(Candidate):
    """All series together, in groups of similar ones where they are many."""

    name = "spectrum"
    parallel = copies_observations = True

    def __init__(self, state: AutoState) -> None:
        super().__init__(state)
        assert state.timeline is not None
        self.timeline = state.timeline
        series = self.timeline.forward(state.problem.values)
        self.groups, self.power = _groups(series), counting_power(state.problem)
        self.origin: np.ndarray | float = 0.0
        if self.power == 1 and (origin := root_origin(series)) is not None:
            self.origin, self.power = origin, 0.5
        self.details["power"] = self.power

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Accept time series that are long enough for a periodogram."""
        if state.is_series and state.timeline is not None and state.timeline.length >= _SHORTEST:
            return None
        return f"The array is not a time series of {_SHORTEST} steps or more."

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds of the FFTs and rotations, between a fold's and the final fill's."""
        assert state.timeline is not None
        length = state.timeline.length
        count = state.problem.values.size // state.timeline.axis.size
        count //= state.problem.axes[1].size if state.timeline.is_folded else 1
        group = min(count + len(state.problem.covariates), _largest_group(length))
        fold, final = (
            series_transforms((group, length), _rounds(state), True, rough)
            for rough in (True, False)
        )
        per_cell = _SECONDS_PER_CELL * (1 + group / _SERIES_PER_FFT)
        return (fold * final) ** 0.5 * count * length * per_cell

    def fill(self, fold: Fold) -> Fill:
        """Learn the spectrum anew, as it is detailed enough to remember cells, and fill."""
        state, timeline = self.state, self.timeline
        series = timeline.forward(fold.training.values).copy()
        origin = np.broadcast_to(self.origin, (len(series), 1))
        related = [timeline.forward(array) for array in covariates_of(fold).values()]

        def fill_group(rows: np.ndarray) -> None:
            rng = state.generator(f"{self.name} {fold.number} {rows[0]}")
            own = [
                each[rows] if np.ptp(np.nan_to_num(each), axis=0).any() else each[:1]
                for each in related
            ]
            roots = (series[rows].astype(np.float64) - origin[rows]) ** self.power
            together = np.concatenate([roots, *own])
            joint = len(rows) <= _largest_group(timeline.length)
            fill = partial(fill_series, together, state.cycles, _rounds(state), rng, joint)
            # The spectrum of one series owes much to its draws, so quick repeats are averaged in.
            repeats = _REPEATS if fold.is_final and len(together) == 1 else 0
            is_small_table = len(series) > 1 and series.size <= _SMALL_TABLE
            filled = fill(rough=not (fold.is_final or is_small_table))
            filled = (filled + sum(fill(rough=True) for _ in range(repeats))) / (1 + repeats)
            roots = filled[: len(rows)]
            filled = roots if self.power == 1 else np.maximum(roots, 0) ** (1 / self.power)
            series[rows] = filled + origin[rows]

        is_alone = fold.is_final or len(state.folds) == 1  # else the folds have the threads
        thread_map(fill_group, self.groups, fold.whole.threads if is_alone else 1)
        return Fill(timeline.backward(series))


def _rounds(state: AutoState) -> int:
    share = np.interp(np.log10(state.problem.values.size), _LOG_CELLS, _ROUND_SHARES)
    return round(share * state.effort.series_spectrum_rounds)


def _largest_group(ticks: int) -> int:
    return int(np.clip(ticks // _TICKS_PER_SERIES, 2, _LARGEST_GROUP))


def _groups(series: np.ndarray) -> list[np.ndarray]:
    """List the rows of each group: neighbours in a clustering by the correlation of their steps."""
    largest, order = _largest_group(series.shape[1]), np.arange(len(series))
    if largest < _SMALL_GROUP and len(series) > _MOST_SMALL_GROUPS * largest:
        return np.array_split(order, len(series) // 1000 + 1)  # too short to relate so many
    if largest < len(series) <= 3000:
        from scipy.cluster import hierarchy

        steps = np.nan_to_num(np.diff(bridge(series[:, :4000]).astype(np.float64)))
        steps /= np.linalg.norm(steps, axis=1, keepdims=True) + 1e-300
        distances = np.sqrt(
            np.maximum(2 - 2 * (steps @ steps.T)[np.triu_indices(len(steps), 1)], 0)
        )
        order = hierarchy.leaves_list(hierarchy.linkage(distances, "ward"))
    return np.array_split(order, -(-len(order) // largest))
