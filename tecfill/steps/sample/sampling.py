"""Maps read at given times and places, from memory or from a file of any length."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tecfill import formats
from tecfill.errors import DataError, UsageError, warn
from tecfill.field import Field, Kind, Layout
from tecfill.formats.dates import date_of
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.tables.points import map_positions, possible_places
from tecfill.formats.tables.times import as_seconds
from tecfill.steps.io.kinds import full_turn, kind_of
from tecfill.steps.io.stored_layers import open_layer
from tecfill.steps.sample.interpolation import Bracket, Ruler, interpolate

_CELLS_AT_ONCE = 2**25  # a day of one-degree maps is read whole, and a longer record in parts
_LAYERS = ("std", "field_std")
_REASONS = {
    "impossible": "have no possible time, place or direction",
    "time": "lie outside its time",
    "area": "lie outside its area",
    "gap": "lie where it has no value",
}


class Samples(NamedTuple):
    """The map at each point, NaN outside it. `std` is None if the map has no errors."""

    values: np.ndarray
    std: np.ndarray | None


class Sampler:
    """A series of maps and its `layers` of errors, read at points. It counts those it misses.

    Errors are interpolated like values, since those of neighbouring cells rise and fall together.
    """

    def __init__(self, source: Source, layers: Mapping[str, Source], where: object) -> None:
        self.layout, self.where, self.keys = source.layout, where, ["", *layers]
        self.missed, self.total = dict.fromkeys(_REASONS, 0), 0
        self._sources = [source, *layers.values()]
        time, lat, lon = self._positions = map_positions(self.layout, where)
        axes = self.layout.axes
        seconds = None if time is None else axes[time].unix_seconds()
        self._times = None if seconds is None else Ruler.of_times(seconds)
        self._rulers = Ruler.of_latitudes(axes[lat]), Ruler.of_longitudes(axes[lon])
        fitting = max(1, _CELLS_AT_ONCE // (axes[lat].size * axes[lon].size))
        self._frames = fitting if source.streams or seconds is None else len(seconds)
        self._load = lru_cache(maxsize=1)(self._read)

    @classmethod
    def of_files(cls, paths: Sequence[Path], options: ReadOptions) -> Sampler:
        """Open files joined along time, with `<var>_std` or IONEX's RMS maps if all have them."""
        source = formats.open_sources(paths, options)[0]
        layers = {key: open_layer(paths, source.layout, key, options) for key in _LAYERS}
        return cls(source, {key: layer for key, layer in layers.items() if layer}, paths[0])

    @classmethod
    def of_field(cls, field: Field, std: np.ndarray | None = None) -> Sampler:
        """Take maps in memory, and their standard deviations."""
        layers = {} if std is None else {"std": Source.of(Field(std, field.layout))}
        return cls(Source.of(field), layers, field.name)

    def at(self, time: np.ndarray | None, lat: np.ndarray, lon: np.ndarray) -> list[np.ndarray]:
        """Return an array for each of `keys`. `time` is in Unix seconds; one map needs none."""
        frames = self._bracket_times(time, len(lat))
        rows, columns = (r.bracket(at) for r, at in zip(self._rulers, (lat, lon), strict=True))
        inside = np.ones(len(lat), bool)
        for reason, sound in (
            ("impossible", possible_places(lat, lon) & (True if time is None else ~np.isnan(time))),
            ("time", frames.inside),
            ("area", rows.inside & columns.inside),
        ):
            self.missed[reason] += int(np.count_nonzero(inside & ~sound))
            inside &= sound
        results = [np.full(len(lat), np.nan) for _ in self.keys]
        part = np.minimum(frames.first, frames.second) // self._frames
        for number in np.unique(part[inside]):
            some = np.flatnonzero(inside & (part == number))
            own, start = frames.take(some), int(number) * self._frames
            stop = max(start + self._frames, int(own.first.max()), int(own.second.max())) + 1
            own = own._replace(first=own.first - start, second=own.second - start)
            brackets = [own, rows.take(some), columns.take(some)]
            for key, result, maps in zip(self.keys, results, self._load(start, stop), strict=True):
                result[some] = (
                    interpolate(maps, brackets) if key else _read_off(maps, brackets, self.layout)
                )
        gaps = np.isnan(results[0])
        self.missed["gap"] += int(np.count_nonzero(inside & gaps))
        self.total += len(lat)
        return [np.where(gaps, np.nan, result) for result in results]

    def warn_of_missed(self) -> None:
        """Say how many points stayed empty, and why."""
        reasons = {key: f"{n:,} {_REASONS[key]}" for key, n in self.missed.items() if n}
        if "time" in reasons and self._times is not None:
            first, last = (f"{date_of(tick):%Y-%m-%d %H:%M}" for tick in self._times.ticks[[0, -1]])
            reasons["time"] += f" ({first} to {last} UTC)"
        if reasons:
            warn(
                f"{sum(self.missed.values()):,} of {self.total:,} rows get no value from "
                f"{self.where} and stay empty: {', '.join(reasons.values())}."
            )

    def _bracket_times(self, time: np.ndarray | None, count: int) -> Bracket:
        if self._times is not None and time is not None:
            return self._times.bracket(time)
        if self._times is not None and len(self._times.ticks) > 1:
            raise DataError(
                f"{self.where} has maps of {len(self._times.ticks)} times, and the points have no "
                "time. Give them one, or name its column with --column time=NAME."
            )
        first = np.zeros(count, np.intp)
        return Bracket(first, first, np.zeros(count), np.ones(count, bool))

    def _read(self, start: int, stop: int) -> list[np.ndarray]:
        """Read these frames of each source as (time, latitude, longitude)."""
        axes = [position for position in self._positions if position is not None]
        sizes = [self.layout.shape[position] for position in axes[-2:]]
        arrays = (source.load(slice(start, stop)).values for source in self._sources)
        return [np.moveaxis(each, axes, range(len(axes))).reshape(-1, *sizes) for each in arrays]


