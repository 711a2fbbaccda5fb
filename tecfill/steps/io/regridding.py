"""Lay a background or a covariate on the input's cells, whatever its own grid and times."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tecfill.axis import Axis, Role, find_axis
from tecfill.calendars import month_count, names_an_epoch
from tecfill.errors import DataError
from tecfill.field import Box, Layout
from tecfill.formats.raster.placement import in_frame_of, place_difference
from tecfill.formats.source import ALL_FRAMES, Source
from tecfill.steps.grid.alignment import extent, typical_step
from tecfill.steps.grid.resampling import DAY, Weights, in_space, in_time
from tecfill.steps.io.plane import Loader, box_reader
from tecfill.steps.io.side_arrays import loader

_CELLS_AT_ONCE = 2**22  # of the frames that are read and resampled together
_ON_THE_GLOBE = (Role.LATITUDE, Role.LONGITUDE)


class NoCommonTime(DataError):
    """An array has nothing to say of any of the input's times."""


@dataclass(frozen=True)
class Rules:
    """How values may be carried to other cells.

    blends        they may be averaged, which angles and classes may not
    earlier_days  a time that the array lacks is taken from its earlier days at that time of day
    until         frames after this many seconds since 1970 are not used
    """

    blends: bool = True
    earlier_days: bool = False
    until: float = math.inf


class Regridded(NamedTuple):
    """A loader on the input's cells, and the number of the input's times at which it has gaps."""

    load: Loader
    lacking: int = 0


class _Step(NamedTuple):
    """The `weights` from the source's axes `own`, which are one or two, to the `wanted` axis."""

    own: tuple[int, ...]
    wanted: int
    weights: Weights


