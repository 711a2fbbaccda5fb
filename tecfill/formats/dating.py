"""The times of files that are to be joined, where they have no time axis or it names no date."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.calendars import names_an_epoch
from tecfill.field import Box, Field
from tecfill.formats.dates import date_of, dates_in_names, time_axis
from tecfill.formats.source import ALL_FRAMES, Source


def with_times(paths: Sequence[Path], sources: Sequence[Source]) -> Sequence[Source]:
    """Put dates on the sources' time axes. Single maps get a new first axis.

    A file's date is its scalar time coordinate, else an attribute such as `time_coverage_start`,
    else in its name. Whichever tells all the files apart is used. Hours that name no epoch count
    from that date. Sources that are dated already, or cannot be, come back as they are.
    """
    times = [_time_of(source) for source in sources]
    if all(time is None or (time.size == 1 and time.coords is None) for time in times):
        instants = [_detail(source, "instant") for source in sources]
        if None in instants:
            dates = _dates(paths, sources)
            instants = [] if dates is None else [time_axis(date[None]) for date in dates]
        return list(map(_with_time, sources, instants)) or sources
    undated = [t for t in times if t and t.seconds_per_unit() and not names_an_epoch(t.units)]
    if len(undated) < len(times) or not _start_anew(undated):
        return sources
    dates = _dates(paths, sources)
    return sources if dates is None else list(map(_with_time, sources, map(_from, undated, dates)))


def _time_of(source: Source) -> Axis | None:
    index = source.layout.time_index
    return None if index is None else source.layout.axes[index]


def _detail(source: Source, key: str) -> Any:
    return source.layout.origin.details.get(key) if source.layout.origin else None


def _dates(paths: Sequence[Path], sources: Sequence[Source]) -> np.ndarray | None:
    """Find each file's date.

    An attribute called only `date` may tell when the file was made, so a date in the file's name is
    preferred to it.
    """
    in_folders = [Path("-".join(path.absolute().parts[-4:])) for path in paths]  # 2021/03/01/a.nc
    ways = (
        partial(_stated, sources, "date"),
        partial(dates_in_names, paths),
        partial(_stated, sources, "vague_date"),
        partial(dates_in_names, in_folders),
    )
    return next((dates for way in ways if (dates := way()) is not None), None)


def _stated(sources: Sequence[Source], key: str) -> np.ndarray | None:
    dates = [_detail(source, key) for source in sources]
    return np.array(dates) if None not in dates and len(set(dates)) == len(dates) else None


def _start_anew(times: Sequence[Axis]) -> bool:
    """Whether each file counts from its own start, and not on from the last one's end."""
    return max(time.positions.min() for time in times) <= min(t.positions.max() for t in times)


def _from(time: Axis, date: float) -> Axis:
    """Make an axis count from `date`. Hours of the day count from the midnight before it."""
    first = time.positions.min() * (time.seconds_per_unit() or 0)
    epoch = date_of(date - first if first == date % 86400 else date)
    return replace(time, attrs={**time.attrs, "units": f"{time.units.split()[0]} since {epoch}"})


def _with_time(source: Source, time: Axis) -> Source:
    """Replace the source's time axis, or put `time` before its axes if it has none."""
    layout, index = source.layout, source.layout.time_index
    time = replace(time, role=Role.TIME, guessed=False)
    if index is None:
        dated = replace(layout, axes=(time, *layout.axes))
    else:
        name = layout.axes[index].name
        time = time if name.startswith("dim_") else replace(time, name=name)
        dated = replace(layout, axes=(*layout.axes[:index], time, *layout.axes[index + 1 :]))

    def redated(field: Field, box: Box) -> Field:
        part = dated.crop(box)
        errors = None if field.errors is None else field.errors.reshape(part.shape)
        return Field(field.values.reshape(part.shape), part, errors)

    def load(frames: slice) -> Field:
        return redated(source.load(ALL_FRAMES if index is None else frames), dated.index(frames))

    def load_box(box: Box) -> Field:
        assert source.load_box is not None
        return redated(source.load_box(box[1:] if index is None else box), box)

    return Source(dated, load, source.streams, load_box if source.load_box else None)
