"""A gap filled with what lay between similar flanks elsewhere in the record (Lorenz, 1969).

A flank is described by its means over bins that widen away from the gap. The best matches are
then a sample from which the gap is regressed on its flanks, which corrects for what they miss.
"""

from __future__ import annotations

import numpy as np

from tecfill.engine.numerics.gaps.runs import fading_bridge

MOST_PLACES = 12_000  # that are compared with one gap: the nearest in time
_PLACES_PER_FLANK = 32  # a finer search moves no analogue by enough to matter
_BINS = 12  # in each flank
_ANALOGUES, _FEWEST = 40, 4
_RIDGE = 1.5  # of the variance that the analogues' flanks have
_MOST_MISSING = 0.1  # of the steps that an analogue would lend to the gap


class Analogues:
    """A series in which to look for analogues. `line` has a guess where it is `missing`."""

    def __init__(self, line: np.ndarray, missing: np.ndarray) -> None:
        self._line = line
        self._sums = np.append(0, np.cumsum(line))
        self._missed = np.append(0, np.cumsum(missing, dtype=np.int32))

    def fill(self, start: int, stop: int, flank: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the mean and variance in a gap; None if the record has too few analogues."""
        line, length = self._line, stop - start
        reach = np.unique(np.rint(flank * np.linspace(0, 1, _BINS + 1) ** 1.5).astype(int))
        before, after = -reach[reach <= start][::-1], length + reach[reach <= len(line) - stop]
        edges, is_bin = np.append(before, after), np.arange(len(before) + len(after) - 1)
        is_bin = is_bin != len(before) - 1
        widths = np.diff(edges)[is_bin]
        away = np.abs((edges[1:] + edges[:-1])[is_bin] - length) / 2 - length / 2
        seen = widths - np.diff(self._missed[start + edges])[is_bin]
        weights = seen / (1 + 4 * away / flank) ** 2
        weights = (weights / weights.sum()).astype(np.float32)

        stride = max(flank // _PLACES_PER_FLANK, 1)
        first, last = max(-edges[0], 1), len(line) - max(edges[-1], length + 1)
        first = max(first, min(start - stride * MOST_PLACES // 2, last - stride * MOST_PLACES))
        places = np.arange(first, min(last, first + stride * MOST_PLACES), stride)
        if len(places) < 3 * _FEWEST:
            return None
        own = np.diff(self._sums[start + edges])[is_bin] / widths
        misfits = np.empty((len(widths), len(places)), np.float32)
        for row, low, width in zip(misfits, first + edges[:-1][is_bin], widths, strict=True):
            ends, begins = self._sums[low + width :: stride], self._sums[low::stride]
            np.subtract(ends[: len(row)], begins[: len(row)], out=row, casting="same_kind")
        misfits *= (1 / widths[:, None]).astype(np.float32)
        misfits -= own[:, None].astype(np.float32)
        shifts = weights @ misfits  # an analogue may lie at another level
        misfits -= shifts
        distances = weights @ misfits**2

        dips = 1 + np.flatnonzero(
            (distances[1:-1] < distances[:-2]) & (distances[1:-1] <= distances[2:])
        )
        lacking = self._missed[places[dips] + length + 1] - self._missed[places[dips] - 1]
        dips = dips[lacking <= _MOST_MISSING * length]
        best = dips[np.argsort(distances[dips], kind="stable")[:_ANALOGUES]]
        if len(best) < _FEWEST:
            return None
        courses = line[places[best, None] + np.arange(-1, length + 1)] - shifts[best, None]
        mean, departures, shares = _regress(courses, misfits[:, best].T.astype(float), weights)

        # What is left at the two edges fades into the gap as the analogues' own departures do.
        squares = shares @ departures**2
        memory = (shares @ (departures[:, 1:] * departures[:, :-1])).sum()
        memory /= (squares[1:].sum() * squares[:-1].sum()) ** 0.5 + 1e-300
        left = line[start - 1] - mean[0] if start else np.nan
        right = line[stop] - mean[-1] if stop < len(line) else np.nan
        bridged, spread = fading_bridge(left, right, length, memory)
        return mean[1:-1] + bridged, squares[1:-1] * spread / spread.max()


def _regress(
    courses: np.ndarray, misfits: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the course that a perfect match would take, and each one's departure and share."""
    shares = 1 / (misfits**2 @ weights + 1e-12)
    shares /= shares.sum()
    mean, offset = shares @ courses, shares @ misfits
    inputs, departures = misfits - offset, courses - mean
    gram = (inputs.T * shares) @ inputs
    ridge = _RIDGE * (gram.diagonal() @ weights) + 1e-12
    slopes = np.linalg.solve(
        weights[:, None] * gram + ridge * np.eye(len(gram)),
        weights[:, None] * (inputs.T * shares) @ departures,
    )
    return mean - offset @ slopes, departures - inputs @ slopes, shares
