"""Any array seen as videos of matrices, or as one table, for methods that work on matrices."""

from __future__ import annotations

import math

import numpy as np

from tecfill.axis import Axis, Role, find_axis
from tecfill.errors import DataError

_FEWEST_ROWS = 3  # of two, a series with a gap has one value left, which any factor fits


class FrameStack:
    """Views an array as (time, layer, row, column).

    Rows and columns are latitude and longitude where there are both, and otherwise the last two
    axes, preferring those that are not channels. All remaining axes but time count as layers.
    A table of time against one other axis is a single frame.
    """

    def __init__(self, axes: tuple[Axis, ...], method: str) -> None:
        time = find_axis(axes, Role.TIME)
        plane = [find_axis(axes, Role.LATITUDE), find_axis(axes, Role.LONGITUDE)]
        if None in plane:
            real = [i for i, axis in enumerate(axes) if axis.size > 1]
            if len(real) < 2:
                raise DataError(
                    f"{method} completes matrices, and this is a single series. Use the method "
                    "auto or linear."
                )
            real.sort(key=lambda i: (i != time, axes[i].role is not Role.CHANNEL))
            plane = [*sorted(real[-2:])]
        row, column = (i for i in plane if i is not None)
        leading = [] if time is None or time in plane else [time]
        layers = [i for i in range(len(axes)) if i not in (*leading, row, column)]
        self.time = axes[leading[0]] if leading else None
        self.rows, self.columns = axes[row], axes[column]
        self._order = (*leading, *layers, row, column)
        self._sizes = tuple(axes[i].size for i in self._order)
        frames, depth = (math.prod(axes[i].size for i in group) for group in (leading, layers))
        self.shape = (frames, depth, self.rows.size, self.columns.size)

    @property
    def is_geographic(self) -> bool:
        """Whether the frames are maps with known latitudes and longitudes."""
        roles = (self.rows.role, self.columns.role) == (Role.LATITUDE, Role.LONGITUDE)
        return roles and self.rows.coords is not None and self.columns.coords is not None

    def of(self, values: np.ndarray) -> np.ndarray:
        """`values` as (time, layer, row, column), without a copy where their layout allows."""
        return values.transpose(self._order).reshape(self.shape)

    def undo(self, stacked: np.ndarray) -> np.ndarray:
        """The array in its own axis order again."""
        return stacked.reshape(self._sizes).transpose(np.argsort(self._order))

    def bridge_frames(self, stacked: np.ndarray, known: np.ndarray) -> None:
        """Interpolate in time, in place, the frames that `known[time, layer]` leaves out."""
        positions = None if self.time is None else self.time.positions
        for layer in range(self.shape[1]):
            bridge(stacked[:, layer], known[:, layer], positions)


class SeriesMatrix:
    """Views an array as a matrix with a row for each instant and a column for each series.

    Time of day and day are joined into one running time, unless there is no other axis. Without
    time, the rows are the first axis. `ordered` says whether neighbouring rows are alike.
    """

    def __init__(self, axes: tuple[Axis, ...], method: str) -> None:
        FrameStack(axes, method)  # refuses a single series
        real = [axis for axis in axes if axis.size > 1]
        self._shape = tuple(axis.size for axis in axes)
        folded = len(real) > 2 and (real[0].role, real[1].role) == (Role.TIME, Role.DAY)
        self._steps, self._days = real[0].size, real[1].size if folded else 1
        if self._steps * self._days < _FEWEST_ROWS:
            raise DataError(
                f"{method} learns how series move together along {real[0].name!r}, which has only "
                f"{real[0].size} steps. Use the method auto or linear."
            )
        self.steps_in_a_day = self._steps if folded else None
        self.ordered = real[0].role not in (Role.UNORDERED, Role.CHANNEL)

    def of(self, values: np.ndarray) -> np.ndarray:
        """The matrix, which is a view unless days had to be joined."""
        days = values.reshape(self._steps, self._days, -1).swapaxes(0, 1)
        return days.reshape(self._steps * self._days, -1)

    def undo(self, matrix: np.ndarray) -> np.ndarray:
        """The array in its own shape again."""
        return matrix.reshape(self._days, self._steps, -1).swapaxes(0, 1).reshape(self._shape)


def bridge(values: np.ndarray, known: np.ndarray, positions: np.ndarray | None) -> None:
    """Interpolate, in place, the slices along the first axis that are not `known`.

    Past the ends the last known slice is repeated. Without `positions` slices have no
    neighbours, and those not known become NaN.
    """
    sources = np.flatnonzero(known)
    if positions is None or not len(sources):
        values[~known] = np.nan
        return
    for index in np.flatnonzero(~known):
        place = float(np.interp(positions[index], positions[sources], np.arange(len(sources))))
        before, after = sources[int(place)], sources[min(int(place) + 1, len(sources) - 1)]
        values[index] = (1 - place % 1) * values[before] + place % 1 * values[after]
