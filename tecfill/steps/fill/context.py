"""--context: frames borrowed from the neighbouring days, and fills that join without a jump."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tecfill.errors import DataError, warn
from tecfill.field import Box, Field, Flag, Layout
from tecfill.formats.product import LAYERS
from tecfill.formats.source import ReadOptions
from tecfill.formats.units import same_units
from tecfill.steps.fill.filled import Filled
from tecfill.steps.fill.quantities import Quantities
from tecfill.steps.grid.alignment import Alignment, align, name_of, typical_step
from tecfill.steps.io.inputs import Plane, TileInputs, open_planes

Span = tuple[float, float]  # the first and last time, in seconds since 1970
_SAME_INSTANT = 0.5  # seconds


@dataclass(frozen=True)
class Context:
    """Borrow `hours` on either side from those of the `neighbours` that reach so near.

    The fill is made to continue the finished `outputs` of the days before and after.
    """

    hours: float
    neighbours: tuple[Path, ...] = ()
    outputs: tuple[Path, ...] = ()


def seconds_of(layout: Layout) -> np.ndarray | None:
    """Return each frame's time in seconds since 1970, or None if there are no real dates."""
    return None if layout.time_index is None else layout.axes[layout.time_index].unix_seconds()


def span_of(layout: Layout) -> Span | None:
    """Return the first and last time of a variable, if it has real dates."""
    seconds = seconds_of(layout)
    if seconds is None or not np.isfinite(seconds).all():
        return None
    return round(seconds.min()), round(seconds.max())  # as a report gives them


def reaches(neighbour: Span, own: Span, hours: float) -> bool:
    """Tell whether the neighbour covers some of the `hours` before or after."""
    margin = 3600 * hours + _SAME_INSTANT
    before = neighbour[0] < own[0] and neighbour[1] >= own[0] - margin
    return before or (neighbour[1] > own[1] and neighbour[0] <= own[1] + margin)


@dataclass(frozen=True, eq=False)
class Seam:
    """The neighbour's `values` at a `frame` of the variable, and the `seconds` that fading takes.

    `values` has the variable's axes, with one frame. `seconds` is negative for a later neighbour.
    """

    frame: int
    values: np.ndarray
    seconds: float


class Lengthened(NamedTuple):
    """A plane with borrowed frames, among which its own are `kept`, and the seams to close."""

    plane: Plane
    kept: slice
    seams: Sequence[Seam] = ()


def with_context(
    planes: Sequence[Plane], context: Context, open_input: Callable[[Path], list[Plane]]
) -> list[Lengthened]:
    """Lengthen each plane by the ends of its neighbours, passing over those that do not fit."""
    opened = functools.cache(open_input)

    def neighbour(path: Path, index: int) -> Plane:
        if len(opened(path)) != len(planes):
            raise DataError("It has other variables.")
        return opened(path)[index]

    return [
        _lengthened(plane, context, functools.partial(neighbour, index=index), len(planes) > 1)
        for index, plane in enumerate(planes)
    ]


def _lengthened(
    own: Plane, context: Context, neighbour: Callable[[Path], Plane], by_name: bool
) -> Lengthened:
    layout, seconds = own.layout, seconds_of(own.layout)
    if seconds is None or (np.diff(seconds) < 0).any():
        raise DataError(
            f"{name_of(layout, layout.name)}: --context needs a time axis with real dates in "
            "ascending order. Leave the option out."
        )
    borrowed: dict[int, tuple[float, TileInputs | None]] = {}
    ends = []
    for path in context.outputs:
        try:
            ends.append(_nearest_frame(_open_output(path, layout, by_name), layout, seconds))
        except DataError as error:
            warn(f"The fill cannot be made to continue {path}. {error}")
    for instant, _ in ends:
        if not seconds[0] - _SAME_INSTANT <= instant <= seconds[-1] + _SAME_INSTANT:
            borrowed[round(instant)] = instant, None  # a gap, unless its input is there too
    for path in context.neighbours:
        try:
            for instant, frame in _borrow(neighbour(path), layout, seconds, context.hours):
                borrowed[round(instant)] = instant, frame
        except DataError as error:
            warn(f"No context is taken from {path}. {error}")
    ordered = [borrowed[key] for key in sorted(borrowed)]
    plane, kept = _with_frames(own, seconds, ordered)
    every = np.sort([*seconds, *(instant for instant, _ in ordered)])
    fading = 3600 * context.hours + typical_step(every)
    seams = [
        Seam(int(np.abs(every - at).argmin()), values, fading if at < seconds.mean() else -fading)
        for at, values in ends
    ]
    return Lengthened(plane, kept, seams)


