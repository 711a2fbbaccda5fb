"""Which part of an array a figure shows: its frames, and the axes that are drawn."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tecfill.axis import Axis, Role, find_axis
from tecfill.errors import DataError, UsageError
from tecfill.field import Box, Layout
from tecfill.formats.dates import date_of, parse_dates, time_axis
from tecfill.steps.grid.alignment import nearest, typical_step
from tecfill.steps.grid.orientation import Orientation
from tecfill.steps.plot import cuts
from tecfill.steps.plot.request import PlotRequest

LOCAL_TIME = "Local time"  # the name of a time axis that is not in UTC
_SPATIAL = (Role.SPACE, Role.LATITUDE, Role.LONGITUDE)
_MOST_LINES = 6
_CLOCK = re.compile(r"([01]?[0-9]|2[0-3]):([0-5][0-9])")


@dataclass(frozen=True, eq=False)
class View:
    """The part of an array that a figure shows.

    `index` selects it from the array. `drawn` and `frame_axis` are positions among the array's
    axes. `region` holds the two ends that are kept of some drawn axes, by the same positions. With
    `in_local_time`, a drawn time axis is the local time at the `longitude` of the cut.
    """

    layout: Layout
    index: tuple[slice, ...]
    drawn: tuple[int, ...]
    frame_axis: int | None
    region: Mapping[int, tuple[float, ...]] = field(default_factory=dict)
    is_keogram: bool = False
    in_local_time: bool = False

    @classmethod
    def of(cls, layout: Layout, request: PlotRequest) -> View:
        """Choose the view. Axes neither drawn nor animated are cut in the middle, or at a frame."""
        frame, animated = request.frame, request.animated
        if animated and frame is not None:
            raise UsageError("An animation shows every frame. Leave out --frame, or write a .png.")
        is_cut = request.at is not None or request.keogram is not None
        drawn, rest = _split_axes(layout, frame is not None and not is_cut)
        region = _region(layout, drawn, request)
        index = [slice(None)] * len(layout.axes)
        if is_cut:
            places = _cut(layout, drawn, rest, request)
            for i, place in places.items():
                index[i] = slice(place, place + 1)
            drawn = [i for i in drawn if i not in places]
            if layout.time_index not in drawn:
                drawn = [rest.pop(0), *drawn]
        frame_axis = rest[0] if rest else None
        for i in rest[1 if animated else 0 :]:
            place = layout.shape[i] // 2
            if frame is not None and i == frame_axis:
                place = _find_frame(layout.axes[i], frame)
            index[i] = slice(place, place + 1)
        if frame_axis is None and frame not in (None, "0"):
            why = "the figure shows all frames" if is_cut else f"{layout.name} has one frame"
            raise UsageError(f"--frame is {frame}, but {why}. Leave it out.")
        in_local_time = is_cut and request.coordinates == "local-time"
        is_keogram = request.keogram is not None
        view = cls(
            layout, tuple(index), tuple(drawn), frame_axis, region, is_keogram, in_local_time
        )
        view._check_coordinates(request)
        return view

    def _check_coordinates(self, request: PlotRequest) -> None:
        if request.view is None and request.coordinates == "geographic":
            return
        if request.at is not None and request.coordinates == "magnetic":
            raise UsageError("--at takes a geographic place. Leave out --coordinates magnetic.")
        if not self.is_map and (request.view is not None or math.isnan(self.longitude)):
            flag = (
                f"--view {request.view}" if request.view else f"--coordinates {request.coordinates}"
            )
            raise DataError(
                f"{request.inputs[0]} has no latitudes and longitudes, which {flag} needs. Leave "
                "that option out."
            )

    @cached_property
    def _orientation(self) -> Orientation:
        return Orientation([self.layout.axes[i] for i in self.drawn])

    @cached_property
    def _kept(self) -> list[tuple[np.ndarray | slice, Axis]]:
        """For each axis of a frame, its positions within the region, and the axis of those."""
        stored = [self.drawn[i] for i in self._orientation.order]
        return [
            cuts.within(axis, self.region[i]) if i in self.region else (slice(None), axis)
            for i, axis in zip(stored, self._orientation.axes, strict=True)
        ]

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """The axes of one frame, in standard orientation."""
        first, *others = (axis for _, axis in self._kept)
        if self.in_local_time:
            seconds = require_times(first.unix_seconds() if first.role is Role.TIME else None)
            first = time_axis(seconds + 240 * ((self.longitude + 180) % 360 - 180), LOCAL_TIME)
        return first, *others

    @property
    def longitude(self) -> float:
        """The longitude of a keogram or of a series at one place, and else NaN."""
        for i, axis in enumerate(self.layout.axes):
            place = self.index[i].start or 0
            if i not in self.drawn and axis.places is not None:
                return float(axis.places[place, 1])
            if i not in self.drawn and axis.role is Role.LONGITUDE and axis.coords is not None:
                return float(axis.positions[place])
        return math.nan

    @property
    def box(self) -> Box:
        """The cells that have to be read."""
        return self.layout.box(self.index)

    @property
    def frames(self) -> range:
        """The positions along `frame_axis` that are shown."""
        axis = self.frame_axis
        return range(1) if axis is None else range(self.layout.shape[axis])[self.index[axis]]

    @property
    def times(self) -> slice:
        """The slice of the time axis that has to be read."""
        time = self.layout.time_index
        return slice(None) if time is None else self.index[time]

    @property
    def is_map(self) -> bool:
        """Whether a frame is latitude by longitude, with coordinates."""
        roles = [axis.role for axis in self.axes if axis.coords is not None]
        return len(self.axes) == 2 and roles == [Role.LATITUDE, Role.LONGITUDE]

    @property
    def is_colour(self) -> bool:
        """Whether a frame has a third axis, of three channels."""
        return len(self.axes) == 3

    @property
    def is_series(self) -> bool:
        """Whether the data is drawn as lines: one series, or a few columns along time."""
        if len(self.axes) == 1 or self.is_keogram:
            return not self.is_keogram
        first, second = self.axes[:2]
        if first.role is not Role.TIME and second.role is not Role.CHANNEL:
            return False
        return not self.is_colour and second.size <= _MOST_LINES

    @property
    def time_axis(self) -> Axis | None:
        """The time of each frame that is shown."""
        time = self.layout.time_index
        if time is None or time in self.drawn:
            return None
        places = np.arange(self.layout.shape[time])[self.times]
        return self.layout.axes[time].take(np.broadcast_to(places, len(self.frames)))

    def take(self, window: np.ndarray) -> np.ndarray:
        """Arrange the values read at `box` as (frame, *axes), broadcasting axes of length 1."""
        part = np.broadcast_to(window, self.layout.crop(self.box).shape)
        sizes = [self.layout.shape[i] for i in self.drawn]
        frames = np.moveaxis(part, self.drawn, range(-len(sizes), 0)).reshape(-1, *sizes)
        frames = np.stack([self._orientation.forward(frame) for frame in frames])
        for axis, (kept, _) in enumerate(self._kept, 1):
            frames = frames[(slice(None),) * axis + (kept,)]
        return frames

    def caption(self, frame: int) -> str:
        """Describe where a frame lies along each axis that is not drawn, such as its date."""
        words = []
        for i, axis in sorted(
            enumerate(self.layout.axes), key=lambda each: each[1].role is Role.LONGITUDE
        ):
            if i not in self.drawn and (axis.size > 1 or axis.coords is not None):
                place = self.frames[frame] if i == self.frame_axis else self.index[i].start or 0
                unnamed = "frame" if i == self.frame_axis else f"axis {i} at"
                words.append(_describe(axis, place, unnamed))
        return ", ".join(words)


def degrees(angle: float, sides: str) -> str:
    """Write an angle with its hemisphere. `sides` is "SN" or "WE"."""
    angle = round((float(angle) + 180) % 360 - 180, 4)
    return f"{abs(angle):g}°{sides[angle > 0] if angle % 180 else ''}"


def require_times(times: np.ndarray | None) -> np.ndarray:
    """Return the times that `--coordinates` needs, or refuse an input that has none."""
    if times is None:
        raise DataError(
            "The input's frames have no dates, so their local time is unknown. Give its time "
            "units such as 'hours since 2020-01-01', or leave out --coordinates."
        )
    return times


def _rows_and_columns(layout: Layout, drawn: list[int], flag: str) -> list[int]:
    """Return the two axes of space that a frame has."""
    found = [i for i in drawn if layout.axes[i].role in _SPATIAL]
    if len(found) != 2:
        raise DataError(
            f"{flag} needs maps or pictures, and {layout.name} has the axes "
            f"{', '.join(axis.name for axis in layout.axes)}. Name their roles with --axes, or "
            "choose a table's column with --frame."
        )
    return found


def _region(layout: Layout, drawn: list[int], request: PlotRequest) -> dict[int, tuple[float, ...]]:
    """Return the ends to keep, by axis. A polar view cuts latitudes in its own coordinates."""
    if request.region is None:
        return {}
    rows, columns = _rows_and_columns(layout, drawn, "--region")
    ends = {rows: request.region[:2], columns: request.region[2:]}
    return {columns: ends[columns]} if request.view else ends


def _cut(layout: Layout, drawn: list[int], rest: list[int], request: PlotRequest) -> dict[int, int]:
    """Return the position that `--at` or `--keogram` picks along each axis that it cuts."""
    axes, flag = layout.axes, "--keogram" if request.at is None else "--at"
    stations = next((i for i in drawn if axes[i].places is not None), None)
    if request.at is not None and stations is not None and layout.time_index in drawn:
        return {stations: cuts.station_at(axes[stations], *request.at)}
    rows, columns = _rows_and_columns(layout, drawn, flag)
    if not rest:
        raise DataError(f"{flag} runs through the frames, and {layout.name} has one. Leave it out.")
    places = dict(
        zip((columns, rows), reversed(request.at or [request.keogram or 0.0]), strict=False)
    )
    return {i: cuts.cell_at(axes[i], place, flag) for i, place in places.items()}


def _split_axes(layout: Layout, picks_frame: bool) -> tuple[list[int], list[int]]:
    """Return the axes to draw, and the other axes with the frame axis first."""
    axes = layout.axes
    real = [i for i in Orientation(axes).order if axes[i].size > 1]
    if not real:
        raise DataError(f"{layout.name} has a single cell, so there is nothing to draw.")
    colour = [i for i in real[2:] if axes[i].role is Role.CHANNEL and axes[i].size == 3][-1:]
    plain = [i for i in real if axes[i].role is not Role.CHANNEL]
    if len(plain) < 2:
        drawn = real[:2]
    elif find_axis(axes, Role.DAY) in plain[1:2] and axes[plain[-1]].role is Role.UNORDERED:
        drawn = plain[:2]  # a folded series: time of day against day, for one sensor
    elif {Role.LATITUDE, Role.LONGITUDE} <= {axes[i].role for i in plain}:
        drawn = [i for i in plain if axes[i].role in (Role.LATITUDE, Role.LONGITUDE)]
    else:
        drawn = [*plain[-2:], *colour]
    if picks_frame and len(real) == 2 and axes[real[0]].role is Role.TIME:
        drawn = real[:1]  # one column of a table
    return drawn, [i for i in real if i not in drawn]


def _find_frame(axis: Axis, text: str) -> int:
    """Find the frame that `text` names: by number, label, time of day or date."""
    if re.fullmatch(r"[0-9]{1,12}", text) and int(text) < axis.size:
        return int(text)
    if axis.labels is not None and text in axis.labels:
        return axis.labels.index(text)
    have, want, period = axis.unix_seconds(), parse_dates([text]), None
    if clock := _CLOCK.fullmatch(text):
        have, want = axis.hours_of_day(), np.array([int(clock[1]) + int(clock[2]) / 60])
        period = 24.0
    if have is not None and want is not None:
        place, apart = nearest(have, want, period)
        if apart[0] <= typical_step(have):
            return int(np.argmax(np.isclose(have, have[place[0]], rtol=0, atol=1e-6)))
    last = axis.size - 1
    ends = f" ({_describe(axis, 0)} to {_describe(axis, last)})" if have is not None else ""
    raise UsageError(f"--frame {text!r} names no frame. They run from 0 to {last}{ends}.")


def _describe(axis: Axis, place: int, unnamed: str = "frame") -> str:
    seconds = axis.unix_seconds() if axis.role is Role.TIME else None
    if seconds is not None:
        return f"{date_of(round(seconds[place])):%Y-%m-%d %H:%M:%S}".removesuffix(":00") + " UTC"
    words = [] if axis.labels is None else [axis.labels[place]]
    if axis.places is not None and np.isfinite(axis.places[place]).all():
        words += map(degrees, axis.places[place], ("SN", "WE"))
    if words:
        return ", ".join(words)
    if axis.role in (Role.LATITUDE, Role.LONGITUDE) and axis.coords is not None:
        return degrees(axis.positions[place], "SN" if axis.role is Role.LATITUDE else "WE")
    axis = replace(axis, name=unnamed) if axis.name.startswith("dim_") else axis
    return f"{axis.name} {axis.positions[place]:g} {axis.units}".strip()
