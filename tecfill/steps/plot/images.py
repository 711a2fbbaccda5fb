"""Figures of maps, pictures or matrices side by side, with shared colour bars beneath them.

Everything is placed in inches, so that nothing moves from one frame of an animation to the next.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib import patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from tecfill.steps.plot.figures import WIDTH, Drawing, plain
from tecfill.steps.plot.grids import MapGrid, PanelGrid, PictureGrid, grid_for
from tecfill.steps.plot.panels import Panel
from tecfill.steps.plot.request import PlotRequest
from tecfill.steps.plot.scales import ColourScale, scales_for
from tecfill.steps.plot.view import View

_GAP, _HEADING, _TITLE, _BAR, _BAR_TEXT, _RIGHT = 0.14, 0.22, 0.24, 0.07, 0.34, 0.18
_TALLEST, _LONGEST_BAR, _NARROWEST = 3.0, 3.6, 3.4
_LETTERS_PER_INCH = 16
_DOTTED_SHARE, _DOT_AREAS = 0.08, (1.0, 14.0)  # share of a panel; dot sizes in square points
_HALO = patheffects.withStroke(linewidth=0.8, foreground="white", alpha=0.3)  # for dark cells


@dataclass(frozen=True)
class _PageLayout:
    """The sizes of a figure in inches. `left`, `below` and `bars` are room for ticks and bars."""

    columns: int
    rows: int
    width: float
    height: float
    left: float
    below: float
    bars: float
    top: float

    @classmethod
    def of(cls, count: int, grid: PanelGrid, has_bars: bool, has_title: bool) -> _PageLayout:
        probe = Figure().add_subplot()
        grid.label(probe)
        left = (0.62 if probe.get_ylabel() else 0.42) if grid.has_ticks else _RIGHT
        below = (0.38 if probe.get_xlabel() else 0.24) if grid.has_ticks else 0.08
        rows = math.ceil(count / (3 if grid.aspect > 1.3 or count > 5 else 5))
        columns = math.ceil(count / rows)
        room = WIDTH - left - _RIGHT - (columns - 1) * _GAP
        width = min(room / columns, _TALLEST * grid.aspect)
        bars, top = _BAR + _BAR_TEXT if has_bars else 0, _TITLE if has_title else 0.02
        return cls(columns, rows, width, width / grid.aspect, left, below, bars, top)

    @property
    def pitch(self) -> float:
        return _HEADING + self.height + self.below + self.bars

    @property
    def size(self) -> tuple[float, float]:
        width = self.left + self.span(self.columns) + _RIGHT
        return max(width, _NARROWEST), self.top + self.rows * self.pitch

    def span(self, panels: int) -> float:
        return panels * (self.width + _GAP) - _GAP

    def corner(self, index: int, count: int) -> tuple[float, float]:
        """Return a panel's left and top edges within the figure. A short last row is centred."""
        row, column = divmod(index, self.columns)
        in_row = min(self.columns, count - row * self.columns)
        start = (self.size[0] + self.left - _RIGHT - self.span(in_row)) / 2
        return start + column * (self.width + _GAP), self.top + row * self.pitch + _HEADING


def draw_images(
    view: View, panels: Sequence[Panel], request: PlotRequest, dots: Sequence[np.ndarray] = ()
) -> Drawing:
    """Build the figure of `panels` once, so that showing a frame only updates its data.

    `dots` has each frame's points as rows of longitude, latitude and value. They are drawn over
    the filled and true maps in the same colours, so one that stands out disagrees with the map.
    """
    grid = grid_for(view, request.coordinates)
    if view.is_colour:
        panels = list(map(_rms_over_colours, panels))
    scales = scales_for(panels, view, request, isinstance(grid, PictureGrid))

    def title(frame: int) -> str:
        if request.title == "":
            return ""
        return plain(", ".join(filter(None, [request.title, view.caption(frame)])))

    plan = _PageLayout.of(len(panels), grid, any(scale.label for scale in scales), bool(title(0)))
    figure = Figure(plan.size)
    centre = (plan.size[0] + plan.left - _RIGHT) / 2 / plan.size[0]
    heading = figure.suptitle("", x=centre, y=1 - 0.07 / plan.size[1])
    artists, scatters = [], []
    for index, scale in enumerate(scales):
        axes = _add_panel(figure, plan, grid, panels, index)
        image = axes.imshow(
            [[np.nan]], scale.colormap, scale.norm, aspect="auto",
            interpolation="nearest" if grid.has_ticks else "antialiased",
        )  # fmt: skip
        (line,) = axes.plot([], [], "k", linewidth=0.35, path_effects=[_HALO])
        artists.append((axes, image, line))
        if dots and panels[index].kind in ("filled", "truth"):
            scatters.append(_add_dots(axes, scale, plan, max(map(len, dots))))
    _add_bars(figure, plan, scales)

    def show(frame: int) -> None:
        heading.set_text(title(frame))
        extent, coast = grid.extent(frame), grid.coast(frame)
        for panel, scale, (axes, image, line) in zip(panels, scales, artists, strict=True):
            pixels = grid.image(panel.values[frame], frame)
            if pixels.ndim == 3:  # a missing colour is drawn as none of that colour
                low, high = scale.norm.vmin or 0, scale.norm.vmax or 0
                pixels = np.clip(np.nan_to_num((pixels - low) / (high - low)), 0, 1)
            image.set(data=pixels, extent=extent)
            line.set_data(*coast.T)
            axes.axis(extent)
        for scatter in scatters:
            assert isinstance(grid, MapGrid)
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
    if panel.kind not in ("std", "error"):
        return panel
    spread = np.sqrt(np.mean(np.nan_to_num(panel.values) ** 2, axis=-1))
    return replace(panel, values=np.where(np.isnan(panel.values).all(-1), np.nan, spread))


def _add_axes(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    across, down = figure.get_size_inches()
    return figure.add_axes(
        (left / across, 1 - (top + height) / down, width / across, height / down)
    )


def _add_panel(
    figure: Figure, plan: _PageLayout, grid: PanelGrid, panels: Sequence[Panel], index: int
) -> Axes:
    axes = _add_axes(figure, *plan.corner(index, len(panels)), plan.width, plan.height)
    letter = f"({chr(ord('a') + index % 26)}) " if len(panels) > 1 else ""
    room = max(12, int(_LETTERS_PER_INCH * plan.width))
    axes.set_title(letter + plain(panels[index].title, room - 4), loc="left")
    grid.label(axes)
    if index % plan.columns:
        axes.tick_params(labelleft=False)
        axes.set_ylabel("")
    return axes


def _add_bars(figure: Figure, plan: _PageLayout, scales: Sequence[ColourScale]) -> None:
    """Draw one colour bar beneath each run of panels in a row that share a scale."""
    runs = itertools.groupby(range(len(scales)), lambda i: (i // plan.columns, id(scales[i])))
    for _, run in runs:
        first, *rest = run
        scale, span = scales[first], plan.span(1 + len(rest))
        if scale.label is None:
            continue
        left, top = plan.corner(first, len(scales))
        length = min(0.9 * span, _LONGEST_BAR)
        axes = _add_axes(
            figure, left + (span - length) / 2, top + plan.height + plan.below, length, _BAR
        )
        figure.colorbar(
            ScalarMappable(scale.norm, scale.colormap),
            cax=axes,
            orientation="horizontal",
            extend=scale.extend,
            extendfrac=_BAR / length,
            label=scale.label,
            ticks=ticker.MaxNLocator(round(2 + 1.7 * length), steps=[1, 2, 5]),
        )
