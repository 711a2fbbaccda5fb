"""A plane filled window by window and tile by tile, as a stream of blended pieces for a writer."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.field import Box, Flag, Kind, Layout
from tecfill.formats.product import Layer, Piece
from tecfill.formats.source import ALL_FRAMES
from tecfill.steps.fill.completion import (
    Completion,
    NothingObserved,
    filled_of,
    warn_of_unfilled,
)
from tecfill.steps.fill.filled import BEYOND_LIMITS, Filled
from tecfill.steps.fill.limits import Limits
from tecfill.steps.fill.quantities import Arithmetic, Quantity, quantities_of
from tecfill.steps.fill.seams import Seam, close_seams
from tecfill.steps.fill.solving import Job
from tecfill.steps.fill.tiles.margins import LimitsWithMargin
from tecfill.steps.fill.tiles.mosaic import Mosaic
from tecfill.steps.fill.tiles.overview import Overview
from tecfill.steps.fill.tiles.tiling import (
    Tiling,
    counted_from,
    load_box,
    shape_of,
)
from tecfill.steps.fill.tiles.workers import Task, Workers, in_this_process, solve_task
from tecfill.steps.io.inputs import Plane, TileInputs
from tecfill.steps.io.watching import watching


@dataclass
class Record:
    """One plane on its way to a file. Frames outside `kept` help the fit and are not written.

    Tiles in space wait in the folder `spool`. With `writes_boxes` a piece may be less than a
    frame. `stored_bytes` is the size of the input, for the progress of reading it.
    `counts` (cells by flag), `beyond_limits` and `solves` grow as the pieces are taken.
    """

    plane: Plane
    tiling: Tiling
    kept: slice
    job: Job
    seams: Sequence[Seam] = ()
    workers: Workers = in_this_process
    spool: Path | None = None
    writes_boxes: bool = False
    stored_bytes: int = 0
    counts: dict[Flag, int] = field(default_factory=lambda: dict.fromkeys(Flag, 0))
    beyond_limits: int = 0
    solves: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._written = self.plane.layout.box(self.kept)
        self._mosaic = Mosaic(self.tiling, self._written, self.writes_boxes, self.spool)
        self.tiles = self._mosaic.tiles
        limits = Limits.of(self.job.recipe, self.plane.layout)
        self._limits = None if limits is None else LimitsWithMargin(limits, self.plane)
        self._quantities: list[Quantity] = []  # these three come with the first tile
        self._layers: list[str] = []
        self._parts: dict[str, Layer] = {}

    @cached_property
    def layout(self) -> Layout:
        """Of what is written."""
        return self.plane.layout.window(self.kept)

    @property
    def kinds(self) -> list[Kind]:
        """What the numbers were taken for: one kind, or one for each column."""
        return [quantity.kind for quantity in self._quantities]

    def pieces(self) -> Iterator[Piece]:
        """The filled plane, solved as the pieces are taken."""
        results = self.workers(map(self._task, range(len(self.tiles))))
        blocks = self._mosaic.merged(partial(self._finished, results), lambda: self._arithmetic)
        count = len(self._mosaic.blocks)
        for index in range(count):
            with self.job.stopwatch.stage("assemble"):
                piece = self._piece(*next(blocks))
            if len(self.solves) == len(self.tiles) > 1:
                self.job.progress("writing", index, count)
            if index == count - 1:
                self._judge()
            yield piece
            del piece  # before the next window is solved

    def _task(self, number: int) -> Task:
        plane, tile = self.plane, self.tiles[number]
        size = self.stored_bytes * math.prod(shape_of(tile)) // math.prod(plane.layout.shape)
        with self.job.stopwatch.stage("read"), watching(self.job.progress, "reading", size):
            given = load_box(plane, tile)
            if not self._quantities:
                everything = map(partial(load_box, plane), self.tiles)
                parts = [given] if len(self.tiles) == 1 else everything
                self._quantities = quantities_of(plane.layout, self.job.recipe.kind, parts)
        return Task(given, self._quantities, self._job(number))

    def _job(self, number: int) -> Job:
        """Each tile has a seed of its own, or their draws would repeat each other."""
        recipe = self.job.recipe
        return replace(self.job, recipe=replace(recipe, seed=recipe.seed + number))

    def _finished(self, results: Iterator[Completion], number: int) -> Filled:
        """The next tile: mended by the overview, joined to the neighbouring days, and limited."""
        tile = self.tiles[number]
        self._tell_progress(number)
        filled = self._noted(next(results), tile)
        if self.tiling.in_space:
            filled = self._overview.mend(filled, tile)
        close_seams(filled, tile, self.seams, self.plane.layout, self._arithmetic)
        if self._limits is not None:
            filled.leave_unfilled(self._limits.beyond(tile, filled), BEYOND_LIMITS)
        self._tell_progress(number + 1)
        return filled

    def _tell_progress(self, done: int) -> None:
        if len(self.tiles) > 1:
            self.job.progress("tiles" if self.tiling.in_space else "windows", done, len(self.tiles))

    @cached_property
    def _arithmetic(self) -> Arithmetic:
        return Arithmetic(self.plane.layout, self._quantities)

    @cached_property
    def _overview(self) -> Overview:
        job = replace(self._job(len(self.tiles)), memory={})  # its cells have another size

        def solve(given: TileInputs) -> Filled:
            return filled_of(solve_task(Task(given, self._quantities, job)))

        averages = not {Kind.ANGLE, Kind.CATEGORY} & set(self.kinds)
        return Overview(self.plane, self.tiling, solve, self._arithmetic, averages)

    def _noted(self, result: Completion, tile: Box) -> Filled:
        """Enter a solve in the report. The first decides which layers the file has."""
        filled, time, axes = filled_of(result), self.tiling.time, self.plane.layout.axes
        if not self.solves:
            self._layers, self._parts = list(filled.errors), dict(result.parts)
        frames = slice(0, 1) if time is None else tile[time]
        self.solves.append(
            {
                "variable": result.layout.name,
                "frames": [frames.start - self.kept.start, frames.stop - self.kept.start],
                "tile": {axes[i].name: [tile[i].start, tile[i].stop] for i in self.tiling.in_space},
                "iterations": result.iterations,
                "converged": result.converged,
                "parameters": result.parameters,
                "details": result.details,
            }
        )
        for key in set(self._layers) - filled.errors.keys():
            stack = (self.job.recipe.draws,) if key == "draws" else ()
            filled.errors[key] = np.full((*stack, *shape_of(tile)), np.nan, filled.values.dtype)
        return replace(filled, errors={key: filled.errors[key] for key in self._layers})

    def _piece(self, block: Box, filled: Filled) -> Piece:
        if self._limits is not None:
            beyond = filled.flags == BEYOND_LIMITS
            self.beyond_limits += int(np.count_nonzero(beyond))
            filled.flags[beyond] = Flag.UNFILLED
        for flag in Flag:
            self.counts[flag] += int(np.count_nonzero(filled.flags == np.int8(flag)))
        layers = filled.layers(self.layout) | self._parts
        if block == self._written:
            return Piece(ALL_FRAMES, filled.values, layers)
        box = counted_from(self._written, block)
        frames = ALL_FRAMES if self.tiling.time is None else box[self.tiling.time]
        return Piece(frames, filled.values, layers, None if box == self.layout.box(frames) else box)

    def _judge(self) -> None:
        if not self.counts[Flag.OBSERVED] + self.counts[Flag.DISTRUSTED]:
            raise NothingObserved(self.layout)
        unfilled = self.counts[Flag.UNFILLED] - self.beyond_limits
        warn_of_unfilled(unfilled, self.layout, self.job.recipe.method)
