"""The layout of a keogram: one meridian of each map, side by side in time."""

from __future__ import annotations

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from tecfill.axis import Role
from tecfill.steps.grid.alignment import typical_step
from tecfill.steps.plot import figures
from tecfill.steps.plot.grids import FINE, PanelGrid, to_magnetic
from tecfill.steps.plot.view import View, degrees, require_times

_LONGEST_STEP = 1.6  # typical steps; frames that lie further apart have lost one between them


class KeogramGrid(PanelGrid):
    """Wide panels, one above another. Times that the record lacks are drawn as gaps."""

    def __init__(self, view: View, coordinates: str) -> None:
        super().__init__(view)
        self.is_magnetic = coordinates == "magnetic"
        if self.transposed and len(self.columns) != self.across.size:
            times, (left, right) = figures.positions(self.across), self.edges[:2]
            at = left + (np.arange(len(self.columns)) + 0.5) * (right - left) / len(self.columns)
            step, after = typical_step(times), np.searchsorted(times, at).clip(1, len(times) - 1)
            is_lost = times[after] - times[after - 1] > _LONGEST_STEP * step
            self.columns[is_lost & (np.abs(times[self.columns] - at) > step / 2)] = -1
        if self.is_magnetic:
            self._by_magnetic_latitude(view)

    def _by_magnetic_latitude(self, view: View) -> None:
        """Stretch the rows. Beyond the magnetic pole the latitude falls again, so those are cut."""
        seconds = require_times(self.across.unix_seconds())
        north = np.linspace(max(self.edges[2], -90), min(self.edges[3], 90), FINE)
        meridian = np.c_[np.full(FINE, (view.longitude + 180) % 360 - 180), north]
        magnetic = to_magnetic(meridian, float(seconds[0]))[:, 1]
        low, high = sorted((int(magnetic.argmin()), int(magnetic.argmax())))
        magnetic, north = np.maximum.accumulate(magnetic[low : high + 1]), north[low : high + 1]
        wanted = np.interp(np.linspace(magnetic[0], magnetic[-1], FINE), magnetic, north)
        self.rows = np.abs(self.down.positions - wanted[:, None]).argmin(1)
        self.edges = (*self.edges[:2], magnetic[0], magnetic[-1])

    def label(self, axes: Axes) -> None:
        """Label the times, and latitudes in degrees with their hemisphere."""
        super().label(axes)
        if self.transposed and self.across.unix_seconds() is not None:
            figures.label_axis(axes.xaxis, self.across, ticks=12)
        if self.down.role is Role.LATITUDE and self.down.coords is not None:
            axes.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 3, 5]))
            axes.yaxis.set_major_formatter(lambda north, _: degrees(north, "SN"))
            axes.set_ylabel("Magnetic latitude" if self.is_magnetic else "Latitude")
