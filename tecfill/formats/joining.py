"""Join several files along time, and keep track of which frames came from which file."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.calendars import month_count, names_an_epoch
from tecfill.errors import DataError, warn
from tecfill.field import Box, Field, Layout
from tecfill.formats.dating import with_times
from tecfill.formats.raster.placement import in_frame_of, place_difference
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.units import same_units

_SAME_INSTANT = 0.01  # tolerance as a fraction of a time step, for float32 times


@dataclass(frozen=True, eq=False)
class FilePart:
    """One file's contribution to a joined series: its `frames` go to the indices `places`.

    Multiplying a time in the file's units by `scale` and adding `offset` gives the series' units.
    """

    path: Path
    frames: np.ndarray
    places: np.ndarray
    scale: float = 1.0
    offset: float = 0.0

    def within(self, places: np.ndarray) -> FilePart:
        """Restrict the part to these ascending indices of the series, and renumber its own."""
        kept = np.isin(self.places, places)
        return replace(
            self, frames=self.frames[kept], places=np.searchsorted(places, self.places[kept])
        )

    @property
    def span(self) -> slice:
        """The shortest range of the file's frames that contains all of `frames`."""
        return slice(int(self.frames.min()), int(self.frames.max()) + 1)


def join(paths: Sequence[Path], sources: Sequence[Source], options: ReadOptions) -> Source:
    """Join sources along time, in order. At a shared instant, the file that starts later wins.

    Maps without a time axis get one from their dates (see `with_times`). Series without time
    coordinates are joined in the order given.
    """
    sources = with_times(paths, sources)
    time = _shared_time_index(paths, [source.layout for source in sources])
    axes = [source.layout.axes[time] for source in sources]
    starts = [times.min() for times in _common_times(paths, axes)[0]]
    order = np.argsort(starts, kind="stable")
    paths, sources = [paths[i] for i in order], [sources[i] for i in order]
    axis, parts = _merge(paths, [axes[i] for i in order])
    first = sources[0].layout
    joined_axes = (*first.axes[:time], axis, *first.axes[time + 1 :])
    layout = replace(
        first,
        axes=joined_axes,
        stored_dtype=np.result_type(*(source.layout.stored_dtype for source in sources)),
        valid_range=_widest([source.layout.valid_range for source in sources]),
    )
    if first.origin is not None:
        # If the formats differ, "axes" is left empty, so that writers copy nothing from the files.
        alike = len({(each.layout.format, each.layout.detail("opened")) for each in sources}) == 1
        details = {**first.origin.details, "axes": joined_axes if alike else (), "parts": parts}
        layout = replace(layout, origin=replace(first.origin, details=details))

    def gather(box: Box, read: Callable[[Source, Box], Field]) -> Field:
        window, wanted = layout.crop(box), np.arange(axis.size)[box[time]]
        options.check_size(paths[0], window.shape, 2 * layout.dtype.itemsize)
        values, errors = np.empty(window.shape, layout.dtype), None
        for source, part in zip(sources, (part.within(wanted) for part in parts), strict=True):
            if part.frames.size:
                field = read(source, (*box[:time], part.span, *box[time + 1 :]))
                place(values, field.values, part, time)
                if field.errors is not None:
                    if errors is None:
                        errors = np.full(window.shape, np.nan, field.errors.dtype)
                    place(errors, field.errors, part, time)
        return Field(values, window, errors)

    def load(frames: slice) -> Field:
        return gather(layout.index(frames), lambda source, box: source.load(box[time]))

    def load_box(box: Box) -> Field:
        return gather(box, lambda source, own: (source.load_box or source.read().crop)(own))

    return Source(layout, load, True, load_box if all(s.load_box for s in sources) else None)


def _widest(ranges: Sequence[tuple[float, float] | None]) -> tuple[float, float] | None:
    stated = [each for each in ranges if each]
    if len(stated) < len(ranges):
        return None
    return min(low for low, _ in stated), max(high for _, high in stated)


def place(target: np.ndarray, span: np.ndarray, part: FilePart, time: int) -> None:
    """Copy the frames read at `part.span` to their positions in the joined array `target`."""
    taken = np.moveaxis(span, time, 0)[part.frames - part.span.start]
    np.moveaxis(target, time, 0)[part.places] = taken


def parts_of(layout: Layout) -> list[FilePart] | None:
    """Find the files and frames that a layout was read from, even after cuts or insertions.

    Inserted time steps belong to no part. Returns None if the axes no longer match the files'.
    """
    origin, time = layout.origin, layout.time_index
    read_axes = layout.detail("axes", ())
    if origin is None or len(read_axes) != len(layout.axes):
        return None
    pairs = enumerate(zip(read_axes, layout.axes, strict=True))
    if not all(_same_coordinates(old, new) for index, (old, new) in pairs if index != time):
        return None
    every = np.arange(1 if time is None else read_axes[time].size)
    parts = origin.details.get("parts", [FilePart(origin.path, every, every)])
    if not all(part.path.exists() for part in parts):
        return None
    if time is None or np.array_equal(read_axes[time].positions, layout.axes[time].positions):
        return parts
    old, new = read_axes[time], layout.axes[time]
    if old.coords is None or new.coords is None or len(np.unique(new.positions)) < new.size:
        return None
    order = np.argsort(new.positions)
    found = order[np.searchsorted(new.positions, old.positions, sorter=order).clip(0, new.size - 1)]
    is_kept = new.positions[found] == old.positions
    if not is_kept.any() or old.units != new.units:
        return None
    kept = [(part, is_kept[part.places]) for part in parts]
    return [replace(p, frames=p.frames[k], places=found[p.places[k]]) for p, k in kept if k.any()]


