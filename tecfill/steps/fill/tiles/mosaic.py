"""Filled tiles put together, block by block, in the order in which a file is written."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tecfill.field import Box
from tecfill.runtime.resources import release_memory
from tecfill.steps.fill.filled import Filled, blend
from tecfill.steps.fill.quantities import Quantities
from tecfill.steps.fill.tiling import Tiling, counted_from, shape_of, shared_cells, slabs
from tecfill.steps.io.output import SavedArray

SLAB_CELLS = 2**19  # blended and written at once, where a variable is cut in space


class Mosaic:
    """Collects the `tiles` that touch the cells to be `written`, and blends their overlaps.

    `add` the tiles in order, and after each take the `finished_blocks`. Blocks are whole frames,
    or with `in_rows` runs of rows. A tile is kept only while a block needs it. Tiles in space wait
    in `folder`, since a row of large tiles would not fit in memory.
    """

    def __init__(
        self, tiling: Tiling, written: Box, in_rows: bool = False, folder: Path | None = None
    ) -> None:
        self.tiling, self.written = tiling, written
        self._shape = tuple(cut.size for cut in tiling.cuts)
        self.tiles = [t for t in tiling.tiles() if list(shared_cells(t, written, self._shape))]
        self._folder = folder if tiling.in_space else None
        corners = [[(part.start, part.stop) for part in tile] for tile in self.tiles]
        self._corners = np.array(corners, int).reshape(len(self.tiles), len(written), 2)
        self._blocks = deque((block, self._tiles_on(block)) for block in self._cut(in_rows))
        self._last_use = {number: block for block, numbers in self._blocks for number in numbers}
        self._added = 0
        self._layers: dict[str, tuple[int, ...]] = {}  # the shape of each one's leading axes
        self._held: dict[int, tuple[Filled, Box]] = {}  # with the part of the tile that is left
        self._saved: dict[int, dict[str, SavedArray]] = {}

    def add(self, tile: Filled) -> None:
        """Take the next tile. The first one decides which layers the result has."""
        number, shape = self._added, tile.values.shape
        self._added += 1
        if number == 0:
            self._layers = {key: a.shape[: a.ndim - len(shape)] for key, a in tile.layers.items()}
        layers = {
            key: tile.layers[key]
            if key in tile.layers
            else np.full((*leading, *shape), np.nan, tile.values.dtype)
            for key, leading in self._layers.items()
        }
        tile = Filled(tile.values, tile.flags, layers)
        if self._folder is None:
            self._held[number] = tile, tuple(slice(0, size) for size in shape)
        else:
            self._saved[number] = {
                key: SavedArray.of(array, self._folder / f"tile-{number}-{key}")
                for key, array in tile.arrays.items()
            }

    def finished_blocks(self) -> Iterator[Box]:
        """Yield the blocks whose tiles have all been added, and then free what is done with."""
        while self._blocks and max(self._blocks[0][1]) < self._added:
            block, numbers = self._blocks.popleft()
            yield block
            for number in (n for n in numbers if self._last_use[n] == block):
                self._held.pop(number, None)
                for saved in self._saved.pop(number, {}).values():
                    saved.path.unlink()
        for number in self._held:
            ahead = counted_from(self.tiles[number], self._blocks[0][0])
            sizes = zip(ahead, shape_of(self.tiles[number]), strict=True)
            rest = tuple(slice(max(part.start, 0), size) for part, size in sizes)
            self._held[number] = self._part(number, rest).changed(np.copy), rest
        if self._blocks:
            release_memory()

    def blended(self, block: Box, quantities: Quantities) -> Filled:
        """Return a finished block. Most of it lies on one tile only, and is copied from that."""
        first, *others = self._at_tile_ends(block)
        part = self._mean_of_tiles(first, quantities)
        if not others:
            return part
        shape = shape_of(block)
        whole = part.changed(lambda a: np.empty((*a.shape[: -len(shape)], *shape), a.dtype))
        whole.put(counted_from(block, first), part)
        for box in others:
            whole.put(counted_from(block, box), self._mean_of_tiles(box, quantities))
        return whole

    def count_once(self, cells: np.ndarray, tile: Box) -> int:
        """Count a tile's true cells among those that are written, without those of overlaps."""
        core = self.tiling.core(tile)
        own, shared = cells[counted_from(tile, core)], shared_cells(core, self.written, self._shape)
        return sum(int(np.count_nonzero(own[part])) for part, _ in shared)

    def _cut(self, in_rows: bool) -> Iterator[Box]:
        """Make the blocks. The overlap of two windows is one, so that the rest needs no copy."""
        time = self.tiling.time
        if not self.tiling.in_space:
            return self._at_tile_ends(self.written)
        most = min(SLAB_CELLS, math.prod(shape_of(self.tiles[0])))
        axes = range(len(self.written)) if in_rows else [] if time is None else [time]
        return slabs(self.written, most, axes)

    def _tiles_on(self, block: Box) -> list[int]:
        starts, stops = np.moveaxis(self._corners, 2, 0)
        first, last = np.array([(part.start, part.stop) for part in block]).reshape(-1, 2).T
        meets = ((starts < last) & (stops > first)) | (stops - self._shape > first)
        return np.flatnonzero(meets.all(1)).tolist()

    def _part(self, number: int, part: Box) -> Filled:
        """Return a part of a tile, counted from the tile's corner."""
        if self._folder is None:
            tile, left = self._held[number]
            return tile.crop(counted_from(left, part))
        arrays = {key: saved.read(part) for key, saved in self._saved[number].items()}
        return Filled(arrays.pop("values"), arrays.pop("flags"), arrays)

    def _mean_of_tiles(self, box: Box, quantities: Quantities) -> Filled:
        parts = [
            (self._part(number, in_tile), self.tiling.weights(self.tiles[number], in_tile))
            for number in self._tiles_on(box)
            for in_tile, _ in shared_cells(self.tiles[number], box, self._shape)
        ]
        return parts[0][0] if len(parts) == 1 else blend(parts, quantities.crop(box))

    def _at_tile_ends(self, box: Box) -> Iterator[Box]:
        """Cut the box into parts, each of which lies wholly on the tiles that touch it."""
        ranges = []
        for part, cut in zip(box, self.tiling.cuts, strict=True):
            ends = {end % cut.size for each in cut.ranges for end in (each.start, each.stop)}
            ends = {part.start, part.stop, *(end for end in ends if part.start < end < part.stop)}
            ranges.append(list(itertools.starmap(slice, itertools.pairwise(sorted(ends)))))
        return itertools.product(*ranges)
