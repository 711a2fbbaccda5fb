"""Which part of an array a figure shows: its frames, and the axes that are drawn."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tecfill.axis import Axis, Role, find_axis
from tecfill.errors import DataError, UsageError
from tecfill.field import Layout
from tecfill.formats.dates import date_of, parse_dates
from tecfill.steps.grid.alignment import nearest, typical_step
from tecfill.steps.grid.orientation import Orientation

_MOST_LINES = 6
_CLOCK = re.compile(r"([01]?[0-9]|2[0-3]):([0-5][0-9])")


@dataclass(frozen=True, eq=False)
class View:
    """The part of an array that a figure shows.

    `index` selects it from the array. `drawn` and `frame_axis` are positions among the array's
    axes.
    """

    layout: Layout
    index: tuple[slice, ...]
    drawn: tuple[int, ...]
    frame_axis: int | None

    @classmethod
    def of(cls, layout: Layout, frame: str | None, animated: bool) -> View:
        """Choose the view. Axes neither drawn nor animated are cut in the middle, or at `frame`."""
        if animated and frame is not None:
            raise UsageError("An animation shows every frame. Leave out --frame, or write a .png.")
        drawn, rest = _split_axes(layout, frame is not None)
        frame_axis = rest[0] if rest else None
        index = [slice(None)] * len(layout.axes)
        for i in rest[1 if animated else 0 :]:
            place = layout.shape[i] // 2
            if frame is not None and i == frame_axis:
                place = _find_frame(layout.axes[i], frame)
            index[i] = slice(place, place + 1)
        if frame_axis is None and frame not in (None, "0"):
            raise UsageError(f"--frame is {frame}, but {layout.name} has one frame. Leave it out.")
        return cls(layout, tuple(index), tuple(drawn), frame_axis)

    @cached_property
    def _orientation(self) -> Orientation:
        return Orientation([self.layout.axes[i] for i in self.drawn])

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axes of one frame, in standard orientation."""
        return self._orientation.axes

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
        if len(self.axes) == 1:
            return True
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
        """Cut (frame, *axes) from the values read at `times`, broadcasting axes of length 1."""
        window = np.broadcast_to(window, self.layout.window(self.times).shape)
        time = self.layout.time_index
        part = window[tuple(slice(None) if i == time else s for i, s in enumerate(self.index))]
        sizes = [self.layout.shape[i] for i in self.drawn]
        frames = np.moveaxis(part, self.drawn, range(-len(sizes), 0)).reshape(-1, *sizes)
        return np.stack([self._orientation.forward(frame) for frame in frames])

    def caption(self, frame: int) -> str:
        """Describe where a frame lies along each axis that is not drawn, such as its date."""
        words = []
        for i, axis in enumerate(self.layout.axes):
            if i not in self.drawn and (axis.size > 1 or axis.coords is not None):
                place = self.frames[frame] if i == self.frame_axis else self.index[i].start or 0
                words.append(_describe(axis, place))
        return ", ".join(words)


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


def _describe(axis: Axis, place: int) -> str:
    seconds = axis.unix_seconds() if axis.role is Role.TIME else None
    if seconds is not None:
        return f"{date_of(round(seconds[place])):%Y-%m-%d %H:%M:%S}".removesuffix(":00") + " UTC"
    if axis.labels is not None:
        return axis.labels[place]
    axis = replace(axis, name="frame") if axis.name.startswith("dim_") else axis
    return f"{axis.name} {axis.positions[place]:g} {axis.units}".strip()