def _with_frames(
    own: Plane, seconds: np.ndarray, frames: Sequence[tuple[float, TileInputs | None]]
) -> tuple[Plane, slice]:
    layout, time = own.layout, own.layout.time_index or 0
    single, axis = _one_frame(layout), layout.axes[time]
    empty = TileInputs(Field(np.broadcast_to(layout.dtype.type(np.nan), single.shape), single))
    before = [frame or empty for instant, frame in frames if instant < seconds[0]]
    after = [frame or empty for instant, frame in frames if instant > seconds[-1]]
    kept = slice(len(before), len(before) + axis.size)
    instants = np.array([instant for instant, _ in frames])
    extra = axis.positions[0] + (instants - seconds[0]) / (axis.seconds_per_unit() or 1.0)
    coords = np.concatenate([extra[: kept.start], axis.positions, extra[kept.start :]])
    longer = replace(axis, size=len(coords), coords=coords, labels=None)
    lengthened = replace(layout, axes=(*layout.axes[:time], longer, *layout.axes[time + 1 :]))

    def load(cells: slice | Box) -> TileInputs:
        box = lengthened.box(cells)
        first, last = box[time].start, box[time].stop
        inner = slice(max(first - kept.start, 0), min(last, kept.stop) - kept.start)
        in_frame = (*box[:time], slice(0, 1), *box[time + 1 :])

        def cut(frames: Sequence[TileInputs]) -> list[TileInputs]:
            return [each.changed(itemgetter(in_frame), single.crop(in_frame)) for each in frames]

        middle = (
            [own.load((*box[:time], inner, *box[time + 1 :]))] if inner.start < inner.stop else []
        )
        later = after[max(first - kept.stop, 0) : max(last - kept.stop, 0)]
        parts = [*cut(before[first:last]), *middle, *cut(later)]
        given = TileInputs.joined(parts, time, lengthened.crop(box))
        return replace(given, arrays=middle[0].arrays) if middle else given

    return (replace(own, layout=lengthened, load=load) if frames else own), kept


def _open_output(path: Path, layout: Layout, by_name: bool) -> Plane:
    """Some formats keep the variable's name, and others hold one array under a name of theirs."""
    try:
        return open_planes([path], ReadOptions(layout.name))[0]
    except DataError:
        if by_name:
            raise
        return open_planes([path], ReadOptions())[0]


def _nearest_frame(output: Plane, layout: Layout, seconds: np.ndarray) -> tuple[float, np.ndarray]:
    """The instant and the values at which a neighbour's output meets the record."""
    theirs, alignment = _laid_on(output, layout)
    apart = theirs - seconds[-1] if theirs.mean() > seconds.mean() else seconds[0] - theirs
    index = int(np.where(apart > -_SAME_INSTANT, apart, np.inf).argmin())
    return float(theirs[index]), alignment(output.load(slice(index, index + 1)).field.values)


