"""Reading the arrays that a figure shows, and aligning them with the first input's grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from tecfill import formats
from tecfill.axis import Role
from tecfill.errors import DataError, UsageError
from tecfill.field import Flag, Layout
from tecfill.formats.plain_arrays import bits_for
from tecfill.formats.source import ReadOptions, Source
from tecfill.roles import make_axis
from tecfill.steps.grid.alignment import align, name_of
from tecfill.steps.io.kinds import columns_of, full_turn, is_direction
from tecfill.steps.io.layer_sources import open_beside, open_quantiles
from tecfill.steps.io.side_arrays import Resolver, loader
from tecfill.steps.plot.figures import quantity
from tecfill.steps.plot.other_day import OtherDay, days_of, read_other_day
from tecfill.steps.plot.request import PANELS, PlotRequest
from tecfill.steps.plot.view import View

# Y, U and V (less their offsets) to red, green and blue, by ITU-R BT.601.
_TO_RGB = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)
_TITLES = {"std": "Standard deviation", "error": "Filled \N{MINUS SIGN} truth"}
_NEEDS = {
    "observed": "the input with gaps as the first IN, or --observed",
    "filled": "a filled file",
    "truth": "--truth",
    "std": "a file with a standard deviation, from a method that has one",
    "error": "--truth",
    "reference": "--minus",
    "difference": "--minus",
}


@dataclass(frozen=True, eq=False)
class Panel:
    """One array to draw. `kind` is one of PANELS, and `values` are (frame, *view.axes).

    `forecast` is true at the cells flagged so. A series' `quantiles` go with its deviations.
    """

    kind: str
    values: np.ndarray
    file_name: str = ""
    heading: str = ""
    forecast: np.ndarray | None = None
    quantiles: Mapping[float, np.ndarray] = field(default_factory=dict)

    def title_of(self, frame: int) -> str:
        """Return the title over one frame, which says if the whole frame is a forecast."""
        if self.kind != "filled" or self.forecast is None:
            return self.title
        is_forecast = (
            self.forecast[frame].any()
            and (self.forecast[frame] | np.isnan(self.values[frame])).all()
        )
        if not is_forecast:
            return self.title
        return f"Forecast: {self.file_name}" if self.file_name else "Forecast"

    @property
    def title(self) -> str:
        """The panel's kind, and its file's name if the figure shows several files."""
        name = self.heading or _TITLES.get(self.kind, self.kind.capitalize())
        if not self.file_name:
            return name
        return self.file_name if self.kind == "filled" else f"{name}: {self.file_name}"


def read_panels(request: PlotRequest) -> tuple[View, list[Panel]]:
    """Read the panels asked for, or all that the inputs allow, at the frames shown only."""
    options, paths = request.read_options, request.inputs
    files = [formats.open_sources([path], options) for path in paths]
    view = View.of(_shown_layout(files[0]), request)
    reader = _PanelReader(view, [source.layout for source in files[0]], options)
    values = [reader.values(sources, path) for sources, path in zip(files, paths, strict=True)]
    observed, has_flags = _observed(reader, files[0], values[0], request)
    panels = [] if observed is None else [Panel("observed", observed)]
    first = int(observed is not None and len(paths) > 1 and not has_flags)
    truth = None
    if request.truth is not None:
        path, var = formats.split_spec(request.truth)
        sources = formats.open_sources([path], replace(options, var=var or options.var))
        truth = reader.values(sources, path)
        panels.append(Panel("truth", truth))
    other = None if request.minus is None else reader.other_day(request.minus)
    if other is not None:
        panels.append(
            Panel("reference", other.values, heading=other.days or Path(str(request.minus)).name)
        )
    names = [path.name for path in paths]
    names = names if len(set(names)) == len(names) else list(map(str, paths))
    for path, name, sources, filled in [*zip(paths, names, files, values, strict=True)][first:]:
        file_name = name if len(paths) - first > 1 else ""
        heading = "" if observed is not None else _heading(view, request, name, other)
        flags = reader.layer(path, sources, "flag")
        fill = Panel(
            "filled", filled, file_name, heading, None if flags is None else flags == Flag.FORECAST
        )
        panels.append(fill)
        derived = replace(fill, heading="")
        if (spread := reader.layer(path, sources, "std")) is not None:
            quantiles = reader.quantiles(path, sources) if view.is_series else {}
            panels.append(replace(derived, kind="std", values=spread, quantiles=quantiles))
        if truth is not None:
            panels.append(replace(derived, kind="error", values=reader.difference(filled, truth)))
        if other is not None:
            panels.append(
                replace(derived, kind="difference", values=reader.difference(filled, other.values))
            )
    kinds = request.panels
    if kinds is None and other is not None and not view.is_series:
        kinds = ("filled", "reference", "difference")
    return view, _chosen(panels, kinds)


def _heading(view: View, request: PlotRequest, name: str, other: OtherDay | None) -> str:
    """Title a file of which nothing says that it was filled, by what sets it apart."""
    if request.inputs[1:] or request.truth is not None or request.points:
        return name
    if other is None:
        return quantity(view.layout) if view.is_series or "long_name" in view.layout.attrs else name
    time = view.layout.time_index
    seconds = None if time is None else view.layout.axes[time].unix_seconds()
    return name if seconds is None or not other.days else days_of(seconds[view.times])


def _observed(
    reader: _PanelReader, sources: Sequence[Source], values: np.ndarray, request: PlotRequest
) -> tuple[np.ndarray | None, bool]:
    """Return the observed values, if they can be told, and whether the file has flags.

    They come from the mask, or the flags, or else the first of several inputs if it has gaps.
    """
    path = request.inputs[0]
    flags = reader.layer(path, sources, "flag")
    if request.observed is not None:
        return reader.values(sources, path, request.observed), flags is not None
    if flags is not None:
        return np.where(np.isin(flags, (Flag.OBSERVED, Flag.DISTRUSTED)), values, np.nan), True
    return values if len(request.inputs) > 1 and np.isnan(values).any() else None, False


def _chosen(panels: list[Panel], kinds: Sequence[str] | None) -> list[Panel]:
    for kind in kinds or ():
        if kind not in PANELS:
            raise UsageError(f"--panels has the unknown {kind!r}. Use {', '.join(PANELS)}.")
        if not any(panel.kind == kind for panel in panels):
            raise DataError(f"The panel {kind} needs {_NEEDS[kind]}.")
    return [panel for kind in kinds or PANELS for panel in panels if panel.kind == kind]


def _shown_layout(sources: Sequence[Source]) -> Layout:
    """Return the layout to draw, in which a video's planes form one colour picture."""
    layout = sources[0].layout
    if len(sources) == 1:
        return layout
    channel = replace(make_axis("channel", 3), role=Role.CHANNEL)
    return replace(layout, name="video", axes=(*layout.axes, channel), bounds=(0, 255))


