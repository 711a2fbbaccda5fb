"""Where errors are likely to be larger, for blends whose members have no deviation of their own."""

from __future__ import annotations

import numpy as np

from tecfill.engine.auto.study import Study
from tecfill.engine.numerics.cycles import phase_mean

_FLOOR = 0.05  # of a series' mean step, since a phase that was always calm may yet stir


def typical_error(study: Study) -> np.ndarray:
    """For every cell, the mean step between observations in its series and at its phase.

    Only the proportions count, as the calibration sets the size. Without time it is 1 throughout.
    """
    values, timeline = study.problem.values, study.timeline
    if timeline is None:
        return np.ones_like(values)
    series = timeline.forward(values)
    steps = np.abs(np.diff(series, prepend=series.dtype.type(np.nan)))
    count = np.count_nonzero(np.isfinite(steps), axis=1)[:, None]
    overall = float(np.nansum(steps, dtype=np.float64)) / max(count.sum(), 1) or 1.0
    usual = (np.nansum(steps, 1, keepdims=True) + 0.1 * overall) / (count + 0.1)
    by_phase = phase_mean(steps - usual, study.cycles[0]) if study.cycles else np.zeros_like(steps)
    return timeline.backward(
        (np.maximum(usual + by_phase, 0) + _FLOOR * usual).astype(values.dtype)
    )
