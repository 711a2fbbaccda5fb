"""The regular grid behind the times, latitudes and longitudes that occur in a Madrigal file."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.errors import DataError
from tecfill.field import Field, Layout, Origin
from tecfill.formats.packing import is_marked, with_gaps
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.tec.maps import map_axes
from tecfill.formats.units import TEC_ATTRS
from tecfill.roles import settle_roles

_USUAL_BIN = 300.0  # seconds
_LONGEST_BIN = 1800.0  # times further apart are a selection of bins
KNOWN_BAD = -2.0  # in an error column, where -1 means that the value was assumed
_TICKS = 1000  # per degree; coordinates are compared as whole numbers of these
_FINEST_STEP = 50  # ticks
_LONGEST_FILLED_BREAK = 86400  # seconds
_MOST_BINS_PER_TIME = 100  # beyond this, the times are scattered and not bins with holes


@dataclass(frozen=True, eq=False)
class BinGrid:
    """A regular grid. `times` are the bins' middles in Unix seconds, or None for one map."""

    times: np.ndarray | None
    latitudes: np.ndarray
    longitudes: np.ndarray

    @classmethod
    def around(
        cls, path: Path, times: np.ndarray | None, latitudes: np.ndarray, longitudes: np.ndarray
    ) -> BinGrid:
        """Make the grid for these rows. Most of the globe becomes all of it, so that days stack."""
        _check_range(path, "latitude", latitudes, 90)
        _check_range(path, "longitude", longitudes, 360)
        rows = np.unique(np.rint(latitudes * _TICKS).astype(np.int64))
        columns = _unwrapped(np.rint(longitudes * _TICKS).astype(np.int64))
        row_step, column_step = _step(path, rows), _step(path, columns)
        south, north, west, east = rows[0], rows[-1], columns[0], columns[-1]
        is_global = (north - south) * (east - west) > 180 * 360 * _TICKS**2 // 2
        if is_global:
            south, north = (
                (south + 90 * _TICKS) % row_step - 90 * _TICKS,
                max(north, 90 * _TICKS - 1),
            )
        if (is_global or east - west > 300 * _TICKS) and 360 * _TICKS % column_step == 0:
            west, east = (west + 180 * _TICKS) % column_step - 180 * _TICKS, 180 * _TICKS - 1
        return cls(
            None if times is None else _regular_times(path, times),
            np.arange(south, north + 1, row_step) / _TICKS,
            np.arange(west, east + 1, column_step) / _TICKS,
        )

    def frames(self, times: np.ndarray) -> np.ndarray:
        """Find the frame of each of these times, which are middles of bins."""
        if self.times is None:
            return np.zeros(len(times), np.intp)
        return np.searchsorted(self.times, times - 0.25)

    def rows(self, latitudes: np.ndarray) -> np.ndarray:
        """Find the row of each latitude."""
        return _index(latitudes - self.latitudes[0], self.latitudes)

    def columns(self, longitudes: np.ndarray) -> np.ndarray:
        """Find the column of each longitude, whether it counts from -180 or from 0."""
        return _index((longitudes - self.longitudes[0] + 0.01) % 360, self.longitudes)


def half_bin(edges: np.ndarray) -> float:
    """Estimate half a bin's length in seconds, for a file that gives only starts or ends.

    Madrigal's records follow each other, so an even step on the clock is their length.
    """
    times = np.unique(edges)
    steps = np.diff(times)
    even = len(steps) > 1 and np.ptp(steps) == 0 and times[0] % steps[0] == 0
    return float(steps[0] if even and _USUAL_BIN < steps[0] <= _LONGEST_BIN else _USUAL_BIN) / 2


# Puts the observations of the frames from `start` on into arrays of values and errors.
Filler = Callable[[int, np.ndarray, np.ndarray | None], None]


def grid_source(
    path: Path, name: str, grid: BinGrid, fill: Filler, has_errors: bool, options: ReadOptions,
    details: Mapping[str, Any] | None = None,
) -> Source:  # fmt: skip
    """Make a source of the maps that `fill` gives, and apply Madrigal's codes in the errors."""
    axes = settle_roles(map_axes(grid.times, grid.latitudes, grid.longitudes), options.axes)
    attrs = TEC_ATTRS if name == "tec" else {}
    origin = Origin(path, "madrigal", {**details, "axes": axes} if details else {})
    layout = Layout(name, axes, attrs, np.dtype(np.float64), origin=origin)

    def load(frames: slice) -> Field:
        start, stop, step = layout.index(frames)[0].indices(axes[0].size)
        shape = (max(stop - start, 0), *layout.shape[1:])
        options.check_size(path, shape, 14)
        values = np.full(shape, np.nan)
        errors = np.full(shape, np.nan, np.float32) if has_errors else None
        fill(start, values, errors)
        with_gaps(values, options.missing_values)
        if errors is not None:
            values[errors == KNOWN_BAD] = np.nan
            unknown = (errors <= 0) | np.isinf(errors) | is_marked(errors, options.missing_values)
            errors[unknown | np.isnan(values)] = np.nan
        index = (slice(None, None, step), *layout.index(frames)[1:])
        return Field(
            values[index], layout.window(frames), None if errors is None else errors[index]
        )

    return Source(layout, load, streams=True)


def _check_range(path: Path, name: str, values: np.ndarray, limit: float) -> None:
    wrong = ~(np.abs(values) <= limit)
    if wrong.any():
        raise DataError(
            f"{path} has the {name} {values[wrong][0]:g}, which is not possible. Correct or "
            "remove that row, or export the file again."
        )


def _unwrapped(ticks: np.ndarray) -> np.ndarray:
    """Sort longitudes from the end of their widest gap, so 170 to -170 becomes 170 to 190."""
    circle = 360 * _TICKS
    given = np.unique(ticks)
    around, where = np.unique(given % circle, return_index=True)
    first = np.argmax(np.diff(around, prepend=around[-1] - circle))
    west = given[where[first]]
    return np.sort(west + (around - west) % circle)


def _step(path: Path, ticks: np.ndarray) -> int:
    step = int(np.gcd.reduce(np.diff(ticks))) or _TICKS
    if step < _FINEST_STEP:
        examples = ", ".join(f"{tick / _TICKS:g}" for tick in ticks[:4])
        raise DataError(
            f"{path}: its coordinates ({examples}...) lie on no regular grid. Use Madrigal's "
            "gridded TEC (kind of data 3500), or bin the rows into cells first."
        )
    return step


def _regular_times(path: Path, times: np.ndarray) -> np.ndarray:
    """Add the bins that have no row, except where a day or more is absent."""
    _check_range(path, "Unix time", times, 1e10)
    times = np.unique(times)
    steps = np.diff(times)
    if not steps.size or steps.min() < 1 or (steps % steps.min()).any():
        return times
    lasts = np.where(steps < _LONGEST_FILLED_BREAK, times[1:], times[:-1] + 1)
    if (lasts - times[:-1]).sum() / steps.min() > _MOST_BINS_PER_TIME * len(times):
        return times
    runs = [np.arange(first, last, steps.min()) for first, last in zip(times, lasts, strict=False)]
    return np.concatenate([*runs, times[-1:]])


def _index(offsets: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    step = ticks[1] - ticks[0] if len(ticks) > 1 else 1.0
    return np.rint(offsets / step).astype(np.intp)
