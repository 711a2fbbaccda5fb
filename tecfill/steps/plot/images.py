"""Figures of maps, pictures or matrices side by side, with shared colour bars beneath them.

Everything is placed in inches, so that nothing moves from one frame of an animation to the next.
"""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib import patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from tecfill.axis import Role
from tecfill.steps.plot.figures import WIDTH, Drawing, forecast_start, plain, positions
from tecfill.steps.plot.grids import (
    LocalTimeGrid,
    MagneticTimeGrid,
    MapGrid,
    PanelGrid,
    PictureGrid,
)
from tecfill.steps.plot.keograms import KeogramGrid
from tecfill.steps.plot.panels import Panel
from tecfill.steps.plot.polar import PolarGrid
from tecfill.steps.plot.request import PlotRequest
from tecfill.steps.plot.scales import ColourScale, scales_for
from tecfill.steps.plot.view import View

_MAPS = {"geographic": MapGrid, "local-time": LocalTimeGrid, "magnetic": MagneticTimeGrid}
_GAP, _HEADING, _TITLE, _BAR, _BAR_TEXT, _RIGHT = 0.14, 0.22, 0.24, 0.07, 0.34, 0.18
_TALLEST, _LONGEST_BAR, _NARROWEST = 3.0, 3.6, 3.4
_BAR_BESIDE, _KEOGRAM_HEIGHT = 0.5, 1.5
_LETTERS_PER_INCH = 16
_DOTTED_SHARE, _DOT_AREAS = 0.08, (1.0, 14.0)  # share of a panel; dot sizes in square points
_HALO = patheffects.withStroke(linewidth=1.0, foreground="white", alpha=0.5)  # for dark cells


@dataclass(frozen=True)
class _PageLayout:
    """The sizes of a figure in inches. `left`, `below` and `bars` are room for ticks and bars.

    Panels that are `stacked` share their x axis, and have their bars on the right.
    """

    columns: int
    rows: int
    width: float
    height: float
    left: float
    below: float
    bars: float
    top: float
    stacked: bool = False
    narrowest: float = _NARROWEST

    @classmethod
    def of(cls, count: int, grid: PanelGrid, has_bars: bool, title: str) -> _PageLayout:
        probe = Figure().add_subplot()
        grid.label(probe)
        left = (0.62 if probe.get_ylabel() else 0.42) if grid.has_ticks else _RIGHT
        below = (0.38 if probe.get_xlabel() else 0.24) if grid.has_ticks else 0.08
        top = _TITLE if title else 0.02
        if isinstance(grid, KeogramGrid):
            width = WIDTH - left - _RIGHT - _BAR_BESIDE
            return cls(
                1,
                count,
                width,
                _KEOGRAM_HEIGHT * (1 if count > 1 else 1.5),
                left,
                below,
                0,
                top,
                True,
            )
        rows = math.ceil(count / (3 if grid.aspect > 1.3 or count > 5 else 5))
        columns = math.ceil(count / rows)
        room = WIDTH - left - _RIGHT - (columns - 1) * _GAP
        width = min(room / columns, _TALLEST * grid.aspect)
        bars = _BAR + _BAR_TEXT if has_bars else 0
        narrowest = min(max(_NARROWEST, 1.2 * len(title) / _LETTERS_PER_INCH), WIDTH)
        return cls(
            columns, rows, width, width / grid.aspect, left, below, bars, top, False, narrowest
        )

    @property
    def pitch(self) -> float:
        return _HEADING + self.height + (0.04 if self.stacked else self.below + self.bars)

    @property
    def size(self) -> tuple[float, float]:
        if self.stacked:
            return WIDTH, self.top + self.rows * self.pitch + self.below
        width = self.left + self.span(self.columns) + _RIGHT
        return max(width, self.narrowest), self.top + self.rows * self.pitch

    def span(self, panels: int) -> float:
        return panels * (self.width + _GAP) - _GAP

    def corner(self, index: int, count: int) -> tuple[float, float]:
        """Return a panel's left and top edges within the figure. A short last row is centred."""
        row, column = divmod(index, self.columns)
        in_row = min(self.columns, count - row * self.columns)
        start = (self.size[0] + self.left - _RIGHT - self.span(in_row)) / 2
        start = self.left if self.stacked else start
        return start + column * (self.width + _GAP), self.top + row * self.pitch + _HEADING