@dataclass(frozen=True, eq=False)
class _PanelReader:
    """Reads the shown frames of any file, aligned with the `planes` of the first input."""

    view: View
    planes: Sequence[Layout]
    options: ReadOptions

    def values(self, sources: Sequence[Source], path: Path, mask: str | None = None) -> np.ndarray:
        if len(sources) != len(self.planes):
            raise DataError(
                f"{path} has {len(sources)} planes, and the first input has {len(self.planes)}. "
                "Choose one plane with --var."
            )
        # A loader alone would repeat one frame over all, as it does for masks.
        align(sources[0].layout, self.planes[0], (str(path), name_of(self.planes[0], "the input")))
        cells = self.view.box if len(self.planes) == 1 else self.view.times
        planes = [
            loader(source, layout, str(path))(cells)
            for source, layout in zip(sources, self.planes, strict=True)
        ]
        if mask is not None:
            seen = Resolver.of_files([], self.options).masks(mask, self.planes, np.logical_and)
            planes = [np.where(s(cells), p, np.nan) for s, p in zip(seen, planes, strict=True)]
        if len(planes) == 1:
            return self.view.take(planes[0])
        return self.view.take(_rgb(planes, self.planes[0])[:, *self.view.box[1:]])

    def layer(self, path: Path, sources: Sequence[Source], key: str) -> np.ndarray | None:
        source = open_beside(path, sources[0].layout, key, self.options)
        if source is None:
            return None
        if len(self.planes) == 1:
            return self.values([source], path)
        of_luma = loader(source, self.planes[0], str(path))(self.view.box[:-1])
        return self.view.take(np.stack([of_luma] * 3, -1))

    def quantiles(self, path: Path, sources: Sequence[Source]) -> dict[float, np.ndarray]:
        stored = open_quantiles(path, sources[0].layout, self.options) if not sources[1:] else {}
        return {level: self.values([source], path) for level, source in stored.items()}

    def other_day(self, spec: str) -> OtherDay:
        if len(self.planes) > 1:
            raise UsageError("--minus takes one plane of a video. Choose it with --var.")
        (layout,) = self.planes
        (source,) = Resolver.of_files([], self.options).find(spec, [layout], is_file=True)
        other = read_other_day(source, layout, self.view.box, spec)
        return replace(other, values=self.view.take(other.values))

    def difference(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Subtract two panels' values, the short way round for directions."""
        layout = self.view.layout
        parts = columns_of(layout) or [layout]
        turns = [(full_turn(part) or 360.0) if is_direction(part) else np.inf for part in parts]
        plain = one - other
        if np.isinf(turns).all():
            return plain
        turn = self.view.take(
            np.array(turns)[self.view.box[-1]] if parts[1:] else np.array(turns[0])
        )
        return plain - np.rint(plain / turn) * np.where(np.isinf(turn), 0, turn)


def _rgb(planes: Sequence[np.ndarray], luma: Layout) -> np.ndarray:
    """Convert YUV to RGB from 0 to 255. A pixel without luma is a gap; without chroma, grey."""
    assert luma.origin is not None
    scale = 256 / 2 ** bits_for(luma, planes[0])
    full = "XCOLORRANGE=FULL" in luma.origin.details.get("tags", ())
    height, width = planes[0].shape[1:]
    parts = [planes[0] * scale if full else (planes[0] * scale - 16) * 255 / 219]
    for plane in planes[1:]:
        rows = np.arange(height) // -(-height // plane.shape[1])
        columns = np.arange(width) // -(-width // plane.shape[2])
        chroma = np.nan_to_num(plane * scale - 128)[:, rows][:, :, columns]
        parts.append(chroma if full else chroma * 255 / 224)
    return np.clip(np.stack(parts, -1) @ _TO_RGB, 0, 255)
