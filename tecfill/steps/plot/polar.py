"""The layout of a hemisphere around its pole, in the coordinates of any map layout.

The projection is azimuthal equidistant. In local time, noon is at the top and dawn to the right in
both hemispheres, as is customary, so the south is seen through the Earth. By longitude, each pole
is seen from above.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from tecfill.errors import DataError
from tecfill.steps.plot.grids import Extent, LocalTimeGrid, MagneticTimeGrid, MapGrid, PanelGrid
from tecfill.steps.plot.view import degrees

_PIXELS = 900  # across the disc
_ROOM = 1.17  # the panel's half width over the disc's radius, which leaves room for labels
_LABELLED_MERIDIAN = 45.0
_LINE: dict[str, Any] = {"color": "0.62", "linewidth": 0.35}
_HALO = patheffects.withStroke(linewidth=1.5, foreground="white")


class PolarGrid(PanelGrid):
    """A disc from a pole to the latitude `edge`. One unit of x and y is the disc's radius."""

    has_ticks = False

    def __init__(self, flat: MapGrid, north: bool, edge: float) -> None:
        self.flat, self.sign, self.edge = flat, 1 if north else -1, abs(edge)
        self.in_hours = isinstance(flat, LocalTimeGrid)
        names = "magnetic latitude and MLT" if isinstance(flat, MagneticTimeGrid) else "local time"
        self.note = names if self.in_hours else ""  # a disc has no axes to bear them
        self.upright = 1 if north or self.in_hours else -1  # -1 puts longitude 0 at the top
        across = (np.arange(_PIXELS) + 0.5) * 2 / _PIXELS - 1
        x, y = np.meshgrid(across, across[::-1])
        self.east = np.degrees(np.arctan2(x, -self.upright * y))
        self.north = self.sign * (90 - np.hypot(x, y) * (90 - self.edge))
        self.edges = (-1, 1, -1, 1)
        self.cells = self.sign * flat.cell_positions()[..., 1] >= self.edge
        if not self.cells.any():
            raise DataError(
                f"The input has no cell between {degrees(self.sign * self.edge, 'SN')} and the "
                "pole. Move that edge with --region, or leave out --view."
            )

    @property
    def aspect(self) -> float:
        """A disc's panel is square."""
        return 1.0

    def shown(self, values: np.ndarray) -> np.ndarray:
        """Return the values within the disc."""
        return values[:, self.cells]

    def image(self, values: np.ndarray, frame: int) -> np.ndarray:
        """Look up each pixel of the disc."""
        return self.flat.values_at(values, frame, self.east, self.north)

    def limits(self, frame: int) -> Extent:
        """Return the panel's edges, which lie outside the disc and its labels."""
        return -_ROOM, _ROOM, -_ROOM, _ROOM

    def coast(self, frame: int) -> np.ndarray:
        """Return (x, y) along the coastlines, with NaN between lines."""
        lines = self.flat.lines
        return self._project(lines[:, 0] + self.flat.shift(frame), lines[:, 1], reach=1.5)

    def positions(self, places: np.ndarray, frame: int) -> np.ndarray:
        """Convert points from geographic (longitude, latitude) to (x, y); NaN beyond the disc."""
        east, north = self.flat.positions(places, frame).T
        return self._project(east, north, reach=1)

    def label(self, axes: Axes) -> None:
        """Draw the rim, the parallels and the meridians, and cut what is drawn at the rim."""
        axes.set_axis_off()
        rim = Circle((0, 0), 1, fill=False, linewidth=0.5, zorder=4)
        axes.add_patch(rim)
        for artist in (*axes.images, *axes.lines):
            artist.set_clip_path(rim)
        step = next(step for step in (1, 2, 5, 10, 20) if 4.5 * step >= 90 - self.edge)
        parallels = self.sign * np.arange(step * (self.edge // step + 1), 90, step)
        for north in parallels:
            (x, y), *_ = self._project(np.array([_LABELLED_MERIDIAN]), np.array([north]))
            axes.add_patch(Circle((0, 0), float(np.hypot(x, y)), fill=False, zorder=2, **_LINE))
            words = degrees(north, "SN")
            axes.text(x, y, words, size=5.5, ha="center", va="center", path_effects=[_HALO])
        east = np.arange(0.0, 360, 45)
        ends = self._project(east, np.full(len(east), self.sign * self.edge))
        for angle, (x, y) in zip(east, ends, strict=True):
            axes.plot([0, x], [0, y], **_LINE)
            if angle % 90 == 0:
                words = f"{angle / 15:02g}" if self.in_hours else degrees(angle, "WE")
                turn = 0 if self.in_hours else -90 * round(x)
                axes.text(1.08 * x, 1.08 * y, words, size=6.5, ha="center", va="center",
                          rotation=turn)  # fmt: skip

    def _project(self, east: np.ndarray, north: np.ndarray, reach: float = np.inf) -> np.ndarray:
        radius = (90 - self.sign * north) / (90 - self.edge)
        radius, angle = np.where(radius <= reach, radius, np.nan), np.radians(east)
        return np.c_[radius * np.sin(angle), -self.upright * radius * np.cos(angle)]
