"""A time series as a function of its covariates and the clock, learnt by boosted trees.

This is how flux towers fill their gaps. It is not linear, and it learns from every observation.
What the trees leave is filled under its learnt spectrum, which ties the fill to the gap's edges.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from tecfill.engine.auto.candidate import Candidate, Fill
from tecfill.engine.auto.covariates import covariates_of
from tecfill.engine.auto.state import AutoState, Fold
from tecfill.engine.auto.trees import Trees
from tecfill.engine.gp.periodic import fill_series
from tecfill.engine.numerics.timeline import bridge

_FEWEST_OBSERVED, _MOST_EXAMPLES = 300, 60_000
_TREES, _LEAVES, _RATE = 260, 20, 0.07


class Drivers(Candidate):
    """Trees on each covariate's value and recent mean, the phase of each cycle, and the time."""

    name = "drivers"
    parallel = copies_observations = True

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Accept time series with a covariate that is known in the gaps."""
        if not state.is_series:
            return "The array is not a time series."
        if not covariates_of(Fold(state.problem)):
            return "There is no covariate that is known in the gaps."
        enough = np.count_nonzero(state.problem.observed) >= _FEWEST_OBSERVED
        return None if enough else "There are too few observations to train trees."

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds: training is bounded, and prediction grows with the cells."""
        return 0.6 + 1e-5 * state.problem.values.size

    def fill(self, fold: Fold) -> Fill:
        """Fit one model to all series, each standardised, and fill what it leaves."""
        state, timeline = self.state, self.state.timeline
        assert timeline is not None
        series = timeline.forward(fold.training.values).astype(np.float64)
        seen = np.isfinite(series)
        count = np.maximum(seen.sum(1, keepdims=True), 1)
        centre = np.nansum(series, 1, keepdims=True) / count
        size = np.nansum(np.abs(series - centre), 1, keepdims=True) / count + 1e-300
        target, ticks = (series - centre) / size, np.arange(timeline.length)
        columns = [ticks, centre / size.max(), *(ticks % period for period in state.cycles[:2])]
        window = round(state.cycles[0]) if state.cycles else 12
        for covariate in covariates_of(fold).values():
            known = np.nan_to_num(
                bridge(timeline.forward(covariate / np.nanmax(np.abs(covariate))))
            )
            columns += [known, ndimage.uniform_filter1d(known, window, origin=(window - 1) // 2)]
        inputs = np.stack(np.broadcast_arrays(*columns), -1, dtype=np.float32).reshape(
            series.size, -1
        )
        rng = state.generator(f"{self.name} {fold.number}")
        rows = rng.permutation(np.flatnonzero(seen))[:_MOST_EXAMPLES]
        trees = Trees(
            inputs[rows], target.flat[rows], _TREES, _LEAVES, _RATE, int(rng.integers(2**31))
        )
        trend = trees.predict(inputs).reshape(series.shape)
        rest = fill_series(target - trend, state.cycles, 3, rng)
        return Fill(
            timeline.backward(centre + size * (trend + rest)).astype(fold.whole.values.dtype)
        )