def _read_off(maps: np.ndarray, brackets: list[Bracket], layout: Layout) -> np.ndarray:
    """Interpolate by the kind of value: the nearest class, and angles around the circle."""
    kind = kind_of(layout)
    if kind is Kind.CATEGORY:
        return interpolate(maps, [b._replace(share=np.round(b.share)) for b in brackets])
    if kind is not Kind.ANGLE:
        return interpolate(maps, brackets)
    turn = full_turn(layout) or 360.0
    east, north = (interpolate(f(maps * (2 * np.pi / turn)), brackets) for f in (np.sin, np.cos))
    lowest = -turn / 2 if np.nanmin(maps, initial=0) < 0 else 0
    return (np.arctan2(east, north) * turn / (2 * np.pi) - lowest) % turn + lowest


def sample_points(
    sampler: Sampler, time: ArrayLike | None, lat: ArrayLike, lon: ArrayLike
) -> Samples:
    """Read maps at points whose arrays broadcast together, and warn of those that miss them."""
    shape, seconds, places = flattened(time, lat, lon)
    results = sampler.at(seconds, *places)
    sampler.warn_of_missed()
    found = {key: each.reshape(shape) for key, each in zip(sampler.keys, results, strict=True)}
    return Samples(found[""], found.get("std"))


def flattened(
    time: ArrayLike | None, *numbers: ArrayLike
) -> tuple[tuple[int, ...], np.ndarray | None, list[np.ndarray]]:
    """Broadcast arrays together. Return their shape, the Unix seconds and the others, all flat."""
    seconds = np.zeros(()) if time is None else as_seconds(time)
    try:
        arrays = np.broadcast_arrays(seconds, *(np.asarray(each, float) for each in numbers))
    except ValueError as error:
        raise UsageError(f"Times and places must be arrays that fit together: {error}") from None
    seconds, *others = (array.ravel() for array in arrays)
    return arrays[0].shape, None if time is None else seconds, others
