"""Line charts of series: the observations as dots, and each fill with its 90% interval."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tecfill.engine.numerics.standardised import Z90
from tecfill.steps.plot import figures
from tecfill.steps.plot.panels import Panel
from tecfill.steps.plot.request import PlotRequest
from tecfill.steps.plot.view import View


def draw_series(view: View, panels: Sequence[Panel], request: PlotRequest) -> figures.Drawing:
    """Draw one chart for each column of a table. A single series gets its error beneath it."""
    layout, along = view.layout, view.axes[0]
    names = [figures.quantity(layout)]
    if len(view.axes) > 1:
        columns = view.axes[1]
        names = list(columns.labels or [f"{layout.name} {i}" for i in range(columns.size)])
    errors = [panel for panel in panels if panel.kind == "error"]
    lines = [panel for panel in panels if panel.kind != "error"]
    rows = [(name, lines, column) for column, name in enumerate(names) if lines]
    if errors and (len(names) == 1 or not lines):
        rows += [("Error" if lines else f"Error of {n}", errors, i) for i, n in enumerate(names)]
    title = "" if request.title == "" else ", ".join(filter(None, [request.title, view.caption(0)]))
    figure, charts = figures.stacked_rows(len(rows), title, 1.9 if len(rows) == 1 else 1.25)
    file_names = list(
        dict.fromkeys(p.file_name for p in panels if p.kind not in ("observed", "truth"))
    )
    entries: dict[str, Any] = {}
    for axes, (name, shown, column) in zip(charts, rows, strict=True):
        cut = [replace(p, values=p.values[0].reshape(along.size, -1)[:, column]) for p in shown]
        entries |= _draw_row(axes, figures.positions(along), cut, file_names)
        axes.set_ylabel(figures.with_units(name, layout.units))
        if request.limits and shown is lines:
            axes.set_ylim(request.limits)
    named = replace(along, name="index") if along.name.startswith("dim_") else along
    figures.label_axis(charts[-1].xaxis, named)
    if entries:
        figures.legend_below(figure, entries)
    return figures.Drawing(figure)


def _draw_row(
    axes: Axes, places: np.ndarray, panels: Sequence[Panel], file_names: list[str]
) -> dict[str, Any]:
    """Draw the panels of one column, and return their legend entries."""
    entries: dict[str, Any] = {}
    fills = {panel.file_name: panel.values for panel in panels if panel.kind == "filled"}
    dot = float(np.clip(60 / np.sqrt(len(places)), 1.5, 4))
    for panel in panels:
        values = panel.values
        place = file_names.index(panel.file_name) if panel.file_name in file_names else 0
        colour = figures.COLOURS[place % len(figures.COLOURS)]
        if panel.kind == "std" and panel.file_name in fills:
            middle, half = fills[panel.file_name], Z90 * np.nan_to_num(values)
            entries["90% interval"] = axes.fill_between(
                places, middle - half, middle + half, color=colour, alpha=0.22, linewidth=0
            )
            continue
        styles: dict[str, dict[str, Any]] = {
            "observed": {"color": "0.1", "ls": "", "marker": ".", "ms": dot, "mew": 0, "zorder": 3},
            "truth": {"color": "0.45", "linewidth": 0.6, "zorder": 1.5},
        }
        (line,) = axes.plot(places, values, **styles.get(panel.kind, {"color": colour}))
        if panel.kind != "error" or panel.file_name:
            entries[panel.file_name or panel.title] = line
        if panel.kind == "filled":  # a value between two gaps has no line to lie on
            gaps = np.pad(np.isnan(values), 1, constant_values=True)
            alone = gaps[:-2] & gaps[2:]
            axes.plot(places[alone], values[alone], ".", color=colour, ms=dot, mew=0)
    return entries
