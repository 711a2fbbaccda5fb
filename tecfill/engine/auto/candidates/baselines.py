"""The obvious methods. Two are always scored, so that the report can give a margin over them."""

from __future__ import annotations

import numpy as np

from tecfill.axis import is_global
from tecfill.engine.auto.candidate import Candidate, Fill
from tecfill.engine.auto.state import AutoState, Fold
from tecfill.engine.numerics.cycles import seasonal_part
from tecfill.engine.numerics.interpolation import fill_linearly
from tecfill.engine.numerics.lines import GridLines
from tecfill.engine.numerics.timeline import bridge

_SECONDS_PER_CELL = 2e-7
_LEAST_GAIN_ON_GLOBE = 0.1


class Baseline(Candidate):
    """A method that takes one pass over the array."""

    baseline = parallel = copies_observations = True

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds of that pass."""
        return _SECONDS_PER_CELL * state.problem.values.size


class Linear(Baseline):
    """Linear interpolation, as in the method `linear`."""

    name = "linear"

    @classmethod
    def least_gain(cls, state: AutoState) -> float:
        """Oceans are far wider than any withheld hole, and lines across them leave streaks."""
        return _LEAST_GAIN_ON_GLOBE if is_global(state.problem.axes) else 0.0

    def fill(self, fold: Fold) -> Fill:
        """Draw lines between the observations, along every ordered axis."""
        return Fill(fill_linearly(fold.training.values, GridLines(fold.whole.axes)))


class Trend(Baseline):
    """Each series' mean and straight line, for where little else is predictable, as past an end."""

    name = "trend"
    baseline = False

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Object to fields, in which kriging falls back to the mean by itself."""
        return None if state.is_series else "The array is not a time series."

    def fill(self, fold: Fold) -> Fill:
        """Fit a line, and shrink its slope by the share of the variance that it explains."""
        timeline = self.state.timeline
        assert timeline is not None
        series, ticks = (
            timeline.forward(fold.training.values).copy(),
            np.arange(float(timeline.length)),
        )
        for row in series:
            seen = ~np.isnan(row)
            if seen.any():
                mean, times = row[seen].mean(dtype=float), ticks - ticks[seen].mean()
                x, y = times[seen], row[seen] - mean
                slope = (x @ y) ** 3 / ((x @ x) ** 2 * (y @ y) or np.inf)
                row[~seen] = mean + slope * times[~seen]
        return Fill(timeline.backward(series))


class Seasonal(Baseline):
    """The mean cycle plus linear interpolation, as in the method `seasonal`."""

    name = "seasonal"

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Object to arrays without a cycle, on which it would be `linear`."""
        return None if state.cycles else "No cycle was found."

    def fill(self, fold: Fold) -> Fill:
        """Take the mean at the same phase, plus a line through what that leaves."""
        timeline = self.state.timeline
        assert timeline is not None
        series = timeline.forward(fold.training.values)
        cycles = seasonal_part(series, self.state.cycles)
        return Fill(timeline.backward(cycles + bridge(series - cycles)))