def regridded(source: Source, reference: Layout, name: str, rules: Rules) -> Regridded:
    """Return a loader of the source on the reference's cells. Axes that it lacks get length 1.

    Cells that the source does not reach are NaN, and a source that reaches none is refused.
    """
    own, time = source.layout, reference.time_index
    weights = _in_time(own, reference, rules)
    if weights is None or time is None or own.time_index is None:
        return Regridded(_on_the_grid(source, reference, name, rules))
    axis = own.axes[own.time_index]
    at_own_times = replace(
        reference, axes=(*reference.axes[:time], axis, *reference.axes[time + 1 :])
    )
    load_frames = _on_the_grid(source, at_own_times, name, rules)
    if not weights.covered.any():
        hint = ", or earlier days" * rules.earlier_days
        raise NoCommonTime(
            f"{name} does not overlap the input in time: it has {extent(axis)}, and the input "
            f"{extent(reference.axes[time])}. Give one that has those times{hint}."
        )

    def load(cells: slice | Box) -> np.ndarray:
        box = reference.box(cells)
        part, shape = weights.part(box[time]), reference.crop(box).shape
        frame = max(math.prod(shape) // shape[time], math.prod(own.shape) // axis.size)
        blocks = (
            (np.arange(run.start, run.stop), load_frames((*box[:time], run, *box[time + 1 :])))
            for run in _runs(part.nodes, max(_CELLS_AT_ONCE // frame, 1))
        )
        return part.apply(blocks, time)

    return Regridded(load, int(np.count_nonzero(~weights.covered)))


def _runs(nodes: np.ndarray, longest: int) -> Iterator[slice]:
    """Cover ascending positions with ranges of at most `longest`, or yield one if there is none."""
    nodes = nodes if len(nodes) else np.zeros(1, int)
    while len(nodes):
        count = int(np.searchsorted(nodes, nodes[0] + longest))
        yield slice(int(nodes[0]), int(nodes[count - 1]) + 1)
        nodes = nodes[count:]


def _in_time(layout: Layout, reference: Layout, rules: Rules) -> Weights | None:
    """Weigh the frames for the reference's times. None for one frame or another clock."""
    if layout.time_index is None or reference.time_index is None:
        return None
    own, wanted = layout.axes[layout.time_index], reference.axes[reference.time_index]
    if own.size == 1 or own.coords is None or wanted.coords is None:
        return None
    have, want, day, until = own.positions, wanted.positions, None, math.inf
    if (clock := own.clock) and (other := wanted.clock) and clock.timeline == other.timeline:
        have, want, day, until = clock.seconds(have), other.seconds(want), DAY, rules.until
    elif (months := month_count(own.units)) and (others := month_count(wanted.units)):
        have, want = have * months[0] + months[1], want * others[0] + others[1]
    elif own.units != wanted.units or names_an_epoch(own.units) or own.guessed or wanted.guessed:
        return None
    if not np.isfinite(have.sum() + want.sum()):
        return None
    return in_time(
        have, want, day=day, earlier_days=rules.earlier_days, until=until, blends=rules.blends
    )


def _on_the_grid(source: Source, reference: Layout, name: str, rules: Rules) -> Loader:
    """Return a loader of a source that has the reference's times, or none."""
    with suppress(DataError):
        return loader(source, reference, name)
    if how := place_difference(source.layout, reference):
        raise _refusal(name, how, "Reproject it first")
    layout, read = in_frame_of(source.layout, reference), box_reader(source)
    steps = list(_steps(layout, reference, name, rules))
    if not all(step.weights.covered.any() for step in steps):
        step = next(step for step in steps if not step.weights.covered.any())
        own, wanted = layout.axes[step.own[0]], reference.axes[step.wanted]
        raise DataError(
            f"{name} does not overlap the input: it has {extent(own)}, and the input "
            f"{extent(wanted)}. Give one that covers the input's cells."
        )
    order = [axis for step in steps for axis in step.own]
    order += [axis for axis in range(len(layout.axes)) if axis not in order]

    def load(cells: slice | Box) -> np.ndarray:
        box, stored = reference.box(cells), list(layout.box(ALL_FRAMES))
        parts, nodes = [step.weights.part(box[step.wanted]) for step in steps], []
        for step, part in zip(steps, parts, strict=True):
            sizes = [layout.shape[axis] for axis in step.own]
            needed = np.unravel_index(part.nodes if len(part.nodes) else [0], sizes)
            for axis, along in zip(step.own, needed, strict=True):
                stored[axis] = slice(int(along.min()), int(along.max()) + 1)
            nodes.append(np.ravel_multi_index(np.mgrid[[stored[i] for i in step.own]], sizes))
        values = read(tuple(stored)).values.transpose(order).reshape([n.size for n in nodes])
        for axis, (part, own) in enumerate(zip(parts, nodes, strict=True)):
            values = part.apply([(own.ravel(), values)], axis)
        wanted = [step.wanted for step in steps]
        shape = [part.stop - part.start if i in wanted else 1 for i, part in enumerate(box)]
        return values.transpose(np.argsort(wanted)).reshape(shape)

    return load


def _steps(layout: Layout, reference: Layout, name: str, rules: Rules) -> Iterator[_Step]:
    """Pair each of the layout's axes with one of the reference's, and weigh it."""
    left = [i for i, axis in enumerate(layout.axes) if axis.size > 1]
    free = list(range(len(reference.axes)))
    stations = next((i for i in free if reference.axes[i].places is not None), None)
    globe = tuple(i for role in _ON_THE_GLOBE if (i := find_axis(layout.axes, role)) in left)
    if stations is not None and len(globe) == 2:
        places = np.asarray(reference.axes[stations].places)
        if all(layout.axes[i].frame == "geographic" for i in globe):
            north, east = (
                in_space(layout.axes[i], at, 0, rules.blends)
                for i, at in zip(globe, places.T, strict=True)
            )
            yield _Step(globe, stations, north.crossed(east))
            left, free = [i for i in left if i not in globe], [i for i in free if i != stations]
    for index in left:
        own = layout.axes[index]
        wanted = _partner(own, layout, reference, free)
        if wanted is None:
            how = f"the input has no axis like its {extent(own)}"
            raise _refusal(name, how, "Cut that axis out, or choose a variable as FILE:VAR")
        free.remove(wanted)
        yield _Step((index,), wanted, _weights(own, reference.axes[wanted], name, rules))


def _partner(own: Axis, layout: Layout, reference: Layout, free: list[int]) -> int | None:
    """Find the reference's axis of the same role: by name, or else in the order of storage."""
    alike = [i for i in free if reference.axes[i].role is own.role]
    named = [i for i in alike if reference.axes[i].name.lower() == own.name.lower()]
    counts = [sum(axis.role is own.role for axis in each.axes) for each in (layout, reference)]
    return next(iter(named or (alike if counts[0] == counts[1] else ())), None)


def _weights(own: Axis, wanted: Axis, name: str, rules: Rules) -> Weights:
    if own is wanted:
        return Weights.picking(np.arange(own.size), own.size)
    if own.labels is not None and wanted.labels is not None and not own.is_ordered:
        place = {label: index for index, label in enumerate(own.labels)}
        return Weights.picking(np.array([place.get(k, -1) for k in wanted.labels]), own.size)
    how = f"it has {extent(own)}, and the input {extent(wanted)}"
    if own.coords is None or wanted.coords is None or not own.is_ordered:
        if own.size == wanted.size and own.places is None:
            return Weights.picking(np.arange(own.size), own.size)
        raise _refusal(name, how, "Give both coordinates, or the same shape")
    units_differ = own.role is Role.SPACE and len({own.units, wanted.units} - {""}) > 1
    if own.role is Role.TIME or own.frame != wanted.frame or units_differ:
        raise _refusal(name, how, "Give both the same kind of coordinate")
    if not np.isfinite(own.positions.sum() + wanted.positions.sum()):
        raise _refusal(name, f"the coordinates of {own.name} have gaps", "Mend them first")
    return in_space(own, wanted.positions, typical_step(wanted.positions), rules.blends)


def _refusal(name: str, how: str, remedy: str) -> DataError:
    return DataError(f"{name} cannot be laid on the input's cells: {how}. {remedy}.")