def _same_coordinates(one: Axis, other: Axis) -> bool:
    return (
        one.size == other.size
        and one.labels == other.labels
        and (one.places is None or other.places is None or np.allclose(one.places, other.places))
        and np.allclose(one.positions, other.positions, rtol=1e-6, atol=1e-9)
    )


def _shared_time_index(paths: Sequence[Path], layouts: Sequence[Layout]) -> int:
    first = layouts[0]
    time = first.time_index
    if time is None:
        raise DataError(
            f"{paths[0]} has no time axis to join the inputs along, and their names and attributes "
            "do not give each a date of its own. Name the axis with --axes, put dates such as "
            "2021-03-01 in the names, or fill the files one at a time with `tecfill batch`."
        )
    for path, layout in zip(paths, layouts, strict=True):
        if difference := _difference(first, layout):
            raise DataError(
                f"{path} cannot be joined to {paths[0]}: {difference}. Bring them to one grid "
                "and unit, or fill them one at a time with `tecfill batch`."
            )
    return time


def _difference(first: Layout, other: Layout) -> str | None:
    """Say why `other` cannot be joined to `first`, or return None if it can."""
    if how := place_difference(other, first):
        return how
    other = in_frame_of(other, first)
    roles = [", ".join(axis.role for axis in layout.axes) for layout in (other, first)]
    if roles[0] != roles[1]:
        return f"its axes are ({roles[0]}), not ({roles[1]})"
    if first.units and other.units and not same_units(first.units, other.units):
        return f"its values are in {other.units}, not {first.units}"
    if first.bounds != other.bounds:
        return f"its values span {other.bounds}, not {first.bounds}"
    for theirs, ours in zip(other.axes, first.axes, strict=True):
        if ours.role is Role.TIME:
            if (theirs.coords is None) != (ours.coords is None):
                return "only one of them states its times"
        elif theirs.frame != ours.frame:
            return f"its {theirs.name} is {theirs.frame}, not {ours.frame}"
        elif not _same_coordinates(theirs, ours):
            return f"its axis {_outline(theirs)} differs from {_outline(ours)}"
    return None


def _outline(axis: Axis) -> str:
    ends = axis.labels or [f"{value:g}" for value in axis.positions[[0, -1]]]
    return f"{axis.name} ({axis.size} values, {ends[0]} to {ends[-1]})"


def _common_times(
    paths: Sequence[Path], axes: Sequence[Axis]
) -> tuple[list[np.ndarray], list[tuple[float, float]]]:
    """Return each file's times in the first file's units, and each scale and offset used."""
    if axes[0].coords is None:
        ends = np.cumsum([axis.size for axis in axes])
        return np.split(np.arange(ends[-1]), ends[:-1]), [(1.0, 0.0)] * len(axes)
    changes = [_conversion(path, axis, axes[0]) for path, axis in zip(paths, axes, strict=True)]
    times = [
        np.asarray(axis.coords) if (scale, offset) == (1, 0) else axis.positions * scale + offset
        for axis, (scale, offset) in zip(axes, changes, strict=True)
    ]
    return times, changes


def _conversion(path: Path, axis: Axis, target: Axis) -> tuple[float, float]:
    """Return the scale and offset that convert a time axis to the units of `target`."""
    if (axis.units, axis.calendar) == (target.units, target.calendar):
        return 1.0, 0.0
    own, wanted = axis.clock, target.clock
    if own and wanted and own.timeline == wanted.timeline:
        return own.change_to(wanted, axis.positions[0])
    months, wanted_months = month_count(axis.units), month_count(target.units)
    if months and wanted_months and axis.calendar == target.calendar:
        return months[0] / wanted_months[0], (months[1] - wanted_months[1]) / wanted_months[0]
    raise DataError(
        f"{path} counts time in {axis.units!r} ({axis.calendar} calendar), which cannot be turned "
        f"into {target.units!r} ({target.calendar}). Give the inputs the same time units."
    )


def _merge(paths: Sequence[Path], axes: Sequence[Axis]) -> tuple[Axis, list[FilePart]]:
    """Build the joined time axis and each file's part in it, from files sorted by start."""
    times, changes = _common_times(paths, axes)
    every = np.concatenate(times)
    owners = np.repeat(np.arange(len(axes)), [axis.size for axis in axes])
    steps = np.concatenate([np.abs(np.diff(own.astype(np.float64))) for own in times])
    tolerance = _SAME_INSTANT * np.median(steps) if steps.size else 0.0
    order = np.argsort(every, kind="stable")
    firsts = np.flatnonzero(np.r_[True, np.diff(every[order]) > tolerance])
    winners = np.maximum.reduceat(order, firsts)
    parts = []
    for index, (path, change) in enumerate(zip(paths, changes, strict=True)):
        places = np.flatnonzero(owners[winners] == index)
        parts.append(
            FilePart(path, winners[places] - np.searchsorted(owners, index), places, *change)
        )
        _check_overlap(path, axes[index], axes[index].size - len(places))
    labels = [label for axis in axes for label in axis.labels or ()]
    axis = replace(
        axes[0],
        size=len(winners),
        coords=None if axes[0].coords is None else every[winners],
        labels=tuple(labels[i] for i in winners) if len(labels) == len(every) else None,
    )
    return axis, parts


def _check_overlap(path: Path, axis: Axis, lost: int) -> None:
    """Warn if files overlap by more than the one midnight that consecutive days share."""
    if lost == 0 or (lost == 1 and axis.size > 2):
        return
    if not names_an_epoch(axis.units):
        raise DataError(
            f"{path} shares {lost} of its times with another input, and their units "
            f"({axis.units!r}) name no date. Give them units such as 'hours since 2020-01-01'."
        )
    message = f"{path}: {lost} of its {axis.size} frames are replaced by a later file's."
    warn(message)
