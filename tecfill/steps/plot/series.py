"""Line charts of series: the observations as dots, and each fill with its intervals."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from tecfill.engine.numerics.standardised import Z90
from tecfill.steps.plot import figures
from tecfill.steps.plot.panels import Panel
from tecfill.steps.plot.request import PlotRequest
from tecfill.steps.plot.view import View

_BENEATH = {"error": "Error", "difference": "Difference"}  # panels that get a chart of their own
_STYLES: dict[str, dict[str, Any]] = {
    "observed": {"color": "0.1", "ls": "", "marker": ".", "mew": 0, "zorder": 3},
    "truth": {"color": "0.45", "linewidth": 0.6, "zorder": 1.5},
    "reference": {"color": figures.COLOURS[4], "linewidth": 0.8, "zorder": 1.5},
}
_MOST_BANDS, _SHADE = 3, 0.22


def draw_series(view: View, panels: Sequence[Panel], request: PlotRequest) -> figures.Drawing:
    """Draw one chart for each column of a table. Errors and differences go beneath."""
    layout, along = view.layout, view.axes[0]
    names = [figures.quantity(layout)]
    if len(view.axes) > 1:
        columns = view.axes[1]
        names = list(columns.labels or [f"{layout.name} {i}" for i in range(columns.size)])
    lines = [panel for panel in panels if panel.kind not in _BENEATH]
    rows = [(name, lines, column) for column, name in enumerate(names) if lines]
    for kind, word in _BENEATH.items():
        beneath = [panel for panel in panels if panel.kind == kind]
        if beneath and (len(names) == 1 or not lines or kind == "difference"):
            is_plain = lines and len(names) == 1
            rows += [
                (word if is_plain else f"{word} of {n}", beneath, i) for i, n in enumerate(names)
            ]
    title = "" if request.title == "" else ", ".join(filter(None, [request.title, view.caption(0)]))
    figure, charts = figures.stacked_rows(len(rows), title, 1.9 if len(rows) == 1 else 1.25)
    file_names = list(dict.fromkeys(p.file_name for p in panels if p.kind not in _STYLES))
    entries: dict[str, Any] = {}
    for axes, (name, shown, column) in zip(charts, rows, strict=True):
        cut = [_column(panel, column) for panel in shown]
        entries |= _draw_row(axes, figures.positions(along), cut, file_names)
        axes.set_ylabel(
            textwrap.fill(figures.with_units(name, layout.units), 24 if rows[1:] else 36)
        )
        if request.limits and shown is lines:
            axes.set_ylim(request.limits)
    named = replace(along, name="index") if along.name.startswith("dim_") else along
    figures.label_axis(charts[-1].xaxis, named)
    if set(entries) - set(names):
        figures.legend_below(figure, entries)
    return figures.Drawing(figure)


def _column(panel: Panel, column: int) -> Panel:
    def cut(values: np.ndarray) -> np.ndarray:
        return values[0].reshape(values.shape[1], -1)[:, column]

    forecast = None if panel.forecast is None else cut(panel.forecast)
    quantiles = {level: cut(values) for level, values in panel.quantiles.items()}
    return replace(panel, values=cut(panel.values), forecast=forecast, quantiles=quantiles)


def _draw_row(
    axes: Axes, places: np.ndarray, panels: Sequence[Panel], file_names: list[str]
) -> dict[str, Any]:
    """Draw the panels of one column, and return their legend entries."""
    entries: dict[str, Any] = {}
    fills = {panel.file_name: panel.values for panel in panels if panel.kind == "filled"}
    dot = float(np.clip(60 / np.sqrt(len(places)), 1.5, 5))
    for panel in panels:
        values = panel.values
        place = file_names.index(panel.file_name) if panel.file_name in file_names else 0
        colour = figures.COLOURS[place % len(figures.COLOURS)]
        if panel.kind == "std" and panel.file_name in fills:
            for depth, (name, ends) in enumerate(_bands(panel, fills[panel.file_name]).items()):
                axes.fill_between(places, *ends, color=colour, alpha=_SHADE, linewidth=0)
                overlaid = 1 - (1 - _SHADE) ** (depth + 1)
                entries[name] = Patch(color=colour, alpha=overlaid, linewidth=0)
            continue
        style: dict[str, Any] = {"ms": dot} | _STYLES.get(panel.kind, {"color": colour})
        ahead = np.zeros(len(places), bool) if panel.forecast is None else panel.forecast
        (line,) = axes.plot(places, np.where(ahead, np.nan, values), **style)
        if panel.kind not in _BENEATH or panel.file_name:
            entries[panel.file_name or panel.title] = line
        if ahead.any():
            joined = ahead | np.r_[ahead[1:], False]
            (entries["Forecast"],) = axes.plot(
                places[joined], values[joined], dashes=(3, 1.5), **style
            )
            axes.axvline(places[joined][0], color="0.45", linewidth=0.5, zorder=1)
        if panel.kind == "filled":  # a value between two gaps has no line to lie on
            gaps = np.pad(np.isnan(values), 1, constant_values=True)
            alone = gaps[:-2] & gaps[2:]
            axes.plot(places[alone], values[alone], ".", color=colour, ms=dot, mew=0)
    if panels[0].kind in _BENEATH:
        axes.axhline(0, color="0.3", linewidth=0.5, zorder=1)
    return entries


def _bands(spread: Panel, middle: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return the two ends of each band by its name, the widest first.

    Quantiles are paired from the outside in. Without a pair, the band is that of a normal.
    """
    levels, bands = sorted(spread.quantiles), {}
    for low, high in [*zip(levels, levels[::-1], strict=True)][
        : min(len(levels) // 2, _MOST_BANDS)
    ]:
        name = f"{100 * low:g}% to {100 * high:g}%"
        name = f"{100 * (high - low):g}% interval" if math.isclose(low + high, 1) else name
        bands[name] = spread.quantiles[low], spread.quantiles[high]
    half = Z90 * np.nan_to_num(spread.values)
    return bands or {"90% interval": (middle - half, middle + half)}
