"""The grid that points are put on: its cell, its step and its edges, and which cell a row is in.

Nodes lie on whole multiples of the cell and the step, so that the grids of different days fit
together, and they enclose every point, so that a map can be read at each of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tecfill.axis import Axis
from tecfill.errors import DataError, shape_text, warn
from tecfill.formats.tables.points import map_positions
from tecfill.formats.tec.maps import map_axes
from tecfill.steps.grid.alignment import typical_step
from tecfill.steps.io.durations import seconds_in
from tecfill.steps.points.inputs import Survey
from tecfill.steps.points.request import Gridding

_CELLS = (*(size * 10.0**power for power in range(-6, 0) for size in (1, 2, 5)), 1, 2, 2.5, 5, 10)
_STEPS = {"5min": 300, "15min": 900, "1h": 3600, "3h": 10800, "6h": 21600, "1d": 86400}
_STEPS |= {"7d": 7 * 86400, "30d": 30 * 86400}
_FEWEST_CELLS_ACROSS = 20  # by default; fewer would not look like a map
_MOST_FRAMES = 600  # by default: two days at Madrigal's five minutes
_ALL_THE_WAY_ROUND, _POLE_TO_POLE = 300, 120  # degrees that the points span, at least
_ROUNDING = 1e-6  # of a cell


@dataclass(frozen=True)
class Ticks:
    """`count` nodes, `step` apart, from `first`. A ring has no last node."""

    first: float
    step: float
    count: int
    is_ring: bool = False

    @classmethod
    def around(cls, low: float, high: float, step: float, phase: float) -> Ticks:
        """Make the fewest nodes at `phase` plus whole steps that enclose both ends."""
        start = math.floor((low - phase) / step + _ROUNDING)
        stop = math.ceil((high - phase) / step - _ROUNDING)
        return cls(phase + start * step, step, max(stop - start, 0) + 1)

    @classmethod
    def within(cls, low: float, high: float, step: float, phase: float) -> Ticks:
        """Make all the nodes at `phase` plus whole steps that lie between both ends."""
        start = math.ceil((low - phase) / step - _ROUNDING)
        stop = math.floor((high - phase) / step + _ROUNDING)
        return cls(phase + start * step, step, max(stop - start, 0) + 1)

    @property
    def nodes(self) -> np.ndarray:
        """The positions, rounded so that 0.1 times 3 is 0.3."""
        return (self.first + self.step * np.arange(self.count)).round(9)

    def nearest(self, at: np.ndarray) -> np.ndarray:
        """Return the index of each position's nearest node. A tie goes to the later one."""
        index = np.floor((at - self.first) / self.step + 0.5).astype(np.int64)
        return index % self.count if self.is_ring else np.clip(index, 0, self.count - 1)


