"""How a frame is laid out in its panel: as a matrix, a picture, or a map with coastlines.

A map is geographic, in local time or magnetic. Every layout resamples a frame to evenly spaced
pixels by nearest neighbour, so that one `imshow` draws it, whatever the spacing of the grid.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
from contourpy import contour_generator
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy import ndimage

from tecfill.axis import Axis, Role
from tecfill.engine.numerics.globe.directions import unit_vectors
from tecfill.engine.numerics.globe.magnetic import magnetic_coordinates
from tecfill.steps.grid.alignment import nearest, typical_step
from tecfill.steps.grid.land import land_mask
from tecfill.steps.plot import figures
from tecfill.steps.plot.view import View, degrees, require_times

Extent = tuple[float, float, float, float]  # left, right, bottom, top
FINE = 1440  # pixels across an axis whose cells have to be looked up
_MAGNETIC_PIXELS = (1080, 540)
_NORTH, _EAST = np.arange(-90.0, 91, 2), np.arange(-180.0, 181, 2)  # of the tables of conversion
_NEAREST_NODES = 10
_SMALLEST_WITH_COASTS = 15  # degrees; the land mask has one-degree cells
_COAST_SMOOTHING = 0.6  # in cells of the land mask


def _pixels(ticks: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Lay even pixels over ascending ticks, and return each one's cell and the two edges."""
    step = typical_step(ticks)
    low, high = ticks[0] - step / 2, ticks[-1] + step / 2
    if np.allclose(np.diff(ticks), step, rtol=0.02):
        return np.arange(len(ticks)), low, high
    count = max(FINE, 2 * len(ticks))
    return nearest(ticks, low + (np.arange(count) + 0.5) * (high - low) / count)[0], low, high


def _cells(ticks: np.ndarray, wanted: np.ndarray, period: float | None = None) -> np.ndarray:
    """Return the cell that holds each wanted position, or -1 outside the grid."""
    index, apart = nearest(ticks, wanted, period)
    return np.where(apart <= 0.501 * np.diff(ticks).max(), index, -1)