def _grid_for(view: View, request: PlotRequest) -> PanelGrid:
    """Choose how to draw a frame: as a map, a keogram, a picture without ticks, or a matrix."""
    if view.is_keogram:
        return KeogramGrid(view, request.coordinates)
    if view.is_map:
        flat = _MAPS[request.coordinates](view)
        is_north = request.view == "north"
        return flat if request.view is None else PolarGrid(flat, is_north, request.polar_edge)
    layout = view.layout
    spatial = all(axis.role is Role.SPACE for axis in view.axes[:2])
    video = view.frame_axis is not None and not layout.units
    if view.is_colour or (spatial and (layout.bounds is not None or video)):
        return PictureGrid(view)
    return PanelGrid(view)


def draw_images(
    view: View, panels: Sequence[Panel], request: PlotRequest, dots: Sequence[np.ndarray] = ()
) -> Drawing:
    """Build the figure of `panels` once, so that showing a frame only updates its data.

    `dots` has each frame's points as rows of longitude, latitude and value. They are drawn over
    the filled and true maps in the same colours, so one that stands out disagrees with the map.
    """
    grid = _grid_for(view, request)
    if view.is_colour:
        panels = list(map(_rms_over_colours, panels))
    visible = [replace(panel, values=grid.shown(panel.values)) for panel in panels]
    scales = scales_for(visible, view, request, isinstance(grid, PictureGrid))

    def title(frame: int) -> str:
        if request.title == "":
            return ""
        return plain(", ".join(filter(None, [request.title, view.caption(frame), grid.note])), 120)

    plan = _PageLayout.of(len(panels), grid, any(scale.label for scale in scales), title(0))
    figure = Figure(plan.size)
    centre = (plan.size[0] + plan.left - _RIGHT - plan.stacked * _BAR_BESIDE) / 2 / plan.size[0]
    heading = figure.suptitle("", x=centre, y=1 - 0.07 / plan.size[1])
    artists, scatters = [], []
    for index, scale in enumerate(scales):
        axes = _add_axes(figure, *plan.corner(index, len(panels)), plan.width, plan.height)
        image = axes.imshow(
            [[np.nan]], scale.colormap, scale.norm, aspect="auto",
            interpolation="antialiased" if isinstance(grid, PictureGrid) else "nearest",
        )  # fmt: skip
        (line,) = axes.plot([], [], "k", linewidth=0.35, path_effects=[_HALO])
        _label_panel(axes, plan, grid, index)
        if view.axes[0].role is Role.TIME:
            _mark_forecast(axes, positions(view.axes[0]), panels[index])
        artists.append((axes, image, line))
        if dots and panels[index].kind in ("filled", "truth"):
            scatters.append(_add_dots(axes, scale, plan, max(map(len, dots))))
    _add_bars(figure, plan, scales)

    def show(frame: int) -> None:
        heading.set_text(title(frame))
        extent, coast = grid.extent(frame), grid.coast(frame)
        for index, (axes, image, line) in enumerate(artists):
            panel, scale = panels[index], scales[index]
            letter = f"({chr(ord('a') + index % 26)}) " if len(panels) > 1 else ""
            room = max(12, int(_LETTERS_PER_INCH * plan.width))
            axes.set_title(letter + plain(panel.title_of(frame), room - 4), loc="left")
            pixels = grid.image(panel.values[frame], frame)
            if pixels.ndim == 3:  # a missing colour is drawn as none of that colour
                low, high = scale.norm.vmin or 0, scale.norm.vmax or 0
                pixels = np.clip(np.nan_to_num((pixels - low) / (high - low)), 0, 1)
            image.set(data=pixels, extent=extent)
            line.set_data(*coast.T)
            axes.axis(grid.limits(frame))
        for scatter in scatters:
            scatter.set(offsets=grid.positions(dots[frame][:, :2], frame), array=dots[frame][:, 2])

    show(0)
    return Drawing(figure, len(view.frames), show)


