"""The frame of reference in which global maps are solved. The ionosphere follows the Sun."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tecfill.axis import is_global
from tecfill.engine.numerics.stack import FrameStack
from tecfill.errors import DataError

if TYPE_CHECKING:
    from tecfill.engine.numerics.globe.magnetic import MagneticGrid


@dataclass(frozen=True, eq=False)
class Reference:
    """Each map is resampled on `grid`, if there is one, and rolled east by whole columns."""

    name: str
    shifts: np.ndarray
    grid: MagneticGrid | None = None
    warnings: tuple[str, ...] = ()

    def enter(self, frame: np.ndarray, time: int) -> np.ndarray:
        """The map of step `time` in this frame of reference, where it changes least in time."""
        frame = frame if self.grid is None else self.grid.to_magnetic(frame)
        return np.roll(frame, self.shifts[time], axis=1)

    def leave(self, frame: np.ndarray, time: int) -> np.ndarray:
        """A complete map back on the geographic grid."""
        frame = np.roll(frame, -self.shifts[time], axis=1)
        return frame if self.grid is None else self.grid.to_geographic(frame)


def choose_reference(stack: FrameStack, wanted: str) -> Reference:
    """The frame `wanted`, or the Earth's where the grid or the times do not allow local time."""
    still = np.zeros(stack.shape[0], int)
    if wanted == "magnetic":
        return _magnetic(stack)
    if _in_local_time(stack):
        return Reference("local-time", still)
    if wanted == "earth" or len(still) == 1 or not is_global((stack.rows, stack.columns)):
        return Reference("earth", still)
    hours = None if stack.time is None else stack.time.hours_of_day()
    if hours is None or not _evenly_spaced(stack):
        cause = "the time of day is unknown" if hours is None else "longitudes are unevenly spaced"
        return Reference("earth", still, warnings=(f"vista ran without local time: {cause}.",))
    return Reference("local-time", _columns(hours, stack))


def _magnetic(stack: FrameStack) -> Reference:
    from tecfill.engine.numerics.globe.magnetic import MagneticGrid, magnetic_hours

    seconds = None if stack.time is None else stack.time.unix_seconds()
    on_globe = is_global((stack.rows, stack.columns)) and _evenly_spaced(stack)
    if seconds is None or not on_globe or _in_local_time(stack):
        raise DataError(
            "frame=magnetic needs dated global maps with evenly spaced geographic longitudes. "
            "Leave the parameter out."
        )
    shifts = _columns(magnetic_hours(seconds), stack)
    grid = MagneticGrid(stack.rows.positions, stack.columns.positions, float(np.median(seconds)))
    return Reference("magnetic", shifts, grid)


def _columns(hours: np.ndarray, stack: FrameStack) -> np.ndarray:
    """Halves always round up, so that even time steps give even shifts despite rounding noise."""
    return np.floor(hours / 24 * stack.columns.size + 0.501).astype(int)


def _in_local_time(stack: FrameStack) -> bool:
    return stack.columns.attrs.get("frame") == "local_time"


def _evenly_spaced(stack: FrameStack) -> bool:
    return np.allclose(np.diff(stack.columns.positions), 360 / stack.columns.size, rtol=0.02)
