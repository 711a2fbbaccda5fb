"""The geometry of overlapping tiles. A window of time is a tile that is cut along time alone.

Along longitudes that go all the way round, the last tile runs past the end of the array and
overlaps the first, so the date line is no edge. Its box then has a stop beyond the axis's size.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tecfill.field import Box, Layout
from tecfill.steps.io.plane import Plane, TileInputs


@dataclass(frozen=True)
class Cut:
    """An axis of `size` in `ranges`, each of which shares `overlap` cells with the next."""

    size: int
    ranges: tuple[slice, ...]
    overlap: int = 0

    @classmethod
    def of(cls, size: int, longest: int = 0, overlap: int = 0, wraps: bool = False) -> Cut:
        """Cut into ranges of nearly equal length, at most `longest`; into one if that is 0."""
        if not 0 < longest < size:
            return cls(size, (slice(0, size),))
        length = size if wraps else size - overlap
        number = math.ceil(length / (longest - overlap))
        starts = [length * index // number for index in range(number + 1)]
        return cls(
            size, tuple(slice(a, b + overlap) for a, b in itertools.pairwise(starts)), overlap
        )

    def weights(self, own: slice) -> np.ndarray:
        """Return a range's weights: a raised cosine across each overlap, which has no kink."""
        weights, wraps = np.ones(own.stop - own.start, np.float32), self.ranges[-1].stop > self.size
        rise = np.sin(np.pi / 2 * (np.arange(self.overlap) + 0.5) / max(self.overlap, 1)) ** 2
        if own.start > 0 or wraps:
            weights[: self.overlap] *= rise
        if own != self.ranges[-1] or wraps:
            weights[len(weights) - self.overlap :] *= rise[::-1]
        return weights


@dataclass(frozen=True)
class Tiling:
    """A cut for each axis of a plane, of which `time` is the time axis."""

    cuts: tuple[Cut, ...]
    time: int | None

    @classmethod
    def whole(cls, layout: Layout) -> Tiling:
        """Make the tiling that has one tile."""
        return cls(tuple(map(Cut.of, layout.shape)), layout.time_index)

    @property
    def in_space(self) -> list[int]:
        """The axes other than time that are cut."""
        return [i for i, cut in enumerate(self.cuts) if len(cut.ranges) > 1 and i != self.time]

    def tiles(self) -> list[Box]:
        """List the tiles window after window, and row after row in each."""
        boxes = itertools.product(*(cut.ranges for cut in self.cuts))
        return sorted(boxes, key=lambda box: 0 if self.time is None else box[self.time].start)

    def core(self, tile: Box) -> Box:
        """Return a tile without what it shares with those before it. Cores cover each cell once."""
        return tuple(
            slice(own.start + cut.overlap, own.stop)
            if own.start > 0 or cut.ranges[-1].stop > cut.size
            else own
            for own, cut in zip(tile, self.cuts, strict=True)
        )

    def weights(self, tile: Box, part: Box) -> np.ndarray:
        """Return the tile's weights in a `part` of it that is counted from its own corner."""
        weights = np.ones([1] * len(tile), np.float32)
        for axis, cut in enumerate(self.cuts):
            if len(cut.ranges) > 1:
                along = cut.weights(tile[axis])[part[axis]]
                weights = weights * along.reshape(-1, *[1] * (len(tile) - axis - 1))
        return weights


def shape_of(box: Box) -> tuple[int, ...]:
    """Return the lengths of a box whose slices have both ends."""
    return tuple(part.stop - part.start for part in box)


def counted_from(outer: Box, inner: Box) -> Box:
    """Return a box within another, counted from that one's corner."""
    pairs = zip(outer, inner, strict=True)
    return tuple(slice(i.start - o.start, i.stop - o.start) for o, i in pairs)


def shared_cells(one: Box, other: Box, shape: Sequence[int]) -> Iterator[tuple[Box, Box]]:
    """Yield each block of cells in both boxes, counted from the corner of `one` and of `other`."""

    def along(a: slice, b: slice, size: int) -> Iterator[tuple[slice, slice]]:
        for shift in (-size, 0, size):
            first, last = max(a.start + shift, b.start), min(a.stop + shift, b.stop)
            if first < last:
                start = a.start + shift
                yield slice(first - start, last - start), slice(first - b.start, last - b.start)

    for pairs in itertools.product(*map(along, one, other, shape)):
        yield tuple(pair[0] for pair in pairs), tuple(pair[1] for pair in pairs)


def slabs(box: Box, most_cells: int, axes: Sequence[int]) -> Iterator[Box]:
    """Cut a box into parts of at most so many cells, as far as cuts along `axes` allow."""
    shape = shape_of(box)
    if math.prod(shape) <= most_cells or not axes:
        yield box
        return
    axis, *others = axes
    count = max(most_cells * shape[axis] // math.prod(shape), 1)
    for first in range(box[axis].start, box[axis].stop, count):
        part = slice(first, min(first + count, box[axis].stop))
        yield from slabs((*box[:axis], part, *box[axis + 1 :]), most_cells, others)


def cropped(layout: Layout, box: Box) -> Layout:
    """Crop a layout to a box that may run round the globe."""
    positions = (
        np.arange(p.start, p.stop) % size for p, size in zip(box, layout.shape, strict=True)
    )
    axes = zip(layout.axes, positions, strict=True)
    return replace(layout, axes=tuple(axis.take(index) for axis, index in axes))


def load_box(plane: Plane, box: Box) -> TileInputs:
    """Load a box that may run round the globe."""
    for axis, (part, size) in enumerate(zip(box, plane.layout.shape, strict=True)):
        start = part.start % size
        stop = start + part.stop - part.start
        if part.start < 0 or part.stop > size:
            halves = [slice(start, min(stop, size))] + [slice(0, stop - size)] * (stop > size)
            parts = [plane.load((*box[:axis], half, *box[axis + 1 :])) for half in halves]
            return TileInputs.joined(parts, axis, cropped(plane.layout, box))
    return plane.load(box)
