"""An array seen as series on an even clock, which is what spectra and cycles need."""

from __future__ import annotations

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.engine.numerics.lines import GridLines

_JITTER = 0.25  # of a step: months of 28 to 31 days are still one step each
_MOST_STRETCH = 4  # the clock has at most this many ticks for each stored frame


class Timeline:
    """Turns an array into (series, ticks) and back. Ticks that have no frame are gaps.

    Time is the axis `along`; a day axis after it is unrolled into one running time. `step` is the
    length of a tick in that axis's units.
    """

    def __init__(self, axes: tuple[Axis, ...], along: int = 0) -> None:
        self.axis, self.along = axes[along], along
        self._shape = tuple(axis.size for axis in axes)
        self.is_folded = along == 0 and [axis.role for axis in axes[1:2]] == [Role.DAY]
        positions = self.axis.positions
        self.step = float(np.median(np.diff(positions))) if len(positions) > 1 else 1.0
        if self.is_folded and axes[0].size * axes[1].size > 1:
            self._ticks, _ = _ticks(GridLines(axes).directions[0].positions)
        else:
            self._ticks, self.step = _ticks(positions)
        self.length = int(self._ticks[-1]) + 1

    def forward(self, array: np.ndarray) -> np.ndarray:
        """A C-contiguous (series, ticks) array; new ticks are NaN, or False in a mask."""
        frames = array.swapaxes(0, 1) if self.is_folded else np.moveaxis(array, self.along, 0)
        series = frames.reshape(len(self._ticks), -1).T
        if self.length == len(self._ticks):
            return np.ascontiguousarray(series)
        spread = np.full((len(series), self.length), array.dtype != bool and np.nan, array.dtype)
        spread[:, self._ticks] = series
        return spread

    def sample(self, array: np.ndarray, cells: int = 400_000) -> np.ndarray:
        """`forward` for evenly spread series of about so many cells, without copying the rest."""
        timed = 2 if self.is_folded else 1
        moved = np.moveaxis(array, self.along, 0)
        series = moved.reshape(*moved.shape[:timed], -1)
        picked = np.linspace(0, series.shape[-1] - 1, cells // self.length + 1).astype(int)
        return self.forward(np.moveaxis(series[..., np.unique(picked)], 0, self.along))

    def backward(self, series: np.ndarray) -> np.ndarray:
        """The inverse of `forward`."""
        frames = (series if self.length == len(self._ticks) else series[:, self._ticks]).T
        shape = list(self._shape)
        if self.is_folded:
            return np.ascontiguousarray(frames.reshape(*shape[1::-1], *shape[2:]).swapaxes(0, 1))
        frames = frames.reshape(shape.pop(self.along), *shape)
        return np.ascontiguousarray(np.moveaxis(frames, 0, self.along))


def _ticks(positions: np.ndarray) -> tuple[np.ndarray, float]:
    """Each frame's tick, strictly ascending, and the length of a tick."""
    steps = np.diff(positions)
    if not len(steps) or steps.min() <= 0:
        return np.arange(len(positions)), 1.0
    span, most = float(np.ptp(positions)), _MOST_STRETCH * len(positions)
    for step in (np.median(steps), steps.min()):
        counts = np.rint(steps / step)
        on_clock = counts.min() >= 1 and np.abs(steps / step - counts).max() < _JITTER
        if on_clock and counts.sum() < most:
            return np.concatenate([[0], np.cumsum(counts)]).astype(np.intp), span / counts.sum()
    # Irregular times are rounded onto a finer clock, and frames that collide are pushed apart.
    step, order = max(float(np.median(steps)) / 2, span / most), np.arange(len(positions))
    rounded = np.rint((positions - positions[0]) / step).astype(np.intp)
    return np.maximum.accumulate(rounded - order) + order, step


def bridge(series: np.ndarray) -> np.ndarray:
    """Gaps along the last axis filled by straight lines, and the ends held. Empty rows stay so."""
    filled, ticks = series.copy(), np.arange(series.shape[-1])
    for row in filled.reshape(-1, len(ticks)):
        gaps = np.isnan(row)
        if gaps.any() and not gaps.all():
            row[gaps] = np.interp(ticks[gaps], ticks[~gaps], row[~gaps])
    return filled