@dataclass(frozen=True, eq=False)
class Cells:
    """Time x latitude x longitude. `times` are even, or listed, or None for one undated map."""

    times: Ticks | np.ndarray | None
    rows: Ticks
    columns: Ticks

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes, among which is no time axis if there are no times."""
        times = self.times
        frames = [] if times is None else [times.count if isinstance(times, Ticks) else len(times)]
        return (*frames, self.rows.count, self.columns.count)

    @property
    def seconds(self) -> np.ndarray | None:
        """The Unix time of each frame."""
        return self.times.nodes if isinstance(self.times, Ticks) else self.times

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axes, with CF coordinates and in standard orientation."""
        return map_axes(self.seconds, self.rows.nodes, self.columns.nodes)[-len(self.shape) :]

    def locate(self, time: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Return the flat index of each row's cell."""
        middle = self.columns.first + self.columns.step * (self.columns.count - 1) / 2
        east = lon - 360 * np.rint((lon - middle) / 360)
        index = self.rows.nearest(lat) * self.columns.count + self.columns.nearest(east)
        if self.times is None:
            return index
        if isinstance(self.times, Ticks):
            frames = self.times.nearest(time)
        else:
            frames = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, time, "right")
        return index + frames * (self.rows.count * self.columns.count)

    def centres(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the time, latitude and longitude of cells, from their flat indices."""
        *frame, row, column = np.unravel_index(cells, self.shape)
        time = np.zeros(len(cells)) if self.seconds is None else self.seconds[frame[0]]
        return time, self.rows.nodes[row], self.columns.nodes[column]

    def describe(self) -> dict[str, Any]:
        """Return the cell and the step for the report."""
        step = self.times.step if isinstance(self.times, Ticks) else None
        return {"cell": [self.rows.step, self.columns.step], "step_seconds": step}


def plan_cells(
    survey: Survey, gridding: Gridding, bytes_per_cell: int, max_bytes: int | None
) -> Cells:
    """Return the grid that was asked for, or that suits the points. One too large is refused.

    What the user leaves open follows the first input that is a grid itself, if there is one.
    """
    grids = [part.grid for each in survey.instruments for part in each.parts if part.grid]
    time = cell = None
    phases = (0.0, 0.0)
    if grids:
        when, *where = map_positions(grids[0], grids[0].name)
        time = None if when is None else grids[0].axes[when].unix_seconds()
        lat, lon = (grids[0].axes[i].positions for i in where)
        sizes = (round(typical_step(lat), 5), round(typical_step(lon), 5))
        if gridding.cell is None and all(sizes):
            cell, phases = sizes, (round(lat[0], 5) % sizes[0], round(lon[0], 5) % sizes[1])
    times = _times(survey, gridding.step, time) if survey.first.dated else None
    cell = gridding.cell or cell or _usual_cell(survey, gridding)
    cells = _lay(survey, gridding, times, cell, phases)
    if cells.columns.is_ring and not math.isclose(cells.columns.step, cell[1], rel_tol=1e-4):
        warn(f"Cells of {cell[1]:g} degrees do not go round the globe; {cells.columns.step:g} do.")
    limit = min(max_bytes or math.inf, 2**40) / bytes_per_cell
    if math.prod(cells.shape) > limit:
        raise _too_large(survey, gridding, cells, bytes_per_cell, limit)
    return cells


def _edges(survey: Survey, gridding: Gridding) -> tuple[float, float, float, float]:
    if gridding.region:
        south, north, west, east = gridding.region
        return south, north, west, west + ((east - west) % 360 or 360)
    west, east = survey.extent.longitudes
    south, north = float(survey.extent.low[1]), float(survey.extent.high[1])
    if east - west < _ALL_THE_WAY_ROUND:
        return south, north, west, east
    return (-90, 90, -180, 180) if north - south >= _POLE_TO_POLE else (south, north, -180, 180)


def _usual_cell(survey: Survey, gridding: Gridding) -> tuple[float, float]:
    south, north, west, east = _edges(survey, gridding)
    span = max(north - south, east - west)
    size = max((s for s in _CELLS if s <= min(1, span / _FEWEST_CELLS_ACROSS)), default=1)
    return round(size, 9), round(size, 9)


def _lay(
    survey: Survey,
    gridding: Gridding,
    times: Ticks | np.ndarray | None,
    cell: tuple[float, float],
    phases: tuple[float, float] = (0.0, 0.0),
) -> Cells:
    south, north, west, east = _edges(survey, gridding)
    rows = Ticks.around(south, north, cell[0], phases[0])
    top = rows.first + rows.step * (rows.count - 1)
    rows = Ticks.within(max(rows.first, -90), min(top, 90), cell[0], phases[0])
    columns = Ticks.around(west, east, cell[1], phases[1])
    if columns.count * cell[1] >= 360:
        count = max(3, round(360 / cell[1]))
        columns = Ticks((phases[1] + 180) % (360 / count) - 180, 360 / count, count, True)
    return Cells(times, rows, columns)


def _times(survey: Survey, step: str | None, of_grid: np.ndarray | None) -> Ticks | np.ndarray:
    """Choose the frames: by --step, a grid's times, the times that stations share, or the span."""
    extent = survey.extent
    first, last = float(extent.low[0]), float(extent.high[0])
    known = extent.times if extent.times is not None else np.zeros(0)
    if step is None and of_grid is not None and len(of_grid) > 1:
        length = typical_step(of_grid)
        if not (np.diff(of_grid) % length).any():
            return Ticks.around(first, last, length, of_grid[0] % length)
    if step is not None:
        length = seconds_in(step)
    elif known.size and (np.diff(known) >= _STEPS["5min"]).all() and _share_times(survey):
        length = float(np.diff(known).min()) if len(known) > 1 else _STEPS["5min"]
        if (np.diff(known) % length).any():  # months, or campaigns
            return known
    else:
        fitting = (each for each in _STEPS.values() if last - first <= each * _MOST_FRAMES)
        length = next(fitting, max(_STEPS.values()))
    in_step = known.size and not (np.diff(known) % length).any()  # such as each day's noon
    return Ticks.around(first, last, length, first % length if in_step else 0.0)


def _share_times(survey: Survey) -> bool:
    """Tell whether most rows were measured at the same instant as some other row."""
    times = np.concatenate([rows.time for rows in survey.samples])
    alone = np.count_nonzero(np.unique(times, return_counts=True)[1] == 1)
    return bool(2 * alone < len(times))


def _too_large(
    survey: Survey, gridding: Gridding, cells: Cells, bytes_per_cell: int, limit: float
) -> DataError:
    def fits(times: Ticks | np.ndarray | None, cell: tuple[float, float]) -> bool:
        return math.prod(_lay(survey, gridding, times, cell).shape) <= limit

    own = cells.rows.step, cells.columns.step
    sizes = (f"--cell {size:g}" for size in _CELLS if fits(cells.times, (size, size)))
    steps = () if cells.times is None else _STEPS
    longer = (f"--step {step}" for step in steps if fits(_times(survey, step, None), own))
    remedies = " or ".join(filter(None, [next(sizes, ""), next(longer, "")]))
    return DataError(
        f"A grid of {shape_text(cells.shape)} cells takes "
        f"{math.prod(cells.shape) * bytes_per_cell / 1e6:,.0f} MB, over the memory limit of "
        f"{limit * bytes_per_cell / 1e6:,.0f} MB. It would fit with "
        f"{remedies or 'a larger --cell and a longer --step'}; or give a smaller --region, or "
        "raise --max-memory."
    )
