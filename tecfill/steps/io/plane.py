"""A variable that is ready to be filled, and the loading of its tiles."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tecfill.field import Box, Field, Layout
from tecfill.formats.source import ALL_FRAMES, Source

Loader = Callable[[slice | Box], np.ndarray]  # cells of the input -> what broadcasts to them
_CELLS_AT_ONCE = 2**21  # of whole frames, from which a box is cut


@dataclass(frozen=True, eq=False)
class TileInputs:
    """Some cells of a plane. `domain`, `maps`, `covariates` and `backgrounds` broadcast to them.

    `maps` and `arrays` hold the method's file parameters of the kinds "field" and "array".
    """

    field: Field
    domain: np.ndarray | None = None
    maps: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    arrays: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    covariates: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    backgrounds: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def usable(self) -> np.ndarray:
        """The values, with NaN also outside the domain."""
        values = self.field.values
        return values if self.domain is None else np.where(self.domain, values, np.nan)

    def changed(self, change: Callable[[np.ndarray], np.ndarray], layout: Layout) -> TileInputs:
        """Return a copy with `change` applied to each array on the cells, at the values' shape."""

        def apply(array: np.ndarray) -> np.ndarray:
            return change(np.broadcast_to(array, self.field.values.shape))

        errors = None if self.field.errors is None else apply(self.field.errors)
        return TileInputs(
            Field(apply(self.field.values), layout, errors),
            None if self.domain is None else apply(self.domain),
            {key: apply(array) for key, array in self.maps.items()},
            self.arrays,
            {key: apply(array) for key, array in self.covariates.items()},
            {key: apply(array) for key, array in self.backgrounds.items()},
        )

    @classmethod
    def joined(cls, parts: Sequence[TileInputs], axis: int, layout: Layout) -> TileInputs:
        """Join parts along an axis. An array that only some have is unknown in the others."""

        def join(arrays: Sequence[np.ndarray | None], absent: np.generic) -> np.ndarray:
            pairs = zip(arrays, (part.field.values.shape for part in parts), strict=True)
            spread = [np.broadcast_to(absent if a is None else a, shape) for a, shape in pairs]
            return np.concatenate(spread, axis)

        def optional(arrays: Sequence[np.ndarray | None], absent: np.generic) -> np.ndarray | None:
            return None if all(array is None for array in arrays) else join(arrays, absent)

        def by_key(mappings: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
            keys = dict.fromkeys(key for each in mappings for key in each)
            return {key: join([each.get(key) for each in mappings], unknown) for key in keys}

        unknown = np.float32(np.nan)
        values = join([part.field.values for part in parts], unknown)
        errors = optional([part.field.errors for part in parts], unknown)
        return cls(
            Field(values.astype(layout.dtype, copy=False), layout, errors),
            optional([part.domain for part in parts], np.True_),
            by_key([part.maps for part in parts]),
            parts[0].arrays,
            by_key([part.covariates for part in parts]),
            by_key([part.backgrounds for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class Plane:
    """One array to fill: a variable, or a plane of a video. It loads all that a method needs.

    `load` takes frames or a box. With `streams`, frames take memory for themselves only, and
    with `reads_boxes` any box does. `side_arrays` counts the covariates and maps, and
    `covariates` has the names that --covariate gave. `backgrounds` has a function for each one,
    which makes its loader on a layout, so that a forecast can ask for later times.
    """

    layout: Layout
    load: Callable[[slice | Box], TileInputs]
    streams: bool = False
    reads_boxes: bool = False
    side_arrays: int = 0
    covariates: tuple[str, ...] = ()
    backgrounds: Mapping[str, Callable[[Layout], Loader]] = dataclasses.field(default_factory=dict)

    def read(self) -> TileInputs:
        """Load the whole plane."""
        return self.load(ALL_FRAMES)


def box_reader(source: Source) -> Callable[[Box], Field]:
    """Return a reader of boxes. A file that can only be read whole is read once, and kept."""
    layout, time = source.layout, source.layout.time_index
    kept: list[Field] = []

    def read(box: Box) -> Field:
        cut = {i for i, size in enumerate(layout.shape) if box[i] != slice(0, size)}
        if kept:
            return kept[0].crop(box)
        if not cut:
            return source.read()
        if source.streams and time is not None and cut == {time}:
            return source.load(box[time])
        if source.load_box is not None:
            return source.load_box(box)
        if source.streams and time is not None:
            return _cut_from_frames(source, box, time)
        kept.append(source.read())
        return kept[0].crop(box)

    return read


def _cut_from_frames(source: Source, box: Box, time: int) -> Field:
    layout = source.layout.crop(box)
    values, errors = np.empty(layout.shape, layout.dtype), None
    frame = math.prod(source.layout.shape) // source.layout.shape[time]
    count = max(_CELLS_AT_ONCE // frame, 1)
    within = (*box[:time], slice(None), *box[time + 1 :])
    for first in range(0, layout.shape[time], count):
        start = box[time].start + first
        part = source.load(slice(start, min(start + count, box[time].stop))).crop(within)
        place = layout.index(slice(first, first + count))
        values[place] = part.values
        if part.errors is not None:
            errors = np.full_like(values, np.nan) if errors is None else errors
            errors[place] = part.errors
    return Field(values, layout, errors)
