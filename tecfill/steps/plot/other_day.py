"""The file of `--minus`, laid on the input's cells by time of day."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from tecfill.axis import Axis
from tecfill.errors import DataError, UsageError, warn
from tecfill.field import Box, Kind, Layout
from tecfill.formats.dates import date_of
from tecfill.formats.source import Source
from tecfill.formats.units import same_units
from tecfill.steps.grid.alignment import extent, typical_step
from tecfill.steps.grid.resampling import DAY, Weights, in_time
from tecfill.steps.io.kinds import columns_of, is_direction, kind_of
from tecfill.steps.io.regridding import Rules, regridded

_SAME_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class OtherDay:
    """The values to subtract, on the cells that are shown, and the days that they come from."""

    values: np.ndarray
    days: str = ""


def read_other_day(source: Source, layout: Layout, box: Box, name: str) -> OtherDay:
    """Resample the source to the cells of `layout` in `box`.

    A source of several days gives their mean at each time of day. One that has the input's own
    period, a single frame or no dates is taken as it is.
    """
    parts = columns_of(layout) or [layout]
    if Kind.CATEGORY in map(kind_of, parts):
        raise UsageError(f"{layout.name} holds classes, which have no difference. Drop --minus.")
    units = source.layout.units, layout.units
    if all(units) and not same_units(*units):
        warn(f"{name} is in {units[0]!r}, but the input is in {units[1]!r}.")
    rules, time = Rules(blends=not any(map(is_direction, parts))), layout.time_index
    own, wanted = _dated(source.layout), _dated(layout)
    if own is None or wanted is None or time is None:
        return OtherDay(regridded(source, layout, name, rules).load(box))
    have, want = _seconds(own), _seconds(wanted)
    if own.size == 1 or np.allclose(_ends(have), _ends(want), 0, typical_step(have) / 2):
        return OtherDay(regridded(source, layout, name, rules).load(box))
    weights = _by_time_of_day(have, want, rules.blends).part(box[time])
    if not weights.covered.any():
        raise DataError(
            f"{name} lacks the time of day that is shown: it has {extent(own)}. Give a whole day."
        )
    at_own_times = replace(layout, axes=(*layout.axes[:time], own, *layout.axes[time + 1 :]))
    load = regridded(source, at_own_times, name, rules).load
    nodes = weights.nodes
    blocks = (
        (run, load((*box[:time], slice(run[0], run[-1] + 1), *box[time + 1 :])))
        for run in np.split(nodes, np.flatnonzero(np.diff(nodes) > 1) + 1)
    )
    days = "" if own.unix_seconds() is None else days_of(have, "Mean of ")
    return OtherDay(weights.apply(blocks, time), days)


def _dated(layout: Layout) -> Axis | None:
    time = layout.time_index
    return layout.axes[time] if time is not None and layout.axes[time].clock else None


def _seconds(axis: Axis) -> np.ndarray:
    assert axis.clock is not None
    return axis.clock.seconds(axis.positions)


def _ends(seconds: np.ndarray) -> tuple[float, float]:
    return seconds.min(), seconds.max()


def days_of(have: np.ndarray, prefix: str = "") -> str:
    """Name the day of these times, or the days after `prefix`. A last midnight starts no day."""
    closes = typical_step(have) < DAY - _SAME_SECONDS and len(have) > 1
    first, last = (date_of(round(s)).date() for s in (have.min(), have.max() - closes))
    end = str(last).removeprefix(f"{first.year}-")
    return str(first) if first == last else f"{prefix}{first} to {end}"


def _by_time_of_day(have: np.ndarray, want: np.ndarray, blends: bool) -> Weights:
    """Weigh alike each day of `have` that has a wanted time of day; without `blends`, the last."""
    step, span = typical_step(have), float(np.ptp(have))
    if step > DAY - _SAME_SECONDS:  # each frame stands for a whole day
        picked = np.argsort(have)
        days = [Weights.picking(np.full(len(want), frame), len(have)) for frame in picked]
    else:
        count = max(1, math.ceil((span - _SAME_SECONDS) / DAY))
        is_closed = span > count * DAY - _SAME_SECONDS  # it has 24:00 as well as 00:00
        start = have.min() - (_SAME_SECONDS if is_closed else step / 2)
        times = start + (want - start) % DAY
        if is_closed and len(want) > 1 and times[want.argmax()] < have.min() + _SAME_SECONDS:
            times[want.argmax()] += DAY
        days = [in_time(have, times + day * DAY, blends=blends) for day in range(count)]
    total = days[0]
    for day in days[1:]:
        summed = Weights(total.plain + day.plain, total.smooth + day.smooth)
        total = summed if blends else day.otherwise(total)
    shares = 1 / np.maximum(total.plain.sum(1), 1)
    return total.changed(lambda matrix: matrix * shares[:, None])
