"""Runs of missing steps, and the bridge that ties a fill to the observations at their ends."""

from __future__ import annotations

import numpy as np


def find_runs(missing: np.ndarray, needed: np.ndarray | None = None) -> np.ndarray:
    """List the row, start and stop of each run in a (series, ticks) mask, in the mask's order.

    With `needed`, only those runs are listed that hold a needed cell. A series that is missing
    throughout has no run, since nothing can be fitted to it.
    """
    width = missing.shape[1] + 1
    changes = np.flatnonzero(np.diff(missing, prepend=False, append=False))
    rows, starts, stops = changes[::2] // width, changes[::2] % width, changes[1::2] % width
    kept = stops - starts < missing.shape[1]
    if needed is not None:
        cells = np.flatnonzero(needed)
        first, last = (np.searchsorted(cells, rows * (width - 1) + at) for at in (starts, stops))
        kept &= last > first
    return np.column_stack([rows, starts, stops])[kept]


def fading_bridge(
    before: float, after: float, length: int, memory: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance across a gap of a process x[t] = memory x[t - 1] + noise.

    The process has a mean of 0 and noise of variance 1. It is `before` and `after` on either
    side of the gap, or NaN where the record ends. As `memory` nears 1 the mean becomes a line.
    """
    memory = min(max(memory, 0.0), 1 - 1e-6)
    fading = memory ** np.arange(1, length + 1)
    ahead = np.zeros(length) if np.isnan(before) else fading
    back = np.zeros(length) if np.isnan(after) else fading[::-1]
    left, right, both = 1 - ahead**2, 1 - back**2, 1 - (ahead * back) ** 2
    before, after = (0.0 if np.isnan(edge) else edge for edge in (before, after))
    mean = (before * ahead * right + after * back * left) / both
    return mean, left * right / both / (1 - memory**2)
