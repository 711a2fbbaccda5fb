"""The style that all figures share: a journal's full width, small type, and no math markup."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import UTC
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis as PlotAxis
from matplotlib.figure import Figure

from tecfill.axis import Axis, Role
from tecfill.field import Layout
from tecfill.formats.units import units_label
from tecfill.steps.plot.view import LOCAL_TIME

WIDTH = 7.2  # inches
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_LONGEST_TEXT = 90
_STYLE = {
    "text.parse_math": False,  # names and units come from users' files
    "font.size": 7.5,
    "axes.titlesize": 8,
    "axes.titlepad": 3.5,
    "axes.labelpad": 2.5,
    "axes.linewidth": 0.5,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "figure.titlesize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "tecfill",
    **{
        f"{axis}tick.{key}": value
        for axis in "xy"
        for key, value in {
            "labelsize": 6.5,
            "major.size": 2.5,
            "major.width": 0.5,
            "major.pad": 2,
        }.items()
    },
}


@dataclass(frozen=True, eq=False)
class Drawing:
    """A figure that shows its first frame. `show(i)` turns it into frame i."""

    figure: Figure
    frames: int = 1
    show: Callable[[int], None] = lambda frame: None


def style() -> AbstractContextManager[None]:
    """Apply this style instead of the user's matplotlibrc, so figures are the same everywhere."""
    return matplotlib.style.context(["default", _STYLE])


def plain(text: object, longest: int = _LONGEST_TEXT) -> str:
    """Return `text` as one printable line, shortened in the middle if it is too long."""
    line = "".join(c if c.isprintable() else " " for c in str(text))
    if len(line) <= longest:
        return line
    return f"{line[: longest // 2]}…{line[-(longest // 2) :]}"


def with_units(name: str, units: str) -> str:
    """Return the label of an axis or a colour bar: the name, with readable units in brackets."""
    units = units_label(units)
    return plain(name, 40) + ("" if units in ("", "1") else f" ({plain(units, 24)})")


def quantity(layout: Layout) -> str:
    """Return the variable's long name or name, capitalising a phrase but not a word like "pH"."""
    name = str(layout.attrs.get("long_name", layout.name))
    return name[0].upper() + name[1:] if " " in name and name.split(" ")[0].islower() else name


def positions(axis: Axis) -> np.ndarray:
    """Return the plot coordinates of an axis's cells; dates become matplotlib's day numbers."""
    seconds = axis.unix_seconds() if axis.role is Role.TIME else None
    if seconds is None:
        return axis.positions
    return dates.date2num(np.datetime64(0, "s")) + seconds / 86400


def label_axis(target: PlotAxis, axis: Axis, ticks: int = 8) -> None:
    """Give `target` the ticks (dates, labels or numbers), the name and the units of `axis`."""
    if axis.role is Role.TIME and axis.unix_seconds() is not None:
        locator = dates.AutoDateLocator(UTC, minticks=max(2, ticks // 2), maxticks=ticks + 2)
        target.set_major_locator(locator)
        target.set_major_formatter(dates.ConciseDateFormatter(locator, UTC, show_offset=False))
        first, last = (dates.num2date(day, UTC) for day in positions(axis)[[0, -1]])
        days = dict.fromkeys(f"{date:%Y-%m-%d}" for date in (first, last))
        name = LOCAL_TIME if axis.name == LOCAL_TIME else "Time (UTC)"
        target.set_label_text(f"{name}, {' to '.join(days)}")
        return
    target.set_major_locator(
        ticker.MaxNLocator(ticks, steps=[1, 2, 5], integer=axis.coords is None)
    )
    if axis.labels is not None and axis.coords is None:
        names = {index: plain(label, 9) for index, label in enumerate(axis.labels)}
        target.set_major_formatter(lambda value, _: names.get(round(value), ""))
    target.set_label_text(with_units(axis.name, axis.units))


def forecast_start(places: np.ndarray, is_forecast: np.ndarray | None) -> float | None:
    """Return where a forecast begins: midway to the last of the ascending `places` before it."""
    if is_forecast is None or not is_forecast.any():
        return None
    first = int(np.argmax(is_forecast))
    return float(places[max(first - 1, 0) : first + 1].mean())


def stacked_rows(count: int, title: str, height: float = 1.5) -> tuple[Figure, list[Axes]]:
    """Create a figure of `count` line charts, one above another, that share their x axis."""
    figure = Figure((WIDTH, 0.9 + height * count), layout="constrained")
    rows = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    for axes in rows:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y")
        axes.margins(x=0.01)
        axes.set_axisbelow(True)
    if title:
        figure.suptitle(plain(title))
    figure.align_ylabels(rows)
    return figure, rows


def legend_below(figure: Figure, entries: Mapping[str, Any]) -> None:
    """Add one legend under the figure.

    Each label gets a leading space, as matplotlib skips labels that start with an underscore.
    """
    labels = [f" {plain(label, 50)}" for label in entries]
    columns = max(1, min(len(labels), 110 // (max(map(len, labels)) + 6)))
    figure.legend(list(entries.values()), labels, loc="outside lower center", ncols=columns)