def _add_dots(axes: Axes, scale: ColourScale, plan: _PageLayout, count: int) -> PathCollection:
    """Add an empty scatter whose dots are smaller if they are many, to keep the map visible."""
    room = _DOTTED_SHARE * plan.width * plan.height * 72**2 / max(count, 1)
    area = float(np.clip(room, *_DOT_AREAS))
    return axes.scatter(
        [], [], area, [], cmap=scale.colormap, norm=scale.norm, zorder=3,
        edgecolors="white", linewidths=0.07 * area**0.5,
    )  # fmt: skip


def _rms_over_colours(panel: Panel) -> Panel:
    if panel.kind not in ("std", "error", "difference"):
        return panel
    spread = np.sqrt(np.mean(np.nan_to_num(panel.values) ** 2, axis=-1))
    return replace(panel, values=np.where(np.isnan(panel.values).all(-1), np.nan, spread))


def _add_axes(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    across, down = figure.get_size_inches()
    return figure.add_axes(
        (left / across, 1 - (top + height) / down, width / across, height / down)
    )


def _mark_forecast(axes: Axes, times: np.ndarray, panel: Panel) -> None:
    """Draw a line where a forecast begins, in a panel along time."""
    steps = None if panel.forecast is None else panel.forecast[0].reshape(len(times), -1).any(1)
    if (start := forecast_start(times, steps)) is not None:
        axes.axvline(start, color="white", linewidth=1.4)
        axes.axvline(start, color="black", linewidth=0.7, dashes=(4, 2))
        axes.annotate("Forecast", (1, 1), (0, 3.5), "axes fraction", "offset points", ha="right")


def _label_panel(axes: Axes, plan: _PageLayout, grid: PanelGrid, index: int) -> None:
    grid.label(axes)
    if index % plan.columns:
        axes.tick_params(labelleft=False)
        axes.set_ylabel("")
    if plan.stacked and index < plan.rows - 1:
        axes.tick_params(labelbottom=False)
        axes.set_xlabel("")


def _add_bars(figure: Figure, plan: _PageLayout, scales: Sequence[ColourScale]) -> None:
    """Draw one colour bar for each run of panels in a row, or in a stack, that share a scale."""
    in_line = len(scales) if plan.stacked else plan.columns
    for _, run in itertools.groupby(range(len(scales)), lambda i: (i // in_line, id(scales[i]))):
        first, *rest = run
        scale, (left, top) = scales[first], plan.corner(first, len(scales))
        if scale.label is None:
            continue
        span = plan.height + len(rest) * plan.pitch if plan.stacked else plan.span(1 + len(rest))
        length = min(0.9 * span, _LONGEST_BAR)
        inset, label = (span - length) / 2, scale.label
        if plan.stacked:
            axes = _add_axes(figure, left + plan.width + _BAR, top + inset, _BAR, length)
            label = textwrap.fill(label, int(_LETTERS_PER_INCH * span))
        else:
            axes = _add_axes(figure, left + inset, top + plan.height + plan.below, length, _BAR)
        figure.colorbar(
            ScalarMappable(scale.norm, scale.colormap),
            cax=axes,
            orientation="vertical" if plan.stacked else "horizontal",
            extend=scale.extend,
            extendfrac=_BAR / length,
            label=label,
            ticks=ticker.MaxNLocator(round(2 + 1.7 * length), steps=[1, 2, 5]),
        )