def _look_up(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    image = values[np.ix_(rows, columns)]
    image[rows < 0], image[:, columns < 0] = np.nan, np.nan
    return image


class PanelGrid:
    """The layout of a matrix. Time runs to the right; rows without coordinates run downwards."""

    has_ticks = True
    note = ""  # for the heading

    def __init__(self, view: View) -> None:
        self.transposed = view.axes[0].role is Role.TIME
        self.down, self.across = view.axes[1::-1] if self.transposed else view.axes[:2]
        self.rows, bottom, top = _pixels(figures.positions(self.down))
        self.columns, left, right = _pixels(figures.positions(self.across))
        self.upwards = self.down.coords is not None
        self.edges = (left, right, bottom, top) if self.upwards else (left, right, top, bottom)

    @property
    def aspect(self) -> float:
        """A panel's width over its height. Cells are to scale if both axes have the same units."""
        left, right, bottom, top = self.edges
        alike = self.down.role is self.across.role and self.down.units == self.across.units
        return float(np.clip((right - left) / abs(top - bottom), 0.5, 2.5)) if alike else 1.6

    def image(self, values: np.ndarray, frame: int) -> np.ndarray:
        """Resample one frame to the panel's pixels, with the top row first."""
        image = _look_up(
            values.swapaxes(0, 1) if self.transposed else values, self.rows, self.columns
        )
        return image[::-1] if self.upwards else image

    def extent(self, frame: int) -> Extent:
        """Return the image's edges, which depend on the frame only in local time."""
        return self.edges

    def limits(self, frame: int) -> Extent:
        """Return the panel's edges."""
        return self.extent(frame)

    def shown(self, values: np.ndarray) -> np.ndarray:
        """Return those of the values (frame, *axes) that appear, and so set the colour scale."""
        return values

    def positions(self, places: np.ndarray, frame: int) -> np.ndarray:
        """Convert points from the coordinates of the columns and rows to (x, y) in the panel."""
        return places

    def coast(self, frame: int) -> np.ndarray:
        """Return (x, y) along the coastlines, with NaN between lines. A matrix has none."""
        return np.empty((0, 2))

    def label(self, axes: Axes) -> None:
        """Set the ticks and labels of a panel's axes."""
        for drawn, axis, name in (
            (axes.xaxis, self.across, "column"),
            (axes.yaxis, self.down, "row"),
        ):
            name = axis.role if axis.role is Role.TIME else name
            named = replace(axis, name=name) if axis.name.startswith("dim_") else axis
            figures.label_axis(drawn, named, ticks=5)


class PictureGrid(PanelGrid):
    """The layout of a picture: square pixels, and no ticks."""

    has_ticks = False

    @property
    def aspect(self) -> float:
        """The picture's own width over its height, limited to a factor of ten."""
        left, right, bottom, top = self.edges
        return float(np.clip((right - left) / abs(top - bottom), 0.1, 10))

    def label(self, axes: Axes) -> None:
        """Remove the ticks, since pixel numbers tell a reader nothing."""
        axes.set(xticks=[], yticks=[])


class MapGrid(PanelGrid):
    """The layout of a plate carrée map. A region is narrowed by the cosine of its latitude."""

    def __init__(self, view: View) -> None:
        super().__init__(view)
        left, right, bottom, top = self.edges
        self.wraps = self.across.period is not None
        if self.wraps:
            self.edges = (-180, 180, bottom, top)
        self.lines = np.empty((0, 2))
        if max(right - left, top - bottom) >= _SMALLEST_WITH_COASTS:
            self.lines = _coastlines()

    @property
    def aspect(self) -> float:
        """The panel's width over its height, which keeps shapes true in the middle of a region."""
        left, right, bottom, top = self.edges
        narrowing = 1 if self.wraps else np.cos(np.radians((bottom + top) / 2))
        return float(np.clip(narrowing * (right - left) / (top - bottom), 0.4, 6))

    def shift(self, frame: int) -> float:
        """Return the degrees to add to a longitude to get its x in the panel."""
        return 0.0

    def image(self, values: np.ndarray, frame: int) -> np.ndarray:
        """Resample one frame. A global map is rolled by `shift`, on pixels finer than its cells."""
        columns = self.columns
        if self.wraps:
            east = self.edges[0] + (np.arange(FINE) + 0.5) * 360 / FINE - self.shift(frame)
            columns = _cells(self.across.positions, east, 360.0)
        return _look_up(values, self.rows, columns)[::-1]

    def extent(self, frame: int) -> Extent:
        """Return the panel's edges. Those of a region move by `shift`, and the globe's do not."""
        left, right, bottom, top = self.edges
        shift = 0 if self.wraps else self.shift(frame)
        return left + shift, right + shift, bottom, top

    def coast(self, frame: int) -> np.ndarray:
        """Return (x, y) along the coastlines in this frame, with NaN between lines."""
        left, right = self.extent(frame)[:2]
        return _wrap_lines(self.lines, self.shift(frame), (left + right) / 2)

    def positions(self, places: np.ndarray, frame: int) -> np.ndarray:
        """Convert points from (longitude, latitude) to (x, y) in the panel."""
        west = sum(self.extent(frame)[:2]) / 2 - 180
        return np.c_[(places[:, 0] + self.shift(frame) - west) % 360 + west, places[:, 1]]

    def cell_positions(self) -> np.ndarray:
        """Return each cell's (x, y) in the first frame, as (rows, columns, 2)."""
        places = np.stack(np.meshgrid(self.across.positions, self.down.positions), -1)
        return self.positions(places.reshape(-1, 2), 0).reshape(places.shape)

    def values_at(self, values: np.ndarray, frame: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Look up a frame at any points of the panel. A row next to a pole covers the cap."""
        east, north = self.geographic(x - self.shift(frame), y)
        ticks = self.down.positions
        reach = 1.01 * typical_step(ticks)
        north = north.clip(
            ticks[0] if ticks[0] - reach <= -90 else -90,
            ticks[-1] if ticks[-1] + reach >= 90 else 90,
        )
        rows, columns = _cells(ticks, north), _cells(self.across.positions, east, 360.0)
        return np.where((rows < 0) | (columns < 0), np.nan, values[rows, columns])

    def geographic(self, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert the panel's longitudes, before the `shift`, and latitudes to geographic ones."""
        return east, north

    def label(self, axes: Axes) -> None:
        """Label the ticks in degrees with their hemisphere, such as 60°N."""
        left, right, bottom, top = self.edges
        axes.yaxis.set_major_locator(_degree_ticks(top - bottom, 60))
        axes.xaxis.set_major_locator(_degree_ticks(right - left, 120))
        axes.yaxis.set_major_formatter(lambda north, _: degrees(north, "SN"))
        axes.xaxis.set_major_formatter(lambda east, _: degrees(east, "WE"))


def _degree_ticks(span: float, largest: int) -> ticker.Locator:
    """Choose about four ticks. Large steps divide the circle, so they suit the date line too."""
    if span <= 45:
        return ticker.MaxNLocator(5, steps=[1, 2, 5])
    return ticker.MultipleLocator(next((s for s in (15, 20, 30, 60) if 4.5 * s >= span), largest))


class LocalTimeGrid(MapGrid):
    """The layout of a map in local time, with noon in the middle of a global map."""

    axis_labels = ("Local time (h)", "")

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.hours = self.hours_at_zero(view.time_axis)
        if self.wraps:
            self.edges = (0, 360, *self.edges[2:])

    def hours_at_zero(self, time: Axis | None) -> np.ndarray:
        """Return the local time at longitude 0 in each frame."""
        return require_times(time.hours_of_day() if time else None)

    def shift(self, frame: int) -> float:
        """Return the Earth's rotation in this frame, at 15 degrees an hour."""
        return 15 * float(self.hours[frame])

    def label(self, axes: Axes) -> None:
        """Label the x axis in hours, with about five ticks."""
        super().label(axes)
        span = self.edges[1] - self.edges[0]
        step = next(hours for hours in (0.1, 0.25, 0.5, 1, 2, 3, 6) if 75 * hours >= span)
        axes.xaxis.set_major_locator(ticker.MultipleLocator(15 * step))
        axes.xaxis.set_major_formatter(lambda x, _: f"{x / 15 if self.wraps else x / 15 % 24:g}")
        axes.set(xlabel=self.axis_labels[0], ylabel=self.axis_labels[1])


class MagneticTimeGrid(LocalTimeGrid):
    """The layout of a map in AACGM-v2 and magnetic local time. Each pixel shows one stored cell."""

    axis_labels = ("Magnetic local time (h)", "Magnetic latitude")

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.lines = to_magnetic(self.lines, self.seconds[0])
        left, right, bottom, top = self.edges
        east, north = np.meshgrid(np.linspace(left, right, 91), np.linspace(bottom, top, 91))
        places = np.c_[east.ravel(), north.ravel().clip(-90, 90)]
        east, north = to_magnetic(places, self.seconds[0]).T
        middle = east[len(east) // 2]
        east = middle + (east - middle + 180) % 360 - 180
        self.wraps = self.wraps or np.ptp(east) > 300  # a region around a magnetic pole
        across = (0, 360) if self.wraps else (east.min(), east.max())
        self.edges = (*across, *((-90, 90) if np.ptp(north) > 170 else (north.min(), north.max())))

    def hours_at_zero(self, time: Axis | None) -> np.ndarray:
        """Return the magnetic local time at magnetic longitude 0 in each frame."""
        from tecfill.engine.numerics.globe.magnetic import magnetic_hours

        self.seconds = require_times(time.unix_seconds() if time else None)
        return magnetic_hours(self.seconds)

    def image(self, values: np.ndarray, frame: int) -> np.ndarray:
        """Look up each pixel of the panel."""
        left, right, bottom, top = self.extent(frame)
        across, down = ((np.arange(count) + 0.5) / count for count in _MAGNETIC_PIXELS)
        x, y = np.meshgrid(left + across * (right - left), top - down * (top - bottom))
        return self.values_at(values, frame, x, y)

    def geographic(self, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert magnetic longitudes and latitudes to geographic ones."""
        places = [(north + 90) / 2, (east + 180) % 360 / 2]
        x, y, z = (
            ndimage.map_coordinates(part, places, order=1, mode="nearest")
            for part in _geographic_directions(self.seconds[0])
        )
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

    def positions(self, places: np.ndarray, frame: int) -> np.ndarray:
        """Convert points from geographic (longitude, latitude) to (x, y) in the panel."""
        return super().positions(to_magnetic(places, self.seconds[0]), frame)


@cache
def _coastlines() -> np.ndarray:
    """Trace the coastlines from the land mask, as (longitude, latitude) rows in degrees.

    Rows of NaN separate the lines. The mask is smoothed first, so that they do not follow its
    cells.
    """
    is_land, north, east = land_mask()
    land = ndimage.gaussian_filter(
        is_land.astype(float), _COAST_SMOOTHING, mode=("nearest", "wrap")
    )
    tracer = contour_generator(np.append(east, east[0] + 360), north, np.c_[land, land[:, 0]])
    return np.concatenate([np.r_[line, [[np.nan] * 2]] for line in tracer.lines(0.45)])


@cache
def _magnetic_grid(unix_seconds: float) -> tuple[np.ndarray, np.ndarray]:
    return magnetic_coordinates(_NORTH, _EAST, unix_seconds)


@cache
def _geographic_directions(unix_seconds: float) -> np.ndarray:
    """Invert the magnetic grid: the geographic unit vector at every two magnetic degrees.

    The result is (3, latitudes from -90, longitudes from -180). It is a local linear fit to the
    nearest nodes, which is smooth across the poles of either system.
    """
    from scipy.spatial import KDTree

    nodes = unit_vectors(*_magnetic_grid(unix_seconds))[:, :-1].reshape(-1, 3)
    places = unit_vectors(_NORTH[:, None], _EAST)
    spread = np.arange(len(_EAST) - 1) % np.rint(1 / np.cos(np.radians(_NORTH[:, None])).clip(1e-3))
    even = spread.ravel() == 0  # fewer nodes on the short parallels
    nodes, known = nodes[even], places[:, :-1].reshape(-1, 3)[even]
    near = KDTree(nodes).query(places, _NEAREST_NODES)[1]
    design = nodes[near].swapaxes(-1, -2)
    linear = np.linalg.solve(design @ nodes[near] + 1e-10 * np.eye(3), design @ known[near])
    return np.einsum("...i,...ij->j...", places, linear)


def to_magnetic(lines: np.ndarray, unix_seconds: float) -> np.ndarray:
    """Convert lines or points to magnetic coordinates."""
    lines, known = lines.copy(), ~np.isnan(lines[:, 0])
    north, east = _magnetic_grid(unix_seconds)
    places = [(lines[known, 1] + 90) / 2, (lines[known, 0] + 180) % 360 / 2]
    turn, latitude = (
        ndimage.map_coordinates(grid, places, order=1, mode="nearest")
        for grid in (np.exp(1j * np.radians(east)), north)
    )
    lines[known] = np.c_[np.angle(turn, deg=True), latitude]
    return lines


def _wrap_lines(lines: np.ndarray, shift: float, centre: float) -> np.ndarray:
    """Shift lines east, wrap them to within 180 degrees of `centre`, and cut them at the edges."""
    east = (lines[:, 0] + shift - centre + 180) % 360 + centre - 180
    jumps = np.flatnonzero(np.abs(np.diff(east)) > 180) + 1
    return np.insert(np.c_[east, lines[:, 1]], jumps, np.nan, axis=0)