def _borrow(
    neighbour: Plane, layout: Layout, seconds: np.ndarray, hours: float
) -> list[tuple[float, TileInputs]]:
    """The neighbour's frames near the record, each on the record's own grid."""
    theirs, alignment = _laid_on(neighbour, layout)
    apart = np.maximum(seconds[0] - theirs, theirs - seconds[-1])
    near = np.flatnonzero((apart > _SAME_INSTANT) & (apart <= 3600 * hours + _SAME_INSTANT))
    if not near.size:
        return []
    given, single = neighbour.load(slice(int(near[0]), int(near[-1]) + 1)), _one_frame(layout)

    def frame(position: int) -> TileInputs:
        index = neighbour.layout.index(slice(position, position + 1))
        return given.changed(lambda array: alignment(array[index]).copy(), single)

    return [(float(theirs[i]), frame(i - near[0])) for i in near]


def _laid_on(neighbour: Plane, layout: Layout) -> tuple[np.ndarray, Alignment]:
    """The neighbour's times, and the way from one of its frames to the record's grid."""
    theirs = seconds_of(neighbour.layout)
    if theirs is None:
        raise DataError("Its times are not dates.")
    if not same_units(neighbour.layout.units, layout.units):
        raise DataError(f"Its units are {neighbour.layout.units!r} and not {layout.units!r}.")
    names = name_of(neighbour.layout, "the neighbour"), name_of(layout, "the input")
    return theirs, align(_one_frame(neighbour.layout), _one_frame(layout), names)


def _one_frame(layout: Layout) -> Layout:
    """The layout of any single frame, whatever its time."""
    axes = list(layout.window(slice(0, 1)).axes)
    axes[layout.time_index or 0] = replace(axes[layout.time_index or 0], coords=None, labels=None)
    return replace(layout, axes=tuple(axes))


def close_seams(
    filled: Filled, tile: Box, seams: Sequence[Seam], layout: Layout, quantities: Quantities
) -> None:
    """Make a tile's filled cells continue the neighbours' outputs, in place.

    Both days have filled one frame: the midnight that they share, or the neighbour's nearest
    frame, which this day borrows. Their difference there is added to this day's fill, and fades
    out over the hours of context. Observations, and so any steps in them, stay as they are.
    """
    time = layout.time_index or 0
    own = [seam for seam in seams if tile[time].start <= seam.frame < tile[time].stop]
    if not own:
        return
    seconds = layout.axes[time].positions * (layout.axes[time].seconds_per_unit() or 1.0)
    frames = np.arange(tile[time].start, tile[time].stop)

    def at(frame: int) -> Filled:
        return filled.crop(layout.index(slice(frame - frames[0], frame - frames[0] + 1)))

    for seam in own:
        theirs = seam.values
        for axis, part in enumerate(tile):
            if axis != time:
                theirs = theirs.take(range(part.start, part.stop), axis, mode="wrap")
        step = np.nan_to_num(quantities.difference(theirs, at(seam.frame).values))
        step *= ~quantities.is_discrete
        # The fading ends before the other seam, and before the window does.
        ends = [other.frame for other in own if other is not seam]
        ends += [f for f in (frames[0] - 1, frames[-1] + 1) if 0 <= f < len(seconds)]
        shares = (seconds[ends] - seconds[seam.frame]) / seam.seconds
        fading = seam.seconds * shares[shares > 0].min(initial=1.0)
        for frame, share in zip(
            frames, (seconds[frames] - seconds[seam.frame]) / fading, strict=True
        ):
            if 0 <= share < 1:
                _shift(at(int(frame)), step * np.cos(np.pi / 2 * share) ** 2, quantities)
        shared = at(seam.frame)
        np.copyto(shared.values, theirs, where=(shared.flags == Flag.FILLED) & ~np.isnan(theirs))


def _shift(frame: Filled, step: np.ndarray, quantities: Quantities) -> None:
    """Add the step to the filled cells, without making a non-negative quantity negative."""
    layers = [array for key, array in frame.layers.items() if LAYERS[key].like_values]
    for values in (frame.values, *layers):
        moved = np.maximum(values + step, np.minimum(values, quantities.sign_floor))
        moved = quantities.confine(moved.astype(values.dtype))
        np.copyto(values, moved, where=frame.flags == Flag.FILLED)
